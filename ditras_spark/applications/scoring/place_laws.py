"""What d-EPR chooses places by: the paper's constants, or a calibrated model's habits.

Generation varies habits by agent, and measures the home range from home. Here each class has its
median habits, and the range counts from the trip's origin, so one denominator serves everybody.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ditras_spark.applications.chains import has_typical_weeks
from ditras_spark.applications.locations import points_of
from ditras_spark.applications.options import ScoreOptions
from ditras_spark.applications.scoring.pull import Falloff, total_pulls
from ditras_spark.base.geometry import SPHERE, axes_of
from ditras_spark.base.model import Model
from ditras_spark.calibration.habits import Habits
from ditras_spark.evaluation.bins import Floats
from ditras_spark.generation.gravity.decay import Decay


class PlaceLaw(NamedTuple):
    points: Floats
    relevance: Floats
    explorable: int  # locations of positive relevance
    falloff: Falloff
    pulls: Floats  # per origin, of all locations together
    rho: float
    gamma: float
    stay_exponent: float
    favourite_odds: float
    favourite_stay_exponent: float
    return_range_m2: float
    far_return_weight: float
    least_probability: float
    avoids_home: bool


def place_laws(model: Model, locations: pd.DataFrame, options: ScoreOptions) -> list[PlaceLaw]:
    """One law for each class of a calibrated model; otherwise one for all."""
    given = options.model_dump(include={"rho", "gamma", "distance_exponent"}, exclude_unset=True)
    if model.calibration is None:
        return [_law(Habits().changed(home_range_m=np.inf, **given), model, locations, options)]
    habits = Habits.of(model).changed(**given)
    law = _law(habits, model, locations, options)
    return [
        law._replace(
            rho=law.rho * own.rho_factor, favourite_odds=law.favourite_odds * own.favourite_factor
        )
        for own in habits.classes
    ]


def _law(habits: Habits, model: Model, locations: pd.DataFrame, options: ScoreOptions) -> PlaceLaw:
    points = points_of(locations)
    relevance = habits.destination_weights(locations["relevance"].to_numpy(np.float64))
    spherical = axes_of(locations.columns) == SPHERE
    decay = Decay(float(habits.distance_exponent), float(habits.distance_offset_m), spherical)
    falloff = Falloff(decay, float(habits.home_range_m) ** 2)
    return PlaceLaw(
        points=points,
        relevance=relevance,
        explorable=int(np.count_nonzero(relevance)),
        falloff=falloff,
        pulls=total_pulls(points, relevance, falloff),
        rho=float(habits.rho),
        gamma=float(habits.gamma),
        stay_exponent=float(habits.stay_exponent),
        favourite_odds=float(habits.favourite_odds),
        favourite_stay_exponent=float(habits.favourite_stay_exponent),
        return_range_m2=float(habits.return_range_m) ** 2,
        far_return_weight=float(habits.far_return_weight),
        least_probability=options.unseen_probability / len(locations),
        avoids_home=not has_typical_weeks(model),
    )
