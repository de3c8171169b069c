"""Counts of users by location, with those of rarely visited locations spread over areas."""

import numpy as np
from numpy.typing import NDArray

from ditras_spark.core.arrays import Floats, Integers, Marks
from ditras_spark.core.compiled import kernel
from ditras_spark.core.gravity.tree import build_tree
from ditras_spark.core.stays import Places

_OPEN = -1.0


def representative_places(places: Places, keys: Integers) -> Marks:
    """One of each user's places away from home, chosen by the user's random key.

    Visitors do not add up over an area, since one person may visit all of it. These do.
    """
    away = np.maximum(np.bincount(places.user) - 1, 1)
    return places.rank == (1 + (keys >> 16) % away)[places.user]


class LocationPools:
    """The areas are nodes of a k-d tree over all locations, which depends on no user."""

    def __init__(self, points: Floats, least_users: int) -> None:
        self._children = build_tree(points, np.ones(len(points))).children
        self._least_users = least_users

    def pooled(self, users: Floats, representatives: Floats) -> Floats:
        """A location with enough `users` keeps its count, and the others get their pool's mean.

        Going up the tree, a pool closes once it has enough `representatives`, among whom nobody
        counts twice. What is still open at the root is left out.
        """
        is_thin = users < self._least_users
        thin = np.stack([representatives, users, np.ones(len(users))], axis=1) * is_thin[:, None]
        groups, pooled = len(self._children), np.where(is_thin, 0.0, users)
        _pool(self._children, thin, self._least_users, np.zeros((groups, 4)), pooled)
        return pooled

    def without_each_fold(self, users: Floats, representatives: Floats) -> Floats:
        """From folds × locations: a row for all folds but each, and a last one for all."""
        all_users, all_representatives = users.sum(axis=0), representatives.sum(axis=0)
        folds = zip([*users, 0], [*representatives, 0], strict=True)
        return np.array([self.pooled(all_users - u, all_representatives - r) for u, r in folds])


@kernel
def _pool(
    children: NDArray[np.int32], thin: Floats, least: int, groups: Floats, pooled: Floats
) -> None:
    """`groups` gets the three sums of `thin` and the pool's mean. Parents come before children."""
    for group in range(len(children) - 1, -1, -1):
        own = groups[group]
        for child in children[group]:
            if child < 0 or groups[child, 3] == _OPEN:
                for column in range(3):
                    own[column] += thin[~child, column] if child < 0 else groups[child, column]
        own[3] = own[1] / own[2] if own[0] >= least else _OPEN
    for group in range(len(children)):
        mean = max(groups[group, 3], 0.0)
        for child in children[group]:
            if child < 0:
                pooled[~child] += mean * thin[~child, 2]
            elif groups[child, 3] == _OPEN:
                groups[child, 3] = mean
