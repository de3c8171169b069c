"""The seven measures of routine, from a bounded sample of each dataset's users.

Agents get their home and work from their stays, as real users must, and not from `users/`. So the
rule's own errors, such as a long visit taken for work, are the same on both sides.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ditras_spark.base.geometry import points_of
from ditras_spark.base.units import MINUTES_PER_DAY, Clock
from ditras_spark.core.arrays import Floats, Integers, Mask, expanded, starts_run
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.histograms import EvenBins, histogram, jensen_shannon, masses
from ditras_spark.core.measures import (
    Histograms,
    Positions,
    by_user,
    days_with_trips,
    hours_of_day,
    minutes_in_hours,
    share_by_user,
    trip_distances_km,
)
from ditras_spark.core.purposes import PURPOSES, anchors_of, purposes_of
from ditras_spark.core.samples import key_at, sampled_stays
from ditras_spark.core.stays import StayArrays, arrivals_of, places_of, returns_of
from ditras_spark.core.territory import Zones, median_cuts
from ditras_spark.core.users import Users

# Their names are keys of `metrics.json`.
ROUTINE_MEASURES = {
    "flows_cpc": "Flows between zones",
    "presence_jsd": "Presence by zone and hour",
    "day_shape_jsd": "Shapes of days",
    "return_time_jsd": "Return times",
    "same_place_next_day": "Same place next day",
    "same_place_next_week": "Same place next week",
    "auc": "Classifier test",
}
REPEAT_DAYS = {"same_place_next_day": 1, "same_place_next_week": 7}

_ZONES = 50
_SAMPLE_USERS, _SAMPLE_STAYS = 5_000, 1_000_000
_STAYS_A_USER, _DAYS_A_USER = 5_000, 730

# None where the data cannot tell: no trips between zones, a period too short, too few users.
RoutineScores = Mapping[str, float | None]

RETURN_HOURS = EvenBins(113, width=3.0)  # up to two weeks
_QUARTERS = tuple(pairwise(range(0, 25, 6)))

_DAY_STARTS_AT_MINUTE = 180
_LONGEST_SHAPE = 6

LEAST_USERS = 50

FEATURES = {
    "trips_per_hour": "rate of trips, per hour",
    "places_per_stay": "number of distinct places, per stay",
    "home_share": "share of time at home",
    "home_at_night": "share of the night at home",
    "home_at_midday": "share of midday at home",
    "median_trip_km": "median trip, km",
    "longest_trip_km": "longest trip, km",
    "km_from_home": "median distance from home, km",
    "second_share": "share of time at the second place",
    "second_km": "distance to the second place, km",
    "second_stay_hours": "mean stay at the second place, h",
    "visited_once": "share of places visited once",
    "median_stay_hours": "median stay away, h",
    "longest_stay_hours": "longest stay, h",
    "distinct_trips": "share of trips between a new pair of places",
    "daily_variation": "variation of trips from day to day",
    "busiest_hour": "share of trips in the busiest hour",
    "same_place_next_day": "return to the same place next day",
    "same_place_next_week": "return to the same place next week",
}

_CLASSIFIER_FOLDS = 5
_MOST_GIVEAWAYS = 3


@dataclass(frozen=True, eq=False)
class PurposeShares:
    """`by_hour` is `PURPOSES` × 24: shares of the time observed, or NaN in an hour with none."""

    by_hour: Floats
    with_work: float

    def gap_to(self, other: "PurposeShares") -> float | None:
        """The share of people whose purpose would have to change, as a mean over the hours.

        Only hours count in which both were observed, and there may be none.
        """
        gaps = np.abs(self.by_hour - other.by_hour).sum(axis=0) / 2
        known = gaps[~np.isnan(gaps)]
        return float(known.mean()) if len(known) else None


def _purpose_shares(stays: StayArrays, clock: Clock) -> PurposeShares:
    anchors = anchors_of(stays, clock)
    purpose = purposes_of(stays, anchors)
    in_hours = (minutes_in_hours(stays, clock, hour, hour + 1) for hour in range(24))
    minutes = np.transpose([np.bincount(purpose, some, len(PURPOSES)) for some in in_hours])
    observed = minutes.sum(axis=0)
    return PurposeShares(
        by_hour=minutes / np.where(observed > 0, observed, np.nan),
        with_work=float(np.mean(anchors.work != NOWHERE)),
    )


@dataclass(frozen=True, eq=False)
class MeasuredSample:
    stays: StayArrays
    locations: pd.DataFrame
    clock: Clock

    def zones(self) -> Zones:
        """Each holds about as many of these stays."""
        visits = np.bincount(self.stays.location, minlength=len(self.locations))
        return median_cuts(points_of(self.locations), visits.astype(np.float64), _ZONES)

    def halves(self) -> list["MeasuredSample"]:
        """Every other user. Their order is that of a hash, so the halves are random."""
        return [replace(self, stays=self.stays.only(self.stays.user % 2 == k)) for k in (0, 1)]


@dataclass(frozen=True, eq=False)
class Profile:
    """The routines of a sample. `features` describes individuals, and is never published."""

    flows: Integers
    presence: Floats
    shapes: Counter[str]
    return_times: Integers
    repeats: Mapping[str, float | None]
    features: pd.DataFrame
    purposes: PurposeShares


def sample_of(users: Users, counted: Histograms, seed: int) -> MeasuredSample:
    """Everyone, or a share of the users that keeps within the bounds."""
    stays = min(counted.stays, counted.users * _STAYS_A_USER)
    share = min(_SAMPLE_USERS / counted.users, _SAMPLE_STAYS / stays)
    limits = 2 * _SAMPLE_STAYS, _STAYS_A_USER, _DAYS_A_USER * users.clock.slots_per_day
    return MeasuredSample(
        sampled_stays(users, seed, key_at(share), *limits), users.locations, users.clock
    )


def profile_of(sample: MeasuredSample, zones: Zones) -> Profile:
    stays, clock = sample.stays, sample.clock
    zone = zones.of(points_of(sample.locations))[stays.location]
    away = stays.location != places_of(stays).homes[stays.user]
    repeats = {}
    for name, days in REPEAT_DAYS.items():
        same, compared = repeated_slots(stays, away, days * clock.slots_per_day)
        repeats[name] = float(same.sum() / compared.sum()) if compared.any() else None
    return Profile(
        _flows_between(stays, zone, len(zones)),
        _presence_in(stays, zone, len(zones), clock),
        _day_shapes(stays, away, clock),
        return_times(stays, away, clock),
        repeats,
        _user_features(stays, Positions.of(sample.locations), clock),
        _purpose_shares(stays, clock),
    )


def routine_scores(real: Profile, other: Profile) -> RoutineScores:
    """The shares of `REPEAT_DAYS` are `other`'s own; the rest compare it with `real`."""
    names = sorted(real.shapes | other.shapes)
    real_shapes = [real.shapes[name] for name in names]
    other_shapes = [other.shapes[name] for name in names]
    common = float(np.minimum(masses(real.flows), masses(other.flows)).sum())
    returns = jensen_shannon(real.return_times, other.return_times)
    return {
        "flows_cpc": common if real.flows.any() else None,
        "presence_jsd": jensen_shannon(real.presence, other.presence),
        "day_shape_jsd": jensen_shannon(real_shapes, other_shapes) if real.shapes else None,
        "return_time_jsd": returns if real.return_times.any() else None,
        **other.repeats,
        "auc": classifier_auc(real.features, other.features),
    }


