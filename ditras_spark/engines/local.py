"""The local engine: threads over Parquet files, in this process and with no Java.

A thread holds one partition at a time. Only `numbered` and `spread` hold a whole table, and the
stages ask that only of tables with a row a user.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa

from ditras_spark.base.logs import with_progress
from ditras_spark.core.threads import results_in_threads, usable_cores
from ditras_spark.core.users import Batches, id_hashes, whole_users
from ditras_spark.engines.interface import LineMaker, Mapper, Table, Value, sort_keys
from ditras_spark.engines.row_groups import ROWS_PER_BATCH, RowGroups
from ditras_spark.engines.scratch_file import ScratchFile
from ditras_spark.engines.text_files import write_text_files
from ditras_spark.storage.encoded_files import encoded_files
from ditras_spark.storage.paths import StoragePath

_ROWS_PER_PASS = 16_000_000
_MOST_PENDING_SUMS = 1_000_000
_ROWS_PER_KEPT_PARTITION = 2_000_000

Partition = Callable[[], Batches]


@dataclass(frozen=True, eq=False)
class LocalTable:
    """`stored_rows` is the size of what the rows are made from, if that is known."""

    partitions: Sequence[Partition]
    schema: pa.Schema
    stored_rows: int = 0

    @classmethod
    def of(cls, table: pa.Table, partitions: int = 1) -> "LocalTable":
        cuts = np.linspace(0, len(table), partitions + 1).astype(int)
        parts = [table[begin:end] for begin, end in pairwise(cuts)]
        return cls([partial(part.to_batches, ROWS_PER_BATCH) for part in parts], table.schema)

    def map(self, mapper: Mapper, schema: pa.Schema) -> "LocalTable":
        def mapped(partition: Partition) -> Batches:
            return mapper(partition())

        return LocalTable(
            [partial(mapped, one) for one in self.partitions], schema, self.stored_rows
        )

    def select(self, *names: str) -> "LocalTable":
        schema = pa.schema(map(self.schema.field, names))
        return self.map(lambda batches: (batch.select(names) for batch in batches), schema)

    def grouped(self, key: str = "user_id") -> "LocalTable":
        """Each partition reads all rows and keeps its share of the users, so nothing spills."""
        passes = max(math.ceil(self.stored_rows / _ROWS_PER_PASS), 1)

        def share(number: int) -> Batches:
            batches = (batch for partition in self.partitions for batch in partition())
            if passes > 1:
                batches = (b.filter(id_hashes(b[key]) % passes == number) for b in batches)
            rows = pa.Table.from_batches(batches, self.schema)
            return rows.sort_by(key).to_batches(ROWS_PER_BATCH // 256)

        return replace(self, partitions=[partial(share, number) for number in range(passes)])

    def dealt(self, key: str, tasks: int) -> "LocalTable":
        return self.grouped(key)

    def summed(self, keys: Sequence[str], values: Sequence[str]) -> "LocalTable":
        def sums(batches: Batches) -> Iterator[pa.RecordBatch]:
            for rows in whole_users(batches, ROWS_PER_BATCH, key=keys[0]):
                yield from _summed(rows, keys, values).to_batches(ROWS_PER_BATCH)

        rows = self.select(*keys, *values)
        return rows.grouped(keys[0]).map(sums, rows.schema)

    def followed_by(self, other: Table) -> "LocalTable":
        assert isinstance(other, LocalTable)
        partitions = [*self.partitions, *other.partitions]
        return LocalTable(partitions, self.schema, self.stored_rows + other.stored_rows)

    def numbered(
        self, name: str, band: str, order: Sequence[str], first: int
    ) -> tuple["LocalTable", int]:
        rows = self.collected().sort_by(sort_keys([band, *order]))
        numbers = pa.array(np.arange(len(rows)) + first)
        return LocalTable.of(rows.append_column(name, numbers)), len(rows)

    def spread(self, partitions: int, key: str) -> "LocalTable":
        return LocalTable.of(self.collected(), partitions)

    def kept(self) -> AbstractContextManager["LocalTable"]:
        rows = self._on_disk()
        partitions = max(usable_cores(), math.ceil(len(rows) / _ROWS_PER_KEPT_PARTITION))
        return nullcontext(replace(LocalTable.of(rows, partitions), stored_rows=len(rows)))

    def sums(self, keys: Sequence[str], value: str) -> pa.Table:
        summed = partial(_summed, keys=keys, values=[value])
        return self.select(*keys, value)._reduced(summed, _MOST_PENDING_SUMS)

    def first(self, rows: int, order: Sequence[str]) -> pa.Table:
        return self._reduced(lambda some: some.sort_by(sort_keys(order))[:rows], 2 * rows)

    def write(self, folder: StoragePath) -> int:
        def write_partition(number: int) -> int:
            written = 0
            for file, (content, rows) in enumerate(encoded_files(self.partitions[number]())):
                (folder / f"part-{number:05}-{file:03}.parquet").write_bytes(content)
                written += rows
            return written

        folder.make_folder()
        return sum(self._each(write_partition))

    def write_text(
        self, folder: StoragePath, order: Sequence[str], lines: LineMaker, files: int = 1
    ) -> None:
        write_text_files(self._on_disk(), folder, order, lines, files)

    def collected(self) -> pa.Table:
        return pa.concat_tables([self.schema.empty_table(), *self._each(self._rows_of)])

    def _on_disk(self) -> pa.Table:
        """All rows, mapped from a temporary file, so that they need not fit in memory."""
        with closing(ScratchFile(self.schema)) as scratch:
            places = self._each(lambda number: [*map(scratch.add, self.partitions[number]())])
            return scratch.mapped([*chain.from_iterable(places)])

    def _rows_of(self, number: int) -> pa.Table:
        return pa.Table.from_batches(self.partitions[number](), self.schema)

    def _reduced(self, reduce: Callable[[pa.Table], pa.Table], most_pending: int) -> pa.Table:
        rows, settled = self.schema.empty_table(), 0
        with closing(self._each(lambda number: reduce(self._rows_of(number)))) as parts:
            for part in parts:
                rows = pa.concat_tables([rows, part])
                if len(rows) - settled > most_pending:
                    settled = len(rows := reduce(rows))
        return reduce(rows)

    def _each(self, work: Callable[[int], Value]) -> Generator[Value, None, None]:
        count = len(self.partitions)
        with closing(results_in_threads(work, range(count))) as results:
            yield from with_progress(results, count, "tasks")


def _summed(rows: pa.Table, keys: Sequence[str], values: Sequence[str]) -> pa.Table:
    totals = rows.group_by(list(keys), use_threads=False).aggregate([(v, "sum") for v in values])
    return totals.select([*keys, *(f"{v}_sum" for v in values)]).rename_columns([*keys, *values])


class LocalEngine:
    spark = None

    @property
    def cores(self) -> int:
        return usable_cores()

    def describe(self) -> str:
        return f"local, on {self.cores} core{'s' * (self.cores > 1)}"

    def read(self, folder: StoragePath, names: Sequence[str]) -> LocalTable:
        stored = RowGroups.of(folder, names)
        partitions = [partial(stored.batches, index) for index in range(len(stored.groups))]
        return LocalTable(partitions, stored.schema, stored.rows)

    def numbers(self, count: int, partitions: int) -> LocalTable:
        def some(begin: int, end: int) -> Batches:
            for first in range(begin, end, ROWS_PER_BATCH):
                yield pa.record_batch([np.arange(first, min(first + ROWS_PER_BATCH, end))], ["id"])

        cuts = [count * number // partitions for number in range(partitions + 1)]
        return LocalTable(
            [partial(some, *cut) for cut in pairwise(cuts)], pa.schema({"id": pa.int64()})
        )

    def share(self, value: Value) -> Callable[[], Value]:
        return lambda: value
