"""Each user's typical week: the most visited location in each slot of the week (appendix A)."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.clock import Clock
from ditras_spark.base.slot_columns import position_in_period
from ditras_spark.learning.segments import homes, slots_per_place

# Abstract places are letters, A for the commonest. Rarer ones than Z count as A.
ABSTRACT_PLACES = 26


def typical_weeks(stays: DataFrame, clock: Clock) -> DataFrame:
    """Per user, from Monday's midnight: `week` of location ids and `letters` of abstract places."""
    typical = _typical_places(stays, clock)
    of_place = Window.partitionBy("user_id", "location_id")
    sized = typical.withColumn("size", F.count("*").over(of_place))
    sized = sized.withColumn("first", F.min("position").over(of_place))
    rank = F.dense_rank().over(Window.partitionBy("user_id").orderBy(F.desc("size"), "first")) - 1
    letter = F.char(F.when(rank < ABSTRACT_PLACES, rank).otherwise(0) + ord("A"))
    slots = sized.select("user_id", "position", "location_id", letter.alias("letter"))
    in_order = F.sort_array(F.collect_list(F.struct("position", "location_id", "letter")))
    return (
        slots.groupBy("user_id")
        .agg(in_order.alias("slots"))
        .select(
            "user_id",
            F.col("slots.location_id").alias("week"),
            F.array_join("slots.letter", "").alias("letters"),
        )
    )


def _typical_places(stays: DataFrame, clock: Clock) -> DataFrame:
    """Ties go to the place with more slots overall, then the smallest id. Home fills the unseen."""
    week_slots = clock.period_slots("week")
    last_of_first_week = F.least(F.col("end_slot"), F.col("start_slot") + week_slots) - 1
    seen = stays.withColumn("slot", F.explode(F.sequence("start_slot", last_of_first_week))).select(
        "user_id",
        position_in_period(F.col("slot"), clock, "week").alias("position"),
        "location_id",
        F.ceil((F.col("end_slot") - F.col("slot")) / week_slots).alias("weeks"),
    )
    every_position = F.explode(F.sequence(F.lit(0), F.lit(week_slots - 1)))
    unseen = homes(stays).select("user_id", every_position, "home", F.lit(0))
    keys = ["user_id", "position", "location_id"]
    votes = seen.union(unseen).groupBy(*keys).agg(F.sum("weeks").alias("weeks"))
    votes = votes.join(slots_per_place(stays), ["user_id", "location_id"], "inner")
    best_first = Window.partitionBy(*keys[:2]).orderBy(F.desc("weeks"), F.desc("slots"), keys[2])
    return votes.withColumn("rank", F.row_number().over(best_first)).where("rank = 1").select(*keys)


def segments_against_weeks(stays: DataFrame, weeks: DataFrame, clock: Clock) -> DataFrame:
    """Cuts each stay where it turns typical or stops being so. `weeks` gives the `class_id`."""

    def is_typical(slot: Column) -> Column:
        return F.col("week")[position_in_period(slot, clock, "week")] == F.col("location_id")

    def is_cut(slot: Column) -> Column:
        at_an_end = (slot == F.col("start_slot")) | (slot == F.col("end_slot"))
        return at_an_end | (is_typical(slot) != is_typical(slot - 1))

    cuts = F.col("cuts")
    pieces = F.transform(
        F.slice(cuts, 2, F.size(cuts) - 1),
        lambda end, index: F.struct(
            cuts[index].alias("start_slot"),
            end.alias("end_slot"),
            is_typical(cuts[index]).alias("typical"),
        ),
    )
    return (
        stays.join(weeks, "user_id", "inner")
        .withColumn("cuts", F.filter(F.sequence("start_slot", "end_slot"), is_cut))
        .select("user_id", "class_id", F.inline(pieces))
    )
