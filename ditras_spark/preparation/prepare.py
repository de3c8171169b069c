"""From records to stays, by the same steps on both engines.

`make_plan` finds what the columns mean (columns.py) and the territory. Then `prepare_records`:

1. reads each record, judges it by itself and locates it (records.py);
2. packs each user's rows into chunks, which are shuffled by user (visits.py);
3. counts the feed (feed.py) in the first pass over whole users, and looks for faults (faults.py);
4. cleans each user's records (filters.py), and smooths their cells (smoothing.py);
5. finds stops, for all sources but plain events (stops.py), and applies the paper's filters;
6. assigns slots, and for plain events summarises when each user's came (slots.py);
7. for a travel survey, keeps its trips and adds the people who made none (survey.py).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base import provenance, readings
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.geometry import PLANE, SPHERE, Axes, axes_of, points_of, to_points
from ditras_spark.base.keywords import PrepareKeywords
from ditras_spark.base.logs import log, stage
from ditras_spark.base.provenance import RECORDS
from ditras_spark.base.schemas import locations_schema, timing_schema, trips_schema
from ditras_spark.base.settings import check_table_is_given
from ditras_spark.base.tables import as_arrow, is_spark_frame
from ditras_spark.base.units import parse_metres
from ditras_spark.core.arrays import Counts, sparse
from ditras_spark.core.time_zones import ZONES_VERSION
from ditras_spark.core.users import Batches
from ditras_spark.engines.datasets import frame_of, user_frame_of
from ditras_spark.engines.local import LocalEngine
from ditras_spark.engines.table import Table, count_groups
from ditras_spark.inputs import reasons
from ditras_spark.inputs.columns import USUAL_NAMES
from ditras_spark.inputs.locations import LOCATIONS, Locations, listed_by_records, stored_id_column
from ditras_spark.inputs.people import open_people, read_people
from ditras_spark.inputs.sites import by_site, by_tile
from ditras_spark.inputs.tessellations import (
    DEFAULT_MAX_DISTANCE,
    ById,
    ByPosition,
    GlobeSquares,
    H3Cells,
    ListedTessellation,
    NearestFinder,
    PlaneSquares,
    PolygonFinder,
    Tessellation,
)
from ditras_spark.models.privacy import independence
from ditras_spark.preparation import survey
from ditras_spark.preparation.accounting import (
    Counted,
    Outcome,
    Step,
    StepCounts,
    counts_in,
    step_table,
    with_counts,
)
from ditras_spark.preparation.columns import Roles, find_roles, locations_beside, surveyed
from ditras_spark.preparation.diagnosis import Diagnosis, Period, observed_period, times_used
from ditras_spark.preparation.diaries import Diaries
from ditras_spark.preparation.doubts import raise_doubts
from ditras_spark.preparation.faults import CheckedFeed, checked_feed
from ditras_spark.preparation.feed import Feed, FeedHistory, FeedTally, FeedWatch
from ditras_spark.preparation.filters import cleaned, filtered
from ditras_spark.preparation.flicker import count_signs, warn_of_flicker
from ditras_spark.preparation.lost_trips import lost_trips_among
from ditras_spark.preparation.objections import are_records, objections_to
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.preparation.records import RecordParser
from ditras_spark.preparation.slots import SlotAssigner
from ditras_spark.preparation.smoothing import SMOOTHED, CellSmoother
from ditras_spark.preparation.stops import StopFinder
from ditras_spark.preparation.trip_words import purposes_by_kind
from ditras_spark.preparation.trips import TripFaults
from ditras_spark.preparation.visits import Packing, Visits
from ditras_spark.readers.formats import read_failures_explained
from ditras_spark.readers.maps import Shapes
from ditras_spark.readers.opening import TableKind, open_table
from ditras_spark.readers.options import MOST_LOCATIONS, FileOptions
from ditras_spark.readers.table import FILE, MALFORMED, USER_IN_PATH, InputTable
from ditras_spark.storage.datasets import marked_as_personal
from ditras_spark.storage.manifest import FEED, LOST_TRIPS, SURVEY

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from ditras_spark.base.tables import LocalFrame, TableSource

RECORDS_TABLE = TableKind("events", USUAL_NAMES)

# Called on each step's table, which is costly to make and is read more than once.
Keep = Callable[[Table], Table]


@overload
def prepare(
    events: DataFrame,
    locations: LocalFrame | DataFrame | None = None,
    *,
    people: TableSource | None = None,
    **options: Unpack[PrepareKeywords],
) -> Dataset[DataFrame]: ...


@overload
def prepare(
    events: LocalFrame,
    locations: LocalFrame | DataFrame | None = None,
    *,
    people: TableSource | None = None,
    **options: Unpack[PrepareKeywords],
) -> Dataset[pd.DataFrame]: ...


def prepare(
    events: Any,
    locations: Any = None,
    *,
    people: TableSource | None = None,
    **options: Unpack[PrepareKeywords],
) -> Dataset:
    """Turns location records into a dataset of stays.

    Records in pandas, Arrow or Polars give stays in pandas. On Spark the rows are counted and
    checked at once, and the stays are computed when they are used. Nothing is cached there, so
    cache `events` if it is costly to make.

    Args:
        events: a user, a time, and a location id or coordinates in each row.
        locations: ids with coordinates or a `geometry`, and optionally a relevance. With `tiles=`
            it may be left out.
        people: with `source="trips"`, a path or a table of everyone who was asked, with their home
            and any usual `work_id`. Those with no trip stay at home.
        options: the flags of `ditras prepare`, such as `slot="30m"` or `timezone="Europe/Rome"`.
            `--from` and `--to` are `from_time` and `to_time`.

    Raises:
        ConfigError: an option is wrong.
        DataError: the tables are ambiguous, or too many rows are bad.

    Example:
        >>> records = pd.DataFrame(
        ...     {"user": 1, "time": ["2024-03-04 08:10", "2024-03-04 11:30"], "tower": ["A", "B"]}
        ... )
        >>> places = pd.DataFrame({"tower": ["A", "B"], "lat": [45.0, 45.1], "lon": 9.0})
        >>> ditras.prepare(records, places).stays[["location_id", "start_time", "end_time"]]
          location_id          start_time            end_time
        0           A 2024-03-04 08:00:00 2024-03-04 11:00:00
        1           B 2024-03-04 11:00:00 2024-03-04 12:00:00
    """
    checked = PrepareOptions.checked(options)
    if locations is None and checked.tiles is None:
        raise ConfigError('Pass either locations or tiles, such as tiles="h3:8".')
    records = _of_frame(events, RECORDS_TABLE)
    raw = None if locations is None else _of_frame(locations, LOCATIONS)
    listed = None if people is None else open_people(records.engine, people)
    plan = make_plan(records, raw, checked, listed)
    with ExitStack() as kept:
        is_lazy = records.engine.spark is not None
        made = prepare_records(plan, lambda t: t if is_lazy else kept.enter_context(t.kept()))
        stays = frame_of(made.stays)
        timing = None if made.timing is None else frame_of(made.timing)
        trips = None if made.trips is None else frame_of(made.trips)
        users = None if made.users is None else user_frame_of(made.users)
    if not is_lazy:  # text ids may have become integers, which sort otherwise
        stays = marked_as_personal(_by_user(stays))
        trips = None if trips is None else _by_user(trips)
        users = None if users is None else _by_user(users)
    tables = {"timing": timing, "trips": trips, "users": users}
    return Dataset(stays, made.locations, made.slot_minutes, False, made.details, stays, **tables)


def _by_user(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("user_id", kind="stable", ignore_index=True)


@dataclass(frozen=True, eq=False)
class Plan:
    """How the records and the locations were understood."""

    records: InputTable
    locations: Locations | None
    roles: Roles
    territory: Tessellation
    options: PrepareOptions
    people: InputTable | None
    purposes_by_kind: dict[str, list[str]]

    @cached_property
    def parser(self) -> RecordParser:
        return RecordParser.of(self.records, self.roles, self.territory, self.options)


def make_plan(
    records: InputTable,
    raw: InputTable | None,
    options: PrepareOptions,
    people: InputTable | None = None,
) -> Plan:
    _check_people_suit(people, raw, options)
    with read_failures_explained(records.source):
        locations = locations_beside(records, raw, options) if raw else None
        roles = find_roles(records, locations, options)
        if raw and locations and are_records(raw, records, roles):
            locations = replace(locations, table=listed_by_records(locations.table))
        territory = _choose_tessellation(locations, roles, options, records.source)
        _check_filters_suit(roles, options)
        raise_doubts(records, locations, roles, options)
        by_kind = purposes_by_kind(roles.vocabularies.get("purpose"), options, records.source)
        plan = Plan(records, locations, roles, territory, options, people, by_kind)
        Diaries(records, plan.parser).check_days()
    return plan


@dataclass(frozen=True, eq=False)
class Prepared:
    """The parts of a `Dataset`. Each user's stays lie together and in order."""

    stays: Table
    locations: pd.DataFrame
    slot_minutes: int
    details: dict[str, Any]
    diagnosis: Diagnosis
    timing: Table | None
    feed: Feed | None
    trips: Table | None = None
    users: Table | None = None
    synthetic: bool = False


