"""What a model knows of when records come, as factors on `core.record_timing`'s hazard."""

from typing import NamedTuple, Self

import numpy as np

from ditras_spark.base.errors import DataError
from ditras_spark.base.model import TIMING, Model
from ditras_spark.base.schemas import GAP_BINS
from ditras_spark.core.arrays import Floats
from ditras_spark.core.record_timing import plain_hazard_by_bin

# A gap in the bins before this one, of under 34 minutes, belongs to a burst.
BURST_BINS = 11
# The levels that a person may have of two things: the mean number of records that follow the first
# of a burst, and the factor of the hazard between bursts.
LEVELS = 2.0 ** np.array([[-6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 12, 16], np.arange(-7, 7)])
BURSTS = 0
SILENCES = 1

_SHAPES = {"by_gap": (GAP_BINS,), "by_hour": (24,), "level_shares": LEVELS.shape}


class Pace(NamedTuple):
    """The parameters.

    Attributes:
        by_gap: factors by the time since the last record.
        by_hour: factors by the hour of the day.
        level_shares: the shares of people at each of `LEVELS`.
    """

    by_gap: Floats
    by_hour: Floats
    level_shares: Floats

    def arrays(self) -> dict[str, Floats]:
        return {TIMING + name: array for name, array in self._asdict().items()}

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """Kernels test no index, so every shape is checked here."""
        stored = {
            name.removeprefix(TIMING): np.array(array, np.float64)
            for name, array in model.parameters.items()
            if name.startswith(TIMING)
        }
        if not stored:
            return None
        if {name: array.shape for name, array in stored.items()} != _SHAPES or not all(
            np.isfinite(array).all() and (array > 0).all() for array in stored.values()
        ):
            raise DataError(
                "The timing in the model's parameters/ does not fit this release. Learn the model "
                "again, or upgrade ditras-spark if a later version made it."
            )
        return cls(**stored)


def burst_hazard(by_gap: Floats) -> float:
    """What gathers until a burst is over. A hazard h gives exp(h) records a burst."""
    return float((by_gap * plain_hazard_by_bin())[:BURST_BINS].sum())


def plain_pace() -> Pace:
    """What is assumed where users tell nothing: quiet nights, and rates within a few times."""
    by_hour = np.interp(np.arange(24), [0, 2, 5, 9, 20, 23], [0.5, 0.15, 0.15, 1.3, 1.3, 0.8])
    shares = np.exp(-(np.log2(LEVELS) ** 2) / 2)
    return Pace(np.ones(GAP_BINS), by_hour, shares / shares.sum(axis=1, keepdims=True))
