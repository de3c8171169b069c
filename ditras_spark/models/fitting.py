"""What the fits share: blending the weights of locations, and correction by simulation.

Likelihood fits each choice given a real past. An agent builds on its own past, so small errors add
up. The correction is the method of simulated moments, with a step that the caller knows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ditras_spark.core.arrays import Floats
from ditras_spark.core.threads import map_in_threads, usable_cores

_NEIGHBOURS = 8
_STEPS_TO_THE_DISTRICT = 6
_BLENDING_ROUNDS = 200
_MOST_CELLS = 500_000  # plenty for a few shares

State = TypeVar("State")
Measured = TypeVar("Measured")

# Far from any usual one, to keep these agents' luck apart from that of agents generated later.
_FIRST_SEED = 2**62


@dataclass(frozen=True, eq=False)
class Sources:
    """Competing accounts of where people go.

    Attributes:
        counted: by name, a row of locations without each fold, and a last one with all folds.
        given: by name, one weight a location.
    """

    counted: dict[str, Floats]
    given: dict[str, Floats]

    @property
    def names(self) -> list[str]:
        return [*self.counted, *self.given]

    def shares(self, without_fold: int = -1) -> Floats:
        """Sources × locations. Each source sums to 1, or to 0 if it has seen nothing."""
        counted = [rows[without_fold] for rows in self.counted.values()]
        weights = np.array([*counted, *self.given.values()])
        totals = weights.sum(axis=1, keepdims=True)
        return weights / np.where(totals > 0, totals, 1)


def neighbour_means(points: Floats) -> csr_array:
    """The matrix that averages over each location and its nearest."""
    size, width = len(points), min(_NEIGHBOURS + 1, len(points))
    nearest = KDTree(points).query(points, width, workers=usable_cores())[1].ravel()
    rows = np.arange(size + 1) * width
    return csr_array((np.full(size * width, 1 / width), nearest, rows), (size, size))


def blurred(counts: Floats, means: csr_array) -> dict[str, Floats]:
    """`counts` spread over neighbours and over districts, to reach locations that were missed."""
    neighbours = district = means @ counts.T
    for _ in range(_STEPS_TO_THE_DISTRICT):
        district = means @ district
    return {"neighbours": neighbours.T, "district": district.T}


def likeliest_blend(sources: Sources, counts: Floats) -> Floats:
    """The share of each source that best predicts each fold of `counts` from the others (EM)."""
    seen = counts > 0
    chances = np.hstack([sources.shares(fold)[:, seen[fold]] for fold in range(len(seen))])
    stride = chances.shape[1] // _MOST_CELLS + 1
    chances, weights = chances[:, ::stride].copy(), counts[seen][::stride]
    blend = np.full(len(chances), 1 / len(chances))
    for _ in range(_BLENDING_ROUNDS):
        explained = blend * (chances @ (weights / np.maximum(blend @ chances, 1e-300)))
        blend = (explained + 1e-3) / (explained + 1e-3).sum()
    return blend


def sources_for(name: str, counts: Floats, others: Sources, means: csr_array | None) -> Sources:
    """`others`, and `counts` themselves: as they are and, given `means`, blurred."""
    near = {} if means is None else {f"{name}_{k}": n for k, n in blurred(counts, means).items()}
    return Sources({name: counts, **others.counted, **near}, others.given)


class Effort(NamedTuple):
    """A round repeats its run until it has lived so many slots, within limits.

    The first `rough_rounds` make the least runs, since later rounds undo their luck.
    """

    rounds: int
    slots_a_round: int
    least_runs: int
    most_runs: int
    rough_rounds: int = 0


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
        own_runs = effort.least_runs if round_ < effort.rough_rounds else runs
        seeds = (_FIRST_SEED + round_ * runs + run for run in range(own_runs))
        found = map_in_threads(lambda seed, tried=state: measure(tried, seed), seeds)  # type: ignore[misc]
        state = adjust(state, found)
        history.append(state)
    return history
