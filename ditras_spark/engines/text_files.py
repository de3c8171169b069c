"""`Table.write_text` for the local engine."""

import os
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.core.users import Batches
from ditras_spark.engines.interface import FILE, LineMaker
from ditras_spark.engines.operations import runs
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
    for number, own in runs(in_order, FILE) if are_numbered else [(0, in_order)]:
        _write(lines(number, own), folder / f"part-{number:05}")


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
