"""The audit with planted users, aimed at the networks.

Each canary has a trace like nobody else's, and is put in by the toss of a coin. The auditor scores
its trace under the model's networks alone, and under those of a model of the other users.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import ditras_spark as ditras
from ditras_spark.models.routines.inputs import CHOICES
from tests.privacy.planted import epsilon_shown
from tests.private_routines.fits import stays_of, town_stays, users_with
from tests.routines.town import TOWERS

_DAYS = 7
_STAYS = 25


def _canary(user):
    """It moves among a few places at random hours, which only memory could predict."""
    random = np.random.default_rng(user)
    starts = np.sort(random.choice(24 * _DAYS, _STAYS + 1, replace=False))
    own = random.choice(TOWERS, 5, replace=False)
    places = own[random.integers(1, len(own), _STAYS).cumsum() % len(own)]
    return stays_of(user, places, starts[:-1], starts[1:])


def audited_epsilon(options, canaries, others=20, seed=0):
    """A lower bound on the true ε."""
    town = town_stays(others, _DAYS)
    planted = pd.concat([_canary(others + number) for number in range(canaries)])
    is_in = np.random.default_rng(seed).random(canaries) < 0.5

    def learned(are_in):
        stays = pd.concat([town, planted[are_in[planted["user_id"] - others]]])
        return ditras.learn(users_with(stays), **options)

    model = learned(is_in)
    # The auditor knows everyone else, and has a model with each canary's lot reversed.
    reversed_ = learned(~is_in)
    of_networks = {k: v for k, v in reversed_.parameters.items() if k.partition(".")[0] in CHOICES}
    swapped = replace(model, parameters={**model.parameters, **of_networks})
    scores = [
        ditras.score(users_with(planted), own).sort_values("user_id")["log_likelihood"].to_numpy()
        for own in (model, swapped)
    ]
    return epsilon_shown(scores[0] - scores[1], is_in)
