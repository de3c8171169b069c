"""The gravity law's denominator: per origin, the sum of relevance × decay over all locations.

On a large territory a far, compact group of locations counts as one at its centre of relevance,
as in the method of Barnes and Hut. Memory follows the locations, never their pairs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.evaluation.bins import Floats
from ditras_spark.generation.compiled import inlined_kernel, kernel
from ditras_spark.generation.gravity.decay import Decay, decayed, straight_m2
from ditras_spark.generation.gravity.tree import Tree, build_tree, group_weight, nearest_m2
from ditras_spark.generation.threads import map_in_threads

EXACT_UP_TO_LOCATIONS = 10_000

_WIDTH_PER_DISTANCE = 1 / 8
_ORIGINS_PER_TASK = 2048


class Falloff(NamedTuple):
    """The gravity law's decay, and beyond a calibrated model's range a steeper one."""

    decay: Decay
    range_m2: float  # infinite without calibration


@inlined_kernel
def faded(falloff: Falloff, apart_m2: float) -> float:
    return decayed(falloff.decay, apart_m2) / (1 + apart_m2 / falloff.range_m2)


def total_pulls(points: Floats, relevance: Floats, falloff: Falloff) -> Floats:
    """Each origin's own pull, at the floor of distances, is part of its total."""
    tree = build_tree(points, relevance)
    totals = np.zeros(len(points))
    if not len(tree.members):
        return totals
    centres = np.zeros((len(tree.runs), 3))
    _find_centres(tree, centres)
    opening = 0.0 if len(points) <= EXACT_UP_TO_LOCATIONS else _WIDTH_PER_DISTANCE**2

    def fill(first: int) -> None:
        part, stack = totals[first : first + _ORIGINS_PER_TASK], np.empty(len(points), np.int32)
        _sum_pulls(tree, centres, falloff, opening, first, part, stack)

    map_in_threads(fill, range(0, len(points), _ORIGINS_PER_TASK))
    return totals


@kernel
def _find_centres(tree: Tree, centres: Floats) -> None:
    for group in range(len(centres) - 1, -1, -1):  # children come after their parent
        for node in tree.children[group]:
            weight = group_weight(tree, node) if node >= 0 else tree.weights[~node]
            for axis in range(3):
                at = centres[node, axis] if node >= 0 else tree.points[~node, axis]
                centres[group, axis] += at * weight / group_weight(tree, group)


@kernel
def _sum_pulls(
    tree: Tree,
    centres: Floats,
    falloff: Falloff,
    opening: float,
    first: int,
    totals: Floats,
    stack: NDArray[np.int32],
) -> None:
    for index in range(len(totals)):
        origin, total, waiting = first + index, 0.0, 1
        stack[0] = 0 if len(centres) else ~tree.members[0]
        while waiting:
            waiting -= 1
            node = stack[waiting]
            if node < 0:
                apart_m2 = straight_m2(tree.points, origin, ~node)
                total += tree.weights[~node] * faded(falloff, apart_m2)
            elif opening > 0 and _width_m2(tree, node) <= opening * nearest_m2(tree, node, origin):
                apart_m2 = _between_m2(centres[node], tree.points[origin])
                total += group_weight(tree, node) * faded(falloff, apart_m2)
            else:
                stack[waiting], stack[waiting + 1] = tree.children[node, 0], tree.children[node, 1]
                waiting += 2
        totals[index] = total


@inlined_kernel
def _width_m2(tree: Tree, group: int) -> float:
    return _between_m2(tree.boxes[group, :3], tree.boxes[group, 3:6])


@inlined_kernel
def _between_m2(first: Floats, second: Floats) -> float:
    return (first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (first[2] - second[2]) ** 2
