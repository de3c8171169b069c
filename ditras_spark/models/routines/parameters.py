"""The parameters of a model of routines, and their stored form."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of, points_of
from ditras_spark.base.model import FRIENDS, Model
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.territory import Territory
from ditras_spark.models.routines.choices import BIRTH_CONTEXT, CONTEXT, Networks
from ditras_spark.models.routines.geography import (
    TIMES_OF_WEEK,
    Geography,
    areas_around,
    log_weights,
    proposal_table,
)
from ditras_spark.models.routines.mixture import Mixture
from ditras_spark.models.routines.network import UNITS, Network
from ditras_spark.models.routines.options import ELSEWHERE_SHAPE, FAMILIAR_SHAPE, SECOND_SHAPE
from ditras_spark.models.routines.traits import TRAITS

# Stored weights mean nothing without the inputs that they were fitted on. A change to the traits,
# the memory or any input needs a new version, and must keep this one working.
HEADER = {"kind": "routines", "version": 1}

_INPUTS = {
    "leaving": CONTEXT,
    "familiar": CONTEXT + FAMILIAR_SHAPE[1],
    "elsewhere": CONTEXT + ELSEWHERE_SHAPE[1],
    "second": BIRTH_CONTEXT + SECOND_SHAPE[1],
}


@dataclass(frozen=True, eq=False)
class Parameters:
    """`centres` are rows of the model's locations, and an area is what lies nearest to one."""

    mixture: Mixture
    networks: Networks
    second: Network
    offset_m: float
    centres: Integers
    affinities: Floats
    rhythms: Floats

    def arrays(self) -> dict[str, Floats]:
        tuples: list[Any] = [*self.networks, self.second, self.mixture]
        groups = zip([*_INPUTS, "traits"], tuples, strict=True)
        arrays = {f"{name}.{k}": v for name, group in groups for k, v in group._asdict().items()}
        arrays |= {n: getattr(self, n) for n in ("offset_m", "centres", "affinities", "rhythms")}
        return {name: np.array(array, np.float64, ndmin=1) for name, array in arrays.items()}

    @classmethod
    def of(cls, model: Model) -> Self:
        """Kernels test no index, so every shape is checked here."""
        arrays = model.parameters
        if not _is_sound(model):
            raise DataError(
                "The model's parameters/ do not fit this release's model of routines. Learn the "
                "model again, or upgrade ditras-spark if a later version made it."
            )

        def group(kind: Any, name: str, dtype: type) -> Any:
            return kind(*(arrays[f"{name}.{field}"].astype(dtype) for field in kind._fields))

        leaving, familiar, elsewhere, second = (group(Network, n, np.float32) for n in _INPUTS)
        return cls(
            group(Mixture, "traits", np.float64),
            (leaving, familiar, elsewhere),
            second,
            float(arrays["offset_m"][0]),
            arrays["centres"].astype(np.int64),
            arrays["affinities"],
            arrays["rhythms"],
        )

    def geography(self, own: pd.DataFrame, used: pd.DataFrame, territory: Territory) -> Geography:
        """On the `used` locations. What was learned of areas holds only if they are its `own`."""
        has_areas = is_same_territory(own, used)
        area = np.zeros(len(used), np.int64)
        if has_areas:
            area = areas_around(points_of(own), self.centres, points_of(used))
        weights = used["relevance"], used.get("second_weight", used["relevance"])
        return Geography(
            proposal_table(territory, self.offset_m),
            np.array([[log_weights(column.to_numpy(np.float64)) for column in weights]]),
            float(has_areas),
            area,
            (self.affinities[None] * has_areas).astype(np.float32),
            (self.rhythms[None] * has_areas).astype(np.float32),
        )


def is_same_territory(own: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether most of the other's locations stand where one of the own does."""
    axes = list(axes_of(own.columns))
    if other is own or axes != list(axes_of(other.columns)):
        return other is own
    positions = (pd.MultiIndex.from_frame(table[axes]) for table in (other, own))
    return bool(next(positions).isin(next(positions)).mean() > 0.5)


def _is_sound(model: Model) -> bool:
    arrays = model.parameters
    areas, kinds, knots = (
        len(arrays.get(n, ())) for n in ("centres", "traits.shares", "traits.scores")
    )
    shapes: dict[str, tuple[int, ...]] = {
        "offset_m": (1,),
        "centres": (areas,),
        "affinities": (3, areas, areas),
        "rhythms": (areas, TIMES_OF_WEEK),
        "traits.scores": (knots,),
        "traits.quantiles": (TRAITS, knots),
        "traits.shares": (kinds,),
        "traits.means": (kinds, TRAITS),
        "traits.roots": (kinds, TRAITS, TRAITS),
    }
    for name, size in _INPUTS.items():
        sizes = (size, UNITS), (UNITS,), (UNITS,), (size,), (size,)
        shapes |= {f"{name}.{f}": s for f, s in zip(Network._fields, sizes, strict=True)}
    own = [(name, array) for name, array in arrays.items() if not name.startswith(FRIENDS)]
    return (
        model.calibration == HEADER
        and shapes == {name: array.shape for name, array in own}
        and all(np.isfinite(array).all() for array in arrays.values())
        and (areas > 0 and knots > 1 and 0 < kinds <= TRAITS)
        and model.locations is not None
        and 0 <= arrays["centres"].min() <= arrays["centres"].max() < len(model.locations)
    )
