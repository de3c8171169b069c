"""Replaying real users through the model's steps, to fit it or to score them."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ditras_spark.base.model import Model
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, starts_run
from ditras_spark.core.jit import kernel
from ditras_spark.core.measures import share_by_user
from ditras_spark.core.stays import StayArrays, places_of
from ditras_spark.core.territory import territory_of
from ditras_spark.core.threads import map_in_threads
from ditras_spark.models.agents import Stays, observed_like
from ditras_spark.models.family import UserScores
from ditras_spark.models.routines.choices import (
    MEASURING,
    SCORING,
    ReplayBuffer,
    Work,
    new_replay_buffer,
    new_work,
)
from ditras_spark.models.routines.geography import VISITS, Geography, centrality_of
from ditras_spark.models.routines.inputs import LEAVING, TO_ELSEWHERE, TO_FAMILIAR
from ditras_spark.models.routines.memory import describe_anchor, no_pauses
from ditras_spark.models.routines.mixture import Mixture
from ditras_spark.models.routines.parameters import Parameters
from ditras_spark.models.routines.step import NEVER, Rules, live, only_arrivals
from ditras_spark.models.routines.structs import Records, by_reference
from ditras_spark.models.routines.traces import MOST_ANCHORS, Traces
from ditras_spark.models.routines.traits import FIRST_HABIT, MEASURED, OF_AN_ANCHOR, TRAITS, Person

_STAYS_AT_ONCE = 150_000  # so that their arrays stay in the processor's cache

_BROADENING = 0.01


@dataclass(frozen=True, eq=False)
class Replay:
    stays: StayArrays
    geography: Geography
    centrality: Floats
    clock: Clock

    def people(self) -> Records:
        """As measured, with NaN for what a trace does not show."""
        offsets = self.stays.offsets
        firsts = np.flatnonzero(starts_run(offsets[:-1] // _STAYS_AT_ONCE))
        people = np.zeros(self.stays.users, Person.dtype)

        def measure(ends: tuple[int, int]) -> None:
            people[slice(*ends)] = replace(self, stays=self.stays.part(*ends))._measured()

        map_in_threads(measure, pairwise([*firsts, self.stays.users]))
        return people

    def _measured(self) -> Records:
        traces = Traces(self.stays, self.geography.table.tree.points, self.centrality, self.clock)
        people = np.zeros(self.stays.users, Person.dtype)
        people["home"] = traces.places.homes
        people["anchor_count"] = (traces.anchors >= 0).sum(axis=1)
        people["anchors"]["location"] = traces.anchors
        for name, measure in MEASURED.items():
            people["traits"][name] = measure(traces)
        for rank in range(1, int(people["anchor_count"].max(initial=0))):
            visits = traces.anchor(rank)
            for name, measure_at in OF_AN_ANCHOR.items():
                people["anchors"]["traits"][name][:, rank] = measure_at(visits)
        # Habits are counted as an agent counts its own, so only the traits above can shape them.
        known = people.copy()
        np.nan_to_num(known["traits"]["values"], copy=False)
        outcomes = self.run(self.work(MEASURING, new_replay_buffer(len(people))), known).outcomes
        people["traits"]["values"][:, FIRST_HABIT:] = outcomes["habit_shares"]
        _describe_anchors(people)
        return people

    def work(self, task: int, recorded: ReplayBuffer, networks: Records | None = None) -> Work:
        return new_work(self.geography, networks, self.clock, task, recorded)

    def run(self, work: Work, people: Records, renewal_minute: int = NEVER) -> ReplayBuffer:
        """`people` are these users, with no trait missing."""
        stays = self.stays
        plans = only_arrivals(stays.offsets, np.array(stays.start_slot), np.array(stays.location))
        rules = Rules(math.inf, True, renewal_minute)
        live(
            work,
            rules,
            people,
            observed_like(stays),
            plans,
            no_pauses(),
            Stays(*np.empty((4, 0), np.int64)),
        )
        return work.recorded


def as_agents(people: Records, mixture: Mixture) -> Records:
    """With such traits as the mixture gives, and with no more anchors."""
    agents = people.copy()
    agents["traits"]["values"] = mixture.completed(people["traits"]["values"])
    _describe_anchors(agents)
    most = round(mixture.quantiles[TRAITS.index("anchors"), -1])
    agents["anchor_count"] = np.minimum(people["anchor_count"], max(most, 1))
    return agents


def _further_anchors(people: Records) -> tuple[Floats, Integers]:
    """The traits of everyone's anchors after the second place, and whose each is."""
    rank = np.arange(MOST_ANCHORS)
    exists = (rank > 0) & (rank < people["anchor_count"][:, None])
    return people["anchors"]["traits"]["values"][exists].astype(np.float64), np.nonzero(exists)[0]


