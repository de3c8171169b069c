"""Records from Parquet and ORC."""

from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from ditras_spark.base.session import with_properties
from ditras_spark.base.slot_columns import wall_time
from ditras_spark.reading.record_table import column_named, file_column
from ditras_spark.reading.times import unix_seconds
from ditras_spark.storage.paths import StoragePath

# In force while a schema is inferred. Scanning with that schema needs none of them.
_INFERENCE = {
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    "spark.sql.parquet.inferTimestampNTZ.enabled": "true",
}


def read_orc(spark: SparkSession, files: Sequence[StoragePath]) -> DataFrame:
    reader = spark.read.options(mergeSchema=len(files) > 1, recursiveFileLookup=True)
    return reader.orc([file.read_uri for file in files]).select("*", file_column())


def read_parquet(spark: SparkSession, files: Sequence[StoragePath]) -> DataFrame:
    reader = spark.read.options(mergeSchema=len(files) > 1, recursiveFileLookup=True)
    with with_properties(spark, _INFERENCE):
        frame = reader.parquet(*(file.read_uri for file in files))
    nanoseconds = _nanosecond_columns(spark, files[0], frame.schema)
    columns = [
        _as_time(name, nanoseconds[name]) if name in nanoseconds else column_named(name)
        for name in frame.columns
    ]
    return frame.select(*columns, file_column())


def _nanosecond_columns(
    spark: SparkSession, file: StoragePath, schema: StructType
) -> dict[str, bool]:
    """The times that Spark gives as plain integers, and whether each is an instant."""
    jvm: Any = spark._jvm
    conf = spark._jsparkSession.sessionState().newHadoopConf()
    parquet = jvm.org.apache.parquet.hadoop
    source = parquet.util.HadoopInputFile.fromPath(jvm.org.apache.hadoop.fs.Path(file.uri), conf)
    footer = parquet.ParquetFileReader.open(source)
    try:
        fields = footer.getFileMetaData().getSchema().getFields()
        kinds = {field.getName(): str(field.getLogicalTypeAnnotation()) for field in fields}
    finally:
        footer.close()
    integers = [field.name for field in schema if field.dataType.typeName() == "long"]
    return {
        name: kinds[name].endswith("true)")
        for name in integers
        if kinds.get(name, "").startswith("TIMESTAMP(NANOS")
    }


def _as_time(name: str, is_instant: bool) -> Column:
    seconds = unix_seconds(column_named(name))
    return (F.timestamp_seconds(seconds) if is_instant else wall_time(seconds)).alias(name)
