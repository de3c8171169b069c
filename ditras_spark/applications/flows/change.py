"""The difference between the flows, or the presence, of two datasets."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ditras_spark.applications.flows.counting import FLOW_COUNTS, FLOW_IDS, PRESENCE_COUNTS
from ditras_spark.applications.locations import ABSENT, SAME_PLACE_M, namesakes
from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.logs import log

_SIDES = ("before", "after")


@dataclass(frozen=True)
class Overlap:
    trips_before: int
    trips_after: int
    trips_in_common: int

    @property
    def common_part(self) -> float:
        """Two datasets without a trip agree."""
        both = self.trips_before + self.trips_after
        return 2 * self.trips_in_common / both if both else 1.0


def common_part_of_commuters(first: DataFrame, second: DataFrame) -> float:
    """2 Σ min(a, b) / (Σ a + Σ b) over the pairs of two tables from `flows`, all times together."""
    return overlap_of(first, second).common_part


def overlap_of(before: DataFrame, after: DataFrame) -> Overlap:
    totals = [one.groupBy(*FLOW_IDS).agg(F.sum("trips").alias("trips")) for one in (before, after)]
    pairs = _side_by_side(totals[0], totals[1], ["trips"])
    in_common = F.least("trips_before", "trips_after")
    sums = F.sum("trips_before"), F.sum("trips_after"), F.sum(in_common)
    return Overlap(*(total or 0 for total in pairs.agg(*sums).collect()[0]))


def change(before: DataFrame, after: DataFrame, least_users: int) -> DataFrame:
    """Each count as `_before`, `_after` and `_change`; null where a side has too few users."""
    names = [name for name in before.columns if name in (*FLOW_COUNTS, *PRESENCE_COUNTS)]
    both = _side_by_side(before, after, names)
    columns = [F.col(key) for key in before.columns if key not in names]
    for name in names:
        old, new = (_unless_few(name, side, least_users) for side in _SIDES)
        columns += [old.alias(f"{name}_before"), new.alias(f"{name}_after")]
        columns.append((new - old).alias(f"{name}_change"))
    return both.where(F.greatest("users_before", "users_after") >= least_users).select(columns)


def _unless_few(name: str, side: str, least_users: int) -> Column:
    return F.when(~F.col(f"users_{side}").between(1, least_users - 1), F.col(f"{name}_{side}"))


def _side_by_side(before: DataFrame, after: DataFrame, names: Sequence[str]) -> DataFrame:
    """One new id such as `north` turns all of a territory's ids into text, so types may differ."""
    keys = [key for key in before.columns if key not in names]
    texts = [key for key in keys if before.schema[key].dataType != after.schema[key].dataType]
    sides = [
        table.select(
            *(F.col(key).cast("string") if key in texts else key for key in keys),
            *(F.col(name).alias(f"{name}_{side}") for name in names),
        )
        for table, side in zip((before, after), _SIDES, strict=True)
    ]
    counts = [f"{name}_{side}" for name in names for side in _SIDES]
    return sides[0].join(sides[1], keys, "full").fillna(0, counts)


def check_comparable(before: pd.DataFrame, after: pd.DataFrame, sources: Sequence[str]) -> None:
    """Flows are matched by id, so an id must mean one place in both territories."""
    pair = " and ".join(sources)
    if axes_of(before.columns) != axes_of(after.columns):
        raise DataError(f"Of {pair}, one is in lat and lon, and one in x and y. Use one territory.")
    rows, apart_m = namesakes(before, after)
    shared = rows != ABSENT
    moved = before["location_id"][shared & (apart_m > SAME_PLACE_M)]
    if not shared.any():
        raise DataError(f"{pair} have no location id in common. Use the same --locations for both.")
    if len(moved):
        log.warning(
            "%s put %d of their %d common location ids, such as %r, over %.0f m apart. Flows are "
            "matched by id: in a locations file without ids, add new rows at the end.",
            *(pair, len(moved), shared.sum(), moved.tolist()[0], SAME_PLACE_M),
        )
