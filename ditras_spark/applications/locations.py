"""A dataset's locations, alone and beside another table of them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.geometry import axes_of, to_points
from ditras_spark.base.schemas import location_id_type
from ditras_spark.evaluation.bins import Counts, Floats

ABSENT = -1
# Coordinates that were rounded or averaged anew still mean the same place.
SAME_PLACE_M = 100.0


def id_array(locations: pd.DataFrame) -> pa.Array:
    return pa.array(locations["location_id"].to_numpy(), location_id_type(locations))


def points_of(locations: pd.DataFrame) -> Floats:
    axes = axes_of(locations.columns)
    return to_points(locations[axes[0]], locations[axes[1]], axes)


def namesakes(locations: pd.DataFrame, others: pd.DataFrame) -> tuple[Counts, Floats]:
    """Per location, the row of `others` with its id or `ABSENT`, and how many metres off it is."""
    ids = pd.Index(others["location_id"].astype(str))
    rows = ids.get_indexer(locations["location_id"].astype(str))
    apart_m = np.linalg.norm(points_of(locations) - points_of(others)[rows], axis=1)
    return rows, np.where(rows == ABSENT, np.inf, apart_m)
