"""The hidden folder beside a target, where each run writes and sets the previous output aside.

`.NAME.ditras/RUN.new` is what a run is writing, `RUN.old` what it replaces, `RUN.owner` says which
process it is, and `RUN.turn` that it is at work on the target itself.
"""

import itertools
import json
import os
import random
import re
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from ditras_spark.base.logs import log
from ditras_spark.storage.paths import Entry, StoragePath

# A run on another host cannot be asked whether it lives.
_ABANDONED_AFTER_S = 7 * 24 * 3600
_LONGEST_TURN_S = 600
_QUIET_ATTEMPTS = 30
_CLAIM_RETRIES = 5
_STAGED = re.compile(r"/\.([^/]+)\.ditras/[0-9a-f]{32}\.new")


def final_names(text: str) -> str:
    """`text` with each path that is still being written given as it will be once published."""
    return _STAGED.sub(r"/\1", text)


def _root(target: StoragePath) -> StoragePath:
    return target.parent / f".{target.name}.ditras"


def set_aside_outputs(target: StoragePath) -> list[StoragePath]:
    """Earlier outputs that were moved out of `target` and never deleted, newest first."""
    found = [entry for entry in _root(target).entries() if entry.path.name.endswith(".old")]
    return [entry.path for entry in sorted(found, key=lambda entry: -entry.modified_unix_s)]


class Workspace:
    def __init__(self, target: StoragePath, run_id: str | None = None) -> None:
        self._target, self._run_id = target, run_id or uuid.uuid4().hex
        self.new, self.old, self._owner, self._turn = (
            _root(target) / f"{self._run_id}.{role}" for role in ("new", "old", "owner", "turn")
        )

    def claim(self) -> None:
        owner = json.dumps({"host": socket.gethostname(), "pid": os.getpid()}).encode()
        for _ in range(_CLAIM_RETRIES):
            with suppress(FileNotFoundError, FileExistsError):  # a run that ends removes the root
                return self._owner.write_bytes(owner)
        return self._owner.write_bytes(owner)

    def is_claimed(self) -> bool:
        """False once another run has taken this one for dead, and may have deleted its files."""
        return self._owner.exists()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Keeps other runs away from the target for the block.

        Each run leaves its mark before it looks for others', so two cannot both see none.
        """
        for attempt in itertools.count(1):
            self._remove_abandoned()
            self._turn.write_bytes(b"")
            if not any(map(_holds_turn, self._entries_of_others())):
                break
            self._turn.delete()
            if attempt == _QUIET_ATTEMPTS:
                log.warning("Waiting for another run that is publishing %s.", self._target)
            time.sleep(random.uniform(0, min(0.01 * attempt, 2)))
        try:
            yield
        finally:
            self._turn.delete()

    def release(self) -> None:
        """Deletes what this run wrote and did not publish. Never the previous output."""
        for part in (self._owner, self._turn, self.new):
            part.delete()
        _root(self._target).delete_if_empty()

    def _entries_of_others(self) -> list[Entry]:
        entries = _root(self._target).entries()
        return [entry for entry in entries if not entry.path.name.startswith(self._run_id)]

    def _remove_abandoned(self) -> None:
        """Deletes what killed runs were writing."""
        for entry in self._entries_of_others():
            run_id, _, role = entry.path.name.partition(".")
            other = Workspace(self._target, run_id)
            is_orphan = role in ("new", "turn") and not other.is_claimed()
            if is_orphan or (role == "owner" and _has_ended(entry)):
                other.release()


def _holds_turn(entry: Entry) -> bool:
    is_recent = time.time() - entry.modified_unix_s < _LONGEST_TURN_S
    return entry.path.name.endswith(".turn") and is_recent


def _has_ended(owner_file: Entry) -> bool:
    if time.time() - owner_file.modified_unix_s > _ABANDONED_AFTER_S:
        return True
    try:
        owner = json.loads(owner_file.path.read_bytes())
    except (ValueError, FileNotFoundError):  # being written or released at this moment
        return False
    return owner["host"] == socket.gethostname() and not psutil.pid_exists(owner["pid"])
