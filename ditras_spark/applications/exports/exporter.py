"""Writing a dataset in the format that the options name."""

import os
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Unpack

import pyarrow as pa
from pyspark.sql import functions as F

from ditras_spark.applications.exports import movement, tables, transport
from ditras_spark.applications.exports.files import csv_id, in_files, write_csv, write_lines
from ditras_spark.applications.exports.geoparquet import write_geoparquet
from ditras_spark.applications.exports.omx import MATRICES, write_omx
from ditras_spark.applications.exports.positions import in_a_world, in_degrees, in_metres
from ditras_spark.applications.options import ExportOptions
from ditras_spark.base.clock import EPOCH
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.frames import to_spark
from ditras_spark.base.geometry import SPHERE
from ditras_spark.base.keywords import ExportKeywords
from ditras_spark.base.slot_columns import wall_seconds
from ditras_spark.base.units import DAY_S, format_minutes, parse_minutes
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.publishing import Output, publish
from ditras_spark.storage.tables import write_table

KIND = "export"

_SPEED_KMH = 50.0


@dataclass(frozen=True)
class _Extent:
    users: int
    stays: int
    slots: int
    timeline: movement.Timeline

    @property
    def first_time(self) -> datetime:
        return EPOCH + timedelta(seconds=self.timeline.first_s)


def export(
    dataset: Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **options: Unpack[ExportKeywords],
) -> None:
    """Writes a dataset into a folder for another tool, whole or not at all.

    Args:
        options: the flags of `ditras export`, such as `format="geoparquet"`.
    """
    checked = ExportOptions.checked(options)
    with publish(dataset.stays.sparkSession, path, KIND, overwrite=overwrite) as output:
        output.manifest["settings"] = checked.as_json()
        store_export(dataset, checked, output)


def store_export(dataset: Dataset, options: ExportOptions, output: Output) -> list[str]:
    """Returns the names of what it wrote."""
    _check_fit(dataset, options)
    if options.users is not None:
        dataset = _sample(dataset, options.users, options.seed)
    extent = _extent_of(dataset)
    output.manifest |= {
        "format": options.format,
        "synthetic": dataset.synthetic,
        "slot_minutes": dataset.slot_minutes,
        "first_time": extent.first_time.isoformat(),
        "counts": {"users": extent.users, "stays": extent.stays, "slots": extent.slots},
    }
    if options.format in ("ns2", "one"):
        return _store_movement(dataset, options, extent.timeline, output)
    if options.format in ("sumo", "matsim"):
        return [_store_for_simulator(dataset, options, extent.timeline.first_s, output)]
    if options.format == "omx":
        return _store_matrices(dataset, options, output.folder)
    if options.format == "geoparquet":
        return write_geoparquet(dataset, options.crs, output.folder)
    return [_store_table(dataset, options, extent.first_time, output.folder)]


def _check_fit(dataset: Dataset, options: ExportOptions) -> None:
    if options.crs is not None and dataset.axes == SPHERE and options.format != "matsim":
        raise ConfigError("--crs is for a dataset in x and y; this one has lat and lon. Drop it.")
    if options.step is not None and dataset.slot_minutes % parse_minutes(options.step):
        slot = format_minutes(dataset.slot_minutes)
        raise ConfigError(f"--step must divide the dataset's slots of {slot}.")


def _sample(dataset: Dataset, users: int, seed: int) -> Dataset:
    everyone = dataset.stays.select("user_id").distinct()
    drawn = everyone.orderBy(F.xxhash64(F.lit(seed).cast("long"), "user_id"), "user_id").limit(
        users
    )
    return replace(dataset, stays=dataset.stays.join(drawn, "user_id", "left_semi"))


def _extent_of(dataset: Dataset) -> _Extent:
    start_s, end_s = wall_seconds(F.col("start_time")), wall_seconds(F.col("end_time"))
    sizes = F.countDistinct("user_id"), F.count("*"), F.sum(end_s - start_s)
    found = dataset.stays.agg(*sizes, F.min(start_s), F.max(end_s)).collect()[0]
    users, stays, seconds, first_s, last_s = found
    if not stays:
        raise DataError("The dataset has no stays, so there is nothing to export.")
    timeline = movement.Timeline(first_s, last_s - first_s)
    return _Extent(users, stays, seconds // dataset.clock.slot_seconds, timeline)


def _store_table(
    dataset: Dataset, options: ExportOptions, first_time: datetime, folder: StoragePath
) -> str:
    files = options.files or 1
    if options.format == "slots":
        write_table(tables.sampled_trajectories(dataset), folder / "slots")
        return "slots"
    if options.format == "ditras":
        table = tables.authors_table(dataset, first_time, files)
        return write_csv(table, folder, "trajectories", files)
    degrees = in_degrees(dataset, options.crs)
    if options.format == "skmob":
        return write_csv(tables.skmob_table(dataset, degrees, files), folder, "trajectories", files)
    table = tables.trackintel_table(dataset, degrees, options.timezone, files)
    return write_csv(table, folder, "staypoints", files)


def _store_for_simulator(
    dataset: Dataset, options: ExportOptions, first_s: int, output: Output
) -> str:
    midnight_s = first_s // DAY_S * DAY_S
    output.manifest["time_zero"] = (EPOCH + timedelta(seconds=midnight_s)).isoformat()
    if options.format == "sumo":
        lines = transport.sumo_lines(dataset, options.crs, midnight_s, options.seed)
        return write_lines(lines, output.folder, "trips.xml")
    metres, crs = in_metres(dataset, options.crs)
    output.manifest["crs"] = crs
    lines = transport.matsim_lines(dataset, metres, crs, midnight_s, options.seed)
    return write_lines(lines, output.folder, "plans.xml")


def _store_matrices(dataset: Dataset, options: ExportOptions, folder: StoragePath) -> list[str]:
    zones = write_omx(dataset, options.by or "hour-of-day", folder)
    schema = pa.Schema.from_pandas(zones, preserve_index=False).remove_metadata()
    rows = in_files(to_spark(dataset.stays.sparkSession, zones, schema), 1, ["zone"])
    named = rows.withColumn("location_id", csv_id(rows, "location_id"))
    return [MATRICES, write_csv(named, folder, "zones")]


def _store_movement(
    dataset: Dataset, options: ExportOptions, timeline: movement.Timeline, output: Output
) -> list[str]:
    positions, world = in_a_world(dataset)
    output.manifest["world"] = world | {"duration_s": timeline.duration_s}
    legs = movement.legs_of(dataset, positions, timeline, options.speed_kmh or _SPEED_KMH)
    if options.format == "ns2":
        trace = write_lines(movement.ns2_lines(legs), output.folder, "movements.tcl")
    else:
        step_s = 60 * (parse_minutes(options.step) if options.step else dataset.slot_minutes)
        lines = movement.one_lines(legs, timeline, world["size_m"], step_s)
        trace = write_lines(lines, output.folder, "movements.txt")
    nodes = in_files(movement.nodes_of(dataset), 1, ["node"])
    named = nodes.select("node", csv_id(nodes, "user_id").alias("user_id"))
    return [trace, write_csv(named, output.folder, "nodes")]
