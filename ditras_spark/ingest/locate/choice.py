"""The territory that suits the records and the locations at hand."""

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, SPHERE, Axes, axes_of, to_points
from ditras_spark.base.units import parse_metres
from ditras_spark.ingest import reasons
from ditras_spark.ingest.locate.finders import NearestFinder, PolygonFinder
from ditras_spark.ingest.locate.tessellations import ById, ByPosition, Tessellation
from ditras_spark.ingest.locate.tiles import GlobeSquares, H3Cells, PlaneSquares
from ditras_spark.ingest.options import DEFAULT_MAX_DISTANCE, PrepareOptions
from ditras_spark.ingest.sniff.roles import Roles
from ditras_spark.ingest.tables.location_tables import Locations
from ditras_spark.ingest.tables.shapes import Shapes


def choose_tessellation(
    locations: Locations | None, roles: Roles, options: PrepareOptions, source: str
) -> Tessellation:
    if locations is None:
        return _tiles(options.tiles or "", roles, source)
    if roles.axes is None:
        _check_ids_exist(locations, options, source)
        return ById(locations.table, locations.keys, has_parts=len(locations.id_columns) > 1)
    if locations.polygons is not None:
        finder = _polygon_finder(locations.polygons, roles, source, locations.source)
        return ByPosition(locations.table, finder, reasons.OUTSIDE_TERRITORY)
    return _nearest(locations, roles, options, source)


def _tiles(tiles: str, roles: Roles, source: str) -> Tessellation:
    kind, _, size = tiles.partition(":")
    if kind == "square":
        return (PlaneSquares if roles.axes == PLANE else GlobeSquares)(parse_metres(size))
    _check_axes(roles, SPHERE, source, "H3")
    return H3Cells(int(size))


def _nearest(
    locations: Locations, roles: Roles, options: PrepareOptions, source: str
) -> Tessellation:
    table, axes = locations.table, axes_of(locations.table.columns)
    _check_axes(roles, axes, source, locations.source)
    reach_m = parse_metres(options.max_distance or DEFAULT_MAX_DISTANCE)
    finder = NearestFinder(to_points(table[axes[0]], table[axes[1]], axes), axes, reach_m)
    miss = reasons.PAST_MAX_DISTANCE if options.max_distance else reasons.TOO_FAR
    return ByPosition(table, finder, miss)


def _polygon_finder(polygons: Shapes, roles: Roles, source: str, map_source: str) -> PolygonFinder:
    """Records in `x` and `y` are taken to share the projection of the map."""
    import pyproj
    import shapely

    if polygons.crs is None:
        _check_axes(roles, PLANE, source, f"{map_source}, which declares no CRS,")
    elif pyproj.CRS(polygons.crs).is_geographic:
        _check_axes(roles, SPHERE, source, map_source)
    crs = polygons.crs if roles.axes == SPHERE else None
    return PolygonFinder(shapely.to_wkb(polygons.geometries), crs)


def _check_axes(roles: Roles, needed: Axes, source: str, territory: str) -> None:
    if roles.axes == needed:
        return
    names = ", ".join(roles.place.names)
    if needed == SPHERE:
        flags = " ".join(
            map(" ".join, zip(("--lon-col", "--lat-col"), roles.place.names, strict=False))
        )
        other_cure = f" If they are degrees too, add {flags}." * (len(roles.place.names) == 2)
        raise DataError(
            f"{source} has metres ({names}) but {territory} has degrees. State their system, as "
            f"in --crs EPSG:32632.{other_cure}"
        )
    raise DataError(
        f"{source} has degrees ({names}) but {territory} has metres. State their system, as in "
        "--crs EPSG:32632."
    )


def _check_ids_exist(locations: Locations, options: PrepareOptions, source: str) -> None:
    """Row numbers would match integer ids by chance."""
    if locations.possible_ids and options.id_col is None:
        raise DataError(
            f"{source} refers to locations by id, but {locations.source} has no column with a "
            f"usual name for one. Add --id-col {locations.possible_ids[0]} if that is it, or "
            "--id-col none if the ids are row numbers from 0."
        )
