"""Skipping the partitions of a lake that lie outside a range of days."""

import calendar
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from itertools import accumulate

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.sniff.columns import DATE, TIME, Header
from ditras_spark.storage.paths import StoragePath

# Other keys, such as ingestion_date, say nothing certain about when a record happened.
DATE_KEYS = ("date", "dt", "ds", "day", "event_date", "event_day")

_DATED_FOLDERS = [
    re.compile(pattern + "$", re.IGNORECASE)
    for pattern in (
        rf"/(?:{'|'.join(DATE_KEYS)})=(\d{{4}})-?(\d\d)-?(\d\d)",
        r"/year=(\d{4})(?:/month=(\d\d?)(?:/day=(\d\d?))?)?",
        r"/month=(\d{4})-(\d\d)",
        r"/((?:19|20)\d\d)/(\d\d)/(\d\d)",
    )
]


@dataclass(frozen=True)
class Days:
    """From `first` to `last`, both included. `time_col` is that flag, if it was given."""

    first: date = date.min
    last: date = date.max
    time_col: str | None = field(default=None, compare=False)

    def may_be_in(self, folder: StoragePath) -> bool:
        return self._overlaps(_days_of(folder.uri))

    def may_hold(self, partition: Mapping[str, str | None]) -> bool:
        """The same for a file of which a table's log gives the partition."""
        folders = accumulate(f"/{key}={value}" for key, value in partition.items())
        return all(self._overlaps(_days_of(folder)) for folder in folders)

    def time_column(self, names: Sequence[str]) -> str | None:
        """Of a table's columns, the one that the days are about, if that is clear."""
        header = Header(names, "")
        with suppress(DataError):
            stated = self.time_col and header.matching(self.time_col.split(",")[0])
            return stated if self.time_col else header.find(TIME) or header.find(DATE)
        return None

    def _overlaps(self, span: "Days | None") -> bool:
        return span is None or (span.first <= self.last and self.first <= span.last)


def _days_of(uri: str) -> Days | None:
    found = next(filter(None, (pattern.search(uri) for pattern in _DATED_FOLDERS)), None)
    if found is None:
        return None
    year, *rest = (int(part) for part in found.groups() if part)
    try:
        if len(rest) == 2:
            return Days(date(year, *rest), date(year, *rest))
        first_month, last_month = (rest[0], rest[0]) if rest else (1, 12)
        last_day = calendar.monthrange(year, last_month)[1]
        return Days(date(year, first_month, 1), date(year, last_month, last_day))
    except ValueError:
        return None
