"""Towers that moved or were retired: which of an id's positions holds when, and until when."""

import json
from datetime import datetime, timedelta

import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.logs import log
from ditras_spark.base.schemas import CELL_IDS, VALID_TO, WEIGHTS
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
_NO_END_S = (datetime(2200, 1, 1) - EPOCH) // _SECOND  # such as 9999-12-31


def service_columns(header: Header, options: LocationOptions) -> dict[str, str]:
    """The columns of the first and of the last day, for `from_s` and `to_s`."""
    roles = {"from_s": columns.FIRST_SERVICE, "to_s": columns.LAST_SERVICE}
    stated = options.service_cols.split(",") if options.service_cols else []
    return header.find_each(roles, dict(zip(roles, stated, strict=False)))


def with_service_periods(
    table: pd.DataFrame, given: InputTable, options: LocationOptions, until_s: int | None
) -> tuple[pd.DataFrame, list[str]]:
    """Adds `key`, the id that records use, and `from_s` and `to_s`, when that means this row.

    A tower keeps its id at the last position that it takes before `until_s`. Its earlier ones get
    ids of the same type. A tower that never moved takes any record, whatever its dates.
    Also gives the columns that were used.
    """
    ids, axes = table["location_id"], list(axes_of(table.columns))
    table = table.assign(key=ids, from_s=ALWAYS_S[0], to_s=ALWAYS_S[1])
    positions = table[ids.duplicated(keep=False)].drop_duplicates(["key", *axes])["key"]
    has_moved = ids.isin(positions[positions.duplicated()])
    names = service_columns(given.header, options)
    if not names:
        return table, []
    if not has_moved.any():
        return _with_last_days(table, given, names, options)
    periods = pd.DataFrame(_periods(given, names, table.index[has_moved], options))
    moved = table[has_moved].assign(**periods.set_axis(table.index[has_moved]))
    moved = _positions_in_turn(moved, given.source, until_s)
    moved = _with_own_ids(moved, axes, ids)
    for weight in table.columns.intersection(WEIGHTS):
        moved[weight] = moved.groupby("location_id")[weight].transform("last")
    others, _ = _with_last_days(table[~has_moved], given, names, options)
    return pd.concat([others, moved] if len(others) else [moved]), [*names.values()]


def _with_last_days(
    table: pd.DataFrame, given: InputTable, names: dict[str, str], options: LocationOptions
) -> tuple[pd.DataFrame, list[str]]:
    """Of towers that never moved. Their records need no dates, so unclear ones stop nothing."""
    if "to_s" not in names or table.empty:
        return table, []
    try:
        ends_s = _periods(given, {"to_s": names["to_s"]}, table.index, options)["to_s"]
    except DataError as error:
        log.warning("%s Until then, agents may stay at towers that were retired.", error)
        return table, []
    last_s = pd.Series(ends_s, table.index).groupby(table["key"]).transform("max")
    if (last_s >= _NO_END_S).all():
        return table, []
    return table.assign(**{VALID_TO: _last_days(last_s)}), [names["to_s"]]


def _last_days(end_s: pd.Series) -> pd.Series:
    """As users write them: a service that ends at midnight has the day before as its last."""
    last_s = (end_s - DAY_S * (end_s % DAY_S == 0)).where(end_s < _NO_END_S)
    return last_s.astype("datetime64[s]").astype("datetime64[us]")


def _positions_in_turn(moved: pd.DataFrame, source: str, until_s: int | None) -> pd.DataFrame:
    """Each ends where the next begins. Those that begin too late only prolong the tower's life."""
    moved = moved.sort_values(PERIOD).drop_duplicates()
    before_s = moved.groupby("key")["to_s"].shift(fill_value=ALWAYS_S[0])
    moved["from_s"] = moved["from_s"].mask(moved["from_s"] == ALWAYS_S[0], before_s)
    _check_starts_differ(moved, source)
    next_s = moved.groupby("key")["from_s"].shift(-1, fill_value=ALWAYS_S[1])
    moved["to_s"] = moved["to_s"].clip(upper=next_s)
    moved["last_s"] = moved.groupby("key")["to_s"].transform("max")
    is_to_come = moved["key"].duplicated() & (moved["from_s"] >= (until_s or ALWAYS_S[1]))
    return moved[~is_to_come]


def _with_own_ids(moved: pd.DataFrame, axes: list[str], all_ids: pd.Series) -> pd.DataFrame:
    """An earlier position is `ID@until-DATE`, or among whole numbers one below them all and 0."""
    end_s = moved.groupby(["key", *axes], dropna=False)["to_s"].transform("max")
    is_earlier = end_s < moved.groupby("key")["to_s"].transform("max")
    last_days = _last_days(end_s.where(is_earlier, moved["last_s"]))
    dates = last_days.dt.strftime("%Y-%m-%dT%H:%M").str.removesuffix("T00:00")
    ids = (moved["key"].astype(str) + "@until-" + dates).where(is_earlier)
    if pd.api.types.is_integer_dtype(all_ids):
        ids = pd.Series(min(all_ids.min(), 0) - 1 - pd.factorize(ids)[0], moved.index)
    cell_ids = moved["key"].map(lambda key: json.dumps([str(key)]))
    return moved.drop(columns="last_s").assign(
        location_id=ids.where(is_earlier, moved["key"]),
        **{VALID_TO: last_days, CELL_IDS: cell_ids.where(is_earlier, None)},
    )


def _periods(
    given: InputTable, names: dict[str, str], rows: pd.Index, options: LocationOptions
) -> dict[str, list[int]]:
    texts = {
        end: cells.filled_text(given.all_rows[name].take(rows.to_numpy())).to_pylist()
        for end, name in names.items()
    }
    values = {text for column in texts.values() for text in column if text}
    if not values:
        return {end: [ALWAYS_S[end == "to_s"]] * len(rows) for end in texts}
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
