"""Saying, once in a process, that the wait is for Numba to compile kernels."""

import logging
import sys
import threading
from typing import Any
from weakref import WeakSet

from numba.core import event
from numba.core.caching import NullCache

from ditras_spark.base.logs import log

_ONCE = (
    "Compiling to machine code. This happens once after an install for each kind of work, and "
    "takes from a few seconds to three minutes."
)
_EVERY_TIME = (
    "Compiling to machine code, which takes from a few seconds to three minutes. It happens in "
    "every run, since no cache can be kept: install the package and set NUMBA_CACHE_DIR to a "
    "folder that you may write to."
)

_kernels: WeakSet[Any] = WeakSet()
_unsaid = threading.Lock()  # taken by the first to speak, and never given back


def announce_when_compiled(dispatcher: Any) -> None:
    _kernels.add(dispatcher)


def announce_compiling(*, is_kept: bool) -> None:
    if _is_in_spark_task() or not _unsaid.acquire(blocking=False):
        return
    message = _ONCE if is_kept else _EVERY_TIME
    if log.handlers or log.isEnabledFor(logging.INFO):
        log.info(message, extra={"fields": {"event": "compiling"}})
    else:  # a notebook shows no log unless asked to
        print(message, file=sys.stderr, flush=True)


def _is_in_spark_task() -> bool:
    tasks = sys.modules.get("pyspark.taskcontext")
    return tasks is not None and tasks.TaskContext.get() is not None


class _Listener(event.Listener):
    """Numba sends this event only when its cache had nothing, and for any library's functions."""

    def on_start(self, event: Any) -> None:
        dispatcher = event.data["dispatcher"]
        if dispatcher in _kernels:
            announce_compiling(is_kept=not isinstance(dispatcher._cache, NullCache))

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Listener())
