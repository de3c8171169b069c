"""A network that changes: which locations are in service, and which take the place of others."""

import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from ditras_spark.base import provenance
from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of, points_of
from ditras_spark.base.logs import log
from ditras_spark.base.schemas import CELL_IDS, VALID_TO, WEIGHTS
from ditras_spark.core.arrays import Integers, Mask

# An id that turns up further away was given to another mast, and its users stay behind.
_LONGEST_MOVE_M = 10_000


def cells_of(locations: pd.DataFrame) -> pd.Series:
    """Rows of the locations, by the id of each cell that they stand for, as text.

    A cell that has moved has a row for each position. The one that has its id comes first.
    """
    own = pd.Series(np.arange(len(locations)), locations["location_id"].astype(str).to_numpy())
    if CELL_IDS not in locations:
        return own
    listed = locations[CELL_IDS].reset_index(drop=True).dropna().map(json.loads).explode()
    cells = pd.concat([own.drop(own.index[listed.index]), pd.Series(listed.index, listed.array)])
    is_anothers = cells.index != own.index[cells.to_numpy()]
    return cells.iloc[np.argsort(is_anothers, kind="stable")]


def in_service_until(locations: pd.DataFrame, end: datetime) -> Mask:
    if VALID_TO not in locations:
        return np.ones(len(locations), np.bool_)
    last = locations[VALID_TO]
    is_whole_day = last == last.dt.normalize()
    serves = ~(last.mask(is_whole_day, last + timedelta(days=1)) < end).to_numpy()
    if serves.mean() >= 0.5:
        return serves
    log.warning(
        "The service of most locations ends before %s, so their last days are not heeded. To "
        "retire only some, leave the last day of the others blank.",
        f"{end:%Y-%m-%d}",
    )
    return np.ones(len(locations), np.bool_)


def successors(earlier: pd.DataFrame, locations: pd.DataFrame, serves: Mask) -> Integers:
    """For each `earlier` location, the row of the one that serves its users now.

    That is the same location, or else the same cell where it has moved, or else the nearest.
    """
    axes = list(axes_of(locations.columns))
    if axes != list(axes_of(earlier.columns)):
        raise DataError("Some locations are in degrees and others in metres. Give the same kind.")
    open_rows = np.flatnonzero(serves)
    serving = locations.iloc[open_rows]
    old_points = points_of(earlier)
    points = points_of(serving)
    ids = pd.Index(serving["location_id"].astype(str))
    found = ids.get_indexer(earlier["location_id"].astype(str))
    is_lost = (found < 0) | (points[found] != old_points).any(axis=1)
    if not is_lost.any():
        return open_rows[found]
    from scipy.spatial import KDTree

    cells = cells_of(serving)
    old_cells = cells_of(earlier).drop_duplicates().sort_values()
    moved = cells[~cells.index.duplicated()].reindex(old_cells.index, fill_value=-1).to_numpy()
    has_moved = (moved >= 0) & _are_near(points[moved], old_points)
    nearest = KDTree(points).query(old_points)[1]
    if _are_near(points[nearest], old_points).mean() < 0.5:
        raise DataError(
            "Most of the earlier locations lie far from all of the new ones, so this is another "
            "territory. Give the same locations as before."
        )
    return open_rows[np.where(is_lost, np.where(has_moved, moved, nearest), found)]


def _are_near(points: np.ndarray, others: np.ndarray) -> Mask:
    return np.linalg.norm(points - others, axis=1) < _LONGEST_MOVE_M


def with_weights_of(earlier: pd.DataFrame, locations: pd.DataFrame, serves: Mask) -> pd.DataFrame:
    """The `locations`, each with the weights of all `earlier` ones whose place it takes."""
    rows = successors(earlier, locations, serves)
    sources = provenance.carried(earlier)
    weights = {}
    for name in earlier.columns.intersection(WEIGHTS):
        amounts = earlier[name]
        if sources[name] == provenance.TABLE:  # which repeats a weight for each position of a cell
            cells = cells_of(earlier)
            amounts = amounts * np.isin(np.arange(len(earlier)), cells[~cells.index.duplicated()])
        weights[name] = np.bincount(rows, amounts, len(locations))
    lists = [
        {provenance.LIST: provenance.carried(one)[provenance.LIST]} for one in (earlier, locations)
    ]
    weighted = locations.drop(columns=list(WEIGHTS), errors="ignore").assign(**weights)
    return provenance.with_provenance(weighted, sources | provenance.combined(lists))
