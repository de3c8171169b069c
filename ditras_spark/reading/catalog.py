"""Tables of Spark's catalog."""

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ditras_spark.base.errors import DataError
from ditras_spark.reading.partitions import DATE_KEYS, Days


def open_table(spark: SparkSession, name: str, days: Days | None = None) -> DataFrame:
    """The table, without the date partitions that lie outside `days`."""
    try:
        table = spark.table(name)
    except (AnalysisException, ParseException) as error:
        raise DataError(
            f"Spark's catalog has no table {name!r}. Check the name; a Hive metastore needs "
            "--spark-conf spark.sql.catalogImplementation=hive."
        ) from error
    if days is None or days == Days():
        return table
    for column in spark.catalog.listColumns(name):
        if column.isPartition and column.name.lower() in DATE_KEYS:
            digits = F.replace(F.col(column.name).cast("string"), F.lit("-"), F.lit(""))
            first, last = (day.isoformat().replace("-", "") for day in (days.first, days.last))
            is_date = F.coalesce(digits.rlike(r"^\d{8}$"), F.lit(False))
            table = table.where(~is_date | digits.between(first, last))
    return table
