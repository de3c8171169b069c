"""Where a phone most likely was, when neighbouring cells served it in turn.

It is a hidden Markov model of each user alone, so a private fit may accept it. A phone is at one
cell, and each record comes from that cell or from a neighbour. How often which neighbour stands in,
how long the user stays and where they go are counted on the last estimate of their path. Viterbi's
algorithm then gives the next estimate.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ditras_spark.base.geometry import points_of
from ditras_spark.base.units import DAY_S
from ditras_spark.core.arrays import Floats, Integers, Mask, sparse, starts_run
from ditras_spark.core.gravity_tree import straight_m2
from ditras_spark.core.hash_tables import NO_KEY, hash_table_size, row_for_key
from ditras_spark.core.jit import inlined_subroutine, kernel, subroutine, unsigned
from ditras_spark.core.record_timing import HOUR_S
from ditras_spark.preparation.accounting import Outcome
from ditras_spark.preparation.visits import Visits, in_order_of_time, rows_of_places

SMOOTHED = "smoothed_records"

_NEIGHBOURING_SITES = 8
# Records at one cell within this time count once, since a wrong cell may serve for a while.
_BURST_S = 300
# The phone may have been at any neighbour that is seen within so many sightings.
_WINDOW = 3
_MOST_CANDIDATES = 4
_MOST_ESTIMATES = 3
# It is taken off each user's rate of flicker, as is one hop, so that a clean trace has none.
_LEAST_FLICKER = 0.005
_MORNING_HOUR = 6
_WEIGHT_OF_A_NIGHT_HOUR = 0.06
_LEAST_GAP_HOURS = 0.02
_MOST_GAP_HOURS = 12.0

# What is assumed before a user's own counts. They were tuned on synthetic networks, so that about
# as many real trips are lost as false ones are kept.
_PRIOR_SIGHTINGS = 15.0
_PRIOR_SHARE_OF_A_NEIGHBOUR = 0.3
_MOST_SHARE_OF_A_NEIGHBOUR = 0.75
_PRIOR_STAY_HOURS = 0.2
_PRIOR_ARRIVALS_A_PLACE = 0.02
_PRIOR_TRIPS = 10.0
_ROAMING_EXPONENT = 0.3


class _Cells(NamedTuple):
    """By row of the locations. A cell's neighbours lie within `reach_m2` of it."""

    points: Floats
    reach_m2: Floats


class _Trace(NamedTuple):
    """Working memory for one user's *sightings*, each of which is a burst of records at one cell.

    Attributes:
        gap_hours: since the last sighting, in which those of the night count for little.
        candidates: for each sighting, the cells where the phone may have been, its own first.
        chosen: for each sighting, its candidate in the last estimate.
        came_from: for each candidate, the best one of the sighting before.
        pairs: for each candidate, its row in `stand_ins`, which is a hash table with `pair_keys`.
        stand_ins: how often one cell served while the phone was at another.
        sightings_at, hours_at, arrivals_at: by cell.
        chances: of the candidates of this sighting and of the last, in turn.
    """

    first_record: Integers
    gap_hours: Floats
    candidate_counts: Integers
    candidates: Integers
    chosen: Integers
    came_from: Integers
    pairs: Integers
    pair_keys: Integers
    stand_ins: Floats
    sightings_at: Floats
    hours_at: Floats
    arrivals_at: Floats
    chances: Floats


class _Habits(NamedTuple):
    """Of one user, in the last estimate."""

    flicker: float  # the share of sightings
    trips: int
    places: int


@dataclass(frozen=True, eq=False)
class CellSmoother:
    """`places` has that of each location, in order."""

    places: Integers
    cells: _Cells

    @classmethod
    def of(cls, locations: pd.DataFrame) -> "CellSmoother":
        from scipy.spatial import KDTree

        points = points_of(locations)
        sites = np.unique(points, axis=0)
        last = min(_NEIGHBOURING_SITES + 1, len(sites))  # with the cell's own site
        reach_m = KDTree(sites).query(points, [last])[0][:, 0]
        return cls(locations["place"].to_numpy(), _Cells(points, np.square(1.001 * reach_m)))

    def __call__(self, visits: Visits) -> Outcome:
        rows = in_order_of_time(visits.rows)
        seen = rows_of_places(self.places, rows["place"].to_numpy())
        offsets = np.append(np.flatnonzero(starts_run(rows["user"].to_numpy())), len(rows))
        trace = _new_trace(int(np.diff(offsets).max()), len(self.places))
        found = seen.copy()
        _smooth(self.cells, offsets, rows["wall_s"].to_numpy(copy=True), found, trace)
        moved: Mask = found != seen
        smoothed = replace(visits, rows=rows.assign(place=self.places[found]))
        return Outcome(smoothed, further_counts={SMOOTHED: sparse(np.array([moved.sum()]))})


