"""A small synthetic input on disk, and helpers for tests of whole commands."""

import json
import os
import re
import subprocess
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from ditras_spark.applications.town import synthetic_town
from tests.jvm import QUICK_WORKERS, quick_jvm

ROOT = Path(__file__).parents[1]
# On loopback, tuned for tiny data, and in a zone that shows up any reliance on it.
SMALL_SESSION = {
    **quick_jvm(),
    **QUICK_WORKERS,
    "spark.master": "local[2]",
    "spark.driver.memory": "2g",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.codegen.cache.maxEntries": "2000",
    "spark.sql.session.timeZone": "America/St_Johns",
}
_LATER_KEYS = ("location_sources", "coverage", "checksums", "manifest_checksum")


def write_town(folder, people=30, days=7):
    calls, towers = synthetic_town(people, days, towers=25)
    folder.mkdir(parents=True, exist_ok=True)
    calls.to_csv(folder / "calls.csv", index=False)
    towers.to_csv(folder / "towers.csv", index=False)
    return calls


def stays_in(dataset):
    stays = pd.read_parquet(dataset / "stays", partitioning=None)
    return stays.sort_values(["user_id", "start_time"], ignore_index=True)


def manifest_of(folder):
    return json.loads((folder / "manifest.json").read_text())


def as_first_released(folder):
    """Takes out all that the first releases did not store, and lists the files as they now are."""
    for file in (folder / "locations").glob("*.parquet"):
        pq.write_table(pq.read_table(file).replace_schema_metadata(), file)
    manifest = {k: v for k, v in manifest_of(folder).items() if k not in _LATER_KEYS}
    manifest["files"] = {name: (folder / name).stat().st_size for name in manifest["files"]}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


def assert_same_run(folder, expected):
    """Both hold the same `dataset`, `model` and `synthetic`, and agree on their counts."""
    for dataset in ("dataset", "synthetic"):
        pd.testing.assert_frame_equal(stays_in(folder / dataset), stays_in(expected / dataset))
    for table in ("model/transitions", "model/locations"):
        pd.testing.assert_frame_equal(*(pd.read_parquet(run / table) for run in (folder, expected)))
    assert manifest_of(folder / "dataset")["rows"] == manifest_of(expected / "dataset")["rows"]


def blocks(page, language):
    """A page's fenced blocks of code."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def without_java(empty_folder):
    """An environment in which no program is found, and the compiled kernels are."""
    names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    kept = {name: os.environ[name] for name in names if name in os.environ}
    return kept | {"PATH": str(empty_folder), "PYTHONPATH": str(ROOT)}


def run_process(*words, code=0, **options):
    words = [str(word) for word in words]
    finished = subprocess.run(words, capture_output=True, text=True, timeout=1200, **options)
    assert finished.returncode == code, finished.stderr[-3000:] + finished.stdout[-3000:]
    return finished
