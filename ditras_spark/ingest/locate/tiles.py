"""Territories made of tiles. A tile's id depends on nothing but where it is and its size."""

import math

import numpy as np
import pandas as pd

from ditras_spark.base.geometry import EARTH_RADIUS_M
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.ingest.locate.finders import H3Finder, Places
from ditras_spark.ingest.locate.tessellations import Tessellation

# A square's id is its row times this plus its column, which stays exact even as a float.
_ROW_STRIDE = 10**8
_PLANE_ORIGIN = 10**7
_HALF_MERIDIAN_M = math.pi * EARTH_RADIUS_M


class H3Cells(Tessellation):
    def __init__(self, resolution: int) -> None:
        self._finder = H3Finder(resolution)

    def _find(self, first: Floats, second: Floats) -> Places:
        return self._finder.find(first, second)

    def locations(self, visited: Places) -> pd.DataFrame:
        import h3

        ids = [h3.int_to_str(cell) for cell in visited.tolist()]
        lat, lon = np.array([h3.cell_to_latlng(cell) for cell in ids]).T
        return pd.DataFrame({"location_id": ids, "lat": lat, "lon": lon, "place": visited})


class PlaneSquares(Tessellation):
    def __init__(self, side_m: float) -> None:
        self._side_m = side_m

    def _find(self, first: Floats, second: Floats) -> Places:
        column, row = (_floor(axis / self._side_m) + _PLANE_ORIGIN for axis in (first, second))
        return row * _ROW_STRIDE + column

    def locations(self, visited: Places) -> pd.DataFrame:
        y, x = ((i - _PLANE_ORIGIN + 0.5) * self._side_m for i in np.divmod(visited, _ROW_STRIDE))
        return pd.DataFrame({"location_id": visited, "x": x, "y": y, "place": visited})


class GlobeSquares(Tessellation):
    """Bands of latitude, each cut into the whole number of squares that fits round it.

    No projection is involved, so a side is the same number of metres at any latitude.
    """

    def __init__(self, side_m: float) -> None:
        self._rows = max(1, round(_HALF_MERIDIAN_M / side_m))

    def _columns_in(self, row: Integers) -> Integers:
        round_the_band = 2 * self._rows * np.sin((row + 0.5) / self._rows * math.pi)
        return np.ceil(round_the_band - 0.25).astype(np.int64)

    def _find(self, first: Floats, second: Floats) -> Places:
        row = np.minimum(_floor((first + 90) / 180 * self._rows), self._rows - 1)
        columns = self._columns_in(row)
        return row * _ROW_STRIDE + _floor((second + 180) / 360 * columns) % columns

    def locations(self, visited: Places) -> pd.DataFrame:
        row, column = np.divmod(visited, _ROW_STRIDE)
        lat = (row + 0.5) / self._rows * 180 - 90
        lon = (column + 0.5) / self._columns_in(row) * 360 - 180
        return pd.DataFrame({"location_id": visited, "lat": lat, "lon": lon, "place": visited})


def _floor(numbers: Floats) -> Integers:
    return np.floor(numbers).astype(np.int64)
