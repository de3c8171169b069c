"""Finding the location of points, in arrays."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ditras_spark.base.geometry import Axes, ground_distance_m, to_points
from ditras_spark.core.arrays import Floats

Places = NDArray[np.int64]

NOWHERE = -1

_GEOS = threading.Lock()  # a prepared polygon builds its index at first use, unsafely in threads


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

    @cached_property
    def _projection(self) -> Any:
        import pyproj

        return pyproj.Transformer.from_crs("OGC:CRS84", self.crs, always_xy=True)

    def find(self, first: Floats, second: Floats) -> Places:
        """On a shared border or in an overlap, the smallest id wins."""
        import shapely

        east, north = self._projection.transform(second, first) if self.crs else (first, second)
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
