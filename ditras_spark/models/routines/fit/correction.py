"""Correction by simulation: agents are measured as the sample was, and the model is adjusted.

Likelihood fits each choice given a real past. An agent builds on its own past, so small errors
add up, and chance spreads agents further than their traits do.
"""

from dataclasses import replace

import numpy as np

from ditras_spark.core.stays import StayArrays
from ditras_spark.core.threads import map_in_threads
from ditras_spark.models.routines import traits as trait
from ditras_spark.models.routines.choices import BIRTH_CONTEXT, CONTEXT
from ditras_spark.models.routines.fit.places import trip_lengths_m
from ditras_spark.models.routines.fit.population import quantile_table
from ditras_spark.models.routines.lives import Lives
from ditras_spark.models.routines.network import Network
from ditras_spark.models.routines.options import NEARNESS_INPUT, SECOND_KM_INPUT
from ditras_spark.models.simulation.population import watched_like

_ROUNDS, _STEP = 5, 0.7
# The sample is copied until a round reaches one of these sizes.
_AGENTS, _SLOTS, _MOST_COPIES = 4_000, 4_000_000, 8
_CORRECTED = [
    *range(trait.TRIP_RATE, trait.SECOND_SHARE + 1),
    *range(trait.REGULARITY, trait.SECOND_BY_WEEKDAY),
]
_LEAST_VARIANCE = 0.1


def corrected(lives: Lives, sample: StayArrays, least_users: int) -> Lives:
    """Each quantile of a trait moves by what the agents' own quantile misses the sample's.

    Two things are chosen and not drawn, so their choices are tilted: how far the second place is,
    and how many trips are very short.
    """
    scores, target = lives.births.mixture.scores, lives.births.mixture.quantiles
    weights, short_trips = np.exp(-(scores**2) / 2), _log_odds_of_short_trips(lives, [sample])
    variance = np.cov(target[trait.SECOND_KM], aweights=weights, ddof=0) + _LEAST_VARIANCE
    points, centrality, clock = lives.births.homes.points, lives.births.centrality, lives.clock
    for round_ in range(_ROUNDS):
        agents, births = _simulated(lives, sample, round_), lives.births
        traits = map_in_threads(lambda one: trait.traits_of(one, points, centrality, clock), agents)
        # Pooled as the sample was, of which these are so many copies.
        shown = quantile_table(np.vstack(traits), scores, least_users * len(agents))
        errors = _STEP * (target - shown)
        quantiles = births.mixture.quantiles.copy()
        quantiles[_CORRECTED] += errors[_CORRECTED]
        quantiles = np.sort(np.clip(quantiles, target[:, :1], target[:, -1:]), axis=1)
        further = np.average(errors[trait.SECOND_KM], weights=weights) / variance
        nearer = short_trips - _log_odds_of_short_trips(lives, agents)
        births = births._replace(
            mixture=births.mixture._replace(quantiles=quantiles),
            second=_tilted(births.second, BIRTH_CONTEXT + SECOND_KM_INPUT, further),
        )
        leaving, familiar, elsewhere = lives.networks
        elsewhere = _tilted(elsewhere, CONTEXT + NEARNESS_INPUT, nearer)
        lives = replace(lives, births=births, networks=(leaving, familiar, elsewhere))
    return lives


def _simulated(lives: Lives, sample: StayArrays, round_: int) -> list[StayArrays]:
    """Negative ids keep these agents' luck apart from that of any agent generated later."""
    watched, slots = watched_like(sample), (sample.end_slot - sample.start_slot).sum()
    copies = int(np.clip(min(_AGENTS / sample.users, _SLOTS / slots), 1, _MOST_COPIES))
    ids = (-1 - watched.ids - (round_ * copies + copy) * sample.users for copy in range(copies))
    return map_in_threads(lambda own: lives.stay_arrays(watched._replace(ids=own)), ids)


def _log_odds_of_short_trips(lives: Lives, datasets: list[StayArrays]) -> float:
    points, limit_m = lives.births.homes.points, 1.01 * lives.geography.table.decay.offset_m
    is_short = np.concatenate([trip_lengths_m(stays, points) <= limit_m for stays in datasets])
    share = is_short.mean() if len(is_short) else 0.0
    return float(np.log((share + 0.01) / (1.01 - share)))


def _tilted(network: Network, number: int, slope: float) -> Network:
    """With `slope` times that input added to the score."""
    weights = network.weights.copy()
    weights[number, 0] += slope / (network.output[0] or 1)
    return network._replace(weights=weights)
