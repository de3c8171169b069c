"""`ditras prepare`: files of records in, a dataset out."""

import json
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from typing import Any

from pydantic import Field, model_validator

from ditras_spark.base.logs import log, stage, without_secrets
from ditras_spark.base.settings import OutputSettings, PathText, Settings
from ditras_spark.base.tables import counted
from ditras_spark.cli.command import Command, Needs
from ditras_spark.engines.datasets import store_tables
from ditras_spark.engines.table import Engine
from ditras_spark.inputs import reasons
from ditras_spark.inputs.locations import LOCATIONS
from ditras_spark.inputs.people import open_people
from ditras_spark.preparation.columns import may_begin_before_the_window
from ditras_spark.preparation.feed import Feed, FeedHistory
from ditras_spark.preparation.lost_trips import lost_trip_lines
from ditras_spark.preparation.options import PrepareOptions, partition_days
from ditras_spark.preparation.prepare import (
    RECORDS_TABLE,
    Plan,
    Prepared,
    make_plan,
    prepare_records,
)
from ditras_spark.preparation.preview import preview_lines
from ditras_spark.preparation.smoothing import SMOOTHED
from ditras_spark.preparation.survey import survey_lines
from ditras_spark.readers.files import Days, catalog_table, paths_among
from ditras_spark.readers.formats import read_failures_explained
from ditras_spark.readers.opening import open_table
from ditras_spark.readers.options import FileOptions
from ditras_spark.readers.records import SCAN_PROPERTIES
from ditras_spark.readers.table import InputTable
from ditras_spark.storage.frames import TIMING, TRIPS
from ditras_spark.storage.manifest import FEED, FEED_FILE, LOST_TRIPS, SURVEY, read_manifest
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import Output, publish_command

_BAD_ROWS = "bad_rows.jsonl"
_PREVIEWED_FILES = 20


class _PrepareInputs(Settings):
    events: PathText = Field(description="records: a file, a folder, a glob or table:NAME")
    locations: PathText | None = Field(None, description="towers, centroids or polygons")
    people: PathText | None = Field(
        None, description="trips: everyone who was asked, with their home and any usual work_id"
    )
    feed_history: PathText | None = Field(
        None, description="an earlier dataset, whose feed gives a short window its other days"
    )
    preview: bool = Field(
        False, description="show how the first rows are understood; writes nothing, needs no --out"
    )


class PrepareSettings(FileOptions, PrepareOptions, OutputSettings, _PrepareInputs):
    @model_validator(mode="before")
    @classmethod
    def _preview_needs_no_folder(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {"out": "-", **values} if values.get("preview") else values

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        found = super().conflicts(values)
        if not (values.get("locations") or values.get("tiles")):
            found.append("Give either --locations FILE or --tiles, such as --tiles h3:8.")
        if values.get("feed_history") and values.get("feed_faults") == "ignore":
            found.append("--feed-history does not go with --feed-faults ignore.")
        if values.get("user_col") and values.get("user_from_path"):
            found.append("Give either --user-col or --user-from-path.")
        return found


def run(engine: Engine, settings: PrepareSettings) -> list[str]:
    with _scan_properties(engine, settings):
        if settings.preview:
            return [*preview_lines(_plan(engine, settings)), "", "A preview: nothing was written."]
        paths = paths_among(settings.events, settings.locations, settings.people)
        with (
            publish_command(engine.spark, settings, "dataset", paths) as output,
            ExitStack() as kept,
        ):
            plan = _plan(engine, settings)
            history = _feed_history(engine, settings)
            prepared = prepare_records(plan, lambda one: kept.enter_context(one.kept()), history)
            with stage("Assigning slots"), read_failures_explained(settings.events):
                _store(prepared, plan.records, output)
    return _summary(output)


def _scan_properties(engine: Engine, settings: PrepareSettings) -> AbstractContextManager[None]:
    if engine.spark is None or catalog_table(settings.events):
        return nullcontext()
    from ditras_spark.base.spark import with_properties

    # By default Spark looks up each file in a task of its own.
    listing = {"spark.sql.sources.parallelPartitionDiscovery.parallelism": str(2 * engine.cores)}
    return with_properties(engine.spark, SCAN_PROPERTIES | listing)


def _plan(engine: Engine, settings: PrepareSettings) -> Plan:
    with stage("Opening the input"):
        locations = None
        if settings.locations is not None:
            locations = open_table(engine, settings.locations, LOCATIONS, settings)
        records = _records(engine, settings)
        people = None if settings.people is None else open_people(engine, settings.people)
        if settings.preview:
            records = records.of_first_rows()
        return make_plan(records, locations, settings, people)


def _records(engine: Engine, settings: PrepareSettings) -> InputTable:
    days = partition_days(settings)
    most_files = _PREVIEWED_FILES if settings.preview else None
    records = open_table(engine, settings.events, RECORDS_TABLE, settings, days, most_files)
    if settings.from_time and may_begin_before_the_window(records, settings):
        days = replace(days, first=Days().first)
        return open_table(engine, settings.events, RECORDS_TABLE, settings, days, most_files)
    return records


def _feed_history(engine: Engine, settings: PrepareSettings) -> FeedHistory | None:
    if settings.feed_history is None:
        return None
    folder = storage_path(engine.spark, settings.feed_history)
    manifest = read_manifest(folder, "dataset")
    if FEED_FILE not in manifest["files"]:
        log.warning("%s has no counts of its feed, so these records are checked alone.", folder)
        return None
    faults = manifest[FEED]["earlier_faults"] + manifest[FEED]["faults"]
    return FeedHistory(Feed.from_json((folder / FEED_FILE).read_bytes()), faults)


def _store(prepared: Prepared, records: InputTable, output: Output) -> None:
    if bad_rows := prepared.diagnosis.sample():
        lines = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in bad_rows)
        (output.folder / _BAD_ROWS).write_bytes(without_secrets(lines).encode())
    if prepared.feed:
        (output.folder / FEED_FILE).write_bytes(prepared.feed.as_json())
    tables = {
        "stays": prepared.stays,
        TIMING: prepared.timing,
        TRIPS: prepared.trips,
        "users": prepared.users,
    }
    store_tables(prepared, tables, output)
    if records.snapshot:
        output.manifest["snapshot"] = dict(records.snapshot)
    if records.files is not None:
        output.manifest["counts"]["input_files"] = records.files


