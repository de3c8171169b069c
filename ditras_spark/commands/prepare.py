"""`ditras prepare`: files of records in, a dataset out."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from pydantic import Field
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from ditras_spark.base.logs import stage, without_secrets
from ditras_spark.base.session import with_properties
from ditras_spark.commands.command import Command, on_spark
from ditras_spark.config.settings import OutputSettings, PathText, Settings
from ditras_spark.ingest import reasons
from ditras_spark.ingest.file_options import FileOptions
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.pipeline import Keep, Prepared, prepare_records
from ditras_spark.ingest.sniff.time_roles import holds_stays
from ditras_spark.ingest.sources.failures import read_failures_explained
from ditras_spark.ingest.sources.files import catalog_table, paths_among
from ditras_spark.ingest.sources.partitions import Days
from ditras_spark.ingest.sources.record_table import RecordTable
from ditras_spark.ingest.sources.records import SCAN_PROPERTIES, read_records
from ditras_spark.ingest.tables.location_tables import RawLocations
from ditras_spark.ingest.tables.locations import read_raw_locations
from ditras_spark.ingest.window import partition_days
from ditras_spark.storage.datasets import store_all_but_stays
from ditras_spark.storage.publishing import Output, publish_command
from ditras_spark.storage.tables import read_table

BAD_ROWS = "bad_rows.jsonl"
_LARGE_FROM_ROWS = 2_000_000


class _Inputs(Settings):
    events: PathText = Field(description="records: a file, a folder, a glob or table:NAME")
    locations: PathText | None = Field(None, description="towers, centroids or polygons")


class PrepareSettings(FileOptions, PrepareOptions, OutputSettings, _Inputs):
    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        found = super().conflicts(values)
        if bool(values.get("locations")) == bool(values.get("tiles")):
            found.append("Give either --locations FILE or --tiles, such as --tiles h3:8.")
        if values.get("user_col") and values.get("user_from_path"):
            found.append("Give either --user-col or --user-from-path.")
        return found


def run(spark: SparkSession, settings: PrepareSettings) -> list[str]:
    paths = paths_among(settings.events, settings.locations)
    with (
        publish_command(spark, settings, "dataset", paths) as output,
        with_properties(spark, {} if catalog_table(settings.events) else SCAN_PROPERTIES),
        _kept_on_disk() as keep,
    ):
        with stage("Opening the input"):
            locations, records = _locations(spark, settings), _records(spark, settings)
        prepared = prepare_records(records, locations, settings, keep)
        with stage("Assigning slots"), read_failures_explained(records.source):
            _store(prepared, records, output)
    return _summary(output)


def _locations(spark: SparkSession, settings: PrepareSettings) -> RawLocations | None:
    if settings.locations is None:
        return None
    return read_raw_locations(spark, settings.locations, settings)


def _records(spark: SparkSession, settings: PrepareSettings) -> RecordTable:
    days = partition_days(settings)
    records = read_records(spark, settings.events, settings, days)
    # Stays may have begun at any time before the window.
    if settings.from_time and holds_stays(records, settings):
        return read_records(spark, settings.events, settings, replace(days, first=Days().first))
    return records


@contextmanager
def _kept_on_disk() -> Iterator[Keep]:
    """Keeps tables on the executors' disks for the block. A lost part is computed again."""
    with ExitStack() as cleanup:

        def keep(frame: DataFrame) -> DataFrame:
            cleanup.callback(frame.unpersist)
            return frame.persist(StorageLevel.DISK_ONLY)

        yield keep


def _store(prepared: Prepared, records: RecordTable, output: Output) -> None:
    if bad_rows := prepared.diagnosis.bad_rows(list(prepared.account.bad)):
        lines = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in bad_rows)
        (output.folder / BAD_ROWS).write_bytes(without_secrets(lines).encode())
    spark = records.frame.sparkSession
    dataset, stays, properties = prepared.assembled
    unset = {key: value for key, value in properties.items() if not spark.conf.get(key, None)}
    with with_properties(spark, unset if prepared.account.used >= _LARGE_FROM_ROWS else {}):
        written = stays.write(output.folder / "stays")
    store_all_but_stays(dataset, output, written, is_grouped=True)
    counts = output.manifest["counts"]
    if "users" not in counts:
        stored = read_table(spark, output.folder / "stays")
        counts["users"] = stored.select("user_id").distinct().count()
    if records.snapshot:
        output.manifest["snapshot"] = dict(records.snapshot)
    if records.files is not None:
        counts["input_files"] = records.files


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
            f"Bad rows: {100 * rows['bad_share']:.2g} %; a sample is in {output.target / BAD_ROWS}"
        )
    if output.manifest["settings"]["callee_col"]:
        lines[0] += " (a row for each party of a call)"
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
    on_spark(run),
    examples=(
        "ditras prepare --events calls.csv --locations towers.csv --out real",
        "ditras prepare --events lake --from 2024-03-01 --to 2024-03-08 --locations towers.csv "
        "--out week",
        "ditras prepare --source gps --events 'fixes/*.parquet' --tiles h3:8 "
        "--timezone Europe/Rome --out real",
        "ditras prepare --config conf/vehicle.toml --events cars.csv --locations cells.gpkg "
        "--out real",
    ),
)
