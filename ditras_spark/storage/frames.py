"""A dataset's tables, between the forms that a caller holds and those that are stored."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.geometry import Axes
from ditras_spark.base.schemas import (
    TIES,
    TIMING_LIST,
    TIMING_SIZES,
    TRIP_COLUMNS,
    TRIP_DETAILS,
    USER_COLUMNS,
    WALL_TIME,
    id_array,
    location_id_type,
    record_columns,
    stay_columns,
)
from ditras_spark.base.tables import as_arrow, as_pandas, is_spark_frame, with_index_as_columns
from ditras_spark.core.time_zones import wall_times
from ditras_spark.core.users import numbered_users

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

TIMING = "timing"
RECORDS = "records"
TRIPS = "trips"
# In the manifest: with this `--max-gap`, `prepare` on the records gives the stays.
RECORDS_MAX_GAP = "records_max_gap"

HOUSEHOLD = "household_id"
# Without the coordinates, which follow from the location.
STAY_COLUMNS = ("user_id", "location_id", "start_time", "end_time")
USER_ID_COLUMNS = ("user_id", "home_id", "work_id")

_SIDE_COLUMN_TYPES = {"time": WALL_TIME} | dict.fromkeys(TIMING_SIZES, TIMING_LIST)
_SIDE_COLUMN_TYPES |= {field.name: field.type for field in TRIP_DETAILS}
_MAY_BE_UNKNOWN = ("arrival_time", "purpose", "mode")
_MAKE_IT = "Make the dataset with `prepare`."


def table_columns(name: str, axes: Axes) -> list[str]:
    """Those that each dataset has in that table. Its users may have further ones."""
    return {
        "stays": stay_columns(axes),
        "ties": TIES.names,
        "users": list(USER_COLUMNS),
        TIMING: ["user_id", *TIMING_SIZES],
        RECORDS: record_columns(axes),
        TRIPS: list(TRIP_COLUMNS),
    }[name]


def tables_from_pandas(dataset: Dataset) -> dict[str, pa.Table | None]:
    """All tables as they are stored, by name."""
    stays = _placed_stays(dataset)
    ties = tie_table(dataset)
    users = users_from_pandas(dataset)
    return {
        "stays": stays,
        "ties": ties,
        "users": None if users is None else _of_local_stays(users, stays),
        TIMING: side_table_from_pandas(dataset, TIMING, stays),
        RECORDS: side_table_from_pandas(dataset, RECORDS, stays),
        TRIPS: side_table_from_pandas(dataset, TRIPS, stays),
    }


def tables_from_spark(dataset: Dataset) -> dict[str, DataFrame | None]:
    """All tables as they are stored, by name."""
    users = users_from_spark(dataset)
    return {
        "stays": dataset.stays.select(stay_columns(dataset.axes)),
        "ties": None if dataset.ties is None else dataset.ties.select(TIES.names),
        "users": None if users is None else _of_spark_stays(users, dataset),
        TIMING: side_table_from_spark(dataset, TIMING),
        RECORDS: side_table_from_spark(dataset, RECORDS),
        TRIPS: side_table_from_spark(dataset, TRIPS),
    }


def is_on_spark(dataset: Dataset) -> bool:
    """Also checks that it is a dataset, and that its stays and ties are in one place."""
    if not isinstance(dataset, Dataset):
        raise ConfigError(
            f"A Dataset is needed, not {type(dataset).__name__}. `prepare` makes one from records, "
            "and `read_dataset` opens a stored one."
        )
    on_spark = is_spark_frame(dataset.stays)
    if not on_spark and not isinstance(dataset.stays, pd.DataFrame):
        raise ConfigError(
            "A dataset's stays must be a table of pandas, Polars, Arrow or Spark, not "
            f"{type(dataset.stays).__name__}."
        )
    if dataset.ties is not None and is_spark_frame(dataset.ties) != on_spark:
        raise ConfigError(
            "A dataset's stays and ties must both be on Spark, or both in pandas. Convert one "
            "with toPandas() or spark.createDataFrame()."
        )
    return on_spark


def stays_by_user(dataset: Dataset, numbers: Sequence[str] = ()) -> pa.Table:
    """The ids, the times and those `numbers`, with each user's stays together and in order."""
    given = _checked_columns(dataset.stays, [*STAY_COLUMNS, *numbers], "stays")
    columns = {
        "user_id": _checked_ids(given, "user_id"),
        "location_id": _location_ids(given, location_id_type(dataset.locations)),
        "start_time": _wall_times(given, "start_time"),
        "end_time": _wall_times(given, "end_time"),
    }
    stays = pa.table(columns | {name: _numbers(given, name) for name in numbers})
    if _lie_by_user(stays):
        return stays
    return stays.sort_by([("user_id", "ascending"), ("start_time", "ascending")])


