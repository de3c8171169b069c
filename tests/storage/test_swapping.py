"""A run stopped dead before each change that it makes to the file system."""

import itertools
import os
import shutil
from contextlib import suppress

import pytest

from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.storage.paths import LocalPath, storage_path
from ditras_spark.storage.swapping import recover
from tests.storage.outputs import read, write


class Killed(BaseException):
    pass


def rename_like_an_object_store(source, target):
    for file in sorted(source.path.rglob("*")) if source.is_dir() else [source.path]:
        if file.is_file():
            (target / str(file.relative_to(source.path))).write_bytes(file.read_bytes())
            LocalPath(file).delete()
    shutil.rmtree(source.path, ignore_errors=True)


def write_until_killed(monkeypatch, target, changes_allowed, object_store):
    """Whether it was killed. A dead process changes nothing more, not even in `finally`."""
    changes = itertools.count()

    def mortal(change):
        def guarded(*arguments):
            if next(changes) >= changes_allowed:
                raise Killed
            return change(*arguments)

        return guarded

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(os, "getpid", lambda: 2**22 + 1)  # above any live process id
        if object_store:
            patch.setattr(LocalPath, "rename", rename_like_an_object_store)
        for name in ("write_bytes", "rename", "delete", "delete_if_empty"):
            patch.setattr(LocalPath, name, mortal(getattr(LocalPath, name)))
        write(target, "new")
        return False
    return True


@pytest.mark.parametrize("object_store", [False, True])
@pytest.mark.parametrize("has_previous", [True, False])
def test_a_kill_at_any_step_loses_nothing(tmp_path, monkeypatch, object_store, has_previous):
    for step in itertools.count():
        target = tmp_path / str(step) / "out"
        if has_previous:
            write(target, "old")
        if not write_until_killed(monkeypatch, target, step, object_store):
            break
        if (target / "manifest.json").exists():
            assert read(target) in ("old", "new")
        else:
            with pytest.raises(DataError):
                read(target)
        if has_previous:
            recover(storage_path(None, target))
            assert read(target) in ("old", "new")
        write(target, "again")
        assert read(target) == "again"
        assert [path.name for path in target.parent.iterdir()] == ["out"]
    assert step > 8


def test_recovery_spares_a_folder_that_somebody_made_meanwhile(tmp_path, monkeypatch):
    target = tmp_path / "out"
    write(target, "old")
    for step in itertools.count():
        assert write_until_killed(monkeypatch, target, step, object_store=False)
        if not target.exists():
            break
    with pytest.raises(DataError, match="the previous output is kept in"):
        read(target)
    target.mkdir()
    (target / "thesis.txt").write_text("mine")
    with pytest.raises(ConfigError):
        write(target, "again")
    assert [path.name for path in target.iterdir()] == ["thesis.txt"]
