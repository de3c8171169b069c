"""The local engine: threads over Parquet files, in this process and with no Java.

A thread holds one partition at a time. What is kept or sorted goes to disk if it is large. Only
`numbered` and `spread` hold a whole table, and the stages ask that only of one with a row a user.
"""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.logs import with_progress
from ditras_spark.core.threads import results_in_threads, usable_cores
from ditras_spark.core.users import Batches, whole_users
from ditras_spark.engines.sorting import Scratch, Stored, grouped_parts, sorted_batches
from ditras_spark.engines.table import (
    FILE,
    ROWS_PER_BATCH,
    Columns,
    JoinKind,
    LineMaker,
    Mapper,
    Table,
    Value,
    columns_of,
    first_rows,
    partitions_of,
    runs,
    sort_keys,
    with_columns,
)
from ditras_spark.storage.arrow_files import RowGroups, encoded_files
from ditras_spark.storage.paths import MAKING_FILES, LocalPath, StoragePath

_MOST_PENDING_SUMS = 1_000_000

_IS_LEFT = "_is_left"
_ARROW_JOINS = {"inner": "inner", "left": "left outer", "outer": "full outer"}

_Partition = Callable[[], Batches]

_FILE_FIELD = pa.field(FILE, pa.int32())


@dataclass(frozen=True, eq=False)
class LocalTable:
    partitions: Sequence[_Partition]
    schema: pa.Schema

    @classmethod
    def of(cls, table: pa.Table, partitions: int = 1) -> "LocalTable":
        cuts = np.linspace(0, len(table), partitions + 1).astype(int)
        parts = [table[begin:end] for begin, end in pairwise(cuts)]
        return cls([partial(part.to_batches, ROWS_PER_BATCH) for part in parts], table.schema)

    def map(self, mapper: Mapper, schema: pa.Schema) -> "LocalTable":
        def mapped(partition: _Partition) -> Batches:
            return mapper(partition())

        return LocalTable([partial(mapped, one) for one in self.partitions], schema)

    def select(self, *names: str) -> "LocalTable":
        schema = pa.schema(map(self.schema.field, names))
        return self.map(lambda batches: (batch.select(names) for batch in batches), schema)

    def without_nulls(self) -> "LocalTable":
        def complete(batch: pa.RecordBatch) -> pa.RecordBatch:
            return batch.drop_null() if any(one.null_count for one in batch.columns) else batch

        return self.map(lambda batches: filter(len, map(complete, batches)), self.schema)

    def grouped(self, key: str = "user_id") -> "LocalTable":
        """Sorts at once, and not each time that the rows are used."""
        parts = grouped_parts([*chain.from_iterable(self._stored())], self.schema, key)
        return self._of_stored(parts)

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
        return LocalTable(partitions, self.schema)

    def joined(self, other: Table, keys: Sequence[str], how: JoinKind) -> "LocalTable":
        """Both tables are sorted as one, so that the rows which match lie together."""
        assert isinstance(other, LocalTable)
        own = [field for field in self.schema if field.name not in keys]
        added = [field for field in other.schema if field.name not in keys]
        schema = pa.schema([*map(self.schema.field, keys), *own, *added])

        def pairs(batches: Batches) -> Iterator[pa.RecordBatch]:
            for rows in whole_users(batches, ROWS_PER_BATCH, key=keys[0]):
                either, left, right = _matches(rows, keys, how).columns
                columns = [rows[key].take(either) for key in keys]
                columns += [rows[field.name].take(left) for field in own]
                columns += [rows[field.name].take(right) for field in added]
                yield from pa.table(columns, schema=schema).to_batches(ROWS_PER_BATCH)

        both = self._padded(schema, is_left=True).followed_by(other._padded(schema, is_left=False))
        return both.grouped(keys[0]).map(pairs, schema)

    def numbered(
        self, name: str, band: str, order: Sequence[str], first: int
    ) -> tuple["LocalTable", int]:
        rows = self.collected().sort_by(sort_keys([band, *order]))
        numbers = pa.array(np.arange(len(rows)) + first)
        return LocalTable.of(rows.append_column(name, numbers)), len(rows)

    def spread(self, partitions: int, key: str) -> "LocalTable":
        return LocalTable.of(self.collected(), partitions)

    def kept(self) -> AbstractContextManager["LocalTable"]:
        return nullcontext(self._of_stored(self._stored()))

    def sums(self, keys: Sequence[str], value: str) -> pa.Table:
        summed = partial(_summed, keys=keys, values=[value])
        return self.select(*keys, value)._reduced(summed, _MOST_PENDING_SUMS)

    def first(self, rows: int, order: Sequence[str]) -> pa.Table:
        return self._reduced(lambda some: some.sort_by(sort_keys(order))[:rows], 2 * rows)

    def head(self, rows: int) -> pa.Table:
        batches = chain.from_iterable(partition() for partition in self.partitions)
        return pa.Table.from_batches(first_rows(batches, rows), self.schema)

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
        rows = self
        if files > 1:
            rows = self.map(
                partial(_with_file_numbers, files=files), self.schema.append(_FILE_FIELD)
            )
            order = [_FILE_FIELD.name, *order]
        stored = [*chain.from_iterable(rows._stored())]
        with closing(sorted_batches(stored, rows.schema, order)) as batches:
            _write_text_files(batches, folder, lines, are_numbered=files > 1)

    def collected(self) -> pa.Table:
        return pa.concat_tables([self.schema.empty_table(), *self._each(self._rows_of)])

    def _padded(self, schema: pa.Schema, *, is_left: bool) -> "LocalTable":
        """With null in the columns of `schema` that it lacks, and with its side of the join."""
        with_side = schema.append(pa.field(_IS_LEFT, pa.bool_()))

        def columns(batch: pa.RecordBatch) -> Columns:
            nulls = {field.name: pa.nulls(len(batch), field.type) for field in schema}
            return nulls | columns_of(batch) | {_IS_LEFT: np.full(len(batch), is_left)}

        return cast(LocalTable, with_columns(self, columns, with_side))

    def _stored(self) -> list[list[Stored]]:
        """The batches of each partition."""
        scratch = Scratch(self.schema)
        return [*self._each(lambda n: [*map(scratch.add, filter(len, self.partitions[n]()))])]

    def _of_stored(self, parts: Sequence[Sequence[Stored]]) -> "LocalTable":
        def loaded(part: Sequence[Stored]) -> Batches:
            return (one.load() for one in part)

        return LocalTable([partial(loaded, part) for part in parts], self.schema)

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


