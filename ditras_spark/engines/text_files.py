"""`Table.write_text` for the local engine. DuckDB sorts, on disk if memory is short."""

import os
import tempfile
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.core.arrays import starts_run
from ditras_spark.core.threads import usable_cores
from ditras_spark.core.users import Batches
from ditras_spark.engines.interface import FILE, LineMaker, sort_keys
from ditras_spark.engines.scratch_file import room_explained
from ditras_spark.engines.spark_hashes import partitions_of
from ditras_spark.storage.paths import MAKING_FILES, LocalPath, StoragePath

_ROWS_PER_BATCH = 10_000  # few, since a row may be a whole person's plan
_SORT_MEMORY = "1GB"
_MOST_SORT_THREADS = 4  # each needs a share of that memory
_DIRECTIONS = {"ascending": "ASC", "descending": "DESC"}


def write_text_files(
    rows: pa.Table, folder: StoragePath, order: Sequence[str], lines: LineMaker, files: int
) -> None:
    if files > 1:
        numbers = [partitions_of(ids, files) for ids in rows["user_id"].chunks]
        rows = rows.append_column(FILE, pa.chunked_array(numbers, pa.int32()))
        order = [FILE, *order]
    folder.make_folder()
    with closing(_sorted(rows, order)) as batches:
        for number, own in _by_file(batches) if files > 1 else [(0, batches)]:
            _write(lines(number, own), folder / f"part-{number:05}")


def _sorted(rows: pa.Table, order: Sequence[str]) -> Generator[pa.RecordBatch, None, None]:
    import duckdb

    terms = ", ".join(f'"{name}" {_DIRECTIONS[way]}' for name, way in sort_keys(order))
    with tempfile.TemporaryDirectory(prefix="ditras-") as spill:
        settings: dict[str, Any] = {
            "temp_directory": spill,
            "memory_limit": _SORT_MEMORY,
            "threads": min(usable_cores(), _MOST_SORT_THREADS),
            "autoinstall_known_extensions": False,
        }
        with duckdb.connect(config=settings) as database, room_explained(duckdb.IOException):
            database.execute("SET enable_progress_bar = false")
            for batch in database.from_arrow(rows).order(terms).arrow(_ROWS_PER_BATCH):
                yield batch.cast(rows.schema)


def _by_file(batches: Batches) -> Iterable[tuple[int, Batches]]:
    def cut() -> Iterator[pa.RecordBatch]:
        for batch in batches:
            firsts = np.flatnonzero(starts_run(batch[FILE].to_numpy()))
            yield from (batch[begin:end] for begin, end in pairwise([*firsts, len(batch)]))

    return groupby(cut(), lambda batch: batch[FILE][0].as_py())


def _write(lines: Iterable[pa.Array], file: StoragePath) -> None:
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
