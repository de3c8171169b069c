"""Ways as a directed graph, cut at junctions and where locations join it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ditras_spark.applications.routes.osm import Ways
from ditras_spark.applications.routes.tags import NO_STOPPING
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.geometry import SPHERE, ground_distance_m, to_points
from ditras_spark.config.settings import suggestion
from ditras_spark.core.arrays import Floats, Integers, Marks, expanded

OFF_THE_MAP = -1

# A location joins the main network if that is at most so much further than the nearest road. The
# nearest may be a one-way stub at the edge of the extract, or a car park with no way out.
_DETOUR_TO_THE_MAIN_NETWORK_M = 200


@dataclass(frozen=True, eq=False)
class Shapes:
    """Road r runs through the rows `first[r]` to `last[r]` of `lon_lat`, upwards or downwards."""

    lon_lat: Floats
    first: Integers
    last: Integers

    def lines(self, roads: Integers, line: Integers) -> np.ndarray:
        """Joins the roads of each `line`, which numbers them from 0 and in order."""
        first, last = self.first[roads], self.last[roads]
        road, step = expanded(np.abs(last - first) + 1)
        is_new = (step > 0) | (np.diff(line, prepend=-1) > 0)[road]
        rows = first[road] + np.sign(last - first)[road] * step
        return shapely.linestrings(self.lon_lat[rows[is_new]], indices=line[road[is_new]])


@dataclass(frozen=True, eq=False)
class Network:
    """A road is one direction of a way between two vertices.

    Attributes:
        roads: a row a road, by `road_id`. `tail` and `head` are vertices.
        vertex: per location, or `OFF_THE_MAP`.
        vertex_lon_lat: per vertex.
    """

    roads: pd.DataFrame
    shapes: Shapes
    vertex: Integers
    vertex_lon_lat: Floats


def network_of(ways: Ways, places: pd.DataFrame, reach_m: float, source: str) -> Network:
    """`places` has `lat` and `lon`. Each joins the nearest node of a road within `reach_m`."""
    points, is_placed = _points(ways.lon_lat), ~np.isnan(ways.lon_lat[:, 0])
    goes_on = (np.diff(ways.way) == 0) & is_placed[:-1] & is_placed[1:]
    if not goes_on.any():
        raise DataError(f"{source} has no road for cars. Give an extract with highways and nodes.")
    is_used = np.append(goes_on, False) | np.append(False, goes_on)
    node = np.unique(ways.node_ids, return_inverse=True)[1]
    joined_at = _nearest_rows(ways, points, node, goes_on, is_used, places, reach_m)
    is_vertex = np.bincount(node, is_used) > 1
    is_vertex[node[joined_at[joined_at != OFF_THE_MAP]]] = True
    is_vertex[node[is_used & ~(np.append(goes_on, False) & np.append(False, goes_on))]] = True
    cuts, vertex = np.flatnonzero(is_vertex[node] & is_used), np.cumsum(is_vertex) - 1
    first, last = cuts[:-1][goes_on[cuts[:-1]]], cuts[1:][goes_on[cuts[:-1]]]
    steps_m = ground_distance_m(np.linalg.norm(np.diff(points, axis=0), axis=1), SPHERE)
    so_far_m = np.append(0, np.cumsum(np.where(goes_on, steps_m, 0)))
    first, last, speeds = _directed(ways, first, last)
    roads = ways.table.iloc[ways.way[first]][["way_id", "name", "highway"]].reset_index(drop=True)
    roads = roads.assign(
        from_node=ways.node_ids[first],
        to_node=ways.node_ids[last],
        length_m=np.abs(so_far_m[last] - so_far_m[first]),
        speed_kmh=speeds,
        tail=vertex[node[first]],
        head=vertex[node[last]],
    )
    positions = np.empty((is_vertex.sum(), 2))
    positions[vertex[node[cuts]]] = ways.lon_lat[cuts]
    of_places = np.where(joined_at == OFF_THE_MAP, OFF_THE_MAP, vertex[node[joined_at]])
    return Network(roads, Shapes(ways.lon_lat, first, last), of_places, positions)


def closed_roads(roads: pd.DataFrame, wanted: Sequence[str], source: str) -> Marks:
    """Each of `wanted` is the id of a way, or the name of a street."""
    closed = np.zeros(len(roads), np.bool_)
    for text in wanted:
        found = roads["name"].str.casefold() == text.strip().casefold()
        found |= roads["way_id"].astype(str) == text.strip()
        if not text.strip() or not found.any():
            raise ConfigError(
                f"--close {text!r} is neither the id nor the name of a road for cars in {source}."
                + suggestion(text, roads["name"].str.lower().unique())
            )
        closed |= found.to_numpy()
    return closed


def _points(lon_lat: Floats) -> Floats:
    return to_points(lon_lat[:, 1], lon_lat[:, 0], SPHERE)


def _directed(ways: Ways, first: Integers, last: Integers) -> tuple[Integers, Integers, Floats]:
    """From stretches of ways: both directions of each, as far as they are allowed."""
    speeds = ways.table[["along_kmh", "against_kmh"]].to_numpy(np.float64)[ways.way[first]]
    ends = np.stack([first, last], axis=1)
    return ends[speeds > 0], ends[:, ::-1][speeds > 0], speeds[speeds > 0]


def _nearest_rows(
    ways: Ways,
    points: Floats,
    node: Integers,
    goes_on: Marks,
    is_used: Marks,
    places: pd.DataFrame,
    reach_m: float,
) -> Integers:
    steps = np.flatnonzero(goes_on)
    tails, heads, _ = _directed(ways, steps, steps + 1)
    graph = csr_array((np.ones(len(tails)), (node[tails], node[heads])), (node.max() + 1,) * 2)
    part = connected_components(graph, connection="strong")[1]
    may_stop = is_used & ~ways.table["highway"].isin(NO_STOPPING).to_numpy()[ways.way]
    may_stop = may_stop if may_stop.any() else is_used
    sizes = np.bincount(part)[part[node]] * may_stop
    wanted = _points(places[["lon", "lat"]].to_numpy(np.float64))

    def nearest(kept: Marks) -> tuple[Floats, Integers]:
        apart_m, index = KDTree(points[kept]).query(wanted)
        return apart_m, np.flatnonzero(kept)[index]

    (any_m, any_row), (main_m, main_row) = nearest(may_stop), nearest(sizes == sizes.max())
    takes_main = main_m <= np.minimum(any_m + _DETOUR_TO_THE_MAIN_NETWORK_M, reach_m)
    return np.where(any_m > reach_m, OFF_THE_MAP, np.where(takes_main, main_row, any_row))
