"""Where people return: straight to their favourite place, or by past stays and nearness."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from ditras_spark.calibration.choices import Moves, Rows, at_most
from ditras_spark.calibration.evidence import Sample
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
from ditras_spark.generation.gravity.decay import DISTANCE_FLOOR_M
from ditras_spark.generation.gravity.limits import NOWHERE

_MOST_CHOICES, _MOST_CANDIDATES = 80_000, 2_000_000
LEAST_FAR_WEIGHT = 0.02
_LEAST_LOG_ODDS = -12


@dataclass(frozen=True, eq=False)
class _Choices:
    odds: PersonalHabit
    log_slots: Floats
    favourite_is_open: NDArray[np.bool_]
    went_to_favourite: NDArray[np.bool_]
    # The rest has an entry per choice and known place that was open.
    choice: Rows
    is_chosen: NDArray[np.bool_]
    past_stays: Rows
    trips_m2: Floats


def fit_returning(
    habits: Habits,
    sample: Sample,
    moves: Moves,
    points: Floats,
    ingredients: Ingredients,
    random: np.random.Generator,
) -> Habits:
    rows = np.flatnonzero(moves.is_choice & ~moves.is_new)
    if len(rows) == 0:
        return habits
    limit = min(_MOST_CHOICES, int(_MOST_CANDIDATES / moves.known[rows].mean()))
    choices = _choices(sample, moves, at_most(rows, limit, random), points)
    usual_m = max(np.median(choices.trips_m2[choices.is_chosen]) ** 0.5, DISTANCE_FLOOR_M)
    unknowns = _unknowns(len(habits.classes), np.log(usual_m), ingredients)
    found = most_likely(lambda values: _slope(values, choices), unknowns)
    odds, factors = choices.odds.centred(found)
    return habits.with_factors("favourite_factor", factors).changed(
        favourite_odds=odds,
        favourite_spread=found["spread"].item(),
        favourite_stay_exponent=found["stay"].item(),
        return_range_m=np.exp(found["range"]).item(),
        far_return_weight=min(np.exp(found["far"]).item(), 1.0),
    )


def _choices(sample: Sample, moves: Moves, rows: Rows, points: Floats) -> _Choices:
    user, origin = moves.user[rows], moves.origin[rows]
    pasts = [_open_places(moves, row) for row in rows]
    places, past_stays = np.hstack(pasts)
    choice = np.repeat(np.arange(len(rows)), [past.shape[1] for past in pasts])
    favourite = _favourites(moves)[rows]
    return _Choices(
        PersonalHabit(user, sample.class_ids[user]),
        np.log(moves.stay_slots[rows]),
        favourite != origin,
        favourite == moves.place[rows],
        choice,
        places == moves.place[rows][choice],
        past_stays,
        np.square(points[places] - points[origin[choice]]).sum(axis=1),
    )


def _open_places(moves: Moves, row: int) -> Rows:
    """Two rows: the places that a return could pick, and the stays at each so far."""
    past = moves.place[np.searchsorted(moves.user, moves.user[row]) : row]
    is_open = (past != moves.home[row]) & (past != moves.origin[row])
    return np.array(np.unique(past[is_open], return_counts=True))


def _favourites(moves: Moves) -> Rows:
    """Before each stay: the place, other than home, that was first to have the most slots."""
    slots = pd.Series(np.where(moves.place == moves.home, 0, moves.stay_slots))
    so_far = slots.groupby([moves.user, moves.place]).cumsum()
    most_before = so_far.groupby(moves.user).cummax().groupby(moves.user).shift(fill_value=0)
    leader = pd.Series(moves.place).where(so_far > most_before).groupby(moves.user).ffill()
    return leader.groupby(moves.user).shift().fillna(NOWHERE).to_numpy(np.int64)


def _unknowns(classes: int, log_usual: float, ingredients: Ingredients) -> dict[str, Unknown]:
    unknowns = {
        "level": Unknown(-3, _LEAST_LOG_ODDS, 5, 3),
        "by_class": Unknown(0, -3, 3, 0.5, classes),
        "spread": Unknown(0.7, 0, 3, 1),
        "stay": Unknown(0, -2, 6, 1),
        "range": Unknown(log_usual, log_usual - 3, log_usual + 3, 1),
        "far": Unknown(-0.5, np.log(LEAST_FAR_WEIGHT), 0, 1),
    }
    fixed = {} if ingredients.favourite else {"level": -50, "spread": 0, "stay": 0}
    fixed |= {} if ingredients.variation else {"spread": 0}
    fixed |= {} if ingredients.stay_length else {"stay": 0}
    fixed |= {} if ingredients.near_returns else {"far": 0}
    return unknowns | {name: unknowns[name].fixed_at(value) for name, value in fixed.items()}


def _slope(values: Values, choices: _Choices) -> Slope:
    far = np.exp(values["far"])
    near = 1 / (1 + choices.trips_m2 * np.exp(-2 * values["range"]))
    pull = far + (1 - far) * near
    weights = choices.past_stays * pull
    shares = weights / np.bincount(choices.choice, weights)[choices.choice]
    value, by_odds, by_log_share = _with_favourite(values, choices, shares[choices.is_chosen])
    by_pull = by_log_share[choices.choice] * (choices.is_chosen - shares) / pull
    return value, choices.odds.derivatives(by_odds, values) | {
        "stay": by_odds.sum(axis=0) @ choices.log_slots,
        "range": (1 - far) * 2 * (by_pull @ (near * (1 - near))),
        "far": far * (by_pull @ (1 - near)),
    }


def _with_favourite(
    values: Values, choices: _Choices, chosen_shares: Floats
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, and its derivatives by the log odds and by each log share."""
    log_odds = choices.odds.of_class(values) + values["stay"] * choices.log_slots
    log_odds = np.minimum(log_odds + values["spread"] * DEVIATES[:, None], 30)
    straight = expit(log_odds) * choices.favourite_is_open
    by_habit = straight * choices.went_to_favourite
    chances = by_habit + (1 - straight) * chosen_shares
    value, posterior = choices.odds.averaged(np.log(chances))
    was_habit = by_habit / chances
    return value, posterior * (was_habit - straight), (posterior * (1 - was_habit)).sum(axis=0)
