"""The next `LANES` slots as a clock sees them, from each slot of the day."""

from functools import cache

import numpy as np

from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.models.routines.structs import Records, Struct, aligned_zeros
from ditras_spark.models.routines.traits import PARTS_OF_DAY
from ditras_spark.models.routines.vectors import LANES, Lanes


class Upcoming(Struct):
    """The first lane is the slot itself."""

    minute: Lanes  # from the midnight before the first
    is_today: Lanes
    into_hour: Lanes
    hour: Lanes
    hour_before: Lanes
    hour_after: Lanes
    earlier_hour: Lanes  # an hour ago, or a slot ago if that is longer
    part_of_day: Lanes
    # How many of the lanes before lie in that hour, and so add to the counts of an agent who stays.
    slots_at_hour: Lanes
    slots_at_earlier_hour: Lanes


@cache
def upcoming_by_slot(slot_minutes: int) -> Records:
    starts = np.arange(0, MINUTES_PER_DAY, slot_minutes)
    minute = starts[:, None] + slot_minutes * np.arange(LANES)
    hour = minute // 60 % 24
    earlier_hour = (hour - max(slot_minutes // 60, 1)) % 24

    def lanes_before_at(hours: np.ndarray) -> np.ndarray:
        return np.tril(hours[:, :, None] == hour[:, None, :], -1).sum(axis=2)

    table = aligned_zeros(len(starts), Upcoming.dtype)
    table["minute"] = minute
    table["is_today"] = minute < MINUTES_PER_DAY
    table["into_hour"] = minute % 60 / 60
    table["hour"] = hour
    table["hour_before"] = (hour - 1) % 24
    table["hour_after"] = (hour + 1) % 24
    table["earlier_hour"] = earlier_hour
    table["part_of_day"] = np.searchsorted(PARTS_OF_DAY, hour, "right") - 1
    table["slots_at_hour"] = lanes_before_at(hour)
    table["slots_at_earlier_hour"] = lanes_before_at(earlier_hour)
    return table