def _matches(rows: pa.Table, keys: Sequence[str], how: JoinKind) -> pa.Table:
    """For each row of the join, its number among `rows` on `either` side, the `left` and `right`.

    Arrow joins only the keys, since it refuses lists and keeps no order.
    """
    numbered = rows.select(keys).append_column("_row", pa.array(np.arange(len(rows))))
    pairs = numbered.filter(rows[_IS_LEFT]).join(
        numbered.filter(pc.invert(rows[_IS_LEFT])),
        list(keys),
        join_type=_ARROW_JOINS[how],
        right_suffix="_right",
        use_threads=False,
    )
    left = pairs["_row"]
    right = pairs["_row_right"]
    matches = pa.table({"either": pc.coalesce(left, right), "left": left, "right": right})
    return matches.sort_by(sort_keys(["either", "right"]))


class LocalEngine:
    spark = None

    @property
    def cores(self) -> int:
        return usable_cores()

    def describe(self) -> str:
        noun = "cores" if self.cores > 1 else "core"
        return f"local, on {self.cores} {noun}"

    def read(self, folder: StoragePath, names: Sequence[str]) -> LocalTable:
        stored = RowGroups.of(folder, names)
        partitions = [partial(stored.batches, index) for index in range(len(stored.groups))]
        return LocalTable(partitions, stored.schema)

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


def _with_file_numbers(batches: Batches, files: int) -> Batches:
    for batch in batches:
        numbers = pa.array(partitions_of(batch["user_id"], files), _FILE_FIELD.type)
        yield batch.append_column(_FILE_FIELD, numbers)


def _write_text_files(
    in_order: Batches, folder: StoragePath, lines: LineMaker, *, are_numbered: bool
) -> None:
    folder.make_folder()
    for number, own in runs(in_order, FILE) if are_numbered else [(0, in_order)]:
        _write_lines(lines(number, own), folder / f"part-{number:05}")


def _write_lines(lines: Iterable[pa.Array], file: StoragePath) -> None:
    assert isinstance(file, LocalPath)
    with MAKING_FILES:
        opened = file.path.open("wb")
    with opened:
        for some in filter(len, lines):
            as_one = pa.ListArray.from_arrays([0, len(some)], some)
            opened.write(pc.binary_join(as_one, "\n")[0].as_buffer())
            opened.write(b"\n")
        opened.flush()
        os.fsync(opened.fileno())
