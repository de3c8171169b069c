"""Records from delimited text and JSON, through Spark's own readers."""

import codecs
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from ditras_spark.base.errors import DataError
from ditras_spark.reading.encodings import decode, detect_encoding
from ditras_spark.reading.formats import compression_suffix, read_start
from ditras_spark.reading.json_rows import is_geojson, is_json, is_json_array, leading_keys
from ditras_spark.reading.layout import Dialect, Row, detect_layout, line_too_long
from ditras_spark.reading.limits import MOST_LINE_BYTES
from ditras_spark.reading.options import FileOptions
from ditras_spark.reading.record_table import FILE, MALFORMED, column_named, file_column
from ditras_spark.storage.paths import StoragePath

_SNIFFED_BYTES = 2**17
_SURPLUS_CELLS = 3
_CELL_JOINER = "\x1f"
_JAVA_ENCODINGS = {
    "utf-8": "UTF-8",
    "utf-16": "UTF-16",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "utf-32": "UTF-32",
}


@dataclass(frozen=True)
class TextForm:
    """What files must share to be read in one scan. JSON has no `dialect`."""

    encoding: str
    dialect: Dialect | None
    names: tuple[str, ...]
    spans_lines: bool


@dataclass(frozen=True)
class TextFile:
    path: StoragePath
    form: TextForm
    rows_above: Sequence[Row] = ()


def sniff_text(path: StoragePath, options: FileOptions) -> TextFile | None:
    """The form of a file, from its start; None if it holds nothing."""
    suffix = compression_suffix(path.read_bytes(10))
    if suffix and not path.name.endswith(suffix):
        raise DataError(f"{path} is compressed, which Spark sees only by the name. Add {suffix}.")
    if not suffix and path.name.endswith((".gz", ".bz2")):
        raise DataError(f"{path} is not compressed, though its name says so. Rename it.")
    text, encoding = _first_lines(path, options.encoding)
    if not text.strip():
        return None
    if is_geojson(text):
        raise DataError(f"{path} is GeoJSON. Give records as a table, with one row each.")
    if is_json(text):
        return TextFile(path, TextForm(encoding, None, (*leading_keys(text),), is_json_array(text)))
    layout = detect_layout(text, str(path), options.columns, "--columns")
    form = TextForm(encoding, layout.dialect, layout.names, layout.has_multiline_cells)
    return TextFile(path, form, layout.rows_above)


def _first_lines(path: StoragePath, stated_encoding: str | None) -> tuple[str, str]:
    for most_bytes in (_SNIFFED_BYTES, 2 * MOST_LINE_BYTES):
        content = read_start(path, most_bytes)
        encoding = detect_encoding(content, str(path), stated_encoding)
        text = decode(content, encoding, str(path))
        if len(content) < most_bytes or (is_json(text) and is_json_array(text)):
            return text, encoding
        end = max(text.rfind("\n"), text.rfind("\r"))
        if len(text) - end < len(text) / 2:
            return text[:end], encoding
    raise line_too_long(str(path))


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
    cells = [_decoded(F.col(position), form.encoding) for position in positions]
    above = {key for file in files for row in file.rows_above for key in _keys(row, positions)}
    named = [cell.alias(name) for cell, name in zip(cells, form.names, strict=False)]
    malformed = F.coalesce(*cells[len(named) :]).isNotNull().alias(MALFORMED)
    rows = scanned.where(~F.concat_ws(_CELL_JOINER, *cells).isin("", *sorted(above)))
    return rows.select(*named, malformed, file_column())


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
        return reader.json(uris).select("*", file_column())
    # The CSV reader yields the lines, since the JSON reader needs to be told their ends in UTF-16.
    lines = _reader(spark, form, ["line"]).options(sep=_CELL_JOINER, quote="").csv(uris)
    text = _decoded(F.col("line"), form.encoding)
    rows = lines.where(text.isNotNull()).select(F.from_json(text, schema).alias("r"), file_column())
    values = [F.trim(F.col("r")[name]).alias(name) for name in form.names]
    return rows.select(*values, column_named(FILE))


def _reader(spark: SparkSession, form: TextForm, names: Sequence[str]) -> DataFrameReader:
    is_wide = form.encoding.startswith(("utf-16", "utf-32"))  # cannot be split at a byte
    return spark.read.schema(_text_schema(names)).options(
        encoding=_JAVA_ENCODINGS.get(form.encoding, "ISO-8859-1"),
        multiLine=is_wide or form.spans_lines,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        maxCharsPerColumn=MOST_LINE_BYTES,
        mode="PERMISSIVE",
    )


def _text_schema(names: Sequence[str]) -> StructType:
    return StructType([StructField(name, StringType()) for name in names])


def _decoded(cell: Column, encoding: str) -> Column:
    """Spark 4 refuses code pages, so they are read as Latin-1 and mapped to their own letters."""
    if encoding in _JAVA_ENCODINGS:
        return cell
    high = [bytes([code]) for code in range(128, 256)]
    letters = [codecs.getincrementaldecoder(encoding)("replace").decode(byte) for byte in high]
    if not all(letters):
        raise DataError(f"Spark cannot read records in {encoding}. Convert them to UTF-8.")
    return F.translate(cell, b"".join(high).decode("latin-1"), "".join(letters))
