"""Flows and presence. Each worker counts whole users, so even counts of users add up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.applications.options import FlowOptions, Grouping
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.keywords import FlowKeywords
from ditras_spark.base.schemas import id_array
from ditras_spark.base.slot_columns import wall_time
from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.core.arrays import Integers, chunks, expanded, starts_run
from ditras_spark.core.stays import StayArrays, arrivals_of
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.datasets import frame_of, users_of

FLOW_IDS, FLOW_COUNTS = ("origin_id", "destination_id"), ("trips", "users")
PRESENCE_IDS, PRESENCE_COUNTS = ("location_id",), ("users", "hours", "arrivals")

_MINUTES_PER_PERIOD = {"day": MINUTES_PER_DAY, "hour": 60, "hour-of-day": 60}

Columns = dict[str, Integers]


def flows(dataset: Dataset, **options: Unpack[FlowKeywords]) -> DataFrame:
    """`origin_id`, `destination_id`, their `trips` and the `users` who made them.

    Args:
        options: `by` and `least_users`, as the flags of `ditras flows`.
    """
    checked = FlowOptions.checked(options)
    return shown(all_flows(dataset, checked.by), checked.least_users)


def presence(dataset: Dataset, **options: Unpack[FlowKeywords]) -> DataFrame:
    """Per `location_id`: its `users`, the `hours` that they spent there, and their `arrivals`.

    Args:
        options: `by` and `least_users`, as the flags of `ditras flows`.
    """
    checked = FlowOptions.checked(options)
    return shown(all_presence(dataset, checked.by), checked.least_users)


def shown(counts: DataFrame, least_users: int) -> DataFrame:
    return counts.where(F.col("users") >= least_users)


def all_flows(dataset: Dataset, by: Grouping) -> DataFrame:
    counter = _Counter(by, dataset.slot_minutes)
    return _counted(dataset, by, counter.flows, FLOW_IDS, FLOW_COUNTS)


def all_presence(dataset: Dataset, by: Grouping) -> DataFrame:
    counter = _Counter(by, dataset.slot_minutes)
    counts = _counted(dataset, by, counter.presence, PRESENCE_IDS, ("users", "minutes", "arrivals"))
    return counts.withColumn("minutes", F.col("minutes") / 60).withColumnRenamed("minutes", "hours")


@dataclass(frozen=True)
class _Counter:
    by: Grouping
    slot_minutes: int

    def flows(self, stays: StayArrays) -> Iterator[Columns]:
        arrivals = arrivals_of(stays)
        keys = {
            "origin_id": stays.location[arrivals - 1],
            "destination_id": stays.location[arrivals],
            "period": self._label(self._period(stays.start_slot[arrivals] * self.slot_minutes)),
        }
        yield _summed(keys, stays.user[arrivals], {"trips": np.ones_like(arrivals)})

    def presence(self, stays: StayArrays) -> Iterator[Columns]:
        starts, ends = stays.start_slot * self.slot_minutes, stays.end_slot * self.slot_minutes
        first = self._period(starts)
        periods = self._period(ends - 1) - first + 1
        arrived = np.bincount(arrivals_of(stays), minlength=len(starts))
        for part in _chunks_of_users(stays.user, periods):
            stay, number = expanded(periods[part])
            stay = stay + part.start
            period = first[stay] + number
            minutes = self._minutes_within(period, starts[stay], ends[stay])
            keys = {"location_id": stays.location[stay], "period": self._label(period)}
            values = {"minutes": minutes, "arrivals": arrived[stay] * (number == 0)}
            yield _summed(keys, stays.user[stay], values)

    def _period(self, minutes: Integers) -> Integers:
        if self.by == "all":
            return np.zeros_like(minutes)
        return minutes // _MINUTES_PER_PERIOD[self.by]

    def _label(self, period: Integers) -> Integers:
        return period % 24 if self.by == "hour-of-day" else period

    def _minutes_within(self, period: Integers, starts: Integers, ends: Integers) -> Integers:
        if self.by == "all":
            return ends - starts
        length = _MINUTES_PER_PERIOD[self.by]
        return np.minimum(ends, (period + 1) * length) - np.maximum(starts, period * length)


def _chunks_of_users(user: Integers, rows: Integers) -> Iterator[slice]:
    bounds = np.append(np.flatnonzero(starts_run(user)), len(user))
    for users in chunks(np.add.reduceat(rows, bounds[:-1])):
        yield slice(bounds[users.start], bounds[users.stop])


def _summed(keys: Columns, user: Integers, values: Columns) -> Columns:
    """Sums and distinct `users` by `keys`. The sort is stable, so users stay in their order."""
    order = np.lexsort(list(keys.values()))
    new_key = np.logical_or.reduce([starts_run(key[order]) for key in keys.values()])
    firsts = np.flatnonzero(new_key)
    sums = {name: value[order] for name, value in values.items()}
    sums["users"] = (new_key | starts_run(user[order])).astype(np.int64)
    return {
        **{name: key[order[firsts]] for name, key in keys.items()},
        **{name: np.add.reduceat(value, firsts) for name, value in sums.items()},
    }


def _counted(
    dataset: Dataset,
    by: Grouping,
    count: Callable[[StayArrays], Iterator[Columns]],
    id_names: tuple[str, ...],
    count_names: tuple[str, ...],
) -> DataFrame:
    ids = id_array(dataset.locations)
    numbers = [(name, pa.int64()) for name in ("period", *count_names)]
    schema = pa.schema([*((name, ids.type) for name in id_names), *numbers])

    def work(batch: UserBatch) -> Iterator[dict[str, Any]]:
        for columns in count(batch.stays):
            yield columns | {name: ids.take(columns[name]) for name in id_names}

    parts = frame_of(users_of(dataset).map(work, schema))
    sums = parts.groupBy(*id_names, "period").agg(*(F.sum(n).alias(n) for n in count_names))
    return _with_named_period(sums, by)


def _with_named_period(counts: DataFrame, by: Grouping) -> DataFrame:
    period = F.col("period")
    if by == "all":
        return counts.drop("period")
    if by == "hour-of-day":
        return counts.withColumn("period", period.cast("int")).withColumnRenamed("period", "hour")
    start = wall_time(period * 60 * _MINUTES_PER_PERIOD[by])
    return counts.withColumn("period", start).withColumnRenamed("period", "start_time")