def floor_from_halves(sample: MeasuredSample, whole: Profile, zones: Zones) -> RoutineScores | None:
    """What a second sample as large as this one would score, going by its two halves.

    Noise grows as samples shrink: a divergence doubles on halves, and a difference grows by √2.
    """
    if sample.stays.users < 2:
        return None
    first_half, second_half = sample.halves()
    first = profile_of(first_half, zones)
    second = profile_of(second_half, zones)
    floor = dict(routine_scores(first, second))
    for name, value in floor.items():
        if value is None:
            continue
        if name.endswith("_jsd"):
            floor[name] = value / 2
        elif name == "flows_cpc":
            floor[name] = 1 - (1 - value) / math.sqrt(2)
        elif name in REPEAT_DAYS:
            other, centre = first.repeats[name], whole.repeats[name] or 0.0
            floor[name] = None if other is None else max(centre + (value - other) / math.sqrt(2), 0)
    return floor


def _flows_between(stays: StayArrays, zone: Integers, zones: int) -> Integers:
    """Trips by zone of origin and of destination, without those within one. `zone` is per stay."""
    arrivals = arrivals_of(stays)
    origin, destination = zone[arrivals - 1], zone[arrivals]
    return np.bincount((origin * zones + destination)[origin != destination], minlength=zones**2)


