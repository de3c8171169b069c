"""How traits vary between people: a Gaussian mixture copula.

Each trait is a rising function of a score, as a table of quantiles. The scores follow a mixture of
Gaussians, whose components tell apart people such as night workers. Each component draws its traits
from tables of its own, which can hold a sharp fact: that all its people start at 22:00, say.
"""

import math
from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats
from ditras_spark.core.gravity import draw_by_scan
from ditras_spark.core.jit import inlined_subroutine, prefetch, subroutine
from ditras_spark.core.random import Stream, normal, uniform
from ditras_spark.models.routines.network import Floats32

# Traits are single floats, so a shared value comes back only this exactly.
_TIED = 1e-5
_TRIES_WITHIN_A_TIE = 8


class Mixture(NamedTuple):
    scores: Floats  # evenly spaced
    quantiles: Floats  # traits × scores
    shares: Floats  # per component
    means: Floats  # components × traits
    roots: Floats  # components × traits × traits: Cholesky factors of the covariances
    own_quantiles: Floats  # components × traits × scores, standardised within the component

    def completed(self, traits: Floats32 | Floats) -> Floats:
        """With the median in place of what is missing, or does not vary between agents."""
        is_fixed = np.ptp(self.quantiles, axis=1) == 0
        return np.where(
            np.isnan(traits) | is_fixed, self.quantiles[:, len(self.scores) // 2], traits
        )

    def scores_of(self, traits: Floats) -> Floats:
        """People × traits. Tied values get the middle of their scores."""
        scores = self.scores
        columns = (
            np.interp(values + _TIED, knots, scores)
            - np.interp(_TIED - values, -knots[::-1], scores)
            for values, knots in zip(traits.T, self.quantiles, strict=True)
        )
        return np.stack(list(columns), axis=1) / 2

    def log_densities(self, scores: Floats) -> Floats:
        """Components × people: each one's share times its density, but for a constant."""
        singles = np.ascontiguousarray(scores.T, np.float32)
        squares = []
        for mean, inverse in zip(self.means, np.linalg.inv(self.roots), strict=True):
            deviates = inverse.astype(np.float32) @ singles
            deviates -= (inverse @ mean).astype(np.float32)[:, None]
            squares.append(np.einsum("ij,ij->j", deviates, deviates))
        volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return (np.log(self.shares) - volumes)[:, None] - np.array(squares) / 2

    def shares_below(self) -> Floats:
        """Traits × scores: the share of people whose score is lower."""
        from scipy.special import ndtr

        spreads = np.linalg.norm(self.roots, axis=2)
        below = ndtr((self.scores - self.means[..., None]) / spreads[..., None])
        return np.einsum("k,kts->ts", self.shares, below)


def shared_tables(scores: Floats, quantiles: Floats, means: Floats, roots: Floats) -> Floats:
    """`own_quantiles` for components that know no more than the common table."""
    common = means[..., None] + np.linalg.norm(roots, axis=2)[..., None] * scores
    tables = np.empty(common.shape)
    for trait, knots in enumerate(quantiles):
        tables[:, trait] = np.interp(common[:, trait], scores, knots)
    return tables


def new_trait_buffer(*mixtures: Mixture) -> Floats:
    return np.empty((3, max(size for mixture in mixtures for size in mixture.means.shape)))


@inlined_subroutine
def with_shares(mixture: Mixture, shares: Floats) -> Mixture:
    return Mixture(
        mixture.scores,
        mixture.quantiles,
        shares,
        mixture.means,
        mixture.roots,
        mixture.own_quantiles,
    )


@inlined_subroutine
def trait_at(mixture: Mixture, trait: int, score: float) -> float:
    return _looked_up(mixture.scores, mixture.quantiles[trait], score)


@inlined_subroutine
def _knot_at(scores: Floats, score: float) -> float:
    return min(max((score - scores[0]) / (scores[1] - scores[0]), 0.0), len(scores) - 1.0)


@inlined_subroutine
def _looked_up(scores: Floats, knots: Floats, score: float) -> float:
    at = _knot_at(scores, score)
    below = min(int(at), len(scores) - 2)
    return knots[below] + (at - below) * (knots[below + 1] - knots[below])


@subroutine
def draw_traits(
    mixture: Mixture, given: int, traits: Floats32, buffer: Floats, stream: Stream
) -> None:
    """Draws all but the first `given`, to suit those. `buffer` is from `new_trait_buffer`."""
    known = buffer[0, :given]
    deviates = buffer[1]
    weights = buffer[2, : len(mixture.shares)]
    for trait in range(given):
        known[trait] = _score_of(mixture, trait, traits[trait], stream)
    for component in range(len(weights)):
        share = mixture.shares[component]
        weights[component] = share * _density(mixture, component, known, deviates) if share else 0.0
    component = max(draw_by_scan(weights, stream), 0)
    _density(mixture, component, known, deviates)
    tables = mixture.own_quantiles[component]
    scores = buffer[0]
    for trait in range(given, len(traits)):
        deviates[trait] = normal(stream)
        root = mixture.roots[component, trait]
        offset = variance = 0.0
        for other in range(trait + 1):
            offset += root[other] * deviates[other]
            variance += root[other] ** 2
        scores[trait] = offset / math.sqrt(variance)
        prefetch(tables, trait * tables.shape[1] + int(_knot_at(mixture.scores, scores[trait])))
    for trait in range(given, len(traits)):  # by now the tables, which are large, have arrived
        traits[trait] = _looked_up(mixture.scores, tables[trait], scores[trait])


@inlined_subroutine
def any_score(mixture: Mixture, trait: int, stream: Stream) -> float:
    """That of a random person."""
    component = max(draw_by_scan(mixture.shares, stream), 0)
    variance = 0.0
    for other in range(trait + 1):
        variance += mixture.roots[component, trait, other] ** 2
    return mixture.means[component, trait] + math.sqrt(variance) * normal(stream)


@inlined_subroutine
def _density(mixture: Mixture, component: int, known: Floats, deviates: Floats) -> float:
    """Of the known scores. Leaves in `deviates` the standard normal numbers that lead to them."""
    root = mixture.roots[component]
    squares = 0.0
    volume = 1.0
    for trait in range(len(known)):
        rest = known[trait] - mixture.means[component, trait]
        for other in range(trait):
            rest -= root[trait, other] * deviates[other]
        deviates[trait] = rest / root[trait, trait]
        squares += deviates[trait] ** 2
        volume *= root[trait, trait]
    return math.exp(-0.5 * squares) / volume


@subroutine
def _score_of(mixture: Mixture, trait: int, value: float, stream: Stream) -> float:
    """A value that many share, such as the same hours observed, gets any of their scores."""
    scores = mixture.scores
    knots = mixture.quantiles[trait]
    below = up_to = 0
    for knot in knots:
        below += knot < value - _TIED
        up_to += knot <= value + _TIED
    if below == up_to:
        if below == 0 or below == len(knots):
            return scores[min(below, len(knots) - 1)]
        part = (value - knots[below - 1]) / (knots[below] - knots[below - 1])
        return scores[below - 1] + part * (scores[1] - scores[0])
    for _ in range(_TRIES_WITHIN_A_TIE):
        score = any_score(mixture, trait, stream)
        if (below == 0 or scores[below] <= score) and (
            up_to == len(knots) or score <= scores[up_to - 1]
        ):
            return score
    return scores[below] + uniform(stream) * (scores[up_to - 1] - scores[below])
