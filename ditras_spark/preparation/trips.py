"""A user's trips in the order in which they were made, and the stops between them."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ditras_spark.base.units import DAY_S
from ditras_spark.core.arrays import Counts, Mask, sparse
from ditras_spark.inputs import reasons
from ditras_spark.preparation.options import PrepareOptions, clipped
from ditras_spark.preparation.visits import silences_s

UNNUMBERED = -1
# In each of its trip's fields, of a stop that no trip led to.
NO_ORIGIN = -1

# A one-day diary goes on to the return from a night out or a night shift, and tells nothing more.
_DAY_TURNS_S = 12 * 3600
# A clock that goes back by less was mistyped, and has not passed midnight.
_LEAST_TURN_S = 6 * 3600
_TIMES = ["wall_s", "instant_s", "end_wall_s", "end_instant_s"]


class TripFaults(NamedTuple):
    """Numbers of trips.

    Attributes:
        following: those after another of their user's.
        broken: of those, the ones that leave from elsewhere than where that one arrived.
        overlapping: of those, the ones that leave before it arrived.
        unordered: those that leave at one time, in an order that nothing tells.
    """

    following: int
    broken: int
    overlapping: int
    unordered: int

    @classmethod
    def of(cls, trips: pd.DataFrame) -> "TripFaults":
        """Of trips `in_order`."""
        before = trips.groupby("user")[["end_place", "end_instant_s"]].shift()
        follows = before["end_place"].notna()
        overlaps = trips["instant_s"] < before["end_instant_s"]
        counts = follows, _are_broken(trips), overlaps, trips["is_unordered"]
        return cls(*(int(marked.sum()) for marked in counts))

    @classmethod
    def among(cls, counts: Mapping[str, Counts]) -> "TripFaults":
        return cls(*(int(counts[f"trips {name}"].counts.sum()) for name in cls._fields))

    def as_counts(self) -> dict[str, Counts]:
        return {f"trips {name}": sparse(np.array([n])) for name, n in self._asdict().items()}


def _are_broken(trips: pd.DataFrame) -> Mask:
    """Of trips in order."""
    user, origin = trips["user"].to_numpy(), trips["place"].to_numpy()
    is_elsewhere = origin[1:] != trips["end_place"].to_numpy()[:-1]
    return np.append(False, is_elsewhere & (user[1:] == user[:-1]))[: len(trips)]


def in_order(trips: pd.DataFrame, *, are_numbered: bool) -> pd.DataFrame:
    """Adds `is_unordered`, for the trips whose order was a guess.

    Args:
        are_numbered: whether their `order` counts the trips of a day, and so tells when that ends.
    """
    return _chained(_by_time(past_midnight(trips) if are_numbered else trips))


def turn_past_midnight(trips: pd.DataFrame) -> pd.Series:
    """Which trips leave in the morning, long before the one above them in their user's day."""
    wall_s = trips["wall_s"]
    back_s = wall_s.groupby([trips["user"], wall_s // DAY_S]).shift() - wall_s
    return (back_s >= _LEAST_TURN_S) & (wall_s % DAY_S < _DAY_TURNS_S)


def _by_time(trips: pd.DataFrame) -> pd.DataFrame:
    keys = ["user", "instant_s", "end_instant_s", "order", "place", "end_place"]
    return trips.sort_values([key for key in keys if key in trips])


def past_midnight(trips: pd.DataFrame) -> pd.DataFrame:
    """A survey's day may end in the next morning, whose trips have later numbers but its date."""
    trips = trips.assign(day=trips["wall_s"] // DAY_S).sort_values(["user", "day", "order"])
    diary = [trips["user"], trips["day"]]
    is_later = turn_past_midnight(trips).groupby(diary).cummax()
    is_unsure = trips.duplicated(["user", "day", "order"]) | (trips["order"] == UNNUMBERED)
    is_unsure |= is_later & (trips["wall_s"] % DAY_S >= _DAY_TURNS_S)
    is_later &= ~is_unsure.groupby(diary).transform("any")
    if not is_later.any():
        return trips
    moved = trips.assign(**{name: trips[name] + DAY_S * is_later for name in _TIMES})

    # Where the dates are the calendar's, a night's last trip lies among the next day's numbers.
    def breaks(some: pd.DataFrame) -> pd.Series:
        ordered = _by_time(some)
        return pd.Series(_are_broken(ordered)).groupby(ordered["user"].to_numpy()).sum()

    return moved.where(trips["user"].map(breaks(moved) <= breaks(trips)), trips, axis=0)


def _chained(trips: pd.DataFrame) -> pd.DataFrame:
    """Trips at the same times are put in the order in which each leaves where the last arrived."""
    times = trips[["user", "instant_s", "end_instant_s"]].to_numpy()
    edges = np.flatnonzero(np.diff((times[1:] == times[:-1]).all(axis=1), prepend=0, append=0))
    ties = [slice(first, last + 1) for first, last in edges.reshape(-1, 2).tolist()]
    user, origin, destination = trips[["user", "place", "end_place"]].to_numpy().T
    rows = np.arange(len(trips))
    is_open = np.zeros(len(trips), bool)
    for tie in ties:
        is_open[tie] = True

    def is_settled(row: int, tie: slice) -> bool:
        return 0 <= row < len(rows) and user[row] == user[tie.start] and not is_open[row]

    # A round trip starts where the trip before it ends, or else where the one after it starts.
    for tie in (*ties, *reversed(ties)):
        if not is_open[tie.start]:
            continue
        origins, destinations = origin[tie].tolist(), destination[tie].tolist()
        near = [destination[rows[tie.start - 1]]] if is_settled(tie.start - 1, tie) else []
        near += [origin[rows[tie.stop]]] if is_settled(tie.stop, tie) else []
        starts = [*(Counter(origins) - Counter(destinations))] or [*dict.fromkeys(origins)]
        known = [place for place in near if place in starts] or starts
        rows[tie] = tie.start + np.array(_trail(origins, destinations, known[0]))
        is_open[tie] = len(starts) > 1 and known is starts
    if "order" in trips:
        is_open &= trips.duplicated(["user", "instant_s", "order"], keep=False).to_numpy()
    return trips.iloc[rows].assign(is_unordered=is_open)


def _trail(origins: list[int], destinations: list[int], start: int) -> list[int]:
    """The trips in a chain from `start`, by Hierholzer's method, and then any that it misses."""
    leaving: dict[int, deque[int]] = defaultdict(deque)
    for trip, origin in enumerate(origins):
        leaving[origin].append(trip)
    taken: list[int] = []
    backwards = []
    while taken or leaving[start]:
        place = destinations[taken[-1]] if taken else start
        if leaving[place]:
            taken.append(leaving[place].popleft())
        else:
            backwards.append(taken.pop())
    return [*reversed(backwards), *sorted(trip for rest in leaving.values() for trip in rest)]


def _without_filler_arrivals(trips: pd.DataFrame) -> pd.DataFrame:
    """An arrival after a later trip's, such as 00:00 for unknown, counts as blank."""
    after = trips.groupby("user")[["instant_s", "end_instant_s"]].shift(-1)
    soonest_s = after["end_instant_s"][::-1].groupby(trips["user"][::-1]).cummin()[::-1]
    is_filler = (trips["end_instant_s"] >= soonest_s) & (trips["instant_s"] < after["instant_s"])
    is_filler &= trips["end_instant_s"] > after["instant_s"]
    return trips.assign(
        end_wall_s=trips["end_wall_s"].mask(is_filler, trips["wall_s"]),
        end_instant_s=trips["end_instant_s"].mask(is_filler, trips["instant_s"]),
    )


def trip_stops(trips: pd.DataFrame, options: PrepareOptions) -> pd.DataFrame:
    """Of trips `in_order`. A user stays at each destination until the next departure.

    A trace begins at its first origin at midnight, and lasts at its last destination until the
    day is over; a last trip on a later morning belongs to the day before. An origin that is not
    the destination before it is seen for a moment.
    """
    trips = _without_filler_arrivals(trips)
    before_s, after_s = silences_s(trips["user"], trips["instant_s"], trips["end_instant_s"])
    starts_trace = before_s > options.longest_gap_s
    ends_trace = after_s > options.longest_gap_s
    departs_s = trips["wall_s"].to_numpy()
    arrives_s = trips["end_wall_s"].to_numpy()

    first_day = (departs_s // DAY_S)[starts_trace][np.cumsum(starts_trace) - 1]
    last_day = np.maximum((departs_s - _DAY_TURNS_S) // DAY_S, first_day)
    day_over_s = np.maximum((last_day + 1) * DAY_S, arrives_s)
    next_departs_s = np.roll(departs_s, -1)
    of_trips = {"origin": trips["place"], "departure_s": departs_s}
    of_trips |= {name: trips[name] for name in ("purpose", "mode") if name in trips}
    destinations = _stops(
        trips,
        place=trips["end_place"],
        instant_s=trips["end_instant_s"],
        wall_s=arrives_s,
        end_wall_s=clipped(np.where(ends_trace, day_over_s, next_departs_s), options),
        rows=1,
        **of_trips,
    )
    since_s = np.where(starts_trace, first_day * DAY_S, departs_s)
    origins = _stops(
        trips,
        place=trips["place"],
        instant_s=trips["instant_s"] - (departs_s - since_s),
        wall_s=clipped(since_s, options),
        end_wall_s=departs_s,
        rows=0,
        **dict.fromkeys(of_trips, NO_ORIGIN),
    )
    is_elsewhere = trips["place"].to_numpy() != np.roll(trips["end_place"], 1)
    return pd.concat([origins[starts_trace | is_elsewhere], destinations])


def _stops(trips: pd.DataFrame, rows: int, **columns: object) -> pd.DataFrame:
    return trips[["user"]].assign(**columns, rows=rows, trips=rows, reason=reasons.NONE)
