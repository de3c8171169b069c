"""Generation: agents are born, and live."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ditras_spark.base.model import Model
from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.core.arrays import Floats, Integers, starts_run
from ditras_spark.core.gravity.limits import NOWHERE
from ditras_spark.core.gravity.tree import Tree, build_tree
from ditras_spark.core.purposes import Anchors, Habit, anchors_from
from ditras_spark.core.rows import row_format
from ditras_spark.core.territory import territory_of
from ditras_spark.models.routines.births import Births, give_birth
from ditras_spark.models.routines.calendar import DAY_STARTS_AT_HOUR, minute_at
from ditras_spark.models.routines.choices import GENERATING, Work, new_tape, new_work
from ditras_spark.models.routines.geography import Geography, centrality_of
from ditras_spark.models.routines.mixture import new_room
from ditras_spark.models.routines.parameters import Parameters
from ditras_spark.models.routines.records import Records
from ditras_spark.models.routines.step import NEVER, Plans, Rules, live, only_arrivals
from ditras_spark.models.routines.traits import PERSON
from ditras_spark.models.simulation.population import Population, batches, first_slots
from ditras_spark.models.simulation.simulator import Simulation, reach_m2_of
from ditras_spark.models.simulation.stays import Stays

# Agents live unseen for so many whole days before a run, so that its first day is like any other.
_WARM_UP_DAYS = 7


@dataclass(frozen=True, eq=False)
class Lives(Simulation):
    is_like: bool
    geography: Geography
    home_tree: Tree
    centrality: Floats
    parameters: Parameters

    def stays(self, batch: Population) -> Stays:
        work = self.work()
        people = self.people(work, batch)
        lived = batch if self.is_like else self._with_warm_up(batch)
        stays = np.empty((4, (lived.end_slots - lived.start_slots).sum()), np.int64)
        plans = self.plans(work, lived, people)
        used = live(work, self._rules, people, lived, plans, Stays(*stays))
        return Stays(*stays[:, :used]) if self.is_like else _from_start(stays[:, :used], batch)

    def anchors(self, batch: Population) -> Anchors:
        work = self.work()
        born = (self.people(work, part) for part in batches(batch))
        return Anchors(*np.hstack([(people["home"], work_of(people)) for people in born]))

    def work(self) -> Work:
        networks = self.parameters.packed_networks
        return new_work(self.geography, networks, self.clock, GENERATING, new_tape())

    def people(self, work: Work, batch: Population) -> Records:
        people = np.zeros(len(batch.ids), PERSON)
        watched = np.add.reduceat(batch.end_slots - batch.start_slots, batch.offsets[:-1])
        people["traits"]["watched"] = np.log(watched * self.clock.slot_minutes / 60)
        people["home"] = self.homes(batch.ids)
        births = self.births
        room = new_room(births.people, births.anchors)
        give_birth(work, births, self._rules, self.seed, batch.ids, people, room)
        return people

    def homes(self, ids: Integers) -> Integers:
        """`NOWHERE` where birth is to draw one."""
        return np.full(len(ids), NOWHERE)

    def plans(self, work: Work, batch: Population, people: Records) -> Plans:
        none = np.zeros(0, np.int64)
        return only_arrivals(np.zeros(len(people) + 1, np.int64), none, none)

    @property
    def births(self) -> Births:
        return Births(
            self.home_tree, self.centrality, self.parameters.people, self.parameters.anchors
        )

    @property
    def _rules(self) -> Rules:
        return Rules(self.reach_m2, self.is_like, self.parameters.renewal_minute)

    def _with_warm_up(self, batch: Population) -> Population:
        """From the start of a day. Where each day begins anew, one whole day is enough."""
        renewal_minute = self.parameters.renewal_minute
        is_daily = renewal_minute != NEVER
        day_start = renewal_minute if is_daily else 60 * DAY_STARTS_AT_HOUR
        minutes = (
            minute_at(first_slots(batch), self.clock.slot_minutes) - day_start
        ) % MINUTES_PER_DAY
        minutes += MINUTES_PER_DAY * (1 if is_daily else _WARM_UP_DAYS)
        start_slots = batch.start_slots.copy()
        start_slots[batch.offsets[:-1]] -= minutes // self.clock.slot_minutes
        return batch._replace(start_slots=start_slots)


def work_of(people: Records) -> Integers:
    """The second place, if its traits are those of work. Otherwise `NOWHERE`."""
    own = people["traits"]
    habit = Habit(np.exp(own["second_stay"].astype(np.float64)), own["second_days"])
    return anchors_from(people["home"], people["anchors"]["location"][:, 0], habit).work


def _from_start(columns: Integers, batch: Population) -> Stays:
    """Without the warm-up."""
    lived = Stays(*columns)
    start_slots = first_slots(batch)[np.cumsum(starts_run(lived.agent_ids)) - 1]
    np.maximum(lived.start_slots, start_slots, out=lived.start_slots)
    return Stays(*columns[:, lived.end_slots > start_slots])


def lives_of(
    model: Model, locations: pd.DataFrame, seed: int, max_speed_kmh: float | None, is_like: bool
) -> Lives:
    assert model.locations is not None
    parameters = Parameters.of(model)
    territory = territory_of(locations)
    factors = parameters.uneven_factors(model.locations, locations)
    geography = parameters.geography(model.locations, locations, territory, factors)
    home_weights = territory.home_weights * factors
    return Lives(
        seed=seed,
        clock=model.clock,
        reach_m2=reach_m2_of(territory, model.clock, max_speed_kmh),
        row_format=row_format(locations, model.clock),
        is_like=is_like,
        geography=geography,
        home_tree=build_tree(territory.points, home_weights),
        centrality=centrality_of(geography.table, home_weights),
        parameters=parameters,
    )
