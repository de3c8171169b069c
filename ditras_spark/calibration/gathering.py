"""The passes in Spark: counts over all users, and the stays of a bounded sample."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.clock import Clock, Period
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.base.frames import to_pandas
from ditras_spark.base.model import Model, PersonClass
from ditras_spark.base.slot_columns import stays_in_slots
from ditras_spark.calibration.classes import class_rule
from ditras_spark.calibration.evidence import FOLDS, Evidence, Sample
from ditras_spark.evaluation.tally import StayArrays
from ditras_spark.learning.counting import count_segments
from ditras_spark.learning.options import LearnOptions

_USERS_FOR_CLASSES = 20_000
_SAMPLE_USERS, _SAMPLE_STAYS, _SAMPLE_SLOTS = 3_000, 300_000, 10_000_000
# A longer trace is cut short, so that the sample has room for a few hundred users.
_STAYS_A_USER, _SLOTS_A_USER = 1_500, 50_000
_LEAST_SLOT_MINUTES_FOR_A_WEEK = 5


def gather(dataset: Dataset, options: LearnOptions) -> Evidence:
    clock, ids = dataset.clock, pd.Index(dataset.locations["location_id"])
    stays = stays_in_slots(dataset.stays, clock)
    users = _users(stays, dataset.synthetic, options.seed).persist()
    try:
        drawn = to_pandas(_first(users, _USERS_FOR_CLASSES)).sort_values(["lot", "user_id"])
        if drawn.empty:
            raise DataError("The dataset has no stays. Check what `prepare` dropped.")
        period = options.period or _supported_period(drawn, clock)
        rule = class_rule(drawn, options.least_class_users, clock.period_slots(period))
        classed = users.withColumn("class_id", rule.class_id())
        sample = _sample(stays, _first(classed, _sample_size(drawn)), ids)
        at_home = (F.col("location_id") == F.col("home")).alias("typical")
        known = classed.select("user_id", "home", "fold", "class_id").hint("shuffle_hash")
        segments = stays.join(known, "user_id", "inner").select("*", at_home)
        counts = count_segments(segments, clock, period)
        visitors, residents = _users_by_location(segments, ids)
    finally:
        users.unpersist()
    classes = tuple(PersonClass(counts.users_by_class[index]) for index in range(rule.classes))
    diaries = Model(counts.transitions, dataset.locations, dataset.slot_minutes, period, classes)
    is_given = dataset.details.get("relevance_source") != "records"
    return Evidence(diaries, sample, visitors, residents, is_given)


def _users(stays: DataFrame, synthetic: bool, seed: int) -> DataFrame:
    """Home is the location with the most slots, then the smallest id.

    An agent's home need not be guessed: it is where the agent starts.
    """
    rank = F.col("first_slot") if synthetic else -F.col("slots")
    home = F.min(F.struct(rank, "location_id", "slots"))
    places = stays.groupBy("user_id", "location_id").agg(
        F.sum(F.col("end_slot") - F.col("start_slot")).alias("slots"),
        F.count("*").alias("stays"),
        F.min("start_slot").alias("first_slot"),
        F.max("end_slot").alias("last_slot"),
    )
    users = places.groupBy("user_id").agg(
        home["location_id"].alias("home"),
        (home["slots"] / F.sum("slots")).alias("home_share"),
        F.sum("stays").alias("stays"),
        F.sum("slots").alias("watched_slots"),
        F.min("first_slot").alias("first_slot"),
        F.max("last_slot").alias("last_slot"),
    )
    return users.select(
        "*", _lot(seed).alias("lot"), F.pmod(_lot(seed), F.lit(FOLDS)).alias("fold")
    )


def _lot(seed: int) -> Column:
    """The word keeps it apart from the toss that splits users into halves."""
    return F.xxhash64(F.lit(f"calibration {seed}"), F.col("user_id").cast("string"))


def _first(users: DataFrame, count: int) -> DataFrame:
    return users.orderBy("lot", "user_id").limit(count)


def _supported_period(users: pd.DataFrame, clock: Clock) -> Period:
    days = (users["last_slot"].max() - users["first_slot"].min()) / clock.slots_per_day
    return "week" if days > 6 and clock.slot_minutes >= _LEAST_SLOT_MINUTES_FOR_A_WEEK else "day"


def _sample_size(users: pd.DataFrame) -> int:
    stays = users["stays"].clip(upper=_STAYS_A_USER).cumsum()
    slots = (users["last_slot"] - users["first_slot"]).clip(upper=_SLOTS_A_USER).cumsum()
    return min(int(((stays <= _SAMPLE_STAYS) & (slots <= _SAMPLE_SLOTS)).sum()), _SAMPLE_USERS)


def _sample(stays: DataFrame, chosen: DataFrame, ids: pd.Index) -> Sample:
    number = F.row_number().over(Window.partitionBy("user_id").orderBy("start_slot"))
    limit = F.col("first_slot") + _SLOTS_A_USER
    early = (
        stays.join(F.broadcast(chosen), "user_id", "inner")
        .where(F.col("start_slot") < limit)
        .withColumns({"end_slot": F.least("end_slot", limit), "number": number})
        .where(F.col("number") <= _STAYS_A_USER)
    )
    rows = to_pandas(early).sort_values(["lot", "user_id", "number"])
    is_first = rows["number"].to_numpy() == 1
    slots = (rows[name].to_numpy(np.int64) for name in ("start_slot", "end_slot"))
    arrays = StayArrays(np.cumsum(is_first) - 1, _rows_of(rows["location_id"], ids), *slots)
    users = rows[is_first]
    class_ids, folds = (users[name].to_numpy(np.int64) for name in ("class_id", "fold"))
    return Sample(arrays, _rows_of(users["home"], ids), class_ids, folds)


def _users_by_location(segments: DataFrame, ids: pd.Index) -> NDArray[np.float64]:
    """Visitors and residents, each as folds × locations."""
    key = ["typical", "fold", "location_id"]
    found = to_pandas(segments.select("user_id", *key).distinct().groupBy(*key).count())
    counts = np.zeros((2, FOLDS, len(ids)))
    cells = found["typical"].astype(int), found["fold"], _rows_of(found["location_id"], ids)
    counts[cells] = found["count"]
    return counts


def _rows_of(locations: pd.Series, ids: pd.Index) -> NDArray[np.int64]:
    rows = ids.get_indexer(locations)
    if rows.min() < 0:
        unknown = locations[rows < 0].tolist()[0]
        raise DataError(f"A stay is at {unknown!r}, which the locations lack. Add it to them.")
    return rows.astype(np.int64)
