"""Which columns of the records give the user, the time and the place, and in what form."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, SPHERE, Axes
from ditras_spark.base.logs import log
from ditras_spark.base.units import MINUTES_PER_DAY, parse_metres
from ditras_spark.core.time_zones import zone_names
from ditras_spark.inputs import columns
from ditras_spark.inputs.ids import check_digits, plain_id
from ditras_spark.inputs.locations import Locations, checked_locations
from ditras_spark.inputs.positions import (
    PlaceColumns,
    are_pairs,
    check_metres,
    hemisphere_columns,
    is_lat_first,
)
from ditras_spark.inputs.time_detection import (
    AmbiguousTimes,
    Values,
    are_dates,
    are_times_of_day,
    clock_format,
    date_form,
    offsets_s,
)
from ditras_spark.inputs.time_formats import UNITS_S
from ditras_spark.inputs.times import TimeForm
from ditras_spark.inputs.typed_columns import Wanted, typed_columns
from ditras_spark.preparation.local_times import Duration, RowOffsets, TimeColumns, TimeRoles
from ditras_spark.preparation.options import PrepareOptions, window_s
from ditras_spark.preparation.trip_words import Vocabulary, vocabularies_of
from ditras_spark.readers import cells
from ditras_spark.readers.header import NO_COLUMN, Header, Role, as_argument, plain_name, words_of
from ditras_spark.readers.maps import WGS84, Shapes, column_shapes, in_stated_crs, is_geographic
from ditras_spark.readers.table import USER_IN_PATH, InputTable, records_in_memory

TRIPS_CURE = "If each row is a trip, add --source trips."

# A date, which messages quote, or of Unix time enough digits to tell it from one.
_EXACT_AND_REST = r"(?s)^(?P<exact>\d{1,4}[/.-]\d\d?[/.-]\d{1,4}|.{0,9})(?P<rest>.{0,40})"
_MOST_SURVEYED = 20_000
_MOST_OFFSETS = 2_000
# Stands for no date beside a column of dates, and is a date like any other without one.
_FIRST_DAY = re.compile(r"(1900|1970)-01-01[ T]")
_SMALL_NUMBER = re.compile(r"\d{1,4}(\.\d*)?")
_ARRIVAL = replace(columns.TIME, noun="arrival time", flag=columns.END.flag)

UNITS = {name: UNITS_S[name] for name in ("seconds", "minutes", "hours", "milliseconds")}

_UNIT_ABBREVIATIONS = {
    "seconds": {"s", "sec", "secs"},
    "minutes": {"min", "mins"},
    "hours": {"h", "hr", "hrs"},
    "milliseconds": {"ms", "millis"},
}


@dataclass(frozen=True)
class Party:
    """The columns of someone in a record."""

    user: tuple[str, ...]
    place: PlaceColumns


@dataclass(frozen=True)
class Roles:
    """Names of columns. `parties` has the record's user, and the callee if that one counts too.

    Without an `order`, a `trip_id` serves for trips that leave at the same time. It does not tell
    their day, since it may count from the newest.
    """

    parties: tuple[Party, ...]
    times: TimeRoles
    destination: PlaceColumns | None
    accuracy: str | None
    order: str | None
    trip_id: str | None
    vocabularies: Mapping[str, Vocabulary]

    @property
    def place(self) -> PlaceColumns:
        return self.parties[0].place

    @property
    def axes(self) -> Axes | None:
        return self.place.axes

    @property
    def columns(self) -> dict[str, list[str]]:
        """By what they were taken for. A role that no column plays has an empty list."""
        user, *callees = self.parties
        times = self.times
        return {
            "user": [*user.user],
            "time": times.start.names,
            "end": times.end.names if times.end else [],
            "duration": [times.duration.name] if times.duration else [],
            "offset": [times.offsets.name] if times.offsets else [],
            "origin" if self.destination else "location": user.place.all_names,
            "destination": self.destination.all_names if self.destination else [],
            "order": [*filter(None, [self.order or self.trip_id])],
            **{noun: [own.column] for noun, own in self.vocabularies.items()},
            "callee": [name for callee in callees for name in callee.user],
            "callee_location": [name for callee in callees for name in callee.place.all_names],
            "accuracy": [*filter(None, [self.accuracy])],
        }

    @property
    def names(self) -> list[str]:
        return [*dict.fromkeys(name for names in self.columns.values() for name in names)]

    def numbers_tell_the_day(self, options: PrepareOptions) -> bool:
        """Not beside a window, which has already judged each trip by the date that it has."""
        return bool(self.order) and not (options.day_starts or options.from_time or options.to_time)

    def user_may_be_integer(self, records: InputTable) -> bool:
        """Whether the ids are text only because their source cannot say that they are numbers."""
        if any(len(party.user) > 1 for party in self.parties):
            return False
        names = [party.user[0] for party in self.parties]
        return len({*map(records.type_of, names)}) > 1 or any(n in records.untyped for n in names)


def locations_beside(records: InputTable, raw: InputTable, options: PrepareOptions) -> Locations:
    """Flags that exchange the records' latitude and longitude must not exchange the locations'."""
    usual = raw.header
    stated = {"lat_col": (options.lat_col, columns.LON), "lon_col": (options.lon_col, columns.LAT)}
    for key, (name, other_role) in stated.items():
        exchanges = (
            name and plain_name(name) in other_role.tiers[0].split() and usual.matching(name)
        )
        if exchanges and records.header.matching(name):
            options = options.model_copy(update={key: None})
        elif (
            exchanges and key == "lat_col" and records.header.find(columns.POINT, options.point_col)
        ):
            log.warning(
                "--lat-col %s exchanges the coordinates of %s, and not those of the records. If "
                "their points have the latitude first, use --point-order lat,lon instead.",
                name,
                raw.source,
            )
    return checked_locations(raw, options, records.header, until_s=window_s(options)[1])


def find_roles(records: InputTable, locations: Locations | None, options: PrepareOptions) -> Roles:
    try:
        return _roles(records, locations, options)
    except DataError as error:
        if options.source != "trips" and _has_two_ends(records.header):
            raise DataError(
                f"{records.source} has two places in a row. {TRIPS_CURE}\n  If not: {error}"
            ) from error
        raise


def _has_two_ends(header: Header) -> bool:
    known_as = columns.origin_header(header).known_as
    places = (columns.LAT, columns.X, columns.LOCATION, columns.POINT)
    return any(
        role.fits(known_as.get(name, name)) and columns.at_other_end(header, [name])
        for name in header.names
        for role in places
    )


def _roles(records: InputTable, locations: Locations | None, options: PrepareOptions) -> Roles:
    header = records.header
    is_trips = options.source == "trips"
    user = _user(records, options.user_col)
    times = find_time_roles(records, options)
    place = _find_place(
        records, columns.origin_header(header) if is_trips else header, locations, options
    )
    parties = [Party(user, place)]
    if options.callee_col and options.callee_location_col:
        if place.axes:
            raise header.missing(columns.LOCATION, ", since --callee-col needs location ids")
        callee = header.named(options.callee_col, "--callee-col")
        towers = header.all_named(options.callee_location_col, "--callee-location-col")
        parties.append(Party((callee,), PlaceColumns((*towers,))))
    accuracy = header.find(columns.ACCURACY, options.accuracy_col) if options.max_accuracy else None
    if options.max_accuracy and accuracy is None:
        raise header.missing(columns.ACCURACY, ", or leave out --max-accuracy")
    for name in user:
        if name != USER_IN_PATH and records.type_of(name) != pa.binary():
            check_digits(map(plain_id, records.sample(name)), f"{records.source} ({name})")
    destination = _find_destination(records, place, options) if is_trips else None
    order = header.find(columns.ORDER, options.order_col) if is_trips else None
    trip_id = header.find(columns.TRIP_ID) if is_trips and not options.order_col else None
    vocabularies = vocabularies_of(records, options) if is_trips else {}
    return Roles((*parties,), times, destination, accuracy, order, trip_id, vocabularies)


def _user(records: InputTable, stated: str | None) -> tuple[str, ...]:
    header = records.header
    if USER_IN_PATH in records.schema.names:
        return (USER_IN_PATH,)
    if stated and stated != NO_COLUMN:
        return (*header.all_named(stated, columns.USER.flag),)
    if name := header.find(columns.USER, stated):
        return (name,)
    if name := header.matching("id"):  # unless it numbers the rows
        ids = records.sample(name)
        if len(set(ids)) < len(ids):
            return (name,)
    raise header.missing(columns.USER, ", or take it from file names with --user-from-path")


def _find_place(
    records: InputTable, header: Header, locations: Locations | None, options: PrepareOptions
) -> PlaceColumns:
    """Among the columns of `header`."""
    place = _place(records, header, locations, options)
    if options.point_order and (place.axes is None or len(place.names) > 1):
        raise DataError(
            f"--point-order is for a position in one column, but {records.source} has it in "
            f"{', '.join(place.names)}. Name that column with --point-col, or leave the flag out."
        )
    if options.grid and (place.axes != PLANE or len(place.names) == 1):
        raise DataError(
            f"--grid is for x and y with no CRS, but {records.source} has its places in "
            f"{', '.join(place.names)}. Name them with --x-col and --y-col, or leave the flag out."
        )
    return place


def _find_destination(
    records: InputTable, origin: PlaceColumns, options: PrepareOptions
) -> PlaceColumns:
    """It has the form of the origin."""
    header = records.header
    if options.destination_col:
        names = header.all_named(options.destination_col, "--destination-col")
    else:
        names = columns.at_other_end(header, origin.names) or _lone_destination(header, origin)
    if len(names) != len(origin.names):
        raise DataError(
            f"{records.source}: the trips begin at {','.join(origin.names)}. Name as many columns "
            f"for where they end, in the same order, with --destination-col. {header.listing()}"
        )
    return _with_hemispheres(
        replace(origin, names=(*names,)), records, columns.destination_header(header)
    )


def _lone_destination(header: Header, origin: PlaceColumns) -> list[str]:
    name = (
        columns.destination_header(header).find(columns.DESTINATION)
        if origin.axes is None
        else None
    )
    return [name] if name else []


def _place(
    records: InputTable, header: Header, locations: Locations | None, options: PrepareOptions
) -> PlaceColumns:
    """Coordinates win over ids, which may belong to another table, unless told otherwise."""
    ids_serve = locations is not None and options.source != "gps"
    if ids_serve and options.location_col:
        return PlaceColumns((*header.all_named(options.location_col, columns.LOCATION.flag),))
    if options.point_col and (point := _point(records, header, options)):
        return point
    stated = [header.matching(name) for name in options.coordinate_columns]
    _check_stated_coordinates(header, locations, options)
    if ids_serve and locations and not any(stated) and (same := _like_ids(header, locations)):
        return PlaceColumns(same)
    found = columns.find_coordinates(header, stated)
    if found and found[1] != found[2]:
        return _two_columns(records, header, found, locations, options)
    name = found[1] if found else header.find(columns.PAIR)
    ids = header.find(columns.LOCATION) if ids_serve and name and not found else None
    if name and ids in (None, name) and (pair := _pair(records, name, options)):
        return pair
    if header.find(columns.LAT) or header.find(columns.LON):
        raise columns.missing_coordinates(header)
    if ids_serve and (name := header.find(columns.LOCATION)):
        return PlaceColumns((name,))
    if point := _point(records, header, options):
        return point
    if not ids_serve:
        raise columns.missing_coordinates(header)
    raise header.missing(columns.LOCATION, ", or coordinates with --lat-col and --lon-col")


def _two_columns(
    records: InputTable,
    header: Header,
    found: tuple[Axes, str, str],
    locations: Locations | None,
    options: PrepareOptions,
) -> PlaceColumns:
    axes, names = found[0], found[1:]
    is_told = options.x_col or options.y_col or options.grid or is_geographic(options.crs)
    # Tiles and a CRS would take any numbers; locations show up degrees by themselves.
    if axes == PLANE and (locations is None or options.crs) and not is_told:
        x = pd.Series(records.sampled_numbers(names[0]), name=names[0])
        y = pd.Series(records.sampled_numbers(names[1]), name=names[1])
        check_metres(x, y, records.source)
    if axes == PLANE and options.crs:
        return PlaceColumns(names, SPHERE, options.crs)
    place = PlaceColumns(names, axes, grid_m=parse_metres(options.grid or "1m"))
    return _with_hemispheres(place, records, header)


def _with_hemispheres(place: PlaceColumns, records: InputTable, header: Header) -> PlaceColumns:
    if place.axes != SPHERE or place.crs:
        return place

    def letters(name: str) -> list[str]:
        is_text = records.type_of(name) == pa.string()
        return records.sample(name) if is_text and header.known_as.get(name, name) else []

    return replace(place, hemispheres=hemisphere_columns(header, place.names, letters))


def _pair(records: InputTable, name: str, options: PrepareOptions) -> PlaceColumns | None:
    if records.type_of(name) != pa.string() or not are_pairs(records.sample(name)):
        return None
    lat_first = options.point_order == "lat,lon"
    if not (options.point_order or options.crs):
        lat_first = is_lat_first(name, records.sample(name), records.source, "--point-order")
    return PlaceColumns((name,), SPHERE, options.crs or WGS84, is_pair=True, is_lat_first=lat_first)


def _point(records: InputTable, header: Header, options: PrepareOptions) -> PlaceColumns | None:
    declared = None if options.point_col or header.known_as else next(iter(records.crs), None)
    name = header.matching(declared) or header.find(columns.POINT, options.point_col)
    if name is None or records.type_of(name) not in (pa.string(), pa.binary()):
        return None
    if pair := _pair(records, name, options):
        return pair
    found = column_shapes(pa.array(records.sample(name), pa.string()))
    if not (found or options.point_col):
        return None
    found = found or Shapes(np.array([], object), WGS84)
    lat_first = options.point_order == "lat,lon"
    shapes = Shapes(
        found.geometries, records.crs.get(name) or found.crs or (WGS84 if lat_first else None)
    )
    crs = (in_stated_crs(shapes, options.crs) or shapes).crs
    return PlaceColumns((name,), SPHERE if crs else PLANE, crs, is_lat_first=lat_first)


def _like_ids(header: Header, locations: Locations) -> tuple[str, ...]:
    """The records' columns that are named as the locations' ids are."""
    key = dict(columns.shared_cell_key(locations.header, header))
    names = [key.get(name) or header.known_by(name) for name in locations.id_names]
    found = tuple(name for name in names if name and plain_name(name) not in ("id", "fid"))
    return found if len(found) == len(names) else ()


def _check_stated_coordinates(
    header: Header, locations: Locations | None, options: PrepareOptions
) -> None:
    """A flag for coordinates must name a column of the records or of the locations."""
    others = locations.header if locations else Header((), "")
    roles = (columns.LAT, columns.LON, columns.X, columns.Y)
    for role, name in zip(roles, options.coordinate_columns, strict=True):
        if name and not others.matching(name):
            header.named(name, role.flag)


def may_begin_before_the_window(records: InputTable, options: PrepareOptions) -> bool:
    """Whether the rows are stays."""
    lasts = options.source == "events" and options.duration_col not in (None, NO_COLUMN)
    return lasts or _holds_stays(records, options)


def _holds_stays(records: InputTable, options: PrepareOptions) -> bool:
    if options.source != "events" or options.end_col == NO_COLUMN:
        return False
    return bool(options.end_col or records.header.find(columns.END))


def find_time_roles(records: InputTable, options: PrepareOptions) -> TimeRoles:
    """The first rows suggest the form. It stands if every row then fits; else see `surveyed`."""
    duration = _stated_duration(records, options)
    start = _start_columns(records, options)
    end = None if duration else _end_columns(records, start, options)
    offsets = _offsets(records, options)
    input_zone = _input_zone(start, offsets, options)
    roles = TimeRoles(start, end, duration, TimeForm(), input_zone, offsets)
    _check_numbers_are_explained(records, start, options)
    try:
        roles = _with_form(roles, records, options)
    except AmbiguousTimes:
        roles = surveyed(roles, records, options)
    _check_time_of_day(records, roles, options)
    if options.day_start_s and start.clock is None:
        raise DataError(
            f"{records.source}: {start.date!r} has each time with its date, which --day-starts "
            "would not change. Leave the flag out, or give the day and the time of day apart."
        )
    _check_offsets_are_stated(records, roles, options)
    return roles


def _start_columns(records: InputTable, options: PrepareOptions) -> TimeColumns:
    header = columns.origin_header(records.header) if options.source == "trips" else records.header
    has_start = _holds_stays(records, options) and header.find(columns.START)
    roles = (columns.START if has_start else columns.TIME, columns.DATE)
    start = _time_columns(records, header, roles, options.time_col, options)
    name = start.names[0]
    if options.day:
        if start.clock and _holds_small_numbers(records, name):  # such as a weekday's
            return TimeColumns(None, start.clock)
        if start.date and (start.clock or not are_times_of_day(records.sample(name))):
            raise DataError(f"{records.source} has its dates in {name!r}. Leave out --day.")
        return TimeColumns(None, name)
    if start.date is None and not _are_on_a_first_day(records, name):
        raise DataError(
            f"{records.source}: {name!r} holds times of day, and no column has a usual name for "
            f"the date. Name both, as in --time-col {as_argument('date', name)}, or if all are "
            "on one day, add it as in --day 2024-03-05."
        )
    return start if start.date else TimeColumns(name)


def _end_columns(
    records: InputTable, start: TimeColumns, options: PrepareOptions
) -> TimeColumns | None:
    header = records.header
    roles = (columns.END, columns.END_DATE)
    if options.source == "trips" and options.end_col != NO_COLUMN:
        header = columns.destination_header(header)
        roles = (_ARRIVAL, columns.DATE)
        if not (options.end_col or any(map(header.find, roles))):
            return None
    elif not _holds_stays(records, options):
        return None
    end = _time_columns(records, header, roles, options.end_col, options)
    is_like_start = start.clock is None and _are_on_a_first_day(records, start.names[0])
    if end.date is None and is_like_start and _are_on_a_first_day(records, end.names[0]):
        return TimeColumns(end.clock)
    return end


def _are_on_a_first_day(records: InputTable, name: str) -> bool:
    return any(map(_FIRST_DAY.match, records.sample(name)))


def surveyed(roles: TimeRoles, records: InputTable, options: PrepareOptions) -> TimeRoles:
    """With the form that the whole columns show, whatever the order of the rows."""
    if roles.is_surveyed:
        return roles
    return _with_form(replace(roles, is_surveyed=True), records, options)


def _blurred(text: pa.Array) -> pa.Array:
    """With the last digits made alike, so that few values are distinct."""
    start, rest = pc.extract_regex(text, _EXACT_AND_REST).flatten()
    as_ones = pc.replace_substring_regex(rest, "[2-9]", "1")
    as_zeros = pc.replace_substring_regex(rest, "[1-9]", "0")
    return pc.binary_join_element_wise(
        start, pc.if_else(pc.match_substring(text, " "), as_ones, as_zeros), ""
    )


def _with_form(roles: TimeRoles, records: InputTable, options: PrepareOptions) -> TimeRoles:
    times, stated = [roles.start, *([roles.end] if roles.end else [])], options.stated_format

    texts = {n for time in times for n in time.names if not _is_typed(records, n)}
    surveys = {
        name: records.value_counts(name, _MOST_SURVEYED, _blurred)
        for name in texts
        if roles.is_surveyed
    }

    def pooled(names: Iterable[str | None]) -> Values:
        """The first rows lead, so that a message's example is a value as typed."""
        names = [name for name in dict.fromkeys(names) if name in texts]
        first = Counter(value for name in names if name for value in records.sample(name))
        return sum((survey for name, survey in surveys.items() if name in names), first)

    is_split = roles.start.clock is not None
    form = date_form(
        pooled([time.date for time in times]),
        stated.date if is_split else stated.whole,
        options.date_order,
        records.source,
        dates_only=all(time.clock for time in times),
        is_whole=roles.is_surveyed,
    )
    clocks = [time.clock for time in times]
    if any(clocks) and stated.clock:
        form = replace(form, clock=stated.clock, is_clock_stated=True)
    elif any(clocks):
        form = replace(form, clock=clock_format(pooled(clocks), records.source, stated.date))
    return replace(roles, form=replace(form, zone=options.input_timezone or options.timezone))