@kernel
def _describe_anchors(people: Records) -> None:
    for number in range(len(people)):
        person = by_reference(people)[number]
        for rank in range(1, person.anchor_count):
            describe_anchor(person, rank)


@dataclass(frozen=True, eq=False)
class RoutineScorer:
    """A user's anchors and traits are those of the trace, and are taken as given."""

    parameters: Parameters
    geography: Geography
    centrality: Floats
    clock: Clock
    least: float

    def __call__(self, stays: StayArrays) -> UserScores:
        replay = Replay(stays, self.geography, self.centrality, self.clock)
        return self.scores_as(as_agents(replay.people(), self.parameters.people), replay)

    def scores_as(self, people: Records, replay: Replay) -> UserScores:
        """All have the same key, so that a score does not depend on the batch."""
        work = replay.work(SCORING, new_replay_buffer(len(people)), self.parameters.packed_networks)
        work.chooser["least_chances"] = self.least / len(self.geography.area)
        work.chooser["least_chances"][LEAVING] = self.least
        outcomes = replay.run(work, people, self.parameters.renewal_minute).outcomes
        by_choice = outcomes["log_likelihood"].T
        rare = outcomes["rare"].T
        mixture = self.parameters.people
        densities = mixture.log_densities(mixture.scores_of(people["traits"]["values"]))
        return UserScores(
            diary=by_choice[LEAVING].copy(),
            places=by_choice[TO_FAMILIAR] + by_choice[TO_ELSEWHERE],
            new_places=by_choice[TO_ELSEWHERE].copy(),
            class_id=densities.argmax(axis=0).astype(np.int32),
            unseen_transitions=rare[LEAVING].copy(),
            unseen_places=rare[TO_FAMILIAR] + rare[TO_ELSEWHERE],
        )

    def familiarity(self, stays: StayArrays) -> dict[str, Floats]:
        mixture = self.parameters.people
        geography = self.geography
        people = Replay(stays, geography, self.centrality, self.clock).people()
        of_anchors, owner = _further_anchors(people)
        places = places_of(stays)
        home_area = geography.area[people["home"][places.user]]
        links = geography.affinities[0, VISITS, home_area, geography.area[places.location]]
        return {
            "traits": _fit_to(mixture, people["traits"]["values"]),
            "anchors": share_by_user(
                owner, _fit_to(self.parameters.anchors, of_anchors), 1, stays.users
            ),
            "areas": share_by_user(places.user, links, 1, stays.users),
        }


def _fit_to(mixture: Mixture, traits: Floats) -> Floats:
    """Log densities against one broad Gaussian's, or usual traits would pass for familiar ones."""
    scores = mixture.scores_of(mixture.completed(traits))
    if len(scores) < 2:
        return np.zeros(len(scores))
    broad = np.cov(scores.T) + _BROADENING * np.eye(scores.shape[1])
    usual = -np.sum(scores * np.linalg.solve(broad, scores.T).T, axis=1) / 2
    return np.logaddexp.reduce(mixture.log_densities(scores)) - usual


def routine_scorer(model: Model, locations: pd.DataFrame, least: float) -> RoutineScorer:
    assert model.locations is not None
    parameters = Parameters.of(model)
    territory = territory_of(locations)
    geography = parameters.geography(model.locations, locations, territory, factors=1.0)
    centrality = centrality_of(geography.table, territory.home_weights)
    return RoutineScorer(parameters, geography, centrality, model.clock, least)
