"""From the visits of whole users to stays: one place a slot, and one row per unbroken run of slots.

Nothing is ever expanded into slots, so a gap or a long stop costs nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.schemas import timing_schema
from ditras_spark.core.arrays import Integers
from ditras_spark.core.jit import inlined_kernel, kernel
from ditras_spark.core.record_timing import SlotTraces, timing_of
from ditras_spark.core.stays import RowFormat, StayArrays, row_format
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.preparation.visits import Visits, rows_of_places

_MOST_PLACES_BY_NUMBER = 2**23


class Sightings(NamedTuple):
    """Users are numbered from 0. A record with a later `last_slot` has its slots to itself."""

    user: Integers
    place: Integers
    slot: Integers
    last_slot: Integers
    weight: Integers


class GapRule(NamedTuple):
    """A silence is filled unless it is longer than `most_slots`, or covers a day of that length."""

    most_slots: int = 2**62
    slots_per_day: int = 2**62


def stays_in_slots(sightings: Sightings, gaps: GapRule) -> StayArrays:
    """The sightings lie together by user, in any order. Places may be any numbers.

    A slot goes to the place with the most weight there, then overall, then the smallest.
    """
    places = None
    if sightings.place.max() >= _MOST_PLACES_BY_NUMBER or sightings.place.min() < 0:
        places, numbers = np.unique(sightings.place, return_inverse=True)
        sightings = sightings._replace(place=numbers)
    user, slot = sightings.user, sightings.slot
    if ((slot[1:] < slot[:-1]) & (user[1:] == user[:-1])).any():
        order = np.argsort((user << 32) + slot)
        sightings = Sightings(*(column[order] for column in sightings))
    stays = np.empty((4, len(user)), np.int64)
    used = _assign(sightings, gaps, np.zeros((2, sightings.place.max() + 1), np.int64), stays)
    user, place, start, end = stays[:, :used]
    return StayArrays(user, place if places is None else places[place], start, end)


@kernel
def _assign(seen: Sightings, gaps: GapRule, weights: Integers, stays: Integers) -> int:
    overall, used, begin = weights[0], 0, 0
    while begin < len(seen.user):
        end, first_stay = begin, used
        while end < len(seen.user) and seen.user[end] == seen.user[begin]:
            overall[seen.place[end]] += seen.weight[end]
            end += 1
        at = begin
        while at < end:
            slot, after = seen.slot[at], at + 1
            while after < end and seen.slot[after] == slot:
                after += 1
            place = seen.place[at] if after == at + 1 else _winner(seen, at, after, weights)
            goes_on = used > first_stay and _is_filled(gaps, stays[3, used - 1] - 1, slot)
            if goes_on:
                stays[3, used - 1] = slot
            if not goes_on or stays[1, used - 1] != place:
                stays[0, used], stays[1, used], stays[2, used] = seen.user[at], place, slot
                used += 1
            stays[3, used - 1], at = seen.last_slot[at] + 1, after
        for place in seen.place[begin:end]:
            overall[place] = 0
        begin = end
    return used


@inlined_kernel
def _winner(seen: Sightings, begin: int, end: int, weights: Integers) -> int:
    overall, in_slot, best = weights[0], weights[1], seen.place[begin]
    for index in range(begin, end):
        in_slot[seen.place[index]] += seen.weight[index]
    for place in seen.place[begin:end]:
        if (in_slot[place], overall[place], -place) > (in_slot[best], overall[best], -best):
            best = place
    for place in seen.place[begin:end]:
        in_slot[place] = 0
    return best


@inlined_kernel
def _is_filled(gaps: GapRule, last_seen: int, next_seen: int) -> bool:
    silent_slots = next_seen - last_seen - 1
    if silent_slots < gaps.slots_per_day:
        return silent_slots <= gaps.most_slots
    days_apart = next_seen // gaps.slots_per_day - last_seen // gaps.slots_per_day
    return silent_slots <= gaps.most_slots and days_apart <= 1


@dataclass(frozen=True, eq=False)
class SlotAssigner:
    """`places` has that of each location, in order."""

    rows: RowFormat
    places: Integers
    gaps: GapRule
    slot_s: int

    @classmethod
    def of(
        cls, locations: pd.DataFrame, id_type: pa.DataType, options: PrepareOptions
    ) -> "SlotAssigner":
        clock = options.clock
        gaps = GapRule(most_slots=options.longest_gap_s // clock.slot_seconds)
        if options.min_records_per_day:
            gaps = gaps._replace(slots_per_day=clock.slots_per_day)
        rows = row_format(locations, clock, id_type)
        return cls(rows, locations["place"].to_numpy(), gaps, clock.slot_seconds)

    def __call__(self, visits: Visits) -> pa.RecordBatch:
        stays = self.stays(visits)
        location = rows_of_places(self.places, stays.location)
        ids = visits.ids.take(stays.user)
        return self.rows.record_batch(ids, location, stays.start_slot, stays.end_slot)

    def timing(self, visits: Visits) -> pa.RecordBatch:
        """Of records, and not of stops: a row a user."""
        traces = SlotTraces.of(self.stays(visits), self.slot_s, self.gaps.most_slots)
        rows = visits.rows
        lists = []
        for table in timing_of(rows["user"].to_numpy(), rows["wall_s"].to_numpy(), traces):
            offsets = np.arange(len(table) + 1) * table.shape[1]
            lists.append(pa.ListArray.from_arrays(offsets, table.astype(np.float32).ravel()))
        return pa.record_batch([visits.ids, *lists], timing_schema(visits.ids.type))

    def stays(self, visits: Visits) -> StayArrays:
        """At places, and not at rows of the locations."""
        sightings = sightings_of_stops if "end_wall_s" in visits.rows else _of_records
        return stays_in_slots(sightings(visits.rows, self.slot_s), self.gaps)


def _of_records(records: pd.DataFrame, slot_s: int) -> Sightings:
    slot = records["wall_s"].to_numpy() // slot_s
    user = records["user"].to_numpy()
    return Sightings(user, records["place"].to_numpy(), slot, slot, np.ones_like(slot))


def sightings_of_stops(stops: pd.DataFrame, slot_s: int) -> Sightings:
    """At most three a stop, however long: its first slot, the full ones, and its last slot.

    The weight is in seconds. A stop of no length is seen, with no weight, in its slot.
    """
    start_s = stops["wall_s"].to_numpy()
    end_s = stops["end_wall_s"].to_numpy()
    first = start_s // slot_s
    last = np.maximum(end_s - 1, start_s) // slot_s
    exists = np.column_stack([np.ones(len(stops), bool), last > first + 1, last > first])

    def parts(*of_each: Integers) -> Integers:
        return np.column_stack(of_each)[exists]

    return Sightings(
        user=np.repeat(stops["user"].to_numpy(), exists.sum(axis=1)),
        place=np.repeat(stops["place"].to_numpy(), exists.sum(axis=1)),
        slot=parts(first, first + 1, last),
        last_slot=parts(first, last - 1, last),
        weight=parts(
            np.minimum(end_s, (first + 1) * slot_s) - start_s,
            (last - first - 1) * slot_s,
            end_s - last * slot_s,
        ),
    )
