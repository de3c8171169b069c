"""Correction by simulation: agents are measured as users were, and the model is adjusted.

Likelihood fits each choice given a real past. An agent builds on its own past, so small errors add
up. This is the method of simulated moments, with a step that the caller knows.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ditras_spark.core.threads import map_in_threads

State = TypeVar("State")
Measured = TypeVar("Measured")

# Far from any usual one, to keep these agents' luck apart from that of agents generated later.
_FIRST_SEED = 2**62


class Effort(NamedTuple):
    """A round repeats its run until it has lived so many slots, within limits."""

    rounds: int
    slots_a_round: int
    least_runs: int
    most_runs: int


def simulate_and_correct(
    state: State,
    measure: Callable[[State, int], Measured],
    adjust: Callable[[State, list[Measured]], State],
    effort: Effort,
    slots_a_run: int,
) -> list[State]:
    """The state after each round.

    `measure` is given a seed for each run.
    """
    runs = int(np.clip(effort.slots_a_round // slots_a_run, effort.least_runs, effort.most_runs))
    history = []
    for round_ in range(effort.rounds):
        seeds = (_FIRST_SEED + round_ * runs + run for run in range(runs))
        found = map_in_threads(lambda seed, tried=state: measure(tried, seed), seeds)  # type: ignore[misc]
        state = adjust(state, found)
        history.append(state)
    return history
