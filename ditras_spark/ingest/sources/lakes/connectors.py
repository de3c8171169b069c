"""Delta and Iceberg through the connectors that a cluster may have."""

from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ditras_spark.base.logs import log
from ditras_spark.ingest.sources.catalog import within_days
from ditras_spark.ingest.sources.lakes.tables import LakeTable
from ditras_spark.ingest.sources.partitions import Days
from ditras_spark.ingest.sources.spark_frames import column_named

_WHOLE_TABLE = ("data", "*", "**", "*.parquet")


def through_connector(
    spark: SparkSession, table: LakeTable, snapshot: dict[str, Any], below: list[str], days: Days
) -> DataFrame | None:
    """None if there is no connector, or if it cannot select the path `below` the table's root."""
    parts = [part.partition("=") for part in below if part not in _WHOLE_TABLE]
    frame = _load(spark, table, snapshot)
    if frame is None or any(
        key not in frame.columns or set(v) & set("*?[{%") for key, _, v in parts
    ):
        return None
    for key, _, value in parts:
        frame = frame.where(column_named(key).cast("string") == F.lit(value))
    return within_days(frame, days, frame.columns, by_time=True)


def _load(spark: SparkSession, table: LakeTable, snapshot: dict[str, Any]) -> DataFrame | None:
    """At the snapshot that the manifest will name, whatever is committed meanwhile."""
    reader = spark.read.format(table.kind.lower())
    try:
        if table.kind == "Delta":
            return reader.option("versionAsOf", snapshot["version"]).load(table.root.uri)
        return reader.load((table.root / "metadata" / snapshot["metadata"]).uri)
    except Exception as error:
        if "DATA_SOURCE_NOT_FOUND" not in str(error):
            lines = [line for line in str(error).splitlines() if "error occurred" not in line]
            log.warning("Spark's connector cannot open %s: %s", table, lines[0].lstrip(": ")[:300])
        return None