def _new_trace(records: int, locations: int) -> _Trace:
    by_candidate = records, _MOST_CANDIDATES
    pairs = hash_table_size(records * (_MOST_CANDIDATES - 1))
    return _Trace(
        first_record=np.empty(records + 1, np.int64),
        gap_hours=np.empty(records),
        candidate_counts=np.empty(records, np.int64),
        candidates=np.empty(by_candidate, np.int64),
        chosen=np.empty(records, np.int64),
        came_from=np.empty(by_candidate, np.int64),
        pairs=np.empty(by_candidate, np.int64),
        pair_keys=np.empty(pairs, np.int64),
        stand_ins=np.empty(pairs),
        sightings_at=np.empty(locations),
        hours_at=np.empty(locations),
        arrivals_at=np.empty(locations),
        chances=np.empty((2, _MOST_CANDIDATES)),
    )


@kernel
def _smooth(
    cells: _Cells, offsets: Integers, wall_s: Integers, cell: Integers, trace: _Trace
) -> None:
    """Replaces each record's cell."""
    for user in range(len(offsets) - 1):
        sightings = _list_sightings(wall_s, cell, offsets[user], offsets[user + 1], trace)
        _number_pairs(trace, sightings, _list_candidates(cells, trace, sightings))
        _take_hops_for_flicker(trace, sightings)
        has_flicker = True
        for _ in range(_MOST_ESTIMATES):
            habits = _count_path(trace, sightings)
            has_flicker = habits.flicker > 0
            if not has_flicker or not _estimate_path(trace, sightings, habits):
                break
        for at in range(sightings if has_flicker else 0):
            for record in range(trace.first_record[at], trace.first_record[at + 1]):
                cell[record] = _estimated_cell(trace, at)


@inlined_subroutine
def _estimated_cell(trace: _Trace, at: int) -> int:
    return trace.candidates[unsigned(at), unsigned(trace.chosen[unsigned(at)])]


@inlined_subroutine
def _waking_hours(wall_s: int) -> float:
    """Since 1970."""
    day, second = divmod(wall_s, DAY_S)
    hour = second / HOUR_S
    night_hours = day * _MORNING_HOUR + min(hour, _MORNING_HOUR)
    return day * 24 + hour - (1 - _WEIGHT_OF_A_NIGHT_HOUR) * night_hours


@subroutine
def _list_sightings(wall_s: Integers, cell: Integers, first: int, end: int, trace: _Trace) -> int:
    """Returns how many there are."""
    count = 0
    began_s = 0
    before = _waking_hours(wall_s[first])
    for record in range(first, end):
        if count and cell[record] == cell[record - 1] and wall_s[record] - began_s < _BURST_S:
            continue
        began_s = wall_s[record]
        now = _waking_hours(began_s)
        trace.first_record[count] = record
        trace.gap_hours[count] = now - before + _LEAST_GAP_HOURS
        trace.candidates[count, 0] = cell[record]
        before = now
        count += 1
    trace.first_record[count] = end
    return count


@subroutine
def _list_candidates(cells: _Cells, trace: _Trace, sightings: int) -> int:
    """The nearest in time come first. Returns how many there are beside the sightings' own."""
    others = 0
    for at in range(sightings):
        own = trace.candidates[at, 0]
        count = 1
        for step in range(2, 2 * _WINDOW + 2):
            near = at + step // 2 if step % 2 else at - step // 2
            other = trace.candidates[unsigned(min(max(near, 0), sightings - 1)), 0]
            is_new = count < _MOST_CANDIDATES
            for listed in range(count):
                is_new &= trace.candidates[at, listed] != other
            if is_new and straight_m2(cells.points, own, other) <= cells.reach_m2[unsigned(other)]:
                trace.candidates[at, count] = other
                count += 1
        trace.candidate_counts[at] = count
        others += count - 1
    return others


@subroutine
def _number_pairs(trace: _Trace, sightings: int, most_pairs: int) -> None:
    keys = trace.pair_keys[: hash_table_size(most_pairs)]
    keys[:] = NO_KEY
    for at in range(sightings):
        for number in range(1, trace.candidate_counts[at]):
            key = trace.candidates[at, number] << 32 | trace.candidates[at, 0]
            row = row_for_key(keys, key)
            keys[row] = key
            trace.pairs[at, number] = row


@subroutine
def _take_hops_for_flicker(trace: _Trace, sightings: int) -> None:
    """The first estimate: a single sighting, between two at a neighbour that is seen more often."""
    seen = trace.sightings_at
    for at in range(sightings):
        trace.chosen[at] = 0
        seen[unsigned(trace.candidates[at, 0])] = 0
    for at in range(sightings):
        seen[unsigned(trace.candidates[at, 0])] += 1
    for at in range(1, sightings - 1):
        if trace.candidate_counts[at] > 1:
            own = trace.candidates[at, 0]
            other = trace.candidates[at, 1]
            is_hop = trace.candidates[at - 1, 0] == other == trace.candidates[at + 1, 0]
            trace.chosen[at] = is_hop and seen[other] > seen[own]


