"""Movement traces for network simulators, in metres and in seconds from the dataset's start.

A node is at a slot's location when the slot starts. It travels in a straight line, at the end of
the slot before. While its user is not watched it waits where it was last seen, or will be first.
"""

from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.applications.exports.files import in_files
from ditras_spark.applications.exports.positions import placed
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.slot_columns import wall_seconds


@dataclass(frozen=True)
class Timeline:
    first_s: int  # as `wall_seconds` counts
    duration_s: int


def nodes_of(dataset: Dataset) -> DataFrame:
    """`node` numbers users from 0 in the order of their ids, as simulators need."""
    users = dataset.stays.select("user_id").distinct()
    return users.select(
        (F.row_number().over(Window.orderBy("user_id")) - 1).alias("node"), "user_id"
    )


def legs_of(
    dataset: Dataset, positions: pd.DataFrame, timeline: Timeline, speed_kmh: float
) -> DataFrame:
    """A node waits at `x`, `y` from `since_s`, and goes to `next_x`, `next_y` from `leaves_s` on.

    It is there at `until_s`, and goes faster than `speed_kmh` if a slot would not suffice.
    """
    stays = placed(dataset.stays, positions).join(nodes_of(dataset), "user_id", "inner")
    in_time = Window.partitionBy("user_id").orderBy("start_time")
    start_s = wall_seconds(F.col("start_time")) - timeline.first_s
    legs = stays.select(
        *("node", "x", "y"),
        F.when(F.row_number().over(in_time) == 1, 0).otherwise(start_s).alias("since_s"),
        F.coalesce(F.lead(start_s).over(in_time), F.lit(timeline.duration_s)).alias("until_s"),
        *(F.coalesce(F.lead(axis).over(in_time), axis).alias(f"next_{axis}") for axis in "xy"),
    )
    trip_m = F.hypot(F.col("next_x") - F.col("x"), F.col("next_y") - F.col("y"))
    travel_s = F.least(F.ceil(trip_m / (speed_kmh / 3.6)), F.lit(dataset.clock.slot_seconds))
    return legs.withColumns({"trip_m": trip_m, "leaves_s": F.col("until_s") - travel_s})


def ns2_lines(legs: DataFrame) -> DataFrame:
    """Each node's first position, then its `setdest` commands in the order of time."""
    position = "$node_(%1$d) set X_ %2$.2f\n$node_(%1$d) set Y_ %3$.2f\n$node_(%1$d) set Z_ 0.00"
    starts = legs.where(F.col("since_s") == 0).select(
        F.lit(-1).alias("time_s"), "node", F.format_string(position, "node", "x", "y").alias("line")
    )
    # Rounded up, so that a node has arrived by the time that it may leave again.
    speed = F.ceil(F.col("trip_m") / (F.col("until_s") - F.col("leaves_s")) * 1e4) / 1e4
    command = '$ns_ at %d.0 "$node_(%d) setdest %.2f %.2f %.4f"'
    moves = legs.where(F.col("trip_m") > 0).select(
        "leaves_s", "node", F.format_string(command, "leaves_s", "node", "next_x", "next_y", speed)
    )
    return in_files(starts.union(moves), 1, ["time_s", "node"]).select("line")


def one_lines(legs: DataFrame, timeline: Timeline, size_m: list[int], step_s: int) -> DataFrame:
    """The header, then every node at every step: the ONE ignores one missing from the first."""
    is_last = F.col("until_s") == timeline.duration_s
    last_step_s = F.col("until_s") - F.when(is_last, 0).otherwise(step_s)
    steps = legs.withColumn("time_s", F.explode(F.sequence("since_s", last_step_s, F.lit(step_s))))
    line = F.format_string("%d %d %.2f %.2f", "time_s", "node", _on_the_way("x"), _on_the_way("y"))
    header = legs.sparkSession.range(1).select(
        F.lit(-1), F.lit(0), F.lit(f"0 {timeline.duration_s} 0 {size_m[0]} 0 {size_m[1]}")
    )
    rows = steps.select("time_s", "node", line.alias("line")).union(header)
    return in_files(rows, 1, ["time_s", "node"]).select("line")


def _on_the_way(axis: str) -> Column:
    time_s, leaves_s = F.col("time_s"), F.col("leaves_s")
    done = F.when(time_s > leaves_s, (time_s - leaves_s) / (F.col("until_s") - leaves_s))
    return F.col(axis) + F.coalesce(done, F.lit(0.0)) * (F.col(f"next_{axis}") - F.col(axis))
