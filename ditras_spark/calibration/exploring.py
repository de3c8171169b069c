"""How often people explore: ρ, γ, and what the length of a stay does to the chance."""

import numpy as np
from numpy.typing import NDArray

from ditras_spark.calibration.choices import Moves, at_most
from ditras_spark.calibration.evidence import Evidence
from ditras_spark.calibration.habits import Floats, Habits
from ditras_spark.calibration.ingredients import Ingredients
from ditras_spark.calibration.likelihood import (
    DEVIATES,
    PersonalHabit,
    Slope,
    Unknown,
    Values,
    most_likely,
)

_MOST_CHOICES = 100_000
# The chance is cut off at 1. The fit rounds that corner, to have a slope everywhere.
_CORNER_SHARPNESS = 25


def fit_exploring(
    habits: Habits,
    evidence: Evidence,
    moves: Moves,
    ingredients: Ingredients,
    random: np.random.Generator,
) -> Habits:
    could_explore = moves.known < evidence.visitors.shape[1]
    rows = np.flatnonzero(moves.is_choice & moves.could_return & could_explore)
    if len(rows) == 0:
        return habits
    rows = at_most(rows, _MOST_CHOICES, random)
    rho = PersonalHabit(moves.user[rows], evidence.sample.class_ids[moves.user[rows]])
    logs = np.log([moves.known[rows], moves.stay_slots[rows]])
    found = most_likely(
        lambda values: _slope(values, rho, logs, moves.is_new[rows]),
        _unknowns(len(habits.classes), ingredients),
    )
    level, factors = rho.centred(found)
    return habits.with_factors("rho_factor", factors).changed(
        rho=level,
        rho_spread=abs(found["spread"].item()),
        gamma=found["gamma"].item(),
        stay_exponent=found["stay"].item(),
    )


def _unknowns(classes: int, ingredients: Ingredients) -> dict[str, Unknown]:
    spread, stay = Unknown(0.2, -2, 2, 0.5), Unknown(0, -1, 2, 0.5)
    return {
        "level": Unknown(np.log(0.6), -8, 2, 1),
        "by_class": Unknown(0, -3, 3, 0.2, classes),
        "spread": spread if ingredients.variation else spread.fixed_at(0),
        "gamma": Unknown(0.21, 0, 3, 0.5),
        "stay": stay if ingredients.stay_length else stay.fixed_at(0),
    }


def _slope(values: Values, rho: PersonalHabit, logs: Floats, explored: NDArray[np.bool_]) -> Slope:
    log_known, log_slots = logs
    typical = rho.of_class(values) - values["gamma"] * log_known - values["stay"] * log_slots
    uncut = _CORNER_SHARPNESS * (typical + values["spread"] * DEVIATES[:, None])
    log_chance = np.minimum(-np.logaddexp(0, -uncut) / _CORNER_SHARPNESS, -1e-100)
    return_chance = -np.expm1(log_chance)
    value, posterior = rho.averaged(np.where(explored, log_chance, np.log(return_chance)))
    corner = -np.expm1(_CORNER_SHARPNESS * log_chance)
    by_logarithm = posterior * corner * np.where(explored, 1, 1 - 1 / return_chance)
    by_choice = by_logarithm.sum(axis=0)
    exponents = {"gamma": -by_choice @ log_known, "stay": -by_choice @ log_slots}
    return value, rho.derivatives(by_logarithm, values) | exponents
