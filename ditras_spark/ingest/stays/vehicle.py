"""Stops of vehicles that log only while they drive (section 6.2 of the paper)."""

import numpy as np
import pandas as pd

from ditras_spark.base.units import parse_minutes
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.stays.silences import silences_s


def vehicle_stops(fixes: pd.DataFrame, options: PrepareOptions) -> pd.DataFrame:
    """A stop lies at a trip's last fix and lasts until the next trip's first.

    Where a trace begins or ends, or falls silent for longer than the maximum gap, the stop has no
    length. `rows` counts the fixes that led to a stop.
    """
    place = [name for name in ("place", "first", "second") if name in fixes]
    fixes = fixes.sort_values(["user", "instant_s", "wall_s", *place])
    trip_gap_s = parse_minutes(options.trip_gap) * 60
    longest_s = max(options.longest_gap_s, trip_gap_s)
    before_s, after_s = silences_s(fixes["user"], fixes["instant_s"], fixes["instant_s"])
    ends_trip = after_s > trip_gap_s
    is_parked = ends_trip & (after_s <= longest_s)
    leaves_s = np.where(is_parked, np.roll(fixes["wall_s"], -1), fixes["wall_s"])
    stops = np.flatnonzero((before_s > longest_s) | ends_trip)
    return fixes.iloc[stops].assign(
        end_wall_s=leaves_s[stops],
        rows=np.diff(stops, prepend=-1),
        trips=ends_trip[stops].astype(np.int64),
    )
