"""Time and peak memory of a whole process tree."""

import json
import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_SAMPLE_EVERY_S = 0.5


def measured(*words: str | Path | int) -> dict[str, Any]:
    """Runs a command. If the last line that it prints is a JSON object, its figures are added.

    Memory is the proportional set size, which counts a page shared by several processes once.
    """
    os.sync()  # or the last case's files would be written out on this one's time
    started, peak_bytes = time.perf_counter(), 0
    with subprocess.Popen(
        [str(word) for word in words], stdout=subprocess.PIPE, text=True
    ) as child:
        while True:
            peak_bytes = max(peak_bytes, _tree_bytes(child.pid))
            with suppress(subprocess.TimeoutExpired):
                printed, _ = child.communicate(timeout=_SAMPLE_EVERY_S)
                break
    if child.returncode:
        raise SystemExit(f"{' '.join(map(str, words))} failed with exit code {child.returncode}.")
    last_line = printed.strip().rpartition("\n")[2]
    figures = json.loads(last_line) if last_line.startswith("{") else {}
    return {"process_s": time.perf_counter() - started, "peak_gb": peak_bytes / 1e9, **figures}


def _tree_bytes(pid: int) -> int:
    total = 0
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total
