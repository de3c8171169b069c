"""What is wrong with the records as a whole: too many bad rows, or stray dates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.base.units import DAY_S, EPOCH
from ditras_spark.inputs import reasons
from ditras_spark.inputs.ids import lost_digits
from ditras_spark.inputs.positions import PlaceColumns, are_possible
from ditras_spark.inputs.tessellations import DEFAULT_MAX_DISTANCE, Tessellation
from ditras_spark.preparation.accounting import (
    ROWS_PER_REASON,
    UNPLACED_BY_HOUR,
    BadRow,
    RowAccount,
    Step,
    StepCounts,
    bad_rows,
)
from ditras_spark.preparation.options import PrepareOptions, window_s

_CURES = {
    reasons.MALFORMED: "Put quotes around values that hold the separator, or check --columns.",
    reasons.UNDECODABLE: "Name the file's code page with --encoding, such as cp1252.",
    reasons.NO_TIME: "Check --time-col, or state --time-format, or for a zone's abbreviation "
    "--input-timezone; docs/data.md has the forms.",
    reasons.NO_OFFSET: "Check --offset-col and --offset-unit, or add --timezone for such rows.",
    reasons.NO_USER: "Check --user-col, and that all the files have the same columns.",
    reasons.NO_LOCATION: "Check --location-col.",
    reasons.BAD_COORDINATES: "Check --lat-col and --lon-col; metres need --x-col, --y-col, --crs.",
    reasons.BACKWARDS: "Check --time-col and --end-col, or for trips add --source trips.",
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

_STRAY_SHARE = 0.01
_LEAST_TIMES_WITH_A_STRAY = 20
_LEAST_GAP_DAYS = 2
_LEAST_GAP_SHARE = 0.1  # of the days that most records span
_LISTED_DATES = 5


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Looks at the examples of the `steps` only when asked."""

    source: str
    steps: Sequence[Step]
    territory: Tessellation
    place: PlaceColumns

    @property
    def account(self) -> RowAccount:
        return RowAccount.of([step.counts for step in self.steps])

    def sample(self) -> list[dict[str, Any]]:
        """Of the bad rows."""
        return [
            {"reason": reason, "row": row.shown}
            for reason in sorted(self.account.bad)
            for row in self._bad_rows(reason)
        ]

    def check(self, max_bad_share: float) -> None:
        account = self.account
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
        cures = _CURES | (
            {reasons.UNKNOWN_LOCATION: hint} if (hint := self.spelling_hint()) else {}
        )
        for reason, rows in dropped.items():
            example = f", such as {self._example(reason)}" if reason in reasons.BAD else ""
            lines.append(f"{reason}: {rows:,}{example}. {cures.get(reason, '')}".strip())
        return DataError(
            "\n  ".join(filter(None, [*lines, self._hours_hint(), self._swap_hint(dropped)]))
        )

    def _bad_rows(self, reason: str) -> list[BadRow]:
        return [row for step in self.steps for row in bad_rows(step.examples, reason)][
            :ROWS_PER_REASON
        ]

    def _example(self, reason: str) -> str:
        row = self._bad_rows(reason)[0].shown
        file = row.pop("file", None)
        values = ", ".join(f"{n}={'' if value is None else value!r}" for n, value in row.items())
        return f"{values} in {file.rpartition('/')[2]}" if file else values

    def _hours_hint(self) -> str:
        hours, rows = self.steps[0].counts.by_name[UNPLACED_BY_HOUR]
        if not len(hours):
            return ""
        first, last = hours[np.searchsorted(rows.cumsum(), rows.sum() * np.array([0.02, 0.98]))]
        start = EPOCH + timedelta(hours=int(first))
        end = EPOCH + timedelta(hours=int(last) + 1)
        return f"Most rows with no place are from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}."

    def _swap_hint(self, dropped: dict[str, int]) -> str:
        lost = dropped.keys() & {reasons.BAD_COORDINATES, self.territory.miss} & set(reasons.BAD)
        if self.place.axes is None or not lost:
            return ""
        rows = self._bad_rows(max(lost, key=dropped.__getitem__))
        second, first = np.array([row.where for row in rows], float).T
        places = self.territory.places_at(
            first, second, are_possible(first, second, self.place.axes)
        )
        if (places >= 0).sum() <= len(places) / 2:
            return ""
        cure = "Exchange them with --lat-col and --lon-col, or in the file that has them wrong."
        if len(self.place.names) == 1:
            cure = f"Add --point-order {'lon,lat' if self.place.is_lat_first else 'lat,lon'}."
        return f"Latitude and longitude look swapped: the other way round, these rows fit. {cure}"

    def spelling_hint(self) -> str:
        """If an unknown id is a listed one, written otherwise."""
        if reasons.UNKNOWN_LOCATION not in self.account.dropped:
            return ""
        for row in self._bad_rows(reasons.UNKNOWN_LOCATION):
            for typed in map(str, row.where):
                if (listed := self.territory.similar_id(typed)) not in (None, typed):
                    return (
                        f"The records have {typed!r} where the locations have {listed!r}. Zeros, "
                        "case and spaces count, so write the ids alike in both files."
                    )
        return ""


