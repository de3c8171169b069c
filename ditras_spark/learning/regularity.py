"""Learning against each user's own typical week, with one class per cluster of such weeks."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.clock import Clock
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import stage
from ditras_spark.base.model import Model, PersonClass
from ditras_spark.base.slot_columns import stays_in_slots
from ditras_spark.learning.clustering import cluster_weeks
from ditras_spark.learning.counting import count_segments
from ditras_spark.learning.options import LearnOptions
from ditras_spark.learning.typical_weeks import segments_against_weeks, typical_weeks

_HOURS_PER_WEEK = 168


def learn_against_regularity(dataset: Dataset, options: LearnOptions) -> Model:
    clock, period = dataset.clock, options.period or "day"
    stays = stays_in_slots(dataset.stays, clock)
    weeks = typical_weeks(stays, clock).withColumn("hourly", _hourly_letters(clock)).persist()
    try:
        with stage("Clustering typical weeks"):
            letters, hourly = _sample(weeks, options)
            clustering = cluster_weeks(hourly, options.least_class_users, options.cluster_eps_hours)
            medoids = _nearest_to_enough(weeks, hourly, clustering.medoids, options)
        with stage("Counting transitions"):
            class_id = _nearest([hourly[medoid] for medoid in medoids])
            classed = weeks.select("user_id", "week", class_id.alias("class_id"))
            counts = count_segments(segments_against_weeks(stays, classed, clock), clock, period)
    finally:
        weeks.unpersist()
    classes = tuple(
        PersonClass(counts.users_by_class[index], tuple(ord(c) - ord("A") for c in letters[medoid]))
        for index, medoid in enumerate(medoids)
    )
    report = {
        "sampled_users": len(hourly),
        "eps_hours": clustering.eps_hours,
        "silhouette": clustering.silhouette,
        "sizes": [clustering.sizes[clustering.medoids.index(medoid)] for medoid in medoids],
        "medoids": [hourly[medoid] for medoid in medoids],
    }
    return Model(
        counts.transitions,
        dataset.locations,
        dataset.slot_minutes,
        period,
        classes,
        details={"clustering": report},
    )


def _hourly_letters(clock: Clock) -> Column:
    """One letter an hour whatever the slot, which bounds the cost of an edit distance."""
    hours = F.sequence(F.lit(0), F.lit(_HOURS_PER_WEEK - 1))
    letters = F.transform(
        hours,
        lambda hour: F.col("letters").substr(
            (hour * 60 / clock.slot_minutes).cast("int") + 1, F.lit(1)
        ),
    )
    return F.array_join(letters, "")


def _sample(weeks: DataFrame, options: LearnOptions) -> tuple[list[str], list[str]]:
    shuffled = weeks.orderBy(F.xxhash64(F.lit(options.seed), "user_id"), "user_id")
    rows = shuffled.limit(options.cluster_sample_users).select("letters", "hourly").collect()
    if len(rows) < options.least_class_users:
        raise DataError(
            f"A typical week must stand for at least {options.least_class_users} users, to hide "
            f"each of them, but there are {len(rows)}. Use --typical-diary home, or more users."
        )
    return [row.letters for row in rows], [row.hourly for row in rows]


def _nearest(medoids: Sequence[str]) -> Column:
    """The index of the medoid with the fewest edits, and the first of equals."""
    ranked = (
        F.struct(F.levenshtein("hourly", F.lit(medoid)).alias("edits"), F.lit(index).alias("index"))
        for index, medoid in enumerate(medoids)
    )
    return F.array_min(F.array(*ranked))["index"]


def _nearest_to_enough(
    weeks: DataFrame, hourly: Sequence[str], medoids: list[int], options: LearnOptions
) -> list[int]:
    """Users join their nearest medoid, not their cluster's, so a class can come out too small."""
    class_id = _nearest([hourly[medoid] for medoid in medoids]).alias("class_id")
    users = {row.class_id: row["count"] for row in weeks.groupBy(class_id).count().collect()}
    least = options.least_class_users
    return [medoid for index, medoid in enumerate(medoids) if users.get(index, 0) >= least]
