"""Several cells as one location: a mast's sectors, or the cells in a tile."""

import json

import numpy as np
import pandas as pd

from ditras_spark.base.geometry import axes_of, points_of
from ditras_spark.base.schemas import CELL_IDS, VALID_TO, WEIGHTS
from ditras_spark.core.arrays import Integers
from ditras_spark.core.network import cells_of
from ditras_spark.inputs.tessellations import ListedTessellation, Merged, Tessellation

# Cells that stand so near to each other are on one mast.
SITE_RADIUS_M = 30.0


def by_site(listed: ListedTessellation) -> Merged:
    """A site has the smallest id of its cells, and that cell's position."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    cells = listed.table
    points, point = np.unique(points_of(cells), axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(SITE_RADIUS_M, output_type="ndarray").T
    graph = coo_array((np.ones(pairs.shape[1]), pairs), (len(points), len(points)))
    site = connected_components(graph, directed=False)[1][point]
    # A cell that has moved away gives a site its id only if no other is there.
    has_left = cells[CELL_IDS].notna().to_numpy() if CELL_IDS in cells else np.zeros(len(cells))
    order = np.argsort(has_left, kind="stable")
    naming_cell = order[np.unique(site[order], return_index=True)[1]]
    named, row = np.unique(naming_cell[site], return_inverse=True)
    sites = cells.iloc[named][["location_id", *axes_of(cells.columns)]]
    return Merged(listed, row, _with_cells(sites, cells, row))


def by_tile(listed: ListedTessellation, tiles: Tessellation) -> Merged:
    cells = listed.table
    first, second = cells[list(axes_of(cells.columns))].to_numpy().T
    tile = tiles.places_at(first, second, np.ones(len(cells), np.bool_))
    used, row = np.unique(tile, return_inverse=True)
    return Merged(listed, row, _with_cells(tiles.locations(used), cells, row))


def _with_cells(locations: pd.DataFrame, cells: pd.DataFrame, row: Integers) -> pd.DataFrame:
    """Each has the sum of its cells' weights, and is in service as long as any of them."""
    merged = locations.reset_index(drop=True)
    merged.attrs = dict(cells.attrs)
    for name in cells.columns.intersection(WEIGHTS):
        merged[name] = np.bincount(row, cells[name])
    if VALID_TO in cells:
        ends = cells[VALID_TO].groupby(row)
        merged[VALID_TO] = ends.max().where(ends.count() == ends.size())
    own = cells_of(cells)
    names = pd.Series(own.index, row[own.to_numpy()])
    merged[CELL_IDS] = names.groupby(level=0).agg(lambda ids: json.dumps([*dict.fromkeys(ids)]))
    return merged
