"""The one way in for a user's table: a path, a glob, `table:NAME`, or a DataFrame of any kind."""

from __future__ import annotations

import os
from collections.abc import Set
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.base.launch import is_connect
from ditras_spark.base.tables import as_arrow, is_spark_frame
from ditras_spark.core.time_zones import wall_times
from ditras_spark.engines.table import Engine
from ditras_spark.readers.files import Days, Source, catalog_table
from ditras_spark.readers.lakes import open_source
from ditras_spark.readers.maps import with_wkb
from ditras_spark.readers.options import FileOptions, LocationFileOptions
from ditras_spark.readers.records import scanned_files
from ditras_spark.readers.table import InputTable, records_in_memory
from ditras_spark.readers.whole_files import whole_table
from ditras_spark.storage.manifest import check_parts, is_output, listed_parts, read_manifest
from ditras_spark.storage.paths import StoragePath, needs_spark, storage_path

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

ALL_DAYS = Days()


@dataclass(frozen=True)
class TableKind:
    """What the readers need to know of the table that is wanted.

    Attributes:
        noun: what messages call it, if it has no path.
        usual_names: by which its header is told from a preamble. None if it may have no header.
        part: the folder of one of our outputs that may stand for it.
        most_rows: set for a table that is read whole, on the driver.
    """

    noun: str
    usual_names: Set[str] | None
    part: str | None = None
    most_rows: int | None = None


def open_table(
    engine: Engine,
    given: Any,
    kind: TableKind,
    options: LocationFileOptions,
    days: Days = ALL_DAYS,
    most_files: int | None = None,
) -> InputTable:
    """Partitions outside `days` are skipped. A DataFrame stays on the engine that it is on."""
    if not isinstance(given, str | os.PathLike):
        name = f"The {kind.noun} table"
        if is_spark_frame(given):
            return replace(_of_spark(given, name, kind), paths=_files_behind(given))
        return _in_memory(as_arrow(given, kind.noun), name, kind)
    location = os.fspath(given)
    part = None if catalog_table(location) else _part_of_output(engine.spark, location, kind.part)
    source = _source(engine.spark, part or location, days)
    if source.frame is not None:
        table = _of_spark(source.frame, location, kind)
        paths = _files_behind(source.frame) if kind.most_rows else ()
        return replace(table, snapshot=source.snapshot, paths=paths)
    if not source.files:
        window = "" if days == ALL_DAYS else " for the days of --from and --to"
        raise DataError(f"{location} is empty: it has no data files{window}. Check the path.")
    if kind.most_rows:
        whole = whole_table(source, options, kind.usual_names)
        table = _in_memory(whole.rows, location, kind)
        table = replace(table, paths=source.files, untyped={*table.untyped, *whole.untyped})
    else:
        assert isinstance(options, FileOptions) and kind.usual_names is not None
        first = replace(source, files=source.files[:most_files])
        table = scanned_files(engine, first, location, options, kind.usual_names)
    return replace(table, is_ours=bool(part))


def _source(spark: SparkSession | None, location: str, days: Days) -> Source:
    if name := catalog_table(location):
        from ditras_spark.readers.spark_tables import named_source

        return named_source(spark, name, days)
    return open_source(spark, location, days)


def _part_of_output(spark: SparkSession | None, location: str, part: str | None) -> str | None:
    folder = storage_path(spark, location)
    if part is None or not is_output(folder):
        return None
    manifest = read_manifest(folder)
    if part not in listed_parts(manifest):
        raise DataError(f"{location} has no table {part}/. Give an output that has, or a file.")
    check_parts(spark, folder, manifest, [part])
    return (folder / part).uri


def _of_spark(frame: DataFrame, name: str, kind: TableKind) -> InputTable:
    from ditras_spark.base.spark import to_arrow
    from ditras_spark.readers.spark_tables import records_on_spark

    if kind.most_rows:
        return _in_memory(to_arrow(frame.limit(kind.most_rows + 1)), name, kind)
    return records_on_spark(frame, name)


def _files_behind(frame: DataFrame) -> list[StoragePath]:
    """One of each folder that it reads."""
    spark = frame.sparkSession
    uris = {uri.rpartition("/")[0]: unquote(uri) for uri in frame.inputFiles()}.values()
    reachable = (uri for uri in uris if not (is_connect(spark) and needs_spark(uri)))
    return [storage_path(spark, uri) for uri in reachable]


def _in_memory(rows: pa.Table, name: str, kind: TableKind) -> InputTable:
    if kind.most_rows is None:
        return records_in_memory(rows, name)
    if len(rows) > kind.most_rows:
        raise DataError(
            f"{name} has more than the limit of {kind.most_rows:,} {kind.noun}. Check that it is "
            "the right table, or keep to one region."
        )
    for place, field in enumerate(rows.schema):
        if pa.types.is_timestamp(field.type) and field.type.tz:  # no flag gives such a table a zone
            rows = rows.set_column(place, field.name, wall_times(rows[place]))
    return replace(records_in_memory(with_wkb(rows, name), name), is_whole=True)
