"""The paper's filters on users and their locations (sections 6.1 and 6.2)."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.ingest import reasons
from ditras_spark.ingest.options import PrepareOptions


def with_filter_reasons(visits: DataFrame, options: PrepareOptions, days: float) -> DataFrame:
    """Gives a `reason` to the visits that a filter removes, over a period of `days`.

    Rates count all of a user's usable visits; locations are counted once the rare ones are gone.
    `stands_for_user` marks one visit of each user, so that users can be counted by their fate.
    """
    usable = F.col("reason").isNull()
    user = Window.partitionBy("user_id")
    user_place = Window.partitionBy("user_id", "place").orderBy(usable.desc())
    all_there = user_place.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    counted = visits.withColumns(
        {
            "visits_here": F.count(F.when(usable, 1)).over(all_there),
            "first_here": usable & (F.row_number().over(user_place) == 1),
        }
    ).withColumns(
        {
            "user_visits": F.count(F.when(usable, 1)).over(user),
            "user_rows": F.sum(F.when(usable, F.col("rows"))).over(user),
            "user_trips": F.sum(F.when(usable, F.col("trips"))).over(user),
            "top_place": F.max_by("place", F.struct("visits_here", "place")).over(user),
        }
    )
    share = F.try_divide("visits_here", "user_visits")
    marked = counted.withColumn("is_rare", share <= options.rare_location_share).withColumn(
        "user_places", F.count(F.when(F.col("first_here") & ~F.col("is_rare"), 1)).over(user)
    )
    return marked.select(
        *(name for name in visits.columns if name != "reason"),
        F.coalesce("reason", _filter_reason(options, days)).alias("reason"),
        (F.col("first_here") & (F.col("place") == F.col("top_place"))).alias("stands_for_user"),
    )


def _filter_reason(options: PrepareOptions, days: float) -> Column:
    return (
        F.when(F.col("is_rare"), reasons.RARE_LOCATION)
        .when(F.col("user_places") < options.min_locations, reasons.FEW_LOCATIONS)
        .when(F.col("user_rows") / (24 * days) < options.min_records_per_hour, reasons.FEW_RECORDS)
        .when(F.col("user_trips") / days < options.min_trips_per_day, reasons.FEW_TRIPS)
    )
