"""The values of the paper's nine measures for whole users, and their counts by bin.

A tally holds whole numbers only, so tallies add up to the same result in any order.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ditras_spark.base.geometry import (
    EARTH_RADIUS_M,
    SPHERE,
    Axes,
    axes_of,
    ground_distance_m,
    points_of,
)
from ditras_spark.base.units import Clock, Period
from ditras_spark.core.arrays import Floats, Integers, starts_run
from ditras_spark.core.histograms import AMOUNTS, HOURS, MEASURES, RANKS, TRIPS_IN_A_DAY, histogram
from ditras_spark.core.stays import Places, StayArrays, arrivals_of, places_of

Tally = dict[str, Integers]

# Fractions are summed as whole multiples of 1 / _FIXED_POINT.
_FIXED_POINT = 2**20


@dataclass(frozen=True)
class Positions:
    """Where the locations lie: `points` has three rows, and a column for each location."""

    points: Floats
    axes: Axes

    @classmethod
    def of(cls, locations: pd.DataFrame) -> "Positions":
        return cls(np.ascontiguousarray(points_of(locations).T), axes_of(locations.columns))

    def at(self, location: Integers) -> Floats:
        return self.points.take(location, axis=1)

    def km_between(self, origins: Floats, destinations: Floats) -> Floats:
        step = destinations - origins
        return ground_distance_m(np.sqrt(np.einsum("ij,ij->j", step, step)), self.axes) / 1000


def trip_distances_km(stays: StayArrays, arrivals: Integers, positions: Positions) -> Floats:
    origins, destinations = stays.location[arrivals - 1], stays.location[arrivals]
    return positions.km_between(positions.at(origins), positions.at(destinations))


def radii_of_gyration_km(places: Places, positions: Positions) -> Floats:
    points = positions.at(places.location)
    sums = [np.bincount(places.user, places.time_share * axis) for axis in points]
    centres = np.array(sums, dtype=np.float64)
    if positions.axes == SPHERE:  # the mean of points on a sphere lies under its surface
        centres = centres * (EARTH_RADIUS_M / np.maximum(np.linalg.norm(centres, axis=0), 1e-9))
    from_centre_km = positions.km_between(centres.take(places.user, axis=1), points)
    radii_km = np.sqrt(np.bincount(places.user, places.time_share * from_centre_km**2))
    return radii_km * (np.bincount(places.user) > 1)


def entropies(places: Places) -> Floats:
    nats = np.bincount(places.user, places.time_share * np.log(1 / places.time_share))
    return nats / np.log(np.maximum(np.bincount(places.user), 2))


def hours_of_day(slots: Integers, clock: Clock) -> Integers:
    return slots * clock.slot_minutes // 60 % 24


def observed_days(stays: StayArrays, clock: Clock) -> tuple[Integers, Integers]:
    """Per stay: the first day on which no earlier one saw its user, and how many such it has."""
    first, last = (
        stays.start_slot // clock.slots_per_day,
        (stays.end_slot - 1) // clock.slots_per_day,
    )
    first += ~starts_run(stays.user) & (first == np.roll(last, 1))
    return first, last - first + 1


def days_with_trips(
    stays: StayArrays, arrivals: Integers, clock: Clock
) -> tuple[Integers, Integers, Integers]:
    """The user, the day and the number of trips."""
    user, day = stays.user[arrivals], stays.start_slot[arrivals] // clock.slots_per_day
    firsts = np.flatnonzero(starts_run(user) | starts_run(day))
    return user[firsts], day[firsts], np.diff(firsts, append=len(arrivals))


def minutes_in_hours(
    stays: StayArrays, clock: Clock, from_hour: int, to_hour: int, period: Period = "day"
) -> Integers:
    """How much of each stay falls between those hours of any day, or of any week from Monday."""
    width, period_minutes = (
        60 * (to_hour - from_hour),
        clock.period_slots(period) * clock.slot_minutes,
    )

    def so_far(slot: Integers) -> Integers:
        since = (slot + clock.monday_offset_slots) * clock.slot_minutes - 60 * from_hour
        periods = since // period_minutes  # several times as fast as `divmod`
        return periods * width + np.minimum(since - periods * period_minutes, width)

    return so_far(stays.end_slot) - so_far(stays.start_slot)


def share_by_user(user: Integers, part: ArrayLike, whole: ArrayLike, users: int) -> Floats:
    """Each user's sum of `part` over that of `whole`; NaN where that is 0."""
    above = np.bincount(user, np.broadcast_to(part, user.shape), users)
    below = np.bincount(user, np.broadcast_to(whole, user.shape), users)
    return above / np.where(below > 0, below, np.nan)


def by_user(user: Integers, values: ArrayLike, how: str, users: int) -> Floats:
    """A statistic that pandas knows, such as "median"; NaN for a user with no value."""
    return pd.Series(values).groupby(user).agg(how).reindex(range(users)).to_numpy(np.float64)


