"""A dataset's `users`, between the forms that a caller holds and the one that is stored."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.base.schemas import USER_COLUMNS
from ditras_spark.base.tables import as_pandas, is_spark_frame, with_index_as_columns
from ditras_spark.storage.pandas_stays import checked_columns, checked_ids

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_IDS = ["user_id", "home_id", "work_id"]


def user_frame(users: pa.Table) -> pd.DataFrame:
    """With gaps in `work_id` pandas would take to floats, which round long ids."""
    frame = users.to_pandas()
    frame["work_id"] = users["work_id"].to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    return frame


def users_from_pandas(dataset: Dataset) -> pa.Table | None:
    users = dataset.users
    if users is None:
        return None
    if is_spark_frame(users):  # the stays alone were collected
        from ditras_spark.base.frames import to_arrow

        users = user_frame(to_arrow(users))
    frame = with_index_as_columns(as_pandas(users, "A dataset's users"))
    _check_names(list(frame.columns))
    if "weight" not in frame:
        frame = frame.assign(weight=1.0)
    given = checked_columns(frame, list(USER_COLUMNS), "users", may_be_null=["work_id"])
    columns = {name: checked_ids(given, name) for name in _IDS}
    try:
        columns["work_id"] = columns["work_id"].cast(columns["home_id"].type)
        columns["weight"] = given["weight"].cast(pa.float64())
    except pa.ArrowException:
        raise DataError(
            "The users' weight must hold numbers, and their work_id ids of the kind that home_id "
            "has. Convert them with astype."
        ) from None
    return pa.table(columns)


def users_from_spark(dataset: Dataset) -> DataFrame | None:
    from pyspark.sql.functions import lit

    users = dataset.users
    if users is None:
        return None
    if not is_spark_frame(users):  # the stays alone were sent to Spark
        from ditras_spark.base.frames import to_spark

        local = users_from_pandas(dataset)
        assert local is not None
        return to_spark(dataset.stays.sparkSession, as_pandas(local), local.schema)
    _check_names(users.columns)
    weight = users["weight"].cast("double") if "weight" in users.columns else lit(1.0)
    return users.select(*_IDS, weight.alias("weight"))


def _check_names(names: list[str]) -> None:
    for name in _IDS:
        if name not in names:
            raise DataError(
                f"The users need a column {name}. `home_and_work` gives such a table, and a "
                "dataset may also have users=None."
            )


def of_local_stays(users: pa.Table, stays: pa.Table) -> pa.Table:
    """The users that have a stay. Ids are compared as text, since their kinds may differ."""
    present = pc.unique(stays["user_id"]).cast(pa.string())
    return users.filter(pc.is_in(users["user_id"].cast(pa.string()), present))


def of_spark_stays(users: DataFrame, stays: DataFrame) -> DataFrame:
    """`of_local_stays` on Spark."""
    present = stays.select(stays["user_id"].cast("string").alias("present")).distinct()
    return users.join(present, users["user_id"].cast("string") == present["present"], "left_semi")
