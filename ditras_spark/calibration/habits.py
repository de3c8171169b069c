"""The spatial habits of a calibrated model: their stored form, and the chances that they give."""

from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ditras_spark.base.errors import DataError
from ditras_spark.base.model import Model
from ditras_spark.generation.gravity.decay import DISTANCE_FLOOR_M

Floats = NDArray[np.float64]

# Further than any two places on Earth, so that it holds nobody back.
BOUNDLESS_M = 1e9
# Longer stays count as this long, which bounds the tables of powers.
LONGEST_STAY_SLOTS = 2048


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class ClassHabits(_Stored):
    """What a class multiplies `rho` and `favourite_odds` by."""

    rho_factor: float = Field(1.0, gt=0)
    favourite_factor: float = Field(1.0, gt=0)


class Habits(_Stored):
    """`Model.calibration`, as docs/calibration.md explains it. The defaults are the paper's d-EPR.

    A spread is the standard deviation of a logarithm between the agents of one class.
    """

    version: Literal[1] = 1
    leaving_factor: float = Field(1.0, gt=0)
    leaving_exponent: float = 0.0
    first_hour_leaving_factor: float = Field(1.0, gt=0)
    rho: float = Field(0.6, ge=0)
    rho_spread: float = Field(0.0, ge=0)
    gamma: float = Field(0.21, ge=0)
    stay_exponent: float = 0.0
    relevance_exponent: float = Field(1.0, ge=0)
    distance_exponent: float = Field(2.0, ge=0)
    distance_offset_m: float = Field(0.0, ge=0)
    home_range_m: float = Field(BOUNDLESS_M, gt=0)
    home_range_spread: float = Field(0.0, ge=0)
    favourite_odds: float = Field(0.0, ge=0)
    favourite_spread: float = Field(0.0, ge=0)
    favourite_stay_exponent: float = 0.0
    return_range_m: float = Field(BOUNDLESS_M, gt=0)
    far_return_weight: float = Field(1.0, gt=0, le=1)
    classes: tuple[ClassHabits, ...] = (ClassHabits(),)

    @classmethod
    def of(cls, model: Model) -> Self:
        try:
            habits = cls.model_validate(model.calibration)
        except ValidationError as error:
            fault = error.errors()[0]
            cause = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
        else:
            if len(habits.classes) == len(model.classes):
                return habits
            cause = f"habits for {len(habits.classes)} classes of {len(model.classes)}"
        raise DataError(
            f"The calibration in the model's manifest.json cannot be used ({cause}). "
            "Learn the model again, or upgrade ditras-spark if a later version made it."
        )

    def changed(self, **values: object) -> Self:
        return self.model_copy(update=values)

    def with_factors(self, name: str, factors: Floats) -> Self:
        pairs = zip(self.classes, factors.tolist(), strict=True)
        return self.changed(classes=tuple(c.model_copy(update={name: f}) for c, f in pairs))

    def leaving_urge(self, hours_at_home: ArrayLike) -> Floats:
        """What the diary's chance of leaving home is multiplied by."""
        urge = self.leaving_factor * (np.clip(hours_at_home, 1, 24) / 6) ** self.leaving_exponent
        return np.where(np.less_equal(hours_at_home, 1), self.first_hour_leaving_factor, urge)

    def destination_weights(self, relevance: Floats) -> Floats:
        """The pull of each location, at most 1, before any distance counts."""
        shares = relevance / (relevance.max() or 1.0)
        return np.where(shares > 0, shares**self.relevance_exponent, 0.0)

    def explore_chance(self, rho: ArrayLike, known: ArrayLike, stay_slots: ArrayLike) -> Floats:
        """For an agent with its own `rho` that knows `known` places, home included."""
        damping = np.power(known, -self.gamma) * np.power(stay_slots, -self.stay_exponent)
        return np.minimum(np.multiply(rho, damping), 1.0)

    def gravity_pull(self, trip_m: ArrayLike) -> Floats:
        """What the weight of a new place is multiplied by, for its distance from the agent."""
        floored_m = np.maximum(trip_m, DISTANCE_FLOOR_M)
        return (floored_m + self.distance_offset_m) ** -self.distance_exponent

    def favourite_chance(self, odds: ArrayLike, stay_slots: ArrayLike) -> Floats:
        """That a return goes straight to the favourite place, for an agent with its own odds."""
        scaled = np.multiply(odds, np.power(stay_slots, float(self.favourite_stay_exponent)))
        return scaled / (1 + scaled)

    def return_pull(self, trip_m: ArrayLike) -> Floats:
        """What the past stays at a known place are multiplied by."""
        nearness = 1 / (1 + np.square(np.divide(trip_m, self.return_range_m)))
        return self.far_return_weight + (1 - self.far_return_weight) * nearness
