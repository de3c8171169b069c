"""Geometries from GeoJSON, GeoPackage, shapefiles and GeoParquet, in their declared CRS."""

import json
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, SPHERE, Axes
from ditras_spark.base.tables import as_arrow
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.readers.formats import Format, read_whole
from ditras_spark.readers.options import LocationFileOptions
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.temporary import temporary_folder

WGS84 = "OGC:CRS84"

_GEOMETRY = "geometry"
_HEXADECIMAL = re.compile(r"[0-9A-Fa-f]{42,}")
_SRID = re.compile(r"\s*SRID=(\d+)", re.IGNORECASE)
_SUFFIXES = {"geopackage": ".gpkg", "shapefile": ".shp", "zip": ".zip", "text": ".geojson"}
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True, eq=False)
class Shapes:
    """One shapely geometry per row of a table. Without a `crs` they are metres on a plane."""

    geometries: NDArray[Any]
    crs: str | None


def read_features(
    path: StoragePath, content: bytes, kind: Format, options: LocationFileOptions
) -> pa.Table:
    """A GIS file as GeoParquet would have it, by way of a local copy that GDAL can open."""
    import pyogrio

    with temporary_folder() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, "locations" + _SUFFIXES[kind])
        copy.write_bytes(content)
        if kind == "shapefile":
            _copy_shapefile_parts(path, copy)
        try:
            chosen = _layer(pyogrio.list_layers(copy), options, path)
            facts, numbers, geometries, fields = pyogrio.raw.read(
                copy, layer=chosen, force_2d=True, return_fids=True
            )
            number_column = pyogrio.read_info(copy, layer=chosen)["fid_column"]
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            cause = str(error).replace(str(copy), path.name).partition(";")[0]
            raise DataError(f"{path} cannot be read as a map: {cause} Export it again.") from error
    table = pd.DataFrame(dict(zip(facts["fields"], fields, strict=True)), range(len(geometries)))
    # GDAL keeps a GeoPackage's key and GeoJSON's whole ids apart from the attributes.
    is_stated = number_column or not np.array_equal(numbers, range(len(numbers)))
    if is_stated and number_column not in table:
        table[number_column or "fid"] = numbers
    rows = as_arrow(
        table.drop(columns=_GEOMETRY, errors="ignore").assign(**{_GEOMETRY: geometries})
    )
    geo = {"primary_column": _GEOMETRY, "columns": {_GEOMETRY: {"crs": facts["crs"]}}}
    return rows.replace_schema_metadata({"geo": json.dumps(geo)})


def _copy_shapefile_parts(path: StoragePath, copy: Path) -> None:
    stem = path.name.rpartition(".")[0]
    for suffix in _SHAPEFILE_PARTS:
        parts = [path.parent / (stem + spelling) for spelling in (suffix, suffix.upper())]
        if part := next((part for part in parts if part.exists()), None):
            copy.with_suffix(suffix).write_bytes(read_whole(part))
        elif suffix in (".shx", ".dbf"):
            raise DataError(f"{path} needs {stem}{suffix} beside it. Copy the whole shapefile.")


def _layer(layers: NDArray[Any], options: LocationFileOptions, path: StoragePath) -> str:
    stated = options.layer
    names = [name for name, geometry_type in layers if geometry_type is not None]
    if stated in names or (stated is None and len(names) == 1):
        return stated or names[0]
    if not names:
        raise DataError(f"{path} holds no geometries. Give polygons or points.")
    cure = options.cure("Choose one with --layer", "Save one as a file of its own")
    raise DataError(f"{path} has the layers {', '.join(names)}. {cure}.")


def declared_crs(metadata: Mapping[bytes, bytes] | None) -> dict[str, str | None]:
    """GeoParquet's geometry columns, the primary one first, each with its CRS."""
    facts = json.loads((metadata or {}).get(b"geo", "{}"))
    columns = sorted(
        facts.get("columns", {}).items(), key=lambda c: c[0] != facts["primary_column"]
    )
    stated = {name: column.get("crs", WGS84) for name, column in columns}
    return {name: json.dumps(crs) if isinstance(crs, dict) else crs for name, crs in stated.items()}


def with_wkb(table: pa.Table, source: str) -> pa.Table:
    """GeoParquet, with its primary geometries as WKB."""
    name = next(iter(declared_crs(table.schema.metadata)), None)
    if name not in table.column_names:
        return table
    column = table[name].combine_chunks()
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    if pa.types.is_struct(column.type):
        import shapely

        x, y, *_ = [axis.to_numpy(zero_copy_only=False) for axis in column.flatten()]
        column = pa.array(shapely.to_wkb(shapely.points(x, y)))
    elif pa.types.is_nested(column.type):
        raise DataError(f"{source} encodes its geometries as GeoArrow. Save it with WKB.")
    return table.set_column(table.column_names.index(name), name, column)


