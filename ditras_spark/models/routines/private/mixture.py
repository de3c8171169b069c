"""The traits' marginals, their mixture and the groups by attributes, from noisy sums.

Each user's component and scores follow from their own traits and from what is already released.
The components share their correlations, which need all the users there are.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ditras_spark.base.settings import Bounds, declared_values
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.random import IN_FIT, uniforms
from ditras_spark.models.privacy.budget import Contributions, Noisy, NoisyRelease, Vectors
from ditras_spark.models.privacy.noisy_counts import shrunk
from ditras_spark.models.routines.fit.estimator import Distribution, Marginals, Traits
from ditras_spark.models.routines.fit.mixture import (
    Gaussians,
    draw_scores,
    drawn_members,
    mixture_of,
)
from ditras_spark.models.routines.groups import UNKNOWN, Groups, levels_of
from ditras_spark.models.routines.mixture import Mixture
from ditras_spark.models.routines.network import Floats32
from ditras_spark.models.routines.private import plan
from ditras_spark.models.routines.private.plan import COVARIANCE, MEANS, MIXTURE_STEPS, SPREADS
from ditras_spark.models.routines.private.priors import WORK_SHARE, Scale

# In deviations. A bin counts if it, or a run of bins around it, stands so far above the noise.
_CLEAR = 3.3
_RUNS = (3, 7)
# Among fewer users than so many deviations, one false bin would be much of everyone.
_FEW_USERS = 30
_CLEAR_AMONG_FEW = 5.0
# If the clear bins hold fewer of the users than this, plain people make up the rest.
_EXPECTED_CLEAR_SHARE = 0.8

_MOST_COMPONENTS = 48
# A component has so many times the users of the noise in a step of k-means.
_USERS_BY_NOISE = 25
_OUTERMOST_SHARES = (0.002, 0.998)
_COUNT_WEIGHT = 0.25  # of a user's count beside their scores, as a share of those scores' length
_LEAST_VARIANCE = 0.2  # of the one before
_MOST_NOISE = 4  # as the variance of the eigenvalues. Beyond it, none is believed.
_SWEEPS = 2
_KEPT_VARIANCE = 0.92  # what shortening the longer vectors leaves

_MOST_NUMBERS = 120
_BINS_OF_A_NUMBER = 16
_FIRMNESS = 0.3


def bins_of(values: Floats, scale: Scale) -> Integers:
    """One more bin, the last, is for what a trace does not show."""
    inner = np.searchsorted(scale.edges[1:-1], values, "right")
    return np.where(np.isnan(values), len(scale.edges) - 1, inner)


def noisy_histograms(
    release: NoisyRelease, name: str, bins: Integers, sizes: list[int], cell: Integers, cells: int
) -> tuple[list[Floats], float]:
    """From users × columns of `bins`: for each column cells × its size, and the noise in users."""
    starts = np.cumsum([0, *sizes])

    def one_hot(users: slice) -> Floats32:
        own = np.zeros((len(bins[users]), starts[-1]), np.float32)
        np.put_along_axis(own, bins[users] + starts[:-1], 1, axis=1)
        return own

    noisy = release.vector_sums(
        name, Vectors(one_hot, len(bins), starts[-1]), len(sizes) ** 0.5, cell, cells
    )
    return np.split(noisy.values, starts[1:-1], axis=1), noisy.deviation


def clear_counts(noisy: Noisy, users: float) -> Floats:
    """0 where there may be nobody. The last bin has no neighbours."""
    least = _CLEAR if users > _FEW_USERS * noisy.deviation else _CLEAR_AMONG_FEW
    heights = noisy.values / noisy.deviation
    is_clear = heights > least
    # Capped, so that one tall bin does not vouch for the empty ones beside it.
    capped = np.minimum(heights[:-1], least - 0.5)
    for run in _RUNS:
        sums = np.convolve(capped, np.ones(run))[run // 2 :][: len(capped)]
        is_clear[:-1] |= sums > least * run**0.5
    return np.maximum(noisy.values, 0) * is_clear


@dataclass(frozen=True, eq=False)
class NoisyMarginals(Marginals):
    """`release` is None for agents, who need no noise."""

    scales: list[Scale]
    counts: list[Floats]
    deviation: float
    noisy_users: float
    release: NoisyRelease | None

    @property
    def users(self) -> float:
        return self.noisy_users

    @cached_property
    def _clear(self) -> list[Floats]:
        return [clear_counts(Noisy(own, self.deviation), self.users) for own in self.counts]

    @cached_property
    def plain_shares(self) -> Floats:
        """Per trait, how much of its distribution is assumed and not seen."""
        seen = np.array([own.sum() for own in self._clear]) / self.noisy_users
        return np.maximum(1 - seen / _EXPECTED_CLEAR_SHARE, 0)

    @cached_property
    def masses(self) -> list[Floats]:
        """Per trait and bin, the users who show it."""
        masses = []
        for scale, clear, plain in zip(self.scales, self._clear, self.plain_shares, strict=True):
            assumed = np.diff(ndtr((scale.edges - scale.mean) / scale.deviation))
            masses.append(clear[:-1] + plain * self.noisy_users * assumed / assumed.sum())
        return masses

    @cached_property
    def distributions(self) -> list[Distribution]:
        return [
            Distribution(partial(_quantiles, scale, own), own.sum(), self._least_users(own, plain))
            for scale, own, plain in zip(self.scales, self.masses, self.plain_shares, strict=True)
        ]

    def _least_users(self, masses: Floats, plain_share: float) -> float:
        """What is assumed has no noise, and so keeps its tails."""
        return min(self.deviation, (masses.sum() + 1) * (0.02 if plain_share else 0.06))

    def of_agents(self, traits: Floats, copies: int) -> "NoisyMarginals":
        counts = [
            np.bincount(bins_of(values, scale), minlength=len(scale.edges)) / len(traits)
            for values, scale in zip(traits.T, self.scales, strict=True)
        ]
        return replace(self, counts=[own * self.noisy_users for own in counts], release=None)

    def mean(self, name: str, by_user: Floats, bound: float) -> float:
        if self.release is None:
            return float(np.clip(by_user, -bound, bound).mean())
        total = self.release.vector_sums(name, Vectors.of(by_user[:, None]), bound).values[0, 0]
        return float(np.clip(total / self.noisy_users, -bound, bound))

    def bounds(self, values: Floats, trait: int) -> tuple[Floats, Floats]:
        """Of each value, the shares of users below its bin and up to it. NaN may be anywhere."""
        below = np.append(0, self.masses[trait].cumsum()) / self.masses[trait].sum()
        own = bins_of(values, self.scales[trait])
        return np.append(below[:-1], 0)[own], np.append(below[1:], 1)[own]


def released_histograms(
    release: NoisyRelease, name: str, values: Floats, scales: list[Scale]
) -> NoisyMarginals:
    """One more column counts the users."""
    bins = [bins_of(own, scale) for own, scale in zip(values.T, scales, strict=True)]
    everyone = np.zeros(len(values), np.int64)
    sizes = [len(scale.edges) for scale in scales]
    (*counts, users), deviation = noisy_histograms(
        release, name, np.stack([*bins, everyone], axis=1), [*sizes, 1], everyone, 1
    )
    noisy_users = max(float(users[0, 0]), deviation)
    return NoisyMarginals(scales, [own[0] for own in counts], deviation, noisy_users, release)


def _quantiles(scale: Scale, masses: Floats, shares: ArrayLike) -> Floats:
    """Even within each bin. If all are in one, they have its middle; if none show it, it is 0."""
    filled = np.flatnonzero(masses > 1e-6 * masses.sum())
    if len(filled) < 2:
        middle = scale.edges[filled[0] : filled[0] + 2].mean() if len(filled) else 0.0
        return np.full(np.shape(shares), middle)
    ends = masses[filled].cumsum()
    wanted = np.multiply(shares, ends[-1])
    own = np.minimum(np.searchsorted(ends, wanted), len(filled) - 1)
    within = 1 - (ends[own] - wanted) / masses[filled[own]]
    return scale.edges[filled[own]] + within * np.diff(scale.edges)[filled[own]]


def noisy_mixture(
    release: NoisyRelease, name: str, traits: Traits, seed: int
) -> tuple[Mixture, Integers]:
    """Also each user's component."""
    fit = _NoisyEm(release, name, traits, seed)
    for step, _ in MIXTURE_STEPS:
        fit.assign_users()
        if step == MEANS:
            fit.move_means()
        elif step == COVARIANCE:
            fit.correlate()
        else:
            fit.widen()
    fit.assign_users()
    return mixture_of(fit.gaussians, traits.marginals, traits.varying), fit.member


