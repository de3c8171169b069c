"""The inputs of simulators: movement traces for ns-2 and the ONE, SUMO's trips, MATSim's plans.

In a trace, a node is at a slot's location when the slot starts. It travels in a straight line, at
the end of the slot before. While its user is not observed it waits where it was last seen, or will
be first.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.exports.projections import ProjectedPositions, in_degrees
from ditras_spark.applications.exports.writing import (
    Document,
    csv_ids,
    csv_lines,
    fixed_point,
    joined,
)
from ditras_spark.applications.people import (
    PeopleOfBatch,
    map_with_people,
    usual_weight,
    with_user_columns,
)
from ditras_spark.applications.selection import Selection
from ditras_spark.applications.stay_rows import departure_shares
from ditras_spark.base.geometry import PLANE, axes_of
from ditras_spark.base.logs import log
from ditras_spark.core.arrays import Floats, Integers, Mask, chunks, expanded, starts_run
from ditras_spark.core.stays import StayArrays, arrivals_of
from ditras_spark.core.trips import StayTrips
from ditras_spark.core.users import Batches, UserBatch
from ditras_spark.engines.table import Columns, Table, totals, with_columns
from ditras_spark.engines.users import EngineUsers
from ditras_spark.readers import cells
from ditras_spark.storage.frames import further_columns

_MOVEMENT_ORDER = ("time_s", "node")
_MOVEMENT_LINES = pa.schema({"time_s": pa.int64(), "node": pa.int64(), "line": pa.string()})
_BEFORE_THE_START_S = -1
_SPEED_DIGITS = 4

_TRIP_LINES = pa.schema({"order": pa.int64(), "line": pa.string()})
# A sort keeps many keys in memory, and a plan is too long to be one.
_PERSONS = pa.schema({"id": pa.string(), "line": pa.string()})
_XML_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_MATSIM_TYPE = '<!DOCTYPE population SYSTEM "http://www.matsim.org/files/dtd/population_v6.dtd">'
_NOT_IN_SUMO_IDS = re.compile(r"[^A-Za-z0-9.-]")

# MATSim's core casts these to a class, and fails on any other: see its `PersonUtils`,
# `PopulationUtils` and `VehicleUtils`. None stands for a class of its own, which no column fits.
_CLASSES_IN_MATSIM = {
    "age": "Integer",
    "carAvail": "String",
    "employed": "Boolean",
    "hasLicense": "String",
    "income": "Double",
    "marginalUtilityOfMoney": "Double",
    "modeConstants": None,
    "modeTasteVariations": "String",
    "sex": "String",
    "subpopulation": "String",
    "vehicles": None,
    "vehicleTypes": None,
}
_RENAMED_ATTRIBUTE_PREFIX = "ditras_"
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "1"), "true"),
    **dict.fromkeys(("false", "no", "0"), "false"),
}

_NOT_IN_NAMES = re.compile("[%\x00-\x1f\ufffe\uffff]")
_NOT_IN_CONTENT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True, eq=False)
class _Legs:
    """A node waits `here` from `since_s`, leaves at `leaves_s`, and is `there` at `until_s`.

    Positions have a row for x and one for y.
    """

    node: Integers
    is_last: Mask
    here: Floats
    there: Floats
    trip_m: Floats
    since_s: Integers
    leaves_s: Integers
    until_s: Integers


@dataclass(frozen=True, eq=False)
class Travel:
    """A node goes faster than `speed_kmh` if a slot would not suffice."""

    positions: ProjectedPositions
    first_slot: int
    slot_s: int
    duration_s: int
    speed_kmh: float

    def legs(self, nodes: Batches) -> Iterator[_Legs]:
        """One a stay."""
        for batch in filter(len, nodes):
            sizes = pc.list_value_length(batch["locations"]).to_numpy().astype(np.int64)
            for part in chunks(sizes):
                yield self._legs_of(batch[part], sizes[part])

    def _legs_of(self, nodes: pa.RecordBatch, stays_a_node: Integers) -> _Legs:
        node = np.repeat(nodes["node"].to_numpy(), stays_a_node)
        is_first = starts_run(node)
        is_last = np.roll(is_first, -1)
        start_s = (nodes["start_slots"].flatten().to_numpy() - self.first_slot) * self.slot_s
        until_s = np.where(is_last, self.duration_s, np.roll(start_s, -1))
        location = nodes["locations"].flatten().to_numpy()
        here = np.array([axis[location] for axis in self.positions])
        there = np.where(is_last, here, np.roll(here, -1, axis=1))
        trip_m = np.hypot(*(there - here))
        travel_s = np.minimum(np.ceil(trip_m / (self.speed_kmh / 3.6)), self.slot_s)
        return _Legs(
            node=node,
            is_last=is_last,
            here=here,
            there=there,
            trip_m=trip_m,
            since_s=np.where(is_first, 0, start_s),
            leaves_s=until_s - travel_s.astype(np.int64),
            until_s=until_s,
        )


def nodes_of(users: EngineUsers) -> Table:
    """A row a user, with lists of their stays. `node` counts from 0 in the order of the ids."""

    def traces(batch: UserBatch) -> Iterator[Columns]:
        offsets = batch.stays.offsets.astype(np.int32)
        yield {
            "user_id": batch.ids,
            "band": np.zeros(len(batch.ids), np.int64),
            "locations": pa.ListArray.from_arrays(offsets, batch.stays.location),
            "start_slots": pa.ListArray.from_arrays(offsets, batch.stays.start_slot),
        }

    lists = dict.fromkeys(("locations", "start_slots"), pa.list_(pa.int64()))
    schema = pa.schema({"user_id": users.id_type, "band": pa.int64(), **lists})
    nodes, _ = users.map(traces, schema).numbered("node", "band", ["user_id"], first=0)
    return nodes


def node_table(nodes: Table) -> Document:
    def lines(file: int, batches: Batches) -> Iterator[pa.Array]:
        return (csv_lines(batch["node"], csv_ids(batch["user_id"])) for batch in batches)

    return Document(nodes.select("node", "user_id"), ["node"], lines, ["node,user_id"])


def ns2_lines(nodes: Table, travel: Travel) -> Document:
    """Each node's first position, then its `setdest` commands in the order of time."""

    def rows(batches: Batches) -> Batches:
        for legs in travel.legs(batches):
            yield _first_positions(legs)
            yield _moves(legs)

    return Document(nodes.map(rows, _MOVEMENT_LINES), _MOVEMENT_ORDER)


