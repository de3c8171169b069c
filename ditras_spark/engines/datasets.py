"""Datasets on the engines: from and to the public class, and from and to a folder."""

import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from ditras_spark.base.dataset import Dataset
from ditras_spark.core.jit import announce_empty_cache
from ditras_spark.core.users import whole_users
from ditras_spark.engines.local import LocalEngine, LocalTable
from ditras_spark.engines.table import ROWS_PER_BATCH, Engine, Table
from ditras_spark.engines.users import EngineUsers, lies_by_user
from ditras_spark.storage.datasets import DatasetFacts, open_dataset, store_dataset
from ditras_spark.storage.frames import (
    RECORDS,
    STAY_COLUMNS,
    TIMING,
    TRIPS,
    is_on_spark,
    side_table_from_pandas,
    stays_by_user,
    tie_table,
    user_frame,
    users_from_pandas,
)
from ditras_spark.storage.parquet import write_table
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.publishing import Output

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_ROWS_PER_PARTITION = 250_000


def users_of(dataset: Dataset | EngineUsers) -> EngineUsers:
    """On the engine that holds its stays."""
    if isinstance(dataset, EngineUsers):
        return dataset
    if not is_on_spark(dataset):
        return _local_users(dataset)
    from ditras_spark.engines.spark import users_of_dataset

    announce_empty_cache()
    return users_of_dataset(dataset)


def _local_users(dataset: Dataset) -> EngineUsers:
    """A DataFrame of pandas may be changed in place, so its order is checked each time."""
    stays = stays_by_user(dataset)
    parts = whole_users(stays.to_batches(_ROWS_PER_PARTITION // 8), _ROWS_PER_PARTITION)
    partitions = [partial(part.to_batches, ROWS_PER_BATCH) for part in parts]
    ties = tie_table(dataset)
    listed = users_from_pandas(dataset)

    def side_table(name: str) -> Table | None:
        rows = side_table_from_pandas(dataset, name, stays)
        return None if rows is None else LocalTable.of(rows)

    return EngineUsers(
        LocalEngine(),
        LocalTable(partitions, stays.schema),
        dataset.locations,
        dataset.slot_minutes,
        dataset.synthetic,
        dataset.details,
        is_grouped=True,
        ties=None if ties is None else LocalTable.of(ties),
        user_table=None if listed is None else LocalTable.of(listed),
        timing=side_table(TIMING),
        records=partial(side_table, RECORDS),
        trips=partial(side_table, TRIPS),
    )


def frame_of(table: Table) -> Any:
    """A DataFrame of pandas, computed now, for a local table; else one of Spark."""
    if isinstance(table, LocalTable):
        return table.collected().to_pandas()
    from ditras_spark.engines.spark import SparkTable

    assert isinstance(table, SparkTable)
    return table.frame


def user_frame_of(table: Table) -> Any:
    """`frame_of` a table of users, whose whole numbers may have gaps."""
    return user_frame(table.collected()) if isinstance(table, LocalTable) else frame_of(table)


def read_users(engine: Engine, path: str | os.PathLike[str]) -> EngineUsers:
    """`read_dataset` for either engine."""
    if engine.spark is not None:
        announce_empty_cache()
    stored = open_dataset(engine.spark, path)
    stays = engine.read(stored.folder / "stays", STAY_COLUMNS)
    is_grouped = stored.is_surely_grouped
    if stored.is_said_to_be_grouped and not is_grouped:
        is_grouped = lies_by_user(engine.read(stored.folder / "stays", ["user_id"]))
    return EngineUsers(
        engine,
        stays,
        stored.locations,
        stored.slot_minutes,
        stored.synthetic,
        stored.details,
        is_grouped,
        ties=stored.table("ties", engine.read),
        user_table=stored.table("users", engine.read),
        timing=stored.table(TIMING, engine.read),
        records=partial(stored.table, RECORDS, engine.read),
        trips=partial(stored.table, TRIPS, engine.read),
    )


def engine_of(spark: "SparkSession | None") -> Engine:
    if spark is None:
        return LocalEngine()
    from ditras_spark.engines.spark import SparkEngine

    return SparkEngine(spark)


def store_tables(
    dataset: DatasetFacts,
    tables: Mapping[str, Table | None],
    output: Output,
    *,
    by_date: bool = False,
) -> None:
    """`store_dataset` for either engine. Each user's stays must lie together and in order.

    With `by_date`, which needs Spark, they are stored in a folder for each start date instead.
    """

    def write(table: Table, folder: StoragePath) -> int:
        if by_date and folder.name == "stays":
            return _write_by_date(table, folder)
        return table.write(folder)

    store_dataset(dataset, tables, write, output, is_grouped=not by_date)


def _write_by_date(stays: Table, folder: StoragePath) -> int:
    frame = frame_of(stays)
    return write_table(frame.withColumn("date", frame["start_time"].cast("date")), folder, ["date"])
