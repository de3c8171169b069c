"""Which polygon of a map holds each location."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import SPHERE, axes_of, points_of, to_points
from ditras_spark.base.schemas import id_array
from ditras_spark.core.arrays import Integers, Mask
from ditras_spark.core.territory import NO_ZONE
from ditras_spark.inputs.checks import distinct_keys
from ditras_spark.inputs.ids import NOWHERE, first_of, plain_ids, rows_among
from ditras_spark.readers.maps import Shapes, centroids, from_degrees, joined_parts
from ditras_spark.readers.table import InputTable

_AT_THE_CENTROID_M = 1


class _Holdings(NamedTuple):
    """Pairs of a location and a polygon that holds it, if only on its border."""

    location: Integers
    polygon: Integers
    is_inside: Mask


def has_polygons(shapes: Shapes) -> bool:
    return bool((shapely.get_dimensions(shapes.geometries) == 2).any())


def zones_by_polygon(
    table: InputTable, shapes: Shapes, zone_rows: Integers, zones: pa.Array, locations: pd.DataFrame
) -> Integers:
    """Each location's zone. On a shared border, the first zone by name wins.

    Args:
        zone_rows: each polygon's zone, as its row among the zones.
        zones: each polygon's zone, by name.
    """
    source = table.source
    if (is_flat := shapely.get_dimensions(shapes.geometries) != 2).any():
        raise DataError(
            f"{source}: {first_of('zone', zones.filter(is_flat))} has no polygon. Mend or remove "
            "its row."
        )
    held = _holdings(shapes, locations, source)
    own = _own_polygons(table, shapes, locations)
    if not len(held.location) and (own == NOWHERE).all():
        raise _far_apart(shapes, locations, source)
    pairs = pd.DataFrame({"location": held.location, "zone": zone_rows[held.polygon]})
    inside = pairs[held.is_inside & (own[held.location] == NOWHERE)].drop_duplicates()
    shared = inside[inside["location"].duplicated(keep=False)].sort_values(["location", "zone"])
    if len(shared):
        first, second = zones.take(rows_among(pa.array(shared["zone"][:2]), pa.array(zone_rows)))
        ids = locations["location_id"].iloc[shared["location"]]
        raise DataError(
            f"{source}: {first_of('location', ids)} lies in two zones, {first.as_py()!r} and "
            f"{second.as_py()!r}. Give polygons that do not overlap."
        )
    found = pairs.groupby("location")["zone"].min()
    holding = found.reindex(range(len(locations)), fill_value=NO_ZONE).to_numpy()
    return np.where(own == NOWHERE, holding, zone_rows[own])


def lie_in_their_polygons(
    shapes: Shapes, location_rows: Integers, locations: pd.DataFrame, source: str
) -> Mask:
    """For each row of a map, whether the location that it names is in it, or is its centroid."""
    held = _holdings(shapes, locations, source)
    is_held = np.zeros(len(location_rows), bool)
    is_held[held.polygon[location_rows[held.polygon] == held.location]] = True
    at_centroid = _are_centroids(shapes, np.arange(len(is_held)), locations.iloc[location_rows])
    return (is_held | at_centroid) & (location_rows != NOWHERE)


def _holdings(shapes: Shapes, locations: pd.DataFrame, source: str) -> _Holdings:
    """Locations in `x` and `y` are taken to share the projection of the map."""
    axes = axes_of(locations.columns)
    east, north = locations[axes[0]].to_numpy(float), locations[axes[1]].to_numpy(float)
    if axes == SPHERE:
        if shapes.crs is None:
            raise DataError(
                f"{source} is not in degrees and declares no CRS, but the locations are in "
                "degrees. Save it with its CRS; a shapefile needs its .prj file."
            )
        east, north = from_degrees(east, north, shapes.crs)
    points = shapely.STRtree(shapely.points(east, north))
    shapely.prepare(shapes.geometries)
    polygon, location = points.query(shapes.geometries, "intersects")
    is_inside = shapely.contains_xy(shapes.geometries[polygon], east[location], north[location])
    return _Holdings(location, polygon, is_inside)


def _own_polygons(table: InputTable, shapes: Shapes, locations: pd.DataFrame) -> Integers:
    """The polygon that each location was made from, if this map gave the locations too.

    A polygon lies in its own zone, though the centroid of a belt or a bay lies in another.
    """
    rows = table.all_rows
    keys = [name for name in table.header.names if rows[name].type != pa.binary()]
    named = distinct_keys({name: plain_ids(rows[name]) for name in keys}, len(rows) // 2)
    best = np.full(len(locations), NOWHERE)
    for ids in (*named.values(), pa.array(range(len(rows)))):
        polygons = rows_among(id_array(locations), ids)
        if np.sum(polygons != NOWHERE) > np.sum(best != NOWHERE):
            joined = joined_parts(shapes, rows_among(ids, ids))
            polygons[~_are_centroids(joined, polygons, locations)] = NOWHERE
            best = max(best, polygons, key=lambda own: np.sum(own != NOWHERE))
    return best


def _are_centroids(shapes: Shapes, polygons: Integers, locations: pd.DataFrame) -> Mask:
    axes, first, second = centroids(shapes)
    offsets_m = to_points(first, second, axes)[polygons] - points_of(locations)
    return np.linalg.norm(offsets_m, axis=1) < _AT_THE_CENTROID_M


def _far_apart(shapes: Shapes, locations: pd.DataFrame, source: str) -> DataError:
    west, south, east, north = shapely.total_bounds(shapes.geometries)
    axes = axes_of(locations.columns)
    centre = " and ".join(f"{axis} {locations[axis].median():.7g}" for axis in axes)
    return DataError(
        f"{source}: its polygons hold none of the locations. They span {west:.7g} to {east:.7g} "
        f"eastwards and {south:.7g} to {north:.7g} northwards, and the locations lie around "
        f"{centre}. Check the CRS of the polygons, and the order of their coordinates."
    )
