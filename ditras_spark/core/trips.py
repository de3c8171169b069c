"""The trips of a survey or of agents, with their true times, beside the stays that they lead to."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.stays import StayArrays, arrivals_of

NO_WORD = -1


class StayTrips(NamedTuple):
    """For each stay, the trip that led to it. What is not known is NaN or null.

    Times are seconds on the local clock.
    """

    departure_s: Floats
    arrival_s: Floats
    purpose: pa.Array
    mode: pa.Array

    def columns(self) -> dict[str, pa.Array]:
        """As a table of trips has them."""
        return {
            "departure_time": _as_times(self.departure_s),
            "arrival_time": _as_times(self.arrival_s),
            "purpose": self.purpose,
            "mode": self.mode,
        }


def words_at(words: tuple[str, ...], codes: Integers) -> pa.Array:
    """Null for `NO_WORD`."""
    return pa.array(words, pa.string()).take(pa.array(codes, mask=codes == NO_WORD))


def _as_times(seconds: Floats) -> pa.Array:
    microseconds = np.nan_to_num(seconds).astype(np.int64) * 10**6
    return pa.array(microseconds, pa.timestamp("us"), mask=np.isnan(seconds))


def _as_seconds(times: pa.Array) -> Floats:
    return np.asarray(pc.divide(times.cast(pa.int64()), 10**6), np.float64)


def between_locations(
    trips: pa.RecordBatch, location_ids: pa.Array
) -> tuple[pa.RecordBatch, Integers]:
    """The trips that leave their origin, and the row of each one's destination."""
    moves = trips.filter(pc.not_equal(trips["origin_id"], trips["destination_id"]))
    return moves, location_rows(moves["destination_id"], location_ids)


def location_rows(ids: pa.Array, location_ids: pa.Array) -> Integers:
    """`NOWHERE` for null, and for an id that the locations lack."""
    found = pc.index_in(ids.cast(location_ids.type), location_ids)
    return found.fill_null(NOWHERE).to_numpy().astype(np.int64)


def trips_to(
    stays: StayArrays, slot_s: int, trips: pa.RecordBatch, user: Integers, destination: Integers
) -> StayTrips:
    """Of `trips` between locations, each with its user's number and its destination's row.

    A stay gets the last trip to its location that has ended when its first slot does.
    """
    departure_s = _as_seconds(trips["departure_time"])
    arrival_s = _as_seconds(trips["arrival_time"])
    known = pd.DataFrame({"user": user, "location": destination, "row": np.arange(len(trips))})
    known["time_s"] = np.fmax(departure_s, arrival_s).astype(np.int64)
    known["departure_s"] = departure_s
    arrivals = arrivals_of(stays)
    wanted = pd.DataFrame({"user": stays.user, "location": stays.location}).iloc[arrivals]
    wanted["time_s"] = (stays.start_slot[arrivals] + 1) * slot_s - 1
    wanted = wanted.sort_values("time_s")
    known = known.sort_values(["time_s", "departure_s"])
    found = pd.merge_asof(wanted, known, on="time_s", by=["user", "location"])
    row = np.full(len(stays.user), -1)
    row[wanted.index] = found["row"].fillna(-1)
    taken = pa.array(row, mask=row < 0)
    return StayTrips(
        departure_s=np.append(departure_s, np.nan)[row],
        arrival_s=np.append(arrival_s, np.nan)[row],
        purpose=trips["purpose"].take(taken),
        mode=trips["mode"].take(taken),
    )
