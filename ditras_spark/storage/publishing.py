"""Writing an output beside its target and swapping it in, so that no failure loses one.

The steps: hide the old manifest, move the old output aside, move the new one in, show its
manifest, delete the old one. So no folder has a manifest while it moves, which matters on object
stores, where a rename copies file by file. Callers hold the workspace's lock.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from ditras_spark.base import readings
from ditras_spark.base.errors import ConfigError, DitrasError
from ditras_spark.base.logs import log, recorded_timings, without_secrets
from ditras_spark.base.version import PRODUCT, VERSION
from ditras_spark.storage.checksums import CHECKSUMS, MANIFEST_CHECKSUM, manifest_checksum
from ditras_spark.storage.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    PENDING_MANIFEST,
    Manifest,
    checksums_of_parts,
    file_sizes,
    first_damage,
    listed_parts,
    moving_manifest,
    own_manifest,
)
from ditras_spark.storage.paths import REQUEST_THREADS, StoragePath, storage_path
from ditras_spark.storage.workspace import (
    Workspace,
    final_file_name,
    final_names,
    is_staged,
    set_aside_outputs,
    targets_with_workspaces,
)

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from ditras_spark.base.settings import OutputSettings

_KINDS_WITH_CHECKSUMS = ("dataset", "model")

_recorded: ContextVar[list[tuple[StoragePath, Manifest]]] = ContextVar("recorded_outputs")


@dataclass
class Output:
    """An output being written: put its parts in `folder` and its facts in `manifest`.

    Without `keeps_times`, the manifest has no timing, which would tell of the size of the data.
    """

    folder: StoragePath
    target: StoragePath
    manifest: Manifest = field(default_factory=dict)
    keeps_times: bool = True


@contextmanager
def recorded_outputs() -> Iterator[list[tuple[StoragePath, Manifest]]]:
    """Collects the target and the manifest of each output that is written inside the block."""
    outputs: list[tuple[StoragePath, Manifest]] = []
    token = _recorded.set(outputs)
    try:
        yield outputs
    finally:
        _recorded.reset(token)


@contextmanager
def publish_command(
    spark: SparkSession | None, settings: OutputSettings, kind: str, inputs: Iterable[str | None]
) -> Iterator[Output]:
    """`publish` for a command, with its effective settings in the manifest."""
    with publish(spark, settings.out, kind, overwrite=settings.overwrite, inputs=inputs) as output:
        output.manifest["settings"] = settings.as_json()
        yield output


@contextmanager
def publish(
    spark: SparkSession | None,
    out: str | os.PathLike[str],
    kind: str,
    *,
    overwrite: bool,
    inputs: Iterable[str | None] = (),
) -> Iterator[Output]:
    """Checks that `out` may be written, then publishes what the block wrote unless it fails."""
    target = storage_path(spark, out)
    _refuse_to_cover(target, [storage_path(spark, path) for path in inputs if path])
    if is_staged(target):  # a part of a larger output, which is published whole
        yield from _written(spark, Output(target, target), kind, MANIFEST)
        return
    sweep(target.parent)
    workspace = Workspace(target)
    workspace.claim()
    try:
        with workspace.lock():
            if not workspace.is_claimed():  # Hadoop may delete a folder that it has just seen empty
                workspace.claim()
            recover(target)
            _check_replaceable(target, overwrite)
        workspace.new.delete_when_spark_stops(True)
        yield from _written(spark, Output(workspace.new, target), kind, PENDING_MANIFEST)
        workspace.new.delete_when_spark_stops(False)
        with workspace.lock():
            recover(target)  # another run may have finished or died meanwhile
            _check_replaceable(target, overwrite)
            swap(workspace, target, overwrite=overwrite)
    finally:
        workspace.release()


def _written(
    spark: SparkSession | None, output: Output, kind: str, manifest_name: str
) -> Iterator[Output]:
    with recorded_timings() as timings, readings.recorded_readings() as read:
        yield output
    if read:
        output.manifest[readings.KEY] = (
            [*map(readings.for_sharing, read)] if kind == "model" else read
        )
    manifest = _manifest(spark, output, kind, timings)
    # First, so that whoever edits the manifest can delete the line and leave no stray comma.
    sealed = {MANIFEST_CHECKSUM: manifest_checksum(manifest)} | manifest
    text = json.dumps(sealed, indent=2, ensure_ascii=False)
    (output.folder / manifest_name).write_bytes(f"{text}\n".encode())
    _recorded.get([]).append((output.target, manifest))


def _refuse_to_cover(target: StoragePath, inputs: list[StoragePath]) -> None:
    for source in inputs:
        if target.holds(source):
            raise ConfigError(f"{target} holds the input {source}. Choose another --out.")
        if source.holds(target):
            raise ConfigError(f"{target} lies inside the input {source}. Choose another --out.")


def _check_replaceable(target: StoragePath, overwrite: bool) -> None:
    if not target.exists() or (target.is_dir() and not target.entries()):
        return
    manifest = moving_manifest(target)
    if manifest is None:
        raise ConfigError(
            f"{target} exists and is not an output of {PRODUCT}, so not even --overwrite "
            "replaces it. Choose another --out, or remove it yourself."
        )
    if not overwrite:
        raise ConfigError(
            f"{target} exists. Add --overwrite to replace it, or choose another --out."
        )
    if added := _added_by_others(target, manifest):
        raise ConfigError(
            f"{target} also holds {added[0]}, which --overwrite would delete. "
            "Move that away, or choose another --out."
        )


def _added_by_others(folder: StoragePath, manifest: Manifest) -> list[str]:
    lists = [manifest.get(key) for key in ("files", "parts")]
    ours = {str(name) for names in lists if isinstance(names, dict | list) for name in names}
    ours |= {MANIFEST, PENDING_MANIFEST}
    names = [*(entry.path.name for entry in folder.entries()), *folder.files()]
    return [name for name in names if name not in ours and not _is_system_file(name)]


def _is_system_file(name: str) -> bool:
    return name.endswith((".DS_Store", "Thumbs.db", ".crc"))


def _manifest(
    spark: SparkSession | None, output: Output, kind: str, timings: dict[str, float]
) -> Manifest:
    now = datetime.now(UTC)
    if not output.keeps_times:
        now, timings = now.replace(hour=0, minute=0, second=0), {}
    header = {
        "product": PRODUCT,
        "product_version": VERSION,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "created": now.isoformat(timespec="seconds"),
    }
    # Facts that came from an input's manifest bring that one's header and checksums along.
    stale = {*header, CHECKSUMS, MANIFEST_CHECKSUM}
    facts = {key: value for key, value in output.manifest.items() if key not in stale}
    contents: Manifest = {
        "stage_seconds": timings,
        "parts": [entry.path.name for entry in output.folder.entries()],
        "files": file_sizes(output.folder),
    }
    if kind in _KINDS_WITH_CHECKSUMS:
        contents[CHECKSUMS] = checksums_of_parts(spark, output.folder, listed_parts(contents))
    return _for_readers(header | facts | contents)


def _for_readers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_readers(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_for_readers(inner) for inner in value]
    return without_secrets(final_names(value)) if isinstance(value, str) else value


def swap(workspace: Workspace, target: StoragePath, *, overwrite: bool) -> None:
    try:
        if not workspace.is_claimed():
            raise OSError("another run cleared this one's files away")
        target.delete_if_empty()
        if overwrite and target.exists():
            if (target / MANIFEST).exists():
                (target / MANIFEST).rename(target / PENDING_MANIFEST)
            _move(target, workspace.old)
        _move_in(workspace.new, target)
    except Exception as error:
        with suppress(OSError):  # the next run tries again
            recover(target)
        raise DitrasError(
            f"Could not publish {target} ({str(error).partition(chr(10))[0]}). Is another run "
            "writing there? What was there is kept; run the command again."
        ) from error
    workspace.old.delete()


def _move_in(folder: StoragePath, target: StoragePath) -> None:
    if target.exists():
        raise FileExistsError("it appeared meanwhile")
    _move(folder, target)
    if (target / folder.name).exists():  # Hadoop moves a folder into a target that exists
        (target / folder.name).rename(folder)
        raise FileExistsError("it appeared meanwhile")
    if not _complete(target):
        raise OSError("it does not match its manifest")


def _move(folder: StoragePath, target: StoragePath) -> None:
    """Moves an output, and gives its files their final names at no cost of a further copy."""
    if not folder.renames_by_copy:
        for name, file in folder.files().items() if is_staged(folder) else ():
            if final_file_name(name) != name:
                file.path.rename(folder / final_file_name(name))
        folder.rename(target)
        return
    _move_files(folder, target, [PENDING_MANIFEST])  # first, so that a half is known for ours
    _move_files(folder, target, list(folder.files(hidden=True)))
    folder.delete()


def _move_files(folder: StoragePath, target: StoragePath, names: list[str]) -> None:
    def move(name: str) -> None:
        (folder / name).rename(target / final_file_name(name))

    for parent in {name.rpartition("/")[0] for name in names}:
        (target / parent).make_folder()
    with ThreadPoolExecutor(REQUEST_THREADS) as pool:
        list(pool.map(move, names))


def _complete(folder: StoragePath) -> bool:
    """Shows a hidden manifest if all that it lists is there."""
    pending = own_manifest(folder / PENDING_MANIFEST) if folder.is_dir() else None
    if pending is not None and first_damage(folder, pending) is None:
        (folder / PENDING_MANIFEST).rename(folder / MANIFEST)
    return own_manifest(folder / MANIFEST) is not None


def recover(target: StoragePath) -> None:
    """Finishes or undoes a swap that was stopped."""
    if not _complete(target):
        if previous := set_aside_outputs(target):
            _restore(previous[0], target)
        elif _is_partly_copied(target):  # the first output, so there is none to restore
            target.delete()
    if _complete(target):
        for folder in set_aside_outputs(target):
            folder.delete()


def _is_partly_copied(target: StoragePath) -> bool:
    pending = own_manifest(target / PENDING_MANIFEST) if target.is_dir() else None
    return pending is not None and target.files().keys() < pending["files"].keys()


def _restore(previous: StoragePath, target: StoragePath) -> None:
    log.warning("Restoring %s, which a stopped run had set aside.", target)
    manifest, in_target = moving_manifest(previous), own_manifest(target / PENDING_MANIFEST)
    if manifest is not None and in_target not in (None, manifest):  # a new output, half copied in
        target.delete()
    if not target.exists() and not target.renames_by_copy:
        previous.rename(target)
    elif manifest is not None and target.files().keys() <= manifest["files"].keys():
        missing = previous.files(hidden=True).keys() - target.files(hidden=True).keys()
        _move_files(previous, target, sorted(missing - {PENDING_MANIFEST}))  # half copied out
        _move_files(previous, target, sorted(missing & {PENDING_MANIFEST}))


def sweep(folder: StoragePath, below: str = "") -> None:
    """Clears up after runs to other targets that were killed, which no rerun may ever visit.

    The targets are those in `folder`, or in the folders that the pattern `below` matches there.
    """
    targets = []
    with suppress(OSError):
        targets = targets_with_workspaces(folder, below)
    for target in targets:
        workspace = Workspace(target)
        with suppress(OSError):  # it may be somebody else's
            try:
                workspace.remove_abandoned()
                if workspace.is_alone() and (set_aside_outputs(target) or moving_manifest(target)):
                    _settle(workspace, target)
            finally:
                workspace.release()


def _settle(workspace: Workspace, target: StoragePath) -> None:
    workspace.claim()
    with workspace.lock():
        recover(target)
