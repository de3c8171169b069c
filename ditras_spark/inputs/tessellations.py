"""Territories. Each gives a record its place: a number that sorts as the location's id does.

A record that has none gets minus the code of the reason.
"""

import math
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base.geometry import EARTH_RADIUS_M, Axes, ground_distance_m, to_points
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.inputs import reasons
from ditras_spark.inputs.ids import NOWHERE, similar_id, without_leading_zeros
from ditras_spark.inputs.service_periods import ALWAYS_S
from ditras_spark.readers import cells
from ditras_spark.readers.maps import from_degrees

# A key's number and a time make one integer that sorts by both.
_TIME_BITS = 36
_TIME_LIMITS_S = (-(2**35), 2**35 - 1)

Places = NDArray[np.int64]

_GEOS = threading.Lock()  # a prepared polygon builds its index at first use, unsafely in threads

# A square's id is its row times this plus its column, which stays exact even as a float.
_ROW_STRIDE = 10**8
_PLANE_ORIGIN = 10**7
_HALF_MERIDIAN_M = math.pi * EARTH_RADIUS_M

DEFAULT_MAX_DISTANCE = "10km"


class Finder(Protocol):
    def find(self, first: Floats, second: Floats) -> Places:
        """The place of each point, or `NOWHERE`."""


@dataclass
class NearestFinder:
    points: Floats
    axes: Axes
    max_distance_m: float

    @cached_property
    def _index(self) -> tuple[Any, Places]:
        """Of coincident locations only the first is indexed, which has the smallest id."""
        from scipy.spatial import cKDTree

        distinct, places = np.unique(self.points, axis=0, return_index=True)
        return cKDTree(distinct), places

    def find(self, first: Floats, second: Floats) -> Places:
        tree, places = self._index
        straight_m, nearest = tree.query(to_points(first, second, self.axes))
        is_near = ground_distance_m(straight_m, self.axes) <= self.max_distance_m
        return np.where(is_near, places[nearest], NOWHERE)


@dataclass
class PolygonFinder:
    """Points move into the polygons' CRS, where their edges are straight.

    Attributes:
        crs: None if the points are already in it.
    """

    polygons_wkb: NDArray[Any]
    crs: str | None

    @cached_property
    def _index(self) -> Any:
        import shapely

        polygons = shapely.from_wkb(self.polygons_wkb)
        shapely.prepare(polygons)
        return shapely.STRtree(polygons)

    def find(self, first: Floats, second: Floats) -> Places:
        """On a shared border or in an overlap, the smallest id wins."""
        import shapely

        east, north = from_degrees(first, second, self.crs) if self.crs else (first, second)
        points = shapely.points(east, north)
        with _GEOS:
            point, polygon = self._index.query(points)
            shapes = self._index.geometries[polygon]
            inside = shapely.intersects_xy(shapes, east[point], north[point])
        places = np.full(len(first), len(self.polygons_wkb))
        np.minimum.at(places, point[inside], polygon[inside])
        return np.where(places < len(self.polygons_wkb), places, NOWHERE)


@dataclass
class H3Finder:
    resolution: int

    def find(self, first: Floats, second: Floats) -> Places:
        """The h3 library has no call for arrays, so each distinct position costs one call."""
        from h3.api.basic_int import latlng_to_cell

        distinct, inverse = np.unique(first + 1j * second, return_inverse=True)
        cells = np.frompyfunc(latlng_to_cell, 3, 1)(distinct.real, distinct.imag, self.resolution)
        return cells.astype(np.int64)[inverse]


class Tessellation(ABC):
    """`miss` is the reason for a record that has no place in it."""

    miss: str = reasons.OUTSIDE_TERRITORY

    def places_at(self, first: Floats, second: Floats, wanted: Mask) -> Places:
        """Only the `wanted` positions are looked up."""
        places = np.full(len(first), NOWHERE)
        if wanted.any():
            places[wanted] = self._find(first[wanted], second[wanted])
        return np.where(places == NOWHERE, -reasons.CODES[self.miss], places)

    def _find(self, first: Floats, second: Floats) -> Places:
        raise NotImplementedError("this territory goes by ids")

    def places_of_ids(self, ids: pa.Array, wall_s: Integers) -> Places:
        raise NotImplementedError("this territory goes by positions")

    def similar_id(self, typed: str) -> str | None:
        """A location's id that differs from `typed` only in how it is written."""
        return None

    @abstractmethod
    def locations(self, visited: Places) -> pd.DataFrame:
        """Its locations in order, with their `place`."""


