"""The feed: how many records, users, duplicates and unknown cells came in each hour and area."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ditras_spark.base.geometry import points_of
from ditras_spark.core.arrays import Counts, Integers, Mask, sparse
from ditras_spark.core.jit import kernel, unsigned
from ditras_spark.core.record_timing import HOUR_S
from ditras_spark.core.territory import Zones, median_cuts
from ditras_spark.preparation.accounting import UNPLACED_BY_HOUR, StepCounts
from ditras_spark.preparation.diagnosis import period_of
from ditras_spark.preparation.duplicates import are_duplicates
from ditras_spark.preparation.options import PrepareOptions, window_s
from ditras_spark.preparation.visits import Visits, rows_of_places

_MOST_DAYS = 400
_MOST_AREAS = 16
_LEAST_DAILY_RECORDS_AN_AREA = 500
_PROBES = 100
# So many days before its end are stored, for a later run that reads too few of its own.
_STORED_DAYS = 35
_ENOUGH_DAYS = 7


class Layout(NamedTuple):
    """The parts of the network that are counted apart.

    An outage need not follow the map, so single locations are counted too. These *probes* are drawn
    in proportion to their records, and `probes` lists each id as often as it was drawn.
    """

    areas: Zones
    probes: Sequence[str]

    @property
    def probe_weights(self) -> pd.Series:
        return pd.Series(self.probes, dtype=object).value_counts().sort_index()


class FeedCounts(NamedTuple):
    """By hour, of whole days. The first three have a column an area, and `at_probes` counts users.

    Attributes:
        records: without the duplicates.
        daily_users: those of the whole day, which stand in its first hour.
        unplaced: the rows at no known location.
    """

    records: Integers
    duplicates: Integers
    users: Integers
    at_probes: Integers
    daily_users: Integers
    unplaced: Integers


@dataclass(frozen=True, eq=False)
class Feed:
    """`is_read` marks the hours for which records were looked for. Hours count from 1970."""

    layout: Layout
    first_hour: int
    is_read: Mask
    counts: FeedCounts

    @property
    def end_hour(self) -> int:
        return self.first_hour + len(self.is_read)

    def between(self, first_hour: int, end_hour: int) -> "Feed":
        """Cut short, or padded with hours that were not read."""
        rows = np.arange(first_hour, end_hour) - self.first_hour
        is_inside = (rows >= 0) & (rows < len(self.is_read))

        def moved(array: Any) -> Any:
            result = np.zeros((len(rows), *array.shape[1:]), array.dtype)
            result[is_inside] = array[rows[is_inside]]
            return result

        counts = FeedCounts(*map(moved, self.counts))
        return Feed(self.layout, first_hour, moved(self.is_read), counts)

    def beside(self, history: "Feed") -> "Feed":
        """With the nearby hours that only its history has."""
        reach = 24 * _STORED_DAYS
        first_hour = min(max(history.first_hour, self.first_hour - reach), self.first_hour)
        end_hour = max(min(history.end_hour, self.end_hour + reach), self.end_hour)
        both = self.between(first_hour, end_hour)
        earlier = history.between(first_hour, end_hour)
        for own, other in zip(both.counts, earlier.counts, strict=True):
            own[~both.is_read] = other[~both.is_read]
        return replace(both, is_read=both.is_read | earlier.is_read)

    def as_json(self) -> bytes:
        last = self.between(max(self.first_hour, self.end_hour - 24 * _STORED_DAYS), self.end_hour)
        stored = {
            "cuts": self.layout.areas.cuts,
            "probes": self.layout.probes,
            "first_hour": last.first_hour,
            "is_read": last.is_read.tolist(),
            **{name: array.tolist() for name, array in last.counts._asdict().items()},
        }
        return json.dumps(stored, separators=(",", ":")).encode()

    @classmethod
    def from_json(cls, text: bytes) -> "Feed":
        stored = json.loads(text)
        layout = Layout(Zones(tuple(map(tuple, stored["cuts"]))), stored["probes"])
        counts = FeedCounts(*(np.array(stored[name], np.int64) for name in FeedCounts._fields))
        return cls(layout, stored["first_hour"], np.array(stored["is_read"]), counts)


class FeedHistory(NamedTuple):
    """What an earlier run stored: its feed, and the faults that it went on in spite of."""

    feed: Feed | None = None
    faults: Sequence[Mapping[str, str]] = ()


class _Parts(NamedTuple):
    """Each location's area, and its number among the probes or -1."""

    area: Integers
    probe: Integers


class FeedCounter(NamedTuple):
    """What a partition needs to count its users. `places` is None if rows have no place yet."""

    empty: Feed
    places: Integers | None
    parts: _Parts