class _NoisyEm:
    def __init__(self, release: NoisyRelease, name: str, traits: Traits, seed: int) -> None:
        marginals = traits.marginals
        assert isinstance(marginals, NoisyMarginals)
        self._release = release
        self._name = name
        self._keys = traits.keys
        self._users = marginals.users
        self._moments = count(2)
        self._random = np.random.default_rng(seed)  # for what concerns no user
        size = len(traits.varying)
        self._lows, self._highs, within = np.empty((3, len(traits.keys), size))
        for column, trait in enumerate(traits.varying):
            bounds = marginals.bounds(traits.values[:, trait], trait)
            self._lows[:, column], self._highs[:, column] = np.clip(bounds, *_OUTERMOST_SHARES)
            within[:, column] = self._uniforms(slice(None))
        self._scores = ndtri(self._lows + (self._highs - self._lows) * within)
        noise = release.deviation(f"{name}_{MEANS}")
        most = _MOST_COMPONENTS if size else 1
        components = int(np.clip(self._users / noise / _USERS_BY_NOISE, 1, most))
        self._shares = np.full(components, 1 / components)
        self._means = self._random.normal(0, 0.01, (components, size))
        self._covariance = np.eye(size)
        self._spreads = np.ones((components, size))
        self._has_covariance = False
        self.member = np.zeros(len(traits.keys), np.int64)

    @property
    def gaussians(self) -> Gaussians:
        spreads = self._spreads
        return Gaussians(
            self._shares, self._means, self._covariance * spreads[:, None] * spreads[..., None]
        )

    def assign_users(self) -> None:
        if not self._scores.size:
            return
        if not self._has_covariance:
            far = np.square(self._means).sum(axis=1) - 2 * self._scores @ self._means.T
            self.member = far.argmin(axis=1)
            return
        gaussians = self.gaussians
        for _ in range(_SWEEPS):
            densities = gaussians.log_densities(self._scores)
            self.member = drawn_members(densities, self._uniforms(slice(None)))
            bounds = self._lows, self._highs
            draw_scores(self._scores, *bounds, self.member, gaussians, self._uniforms)

    def move_means(self) -> None:
        """By the mean of the users' whitened offsets, so that noise keeps tight relations tight."""
        root = np.linalg.cholesky(self._covariance)
        length = max(len(root), 1) ** 0.5
        weight = _COUNT_WEIGHT * length
        offsets = self._offsets() @ np.linalg.inv(root).T
        vectors = Vectors.of(np.hstack([np.full((len(offsets), 1), weight), offsets]))
        noisy = self._release.vector_sums(
            f"{self._name}_{MEANS}", vectors, 1.15 * length, self.member, len(self._means)
        )
        deviation = noisy.deviation / weight
        sizes = np.maximum(noisy.values[:, 0] / weight, deviation)
        self._means += noisy.values[:, 1:] / (sizes + deviation)[:, None] @ root.T
        if not self._has_covariance:
            self._replace_small(sizes, 4 * deviation)
        self._shares = sizes / sizes.sum()
        self._means -= self._shares @ self._means  # scores have a mean of 0, so this is noise

    def _replace_small(self, sizes: Floats, least_users: float) -> None:
        """A component that is lost in the noise takes half of the largest."""
        for small in np.flatnonzero(sizes < least_users):
            largest = sizes.argmax()
            if small != largest:
                nudge = self._random.normal(0, 0.01, self._means.shape[1])
                self._means[small] = self._means[largest] + nudge
                sizes[[small, largest]] = sizes[largest] / 2

    def correlate(self) -> None:
        """Whitened by the last estimate, so that each round sees finer (as in CoinPress)."""
        root = np.linalg.cholesky(self._covariance)
        size = len(root)
        offsets = self._offsets() / self._spreads[self.member]
        whitened = (offsets @ np.linalg.inv(root).T).astype(np.float32)
        rows, columns = np.triu_indices(size)
        # So that a vector is as long as its matrix.
        factors = np.where(rows == columns, 1, np.sqrt(2)).astype(np.float32)

        def products(users: slice) -> Floats:
            own = whitened[users]
            return own[:, rows] * own[:, columns] * factors

        vectors = Vectors(products, len(whitened), len(rows))
        noisy = self._release.vector_sums(f"{self._name}_{COVARIANCE}", vectors, 1.1 * size + 1)
        found = np.zeros((size, size))
        entries = noisy.values[0] / factors / (_KEPT_VARIANCE * self._users)
        found[rows, columns] = found[columns, rows] = entries
        # Noise alone spreads the eigenvalues as Wigner's semicircle does.
        noise = (noisy.deviation / self._users) ** 2 * size / 2
        values, axes = np.linalg.eigh(found - np.eye(size))
        values /= 1 + noise / (0.1 + np.maximum(values**2 - 4 * noise, 0))
        values *= noise < _MOST_NOISE
        values = np.maximum(1 + values, _LEAST_VARIANCE)
        self._covariance = root @ (axes * values @ axes.T) @ root.T
        self._has_covariance = True

    def widen(self) -> None:
        """Each component's own spread of each trait."""
        scale = self._spreads * np.sqrt(np.diag(self._covariance))
        excess = np.minimum(np.square(self._offsets() / scale[self.member]), 6) - 1
        radius = 1.4 * max(scale.shape[1], 1) ** 0.5
        noisy = self._release.vector_sums(
            f"{self._name}_{SPREADS}", Vectors.of(excess), radius, self.member, len(scale)
        )
        sizes = (self._shares * self._users)[:, None]
        trust = 1 / (1 + (noisy.deviation / sizes / 0.4) ** 2)
        self._spreads *= np.sqrt(np.clip(1 + trust * noisy.values / sizes, 0.25, 3))

    def _offsets(self) -> Floats:
        return self._scores - self._means[self.member]

    def _uniforms(self, users: Integers | slice) -> Floats:
        """A user's numbers follow from their own key."""
        return uniforms(0, self._keys[users], IN_FIT, next(self._moments))


