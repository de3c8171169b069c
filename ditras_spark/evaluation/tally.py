"""The measures of a batch of whole users, in numpy.

A tally holds whole numbers only, so tallies add up to the same result in any order.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ditras_spark.base.clock import Clock
from ditras_spark.base.geometry import (
    EARTH_RADIUS_M,
    SPHERE,
    Axes,
    axes_of,
    ground_distance_m,
    to_points,
)
from ditras_spark.evaluation import bins
from ditras_spark.evaluation.bins import Counts, Floats, histogram
from ditras_spark.evaluation.measures import MEASURES

Tally = dict[str, Counts]

# Fractions are summed as whole multiples of 1 / FIXED_POINT.
FIXED_POINT = 2**20


@dataclass(frozen=True)
class StayArrays:
    """Stays sorted by user, then by time.

    Attributes:
        user: any integers that tell users apart.
        location: the row in the locations table.
        start_slot: as `Clock.slot_of` numbers it.
        end_slot: exclusive.
    """

    user: Counts
    location: Counts
    start_slot: Counts
    end_slot: Counts


@dataclass(frozen=True)
class Ground:
    """Where the locations lie: `points` has three rows, and a column for each location."""

    points: Floats
    axes: Axes

    @classmethod
    def of(cls, locations: pd.DataFrame) -> "Ground":
        axes = axes_of(locations.columns)
        points = to_points(locations[axes[0]], locations[axes[1]], axes)
        return cls(np.ascontiguousarray(points.T), axes)

    def at(self, location: Counts) -> Floats:
        return self.points.take(location, axis=1)

    def km_between(self, origins: Floats, destinations: Floats) -> Floats:
        step = destinations - origins
        return ground_distance_m(np.sqrt(np.einsum("ij,ij->j", step, step)), self.axes) / 1000


@dataclass(frozen=True)
class _Places:
    """One entry for each user and location visited. Users are numbered from 0, in order."""

    user: Counts
    location: Counts
    time_share: Floats


def tally(stays: StayArrays, ground: Ground, clock: Clock) -> Tally:
    """Histograms under the measures' names, sums under `NAME_sum`, and what the report draws."""
    user = np.cumsum(starts_run(stays.user)) - 1
    slots = stays.end_slot - stays.start_slot
    hours = slots * (clock.slot_minutes / 60)
    watched_slots = np.bincount(user, slots)
    places = _places(user, stays.location, slots, watched_slots)
    arrivals = arrivals_of(stays)
    hour_of_day = stays.start_slot[arrivals] * clock.slot_minutes // 60 % 24
    locations = ground.points.shape[1]
    return {
        **_summarised("trip_distance", _trip_distances_km(stays.location, arrivals, ground)),
        **_summarised("radius_of_gyration", _radii_of_gyration_km(places, ground)),
        **_summarised("entropy", _entropies(places)),
        **_summarised("locations_per_user", np.bincount(places.user).astype(np.float64)),
        **_summarised("stay_time", hours),
        "location_frequency": _time_share_by_rank(places),
        "trips_per_hour": np.bincount(hour_of_day, minlength=24),
        "trips_per_day": _days_by_trips(stays, user, arrivals, clock),
        "location_visits": np.bincount(stays.location, minlength=locations),
        "location_users": np.bincount(places.location, minlength=locations),
        "watched_hours": histogram(watched_slots * (clock.slot_minutes / 60), bins.HOURS),
        "rhythm": _arrivals_by_hour_and_stay_time(hour_of_day, hours[arrivals]),
    }


def empty_tally(ground: Ground, clock: Clock) -> Tally:
    nothing = np.zeros(0, dtype=np.int64)
    return tally(StayArrays(nothing, nothing, nothing, nothing), ground, clock)


def add_tallies(first: Tally, second: Tally) -> Tally:
    return {name: counts + second[name] for name, counts in first.items()}


