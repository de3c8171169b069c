"""Stays as segments: runs of slots that are all typical, or all at one place that is not.

A segment has `user_id`, `class_id`, `start_slot`, `end_slot` and `typical`.
"""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F


def slots_per_place(stays: DataFrame) -> DataFrame:
    slots = F.sum(F.col("end_slot") - F.col("start_slot"))
    return stays.groupBy("user_id", "location_id").agg(slots.alias("slots"))


def homes(stays: DataFrame) -> DataFrame:
    """Each user's `home`: the location with the most slots, then the smallest id."""
    by_slots = Window.partitionBy("user_id").orderBy(F.desc("slots"), "location_id")
    ranked = slots_per_place(stays).withColumn("rank", F.row_number().over(by_slots))
    return ranked.where(F.col("rank") == 1).select("user_id", F.col("location_id").alias("home"))


def segments_against_home(stays: DataFrame) -> DataFrame:
    """Segments of `stays_in_slots` when home is typical at all times. Keeps a `class_id`."""
    class_id = F.col("class_id") if "class_id" in stays.columns else F.lit(0)
    by_user = stays.repartition("user_id")  # both sides of the join then read one shuffle
    return by_user.join(homes(by_user).hint("shuffle_hash"), "user_id", "inner").select(
        "user_id",
        class_id.alias("class_id"),
        "start_slot",
        "end_slot",
        (F.col("location_id") == F.col("home")).alias("typical"),
    )
