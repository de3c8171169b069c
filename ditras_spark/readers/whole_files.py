"""Files that are read whole on the driver, with their rows in order: tables, sheets and maps."""

import csv
import io
from collections.abc import Sequence, Set
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ditras_spark.base import provenance
from ditras_spark.base.errors import DataError
from ditras_spark.readers import cells
from ditras_spark.readers.files import Source
from ditras_spark.readers.formats import damage_explained, format_of, read_whole, sheet_text
from ditras_spark.readers.maps import declared_crs, read_features, with_wkb
from ditras_spark.readers.options import MOST_LINE_BYTES, LocationFileOptions, line_too_long
from ditras_spark.readers.orc import Stripes
from ditras_spark.readers.text_form import (
    Layout,
    detect_layout,
    is_geojson,
    is_json,
    json_columns,
    json_rows,
    layout_without_header,
    text_of,
)
from ditras_spark.storage.paths import StoragePath

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".sbn", ".sbx", ".qix", ".qmd", ".xml")
_MOST_TEXT_ROWS = 10_000_000


class WholeTable(NamedTuple):
    """In the `untyped` columns, text may stand for integers."""

    rows: pa.Table
    untyped: Sequence[str] = ()


def whole_table(
    source: Source, options: LocationFileOptions, usual_names: Set[str] | None
) -> WholeTable:
    """The files as one table. Without `usual_names`, a header in text counts as a row."""
    files = [file for file in source.files if not file.name.lower().endswith(_SHAPEFILE_PARTS)]
    first, *others = [
        _read_file(file, source, options, usual_names) for file in files or source.files
    ]

    def form(part: WholeTable) -> object:
        rows = part.rows
        return set(rows.column_names), set(part.untyped), declared_crs(rows.schema.metadata)

    for file, other in zip(files[1:], others, strict=False):
        if form(other) != form(first):
            raise DataError(
                f"{files[0]} and {file} differ in their columns, format or CRS. Give only the "
                "files of one table."
            )
    return _joined(first, [other.rows for other in others]) if others else first


def _joined(first: WholeTable, others: Sequence[pa.Table]) -> WholeTable:
    """As among records, a column whose types disagree becomes text."""
    parts = [first.rows, *others]
    columns, untyped = {}, [*first.untyped]
    for field in first.rows.schema:
        if all(cells.plain_type(part[field.name].type) for part in parts):
            chunks = [cells.plain(part[field.name].combine_chunks()) for part in parts]
            if len({chunk.type for chunk in chunks}) > 1:
                chunks = [*map(cells.as_text, chunks)]
                untyped.append(field.name)
            columns[field.name] = pa.chunked_array(chunks)
    sources = [provenance.from_parquet_metadata(part.schema.metadata) for part in parts]
    carried = provenance.as_parquet_metadata(provenance.combined(sources))
    metadata = (first.rows.schema.metadata or {}) | carried
    return WholeTable(pa.table(columns, metadata=metadata), untyped)


def _read_file(
    path: StoragePath, origin: Source, options: LocationFileOptions, usual_names: Set[str] | None
) -> WholeTable:
    content, source = read_whole(path), str(path)
    kind = format_of(path, content)
    if kind == "gpx":
        raise DataError(f"{path} is GPX, which holds records. Give a table or a map.")
    if kind in ("parquet", "orc"):
        with damage_explained(source):
            file = io.BytesIO(content)
            stored = Stripes(file, source).whole() if kind == "orc" else pq.ParquetFile(file).read()
        rows = origin.as_current(stored, path).replace_schema_metadata(stored.schema.metadata)
        return WholeTable(with_wkb(rows, source))
    if kind in ("text", "spreadsheet"):
        text = (text_of if kind == "text" else sheet_text)(content, source, options)
        if not is_geojson(text):
            rows = _text_table(text, source, options, usual_names)
            return WholeTable(rows, rows.column_names)
        content = text.encode()
    return WholeTable(read_features(path, content, kind, options))


def _text_table(
    text: str, source: str, options: LocationFileOptions, usual_names: Set[str] | None
) -> pa.Table:
    if is_json(text):
        objects = json_rows(text, source)
        return pa.table(json_columns(objects, [*{key: None for one in objects for key in one}]))
    start = text[: 2 * MOST_LINE_BYTES]
    try:
        if usual_names is None:
            layout = layout_without_header(start, source)
        else:
            flag = "--locations-columns" if options.has_flags else None
            layout = detect_layout(start, source, usual_names, options.locations_columns, flag)
        rows = _data_rows(text, layout, source)
    except csv.Error as error:
        raise line_too_long(source) from error
    places = range(len(layout.names))
    columns = [pa.array([row[place] or None for row in rows], pa.string()) for place in places]
    return pa.table(columns, layout.names)


def _data_rows(text: str, layout: Layout, source: str) -> list[list[str]]:
    width, above, rows = len(layout.names), len(layout.rows_above), []
    for number, row in islice(enumerate(layout.dialect.rows(text), start=1), above, None):
        if number > _MOST_TEXT_ROWS:
            raise DataError(f"{source} has too many lines to read as text. Store it as Parquet.")
        if len(row) > width:
            raise DataError(
                f"{source}, row {number}: {len(row)} cells under {width} column names. Put quotes "
                f"around values that hold {layout.dialect.separator!r}."
            )
        is_remark = len(row) == 1 and row[0].startswith("#")
        if row and not is_remark and row not in layout.rows_above[-1:]:
            rows.append(row + [""] * (width - len(row)))
    return rows
