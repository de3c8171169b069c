"""Balancing factors, which give each busy location its real number of people by day and by night.

The choice of a second place knows one weight a location, and not who would go there. Left alone it
spreads workers over shops and homes, so a busy workplace gets too few.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.measures import minutes_in_hours, share_by_user
from ditras_spark.core.purposes import habit_at, homes_of, is_work, second_places_of
from ditras_spark.core.stays import StayArrays
from ditras_spark.core.threads import map_in_threads
from ditras_spark.models.agents import ObservedSpans
from ditras_spark.models.privacy.budget import Noisy
from ditras_spark.models.routines.births import (
    DISTANCE_STEPS,
    SecondOffers,
    distance_step,
)
from ditras_spark.models.routines.fit.estimator import Estimator, Traits
from ditras_spark.models.routines.parameters import Balance
from ditras_spark.models.routines.simulator import Lives
from ditras_spark.models.routines.traces import SATURDAY
from ditras_spark.models.routines.traits import (
    DAY_WORK,
    MIDDAY_HOUR,
    NOT_WORK,
    OTHER_WORK,
    TRAITS,
    USES,
)

# Among fewer users, a location's count is mostly luck.
MANY_USERS = 2_000
_LEAST_USERS_A_LOCATION = 15
# Added to the real and to the expected count, so that a small one moves its factor little.
_PRIOR_USERS = 3.0
_PRIOR_USERS_A_DISTANCE = 20.0
STEPS_A_DISTANCE = 2
DISTANCES = DISTANCE_STEPS // STEPS_A_DISTANCE
_AGENTS_A_LOCATION = 40
_AGENTS = (12_000, 100_000)
_ROUNDS = 10
_RUNS = 4
# For each more person who works by day, so much more of a person is at work at midday.
_PRESENCE_A_DAY_WORKER = 0.7
_MOST_ODDS = 1.5
_SEED = 2**60


class SecondPlaces(NamedTuple):
    """Of the users who have one. `use` is one of `USES`."""

    user: Integers
    location: Integers
    use: Integers

    @classmethod
    def of(cls, stays: StayArrays, homes: Integers, clock: Clock) -> "SecondPlaces":
        second = second_places_of(stays, homes)
        there = stays.location == second[stays.user]
        covers_midday = minutes_in_hours(stays, clock, MIDDAY_HOUR, MIDDAY_HOUR + 1) > 0
        is_by_day = share_by_user(stays.user, covers_midday & there, there, stays.users) >= 0.5
        of_work = np.where(is_by_day, DAY_WORK, OTHER_WORK)
        use = np.where(is_work(habit_at(second, stays, clock)), of_work, NOT_WORK)
        user = np.flatnonzero(second != NOWHERE)
        return cls(user, second[user], use[user])


class Targets(NamedTuple):
    """What is released of the users' second places.

    Attributes:
        by_location: `USES` × locations, of all users.
        by_distance: `USES` × `DISTANCES`, of the sample.
        midday_share: the mean of `_midday_shares`.
    """

    by_location: Floats
    by_distance: Noisy
    midday_share: float

    @classmethod
    def of(cls, estimator: Estimator, people: Traits, clock: Clock) -> "Targets":
        stays = estimator.sample.stays
        homes = homes_of(stays, clock)
        share = people.marginals.mean("midday_share", _midday_shares(stays, homes, clock), 1.0)
        seconds = SecondPlaces.of(stays, homes, clock)
        cell = seconds.use * DISTANCES + distance_of_second(people.values[seconds.user])
        users, deviation = estimator.users_by("seconds_by_distance", cell, len(USES) * DISTANCES)
        by_distance = Noisy(users.reshape(len(USES), -1), deviation)
        return cls(estimator.places.seconds_by_use, by_distance, share)


def distance_of_second(traits: Floats) -> Integers:
    """Of users × traits: one of `DISTANCES`, or -1 for a user with no second place."""
    log_km = traits[:, TRAITS.index("second_km")]
    return np.where(np.isnan(log_km), -1, distance_step(np.nan_to_num(log_km)) // STEPS_A_DISTANCE)


def _midday_shares(stays: StayArrays, homes: Integers, clock: Clock) -> Floats:
    """For each user, the share of weekdays' middays at the second place; 0 if none was seen."""
    hours = (24 * weekday + MIDDAY_HOUR for weekday in range(SATURDAY))
    minutes = sum(minutes_in_hours(stays, clock, hour - 1, hour + 2, "week") for hour in hours)
    there = stays.location == second_places_of(stays, homes)[stays.user]
    return np.nan_to_num(share_by_user(stays.user, minutes * there, minutes, stays.users))