@subroutine
def _count_path(trace: _Trace, sightings: int) -> _Habits:
    for at in range(sightings):
        own = unsigned(trace.candidates[at, 0])
        trace.sightings_at[own] = 0
        trace.hours_at[own] = 0
        trace.arrivals_at[own] = 0
        for number in range(1, trace.candidate_counts[at]):
            trace.stand_ins[unsigned(trace.pairs[at, number])] = 0
    flickers = 0
    trips = 0
    places = 0
    before = unsigned(_estimated_cell(trace, 0))
    for at in range(sightings):
        here = unsigned(_estimated_cell(trace, at))
        half_gap_hours = min(trace.gap_hours[at], _MOST_GAP_HOURS) / 2
        places += trace.sightings_at[here] == 0
        trips += here != before
        trace.sightings_at[here] += 1
        trace.arrivals_at[here] += here != before
        trace.hours_at[here] += half_gap_hours
        trace.hours_at[before] += half_gap_hours
        if trace.chosen[at]:
            trace.stand_ins[trace.pairs[at, trace.chosen[at]]] += 1
            flickers += 1
        before = here
    return _Habits((flickers - 1) / sightings - _LEAST_FLICKER, trips, places)


@subroutine
def _estimate_path(trace: _Trace, sightings: int, habits: _Habits) -> bool:
    """Returns whether it differs from the last."""
    # Who has many places is likelier to have gone to one more.
    per_arrival = habits.places**_ROAMING_EXPONENT / (habits.trips + _PRIOR_TRIPS)
    for at in range(sightings):
        if trace.candidate_counts[at] == 1 and trace.candidate_counts[max(at - 1, 0)] == 1:
            trace.came_from[at, 0] = 0
            trace.chances[at % 2, 0] = 1.0
        else:
            _weigh_candidates(trace, at, habits, per_arrival)
    last = sightings - 1
    chosen = np.argmax(trace.chances[last % 2, : trace.candidate_counts[last]])
    differs = False
    for at in range(last, -1, -1):
        differs |= trace.chosen[at] != chosen
        trace.chosen[at] = chosen
        chosen = trace.came_from[at, chosen]
    return differs


@inlined_subroutine
def _weigh_candidates(trace: _Trace, at: int, habits: _Habits, per_arrival: float) -> None:
    """One step of Viterbi's. A sighting's own part in the counts is left out, as no evidence."""
    now = unsigned(at % 2)
    last = unsigned(1 - at % 2)
    earlier = trace.candidate_counts[at - 1] if at else 0
    best_leaving = 0.0 if at else 1.0
    leaver = 0
    for number in range(earlier):
        origin = unsigned(trace.candidates[at - 1, number])
        stay_hours = trace.hours_at[origin] + _PRIOR_STAY_HOURS
        leaving_hours = trace.gap_hours[at] * (trace.arrivals_at[origin] + 1)
        per_hour = trace.chances[last, number] / (stay_hours + leaving_hours)
        trace.chances[last, number] = per_hour * stay_hours
        if per_hour * leaving_hours > best_leaving:
            best_leaving = per_hour * leaving_hours
            leaver = number
    has_arrived = at > 0 and _estimated_cell(trace, at) != _estimated_cell(trace, at - 1)
    total = 0.0
    for number in range(trace.candidate_counts[at]):
        here = trace.candidates[at, number]
        was_chosen = number == trace.chosen[at]
        arrivals = trace.arrivals_at[unsigned(here)] - (was_chosen and has_arrived)
        chance = best_leaving * (arrivals + _PRIOR_ARRIVALS_A_PLACE * habits.places) * per_arrival
        trace.came_from[at, number] = leaver
        for same in range(earlier):
            if trace.candidates[at - 1, same] == here and trace.chances[last, same] > chance:
                chance = trace.chances[last, same]
                trace.came_from[at, number] = same
        if number:
            served = trace.stand_ins[unsigned(trace.pairs[at, number])] - was_chosen
            served += _PRIOR_SIGHTINGS * _PRIOR_SHARE_OF_A_NEIGHBOUR * habits.flicker
            share = served / (trace.sightings_at[unsigned(here)] + _PRIOR_SIGHTINGS)
            chance *= min(share, _MOST_SHARE_OF_A_NEIGHBOUR * habits.flicker)
        else:
            chance *= 1 - habits.flicker
        trace.chances[now, number] = chance
        total += chance
    for number in range(trace.candidate_counts[at]):
        trace.chances[now, number] *= 1 / total
