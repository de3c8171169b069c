"""The data files that a path stands for: one file, a folder tree or a glob."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.sources.lakes.tables import LakeTable, table_at
from ditras_spark.storage.manifest import MANIFEST, own_manifest
from ditras_spark.storage.paths import Entry, StoragePath, storage_path

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

TABLE_PREFIX = "table:"

FolderTest = Callable[[StoragePath], bool]
_Lister = Callable[[StoragePath], list[Entry]]

_WILDCARD = re.compile(r"[*?\[{]")
_ALTERNATIVES = re.compile(r"\{([^{}]*)\}")
_NOT_DATA = re.compile(
    r"[._].*|~\$.*|(readme|licen[cs]e)(\.\w+)?|thumbs\.db|desktop\.ini|.*(\.md|\.pdf|\$folder\$)",
    re.IGNORECASE,
)


def catalog_table(location: str) -> str | None:
    """The name in `table:NAME`, or None for a path."""
    return location.removeprefix(TABLE_PREFIX) if location.startswith(TABLE_PREFIX) else None


def paths_among(*locations: str | None) -> list[str]:
    """Those that are given, and are no catalog table."""
    return [one for one in locations if one and not catalog_table(one)]


def root_and_patterns(spark: SparkSession | None, location: str) -> tuple[StoragePath, list[str]]:
    """The path itself, or the folder that a glob starts in and its pattern for each level."""
    path = storage_path(spark, location)
    if path.exists():
        return path, []
    wildcard = _WILDCARD.search(location)
    if wildcard is None:
        raise DataError(f"{path} does not exist. Check the path.")
    cut = location.rfind("/", 0, wildcard.start()) + 1
    return storage_path(spark, location[:cut] or "."), location[cut:].strip("/").split("/")


def data_files(
    spark: SparkSession | None,
    location: str,
    wanted: FolderTest = lambda _: True,
    known_table: LakeTable | None = None,
) -> list[StoragePath]:
    """The files at `location`, in order. Folders that are not `wanted` are not even listed.

    To run into a lake table other than `known_table` is an error.
    """

    def contents(folder: StoragePath) -> list[Entry]:
        entries = folder.entries()
        table = table_at(folder, {entry.path.name for entry in entries})
        if table and not (known_table and known_table.root.uri == folder.uri):
            raise DataError(
                f"{location} takes in {table}, whose folder also holds files that do not count. "
                "Give that table's own path, or a pattern that leaves it out."
            )
        entries = [entry for entry in entries if not _NOT_DATA.fullmatch(entry.path.name)]
        return [e for e in entries if (wanted(e.path) if e.is_dir else e.size_bytes > 0)]

    root, patterns = root_and_patterns(spark, location)
    if not patterns:
        return list(_files_below(root, contents)) if root.is_dir() else [root]
    found = {file.uri: file for file in _matches(root, patterns, contents)}
    return [found[uri] for uri in sorted(found)]


def _files_below(folder: StoragePath, contents: _Lister) -> Iterator[StoragePath]:
    for entry in contents(folder):
        if not entry.is_dir:
            yield entry.path
        elif own_manifest(entry.path / MANIFEST) is None:  # an earlier output is no input
            yield from _files_below(entry.path, contents)


def _matches(folder: StoragePath, patterns: list[str], contents: _Lister) -> Iterator[StoragePath]:
    if not patterns:
        yield from _files_below(folder, contents)
        return
    pattern, *rest = patterns
    if pattern == "**":
        yield from _matches(folder, rest, contents)
    for entry in contents(folder):
        if not any(fnmatchcase(entry.path.name, one) for one in _expanded(pattern)):
            continue
        if entry.is_dir:
            yield from _matches(entry.path, patterns if pattern == "**" else rest, contents)
        elif not rest:
            yield entry.path


def _expanded(pattern: str) -> list[str]:
    """`a{1,2}` as `a1` and `a2`."""
    braces = _ALTERNATIVES.search(pattern)
    if braces is None:
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [one for choice in braces[1].split(",") for one in _expanded(before + choice + after)]