def prepare_records(plan: Plan, keep: Keep, history: FeedHistory | None = None) -> Prepared:
    """Counts and checks the rows. The stays are computed when they are used."""
    options = plan.options
    history = history or FeedHistory()
    with read_failures_explained(plan.records.source):
        with stage("Checking records"):
            plan, parsed = _parsed(plan, keep)
            users = _RemainingVisits(plan, parsed, keep)
            users.watch_feed(history)
            if options.compares_records or options.max_accuracy:
                fields = [name for name in users.packing.fields if name != "reason"]
                users.apply(lambda v: Outcome(replace(v, rows=cleaned(v.rows, options))), fields)
        period = observed_period(users.steps[-1].counts, plan.records.source)
        days = period.days(options)
        if options.smooth_cells:
            with stage("Smoothing cells"):
                visited = _visited_locations(plan.territory, parsed.counts.places)
                users.apply(CellSmoother.of(visited), ["wall_s", "place"])
        if _has_stops(plan.roles, options):
            with stage("Finding stops"):
                are_numbered = plan.roles.numbers_tell_the_day(options)
                finder = StopFinder(plan.territory, plan.roles.axes, options, days, are_numbered)
                of_trips = ["origin", "departure_s"] if options.source == "trips" else []
                fields = ["wall_s", "end_wall_s", "place", *of_trips, *plan.roles.vocabularies]
                users.apply(finder, fields)
        with stage("Counting users"):
            if options.has_filters and not _has_stops(plan.roles, options):
                users.apply(
                    lambda v: Outcome(replace(v, rows=filtered(v.rows, options, days))),
                    ["wall_s", "place"],
                )
            return _assembled(users, plan, period)


