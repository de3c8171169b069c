"""The fit of a model of routines: traits, their mixture, the choices, and a correction.

Chance spreads agents further than their traits do, and their habits come out weaker than real ones.
What an agent draws is corrected in the tables of traits, and what it chooses in the networks.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ditras_spark.base.logs import stage
from ditras_spark.base.model import Model
from ditras_spark.base.units import Clock, parse_minutes
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.purposes import anchors_of
from ditras_spark.core.random import IN_FIT, uniforms
from ditras_spark.core.record_timing import DEFAULT_MAX_GAP, SlotTraces
from ditras_spark.core.territory import territory_of
from ditras_spark.models.agents import ObservedSpans, first_agents
from ditras_spark.models.fitting import Effort, simulate_and_correct
from ditras_spark.models.routines.births import OBSERVED
from ditras_spark.models.routines.fit.balancing import Targets, balanced, with_midday_share
from ditras_spark.models.routines.fit.estimator import Estimator, Marginals, Traits
from ditras_spark.models.routines.fit.mixture import varying_traits
from ditras_spark.models.routines.geography import centrality_of
from ditras_spark.models.routines.mixture import Mixture
from ditras_spark.models.routines.network import Network
from ditras_spark.models.routines.parameters import Parameters
from ditras_spark.models.routines.replay import Replay, as_agents
from ditras_spark.models.routines.simulator import Lives, lives_on
from ditras_spark.models.routines.step import NEVER
from ditras_spark.models.routines.structs import Records
from ditras_spark.models.routines.traits import (
    ANCHOR_TRAITS,
    HABITS,
    OUTCOMES,
    TIMING_HABITS,
    TRAITS,
)

# One day does not show these of a person. They would only give that day's choices away.
_LASTING_TRAITS = (*OUTCOMES, *HABITS, "leaving_hour", "returning_hour")

_EFFORT = Effort(rounds=5, slots_a_round=800_000, least_runs=2, most_runs=4, rough_rounds=2)
_SLOTS_A_RUN = 1_000_000
_STEP = 0.7
_WIDENING_STEP = 0.5
_SECOND_KM = TRAITS.index("second_km")
_TRIP_RATE = TRAITS.index("trip_rate")
_LEAST_VARIANCE = 0.1


def fit(estimator: Estimator, clock: Clock, seed: int) -> Model:
    # One BLAS thread is faster on such small matrices, and adds in the same order on any machine.
    with stage("Fitting routines"), threadpool_limits(1):
        return _fit(estimator, clock, seed)


def _fit(estimator: Estimator, clock: Clock, seed: int) -> Model:
    sample = estimator.sample
    places = estimator.places
    renewal_minute = estimator.observation.renewal_minute
    centrality = centrality_of(places.by_fold.table, territory_of(places.locations).home_weights)
    replay = Replay(sample.stays, places.by_fold, centrality, clock)
    users = replay.people()
    users["key"] = sample.keys
    users["fold"] = sample.folds
    is_fixed = np.isin(TRAITS, _LASTING_TRAITS) & (renewal_minute != NEVER)
    people = _traits(estimator, users["traits"]["values"], sample.keys, TRAITS, is_fixed)
    anchors = _traits(
        estimator, *_an_anchor_each(users), ANCHOR_TRAITS, np.zeros(len(ANCHOR_TRAITS), bool)
    )
    mixtures = estimator.mixtures(people, anchors, anchors_of(sample.stays, clock).work != NOWHERE)
    activity = _activity_of(people.values, mixtures.people, people.marginals)
    targets = Targets.of(estimator, people, clock)
    parameters = Parameters(
        **mixtures._asdict(),
        networks={},
        offset_m=places.by_fold.table.decay.offset_m,
        renewal_minute=renewal_minute,
        unevenness=places.unevenness,
        thin_below=places.thin_below,
        centres=places.centres,
        affinities=places.affinities,
        rhythms=places.rhythms,
    )
    without_networks = lives_on(
        parameters, places.locations, places.locations, clock, seed, None, True
    )

    def lives_with(networks: dict[str, Network]) -> Lives:
        return replace(without_networks, parameters=replace(parameters, networks=networks))

    lives = lives_with(estimator.networks(replay, as_agents(users, mixtures.people), lives_with))
    if estimator.can_correct():
        lives = balanced(lives, targets)
        better = corrected(lives, replay, estimator.observation.spans, people.marginals, activity)
        lives = balanced(replace(lives, parameters=better), targets)
        lives = with_midday_share(lives, targets, _for_one_run(estimator.observation.spans))
    return estimator.model(lives, users["home"])


def _traits(
    estimator: Estimator, values: Floats, keys: Integers, names: tuple[str, ...], is_fixed: Mask
) -> Traits:
    values = values.astype(np.float64)
    marginals = estimator.marginals(values, names)
    return Traits(values, keys, marginals, varying_traits(marginals, is_fixed))


def _an_anchor_each(people: Records) -> tuple[Floats, Integers]:
    """The traits of a random anchor after the second place, of each user who has one; and whose."""
    having = people[people["anchor_count"] > 1]
    keys = having["key"].astype(np.int64)
    rank = 1 + (uniforms(0, keys, IN_FIT, moment=1) * (having["anchor_count"] - 1)).astype(np.int64)
    return having["anchors"]["traits"]["values"][np.arange(len(having)), rank], keys


class _Spread(NamedTuple):
    mean: float
    deviation: float


class Activity(NamedTuple):
    """Users who are seen briefly have high rates, while those who are seen long make most trips.

    Attributes:
        log_trips: of the mean number of trips.
        by_observation: the covariance of the rate of trips with the score of the time observed.
    """

    log_trips: float
    by_observation: float


def corrected(
    lives: Lives, replay: Replay, observed: ObservedSpans, marginals: Marginals, activity: Activity
) -> Parameters:
    """Agents are `observed` as the users were. Only the `replay`'s territory is used."""
    observed = _for_one_run(observed)
    shares = lives.parameters.people.shares_below()
    target = marginals.table(shares)
    first_mixture = lives.parameters.people

    def measure(parameters: Parameters, seed: int) -> Floats:
        stays = replace(lives, seed=seed, parameters=parameters).stay_arrays(observed)
        return replace(replay, stays=stays).people()["traits"]["values"]

    def adjust(parameters: Parameters, runs: list[Floats]) -> Parameters:
        traits = np.vstack(runs)
        of_agents = marginals.of_agents(traits, len(runs))
        shown = of_agents.table(shares)
        people = _moved(parameters.people, target, shown)
        moved = replace(parameters, people=people, networks=_tilted(parameters, target, shown))
        return _as_active(moved, activity, _activity_of(traits, first_mixture, of_agents))

    slots_a_run = int((observed.end_slots - observed.start_slots).sum())
    return simulate_and_correct(lives.parameters, measure, adjust, _EFFORT, slots_a_run)[-1]


