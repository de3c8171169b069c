"""Estimates from noisy counts. They use nothing else of the users, so they cost no budget."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.gravity_tree import Tree
from ditras_spark.core.random import cumulative_weights
from ditras_spark.models.privacy.budget import Noisy

_MOST_AREAS = 50_000
_FIRMNESS = 0.5
_FIRMNESSES = (0.1, 30.0)
# In deviations of the noise. A busy location among these still stands out.
_FINEST_AREA = 1 / 8
_MOST_SHIFT = 4  # likewise, as is the next
_CLEAR_COUNT = 4
_HALVINGS = 20


def shrunk(noisy: Noisy, expected: Floats, firmness: float) -> Floats:
    """Positive, and near `expected` where the noise drowns the count.

    It is the likeliest logarithm under Gaussian noise and a gamma prior of shape `firmness`.
    """
    pull = firmness * noisy.deviation**2
    excess = noisy.values - pull / np.maximum(expected, 1e-100)
    root = np.sqrt(excess**2 + 4 * pull)
    return np.where(excess > 0, (root + excess) / 2, 2 * pull / (root + np.abs(excess)))


def with_total(values: Floats, total: float) -> Floats:
    """The nearest histogram with no negative bin and this positive total."""
    descending = np.sort(values.ravel())[::-1]
    levels = (descending.cumsum() - total) / np.arange(1, values.size + 1)
    return np.maximum(values - levels[descending > levels][-1], 0)


class _Releases(Protocol):
    def deviation(self, name: str) -> float: ...

    def release(self, name: str, sums: Integers) -> Noisy: ...


def refined_weights(
    tree: Tree, weights: Floats, exact: Integers, names: Sequence[str], budget: _Releases
) -> tuple[Floats, Integers, Noisy]:
    """Releases `exact`, which is by location, once for each of `names`.

    `weights` is a guess in users. Each release's areas hold about equal weight by the one before,
    so they are small where people are. Also returns the last areas and their counts.
    """
    users = weights.sum()
    finest = np.clip(users / budget.deviation(names[-1]), 4, _MOST_AREAS)
    for level, name in enumerate(names, 1):
        area = _areas(tree, weights, users / finest ** (level / len(names)))
        sums = np.zeros(area.max() + 1, np.int64)
        np.add.at(sums, area, exact)
        noisy, expected = budget.release(name, sums), np.bincount(area, weights).astype(np.float64)
        weights = weights * (shrunk(noisy, expected, _FIRMNESS) / expected)[area]
        weights = np.maximum(weights * users / weights.sum(), 1e-12)
    return weights, area, noisy


def by_single_locations(
    tree: Tree, weights: Floats, exact: Integers, name: str, budget: _Releases
) -> Floats:
    """One release of `exact`, which is kinds of user × locations. `weights` is a guess at its sums.

    Only locations that hardly anyone is expected at are counted together.
    """
    about = max(_FINEST_AREA * budget.deviation(name), weights.sum() / _MOST_AREAS)
    area = _areas(tree, weights, about)
    sums = np.zeros((area.max() + 1, len(exact)), np.int64)
    np.add.at(sums, area, exact.T)
    values, deviation = budget.release(name, sums)
    guess = np.bincount(area, weights)
    totals = np.maximum(values.sum(axis=0), deviation)
    found = [
        _shrunk_to_total(Noisy(counts, deviation), share * guess)
        for counts, share in zip(values.T, totals / totals.sum(), strict=True)
    ]
    return weights * (np.array(found) / guess)[:, area] * weights.sum() / np.sum(found)


def _shrunk_to_total(noisy: Noisy, expected: Floats) -> Floats:
    """Near the total of `expected`. Noise lifts the empty cells, so the small counts give way."""
    firmness = _firmness(noisy, expected)
    is_small = 1 / (1 + np.square(np.maximum(noisy.values, 0) / (_CLEAR_COUNT * noisy.deviation)))
    low, high = -_MOST_SHIFT * noisy.deviation, _MOST_SHIFT * noisy.deviation
    for _ in range(_HALVINGS):
        shift = (low + high) / 2
        found = shrunk(noisy._replace(values=noisy.values - shift * is_small), expected, firmness)
        low, high = (shift, high) if found.sum() > expected.sum() else (low, shift)
    return found


def _firmness(noisy: Noisy, expected: Floats) -> float:
    """The shape of the gamma law that explains how far the counts lie off, beyond their noise."""
    weights = np.square(expected / (expected**2 + noisy.deviation**2))
    excess = weights @ (np.square(noisy.values - expected) - noisy.deviation**2)
    return float(np.clip(weights @ expected**2 / max(float(excess), 1e-100), *_FIRMNESSES))


def _areas(tree: Tree, weights: Floats, about: float) -> Integers:
    """Each location's area: the largest nodes of the tree that weigh no more than `about` × 1.5."""
    below = cumulative_weights(weights[tree.members])
    starts = np.zeros(len(weights), np.int64)
    heavy = below[tree.runs[:, 1]] - below[tree.runs[:, 0]] > 1.5 * about
    begin, left = tree.runs[heavy, 0], tree.children[heavy, 0]
    starts[np.where(left < 0, begin + 1, tree.runs[np.maximum(left, 0), 1])] = 1
    area = np.empty(len(weights), np.int64)
    area[tree.members] = starts.cumsum()
    return area