def noisy_groups(
    release: NoisyRelease,
    declaration: str,
    columns: Mapping[str, pa.Array],
    works: Mask,
    member: Integers,
    sizes: Floats,
) -> Groups:
    """`member` is each user's component, and `sizes` are the components' released users."""
    values = {name: _values_of_attribute(own) for name, own in declared_values(declaration).items()}
    bin_of_value = {name: _bins_of_attribute(own) for name, own in values.items()}
    bins = []
    for name, own in bin_of_value.items():
        level = levels_of(columns[name], values[name])
        bins.append(np.where(level == UNKNOWN, own[-1] + 1, own[level]))
    widths = [own[-1] + 2 for own in bin_of_value.values()]
    counts, deviation = noisy_histograms(
        release, plan.ATTRIBUTES, np.stack(bins, axis=1), widths, member, len(sizes)
    )
    chances = {
        name: _chances_of_attribute(Noisy(own[:, :-1], deviation), sizes, bin_of_value[name])
        for name, own in zip(values, counts, strict=True)
    }
    entries = Contributions(np.arange(len(member)), 2 * member + works)
    by_work = release.histogram(plan.WORKERS, entries, 2 * len(sizes))
    others, workers = np.maximum(by_work.values - by_work.deviation / 2, 0).reshape(-1, 2).T
    assumed = by_work.deviation
    work_shares = (workers + WORK_SHARE * assumed) / (workers + others + assumed)
    return Groups(np.arange(len(sizes)), values, chances, work_shares)


def _values_of_attribute(declared: Bounds | list[str]) -> pa.Array:
    if not isinstance(declared, Bounds):
        return pa.array(declared)
    numbers = np.linspace(*declared, _MOST_NUMBERS)
    return pa.array(np.unique(numbers.round().astype(np.int64)) if declared.are_whole else numbers)


def _bins_of_attribute(values: pa.Array) -> Integers:
    bins = len(values) if pa.types.is_string(values.type) else min(len(values), _BINS_OF_A_NUMBER)
    return np.arange(len(values)) * bins // len(values)


def _chances_of_attribute(noisy: Noisy, sizes: Floats, bin_of_value: Integers) -> Floats:
    """Where noise drowns a component's count, it follows those of all components."""
    bins = noisy.values.shape[1]
    overall = shrunk(noisy.summed((0,)), np.full(bins, sizes.sum() / bins), _FIRMNESS)
    counts = shrunk(noisy, np.outer(sizes, overall / overall.sum()), _FIRMNESS)
    chances = (counts / np.bincount(bin_of_value))[:, bin_of_value]
    return chances / chances.sum(axis=1, keepdims=True)
