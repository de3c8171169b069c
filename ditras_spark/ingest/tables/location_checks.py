"""Checks on a table of locations. Each error names the first location at fault."""

import numpy as np
import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, axes_of
from ditras_spark.base.logs import log
from ditras_spark.base.schemas import WEIGHTS
from ditras_spark.ingest.limits import MOST_LOCATIONS
from ditras_spark.ingest.parse.cells import NULL_WORDS
from ditras_spark.ingest.sniff.columns import as_argument
from ditras_spark.ingest.sniff.encodings import REPLACEMENT_CHARACTER

_EMPTY_OCEAN_DEGREES = 3  # no land lies so near to (0, 0)


def check_size(rows: int, source: str) -> None:
    if rows == 0:
        raise DataError(f"{source} is empty: it lists no locations.")
    if rows > MOST_LOCATIONS:
        raise DataError(
            f"{source} has more than the limit of {MOST_LOCATIONS:,} locations. Use larger "
            "cells, or split the territory."
        )


def lack_position(table: pd.DataFrame, typed: dict[str, pd.Series], source: str) -> pd.Series:
    """Which rows have a blank coordinate, or (0, 0) far from all the others. Warns of them."""
    axes, ids = axes_of(table.columns), table["location_id"]
    lacking = pd.Series(False, table.index)
    for axis in axes:
        lacking |= _is_blank(table[axis], typed[axis])
    if axes != PLANE:
        from_origin = np.hypot(table["lat"], table["lon"])
        if from_origin[from_origin > 0].min() > _EMPTY_OCEAN_DEGREES:
            lacking |= from_origin == 0
    if lacking.all():
        names = " and ".join(dict.fromkeys(str(typed[axis].name) for axis in axes))
        raise DataError(f"{source}: no location has a position in {names}. Fill them in.")
    if lacking.any():
        log.warning("%s: %s has no position, and is left out.", source, _first(ids, lacking))
    return lacking


def _is_blank(numbers: pd.Series, typed: pd.Series) -> pd.Series:
    unread = typed[numbers.isna()]
    blank = unread.isna() | unread.isin(["", "-", "n/a", *NULL_WORDS])
    return blank.reindex(numbers.index, fill_value=False)


def with_blank_second_weights_filled(
    table: pd.DataFrame, typed: dict[str, pd.Series], source: str
) -> pd.DataFrame:
    """In proportion to relevance, as where the whole column is lacking. Warns of them."""
    if "second_weight" not in table:
        return table
    weights = table["second_weight"]
    blank = _is_blank(weights, typed["second_weight"])
    if not blank.any():
        return table
    first = _first(table["location_id"], blank)
    log.warning("%s: %s has no second_weight, so there it follows relevance.", source, first)
    relevance = table.get("relevance", pd.Series(1.0, table.index))
    known = relevance[~blank].sum()
    scale = weights.sum() / known if known > 0 else 1.0
    return table.assign(second_weight=weights.mask(blank, relevance * scale))


def check_numbers(table: pd.DataFrame, typed: dict[str, pd.Series], source: str) -> None:
    for name, column in typed.items():
        wrong = ~np.isfinite(table[name])
        if wrong.any():
            value = column[wrong.idxmax()]
            is_blank = pd.isna(value) or value == ""
            what = "missing" if is_blank else f"{str(value)[:40]!r}, not a number"
            raise DataError(
                f"{source}: the {column.name} of {_first(table['location_id'], wrong)} is {what}. "
                "Mend or remove it."
            )


def check_values(table: pd.DataFrame, source: str) -> None:
    ids = table["location_id"]
    if ids.dtype == object and (garbled := ids.str.contains(REPLACEMENT_CHARACTER)).any():
        raise DataError(
            f"{source}: the id of {_first(ids, garbled)} is not in the file's encoding. Type it "
            "again, or set --encoding."
        )
    if axes_of(table.columns) != PLANE:
        _check_degrees(table, source)
    for name in table.columns.intersection(WEIGHTS):
        if (negative := table[name] < 0).any():
            raise DataError(
                f"{source}: the {name} of {_first(ids, negative)} is negative. Use 0 or more."
            )
    if (repeated := ids.duplicated()).any():
        twins = table[ids == ids[repeated].iloc[0]].drop(columns="location_id")
        differing = twins.loc[:, twins.nunique() > 1]
        values = " and ".join(str(list(row)) for row in differing.head(2).to_numpy().tolist())
        raise DataError(
            f"{source} lists {_first(ids, repeated)} twice with different "
            f"{', '.join(differing)}: {values}. Keep one row for each id, or name all the columns "
            "of the id with --id-col a,b, or the dates of a tower that moved with --service-cols."
        )


def _check_degrees(table: pd.DataFrame, source: str) -> None:
    lat, lon = table["lat"].abs(), table["lon"].abs()
    wrong = (lat > 90) | (lon > 180)
    if not wrong.any():
        return
    cure = (
        "Latitude and longitude look swapped: exchange them with --lat-col and --lon-col."
        if (lon <= 90).all() and (lat <= 180).all()
        else "Give WGS84 degrees, or metres in --x-col and --y-col, with any --crs."
    )
    first = table[wrong].iloc[0]
    raise DataError(
        f"{source}: {_first(table['location_id'], wrong)} is off the globe, at latitude "
        f"{first['lat']:g} and longitude {first['lon']:g}. {cure}"
    )


def check_metres(x: pd.Series, y: pd.Series, source: str) -> None:
    """GIS programs export degrees under the names X and Y."""
    if len(x) and (x.abs() <= 180).all() and (y.abs() <= 90).all() and (x % 1 + y % 1).any():
        east, north = (as_argument(str(axis.name)) for axis in (x, y))
        raise DataError(
            f"{source}: {x.name!r} and {y.name!r} could be degrees or metres. For degrees add "
            f"--lon-col {east} --lat-col {north}; for metres, --x-col {east} --y-col {north}."
        )


def _first(ids: pd.Series, at_fault: pd.Series) -> str:
    others = int(at_fault.sum()) - 1
    named = f"location {ids[at_fault].iloc[:1].tolist()[0]!r}"
    return f"{named} (and {others:,} more)" if others else named
