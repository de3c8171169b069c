"""The stays at each location in order of arrival, where a stay's contacts are easy to find.

A stay meets those that are still there when it arrives, and the unbroken run of later rows that
arrive before it leaves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ditras_spark.core.arrays import Integers, starts_run
from ditras_spark.engines.interface import Table
from ditras_spark.engines.operations import Columns, map_groups


@dataclass(frozen=True, eq=False)
class Sweep:
    """Whole locations. `starts` and `ends` lay them one after another on a single time axis."""

    stays: pa.RecordBatch
    starts: Integers
    ends: Integers

    @property
    def earlier(self) -> Integers:
        """Per stay, how many rows before it are still there."""
        gone = np.searchsorted(np.sort(self.ends), self.starts, "right")
        return np.arange(len(self.starts)) - gone

    @property
    def later(self) -> Integers:
        """Per stay, how many rows after it arrive before it leaves."""
        return np.searchsorted(self.starts, self.ends) - np.arange(len(self.starts)) - 1

    def meetings(self, own: Integers, other: Integers) -> dict[str, Any]:
        """For these pairs of rows: the two users, the location, and the slots that they share."""
        user = self.stays["user_id"]
        start = self.stays["start_slot"].to_numpy()
        end = self.stays["end_slot"].to_numpy()
        return {
            "user_id": user.take(own),
            "other_id": user.take(other),
            "location": self.stays["location"].take(own),
            "start_slot": np.maximum(start[own], start[other]),
            "end_slot": np.minimum(end[own], end[other]),
        }


def swept(stays: Table, work: Callable[[Sweep], Iterator[Columns]], schema: pa.Schema) -> Table:
    """Runs `work` on `stay_rows`. A worker holds the stays of whole locations."""
    order = ["location", "start_slot", "user_id"]
    return map_groups(stays.grouped("location"), order, lambda rows: work(_sweep_of(rows)), schema)


def _sweep_of(stays: pa.RecordBatch) -> Sweep:
    starts = stays["start_slot"].to_numpy()
    ends = stays["end_slot"].to_numpy()
    shift = np.cumsum(starts_run(stays["location"].to_numpy())) * (ends.max() - starts.min())
    return Sweep(stays, starts + shift, ends + shift)
