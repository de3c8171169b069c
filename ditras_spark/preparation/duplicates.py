"""Rows that were delivered more than once."""

import numpy as np
import pandas as pd

from ditras_spark.core.arrays import Integers, Mask, starts_run
from ditras_spark.core.hash_tables import NO_KEY, hash_table_size, row_for_key
from ditras_spark.core.jit import kernel

_MIXER = 0x1E3779B97F4A7C15


def are_duplicates(rows: pd.DataFrame) -> Mask:
    """Whether an earlier row of the same user is the same in all. Users' rows lie together."""
    user = rows["user"].to_numpy()
    wall_s = rows["wall_s"].to_numpy()
    found = np.zeros(len(rows), np.bool_)
    starts = starts_run(user)
    if (starts[1:] | (wall_s[1:] > wall_s[:-1])).all():
        return found
    hashes = np.zeros(len(rows), np.int64)
    for name in rows.columns.drop("user"):
        values = rows[name].to_numpy()
        hashes += values.view(np.int64) if values.dtype.kind == "f" else values
        hashes *= _MIXER
        hashes ^= hashes >> 32  # which also clears the sign, so that none is `NO_KEY`
    offsets = np.append(np.flatnonzero(starts), len(rows))
    keys = np.empty(hash_table_size(int(np.diff(offsets).max())), np.int64)
    _mark_repeats(offsets, hashes, keys, found)
    return found


@kernel
def _mark_repeats(offsets: Integers, hashes: Integers, all_keys: Integers, found: Mask) -> None:
    for user in range(len(offsets) - 1):
        keys = all_keys[: hash_table_size(offsets[user + 1] - offsets[user])]
        keys[:] = NO_KEY
        for record in range(offsets[user], offsets[user + 1]):
            row = row_for_key(keys, hashes[record])
            found[record] = keys[row] != NO_KEY
            keys[row] = hashes[record]
