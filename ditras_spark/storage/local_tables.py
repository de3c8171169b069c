"""Whole tables in memory, to and from an output's Parquet files, without Spark."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from ditras_spark.base.errors import DataError
from ditras_spark.base.schemas import WALL_TIME
from ditras_spark.storage.encoded_files import encoded_files
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.table_checks import check_columns
from ditras_spark.storage.tables import read_errors_explained, write_file

_ROWS_PER_BATCH = 2**17


def read_local_table(folder: StoragePath, names: Sequence[str]) -> pa.Table:
    """Those columns of all its files."""
    files = [str(entry.path) for entry in folder.files().values()]
    if not files:
        raise DataError(f"{folder} holds no rows. Check what made it, and any filter.")
    parts = []
    for file in files:
        with read_errors_explained(file), pq.ParquetFile(file) as opened:
            schema = columns_as_read(folder, opened.schema_arrow, names)
            parts.append(opened.read(names).select(names).cast(schema))
    with read_errors_explained(folder):
        return pa.concat_tables(parts)


def columns_as_read(folder: StoragePath, stored: pa.Schema, names: Sequence[str]) -> pa.Schema:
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
