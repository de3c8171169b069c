"""The coordinates and weights in a table of locations, as numbers."""

from collections.abc import Mapping, Sequence

import pandas as pd
import pyarrow as pa

from ditras_spark.base.geometry import SPHERE
from ditras_spark.base.tables import as_arrow
from ditras_spark.ingest.file_options import LocationOptions
from ditras_spark.ingest.parse import cells
from ditras_spark.ingest.parse.numbers import decimal_mark, with_decimal_points
from ditras_spark.ingest.parse.positions import PlaceColumns, positions
from ditras_spark.ingest.sniff import columns
from ditras_spark.ingest.sniff.columns import Header
from ditras_spark.ingest.sniff.hemispheres import hemisphere_columns
from ditras_spark.ingest.sniff.pairs import are_pairs, is_lat_first
from ditras_spark.ingest.tables.shapes import WGS84

_SAMPLE_ROWS = 1000


def plain_columns(table: pd.DataFrame, names: Sequence[str]) -> pa.RecordBatch:
    """In the types that records have, so that the same rules read them."""
    arrow = as_arrow(table[list(dict.fromkeys(names))].reset_index(drop=True))
    plain = [cells.plain(column.combine_chunks()) for column in arrow.columns]
    return pa.record_batch(plain, arrow.column_names)


def coordinate_columns(
    given: pd.DataFrame, header: Header, options: LocationOptions
) -> PlaceColumns:
    def sample(name: str) -> list[str]:
        return [text for text in given[name].head(_SAMPLE_ROWS).dropna().astype(str) if text]

    # These flags also name the records' columns, which need not be the same here.
    found = header.coordinates([header.matching(name) for name in options.coordinate_columns])
    if found and found[1] != found[2]:
        axes, names = found[0], found[1:]
        letters = hemisphere_columns(header, names, sample) if axes == SPHERE else (None, None)
        return PlaceColumns(names, axes, hemispheres=letters)
    name = found[1] if found else header.find(columns.PAIR)
    if not name or not are_pairs(sample(name)):
        raise header.missing_coordinates()
    lat_first = is_lat_first(name, sample(name), header.source, flag=None)
    return PlaceColumns((name,), SPHERE, WGS84, is_pair=True, is_lat_first=lat_first)


def numbers_of(
    typed: Mapping[str, pd.Series], given: pd.DataFrame, place: PlaceColumns | None, source: str
) -> dict[str, pd.Series]:
    """NaN for what is no number. Degrees never reach a thousand, so they show the decimal mark."""
    is_number = pd.api.types.is_numeric_dtype
    texts = {name: column.astype(str) for name, column in typed.items() if not is_number(column)}
    numbers, marks = {}, []
    if place and place.axes == SPHERE:
        degrees = positions(plain_columns(given, place.all_names), place)
        numbers = {axis: pd.Series(values) for axis, values in zip(SPHERE, degrees, strict=True)}
        written = "".join(texts.pop(axis).str.cat() for axis in SPHERE if axis in texts)
        marks = [mark for mark in ",." if mark in written and not place.is_pair]
    mark = marks[0] if marks else decimal_mark(list(texts.values()))
    for name in typed.keys() - numbers.keys():
        column = with_decimal_points(texts[name], mark, source) if name in texts else typed[name]
        is_readable = pd.to_numeric(column, errors="coerce").notna()
        exact = column[is_readable].astype("float64")  # which `to_numeric` is not
        numbers[name] = exact.reindex(column.index)
    return {name: numbers[name] for name in typed}
