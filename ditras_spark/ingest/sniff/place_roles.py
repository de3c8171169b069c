"""Which columns of the records give the place, and in what form."""

from dataclasses import replace

import pandas as pd
import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, SPHERE, Axes
from ditras_spark.base.units import parse_metres
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.parse.positions import PlaceColumns
from ditras_spark.ingest.sniff import columns
from ditras_spark.ingest.sniff.columns import Header, plain_name
from ditras_spark.ingest.sniff.hemispheres import hemisphere_columns
from ditras_spark.ingest.sniff.pairs import are_pairs, is_lat_first
from ditras_spark.ingest.sniff.trip_columns import at_other_end, destination_header
from ditras_spark.ingest.sources.record_table import RecordTable
from ditras_spark.ingest.tables.location_checks import check_metres
from ditras_spark.ingest.tables.location_tables import Locations
from ditras_spark.ingest.tables.shapes import (
    WGS84,
    Shapes,
    column_shapes,
    in_stated_crs,
    is_geographic,
)


def find_place(
    records: RecordTable, header: Header, locations: Locations | None, options: PrepareOptions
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


def find_destination(
    records: RecordTable, origin: PlaceColumns, options: PrepareOptions
) -> PlaceColumns:
    """It has the form of the origin."""
    header = records.header
    if options.destination_col:
        names = header.all_named(options.destination_col, "--destination-col")
    else:
        names = at_other_end(header, origin.names) or _lone_destination(header, origin)
    if len(names) != len(origin.names):
        raise DataError(
            f"{records.source}: the trips begin at {','.join(origin.names)}. Name as many columns "
            f"for where they end, in the same order, with --destination-col. {header.listing()}"
        )
    return _with_hemispheres(replace(origin, names=(*names,)), records, destination_header(header))


def _lone_destination(header: Header, origin: PlaceColumns) -> list[str]:
    name = destination_header(header).find(columns.DESTINATION) if origin.axes is None else None
    return [name] if name else []


def _place(
    records: RecordTable, header: Header, locations: Locations | None, options: PrepareOptions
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
    found = header.coordinates(stated)
    if found and found[1] != found[2]:
        return _two_columns(records, header, found, locations, options)
    name = found[1] if found else header.find(columns.PAIR)
    ids = header.find(columns.LOCATION) if ids_serve and name and not found else None
    if name and ids in (None, name) and (pair := _pair(records, name, options)):
        return pair
    if header.find(columns.LAT) or header.find(columns.LON):
        raise header.missing_coordinates()
    if ids_serve and (name := header.find(columns.LOCATION)):
        return PlaceColumns((name,))
    if point := _point(records, header, options):
        return point
    if not ids_serve:
        raise header.missing_coordinates()
    raise header.missing(columns.LOCATION, ", or coordinates with --lat-col and --lon-col")


def _two_columns(
    records: RecordTable,
    header: Header,
    found: tuple[Axes, str, str],
    locations: Locations | None,
    options: PrepareOptions,
) -> PlaceColumns:
    axes, names = found[0], found[1:]
    is_told = options.x_col or options.y_col or options.grid or is_geographic(options.crs)
    # Tiles and a CRS would take any numbers; locations show up degrees by themselves.
    if axes == PLANE and (locations is None or options.crs) and not is_told:
        x, y = (pd.Series(records.sampled_numbers(name), name=name) for name in names)
        check_metres(x, y, records.source)
    if axes == PLANE and options.crs:
        return PlaceColumns(names, SPHERE, options.crs)
    place = PlaceColumns(names, axes, grid_m=parse_metres(options.grid or "1m"))
    return _with_hemispheres(place, records, header)


def _with_hemispheres(place: PlaceColumns, records: RecordTable, header: Header) -> PlaceColumns:
    if place.axes != SPHERE or place.crs:
        return place

    def letters(name: str) -> list[str]:
        is_text = records.type_of(name) == pa.string()
        return records.sample(name) if is_text and header.known_as.get(name, name) else []

    return replace(place, hemispheres=hemisphere_columns(header, place.names, letters))


def _pair(records: RecordTable, name: str, options: PrepareOptions) -> PlaceColumns | None:
    if records.type_of(name) != pa.string() or not are_pairs(records.sample(name)):
        return None
    lat_first = options.point_order == "lat,lon"
    if not (options.point_order or options.crs):
        lat_first = is_lat_first(name, records.sample(name), records.source, "--point-order")
    return PlaceColumns((name,), SPHERE, options.crs or WGS84, is_pair=True, is_lat_first=lat_first)


def _point(records: RecordTable, header: Header, options: PrepareOptions) -> PlaceColumns | None:
    declared = None if options.point_col or header.known_as else next(iter(records.crs), None)
    name = header.matching(declared) or header.find(columns.POINT, options.point_col)
    if name is None or records.type_of(name) not in (pa.string(), pa.binary()):
        return None
    if pair := _pair(records, name, options):
        return pair
    shapes = column_shapes(pd.Series(records.sample(name), dtype=object))
    if not options.point_col and all(one is None for one in shapes.geometries):
        return None
    lat_first = options.point_order == "lat,lon"
    shapes = Shapes(
        shapes.geometries, records.crs.get(name) or shapes.crs or (WGS84 if lat_first else None)
    )
    crs = (in_stated_crs(shapes, options.crs) or shapes).crs
    return PlaceColumns((name,), SPHERE if crs else PLANE, crs, is_lat_first=lat_first)


def _like_ids(header: Header, locations: Locations) -> tuple[str, ...]:
    """The records' columns that are named as the locations' ids are."""
    key = dict(columns.shared_cell_key(Header(locations.columns, ""), header))
    names = [key.get(name) or header.known_by(name) for name in locations.id_columns]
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
