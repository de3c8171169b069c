"""Kinds of array, steps on them, and sparse counts that add up the same in any order."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_ROWS_PER_CHUNK = 1_000_000

# Cells up to this are counted in a plain array, which needs no sorting.
_MOST_DENSE_CELLS = 2**21


def expanded(sizes: Integers) -> tuple[Integers, Integers]:
    """`sizes[i]` rows for each i: the i of each row, and its number among those of that i."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]


def chunks(sizes: Integers) -> Iterator[slice]:
    """Runs of items that expand to about a million rows each, which bounds a worker's memory."""
    numbers = (np.cumsum(sizes) - sizes) // _ROWS_PER_CHUNK
    cuts = [*np.flatnonzero(np.diff(numbers, prepend=-1)), len(sizes)]
    return (slice(begin, end) for begin, end in pairwise(cuts))


def starts_run(values: Integers | Floats) -> Mask:
    """Whether each value differs from the one before it."""
    starts = np.ones(len(values), dtype=np.bool_)
    starts[1:] = values[1:] != values[:-1]
    return starts


class Counts(NamedTuple):
    """Each of `cells` occurs once, in order."""

    cells: Integers
    counts: Integers

    def dense(self, size: int) -> Integers:
        counts = np.zeros(size, np.int64)
        counts[self.cells] = self.counts
        return counts


NO_COUNTS = Counts(np.zeros(0, np.int64), np.zeros(0, np.int64))


def sparse(counts: Integers) -> Counts:
    cells = np.flatnonzero(counts)
    return Counts(cells, counts.ravel()[cells])


def occurrences(cells: Integers) -> Counts:
    if len(cells) and cells.min() >= 0 and cells.max() < _MOST_DENSE_CELLS:
        return sparse(np.bincount(cells))
    return Counts(*np.unique(cells, return_counts=True))


def added(parts: Sequence[Counts]) -> Counts:
    """The parts' cells may repeat."""
    cells = np.concatenate([part.cells for part in (NO_COUNTS, *parts)])
    counts = np.concatenate([part.counts for part in (NO_COUNTS, *parts)])
    order = np.argsort(cells, kind="stable")
    firsts = np.flatnonzero(starts_run(cells[order]))
    return Counts(cells[order[firsts]], np.add.reduceat(counts[order], firsts))
