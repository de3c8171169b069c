"""Parquet tables inside an output."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ditras_spark.base.errors import DataError
from ditras_spark.storage.manifest import COPY_AGAIN, SMALL_TABLE
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.writers import write_checked

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_TAIL_BYTES = 2**16
_MOST_ROWS_PER_FILE = 2_000_000  # an executor holds a whole file to take its checksum


def write_small_table(table: pd.DataFrame, folder: StoragePath, schema: pa.Schema) -> None:
    """Writes a model-sized table from the driver, as one file."""
    arrow = pa.Table.from_pandas(table, schema, preserve_index=False)
    write_file(arrow.replace_schema_metadata(schema.metadata), folder / SMALL_TABLE)


def write_file(table: pa.Table, file: StoragePath) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    file.write_bytes(sink.getvalue().to_pybytes())


def read_small_table(folder: StoragePath) -> pd.DataFrame:
    with read_errors_explained(folder):
        contents = [pa.BufferReader(file.path.read_bytes()) for file in folder.files().values()]
        return pa.concat_tables(pq.ParquetFile(part).read() for part in contents).to_pandas()


@contextmanager
def read_errors_explained(source: StoragePath | str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise DataError(
            f"{source} is gone. On a cluster, executors must see the same files as the driver."
        ) from error
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise DataError(f"{source} cannot be read ({str(error).strip()}). {COPY_AGAIN}") from error


def write_table(frame: DataFrame, folder: StoragePath, partition_by: Sequence[str] = ()) -> int:
    """Writes a table of any size through Spark, and returns its number of rows."""
    reader = frame.sparkSession.read.schema(frame.schema)
    options = {"maxRecordsPerFile": _MOST_ROWS_PER_FILE}
    return write_checked(
        frame,
        folder,
        lambda rows: rows.write.options(**options).partitionBy(*partition_by).parquet(folder.uri),
        lambda: reader.parquet(folder.read_uri).count(),
    )


def read_table(spark: SparkSession, folder: StoragePath) -> DataFrame:
    """With the types that its files declare, whatever the session would infer."""
    from pyspark.sql.pandas.types import from_arrow_schema

    file_name = next(iter(folder.files()), None)
    if file_name is None:
        return spark.read.parquet(folder.read_uri)
    with read_errors_explained(folder / file_name):
        stored = parquet_footer(folder / file_name).schema
    instants = [column.name for column in stored if column.physical_type == "INT96"]
    fields = [
        field.with_type(pa.timestamp("us", "UTC")) if field.name in instants else field
        for field in stored.to_arrow_schema()
    ]
    schema = from_arrow_schema(pa.schema(fields), prefer_timestamp_ntz=True)
    return spark.read.schema(schema).parquet(folder.read_uri)


def parquet_footer(path: StoragePath) -> pq.FileMetaData:
    tail = path.read_bytes(from_byte=-_TAIL_BYTES)
    footer_bytes = int.from_bytes(tail[-8:-4], "little") + 8
    if tail.endswith(b"PAR1") and footer_bytes > len(tail):
        tail = path.read_bytes(from_byte=-footer_bytes)
    return pq.read_metadata(pa.BufferReader(tail))
