"""The roads of an OpenStreetMap file, read on the driver with osmium."""

from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ditras_spark.applications.routes.tags import speeds_kmh
from ditras_spark.base.errors import DataError
from ditras_spark.base.extras import extra_module
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.reading.formats import unpacked
from ditras_spark.storage.paths import StoragePath


@dataclass(frozen=True, eq=False)
class Ways:
    """The nodes of all ways in a row. A node that the file lacks has NaN for a position.

    Attributes:
        table: `way_id`, `name`, `highway`, `along_kmh` and `against_kmh`.
        way: per node, its row of `table`.
    """

    table: pd.DataFrame
    way: Integers
    node_ids: Integers
    lon_lat: Floats


def read_ways(path: StoragePath) -> Ways:
    osmium = extra_module("osmium", "roads", "`ditras route`")
    if not path.exists() or path.is_dir():
        raise DataError(f"{path} is no file. Give an OpenStreetMap extract, .osm.pbf or .osm.")
    content = unpacked(path, path.read_bytes())
    kind = "pbf" if b"OSMHeader" in content[:32] else "osm"
    try:
        ways = _ways(osmium, osmium.io.FileBuffer(content, kind))
        # An editor numbers new nodes below 0, and a query may list nodes after their ways.
        if len(ways.way) and (ways.node_ids.min() < 0 or np.isnan(ways.lon_lat).mean() > 0.5):
            _look_up_nodes(osmium, osmium.io.FileBuffer(content, kind), ways)
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise DataError(
            f"{path} cannot be read as OpenStreetMap data ({error}). Give a whole .osm.pbf or "
            ".osm file."
        ) from error
    return ways


def _ways(osmium: Any, buffer: Any) -> Ways:
    reader = osmium.FileProcessor(buffer, osmium.osm.NODE | osmium.osm.WAY).with_locations()
    reader = reader.with_filter(osmium.filter.EntityFilter(osmium.osm.WAY))
    rows, sizes, node_ids, positions = [], [], array("q"), array("d")
    for way in reader.with_filter(osmium.filter.KeyFilter("highway")):
        tags = dict(way.tags)
        speeds = speeds_kmh(tags)
        if any(speeds):
            rows.append((way.id, tags.get("name") or tags.get("ref", ""), tags["highway"], *speeds))
            sizes.append(len(way.nodes))
            for node in way.nodes:
                at = node.location
                node_ids.append(node.ref)
                positions.extend((at.lon, at.lat) if at.valid() else (np.nan, np.nan))
    table = pd.DataFrame(rows, columns=["way_id", "name", "highway", "along_kmh", "against_kmh"])
    way = np.repeat(np.arange(len(rows)), np.array(sizes, np.int64))
    return Ways(table, way, np.array(node_ids, np.int64), np.array(positions).reshape(-1, 2))


def _look_up_nodes(osmium: Any, buffer: Any, ways: Ways) -> None:
    wanted = set(ways.node_ids.tolist())
    nodes = osmium.FileProcessor(buffer, osmium.osm.NODE)
    found = {n.id: (n.lon, n.lat) for n in nodes if n.id in wanted and n.location.valid()}
    ways.lon_lat[:] = [found.get(node, (np.nan, np.nan)) for node in ways.node_ids.tolist()]
