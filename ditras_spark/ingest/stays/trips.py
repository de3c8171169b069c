"""Stays between the trips of a travel diary or of a fleet."""

import numpy as np
import pandas as pd

from ditras_spark.base.units import DAY_S
from ditras_spark.ingest import reasons
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.stays.silences import silences_s
from ditras_spark.ingest.window import clipped

# A one-day diary goes on to the return from a night out or a night shift, and tells nothing more.
_DAY_TURNS_S = 12 * 3600


def trip_stops(trips: pd.DataFrame, options: PrepareOptions) -> pd.DataFrame:
    """A user stays at each destination from the arrival until the next departure.

    A trace begins at its first origin at midnight, and lasts at its last destination until the
    day is over; a last trip on a later morning belongs to the day before. An origin that is not
    the destination before it is seen for a moment.
    """
    trips = trips.sort_values(["user", "instant_s", "end_instant_s", "place", "end_place"])
    before_s, after_s = silences_s(trips["user"], trips["instant_s"], trips["end_instant_s"])
    starts_trace = before_s > options.longest_gap_s
    ends_trace = after_s > options.longest_gap_s
    departs_s = trips["wall_s"].to_numpy()
    arrives_s = trips["end_wall_s"].to_numpy()

    first_day = (departs_s // DAY_S)[starts_trace][np.cumsum(starts_trace) - 1]
    last_day = np.maximum((departs_s - _DAY_TURNS_S) // DAY_S, first_day)
    day_over_s = np.maximum((last_day + 1) * DAY_S, arrives_s)
    next_departs_s = np.roll(departs_s, -1)
    destinations = _stops(
        trips,
        place=trips["end_place"],
        instant_s=trips["end_instant_s"],
        wall_s=arrives_s,
        end_wall_s=clipped(np.where(ends_trace, day_over_s, next_departs_s), options),
        rows=1,
    )
    since_s = np.where(starts_trace, first_day * DAY_S, departs_s)
    origins = _stops(
        trips,
        place=trips["place"],
        instant_s=trips["instant_s"] - (departs_s - since_s),
        wall_s=clipped(since_s, options),
        end_wall_s=departs_s,
        rows=0,
    )
    is_elsewhere = trips["place"].to_numpy() != np.roll(trips["end_place"], 1)
    return pd.concat([origins[starts_trace | is_elsewhere], destinations])


def _stops(trips: pd.DataFrame, rows: int, **columns: object) -> pd.DataFrame:
    return trips[["user"]].assign(**columns, rows=rows, trips=rows, reason=reasons.NONE)
