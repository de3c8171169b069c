"""Samples of bad rows, and the error that explains why records cannot be used."""

import json
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import Axes
from ditras_spark.base.slot_columns import wall_time
from ditras_spark.ingest import reasons
from ditras_spark.ingest.accounting import Account
from ditras_spark.ingest.locate.tessellations import Tessellation
from ditras_spark.ingest.options import DEFAULT_MAX_DISTANCE
from ditras_spark.ingest.parse.ids import lost_digits
from ditras_spark.ingest.parse.positions import are_possible

SAMPLE_ROWS_PER_REASON = 20

_SWAP_TRIAL_ROWS = 1000
_CURES = {
    reasons.MALFORMED: "Put quotes around values that hold the separator, or check --columns.",
    reasons.UNDECODABLE: "Name the file's code page with --encoding, such as cp1252.",
    reasons.NO_TIME: "Check --time-col, or state --time-format; docs/input-files.md has the forms.",
    reasons.NO_OFFSET: "Check --offset-col and --offset-unit, or add --timezone for such rows.",
    reasons.NO_USER: "Check --user-col, and that all the files have the same columns.",
    reasons.NO_LOCATION: "Check --location-col.",
    reasons.BAD_COORDINATES: "Check --lat-col and --lon-col; metres need --x-col, --y-col, --crs.",
    reasons.BACKWARDS: "Check --time-col and --end-col.",
    reasons.UNKNOWN_LOCATION: "Add the ids to the locations, or check --location-col and --id-col.",
    reasons.OUTSIDE_TERRITORY: "Check that --locations covers the records.",
    reasons.TOO_FAR: f"The limit is {DEFAULT_MAX_DISTANCE}; set your own with --max-distance.",
    reasons.JUMP: "Check that no two devices share a user id, or raise --max-speed-kmh.",
    reasons.OUTSIDE_WINDOW: "Check --from and --to.",
    reasons.PAST_MAX_DISTANCE: "Raise --max-distance.",
    reasons.NO_POSITION: "Fill in their coordinates in the locations.",
    reasons.OUT_OF_SERVICE: "Check the locations' dates of service.",
    reasons.INACCURATE: "Raise --max-accuracy.",
    reasons.SPARSE_DAY: "Lower --min-records-per-day.",
    reasons.MOVING: "Lower --min-stay or raise --stay-radius; sparse fixes suit --source events.",
    reasons.RARE_LOCATION: "Lower --rare-location-share.",
    reasons.FEW_LOCATIONS: "Lower --min-locations.",
    reasons.FEW_RECORDS: "Lower --min-records-per-hour.",
    reasons.FEW_TRIPS: "Lower --min-trips-per-day.",
}


def with_example(records: DataFrame) -> DataFrame:
    """Replaces `typed` by `example`: JSON for the rows that may be shown, null for the rest."""
    shown = F.col("reason").isin(*reasons.BAD, reasons.NO_ZONE, reasons.LOST_DIGITS)
    typed = F.to_json(F.col("typed"), {"ignoreNullFields": "false"})
    return records.withColumn("example", F.when(shown, typed)).drop("typed")


def stop_example(axes: Axes | None) -> Column:
    place = zip(("first", "second"), axes, strict=True) if axes else [("location", "location")]
    fields = [
        F.col("user_id").alias("user"),
        wall_time(F.col("wall_s")).cast("string").alias("local time"),
        *(F.col(name).alias(label) for name, label in place),
    ]
    return F.struct(*fields)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Looks into `frames`, which have a `reason` and an `example`, only when asked."""

    source: str
    frames: list[DataFrame]
    territory: Tessellation
    axes: Axes | None

    def bad_rows(self, wanted: list[str]) -> list[dict[str, Any]]:
        """The same few rows for each reason, whatever the order of the input."""
        in_order = Window.partitionBy("reason").orderBy("example")
        rows = []
        for frame in self.frames if wanted else []:
            bad = frame.where(F.col("reason").isin(wanted)).select("reason", "example")
            numbered = bad.withColumn("number", F.row_number().over(in_order))
            rows += numbered.where(F.col("number") <= SAMPLE_ROWS_PER_REASON).collect()
        return [{"reason": row.reason, "row": json.loads(row.example)} for row in sorted(rows)]

    def check(self, account: Account, max_bad_share: float) -> None:
        if account.read == 0:
            raise DataError(f"{self.source} is empty: it holds no records.")
        if reasons.NO_ZONE in account.dropped:
            example = self._example(reasons.NO_ZONE)
            raise DataError(
                f"{self.source} has times in UTC or with an offset ({example}), but routines "
                "follow the local clock. Add the zone where the people live, as in "
                "--timezone Europe/Rome; --timezone UTC keeps the times as UTC shows them, and "
                "--keep-offsets keeps each row's own offset, from its time or from --offset-col."
            )
        if reasons.LOST_DIGITS in account.dropped:
            raise lost_digits(self.source, f"those in {self._example(reasons.LOST_DIGITS)}")
        if account.bad_share > max_bad_share:
            headline = (
                f"{100 * account.bad_share:.1f} % of the rows are bad, above the limit of "
                f"{100 * max_bad_share:g} % (--max-bad-share)"
            )
            raise self._refusal(headline, account.bad)
        if account.used == 0:
            raise self._refusal(f"none of its {account.read:,} rows is left", account.dropped)

    def _refusal(self, headline: str, dropped: dict[str, int]) -> DataError:
        lines = [f"{self.source}: {headline}."]
        for reason, rows in dropped.items():
            example = f", such as {self._example(reason)}" if reason in reasons.BAD else ""
            lines.append(f"{reason}: {rows:,}{example}. {_CURES.get(reason, '')}".strip())
        if (
            dropped.keys() & {reasons.BAD_COORDINATES, self.territory.miss}
            and self._looks_swapped()
        ):
            lines.append(
                "Latitude and longitude look swapped: the other way round, these rows fit. "
                "Exchange them with --lat-col and --lon-col, or in the file that has them wrong."
            )
        return DataError("\n  ".join(lines))

    def _example(self, reason: str) -> str:
        row = self.bad_rows([reason])[0]["row"]
        file = row.pop("file", None)
        values = ", ".join(f"{n}={'' if value is None else value!r}" for n, value in row.items())
        return f"{values} in {file.rpartition('/')[2]}" if file else values

    def _looks_swapped(self) -> bool:
        if self.axes is None:
            return False
        lost = F.col("reason").isin(reasons.BAD_COORDINATES, self.territory.miss)
        first, second = F.col("second"), F.col("first")
        reason = F.when(~are_possible(first, second, self.axes), reasons.BAD_COORDINATES)
        for frame in self.frames:
            swapped = (
                frame.where(lost)
                .limit(_SWAP_TRIAL_ROWS)
                .select(first.alias("first"), second.alias("second"), reason.alias("reason"))
            )
            fates = [row.reason for row in self.territory.locate(swapped).collect()]
            if fates.count(None) > len(fates) / 2:
                return True
        return False
