"""Stops, which last from `wall_s` to `end_wall_s`, as weighted sightings in slots."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.clock import Clock
from ditras_spark.ingest import reasons
from ditras_spark.ingest.locate.tessellations import if_usable


def without_overlaps(stops: DataFrame) -> DataFrame:
    """A stop begins no sooner than the earlier ones end, and is dropped if they cover it.

    Ready-made stays may overlap, and any stops can when the clocks go back.
    """
    stops = stops.withColumn("end_wall_s", F.greatest("wall_s", "end_wall_s"))
    in_order = Window.partitionBy("user_id").orderBy("instant_s", "end_wall_s", "place", "rows")
    earlier = in_order.rowsBetween(Window.unboundedPreceding, -1)
    stops = stops.withColumn("taken_s", F.max(if_usable("end_wall_s")).over(earlier))
    taken_s = F.col("taken_s")
    is_covered = (F.col("wall_s") < taken_s) & (F.col("end_wall_s") <= taken_s)
    return stops.withColumns(
        {
            "wall_s": F.greatest("wall_s", if_usable("taken_s")),
            "reason": F.coalesce("reason", F.when(is_covered, reasons.COVERED)),
        }
    ).drop("taken_s")


def stop_sightings(stops: DataFrame, clock: Clock) -> DataFrame:
    """At most three a stop, however long: its first slot, the full ones, and its last slot.

    The `weight` is in seconds. A stop of no length is seen, with no weight, in its slot.
    """
    start_s, end_s, slot_s = F.col("wall_s"), F.col("end_wall_s"), clock.slot_seconds
    first, last = F.floor(start_s / slot_s), F.floor(F.greatest(end_s - 1, start_s) / slot_s)
    parts = F.array(
        _sighting(first, first, F.least(end_s, (first + 1) * slot_s) - start_s),
        F.when(last > first + 1, _sighting(first + 1, last - 1, (last - first - 1) * slot_s)),
        F.when(last > first, _sighting(last, last, end_s - last * slot_s)),
    )
    cut = stops.select("user_id", "place", F.explode(parts).alias("part"))
    return cut.where(F.col("part").isNotNull()).select("user_id", "place", "part.*")


def _sighting(slot: Column, last_slot: Column, weight: Column) -> Column:
    return F.struct(slot.alias("slot"), last_slot.alias("last_slot"), weight.alias("weight"))