def _is_typed(records: InputTable, name: str) -> bool:
    return pa.types.is_temporal(records.type_of(name))


def _time_columns(
    records: InputTable,
    header: Header,
    roles: tuple[Role, Role],
    stated: str | None,
    options: PrepareOptions,
) -> TimeColumns:
    role, date_role = roles
    found = None if stated else header.find(role) or header.find(date_role)
    names = header.all_named(stated, role.flag) if stated else [found] if found else []
    if not names:
        raise header.missing(role)
    if len(names) > 2 or (len(names) == 2 and records.type_of(names[0]) == cells.INSTANT):
        raise DataError(f"{role.flag} takes one column, or a date and a time of day.")
    name, formats = names[0], options.stated_format
    if len(names) == 2 or _is_typed(records, name):
        return TimeColumns(*names)
    sample, date = records.sample(name), None
    if is_clock := bool(formats.clock and not formats.whole) or are_times_of_day(sample):
        date = header.find(date_role)
    if date and date != name:
        return _time_columns(records, header, roles, f"{date},{name}", options)
    could_be_date = role.flag != columns.END.flag and not any(":" in value for value in sample)
    return TimeColumns(None, name) if is_clock and not could_be_date else TimeColumns(name)


def _holds_small_numbers(records: InputTable, name: str) -> bool:
    sample = records.sample(name)
    return sum(map(bool, map(_SMALL_NUMBER.fullmatch, sample))) > len(sample) / 2


