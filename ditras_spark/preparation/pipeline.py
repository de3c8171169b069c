"""`prepare`: records and a territory in, a dataset out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.frames import to_spark
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.logs import stage
from ditras_spark.base.schemas import locations_schema, stay_columns
from ditras_spark.base.slot_columns import slot_start
from ditras_spark.preparation import reasons
from ditras_spark.preparation.accounting import USED, Account, Tally, tally
from ditras_spark.preparation.diagnosis import Diagnosis, stop_example, with_example
from ditras_spark.preparation.filters import with_filter_reasons
from ditras_spark.preparation.gps import gps_stops
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.preparation.parsing import parse_records, user_may_be_integer
from ditras_spark.preparation.roles import Roles, find_roles
from ditras_spark.preparation.slots import record_sightings, stays_in_slots
from ditras_spark.preparation.stops import stop_sightings, without_overlaps
from ditras_spark.preparation.territories import Territory
from ditras_spark.preparation.territory_choice import choose_territory
from ditras_spark.preparation.vehicle import vehicle_stops
from ditras_spark.preparation.window import window_s
from ditras_spark.reading.failures import read_failures_explained
from ditras_spark.reading.location_tables import INTEGER_PATTERN, Locations, checked_locations
from ditras_spark.reading.locations import raw_locations
from ditras_spark.reading.record_table import RecordTable

# Called on each table that is costly to make and is read more than once.
Keep = Callable[[DataFrame], DataFrame]

_DAY_S = 86_400


@dataclass(frozen=True, eq=False)
class Prepared:
    dataset: Dataset
    account: Account
    diagnosis: Diagnosis


def prepare(
    events: DataFrame, locations: pd.DataFrame | DataFrame | None = None, **options: Any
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
    if not isinstance(events, DataFrame):
        raise ConfigError("events must be a Spark DataFrame; use spark.createDataFrame(events).")
    if (locations is None) == (checked.tiles is None):
        raise ConfigError('Pass either locations or tiles, such as tiles="h3:8".')
    listed = None
    if locations is not None:
        listed = checked_locations(raw_locations(locations, "The locations table"), checked)
    return prepare_records(RecordTable(events, "The events table"), listed, checked).dataset


def prepare_records(
    table: RecordTable,
    locations: Locations | None,
    options: PrepareOptions,
    keep: Keep = lambda frame: frame,
) -> Prepared:
    with stage("Checking records"), read_failures_explained(table.source):
        roles = find_roles(table, locations, options)
        territory = choose_territory(locations, roles, options, table.source)
        records = _records(table, roles, territory, options, keep)
        counts = _count_records(records, table, roles, options)
        account, diagnosis = (
            Account.of(counts),
            Diagnosis(table.source, [records], territory, roles.axes),
        )
        diagnosis.check(account, options.max_bad_share)
    visits, has_stops = _usable(records, counts), options.source != "events" or bool(roles.end)
    visits = _stops(visits, roles, territory, options) if has_stops else _by_user(visits, options)
    if options.has_filters:
        visits = with_filter_reasons(visits, options, _observed_days(counts, options))
    if has_stops:
        visits = keep(with_example(visits.withColumn("typed", stop_example(roles.axes))))
        diagnosis.frames.append(visits)
    if has_stops or options.has_filters:
        with stage("Finding stops" if has_stops else "Filtering users"):
            records_counts, counts = counts, _count_visits(visits)
            account = Account.of(records_counts, counts)
            diagnosis.check(account, options.max_bad_share)
    dataset = _dataset(visits, has_stops, territory, counts, account, roles, options)
    return Prepared(dataset, account, diagnosis)


def _records(
    table: RecordTable, roles: Roles, territory: Territory, options: PrepareOptions, keep: Keep
) -> DataFrame:
    """Every row with its fate so far. Fixes get no place: only the stops among them need one."""
    records, is_located = parse_records(table, roles, options), options.source == "events"
    records = with_example(territory.locate(records) if is_located else records)
    is_costly = table.untyped or (is_located and roles.axes is not None)
    return keep(records) if is_costly else records


def _count_records(
    records: DataFrame, table: RecordTable, roles: Roles, options: PrepareOptions
) -> Tally:
    measures = {"rows": F.count(F.lit(1))}
    if user_may_be_integer(table, roles):
        measures["text_users"] = F.count_if(~F.col("user_id").rlike(rf"\A{INTEGER_PATTERN}\z"))
    if options.has_filters:
        last_s = F.greatest("wall_s", F.col("end_wall_s") - 1) if roles.end else F.col("wall_s")
        measures |= {"first_s": F.min("wall_s"), "last_s": F.max(last_s)}
    return tally(records, measures)


def _usable(records: DataFrame, counts: Tally) -> DataFrame:
    usable = records.where(F.col("reason").isNull()).drop("example")
    if "text_users" in counts.table and counts.used["text_users"].sum() == 0:
        return usable.withColumn("user_id", F.col("user_id").cast("long"))
    return usable


def _by_user(records: DataFrame, options: PrepareOptions) -> DataFrame:
    """The one shuffle of the records."""
    if options.min_trips_per_day:
        raise ConfigError("--min-trips-per-day needs stops: --source vehicle or gps, or stays.")
    shuffled = records.select("user_id", "place", "wall_s").repartition("user_id")
    return shuffled.withColumns(
        {"reason": F.lit(None).cast("string"), "rows": F.lit(1), "trips": F.lit(0)}
    )


def _stops(
    records: DataFrame, roles: Roles, territory: Territory, options: PrepareOptions
) -> DataFrame:
    if options.source == "vehicle":
        stops = territory.locate(vehicle_stops(records, options))
    elif options.source == "gps" and roles.axes:
        stops = territory.locate(gps_stops(records, roles.axes, options))
    else:
        stops = records.withColumns({"rows": F.lit(1), "trips": F.lit(1)})
    return without_overlaps(stops)


def _observed_days(counts: Tally, options: PrepareOptions) -> float:
    """The window, or where it is open, the whole days from the first record to the last."""
    first_s, stop_s = window_s(options)
    if first_s is None:
        first_s = int(counts.used["first_s"].min()) // _DAY_S * _DAY_S
    if stop_s is None:
        stop_s = (int(counts.used["last_s"].max()) // _DAY_S + 1) * _DAY_S
    return (stop_s - first_s) / _DAY_S


def _count_visits(visits: DataFrame) -> Tally:
    measures = {"rows": F.sum("rows"), "visits": F.count(F.lit(1))}
    if "stands_for_user" in visits.columns:
        measures["users"] = F.count_if("stands_for_user")
    return tally(visits, measures)


def _dataset(
    visits: DataFrame,
    has_stops: bool,
    territory: Territory,
    counts: Tally,
    account: Account,
    roles: Roles,
    options: PrepareOptions,
) -> Dataset:
    clock, used = options.clock, visits.where(F.col("reason").isNull())
    if has_stops:
        sightings = stop_sightings(used, clock).repartition("user_id")
        counted = counts.table[counts.table["reason"].isin([USED, *reasons.FILTERS])]
        relevance = counted.groupby("place")["visits"].sum()
    else:
        sightings = record_sightings(used, clock)
        relevance = counts.used.groupby("place")["rows"].sum()
    locations = territory.locations(np.asarray(relevance.index, dtype=np.int64))
    details: dict[str, Any] = {
        "rows": account.as_json(),
        "relevance_source": "table" if "relevance" in locations else "records",
    }
    if "relevance" not in locations:
        locations = locations.assign(
            relevance=locations["place"].map(relevance).fillna(0.0).astype(float)
        )
    if "users" in counts.table:
        users = counts.by_reason("users")
        details["counts"] = {"users": users[USED]}
        details["users_dropped"] = {r: users[r] for r in reasons.FILTERS if users[r]}
    gap_slots = None if options.max_gap_s is None else options.max_gap_s // clock.slot_seconds
    stays = _with_locations(stays_in_slots(sightings, gap_slots), locations, options)
    table = locations[locations_schema(locations).names]
    return Dataset(stays, table, clock.slot_minutes, details=details)


def _with_locations(
    stays: DataFrame, locations: pd.DataFrame, options: PrepareOptions
) -> DataFrame:
    axes, schema = axes_of(locations.columns), locations_schema(locations)
    fields = [pa.field("place", pa.int64()), *(schema.field(n) for n in ("location_id", *axes))]
    places = to_spark(stays.sparkSession, locations, pa.schema(fields))
    times = {
        f"{end}_time": slot_start(F.col(f"{end}_slot"), options.clock) for end in ("start", "end")
    }
    located = stays.join(F.broadcast(places), on="place", how="left")
    return located.withColumns(times).select(stay_columns(axes))
