import importlib.util
import json
import logging
import os
import random
import shutil
import sys

import numba
import numpy as np
import pytest

from ditras_spark.core import jit
from ditras_spark.extend import new_stream, open_stream, uniform
from tests.small_town import ROOT, run_process

PROGRAM = """
from pathlib import Path
from ditras_spark.core import jit

print(jit.cache_name(Path("ditras_spark/models/routines/step.py").resolve()))
"""


def test_the_cache_changes_with_what_a_kernel_imports_and_with_nothing_else(tmp_path):
    package = tmp_path / "ditras_spark"
    shutil.copytree(ROOT / "ditras_spark", package, ignore=shutil.ignore_patterns("__pycache__"))

    def folder_after_editing(name):
        with (package / name).open("a") as file:
            file.write("EDITED = True\n")
        return run_process(sys.executable, "-c", PROGRAM, cwd=tmp_path).stdout

    before = jit.cache_name(ROOT / "ditras_spark/models/routines/step.py") + "\n"
    assert folder_after_editing("models/routines/fit/training.py") == before
    assert folder_after_editing("base/geometry.py") != before  # by way of `core.gravity_tree`


KERNEL = """
from ditras_spark.core.jit import kernel

@kernel
def tripled(number):
    return 3 * number
"""


def flipped(content, chance):
    garbled = bytearray(content)
    garbled[chance.randrange(len(content))] ^= 1 << chance.randrange(8)
    return bytes(garbled)


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Each call gives the kernel as a new process would find it."""
    monkeypatch.setattr(jit, "_cache_root", lambda: tmp_path)
    (tmp_path / "own_kernel.py").write_text(KERNEL)

    def load():
        spec = importlib.util.spec_from_file_location("own_kernel", tmp_path / "own_kernel.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "own_kernel", module)
        spec.loader.exec_module(module)
        return module.tripled

    return load


def is_from_cache(tripled, number=5):
    assert tripled(number) == 3 * number
    return bool(tripled.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"], ids=["index", "data"])
@pytest.mark.parametrize(
    "damage",
    [lambda whole, _: whole[: len(whole) // 2], lambda *_: b"", flipped],
    ids=["truncated", "empty", "flipped"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(fresh_kernel, tmp_path, suffix, damage):
    assert not is_from_cache(fresh_kernel())
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes(), random.Random(0)))
    assert not is_from_cache(fresh_kernel())
    assert is_from_cache(fresh_kernel())


def test_the_code_of_another_signature_is_never_run(fresh_kernel, tmp_path):
    tripled = fresh_kernel()
    assert (tripled(5), tripled(0.5)) == (15, 1.5)
    of_integers, of_floats = sorted(tmp_path.rglob("*.nbc"))
    of_floats.write_bytes(of_integers.read_bytes())
    assert not is_from_cache(fresh_kernel(), 0.5)


def test_a_users_own_compiled_function_may_call_kernels_that_call_others():
    @numba.njit
    def third_number(seed):
        stream = np.zeros(1, np.uint64)
        open_stream(stream, seed, 7, 1)
        return np.array([uniform(stream) for _ in range(3)])[2]

    stream = new_stream()
    open_stream(stream, 5, 7, 1)
    assert third_number(5) == [uniform(stream) for _ in range(3)][2]


CALLER = """
import sys
import numba
from ditras_spark.base.logs import log_to_stderr
from own_kernel import tripled

if sys.argv[1:]:
    log_to_stderr(as_json=True, level=int(sys.argv[1]))
numba.njit(lambda: 1)()  # somebody else's, which is never cached
tripled(1)
tripled(0.5)
"""


@pytest.mark.slow
def test_only_the_first_run_says_that_it_compiles_and_it_says_so_once(tmp_path):
    (tmp_path / "own_kernel.py").write_text(KERNEL)

    def messages(cache, *log_level):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        environment["PYTHONPATH"] = str(ROOT)
        words = [sys.executable, "-c", CALLER, *log_level]
        return run_process(*words, cwd=tmp_path, env=environment).stderr.splitlines()

    (plain,) = messages("cache")
    assert plain.startswith("Compiling to machine code. This happens once")
    assert messages("cache") == []
    (logged,) = messages("another", logging.INFO)
    assert json.loads(logged)["message"] == plain
    (uncached,) = messages("own_kernel.py")
    assert "in every run" in uncached


@pytest.mark.slow
def test_copies_of_the_source_share_a_cache_in_a_containers_scratch_folder(tmp_path):
    """As on YARN, where each container sees the archive at its own path and has no home."""
    inherited = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    (tmp_path / "no home").touch()
    environment = inherited | {
        "HOME": str(tmp_path / "no home"),
        "LOCAL_DIRS": f"{tmp_path}/first disk,{tmp_path}/second disk",
        "PYTHONPATH": str(ROOT),
    }

    def has_compiled(container):
        (tmp_path / container).mkdir()
        (tmp_path / container / "own_kernel.py").write_text(KERNEL)
        done = run_process(sys.executable, "-c", CALLER, cwd=tmp_path / container, env=environment)
        return "Compiling" in done.stderr

    assert has_compiled("container_1")
    assert not has_compiled("container_2")