def _first_positions(legs: _Legs) -> pa.RecordBatch:
    is_first = legs.since_s == 0
    node = legs.node[is_first]
    x, y = _metres(legs.here[:, is_first])
    settings = {"X": x, "Y": y, "Z": "0.00"}
    lines = [joined("$node_(", node, f") set {axis}_ ", value) for axis, value in settings.items()]
    time_s = np.full(len(node), _BEFORE_THE_START_S)
    return pa.record_batch([time_s, node, joined(*lines, separator="\n")], schema=_MOVEMENT_LINES)


def _moves(legs: _Legs) -> pa.RecordBatch:
    moves = legs.trip_m > 0
    node = legs.node[moves]
    time_s = legs.leaves_s[moves]
    metres_a_second = legs.trip_m[moves] / (legs.until_s[moves] - time_s)
    # Rounded up, so that a node has arrived by the time that it may leave again.
    speed = np.ceil(metres_a_second * 10**_SPEED_DIGITS) / 10**_SPEED_DIGITS
    goal = joined(*_metres(legs.there[:, moves]), fixed_point(speed, _SPEED_DIGITS), separator=" ")
    line = joined("$ns_ at ", time_s, '.0 "$node_(', node, ") setdest ", goal, '"')
    return pa.record_batch([time_s, node, line], schema=_MOVEMENT_LINES)


