"""Progress of long Spark stages."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark import StatusTracker
from pyspark.sql import SparkSession

from ditras_spark.base.logs import log

_POLL_S = 0.5
_LOG_EVERY_S = 15


@contextmanager
def progress_shown(spark: SparkSession, *, redraw: bool) -> Iterator[None]:
    """Redraws one line on a terminal; elsewhere logs a line now and then."""
    done = threading.Event()
    tracker = spark.sparkContext.statusTracker()
    watcher = threading.Thread(target=_watch, args=(tracker, done, redraw), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join(timeout=5)


def _watch(tracker: StatusTracker, done: threading.Event, redraw: bool) -> None:
    while not done.wait(_POLL_S if redraw else _LOG_EVERY_S):
        try:
            stages = [tracker.getStageInfo(stage) for stage in tracker.getActiveStageIds()]
        except Exception:  # Spark has died, and the main thread says why
            return
        finished = sum(stage.numCompletedTasks for stage in stages if stage)
        tasks = sum(stage.numTasks for stage in stages if stage)
        if tasks and redraw:
            _flash(f"  {finished:,} of {tasks:,} tasks")
        elif tasks:
            fields = {"event": "progress", "tasks_done": finished, "tasks": tasks}
            log.info("  %d of %d tasks", finished, tasks, extra={"fields": fields})
    if redraw:
        _flash("")


def _flash(text: str) -> None:
    """Leaves the cursor at the line's start, so that the next message writes over it."""
    sys.stderr.write(f"\x1b[K{text}\r")
    sys.stderr.flush()