def _of_frame(frame: Any, kind: TableKind) -> InputTable:
    given = frame if is_spark_frame(frame) else as_arrow(frame, kind.noun)
    return open_table(LocalEngine(), given, kind, FileOptions())


def _choose_tessellation(
    locations: Locations | None, roles: Roles, options: PrepareOptions, source: str
) -> Tessellation:
    if locations is None:
        if options.merge_sites:
            raise ConfigError("--merge-sites needs --locations.")
        tiles = _tiles(options.tiles or "", roles.axes)
        if isinstance(tiles, H3Cells):
            _check_axes(roles, SPHERE, source, "H3")
        return tiles
    listed = _listed(locations, roles, options, source)
    if options.tiles:
        axes = axes_of(locations.table.columns)
        tiles = _tiles(options.tiles, axes)
        if isinstance(tiles, H3Cells) and axes == PLANE:
            raise DataError(
                f"{locations.source} has metres but H3 has degrees. State their system, as in "
                "--crs EPSG:32632, or take square tiles."
            )
        return by_tile(listed, tiles)
    return by_site(listed) if options.merge_sites else listed


def _listed(
    locations: Locations, roles: Roles, options: PrepareOptions, source: str
) -> ListedTessellation:
    if roles.axes is None:
        return ById(locations.table, locations.keys, has_parts=len(locations.id_names) > 1)
    if locations.polygons is not None:
        finder = _polygon_finder(locations.polygons, roles, source, locations.source)
        return ByPosition(locations.table, finder, reasons.OUTSIDE_TERRITORY)
    return _nearest(locations, roles, options, source)