def starts_run(values: Counts) -> NDArray[np.bool_]:
    """Whether each value differs from the one before it."""
    starts = np.ones(len(values), dtype=np.bool_)
    starts[1:] = values[1:] != values[:-1]
    return starts


def _summarised(name: str, values: Floats) -> Tally:
    total = _fixed_point(values).sum(keepdims=True)
    return {name: histogram(values, MEASURES[name].bins), f"{name}_sum": total}


def _fixed_point(values: Floats) -> Counts:
    return np.rint(values * FIXED_POINT).astype(np.int64)


def _places(user: Counts, location: Counts, slots: Counts, watched_slots: Counts) -> _Places:
    pair = user << 32 | location
    order = np.argsort(pair)
    firsts = np.flatnonzero(starts_run(pair[order]))
    examples = order[firsts]
    share = np.add.reduceat(slots[order], firsts) / watched_slots[user[examples]]
    return _Places(user[examples], location[examples], share)


def arrivals_of(stays: StayArrays) -> Counts:
    """The stays that a trip leads to."""
    unbroken = (stays.user[1:] == stays.user[:-1]) & (stays.start_slot[1:] == stays.end_slot[:-1])
    return np.flatnonzero(unbroken & (stays.location[1:] != stays.location[:-1])) + 1


def _trip_distances_km(location: Counts, arrivals: Counts, ground: Ground) -> Floats:
    return ground.km_between(ground.at(location[arrivals - 1]), ground.at(location[arrivals]))


def _radii_of_gyration_km(places: _Places, ground: Ground) -> Floats:
    points = ground.at(places.location)
    sums = [np.bincount(places.user, places.time_share * axis) for axis in points]
    centres = np.array(sums, dtype=np.float64)
    if ground.axes == SPHERE:  # the mean of points on a sphere lies under its surface
        centres = centres * (EARTH_RADIUS_M / np.maximum(np.linalg.norm(centres, axis=0), 1e-9))
    from_centre_km = ground.km_between(centres.take(places.user, axis=1), points)
    return np.sqrt(np.bincount(places.user, places.time_share * from_centre_km**2))


def _entropies(places: _Places) -> Floats:
    nats = np.bincount(places.user, -places.time_share * np.log(places.time_share))
    return nats / np.log(np.maximum(np.bincount(places.user), 2))


def _time_share_by_rank(places: _Places) -> Counts:
    """The sum over users of the share of time at their first, second ... location."""
    # Sorting one packed number is several times as fast as sorting by two keys.
    packed = np.sort(places.user << 32 | FIXED_POINT - _fixed_point(places.time_share))
    share = FIXED_POINT - (packed & 0xFFFFFFFF)
    rank = np.arange(len(share)) - np.flatnonzero(starts_run(places.user))[places.user]
    ranks = bins.RANKS.count
    return np.bincount(rank, share, minlength=ranks)[:ranks].astype(np.int64)


def _days_by_trips(stays: StayArrays, user: Counts, arrivals: Counts, clock: Clock) -> Counts:
    """How many observed days had no trip, one trip, and so on. Stays are never cut into days."""
    first_day = stays.start_slot // clock.slots_per_day
    last_day = (stays.end_slot - 1) // clock.slots_per_day
    shared_days = np.count_nonzero((user[1:] == user[:-1]) & (first_day[1:] == last_day[:-1]))
    observed_days = (last_day - first_day + 1).sum() - shared_days
    first_of_day = starts_run(user[arrivals]) | starts_run(first_day[arrivals])
    trips = np.diff(np.flatnonzero(first_of_day), append=len(arrivals))
    days = histogram(trips, bins.TRIPS_IN_A_DAY)
    days[0] = observed_days - len(trips)
    return days


def _arrivals_by_hour_and_stay_time(hour_of_day: Counts, stay_hours: Floats) -> Counts:
    lengths = len(bins.HOURS.lower_edges)
    return np.bincount(hour_of_day * lengths + bins.HOURS.index(stay_hours), minlength=24 * lengths)
