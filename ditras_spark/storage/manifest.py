"""The manifest: an output is complete exactly when it has one, and holds what that lists."""

import json
from typing import Any

from ditras_spark.base.errors import DataError
from ditras_spark.base.version import PRODUCT, VERSION
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.workspace import final_file_name, is_staged, set_aside_outputs

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
# The manifest's name while its folder is on the move, which on an object store takes a while.
PENDING_MANIFEST = "_manifest.pending.json"

Manifest = dict[str, Any]


def own_manifest(file: StoragePath) -> Manifest | None:
    """The manifest in `file`, or None if it is missing, damaged or another product's."""
    try:
        manifest = json.loads(file.read_bytes()) if file.exists() else None
    except (ValueError, FileNotFoundError):
        return None
    return manifest if isinstance(manifest, dict) and manifest.get("product") == PRODUCT else None


def moving_manifest(folder: StoragePath) -> Manifest | None:
    """The folder's manifest under either name."""
    return own_manifest(folder / MANIFEST) or own_manifest(folder / PENDING_MANIFEST)


def read_manifest(folder: StoragePath, kind: str | None = None) -> Manifest:
    """The manifest of a whole output of a format that this release knows."""
    manifest = own_manifest(folder / MANIFEST) if folder.is_dir() else None
    if manifest is None:
        raise DataError(_why_unreadable(folder, kind or "output"))
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{folder} has format version {version}, but {PRODUCT} {VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade {PRODUCT} to {manifest.get('product_version')} or later."
        )
    require_keys(folder, manifest, "format_version", "kind", "files")
    if kind is not None and manifest["kind"] != kind:
        raise DataError(_wrong_kind(folder, manifest, kind))
    if damage := first_damage(folder, manifest):
        raise DataError(f"{folder} is damaged: {damage}. Copy it again, or rerun what made it.")
    return manifest


def require_keys(folder: StoragePath, manifest: Manifest, *keys: str) -> None:
    if missing := [key for key in keys if key not in manifest]:
        raise DataError(
            f"{folder / MANIFEST} is damaged: it has no {missing[0]!r}. Rerun what made it."
        )


def file_sizes(folder: StoragePath) -> dict[str, int]:
    """By the names that the files have once they are published."""
    files = {name: file for name, file in folder.files().items() if name != MANIFEST}
    staged = is_staged(folder)
    return {final_file_name(n) if staged else n: file.size_bytes for n, file in files.items()}


def first_damage(folder: StoragePath, manifest: Manifest) -> str | None:
    """How the folder differs from the manifest's list. Files beside the parts do no harm."""
    listed, present = manifest["files"], file_sizes(folder)
    for name, size_bytes in listed.items():
        if name not in present:
            return f"{name} is missing"
        if present[name] != size_bytes:
            change = "truncated" if present[name] < size_bytes else "changed"
            return f"{name} is {change} ({present[name]:,} bytes, not {size_bytes:,})"
    parts = {name.partition("/")[0] for name in listed}
    strays = [name for name in present if name not in listed and name.partition("/")[0] in parts]
    return f"{strays[0]} does not belong to it" if strays else None


def inner_outputs(manifest: Manifest) -> list[str]:
    """The stages of a run are outputs themselves."""
    suffix = f"/{MANIFEST}"
    return sorted(name.removesuffix(suffix) for name in manifest["files"] if name.endswith(suffix))


def _wrong_kind(folder: StoragePath, manifest: Manifest, kind: str) -> str:
    parts = [part for part in inner_outputs(manifest) if part.rpartition("/")[2] == kind]
    inner = f" Its {kind} is in {folder / parts[0]}." if parts else ""
    return f"{folder} holds a {manifest['kind']}, but a {kind} is needed here.{inner}"


def _why_unreadable(folder: StoragePath, kind: str) -> str:
    if previous := set_aside_outputs(folder):
        return (
            f"{folder} is incomplete: a run is replacing it, or was stopped while it did. Rerun "
            f"that command; the previous output is kept in {previous[0]}."
        )
    if not folder.exists():
        return f"{folder} does not exist. Check the path of the {kind}."
    if not folder.is_dir():
        return f"{folder} is a file, but a {kind} is a folder. `ditras prepare` reads raw records."
    if (folder / MANIFEST).exists():
        return f"{folder / MANIFEST} is truncated or not by {PRODUCT}. Rerun what made the {kind}."
    return (
        f"{folder} has no {MANIFEST}: it is incomplete, or not a {kind} at all. Rerun what made "
        "it, or use `ditras prepare` on raw records."
    )