def one_lines(nodes: Table, travel: Travel, size_m: list[int], step_s: int) -> Document:
    """The header, then every node at every step: the ONE ignores one missing from the first."""

    def rows(batches: Batches) -> Batches:
        for legs in travel.legs(batches):
            steps = (legs.until_s - legs.since_s) // step_s + legs.is_last
            for part in chunks(steps):
                leg, step = expanded(steps[part])
                leg = leg + part.start
                yield _positions(legs, leg, legs.since_s[leg] + step * step_s)

    width_m, height_m = size_m
    header = f"0 {travel.duration_s} 0 {width_m} 0 {height_m}"
    return Document(nodes.map(rows, _MOVEMENT_LINES), _MOVEMENT_ORDER, header=[header])


def _positions(legs: _Legs, leg: Integers, time_s: Integers) -> pa.RecordBatch:
    travel_s = np.maximum(legs.until_s[leg] - legs.leaves_s[leg], 1)
    done = np.maximum(time_s - legs.leaves_s[leg], 0) / travel_s
    position = legs.here[:, leg] + done * (legs.there[:, leg] - legs.here[:, leg])
    line = joined(time_s, legs.node[leg], *_metres(position), separator=" ")
    return pa.record_batch([time_s, legs.node[leg], line], schema=_MOVEMENT_LINES)


def _metres(positions: Floats) -> list[pa.Array]:
    return [fixed_point(axis, 2) for axis in positions]