def with_midday_share(lives: Lives, targets: Targets, observed: ObservedSpans) -> Lives:
    """Agents keep their hours less strictly than users, so more of them have to work by day."""
    balance = lives.parameters.balance
    if balance is None:
        return lives

    def shown(run: int) -> float:
        stays = replace(lives, seed=_SEED + run, is_like=False).stay_arrays(observed)
        return float(_midday_shares(stays, homes_of(stays, lives.clock), lives.clock).mean())

    shortfall = targets.midday_share - np.mean(map_in_threads(shown, range(_RUNS)))
    by_day = np.clip(targets.by_location[DAY_WORK].sum() / targets.by_location.sum(), 0.05, 0.95)
    odds = np.exp(shortfall / _PRESENCE_A_DAY_WORKER / (by_day * (1 - by_day)))
    odds = np.clip(odds, 1 / _MOST_ODDS, _MOST_ODDS)
    chances = np.where(np.array(USES) == DAY_WORK, odds, 1) / max(odds, 1)
    return _with_balance(lives, balance._replace(use_chances=chances))


def balanced(lives: Lives, targets: Targets) -> Lives:
    """The `lives` are on the model's own locations."""
    is_busy = targets.by_location.sum(axis=0) >= _LEAST_USERS_A_LOCATION
    if targets.by_location.sum() < MANY_USERS or not is_busy.any():
        return lives
    balance = Balance(
        rows=np.flatnonzero(is_busy),
        log_factors=np.zeros((len(USES), is_busy.sum())),
        use_tilts=np.zeros((len(USES), DISTANCE_STEPS)),
        use_chances=np.ones(len(USES)),
    )
    agents = int(np.clip(_AGENTS_A_LOCATION * is_busy.sum(), *_AGENTS))
    even = replace(_with_balance(lives, balance), seed=_SEED, is_like=False)
    offers = even.second_offers(np.arange(agents))
    fitted = map_in_threads(lambda use: _factors(offers, targets, use, is_busy), USES)
    for use, (of_locations, of_distances) in enumerate(fitted):
        balance.log_factors[use] = np.log(of_locations)
        balance.use_tilts[use] = np.log(of_distances).repeat(STEPS_A_DISTANCE)
    return _with_balance(lives, balance)


def _with_balance(lives: Lives, balance: Balance) -> Lives:
    log_factors = balance.by_location(len(lives.centrality))
    parameters = replace(lives.parameters, balance=balance)
    return replace(lives, parameters=parameters, log_factors=log_factors)


def _factors(
    offers: SecondOffers, targets: Targets, use: int, is_busy: Mask
) -> tuple[Floats, Floats]:
    """Of the busy locations and of the distances, by iterative proportional fitting."""
    is_offered = (offers.weights > 0) & (offers.uses == use)[:, None]
    agent = np.nonzero(is_offered)[0]
    weights = offers.weights[is_offered].astype(np.float64)
    # All the other locations count as one, which comes first.
    cell_of = is_busy.cumsum() * is_busy
    location = cell_of[offers.locations[is_offered]]
    distance = offers.distance_steps[is_offered] // STEPS_A_DISTANCE
    at_locations = np.bincount(cell_of, targets.by_location[use]).astype(np.float64)
    at_distances = targets.by_distance.values[use]
    doubt = _PRIOR_USERS_A_DISTANCE + 2 * targets.by_distance.deviation

    of_locations = np.ones(len(at_locations))
    of_distances = np.ones(DISTANCES)
    for _ in range(_ROUNDS if len(agent) else 0):
        worth = weights * of_locations[location]
        of_distances = improved(of_distances, distance, agent, worth, at_distances, doubt)
        worth = weights * of_distances[distance]
        of_locations = improved(of_locations, location, agent, worth, at_locations, _PRIOR_USERS)
    return of_locations[1:] / of_locations[0], of_distances


def improved(
    factors: Floats, cell: Integers, agent: Integers, weights: Any, real: Floats, prior: float
) -> Floats:
    """One step of proportional fitting. Each offer has a `cell`, an `agent` and a weight."""
    worth = weights * factors[cell]
    chances = worth / np.bincount(agent, worth)[agent]
    expected = np.bincount(cell, chances, len(real)) * max(real.sum(), 0) / chances.sum()
    return (np.maximum(real, 0) + prior) / (expected / factors + prior)
