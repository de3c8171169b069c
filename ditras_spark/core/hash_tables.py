"""Sets of whole numbers for kernels, which cannot allocate: an array, with linear probing."""

from ditras_spark.core.arrays import Integers
from ditras_spark.core.jit import inlined_subroutine, unsigned

NO_KEY = -1


@inlined_subroutine
def hash_table_size(most_keys: int) -> int:
    """A power of two, which leaves at least half of the rows free."""
    size = 2
    while size < 2 * most_keys:
        size *= 2
    return size


@inlined_subroutine
def row_for_key(keys: Integers, key: int) -> int:
    """The row that holds it, or else the free one where it belongs."""
    row = ((key ^ key >> 29) * 0x1E3779B97F4A7C15 >> 32) & (len(keys) - 1)
    while keys[unsigned(row)] != key and keys[unsigned(row)] != NO_KEY:
        row = (row + 1) & (len(keys) - 1)
    return row
