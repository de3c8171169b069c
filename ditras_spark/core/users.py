"""A dataset as a model or a measure sees it: batches of whole users, on whichever engine."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Counts, Floats, Integers, Mask, occurrences
from ditras_spark.core.record_timing import TimedUsers
from ditras_spark.core.stays import StayArrays

Batches = Iterable[pa.RecordBatch]

_SPARKS_SEED = 42


@dataclass(frozen=True, eq=False)
class UserBatch:
    """`ids` has the id of each user of `stays`."""

    ids: pa.Array
    stays: StayArrays

    def only(self, kept: Mask) -> "UserBatch":
        """The users that are marked."""
        if kept.all():
            return self
        return UserBatch(self.ids.filter(kept), self.stays.only(kept[self.stays.user]))

    def parts(self, most_users: int) -> Iterator["UserBatch"]:
        part = np.arange(len(self.ids)) // most_users
        return (self.only(part == number) for number in range(part[-1] + 1))


class SurveyRows(NamedTuple):
    """Of some users, from a dataset's `trips` and any `users`.

    Attributes:
        has_usual_work: whether those who did not go to work have a `work_id` too.
    """

    trips: pa.RecordBatch
    people: pa.RecordBatch | None
    has_usual_work: bool


class Users(Protocol):
    """`work` is called on batches in any order, in other threads or on other machines."""

    @property
    def locations(self) -> pd.DataFrame: ...

    @property
    def clock(self) -> Clock: ...

    @property
    def details(self) -> Mapping[str, Any]: ...

    @property
    def id_type(self) -> pa.DataType: ...

    def timed(self) -> TimedUsers | None:
        """Their summaries of when records came, if the dataset has that part."""

    def survey_rows(self, is_wanted: Callable[[pa.Array], Mask]) -> SurveyRows | None:
        """Of those with the ids that it marks, if the dataset has trips."""

    def count(self, work: Callable[[UserBatch], Mapping[str, Counts]]) -> Mapping[str, Counts]:
        """The sums by name over all batches. A name that none gave has no counts."""

    def first(
        self,
        work: Callable[[UserBatch], Iterable[Mapping[str, Any]]],
        schema: pa.Schema,
        rows: int,
        order: Sequence[str],
    ) -> pd.DataFrame:
        """Of the columns that `work` gives, the first `rows` in that `order`."""

    def collected(
        self, work: Callable[[UserBatch], Iterable[Mapping[str, Any]]], schema: pa.Schema
    ) -> pa.Table:
        """All rows that `work` gives, in any order. They must fit in memory."""


def id_hashes(ids: pa.Array, salt: bytes | None = None) -> Integers:
    """What Spark's `xxhash64(salt, id)` gives, so that a seed chooses the users it always did."""
    seed = _SPARKS_SEED if salt is None else xxhash.xxh64_intdigest(salt, _SPARKS_SEED)
    hashes = (xxhash.xxh64_intdigest(value, seed) for value in id_bytes(ids))
    return np.fromiter(hashes, np.uint64, len(ids)).view(np.int64)


class UserLookup:
    """Finds users among some `id_hashes` of ids as text."""

    def __init__(self, hashes: Integers) -> None:
        self._order = np.argsort(hashes)
        self._sorted = hashes[self._order]

    def of(self, batch: UserBatch) -> Integers:
        """Where each user stands among the hashes, or -1."""
        own = id_hashes(batch.ids.cast(pa.string()))
        at = np.minimum(np.searchsorted(self._sorted, own), len(self._sorted) - 1)
        return np.where(self._sorted[at] == own, self._order[at], -1)


def are_users(users: Users, ids: pa.Array) -> Mask:
    """In one pass over the users."""
    if not len(ids):
        return np.zeros(0, np.bool_)
    lookup = UserLookup(id_hashes(ids.cast(pa.string())))
    found = users.count(lambda batch: {"users": occurrences(lookup.of(batch) + 1)})["users"]
    return found.dense(len(ids) + 1)[1:] > 0


def id_keys(ids: pa.Array) -> Integers:
    """For random streams: a whole number is its own key, and text is hashed."""
    return ids.to_numpy().copy() if pa.types.is_integer(ids.type) else id_hashes(ids)


def id_bytes(ids: pa.Array) -> Iterator[bytes]:
    """As Spark's hashes see them."""
    if pa.types.is_integer(ids.type):
        width = 8 if ids.type.bit_width == 64 else 4
        return (number.to_bytes(width, "little", signed=True) for number in ids.to_pylist())
    return (text.encode() for text in ids.cast(pa.string()).to_pylist())


def whole_users(
    batches: Iterable[pa.RecordBatch],
    least_rows: int = 1,
    *,
    key: str = "user_id",
) -> Iterator[pa.Table]:
    """The same rows, of which each user's lie together, cut only between users.

    With another `key`, its values take the place of users.
    """
    held: list[pa.RecordBatch] = []
    held_rows = 0
    for batch in filter(len, batches):
        users = batch[key]
        last_from = pc.index(users, users[-1]).as_py()
        is_new = last_from != 0 or (held and held[-1][key][-1] != users[0])
        if is_new and last_from >= 0 and held_rows + last_from >= least_rows:
            yield pa.Table.from_batches([*held, batch[:last_from]])
            held, held_rows, batch = [], 0, batch[last_from:]
        held.append(batch)
        held_rows += len(batch)
    if held:
        yield pa.Table.from_batches(held)


def numbered_users(ids: pa.ChunkedArray) -> tuple[pa.Array, Integers]:
    """Of rows that lie together by user: the users' ids, and each row's user, from 0."""
    column = ids.combine_chunks()
    starts = np.ones(len(column), np.bool_)
    starts[1:] = pc.not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False)
    firsts = np.flatnonzero(starts)
    return column.take(firsts), np.repeat(
        np.arange(len(firsts)), np.diff(firsts, append=len(column))
    )


class SampledAttributes(NamedTuple):
    """One entry a user of the sample, which is null or NaN where the table has none.

    Attributes:
        weights: the survey's; None if the table has no such column.
        source: what messages call the table.
    """

    columns: Mapping[str, pa.Array]
    weights: Floats | None
    source: str


# Given the `sample_keys` of some users, in rising order.
AttributeLookup = Callable[[Integers], SampledAttributes]
