"""Locations in the coordinates that a format needs."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.frames import to_pandas, to_spark
from ditras_spark.base.geometry import PLANE, SPHERE, axes_of
from ditras_spark.base.schemas import location_id_type

# ns-2 refuses a destination on the edge of its world.
WORLD_MARGIN_M = 1.0


def in_degrees(dataset: Dataset, crs: str | None) -> pd.DataFrame:
    """`location_id`, `lat` and `lon`."""
    locations = dataset.locations
    if dataset.axes == SPHERE:
        return locations[["location_id", *SPHERE]]
    if crs is None:
        raise ConfigError(
            "This format needs latitude and longitude, but the dataset has x and y. Give their "
            "--crs, such as EPSG:32632, or use --format slots, ditras or geoparquet."
        )
    lon, lat = _transformed(locations["x"], locations["y"], crs, "EPSG:4326")
    if not (np.isfinite(lon) & np.isfinite(lat)).all():
        raise ConfigError(f"Some of the dataset's x and y lie outside {crs}. Check --crs.")
    return pd.DataFrame({"location_id": locations["location_id"], "lat": lat, "lon": lon})


def in_a_world(dataset: Dataset) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The visited locations in positive metres, and what leads back from there."""
    visited = to_pandas(dataset.stays.select("location_id").distinct())["location_id"]
    locations = dataset.locations[dataset.locations["location_id"].isin(visited)]
    projection = None if dataset.axes == PLANE else _local_projection(locations)
    if projection is None:
        metres = locations[list(PLANE)].to_numpy().T
    else:
        metres = _transformed(locations["lon"], locations["lat"], "EPSG:4326", projection)
    corner = np.floor(metres.min(axis=1)) - WORLD_MARGIN_M
    x, y = (metres - corner[:, None]).round(2)
    size = [int(np.ceil(axis.max() + WORLD_MARGIN_M)) for axis in (x, y)]
    world = {"size_m": size, "corner_m": corner.tolist(), "projection": projection}
    return pd.DataFrame({"location_id": locations["location_id"], "x": x, "y": y}), world


def _middle_lon(locations: pd.DataFrame) -> float:
    """On either side of the date line."""
    return np.degrees(np.angle(np.exp(1j * np.radians(locations["lon"].to_numpy())).sum()))


def _local_projection(locations: pd.DataFrame) -> str:
    """Equidistant from the middle of the locations."""
    lon = _middle_lon(locations)
    return f"+proj=aeqd +lat_0={locations['lat'].mean():.4f} +lon_0={lon:.4f} +datum=WGS84"


def _transformed(east: pd.Series, north: pd.Series, source: str, target: str) -> np.ndarray:
    from pyproj import Transformer

    transformer = Transformer.from_crs(source, target, always_xy=True)
    return np.array(transformer.transform(east.tolist(), north.tolist()))


def placed(stays: DataFrame, positions: pd.DataFrame) -> DataFrame:
    """`stays` with these coordinates in place of any that they have."""
    axes = [(axis, pa.float64()) for axis in axes_of(positions.columns)]
    schema = pa.schema([("location_id", location_id_type(positions)), *axes])
    table = to_spark(stays.sparkSession, positions, schema)
    return stays.drop(*PLANE, *SPHERE).join(F.broadcast(table), "location_id", "inner")


def in_metres(dataset: Dataset, crs: str | None) -> tuple[np.ndarray, str | None]:
    """A row of x and one of y, with the code of their system: for degrees, their zone of UTM."""
    from pyproj import CRS

    locations = dataset.locations
    if dataset.axes == PLANE:
        code = crs and CRS.from_user_input(crs).to_authority()
        return locations[list(PLANE)].to_numpy().T, ":".join(code) if code else None
    zone = int((_middle_lon(locations) + 180) // 6) % 60 + 1
    utm = f"EPSG:{(32600 if locations['lat'].mean() >= 0 else 32700) + zone}"
    return _transformed(locations["lon"], locations["lat"], "EPSG:4326", utm), utm
