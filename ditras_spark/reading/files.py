"""The data files that a path stands for: one file, a folder tree or a glob."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

from ditras_spark.base.errors import DataError
from ditras_spark.storage.manifest import MANIFEST, own_manifest
from ditras_spark.storage.paths import Entry, StoragePath, storage_path

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

TABLE_PREFIX = "table:"

FolderTest = Callable[[StoragePath], bool]

_WILDCARD = re.compile(r"[*?\[{]")
_ALTERNATIVES = re.compile(r"\{([^{}]*)\}")
_NOT_DATA = re.compile(
    r"[._].*|~\$.*|(readme|licen[cs]e)(\.\w+)?|thumbs\.db|desktop\.ini|.*(\.md|\.pdf|\$folder\$)",
    re.IGNORECASE,
)


def catalog_table(location: str) -> str | None:
    """The name in `table:NAME`, or None for a path."""
    return location.removeprefix(TABLE_PREFIX) if location.startswith(TABLE_PREFIX) else None


def data_files(
    spark: SparkSession | None, location: str, wanted: FolderTest = lambda _: True
) -> list[StoragePath]:
    """The files at `location`, in order. Folders that are not `wanted` are not even listed."""
    path = storage_path(spark, location)
    if path.exists():
        return list(_files_below(path, wanted)) if path.is_dir() else [path]
    wildcard = _WILDCARD.search(location)
    if wildcard is None:
        raise DataError(f"{path} does not exist. Check the path.")
    cut = location.rfind("/", 0, wildcard.start()) + 1
    root, patterns = storage_path(spark, location[:cut] or "."), location[cut:].strip("/")
    found = {file.uri: file for file in _matches(root, patterns.split("/"), wanted)}
    return [found[uri] for uri in sorted(found)]


def _contents(folder: StoragePath, wanted: FolderTest) -> list[Entry]:
    entries = [entry for entry in folder.entries() if not _NOT_DATA.fullmatch(entry.path.name)]
    return [e for e in entries if (wanted(e.path) if e.is_dir else e.size_bytes > 0)]


def _files_below(folder: StoragePath, wanted: FolderTest) -> Iterator[StoragePath]:
    for entry in _contents(folder, wanted):
        if not entry.is_dir:
            yield entry.path
        elif own_manifest(entry.path / MANIFEST) is None:  # an earlier output is no input
            yield from _files_below(entry.path, wanted)


def _matches(folder: StoragePath, patterns: list[str], wanted: FolderTest) -> Iterator[StoragePath]:
    if not patterns:
        yield from _files_below(folder, wanted)
        return
    pattern, *rest = patterns
    if pattern == "**":
        yield from _matches(folder, rest, wanted)
    for entry in _contents(folder, wanted):
        if not any(fnmatchcase(entry.path.name, one) for one in _expanded(pattern)):
            continue
        if entry.is_dir:
            yield from _matches(entry.path, patterns if pattern == "**" else rest, wanted)
        elif not rest:
            yield entry.path


def _expanded(pattern: str) -> list[str]:
    """`a{1,2}` as `a1` and `a2`."""
    braces = _ALTERNATIVES.search(pattern)
    if braces is None:
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [one for choice in braces[1].split(",") for one in _expanded(before + choice + after)]