def _summary(output: Output) -> list[str]:
    rows, counts = output.manifest["rows"], output.manifest["counts"]
    users_dropped = output.manifest.get("users_dropped", {})
    dropped = rows["read"] - rows["used"]
    lines = [f"Rows: {rows['read']:,} read = {rows['used']:,} used + {dropped:,} dropped"]
    for reason, number in rows["dropped"].items():
        users = f" (users: {users_dropped[reason]:,})" if reason in users_dropped else ""
        lines.append(f"  {number:>{len(f'{dropped:,}')},}  {reason}{users}")
    if rows["dropped"].keys() & set(reasons.BAD):
        lines.append(
            f"Bad rows: {100 * rows['bad_share']:.2g} %; a sample is in {output.target / _BAD_ROWS}"
        )
    if output.manifest["settings"]["callee_col"]:
        lines[0] += " (a row for each party of a call)"
    if SMOOTHED in rows:
        lines.append(f"Smoothing moved {rows[SMOOTHED]:,} records to a neighbouring cell.")
    if LOST_TRIPS in rows:
        lines += lost_trip_lines(rows[LOST_TRIPS])
        lines += survey_lines(output.manifest[SURVEY])
    if faults := output.manifest.get(FEED, {}).get("faults"):
        lines.append(f"The feed has {counted(len(faults), 'fault')}; see the warnings.")
    times = output.manifest["times"]
    rates = (
        f"; filters' rates are over {times['filter_days']:g} days" if "filter_days" in times else ""
    )
    strays = (
        f"; stray: {', '.join(list(times['stray_dates'])[:3])}" if "stray_dates" in times else ""
    )
    return [
        *lines,
        f"Times: {times['first']} to {times['last']}{strays}{rates}",
        f"Dataset: {counts['stays']:,} stays of {counts['users']:,} users on "
        f"{counts['locations']:,} locations, in {output.target}",
    ]


COMMAND = Command(
    PrepareSettings,
    run,
    examples=(
        "ditras prepare --events calls.csv --locations towers.csv --out real",
        "ditras prepare --events calls.csv --locations towers.csv --preview",
        "ditras prepare --source trips --events trips.csv --locations zones.csv "
        "--people people.csv --purpose-col purpose --mode-col mode --slot 15m --out real",
        "ditras prepare --events lake --from 2024-03-01 --to 2024-03-08 --locations towers.csv "
        "--out week",
        "ditras prepare --source gps --events 'fixes/*.parquet' --tiles h3:8 "
        "--timezone Europe/Rome --out real",
        "ditras prepare --config conf/vehicle.toml --events cars.csv --locations cells.gpkg "
        "--out real",
    ),
    needs=lambda s: Needs(
        [*filter(None, [s.events, s.locations, s.people, s.feed_history, s.out])]
    ),
)
