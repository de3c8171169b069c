"""Flows and presence. Each worker counts whole users, so even counts of users add up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.options import FlowOptions, Grouping
from ditras_spark.base.dataset import Dataset, Frame
from ditras_spark.base.keywords import FlowKeywords
from ditras_spark.base.schemas import WALL_TIME, id_array
from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.core.arrays import Integers, chunks, expanded, starts_run
from ditras_spark.core.stays import StayArrays, arrivals_of
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.datasets import frame_of, users_of
from ditras_spark.engines.interface import Table
from ditras_spark.engines.operations import columns_of, filtered, with_columns
from ditras_spark.engines.users import EngineUsers

FLOW_IDS, FLOW_COUNTS = ("origin_id", "destination_id"), ("trips", "users")
PRESENCE_IDS, PRESENCE_COUNTS = ("location_id",), ("users", "hours", "arrivals")

_MINUTES_PER_PERIOD = {"day": MINUTES_PER_DAY, "hour": 60, "hour-of-day": 60}
_PERIOD_COLUMN = {
    "all": {},
    "day": {"start_time": WALL_TIME},
    "hour": {"start_time": WALL_TIME},
    "hour-of-day": {"hour": pa.int32()},
}

Columns = dict[str, Integers]


def flows(dataset: Dataset[Frame], **options: Unpack[FlowKeywords]) -> Frame:
    """`origin_id`, `destination_id`, their `trips` and the `users` who made them.

    Args:
        options: `by` and `least_users`, as the flags of `ditras flows`.

    Example:
        >>> list(ditras.flows(synthetic, by="hour-of-day").columns)
        ['origin_id', 'destination_id', 'hour', 'trips', 'users']
    """
    checked = FlowOptions.checked(options)
    return frame_of(shown(all_flows(users_of(dataset), checked.by), checked.least_users))


def presence(dataset: Dataset[Frame], **options: Unpack[FlowKeywords]) -> Frame:
    """Per `location_id`: its `users`, the `hours` that they spent there, and their `arrivals`.

    Args:
        options: `by` and `least_users`, as the flags of `ditras flows`.

    Example:
        >>> list(ditras.presence(synthetic, by="day", least_users=2).columns)
        ['location_id', 'start_time', 'users', 'hours', 'arrivals']
    """
    checked = FlowOptions.checked(options)
    return frame_of(shown(all_presence(users_of(dataset), checked.by), checked.least_users))


def shown(counts: Table, least_users: int) -> Table:
    return filtered(counts, lambda batch: pc.greater_equal(batch["users"], least_users))


def all_flows(users: EngineUsers, by: Grouping) -> Table:
    counter = _Counter(by, users.slot_minutes)
    return _counted(users, by, counter.flows, FLOW_IDS, FLOW_COUNTS)


def all_presence(users: EngineUsers, by: Grouping) -> Table:
    counter = _Counter(by, users.slot_minutes)
    counts = _counted(users, by, counter.presence, PRESENCE_IDS, ("users", "minutes", "arrivals"))
    position = counts.schema.get_field_index("minutes")
    return with_columns(
        counts,
        lambda batch: columns_of(batch) | {"hours": batch["minutes"].to_numpy() / 60},
        counts.schema.set(position, pa.field("hours", pa.float64())),
    )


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
    users: EngineUsers,
    by: Grouping,
    count: Callable[[StayArrays], Iterator[Columns]],
    id_names: tuple[str, ...],
    count_names: tuple[str, ...],
) -> Table:
    ids = id_array(users.locations)
    keys = dict.fromkeys(id_names, ids.type) | _PERIOD_COLUMN[by]
    schema = pa.schema(keys | dict.fromkeys(count_names, pa.int64()))

    def work(batch: UserBatch) -> Iterator[dict[str, Any]]:
        for columns in count(batch.stays):
            named = {name: ids.take(columns[name]) for name in id_names}
            yield columns | named | _named_period(columns["period"], by)

    return users.map(work, schema).summed(list(keys), count_names)


def _named_period(period: Integers, by: Grouping) -> Columns:
    if by == "all":
        return {}
    if by == "hour-of-day":
        return {"hour": period}
    return {"start_time": period * _MINUTES_PER_PERIOD[by] * 60 * 10**6}
