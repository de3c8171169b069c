"""Tables of Spark's catalog."""

from collections.abc import Sequence
from datetime import date, timedelta

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.ingest.sources.files import TABLE_PREFIX
from ditras_spark.ingest.sources.partitions import DATE_KEYS, Days
from ditras_spark.ingest.sources.spark_frames import column_named


def open_table(spark: SparkSession | None, name: str, days: Days | None = None) -> DataFrame:
    """The table, without the date partitions that lie outside `days`."""
    if spark is None:
        raise ConfigError(
            f"{TABLE_PREFIX}{name} is a catalog table: pass a Spark session to read it."
        )
    try:
        table = spark.table(name)
    except (AnalysisException, ParseException) as error:
        raise DataError(
            f"Spark's catalog has no table {name!r}. Check the name; a Hive metastore needs "
            "--spark-conf spark.sql.catalogImplementation=hive."
        ) from error
    if days is None or days == Days():
        return table
    partitions = [column.name for column in spark.catalog.listColumns(name) if column.isPartition]
    return within_days(table, days, partitions)


def within_days(
    table: DataFrame, days: Days, partitions: Sequence[str], *, by_time: bool = False
) -> DataFrame:
    """With filters by which a table's reader can skip files: on dates, and also `by_time`."""
    if days == Days():
        return table
    first, last = (day.isoformat().replace("-", "") for day in (days.first, days.last))
    for name in (name for name in partitions if name.lower() in DATE_KEYS):
        value = column_named(name)
        digits = F.replace(value.cast("string"), F.lit("-"), F.lit(""))
        is_date = F.coalesce(digits.rlike(r"^\d{8}$"), F.lit(False))
        table = table.where(~is_date | digits.between(first, last))
    time = days.time_column(table.columns) if by_time else None
    if time and (kind := table.schema[time].dataType).typeName().startswith(("timestamp", "date")):
        value, margin = column_named(time), timedelta(days=2)  # the session may be in any zone
        if days.first > date.min + margin:
            table = table.where(value.isNull() | (value >= F.lit(days.first - margin).cast(kind)))
        if days.last < date.max - margin:
            table = table.where(value.isNull() | (value <= F.lit(days.last + margin).cast(kind)))
    return table
