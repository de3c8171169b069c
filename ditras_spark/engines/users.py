"""A dataset on an engine. It is what `core.users.Users` describes, written once for both.

Unless the rows are known to lie by user and in order, they have to be brought together. They are
packed into one binary value a user first, so that the shuffle mostly moves a hundredth of the rows.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import Axes, axes_of
from ditras_spark.base.schemas import TIMING_SIZES, id_array
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import NO_COUNTS, Counts, Floats, Integers, Mask, added, starts_run
from ditras_spark.core.binary import as_binary, from_binary
from ditras_spark.core.record_timing import TimedUsers, Timing
from ditras_spark.core.stays import StayArrays
from ditras_spark.core.users import Batches, SurveyRows, UserBatch, numbered_users, whole_users
from ditras_spark.engines.table import Engine, Table, filtered
from ditras_spark.storage.frames import unknown_location
from ditras_spark.storage.manifest import SURVEY

COUNTS = pa.schema({"name": pa.string(), "cell": pa.int64(), "count": pa.int64()})
_MOST_PENDING_COUNTS = 16

Work = Callable[[UserBatch], Iterable[Mapping[str, Any]]]

_PACKED_STAY = np.dtype([("start_slot", "<i8"), ("slots", "<i4"), ("location", "<i4")])
# Engines cut batches by rows, so this bounds a batch's memory however long the traces are.
_MOST_ROWS_IN_A_CHUNK = 256
_LEAST_STAYS_IN_A_BATCH = 100_000
_LEAST_TIMING_ROWS = 10_000
_LEAST_CHECKED_ROWS = 2**16


@dataclass(frozen=True, eq=False)
class EngineUsers:
    """The fields of a `Dataset`, with a table for its stays.

    Attributes:
        is_grouped: whether each user's stays lie together and in order, in one partition.
        choice: a mask of the users that count, given their ids.
        ties: `user_id` and `other_id`, if it was generated with friends.
        user_table: a `Dataset`'s `users`. `choice` does not apply to it.
        timing: a `Dataset`'s. `timed` applies `choice` to it.
        records: opens or makes a `Dataset`'s, which few need. `choice` does not apply to them.
        trips: likewise.
    """

    engine: Engine
    stays: Table
    locations: pd.DataFrame
    slot_minutes: int
    synthetic: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)
    is_grouped: bool = False
    choice: Callable[[pa.Array], Mask] | None = None
    ties: Table | None = None
    user_table: Table | None = None
    timing: Table | None = None
    records: Callable[[], Table | None] = lambda: None
    trips: Callable[[], Table | None] = lambda: None

    @property
    def clock(self) -> Clock:
        return Clock(self.slot_minutes)

    @property
    def id_type(self) -> pa.DataType:
        return self.stays.schema.field("user_id").type

    @property
    def axes(self) -> Axes:
        return axes_of(self.locations.columns)

    @property
    def chosen_timing(self) -> Table | None:
        choice = self.choice
        if self.timing is None or choice is None:
            return self.timing
        return filtered(self.timing, lambda rows: choice(rows["user_id"]))

    def timed(self) -> TimedUsers | None:
        table = self.chosen_timing
        return None if table is None else _TimingRows(table.grouped())

    def survey_rows(self, is_wanted: Callable[[pa.Array], Mask]) -> SurveyRows | None:
        trips = self.trips()
        if trips is None:
            return None

        def wanted(table: Table) -> pa.RecordBatch:
            rows = filtered(table, lambda batch: is_wanted(batch["user_id"])).collected()
            return pa.record_batch([one.combine_chunks() for one in rows.columns], rows.schema)

        people = None if self.user_table is None else wanted(self.user_table)
        has_usual_work = self.details.get(SURVEY, {}).get("has_usual_work", self.synthetic)
        return SurveyRows(wanted(trips), people, has_usual_work)

    def map(self, work: Work, schema: pa.Schema) -> Table:
        """The columns that `work` gives for each batch of users."""

        def rows(batches: Iterable[UserBatch]) -> Batches:
            for columns in chain.from_iterable(map(work, batches)):
                yield pa.RecordBatch.from_pydict(dict(columns), schema)

        return self._map_partitions(rows, schema)

    def count(self, work: Callable[[UserBatch], Mapping[str, Counts]]) -> Mapping[str, Counts]:
        return summed(self._map_partitions(lambda batches: count_rows(map(work, batches)), COUNTS))

    def first(self, work: Work, schema: pa.Schema, rows: int, order: Sequence[str]) -> pd.DataFrame:
        return self.map(work, schema).first(rows, order).to_pandas()

    def collected(self, work: Work, schema: pa.Schema) -> pa.Table:
        return self.map(work, schema).collected()

    def _map_partitions(
        self, mapper: Callable[[Iterable[UserBatch]], Batches], schema: pa.Schema
    ) -> Table:
        reader = _StayReader(id_array(self.locations), self.clock.slot_seconds * 10**6)
        table, read, choice = self.stays, reader.of_grouped, self.choice
        if not self.is_grouped:
            packed = pa.schema({"user_id": self.id_type, "stays": pa.binary()})
            table, read = table.map(reader.packed, packed).grouped(), _unpacked_users

        def of_partition(rows: Batches) -> Batches:
            batches = (b.only(choice(b.ids)) if choice else b for b in read(rows))
            return mapper(batch for batch in batches if len(batch.ids))

        return table.map(of_partition, schema)


def count_rows(parts: Iterable[Mapping[str, Counts]]) -> Batches:
    """Adds up one partition's counts, so that little is left for `summed`."""
    pending = defaultdict(list)
    for name, counts in chain.from_iterable(part.items() for part in parts):
        pending[name].append(counts)
        if len(pending[name]) > _MOST_PENDING_COUNTS:
            pending[name] = [added(pending[name])]
    for name, some in pending.items():
        total = added(some)
        yield pa.record_batch([pa.repeat(name, len(total.cells)), *total], schema=COUNTS)


