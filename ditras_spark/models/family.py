"""What a kind of model offers. `catalogue.py` lists the kinds, and each has one folder."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ditras_spark.base.model import Model
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.segments import Segments
from ditras_spark.core.stays import StayArrays
from ditras_spark.core.territory import Territory
from ditras_spark.core.users import Users
from ditras_spark.models.interface import DiaryGenerator, TrajectoryGenerator
from ditras_spark.models.options import LearnOptions
from ditras_spark.models.simulation.simulator import Simulation


class DiaryLaw(NamedTuple):
    """A diary as generation walks it, in probabilities. Entries are ordered by row, then by τ.

    Attributes:
        rows: classes × slots × typical × (first entry, entries).
        hazards: factors of the chance of leaving after 1, 2, … typical slots. The last holds on.
    """

    rows: Integers
    stay_slots: Integers
    probabilities: Floats
    hazards: Floats


class PlaceScores(NamedTuple):
    """Each is classes × users, or has one row for all classes.

    Attributes:
        new_places: the part of the log-likelihood for where the new places lie.
        impossible: the number of choices that had no chance.
    """

    log_likelihood: Floats
    new_places: Floats
    impossible: Floats


PlaceScorer = Callable[[Segments], PlaceScores]


class UserScores(NamedTuple):
    """The columns of `score` that depend on the model, with one entry a user."""

    diary: Floats
    places: Floats
    new_places: Floats
    class_id: NDArray[np.int32]
    unseen_transitions: Integers
    unseen_places: Integers


@runtime_checkable
class JointFamily(Protocol):
    """A model whose choices of when and where depend on each other."""

    def learn(self, users: Users, options: LearnOptions) -> Model: ...

    def simulation(
        self,
        model: Model,
        locations: pd.DataFrame,
        seed: int,
        max_speed_kmh: float | None,
        is_like: bool,
    ) -> Simulation:
        """`is_like` says that agents are watched when real users were."""

    def scorer(
        self, model: Model, locations: pd.DataFrame, least: float
    ) -> Callable[[StayArrays], UserScores]:
        """No slot counts as less likely than `least`, and no place than that over all places."""

    def familiarity(self, model: Model, stays: StayArrays) -> dict[str, Floats]:
        """By name, how well each user fits those parameters that `scorer` takes as given."""


class ChainFamily(Protocol):
    """A Markov diary, and then places for it.

    `constants` are those of `rho`, `gamma` and `distance_exponent` that the user gave.
    """

    def learn(self, users: Users, options: LearnOptions) -> Model: ...

    def diary(self, model: Model) -> DiaryGenerator: ...

    def diary_law(self, model: Model) -> DiaryLaw: ...

    def places(
        self, model: Model, territory: Territory, constants: Mapping[str, float], top_k: int
    ) -> TrajectoryGenerator: ...

    def place_scorer(
        self, model: Model, territory: Territory, constants: Mapping[str, float], least: float
    ) -> PlaceScorer:
        """No choice counts as less likely than `least`."""
