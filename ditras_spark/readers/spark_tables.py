"""Tables that Spark itself reads: a DataFrame, a catalog's table, or a lake through its connector.

A table is read at the snapshot that the manifest will name, whatever is committed meanwhile.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, DateType, IntegralType, StructType

from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.logs import log
from ditras_spark.base.spark import arrow_schema
from ditras_spark.engines.spark import SparkEngine, SparkTable
from ditras_spark.readers.files import TABLE_PREFIX, Days, LakeTable, Source
from ditras_spark.readers.table import InputTable, records_of
from ditras_spark.storage.paths import StoragePath

_DETAILS = "# Detailed Table Information"
_ZONE_MARGIN = timedelta(days=2)  # the session may be in any zone

_LAKE_FORMATS = ("delta", "iceberg")

_WHOLE_TABLE = ("data", "*", "**", "*.parquet")


def records_on_spark(frame: DataFrame, source: str) -> InputTable:
    def select(names: Sequence[str]) -> SparkTable:
        return table_of(frame.select(*map(column_named, names)))

    schema = pa.schema((field.name, _arrow_type(field.dataType)) for field in frame.schema)
    return records_of(SparkEngine(frame.sparkSession), schema, select, source)


def table_of(frame: DataFrame) -> SparkTable:
    """To be mapped. Spark hands a column to Python only if its name has no dot or backtick."""
    names = frame.columns
    if not any("." in name or "`" in name for name in names):
        return SparkTable(frame)
    numbered = SparkTable(frame.toDF(*(f"_{number}" for number in range(len(names)))))
    schema = pa.schema(zip(names, numbered.schema.types, strict=True))
    return numbered.map(lambda batches: (b.rename_columns(names) for b in batches), schema)


def _arrow_type(kind: DataType) -> pa.DataType:
    try:
        return arrow_schema(StructType().add("only", kind)).types[0]
    except TypeError:  # what Arrow cannot hold is passed over, as a nested column is
        return pa.struct([])


def column_named(name: str) -> Column:
    """A column whose name may hold dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")


def _catalog_frame(spark: SparkSession | None, name: str) -> DataFrame:
    if spark is None:
        raise ConfigError(
            f"{TABLE_PREFIX}{name} is a catalog table: pass a Spark session to read it."
        )
    try:
        return spark.table(name)
    except (AnalysisException, ParseException) as error:
        raise DataError(
            f"Spark's catalog has no table {name!r}. Check the name; a Hive metastore needs "
            "--spark-conf spark.sql.catalogImplementation=hive."
        ) from error


@dataclass(frozen=True)
class TableDetails:
    """`format` is in lower case. A view has neither a format nor a location."""

    format: str
    location: str


def details_of(spark: SparkSession, name: str) -> TableDetails:
    """`name` must be one that Spark has opened, which shows that it is nothing but a name."""
    rows = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
    keys = [row["col_name"] for row in rows]
    below = rows[keys.index(_DETAILS) :] if _DETAILS in keys else []  # above it are the columns
    stated = {row["col_name"]: row["data_type"] for row in below}
    return TableDetails(stated.get("Provider", "").lower(), stated.get("Location", ""))


def partition_columns(spark: SparkSession, name: str) -> list[str]:
    return [column.name for column in spark.catalog.listColumns(name) if column.isPartition]


def _within_dates(table: DataFrame, days: Days, partitions: Sequence[str]) -> DataFrame:
    """Without the date partitions that lie outside `days`."""
    first = days.first.isoformat().replace("-", "")
    last = days.last.isoformat().replace("-", "")
    for name in (name for name in partitions if name.lower() in days.date_keys):
        if table.schema[name].dataType == DateType():  # Iceberg skips by plain comparisons alone
            table = _between(table, name, days, timedelta())
            continue
        digits = F.replace(column_named(name).cast("string"), F.lit("-"), F.lit(""))
        is_date = F.coalesce(digits.rlike(r"^\d{8}$"), F.lit(False))
        table = table.where(~is_date | digits.between(first, last))
    return table


def _within_times(table: DataFrame, days: Days) -> DataFrame:
    """With a filter on the time, by which a lake's hidden partitions and statistics skip files."""
    name = days.time_column(table.columns)
    if name and table.schema[name].dataType.typeName().startswith(("timestamp", "date")):
        return _between(table, name, days, _ZONE_MARGIN)
    return table


def _between(table: DataFrame, name: str, days: Days, margin: timedelta) -> DataFrame:
    value = column_named(name)
    kind = table.schema[name].dataType
    if days.first > date.min + margin:
        table = table.where(value.isNull() | (value >= F.lit(days.first - margin).cast(kind)))
    if days.last < date.max - margin:
        table = table.where(value.isNull() | (value <= F.lit(days.last + margin).cast(kind)))
    return table


