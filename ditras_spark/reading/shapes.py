"""Geometries from GeoJSON, GeoPackage, shapefiles and GeoParquet, in their declared CRS."""

import json
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, SPHERE, Axes
from ditras_spark.reading.formats import Format, read_whole
from ditras_spark.storage.paths import StoragePath

WGS84 = "OGC:CRS84"

_SUFFIXES = {"geopackage": ".gpkg", "shapefile": ".shp", "zip": ".zip", "text": ".geojson"}
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True, eq=False)
class Shapes:
    """One shapely geometry per row of a table. Without a `crs` they are metres on a plane."""

    geometries: NDArray[Any]
    crs: str | None


def read_features(
    path: StoragePath, content: bytes, kind: Format, layer: str | None
) -> tuple[pd.DataFrame, Shapes]:
    """The attributes and geometries of a GIS file, by way of a local copy that GDAL can open."""
    import pyogrio
    import shapely

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, "locations" + _SUFFIXES[kind])
        copy.write_bytes(content)
        if kind == "shapefile":
            _copy_shapefile_parts(path, copy)
        try:
            chosen = _layer(pyogrio.list_layers(copy), layer, path)
            facts, _, geometries, fields = pyogrio.raw.read(copy, layer=chosen, force_2d=True)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            cause = str(error).replace(str(copy), path.name).partition(";")[0]
            raise DataError(f"{path} cannot be read as a map: {cause} Export it again.") from error
    table = pd.DataFrame(dict(zip(facts["fields"], fields, strict=True)), range(len(geometries)))
    return table, _shapes(shapely.from_wkb(geometries, on_invalid="ignore"), facts["crs"])


def _copy_shapefile_parts(path: StoragePath, copy: Path) -> None:
    stem = path.name.rpartition(".")[0]
    for suffix in _SHAPEFILE_PARTS:
        parts = [path.parent / (stem + spelling) for spelling in (suffix, suffix.upper())]
        if part := next((part for part in parts if part.exists()), None):
            copy.with_suffix(suffix).write_bytes(read_whole(part))
        elif suffix in (".shx", ".dbf"):
            raise DataError(f"{path} needs {stem}{suffix} beside it. Copy the whole shapefile.")


def _layer(layers: NDArray[Any], stated: str | None, path: StoragePath) -> str:
    names = [name for name, geometry_type in layers if geometry_type is not None]
    if stated in names or (stated is None and len(names) == 1):
        return stated or names[0]
    if not names:
        raise DataError(f"{path} holds no geometries. Give polygons or points.")
    raise DataError(f"{path} has the layers {', '.join(names)}. Choose one with --layer.")


def geoparquet_features(table: pa.Table, source: str) -> tuple[pd.DataFrame, Shapes]:
    import shapely

    facts = json.loads(table.schema.metadata[b"geo"])
    name = facts["primary_column"]
    column = facts["columns"][name]
    if column["encoding"].upper() != "WKB":
        raise DataError(f"{source} encodes geometries as {column['encoding']}. Save it with WKB.")
    crs = column.get("crs", WGS84)
    geometries = shapely.from_wkb(table[name].to_pylist(), on_invalid="ignore")
    attributes = table.drop_columns(list(facts["columns"])).to_pandas(ignore_metadata=True)
    return attributes, _shapes(geometries, json.dumps(crs) if isinstance(crs, dict) else crs)


def column_shapes(column: pd.Series) -> Shapes:
    """From a column of shapely geometries (as in GeoPandas), WKT or WKB."""
    import shapely

    crs = getattr(column.array, "crs", None)
    values = np.asarray(column.astype(object).where(column.notna(), None))
    for kind, parse in ((str, shapely.from_wkt), (bytes, shapely.from_wkb)):
        if any(isinstance(value, kind) for value in values):
            values = parse(values, on_invalid="ignore")
    return _shapes(values, crs.to_wkt() if crs else None)


def _shapes(geometries: NDArray[Any], crs: str | None) -> Shapes:
    """With no declared CRS, coordinates that could be degrees are degrees."""
    import shapely

    if crs is None or "undefined" in crs[:40].lower():
        points = np.abs(shapely.get_coordinates(geometries))
        crs = WGS84 if (points <= (180, 90)).all() else None
    return Shapes(geometries, crs)


def centroids(shapes: Shapes) -> tuple[Axes, NDArray[np.float64], NDArray[np.float64]]:
    """The axes and the centre of each geometry on them; NaN for a missing one."""
    import pyproj
    import shapely

    geometries = shapes.geometries
    if shapes.crs and pyproj.CRS(shapes.crs).is_geographic:
        geometries = _in_one_piece(geometries)
    east, north = shapely.bounds(shapely.centroid(geometries))[:, :2].T
    if shapes.crs is None:
        return PLANE, east, north
    lon, lat = pyproj.Transformer.from_crs(shapes.crs, WGS84, always_xy=True).transform(east, north)
    return SPHERE, lat, np.where((lon > 180) & (lon <= 360), lon - 360, lon)


def _in_one_piece(geometries: NDArray[Any]) -> NDArray[Any]:
    """Moves the western parts of whatever the 180th meridian cuts next to the eastern ones."""
    import shapely

    west, _, east, _ = shapely.bounds(geometries).T
    cut = (west < -170) & (east > 170) & (shapely.get_num_geometries(geometries) > 1)
    whole = geometries.copy()
    whole[cut] = shapely.transform(geometries[cut], lambda xy: xy + (xy[:, :1] < 0) * (360, 0))
    return whole


def are_polygons(shapes: Shapes) -> bool:
    import shapely

    return bool((shapely.get_dimensions(shapes.geometries) == 2).all())
