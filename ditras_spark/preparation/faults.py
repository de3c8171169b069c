"""What is wrong with a feed, by holding each hour against the same time on other days.

A holiday is quiet everywhere, and empties offices as a weekend does. So a count is held against
the quieter of weekdays and weekends, and is a fault only where little or nothing of that is left.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import SPHERE, axes_of, points_of
from ditras_spark.base.logs import log
from ditras_spark.base.tables import counted
from ditras_spark.base.units import EPOCH
from ditras_spark.core.arrays import Counts, Floats, Integers, Mask
from ditras_spark.core.record_timing import HOUR_S
from ditras_spark.preparation.feed import Feed, FeedWatch
from ditras_spark.preparation.options import window_s

MISSING = "missing records"
STALE = "stale"
OUTAGE = "outage"
MISSING_USERS = "missing users"
DUPLICATES = "duplicates"
UNKNOWN = "unknown locations"

# A run of hours is a fault if a broken feed explains its users better than a quiet one does, by
# this much in the logarithm of the likelihood. The two bring these shares of the least usual.
_EVIDENCE = 15.0
_BROKEN_SHARE = 0.05
_QUIET_SHARE = 0.35
# Fewer users in the busiest hour may all be away by chance.
_LEAST_CROWD = 5
_LEAST_SILENT_SHARE = 0.2  # of the probes
_LEAST_EXCESS = 0.2  # in the share of duplicates or of unknown locations
_MOST_SHARE_OF_USERS = 0.65
_LEAST_RECORDS_A_USER = 4  # a day; with fewer, a quiet day looks like one with fewer users
_NEAR_DAYS = 7  # after so many, another day's weight has fallen to 1/e
_LAST_HOUR_OF_A_CLOCK_CHANGE = 3
_LEAST_STALE_HOURS = 48
_MOST_DRAWN_STEPS = 336
_NAMED_LOCATIONS = 3
_MOST_SHOWN_FAULTS = 10
_DIRECTIONS = "east north-east north north-west west south-west south south-east".split()  # noqa: SIM905
_EVERYWHERE = "the whole network"


class Fault(NamedTuple):
    """Hours count from 1970, and the last is left out."""

    kind: str
    first_hour: int
    end_hour: int
    what: str
    area: str = _EVERYWHERE

    def __str__(self) -> str:
        hours = f"{_written(self.first_hour)} to {_written(self.end_hour)}"
        return f"From {hours}, in {self.area}: {self.what}."

    def as_json(self) -> dict[str, str]:
        hours = {"from": _written(self.first_hour), "to": _written(self.end_hour)}
        return {"kind": self.kind, **hours, "area": self.area, "what": self.what}

    @classmethod
    def from_json(cls, stored: Mapping[str, str]) -> "Fault":
        first_hour = (datetime.fromisoformat(stored["from"]) - EPOCH) // timedelta(hours=1)
        end_hour = (datetime.fromisoformat(stored["to"]) - EPOCH) // timedelta(hours=1)
        return cls(stored["kind"], first_hour, end_hour, stored["what"], stored["area"])

    def is_among(self, known: Sequence["Fault"]) -> bool:
        """Whether they cover nearly all its hours, whatever they were taken for."""
        hours = np.arange(self.first_hour, self.end_hour)
        is_known = np.zeros(len(hours), np.bool_)
        for other in known:
            is_known |= (other.first_hour <= hours) & (hours < other.end_hour)
        return bool(is_known.mean() >= 0.8)


def _written(hour: int) -> str:
    return f"{EPOCH + timedelta(hours=hour):%Y-%m-%d %H:%M}"


class CheckedFeed(NamedTuple):
    """With its history. `facts` are for the manifest: the faults, and what the report draws."""

    feed: Feed
    facts: dict[str, Any]


def checked_feed(watch: FeedWatch, sums: Mapping[str, Counts], source: str) -> CheckedFeed:
    """Warns of each fault, or stops."""
    options = watch.options
    own = watch.feed(sums)
    feed = own.beside(watch.history.feed) if watch.history.feed else own
    check = _Check(own, feed, watch.locations)
    _, to_s = window_s(options)
    end_hour = None if to_s is None else to_s // HOUR_S
    faults = check.faults(drops_duplicates=options.drop_duplicates, end_hour=end_hour)
    known = [*map(Fault.from_json, watch.history.faults)]
    _report(faults, known, source, stop=options.feed_faults == "stop")
    earlier = [one for one in known if feed.first_hour < one.end_hour and not one.is_among(faults)]
    facts = {
        "faults": [fault.as_json() for fault in faults],
        "earlier_faults": [fault.as_json() for fault in earlier],
    }
    return CheckedFeed(feed, facts | check.drawing())


def _report(faults: Sequence[Fault], known: Sequence[Fault], source: str, *, stop: bool) -> None:
    """An earlier run has gone on in spite of the `known` ones, so those stop no other."""
    new = [fault for fault in faults if not fault.is_among(known)]
    if stop and new:
        lines = [f"{source}: the feed is broken, so nothing was published."]
        lines += map(str, new[:_MOST_SHOWN_FAULTS])
        lines.append(f"{_cures(new)} To go on with it as it is, add --feed-faults warn.")
        raise DataError("\n  ".join(lines))
    for fault in faults[:_MOST_SHOWN_FAULTS]:
        fields = {"event": "feed_fault", **fault.as_json()}
        log.warning("%s: the feed has a fault. %s", source, fault, extra={"fields": fields})
    if len(faults) > _MOST_SHOWN_FAULTS:
        log.warning("%s: the manifest lists all %d faults of the feed.", source, len(faults))


def _cures(faults: Sequence[Fault]) -> str:
    cures = {
        DUPLICATES: "Add --drop-duplicates to drop repeated rows.",
        UNKNOWN: "Add the new cells to the locations.",
    }
    other = "Have the missing records delivered."
    return " ".join(dict.fromkeys(cures.get(fault.kind, other) for fault in faults))


class _Usual(NamedTuple):
    """Hours × columns. It is 0 where no other day tells."""

    of_its_kind: Floats  # of day: a weekday, or one of the weekend
    least: Floats
    has_both_kinds: Mask


@dataclass(frozen=True, eq=False)
class _Check:
    """Of the hours that `own` has read. `feed` has those of any history too."""

    own: Feed
    feed: Feed
    locations: pd.DataFrame | None

    def faults(self, *, drops_duplicates: bool, end_hour: int | None) -> list[Fault]:
        """`end_hour` is that of the window, which may lie beyond the hours that were counted."""
        found = [*self._unknown_locations(), *self._missing(end_hour), *self._outages()]
        found += [*self._missing_users(found)]
        if not drops_duplicates:
            found += self._duplicates()
        return sorted(found, key=lambda fault: fault.first_hour)

    def drawing(self) -> dict[str, Any]:
        """The rows that came and the usual number, in a few hundred steps of time."""
        counts = self.feed.counts
        records = counts.records.sum(axis=1)
        rows = records + counts.duplicates.sum(axis=1) + counts.unplaced
        usual = self._usual_records * self.feed.is_read
        step_hours = -(-len(rows) // _MOST_DRAWN_STEPS)
        if step_hours > 4:
            step_hours += -step_hours % 24
        steps = np.arange(0, len(rows), step_hours)
        return {
            "from": _written(self.feed.first_hour),
            "step_hours": step_hours,
            "rows": np.add.reduceat(rows, steps).tolist(),
            "usual": np.rint(np.add.reduceat(usual, steps)).astype(int).tolist(),
        }

    @cached_property
    def _is_judged(self) -> Mask:
        return self.own.between(self.feed.first_hour, self.feed.end_hour).is_read

    @cached_property
    def _users(self) -> Integers:
        return self.feed.counts.users.sum(axis=1)

    @cached_property
    def _usual_users(self) -> _Usual:
        return self._usual(self._users[:, None])

    @cached_property
    def _has_a_crowd(self) -> bool:
        return bool(_are_crowds(self._usual_users.of_its_kind)[0])

    def _fault(self, kind: str, run: slice, what: str, area: str = _EVERYWHERE) -> Fault:
        first_hour = self.feed.first_hour
        return Fault(kind, first_hour + run.start, first_hour + run.stop, what, area)

    def _usual(self, counts: Any) -> _Usual:
        """The mean of the same hour on other days, of which the near and sound ones count."""
        by_day = counts.reshape(-1, 24, counts.shape[1])
        totals = by_day.sum(axis=1)
        days = np.arange(len(totals))
        is_weekend = np.array([_is_weekend(self.feed.first_hour + 24 * int(d)) for d in days])
        is_whole = self.feed.is_read.reshape(-1, 24).all(axis=1) & (totals.sum(axis=1) > 0)
        nearness = np.exp(-np.abs(days[:, None] - days) / _NEAR_DAYS) - np.eye(len(days))
        means = np.full((2, *by_day.shape), np.nan)
        for kind in (False, True):
            others = np.flatnonzero(is_whole & (is_weekend == kind))
            if not len(others):
                continue
            level = np.quantile(totals[others], 0.75, axis=0)
            # Small counts are often 0 by chance.
            is_sound = (totals[others] >= level / 4) | (level < 2 * _LEAST_CROWD)
            sound = (by_day[others] * is_sound[:, None]).reshape(len(others), -1)
            weights = (nearness[:, others] @ is_sound)[:, None]
            sums = (nearness[:, others] @ sound).reshape(by_day.shape)
            means[int(kind)] = sums / np.where(weights > 0, weights, np.nan)
        least = np.fmin(means[0], means[1])
        own = means[is_weekend.astype(int), days]
        return _Usual(
            np.nan_to_num(np.where(np.isnan(own), least, own)).reshape(counts.shape),
            np.nan_to_num(least).reshape(counts.shape),
            ~np.isnan(means).any(axis=0).reshape(counts.shape),
        )

    def _missing(self, end_hour: int | None) -> Iterator[Fault]:
        expected = self._usual_users.least[:, 0] * self._is_judged * self._has_a_crowd
        expected[self._are_unplaced] = 0
        is_low = _in_runs(_silence_scores(self._users, expected))
        last_run = self._stale_hours(is_low) if end_hour is not None else None
        for run in _runs_of(is_low):
            is_clock_change = run.stop - run.start == 1
            is_clock_change &= run.start % 24 <= _LAST_HOUR_OF_A_CLOCK_CHANGE
            if last_run and run.stop > last_run.start:
                run = slice(run.start, last_run.start)
            if run.stop > run.start and not is_clock_change:
                yield self._fault(MISSING, run, self._shortfall(run))
        if last_run and end_hour is not None:
            hours = end_hour - self.feed.first_hour - last_run.start
            age = f"{hours // 24} days" if hours >= _LEAST_STALE_HOURS else f"{hours} h"
            what = f"no records came, so the newest is {age} older than the window's end"
            yield self._fault(STALE, last_run, what)._replace(end_hour=end_hour)

    def _stale_hours(self, is_low: Mask) -> slice | None:
        """The silence at the end, if it is a fault. A sparse feed has its own silences to go by."""
        counts = self.feed.counts
        heard = np.flatnonzero((self._users + counts.unplaced > 0) & self._is_judged)
        if not len(heard):
            return None
        run = slice(int(heard[-1]) + 1, int(np.flatnonzero(self._is_judged)[-1]) + 1)
        longest = max(_LEAST_STALE_HOURS, 3 * np.diff(heard).max(initial=0))
        return run if is_low[run].any() or run.stop - run.start >= longest else None

    def _shortfall(self, run: slice) -> str:
        records = self.feed.counts.records.sum(axis=1)
        usual = self._usual_records[run].sum()
        total = int(records[run].sum())
        came = f"only {counted(total, 'record')}" if total else "no records"
        return f"{came} came, where about {usual:,.0f} are usual"

    @cached_property
    def _usual_records(self) -> Floats:
        return self._usual(self.feed.counts.records.sum(axis=1, keepdims=True)).of_its_kind[:, 0]

    def _outages(self) -> Iterator[Fault]:
        """Of parts that fall silent while the rest goes on."""
        counts = self.feed.counts
        areas = counts.users.shape[1]
        users = np.hstack([counts.users, counts.at_probes])
        if not self._has_a_crowd or self.locations is None:
            return
        usual = self._usual(users)
        activity = np.minimum(self._users / (self._usual_users.least[:, 0] + 1e-9), 1)
        is_judged = self._is_judged & ~self._are_unplaced
        expected = usual.least * usual.has_both_kinds * (activity * is_judged)[:, None]
        expected[:, :areas] *= _are_crowds(usual.least[:, :areas])
        is_silent = _in_runs(_silence_scores(users, expected))
        probe_shares = self.feed.layout.probe_weights.to_numpy() / len(self.feed.layout.probes)
        many_probes = (is_silent[:, areas:] @ probe_shares >= _LEAST_SILENT_SHARE) & (
            is_silent[:, areas:].sum(axis=1) >= _NAMED_LOCATIONS
        )
        for rough in _runs_of(is_silent[:, :areas].any(axis=1) | many_probes):
            hours_silent = is_silent[rough].sum(axis=0)
            parts = hours_silent >= 0.75 * hours_silent.max()
            scores = _silence_scores(users[rough, parts].sum(1), expected[rough, parts].sum(1))
            for run in _runs_of(_in_runs(scores), rough.start):
                area = self._area_in_words(parts[:areas], parts[areas:])
                yield self._fault(OUTAGE, run, f"cells fell silent, and {self._came(run)}", area)

    def _came(self, run: slice) -> str:
        share = self.feed.counts.records[run].sum() / max(self._usual_records[run].sum(), 1)
        return f"{100 * share:.0f} % of all usual records came"

    def _missing_users(self, others: Sequence[Fault]) -> Iterator[Fault]:
        """On a quiet day each user has fewer records. If a file is lost, the rest have as many."""
        users = self.feed.counts.daily_users
        records = np.zeros_like(users)
        records[::24] = self.feed.counts.records.reshape(len(users) // 24, -1).sum(axis=1)
        usual = self._usual(np.column_stack([users, records]))
        usual_users, usual_records = usual.least[::24].T
        usual_rate = usual_records / np.maximum(usual_users, 1)
        is_short = (
            self._is_judged.reshape(-1, 24).all(axis=1)
            & usual.has_both_kinds[::24, 0]
            & (users[::24] < _MOST_SHARE_OF_USERS * usual_users - 3 * np.sqrt(usual_users))
            & (usual_rate >= _LEAST_RECORDS_A_USER)
            & (records[::24] > 0.9 * usual_rate * users[::24])
        )
        for fault in others:
            first_day = (fault.first_hour - self.feed.first_hour) // 24
            is_short[first_day : -((self.feed.first_hour - fault.end_hour) // 24)] = False
        for days in _runs_of(is_short):
            share = users[::24][days].sum() / usual.of_its_kind[::24, 0][days].sum()
            what = f"only {100 * share:.0f} % of the usual users were seen, each as often as ever"
            yield self._fault(MISSING_USERS, slice(24 * days.start, 24 * days.stop), what)

    def _duplicates(self) -> Iterator[Fault]:
        counts = self.feed.counts
        rows = counts.records + counts.duplicates
        by_area = self._excess_scores(counts.duplicates, rows)
        is_high = _in_runs(np.column_stack([by_area, by_area.sum(axis=1)])).any(axis=1)
        for run in _runs_of(is_high):
            areas = by_area[run].sum(axis=0) > 0
            is_everywhere = areas[rows[run].any(axis=0)].all()
            area = _EVERYWHERE if is_everywhere else self._area_in_words(areas, None)
            what = f"{counts.duplicates[run].sum():,} of {rows[run].sum():,} rows are duplicates"
            yield self._fault(DUPLICATES, run, what, area)

    @cached_property
    def _are_unplaced(self) -> Mask:
        counts = self.feed.counts
        rows = (counts.records + counts.duplicates).sum(axis=1) + counts.unplaced
        return _in_runs(self._excess_scores(counts.unplaced[:, None], rows[:, None])[:, 0])

    def _unknown_locations(self) -> Iterator[Fault]:
        counts = self.feed.counts
        for run in _runs_of(self._are_unplaced):
            unplaced = counts.unplaced[run].sum()
            rows = unplaced + counts.records[run].sum() + counts.duplicates[run].sum()
            what = f"{unplaced:,} of {rows:,} rows are at unknown cells or positions"
            yield self._fault(UNKNOWN, run, what)

    def _excess_scores(self, some: Integers, rows: Integers) -> Floats:
        """Hours × columns: how far `some` exceed their usual share of the rows, in users' worth."""
        some_by_day = some.reshape(-1, 24, some.shape[1])
        rows_by_day = rows.reshape(some_by_day.shape)
        has_rows = rows_by_day.any(axis=(1, 2))
        if not (some.any() and self._has_a_crowd and has_rows.sum() > 1):
            return np.zeros(some.shape)
        shares = some_by_day.sum(axis=(1, 2)) / np.maximum(rows_by_day.sum(axis=(1, 2)), 1)
        is_sound = has_rows & (shares <= np.quantile(shares[has_rows], 0.5, method="lower"))
        usual = some_by_day[is_sound].sum(axis=0) / np.maximum(rows_by_day[is_sound].sum(axis=0), 1)
        limit = usual + _LEAST_EXCESS * (1 - usual)
        users_a_row = self._users.sum() / rows.sum()
        excess = (some_by_day - limit * rows_by_day).reshape(some.shape)
        return excess * users_a_row * self._is_judged[:, None]

    def _area_in_words(self, areas: Mask, probes: Mask | None) -> str:
        assert self.locations is not None
        layout = self.feed.layout
        ids = self.locations["location_id"].astype(str)
        is_hit = areas[layout.areas.of(points_of(self.locations))]
        weights = layout.probe_weights
        if probes is not None:
            is_hit |= ids.isin(weights.index[probes]).to_numpy()
        if not is_hit.any():
            return "locations that are no longer listed"
        named = weights[weights.index.isin(ids[is_hit])].nlargest(_NAMED_LOCATIONS).index
        examples = f", such as at the locations {', '.join(named)}" if len(named) else ""
        return f"{_where(self.locations, is_hit)}{examples}"


