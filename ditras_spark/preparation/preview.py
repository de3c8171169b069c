"""`prepare --preview`: how the first rows are understood, in words."""

from collections.abc import Iterator
from dataclasses import replace

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE
from ditras_spark.inputs.positions import PlaceColumns
from ditras_spark.inputs.time_formats import UNIX
from ditras_spark.preparation.local_times import TimeRoles
from ditras_spark.preparation.prepare import Plan, prepare_records
from ditras_spark.readers.maps import WGS84
from ditras_spark.readers.table import USER_IN_PATH

_SHOWN_STAYS = 12
_SHOWN_CHARACTERS = 32


def preview_lines(plan: Plan) -> list[str]:
    """Of a few rows. If they cannot be used, the error says how they were understood too."""
    lines = [*_record_lines(plan), *_location_lines(plan), ""]
    try:
        options = plan.options.model_copy(update={"feed_faults": "ignore"})
        prepared = prepare_records(replace(plan, options=options), keep=lambda table: table)
    except DataError as error:
        raise DataError("\n".join([str(error), "", *lines]).rstrip()) from error
    rows = prepared.details["rows"]
    times = prepared.details["times"]
    stays = prepared.stays.first(_SHOWN_STAYS, ["user_id", "start_time"]).to_pandas()
    return [
        *lines,
        f"The first {rows['read']:,} rows: {rows['used']:,} used",
        *(f"  {number:,} dropped: {reason}" for reason, number in rows["dropped"].items()),
        f"Their local times: {times['first']} to {times['last']}",
        "",
        "The first stays, from those rows alone:",
        stays.to_string(index=False),
    ]


def _record_lines(plan: Plan) -> Iterator[str]:
    records = plan.records
    meanings = dict(_meanings(plan))
    labels = {name: "the file's path" if name == USER_IN_PATH else name for name in meanings}
    values = {name: repr([*records.sample(name), ""][0][:_SHOWN_CHARACTERS]) for name in meanings}
    label_width = max(map(len, labels.values()))
    value_width = max(map(len, values.values()))
    yield f"Records in {records.source}:"
    for name, meaning in meanings.items():
        yield f"  {labels[name]:<{label_width}}  {values[name]:<{value_width}}  {meaning}"
    unused = [name for name in (*records.header.names, *records.nested) if name not in meanings]
    yield f"  Not used: {', '.join(unused) or 'none'}"


def _meanings(plan: Plan) -> Iterator[tuple[str, str]]:
    roles = plan.roles
    is_trips = roles.destination is not None
    for party, whose in zip(roles.parties, ("the user", "the callee"), strict=False):
        yield from ((name, whose) for name in party.user)
    yield from _time_meanings(roles.times, is_trips, plan.options.timezone)
    for party, whose in zip(roles.parties, ("", " of the callee"), strict=False):
        yield from _place_meanings(party.place, " of the origin" if is_trips else whose)
    if roles.destination:
        yield from _place_meanings(roles.destination, " of the destination")
    if order := roles.order or roles.trip_id:
        yield order, "the trips' order"
    if roles.accuracy:
        yield roles.accuracy, "the accuracy, in metres"


def _time_meanings(times: TimeRoles, is_trips: bool, zone: str | None) -> Iterator[tuple[str, str]]:
    form = times.form
    start = "the departure" if is_trips else "the start of a stay" if times.has_end else "the time"
    how = [
        form.pattern or (form.digits if form.digits != UNIX else ""),
        form.date_order and f"dates as {form.date_order}",
        times.input_zone and f"written in {times.input_zone}",
        zone and f"shown in {zone}",
    ]
    for time, what in ((times.start, start), (times.end, "the arrival" if is_trips else "its end")):
        if time and time.date:
            meaning = f"{what}, its date" if time.clock else what
            yield time.date, "; ".join(filter(None, [meaning, *how]))
        if time and time.clock:
            yield time.clock, "; ".join(filter(None, [f"{what}, its time of day", form.clock]))
    if times.duration:
        yield times.duration.name, f"how long it lasts, in units of {times.duration.unit_s:g} s"
    if times.offsets:
        yield times.offsets.name, "the offset from UTC"


def _place_meanings(place: PlaceColumns, whose: str) -> Iterator[tuple[str, str]]:
    system = f"in {place.crs[:40]}" if place.crs not in (None, WGS84) else ""
    if place.axes is None:
        parts = [
            "the location's id" if len(place.names) == 1 else "a part of the location's id"
        ] * len(place.names)
    elif len(place.names) == 1:
        order = "latitude first" if place.is_lat_first else "longitude or x first"
        parts = [f"the position, {order} {system}".strip()]
    elif place.axes == PLANE or place.crs:
        parts = [f"{axis}, {system or f'in units of {place.grid_m:g} m'}" for axis in PLANE]
    else:
        parts = ["the latitude", "the longitude"]
    yield from ((name, part + whose) for name, part in zip(place.names, parts, strict=True))
    yield from ((name, "the hemisphere" + whose) for name in place.hemispheres if name)


def _location_lines(plan: Plan) -> Iterator[str]:
    locations = plan.locations
    if locations is None:
        yield f"Locations: the tiles {plan.options.tiles}"
        return
    yield f"{len(locations.table):,} locations in {locations.source}:"
    columns = {"location_id": ["the number of the row"]} | locations.reading["columns"]
    for role, names in columns.items():
        yield f"  {role.removeprefix('location_')}: {', '.join(names)}"
    yield f"  Not used: {', '.join(locations.reading['left']) or 'none'}"
