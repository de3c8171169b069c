"""Records: named fields at fixed places, which a kernel is handed as a single pointer."""

import dis
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ditras_spark.core.vectors import LANES, LINE_BYTES

_WORD_BYTES = 8

Record = Any
Records = NDArray[np.void]


def record(integers: str = "", floats: str = "", **others: Any) -> np.dtype[np.void]:
    """`integers` and `floats` are names with spaces between. `others` are numpy's types.

    A field that fills whole cache lines begins with one, as does the record itself if it has any.
    """
    fields = dict.fromkeys(integers.split(), "i8") | dict.fromkeys(floats.split(), "f8") | others
    kinds = {name: np.dtype(kind) for name, kind in fields.items()}
    offsets = []
    size = 0
    widest = _WORD_BYTES
    for kind in kinds.values():
        alignment = _WORD_BYTES if kind.itemsize % LINE_BYTES else LINE_BYTES
        offsets.append(size + -size % alignment)
        size = offsets[-1] + kind.itemsize
        widest = max(widest, alignment)
    layout = {"names": [*kinds], "formats": [*kinds.values()], "offsets": offsets}
    return np.dtype(layout | {"itemsize": size + -size % widest})  # type: ignore[call-overload]


def named_values(names: Sequence[str], size: int = 0) -> np.dtype[np.void]:
    """Single floats by name. The field `values` has them all in a row, and `size` at least.

    Zeros follow, up to a whole number of vectors.
    """
    size = max(size, len(names))
    formats = ["f4"] * len(names) + [("f4", (size,))]
    offsets = [*range(0, 4 * len(names), 4), 0]
    layout = {"names": [*names, "values"], "formats": formats, "offsets": offsets}
    return np.dtype(layout | {"itemsize": 4 * (size + -size % LANES)})  # type: ignore[call-overload]


def either(**kinds: np.dtype[np.void]) -> np.dtype[np.void]:
    """One row of `values`, which each of these kinds of `named_values` names in its own way."""
    size = max(kind["values"].shape[0] for kind in kinds.values())
    formats = [*kinds.values(), ("f4", (size,))]
    return np.dtype(
        {"names": [*kinds, "values"], "formats": formats, "offsets": [0] * len(formats)}
    )


def names_in(*tables: Callable[..., Any]) -> tuple[str, ...]:
    """A table is a kernel that sets one field a line. These are the fields, in that order.

    Reading them off the code means that a new input is written down once.
    """
    functions = (getattr(table, "py_func", table) for table in tables)
    steps = (step for function in functions for step in dis.get_instructions(function))
    return tuple(dict.fromkeys(step.argval for step in steps if step.opname == "STORE_ATTR"))
