"""Records from delimited text and JSON, through Spark's own readers."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from ditras_spark.base.errors import DataError
from ditras_spark.base.frames import to_spark
from ditras_spark.ingest.limits import MOST_LINE_BYTES
from ditras_spark.ingest.sniff.layout import Row
from ditras_spark.ingest.sniff.text_files import TextFile, TextForm
from ditras_spark.ingest.sources.record_table import FILE, MALFORMED, column_named, file_column

_SURPLUS_CELLS = 3
_CELL_JOINER = "\x1f"
_MOST_LITERALS = 200
# Where Java knows Python's name for something else, or not at all.
_JAVA_ENCODINGS = {
    "utf-8-sig": "UTF-8",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "cp874": "x-windows-874",
    "cp932": "windows-31j",
    "cp949": "x-windows-949",
    "cp950": "x-windows-950",
    "iso8859-1": "ISO-8859-1",
    "mac-roman": "x-MacRoman",
    "mac-cyrillic": "x-MacCyrillic",
    "mac-latin2": "x-MacCentralEurope",
}


def read_text_files(spark: SparkSession, files: Sequence[TextFile]) -> list[DataFrame]:
    """One table of text columns for each form among the files."""
    by_form = defaultdict(list)
    for file in files:
        by_form[file.form].append(file)
    return [
        (_read_delimited if form.dialect else _read_json)(spark, form, alike)
        for form, alike in by_form.items()
    ]


def _read_delimited(spark: SparkSession, form: TextForm, files: list[TextFile]) -> DataFrame:
    """Spark cannot skip lines, so what stands above the data is known by its content."""
    assert form.dialect is not None
    positions = [f"c{index}" for index in range(len(form.names) + _SURPLUS_CELLS)]
    escape = "\\" if form.dialect.backslash_escapes else '"'
    # With a column to prune, Spark pads short rows instead of raising an exception for each.
    reader = _reader(spark, form, [*positions, "unused"])
    reader = reader.options(sep=form.dialect.separator, escape=escape)
    scanned = reader.csv([file.path.read_uri for file in files])
    cells = [F.col(position) for position in positions]
    rows_above = (row for file in files if file.layout for row in file.layout.rows_above)
    above = {key for row in rows_above for key in _keys(row, positions)}
    named = [cell.alias(name) for cell, name in zip(cells, form.names, strict=False)]
    malformed = F.coalesce(*cells[len(named) :]).isNotNull().alias(MALFORMED)
    rows = scanned.select(*cells, file_column())
    rows = _without(rows, F.concat_ws(_CELL_JOINER, *cells), sorted({"", *above}))
    return rows.select(*named, malformed, FILE)


def _without(rows: DataFrame, key: Column, unwanted: list[str]) -> DataFrame:
    if len(unwanted) <= _MOST_LITERALS:
        return rows.where(~key.isin(unwanted))
    table, schema = pd.DataFrame({"key": unwanted}), pa.schema([("key", pa.string())])
    keys = F.broadcast(to_spark(rows.sparkSession, table, schema))
    return rows.join(keys, key == F.col("key"), "left_anti")


def _keys(row: Row, positions: list[str]) -> list[str]:
    """How Spark may see a row; it leaves a byte-order mark in when it reads a file whole."""
    cells = [cell for cell in row[: len(positions)] if cell]
    first, rest = (row[0], cells[1:]) if row and row[0] else ("", cells)
    marked = [[f"\ufeff{first}", *rest], [f'\ufeff"{first}"', *rest]]
    return [_CELL_JOINER.join(variant) for variant in (cells, *marked)]


def _read_json(spark: SparkSession, form: TextForm, files: list[TextFile]) -> DataFrame:
    uris, schema = [file.path.read_uri for file in files], _text_schema(form.names)
    if form.spans_lines:
        reader = spark.read.schema(schema).options(multiLine=True, mode="FAILFAST")
        if not form.encoding.startswith("utf"):
            reader = reader.options(encoding=_java_encoding(spark, form.encoding))
        return reader.json(uris).select("*", file_column())
    # The CSV reader yields the lines, since the JSON reader needs to be told their ends in UTF-16.
    lines = _reader(spark, form, ["line"]).options(sep=_CELL_JOINER, quote="").csv(uris)
    text = F.col("line")
    rows = lines.where(text.isNotNull()).select(F.from_json(text, schema).alias("r"), file_column())
    values = [F.trim(F.col("r")[name]).alias(name) for name in form.names]
    return rows.select(*values, column_named(FILE))


def _reader(spark: SparkSession, form: TextForm, names: Sequence[str]) -> DataFrameReader:
    is_wide = form.encoding.startswith(("utf-16", "utf-32"))  # cannot be split at a byte
    return spark.read.schema(_text_schema(names)).options(
        encoding=_java_encoding(spark, form.encoding),
        multiLine=is_wide or form.spans_lines,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        maxCharsPerColumn=MOST_LINE_BYTES,
        mode="PERMISSIVE",
    )


def _text_schema(names: Sequence[str]) -> StructType:
    return StructType([StructField(name, StringType()) for name in names])


def _java_encoding(spark: SparkSession, encoding: str) -> str:
    name = _JAVA_ENCODINGS.get(encoding, encoding.upper().replace("ISO8859", "ISO-8859"))
    jvm: Any = spark._jvm
    if not name.startswith("UTF") and not jvm.java.nio.charset.Charset.isSupported(name):
        raise DataError(f"Spark cannot read records in {encoding}. Convert them to UTF-8.")
    return name
