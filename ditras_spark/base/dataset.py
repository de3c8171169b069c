"""A dataset: where each user was, slot by slot. Real and synthetic data share this form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from ditras_spark.base.clock import Clock
from ditras_spark.base.geometry import Axes, axes_of

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


@dataclass(frozen=True, eq=False)
class Dataset:
    """Stays on a territory.

    Attributes:
        stays: `user_id`, `location_id`, `start_time`, `end_time` and the coordinates; one row
            per unbroken run of slots at one location.
        locations: `location_id`, the coordinates and `relevance`, in pandas, sorted by id.
        slot_minutes: the length of a slot.
        synthetic: whether a model generated the stays.
        details: what the manifest says of how the dataset was made, such as `rows`.
        grouped_stays: `stays` itself if each user's are known to lie together and in order, which
            spares a shuffle. Leave it alone: it no longer counts once `stays` is replaced.
        ties: `user_id` and `other_id`, a row a pair of friends, if it was generated with any.
    """

    stays: DataFrame
    locations: pd.DataFrame
    slot_minutes: int
    synthetic: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)
    grouped_stays: DataFrame | None = field(default=None, repr=False)
    ties: DataFrame | None = None

    @property
    def clock(self) -> Clock:
        return Clock(self.slot_minutes)

    @property
    def axes(self) -> Axes:
        return axes_of(self.locations.columns)