def count_batches(
    table: Table, work: Callable[[pa.RecordBatch], Mapping[str, Counts]]
) -> Mapping[str, Counts]:
    """`EngineUsers.count` for any table."""
    return summed(table.map(lambda batches: count_rows(map(work, batches)), COUNTS))


def summed(rows: Table) -> Mapping[str, Counts]:
    totals = rows.sums(["name", "cell"], "count").sort_by("cell").to_pandas()
    by_name = {
        str(name): Counts(own["cell"].to_numpy(np.int64), own["count"].to_numpy(np.int64))
        for name, own in totals.groupby("name")
    }
    return defaultdict(lambda: NO_COUNTS, by_name)


@dataclass(frozen=True, eq=False)
class _StayReader:
    location_ids: pa.Array
    slot_microseconds: int

    def of_grouped(self, batches: Batches) -> Iterator[UserBatch]:
        for rows in whole_users(batches, _LEAST_STAYS_IN_A_BATCH):
            columns = self._columns(rows)
            ids, user = numbered_users(rows["user_id"])
            if len(pc.unique(ids)) < len(ids):
                raise DataError(
                    "The stays are said to lie grouped by user, but do not. If another tool "
                    "rearranged them, store them again with `write_dataset`."
                )
            yield _checked_batch(ids, StayArrays(user, *columns))

    def packed(self, batches: Batches) -> Batches:
        """`user_id` and `stays`."""
        for batch in filter(len, batches):
            stays = np.empty(len(batch), _PACKED_STAY)
            stays["location"], stays["start_slot"], end_slot = self._columns(pa.table(batch))
            stays["slots"] = end_slot - stays["start_slot"]
            user = batch["user_id"].dictionary_encode().indices.to_numpy()
            firsts, chunks = packed_by_user(user, stays)
            yield pa.record_batch([batch["user_id"].take(firsts), chunks], ["user_id", "stays"])

    def _columns(self, rows: pa.Table) -> tuple[Integers, Integers, Integers]:
        if any(column.null_count for column in rows.columns):
            raise DataError(
                "A stay lacks its user, location or time. Make the dataset with `prepare`."
            )
        start = self._slots(rows["start_time"])
        end = self._slots(rows["end_time"])
        return self._location_rows(rows["location_id"]), start, end

    def _slots(self, times: pa.ChunkedArray) -> Integers:
        return times.cast(pa.int64()).to_numpy() // self.slot_microseconds

    def _location_rows(self, ids: pa.ChunkedArray) -> Integers:
        if self._first_of_consecutive_ids is not None and pa.types.is_integer(ids.type):
            rows = ids.to_numpy().astype(np.int64, copy=False) - self._first_of_consecutive_ids
            if rows.min() >= 0 and rows.max() < len(self.location_ids):
                return rows
        found = pc.index_in(ids.cast(self.location_ids.type), self.location_ids)
        if found.null_count:
            raise unknown_location(ids.filter(found.is_null())[0].as_py())
        return found.to_numpy().astype(np.int64)

    @cached_property
    def _first_of_consecutive_ids(self) -> int | None:
        if not pa.types.is_integer(self.location_ids.type) or not len(self.location_ids):
            return None
        ids = self.location_ids.to_numpy()
        return int(ids[0]) if (np.diff(ids) == 1).all() else None