def tally(stays: StayArrays, positions: Positions, clock: Clock) -> Tally:
    """Histograms under the measures' names, sums under `NAME_sum`, and what the report draws."""
    places, arrivals = places_of(stays), arrivals_of(stays)
    hours = (stays.end_slot - stays.start_slot) * (clock.slot_minutes / 60)
    hour_of_day = hours_of_day(stays.start_slot[arrivals], clock)
    locations = positions.points.shape[1]
    return {
        **_summarised("trip_distance", trip_distances_km(stays, arrivals, positions)),
        **_summarised("radius_of_gyration", radii_of_gyration_km(places, positions)),
        **_summarised("entropy", entropies(places)),
        **_summarised("locations_per_user", np.bincount(places.user).astype(np.float64)),
        **_summarised("stay_time", hours),
        "location_frequency": _time_share_by_rank(places),
        "trips_per_hour": np.bincount(hour_of_day, minlength=24),
        "trips_per_day": _days_by_trips(stays, arrivals, clock),
        "location_visits": np.bincount(stays.location, minlength=locations),
        "location_users": np.bincount(places.location, minlength=locations),
        "watched_hours": histogram(np.bincount(stays.user, hours), HOURS),
        "rhythm": _arrivals_by_hour_and_stay_time(hour_of_day, hours[arrivals]),
    }


def empty_tally(positions: Positions, clock: Clock) -> Tally:
    return tally(StayArrays(*np.zeros((4, 0), dtype=np.int64)), positions, clock)


def _add_tallies(first: Tally, second: Tally) -> Tally:
    return {name: counts + second[name] for name, counts in first.items()}


def _summarised(name: str, values: Floats) -> Tally:
    total = _fixed_point(values).sum(keepdims=True)
    return {name: histogram(values, MEASURES[name].bins), f"{name}_sum": total}


def _fixed_point(values: Floats) -> Integers:
    return np.rint(values * _FIXED_POINT).astype(np.int64)


def _time_share_by_rank(places: Places) -> Integers:
    """The sum over users of the share of time at their first, second ... location."""
    ranks = RANKS.count
    shares = np.bincount(places.rank, _fixed_point(places.time_share), minlength=ranks)
    return shares[:ranks].astype(np.int64)


def _days_by_trips(stays: StayArrays, arrivals: Integers, clock: Clock) -> Integers:
    """How many observed days had no trip, one trip, and so on. Stays are never cut into days."""
    *_, trips = days_with_trips(stays, arrivals, clock)
    days = histogram(trips, TRIPS_IN_A_DAY)
    days[0] = observed_days(stays, clock)[1].sum() - len(trips)
    return days


def _arrivals_by_hour_and_stay_time(hour_of_day: Integers, stay_hours: Floats) -> Integers:
    lengths = len(HOURS.lower_edges)
    return np.bincount(hour_of_day * lengths + HOURS.index(stay_hours), minlength=24 * lengths)


@dataclass(frozen=True, eq=False)
class Histograms(Mapping[str, Integers]):
    """Each measure's counts on its bins, by name. Those of different users add up with `+`."""

    tally: Tally

    def __getitem__(self, name: str) -> Integers:
        if name == "visits_per_location":
            visits = self.tally["location_visits"]
            return histogram(visits[visits > 0], AMOUNTS)
        return self.tally[name]

    def __iter__(self) -> Iterator[str]:
        return iter(MEASURES)

    def __len__(self) -> int:
        return len(MEASURES)

    def __add__(self, other: "Histograms") -> "Histograms":
        return Histograms(_add_tallies(self.tally, other.tally))

    @property
    def users(self) -> int:
        return int(self["locations_per_user"].sum())

    @property
    def stays(self) -> int:
        return int(self["stay_time"].sum())

    @property
    def trips(self) -> int:
        return int(self["trip_distance"].sum())

    @property
    def visited_locations(self) -> int:
        return int(np.count_nonzero(self.tally["location_visits"]))

    @property
    def observed_hours_per_user(self) -> float:
        return int(self.tally["stay_time_sum"][0]) / _FIXED_POINT / max(self.users, 1)

    def mean(self, name: str) -> float | None:
        """The mean of the values themselves, not of their bins. None if there are none."""
        counts = self[name]
        if not counts.any():
            return None
        if name == "visits_per_location":
            return self.stays / self.visited_locations
        if f"{name}_sum" in self.tally:
            return float(self.tally[f"{name}_sum"][0] / _FIXED_POINT / counts.sum())
        return float(np.average(MEASURES[name].bins.lower_edges, weights=counts))


def measure_arrays(stays: StayArrays, positions: Positions, clock: Clock) -> Histograms:
    return Histograms(tally(stays, positions, clock))