def _tiles(tiles: str, axes: Axes | None) -> Tessellation:
    kind, _, size = tiles.partition(":")
    if kind == "square":
        return (PlaneSquares if axes == PLANE else GlobeSquares)(parse_metres(size))
    return H3Cells(int(size))


def _polygon_finder(polygons: Shapes, roles: Roles, source: str, map_source: str) -> PolygonFinder:
    """Records in `x` and `y` are taken to share the projection of the map."""
    import pyproj
    import shapely

    if polygons.crs is None:
        _check_axes(roles, PLANE, source, f"{map_source}, which declares no CRS,")
    elif pyproj.CRS(polygons.crs).is_geographic:
        _check_axes(roles, SPHERE, source, map_source)
    crs = polygons.crs if roles.axes == SPHERE else None
    return PolygonFinder(shapely.to_wkb(polygons.geometries), crs)


def _nearest(
    locations: Locations, roles: Roles, options: PrepareOptions, source: str
) -> ByPosition:
    table, axes = locations.table, axes_of(locations.table.columns)
    _check_axes(roles, axes, source, locations.source)
    reach_m = parse_metres(options.max_distance or DEFAULT_MAX_DISTANCE)
    finder = NearestFinder(to_points(table[axes[0]], table[axes[1]], axes), axes, reach_m)
    miss = reasons.PAST_MAX_DISTANCE if options.max_distance else reasons.TOO_FAR
    return ByPosition(table, finder, miss)


def _check_axes(roles: Roles, needed: Axes, source: str, territory: str) -> None:
    if roles.axes == needed:
        return
    names = ", ".join(roles.place.names)
    if needed == SPHERE:
        other_cure = ""
        if len(roles.place.names) == 2:
            east, north = roles.place.names
            other_cure = f" If they are degrees too, add --lon-col {east} --lat-col {north}."
        raise DataError(
            f"{source} has metres ({names}) but {territory} has degrees. State their system, as "
            f"in --crs EPSG:32632.{other_cure}"
        )
    raise DataError(
        f"{source} has degrees ({names}) but {territory} has metres. State their system, as in "
        "--crs EPSG:32632."
    )


def _check_people_suit(
    people: InputTable | None, locations: InputTable | None, options: PrepareOptions
) -> None:
    check_table_is_given("people", options.people_cols, people)
    if people is None:
        return
    if options.source != "trips":
        raise ConfigError(
            "--people needs --source trips. Other records cannot tell who stayed home."
        )
    if locations is None or options.tiles or options.merge_sites:
        raise ConfigError("--people needs --locations as they are, since it names them as homes.")
    if options.has_filters:
        raise ConfigError(
            "--people does not go with the filters of users, which would drop those who made no "
            "trip. Leave one of them out."
        )