def _check_numbers_are_explained(
    records: InputTable, start: TimeColumns, options: PrepareOptions
) -> None:
    """Days or slots that are counted from the start of a study, as YJMob's are."""
    if start.date is None or options.stated_format.date or _is_typed(records, start.date):
        return
    if _holds_small_numbers(records, start.date):
        sample = records.sample(start.date)
        day, slot = (
            start.names if start.clock else (records.header.matching("d") or "DAY", start.date)
        )
        raise DataError(
            f"{records.source}: {start.date!r} holds small numbers such as {sample[0]}, and no "
            "dates. Say what they count, and from which day. For numbers of days and of half "
            f"hours, add --time-col {as_argument(day, slot)} --time-format "
            "days-since-2024-01-07,30m. For one running number, add --time-format "
            "30m-since-2024-01-07. For times of day, add --day 2024-01-07. "
            "Choose a day with the right weekday. If another column has the time of day, name "
            "that with --time-col."
        )


def _check_time_of_day(records: InputTable, roles: TimeRoles, options: PrepareOptions) -> None:
    name = roles.start.date
    if name is None or roles.start.clock or options.clock.slot_minutes == MINUTES_PER_DAY:
        return
    only_dates = records.type_of(name) == pa.date32() or (
        not _is_typed(records, name) and are_dates(records.sample(name), roles.form)
    )
    if only_dates:
        raise DataError(
            f"{records.source}: {name!r} holds dates with no time of day. Add its column, as in "
            f"--time-col {as_argument(name, 'hour')}, or use --slot 1d."
        )


