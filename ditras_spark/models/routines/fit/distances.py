"""How far each group goes to its second place, fitted on what its people are offered.

Bayes' rule alone leaves those who stay near too far out, since few near places are offered.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.models.people import Persons
from ditras_spark.models.routines.births import distance_shares, distance_tilts
from ditras_spark.models.routines.fit.balancing import DISTANCES, STEPS_A_DISTANCE, improved
from ditras_spark.models.routines.simulator import Lives
from ditras_spark.models.routines.traits import EMPLOYMENTS, UNSETTLED

_ROUNDS = 15
_PRIOR_AGENTS = 0.5


class _Offers(NamedTuple):
    """One entry an offer, but for `kind`, which is per agent."""

    agent: Integers
    step: Integers
    weight: Floats
    kind: Integers

    @classmethod
    def to(cls, people: Persons, lives: Lives, tilts: Floats, kinds_a_group: int) -> "_Offers":
        parameters = replace(lives.parameters, fitted_tilts=tilts)
        offers = replace(lives, is_like=False, parameters=parameters, known=people).second_offers(
            people.ids
        )
        is_offered = offers.weights > 0
        return cls(
            agent=np.nonzero(is_offered)[0],
            step=offers.distance_steps[is_offered],
            weight=offers.weights[is_offered].astype(np.float64),
            kind=offers.groups * kinds_a_group + offers.employments % kinds_a_group,
        )


def group_tilts(lives: Lives, people: Persons, real: Floats | None) -> Floats | None:
    """For `Parameters.fitted_tilts`. Groups go as far as their traits say.

    Days come with their `real` shares by distance, which follow a survey's weights. Those of too
    few users are 0 there, and the traits fill them in.
    """
    parameters = lives.parameters
    shares = parameters.shares_by_group if real is None else parameters.shares_by_day
    if len(shares) == 1:
        return None
    by_step = distance_shares(parameters.people, shares)
    tilts = distance_tilts(by_step, shares)
    wanted = by_step.reshape(len(shares), -1, DISTANCES, STEPS_A_DISTANCE).sum(axis=3)
    if real is None:
        offers = _Offers.to(people, lives, tilts, len(EMPLOYMENTS))
        return tilts + _to_shares(offers, wanted.reshape(-1, DISTANCES)).reshape(tilts.shape)
    # The kind of day has told whether it is work.
    tilts = tilts[:, [UNSETTLED] * len(EMPLOYMENTS)].copy()
    offers = _Offers.to(people, lives, tilts, 1)
    rare = wanted[:, UNSETTLED] * (real == 0)
    rare *= (1 - real.sum(axis=1, keepdims=True)) / (rare.sum(axis=1, keepdims=True) + 1e-300)
    return tilts + _to_shares(offers, real + rare)[:, None]


def _to_shares(offers: _Offers, shares: Floats) -> Floats:
    """Kinds × steps: the tilts that give each kind those shares by distance."""
    cell = offers.kind[offers.agent] * DISTANCES + offers.step // STEPS_A_DISTANCE
    agents = (shares * np.bincount(offers.kind, minlength=len(shares))[:, None]).ravel()
    factors = np.ones(len(agents))
    for _ in range(_ROUNDS if len(cell) else 0):
        factors = improved(factors, cell, offers.agent, offers.weight, agents, _PRIOR_AGENTS)
    return np.log(factors).repeat(STEPS_A_DISTANCE).reshape(len(shares), -1)
