"""A last correction, which turns the habits until agents show the sample's nine measures.

Likelihood judges one move at a time, so it misses what adds up over a trace or a population.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from ditras_spark.base.model import Model
from ditras_spark.calibration.dials import TABLE_HABITS, Dial, dials_for, turned
from ditras_spark.calibration.evidence import Sample
from ditras_spark.calibration.habits import Floats, Habits
from ditras_spark.calibration.ingredients import Ingredients
from ditras_spark.calibration.trials import Trial, trial_of
from ditras_spark.evaluation.distances import masses
from ditras_spark.evaluation.histograms import Histograms
from ditras_spark.evaluation.measures import MEASURES

_PROBE_STEPS_BY_ROUND = (2.0, -2.0)
_STEPS_A_ROUND = 3
# On a larger territory a table takes too long to build again and again.
_MOST_LOCATIONS_TO_REBUILD = 100_000
# One step away from likelihood must gain this much in the sum of the divergences; two, four times.
_STEP_COST_BITS = 0.0003
# A whole correction that gains less is mostly chance, and would only blur what likelihood found.
_LEAST_GAIN_BITS = 0.008
# The chain has these nearly right, and they are known well, so they must not pay for the others.
_WEIGHTS = {"trips_per_hour": 4, "trips_per_day": 4, "stay_time": 4}
# Added to each bin's share, lest a stray agent in an empty bin count for much.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class _Point:
    steps: Floats
    trial: Trial
    errors: Floats

    @property
    def cost_bits(self) -> float:
        return float(np.sum(self.errors**2))


@dataclass(frozen=True, eq=False)
class _Search:
    start: Habits
    dials: dict[str, Dial]
    target: Floats

    @property
    def limits(self) -> Floats:
        return np.array([(dial.least_steps, dial.most_steps) for dial in self.dials.values()]).T

    def point(self, steps: Floats, near: Trial) -> _Point:
        trial = near.with_habits(turned(self.start, self.dials, steps))
        misfit = _profile(trial.outcomes()) - self.target
        return _Point(steps, trial, np.concatenate([misfit, steps * np.sqrt(_STEP_COST_BITS)]))

    def slopes(self, at: _Point, probe: float) -> Floats:
        """Errors × dials. A dial with no room for `probe` steps is probed on its other side."""
        ahead, behind = (np.clip(side * probe, *(self.limits - at.steps)) for side in (1, -1))
        turns = np.where(abs(ahead) >= abs(behind) / 2, ahead, behind)
        rises = [
            self.point(at.steps + turn, at.trial).errors - at.errors for turn in np.diag(turns)
        ]
        return np.array(rises).T / turns

    def descend(self, best: _Point, probe: float) -> _Point:
        """Gauss-Newton steps on one set of slopes. A step is kept only if it helps."""
        slopes, length = self.slopes(best, probe), 1.0
        for _ in range(_STEPS_A_ROUND):
            move = lsq_linear(slopes, -best.errors, tuple(self.limits - best.steps), "bvls").x
            tried = self.point(best.steps + length * move, best.trial)
            if tried.cost_bits < best.cost_bits:
                best = tried
            else:
                length /= 2
        return best


def refined(
    model: Model, sample: Sample, usual_trip_m: float, seed: int, ingredients: Ingredients
) -> Model:
    trial, start = trial_of(model, sample, seed), Habits.of(model)
    dials = dials_for(start, usual_trip_m, ingredients)
    if len(trial.territory) > _MOST_LOCATIONS_TO_REBUILD:
        dials = {name: dial for name, dial in dials.items() if name not in TABLE_HABITS}
    search = _Search(start, dials, _profile([trial.measured(sample.stays)]))
    best = first = search.point(np.zeros(len(dials)), trial)
    for probe in _PROBE_STEPS_BY_ROUND:
        best = search.descend(best, probe)
    if first.cost_bits - best.cost_bits < _LEAST_GAIN_BITS:
        return model
    return replace(model, calibration=turned(start, dials, best.steps).model_dump(mode="json"))


def _profile(crowds: list[Histograms]) -> Floats:
    """Roots of the histograms, scaled so that a squared distance is about the divergence."""
    shares = {name: masses(sum(crowd[name] for crowd in crowds)) for name in MEASURES}
    weighted = [_WEIGHTS.get(name, 1) * (one + _LEAST_SHARE) for name, one in shares.items()]
    return np.sqrt(np.concatenate(weighted) / (2 * np.log(2)))
