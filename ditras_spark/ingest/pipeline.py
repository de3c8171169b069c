"""`prepare`: records and a territory in, a dataset out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Unpack

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.frames import is_frame
from ditras_spark.base.keywords import PrepareKeywords
from ditras_spark.base.logs import stage
from ditras_spark.ingest import reasons
from ditras_spark.ingest.accounting import Account, RowCounts, count_records, count_visits
from ditras_spark.ingest.assembly import Assembled, dataset_of_records, dataset_of_stops
from ditras_spark.ingest.diagnosis import Diagnosis, stop_example, with_example
from ditras_spark.ingest.locate.choice import choose_tessellation
from ditras_spark.ingest.locate.tessellations import Tessellation
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.parse.records import parse_records, user_may_be_integer
from ditras_spark.ingest.period import Period, observed_period, times_used
from ditras_spark.ingest.sniff.roles import Roles, find_roles, locations_beside, reconsidered
from ditras_spark.ingest.sources.failures import read_failures_explained
from ditras_spark.ingest.sources.record_table import RecordTable
from ditras_spark.ingest.stays.cleaning import users_removed, with_cleaning_reasons
from ditras_spark.ingest.stays.filters import with_filter_reasons
from ditras_spark.ingest.stays.gps import gps_stops
from ditras_spark.ingest.stays.stops import without_overlaps
from ditras_spark.ingest.stays.vehicle import vehicle_stops
from ditras_spark.ingest.tables.location_tables import Locations, RawLocations
from ditras_spark.ingest.tables.locations import raw_locations

# Called on each table that is costly to make and is read more than once.
Keep = Callable[[DataFrame], DataFrame]


@dataclass(frozen=True, eq=False)
class Prepared:
    assembled: Assembled
    account: Account
    diagnosis: Diagnosis


@dataclass(frozen=True, eq=False)
class _Checked:
    """Records that have passed the first count, and what was learned on the way."""

    usable: DataFrame
    user_ids: DataFrame
    roles: Roles
    territory: Tessellation
    counts: RowCounts
    diagnosis: Diagnosis
    period: Period
    users_removed: dict[str, int]


def prepare(
    events: DataFrame,
    locations: pd.DataFrame | DataFrame | None = None,
    **options: Unpack[PrepareKeywords],
) -> Dataset:
    """Turns location records into a dataset of stays.

    The rows are counted and checked at once; the stays are computed when they are used. Nothing
    is cached, so cache `events` if it is costly to make.

    Args:
        events: a user, a time, and a location id or coordinates in each row.
        locations: ids with coordinates or a `geometry`, and optionally a relevance. Leave it out
            with `tiles=`.
        options: the flags of `ditras prepare`, such as `slot="30m"` or `timezone="Europe/Rome"`.
            `--from` and `--to` are `from_time` and `to_time`.

    Raises:
        ConfigError: an option is wrong.
        DataError: the tables are ambiguous, or too many rows are bad.
    """
    checked = PrepareOptions.checked(options)
    if not is_frame(events):
        raise ConfigError("events must be a Spark DataFrame; use spark.createDataFrame(events).")
    if (locations is None) == (checked.tiles is None):
        raise ConfigError('Pass either locations or tiles, such as tiles="h3:8".')
    raw = None if locations is None else raw_locations(locations, "The locations table")
    return prepare_records(RecordTable(events, "The events table"), raw, checked).assembled.dataset


def prepare_records(
    table: RecordTable,
    locations: RawLocations | None,
    options: PrepareOptions,
    keep: Keep = lambda frame: frame,
) -> Prepared:
    with stage("Checking records"), read_failures_explained(table.source):
        listed = locations_beside(table, locations, options) if locations else None
        checked = _check(table, listed, options, keep)
    if options.source == "events" and not checked.roles.times.end:
        with stage("Counting users"):
            return _from_records(checked, options)
    with stage("Finding stops"):
        return _from_stops(checked, options, keep)


def _check(
    table: RecordTable, locations: Locations | None, options: PrepareOptions, keep: Keep
) -> _Checked:
    roles = find_roles(table, locations, options)
    territory = choose_tessellation(locations, roles, options, table.source)
    if roles.times.end and options.compares_records:
        raise ConfigError(
            "--ping-pong and --min-records-per-day are for records, not for ready-made stays. If "
            "these are calls with an end, add --end-col none."
        )
    is_located = options.source == "events"  # of fixes, only the stops need a place
    while True:
        parsed = parse_records(table, roles, options)
        records = with_example(territory.locate(parsed) if is_located else parsed)
        records = with_cleaning_reasons(records, options)
        if (
            table.untyped
            or (is_located and roles.axes)
            or roles.is_costly
            or options.compares_records
        ):
            parsed = records = keep(records)
        counts = count_records(records, user_may_be_integer(table, roles))
        tried, roles = roles, reconsidered(roles, counts.by_reason(), table, options)
        if roles == tried:
            break
    diagnosis = Diagnosis(table.source, [records], territory, roles.axes)
    diagnosis.check(Account.of(counts), options.max_bad_share)
    usable = records.where(F.col("reason").isNull()).drop("example")
    if counts.has_integer_users:
        usable = usable.withColumn("user_id", F.col("user_id").cast("long"))
    dropped = Account.of(counts).dropped  # with none, users are counted from their column alone
    return _Checked(
        usable,
        (usable if dropped else parsed).select("user_id"),
        roles,
        territory,
        counts,
        diagnosis,
        observed_period(usable, counts, table.source),
        users_removed(records) if dropped.keys() & set(reasons.CLEANING) else {},
    )


def _from_records(checked: _Checked, options: PrepareOptions) -> Prepared:
    if options.min_trips_per_day:
        raise ConfigError("--min-trips-per-day needs stops: --source vehicle or gps, or stays.")
    visits = checked.usable.select("user_id", "place", "wall_s", "reason")
    counts, account = checked.counts, Account.of(checked.counts)
    if options.has_filters:
        visits = visits.repartition("user_id").withColumns({"rows": F.lit(1), "trips": F.lit(0)})
        visits = with_filter_reasons(visits, options, checked.period.days(options))
        counts = count_visits(visits)
        account = Account.of(checked.counts, counts)
        checked.diagnosis.check(account, options.max_bad_share)
    assembled = dataset_of_records(
        visits, checked.user_ids, checked.territory, counts, account, options
    )
    return Prepared(_with_facts(assembled, checked, counts, options), account, checked.diagnosis)


def _from_stops(checked: _Checked, options: PrepareOptions, keep: Keep) -> Prepared:
    stops = without_overlaps(_stops(checked, options))
    if options.has_filters:
        stops = with_filter_reasons(stops, options, checked.period.days(options))
    stops = keep(with_example(stops.withColumn("typed", stop_example(checked.roles.axes))))
    counts = count_visits(stops)
    account = Account.of(checked.counts, counts)
    diagnosis = replace(checked.diagnosis, frames=[*checked.diagnosis.frames, stops])
    diagnosis.check(account, options.max_bad_share)
    assembled = dataset_of_stops(stops, checked.territory, counts, account, options)
    return Prepared(_with_facts(assembled, checked, counts, options), account, diagnosis)


def _with_facts(
    assembled: Assembled, checked: _Checked, counts: RowCounts, options: PrepareOptions
) -> Assembled:
    details = {**assembled.dataset.details, "times": times_used(counts, checked.period, options)}
    if checked.users_removed:
        details["users_dropped"] = checked.users_removed | details.get("users_dropped", {})
    return assembled._replace(dataset=replace(assembled.dataset, details=details))


def _stops(checked: _Checked, options: PrepareOptions) -> DataFrame:
    if options.source == "vehicle":
        return checked.territory.locate(vehicle_stops(checked.usable, options))
    if options.source == "gps" and checked.roles.axes:
        return checked.territory.locate(gps_stops(checked.usable, checked.roles.axes, options))
    return checked.usable.withColumns({"rows": F.lit(1), "trips": F.lit(1)})
