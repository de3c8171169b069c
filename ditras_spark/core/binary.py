"""Runs of an array as the cells of a binary column, which engines move far faster than lists."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from ditras_spark.core.arrays import Integers


def as_binary(values: NDArray[Any], offsets: Integers) -> pa.Array:
    """Cell i has the bytes of the flat `values` from `offsets[i]` to `offsets[i + 1]`."""
    in_bytes = (offsets * values.itemsize).astype(np.int32)
    content = np.ascontiguousarray(values).view(np.uint8)
    buffers = [None, pa.py_buffer(in_bytes), pa.py_buffer(content)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def from_binary(cells: pa.Array | pa.ChunkedArray, dtype: DTypeLike) -> tuple[Any, Integers]:
    """The values of all cells, which may not be written to, and the offsets."""
    whole = cells.cast(pa.large_binary())
    if isinstance(whole, pa.ChunkedArray):
        whole = whole.combine_chunks()
    in_bytes = np.frombuffer(whole.buffers()[1], np.int64)[whole.offset :][: len(whole) + 1]
    values = np.frombuffer(whole.buffers()[2][in_bytes[0] : in_bytes[-1]], dtype)
    return values, (in_bytes - in_bytes[0]) // values.itemsize