class ListedTessellation(Tessellation):
    """The locations of a table. A place is a row number."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table.assign(place=np.arange(len(table)))

    def locations(self, visited: Places) -> pd.DataFrame:
        return self.table


class ByPosition(ListedTessellation):
    def __init__(self, table: pd.DataFrame, finder: Finder, miss: str) -> None:
        super().__init__(table)
        self._finder = finder
        self.miss = miss

    def _find(self, first: Floats, second: Floats) -> Places:
        return self._finder.find(first, second)


class ById(ListedTessellation):
    """Unless both sides hold integers, ids match as text: `007` is not 7.

    The parts of a cell's identity are numbers, so in an id that `has_parts`, 01 is 1.
    """

    miss = reasons.UNKNOWN_LOCATION

    def __init__(self, table: pd.DataFrame, keys: pd.DataFrame, *, has_parts: bool) -> None:
        super().__init__(table)
        periods = keys.merge(self.table[["location_id", "place"]], how="left")
        periods["place"] = periods["place"].fillna(-reasons.CODES[reasons.NO_POSITION])
        periods["number"], self._keys = pd.factorize(periods["key"])
        self._periods = periods.astype({"place": np.int64}).sort_values(["number", "from_s"])
        self._is_dated = bool((keys[["from_s", "to_s"]] != ALWAYS_S).any(axis=None))
        self._has_parts = has_parts

    def places_of_ids(self, ids: pa.Array, wall_s: Integers) -> Places:
        numbers = self._key_numbers(ids)
        if self._is_dated:
            places = self._places_in_service(numbers, wall_s)
        else:
            places = self._periods["place"].to_numpy().take(numbers)
        places[numbers < 0] = -reasons.CODES[self.miss]
        return places

    def similar_id(self, typed: str) -> str | None:
        return similar_id(typed, pa.array(self._texts, pa.string()))

    def _key_numbers(self, ids: pa.Array) -> Integers:
        """-1 for an id that is not listed."""
        if ids.type == pa.int64() and self._keys.dtype == np.int64:
            return self._integers.get_indexer(cells.integers(ids))
        encoded = ids.cast(pa.string()).fill_null("").dictionary_encode()
        numbers = self._texts.get_indexer(encoded.dictionary.to_pandas())
        if self._has_parts and (numbers < 0).any() and self._unpadded.is_unique:
            unpadded = without_leading_zeros(encoded.dictionary).to_pandas()
            numbers = self._unpadded.get_indexer(unpadded)
        return numbers[encoded.indices.to_numpy()]

    def _places_in_service(self, numbers: Integers, wall_s: Integers) -> Places:
        periods = self._periods
        starts = _in_order(periods["number"].to_numpy(), periods["from_s"].to_numpy())
        latest = periods.iloc[np.searchsorted(starts, _in_order(numbers, wall_s), "right") - 1]
        serves = (
            (latest["number"] == numbers) & (latest["from_s"] <= wall_s) & (wall_s < latest["to_s"])
        )
        return np.where(serves, latest["place"], -reasons.CODES[reasons.OUT_OF_SERVICE])

    @cached_property
    def _integers(self) -> pd.Index:
        return _ready(self._keys)

    @cached_property
    def _texts(self) -> pd.Index:
        return _ready(self._keys.astype(str))

    @cached_property
    def _unpadded(self) -> pd.Index:
        return _ready(pd.Index(without_leading_zeros(pa.array(self._texts)).to_pandas()))


class Merged(ListedTessellation):
    """Each location stands for some of the `cells`. `rows` has each cell's."""

    def __init__(self, cells: ListedTessellation, rows: Integers, table: pd.DataFrame) -> None:
        super().__init__(table)
        self._cells = cells
        self._rows = rows
        self.miss = cells.miss

    def places_at(self, first: Floats, second: Floats, wanted: Mask) -> Places:
        return self._merged(self._cells.places_at(first, second, wanted))

    def places_of_ids(self, ids: pa.Array, wall_s: Integers) -> Places:
        return self._merged(self._cells.places_of_ids(ids, wall_s))

    def similar_id(self, typed: str) -> str | None:
        return self._cells.similar_id(typed)

    def _merged(self, cells: Places) -> Places:
        return np.where(cells < 0, cells, self._rows.take(cells, mode="clip"))


def _ready(keys: pd.Index) -> pd.Index:
    """A copy with its hash table built, which pandas would do at first use, unsafely in threads."""
    own = keys.copy(deep=True)
    own.get_indexer_for(own[:1])
    return own


def _in_order(numbers: Integers, times_s: Integers) -> Integers:
    return (numbers << _TIME_BITS) + times_s.clip(*_TIME_LIMITS_S)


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
        column = _floor(first / self._side_m) + _PLANE_ORIGIN
        row = _floor(second / self._side_m) + _PLANE_ORIGIN
        return row * _ROW_STRIDE + column

    def locations(self, visited: Places) -> pd.DataFrame:
        row, column = np.divmod(visited, _ROW_STRIDE)
        x = (column - _PLANE_ORIGIN + 0.5) * self._side_m
        y = (row - _PLANE_ORIGIN + 0.5) * self._side_m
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
