"""Ranking users by how far their log-likelihood falls short of that of users like them.

Every trip costs likelihood, so the raw figure puts busy people before odd ones: a night worker
hides among those who go out a lot. Each part is therefore held against a least-squares fit on
how much a user moves.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from pyspark.sql import Column, DataFrame, Row, Window
from pyspark.sql import functions as F

LEAST_USERS_TO_COMPARE = 30

_ACTIVITY = ("slots", "stays_away", "locations")
_BANDS_PER_UNIT = 200
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class _Fit:
    """`part` as a linear function of the activity, with a variance in proportion to `size` + 1."""

    part: str
    size: str

    def moments(self) -> list[Column]:
        """Decimals add up to the same sum in any order."""
        pairs = combinations_with_replacement((*_ACTIVITY, self.part), 2)
        products = (F.col(a).cast("double") * F.col(b) / (F.col(self.size) + 1) for a, b in pairs)
        return [F.sum(product.cast("decimal(38, 8)")) for product in products]

    def shortfall(self, moments: Row, users: int) -> Column:
        """In standard deviations."""
        sums = np.zeros((len(_ACTIVITY) + 1,) * 2)
        upper = np.triu_indices(len(sums))
        sums[upper] = sums.T[upper] = [float(moment) for moment in moments]
        slopes = np.linalg.lstsq(sums[:-1, :-1], sums[:-1, -1], rcond=1e-10)[0]
        variance = max((sums[-1, -1] - slopes @ sums[:-1, -1]) / users, _LEAST_VARIANCE)
        terms = (
            F.col(cause) * slope for cause, slope in zip(_ACTIVITY, slopes.tolist(), strict=True)
        )
        return sum(terms, -F.col(self.part)) / F.sqrt((F.col(self.size) + 1) * float(variance))


_FITS = (
    _Fit("diary", "stays_away"),
    _Fit("places", "stays_away"),
    _Fit("new_places", "locations"),
)


def ranked(scores: DataFrame) -> DataFrame:
    """Adds `anomaly` and `rank`, which goes by `per_slot` among too few users to compare."""
    scores = scores.withColumn("anomaly", _anomaly(scores))
    # Ranks are counted within narrow bands, so that no single task sorts every user.
    band = F.coalesce(F.floor(F.col("anomaly") * _BANDS_PER_UNIT), F.lit(0))
    banded = scores.withColumn("band", band)
    above = Window.orderBy(F.desc("band")).rowsBetween(Window.unboundedPreceding, -1)
    offset = F.coalesce(F.sum("count").over(above), F.lit(0)).alias("offset")
    offsets = banded.groupBy("band").count().select("band", offset)
    in_band = Window.partitionBy("band").orderBy(F.desc("anomaly"), "per_slot", "user_id")
    rank = (F.col("offset") + F.row_number().over(in_band)).alias("rank")
    joined = banded.join(F.broadcast(offsets), "band", "inner")
    return joined.select("user_id", rank, "anomaly", *scores.columns[1:-1])


def _anomaly(scores: DataFrame) -> Column:
    sums = (F.struct(*fit.moments()) for fit in _FITS)
    users, *moments = scores.agg(F.count("*"), *sums).collect()[0]
    if users < LEAST_USERS_TO_COMPARE:
        return F.lit(None).cast("double")
    shortfalls = (fit.shortfall(own, users) for fit, own in zip(_FITS, moments, strict=True))
    return F.round(F.greatest(*shortfalls), 6)
