"""The log-likelihood of users' places under d-EPR, each given the user's stays before it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.applications.scoring.place_laws import PlaceLaw
from ditras_spark.applications.scoring.pull import faded
from ditras_spark.applications.scoring.segments import Segments
from ditras_spark.evaluation.bins import Counts, Floats
from ditras_spark.generation.compiled import inlined_kernel, kernel
from ditras_spark.generation.gravity.decay import straight_m2
from ditras_spark.generation.gravity.limits import NOWHERE

_NOT_KNOWN = -1


class _Traces(NamedTuple):
    offsets: Counts  # per user, into the segments
    location: Counts
    slots: Counts
    moved: NDArray[np.bool_]  # whether a segment starts a stay
    typical: NDArray[np.bool_]
    chosen: NDArray[np.bool_]  # whether a trip leads to it, and it is not typical


class _Past(NamedTuple):
    known: Counts  # the user's distinct places so far
    stays_at: Counts  # per location; `_NOT_KNOWN` for the others
    slots_at: Counts  # per location, of stays that were not typical


class _Choice(NamedTuple):
    home: int
    favourite: int
    origin: int
    place: int
    slots: int


def place_scores(law: PlaceLaw, segments: Segments) -> Floats:
    """By user: the log-likelihood, its part for where new places lie, and impossible choices."""
    offsets = np.searchsorted(segments.user, np.arange(segments.users + 1))
    joined, location, typical = segments.joined, segments.location, segments.typical
    moved = ~joined | (location != np.roll(location, 1))
    slots = segments.end_slot - segments.start_slot
    traces = _Traces(offsets, location, slots, moved, typical, moved & joined & ~typical)
    size = len(law.points)
    past = _Past(np.empty(size, np.int64), np.full(size, _NOT_KNOWN), np.zeros(size, np.int64))
    sums = np.zeros((3, segments.users))
    _add_scores(law, traces, past, sums)
    return sums


@kernel
def _add_scores(law: PlaceLaw, traces: _Traces, past: _Past, sums: Floats) -> None:
    for user in range(len(traces.offsets) - 1):
        begin, end = traces.offsets[user], traces.offsets[user + 1]
        known, home, favourite = 0, NOWHERE, NOWHERE
        for segment in range(begin, end):  # an agent knows its typical places from the start
            if traces.typical[segment]:
                known = _get_to_know(past, known, traces.location[segment])
                home = traces.location[segment] if law.avoids_home else NOWHERE
        for segment in range(begin, end):
            place, slots = traces.location[segment], traces.slots[segment]
            if traces.chosen[segment]:
                choice = _Choice(home, favourite, traces.location[segment - 1], place, slots)
                _add_choice(law, past, past.known[:known], choice, sums[:, user])
            known = _get_to_know(past, known, place)
            past.stays_at[place] += traces.moved[segment]
            if not traces.typical[segment]:
                favourite = _favourite_after(past, favourite, place, slots)
        for place in past.known[:known]:
            past.stays_at[place], past.slots_at[place] = _NOT_KNOWN, 0


@kernel
def _add_choice(law: PlaceLaw, past: _Past, known: Counts, choice: _Choice, sums: Floats) -> None:
    chance = _chance(law, past, known, choice)
    sums[0] += math.log(max(chance, law.least_probability))
    if past.stays_at[choice.place] == _NOT_KNOWN:
        share = _share_of_pull(law, known, choice.origin, choice.place)
        sums[1] += math.log(max(share, law.least_probability))
    sums[2] += chance == 0


@inlined_kernel
def _favourite_after(past: _Past, favourite: int, place: int, slots: int) -> int:
    """The place away from home that was first to have the most slots."""
    past.slots_at[place] += slots
    overtakes = favourite == NOWHERE or past.slots_at[place] > past.slots_at[favourite]
    return place if overtakes else favourite


@inlined_kernel
def _get_to_know(past: _Past, known: int, place: int) -> int:
    if past.stays_at[place] != _NOT_KNOWN:
        return known
    past.known[known], past.stays_at[place] = place, 0
    return known + 1


@kernel
def _chance(law: PlaceLaw, past: _Past, known: Counts, choice: _Choice) -> float:
    """As in generation, a choice that has no candidate leaves its chance to the other."""
    returns = 0.0
    for other in known:
        if other != choice.origin and other != choice.home:
            returns += _return_weight(law, past, choice.origin, other)
    explores = min(law.rho * len(known) ** -law.gamma * choice.slots**-law.stay_exponent, 1.0)
    if past.stays_at[choice.place] == _NOT_KNOWN:
        share = _share_of_pull(law, known, choice.origin, choice.place)
        return (explores if returns else 1.0) * share
    if not returns:
        return 0.0
    if len(known) >= law.explorable and _knows_all(law, known):
        explores = 0.0
    share = _return_weight(law, past, choice.origin, choice.place) / returns
    return (1 - explores) * _with_favourite(law, choice, share)


@inlined_kernel
def _with_favourite(law: PlaceLaw, choice: _Choice, share: float) -> float:
    if choice.favourite == NOWHERE or choice.favourite == choice.origin:
        return share
    odds = law.favourite_odds * choice.slots**law.favourite_stay_exponent
    return (share + odds * (choice.place == choice.favourite)) / (1 + odds)


@inlined_kernel
def _return_weight(law: PlaceLaw, past: _Past, origin: int, place: int) -> float:
    nearness = 1 / (1 + straight_m2(law.points, origin, place) / law.return_range_m2)
    return past.stays_at[place] * (law.far_return_weight + (1 - law.far_return_weight) * nearness)


@inlined_kernel
def _share_of_pull(law: PlaceLaw, known: Counts, origin: int, place: int) -> float:
    """Among the locations that are not `known`."""
    own, left = _pull(law, origin, place), law.pulls[origin]
    for other in known:
        left -= _pull(law, origin, other)
    return own / max(left, own) if own > 0 else 0.0


@inlined_kernel
def _pull(law: PlaceLaw, origin: int, place: int) -> float:
    return law.relevance[place] * faded(law.falloff, straight_m2(law.points, origin, place))


@inlined_kernel
def _knows_all(law: PlaceLaw, known: Counts) -> bool:
    explored = 0
    for place in known:
        explored += law.relevance[place] > 0
    return explored == law.explorable
