"""Arrow batches and tables to and from an output's Parquet files, without Spark's rows.

On Spark, workers encode whole Parquet files, and Spark's text writer stores each as one "line".
That keeps Spark's file systems, credentials and commit protocol, which makes retried tasks
harmless, at a fraction of the cost of its row-by-row Parquet writer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, starmap
from typing import TYPE_CHECKING, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ditras_spark.base.errors import DataError
from ditras_spark.base.schemas import WALL_TIME
from ditras_spark.core.users import Batches, whole_users
from ditras_spark.storage.parquet import (
    check_columns,
    parquet_footer,
    read_errors_explained,
    write_checked,
    write_file,
)
from ditras_spark.storage.paths import REQUEST_THREADS, StoragePath

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_ROWS_PER_BATCH = 2**17
_ROWS_PER_GROUP = 1_000_000
_MOST_BYTES_PER_GROUP = 2**26
_BYTES_PER_FILE = 20 * 2**20  # a file passes through the JVM whole, in several copies
# Every Parquet file ends in "PAR1". The text writer supplies the last byte as its line end.
_LAST_BYTE = "1"


def write_mapped(
    source: DataFrame, mapper: Callable[[Batches], Batches], folder: StoragePath
) -> int:
    """Stores what `source.mapInArrow(mapper)` would hold, and returns its number of rows.

    The files keep the text writer's `.txt` until they are published.
    """
    files = source.mapInArrow(
        lambda batches: starmap(_as_one_line, encoded_files(mapper(batches))),
        "file string, rows long",
    )
    options = {"maxRecordsPerFile": "1", "lineSep": _LAST_BYTE, "compression": "none"}
    return write_checked(
        files,
        folder,
        lambda lines: lines.select("file").write.options(**options).text(folder.uri),
        lambda: _stored_rows(folder),
        measure="sum(rows)",
    )


def _stored_rows(folder: StoragePath) -> int:
    """From the footers, which also show that the files came through whole."""
    for entry in folder.entries():
        # Spark's first task writes a file even without rows, and a checksum would outlive its name.
        is_empty = entry.size_bytes == 0 and entry.path.name.startswith("part-")
        if is_empty or entry.path.name.endswith(".crc"):
            entry.path.delete()
    with ThreadPoolExecutor(REQUEST_THREADS) as pool:
        footers = pool.map(parquet_footer, (file.path for file in folder.files().values()))
        return sum(footer.num_rows for footer in footers)


def encoded_files(batches: Batches) -> Iterator[tuple[pa.Buffer, int]]:
    """Parquet files with their numbers of rows. Row groups end where any `user_id` changes."""
    groups = _row_groups(batches)
    for first in groups:
        sink, rows = pa.BufferOutputStream(), 0
        with parquet_writer(sink, first.schema) as writer:
            group: pa.Table | None = first
            while group is not None:
                writer.write_table(group, row_group_size=len(group))
                rows += len(group)
                group = next(groups, None) if sink.tell() < _BYTES_PER_FILE else None
        yield sink.getvalue(), rows


def _row_groups(batches: Batches) -> Iterator[pa.Table]:
    rest = filter(len, batches)
    for first in rest:
        if "user_id" in first.schema.names:
            rows = min(_ROWS_PER_GROUP, _MOST_BYTES_PER_GROUP * len(first) // first.nbytes)
            yield from whole_users(chain([first], rest), rows)
            return
        group = [first]
        rows = len(first)
        while rows < _ROWS_PER_GROUP and (batch := next(rest, None)) is not None:
            group.append(batch)
            rows += len(batch)
        yield pa.Table.from_batches(group)


def parquet_writer(sink: pa.NativeFile, schema: pa.Schema) -> pq.ParquetWriter:
    is_packed = pa.binary() in schema.types  # such cells never repeat, but are full of zeros
    return pq.ParquetWriter(
        sink,
        schema,
        use_dictionary=not is_packed,
        compression="lz4" if is_packed else "snappy",
        store_schema=bool(schema.metadata),
        write_batch_size=16_384,
        write_statistics=[name for name in ("user_id", "start_time") if name in schema.names],
    )


def _as_one_line(content: pa.Buffer, rows: int) -> pa.RecordBatch:
    offsets = pa.py_buffer(np.array([0, content.size - 1], np.int32))
    line = pa.Array.from_buffers(pa.string(), 1, [None, offsets, content])
    return pa.RecordBatch.from_arrays([line, pa.array([rows])], ["file", "rows"])


def read_local_table(folder: StoragePath, names: Sequence[str]) -> pa.Table:
    """Those columns of all its files."""
    parts = []
    for file in _files_of(folder):
        with read_errors_explained(file), pq.ParquetFile(file) as opened:
            schema = _columns_as_read(folder, opened.schema_arrow, names)
            parts.append(opened.read(names).select(names).cast(schema))
    with read_errors_explained(folder):
        return pa.concat_tables(parts)


@dataclass(frozen=True, eq=False)
class RowGroups:
    """`groups` has a file and a number within it for each, and `rows` counts all of them."""

    groups: Sequence[tuple[str, int]]
    schema: pa.Schema
    rows: int

    @classmethod
    def of(cls, folder: StoragePath, names: Sequence[str]) -> Self:
        footers = {}
        for file in _files_of(folder):
            with read_errors_explained(file):
                footers[file] = pq.read_metadata(file)
        stored = next(iter(footers.values())).schema.to_arrow_schema()
        schema = _columns_as_read(folder, stored, names)
        groups = [(f, n) for f, footer in footers.items() for n in range(footer.num_row_groups)]
        return cls(groups, schema, sum(footer.num_rows for footer in footers.values()))

    def batches(self, index: int) -> Batches:
        (file, number), names = self.groups[index], self.schema.names
        with read_errors_explained(file), pq.ParquetFile(file, pre_buffer=False) as opened:
            rows = opened.iter_batches(_ROWS_PER_BATCH, [number], names, use_threads=False)
            yield from (batch.select(names).cast(self.schema) for batch in rows)


def _files_of(folder: StoragePath) -> list[str]:
    files = [str(entry.path) for entry in folder.files().values()]
    if not files:
        raise DataError(f"{folder} holds no rows. Check what made it, and any filter.")
    return files


def _columns_as_read(folder: StoragePath, stored: pa.Schema, names: Sequence[str]) -> pa.Schema:
    """Times are wall-clock times, whichever way their writer stored them."""
    check_columns(folder, stored.names, *names)
    kinds = {name: stored.field(name).type for name in names}
    return pa.schema(
        {name: WALL_TIME if pa.types.is_timestamp(kind) else kind for name, kind in kinds.items()}
    )


def write_local_table(table: pa.Table, folder: StoragePath) -> int:
    """Row groups end where `user_id` changes. Returns the number of rows."""
    if not len(table):  # a file keeps the columns
        write_file(table, folder / "part-00000.parquet")
    for number, (content, _) in enumerate(encoded_files(table.to_batches(_ROWS_PER_BATCH))):
        (folder / f"part-{number:05}.parquet").write_bytes(content)
    return len(table)
