"""What the stages ask of an engine. Rows are Arrow batches, in partitions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol, TypeVar

import pyarrow as pa

from ditras_spark.core.users import Batches
from ditras_spark.storage.paths import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Mapper = Callable[[Batches], Batches]
# Given a file's number and its rows, gives its lines as arrays of text.
LineMaker = Callable[[int, Batches], Iterable[pa.Array]]
Value = TypeVar("Value")

# The column in which `write_text` notes each row's file.
FILE = "_file"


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


def chained(first: Mapper | None, second: Mapper) -> Mapper:
    return second if first is None else lambda batches: second(first(batches))


def sort_keys(order: Sequence[str]) -> list[tuple[str, str]]:
    return [
        (n.removeprefix("-"), "descending" if n.startswith("-") else "ascending") for n in order
    ]
