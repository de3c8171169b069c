import os
import shutil

import pytest

from tests.small_town import ROOT, run_process


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "a clone/scripts")
    shutil.copy(ROOT / "pyproject.toml", tmp_path / "a clone")
    return tmp_path / "a clone"


def on_a_machine_with(tmp_path, checkout, script, java_version):
    """Runs the script where the only Python is too old."""
    tools = tmp_path / "tools"
    tools.mkdir()
    for name in ("bash", "cat", "cksum", "dirname", "readlink", "uname"):
        (tools / name).symlink_to(shutil.which(name))
    fakes = {"python3": "exit 1", "java": java_version and f"echo 'version \"{java_version}\"' >&2"}
    for name, body in fakes.items():
        if body:
            (tools / name).write_text(f"#!/bin/sh\n{body}\n")
            (tools / name).chmod(0o755)
    (tmp_path / "link").symlink_to(checkout / "scripts" / script)
    return run_process(tmp_path / "link", "demo", code=1, env={"PATH": os.fspath(tools)}).stderr


@pytest.mark.parametrize(
    ("script", "java_version", "message"),
    [
        ("test", None, "Java 17 or newer; found none"),
        ("test", "1.8.0_402", "Java 17 or newer; found Java 8"),
        ("test", "21.0.2", "Python 3.11 or newer"),
        ("ditras", None, "Python 3.11 or newer"),
    ],
)
def test_only_what_is_needed_is_asked_for_and_before_any_work(
    tmp_path, checkout, script, java_version, message
):
    error = on_a_machine_with(tmp_path, checkout, script, java_version)
    assert message in error
    assert " install " in error
    assert not (checkout / ".venv").exists()