def _for_one_run(observed: ObservedSpans) -> ObservedSpans:
    spans = observed.end_slots - observed.start_slots
    slots = np.add.reduceat(spans, observed.offsets[:-1]).cumsum()
    return first_agents(observed, max(int((slots <= _SLOTS_A_RUN).sum()), 1))


def traces_for_records(lives: Lives, observed: ObservedSpans) -> SlotTraces:
    """Of agents who are `observed` as the users were."""
    stays = lives.stay_arrays(_for_one_run(observed))
    most_silent_slots = parse_minutes(DEFAULT_MAX_GAP) // lives.clock.slot_minutes
    return SlotTraces.of(stays, lives.clock.slot_seconds, most_silent_slots)


def _moved(mixture: Mixture, target: Floats, shown: Floats) -> Mixture:
    """Each quantile of an outcome moves by what the agents' own quantile misses the sample's."""
    tables = mixture.own_quantiles.copy()
    for row in map(TRAITS.index, OUTCOMES):
        if np.ptp(mixture.quantiles[row]) > 0:
            errors = np.interp(tables[:, row], target[row], target[row] - shown[row])
            if row == _TRIP_RATE:  # its level is set by `_as_active`
                errors -= _spread_of(target[row] - shown[row], mixture.shares_below()[row]).mean
            lowest = min(target[row, 0], tables[:, row].min())
            highest = max(target[row, -1], tables[:, row].max())
            moved = np.clip(tables[:, row] + _STEP * errors, lowest, highest)
            tables[:, row] = np.sort(moved, axis=1)
    return mixture._replace(own_quantiles=tables)