def _check_filters_suit(roles: Roles, options: PrepareOptions) -> None:
    if roles.times.has_end and (
        options.ping_pong or options.min_records_per_day or options.smooth_cells
    ):
        raise ConfigError(
            "--ping-pong, --smooth-cells and --min-records-per-day are for records, not for "
            "ready-made stays. If these are calls with an end, add --end-col none."
        )
    if options.feed_faults == "stop" and not _is_a_feed(roles, options):
        raise ConfigError(
            "--feed-faults is for records, not for trips or ready-made stays. If these are calls "
            "with an end, add --end-col none."
        )
    if options.min_trips_per_day and not _has_stops(roles, options):
        raise ConfigError("--min-trips-per-day needs stops: --source vehicle or gps, or stays.")


def _is_a_feed(roles: Roles, options: PrepareOptions) -> bool:
    return options.source != "trips" and not roles.times.has_end


def _has_stops(roles: Roles, options: PrepareOptions) -> bool:
    return options.source != "events" or roles.times.has_end


def _parsed(plan: Plan, keep: Keep) -> tuple[Plan, Step]:
    """The first rows gave the times' form. If others do not fit it, the whole columns decide."""
    step = _parse(plan, keep)
    if step.counts.rows[reasons.NO_TIME]:
        times = surveyed(plan.roles.times, plan.records, plan.options)
        if times != plan.roles.times:
            plan = replace(plan, roles=replace(plan.roles, times=times))
            step = _parse(plan, keep)
    return plan, step


def _parse(plan: Plan, keep: Keep) -> Step:
    roles = plan.roles
    records = plan.records
    parser = plan.parser
    fetch = records.engine.share(parser)
    added = [name for name in (FILE, MALFORMED) if name in records.schema.names]
    rows = records.read([*roles.names, *added])
    packing = Packing(parser.fields, has_small_places=plan.locations is not None)
    table = step_table(rows, lambda batches: fetch().outcomes(batches), packing, parser.user_type)
    return Step(keep(table), packing)


class _RemainingVisits:
    """The visits that are left, by user, and the `steps` that have judged them so far."""

    def __init__(self, plan: Plan, parsed: Step, keep: Keep) -> None:
        self._plan = plan
        self.keep = keep
        self.steps = [parsed]
        self._check()
        self.id_type = parsed.table.schema.field("user_id").type
        if plan.roles.user_may_be_integer(plan.records) and not parsed.counts.has_text_users:
            self.id_type = pa.int64()
        self.packing = parsed.packing
        self._chunks = parsed.chunks.grouped()
        self._watch: FeedWatch | None = None
        self.feed: CheckedFeed | None = None

    @property
    def diagnosis(self) -> Diagnosis:
        plan = self._plan
        return Diagnosis(plan.records.source, self.steps, plan.territory, plan.roles.place)

    def watch_feed(self, history: FeedHistory) -> None:
        """The next pass counts it too, beside its own work."""
        plan = self._plan
        if plan.options.feed_faults == "ignore" or not _is_a_feed(plan.roles, plan.options):
            return
        counts = self.steps[0].counts
        locations = None
        if plan.options.source == "events":
            locations = _visited_locations(plan.territory, counts.places)
        self._watch = FeedWatch.of(counts, locations, plan.options, history)

    def apply(self, rule: Callable[[Visits], Outcome], fields: Sequence[str]) -> None:
        """One more step, which passes those `fields` on."""
        judge = self._on_users(lambda visits: [rule(visits)])
        self.packing = replace(self.packing, fields=fields)
        table = self.keep(step_table(self._chunks, judge, self.packing, self.id_type))
        self.steps.append(Step(table, self.packing))
        self._check_feed(self.steps[-1].counts.by_name)
        self._check()
        self._chunks = self.steps[-1].chunks

    def add(self, chunks: Table) -> None:
        """Of further users."""
        self._chunks = self._chunks.followed_by(chunks)

    def map(self, work: Callable[[Visits], pa.RecordBatch], schema: pa.Schema) -> Table:
        return self._chunks.map(self._on_users(lambda visits: [work(visits)]), schema)

    def counted(
        self, work: Callable[[Visits], Iterable[pa.RecordBatch | Counted]], schema: pa.Schema
    ) -> tuple[Table, Counted]:
        """The rows and the counts that `work` gives, from one pass."""
        table = self.keep(with_counts(self._chunks, self._on_users(work), schema))
        counts = counts_in(table)
        self._check_feed(counts)
        return table.select(*schema.names).without_nulls(), counts

    def count(self) -> int:
        return self.steps[-1].counts.users[reasons.USED] or count_groups(self._chunks)

    def _on_users(self, work: Callable[[Visits], Iterable[Any]]) -> Callable[[Batches], Any]:
        fetch = self._plan.records.engine.share((work, self._watch and self._watch.counter))
        packing = self.packing
        id_type = self.id_type

        def results(batches: Batches) -> Iterator[Any]:
            own_work, counter = fetch()
            tally = counter and FeedTally(counter)
            for visits in packing.unpacked(batches, id_type):
                if tally:
                    tally.add(visits)
                yield from own_work(visits)
            if tally:
                yield tally.counts()

        return results

    def _check_feed(self, counts: Counted) -> None:
        if self._watch is not None:
            self.feed = checked_feed(self._watch, counts, self._plan.records.source)
            self._watch = None

    def _check(self) -> None:
        self.diagnosis.check(self._plan.options.max_bad_share)


