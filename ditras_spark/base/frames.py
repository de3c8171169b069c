"""Moving model-sized tables between the driver and Spark."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructType

from ditras_spark.base.launch import is_connect


def to_spark(spark: SparkSession, table: pd.DataFrame, schema: pa.Schema) -> DataFrame:
    """`table` with exactly the types of `schema`; times stay wall-clock times."""
    spark_schema = from_arrow_schema(schema, prefer_timestamp_ntz=True)
    if hasattr(DataFrame, "toArrow"):
        arrow = pa.Table.from_pandas(table, schema, preserve_index=False)
        return spark.createDataFrame(arrow, spark_schema)
    return spark.createDataFrame(table[schema.names], spark_schema)  # Spark 3.5


def to_arrow(frame: DataFrame) -> pa.Table:
    """`frame` on the driver, whatever the session's settings."""
    if is_connect(frame.sparkSession):
        return cast(Any, frame)._to_table()[0]
    batches = cast(Any, frame)._collect_as_arrow()  # `toArrow` came with Spark 4
    return pa.Table.from_batches(batches) if batches else arrow_schema(frame.schema).empty_table()


def arrow_schema(schema: StructType) -> pa.Schema:
    """With instants in UTC, which only some versions of Spark must be told."""
    takes_zone = "timezone" in inspect.signature(to_arrow_schema).parameters
    return to_arrow_schema(schema, timezone="UTC") if takes_zone else to_arrow_schema(schema)


def to_pandas(frame: DataFrame) -> pd.DataFrame:
    return to_arrow(frame).to_pandas()


@contextmanager
def kept(frame: DataFrame) -> Iterator[DataFrame]:
    """Computed once for the block."""
    frame.persist()
    try:
        yield frame
    finally:
        frame.unpersist()
