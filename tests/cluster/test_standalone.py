import shutil
import sys

import pytest

from ditras_spark.generation.in_process import generate_in_process
from ditras_spark.ingest.tables.models import read_model
from ditras_spark.reporting.folder import mean_divergences
from ditras_spark.storage.paths import storage_path
from tests.generation.reference import scattered
from tests.small_town import assert_same_run, manifest_of, stays_in

pytestmark = pytest.mark.cluster


def inputs(town):
    return ["--events", town / "calls.csv", "--locations", town / "towers.csv"]


def test_the_archive_has_numba_and_no_pyspark(cluster):
    packages = {path.name for path in (cluster.folder / "driver/lib").iterdir()}
    assert {"numba", "ditras_spark"} <= packages
    assert "pyspark" not in packages


def test_two_workers_give_the_rows_of_local_mode(cluster, town, local_run, tmp_path):
    # The submitter's master and name stand, whatever the flags say.
    flags = ["--max-divergence", 1, "--out", tmp_path, "--master", "local"]
    log = cluster.submit("run", *inputs(town), *flags)
    assert "Submitted application: submitted" in log
    assert "executor 0" in log and "executor 1" in log
    assert_same_run(tmp_path, local_run)
    found, expected = (
        mean_divergences(storage_path(None, run / "report")) for run in (tmp_path, local_run)
    )
    assert found == pytest.approx(expected)


def test_an_executor_killed_during_prepare_changes_no_row(cluster, town, local_run, tmp_path):
    log = cluster.submit("prepare", *inputs(town), "--out", tmp_path, kill_during="Assigning slots")
    assert "Lost executor" in log
    assert stays_in(tmp_path).equals(stays_in(local_run / "dataset"))
    for facts in ("rows", "counts"):
        assert manifest_of(tmp_path)[facts] == manifest_of(local_run / "dataset")[facts]


def test_an_executor_killed_during_generate_changes_no_row(cluster, local_run, tmp_path):
    # Enough locations for the gravity table to travel as a file.
    locations = scattered(20_000)
    locations.to_parquet(tmp_path / "cells.parquet")
    run = {"agents": 20_000, "start": "2025-03-03", "duration": "14d"}
    flags = [word for key, value in run.items() for word in (f"--{key}", value)]
    flags += ["--model", local_run / "model", "--locations", tmp_path / "cells.parquet"]
    flags += ["--partitions", 24, "--out", tmp_path / "out"]
    assert "Lost executor" in cluster.submit("generate", *flags, kill_during="Generating agents")
    expected = generate_in_process(read_model(local_run / "model"), locations=locations, **run)
    assert stays_in(tmp_path / "out").equals(expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_folder_that_executors_do_not_share_is_not_published(cluster, local_run):
    """Each process has its own working directory, as each host has its own disk."""
    shutil.copytree(local_run / "synthetic", cluster.folder / "own/out")
    mount = "spark.hadoop.fs.viewfs.mounttable.disk.link./own=file:///proc/self/cwd/own"
    flags = ["--model", local_run / "model", "--agents", 20, "--start", "2025-03-03"]
    flags += ["--duration", "1d", "--out", "viewfs://disk/own/out", "--overwrite"]
    log = cluster.submit("generate", *flags, "--spark-conf", mount, code=1)
    assert "holds 0. Do the executors and the driver share that folder?" in log
    assert stays_in(cluster.folder / "own/out").equals(stays_in(local_run / "synthetic"))