def _assembled(users: _RemainingVisits, plan: Plan, period: Period) -> Prepared:
    options = plan.options
    counts = [step.counts for step in users.steps]
    locations = _visited_locations(plan.territory, counts[-1].places)
    table, details = _stored_locations(locations, counts[-1].places)
    assigner = SlotAssigner.of(locations, users.id_type, options)
    if _has_stops(plan.roles, options):
        timing, people = None, users.count()
    else:
        timing, people = _timing_and_users(users, plan, assigner, locations)
    account = users.diagnosis.account
    details |= _readings(plan, account.read, people)
    Diaries(plan.records, plan.parser).check_users(
        people, account.used, TripFaults.among(counts[-1].by_name)
    )
    if hint := users.diagnosis.spelling_hint():
        log.warning("%s: rows with unknown ids are dropped. %s", plan.records.source, hint)
    details |= {
        "rows": account.as_json(),
        "counts": {"users": people},
        "times": times_used(counts[-1], period, options),
        independence.KEY: objections_to(plan.records, plan.roles, options),
        **ZONES_VERSION,
    }
    if (dropped := _users_dropped(counts)) or options.has_filters:
        details["users_dropped"] = dropped
    if options.tiles:
        details["tiles"] = options.tiles
    if options.smooth_cells:
        details["rows"][SMOOTHED] = sum(int(one.by_name[SMOOTHED].counts.sum()) for one in counts)
    if options.source == "trips":
        slot_minutes = options.clock.slot_minutes
        details["rows"][LOST_TRIPS] = lost_trips_among(counts[-1].by_name, slot_minutes)
    if users.feed:
        details[FEED] = users.feed.facts
    trips = listed = None
    if options.source == "trips":
        trips, listed = _survey_tables(users, plan, assigner, table, details)
    stays = users.map(assigner, assigner.rows.schema)
    feed = users.feed.feed if users.feed else None
    return Prepared(
        stays,
        table,
        options.clock.slot_minutes,
        details,
        users.diagnosis,
        timing,
        feed,
        trips,
        listed,
    )


