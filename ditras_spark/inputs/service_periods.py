"""Towers that moved: which of an id's positions holds when."""

from datetime import datetime, timedelta

import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.schemas import WEIGHTS
from ditras_spark.base.units import DAY_S, EPOCH
from ditras_spark.inputs import columns
from ditras_spark.inputs.options import LocationOptions
from ditras_spark.inputs.time_detection import read_dates
from ditras_spark.readers import cells
from ditras_spark.readers.header import Header
from ditras_spark.readers.table import InputTable

ALWAYS_S = (-(2**62), 2**62)
PERIOD = ["key", "from_s", "to_s"]

_SECOND = timedelta(seconds=1)


def service_columns(header: Header, options: LocationOptions) -> dict[str, str]:
    """The columns of the first and of the last day, for `from_s` and `to_s`."""
    roles = {"from_s": columns.FIRST_SERVICE, "to_s": columns.LAST_SERVICE}
    stated = options.service_cols.split(",") if options.service_cols else []
    return header.find_each(roles, dict(zip(roles, stated, strict=False)))


def with_service_periods(
    table: pd.DataFrame, given: InputTable, options: LocationOptions
) -> tuple[pd.DataFrame, list[str]]:
    """Adds `key`, the id that records use, and `from_s` and `to_s`, when that means this row.

    The first position of a tower keeps its id, and each later one is `ID@DATE`. The dates of a
    tower that never moved are not looked at. Also gives the columns that were used.
    """
    ids, axes = table["location_id"], list(axes_of(table.columns))
    table = table.assign(key=ids, from_s=ALWAYS_S[0], to_s=ALWAYS_S[1])
    positions = table[ids.duplicated(keep=False)].drop_duplicates(["key", *axes])["key"]
    if not positions.duplicated().any() or not (names := service_columns(given.header, options)):
        return table, []
    moved = table[ids.isin(positions[positions.duplicated()])]
    moved = moved.assign(**_periods(given, names, moved.index, options))
    moved = moved.sort_values(PERIOD).drop_duplicates()
    before_s = moved.groupby("key")["to_s"].shift(fill_value=ALWAYS_S[0])
    moved["from_s"] = moved["from_s"].mask(moved["from_s"] == ALWAYS_S[0], before_s)
    _check_starts_differ(moved, given.source)
    next_s = moved.groupby("key")["from_s"].shift(-1, fill_value=ALWAYS_S[1])
    moved["to_s"] = moved["to_s"].clip(upper=next_s)
    moved["location_id"] = _version_ids(moved, axes)
    for weight in table.columns.intersection(WEIGHTS):
        moved[weight] = moved.groupby("location_id")[weight].transform("last")
    others = table[~ids.isin(moved["key"])]
    return pd.concat([others.astype({"location_id": str}), moved]), [*names.values()]


def _periods(
    given: InputTable, names: dict[str, str], rows: pd.Index, options: LocationOptions
) -> dict[str, list[int]]:
    texts = {
        end: cells.filled_text(given.all_rows[name].take(rows.to_numpy())).to_pylist()
        for end, name in names.items()
    }
    values = {text for column in texts.values() for text in column if text}
    dates = read_dates(values, options.date_order, f"{given.source} ({', '.join(names.values())})")

    def seconds(text: str | None, is_end: bool) -> int:
        if text is None:
            return ALWAYS_S[is_end]
        moment = dates[text]
        ends_a_day = is_end and moment == datetime.combine(moment, datetime.min.time())
        return (moment - EPOCH) // _SECOND + (DAY_S if ends_a_day else 0)

    return {end: [seconds(text, end == "to_s") for text in texts[end]] for end in texts}


def _check_starts_differ(moved: pd.DataFrame, source: str) -> None:
    clash = moved.duplicated(["key", "from_s"]) | (moved["from_s"] >= moved["to_s"])
    if clash.any():
        raise DataError(
            f"{source}: location {moved['key'][clash].tolist()[0]!r} has several positions, and "
            "its dates of service do not tell which holds when. Give each its own first day, "
            "before its last."
        )


def _version_ids(moved: pd.DataFrame, axes: list[str]) -> pd.Series:
    since_s = moved.groupby(["key", *axes], dropna=False)["from_s"].transform("min")
    is_first = since_s == moved.groupby("key")["from_s"].transform("min")
    suffixes = [
        "" if first else f"@{EPOCH + seconds * _SECOND:%Y-%m-%dT%H:%M}".removesuffix("T00:00")
        for first, seconds in zip(is_first, since_s.tolist(), strict=True)
    ]
    return moved["key"].astype(str) + suffixes