@dataclass(frozen=True)
class Period:
    """Days since 1970, both included, and the number of times on each day outside them."""

    first_day: int
    last_day: int
    strays: Mapping[int, int]

    def days(self, options: PrepareOptions) -> float:
        """The length of the window, or where that is open, of the period."""
        first_s, stop_s = window_s(options)
        first_s = self.first_day * DAY_S if first_s is None else first_s
        stop_s = (self.last_day + 1) * DAY_S if stop_s is None else stop_s
        return (stop_s - first_s) / DAY_S


def observed_period(counts: StepCounts, source: str) -> Period:
    """Warns of stray dates."""
    period = period_of(counts.times_by_day)
    if period.strays:
        dates = ", ".join(map(_date, sorted(period.strays)[:_LISTED_DATES]))
        log.warning(
            "%s has stray dates, far from the rest: %s%s (%s times in all). They are kept, but do "
            "not count towards the filters' period. To leave them out, add --from %s --to %s.",
            source,
            dates,
            ", ..." if len(period.strays) > _LISTED_DATES else "",
            f"{sum(period.strays.values()):,}",
            _date(period.first_day),
            _date(period.last_day + 1),
        )
    return period


def period_of(times_by_day: Mapping[int, int]) -> Period:
    """From the days of all but a hundredth at either end, outwards up to the first long gap."""
    days = np.array(sorted(times_by_day))
    upto = np.cumsum([times_by_day[day] for day in days])
    few = max(int(upto[-1] * _STRAY_SHARE), int(upto[-1] >= _LEAST_TIMES_WITH_A_STRAY))
    first, last = np.searchsorted(upto, [few + 1, upto[-1] - few])
    least_gap = max(_LEAST_GAP_DAYS, _LEAST_GAP_SHARE * (days[last] - days[first]))
    part = np.cumsum(np.diff(days, prepend=days[0]) - 1 >= least_gap)
    inside = (part >= part[first]) & (part <= part[last])
    strays = {day: times_by_day[day] for day in days[~inside].tolist()}
    return Period(int(days[inside][0]), int(days[inside][-1]), strays)


def times_used(counts: StepCounts, period: Period, options: PrepareOptions) -> dict[str, Any]:
    """For the manifest."""
    ends = zip(("first", "last"), counts.first_and_last_s, strict=True)
    facts: dict[str, Any] = {name: str(EPOCH + timedelta(seconds=s)) for name, s in ends}
    if period.strays:
        facts["stray_dates"] = {_date(day): times for day, times in period.strays.items()}
    if options.min_records_per_hour or options.min_trips_per_day:
        facts["filter_days"] = period.days(options)
        facts["filter_days_source"] = "records" if None in window_s(options) else "window"
    return facts


def _date(day: int) -> str:
    return (EPOCH + timedelta(days=day)).date().isoformat()
