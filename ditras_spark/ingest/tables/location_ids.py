"""The id of each location: which columns hold it, and its value."""

import re
from collections.abc import Collection

import pandas as pd
import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.file_options import LocationOptions
from ditras_spark.ingest.parse.ids import (
    are_integers,
    check_digits,
    joined_ids,
    plain_ids,
)
from ditras_spark.ingest.sniff import columns
from ditras_spark.ingest.sniff.columns import Header, plain_name
from ditras_spark.ingest.tables.location_numbers import plain_columns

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


def id_candidates(table: pd.DataFrame, chosen: list[str]) -> dict[str, pd.Series]:
    """The one `chosen` column, and the others that are named like an id and tell the rows apart."""
    if len(chosen) != 1 or chosen[0] not in table:
        return {}
    named = [n for n in table if columns.LOCATION_ID.fits(n) or _is_named_like_an_id(n)]
    named = [name for name in named if plain_name(name) not in _ADDED_BY_GIS and name not in chosen]
    if not (others := distinct_columns(table, named)):
        return {}
    texts = (ids.cast(pa.string()).to_pandas() for ids in _spelled(table[[*chosen, *others]]))
    return dict(zip([*chosen, *others], texts, strict=True))


def _is_named_like_an_id(name: str) -> bool:
    return bool(_NAMED_LIKE_AN_ID.search(re.sub(r"[\d_]{2,}|_", " ", name.lower())))


def _evident_id(table: pd.DataFrame, records: Header | None) -> str | None:
    """The one column that is named like an id, as `grid_id` is, and tells the rows apart."""
    found = distinct_columns(table, [*filter(_is_named_like_an_id, table)])
    in_records = [name for name in found if records and records.matching(name)]
    best = in_records or [name for name in found if plain_name(name) not in _ADDED_BY_GIS] or found
    return best[0] if len(best) == 1 else None


def location_ids(parts: pd.DataFrame, source: str, untyped: bool) -> pd.Series:
    """From the columns `parts`. `untyped` says that their text may stand for integers."""
    if parts.columns.empty:
        return pd.Series(range(len(parts)), dtype="int64")
    spelled = _spelled(parts)
    ids = joined_ids(spelled)
    if ids.null_count:
        raise DataError(
            f"{source}: location number {ids.to_pylist().index(None) + 1} has no "
            f"{','.join(parts.columns)}. Give it an id, or remove the row."
        )
    for part in spelled:
        check_digits(part.to_pylist() if part.type == pa.string() else (), source)
    is_text = not untyped and pd.api.types.infer_dtype(parts.iloc[:, 0].astype(object)) == "string"
    if ids.type == pa.string() and not is_text and are_integers(ids).all():
        ids = ids.cast(pa.int64())
    return ids.to_pandas()


def _spelled(parts: pd.DataFrame) -> list[pa.Array]:
    return [*map(plain_ids, plain_columns(parts, list(parts.columns)).columns)]
