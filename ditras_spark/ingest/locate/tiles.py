"""Territories made of tiles. A tile's id depends on nothing but where it is and its size."""

import math

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.geometry import EARTH_RADIUS_M
from ditras_spark.ingest.locate.finders import H3Finder, Places
from ditras_spark.ingest.locate.tessellations import Tessellation, if_usable, with_found_place

# A square's id is its row times this plus its column, which stays exact even as a float.
_ROW_STRIDE = 10**8
_PLANE_ORIGIN = 10**7
_HALF_MERIDIAN_M = math.pi * EARTH_RADIUS_M


class H3Cells(Tessellation):
    def __init__(self, resolution: int) -> None:
        self._finder = H3Finder(resolution)

    def _with_place(self, records: DataFrame) -> DataFrame:
        return with_found_place(records, self._finder)

    def locations(self, visited: Places) -> pd.DataFrame:
        import h3

        ids = [h3.int_to_str(cell) for cell in visited.tolist()]
        lat, lon = np.array([h3.cell_to_latlng(cell) for cell in ids]).T
        return pd.DataFrame({"location_id": ids, "lat": lat, "lon": lon, "place": visited})


class PlaneSquares(Tessellation):
    def __init__(self, side_m: float) -> None:
        self._side_m = side_m

    def _with_place(self, records: DataFrame) -> DataFrame:
        column, row = (
            F.floor(if_usable(axis) / self._side_m) + _PLANE_ORIGIN for axis in ("first", "second")
        )
        return records.withColumn("place", row * _ROW_STRIDE + column)

    def locations(self, visited: Places) -> pd.DataFrame:
        y, x = ((i - _PLANE_ORIGIN + 0.5) * self._side_m for i in np.divmod(visited, _ROW_STRIDE))
        return pd.DataFrame({"location_id": visited, "x": x, "y": y, "place": visited})


class GlobeSquares(Tessellation):
    """Bands of latitude, each cut into the whole number of squares that fits round it.

    No projection is involved, so a side is the same number of metres at any latitude.
    """

    def __init__(self, side_m: float) -> None:
        self._rows = max(1, round(_HALF_MERIDIAN_M / side_m))

    def _with_place(self, records: DataFrame) -> DataFrame:
        northing = (if_usable("first") + 90) / 180 * self._rows
        row = F.floor(F.when(northing >= self._rows, self._rows - 1).otherwise(northing))
        columns = F.ceil(2 * self._rows * F.sin((row + 0.5) / self._rows * math.pi) - 0.25)
        column = F.floor((if_usable("second") + 180) / 360 * columns) % columns
        return records.withColumn("place", row * _ROW_STRIDE + column)

    def locations(self, visited: Places) -> pd.DataFrame:
        row, column = np.divmod(visited, _ROW_STRIDE)
        columns = np.ceil(2 * self._rows * np.sin((row + 0.5) / self._rows * math.pi) - 0.25)
        lat, lon = (row + 0.5) / self._rows * 180 - 90, (column + 0.5) / columns * 360 - 180
        return pd.DataFrame({"location_id": visited, "lat": lat, "lon": lon, "place": visited})
