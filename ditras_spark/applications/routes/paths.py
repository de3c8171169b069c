"""Fastest paths, on the executors: one run of SciPy's Dijkstra for each origin."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ditras_spark.applications.routes.network import Network, Shapes
from ditras_spark.core.arrays import Floats, Integers, Marks, starts_run
from ditras_spark.core.users import Batches

# A pair with no path has nulls. `entries_s` is when each of `roads` is entered, from the start.
PATHS = pa.schema(
    {
        **dict.fromkeys(("tail", "head"), pa.int64()),
        **dict.fromkeys(("distance_m", "duration_s"), pa.float64()),
        "geometry": pa.binary(),
        "roads": pa.list_(pa.int32()),
        "entries_s": pa.list_(pa.float32()),
    }
)


@dataclass(frozen=True, eq=False)
class Router:
    """`keys` are tail × vertices + head in order, and `road` is the fastest one for each."""

    graph: csr_array
    keys: Integers
    road: Integers
    length_m: Floats
    time_s: Floats
    shapes: Shapes
    vertex_lon_lat: Floats

    def paths(self, pairs: Batches) -> Batches:
        """`pairs` has `tail` and `head`, sorted by the first."""
        for batch in filter(len, pairs):
            tails, heads = batch["tail"].to_numpy(), batch["head"].to_numpy()
            firsts = np.flatnonzero(starts_run(tails))
            for tail, own in zip(tails[firsts], np.split(heads, firsts[1:]), strict=True):
                yield from self._paths_from(int(tail), own)

    def _paths_from(self, tail: int, heads: Integers) -> Iterator[pa.RecordBatch]:
        times_s, before = dijkstra(self.graph, indices=tail, return_predecessors=True)
        path, roads = self._traced(before.astype(np.int64), heads)
        size, sizes = len(heads), np.bincount(path, minlength=len(heads))
        offsets, time_s = np.append(0, sizes.cumsum()).astype(np.int32), self.time_s[roads]
        so_far_s = np.append(0, time_s.cumsum())
        # A trip that stays at one vertex is a line of no length.
        lines = np.full(size, shapely.linestrings(self.vertex_lon_lat[[tail, tail]]))
        if len(path):
            lines[sizes > 0] = self.shapes.lines(roads, np.cumsum(starts_run(path)) - 1)
        lost = np.isinf(times_s[heads])
        columns = [
            np.full(size, tail),
            heads,
            *(
                pa.array(np.bincount(path, v, size), pa.float64(), mask=lost)
                for v in (self.length_m[roads], time_s)
            ),
            pa.array(shapely.to_wkb(lines), pa.binary(), mask=lost),
            pa.ListArray.from_arrays(offsets, roads.astype(np.int32)),
            pa.ListArray.from_arrays(
                offsets, (so_far_s[:-1] - so_far_s[offsets[path]]).astype(np.float32)
            ),
        ]
        yield pa.record_batch(columns, schema=PATHS)

    def _traced(self, before: Integers, heads: Integers) -> tuple[Integers, Integers]:
        """Each road of each path, in the order driven. All paths are followed back at once."""
        path, at = np.arange(len(heads)), heads
        paths, keys = [path[:0]], [path[:0]]
        while (goes_on := before[at] >= 0).any():
            path, at = path[goes_on], at[goes_on]
            paths.append(path)
            keys.append(before[at] * len(before) + at)
            at = before[at]
        path, key = np.concatenate(paths[::-1]), np.concatenate(keys[::-1])
        order = np.argsort(path, kind="stable")
        return path[order], self.road[np.searchsorted(self.keys, key[order])]


def router_of(network: Network, closed: Marks) -> Router:
    roads, size = network.roads, len(network.vertex_lon_lat)
    length_m = roads["length_m"].to_numpy()
    time_s = length_m / (roads["speed_kmh"].to_numpy() / 3.6)
    keys = roads["tail"].to_numpy() * size + roads["head"].to_numpy()
    order = np.lexsort((time_s, keys))
    order = order[~closed[order]]
    road = order[starts_run(keys[order])]
    # SciPy may take a time of 0 for no road at all.
    ends = np.array(np.divmod(keys[road], size), np.int32)
    graph = csr_array((np.maximum(time_s[road], 1e-6), (*ends,)), (size, size))
    return Router(graph, keys[road], road, length_m, time_s, network.shapes, network.vertex_lon_lat)
