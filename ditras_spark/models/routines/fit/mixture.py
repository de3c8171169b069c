"""Fitting the mixture of traits by stochastic EM.

A trait that many share, such as having no second place, only bounds a person's score, and a missing
one says nothing of it. Each round draws such scores anew to suit the person's other traits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, ndtri

from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.jit import kernel
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.fit.estimator import Marginals, PooledMarginals
from ditras_spark.models.routines.fit.groups import LEAST_USERS_A_GROUP
from ditras_spark.models.routines.mixture import Mixture, shared_tables

_SCORES = np.linspace(-3, 3, 81)
_EM_ROUNDS = 24
# The others only find roughly where the components lie, which fewer users show.
_ROUNDS_ON_ALL_USERS = 6
_SCORES_OF_EARLY_ROUNDS = 400_000
_LEAST_USERS_A_COMPONENT = 70
_MOST_COMPONENTS = 48
# A component borrows so many users' worth of all components' variances, and of their correlations.
_BORROWED_FOR_VARIANCES = 3
_BORROWED_USERS = 60
# One that is stored borrows far more, unless there are many users to hide among.
_BORROWED_USERS_TO_STORE = 1000
_FEW_USERS = 500
# Components of few users help to tell who those were. So they must clearly fit better.
_LEAST_GAIN_A_TRAIT = 0.06
# Components get tables of their own only among many users, and only where pooling leaves a table.
_USERS_FOR_OWN_TABLES = 2_000
_POOLS_FOR_A_TABLE = 4


class ComponentMembership(NamedTuple):
    """Each user's component, or -1 for none; and each component's group."""

    component: Integers
    group: Integers

    def large(self, least_users: int) -> Integers:
        """The components that have enough users to be kept, and the largest of each group."""
        sizes = np.bincount(self.component, minlength=len(self.group))
        largest = np.zeros(self.group.max() + 1, np.int64)
        np.maximum.at(largest, self.group, sizes)
        return np.flatnonzero((sizes >= least_users) | (sizes == largest[self.group]))

    def by_group(self) -> "ComponentMembership":
        """With one component a group."""
        return ComponentMembership(self.group[self.component], np.arange(self.group.max() + 1))


def varying_traits(marginals: Marginals, fixed: Mask) -> Integers:
    """A trait that too few show is 0, and so does not vary."""
    return np.flatnonzero(
        (np.ptp(marginals.table(_standard_shares(len(fixed))), axis=1) > 0) & ~fixed
    )


def mixture_of(gaussians: "Gaussians", marginals: Marginals, varying: Integers) -> Mixture:
    """`gaussians` are over the `varying` traits. Each of the others is its median."""
    components = len(gaussians.shares)
    size = len(marginals.distributions)
    means = np.zeros((components, size))
    means[:, varying] = gaussians.means
    roots = np.tile(np.eye(size), (components, 1, 1))
    roots[:, varying[:, None], varying] = np.linalg.cholesky(gaussians.covariances)
    mixture = Mixture(_SCORES, np.zeros(0), gaussians.shares, means, roots, np.zeros(0))
    quantiles = marginals.table(mixture.shares_below())
    for trait in np.setdiff1d(range(size), varying):
        quantiles[trait] = marginals.distributions[trait].quantiles(0.5)
    tables = shared_tables(_SCORES, quantiles, means, roots)
    return mixture._replace(quantiles=quantiles, own_quantiles=tables)


def own_table(of_component: Marginals) -> Floats:
    return of_component.table(_standard_shares(len(of_component.distributions)))


def _standard_shares(traits: int) -> Floats:
    return np.tile(ndtr(_SCORES), (traits, 1))


def fit_mixture(
    marginals: PooledMarginals,
    varying: Integers,
    least_class_users: int,
    seed: int,
    may_belong: Mask | None = None,
) -> tuple[Mixture, ComponentMembership]:
    """`may_belong` is groups × users. Traits place a user whose attributes leave several open."""
    traits = marginals.traits
    release = marginals.release
    if may_belong is None:
        may_belong = np.ones((1, len(traits)), np.bool_)
    random = np.random.default_rng(seed)
    found, members = _components(traits[:, varying], may_belong, least_class_users, release, random)
    mixture = mixture_of(found, marginals, varying)
    tables = mixture.own_quantiles if len(traits) >= _USERS_FOR_OWN_TABLES else ()
    for component, table in enumerate(tables):
        own = traits[members.component == component][:, varying]
        showing = np.count_nonzero(~np.isnan(own), axis=0)
        are_many = showing >= _POOLS_FOR_A_TABLE * max(release.least_users, 5)
        if are_many.any():
            table[varying[are_many]] = own_table(PooledMarginals(own[:, are_many], release))
    return mixture, members


class Gaussians(NamedTuple):
    shares: Floats
    means: Floats
    covariances: Floats

    def log_densities(self, scores: Floats) -> Floats:
        none = np.zeros(0)
        roots: Any = np.linalg.cholesky(self.covariances)
        return Mixture(none, none, self.shares, self.means, roots, none).log_densities(scores)


def _components(
    traits: Floats,
    may_belong: Mask,
    least_users: int,
    release: Release,
    random: np.random.Generator,
) -> tuple[Gaussians, ComponentMembership]:
    users = len(traits)
    if not traits.size:
        groups = len(may_belong)
        sizes = (may_belong / np.maximum(may_belong.sum(axis=0), 1)).sum(axis=1) + 1e-300
        alike = Gaussians(sizes / sizes.sum(), np.zeros((groups, 0)), np.zeros((groups, 0, 0)))
        return alike, ComponentMembership(may_belong.argmax(axis=0), np.arange(groups))
    count = users // max(_LEAST_USERS_A_COMPONENT, 2 * least_users, int(2 * users**0.5))
    lows, highs = _share_bounds(traits)
    scores = ndtri(lows + (highs - lows) * random.uniform(1e-9, 1 - 1e-9, lows.shape))
    count = int(np.clip(count, 1, _MOST_COMPONENTS))

    def after_a_round(members: ComponentMembership, old: Any, new: Any) -> ComponentMembership:
        """From the `members` among the `old` users to those among the `new`."""
        least = math.ceil(least_users * len(members.component) / users)
        gaussians = _maximised(scores[old], members, least, _BORROWED_USERS)
        group = members.group[members.large(least)]
        own = scores[new]
        densities = np.where(may_belong[group][:, new], gaussians.log_densities(own), -np.inf)
        member = drawn_members(densities, random.random(len(own)))
        draw_scores(
            own, lows[new], highs[new], member, gaussians, lambda free: random.random(len(free))
        )
        scores[new] = own
        return ComponentMembership(member, group)

    some = _users_of_early_rounds(may_belong, traits.shape[1])
    old: Any = some
    members = _first_members(scores[some], may_belong[:, some], count, random)
    for rounds_left in range(_EM_ROUNDS, 0, -1):
        new = some if rounds_left > _ROUNDS_ON_ALL_USERS else slice(None)
        members = after_a_round(members, old, new)
        old = new
    several = _released(scores, members, least_users, release)
    one_each = _released(scores, members.by_group(), least_users, release)
    fits = [logsumexp(own.log_densities(scores), axis=0).mean() for own in (several, one_each)]
    if users < _USERS_FOR_OWN_TABLES and fits[0] - fits[1] < _LEAST_GAIN_A_TRAIT * traits.shape[1]:
        return one_each, members.by_group()
    kept = members.large(least_users)
    numbers = np.full(len(members.group), -1)
    numbers[kept] = np.arange(len(kept))
    return several, ComponentMembership(numbers[members.component], members.group[kept])


def _users_of_early_rounds(may_belong: Mask, traits: int) -> Integers:
    """The sample is in a random order, so these are its first, and the first of each group."""
    is_first_of_a_group = may_belong & (may_belong.cumsum(axis=1) <= LEAST_USERS_A_GROUP)
    is_first = np.arange(may_belong.shape[1]) < _SCORES_OF_EARLY_ROUNDS // traits
    return np.flatnonzero(is_first | is_first_of_a_group.any(axis=0))


def _first_members(
    scores: Floats, may_belong: Mask, count: int, random: np.random.Generator
) -> ComponentMembership:
    """By k-means within each group, which gets its share of `count` components."""
    draws = random.random(may_belong.shape) if len(may_belong) > 1 else 1.0
    group_of_user = (may_belong * draws).argmax(axis=0)
    component = np.empty(len(scores), np.int64)
    groups: list[int] = []
    for group in range(len(may_belong)):
        is_own = group_of_user == group
        nearest = _k_means(scores[is_own], math.ceil(count * is_own.mean()), random)
        component[is_own] = len(groups) + nearest
        groups += [group] * (nearest.max() + 1)
    return ComponentMembership(component, np.array(groups))


def _released(
    scores: Floats, members: ComponentMembership, least_users: int, release: Release
) -> Gaussians:
    users = len(scores)
    borrowed = max(_BORROWED_USERS_TO_STORE * min(_FEW_USERS / users, 1), _BORROWED_USERS)
    shares, means, covariances = _maximised(scores, members, least_users, borrowed)
    released = [
        release.gaussian(*one, users) for one in zip(means, covariances, shares, strict=True)
    ]
    return Gaussians(shares, *map(np.array, zip(*released, strict=True)))


def _share_bounds(traits: Floats) -> tuple[Floats, Floats]:
    """Of each value, the share of those below it, and of those up to it."""
    lows = np.zeros(traits.shape)
    highs = np.ones(traits.shape)
    for values, low, high in zip(traits.T.round(5), lows.T, highs.T, strict=True):
        shown = ~np.isnan(values)
        ordered = np.sort(values[shown])
        low[shown] = np.searchsorted(ordered, values[shown], "left") / len(ordered)
        high[shown] = np.searchsorted(ordered, values[shown], "right") / len(ordered)
    return lows, highs


def _k_means(scores: Floats, count: int, random: np.random.Generator) -> Integers:
    centres = scores[random.choice(len(scores), count, replace=False)]
    for _ in range(_EM_ROUNDS // 2):
        nearest = (np.square(centres).sum(axis=1) - 2 * scores @ centres.T).argmin(axis=1)
        centres = np.array([scores[nearest == one].mean(axis=0) for one in np.unique(nearest)])
    return nearest


def _maximised(
    scores: Floats, members: ComponentMembership, least_users: int, borrowed: float
) -> Gaussians:
    member = members.component
    kept = members.large(least_users)
    groups = [scores[member == one] for one in kept]
    means = np.array([group.mean(axis=0) for group in groups])
    offsets = (group - mean for group, mean in zip(groups, means, strict=True))
    scatters = np.array([own.T @ own for own in offsets])
    sizes = np.bincount(member)[kept]
    pooled = (scatters.sum(axis=0) + 10 * np.eye(scores.shape[1])) / (sizes.sum() + 10)
    variances = np.einsum("kii->ki", scatters) + _BORROWED_FOR_VARIANCES * np.diag(pooled)
    spreads = np.sqrt(variances / (sizes + _BORROWED_FOR_VARIANCES)[:, None] / np.diag(pooled))
    pooled = pooled * spreads[:, None] * spreads[..., None]
    covariances = (scatters + borrowed * pooled) / (sizes + borrowed)[:, None, None]
    return Gaussians(sizes / sizes.sum(), means, covariances)


def drawn_members(log_densities: Floats, uniforms: Floats) -> Integers:
    """From components × users."""
    chances = np.exp(log_densities - logsumexp(log_densities, axis=0))
    return (chances.cumsum(axis=0)[:-1] < uniforms).sum(axis=0)


def draw_scores(
    scores: Floats,
    lows: Floats,
    highs: Floats,
    member: Integers,
    gaussians: Gaussians,
    uniforms_for: Callable[[Integers], Floats],
) -> None:
    """One sweep of Gibbs sampling over the scores that are only bounded.

    `uniforms_for` gives a new random number for each of some users.
    """
    precisions: Any = np.linalg.inv(gaussians.covariances)
    offsets = np.ascontiguousarray(scores - gaussians.means[member])
    for trait in range(scores.shape[1]):
        free = np.flatnonzero(highs[:, trait] - lows[:, trait] > 0.01)
        variance = 1 / precisions[member[free], trait, trait]
        pull = np.empty(len(free))
        _sum_products(precisions, member, offsets, free, trait, pull)
        mean = scores[free, trait] - pull * variance
        spread = np.sqrt(variance)
        low = _score_at(lows[free, trait])
        high = _score_at(highs[free, trait])
        below = ndtr((low - mean) / spread)
        up_to = ndtr((high - mean) / spread)
        drawn = mean + spread * ndtri(below + (up_to - below) * uniforms_for(free))
        drawn = np.clip(drawn, low, high)
        offsets[free, trait] += drawn - scores[free, trait]
        scores[free, trait] = drawn


@kernel
def _sum_products(
    precisions: Floats, member: Integers, offsets: Floats, users: Integers, trait: int, into: Floats
) -> None:
    """Of each user's offsets with that row of their component's precision matrix."""
    for index, user in enumerate(users):
        weights = precisions[member[user], trait]
        total = 0.0
        for other in range(len(weights)):
            total += weights[other] * offsets[user, other]
        into[index] = total


def _score_at(shares: Floats) -> Floats:
    """Bounds come from ties, so few of them differ."""
    codes, distinct = pd.factorize(shares)
    return ndtri(np.clip(distinct, 1e-5, 1 - 1e-5))[codes]