def column_shapes(column: pa.Array, declared: str | None = None) -> Shapes | None:
    """From WKT or WKB; None if no cell holds either."""
    geometries, srid = parsed_geometries(column.to_pandas())
    if all(one is None for one in geometries):
        return None
    crs = declared or srid
    if crs is None or "undefined" in crs[:40].lower():
        crs = WGS84 if _could_be_degrees(geometries) else None
    return Shapes(geometries, crs)


def parsed_geometries(column: pd.Series) -> tuple[NDArray[Any], str | None]:
    """Of WKT, WKB or WKB in hexadecimal, with the CRS that PostGIS adds; None if unreadable."""
    import shapely

    values = np.array(column.astype(object).where(column.notna(), None))
    is_text = np.array([isinstance(value, str) for value in values], bool)
    is_binary = np.array([isinstance(value, bytes | bytearray) for value in values], bool)
    is_wkt = is_text.copy()
    is_wkt[is_text] = [not _HEXADECIMAL.fullmatch(text) for text in values[is_text]]
    is_wkb = (is_text & ~is_wkt) | is_binary
    parts = [text.rpartition(";") for text in values[is_wkt]]
    prefixes = {prefix for prefix, _, _ in parts}
    srids = {int(found[1]) for prefix in prefixes if (found := _SRID.match(prefix))}
    values[is_wkt] = shapely.from_wkt([wkt for _, _, wkt in parts], on_invalid="ignore")
    values[is_binary] = np.frompyfunc(bytes, 1, 1)(values[is_binary])
    values[is_wkb] = shapely.from_wkb(values[is_wkb], on_invalid="ignore")
    srids |= set(np.unique(shapely.get_srid(values[is_wkb])).tolist())
    values[~shapely.is_geometry(values)] = None
    codes = [f"EPSG:{srid}" for srid in sorted(srids) if srid > 0]
    if len(codes) > 1:
        raise DataError(f"The geometries mix {codes[0]} and {codes[1]}. Save them in one CRS.")
    return values, next(iter(codes), None)


def _could_be_degrees(geometries: NDArray[Any]) -> bool:
    """One slip does not turn a whole map into metres."""
    import shapely

    fits = (np.abs(shapely.get_coordinates(geometries)) <= (180, 90)).all(axis=1)
    return bool(fits.sum() >= 0.9 * len(fits))


def in_stated_crs(shapes: Shapes | None, stated: str | None) -> Shapes | None:
    """`--crs` serves metres with no CRS. GeoJSON claims degrees whatever it holds."""
    if shapes is None or stated is None:
        return shapes
    lacks_crs = shapes.crs is None or (
        is_geographic(shapes.crs) and not _could_be_degrees(shapes.geometries)
    )
    return Shapes(shapes.geometries, stated) if lacks_crs else shapes


def is_geographic(crs: str | None) -> bool:
    if crs is None:
        return False
    import pyproj

    return pyproj.CRS(crs).is_geographic


def to_degrees(east: Floats, north: Floats, crs: str) -> tuple[Floats, Floats]:
    """Latitudes and longitudes on WGS84."""
    lon, lat = _transformer(crs, WGS84).transform(east, north)
    return lat, np.where((lon > 180) & (lon <= 360), lon - 360, lon)


def from_degrees(lat: Floats, lon: Floats, crs: str) -> tuple[Floats, Floats]:
    """East and north in that CRS."""
    return _transformer(WGS84, crs).transform(lon, lat)


@cache
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def centroids(shapes: Shapes) -> tuple[Axes, Floats, Floats]:
    """The axes and the centre of each geometry on them; NaN for a missing one."""
    import shapely

    geometries = shapes.geometries
    if is_geographic(shapes.crs):
        geometries = _in_one_piece(geometries)
    east, north = shapely.bounds(shapely.centroid(geometries))[:, :2].T
    return (SPHERE, *to_degrees(east, north, shapes.crs)) if shapes.crs else (PLANE, east, north)


def _in_one_piece(geometries: NDArray[Any]) -> NDArray[Any]:
    """Moves the western parts of whatever the 180th meridian cuts next to the eastern ones."""
    import shapely

    west, _, east, _ = shapely.bounds(geometries).T
    cut = (west < -170) & (east > 170) & (shapely.get_num_geometries(geometries) > 1)
    whole = geometries.copy()
    whole[cut] = shapely.transform(
        geometries[cut], lambda xy: np.where(xy[:, :1] < 0, xy + np.array([360, 0]), xy)
    )
    return whole


def joined_parts(shapes: Shapes, groups: Integers) -> Shapes:
    """In each row, the union of all rows of its group."""
    import shapely

    joined = shapes.geometries.copy()
    for rows in pd.Series(groups).groupby(groups).indices.values():
        if len(rows) > 1:
            joined[rows] = shapely.union_all(shapely.make_valid(shapes.geometries[rows]))
    return Shapes(joined, shapes.crs)


def are_polygons(shapes: Shapes) -> bool:
    import shapely

    return bool((shapely.get_dimensions(shapes.geometries) == 2).all())