def _presence_in(stays: StayArrays, zone: Integers, zones: int, clock: Clock) -> Floats:
    """Minutes by quarter of the day and zone."""
    return np.concatenate(
        [np.bincount(zone, minutes_in_hours(stays, clock, *hours), zones) for hours in _QUARTERS]
    ).astype(np.float64)


def return_times(stays: StayArrays, away: Mask, clock: Clock) -> Integers:
    """A histogram of the hours between a user's arrivals at one place that is not home."""
    earlier, later = returns_of(stays, away)
    slots = stays.start_slot[later] - stays.start_slot[earlier]
    return histogram(slots * clock.slot_minutes / 60, RETURN_HOURS)


def repeated_slots(stays: StayArrays, away: Mask, lag_slots: int) -> tuple[Floats, Floats]:
    """Per user, of the slots away that fall in another stay after the lag: those at the same
    place, and all of them."""
    origin = stays.start_slot.min()
    shift = stays.user * (stays.end_slot.max() - origin + lag_slots + 1) - origin
    start, end = stays.start_slot + shift, stays.end_slot + shift  # users on one line of time
    stay = np.flatnonzero(away)
    first = np.maximum(np.searchsorted(end, start[stay] + lag_slots, side="right"), stay + 1)
    owner, number = expanded(np.maximum(np.searchsorted(start, end[stay] + lag_slots) - first, 0))
    stay, later = stay[owner], first[owner] + number
    slots = np.minimum(end[stay] + lag_slots, end[later])
    slots -= np.maximum(start[stay] + lag_slots, start[later])
    same, user = stays.location[stay] == stays.location[later], stays.user[stay]
    repeated = np.bincount(user, slots * same, stays.users)
    compared = np.bincount(user, slots, stays.users)
    return repeated.astype(np.float64), compared.astype(np.float64)


