"""The coordinates of records, from two columns or from a point, in degrees if they have a CRS."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.types import NumericType

from ditras_spark.base.geometry import PLANE, Axes
from ditras_spark.ingest.sniff.columns import units_per_degree
from ditras_spark.ingest.sniff.roles import Roles
from ditras_spark.ingest.sources.record_table import RecordTable, column_named, quoted
from ditras_spark.ingest.tables.shapes import parsed_geometries, to_degrees

MOST_PLANE_M = 1e8


def position(records: RecordTable, roles: Roles) -> Column:
    """A struct of `first` and `second`, in the order of the axes."""
    crs, names = roles.crs, roles.coordinates
    if len(names) == 1:
        inputs = F.struct(column_named(names[0]).alias("point"))
    else:
        first, second = (number(records, name) / units_per_degree(name) for name in names)
        inputs = F.struct(first.alias("first"), second.alias("second"))
        if crs is None:
            return inputs

    def convert(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            east, north = _points(batch["point"]) if "point" in batch else batch.to_numpy(float).T
            first, second = to_degrees(east, north, crs) if crs else (east, north)
            yield pd.DataFrame({"first": first, "second": second})

    # Marked so that Spark calls it once, and does not copy it into the filters that follow.
    converted = pandas_udf(convert, "first double, second double")  # type: ignore[call-overload]
    return converted.asNondeterministic()(inputs)


def _points(column: pd.Series) -> np.ndarray:
    import shapely

    geometries, _ = parsed_geometries(column)
    geometries[shapely.get_type_id(geometries) != shapely.GeometryType.POINT] = None
    return shapely.bounds(geometries)[:, :2].T


def number(records: RecordTable, name: str) -> Column:
    if isinstance(records.type_of(name), NumericType):
        return column_named(name).cast("double")
    text = f"replace(replace(string({quoted(name)}), ',', '.'), '−', '-')"
    return F.expr(f"try_cast({text} AS double)")


def are_possible(first: Column, second: Column, axes: Axes) -> Column:
    """False for null and NaN too. Receivers with no fix report (0, 0)."""
    if axes == PLANE:
        possible = (F.abs(first) < MOST_PLANE_M) & (F.abs(second) < MOST_PLANE_M)
    else:
        possible = (F.abs(first) <= 90) & (F.abs(second) <= 180) & ((first != 0) | (second != 0))
    return F.coalesce(possible, F.lit(False))
