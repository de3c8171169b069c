"""Writing a dataset, or the selected part of it, in the format that the options name."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NamedTuple, Unpack

import numpy as np
import pyarrow as pa

from ditras_spark.applications.exports import tables
from ditras_spark.applications.exports.omx import MATRICES, write_omx
from ditras_spark.applications.exports.projections import in_a_world, in_degrees, in_metres
from ditras_spark.applications.exports.simulators import (
    Travel,
    matsim_lines,
    node_table,
    nodes_of,
    ns2_lines,
    one_lines,
    sumo_lines,
)
from ditras_spark.applications.exports.tables import slots_of, write_geoparquet
from ditras_spark.applications.exports.writing import write_csv, write_document, write_small_csv
from ditras_spark.applications.flows.counts import Counter
from ditras_spark.applications.options import ExportOptions
from ditras_spark.applications.people import anchor_table
from ditras_spark.applications.selection import Selection, checked_with_zones, selections_of
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.geometry import SPHERE, axes_of
from ditras_spark.base.keywords import ExportKeywords
from ditras_spark.base.schemas import WALL_TIME, id_array
from ditras_spark.base.tables import counted
from ditras_spark.base.units import DAY_S, EPOCH, format_minutes, parse_minutes
from ditras_spark.core.arrays import Counts, Integers, Mask, occurrences, sparse, starts_run
from ditras_spark.core.time_zones import ZONES_VERSION
from ditras_spark.core.users import UserBatch, id_hashes
from ditras_spark.engines.datasets import users_of
from ditras_spark.engines.table import Columns, Table, columns_of, seed_salt, totals, with_columns
from ditras_spark.engines.users import EngineUsers
from ditras_spark.storage.generated import with_true_claims
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.publishing import Output, publish

KIND = "export"

_SPEED_KMH = 50.0
_SIZES = ("users", "stays", "slots")


@dataclass(frozen=True, eq=False)
class _Extent:
    """`end_slot` is exclusive, and `visited` has rows of the locations."""

    sizes: Mapping[str, int]
    first_slot: int
    end_slot: int
    visited: Integers


class Exported(NamedTuple):
    """The names of what was written, and any further lines for the summary."""

    names: list[str]
    notes: Sequence[str] = ()


def export(
    dataset: Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **options: Unpack[ExportKeywords],
) -> None:
    """Writes a dataset into a folder for another tool, whole or not at all.

    Args:
        options: the flags of `ditras export`, such as `format="geoparquet"` or
            `days="weekdays"`. `zones` may also be a DataFrame.

    Example:
        >>> ditras.export(synthetic, "for-skmob", format="skmob", users=10)
        >>> list(pd.read_csv("for-skmob/trajectories.csv").columns)
        ['uid', 'lat', 'lng', 'datetime', 'location_id']
    """
    checked, zones = checked_with_zones(ExportOptions, options)
    users = users_of(with_true_claims(dataset))
    with publish(users.engine.spark, path, KIND, overwrite=overwrite) as output:
        output.manifest["settings"] = checked.as_json()
        (selection,) = selections_of([users], checked, zones)
        store_export(selection, checked, output)


def store_export(selection: Selection, options: ExportOptions, output: Output) -> Exported:
    users = selection.users
    _check_fit(users, options)
    if options.users is not None:
        users = _sample(users, options.users, options.seed)
        selection = replace(selection, users=users)
    if options.format not in ("sumo", "omx"):
        users = _with_selected_stays(selection, keeps_anchors=options.format == "matsim")
    extent = _extent_of(users, selection.is_filtered)
    output.manifest |= {
        "format": options.format,
        "synthetic": users.synthetic,
        "slot_minutes": users.slot_minutes,
        "first_time": users.clock.start_of(extent.first_slot).isoformat(),
        "counts": extent.sizes,
    }
    if options.timezone:
        output.manifest |= ZONES_VERSION
    if options.format in ("ns2", "one"):
        return Exported(_store_movement(users, options, extent, output))
    if options.format in ("sumo", "matsim"):
        name = _store_for_simulator(replace(selection, users=users), options, extent, output)
        return Exported([name], _assumptions(users, options))
    if options.format == "omx":
        return _store_matrices(selection, options, output)
    if options.format == "geoparquet":
        return Exported(write_geoparquet(users, options.crs, selection.zoning, output.folder))
    if options.format == "slots":
        tables.slot_rows(users, selection.zoning).write(output.folder / "slots")
        return Exported(["slots"])
    return Exported([_store_table(users, options, extent.first_slot, output.folder)])


def _store_matrices(selection: Selection, options: ExportOptions, output: Output) -> Exported:
    counter = Counter(selection, options.by or ("all" if options.hours else "hour-of-day"))
    zones, trips = write_omx(counter, output.folder)
    output.manifest["counts"]["trips"] = trips.counted
    if selection.zoning is not None:
        output.manifest["counts"]["trips_outside_zones"] = trips.outside
    held = f"The matrices hold {trips.counted:,.0f} trips among {len(zones):,} zones."
    names = [MATRICES, write_small_csv(zones, output.folder, "zones")]
    return Exported(names, [held, *counter.notes(trips)])


def _check_fit(users: EngineUsers, options: ExportOptions) -> None:
    has_degrees = axes_of(users.locations.columns) == SPHERE
    if options.crs is not None and has_degrees and options.format != "matsim":
        raise ConfigError("--crs is for a dataset in x and y; this one has lat and lon. Drop it.")
    if options.step is not None and users.slot_minutes % parse_minutes(options.step):
        slot = format_minutes(users.slot_minutes)
        raise ConfigError(f"--step must divide the dataset's slots of {slot}.")


def _sample(users: EngineUsers, size: int, seed: int) -> EngineUsers:
    """Those whose ids have the smallest hashes."""
    salt = seed_salt(seed)
    schema = pa.schema({"key": pa.int64()})
    drawn = users.first(lambda batch: [{"key": id_hashes(batch.ids, salt)}], schema, size, ["key"])
    last_key = drawn["key"].max()
    return replace(users, choice=lambda ids: id_hashes(ids, salt) <= last_key)


def _extent_of(users: EngineUsers, is_filtered: bool) -> _Extent:
    def count(batch: UserBatch) -> dict[str, Counts]:
        stays = batch.stays
        slots = (stays.end_slot - stays.start_slot).sum()
        return {
            "sizes": sparse(np.array([len(batch.ids), len(stays.user), slots])),
            "edges": occurrences(np.array([stays.start_slot.min(), stays.end_slot.max()])),
            "visited": occurrences(stays.location),
        }

    found = users.count(count)
    edges = found["edges"].cells.tolist()
    if not edges:
        which = " that fit --days, --hours and --purpose as given" if is_filtered else ""
        raise DataError(f"The dataset has no stays{which}, so there is nothing to export.")
    sizes = dict(zip(_SIZES, found["sizes"].counts.tolist(), strict=True))
    return _Extent(sizes, min(edges), max(edges), found["visited"].cells)


def _store_table(
    users: EngineUsers, options: ExportOptions, first_slot: int, folder: StoragePath
) -> str:
    files = options.files or 1
    if options.format == "ditras":
        return write_csv(tables.authors_table(users, first_slot), folder, "trajectories", files)
    degrees = in_degrees(users.locations, options.crs)
    if options.format == "skmob":
        return write_csv(tables.skmob_table(users, degrees), folder, "trajectories", files)
    table = tables.trackintel_table(users, degrees, options.timezone)
    return write_csv(table, folder, "staypoints", files)


def _assumptions(users: EngineUsers, options: ExportOptions) -> list[str]:
    """What a simulator is told that the dataset does not say."""
    trips = users.trips()
    if trips is None:
        return [
            "The dataset has no travel times or modes. Each trip is by car, and leaves at a random "
            "time in the slot in which its stay begins."
        ]
    schema = pa.schema(dict.fromkeys(("mode", "arrival_time"), pa.int64()))
    blanks = totals(
        with_columns(
            trips, lambda rows: {name: [rows[name].null_count] for name in schema.names}, schema
        )
    )
    lines = []
    if blanks["mode"]:
        lines.append(f"Taken to be by car, for want of a mode: {counted(blanks['mode'], 'trip')}.")
    if options.format == "sumo" and not options.mode and not blanks["mode"]:
        lines.append("Trips of all modes are in it. For cars alone, name their mode with --mode.")
    if options.format == "matsim" and blanks["arrival_time"]:
        lines.append(
            "Trips with no arrival leave at their true times, and MATSim finds how long they take."
        )
    return lines


def _store_for_simulator(
    selection: Selection, options: ExportOptions, extent: _Extent, output: Output
) -> str:
    users = selection.users
    midnight_s = extent.first_slot * users.clock.slot_seconds // DAY_S * DAY_S
    output.manifest["time_zero"] = (EPOCH + timedelta(seconds=midnight_s)).isoformat()
    if options.format == "sumo":
        lines = sumo_lines(selection, options.crs, midnight_s, options.seed)
        return write_document(lines, output.folder, "trips.xml")
    metres, crs = in_metres(users.locations, extent.visited, options.crs)
    output.manifest["crs"] = crs
    lines = matsim_lines(users, metres, crs, midnight_s, options.seed)
    return write_document(lines, output.folder, "plans.xml")


def _store_movement(
    users: EngineUsers, options: ExportOptions, extent: _Extent, output: Output
) -> list[str]:
    positions, world = in_a_world(users.locations, extent.visited)
    slot_s = users.clock.slot_seconds
    travel = Travel(
        positions=positions,
        first_slot=extent.first_slot,
        slot_s=slot_s,
        duration_s=(extent.end_slot - extent.first_slot) * slot_s,
        speed_kmh=options.speed_kmh or _SPEED_KMH,
    )
    output.manifest["world"] = world | {"duration_s": travel.duration_s}
    with nodes_of(users).kept() as nodes:
        if options.format == "ns2":
            trace = write_document(ns2_lines(nodes, travel), output.folder, "movements.tcl")
        else:
            step_s = 60 * parse_minutes(options.step) if options.step else slot_s
            lines = one_lines(nodes, travel, world["size_m"], step_s)
            trace = write_document(lines, output.folder, "movements.txt")
        return [trace, write_csv(node_table(nodes), output.folder, "nodes")]


def _with_selected_stays(selection: Selection, *, keeps_anchors: bool) -> EngineUsers:
    """The parts of the stays of that purpose which lie in the window.

    Args:
        keeps_anchors: whether homes and works are needed. They are found from the whole stays.
    """
    users = selection.users
    if not selection.is_filtered:
        return users
    ids = id_array(users.locations)
    window = selection.window
    slot_minutes = users.slot_minutes
    slot_us = users.clock.slot_seconds * 10**6

    def parts(batch: UserBatch, has_purpose: Mask, people: object) -> Iterator[Columns]:
        stays = batch.stays
        for stay, slot in slots_of(stays.start_slot, stays.end_slot):
            is_kept = has_purpose[stay]
            if window is not None:
                is_kept &= window.holds(slot * slot_minutes)
            stay = stay[is_kept]
            slot = slot[is_kept]
            firsts = np.flatnonzero(starts_run(stay) | starts_run(slot - np.arange(len(slot))))
            yield {
                "user_id": batch.ids.take(stays.user[stay[firsts]]),
                "location_id": ids.take(stays.location[stay[firsts]]),
                "start_time": slot[firsts] * slot_us,
                "end_time": (slot[firsts] + np.diff(firsts, append=len(slot))) * slot_us,
            }

    times = {"start_time": WALL_TIME, "end_time": WALL_TIME}
    schema = pa.schema({"user_id": users.id_type, "location_id": ids.type, **times})
    user_table = users.user_table
    if keeps_anchors and user_table is None:
        user_table = _with_weights_of_one(anchor_table(users))
    stays = selection.map(parts, schema)
    return replace(users, stays=stays, is_grouped=True, user_table=user_table)


def _with_weights_of_one(anchors: Table) -> Table:
    return with_columns(
        anchors,
        lambda rows: columns_of(rows) | {"weight": np.ones(len(rows))},
        anchors.schema.append(pa.field("weight", pa.float64())),
    )
