"""d-EPR and the diary with dense rows, one step after another."""

from collections import Counter
from itertools import groupby

import numpy as np

from tests.generation.reference import gravity_row


def place_log_likelihood(trace, home, locations, rho=0.6, gamma=0.21):
    """`trace` has a row of `locations` for each slot, or None where the user was not seen."""
    total, past, origin = 0.0, Counter({home: 0}), None
    for place, _ in groupby(trace):
        if origin is not None and place not in (None, home):
            new = gravity_row(locations, origin)
            new[list(past)] = 0
            old = {other: n for other, n in past.items() if other not in (origin, home)}
            explores = 1 if not old else 0 if not new.any() else rho * len(past) ** -gamma
            if place in past:
                total += np.log((1 - explores) * old[place] / sum(old.values()))
            else:
                total += np.log(explores * new[place] / new.sum())
        past.update([] if place is None else [place])
        origin = place
    return total


def own_log_likelihood(transitions):
    """Of the very transitions that a chain was learned from."""
    counts = transitions["count"]
    in_row = transitions.groupby(["class_id", "slot", "typical"])["count"].transform("sum")
    return (counts * np.log(counts / in_row)).sum()
