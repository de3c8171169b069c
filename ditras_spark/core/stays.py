"""The stays of whole users as arrays, their trips and places, and their rows in a dataset."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from ditras_spark.base.schemas import WALL_TIME, id_array, synthetic_stays_schema
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, Mask, expanded, starts_run
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.jit import inlined_kernel, kernel, unsigned


@dataclass(frozen=True)
class StayArrays:
    """Stays sorted by user, then by time.

    Attributes:
        user: numbered from 0, with none left out.
        location: the row in the locations table.
        start_slot: as `Clock.slot_of` numbers it.
        end_slot: exclusive.
    """

    user: Integers
    location: Integers
    start_slot: Integers
    end_slot: Integers

    @property
    def users(self) -> int:
        return int(self.user[-1]) + 1 if len(self.user) else 0

    @cached_property
    def offsets(self) -> Integers:
        """Where each user's stays begin, and the last one's end."""
        return np.searchsorted(self.user, np.arange(self.users + 1))

    @cached_property
    def joined(self) -> Mask:
        """Whether each stay starts where its user's previous one ends."""
        joined = ~starts_run(self.user)
        joined[1:] &= self.start_slot[1:] == self.end_slot[:-1]
        return joined

    def part(self, first_user: int, end_user: int) -> "StayArrays":
        own = slice(self.offsets[first_user], self.offsets[end_user])
        columns = self.location[own], self.start_slot[own], self.end_slot[own]
        return StayArrays(self.user[own] - first_user, *columns)

    def only(self, kept: Mask) -> "StayArrays":
        """The stays that are marked, with their users numbered anew."""
        user = np.cumsum(starts_run(self.user[kept])) - 1
        return StayArrays(user, self.location[kept], self.start_slot[kept], self.end_slot[kept])


@dataclass(frozen=True)
class Places:
    """One entry for each user and location visited, by user, then most slots, then smallest id."""

    user: Integers
    location: Integers
    slots: Integers

    @cached_property
    def rank(self) -> Integers:
        """From 0, which is home."""
        return expanded(np.bincount(self.user))[1]

    @property
    def homes(self) -> Integers:
        return self.location[starts_run(self.user)]

    @property
    def seconds(self) -> Integers:
        """Each user's place of the next most slots, or -1."""
        seconds = np.full(int(self.user.max(initial=-1)) + 1, -1)
        seconds[self.user[self.rank == 1]] = self.location[self.rank == 1]
        return seconds

    @cached_property
    def time_share(self) -> Floats:
        return self.slots / np.bincount(self.user, self.slots)[self.user]


def arrivals_of(stays: StayArrays) -> Integers:
    """The stays that a trip leads to."""
    return np.flatnonzero(stays.joined[1:] & (stays.location[1:] != stays.location[:-1])) + 1


def returns_of(stays: StayArrays, kept: Mask) -> tuple[Integers, Integers]:
    """Among the kept stays, each that its user later returns from, and that next stay there."""
    stay = np.flatnonzero(kept)
    stay = stay[np.lexsort((stays.location[stay], stays.user[stay]))]
    again = np.flatnonzero(~(starts_run(stays.user[stay]) | starts_run(stays.location[stay])))
    return stay[again - 1], stay[again]


def spans_of(stays: StayArrays) -> tuple[Integers, Integers, Integers]:
    """When users were observed: where each one's spans begin, and the spans' starts and ends."""
    firsts = np.flatnonzero(~stays.joined)
    lasts = np.roll(firsts, -1) - 1
    offsets = np.searchsorted(stays.user[firsts], np.arange(stays.users + 1))
    return offsets, stays.start_slot[firsts], stays.end_slot[lasts]


def places_of(stays: StayArrays, weights: Integers | None = None) -> Places:
    """Any `weights`, one above 0 for each stay, count in place of its slots."""
    columns = np.empty((3, len(stays.user)), np.int64)
    slots_at = np.zeros(int(stays.location.max(initial=0)) + 1, np.int64)
    slots = stays.end_slot - stays.start_slot if weights is None else weights
    used = _rank_places(stays.offsets, stays.location, slots, slots_at, columns)
    return Places(*columns[:, :used])


@kernel
def _rank_places(
    offsets: Integers, location: Integers, slots: Integers, slots_at: Integers, columns: Integers
) -> int:
    users, places, totals, used = columns[0], columns[1], columns[2], 0
    for user in range(len(offsets) - 1):
        first = used
        for stay in range(offsets[user], offsets[user + 1]):
            place = unsigned(location[stay])
            places[used] = place  # written always and kept only if new: no branch to mispredict
            used += slots_at[place] == 0
            slots_at[place] += slots[stay]
        for entry in range(first, used):  # packed, so that a smaller number is a better rank
            place = unsigned(places[entry])
            totals[entry], slots_at[place] = places[entry] - (slots_at[place] << 31), 0
        _sort(totals[first:used])
        for entry in range(first, used):
            users[entry], places[entry] = user, totals[entry] & (2**31 - 1)
            totals[entry] = -(totals[entry] >> 31)
    return used


@inlined_kernel
def _sort(values: Integers) -> None:
    """Shell's method, since Numba's own sort allocates."""
    gap = 1
    while gap < len(values) // 9:
        gap = 3 * gap + 1
    while gap:
        for index in range(gap, len(values)):
            value, hole = values[index], index
            while hole >= gap and values[unsigned(hole - gap)] > value:
                values[unsigned(hole)] = values[unsigned(hole - gap)]
                hole -= gap
            values[unsigned(hole)] = value
        gap //= 3


class Anchors(NamedTuple):
    """Rows of the locations, one for each person. `work` is `NOWHERE` for none."""

    home: Integers
    work: Integers


@dataclass(frozen=True, eq=False)
class RowFormat:
    schema: pa.Schema
    location_ids: pa.Array
    coordinates: tuple[pa.Array, ...]
    slot_microseconds: int

    def record_batch(
        self, user_ids: ArrayLike, location: Integers, start_slots: Integers, end_slots: Integers
    ) -> pa.RecordBatch:
        rows = pa.array(location)
        columns = [
            pa.array(user_ids),
            self.location_ids.take(rows),
            pa.array(start_slots * self.slot_microseconds).view(WALL_TIME),
            pa.array(end_slots * self.slot_microseconds).view(WALL_TIME),
            *(axis.take(rows) for axis in self.coordinates),
        ]
        return pa.RecordBatch.from_arrays(columns, schema=self.schema)

    def record_columns(
        self, user_ids: pa.Array, location: Integers, time_s: Integers
    ) -> list[pa.Array]:
        """Of records, and not of stays."""
        rows = pa.array(location)
        time = pa.array(time_s * 10**6).view(WALL_TIME)
        coordinates = [axis.take(rows) for axis in self.coordinates]
        return [user_ids, time, self.location_ids.take(rows), *coordinates]


def anchor_columns(anchors: Anchors, location_ids: pa.Array) -> dict[str, pa.Array]:
    """`home_id`, and `work_id`, which is null for none."""
    work = pa.array(anchors.work, mask=anchors.work == NOWHERE)
    return {"home_id": location_ids.take(anchors.home), "work_id": location_ids.take(work)}


def row_format(
    locations: pd.DataFrame, clock: Clock, user_type: pa.DataType | None = None
) -> RowFormat:
    schema = synthetic_stays_schema(locations)
    schema = schema.set(0, pa.field("user_id", user_type or pa.int64()))
    axes = (pa.array(locations[name].to_numpy(), pa.float64()) for name in schema.names[-2:])
    return RowFormat(schema, id_array(locations), (*axes,), clock.slot_seconds * 10**6)
