"""Records from Parquet and ORC.

Files are grouped by schema, which is declared, not inferred. So Spark never has to make
sense of a column that is not used.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from ditras_spark.base.slot_columns import wall_seconds, wall_time
from ditras_spark.ingest.sniff.formats import Format, damaged
from ditras_spark.ingest.sources import orc_files
from ditras_spark.ingest.sources.lakes.tables import field_ids
from ditras_spark.ingest.sources.record_table import column_named, file_column, quoted
from ditras_spark.ingest.tables.shapes import declared_crs
from ditras_spark.storage.paths import REQUEST_THREADS, StoragePath
from ditras_spark.storage.tables import parquet_footer

_ORC_CLOCKS = (orc_files.WALL_CLOCK, orc_files.WRITERS_CLOCK)
_SPARK_TYPES = {
    "BOOLEAN": "boolean",
    "INT32": "int",
    "INT64": "long",
    "INT96": "timestamp",
    "FLOAT": "float",
    "DOUBLE": "double",
}
_UNITS_PER_S = {"milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
_POINT = "struct<x: double, y: double>"


@dataclass(frozen=True)
class Field:
    """A flat column: Spark's type for what is stored, and what that stands for if it differs."""

    name: str
    stored: str
    meaning: str = ""
    units_per_s: int = 1
    field_id: int | None = None
    current_name: str | None = None


@dataclass(frozen=True)
class ColumnarForm:
    """What files must share to be read in one scan. `crs` pairs geometry columns with theirs."""

    kind: Format
    fields: tuple[Field, ...]
    nested: tuple[str, ...] = ()
    crs: tuple[tuple[str, str | None], ...] = ()
    zone: str = "UTC"  # of the JVM that wrote it, for ORC


@dataclass(frozen=True)
class ColumnarFile:
    path: StoragePath
    form: ColumnarForm


def sniff_columnar(path: StoragePath, kind: Format) -> ColumnarFile:
    """The form of a file, from its footer."""
    try:
        return ColumnarFile(path, _parquet_form(path) if kind == "parquet" else _orc_form(path))
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, PermissionError):
            raise
        raise damaged(path, error) from error


def with_names(
    file: ColumnarFile, current: Callable[[str, int | None], str | None]
) -> ColumnarFile:
    """With the names that a table gives its columns today, and without those that it dropped."""
    named = (replace(f, current_name=current(f.name, f.field_id)) for f in file.form.fields)
    fields = tuple(replace(field, field_id=None) for field in named if field.current_name)
    return replace(file, form=replace(file.form, fields=fields))


def _parquet_form(path: StoragePath) -> ColumnarForm:
    footer = parquet_footer(path)
    crs = declared_crs(footer.metadata)
    fields, nested = {}, {}
    for column in footer.schema:
        top = column.path.partition(".")[0]
        if column.path == column.name and not column.max_repetition_level:
            logical = json.loads(column.logical_type.to_json())
            fields[column.name] = _field(column.name, column.physical_type, logical)
            if logical["Type"] == "Geometry" and "crs" in logical:
                crs.setdefault(column.name, logical["crs"])
        elif top in crs and column.path == f"{top}.x":
            fields[top] = Field(top, _POINT, "point")
        elif top not in fields:
            nested[top] = top
    ids = field_ids(footer.schema.to_arrow_schema())
    numbered = (replace(field, field_id=ids.get(name)) for name, field in fields.items())
    return ColumnarForm("parquet", (*numbered,), (*nested,), (*crs.items(),))


def _field(name: str, physical: str, logical: dict[str, Any]) -> Field:
    kind, stored = logical["Type"], _SPARK_TYPES.get(physical, "binary")
    if kind == "Time":
        return Field(name, stored, "time of day", _UNITS_PER_S[logical["timeUnit"]])
    if kind == "Timestamp":
        stamp = "timestamp" if logical["isAdjustedToUTC"] else "timestamp_ntz"
        is_nanos = logical["timeUnit"] == "nanoseconds"
        return Field(name, stored, stamp, 10**9) if is_nanos else Field(name, stamp)
    if kind == "Decimal":
        return Field(name, f"decimal({min(logical['precision'], 38)}, {logical['scale']})")
    if kind == "Int" and not logical["isSigned"] and logical["bitWidth"] >= 32:
        return Field(name, "long" if logical["bitWidth"] == 32 else "decimal(20, 0)")
    if kind in ("String", "Enum", "JSON"):
        return Field(name, "string")
    return Field(name, "date" if kind == "Date" else stored, "uuid" if kind == "UUID" else "")


def _orc_form(path: StoragePath) -> ColumnarForm:
    schema = orc_files.orc_schema(path)
    nested = [field.name for field in schema if pa.types.is_nested(field.type)]
    flat = [Field(f.name, *orc_files.stored_and_meaning(f)) for f in schema if f.name not in nested]
    return ColumnarForm("orc", (*flat,), (*nested,))


def read_columnar_files(spark: SparkSession, files: Sequence[ColumnarFile]) -> list[DataFrame]:
    """One table of flat columns for each form among the files."""
    by_form = defaultdict(list)
    with ThreadPoolExecutor(REQUEST_THREADS) as pool:
        for file, form in zip(files, pool.map(partial(_with_zone, spark), files), strict=True):
            by_form[form].append(file.path.read_uri)
    if any(field.meaning in _ORC_CLOCKS for form in by_form for field in form.fields):
        orc_files.warn_of_summer_time(spark)
    return [
        _scan(spark, form, uris).select(
            *(_value(field, form.zone) for field in form.fields), file_column()
        )
        for form, uris in by_form.items()
    ]


def _with_zone(spark: SparkSession, file: ColumnarFile) -> ColumnarForm:
    if all(field.meaning != orc_files.WRITERS_CLOCK for field in file.form.fields):
        return file.form
    return replace(file.form, zone=orc_files.writers_zone(spark, file.path))


def _scan(spark: SparkSession, form: ColumnarForm, uris: list[str]) -> DataFrame:
    schema = ", ".join(f"{quoted(field.name)} {field.stored}" for field in form.fields)
    return spark.read.schema(schema).load(uris, form.kind, recursiveFileLookup=True)


def _value(field: Field, zone: str) -> Column:
    value = column_named(field.name)
    name = field.current_name or field.name
    if not field.meaning:
        return value.alias(name)
    if field.meaning == "point":
        value = F.concat(F.lit("POINT ("), value["x"], F.lit(" "), value["y"], F.lit(")"))
    elif field.meaning in _ORC_CLOCKS:
        value = F.expr(f"try_cast({quoted(field.name)} AS timestamp_ntz)")
        if field.meaning == orc_files.WRITERS_CLOCK:
            value = F.to_utc_timestamp(F.timestamp_seconds(wall_seconds(value)), zone)
    elif field.meaning == "uuid":
        value = F.regexp_replace(F.lower(F.hex(value)), "(.{8})" + "(.{4})" * 3, "$1-$2-$3-$4-")
    else:
        seconds = F.call_function("div", value, F.lit(field.units_per_s))
        value = F.timestamp_seconds(seconds) if field.meaning == "timestamp" else wall_time(seconds)
        if field.meaning == "time of day":
            value = F.substring(value.cast("string"), 12, 8)
    return value.alias(name)
