"""Generation: an agent is born with a home, a second place and traits, and lives slot by slot."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ditras_spark.base.model import Model
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.compiled import inlined_kernel, kernel
from ditras_spark.core.gravity.decay import straight_m2
from ditras_spark.core.gravity.limits import NOWHERE, Leg, within_reach
from ditras_spark.core.gravity.sampler import draw_by_scan
from ditras_spark.core.gravity.tree import Tree, build_tree
from ditras_spark.core.purposes import Anchors, Habit, anchors_from
from ditras_spark.core.rows import row_format
from ditras_spark.core.streams import (
    HOME_STRATUM,
    LIFE,
    PERSONAL_PARAMETERS,
    evenly_spread,
    index_at_share,
    normal,
    open_stream,
    uniform,
)
from ditras_spark.core.territory import territory_of
from ditras_spark.models.routines import traits as trait
from ditras_spark.models.routines.choices import (
    TO_ELSEWHERE,
    TO_FAMILIAR,
    Networks,
    Work,
    leaving_chance,
    new_work,
    take_in_traits,
    weigh_places,
    weigh_seconds,
)
from ditras_spark.models.routines.geography import Geography, centrality_of
from ditras_spark.models.routines.memory import Memory, arrive, begin_life, skip_to, spend_slot
from ditras_spark.models.routines.mixture import Mixture, draw_traits, trait_at
from ditras_spark.models.routines.network import Network
from ditras_spark.models.routines.options import (
    FORGOTTEN,
    NEW,
    list_elsewhere,
    list_familiar,
    list_seconds,
)
from ditras_spark.models.routines.parameters import Parameters
from ditras_spark.models.routines.situation import describe_situation
from ditras_spark.models.simulation.population import Population
from ditras_spark.models.simulation.simulator import Simulation, reach_m2_of
from ditras_spark.models.simulation.stays import Stays

# Homes are a stratified sample: each part of the map gets its share of even a few hundred agents,
# while single locations still vary by chance, as real ones do.
_STRATA = 32
_ABOUT_AS_FAR = 0.6  # as the logarithm of a ratio


class Births(NamedTuple):
    homes: Tree  # which keeps neighbours together
    centrality: Floats
    second: Network
    mixture: Mixture


class Plans(NamedTuple):
    """What agents do because of others. Agent i has the meetings `offsets[i]` to `offsets[i + 1]`.

    Attributes:
        slots, places: of each meeting, in the order of time.
        shared_places: agents × some places, the most liked first; `NOWHERE` for one with none.
        sharing: the chance that one of them, if apt, replaces a place that is not familiar.
    """

    offsets: Integers
    slots: Integers
    places: Integers
    shared_places: Integers
    sharing: float


class _Born(NamedTuple):
    anchors: Integers
    traits: Floats
    plans: Plans


class _Run(NamedTuple):
    seed: int
    reach_m2: float
    is_like: bool


@dataclass(frozen=True, eq=False)
class Lives(Simulation):
    is_like: bool
    geography: Geography
    births: Births
    networks: Networks

    def stays(self, batch: Population) -> Stays:
        work = new_work(len(self.geography.area), self.clock)
        run = _Run(self.seed, self.reach_m2, self.is_like)
        anchors, traits = self._at_birth(work, batch)
        plans = self.plans(work, batch, traits)
        stays = np.empty((4, (batch.end_slots - batch.start_slots).sum()), np.int64)
        born = _Born(anchors, traits, plans)
        used = _live(work, self.geography, self.networks, run, batch, born, Stays(*stays))
        return Stays(*stays[:, :used])

    def anchors(self, batch: Population) -> Anchors:
        places, traits = self._at_birth(new_work(len(self.geography.area), self.clock), batch)
        home, second = places.T
        habit = Habit(np.exp(traits[:, trait.SECOND_STAY]), traits[:, trait.SECOND_DAYS])
        return anchors_from(home, second, habit)

    def _at_birth(self, work: Work, batch: Population) -> tuple[Integers, Floats]:
        """Each agent's home and second place, and its traits."""
        size = len(batch.ids)
        run = _Run(self.seed, self.reach_m2, self.is_like)
        watched = np.add.reduceat(batch.end_slots - batch.start_slots, batch.offsets[:-1])
        anchors, traits = np.empty((size, 2), np.int64), np.empty((size, trait.TRAITS))
        anchors[:, 0] = self.homes(batch.ids)
        traits[:, trait.WATCHED] = np.log(watched * self.clock.slot_minutes / 60)
        room = np.empty((3, trait.TRAITS))
        _give_birth(work, self.geography, self.births, run, batch.ids, anchors, traits, room)
        return anchors, traits

    def homes(self, ids: Integers) -> Integers:
        """`NOWHERE` where birth is to draw one."""
        return np.full(len(ids), NOWHERE)

    def plans(self, work: Work, batch: Population, traits: Floats) -> Plans:
        size, none = len(batch.ids), np.zeros(0, np.int64)
        return Plans(np.zeros(size + 1, np.int64), none, none, np.zeros((size, 0), np.int64), 0.0)


def lives_of(
    model: Model, locations: pd.DataFrame, seed: int, max_speed_kmh: float | None, is_like: bool
) -> Lives:
    assert model.locations is not None
    parameters, territory, clock = Parameters.of(model), territory_of(locations), model.clock
    geography = parameters.geography(model.locations, locations, territory)
    births = Births(
        build_tree(territory.points, territory.home_weights),
        centrality_of(geography.table, territory.home_weights),
        parameters.second,
        parameters.mixture,
    )
    common = seed, clock, reach_m2_of(territory, clock, max_speed_kmh), row_format(locations, clock)
    return Lives(*common, is_like, geography, births, parameters.networks)


