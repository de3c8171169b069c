"""d-EPR with fitted habits, which differ by class and by agent.

One gravity table serves everybody: an agent's home range only turns down some of its offers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.calibration.habits import LONGEST_STAY_SLOTS, Floats, Habits
from ditras_spark.calibration.people import FAVOURITE_ODDS, HOME_RANGE_M, RHO, personal_habits
from ditras_spark.generation.compiled import inlined_kernel, kernel, unsigned
from ditras_spark.generation.gravity.decay import straight_m2
from ditras_spark.generation.gravity.limits import NOWHERE, Leg, within_reach
from ditras_spark.generation.gravity.sampler import (
    Sampler,
    draw_by_scan,
    draw_destination,
    new_sampler,
)
from ditras_spark.generation.gravity.table import GravityTable, build_table
from ditras_spark.generation.interface import Agents, Itineraries
from ditras_spark.generation.itineraries import leg_to
from ditras_spark.generation.streams import (
    DESTINATIONS,
    Stream,
    new_stream,
    open_stream,
    random_column,
    uniform,
)
from ditras_spark.generation.territory import Territory
from ditras_spark.generation.trajectories.memory import Memory, forget, get_to_know, new_memory

_QUICK_RETURN_TRIES = 64
_MOST_OFFERS = 6


class _Laws(NamedTuple):
    by_known: Floats  # what multiplies ρ, by the number of known places
    by_stay: Floats  # by slots: what multiplies ρ, and the favourite's odds
    return_range_m2: float
    far_return_weight: float


class _Work(NamedTuple):
    sampler: Sampler
    memory: Memory
    laws: _Laws
    past: NDArray[np.int32]  # the agent's stays so far, less those at a home that is typical
    slots_at: NDArray[np.int32]  # per location
    stream: Stream


class _Mind(NamedTuple):
    """An agent as it chooses the place of one stay."""

    explore_chance: float
    home: int
    home_range_m2: float
    favourite: int
    favourite_odds: float
    known: int
    stays: int


@dataclass(frozen=True, eq=False)
class CalibratedDepr:
    table: GravityTable
    habits: Habits

    def choose_places(self, agents: Agents, itineraries: Itineraries) -> None:
        most_stays = int(np.diff(itineraries.offsets).max())
        memory, past = new_memory(len(self.table.entries)), np.empty(most_stays, np.int32)
        laws, slots_at = self._laws(most_stays), np.zeros(len(memory.stays_at), np.int32)
        work = _Work(new_sampler(self.table), memory, laws, past, slots_at, new_stream())
        _choose_places(work, agents, personal_habits(self.habits, agents), itineraries)

    def _laws(self, most_known: int) -> _Laws:
        habits = self.habits
        known = np.maximum(np.arange(most_known + 1), 1.0)
        slots = np.maximum(np.arange(LONGEST_STAY_SLOTS + 1), 1.0)[:, None]
        by_stay = slots ** np.array([-habits.stay_exponent, habits.favourite_stay_exponent])
        squared_m2 = float(habits.return_range_m) ** 2
        return _Laws(known**-habits.gamma, by_stay, squared_m2, float(habits.far_return_weight))


def calibrated_depr(territory: Territory, habits: Habits, *, top_k: int) -> CalibratedDepr:
    table = build_table(
        territory,
        habits.destination_weights(territory.relevance),
        top_k=top_k,
        exponent=habits.distance_exponent,
        offset_m=habits.distance_offset_m,
    )
    return CalibratedDepr(table, habits)


@kernel
def _choose_places(work: _Work, agents: Agents, personal: Floats, itineraries: Itineraries) -> None:
    for agent in range(len(agents.ids)):
        open_stream(work.stream, agents.seed, agents.ids[agent], DESTINATIONS)
        known = _live(work, agents, agent, personal[agent], itineraries)
        for place in work.memory.known[:known]:
            work.slots_at[place] = 0
        forget(work.memory, work.sampler, known)


@inlined_kernel
def _live(work: _Work, agents: Agents, agent: int, own: Floats, itineraries: Itineraries) -> int:
    """Chooses one agent's places, and returns how many it came to know."""
    laws, places, home = work.laws, itineraries.places, agents.typical_places[agent, 0]
    known, stays = get_to_know(work.memory, work.sampler, 0, home), 0
    favourite, most_slots = NOWHERE, 0
    for entry in range(itineraries.offsets[agent], itineraries.offsets[agent + 1]):
        slots = _stay_slots(agents, itineraries, agent, entry)
        if places[entry] == NOWHERE:
            chance = own[RHO] * laws.by_known[known] * laws.by_stay[slots, 0]
            odds = own[FAVOURITE_ODDS] * laws.by_stay[slots, 1]
            mind = _Mind(chance, home, own[HOME_RANGE_M] ** 2, favourite, odds, known, stays)
            places[entry] = _next_place(work, mind, leg_to(agents, itineraries, entry))
            known = get_to_know(work.memory, work.sampler, known, places[entry])
        place = places[entry]
        if place != home or not itineraries.avoid[entry]:
            stays = _remember(work, stays, place, slots)
            if work.slots_at[place] > most_slots:
                favourite, most_slots = place, work.slots_at[place]
    return known