def packed_by_user(user: NDArray[Any], rows: NDArray[np.void]) -> tuple[Integers, pa.Array]:
    """One row of each chunk, which tells its user, and the chunks: rows of one user, as bytes."""
    if (user[1:] < user[:-1]).any():
        order = np.argsort(user, kind="stable")
        firsts, chunks = packed_by_user(user[order], rows.take(order))
        return order[firsts], chunks
    starts_chunk = starts_run(user)
    starts_chunk[::_MOST_ROWS_IN_A_CHUNK] = True
    firsts = np.flatnonzero(starts_chunk)
    return firsts, as_binary(rows, np.append(firsts, len(rows)))


def _unpacked_users(batches: Batches) -> Iterator[UserBatch]:
    """From chunks that lie together by user."""
    for chunks in whole_users(batches):
        stays, offsets = from_binary(chunks["stays"], _PACKED_STAY)
        ids, user = numbered_users(chunks["user_id"])
        user = np.repeat(user, np.diff(offsets))
        stays = stays.take(np.argsort((user << 36) + stays["start_slot"], kind="stable"))
        start_slot = stays["start_slot"].copy()
        location = stays["location"].astype(np.int64)
        yield _checked_batch(
            ids, StayArrays(user, location, start_slot, start_slot + stays["slots"])
        )


def _checked_batch(ids: pa.Array, stays: StayArrays) -> UserBatch:
    user, start_slot, end_slot = stays.user, stays.start_slot, stays.end_slot
    overlaps = (user[1:] == user[:-1]) & (start_slot[1:] < end_slot[:-1])
    if overlaps.any() or (end_slot <= start_slot).any():
        raise DataError(
            "A user has stays that overlap, or one that is shorter than a slot. "
            "Make the dataset with `prepare`."
        )
    return UserBatch(ids, stays)


@dataclass(frozen=True, eq=False)
class _TimingRows:
    """It is what `core.record_timing.TimedUsers` describes."""

    grouped: Table

    def count(self, work: Callable[[Timing], Mapping[str, Counts]]) -> Mapping[str, Counts]:
        def counted(batches: Batches) -> Batches:
            return count_rows(
                work(_timing_by_user(rows)) for rows in whole_users(batches, _LEAST_TIMING_ROWS)
            )

        return summed(self.grouped.map(counted, COUNTS))


def _timing_by_user(rows: pa.Table) -> Timing:
    """A user has several rows if datasets were joined. They add up, so that each counts once."""
    _, user = numbered_users(rows["user_id"])
    firsts = np.searchsorted(user, np.arange(user[-1] + 1))
    return Timing(*(_summed_lists(rows, name, firsts) for name in TIMING_SIZES))


def _summed_lists(rows: pa.Table, name: str, firsts: Integers) -> Floats:
    size = TIMING_SIZES[name]
    lists = rows[name]
    if pa.types.is_list(lists.type) and pa.types.is_floating(lists.type.value_type):
        values = pc.list_flatten(lists).to_numpy().astype(np.float64)
        is_whole = (pc.list_value_length(lists).to_numpy() == size).all()
        if is_whole and np.isfinite(values).all() and (values >= 0).all():
            return np.add.reduceat(values.reshape(-1, size), firsts)
    raise DataError(
        f"The dataset's timing must have {size} numbers of 0 or more in each {name}. Prepare the "
        "dataset again, or leave the table out with `replace(dataset, timing=None)`."
    )


def lies_by_user(stays: Table) -> bool:
    """Whether each `user_id` makes one run of rows, in one partition."""
    ids = pa.schema([stays.schema.field("user_id")])
    with stays.map(_user_runs, ids).kept() as runs:
        return not len(runs.grouped().map(_a_repeated_user, ids).collected())


def _user_runs(batches: Batches) -> Batches:
    """A row for each run, until some user is seen to have two."""
    for rows in whole_users((batch.select(["user_id"]) for batch in batches), _LEAST_CHECKED_ROWS):
        ids, _ = numbered_users(rows["user_id"].drop_null())
        if len(pc.unique(ids)) < len(ids):
            yield pa.record_batch([ids.take([0, 0])], ["user_id"])
            return
        yield pa.record_batch([ids], ["user_id"])


def _a_repeated_user(batches: Batches) -> Batches:
    for rows in whole_users(batches):
        if len(pc.unique(rows["user_id"])) < len(rows):
            return rows[:1].to_batches()
    return ()