def _placed_stays(dataset: Dataset) -> pa.Table:
    """`stays_by_user` with the stays' own coordinates, or else with those of their locations."""
    has_coordinates = set(dataset.axes) <= set(dataset.stays.columns)
    stays = stays_by_user(dataset, dataset.axes if has_coordinates else ())
    rows = pc.index_in(stays["location_id"], id_array(dataset.locations))
    if rows.null_count:
        raise unknown_location(stays["location_id"].filter(rows.is_null())[0].as_py())
    if not has_coordinates:
        for axis in dataset.axes:
            coordinates = pa.array(dataset.locations[axis], pa.float64())
            stays = stays.append_column(axis, coordinates.take(rows))
    return stays


def unknown_location(location_id: object) -> DataError:
    return DataError(f"A stay is at {location_id!r}, which the locations lack. Add it to them.")


def tie_table(dataset: Dataset) -> pa.Table | None:
    if dataset.ties is None:
        return None
    given = _checked_columns(dataset.ties, TIES.names, "ties")
    return pa.table({name: _checked_ids(given, name) for name in TIES.names})


def _checked_columns(
    frame: pd.DataFrame, names: list[str], what: str, may_be_null: Sequence[str] = ()
) -> pa.Table:
    """Only these are converted, so the others may hold anything."""
    frame = with_index_as_columns(frame)
    for name in names:
        if (count := list(frame.columns).count(name)) != 1:
            raise DataError(f"The {what} need one column {name}, but have {count}. {_MAKE_IT}")
    table = as_arrow(pd.DataFrame({name: frame[name].array for name in names}, copy=False))
    for name in names:
        if table[name].null_count and name not in may_be_null:
            raise DataError(
                f"Some of the {what} lack their {name}. Drop those rows, or fill it in."
            )
    return pa.table({name: _without_categories(table[name]) for name in names})


