"""Quantiles that are nobody's own value, as a plain median, quantile or extreme would be."""

import numpy as np
from numpy.typing import ArrayLike

from ditras_spark.core.arrays import Floats, Integers

# Values that differ only by rounding count as one.
_DECIMALS = 9


def pooled_quantiles(values: ArrayLike, shares: ArrayLike, least_users: int) -> Floats:
    """Of one value a user, which is NaN for a user who shows none. All 0 if too few show one.

    A value that `least_users` share stands as it is. The others give only the means of runs of so
    many neighbours, and the quantiles are interpolated between these.
    """
    given = np.asarray(values, np.float64)
    ordered = np.sort(given[~np.isnan(given)]).round(_DECIMALS)
    if len(ordered) < least_users:
        return np.zeros(np.shape(shares))
    _, repeats = np.unique(ordered, return_counts=True)
    is_shared = np.repeat(repeats >= least_users, repeats)
    ranks = [np.flatnonzero(is_shared).astype(np.float64)]
    knots = [ordered[is_shared]]
    for stretch in _stretches(np.flatnonzero(~is_shared), least_users):
        kept = _without_tails(stretch, len(ordered), least_users)
        run = np.arange(len(kept)) * (len(kept) // least_users) // len(kept)
        ranks.append(np.bincount(run, kept) / np.bincount(run))
        knots.append(np.bincount(run, ordered[kept]) / np.bincount(run))
    rank = np.concatenate(ranks)
    order = np.argsort(rank)
    wanted = np.multiply(shares, len(ordered) - 1)
    return np.interp(wanted, rank[order], np.concatenate(knots)[order])


def pooled_quantile_of_events(
    values: Floats, user: Integers, share: float, least_users: int
) -> float:
    """Of events such as trips, sorted by user. Each user's middle one stands for all of theirs."""
    _, first, events = np.unique(user, return_index=True, return_counts=True)
    return float(pooled_quantiles(values[first + events // 2], share, least_users))


def _stretches(ranks: Integers, least_users: int) -> list[Integers]:
    """Those of consecutive ranks that are long enough.

    No run reaches into a shared value, which anyone could subtract from its mean.
    """
    stretches = np.split(ranks, np.flatnonzero(np.diff(ranks) > 1) + 1)
    return [stretch for stretch in stretches if len(stretch) >= least_users]


def _without_tails(stretch: Integers, users: int, least_users: int) -> Integers:
    """A few extreme users would make up most of a mean. They go, as far as that leaves a run."""
    is_lowest = int(stretch[0] == 0)
    is_highest = int(stretch[-1] == users - 1)
    spare = (len(stretch) - least_users) // max(is_lowest + is_highest, 1)
    tail = min(least_users - 1, spare)
    return stretch[tail * is_lowest : len(stretch) - tail * is_highest]
