"""Whether the rows of a user make sense together, and which column would mend it if they do not.

The counts are of all rows. The first rows then name the likely column.
"""

import math
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import pandas as pd
import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.base.units import DAY_S
from ditras_spark.inputs.checks import MUCH, Breach, possible_keys
from ditras_spark.inputs.person_columns import ATTRIBUTES
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.preparation.records import RecordParser
from ditras_spark.preparation.trips import (
    TripFaults,
    in_order,
    past_midnight,
    turn_past_midnight,
)
from ditras_spark.preparation.visits import usable
from ditras_spark.readers import cells
from ditras_spark.readers.header import as_argument, words_of
from ditras_spark.readers.table import InputTable

_OF_DAYS = {"day", "daynum", "dayno", "weekday", "dow", "date", "dia", "jour", "tag", "giorno"}
_OF_NO_DAYS = {"time", "part", "period", "hour", "trip", "trips", "birth", "is"}
_OF_NO_PEOPLE = {"tour", "trip", "leg", "stage"}
_USUAL_DAY_START_HOURS = 4
_LONE_SHARE = 0.9
_LEAST_LONE_ROWS = 10
_LEAST_PAIRS = 3  # fewer trips may form a chain by chance


@dataclass(frozen=True, eq=False)
class Diaries:
    records: InputTable
    parser: RecordParser

    @property
    def _options(self) -> PrepareOptions:
        return self.parser.options

    @property
    def _user(self) -> tuple[str, ...]:
        return self.parser.roles.parties[0].user

    @property
    def _unused(self) -> list[str]:
        return [*self.records.header.without(self.parser.roles.names).names]

    @property
    def _are_numbered(self) -> bool:
        return self.parser.roles.numbers_tell_the_day(self._options)

    @cached_property
    def _first_rows(self) -> pd.DataFrame:
        """Those that can be used, as they lie, by their numbers."""
        outcome = next(
            self.parser.outcomes([self.records.first_rows(*self.parser.roles.names)]), None
        )
        return usable(outcome.visits.rows) if outcome else pd.DataFrame()

    def check_days(self) -> None:
        """For rows with a time of day of its own, whose date may not be what it seems."""
        if self.parser.roles.times.start.clock is None or self._first_rows.empty:
            return
        for name in self._unused if self._options.day else ():
            if words_of(name) & _OF_DAYS and not words_of(name) & _OF_NO_DAYS:
                self._check_day_column(name)
        if self._options.source == "trips" and not self._options.day_starts:
            self._check_day_start()

    def _check_day_column(self, name: str) -> None:
        rows = self._first_rows
        days = self._values(name)
        if days.nunique() < 2:
            return
        fault = f"{self.records.source}: --day puts all rows on one date, but {name!r} differs"
        if days.groupby(rows["user"]).nunique().max() < 2:
            log.warning("%s between users. %s", fault, self._days_cure(name))
        else:
            raise DataError(f"{fault} within a user's. {self._days_cure(name)} If not, rename it.")

    def _days_cure(self, name: str) -> str:
        times, day = self.parser.roles.times, self._options.day
        cure = f"--time-col {as_argument(name, times.start.names[-1])}"
        numbers = self.records.sampled_numbers(name)
        if day and len(numbers) and 0 <= numbers.min() < 10_000:
            since = day - timedelta(days=numbers.min())
            cure += f" --time-format days-since-{since},{times.form.clock or '%H:%M'}"
        return f"If it counts the diary's days, give {cure} in place of --day."

    def _check_day_start(self) -> None:
        trips = self._first_rows
        if self._are_numbered:
            trips = past_midnight(trips).sort_index()
        clock_s = trips["wall_s"] % DAY_S
        diaries = trips.groupby(["user", trips["wall_s"] // DAY_S])
        later_s = trips["wall_s"] - diaries["wall_s"].shift()
        goes_on = trips["place"] == diaries["end_place"].shift()
        turns = turn_past_midnight(trips) & goes_on
        cure = "If each date runs from midnight, add --day-starts 00:00."
        # The rows' order is evidence only where it is mostly that of the times.
        if turns.any() and ((later_s < 0) & ~turns).sum() <= MUCH * (later_s > 0).sum() > 0:
            hours = max(math.floor(clock_s[turns].median() / 3600) + 1, _USUAL_DAY_START_HOURS)
            fault = "trips leave in the morning, but are listed after their day's later ones"
            Breach(self.records.source, int(turns.sum()), len(trips), fault).report(
                f"If the survey's day runs past midnight, add the time at which it begins, as in "
                f"--day-starts {hours:02}:00, or name the trips' numbers with --order-col. {cure}",
                stops=True,
            )
        if self._are_numbered:
            return
        by_time = trips.sort_values("wall_s").groupby(["user", trips["wall_s"] // DAY_S])
        first, last = by_time.first(), by_time.last()
        is_early = first["wall_s"] % DAY_S < 3600 * _USUAL_DAY_START_HOURS
        may_be_last = is_early & (first["place"] == last["end_place"]) & (by_time.size() > 1)
        fault = "days have a trip in the small hours that could be their first or their last"
        Breach(self.records.source, int(may_be_last.sum()), len(first), fault).report(
            f"It counts as the first. If the survey's day runs past midnight, add --day-starts "
            f"{_USUAL_DAY_START_HOURS:02}:00. {cure}"
        )

    def check_users(self, users: int, rows: int, faults: TripFaults) -> None:
        """With the numbers of all that were used."""
        source = self.records.source
        if users > _LONE_SHARE * rows:
            self._check_lone_rows(Breach(source, users, rows, "rows begin a new user"))
            return
        fault = "trips after a user's first leave from elsewhere than where the last one arrived"
        broken = Breach(source, faults.broken, faults.following, fault)
        fault = "trips after a user's first leave before the last one arrived"
        overlapping = Breach(source, faults.overlapping, faults.following, fault)
        worst = max(broken, overlapping, key=lambda breach: breach.broken)
        if worst.is_much and (better := self._columns_of_a_chain()):
            days = f" If {better[-1]!r} counts days, name it in --time-col." if better[1:] else ""
            self._report(worst, f"By {','.join(better)} they form a chain.{days}", better)
            return
        if broken.is_much:
            broken.report("Check --user-col, --location-col and --destination-col.")
        overlapping.report(
            "An arrival that is later than the next trip's counts as unknown. Check --end-col."
        )
        fault = "trips leave at the same time as another, in an order that their places do not tell"
        Breach(source, faults.unordered, rows, fault).report(
            "Name a column that numbers them with --order-col."
        )

    def _check_lone_rows(self, breach: Breach) -> None:
        keys = possible_keys(self.records, self._unused)
        sizes = {name: len(ids.unique()) for name, ids in keys.items()}
        repeated = [name for name, size in sizes.items() if 1.2 * size <= len(keys[name])]
        likely = sorted(repeated, key=sizes.__getitem__, reverse=True)
        better = self._columns_of_a_chain() if self._options.source == "trips" else None
        is_plenty = breach.total >= _LEAST_LONE_ROWS
        named = [name for name in likely if ATTRIBUTES["user_id"].fits(name)]
        if is_plenty:
            named += likely
        if better := better or (*named[:1],):
            self._report(breach, f"The values of {','.join(better)} repeat.", better)
        elif is_plenty:
            breach.report("So hardly anyone is seen twice. Check --user-col.")

    def _report(self, breach: Breach, finding: str, better: tuple[str, ...]) -> None:
        """Stops, unless the user chose the column."""
        own = f"--user-col {as_argument(*self._user)}"
        is_chosen = self._options.user_col or self.records.header.matching(self._user[0]) is None
        otherwise = "" if is_chosen else f" To go on as it is, add {own}."
        cure = f"{finding} If that tells people apart, add --user-col {as_argument(*better)}."
        breach.report(cure + otherwise, stops=not is_chosen)

    def _columns_of_a_chain(self) -> tuple[str, ...] | None:
        """An unused column, alone or with the user's, within whose values trips follow on."""
        trips = self._first_rows
        kinds = (pa.int64(), pa.float64(), pa.string())
        names = [name for name in self._unused if self.records.type_of(name) in kinds]
        names = [name for name in names if not words_of(name) & _OF_NO_PEOPLE]
        if trips.empty or not names:
            return None
        self.records.first_rows(*names)  # in one read
        links = {}
        for name in names:
            values = self._values(name)
            groupings = {(name,): [values], (*self._user, name): [trips["user"], values]}
            for columns, keys in groupings.items():
                regrouped = trips.assign(user=trips.groupby(keys, dropna=False).ngroup())
                faults = TripFaults.of(in_order(regrouped, are_numbered=self._are_numbered))
                is_chain = max(faults.broken, faults.overlapping) <= MUCH / 2 * faults.following
                if is_chain and faults.following >= max(_LEAST_PAIRS, len(trips) / 3):
                    links[columns] = faults.following - 2 * faults.broken
        return max(links, key=links.__getitem__, default=None)

    def _values(self, name: str) -> pd.Series:
        """Beside `_first_rows`."""
        text = cells.filled_text(self.records.first_rows(name)[name])
        return text.to_pandas().loc[self._first_rows.index]
