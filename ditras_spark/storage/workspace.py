"""The hidden folder beside a target, where each run writes and sets the previous output aside.

`.NAME.ditras/RUN.new` is what a run is writing, `RUN.old` what it replaces, and `RUN.owner` says
which process it is.
"""

import json
import os
import re
import socket
import time
import uuid

import psutil

from ditras_spark.storage.paths import Entry, StoragePath

# A run on another host cannot be asked whether it lives.
_ABANDONED_AFTER_S = 7 * 24 * 3600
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
        self._target = target
        run_id = run_id or uuid.uuid4().hex
        self.new = _root(target) / f"{run_id}.new"
        self.old = _root(target) / f"{run_id}.old"
        self._owner = _root(target) / f"{run_id}.owner"

    def claim(self) -> None:
        owner = {"host": socket.gethostname(), "pid": os.getpid()}
        try:
            self._owner.write_bytes(json.dumps(owner).encode())
        except (FileNotFoundError, FileExistsError):  # a run that ended has just removed the root
            self._owner.write_bytes(json.dumps(owner).encode())

    def is_claimed(self) -> bool:
        """False once another run has taken this one for dead, and may have deleted its files."""
        return self._owner.exists()

    def release(self) -> None:
        """Deletes what this run wrote and did not publish. Never the previous output."""
        self._owner.delete()
        self.new.delete()
        _root(self._target).delete_if_empty()


def remove_abandoned(target: StoragePath) -> None:
    """Deletes what killed runs were writing."""
    for entry in _root(target).entries():
        run_id, _, role = entry.path.name.partition(".")
        workspace = Workspace(target, run_id)
        if _has_ended(entry) if role == "owner" else role == "new" and not workspace.is_claimed():
            workspace.release()


def _has_ended(owner_file: Entry) -> bool:
    if time.time() - owner_file.modified_unix_s > _ABANDONED_AFTER_S:
        return True
    try:
        owner = json.loads(owner_file.path.read_bytes())
    except (ValueError, FileNotFoundError):  # being written or released at this moment
        return False
    return owner["host"] == socket.gethostname() and not psutil.pid_exists(owner["pid"])
