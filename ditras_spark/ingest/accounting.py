"""What became of every row. Counts are aggregates, so a retried task cannot count twice."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.errors import DataError
from ditras_spark.base.frames import to_pandas
from ditras_spark.base.units import DAY_S
from ditras_spark.ingest import reasons
from ditras_spark.ingest.limits import MOST_LOCATIONS
from ditras_spark.ingest.parse.ids import INTEGER_PATTERN

USED = ""


@dataclass(frozen=True, eq=False)
class RowCounts:
    """A table with a row per `reason` and `place`, where the reason `USED` stands for none."""

    table: pd.DataFrame

    @property
    def used(self) -> pd.DataFrame:
        return self.table[self.table["reason"] == USED]

    @property
    def has_integer_users(self) -> bool:
        """Whether user ids that came as text are all plain integers."""
        return "text_users" in self.table and not self.used["text_users"].any()

    def by_reason(self, measure: str = "rows") -> Counter[str]:
        totals = self.table.groupby("reason")[measure].sum()
        return Counter({reason: int(total) for reason, total in totals.items()})


def count_records(records: DataFrame, user_may_be_integer: bool) -> RowCounts:
    """`day_bits` has a bit for each day seen, modulo 64.

    Fixes have no place to be counted by, which leaves room to count them by `block` of 64 days.
    """
    day_bit = F.expr(f"shiftleft(1L, int(pmod(floor(wall_s / {DAY_S}), 64)))")
    measures = {"rows": F.count(F.lit(1)), "day_bits": F.coalesce(F.bit_or(day_bit), F.lit(0))}
    if user_may_be_integer:
        measures["text_users"] = F.count_if(~F.col("user_id").rlike(rf"\A{INTEGER_PATTERN}\z"))
    block = F.lit(0) if "place" in records.columns else F.floor(F.col("wall_s") / (64 * DAY_S))
    return _counted(records, measures, F.coalesce(block, F.lit(0)).alias("block"))


def count_visits(visits: DataFrame) -> RowCounts:
    """A visit is a record or a stop, and stands for its `rows` of the input."""
    measures = {"rows": F.sum("rows"), "visits": F.count(F.lit(1))}
    if "stands_for_user" in visits.columns:
        measures["users"] = F.count_if("stands_for_user")
    return _counted(visits, measures)


def _counted(frame: DataFrame, measures: dict[str, Column], *keys: Column) -> RowCounts:
    """One pass, whose result is as large as the territory."""
    end_s = F.col("end_wall_s" if "end_wall_s" in frame.columns else "wall_s")
    measures |= {"first_s": F.min("wall_s"), "end_s": F.max(end_s)}
    place = F.coalesce("place", F.lit(-1)) if "place" in frame.columns else F.lit(-1).cast("long")
    # A null key would bypass Spark's fast hash map.
    reason = F.coalesce("reason", F.lit(USED)).alias("reason")
    groups = frame.groupBy(reason, place.alias("place"), *keys)
    table = to_pandas(groups.agg(*(value.alias(name) for name, value in measures.items())))
    if table["place"].nunique() > MOST_LOCATIONS:
        raise DataError(
            f"The records fall in more than the limit of {MOST_LOCATIONS:,} tiles. Use larger ones."
        )
    return RowCounts(table)


@dataclass(frozen=True)
class Account:
    """Rows read = rows used + rows dropped."""

    used: int
    dropped: dict[str, int]

    @classmethod
    def of(cls, records: RowCounts, visits: RowCounts | None = None) -> "Account":
        """`visits` tells the fate of the usable records; any that it lacks were moving."""
        rows = records.by_reason()
        if visits is not None:
            fates = visits.by_reason()
            rows[reasons.MOVING] = rows.pop(USED, 0) - fates.total()
            rows += fates
        used = rows.pop(USED, 0)
        return cls(used, dict(sorted((+rows).items(), key=lambda item: (-item[1], item[0]))))

    @property
    def read(self) -> int:
        return self.used + sum(self.dropped.values())

    @property
    def bad(self) -> dict[str, int]:
        return {reason: rows for reason, rows in self.dropped.items() if reason in reasons.BAD}

    @property
    def bad_share(self) -> float:
        """Of the rows in the time window. Rows with no time are taken to spread as the rest do."""
        timeless = sum(self.dropped.get(r, 0) for r in (reasons.MALFORMED, reasons.NO_TIME))
        timed = self.read - timeless
        inside = timed - self.dropped.get(reasons.OUTSIDE_WINDOW, 0)
        others = (sum(self.bad.values()) - timeless) * timed / inside if inside else 0
        return (timeless + others) / self.read if self.read else 0.0

    def as_json(self) -> dict[str, Any]:
        share = round(self.bad_share, 6)
        return {"read": self.read, "used": self.used, "dropped": self.dropped, "bad_share": share}
