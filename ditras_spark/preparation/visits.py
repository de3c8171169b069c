"""Records or stops as numbers, and packed by user for a shuffle.

The columns of `Visits.rows`, of which each step has those that it needs:

    user                     a place in `Visits.ids`
    wall_s, instant_s        the time, on the local clock and in UTC
    end_wall_s               the end of a stay, a stop or a trip; a trip has `end_instant_s` too
    first, second            the coordinates, in the order of the axes, until it has a place
    place                    a number that sorts as the location's id does; a trip has `end_place`
    order                    a trip's number within its diary, if the table has one
    purpose, mode            of a trip, or of the one to a stop: a place among the survey's words
    origin, departure_s      of the trip to a stop
    reason                   why it is dropped, as a code of `reasons`; 0 if it is not
    rows                     how many rows of the input it stands for, if not one
    trips                    1 if a stop ends a trip
    stands_for_user          marks one visit of each user, whose reason is the user's fate
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.binary import from_binary
from ditras_spark.core.users import Batches, numbered_users, whole_users
from ditras_spark.engines.users import packed_by_user
from ditras_spark.inputs import reasons
from ditras_spark.readers.options import MOST_ROWS_PER_USER

CHUNKS = "chunks"
TIME_BITS = 35  # hold the seconds from 1900 to 2200, and a user's number may go above them

_COORDINATES = ("first", "second")
_LEAST_BATCH_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class Visits:
    ids: pa.Array
    rows: pd.DataFrame


def usable(rows: pd.DataFrame) -> pd.DataFrame:
    is_usable = rows["reason"].to_numpy() == reasons.NONE
    return rows if is_usable.all() else rows[is_usable]


def with_reason(rows: pd.DataFrame, applies: "pd.Series | np.ndarray", reason: str) -> pd.DataFrame:
    """For those rows of the mask `applies` that have none yet."""
    codes = rows["reason"].to_numpy()
    is_new = np.asarray(applies) & (codes == reasons.NONE)
    return rows.assign(reason=np.where(is_new, reasons.CODES[reason], codes))


def in_order_of_time(rows: pd.DataFrame) -> pd.DataFrame:
    """Of rows that lie together by user. Places settle ties, so the input's order never shows."""
    wall_s = rows["wall_s"].to_numpy()
    moment = (rows["user"].to_numpy() << TIME_BITS) + (wall_s - wall_s.min())
    if (moment[1:] > moment[:-1]).all():
        return rows
    order = np.argsort(moment)
    is_tied = moment[order[1:]] == moment[order[:-1]]
    tied = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
    among_tied = np.lexsort((rows["place"].to_numpy()[order[tied]], moment[order[tied]]))
    order[tied] = order[tied][among_tied]
    return rows.take(order)


def rows_of_places(places: Integers, wanted: Integers) -> Integers:
    """`places` has that of each location, in order."""
    return wanted if places[-1] == len(places) - 1 else np.searchsorted(places, wanted)


def silences_s(user: pd.Series, start_s: pd.Series, end_s: pd.Series) -> tuple[Floats, Floats]:
    """Before and after each, of rows in order. They are infinite at the ends of a user's rows."""
    between_s = start_s.to_numpy()[1:] - end_s.to_numpy()[:-1]
    between_s = np.where(np.diff(user.to_numpy()) == 0, between_s, np.inf)
    return np.append(np.inf, between_s), np.append(between_s, np.inf)


@dataclass(frozen=True)
class Packing:
    """Which columns pass on to the next step. Places that are row numbers need half the bytes."""

    fields: Sequence[str]
    has_small_places: bool

    @property
    def _dtype(self) -> np.dtype[np.void]:
        kinds = {
            "first": "<f8",
            "second": "<f8",
            "place": "<i4" if self.has_small_places else "<i8",
        }
        return np.dtype([(name, kinds.get(name, "<i8")) for name in self.fields])

    def packed(self, ids: pa.Array, rows: pd.DataFrame) -> dict[str, pa.Array]:
        records = np.empty(len(rows), self._dtype)
        for name in self.fields:
            records[name] = rows[name].to_numpy()
        user = rows["user"].to_numpy()
        firsts, chunks = packed_by_user(user, records)
        return {"user_id": ids.take(user[firsts]), CHUNKS: chunks}

    def unpacked(self, batches: Batches, id_type: pa.DataType) -> Iterator[Visits]:
        """Whole users, from chunks of packed rows that lie together by user."""
        for chunks in whole_users(self._within_limit(enlarged(batches))):
            ids, user = numbered_users(chunks["user_id"])
            records, offsets = from_binary(chunks[CHUNKS], self._dtype)
            columns = {
                "user": np.repeat(user, np.diff(offsets)),
                "reason": np.zeros(len(records), np.int8),
                **{
                    name: records[name].astype(float if name in _COORDINATES else np.int64)
                    for name in self.fields
                },
            }
            yield Visits(ids.cast(id_type), pd.DataFrame(columns, copy=False))

    def _within_limit(self, batches: Batches) -> Batches:
        """Stops before the rows of one user fill the memory."""
        last_user, held_bytes = None, 0
        for batch in batches:
            user = batch["user_id"][-1]
            own = batch[CHUNKS][pc.index(batch["user_id"], user).as_py() :]
            if user != last_user:
                held_bytes = 0
            held_bytes += pc.sum(pc.binary_length(own)).as_py()
            if held_bytes > MOST_ROWS_PER_USER * self._dtype.itemsize:
                raise DataError(
                    f"User {user.as_py()!r} has more than the limit of {MOST_ROWS_PER_USER:,} "
                    "rows. Check --user-col, or narrow --from and --to."
                )
            last_user = user
            yield batch


def enlarged(batches: Batches) -> Batches:
    """Small batches joined, since each costs a millisecond or two whatever its size."""
    held: list[pa.RecordBatch] = []
    held_bytes = 0
    for batch in filter(len, batches):
        held.append(batch)
        held_bytes += batch.nbytes
        if held_bytes >= _LEAST_BATCH_BYTES:
            yield _joined(held)
            held = []
            held_bytes = 0
    if held:
        yield _joined(held)


def _joined(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    if len(batches) == 1:
        return batches[0]
    return pa.Table.from_batches(batches).combine_chunks().to_batches()[0]
