"""Tables of Spark's catalog."""

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession

from ditras_spark.base.errors import DataError


def open_table(spark: SparkSession, name: str) -> DataFrame:
    try:
        return spark.table(name)
    except (AnalysisException, ParseException) as error:
        raise DataError(
            f"Spark's catalog has no table {name!r}. Check the name; a Hive metastore needs "
            "--spark-conf spark.sql.catalogImplementation=hive."
        ) from error
