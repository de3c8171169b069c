"""Which columns of the records give the user, the time and the place."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import pandas as pd
from pyspark.sql.types import BinaryType, StringType

from ditras_spark.base.geometry import PLANE, SPHERE, Axes
from ditras_spark.ingest import reasons
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.parse.ids import check_digits, plain_id
from ditras_spark.ingest.sniff import columns
from ditras_spark.ingest.sniff.columns import Header, plain_name
from ditras_spark.ingest.sniff.time_roles import TimeRoles, find_time_roles, surveyed
from ditras_spark.ingest.sources.record_table import USER_IN_PATH, RecordTable
from ditras_spark.ingest.tables.location_checks import check_metres
from ditras_spark.ingest.tables.location_tables import Locations, RawLocations, checked_locations
from ditras_spark.ingest.tables.shapes import Shapes, column_shapes, in_stated_crs, is_geographic


@dataclass(frozen=True)
class Party:
    """The columns of someone in a record. With coordinates there is no `location`."""

    user: str
    location: tuple[str, ...]


@dataclass(frozen=True)
class Roles:
    """Names of columns.

    Attributes:
        parties: the record's user, and the callee if that one counts too.
        coordinates: two columns, or one of points; none if locations are given by id.
        crs: to convert the coordinates from, x before y.
        respells_ids: whether some ids were seen to need `plain_id`.
    """

    parties: tuple[Party, ...]
    times: TimeRoles
    coordinates: tuple[str, ...]
    axes: Axes | None
    crs: str | None
    accuracy: str | None
    respells_ids: bool

    @property
    def names(self) -> list[str]:
        users = [party.user for party in self.parties]
        places = [name for party in self.parties for name in party.location]
        used = [*users, *self.times.names, *places, *self.coordinates, self.accuracy]
        return list(dict.fromkeys(filter(None, used)))

    @property
    def is_costly(self) -> bool:
        """Whether parsing calls Python."""
        return self.respells_ids or self.crs is not None or len(self.coordinates) == 1


@dataclass(frozen=True)
class _Place:
    location: tuple[str, ...] = ()
    coordinates: tuple[str, ...] = ()
    axes: Axes | None = None
    crs: str | None = None


def locations_beside(records: RecordTable, raw: RawLocations, options: PrepareOptions) -> Locations:
    """Flags that exchange the records' latitude and longitude must not exchange the locations'."""
    usual = Header([str(name) for name in raw.table.columns], raw.source)
    stated = {"lat_col": (options.lat_col, columns.LON), "lon_col": (options.lon_col, columns.LAT)}
    for key, (name, other_role) in stated.items():
        exchanges = name and plain_name(name) in other_role.tiers[0].split()
        if exchanges and usual.matching(name) and records.header.matching(name):
            options = options.model_copy(update={key: None})
    return checked_locations(raw, options, records.header)


def find_roles(records: RecordTable, locations: Locations | None, options: PrepareOptions) -> Roles:
    header = records.header
    user = _user(records, options.user_col)
    times = find_time_roles(records, options)
    place = _place(records, locations, options)
    parties = [Party(user, place.location)]
    if options.callee_col and options.callee_location_col:
        if not place.location:
            raise header.missing(columns.LOCATION, ", since --callee-col needs location ids")
        towers = header.all_named(options.callee_location_col, "--callee-location-col")
        parties.append(Party(header.named(options.callee_col, "--callee-col"), (*towers,)))
    accuracy = header.find(columns.ACCURACY, options.accuracy_col) if options.max_accuracy else None
    if options.max_accuracy and accuracy is None:
        raise header.missing(columns.ACCURACY, ", or leave out --max-accuracy")
    is_named = user != USER_IN_PATH and records.type_of(user) != BinaryType()
    plain = {typed: plain_id(typed) for typed in (records.sample(user) if is_named else ())}
    check_digits(plain.values(), f"{records.source} ({user})")
    respells = any(typed != spelled for typed, spelled in plain.items())
    return Roles((*parties,), times, place.coordinates, place.axes, place.crs, accuracy, respells)


def reconsidered(
    roles: Roles, dropped_for: Collection[str], records: RecordTable, options: PrepareOptions
) -> Roles:
    """The first rows gave `roles`. The reasons why others were dropped may call for new ones."""
    return replace(
        roles,
        times=surveyed(roles.times, records, options)
        if reasons.NO_TIME in dropped_for
        else roles.times,
        respells_ids=roles.respells_ids or reasons.IRREGULAR_ID in dropped_for,
    )


def _user(records: RecordTable, stated: str | None) -> str:
    header = records.header
    if USER_IN_PATH in records.frame.columns:
        return USER_IN_PATH
    if name := header.find(columns.USER, stated):
        return name
    if name := header.matching("id"):  # unless it numbers the rows
        ids = records.sample(name)
        if len(set(ids)) < len(ids):
            return name
    raise header.missing(columns.USER, ", or take it from file names with --user-from-path")


def _place(records: RecordTable, locations: Locations | None, options: PrepareOptions) -> _Place:
    """Coordinates win over ids, which may belong to another table, unless told otherwise."""
    header, ids_serve = records.header, locations is not None and options.source != "gps"
    if ids_serve and options.location_col:
        return _Place((*header.all_named(options.location_col, columns.LOCATION.flag),))
    if options.point_col and (point := _point(records, options)):
        return point
    stated = [header.matching(name) for name in options.coordinate_columns]
    _check_stated_coordinates(header, locations, options)
    if ids_serve and locations and not any(stated) and (same := _like_ids(header, locations)):
        return _Place(same)
    if found := header.coordinates(stated):
        return _two_columns(records, found, locations, options)
    if header.find(columns.LAT) or header.find(columns.LON):
        raise header.missing_coordinates()
    if ids_serve and (name := header.find(columns.LOCATION)):
        return _Place((name,))
    if point := _point(records, options):
        return point
    if not ids_serve:
        raise header.missing_coordinates()
    raise header.missing(columns.LOCATION, ", or coordinates with --lat-col and --lon-col")


def _two_columns(
    records: RecordTable,
    found: tuple[Axes, str, str],
    locations: Locations | None,
    options: PrepareOptions,
) -> _Place:
    axes, names = found[0], found[1:]
    is_told = options.x_col or options.y_col or is_geographic(options.crs)
    # Tiles and a CRS would take any numbers; locations show up degrees by themselves.
    if axes == PLANE and (locations is None or options.crs) and not is_told:
        texts = [pd.Series(records.sample(name), name=name, dtype=object) for name in names]
        x, y = (pd.to_numeric(t.str.replace(",", "."), errors="coerce").dropna() for t in texts)
        check_metres(x, y, records.source)
    if axes == PLANE and options.crs:
        return _Place((), names, SPHERE, options.crs)
    return _Place((), names, axes)


def _point(records: RecordTable, options: PrepareOptions) -> _Place | None:
    header = records.header
    declared = None if options.point_col else next(iter(records.crs), None)
    name = header.matching(declared) or header.find(columns.POINT, options.point_col)
    if name is None or records.type_of(name) not in (StringType(), BinaryType()):
        return None
    shapes = column_shapes(pd.Series(records.sample(name), dtype=object))
    if not options.point_col and all(one is None for one in shapes.geometries):
        return None
    shapes = Shapes(shapes.geometries, records.crs.get(name) or shapes.crs)
    crs = (in_stated_crs(shapes, options.crs) or shapes).crs
    return _Place((), (name,), SPHERE if crs else PLANE, crs)


def _like_ids(header: Header, locations: Locations) -> tuple[str, ...]:
    """The records' columns that are named as the locations' ids are."""
    key = dict(columns.shared_cell_key(Header(locations.columns, ""), header))
    names = [key.get(name) or header.matching(name) for name in locations.id_columns]
    found = tuple(name for name in names if name and plain_name(name) not in ("id", "fid"))
    return found if len(found) == len(names) else ()


def _check_stated_coordinates(
    header: Header, locations: Locations | None, options: PrepareOptions
) -> None:
    """A flag for coordinates must name a column of the records or of the locations."""
    others = Header(locations.columns if locations else (), "")
    roles = (columns.LAT, columns.LON, columns.X, columns.Y)
    for role, name in zip(roles, options.coordinate_columns, strict=True):
        if name and not others.matching(name):
            header.named(name, role.flag)
