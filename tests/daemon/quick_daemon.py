"""PySpark's daemon, without the work for each task that would outlast a task on tiny data.

It is alone in its folder, so that executors can import it and still not see the checkout.
"""

import gc
import sys
from importlib.machinery import PathFinder
from types import SimpleNamespace


def _prefer_installed_pyspark():
    """The zipped one is compiled in every process, and 3.5 reads its index for every task."""
    folders = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    if PathFinder.find_spec("pyspark", folders):
        sys.path[:] = folders
        sys.path_importer_cache.clear()


def _collect_and_freeze():
    """A worker collects after every task, and would walk through all of pandas and Numba again."""
    gc.collect()
    gc.freeze()


if __name__ == "__main__":
    _prefer_installed_pyspark()
    from pyspark import daemon

    daemon.gc = SimpleNamespace(collect=_collect_and_freeze)
    daemon.manager()