def _activity_of(traits: Floats, mixture: Mixture, marginals: Marginals) -> Activity:
    """Of the users whose `marginals` those are."""
    rate = traits[:, _TRIP_RATE]
    usual = _spread_of(mixture.quantiles[_TRIP_RATE], mixture.shares_below()[_TRIP_RATE])
    score = mixture.scores_of(mixture.completed(traits))[:, OBSERVED]
    most_trips = 2 * math.exp(mixture.quantiles[[_TRIP_RATE, OBSERVED], -1].sum())
    trips = marginals.mean("mean_trips", np.exp(rate + traits[:, OBSERVED]), most_trips)
    products = (rate - usual.mean) * score
    by_observation = marginals.mean("trips_by_watching", products, 4 * usual.deviation + 1e-6)
    return Activity(math.log(max(trips, 0) + 0.1), by_observation)


def _as_active(parameters: Parameters, real: Activity, agents: Activity) -> Parameters:
    """By the rate of trips. Where all have the same, as after one day, by the chance of leaving."""
    mixture = parameters.people
    more_trips = float(np.clip(real.log_trips - agents.log_trips, -0.3, 0.3))
    spread = _spread_of(mixture.quantiles[_TRIP_RATE], mixture.shares_below()[_TRIP_RATE])
    if spread.deviation < 1e-6:
        leaving = _raised(parameters.networks["leaving"], more_trips)
        return replace(parameters, networks={**parameters.networks, "leaving": leaving})
    tables = mixture.own_quantiles.copy()
    tables[:, _TRIP_RATE] += more_trips
    roots = mixture.roots.copy()
    roots[:, _TRIP_RATE, OBSERVED] += (
        real.by_observation - agents.by_observation
    ) / spread.deviation
    return replace(parameters, people=mixture._replace(own_quantiles=tables, roots=roots))


def _raised(network: Network, amount: float) -> Network:
    """With `amount` added to every score. Unit 0 is the linear part."""
    bias = network.bias.copy()
    bias[0] += amount / (network.output[0] or 1)
    return replace(network, bias=bias)


def _tilted(parameters: Parameters, target: Floats, shown: Floats) -> dict[str, Network]:
    """Towards each habit, and the real distance of the second place."""
    mixture = parameters.people
    shares = mixture.shares_below()
    networks = dict(parameters.networks)
    real = _spread_of(target[_SECOND_KM], shares[_SECOND_KM])
    agents = _spread_of(shown[_SECOND_KM], shares[_SECOND_KM])
    further = _STEP * (real.mean - agents.mean) / (real.deviation**2 + _LEAST_VARIANCE)
    networks["second"] = networks["second"].tilted("option.km", further)
    for habit in HABITS:
        row = TRAITS.index(habit)
        real = _spread_of(target[row], shares[row])
        agents = _spread_of(shown[row], shares[row])
        if np.ptp(mixture.quantiles[row]) == 0:  # no trait could widen it
            agents = agents._replace(deviation=real.deviation)
        for name in ("leaving",) if habit in TIMING_HABITS else ("familiar", "elsewhere", "anchor"):
            networks[name] = _held_to(networks[name], habit, real, agents)
    return networks


def _spread_of(quantiles: Floats, shares: Floats) -> _Spread:
    weights = np.diff([0, *(shares[1:] + shares[:-1]) / 2, 1])
    mean = float(weights @ quantiles)
    return _Spread(mean, float(weights @ (quantiles - mean) ** 2) ** 0.5)


def _held_to(network: Network, habit: str, real: _Spread, agents: _Spread) -> Network:
    """A step of Newton's: towards the habit's mean by its mark, and its spread by mark × trait."""
    block = "slot" if habit in TIMING_HABITS else "option"
    mark = f"{block}.{habit}"
    if mark not in network.inputs or real.deviation < 1e-6:
        return network
    highest = network.highest[network.inputs.index(mark)]
    gain = 1 / max(real.mean * (highest - real.mean), 0.02 * highest**2, 1e-4)
    wider = _WIDENING_STEP * gain * float(np.clip(1 - agents.deviation / real.deviation, -0.5, 0.5))
    network = network.tilted(f"{mark}_by_habit", wider)
    return network.tilted(mark, gain * (real.mean - agents.mean) - wider * real.mean)
