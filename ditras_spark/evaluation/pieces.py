"""Bringing each user's stays together cheaply.

Stored stays lie grouped by user, so they are packed into one binary value a user before the
shuffle, which then moves a hundredth of the rows. Any other order gives more pieces, and the
same result.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.clock import Clock
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.evaluation.bins import Counts
from ditras_spark.evaluation.tally import StayArrays, starts_run

_PACKED_STAY = np.dtype([("start_slot", "<i8"), ("slots", "<i4"), ("location", "<i4")])
# Spark cuts batches by rows, so this bounds a batch's memory however long the traces are.
_MOST_STAYS_IN_A_PIECE = 256


def pieces_by_user(dataset: Dataset) -> DataFrame:
    """`user_id` and packed `stays`, with the rows of each user next to each other."""
    location_ids, clock = pd.Index(dataset.locations["location_id"]), dataset.clock

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (_packed(batch, location_ids, clock) for batch in batches if batch.num_rows)

    times = [F.col(name).cast("timestamp_ntz") for name in ("start_time", "end_time")]
    stays = dataset.stays.select("user_id", "location_id", *times)
    user_type = stays.schema["user_id"].dataType.simpleString()
    pieces = stays.mapInArrow(pack, f"user_id {user_type}, stays binary")
    return pieces.repartition("user_id").sortWithinPartitions("user_id")


def _packed(batch: pa.RecordBatch, location_ids: pd.Index, clock: Clock) -> pa.RecordBatch:
    if any(column.null_count for column in batch.columns):
        raise DataError("A stay lacks its user, location or time. Make the dataset with `prepare`.")
    stays = np.empty(batch.num_rows, _PACKED_STAY)
    stays["location"] = _location_rows(batch["location_id"], location_ids)
    stays["start_slot"] = _slot_numbers(batch["start_time"], clock)
    stays["slots"] = _slot_numbers(batch["end_time"], clock) - stays["start_slot"]
    user = _user_numbers(batch["user_id"])
    order = np.argsort(user, kind="stable")
    starts_piece = starts_run(user[order])
    starts_piece[::_MOST_STAYS_IN_A_PIECE] = True
    firsts = np.flatnonzero(starts_piece)
    offsets = (np.append(firsts, len(stays)) * _PACKED_STAY.itemsize).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(stays.take(order).view(np.uint8))]
    pieces = pa.Array.from_buffers(pa.binary(), len(firsts), buffers)
    return pa.record_batch([batch["user_id"].take(order[firsts]), pieces], ["user_id", "stays"])


def _location_rows(ids: pa.Array, location_ids: pd.Index) -> Counts:
    encoded = ids.dictionary_encode()
    rows = location_ids.get_indexer(encoded.dictionary.to_numpy(zero_copy_only=False))
    if rows.min() < 0:
        unknown = encoded.dictionary[int(rows.argmin())].as_py()
        raise DataError(f"A stay is at {unknown!r}, which the locations lack. Add it to them.")
    return rows[encoded.indices.to_numpy()]


def _slot_numbers(times: pa.Array, clock: Clock) -> Counts:
    return times.cast(pa.int64()).to_numpy() // (clock.slot_seconds * 1_000_000)


def _user_numbers(user_ids: pa.Array) -> Counts:
    return user_ids.dictionary_encode().indices.to_numpy().astype(np.int64)


def whole_users(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """The same pieces, cut only between users. Spark cuts them anywhere."""
    waiting: list[pa.RecordBatch] = []
    for batch in (batch for batch in batches if batch.num_rows):
        last_user_from = pc.index(batch["user_id"], batch["user_id"][-1]).as_py()
        if last_user_from:
            yield pa.Table.from_batches([*waiting, batch.slice(0, last_user_from)])
            waiting = []
        waiting.append(batch.slice(last_user_from))
    if waiting:
        yield pa.Table.from_batches(waiting)


def unpacked(pieces: pa.Table) -> StayArrays:
    """The stays in pieces of whole users."""
    packed = pieces["stays"].to_pylist()
    stays = np.frombuffer(b"".join(packed), _PACKED_STAY)
    sizes = pc.binary_length(pieces["stays"]).to_numpy() // _PACKED_STAY.itemsize
    user = np.repeat(_user_numbers(pieces["user_id"].combine_chunks()), sizes)
    stays = stays.take(np.argsort((user << 36) + stays["start_slot"], kind="stable"))
    start_slot = stays["start_slot"].copy()
    end_slot = start_slot + stays["slots"]
    overlaps = (user[1:] == user[:-1]) & (start_slot[1:] < end_slot[:-1])
    if overlaps.any() or (end_slot <= start_slot).any():
        raise DataError(
            "A user has stays that overlap, or one that is shorter than a slot. "
            "Make the dataset with `prepare`."
        )
    return StayArrays(user, stays["location"].astype(np.int64), start_slot, end_slot)