def _survey_tables(
    users: _RemainingVisits,
    plan: Plan,
    assigner: SlotAssigner,
    locations: pd.DataFrame,
    details: dict[str, Any],
) -> tuple[Table, Table | None]:
    """The trips, and any users. It adds to `users` those who made no trip, and to the `details`."""
    options = plan.options
    words = {noun: own.words for noun, own in plan.roles.vocabularies.items()}
    has_arrivals = plan.roles.times.has_end
    found = survey.Survey(assigner, options.clock, has_arrivals, words, plan.purposes_by_kind)
    trips = users.map(found.trips, trips_schema(users.id_type, found.location_ids.type))
    facts = details[SURVEY] = {
        "has_arrivals": has_arrivals,
        "has_usual_work": False,
        "purposes_by_kind": plan.purposes_by_kind,
    }
    everyone = users.map(found.travellers, survey.traveller_schema(users.id_type))
    if plan.people is None:
        tells_work = any(plan.purposes_by_kind.values())
        return trips, survey.user_table(everyone, None, found) if tells_work else None
    ids = stored_id_column(details)
    people = read_people(plan.records.engine, plan.people, locations, options.people_cols, ids)
    survey.check_work_kinds(people)
    with_rows = survey.users_with_rows(plan.records, plan.parser)
    everyone = users.keep(survey.with_people(everyone, people, with_rows))
    counts = survey.checked_counts(everyone, people.source)
    users.add(survey.stops_at_home(everyone, assigner.places, users.packing))
    facts |= {"has_usual_work": "work" in people.rows.schema.names, "people": counts._asdict()}
    details["counts"]["users"] += counts.at_home
    details[independence.KEY] += independence.objections_to_settings({"people": True})
    return trips, survey.user_table(everyone, people, found)


def _timing_and_users(
    users: _RemainingVisits, plan: Plan, assigner: SlotAssigner, locations: pd.DataFrame
) -> tuple[Table, int]:
    """Of plain events. The same pass looks for flicker, if their locations are a network's."""
    points = points_of(locations)
    has_cells = plan.roles.axes is None and not plan.options.smooth_cells

    def work(visits: Visits) -> Iterator[pa.RecordBatch | Counted]:
        yield assigner.timing(visits)
        yield {"users": sparse(np.array([len(visits.ids)]))}
        if has_cells:
            yield count_signs(points, visits)

    timing, counts = users.counted(work, timing_schema(users.id_type))
    warn_of_flicker(counts, plan.records.source)
    return timing, int(counts["users"].counts.sum())


def _readings(plan: Plan, rows: int, users: int) -> dict[str, Any]:
    """For the manifest."""
    records, locations = plan.records, plan.locations
    columns = plan.roles.columns
    if USER_IN_PATH in columns["user"]:
        columns["user"] = ["(the file's path)"]
    names = [*records.header.names, *records.nested]
    of_records = readings.announce_reading(
        records.source, names, columns, {"rows": rows, "users": users}
    )
    facts: dict[str, Any] = {
        readings.KEY: [*([locations.reading] if locations else []), of_records]
    }
    if locations and locations.unused_ids:
        facts[readings.UNUSED_IDS] = locations.unused_ids
    return facts


def _visited_locations(territory: Tessellation, visits: Counts) -> pd.DataFrame:
    """With their `place`, and with a relevance only if their table has one."""
    if len(visits.cells) > MOST_LOCATIONS:
        raise DataError(
            f"The records fall in more than the limit of {MOST_LOCATIONS:,} tiles. Use larger ones."
        )
    return territory.locations(visits.cells)


def _stored_locations(
    locations: pd.DataFrame, visits: Counts
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The dataset's table, and the facts of where its columns come from."""
    facts: dict[str, Any] = {"relevance_source": "table" if "relevance" in locations else "records"}
    sources = {provenance.LIST: RECORDS, "relevance": RECORDS} | provenance.carried(locations)
    if "relevance" not in locations:
        counted = pd.Series(visits.counts, visits.cells).reindex(locations["place"], fill_value=0)
        locations = locations.assign(relevance=counted.to_numpy(dtype=float))
    table = provenance.with_provenance(locations[locations_schema(locations).names], sources)
    return table, facts | {provenance.KEY: provenance.carried(table)}


def _users_dropped(steps: Sequence[StepCounts]) -> dict[str, int]:
    return {
        reason: step.users[reason]
        for step in steps
        for reason in (*reasons.CLEANING, *reasons.FILTERS)
        if step.users[reason]
    }
