"""Tables of the traits' quantiles, made from released ones alone."""

import numpy as np
from scipy.special import ndtr, ndtri

from ditras_spark.core.arrays import Floats
from ditras_spark.models.fitting.release import Release

# Pooling knows nothing beyond about so many pools from either end.
_POOLS_IN_A_TAIL = 1.5
_TAIL_SCORES = 1.0
# The bandwidth in normal scores, times the root of the number of users.
_SMOOTHING = 6.0


def quantile_table(traits: Floats, shares: Floats, release: Release, copies: int = 1) -> Floats:
    """From users × traits, at traits × shares. Agents may stand for `copies` of each user."""
    release = release.for_copies(copies)
    bandwidth = _SMOOTHING * (copies / max(len(traits), 1)) ** 0.5
    pairs = zip(traits.T, shares, strict=True)
    return np.array([_quantiles(*pair, release, bandwidth) for pair in pairs])


def _quantiles(values: Floats, shares: Floats, release: Release, bandwidth: float) -> Floats:
    """Where pooling cuts off a tail, the table runs on as a Gaussian's would."""
    showing = max(int(np.count_nonzero(~np.isnan(values))), 1)
    tail = min(_POOLS_IN_A_TAIL * release.least_users / showing, 0.25)
    edge = -ndtri(tail)
    inner = max(edge - 1, 0.0)
    marks = 0, *ndtr([-edge, -inner, inner, edge]), 1
    found = release.quantiles(values, [*marks, *np.clip(shares, tail, 1 - tail)])
    least, lowest, low, high, highest, most = found[: len(marks)]
    scores = np.clip(ndtri(shares), -edge - _TAIL_SCORES, edge + _TAIL_SCORES)
    # An end that many share, as no trip at night, is a true end.
    below = np.maximum(-edge - scores, 0) * (low - lowest) * (least < lowest)
    above = np.maximum(scores - edge, 0) * (highest - high) * (most > highest)
    table = _smoothed(found[len(marks) :] + (above - below) / (edge - inner), scores, bandwidth)
    # No count or hour turns negative, and a share stays one.
    is_share = least >= 0 and most <= 1
    return np.clip(table, 0 if least >= 0 else -np.inf, 1 if is_share else np.inf)


def _smoothed(table: Floats, scores: Floats, bandwidth: float) -> Floats:
    """By local lines, which takes out a small sample's luck. A value that many share stays."""
    rises = np.diff(table) > 1e-9
    is_free = np.append(rises, True) & np.append(True, rises)
    offsets = scores - scores[:, None]
    weights = np.exp(-0.5 * (offsets / bandwidth) ** 2)
    first, second = ((weights * offsets**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights *= second - first * offsets + 1e-12
    return np.sort(np.where(is_free, weights @ table / weights.sum(axis=1), table))