@dataclass(frozen=True, eq=False)
class FeedWatch:
    """What is known before the users are counted. Any feed of the `history` has the same layout."""

    counter: FeedCounter
    locations: pd.DataFrame | None
    history: FeedHistory
    options: PrepareOptions

    @classmethod
    def of(
        cls,
        parsed: StepCounts,
        locations: pd.DataFrame | None,
        options: PrepareOptions,
        history: FeedHistory,
    ) -> "FeedWatch":
        """`locations` have their `place`."""
        start_hour, end_hour = _hours_to_read(parsed, options, history.feed)
        hours = np.arange(start_hour - start_hour % 24, end_hour + -end_hour % 24)
        days = len(hours) // 24
        if days >= _ENOUGH_DAYS:
            history = history._replace(feed=None)
        layout = history.feed.layout if history.feed else _layout(locations, parsed.places, days)
        probe_ids = layout.probe_weights.index
        unplaced = parsed.by_name[UNPLACED_BY_HOUR]
        by_hour = pd.Series(unplaced.counts, unplaced.cells).reindex(hours, fill_value=0)
        by_area = np.zeros((len(hours), len(layout.areas)), np.int64)
        counts = FeedCounts(
            records=by_area,
            duplicates=by_area,
            users=by_area,
            at_probes=np.zeros((len(hours), len(probe_ids)), np.int64),
            daily_users=np.zeros(len(hours), np.int64),
            unplaced=by_hour.to_numpy(),
        )
        empty = Feed(layout, int(hours[0]), (start_hour <= hours) & (hours < end_hour), counts)
        counter = FeedCounter(empty, None, _Parts(np.array([0]), np.array([-1])))
        if locations is not None:
            probe = probe_ids.get_indexer(locations["location_id"].astype(str))
            parts = _Parts(layout.areas.of(points_of(locations)), probe)
            counter = FeedCounter(empty, locations["place"].to_numpy(), parts)
        return cls(counter, locations, history, options)

    def feed(self, counted: Mapping[str, Counts]) -> Feed:
        """From the sums of all `FeedTally.counts`."""
        empty = self.counter.empty
        counts = [
            array + counted[f"feed {name}"].dense(array.size).reshape(array.shape)
            for name, array in empty.counts._asdict().items()
        ]
        return replace(empty, counts=FeedCounts(*counts))


def _hours_to_read(
    parsed: StepCounts, options: PrepareOptions, history: Feed | None
) -> tuple[int, int]:
    """From the first whole hour to the end of the last.

    A lake may be younger than the window, so the days before its first record do not count.
    """
    period = period_of(parsed.times_by_day)
    from_s, to_s = window_s(options)
    first_s, last_s = parsed.first_and_last_s
    first_day_hour = 24 * period.first_day
    start_hour = max(-(-first_s // HOUR_S), first_day_hour)
    if from_s is not None:
        begun_hour = min(first_day_hour, history.first_hour) if history else first_day_hour
        start_hour = max(-(-from_s // HOUR_S), begun_hour)
    last_day_hour = 24 * (period.last_day + 1)
    end_hour = min(last_s // HOUR_S, last_day_hour)
    unplaced_hours = parsed.by_name[UNPLACED_BY_HOUR].cells
    latest_hour = last_day_hour + 24 * _STORED_DAYS
    end_hour = unplaced_hours[unplaced_hours < latest_hour].max(initial=end_hour - 1) + 1
    if to_s is not None:
        end_hour = min(to_s // HOUR_S, latest_hour)
    start_hour = max(start_hour, end_hour - 24 * _MOST_DAYS)
    return int(start_hour), int(max(end_hour, start_hour + 1))


def _layout(locations: pd.DataFrame | None, records: Counts, days: int) -> Layout:
    if locations is None:
        return Layout(Zones(()), [])
    weights = np.zeros(len(locations))
    weights[rows_of_places(locations["place"].to_numpy(), records.cells)] = records.counts
    areas = min(weights.sum() // (days * _LEAST_DAILY_RECORDS_AN_AREA), _MOST_AREAS)
    drawn = np.searchsorted(weights.cumsum(), (np.arange(_PROBES) + 0.5) / _PROBES * weights.sum())
    probes = locations["location_id"].iloc[drawn].astype(str).tolist()
    return Layout(median_cuts(points_of(locations), weights, int(areas)), probes)


class FeedTally:
    """The counts of one partition, which has whole users."""

    def __init__(self, counter: FeedCounter) -> None:
        self._counter = counter
        self._users = 0
        self._counts = FeedCounts(*map(np.zeros_like, counter.empty.counts))
        self._last_users = FeedCounts(*map(np.zeros_like, counter.empty.counts))

    def add(self, visits: Visits) -> None:
        counter = self._counter
        rows = visits.rows
        location = np.zeros(len(rows), np.int64)
        if counter.places is not None:
            location = rows_of_places(counter.places, rows["place"].to_numpy())
        seen = _Seen(
            user=rows["user"].to_numpy() + self._users + 1,
            hour=rows["wall_s"].to_numpy() // HOUR_S - counter.empty.first_hour,
            location=np.array(location),
            is_duplicate=are_duplicates(rows),
        )
        _count(seen, counter.parts, self._counts, self._last_users)
        self._users += len(visits.ids)

    def counts(self) -> dict[str, Counts]:
        return {f"feed {name}": sparse(array) for name, array in self._counts._asdict().items()}


class _Seen(NamedTuple):
    """Records. Their users are numbered from 1, and their hours are rows of the counts."""

    user: Integers
    hour: Integers
    location: Integers
    is_duplicate: Mask


@kernel
def _count(seen: _Seen, parts: _Parts, counts: FeedCounts, last_users: FeedCounts) -> None:
    """`last_users` has the last user who was counted in each cell, so that none counts twice."""
    for record in range(len(seen.user)):
        hour = unsigned(seen.hour[record])
        if hour >= unsigned(len(counts.daily_users)):
            continue
        user = seen.user[record]
        location = unsigned(seen.location[record])
        area = unsigned(parts.area[location])
        counts.duplicates[hour, area] += seen.is_duplicate[record]
        counts.records[hour, area] += not seen.is_duplicate[record]
        counts.users[hour, area] += last_users.users[hour, area] != user
        last_users.users[hour, area] = user
        midnight = hour - hour % unsigned(24)
        counts.daily_users[midnight] += last_users.daily_users[midnight] != user
        last_users.daily_users[midnight] = user
        if parts.probe[location] >= 0:
            probe = unsigned(parts.probe[location])
            counts.at_probes[hour, probe] += last_users.at_probes[hour, probe] != user
            last_users.at_probes[hour, probe] = user