def _day_shapes(stays: StayArrays, away: Mask, clock: Clock) -> Counter[str]:
    """Each wholly observed day from 03:00 as its order of places, such as H-1-2-H."""
    start = stays.start_slot * clock.slot_minutes - _DAY_STARTS_AT_MINUTE
    end = stays.end_slot * clock.slot_minutes - _DAY_STARTS_AT_MINUTE
    stay, number = expanded((end - 1) // MINUTES_PER_DAY - start // MINUTES_PER_DAY + 1)
    day = start[stay] // MINUTES_PER_DAY + number
    minutes = np.minimum(end[stay], (day + 1) * MINUTES_PER_DAY)
    minutes -= np.maximum(start[stay], day * MINUTES_PER_DAY)
    firsts = np.flatnonzero(starts_run(stays.user[stay]) | starts_run(day))
    is_whole = np.add.reduceat(minutes, firsts) == MINUTES_PER_DAY
    places = np.where(away, stays.location, -1)[stay].tolist()
    days = np.stack([firsts, np.append(firsts[1:], len(stay))], axis=1)[is_whole].tolist()
    return Counter(_shape(places[begin:stop]) for begin, stop in days)


def _shape(places: list[int]) -> str:
    names = {-1: "H"}
    shape = [names.setdefault(place, str(len(names))) for place in places]
    if len(shape) <= _LONGEST_SHAPE:
        return "-".join(shape)
    return f"{len(shape)} stays, {len(names) - 1} places away"


@dataclass(frozen=True)
class Giveaway:
    """A feature, with its medians. `distance` is Kolmogorov and Smirnov's, from 0 to 1."""

    feature: str
    distance: float
    real_median: float
    synthetic_median: float


def _user_features(stays: StayArrays, positions: Positions, clock: Clock) -> pd.DataFrame:
    """A row a user and a column for each of `FEATURES`, NaN where a user has no value."""
    user, users, places, trips = stays.user, stays.users, places_of(stays), arrivals_of(stays)
    hours = (stays.end_slot - stays.start_slot) * clock.slot_minutes / 60
    away, at_second = stays.location != places.homes[user], stays.location == places.seconds[user]
    homes, trip_km = places.homes[user], trip_distances_km(stays, trips, positions)
    from_home_km = positions.km_between(positions.at(homes), positions.at(stays.location))

    def of(kept: np.ndarray, values: Floats, how: str) -> Floats:
        return by_user(user[kept], values[kept], how, users)

    def home_share(from_hour: int, to_hour: int) -> Floats:
        minutes = minutes_in_hours(stays, clock, from_hour, to_hour)
        return share_by_user(user, minutes * ~away, minutes, users)

    def repeats(days: int) -> Floats:
        counts = repeated_slots(stays, away, days * clock.slots_per_day)
        return share_by_user(np.arange(users), *counts, users)

    place_user, visits = _group_sizes(user, stays.location)
    origin, destination = stays.location[trips - 1], stays.location[trips]
    pair_user, pair_trips = _group_sizes(user[trips], destination, origin)
    hour_user, hour_trips = _group_sizes(user[trips], hours_of_day(stays.start_slot[trips], clock))
    day_user, _, day_trips = days_with_trips(stays, trips, clock)
    trip_counts = np.bincount(user[trips], minlength=users)
    columns = [
        trip_counts / np.bincount(user, hours),
        share_by_user(place_user, 1, visits, users),
        *(home_share(*window) for window in ((0, 24), (0, 5), (10, 16))),
        *(by_user(user[trips], trip_km, how, users) for how in ("median", "max")),
        of(away, from_home_km, "median"),
        of(at_second, hours, "sum") / np.bincount(user, hours),
        of(at_second, from_home_km, "first"),
        of(at_second, hours, "mean"),
        share_by_user(place_user, visits == 1, 1, users),
        of(away, hours, "median"),
        by_user(user, hours, "max", users),
        share_by_user(pair_user, 1, pair_trips, users),
        by_user(day_user, day_trips, "std", users) / by_user(day_user, day_trips, "mean", users),
        by_user(hour_user, hour_trips, "max", users) / np.maximum(trip_counts, 1),
        *map(repeats, (1, 7)),
    ]
    return pd.DataFrame(dict(zip(FEATURES, columns, strict=True)))


def _group_sizes(*columns: Integers) -> tuple[Integers, Integers]:
    """For each distinct row of the columns, its first value and how often it occurs."""
    sizes = pd.Series(columns[0]).groupby(list(columns)).size()
    return sizes.index.get_level_values(0).to_numpy(np.int64), sizes.to_numpy()


def classifier_auc(real: pd.DataFrame, synthetic: pd.DataFrame) -> float | None:
    """Cross-validated; 0.5 is chance. None if a side has fewer than `LEAST_USERS`."""
    if min(len(real), len(synthetic)) < LEAST_USERS:
        return None
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import StratifiedKFold, cross_val_score
    from threadpoolctl import threadpool_limits

    both = pd.concat([real, synthetic])
    # With fewer values, a fold may see none at all.
    features = both.loc[:, both.count() >= LEAST_USERS].to_numpy(np.float64)
    is_synthetic = np.arange(len(both)) >= len(real)
    trees = HistGradientBoostingClassifier(max_depth=4, random_state=0)
    folds = StratifiedKFold(_CLASSIFIER_FOLDS, shuffle=True, random_state=0)
    with threadpool_limits(1):  # OpenMP's threads crawl on a busy machine
        return float(
            cross_val_score(trees, features, is_synthetic, cv=folds, scoring="roc_auc").mean()
        )


def giveaways(real: pd.DataFrame, synthetic: pd.DataFrame) -> list[Giveaway]:
    """The features whose distributions differ most."""
    found = []
    for name in FEATURES:
        first = np.sort(real[name].dropna())
        second = np.sort(synthetic[name].dropna())
        if min(len(first), len(second)) >= LEAST_USERS // 2:
            values = np.concatenate([first, second])
            first_shares = np.searchsorted(first, values, "right") / len(first)
            second_shares = np.searchsorted(second, values, "right") / len(second)
            distance = float(np.abs(first_shares - second_shares).max())
            medians = float(np.median(first)), float(np.median(second))
            found.append(Giveaway(name, distance, *medians))
    return sorted(found, key=lambda one: -one.distance)[:_MOST_GIVEAWAYS]
