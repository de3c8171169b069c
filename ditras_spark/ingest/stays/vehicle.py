"""Stops of vehicles that log only while they drive (section 6.2 of the paper)."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.units import parse_minutes
from ditras_spark.ingest.options import PrepareOptions


def vehicle_stops(fixes: DataFrame, options: PrepareOptions) -> DataFrame:
    """A stop lies at a trip's last fix and lasts until the next trip's first.

    Where a trace begins or ends, or falls silent for longer than the maximum gap, the stop has no
    length. `rows` counts the fixes that led to a stop, and `trips` is 1 if it ends a trip.
    """
    place = [name for name in ("location", "first", "second") if name in fixes.columns]
    in_order = Window.partitionBy("user_id").orderBy("instant_s", "wall_s", *place)
    instant, longest_s = F.col("instant_s"), options.max_gap_s
    trip_gap_s = parse_minutes(options.trip_gap) * 60
    longest_s = 2**62 if longest_s is None else max(longest_s, trip_gap_s)
    before_s = instant - F.lag(instant).over(in_order)
    after_s = F.lead(instant).over(in_order) - instant
    marked = fixes.select(
        *("user_id", "instant_s", "wall_s", *place),
        F.row_number().over(in_order).alias("number"),
        F.coalesce(before_s > longest_s, F.lit(True)).alias("starts_trace"),
        F.coalesce(after_s > trip_gap_s, F.lit(True)).alias("ends_trip"),
        F.when(after_s <= longest_s, F.lead("wall_s").over(in_order)).alias("next_wall_s"),
    )
    leaves_s = F.when(F.col("ends_trip"), F.col("next_wall_s"))
    return marked.where(F.col("starts_trace") | F.col("ends_trip")).select(
        *("user_id", "instant_s", "wall_s", *place),
        F.coalesce(leaves_s, "wall_s").alias("end_wall_s"),
        (F.col("number") - F.lag("number", default=0).over(in_order)).cast("long").alias("rows"),
        F.col("ends_trip").cast("long").alias("trips"),
        F.lit(None).cast("string").alias("reason"),
    )
