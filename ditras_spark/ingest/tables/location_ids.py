"""The id of each location: which columns hold it, and its value."""

import re
from collections.abc import Collection

import pandas as pd
import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.file_options import LocationOptions
from ditras_spark.ingest.parse.ids import (
    EXACT_DOUBLES,
    EXACT_FLOATS,
    ID_JOINER,
    INTEGER_PATTERN,
    check_digits,
    plain_id,
)
from ditras_spark.ingest.sniff import columns
from ditras_spark.ingest.sniff.columns import Header, plain_name

_NAMED_LIKE_AN_ID = re.compile(r"id\b|\bid|(code|key|index)\b|^(h3|quadkey|geohash|fips)")
_ADDED_BY_GIS = ("fid", "gid", "objectid", "ogcfid")


def id_columns(
    table: pd.DataFrame, header: Header, options: LocationOptions, records: Header | None
) -> list[str]:
    """None if the rows are to be numbered. `table` holds the columns that have no other role."""
    if options.id_col:
        is_none = options.id_col == columns.NO_COLUMN
        return [] if is_none else header.all_named(options.id_col, columns.LOCATION_ID.flag)
    shared = [header.matching(part) for part in (options.location_col or "").split(",")]
    if all(shared):
        return [name for name in shared if name]
    if records and not options.location_col and (key := columns.shared_cell_key(header, records)):
        return [ours for ours, _ in key]
    name = header.find(columns.LOCATION_ID) or _evident_id(table, records)
    return [name] if name else []


def distinct_columns(table: pd.DataFrame, names: Collection[str]) -> list[str]:
    """Of these, the columns with another value in every row."""
    rows = table[list(names)].astype(str).mask(table[list(names)].isna(), "")
    return [name for name in names if rows[name].is_unique and rows[name].ne("").all()]


def _evident_id(table: pd.DataFrame, records: Header | None) -> str | None:
    """The one column that is named like an id, as `grid_id` is, and tells the rows apart."""
    named = [n for n in table if _NAMED_LIKE_AN_ID.search(re.sub(r"[\d_]{2,}|_", " ", n.lower()))]
    found = distinct_columns(table, named)
    in_records = [name for name in found if records and records.matching(name)]
    best = in_records or [name for name in found if plain_name(name) not in _ADDED_BY_GIS] or found
    return best[0] if len(best) == 1 else None


def location_ids(parts: pd.DataFrame, source: str, untyped: bool) -> pd.Series:
    """From the columns `parts`. `untyped` says that their text may stand for integers."""
    if parts.columns.empty:
        return pd.Series(range(len(parts)), dtype="int64")
    column, is_single = parts.iloc[:, 0], len(parts.columns) == 1
    if is_single and pd.api.types.is_signed_integer_dtype(column) and not column.hasnans:
        return column.astype("int64")
    blank = (parts.isna() | (parts.map(_id_text) == "")).any(axis=1)
    if blank.any():
        raise DataError(
            f"{source}: location number {blank.idxmax() + 1} has no "
            f"{','.join(parts.columns)}. Give it an id, or remove the row."
        )
    first, *others = (_plain_ids(parts[name], source) for name in parts)
    if others:
        return first.str.cat(others, sep=ID_JOINER)
    if not untyped and pd.api.types.infer_dtype(column.astype(object)) == "string":
        return first
    are_integers = first.astype(pd.ArrowDtype(pa.string())).str.fullmatch(INTEGER_PATTERN).all()
    return first.astype("int64") if are_integers else first


def _plain_ids(column: pd.Series, source: str) -> pd.Series:
    exact_below = EXACT_FLOATS if column.dtype == "float32" else EXACT_DOUBLES
    ids = pd.Series([plain_id(_id_text(v, exact_below)) for v in column.tolist()], dtype=object)
    check_digits(ids, source)
    return ids


def _id_text(value: object, exact_below: int = EXACT_DOUBLES) -> str:
    if isinstance(value, float) and abs(value) >= exact_below:
        return f"{value:E}"
    return value.hex().upper() if isinstance(value, bytes) else str(value)
