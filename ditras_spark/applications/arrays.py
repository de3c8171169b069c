"""Steps on arrays that several applications take."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ditras_spark.evaluation.bins import Counts

_ROWS_PER_CHUNK = 1_000_000


def expanded(sizes: Counts) -> tuple[Counts, Counts]:
    """`sizes[i]` rows for each i: the i of each row, and its number among those of that i."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]


def chunks(sizes: Counts) -> Iterator[slice]:
    """Runs of items that expand to about a million rows each, which bounds a worker's memory."""
    numbers = (np.cumsum(sizes) - sizes) // _ROWS_PER_CHUNK
    cuts = [*np.flatnonzero(np.diff(numbers, prepend=-1)), len(sizes)]
    return (slice(begin, end) for begin, end in pairwise(cuts))
