"""Regression trees, which split rows wherever that takes most variance out of their scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.models.routines.groups import UNKNOWN


class Column(NamedTuple):
    """`level` is per row, from 0 to `size`, or `UNKNOWN`. A split is judged by the `scores`."""

    level: Integers
    size: int
    is_ordered: bool
    scores: Floats  # rows × scores


class Leaf(NamedTuple):
    rows: Integers  # those that surely belong
    allowed: list[Mask]  # per column and level
    node: int = 0


class Split(NamedTuple):
    """An ordered column is cut after `level`. Of any other, that level stands against the rest."""

    gain: float
    node: int
    column: int
    level: int


class Limits(NamedTuple):
    """`least_gain` is in variances, as a mean over the scores. Pure chance gains about 3."""

    least_rows: int
    most_leaves: int
    least_gain: float


def root_of(columns: Sequence[Column], rows: int) -> Leaf:
    return Leaf(np.arange(rows), [np.ones(column.size, np.bool_) for column in columns])


def grown(
    leaves: Sequence[Leaf], columns: Sequence[Column], limits: Limits
) -> tuple[list[Leaf], list[Split]]:
    """The leaves in their order, and the splits. Split k makes the nodes 2k + 1 and 2k + 2."""
    leaves = list(leaves)
    offers = [_best_split(leaf, columns, limits.least_rows) for leaf in leaves]
    made: list[Split] = []
    while len(leaves) < limits.most_leaves and max(offers).gain > limits.least_gain:
        best = offers.index(max(offers))
        parts = _parts(leaves[best], offers[best], columns, first_node=2 * len(made) + 1)
        made.append(offers[best])
        leaves[best : best + 1] = parts
        offers[best : best + 1] = [_best_split(one, columns, limits.least_rows) for one in parts]
    return leaves, made


def may_belong(leaves: Sequence[Leaf], columns: Sequence[Column], rows: int) -> Mask:
    """Leaves × rows. A level that is not known allows both sides of a split."""
    mask = np.ones((len(leaves), rows), np.bool_)
    for own, leaf in zip(mask, leaves, strict=True):
        for column, allowed in zip(columns, leaf.allowed, strict=True):
            own &= allowed[column.level] | (column.level == UNKNOWN)
    return mask


def _best_split(leaf: Leaf, columns: Sequence[Column], least_rows: int) -> Split:
    best = Split(0.0, leaf.node, 0, 0)
    for number, column in enumerate(columns):
        rows = leaf.rows[column.level[leaf.rows] != UNKNOWN]
        if len(rows) < 2 * least_rows or column.size < 2 or not column.scores.size:
            continue
        level = column.level[rows]
        counts = np.bincount(level, minlength=column.size)
        sums = np.array([np.bincount(level, own, column.size) for own in column.scores[rows].T]).T
        sums -= np.outer(counts, sums.sum(axis=0) / len(rows))
        if column.is_ordered:
            counts = counts.cumsum()
            sums = sums.cumsum(axis=0)
        others = len(rows) - counts
        gains = np.square(sums).mean(axis=1) * len(rows) / np.maximum(counts * others, 1)
        gains[np.minimum(counts, others) < least_rows] = 0
        if gains.max() > best.gain:
            best = Split(float(gains.max()), leaf.node, number, int(gains.argmax()))
    return best


def _parts(leaf: Leaf, split: Split, columns: Sequence[Column], first_node: int) -> list[Leaf]:
    column = columns[split.column]
    levels = np.arange(column.size)
    first = levels <= split.level if column.is_ordered else levels == split.level
    level = column.level[leaf.rows]
    parts = []
    for node, side in enumerate((first, ~first), first_node):
        allowed = list(leaf.allowed)
        allowed[split.column] = allowed[split.column] & side
        parts.append(Leaf(leaf.rows[side[level] & (level != UNKNOWN)], allowed, node))
    return parts
