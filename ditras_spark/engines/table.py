"""What the stages ask of an engine, and the steps on tables that follow from it.

Spark's own hashes are worked out here too, so that both engines choose and share out users alike.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ditras_spark.core.arrays import Integers, starts_run
from ditras_spark.core.users import Batches, id_bytes, numbered_users, whole_users
from ditras_spark.storage.manifest import SMALL_TABLE
from ditras_spark.storage.parquet import write_file
from ditras_spark.storage.paths import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Mapper = Callable[[Batches], Batches]
# Given a file's number and its rows, gives its lines as arrays of text.
LineMaker = Callable[[int, Batches], Iterable[pa.Array]]
Value = TypeVar("Value")
JoinKind = Literal["inner", "left", "outer"]

# The column in which `write_text` notes each row's file.
FILE = "_file"

Columns = Mapping[str, Any]

_LEAST_ROWS_OF_GROUPS = 100_000

_MURMUR_SEED = 42
_WORD_MASK = 2**32 - 1
_XX_PRIME_1 = np.uint64(0x9E3779B185EBCA87)
_XX_PRIME_2 = np.uint64(0xC2B2AE3D27D4EB4F)
_XX_PRIME_3 = np.uint64(0x165667B19E3779F9)
_XX_PRIME_4 = np.uint64(0x85EBCA77C2B2AE63)
_XX_PRIME_5 = np.uint64(0x27D4EB2F165667C5)

ROWS_PER_BATCH = 2**17


class Table(Protocol):
    """Rows that are computed each time that they are used."""

    @property
    def schema(self) -> pa.Schema: ...

    def map(self, mapper: Mapper, schema: pa.Schema) -> Table:
        """Calls `mapper` on the batches of each partition."""

    def select(self, *names: str) -> Table: ...

    def without_nulls(self) -> Table:
        """The rows that have a value in every column."""

    def grouped(self, key: str = "user_id") -> Table:
        """With the rows of each value of `key` next to each other, in one partition."""

    def dealt(self, key: str, tasks: int) -> Table:
        """`grouped` for rows that each cost much work, so that even few fill that many tasks."""

    def summed(self, keys: Sequence[str], values: Sequence[str]) -> Table:
        """The keys, and the sum of each of `values` for them. The result may be of any size."""

    def followed_by(self, other: Table) -> Table:
        """The rows of both, which have the same schema and engine."""

    def joined(self, other: Table, keys: Sequence[str], how: JoinKind) -> Table:
        """SQL's join: the keys, this table's further columns, and then those of `other`.

        Both have the same engine, the same types of keys, and no other name in common. Either may
        be of any size, but the rows of one value of the first key must fit in memory.
        """

    def numbered(self, name: str, band: str, order: Sequence[str], first: int) -> tuple[Table, int]:
        """With each row's place by `band`, then `order`, as the column `name`; and how many.

        `band` has few values, and no single task sorts more than one band. `-NAME` descends.
        """

    def spread(self, partitions: int, key: str) -> Table: ...

    def kept(self) -> AbstractContextManager[Table]:
        """Computed once for the block."""

    def sums(self, keys: Sequence[str], value: str) -> pa.Table:
        """The keys, and the sum of `value` for each. The result must fit in memory."""

    def first(self, rows: int, order: Sequence[str]) -> pa.Table: ...

    def head(self, rows: int) -> pa.Table:
        """The first rows as they lie. No more is read than they need."""

    def collected(self) -> pa.Table:
        """All rows, which must fit in memory."""

    def write(self, folder: StoragePath) -> int:
        """Stores Parquet files whose row groups end between users, and returns their rows."""

    def write_text(
        self, folder: StoragePath, order: Sequence[str], lines: LineMaker, files: int = 1
    ) -> None:
        """Stores up to so many text files, each made from its rows in that `order`.

        Several files share the rows by `user_id`. A file with no rows may be left out.
        """


class Engine(Protocol):
    @property
    def spark(self) -> SparkSession | None:
        """For paths that only Hadoop reaches."""

    @property
    def cores(self) -> int: ...

    def describe(self) -> str: ...

    def read(self, folder: StoragePath, names: Sequence[str]) -> Table:
        """Those columns of stored Parquet. A partition never ends within a row group."""

    def numbers(self, count: int, partitions: int) -> Table:
        """The column `id`, from 0."""

    def share(self, value: Value) -> Callable[[], Value]:
        """Sends a large value to each machine once. The result fetches it, in a mapper."""


def first_rows(batches: Batches, rows: int) -> Batches:
    """It asks for no batch after the one that has the last of them."""
    for batch in batches:
        yield batch[:rows]
        rows -= len(batch)
        if rows <= 0:
            return


def chained(first: Mapper | None, second: Mapper) -> Mapper:
    return second if first is None else lambda batches: second(first(batches))


def sort_keys(order: Sequence[str]) -> list[tuple[str, str]]:
    return [
        (n.removeprefix("-"), "descending" if n.startswith("-") else "ascending") for n in order
    ]


def with_columns(
    table: Table, work: Callable[[pa.RecordBatch], Columns], schema: pa.Schema
) -> Table:
    """The columns that `work` gives for each batch. Those that `schema` lacks are left out."""

    def rows(batches: Batches) -> Batches:
        return (pa.RecordBatch.from_pydict(work(batch), schema) for batch in filter(len, batches))

    return table.map(rows, schema)


def columns_of(rows: pa.RecordBatch | pa.Table) -> dict[str, Any]:
    return dict(zip(rows.schema.names, rows.columns, strict=True))


def filtered(table: Table, is_kept: Callable[[pa.RecordBatch], Any]) -> Table:
    return table.map(lambda batches: (b.filter(is_kept(b)) for b in batches), table.schema)


def map_groups(
    grouped: Table,
    order: Sequence[str],
    work: Callable[[pa.RecordBatch], Iterable[Columns]],
    schema: pa.Schema,
) -> Table:
    """Of a table that is grouped by the first of `order`: calls `work` on whole groups, sorted.

    A worker holds at least one whole group in memory.
    """

    def rows(batches: Batches) -> Batches:
        for groups in whole_users(batches, _LEAST_ROWS_OF_GROUPS, key=order[0]):
            arrays = [
                column.combine_chunks() for column in groups.sort_by(sort_keys(order)).columns
            ]
            for columns in work(pa.record_batch(arrays, groups.schema.names)):
                yield pa.RecordBatch.from_pydict(columns, schema)

    return grouped.map(rows, schema)


def runs(batches: Batches, name: str) -> Iterable[tuple[Any, Batches]]:
    """Each run of one value in that column, with its rows, which must be read before the next."""

    def cut() -> Batches:
        for batch in filter(len, batches):
            firsts = np.flatnonzero(starts_run(batch[name].dictionary_encode().indices.to_numpy()))
            yield from (batch[begin:end] for begin, end in pairwise([*firsts, len(batch)]))

    return groupby(cut(), lambda batch: batch[name][0].as_py())


def totals(table: Table) -> dict[str, Any]:
    """The sum of each column. One row a partition reaches the driver."""
    names = table.schema.names
    schema = table.schema

    def sums_of(batches: Batches) -> dict[str, Any]:
        sums = dict.fromkeys(names, 0)
        for batch in batches:
            for name in names:
                sums[name] += pc.sum(batch[name], min_count=0).as_py()
        return sums

    parts = table.map(lambda b: [pa.RecordBatch.from_pylist([sums_of(b)], schema)], schema)
    return sums_of(parts.collected().to_batches())


def count_groups(grouped: Table, key: str = "user_id") -> int:
    """The values of the `key` that a table is grouped by."""
    schema = pa.schema({"groups": pa.int64()})

    def counts(batches: Batches) -> Batches:
        groups = (len(numbered_users(rows[key])[0]) for rows in whole_users(batches, key=key))
        yield pa.record_batch([[sum(groups)]], schema)

    return totals(grouped.select(key).map(counts, schema))["groups"]


def moved_to(engine: Engine, table: Table, its_engine: Engine) -> Table:
    """For a caller's DataFrame, which may not be of the engine's kind."""
    if (its_engine.spark is None) == (engine.spark is None):
        return table
    rows = table.collected().cast(table.schema)
    fetch = engine.share(rows)
    count = -(-len(rows) // ROWS_PER_BATCH)

    def parts(numbers: Batches) -> Batches:
        for batch in numbers:
            for number in batch["id"].to_pylist():
                yield from fetch().slice(number * ROWS_PER_BATCH, ROWS_PER_BATCH).to_batches()

    return engine.numbers(count, max(1, min(count, 2 * engine.cores))).map(parts, rows.schema)


def store(table: Table, folder: StoragePath) -> int:
    """`Table.write`, but that a table with no rows still gets a file, which tells its columns."""
    rows = table.write(folder)
    if not rows:
        write_file(table.schema.empty_table(), folder / SMALL_TABLE)
    return rows


def seed_salt(seed: int) -> bytes:
    """With this, `id_hashes` gives Spark's `xxhash64(seed, id)`."""
    return seed.to_bytes(8, "little")