@inlined_kernel
def _stay_slots(agents: Agents, itineraries: Itineraries, agent: int, entry: int) -> int:
    is_last = entry + 1 == itineraries.offsets[agent + 1]
    end = agents.slot_counts[agent] if is_last else itineraries.starts[entry + 1]
    return min(end - itineraries.starts[entry], LONGEST_STAY_SLOTS)


@inlined_kernel
def _remember(work: _Work, stays: int, place: int, slots: int) -> int:
    work.past[stays] = place
    work.memory.stays_at[place] += 1
    work.slots_at[place] += slots
    return stays + 1


@inlined_kernel
def _next_place(work: _Work, mind: _Mind, leg: Leg) -> int:
    """If the choice made has no candidate, takes the other; if neither has, stays."""
    explores = uniform(work.stream) < mind.explore_chance
    for _ in range(2):
        place = _explore(work, mind, leg) if explores else _return(work, mind, leg)
        if place != NOWHERE:
            return place
        explores = not explores
    return leg.origin


@inlined_kernel
def _explore(work: _Work, mind: _Mind, leg: Leg) -> int:
    """Takes an offer with chance 1 / (1 + (distance from home / range)²), or the nearest of all."""
    nearest, least_m2 = NOWHERE, np.inf
    for _ in range(_MOST_OFFERS):
        place = draw_destination(work.sampler, leg, work.stream)
        if place == NOWHERE:
            break
        from_home_m2 = straight_m2(work.sampler.table.tree.points, mind.home, place)
        if uniform(work.stream) * (mind.home_range_m2 + from_home_m2) < mind.home_range_m2:
            return place
        if from_home_m2 < least_m2:
            nearest, least_m2 = place, from_home_m2
    return nearest


@inlined_kernel
def _return(work: _Work, mind: _Mind, leg: Leg) -> int:
    if work.memory.stays_at[leg.origin] == mind.stays:
        return NOWHERE
    by_habit = uniform(work.stream) * (1 + mind.favourite_odds) < mind.favourite_odds
    if by_habit and _may_return(work, leg, mind.favourite):
        return mind.favourite
    for _ in range(_QUICK_RETURN_TRIES):
        stay, chance = random_column(work.stream, mind.stays)
        place = work.past[unsigned(stay)]
        pull, out_of = _return_pull(work, leg, place)
        if chance * 2.0**-32 * out_of < pull and _may_return(work, leg, place):
            return place
    return _return_by_scan(work, leg, mind.known)


@inlined_kernel
def _return_by_scan(work: _Work, leg: Leg, known: int) -> int:
    memory = work.memory
    for index in range(known):
        place = memory.known[index]
        pull, out_of = _return_pull(work, leg, place)
        stays = memory.stays_at[place] * _may_return(work, leg, place)
        memory.weights[index] = stays * pull / out_of
    index = draw_by_scan(memory.weights[:known], work.stream)
    return NOWHERE if index == NOWHERE else memory.known[index]


@inlined_kernel
def _return_pull(work: _Work, leg: Leg, place: int) -> tuple[float, float]:
    """`Habits.return_pull` as a fraction, left undivided for speed, and 0 for the origin."""
    laws, points = work.laws, work.sampler.table.tree.points
    trip_m2 = straight_m2(points, unsigned(leg.origin), unsigned(place))
    pull = (laws.return_range_m2 + laws.far_return_weight * trip_m2) * (place != leg.origin)
    return pull, laws.return_range_m2 + trip_m2


@inlined_kernel
def _may_return(work: _Work, leg: Leg, place: int) -> bool:
    return place != leg.origin and within_reach(work.sampler.table.tree.points, leg, place)