def delta_name(folder: StoragePath) -> str:
    """What Spark's SQL calls the Delta table in a folder."""
    return "delta.`" + folder.uri.replace("`", "``") + "`"


def is_connector_missing(error: Exception) -> bool:
    return "DATA_SOURCE_NOT_FOUND" in str(error)


def cause_of(error: Exception) -> str:
    """A connector's own words, without Py4J's preamble and Java's stack."""
    lines = (line for line in str(error).splitlines() if "error occurred" not in line)
    return next(lines, type(error).__name__).lstrip(": ")[:300].rstrip(". ")


def through_connector(
    spark: SparkSession, table: LakeTable, snapshot: dict[str, Any], below: list[str], days: Days
) -> DataFrame | None:
    """None if there is no connector, or if it cannot select the path `below` the table's root."""
    frame = _load(spark, table, snapshot)
    if frame is None:
        return None
    parts = [part.partition("=") for part in below if part not in _WHOLE_TABLE]
    if any(key not in frame.columns or set(value) & set("*?[{%") for key, _, value in parts):
        return None
    frame = _within_days(frame, table.kind.lower(), delta_name(table.root), days)
    for key, _, value in parts:
        frame = _with_value(frame, key, value)
    return frame


def _with_value(frame: DataFrame, name: str, text: str) -> DataFrame:
    """Iceberg skips files only by a comparison in the column's own type."""
    kind = frame.schema[name].dataType
    with suppress(ValueError):
        if isinstance(kind, DateType | IntegralType):
            value = date.fromisoformat(text) if isinstance(kind, DateType) else int(text)
            return frame.where(column_named(name) == F.lit(value))
    return frame.where(column_named(name).cast("string") == F.lit(text))


def _load(spark: SparkSession, table: LakeTable, snapshot: dict[str, Any]) -> DataFrame | None:
    reader = spark.read.format(table.kind.lower())
    try:
        if table.kind == "Delta":
            return reader.option("versionAsOf", snapshot["version"]).load(table.root.uri)
        return reader.load((table.root / "metadata" / snapshot["metadata"]).uri)
    except Exception as error:
        if not is_connector_missing(error):
            log.warning("Spark's connector cannot open %s: %s.", table, cause_of(error))
        return None


def named_source(spark: SparkSession | None, name: str, days: Days) -> Source:
    """Any table of the catalog, without the partitions outside `days`."""
    frame = _catalog_frame(spark, name)
    assert spark is not None
    details = details_of(spark, name)
    try:
        source = _pinned(spark, name, details.format) or Source([], frame=frame)
    except Exception as error:  # such as the name of a branch, or no right to see the history
        log.warning("The manifest cannot name the snapshot of %s: %s.", name, cause_of(error))
        source = Source([], frame=frame)
    if source.snapshot is not None:
        facts = {"format": details.format, "table": details.location, "name": name}
        source = replace(source, snapshot={**facts, **source.snapshot, "reader": "connector"})
    assert source.frame is not None
    return replace(source, frame=_within_days(source.frame, details.format, name, days))


def _pinned(spark: SparkSession, name: str, table_format: str) -> Source | None:
    if table_format == "delta":
        version = spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0]["version"]
        return Source([], snapshot={"version": version}, frame=_as_of(spark, name, version))
    return _pinned_iceberg(spark, name) if table_format == "iceberg" else None


def _pinned_iceberg(spark: SparkSession, name: str) -> Source | None:
    if branch := spark.conf.get("spark.wap.branch", None):
        raise LookupError(f"this session reads the branch {branch}")
    *earlier, newest = spark.table(f"{name}.metadata_log_entries").collect()
    current = newest["latest_snapshot_id"]
    if current is None:
        return None
    if earlier and all(entry["latest_snapshot_id"] != current for entry in earlier):
        frame = _as_of(spark, name, current)
    else:  # columns may have changed since the snapshot, and time travel would give the old ones
        frame = spark.read.format("iceberg").load(newest["file"])
    snapshot = {"snapshot_id": current, "metadata": newest["file"].rpartition("/")[2]}
    return Source([], snapshot=snapshot, frame=frame)


def _as_of(spark: SparkSession, name: str, version: int) -> DataFrame:
    """In SQL, since Iceberg on Spark 3.5 silently ignores the reader's option for this."""
    return spark.sql(f"SELECT * FROM {name}\nVERSION AS OF {version}")


def _within_days(frame: DataFrame, table_format: str, name: str, days: Days) -> DataFrame:
    if days == Days():
        return frame
    if table_format == "iceberg":
        # It has a field for each partitioning that the table ever had, hidden ones too.
        fields = frame.select("_partition.*").columns
        partitions = [column for column in frame.columns if column in fields]
    else:
        partitions = partition_columns(frame.sparkSession, name)
    frame = _within_dates(frame, days, partitions)
    return _within_times(frame, days) if table_format in _LAKE_FORMATS else frame