def hashed_further(hashes: Integers, numbers: Integers) -> Integers:
    """From Spark's `xxhash64(…)` to its `xxhash64(…, number)`: XXH64 of eight bytes."""
    lane = _rotated(numbers.view(np.uint64) * _XX_PRIME_2, 31) * _XX_PRIME_1
    state = (hashes.view(np.uint64) + _XX_PRIME_5 + np.uint64(8)) ^ lane
    state = _rotated(state, 27) * _XX_PRIME_1 + _XX_PRIME_4
    state = (state ^ (state >> np.uint64(33))) * _XX_PRIME_2
    state = (state ^ (state >> np.uint64(29))) * _XX_PRIME_3
    return (state ^ (state >> np.uint64(32))).view(np.int64)


def _rotated(values: NDArray[np.uint64], bits: int) -> NDArray[np.uint64]:
    return (values << np.uint64(bits)) | (values >> np.uint64(64 - bits))


def partitions_of(ids: pa.Array, partitions: int) -> pa.Array:
    """Where Spark's `repartition(partitions, id)` puts each."""
    encoded = ids.dictionary_encode()
    numbers = [_murmur3(value) % partitions for value in id_bytes(encoded.dictionary)]
    return pa.array(numbers, pa.int32()).take(encoded.indices)


def _murmur3(value: bytes) -> int:
    """Unlike the standard, Spark's takes each byte after the last whole word as a word."""
    words, rest = divmod(len(value), 4)
    state = _MURMUR_SEED
    for word in struct.unpack(f"<{words}i{rest}b", value):
        state ^= _rotated_word(word * 0xCC9E2D51 & _WORD_MASK, 15) * 0x1B873593 & _WORD_MASK
        state = (_rotated_word(state, 13) * 5 + 0xE6546B64) & _WORD_MASK
    state ^= len(value)
    state = (state ^ state >> 16) * 0x85EBCA6B & _WORD_MASK
    state = (state ^ state >> 13) * 0xC2B2AE35 & _WORD_MASK
    state ^= state >> 16
    return state - 2**32 if state >= 2**31 else state


def _rotated_word(word: int, bits: int) -> int:
    return (word << bits | word >> (32 - bits)) & _WORD_MASK
