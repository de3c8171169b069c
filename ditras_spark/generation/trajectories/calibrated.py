"""d-EPR with fitted habits, which differ by class and by agent.

One gravity table serves everybody: an agent's home range only turns down some of its offers.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.calibration.habits import Habits
from ditras_spark.generation.compiled import inlined_kernel, kernel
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
from ditras_spark.generation.itineraries import leg_to, mark_avoided
from ditras_spark.generation.streams import (
    DESTINATIONS,
    HABITS,
    Stream,
    new_stream,
    open_stream,
    uniform,
)
from ditras_spark.generation.territory import Territory
from ditras_spark.generation.trajectories.memory import Memory, forget, get_to_know, new_memory

_QUICK_RETURN_TRIES = 16
_MOST_OFFERS = 32
# Longer stays count as this long, which bounds the tables of powers.
LONGEST_STAY_SLOTS = 2048


class _Laws(NamedTuple):
    by_known: NDArray[np.float64]  # what multiplies ρ, by the number of known places
    by_stay: NDArray[np.float64]  # by slots: what multiplies ρ, and the squared home range
    return_range_m2: float
    far_return_weight: float


class _Work(NamedTuple):
    sampler: Sampler
    memory: Memory
    laws: _Laws
    past: NDArray[np.int32]  # the agent's stays so far
    stream: Stream


class _Wish(NamedTuple):
    """An agent's habits as they bear on one stay."""

    explore_chance: float
    home: int
    range_m2: float


@dataclass(frozen=True, eq=False)
class CalibratedDepr:
    table: GravityTable
    habits: Habits

    def choose_places(self, agents: Agents, itineraries: Itineraries) -> None:
        most_stays = int(np.diff(itineraries.offsets).max())
        laws = self._laws(most_stays + agents.typical_places.shape[1])
        memory, past = new_memory(len(self.table.entries)), np.empty(most_stays, np.int32)
        work = _Work(new_sampler(self.table), memory, laws, past, new_stream())
        _choose_places(work, agents, *personal_habits(self.habits, agents), itineraries)

    def _laws(self, most_known: int) -> _Laws:
        habits = self.habits
        known = np.maximum(np.arange(most_known + 1), 1.0)
        slots = np.maximum(np.arange(LONGEST_STAY_SLOTS + 1), 1.0)[:, None]
        by_stay = slots ** np.array([-habits.stay_exponent, 2 * habits.home_range_stay_exponent])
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


def personal_habits(
    habits: Habits, agents: Agents
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each agent's own ρ, and its home range in metres."""
    factors = np.array([(c.rho_factor, c.home_range_factor) for c in habits.classes])
    values = (factors * (habits.rho, habits.home_range_m))[agents.class_ids].T.copy()
    _scatter(
        values, float(habits.rho_spread), float(habits.home_range_spread), agents, new_stream()
    )
    return values[0], values[1]


@kernel
def _scatter(
    values: NDArray[np.float64], first: float, second: float, agents: Agents, stream: Stream
) -> None:
    """Multiplies the two rows by log-normal numbers of the two spreads (Box and Muller)."""
    for agent in range(len(agents.ids)):
        open_stream(stream, agents.seed, agents.ids[agent], HABITS)
        radius, angle = math.sqrt(-2 * math.log(1 - uniform(stream))), math.tau * uniform(stream)
        values[0, agent] *= math.exp(first * radius * math.cos(angle))
        values[1, agent] *= math.exp(second * radius * math.sin(angle))


@kernel
def _choose_places(
    work: _Work,
    agents: Agents,
    rhos: NDArray[np.float64],
    ranges_m: NDArray[np.float64],
    itineraries: Itineraries,
) -> None:
    memory, laws, places = work.memory, work.laws, itineraries.places
    for agent in range(len(agents.ids)):
        open_stream(work.stream, agents.seed, agents.ids[agent], DESTINATIONS)
        typical_places, known, stays = agents.typical_places[agent], 0, 0
        for place in typical_places:
            known = get_to_know(memory, work.sampler, known, place)
        for entry in range(itineraries.offsets[agent], itineraries.offsets[agent + 1]):
            if places[entry] == NOWHERE:
                slots = _stay_slots(agents, itineraries, agent, entry)
                chance = rhos[agent] * laws.by_known[known] * laws.by_stay[slots, 0]
                range_m2 = ranges_m[agent] ** 2 * laws.by_stay[slots, 1]
                wish = _Wish(chance, typical_places[0], range_m2)
                leg = leg_to(agents, itineraries, entry)
                mark_avoided(memory.avoided, typical_places, itineraries.avoid[entry], True)
                places[entry] = _next_place(work, wish, leg, known, stays)
                mark_avoided(memory.avoided, typical_places, itineraries.avoid[entry], False)
                known = get_to_know(memory, work.sampler, known, places[entry])
            if stays == 0 or places[entry] != places[entry - 1]:
                work.past[stays] = places[entry]
                memory.stays_at[places[entry]] += 1
                stays += 1
        forget(memory, work.sampler, known)


@inlined_kernel
def _stay_slots(agents: Agents, itineraries: Itineraries, agent: int, entry: int) -> int:
    is_last = entry + 1 == itineraries.offsets[agent + 1]
    end = agents.slot_counts[agent] if is_last else itineraries.starts[entry + 1]
    return min(end - itineraries.starts[entry], LONGEST_STAY_SLOTS)


@inlined_kernel
def _next_place(work: _Work, wish: _Wish, leg: Leg, known: int, stays: int) -> int:
    """If the choice made has no candidate, takes the other; if neither has, stays."""
    explores = uniform(work.stream) < wish.explore_chance
    for _ in range(2):
        place = _explore(work, wish, leg) if explores else _draw_return(work, leg, known, stays)
        if place != NOWHERE:
            return place
        explores = not explores
    return leg.origin


@inlined_kernel
def _explore(work: _Work, wish: _Wish, leg: Leg) -> int:
    """Takes an offer with the chance of home's pull; if none, the one that came nearest to it."""
    best, least_m2 = NOWHERE, np.inf
    for _ in range(_MOST_OFFERS):
        place = draw_destination(work.sampler, leg, work.stream)
        if place == NOWHERE:
            break
        from_home_m2 = straight_m2(work.sampler.table.tree.points, wish.home, place)
        needed_m2 = uniform(work.stream) * (wish.range_m2 + from_home_m2)
        if needed_m2 < wish.range_m2:
            return place
        if needed_m2 < least_m2:
            best, least_m2 = place, needed_m2
    return best


@inlined_kernel
def _draw_return(work: _Work, leg: Leg, known: int, stays: int) -> int:
    for _ in range(_QUICK_RETURN_TRIES):
        draw = uniform(work.stream) * stays
        place = work.past[int(draw)]
        if draw - int(draw) < _return_pull(work, leg, place):
            return place
    memory = work.memory
    for index in range(known):
        place = memory.known[index]
        memory.weights[index] = memory.stays_at[place] * _return_pull(work, leg, place)
    index = draw_by_scan(memory.weights[:known], work.stream)
    return NOWHERE if index == NOWHERE else memory.known[index]


@inlined_kernel
def _return_pull(work: _Work, leg: Leg, place: int) -> float:
    points, laws = work.sampler.table.tree.points, work.laws
    is_open = (place != leg.origin) & ~work.memory.avoided[place] & within_reach(points, leg, place)
    trip_m2 = straight_m2(points, leg.origin, place)
    pull_m2 = laws.return_range_m2 + laws.far_return_weight * trip_m2
    return is_open * pull_m2 / (laws.return_range_m2 + trip_m2)
