"""What the fit may learn of its users, and what an estimator, pooled or private, must tell it.

The fit works on each user alone: it measures traits and replays choices. Whatever is summed over
users, and so all that a model stores, comes back from an estimator.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ditras_spark.base.model import Model
from ditras_spark.base.units import WEEKDAYS
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.stays import StayArrays
from ditras_spark.models.agents import ObservedSpans
from ditras_spark.models.privacy.budget import Noisy
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.geography import Geography
from ditras_spark.models.routines.groups import Groups
from ditras_spark.models.routines.mixture import Mixture
from ditras_spark.models.routines.network import Inputs, Network
from ditras_spark.models.routines.replay import Replay
from ditras_spark.models.routines.simulator import Lives
from ditras_spark.models.routines.structs import Records

# Pooling knows nothing beyond about so many pools from either end.
_POOLS_IN_A_TAIL = 1.5
_TAIL_SCORES = 1.0
# The bandwidth in normal scores, times the root of the number of users.
_SMOOTHING = 6.0


class Distribution(NamedTuple):
    """Of one trait, as released.

    Attributes:
        quantiles: at given shares.
        users: how many show the trait.
        least_users: nothing is known of fewer.
    """

    quantiles: Callable[[ArrayLike], Floats]
    users: float
    least_users: float


class Marginals(ABC):
    """What is released of each trait by itself."""

    @property
    @abstractmethod
    def distributions(self) -> Sequence[Distribution]: ...

    @abstractmethod
    def of_agents(self, traits: Floats, copies: int) -> "Marginals":
        """Blurred as these are, for agents who stand for `copies` of each user."""

    @abstractmethod
    def mean(self, name: str, by_user: Floats, bound: float) -> float:
        """Of one value for each of the same users. Those beyond ± `bound` may count as that."""

    @property
    @abstractmethod
    def users(self) -> float: ...

    def table(self, shares: Floats) -> Floats:
        """At traits × shares."""
        bandwidth = _SMOOTHING / max(self.users, 1) ** 0.5
        pairs = zip(self.distributions, shares, strict=True)
        return np.array([_quantiles(*pair, bandwidth) for pair in pairs])


@dataclass(frozen=True, eq=False)
class PooledMarginals(Marginals):
    """`traits` is users × traits."""

    traits: Floats
    release: Release
    copies: int = 1

    @property
    def distributions(self) -> list[Distribution]:
        release = self.release
        showing = np.count_nonzero(~np.isnan(self.traits), axis=0)
        return [
            Distribution(partial(release.quantiles, values), users, release.least_users)
            for values, users in zip(self.traits.T, showing, strict=True)
        ]

    def of_agents(self, traits: Floats, copies: int) -> "PooledMarginals":
        return PooledMarginals(traits, self.release.for_copies(copies), copies)

    def mean(self, name: str, by_user: Floats, bound: float) -> float:
        return self.release.mean(by_user)

    @property
    def users(self) -> float:
        return len(self.traits) / self.copies


def _quantiles(distribution: Distribution, shares: Floats, bandwidth: float) -> Floats:
    """Where a tail is cut off, the table runs on as a Gaussian's would."""
    tail = min(_POOLS_IN_A_TAIL * distribution.least_users / max(distribution.users, 1), 0.25)
    edge = -ndtri(tail)
    inner = max(edge - 1, 0.0)
    landmarks = 0, *ndtr([-edge, -inner, inner, edge]), 1
    found = distribution.quantiles([*landmarks, *np.clip(shares, tail, 1 - tail)])
    least, lowest, low, high, highest, most = found[: len(landmarks)]
    scores = np.clip(ndtri(shares), -edge - _TAIL_SCORES, edge + _TAIL_SCORES)
    # An end that many share, as no trip at night, is a true end.
    below = np.maximum(-edge - scores, 0) * (low - lowest) * (least < lowest)
    above = np.maximum(scores - edge, 0) * (highest - high) * (most > highest)
    table = _smoothed(found[len(landmarks) :] + (above - below) / (edge - inner), scores, bandwidth)
    # No count or hour turns negative, and a share stays one.
    is_share = least >= 0 and most <= 1
    return np.clip(table, 0 if least >= 0 else -np.inf, 1 if is_share else np.inf)


def _smoothed(table: Floats, scores: Floats, bandwidth: float) -> Floats:
    """By local lines, which takes out a small sample's luck. A value that many share stays."""
    rises = np.diff(table) > 1e-9
    is_free = np.append(rises, True) & np.append(True, rises)
    offsets = scores - scores[:, None]
    weights = np.exp(-0.5 * (offsets / bandwidth) ** 2)
    first = (weights * offsets).sum(axis=1, keepdims=True)
    second = (weights * offsets**2).sum(axis=1, keepdims=True)
    weights *= second - first * offsets + 1e-12
    return np.sort(np.where(is_free, weights @ table / weights.sum(axis=1), table))


class FittedUsers(NamedTuple):
    """The users that are fitted. This is not released."""

    stays: StayArrays
    keys: Integers
    folds: Integers


@dataclass(frozen=True, eq=False)
class FittedGeography:
    """Most are as `Parameters` has them.

    Attributes:
        by_fold: explains each user without their own fold.
        seconds_by_use: `USES` × locations: the users whose second place that is.
    """

    locations: pd.DataFrame
    by_fold: Geography
    centres: Integers
    affinities: Floats
    rhythms: Floats
    unevenness: float
    thin_below: float
    seconds_by_use: Floats


class Observation(NamedTuple):
    """When users were observed.

    Attributes:
        spans: for agents that are to be measured as the users were.
        renewal_minute: as in `Rules`.
        is_one_day: all were observed on the same day.
    """

    spans: ObservedSpans
    renewal_minute: int
    is_one_day: bool

    def unused_inputs(self, inputs: Inputs) -> set[str]:
        """A choice that knew when observation ends would not suit a longer life.

        If all were observed on one day, the weekday would only tell whether it is past midnight.
        """
        weekdays = (f"categories.{day.lower()}" for day in WEEKDAYS if self.is_one_day)
        return {"traits.watched", *weekdays} if inputs.slot else set()


class Traits(NamedTuple):
    """Of people, or of one anchor of each.

    Attributes:
        values: users × traits, which are not released.
        keys: of those users.
        varying: the traits that differ between agents.
    """

    values: Floats
    keys: Integers
    marginals: Marginals
    varying: Integers


class Mixtures(NamedTuple):
    people: Mixture
    anchors: Mixture
    groups: Groups


class Estimator(ABC):
    """It has made its passes over the dataset. The fit calls its methods in their order here."""

    sample: FittedUsers
    places: FittedGeography
    observation: Observation

    @abstractmethod
    def marginals(self, values: Floats, names: tuple[str, ...]) -> Marginals:
        """Of the people's traits, and then of the anchors'."""

    @abstractmethod
    def mixtures(self, people: Traits, anchors: Traits, works: Mask) -> Mixtures:
        """`works` is per user."""

    @abstractmethod
    def users_by(self, name: str, cell: Integers, cells: int) -> Noisy:
        """How many there are in each cell, from one `cell` for each of some users."""

    @abstractmethod
    def networks(
        self, replay: Replay, users: Records, lives_with: Callable[[dict[str, Network]], Lives]
    ) -> dict[str, Network]:
        """`lives_with` gives the model's agents under some networks."""

    @abstractmethod
    def can_correct(self) -> bool:
        """Whether the marginals are sure enough to hold agents to."""

    @abstractmethod
    def model(self, lives: Lives, homes: Integers) -> Model:
        """With all else that a model has. `homes` is per user."""
