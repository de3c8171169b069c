"""Flows and presence. Each worker counts whole users, so even counts of users add up."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.options import FlowOptions, Grouping
from ditras_spark.applications.people import PeopleOfBatch, usual_weight
from ditras_spark.applications.selection import Selection, checked_with_zones, selections_of
from ditras_spark.applications.sums import MILLION, in_millionths
from ditras_spark.applications.windows import SelectedTimes
from ditras_spark.base.dataset import Dataset, Frame
from ditras_spark.base.errors import DataError
from ditras_spark.base.keywords import FlowKeywords
from ditras_spark.base.logs import log
from ditras_spark.base.schemas import WALL_TIME
from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.core.arrays import Floats, Integers, Mask, chunks, expanded, starts_run
from ditras_spark.core.stays import arrivals_of
from ditras_spark.core.territory import NO_ZONE
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.datasets import frame_of, users_of
from ditras_spark.engines.table import Columns, Table, columns_of, filtered, totals, with_columns

COUNTS = ("trips", "users", "hours", "arrivals", "people")

_NO_WORK = " The default model's agents have no work; those of `learn --routines` do."

NO_TRIP = -2

FLOW_IDS = ("origin_id", "destination_id")

_MINUTES_PER_PERIOD = {"day": MINUTES_PER_DAY, "hour": 60, "hour-of-day": 60}
_PERIOD_COLUMN = {
    "all": {},
    "day": {"start_time": WALL_TIME},
    "hour": {"start_time": WALL_TIME},
    "hour-of-day": {"hour": pa.int32()},
}

Numbers = dict[str, Integers]


class SelectedStays(NamedTuple):
    """Each user's lie together. A place is a row of the selection's, or `NO_ZONE`.

    Attributes:
        origin: the place that the user came from, or `NO_TRIP` if no selected trip led here.
        weight: the user's, in millionths; or 1 where users are not weighted.
    """

    user: Integers
    origin: Integers
    place: Integers
    start_minute: Integers
    end_minute: Integers
    weight: Integers

    def only(self, kept: Mask) -> "SelectedStays":
        return self if kept.all() else SelectedStays(*(column[kept] for column in self))


# Given the users' ids, and their visits.
VisitWork = Callable[[pa.Array, SelectedStays], Iterable[Columns]]


def map_visits(
    selection: Selection, is_weighted: bool, work: VisitWork, schema: pa.Schema
) -> Table:
    slot_minutes = selection.users.slot_minutes
    place_of_location = selection.place_of_location
    window = selection.window

    def of_batch(
        batch: UserBatch, is_selected: Mask, people: PeopleOfBatch | None
    ) -> Iterable[Columns]:
        stays = batch.stays
        place = place_of_location[stays.location]
        start_minute = stays.start_slot * slot_minutes
        arrivals = arrivals_of(stays)
        if window is not None:
            arrivals = arrivals[window.holds(start_minute[arrivals])]
        origin = np.full(len(place), NO_TRIP)
        origin[arrivals] = place[arrivals - 1]
        weight = np.broadcast_to(np.int64(1), len(place))
        if is_weighted and people is not None:
            weight = _in_millionths(people.weights, batch.ids)[stays.user]
        end_minute = stays.end_slot * slot_minutes
        visits = SelectedStays(stays.user, origin, place, start_minute, end_minute, weight)
        visits = visits.only(is_selected)
        if window is not None:
            visits = visits.only(window.minutes_between(visits.start_minute, visits.end_minute) > 0)
        return work(batch.ids, visits)

    return selection.map(of_batch, schema, with_weights=is_weighted)


def _in_millionths(weights: Floats, ids: pa.Array) -> Integers:
    if len(unlisted := ids.filter(np.isnan(weights))):
        raise DataError(
            f"The dataset's users have weights, but {unlisted[0].as_py()!r}, who has stays, is "
            "not among them. List every user, or drop the stays of the others."
        )
    return in_millionths(weights)


class Entries(NamedTuple):
    """What whole users add to cells, sorted by cell and then by user.

    Attributes:
        keys: the cell's places, as rows, and any column of its period.
        values: each times its user's `weight`.
    """

    keys: Numbers
    values: Numbers
    weight: Integers
    starts_cell: Mask
    starts_user: Mask


@dataclass(frozen=True, eq=False)
class FlowCells:
    by: Grouping
    window: SelectedTimes | None = None
    place_column: str = "location_id"

    @property
    def period_column(self) -> dict[str, pa.DataType]:
        return _PERIOD_COLUMN[self.by]

    def of_flows(self, visits: SelectedStays) -> Iterator[Entries]:
        trip = np.flatnonzero(visits.origin != NO_TRIP)
        keys = {
            "origin_id": visits.origin[trip],
            "destination_id": visits.place[trip],
            **self._named(self._period(visits.start_minute[trip])),
        }
        yield _entries(keys, {"trips": np.ones_like(trip)}, visits, trip)

    def of_presence(self, visits: SelectedStays) -> Iterator[Entries]:
        visits = visits.only(visits.place != NO_ZONE)
        first = self._period(visits.start_minute)
        periods = self._period(visits.end_minute - 1) - first + 1
        for part in _chunks_of_users(visits.user, periods):
            visit, number = expanded(periods[part])
            visit = visit + part.start
            period = first[visit] + number
            minutes = self._minutes_within(period, visits, visit)
            arrivals = (visits.origin[visit] != NO_TRIP) & (number == 0)
            kept = slice(None) if self.window is None else minutes > 0
            keys = {self.place_column: visits.place[visit[kept]], **self._named(period[kept])}
            values = {"minutes": minutes[kept], "arrivals": arrivals[kept]}
            yield _entries(keys, values, visits, visit[kept])

    def _period(self, minutes: Integers) -> Integers:
        if self.by == "all":
            return np.zeros_like(minutes)
        return minutes // _MINUTES_PER_PERIOD[self.by]

    def _named(self, period: Integers) -> Numbers:
        if self.by == "all":
            return {}
        if self.by == "hour-of-day":
            return {"hour": period % 24}
        return {"start_time": period * _MINUTES_PER_PERIOD[self.by] * 60 * 10**6}

    def _minutes_within(self, period: Integers, visits: SelectedStays, visit: Integers) -> Integers:
        starts = visits.start_minute[visit]
        ends = visits.end_minute[visit]
        if self.by != "all":
            length = _MINUTES_PER_PERIOD[self.by]
            starts = np.maximum(starts, period * length)
            ends = np.minimum(ends, (period + 1) * length)
        return ends - starts if self.window is None else self.window.minutes_between(starts, ends)


def _chunks_of_users(user: Integers, rows: Integers) -> Iterator[slice]:
    bounds = np.append(np.flatnonzero(starts_run(user)), len(user))
    for users in chunks(np.add.reduceat(rows, bounds[:-1])):
        yield slice(bounds[users.start], bounds[users.stop])


def _entries(keys: Numbers, values: Numbers, visits: SelectedStays, visit: Integers) -> Entries:
    """The sort is stable, so users stay in their order."""
    order = np.lexsort(list(keys.values()))
    keys = {name: key[order] for name, key in keys.items()}
    visit = visit[order]
    weight = visits.weight[visit]
    starts_cell = np.logical_or.reduce([starts_run(key) for key in keys.values()])
    return Entries(
        keys=keys,
        values={name: value[order] * weight for name, value in values.items()},
        weight=weight,
        starts_cell=starts_cell,
        starts_user=starts_cell | starts_run(visits.user[visit]),
    )


def summed_runs(keys: Numbers, values: dict[str, np.ndarray], starts: Mask) -> Numbers:
    """For each run that `starts` marks: its keys, and the sum of each of `values`."""
    firsts = np.flatnonzero(starts)
    sums = {name: np.add.reduceat(value, firsts) for name, value in values.items()}
    return {name: key[firsts] for name, key in keys.items()} | sums


def flows(dataset: Dataset[Frame], **options: Unpack[FlowKeywords]) -> Frame:
    """`origin_id`, `destination_id`, their `trips` and the `users` who made them.

    If the dataset's users have weights, `trips` is weighted, and `people` is the users' weight.

    Args:
        options: `by`, `least_users`, `zones`, `days`, `hours`, `purpose` and `mode`, as the flags
            of `ditras flows`. `zones` may also be a DataFrame.

    Example:
        >>> list(ditras.flows(synthetic, by="hour-of-day").columns)
        ['origin_id', 'destination_id', 'hour', 'trips', 'users']
        >>> peak = ditras.flows(synthetic, by="hour-of-day", days="weekdays", hours="7-9")
        >>> set(peak["hour"]) <= {7, 8}
        True
    """
    checked, zones = checked_with_zones(FlowOptions, options)
    (selection,) = selections_of([users_of(dataset)], checked, zones)
    return frame_of(shown(Counter(selection, checked.by).flows(), checked.least_users))


def presence(dataset: Dataset[Frame], **options: Unpack[FlowKeywords]) -> Frame:
    """Per `location_id` or `zone`: its `users`, the `hours` they spent there, and `arrivals`.

    If the dataset's users have weights, the last two are weighted, and `people` is added.

    Args:
        options: those of `flows`.

    Example:
        >>> list(ditras.presence(synthetic, by="day", least_users=2).columns)
        ['location_id', 'start_time', 'users', 'hours', 'arrivals']
    """
    checked, zones = checked_with_zones(FlowOptions, options)
    (selection,) = selections_of([users_of(dataset)], checked, zones)
    return frame_of(shown(Counter(selection, checked.by).presence(), checked.least_users))


def shown(counts: Table, least_users: int) -> Table:
    return filtered(counts, lambda batch: pc.greater_equal(batch["users"], least_users))


class Trips(NamedTuple):
    """Whole numbers, unless users are weighted.

    Attributes:
        counted: those in the flows, hidden or not.
        hidden: of these, the ones in flows of too few users.
        outside: further ones, with an end in no zone.
    """

    counted: float
    hidden: float
    outside: float


@dataclass(frozen=True, eq=False)
class Counter:
    """Sums stay whole numbers, and places stay rows, until a table is handed out."""

    selection: Selection
    by: Grouping

    @cached_property
    def usual_weight(self) -> float | None:
        return usual_weight(self.selection.users)

    @property
    def is_weighted(self) -> bool:
        return self.usual_weight is not None

    @property
    def cells(self) -> FlowCells:
        return FlowCells(self.by, self.selection.window, self.selection.place_column)

    def flows(self) -> Table:
        return self._finished(self._flow_sums(), FLOW_IDS)

    @contextmanager
    def kept_flows(self, least_users: int = 1) -> Iterator[tuple[Table, Trips]]:
        """`flows`, computed once for the block, and the account of their trips."""
        with self._flow_sums().kept() as sums:
            trips = self._trips(sums, least_users)
            if self.selection.is_filtered and not trips.counted + trips.outside:
                hint = _NO_WORK if self.selection.purposes == ["work"] else ""
                log.warning(
                    "No trip of the dataset fits --days, --hours, --purpose and --mode.%s", hint
                )
            yield self._finished(sums, FLOW_IDS), trips

    def presence(self) -> Table:
        places = [self.selection.place_column]
        sums = self._sums(self.cells.of_presence, places, ["users", "minutes", "arrivals"])
        return self._finished(sums, places)

    def notes(self, trips: Trips, least_users: int = 1) -> list[str]:
        """What a summary should add to the number of `trips`."""
        lines = []
        if self.is_weighted:
            lines.append(
                f"Counts are weighted, by {self.usual_weight:,.4g} people a user on average."
            )
        if trips.outside:
            percent = 100 * trips.outside / (trips.outside + trips.counted)
            lines.append(
                f"Left out {trips.outside:,.0f} more trips ({percent:.1f} % of all), which start "
                "or end in no zone."
            )
        if trips.hidden:
            percent = 100 * trips.hidden / trips.counted
            lines.append(
                f"Hid {trips.hidden:,.0f} of the trips ({percent:.1f} %), "
                f"in flows of fewer than {least_users} users."
            )
        return lines

    def _flow_sums(self) -> Table:
        return self._sums(self.cells.of_flows, FLOW_IDS, ["trips", "users"])

    def _sums(
        self,
        entries_of: Callable[[SelectedStays], Iterator[Entries]],
        places: Sequence[str],
        counts: Sequence[str],
    ) -> Table:
        is_weighted = self.is_weighted
        counts = [*counts, "people"] if is_weighted else counts
        keys = dict.fromkeys(places, pa.int64()) | self.cells.period_column

        def work(ids: pa.Array, visits: SelectedStays) -> Iterator[Columns]:
            for entries in entries_of(visits):
                values = entries.values | {"users": entries.starts_user.astype(np.int64)}
                if is_weighted:
                    values["people"] = entries.starts_user * entries.weight
                yield summed_runs(entries.keys, values, entries.starts_cell)

        schema = pa.schema(keys | dict.fromkeys(counts, pa.int64()))
        return map_visits(self.selection, is_weighted, work, schema).summed(list(keys), counts)

    def _finished(self, sums: Table, places: Sequence[str]) -> Table:
        per_person = MILLION if self.is_weighted else 1
        scaled = ["trips", "arrivals", "people"] if self.is_weighted else []
        types = {}
        for field in sums.schema:
            name = "hours" if field.name == "minutes" else field.name
            types[name] = pa.float64() if name in (*scaled, "hours") else field.type

        def in_units(batch: pa.RecordBatch) -> Columns:
            columns = columns_of(batch)
            for name in columns.keys() & scaled:
                columns[name] = batch[name].to_numpy() / per_person
            if "minutes" in columns:
                columns["hours"] = batch["minutes"].to_numpy() / (60 * per_person)
            return columns

        table = with_columns(sums, in_units, pa.schema(types))
        return with_named_places(table, places, self.selection.place_names)

    def _trips(self, sums: Table, least_users: int) -> Trips:
        def parts(batch: pa.RecordBatch) -> Columns:
            trips = batch["trips"].to_numpy()
            counted = trips * lies_in_zones(batch, FLOW_IDS)
            hidden = counted * (batch["users"].to_numpy() < least_users)
            return {"counted": counted, "hidden": hidden, "outside": trips - counted}

        schema = pa.schema(dict.fromkeys(Trips._fields, pa.int64()))
        found: dict[str, Any] = totals(with_columns(sums, parts, schema))
        if self.is_weighted:
            found = {name: millionths / MILLION for name, millionths in found.items()}
        return Trips(**found)


def lies_in_zones(batch: pa.RecordBatch, places: Sequence[str]) -> Mask:
    return np.logical_and.reduce([batch[name].to_numpy() != NO_ZONE for name in places])


def with_named_places(table: Table, places: Sequence[str], names: pa.Array) -> Table:
    """The rows in the columns `places` give way to their `names`. What is in no zone is dropped."""

    def named(batch: pa.RecordBatch) -> Columns:
        inside = batch.filter(lies_in_zones(batch, places))
        return columns_of(inside) | {name: names.take(inside[name]) for name in places}

    types = {field.name: field.type for field in table.schema} | dict.fromkeys(places, names.type)
    return with_columns(table, named, pa.schema(types))
