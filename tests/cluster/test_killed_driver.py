import itertools
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from ditras_spark.generation.generate import generate_in_process
from ditras_spark.inputs.models import read_model
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import recover
from tests.cluster.servers import wait_until
from tests.jvm import as_flags, quick_jvm
from tests.small_town import manifest_of, stays_in

pytestmark = pytest.mark.cluster

RUN = {"agents": 20, "start": "2025-03-03", "duration": "2d"}


def generate_flags(local_run, out, seed):
    flags = [str(word) for key, value in RUN.items() for word in (f"--{key}", value)]
    paths = ["--model", str(local_run / "model"), "--out", str(out)]
    return ["generate", *flags, *paths, "--seed", str(seed), "--overwrite"]


def assert_whole(out, local_run, seeds):
    seed = manifest_of(out)["seed"]
    assert seed in seeds
    expected = generate_in_process(read_model(local_run / "model"), seed=seed, **RUN)
    pd.testing.assert_frame_equal(stays_in(out), expected)


def test_a_driver_killed_at_each_step_of_an_overwrite_loses_nothing(locally, local_run, tmp_path):
    """Publishing is the driver's work on either engine, and the local one starts sooner."""
    out = tmp_path / "out"
    locally(*generate_flags(local_run, out, seed=1))
    for step in itertools.count():
        words = [sys.executable, Path(__file__).with_name("mortal_driver.py"), str(step)]
        words += [*generate_flags(local_run, out, seed=2), "--engine", "local"]
        code = subprocess.run(words, stdout=subprocess.DEVNULL, timeout=300).returncode
        if code == 0:
            break
        assert code == -signal.SIGKILL
        if not (out / "manifest.json").exists():
            # A run that wrote beside it would first mend it.
            refused = locally("learn", "--dataset", out, "--out", local_run.parent / "no", code=3)
            assert "incomplete" in refused.err
            recover(storage_path(None, out))  # as the rerun does first
        assert_whole(out, local_run, seeds=(1, 2))
        locally(*generate_flags(local_run, out, seed=1))
        assert_whole(out, local_run, seeds=(1,))
        assert list(tmp_path.iterdir()) == [out]
    assert step >= 7  # two writes, four renames and the old output's deletion


def test_a_terminated_run_deletes_what_it_was_writing(local_run, tmp_path):
    words = [sys.executable, "-m", "ditras_spark", *generate_flags(local_run, tmp_path / "out", 1)]
    words += ["--agents", "100000000", "--partitions", "5000", "--master", "local[2]"]
    words += as_flags(quick_jvm())
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as run:
        try:
            wait_until(lambda: list(tmp_path.glob("*/*/stays/*/*/task*/part-*")), "it has written")
        finally:
            run.terminate()
        assert "Interrupted" in run.communicate(timeout=60)[1]
    assert run.returncode == 128 + signal.SIGTERM
    assert list(tmp_path.iterdir()) == []


class FailsHalfway:
    def __init__(self, territory):
        pass

    def choose_places(self, agents, itineraries):
        if agents.ids[-1] >= 15:
            raise OSError(28, "No space left on device")
        itineraries.places[itineraries.places < 0] = 0


def test_a_write_that_fails_halfway_loses_nothing(ditras, local_run, tmp_path):
    out = tmp_path / "out"
    ditras(*generate_flags(local_run, out, seed=1))
    failing = ["--partitions", 4, "--trajectory-generator", f"{__name__}:FailsHalfway"]
    failed = ditras(*generate_flags(local_run, out, seed=2), *failing, code=1)
    assert "A disk is full" in failed.err
    assert "Traceback" not in failed.err
    assert_whole(out, local_run, seeds=(1,))
    ditras(*generate_flags(local_run, out, seed=2))
    assert_whole(out, local_run, seeds=(2,))
    assert list(tmp_path.iterdir()) == [out]
