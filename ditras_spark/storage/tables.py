"""Parquet tables inside an output."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ditras_spark.base.errors import DataError
from ditras_spark.storage.paths import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def write_small_table(table: pd.DataFrame, folder: StoragePath, schema: pa.Schema) -> None:
    """Writes a model-sized table from the driver, as one file."""
    sink = pa.BufferOutputStream()
    arrow = pa.Table.from_pandas(table, schema, preserve_index=False)
    pq.write_table(arrow.replace_schema_metadata(), sink)
    (folder / "part-00000.parquet").write_bytes(sink.getvalue().to_pybytes())


def read_small_table(folder: StoragePath) -> pd.DataFrame:
    try:
        contents = [pa.BufferReader(file.path.read_bytes()) for file in folder.files().values()]
        return pa.concat_tables(pq.ParquetFile(part).read() for part in contents).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DataError(
            f"{folder} cannot be read ({error}). Copy it again, or rerun what made it."
        ) from error


def write_table(frame: DataFrame, folder: StoragePath, partition_by: Sequence[str] = ()) -> int:
    """Writes a table of any size through Spark, and returns its number of rows."""
    frame.write.partitionBy(*partition_by).parquet(folder.uri)
    return frame.sparkSession.read.schema(frame.schema).parquet(folder.read_uri).count()


def read_table(spark: SparkSession, folder: StoragePath) -> DataFrame:
    return spark.read.parquet(folder.read_uri)