def sumo_lines(selection: Selection, crs: str | None, midnight_s: int, seed: int) -> Document:
    """A trip's id is its user's and its number. SUMO wants them in the order of departure."""
    dataset = selection.users
    window = selection.window
    if axes_of(dataset.locations.columns) == PLANE and crs is None:
        kind, ends = "XY", [f"{x:.2f},{y:.2f}" for x, y in dataset.locations[["x", "y"]].to_numpy()]
    else:
        degrees = in_degrees(dataset.locations, crs)[["lon", "lat"]].to_numpy()
        kind, ends = "LonLat", [f"{lon:.7f},{lat:.7f}" for lon, lat in degrees]
    slot_s = dataset.clock.slot_seconds

    def lines(
        batch: UserBatch, is_selected: Mask, people: PeopleOfBatch | None
    ) -> Iterator[Columns]:
        stays = batch.stays
        if window is not None:
            is_selected = is_selected & window.holds(stays.start_slot * (slot_s // 60))
        trips = arrivals_of(stays)
        trips = trips[is_selected[trips]]
        names = [
            _NOT_IN_SUMO_IDS.sub(_as_bytes_after("_"), str(one)) for one in batch.ids.to_pylist()
        ]
        times_s = _departures_s(batch, people and people.trips, slot_s, midnight_s, seed)[trips]
        users = stays.user[trips]
        columns = users, trips - stays.offsets[users], times_s, *stays.location[[trips - 1, trips]]
        yield {
            "order": times_s,
            "line": [
                f'  <trip id="{names[user]}.{number}" depart="{time_s}" '
                f'from{kind}="{ends[origin]}" to{kind}="{ends[destination]}"/>'
                for user, number, time_s, origin, destination in np.transpose(columns).tolist()
            ],
        }

    header = [_XML_DECLARATION, "<routes>"]
    rows = selection.map(lines, _TRIP_LINES, with_trips=True)
    return Document(rows, _TRIP_LINES.names, header=header, footer=["</routes>"])


def matsim_lines(
    dataset: EngineUsers, metres: ProjectedPositions, crs: str | None, midnight_s: int, seed: int
) -> Document:
    """One plan a user. A move that was not seen is a `ride`, which MATSim keeps off the roads."""
    ends = [f'x="{x:.2f}" y="{y:.2f}"' for x, y in zip(*metres, strict=True)]
    slot_s = dataset.clock.slot_seconds

    def plans(batch: UserBatch, people: PeopleOfBatch) -> Iterator[Columns]:
        stays = batch.stays
        purposes = _quoted_names(people.purpose_words(stays))
        times_s = _departures_s(batch, people.trips, slot_s, midnight_s, seed).tolist()
        legs = _legs(stays, people.trips)
        places = stays.location.tolist()
        texts = []
        for first, end in pairwise(stays.offsets.tolist()):
            parts = ['    <plan selected="yes">']
            for stay in range(first, end):
                activity = f"      <activity type={purposes[stay]} {ends[places[stay]]}"
                if stay == end - 1:
                    parts.append(f"{activity}/>")
                elif places[stay + 1] != places[stay]:
                    parts.append(f'{activity} end_time="{_clock_time(times_s[stay + 1])}"/>')
                    parts.append(legs[stay + 1])
            texts.append("\n".join([*parts, "    </plan>"]))
        yield {"user_id": batch.ids, "plan": texts}

    header = [_XML_DECLARATION, _MATSIM_TYPE, "<population>"]
    if crs is not None:
        attribute = '<attribute name="coordinateReferenceSystem" class="java.lang.String">'
        header.append(f"  <attributes>{attribute}{escape(crs)}</attribute></attributes>")
    schema = pa.schema({"user_id": dataset.id_type, "plan": pa.string()})
    people = _with_attributes(map_with_people(dataset, plans, schema, with_trips=True), dataset)
    lines = with_columns(people, _person_lines, _PERSONS)
    return Document(lines, ["id"], header=header, footer=["</population>"])


def _with_attributes(plans: Table, dataset: EngineUsers) -> Table:
    """With the column `attributes`, if anybody has any."""
    listed = dataset.user_table
    is_weighted = usual_weight(dataset) is not None
    if listed is None or not (is_weighted or further_columns(listed.schema.names)):
        return plans
    attributes = _attributes_of(listed)
    added = pa.schema({"attributes": pa.string()})
    return with_user_columns(
        plans, listed, lambda users: {"attributes": _attribute_blocks(users, attributes)}, added
    )


def _person_lines(people: pa.RecordBatch) -> Columns:
    ids = [_quoted_name(str(one)) for one in people["user_id"].to_pylist()]
    lines = [
        f"  <person id={name}>\n{one.get('attributes') or ''}{one['plan']}\n  </person>"
        for name, one in zip(ids, people.to_pylist(), strict=True)
    ]
    return {"id": ids, "line": lines}


def _legs(stays: StayArrays, trips: StayTrips | None) -> list[str]:
    """Of the move to each stay."""
    modes = pa.array(np.where(stays.joined, "car", "ride"))
    if trips is None:
        return [f"      <leg mode={mode}/>" for mode in _quoted_names(modes)]
    seconds = (trips.arrival_s - trips.departure_s).tolist()
    times = [f' trav_time="{_clock_time(int(one))}"' if one > 0 else "" for one in seconds]
    quoted = _quoted_names(pc.coalesce(trips.mode, modes))
    return [f"      <leg mode={mode}{time}/>" for mode, time in zip(quoted, times, strict=True)]


def _quoted_names(names: pa.Array) -> list[str]:
    return cells.per_distinct(names, _quoted_name).to_pylist()


def _departures_s(
    batch: UserBatch, trips: StayTrips | None, slot_s: int, midnight_s: int, seed: int
) -> Integers:
    """Of the trip to each stay. One with no known time leaves within the stay's first slot."""
    into_s = (departure_shares(batch, seed) * slot_s).astype(np.int64)
    times_s = batch.stays.start_slot * slot_s + into_s
    if trips is not None:
        times_s = np.where(np.isnan(trips.departure_s), times_s, trips.departure_s).astype(np.int64)
    return np.maximum(times_s - midnight_s, 0)


def _clock_time(seconds: int) -> str:
    """Hours go on past 24."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


class _Attribute(NamedTuple):
    name: str
    java_class: str


def _attributes_of(user_table: Table) -> dict[str, _Attribute]:
    """For each column that a person carries. All of a column's values get the same class."""
    schema = user_table.schema
    kinds = {name: schema.field(name).type for name in further_columns(schema.names)}
    wanted = {name: _CLASSES_IN_MATSIM.get(name) for name in kinds}
    fits_matsim = _fitting(user_table, {name: java for name, java in wanted.items() if java})
    whole = [name for name, kind in kinds.items() if pa.types.is_integer(kind)]
    fits_32_bits = _fitting(user_table, dict.fromkeys(whole, "Integer"))
    attributes = {"weight": _Attribute("weight", "Double")}
    for name, kind in kinds.items():
        own_class = "Integer" if name in fits_32_bits else _class_of(kind)
        if name in fits_matsim:
            attributes[name] = _Attribute(name, fits_matsim[name])
        elif name in _CLASSES_IN_MATSIM:
            attributes[name] = _Attribute(_other_name(name, kinds), own_class)
        else:
            attributes[name] = _Attribute(name, own_class)
    return attributes


def _fitting(user_table: Table, classes: Mapping[str, str]) -> dict[str, str]:
    """Those columns of which every value can be written in that class."""
    if not classes:
        return {}

    def misfits(rows: pa.RecordBatch, name: str) -> int:
        values = [value for value in rows[name].unique().to_pylist() if not _is_missing(value)]
        return sum(_as_java(value, classes[name]) is None for value in values)

    keys = {f"column_{number}": name for number, name in enumerate(classes)}
    counts = with_columns(
        user_table.select(*classes),
        lambda rows: {key: [misfits(rows, name)] for key, name in keys.items()},
        pa.schema(dict.fromkeys(keys, pa.int64())),
    )
    return {keys[key]: classes[keys[key]] for key, count in totals(counts).items() if not count}


def _class_of(kind: pa.DataType) -> str:
    if pa.types.is_boolean(kind):
        return "Boolean"
    if pa.types.is_integer(kind):
        return "Long"
    return "Double" if pa.types.is_floating(kind) else "String"


def _other_name(name: str, taken: Collection[str]) -> str:
    other = _RENAMED_ATTRIBUTE_PREFIX + name
    while other in taken:
        other = _RENAMED_ATTRIBUTE_PREFIX + other
    log.warning(
        "MATSim reads the attribute %r as a type that its values do not fit, so it is written as "
        "%r. docs/exports.md lists the types.",
        name,
        other,
    )
    return other


def _attribute_blocks(users: pa.RecordBatch, attributes: Mapping[str, _Attribute]) -> list[str]:
    """Each user's lines. A missing value is left out, and so is a weight of 1."""
    columns = [_elements(*one, users[name].to_pylist()) for name, one in attributes.items()]
    bodies = map("".join, zip(*columns, strict=True))
    return [body and f"    <attributes>\n{body}    </attributes>\n" for body in bodies]


def _elements(name: str, java: str, values: list[Any]) -> list[str]:
    tag = f'      <attribute name={_quoted_name(name)} class="java.lang.{java}">'
    return [
        "" if _is_left_out(name, value) else f"{tag}{_as_java(value, java)}</attribute>\n"
        for value in values
    ]


def _is_left_out(name: str, value: Any) -> bool:
    return _is_missing(value) or (name == "weight" and value == 1)


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _as_java(value: Any, java: str) -> str | None:
    """None if that class cannot hold it."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if java == "String":
        return _xml_content(text)
    if java == "Long":
        return text
    if java == "Boolean":
        return _TRUTHS.get(text.lower().removesuffix(".0"))
    try:
        number = float(text)
    except ValueError:
        return None
    if java == "Double":
        return repr(number).replace("inf", "Infinity").replace("nan", "NaN")
    return str(int(number)) if number.is_integer() and abs(number) < 2**31 else None


def _quoted_name(name: str) -> str:
    """`%` is escaped too, so that two names never become one."""
    return quoteattr(_NOT_IN_NAMES.sub(_as_bytes_after("%"), name))


def _xml_content(text: str) -> str:
    """A parser would turn a bare carriage return into a line feed."""
    return escape(_NOT_IN_CONTENT.sub(_as_bytes_after("%"), text), {"\r": "&#13;"})


def _as_bytes_after(mark: str) -> Callable[[re.Match[str]], str]:
    return lambda found: "".join(f"{mark}{byte:02X}" for byte in found[0].encode())
