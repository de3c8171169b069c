"""What a model knows of friendship. It holds no pair and no user's own degree."""

from typing import NamedTuple, Self

import numpy as np

from ditras_spark.base.errors import DataError
from ditras_spark.base.model import FRIENDS, Model
from ditras_spark.core.arrays import Floats

QUANTILES, EXTENTS = 200, 20

# As for routines: a change of meaning needs a new version, and must keep this one working.
_VERSION = 1
_SIZES = {"degrees": QUANTILES, "extents": EXTENTS, "hours": 24, "weekdays": 7, "rates": 2}


class Friendship(NamedTuple):
    """The parameters, each an array.

    Attributes:
        degrees: evenly spaced quantiles of the number of friends.
        extents: the share of circles whose homes lie within 1, 1/2, 1/4 … of all homes.
        hours, weekdays: the shares of meetings.
        rates: the share of trips that go to a meeting, and that of outings to a shared place.
    """

    degrees: Floats
    extents: Floats
    hours: Floats
    weekdays: Floats
    rates: Floats

    def arrays(self) -> dict[str, Floats]:
        named = self._asdict() | {"version": np.array([_VERSION], np.float64)}
        return {FRIENDS + name: array for name, array in named.items()}

    @classmethod
    def of(cls, model: Model) -> Self:
        """Kernels test no index, so every shape is checked here."""
        arrays = [model.parameters.get(FRIENDS + name, np.zeros(0)) for name in cls._fields]
        is_sound = [array.shape for array in arrays] == [(size,) for size in _SIZES.values()]
        is_sound = is_sound and all(array.min() >= 0 and array.sum() > 0 for array in arrays)
        if not (is_sound and list(model.parameters.get(f"{FRIENDS}version", ())) == [_VERSION]):
            raise DataError(
                "The friends in the model's parameters/ do not fit this release. Learn the model "
                "again, or upgrade ditras-spark if a later version made it."
            )
        return cls(*(array.astype(np.float64) for array in arrays))
