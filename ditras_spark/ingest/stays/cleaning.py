"""Noise that shows only among a user's records: sparsely observed days and tower ping-pong."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.units import DAY_S, parse_seconds
from ditras_spark.ingest import reasons
from ditras_spark.ingest.options import PrepareOptions


def with_cleaning_reasons(records: DataFrame, options: PrepareOptions) -> DataFrame:
    """Gives a `reason` to the usable records that a cleaning filter removes."""
    if not options.compares_records:
        return records
    # Rows with no user would all meet in one task.
    records = records.withColumn(
        "owner", F.coalesce(F.col("user_id").cast("string"), F.col("instant_s").cast("string"))
    )
    records = records.repartition("owner")
    if options.min_records_per_day:
        records = _with_sparse_days(records, options.min_records_per_day)
    if options.ping_pong:
        records = _with_ping_pong(records, parse_seconds(options.ping_pong))
    return records.drop("owner")


def users_removed(records: DataFrame) -> dict[str, int]:
    """How many users each cleaning filter left with no record, as the last one to take any."""
    fates = [*reasons.CLEANING, ""]
    reason = F.coalesce("reason", F.lit(""))
    # In Spark 3.5, `F.array_position` takes no column as its value.
    fate = F.call_function("array_position", F.lit(fates), reason).alias("fate")
    last = records.select("user_id", fate).groupBy("user_id").agg(F.max("fate").alias("fate"))
    counts = {row.fate: row["count"] for row in last.groupBy("fate").count().collect()}
    return {name: counts[n] for n, name in enumerate(reasons.CLEANING, start=1) if n in counts}


def _with_sparse_days(records: DataFrame, least_records: int) -> DataFrame:
    day = Window.partitionBy("owner", F.floor(F.col("wall_s") / DAY_S))
    is_sparse = F.count_if(F.col("reason").isNull()).over(day) < least_records
    return records.withColumn("reason", F.coalesce("reason", F.when(is_sparse, reasons.SPARSE_DAY)))


def _with_ping_pong(records: DataFrame, within_s: int) -> DataFrame:
    """A burst runs from leaving a place to being back within the time, and bursts may overlap.

    In a burst a record yields to any within that time at a place where its user is more often.
    """
    user = ("owner", "reason")  # so that dropped records stand apart
    in_order = Window.partitionBy(*user).orderBy("instant_s", "place")
    by_number = Window.partitionBy(*user).orderBy("number")
    at_place = Window.partitionBy(*user, "place")
    number, place = F.col("number"), F.col("place")
    next_number, next_s = (
        F.lead(n).over(at_place.orderBy("number")) for n in ("number", "instant_s")
    )
    returns = (next_number > number + 1) & (next_s - F.col("instant_s") <= within_s)
    reach = F.max("back_at").over(by_number.rowsBetween(Window.unboundedPreceding, -1))
    nearby = (
        Window.partitionBy(*user, "burst").orderBy("instant_s").rangeBetween(-within_s, within_s)
    )
    marked = (
        records.withColumn("number", F.row_number().over(in_order))
        .withColumns(
            {
                "back_at": F.when(returns, next_number),
                "rank": F.struct(F.count(F.lit(1)).over(at_place).alias("n"), (-place).alias("p")),
            }
        )
        .withColumn("starts_burst", F.coalesce(number > reach, F.lit(True)))
        .withColumn("burst", F.count_if("starts_burst").over(by_number))
    )
    yields = F.col("rank") < F.max("rank").over(nearby)
    reason = F.coalesce("reason", F.when(yields, reasons.PING_PONG))
    return marked.withColumn("reason", reason).select(records.columns)