def _is_weekend(hour: int) -> bool:
    return (EPOCH + timedelta(hours=hour)).weekday() >= 5


def _are_crowds(usual_users: Floats) -> Mask:
    """For each column, whether a typical day's busiest hour has enough users."""
    peaks = usual_users.reshape(-1, 24, usual_users.shape[1]).max(axis=1)
    return np.median(peaks, axis=0) >= _LEAST_CROWD


def _silence_scores(users: Any, expected: Floats) -> Floats:
    """How much likelier so few users are in a broken feed than in a quiet one, by Poisson's law."""
    scores = (_QUIET_SHARE - _BROKEN_SHARE) * expected
    return scores - np.log(_QUIET_SHARE / _BROKEN_SHARE) * users


def _in_runs(scores: Floats) -> Mask:
    """The runs of hours that have the highest sum of scores, if each run costs `_EVIDENCE`."""
    marked = np.zeros(scores.shape, np.bool_)
    if (np.maximum(scores, 0).sum(axis=0) <= _EVIDENCE).all():
        return marked
    # The lead of the best marking that ends within a run, over the best that does not.
    leads = np.empty(scores.shape)
    lead = np.full(scores.shape[1:], -_EVIDENCE)
    for hour, own in enumerate(scores - 1e-6):
        leads[hour] = lead = np.maximum(np.minimum(lead, 0), -_EVIDENCE) + own
    is_marked = np.zeros(scores.shape[1:], np.bool_)
    for hour in reversed(range(len(scores))):
        marked[hour] = is_marked = leads[hour] > -_EVIDENCE * is_marked
    return marked


def _runs_of(marked: Any, first: int = 0) -> list[slice]:
    edges = first + np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def _where(locations: pd.DataFrame, is_hit: Mask) -> str:
    """The direction from the middle of the network, and the bounds."""
    axes = axes_of(locations.columns)
    east_north = locations[list(reversed(axes) if axes == SPHERE else axes)]
    offset = (east_north[is_hit].mean() - east_north.mean()) / (east_north.std() + 1e-9)
    east, north = offset.to_numpy()
    direction = f"the {_DIRECTIONS[round(np.arctan2(north, east) / (np.pi / 4)) % 8]}"
    if not np.hypot(east, north) > 0.4:
        is_wide = (east_north[is_hit].std() > 0.6 * east_north.std()).any()
        direction = "scattered parts of the network" if is_wide else "the middle of the network"
    digits = 3 if axes == SPHERE else 0
    hit = locations[is_hit]
    bounds = (f"{one} {hit[one].min():.{digits}f} to {hit[one].max():.{digits}f}" for one in axes)
    return f"{direction} ({', '.join(bounds)})"
