"""One agent per real user, watched when that user was."""

from itertools import accumulate

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.clock import Clock
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.base.slot_columns import stays_in_slots
from ditras_spark.base.units import format_minutes

# Users are numbered bucket by bucket, so that no task has to sort them all.
_BUCKETS = 1024


def agents_like(real: Dataset, clock: Clock) -> tuple[DataFrame, int]:
    """`id` and `edges`, the starts and ends of each agent's spans in turn; and how many agents."""
    if real.slot_minutes != clock.slot_minutes:
        raise DataError(
            f"--like has slots of {format_minutes(real.slot_minutes)} and the model of "
            f"{format_minutes(clock.slot_minutes)}. Prepare both with the same --slot."
        )
    bucket = F.pmod(F.xxhash64("user_id"), F.lit(_BUCKETS)).cast("int").alias("bucket")
    counted = real.stays.select("user_id").distinct().groupBy(bucket).count().collect()
    sizes = {row["bucket"]: row["count"] for row in counted}
    if not sizes:
        raise DataError("The dataset of --like has no stays. Check what `prepare` dropped.")
    firsts = list(accumulate((sizes.get(number, 0) for number in range(_BUCKETS)), initial=0))
    first_ids = F.expr(f"array({','.join(f'{first}L' for first in firsts)})")
    rank = F.row_number().over(Window.partitionBy("bucket").orderBy("user_id"))
    users = _span_edges(stays_in_slots(real.stays, clock)).select("user_id", "edges", bucket)
    return users.select((first_ids[F.col("bucket")] + rank - 1).alias("id"), "edges"), firsts[-1]


def _span_edges(stays: DataFrame) -> DataFrame:
    in_time = Window.partitionBy("user_id").orderBy("start_slot")
    opens = ~F.lag("end_slot").over(in_time).eqNullSafe(F.col("start_slot"))
    closes = ~F.lead("start_slot").over(in_time).eqNullSafe(F.col("end_slot"))
    marked = stays.select(
        "user_id",
        F.when(opens, F.col("start_slot")).alias("start"),
        F.when(closes, F.col("end_slot")).alias("end"),
    ).where(F.col("start").isNotNull() | F.col("end").isNotNull())
    edges = F.sort_array(F.concat(F.collect_list("start"), F.collect_list("end")))
    return marked.groupBy("user_id").agg(edges.alias("edges"))
