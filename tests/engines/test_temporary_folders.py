"""However a run ends, no user's rows stay in the temporary folder for good."""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import pyarrow as pa
import pytest

from ditras_spark.engines import sorting
from tests.cluster.servers import kill_family, wait_until
from tests.jvm import as_flags, quick_jvm
from tests.small_town import ROOT, write_town

# `ditras`, with a sort on disk that has spilled some rows, and never ends by itself.
ENDLESS_SORT = """
import signal, sys, threading
from pathlib import Path

import duckdb

from ditras_spark.cli.main import entry_point
from ditras_spark.engines import sorting


def sort(config):
    # As within DuckDB, the main thread does not get round to its signal handlers.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    Path(config["temp_directory"], "spilled").write_text("users' rows")
    threading.Event().wait()


sorting.MOST_BYTES_IN_MEMORY = 1000
sorting._MOST_BYTES_PER_SHORT_ROW = 10**6  # so that DuckDB sorts them
duckdb.connect = sort
entry_point(sys.argv[1:])
"""
# `ditras`, with a Spark that has shuffled some rows, and then waits.
ENDLESS_SPARK = """
import sys, threading
from pathlib import Path

from ditras_spark.cli.main import entry_point
from ditras_spark.cli.commands import prepare


def shuffle(engine, settings):
    engine.spark.range(10).repartition(2).collect()
    Path(settings.events).with_name("shuffled").touch()
    threading.Event().wait()


prepare._plan = shuffle
entry_point(sys.argv[1:])
"""


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    write_town(tmp_path, people=10, days=2)
    folder = tmp_path / "with a space"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def prepare_words(folder, out):
    inputs = ["--events", folder / "calls.csv", "--locations", folder / "towers.csv"]
    return ["prepare", *inputs, "--out", folder / out]


@contextmanager
def running(program, *words):
    with subprocess.Popen([sys.executable, "-c", program, *words], cwd=ROOT) as run:
        try:
            yield run
        finally:
            if run.poll() is None:
                kill_family(run.pid)


@contextmanager
def stuck_in_a_sort(temporary):
    words = prepare_words(temporary.parent, "stopped")
    with running(ENDLESS_SORT, *words, "--engine", "local") as run:
        wait_until(lambda: spilled_in(temporary) or run.poll() is not None, "it has spilled")
        assert run.poll() is None
        yield run


def spilled_in(temporary):
    return list(temporary.rglob("spilled"))


@pytest.mark.slow
def test_a_run_that_is_stopped_in_its_sort_removes_the_rows(temporary):
    with stuck_in_a_sort(temporary) as run:
        run.terminate()
        assert run.wait(60) == 128 + signal.SIGTERM
    assert list(temporary.iterdir()) == []


def test_an_interrupt_while_the_sort_reads_its_rows_is_no_error(locally, temporary, monkeypatch):
    on_disk = sorting._sorted_by_duckdb

    def interrupted(rows, *others):
        def batches():
            signal.raise_signal(signal.SIGTERM)
            yield from rows

        return on_disk(pa.RecordBatchReader.from_batches(rows.schema, batches()), *others)

    monkeypatch.setattr(sorting, "MOST_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(sorting, "_MOST_BYTES_PER_SHORT_ROW", 10**6)  # so that DuckDB sorts them
    monkeypatch.setattr(sorting, "usable_cores", lambda: 1)  # so the main thread reads
    monkeypatch.setattr(sorting, "_sorted_by_duckdb", interrupted)
    locally(*prepare_words(temporary.parent, "stopped"), code=128 + signal.SIGTERM)
    assert list(temporary.iterdir()) == []


@pytest.mark.slow
def test_a_later_run_sweeps_up_after_a_killed_one_and_no_other(locally, temporary, monkeypatch):
    later = *prepare_words(temporary.parent, "later"), "--overwrite"
    with stuck_in_a_sort(temporary) as run:
        locally(*later)
        assert spilled_in(temporary), "it is alive"
        run.kill()
    with monkeypatch.context() as patch:
        patch.setattr(os, "getuid", lambda: os.geteuid() + 1)
        locally(*later)
    assert spilled_in(temporary), "it was another user's"
    locally(*later)
    assert list(temporary.iterdir()) == []


def test_a_sweep_leaves_what_only_looks_like_ours(locally, temporary, tmp_path):
    for folder in (tmp_path / "linked", temporary / "ditras-demo", temporary / "ditras-rows-own"):
        (folder / "rows").mkdir(parents=True)
    (tmp_path / "linked/lock").touch()
    (temporary / "ditras-rows-link").symlink_to(tmp_path / "linked")
    locally(*prepare_words(tmp_path, "later"))
    assert [(path / "rows").exists() for path in temporary.iterdir()] == [True] * 3


@pytest.mark.slow
@pytest.mark.on_spark
def test_a_later_run_sweeps_the_shuffles_of_a_killed_spark(locally, temporary, tmp_path):
    words = *prepare_words(tmp_path, "killed"), "--master", "local[1]", "--driver-memory", "1g"
    with running(ENDLESS_SPARK, *words, *as_flags(quick_jvm())) as run:
        wait_until(lambda: (tmp_path / "shuffled").exists() or run.poll() is not None, "it waits")
    assert list(temporary.rglob("shuffle_*.data"))
    locally(*prepare_words(tmp_path, "later"))
    assert list(temporary.rglob("shuffle_*")) == []
