"""Distances as Spark expressions."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from ditras_spark.base.geometry import EARTH_RADIUS_M, PLANE, Axes

Position = tuple[Column, Column]


def distance_m(origin: Position, destination: Position, axes: Axes) -> Column:
    """Metres between two positions, each given in the order of `axes`. Null if either is."""
    first_step, second_step = destination[0] - origin[0], destination[1] - origin[1]
    if axes == PLANE:
        return F.sqrt(F.pow(first_step, 2) + F.pow(second_step, 2))
    shrink = F.cos(F.radians(origin[0])) * F.cos(F.radians(destination[0]))
    haversine = _half_sine_squared(first_step) + shrink * _half_sine_squared(second_step)
    # Rounding can lift antipodes just above 1; `least` would also turn a null into 1.
    capped = F.when(haversine > 1, 1.0).otherwise(haversine)
    return 2 * EARTH_RADIUS_M * F.asin(F.sqrt(capped))


def _half_sine_squared(degrees: Column) -> Column:
    return F.pow(F.sin(F.radians(degrees) / 2), 2)
