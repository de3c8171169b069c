"""What became of every row. Counts are aggregates, so a retried task cannot count twice."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.errors import DataError
from ditras_spark.base.frames import to_pandas
from ditras_spark.preparation import reasons
from ditras_spark.reading.limits import MOST_LOCATIONS

USED = ""


@dataclass(frozen=True, eq=False)
class Tally:
    """A table with a row per `reason` and `place`, where the reason `USED` stands for none."""

    table: pd.DataFrame

    @property
    def used(self) -> pd.DataFrame:
        return self.table[self.table["reason"] == USED]

    def by_reason(self, measure: str = "rows") -> Counter[str]:
        totals = self.table.groupby("reason")[measure].sum()
        return Counter({reason: int(total) for reason, total in totals.items()})


def tally(frame: DataFrame, measures: dict[str, Column]) -> Tally:
    """One pass, whose result is as large as the territory."""
    place = F.coalesce("place", F.lit(-1)) if "place" in frame.columns else F.lit(-1).cast("long")
    groups = frame.groupBy("reason", place.alias("place"))
    table = to_pandas(groups.agg(*(value.alias(name) for name, value in measures.items())))
    if table["place"].nunique() > MOST_LOCATIONS:
        raise DataError(
            f"The records fall in more than the limit of {MOST_LOCATIONS:,} tiles. Use larger ones."
        )
    return Tally(table.assign(reason=table["reason"].fillna(USED)))


@dataclass(frozen=True)
class Account:
    """Rows read = rows used + rows dropped."""

    used: int
    dropped: dict[str, int]

    @classmethod
    def of(cls, records: Tally, visits: Tally | None = None) -> "Account":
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
