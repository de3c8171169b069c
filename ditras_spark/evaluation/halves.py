"""Two random halves of the users: for the noise floor, and for judging on held-out users."""

from dataclasses import replace

from pyspark.sql import Column
from pyspark.sql import functions as F

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.frames import to_pandas


def half_of_user(seed: int) -> Column:
    """0 or 1, from the seed and the user's id alone, be that stored as a number or as text."""
    coin = F.xxhash64(F.lit(seed).cast("long"), F.col("user_id").cast("string"))
    return F.pmod(coin, F.lit(2)).cast("int")


def split_users(dataset: Dataset, seed: int = 0) -> tuple[Dataset, Dataset]:
    """Each user goes to one half by the toss of a coin, so the halves are about equal."""
    details = {key: value for key, value in dataset.details.items() if key != "counts"}
    first, second = (
        replace(dataset, stays=dataset.stays.where(half_of_user(seed) == half), details=details)
        for half in (0, 1)
    )
    return first, second


def with_own_relevance(half: Dataset) -> Dataset:
    """`half` with its stays per location as relevance, if that was counted from all records.

    Otherwise a model learned from it would know where the other half goes.
    """
    if half.details.get("relevance_source") != "records":
        return half
    stays = to_pandas(half.stays.groupBy("location_id").count()).set_index("location_id")["count"]
    relevance = half.locations["location_id"].map(stays).fillna(0).astype("float64")
    return replace(half, locations=half.locations.assign(relevance=relevance))
