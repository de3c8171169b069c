"""Swapping a finished output in, and mending a swap that was stopped.

The steps: hide the old manifest, move the old output aside, move the new one in, show its
manifest, delete the old one. So no folder has a manifest while it moves, which matters on object
stores, where a rename copies file by file. Callers hold the workspace's turn.
"""

from contextlib import suppress

from ditras_spark.base.errors import DitrasError
from ditras_spark.base.logs import log
from ditras_spark.storage.manifest import (
    MANIFEST,
    PENDING_MANIFEST,
    first_damage,
    moving_manifest,
    own_manifest,
)
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.workspace import Workspace, set_aside_outputs


def swap(workspace: Workspace, target: StoragePath, *, overwrite: bool) -> None:
    try:
        if not workspace.is_claimed():
            raise OSError("another run cleared this one's files away")
        target.delete_if_empty()
        if overwrite and target.exists():
            if (target / MANIFEST).exists():
                (target / MANIFEST).rename(target / PENDING_MANIFEST)
            target.rename(workspace.old)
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
    folder.rename(target)
    if (target / folder.name).exists():  # Hadoop moves a folder into a target that exists
        (target / folder.name).rename(folder)
        raise FileExistsError("it appeared meanwhile")
    if not _complete(target):
        raise OSError("it does not match its manifest")


def _complete(folder: StoragePath) -> bool:
    """Shows a hidden manifest if all that it lists is there."""
    pending = own_manifest(folder / PENDING_MANIFEST) if folder.is_dir() else None
    if pending is not None and first_damage(folder, pending) is None:
        (folder / PENDING_MANIFEST).rename(folder / MANIFEST)
    return own_manifest(folder / MANIFEST) is not None


def recover(target: StoragePath) -> None:
    """Finishes or undoes a swap that was stopped."""
    if not _complete(target) and (previous := set_aside_outputs(target)):
        _restore(previous[0], target)
    if _complete(target):
        for folder in set_aside_outputs(target):
            folder.delete()


def _restore(previous: StoragePath, target: StoragePath) -> None:
    log.warning("Restoring %s, which a stopped run had set aside.", target)
    manifest, in_target = moving_manifest(previous), own_manifest(target / PENDING_MANIFEST)
    if manifest is not None and in_target not in (None, manifest):  # a new output, half copied in
        target.delete()
    if not target.exists():
        previous.rename(target)
    elif manifest is not None and target.files().keys() <= manifest["files"].keys():
        _move_back_missing(previous, target)  # the old output, half copied out


def _move_back_missing(previous: StoragePath, target: StoragePath) -> None:
    for name in (*previous.files(), PENDING_MANIFEST):
        if not (target / name).exists():
            (target / name).parent.make_folder()
            (previous / name).rename(target / name)
