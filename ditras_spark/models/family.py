"""What a kind of model offers the stages. `catalogue.py` lists the kinds, and each has one folder.

Reading any model loads every family, so a family imports its kernels only where it calls them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.model import Model
from ditras_spark.base.settings import Settings
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.models.options import LearnOptions

if TYPE_CHECKING:
    from ditras_spark.core.record_timing import SlotTraces
    from ditras_spark.core.stays import StayArrays
    from ditras_spark.core.territory import Territory
    from ditras_spark.core.ties import TiedSample
    from ditras_spark.core.transitions import Segments
    from ditras_spark.core.users import AttributeLookup, Users
    from ditras_spark.models.agents import DiaryGenerator, TrajectoryGenerator
    from ditras_spark.models.simulator import Simulation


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


PlaceScorer = Callable[["Segments"], PlaceScores]


class UserScores(NamedTuple):
    """The columns of `score` that depend on the model, with one entry a user."""

    diary: Floats
    places: Floats
    new_places: Floats
    class_id: NDArray[np.int32]
    unseen_transitions: Integers
    unseen_places: Integers


UserScorer = Callable[["Segments"], UserScores]
# Gives records in order: their stays, and their seconds. It takes stays, their users' keys, a seed,
# and for each user the second of the first record or `NO_RECORD`.
Recorder = Callable[["SlotTraces", Integers, int, Integers], Iterator[tuple[Integers, Integers]]]
# Under each heading, facts by their labels. A fact is text or any other JSON value.
Description = dict[str, Mapping[str, Any]]


class Run(NamedTuple):
    """What `generate` asks of a model.

    Attributes:
        options: all of its settings, for the family to take or refuse those that not all have.
        is_like: agents are observed when real users were.
        diary: makes the generator that the user chose in place of the model's own, if any.
        places: likewise.
    """

    options: Settings
    seed: int
    top_k: int
    max_speed_kmh: float | None
    is_like: bool
    diary: Callable[[Model], DiaryGenerator] | None
    places: Callable[[Territory], TrajectoryGenerator] | None


class Family(ABC):
    """All that the code outside `models/` may know of a kind of model.

    Attributes:
        name: as in "this model is …".
        merges: its models hold only counts, which add up.
        pools: learning pools what too few users do.
        makes_ties: it is learned with ties, and its agents have some.
        takes_persons: it learns attributes, and its `simulation` is a `PersonSimulation`.
        follows_transitions: its agents' diaries are drawn from `Model.transitions`.
        chances_source: how `chances` are found, in words.
        score_notes: what to know when reading its scores.
    """

    name: ClassVar[str]
    merges: ClassVar[bool] = False
    pools: ClassVar[bool] = True
    makes_ties: ClassVar[bool] = False
    takes_persons: ClassVar[bool] = False
    follows_transitions: ClassVar[bool] = False
    chances_source: ClassVar[str]
    score_notes: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def learn(self, users: Users, options: LearnOptions) -> Model: ...

    def learn_by_attributes(
        self, users: Users, options: LearnOptions, lookup: AttributeLookup | None
    ) -> Model:
        """`learn`, for a family that `takes_persons`."""
        raise NotImplementedError

    def rho_of(self, options: LearnOptions) -> float | None:
        """The most that learning spends, if its noise is Gaussian."""
        return None

    def with_ties(self, model: Model, sample: TiedSample, seed: int) -> Model:
        """The rest of learning, for a family that `makes_ties`."""
        raise NotImplementedError

    @abstractmethod
    def simulation(self, model: Model, locations: pd.DataFrame, run: Run) -> Simulation: ...

    def makes_records(self, model: Model) -> bool:
        return False

    def recorder(self, model: Model) -> Recorder:
        """For `generate --records`. It raises if the model cannot make any."""
        raise ConfigError(
            f"--records needs a model of routines, and this is {self.name}. Learn one with "
            "--routines."
        )

    @abstractmethod
    def scorer(
        self, model: Model, locations: pd.DataFrame, least: float, options: Settings
    ) -> UserScorer:
        """No slot counts as less likely than `least`, and no place than that over all places."""

    def familiarity(self, model: Model, stays: StayArrays) -> dict[str, Floats]:
        """By name, how well each user fits those parameters that `scorer` takes as given."""
        return {}

    @abstractmethod
    def chances(self, model: Model, first_slot: int, slots: int) -> Floats:
        """Per slot, the chance of the typical place, a trip, leaving, and starting a stay away."""

    @abstractmethod
    def tells_weekdays_apart(self, model: Model) -> bool: ...

    def summary(self, model: Model) -> list[str]:
        """Lines on what `learn` found."""
        return []

    def description(self, model: Model) -> Description:
        """What `inspect` shows besides the contents of any model."""
        return {}

    def manifest_fault(self, manifest: Mapping[str, Any]) -> str | None:
        """What is wrong with a stored `calibration`, in words."""
        return None

    def parts_fault(self, has_parameters: bool) -> str | None:
        """What is wrong with a stored model's having `parameters/`, or lacking them."""
        return None
