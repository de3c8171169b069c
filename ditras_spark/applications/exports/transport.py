"""SUMO's trips and MATSim's plans. Both count time from the midnight before the first stay."""

import re
from collections.abc import Callable, Iterator
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import pyarrow as pa

from ditras_spark.applications.exports.files import Document
from ditras_spark.applications.exports.positions import in_degrees
from ditras_spark.applications.exports.projections import Positions
from ditras_spark.applications.purposes import map_with_anchors
from ditras_spark.applications.trips import departure_shares
from ditras_spark.base.geometry import PLANE, axes_of
from ditras_spark.core.arrays import Integers
from ditras_spark.core.purposes import PURPOSES, Anchors, purposes_of
from ditras_spark.core.stays import arrivals_of
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.users import EngineUsers

_LINES = pa.schema({"order": pa.int64(), "line": pa.string()})
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_MATSIM_TYPE = '<!DOCTYPE population SYSTEM "http://www.matsim.org/files/dtd/population_v6.dtd">'
_NOT_IN_XML = re.compile("[%\x00-\x1f\ufffe\uffff]")
_NOT_IN_SUMO_IDS = re.compile(r"[^A-Za-z0-9.-]")


def sumo_lines(dataset: EngineUsers, crs: str | None, midnight_s: int, seed: int) -> Document:
    """A trip's id is its user's and its number. SUMO wants them in the order of departure."""
    if axes_of(dataset.locations.columns) == PLANE and crs is None:
        kind, ends = "XY", [f"{x:.2f},{y:.2f}" for x, y in dataset.locations[["x", "y"]].to_numpy()]
    else:
        degrees = in_degrees(dataset.locations, crs)[["lon", "lat"]].to_numpy()
        kind, ends = "LonLat", [f"{lon:.7f},{lat:.7f}" for lon, lat in degrees]
    slot_s = dataset.clock.slot_seconds

    def lines(batch: UserBatch) -> Iterator[dict[str, Any]]:
        stays, trips = batch.stays, arrivals_of(batch.stays)
        names = [_NOT_IN_SUMO_IDS.sub(_escaped("_"), str(one)) for one in batch.ids.to_pylist()]
        times_s, users = _departures_s(batch, slot_s, midnight_s, seed)[trips], stays.user[trips]
        columns = users, trips - stays.offsets[users], times_s, *stays.location[[trips - 1, trips]]
        yield {
            "order": times_s,
            "line": [
                f'  <trip id="{names[user]}.{number}" depart="{time_s}" '
                f'from{kind}="{ends[origin]}" to{kind}="{ends[destination]}"/>'
                for user, number, time_s, origin, destination in np.transpose(columns).tolist()
            ],
        }

    header = [_DECLARATION, "<routes>"]
    return Document(dataset.map(lines, _LINES), _LINES.names, header=header, footer=["</routes>"])


def matsim_lines(
    dataset: EngineUsers, metres: Positions, crs: str | None, midnight_s: int, seed: int
) -> Document:
    """One plan a user. A move that was not seen is a `ride`, which MATSim keeps off the roads."""
    ends = [f'x="{x:.2f}" y="{y:.2f}"' for x, y in zip(*metres, strict=True)]
    slot_s = dataset.clock.slot_seconds

    def lines(batch: UserBatch, anchors: Anchors) -> Iterator[dict[str, Any]]:
        stays = batch.stays
        purposes = purposes_of(stays, anchors).tolist()
        times_s = _departures_s(batch, slot_s, midnight_s, seed).tolist()
        places, seen, people = stays.location.tolist(), stays.joined.tolist(), []
        for user, user_id in enumerate(batch.ids.to_pylist()):
            name = quoteattr(_NOT_IN_XML.sub(_escaped("%"), str(user_id)))
            parts, last = (
                [f'  <person id={name}>\n    <plan selected="yes">'],
                stays.offsets[user + 1] - 1,
            )
            for stay in range(stays.offsets[user], last + 1):
                activity = f'      <activity type="{PURPOSES[purposes[stay]]}" {ends[places[stay]]}'
                if stay == last:
                    parts.append(f"{activity}/>")
                elif places[stay + 1] != places[stay]:
                    parts.append(f'{activity} end_time="{_clock_time(times_s[stay + 1])}"/>')
                    parts.append(f'      <leg mode="{"car" if seen[stay + 1] else "ride"}"/>')
            people.append("\n".join([*parts, "    </plan>\n  </person>"]))
        yield {"order": np.zeros(len(people), np.int64), "line": people}

    header = [_DECLARATION, _MATSIM_TYPE, "<population>"]
    if crs is not None:
        attribute = '<attribute name="coordinateReferenceSystem" class="java.lang.String">'
        header.append(f"  <attributes>{attribute}{escape(crs)}</attribute></attributes>")
    plans = map_with_anchors(dataset, lines, _LINES)
    return Document(plans, _LINES.names, header=header, footer=["</population>"])


def _departures_s(batch: UserBatch, slot_s: int, midnight_s: int, seed: int) -> Integers:
    into_s = (departure_shares(batch, seed) * slot_s).astype(np.int64)
    return batch.stays.start_slot * slot_s - midnight_s + into_s


def _clock_time(seconds: int) -> str:
    """Hours go on past 24."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _escaped(mark: str) -> Callable[[re.Match[str]], str]:
    return lambda found: "".join(f"{mark}{byte:02X}" for byte in found[0].encode())
