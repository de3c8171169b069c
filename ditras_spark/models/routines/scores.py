"""Users' log-likelihoods under a model of routines."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ditras_spark.base.clock import Clock
from ditras_spark.base.model import Model
from ditras_spark.core.arrays import Floats
from ditras_spark.core.stays import StayArrays, places_of
from ditras_spark.core.territory import territory_of
from ditras_spark.core.user_measures import share_by_user
from ditras_spark.models.family import UserScores
from ditras_spark.models.routines.choices import new_work
from ditras_spark.models.routines.geography import VISITS, Geography, centrality_of
from ditras_spark.models.routines.parameters import Parameters
from ditras_spark.models.routines.replay import Scoring, replay, traces_of
from ditras_spark.models.routines.traits import traits_of

_BROADENING = 0.01


@dataclass(frozen=True, eq=False)
class RoutineScorer:
    """A user's anchors and traits are those of the trace, and are taken as given."""

    parameters: Parameters
    geography: Geography
    centrality: Floats
    clock: Clock
    least: float

    def __call__(self, stays: StayArrays) -> UserScores:
        mixture, points = self.parameters.mixture, self.geography.table.tree.points
        traits = self._traits(stays)
        least = self.least / np.array([1, len(points), len(points)])
        scoring = Scoring(self.parameters.networks, least, np.zeros((stays.users, 3, 2)))
        traces = traces_of(stays, traits, np.zeros(stays.users, np.int64))
        replay(new_work(len(points), self.clock), self.geography, traces, None, scoring)
        (diary, familiar, elsewhere), rare = scoring.sums.T[0], scoring.sums.T[1].astype(np.int64)
        kind = mixture.log_densities(mixture.normal_scores(traits)).argmax(axis=0).astype(np.int32)
        return UserScores(diary, familiar + elsewhere, elsewhere, kind, rare[0], rare[1] + rare[2])

    def familiarity(self, stays: StayArrays) -> dict[str, Floats]:
        mixture, geography, places = self.parameters.mixture, self.geography, places_of(stays)
        scores = mixture.normal_scores(self._traits(stays))
        # Against one broad Gaussian, or users with usual traits would pass for familiar ones.
        broad = np.cov(scores.T) + _BROADENING * np.eye(scores.shape[1])
        usual = -np.sum(scores * np.linalg.solve(broad, scores.T).T, axis=1) / 2
        home, there = geography.area[places.homes[places.user]], geography.area[places.location]
        links = geography.affinities[0, VISITS, home, there]
        return {
            "traits": np.logaddexp.reduce(mixture.log_densities(scores)) - usual,
            "areas": share_by_user(places.user, links, 1, stays.users),
        }

    def _traits(self, stays: StayArrays) -> Floats:
        points = self.geography.table.tree.points
        return self.parameters.mixture.completed(
            traits_of(stays, points, self.centrality, self.clock)
        )


def routine_scorer(model: Model, locations: pd.DataFrame, least: float) -> RoutineScorer:
    assert model.locations is not None
    parameters, territory = Parameters.of(model), territory_of(locations)
    geography = parameters.geography(model.locations, locations, territory)
    centrality = centrality_of(geography.table, territory.home_weights)
    return RoutineScorer(parameters, geography, centrality, model.clock, least)
