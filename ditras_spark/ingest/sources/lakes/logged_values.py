"""Partition columns, which a table's log holds for the files that lack them."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, DecimalType, IntegralType, LongType

from ditras_spark.ingest.sources.columnar_records import ColumnarFile
from ditras_spark.ingest.sources.lakes.tables import Source
from ditras_spark.ingest.sources.path_columns import with_file_values
from ditras_spark.ingest.sources.record_table import column_named

_MOST_DECIMAL_DIGITS = 38


def with_logged_values(
    frame: DataFrame, files: Sequence[ColumnarFile], source: Source
) -> DataFrame:
    """File by file: after a migration from Hive the new files have the column, and the old not."""
    paths = [file.path for file in files]
    logged = [source.values.get(path.uri, {}) for path in paths]
    lacking = {
        name: None
        for file, row in zip(files, logged, strict=True)
        for name in row
        if all(field.current_name != name for field in file.form.fields)
    }
    stored = {field.name: field.dataType for field in frame.schema if field.name in lacking}
    spare = {name: f"_ditras_logged_{number}" for number, name in enumerate(stored)}
    values = {spare.get(name, name): [row.get(name) for row in logged] for name in lacking}
    frame = with_file_values(frame, paths, values)
    for name, kind in stored.items():
        value = F.coalesce(column_named(name), _typed(spare[name], kind))
        frame = frame.withColumn(name, value.alias(name, metadata=frame.schema[name].metadata))
    return frame.drop(*spare.values())


def _typed(name: str, kind: DataType) -> Column:
    """As wide as can be, since the table may have widened the type after its files were written."""
    if isinstance(kind, IntegralType):
        kind = LongType()
    elif isinstance(kind, DecimalType):
        kind = DecimalType(_MOST_DECIMAL_DIGITS, kind.scale)
    return F.expr(f"try_cast({name} AS {kind.simpleString()})")
