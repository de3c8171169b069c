"""A dataset: where each user was, slot by slot. Real and synthetic data share this form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic

import pandas as pd

from ditras_spark.base.geometry import Axes, axes_of
from ditras_spark.base.tables import (
    SHOWN_ROWS,
    as_pandas,
    card_html,
    counted,
    is_local_frame,
    is_spark_frame,
)
from ditras_spark.base.units import Clock, format_minutes

# A DataFrame of pandas or of Spark. The default keeps a plain `Dataset` valid as a type.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Frame = TypeVar("Frame", default=Any)
else:
    from typing import TypeVar

    Frame = TypeVar("Frame")


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Generic[Frame]):
    """Stays on a territory, in pandas or on Spark. Tables of Arrow or Polars become pandas.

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
        users: `user_id`, `home_id`, `work_id` (null for none), `weight`, and any `household_id`
            and attributes; a row an agent, if it was generated. `home_and_work` finds those
            places for real users too.
        timing: a row a user on when their records came, if it was prepared from events. Routines
            learn from it what `records=True` needs.
        records: `user_id`, `time`, `location_id` and the coordinates, if it was generated with
            `records=True`.
        generated: what agents remember of their rows. Leave it alone. With other rows, a dataset
            is stored, exported and evaluated as real data, with no guarantee.
        trips: `user_id`, `origin_id`, `destination_id`, `departure_time`, `arrival_time`, `purpose`
            and `mode`, if it is a travel survey or was generated from one. The last three may be
            null.

    Example:
        >>> first_ten = synthetic.stays[synthetic.stays["user_id"] < 10]
        >>> few = ditras.Dataset(first_ten, synthetic.locations, slot_minutes=60, synthetic=True)
        >>> len(ditras.entropy(few))
        10
    """

    stays: Frame
    locations: pd.DataFrame
    slot_minutes: int
    synthetic: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)
    grouped_stays: Frame | None = None
    ties: Frame | None = None
    users: Frame | None = None
    timing: Frame | None = None
    records: Frame | None = None
    generated: Any = None
    trips: Frame | None = None

    def __post_init__(self) -> None:
        for name in ("stays", "locations", "ties", "users", "timing", "records", "trips"):
            if is_local_frame(table := getattr(self, name)):
                object.__setattr__(self, name, as_pandas(table, name))

    @property
    def clock(self) -> Clock:
        return Clock(self.slot_minutes)

    @property
    def axes(self) -> Axes:
        return axes_of(self.locations.columns)

    def __repr__(self) -> str:
        locations = counted(len(self.locations), "location")
        slots = f"slots of {format_minutes(self.slot_minutes)}"
        return f"<{self._title()}: {self._size()}, {locations}, {slots}>"

    def _repr_html_(self) -> str:
        facts = {"stays": self._size(), "slots": format_minutes(self.slot_minutes)}
        facts["locations"] = f"{len(self.locations):,}"
        stays: Any = self.stays
        if is_spark_frame(stays):  # anything more would start a job
            return card_html(
                self._title(), facts, {"The first locations": self.locations.head(SHOWN_ROWS)}
            )
        if len(stays) and {"start_time", "end_time"} <= set(stays.columns):
            facts["period"] = f"{stays['start_time'].min()} to {stays['end_time'].max()}"
        if isinstance(self.ties, pd.DataFrame):
            facts["ties"] = f"{len(self.ties):,}"
        return card_html(self._title(), facts, {"The first stays": stays.head(SHOWN_ROWS)})

    def _title(self) -> str:
        return "Synthetic dataset" if self.synthetic else "Dataset"

    def _size(self) -> str:
        stays: Any = self.stays
        if is_spark_frame(stays):
            return "stays on Spark"
        size = counted(len(stays), "stay")
        if "user_id" not in stays:
            return size
        return f"{size} of {counted(stays['user_id'].nunique(), 'user')}"