def _input_zone(
    start: TimeColumns, offsets: RowOffsets | None, options: PrepareOptions
) -> str | None:
    name = start.names[-1]
    if options.input_timezone or not words_of(name) & {"utc", "gmt"}:
        return options.input_timezone
    if options.timezone is None and offsets is None:
        log.warning("%r looks like UTC but is taken as local time. Add --timezone ZONE.", name)
        return None
    return "UTC"


def _offsets(records: InputTable, options: PrepareOptions) -> RowOffsets | None:
    name = options.keeps_offsets and records.header.find(columns.OFFSET, options.offset_col)
    if not name:
        return None
    values = set(records.value_counts(name, _MOST_OFFSETS))
    zones = sorted(value for value in values & zone_names() if "/" in value)
    seconds = offsets_s(values, options.offset_unit, f"{records.source} ({name})")
    if len(values) >= _MOST_OFFSETS or not (zones or seconds):
        raise DataError(
            f"{records.source}: {name!r} holds no offsets from UTC, such as +01:00 or 3600, nor "
            "zones such as Europe/Rome. Name the right column with --offset-col, or none."
        )
    return RowOffsets(name, seconds, (*zones,))


def _check_offsets_are_stated(
    records: InputTable, roles: TimeRoles, options: PrepareOptions
) -> None:
    name = roles.start.names[-1]
    if not options.keeps_offsets or records.type_of(name) == cells.INSTANT:
        return
    sample = records.sample(name)
    if roles.offsets is None and all(time.endswith(("Z", "UTC", "+00:00")) for time in sample):
        log.warning("The first times are all in UTC, and --keep-offsets takes that for local time.")
    is_bare = all(":" in time and not {"Z", "+", "U"} & set(time) for time in sample)
    if roles.offsets and roles.input_zone is None and is_bare:
        log.warning("%r is taken as local time. If it is UTC, add --input-timezone UTC.", name)


def unit_in_name(name: str) -> str | None:
    words = words_of(name)
    return next(
        (unit for unit, short in _UNIT_ABBREVIATIONS.items() if words & {unit, *short}), None
    )


def _stated_duration(records: InputTable, options: PrepareOptions) -> Duration | None:
    """Only `--duration-col` makes a column one, since a call's length must not make it a stay."""
    name = options.duration_col and records.header.find(columns.DURATION, options.duration_col)
    if not name:
        return None
    unit = options.duration_unit or unit_in_name(name)
    numbers = [value for value in records.sample(name) if re.fullmatch(r"[\d.,]+", value)]
    if unit is None and numbers:
        raise DataError(
            f"{records.source}: {name!r} does not say what {numbers[0]} counts. Add "
            f"--duration-unit with one of {', '.join(UNITS)}."
        )
    first_rows = records_in_memory(pa.table(records.first_rows(name)), records.source)
    typed_columns(first_rows, Wanted(numbers=[name]))  # which refuses 1,480 as ambiguous
    return Duration(name, UNITS[unit or "seconds"])
