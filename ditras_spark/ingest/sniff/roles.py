"""Which columns of the records give the user, the time and the place."""

from dataclasses import dataclass

import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import Axes
from ditras_spark.base.logs import log
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.parse.ids import check_digits, plain_id
from ditras_spark.ingest.parse.local_times import TimeRoles
from ditras_spark.ingest.parse.positions import PlaceColumns
from ditras_spark.ingest.sniff import columns
from ditras_spark.ingest.sniff.columns import Header, plain_name
from ditras_spark.ingest.sniff.place_roles import find_destination, find_place
from ditras_spark.ingest.sniff.time_roles import find_time_roles
from ditras_spark.ingest.sniff.trip_columns import at_other_end, origin_header
from ditras_spark.ingest.sources.record_table import USER_IN_PATH, RecordTable
from ditras_spark.ingest.tables.location_tables import Locations, RawLocations, checked_locations

TRIPS_CURE = "If each row is a trip, add --source trips."


@dataclass(frozen=True)
class Party:
    """The columns of someone in a record."""

    user: tuple[str, ...]
    place: PlaceColumns


@dataclass(frozen=True)
class Roles:
    """Names of columns. `parties` has the record's user, and the callee if that one counts too."""

    parties: tuple[Party, ...]
    times: TimeRoles
    destination: PlaceColumns | None
    accuracy: str | None

    @property
    def place(self) -> PlaceColumns:
        return self.parties[0].place

    @property
    def axes(self) -> Axes | None:
        return self.place.axes

    @property
    def names(self) -> list[str]:
        users = [name for party in self.parties for name in party.user]
        places = [party.place for party in self.parties] + [*filter(None, [self.destination])]
        place_names = [name for place in places for name in place.all_names]
        used = [*users, *self.times.names, *place_names, self.accuracy]
        return list(dict.fromkeys(filter(None, used)))

    def user_may_be_integer(self, records: RecordTable) -> bool:
        """Whether the ids are text only because their source cannot say that they are numbers."""
        if any(len(party.user) > 1 for party in self.parties):
            return False
        names = [party.user[0] for party in self.parties]
        return len({*map(records.type_of, names)}) > 1 or any(n in records.untyped for n in names)


def locations_beside(records: RecordTable, raw: RawLocations, options: PrepareOptions) -> Locations:
    """Flags that exchange the records' latitude and longitude must not exchange the locations'."""
    usual = Header([str(name) for name in raw.table.columns], raw.source)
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
    return checked_locations(raw, options, records.header)


def find_roles(records: RecordTable, locations: Locations | None, options: PrepareOptions) -> Roles:
    try:
        return _roles(records, locations, options)
    except DataError as error:
        if options.source != "trips" and _has_two_ends(records.header):
            raise DataError(
                f"{records.source} has two places in a row. {TRIPS_CURE}\n  If not: {error}"
            ) from error
        raise


def _has_two_ends(header: Header) -> bool:
    known_as = origin_header(header).known_as
    places = (columns.LAT, columns.X, columns.LOCATION, columns.POINT)
    return any(
        role.fits(known_as.get(name, name)) and at_other_end(header, [name])
        for name in header.names
        for role in places
    )


def _roles(records: RecordTable, locations: Locations | None, options: PrepareOptions) -> Roles:
    header = records.header
    is_trips = options.source == "trips"
    user = _user(records, options.user_col)
    times = find_time_roles(records, options)
    place = find_place(records, origin_header(header) if is_trips else header, locations, options)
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
    destination = find_destination(records, place, options) if is_trips else None
    return Roles((*parties,), times, destination, accuracy)


def _user(records: RecordTable, stated: str | None) -> tuple[str, ...]:
    header = records.header
    if USER_IN_PATH in records.schema.names:
        return (USER_IN_PATH,)
    if stated and stated != columns.NO_COLUMN:
        return (*header.all_named(stated, columns.USER.flag),)
    if name := header.find(columns.USER, stated):
        return (name,)
    if name := header.matching("id"):  # unless it numbers the rows
        ids = records.sample(name)
        if len(set(ids)) < len(ids):
            return (name,)
    raise header.missing(columns.USER, ", or take it from file names with --user-from-path")
