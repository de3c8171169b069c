"""What an input's path stands for. Of a lake table, only the current snapshot counts."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.sources.files import data_files, root_and_patterns
from ditras_spark.ingest.sources.lakes.delta import delta_files, delta_snapshot
from ditras_spark.ingest.sources.lakes.iceberg import (
    METADATA_SUFFIX,
    iceberg_files,
    iceberg_snapshot,
)
from ditras_spark.ingest.sources.lakes.streaming import committed_names
from ditras_spark.ingest.sources.lakes.tables import LakeTable, Source, table_around
from ditras_spark.ingest.sources.partitions import Days

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def open_source(spark: SparkSession | None, location: str, days: Days) -> Source:
    """For a file, a folder or a glob, without the partitions outside `days`."""
    root, _ = root_and_patterns(spark, location)
    table = table_around(root)
    if table is None:
        return Source(data_files(spark, location, days.may_be_in))
    if table.kind == "Hudi":
        raise DataError(
            f"{location} belongs to {table}, whose folder also holds replaced rows. Read it "
            "through Hudi's connector and the catalog, as table:NAME, or export it as Parquet."
        )
    source = (_committed if table.kind == "streaming" else _current)(spark, location, table, days)
    if not source.files and source.frame is None and days == Days():
        raise DataError(
            f"{location} has no file that counts in {table}. Give the table's own folder, or "
            "move files that are not the table's out of it."
        )
    facts = {"format": table.kind.lower(), "table": str(table.root), **(source.snapshot or {})}
    return replace(source, snapshot=facts)


def _committed(spark: SparkSession | None, location: str, table: LakeTable, days: Days) -> Source:
    batch, names = committed_names(table)
    files = data_files(spark, location, days.may_be_in, table)
    return Source([file for file in files if file.name in names], snapshot={"batch": batch})


def _current(spark: SparkSession | None, location: str, table: LakeTable, days: Days) -> Source:
    root, patterns = root_and_patterns(spark, location)
    is_delta = table.kind == "Delta"
    snapshot = delta_snapshot(table) if is_delta else iceberg_snapshot(table, root)
    below = [*filter(None, root.uri.removeprefix(table.root.uri).split("/")), *patterns]
    if below == ["data"] * (not is_delta) or root.name.endswith(METADATA_SUFFIX):
        below = []
    if spark is not None:
        from ditras_spark.ingest.sources.lakes.connectors import through_connector

        if (frame := through_connector(spark, table, snapshot, below, days)) is not None:
            return Source([], snapshot=snapshot | {"reader": "connector"}, frame=frame)
    live = (
        delta_files(table, snapshot, days)
        if is_delta
        else iceberg_files(spark, table, snapshot, days)
    )
    chosen = (
        {file.uri for file in data_files(spark, location, days.may_be_in, table)} if below else None
    )
    files = [file for file in live.files if chosen is None or file.uri in chosen]
    reader = "deltalake" if is_delta else "pyiceberg"
    return replace(live, files=files, snapshot=snapshot | {"reader": reader})
