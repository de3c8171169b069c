"""`Table.write_text` for the local engine."""

import os
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.core.arrays import starts_run
from ditras_spark.core.users import Batches
from ditras_spark.engines.interface import FILE, LineMaker
from ditras_spark.engines.spark_hashes import partitions_of
from ditras_spark.storage.paths import MAKING_FILES, LocalPath, StoragePath

FILE_FIELD = pa.field(FILE, pa.int32())


def with_file_numbers(batches: Batches, files: int) -> Batches:
    for batch in batches:
        numbers = pa.array(partitions_of(batch["user_id"], files), FILE_FIELD.type)
        yield batch.append_column(FILE_FIELD, numbers)


def write_text_files(
    in_order: Batches, folder: StoragePath, lines: LineMaker, *, are_numbered: bool
) -> None:
    folder.make_folder()
    for number, own in _by_file(in_order) if are_numbered else [(0, in_order)]:
        _write(lines(number, own), folder / f"part-{number:05}")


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
