"""Stays of phones that log all the time."""

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.geometry import Axes
from ditras_spark.base.units import parse_metres, parse_minutes
from ditras_spark.ingest.options import PrepareOptions

_FIX = ("user_id", "instant_s", "first", "second", "wall_s")


def gps_stops(fixes: DataFrame, axes: Axes, options: PrepareOptions) -> DataFrame:
    """Stays at the centre of their fixes, from the first to the last, and the impossible jumps.

    `rows` counts the fixes. Those in neither a stay nor a jump were moving, and are left out.
    """
    from ditras_spark.ingest.stays.gps_stays import StayRule, detect_stays  # loads Numba

    min_stay_s, max_gap_s = parse_minutes(options.min_stay) * 60, options.max_gap_s
    rule = StayRule(
        axes,
        radius_m=parse_metres(options.stay_radius),
        min_stay_s=min_stay_s,
        max_speed_m_s=options.max_speed_kmh / 3.6,
        max_gap_s=2**62 if max_gap_s is None else max(max_gap_s, options.clock.slot_seconds),
        ends_at_empty_days=options.min_records_per_day > 0,
    )
    schema = (
        f"user_id {dict(fixes.dtypes)['user_id']}, instant_s long, wall_s long, end_wall_s long, "
        "first double, second double, rows long, reason string"
    )
    in_order = fixes.select(*_FIX).repartition("user_id").sortWithinPartitions(*_FIX)
    stops = in_order.mapInArrow(partial(detect_stays, rule=rule), schema)
    return stops.withColumn("trips", F.lit(1))