@inlined_kernel
def home_at(homes: Tree, share: float) -> int:
    """Near shares of all homes, in [0, 1), are near on the map."""
    return np.int64(homes.members[index_at_share(homes.cumulative, 0, len(homes.members), share)])  # type: ignore[return-value]


@kernel
def _give_birth(
    work: Work,
    geography: Geography,
    births: Births,
    run: _Run,
    ids: Integers,
    anchors: Integers,
    all_traits: Floats,
    room: Floats,
) -> None:
    homes, points, stream = births.homes, births.homes.points, work.stream
    for agent in range(len(ids)):
        traits, stratum = (
            all_traits[agent],
            evenly_spread(stream, run.seed, ids[agent], HOME_STRATUM),
        )
        open_stream(stream, run.seed, ids[agent], PERSONAL_PARAMETERS)
        share = (stratum + uniform(stream) / _STRATA) % 1
        home = anchors[agent, 0] if anchors[agent, 0] != NOWHERE else home_at(homes, share)
        if not run.is_like:  # then the run's length says nothing of the kind of person
            traits[trait.WATCHED] = trait_at(births.mixture, trait.WATCHED, normal(stream))
        traits[trait.CENTRALITY] = births.centrality[home]
        leg = Leg(home, NOWHERE, run.reach_m2)
        count = list_seconds(geography, 0, leg, NOWHERE, work.seconds, stream)
        weigh_seconds(work, births.second, traits, count)
        option = draw_by_scan(work.weights[:count], stream)
        second = NOWHERE if option == NOWHERE else work.seconds.locations[option]
        anchors[agent, 0], anchors[agent, 1] = home, second
        apart_m2 = 0.0 if second == NOWHERE else straight_m2(points, home, second)
        traits[trait.SECOND_KM] = trait.log_km(apart_m2)
        draw_traits(births.mixture, traits, room, stream)


@kernel
def _live(
    work: Work,
    geography: Geography,
    networks: Networks,
    run: _Run,
    batch: Population,
    born: _Born,
    stays: Stays,
) -> int:
    anchors, traits, plans = born
    memory, points, used = work.memory, geography.table.tree.points, 0
    for agent in range(len(batch.ids)):
        open_stream(work.stream, run.seed, batch.ids[agent], LIFE)
        take_in_traits(work, networks, traits[agent])
        here = home = anchors[agent, 0]
        meeting, last_meeting = plans.offsets[agent], plans.offsets[agent + 1]
        begin_life(
            memory, points, anchors[agent], traits[agent], batch.start_slots[batch.offsets[agent]]
        )
        for span in range(batch.offsets[agent], batch.offsets[agent + 1]):
            start, end = batch.start_slots[span], batch.end_slots[span]
            skip_to(memory, start)
            for slot in range(start, end):
                resumes = slot == start
                describe_situation(
                    memory, resumes, run.is_like and slot == end - 1, work.situation, work.marks
                )
                leg, place = Leg(here, home, run.reach_m2), NOWHERE
                while meeting < last_meeting and plans.slots[meeting] <= slot:
                    there = plans.places[meeting]
                    if plans.slots[meeting] == slot and within_reach(points, leg, there):
                        place = there
                    meeting += 1
                if place == NOWHERE and (
                    resumes or uniform(work.stream) < leaving_chance(work, networks)
                ):
                    shared = plans.shared_places[agent], plans.sharing
                    place = _next_place(work, geography, networks, leg, resumes, shared)
                if resumes or place not in (NOWHERE, here):
                    arrive(memory, points, place, not resumes)
                    stays.agent_ids[used], stays.start_slots[used] = batch.ids[agent], slot
                    stays.places[used] = here = place
                    used += 1
                spend_slot(memory)
                stays.end_slots[used - 1] = slot + 1
    return used


@kernel
def _next_place(
    work: Work,
    geography: Geography,
    networks: Networks,
    leg: Leg,
    resumes: bool,
    shared: tuple[Integers, float],
) -> int:
    """The origin itself if there is nowhere to go."""
    count = list_familiar(work.memory, geography.table.tree.points, leg, resumes, work.familiar)
    weigh_places(work, networks, TO_FAMILIAR, count)
    while True:
        option = draw_by_scan(work.weights[:count], work.stream)
        if option not in (NEW, FORGOTTEN):
            return leg.origin if option == NOWHERE else work.familiar.locations[option]
        others = list_elsewhere(
            work.memory, geography, leg, option, NOWHERE, work.elsewhere, work.stream
        )
        if others:
            weigh_places(work, networks, TO_ELSEWHERE, others)
            place = work.elsewhere.locations[draw_by_scan(work.weights[:others], work.stream)]
            places, sharing = shared
            if len(places) and places[0] != NOWHERE and uniform(work.stream) < sharing:
                return _shared_instead(work.memory, geography.table.tree.points, leg, place, places)
            return place
        work.weights[option] = 0.0


@kernel
def _shared_instead(memory: Memory, points: Floats, leg: Leg, chosen: int, shared: Integers) -> int:
    """The first that is as new and about as far as the chosen place, so that traits still hold."""
    from_here = trait.log_km(straight_m2(points, leg.origin, chosen))
    from_home = trait.log_km(straight_m2(points, leg.bound_for, chosen))
    for place in shared:
        seen = memory.locations[place]
        if seen.familiar or seen.is_known != memory.locations[chosen].is_known:
            continue
        longer = trait.log_km(straight_m2(points, leg.origin, place)) - from_here
        further = trait.log_km(straight_m2(points, leg.bound_for, place)) - from_home
        if max(abs(longer), abs(further)) < _ABOUT_AS_FAR and within_reach(points, leg, place):
            return place
    return chosen
