"""Users' segments as arrays: the same runs of typical or other slots that learning counts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.base.slot_columns import stays_in_slots
from ditras_spark.evaluation.bins import Counts
from ditras_spark.evaluation.pieces import pieces_by_user, unpacked
from ditras_spark.evaluation.tally import StayArrays, starts_run
from ditras_spark.learning.typical_weeks import segments_against_weeks, typical_weeks


@dataclass(frozen=True)
class Segments(StayArrays):
    """Users are numbered from 0, in order."""

    typical: NDArray[np.bool_]

    @property
    def users(self) -> int:
        return int(self.user[-1]) + 1

    @property
    def joined(self) -> NDArray[np.bool_]:
        """Whether each segment starts where its user's previous one ends."""
        return ~starts_run(self.user) & (self.start_slot == np.roll(self.end_slot, 1))


@dataclass(frozen=True, eq=False)
class SegmentSource:
    """`rows` has each user's rows together, and `read` turns those of whole users into arrays."""

    rows: DataFrame
    read: Callable[[pa.Table], Segments]


def against_home(dataset: Dataset) -> SegmentSource:
    return SegmentSource(pieces_by_user(dataset), _from_pieces)


def _from_pieces(pieces: pa.Table) -> Segments:
    stays = unpacked(pieces)
    at_home = stays.location == _homes(stays)[stays.user]
    return Segments(stays.user, stays.location, stays.start_slot, stays.end_slot, at_home)


def _homes(stays: StayArrays) -> Counts:
    """The most slots, then the smallest id, which is the first row of the locations."""
    pairs, pair_of_stay = np.unique(stays.user << 32 | stays.location, return_inverse=True)
    slots = np.bincount(pair_of_stay, stays.end_slot - stays.start_slot)
    best_first = pairs[np.lexsort((-slots, pairs >> 32))]
    return best_first[starts_run(best_first >> 32)] & 0xFFFFFFFF


def against_own_weeks(dataset: Dataset) -> SegmentSource:
    stays = stays_in_slots(dataset.stays, dataset.clock)
    weeks = typical_weeks(stays, dataset.clock).select("user_id", "week")
    # Segments keep only a `class_id` of their stay, so the location travels under that name.
    labelled = stays.withColumn("class_id", F.col("location_id"))
    segments = segments_against_weeks(labelled, weeks, dataset.clock)
    rows = segments.withColumnRenamed("class_id", "location_id").repartition("user_id")
    read = partial(_from_rows, pd.Index(dataset.locations["location_id"]))
    return SegmentSource(rows.sortWithinPartitions("user_id", "start_slot"), read)


def _from_rows(location_ids: pd.Index, rows: pa.Table) -> Segments:
    columns = {name: rows[name].to_numpy().copy() for name in rows.column_names}
    location = location_ids.get_indexer(columns["location_id"])
    if location.min() < 0:
        unknown = rows["location_id"][int(location.argmin())].as_py()
        raise DataError(f"A stay is at {unknown!r}, which the locations lack. Add it to them.")
    user = np.cumsum(starts_run(columns["user_id"])) - 1
    return Segments(user, location, columns["start_slot"], columns["end_slot"], columns["typical"])