def _without_categories(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _checked_ids(table: pa.Table, name: str) -> pa.ChunkedArray:
    """Whole numbers or text. A join in pandas may leave whole numbers as floats."""
    column = table[name]
    if pa.types.is_signed_integer(column.type):
        return column
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    try:
        return column.cast(pa.int64() if is_number else pa.string())
    except pa.ArrowException:
        raise DataError(
            f"{name} holds values that are neither text nor whole numbers of 64 bits. "
            "Convert it with astype(str)."
        ) from None


def _location_ids(table: pa.Table, kind: pa.DataType) -> pa.ChunkedArray:
    try:
        return _checked_ids(table, "location_id").cast(kind)
    except pa.ArrowException:
        raise DataError(
            "The stays' location_id is text, but that of the locations is a number. "
            "Give the locations that the stays were made with."
        ) from None


def _numbers(table: pa.Table, name: str) -> pa.ChunkedArray:
    try:
        return table[name].cast(pa.float64())
    except pa.ArrowException:
        raise DataError(f"The stays' {name} must hold numbers. {_MAKE_IT}") from None


def _wall_times(table: pa.Table, name: str) -> pa.ChunkedArray:
    """A time with a zone counts as what the clock showed there."""
    column = table[name]
    if pa.types.is_timestamp(column.type):
        return wall_times(column)
    if not len(column):
        return pa.chunked_array([], WALL_TIME)
    raise DataError(
        f"The stays' {name} holds {column.type}, not times. Convert it with pd.to_datetime."
    )


def _lie_by_user(stays: pa.Table) -> bool:
    if not len(stays):
        return True
    ids, user = numbered_users(stays["user_id"])
    starts = stays["start_time"].to_numpy()
    steps_back = (user[1:] == user[:-1]) & (starts[1:] < starts[:-1])
    return not np.any(steps_back) and len(pc.unique(ids)) == len(ids)


def further_columns(names: Iterable[str]) -> list[str]:
    """Of the columns of some users: any `household_id`, and the attributes."""
    return [name for name in names if name not in USER_COLUMNS]


def quoted(names: Iterable[str]) -> list[str]:
    """For Spark, which takes a dot in a bare name for a path into a struct."""
    return ["`" + name.replace("`", "``") + "`" for name in names]


def user_frame(users: pa.Table) -> pd.DataFrame:
    """With gaps in whole numbers pandas would take to floats, which round long ids."""
    frame = users.to_pandas()
    with_gaps = {pa.int64(): pd.Int64Dtype()}.get
    for name, column in zip(users.column_names, users.columns, strict=True):
        if pa.types.is_signed_integer(column.type) and (column.null_count or name == "work_id"):
            frame[name] = column.cast(pa.int64()).to_pandas(types_mapper=with_gaps)
    return frame


def users_from_pandas(dataset: Dataset) -> pa.Table | None:
    users = dataset.users
    if users is None:
        return None
    if is_spark_frame(users):  # the stays alone were collected
        from ditras_spark.base.spark import to_arrow

        users = user_frame(to_arrow(users))
    frame = with_index_as_columns(as_pandas(users, "A dataset's users")).rename(columns=str)
    _check_user_columns(list(frame.columns))
    if "weight" not in frame:
        frame = frame.assign(weight=1.0)
    further = further_columns(frame.columns)
    frame = _with_intervals_as_text(frame)
    given = _checked_columns(frame, [*USER_COLUMNS, *further], "users", ["work_id", *further])
    columns = {name: _checked_ids(given, name) for name in USER_ID_COLUMNS}
    try:
        columns["work_id"] = columns["work_id"].cast(columns["home_id"].type)
        columns["weight"] = given["weight"].cast(pa.float64())
    except pa.ArrowException:
        raise DataError(
            "The users' weight must hold numbers, and their work_id ids of the kind that home_id "
            "has. Convert them with astype."
        ) from None
    for name in further:
        columns[name] = _checked_ids(given, name) if name == HOUSEHOLD else _portable(given[name])
    return pa.table(columns)


def _with_intervals_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """The bands of `pd.cut`, periods and durations, which would not be read back as such."""
    texts = {}
    for name, column in frame.items():
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        kind = column.cat.categories.dtype if is_category else column.dtype
        if isinstance(kind, pd.IntervalDtype | pd.PeriodDtype) or kind.kind == "m":
            texts[str(name)] = column.astype(str).where(column.notna(), None)
    return frame.assign(**texts) if texts else frame


def _portable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """In a type that Spark reads too."""
    kind = column.type
    if kind in (pa.null(), pa.large_string(), pa.string_view()):
        return column.cast(pa.string())
    if pa.types.is_unsigned_integer(kind):
        fits = (pc.max(column).as_py() or 0) < 2**63
        return column.cast(pa.int64() if fits else pa.string())
    if pa.types.is_floating(kind):
        return column.cast(pa.float64())
    if pa.types.is_timestamp(kind):
        return wall_times(column)
    return column


def users_from_spark(dataset: Dataset) -> DataFrame | None:
    from pyspark.sql.functions import lit

    users = dataset.users
    if users is None:
        return None
    if not is_spark_frame(users):  # the stays alone were sent to Spark
        from ditras_spark.base.spark import to_spark

        local = users_from_pandas(dataset)
        assert local is not None
        return to_spark(dataset.stays.sparkSession, as_pandas(local), local.schema)
    _check_user_columns(users.columns)
    weight = users["weight"].cast("double") if "weight" in users.columns else lit(1.0)
    further = quoted(further_columns(users.columns))
    return users.select(*USER_ID_COLUMNS, weight.alias("weight"), *further)


def _check_user_columns(names: list[str]) -> None:
    for name in USER_ID_COLUMNS:
        if name not in names:
            raise DataError(
                f"The users need a column {name}. `home_and_work` gives such a table, and a "
                "dataset may also have users=None."
            )


def _of_local_stays(rows: pa.Table, stays: pa.Table) -> pa.Table:
    """The rows of users who have a stay. Ids are compared as text, since their kinds may differ."""
    present = pc.unique(stays["user_id"]).cast(pa.string())
    return rows.filter(pc.is_in(rows["user_id"].cast(pa.string()), present))


def _of_spark_stays(rows: DataFrame, dataset: Dataset) -> DataFrame:
    """`_of_local_stays` on Spark. Only stays that were replaced can have lost a user."""
    stays = dataset.stays
    if dataset.grouped_stays is stays:
        return rows
    present = stays.select(stays["user_id"].cast("string").alias("present")).distinct()
    return rows.join(present, rows["user_id"].cast("string") == present["present"], "left_semi")


def side_table_from_pandas(dataset: Dataset, name: str, stays: pa.Table) -> pa.Table | None:
    """The rows of those users who have any of these `stays`."""
    frame = getattr(dataset, name)
    if frame is None:
        return None
    if is_spark_frame(frame):  # the stays alone were collected
        from ditras_spark.base.spark import to_arrow

        frame = user_frame(to_arrow(frame))
    given = _checked_columns(frame, table_columns(name, dataset.axes), name, _MAY_BE_UNKNOWN)
    columns = {column: _side_column(given, column, name) for column in given.column_names}
    return _of_local_stays(pa.table(columns), stays)


def _side_column(given: pa.Table, column: str, name: str) -> pa.ChunkedArray:
    if column.endswith("_id"):
        return _checked_ids(given, column)
    try:
        return given[column].cast(_SIDE_COLUMN_TYPES.get(column, pa.float64()))
    except pa.ArrowException:
        raise DataError(
            f"The dataset's {name} has {given[column].type} in {column}. Keep the table as it was "
            f"made, or leave it out with `replace(dataset, {name}=None)`."
        ) from None


def side_table_from_spark(dataset: Dataset, name: str) -> DataFrame | None:
    """The rows of those users who have any stay."""
    frame = getattr(dataset, name)
    if frame is None:
        return None
    names = table_columns(name, dataset.axes)
    if not is_spark_frame(frame):  # the stays alone were sent to Spark
        from ditras_spark.base.spark import to_spark

        local = side_table_from_pandas(dataset, name, _checked_columns(frame, ["user_id"], name))
        assert local is not None
        frame = to_spark(dataset.stays.sparkSession, local.to_pandas(), local.schema)
    if missing := [column for column in names if column not in frame.columns]:
        raise DataError(
            f"The dataset's {name} needs a column {missing[0]}. Keep the table as it was made, or "
            f"leave it out with `replace(dataset, {name}=None)`."
        )
    return _of_spark_stays(frame.select(names), dataset)
