"""Wall-clock time as slot numbers. Slot 0 starts at 1970-01-01 00:00, local time."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from ditras_spark.base.units import MINUTES_PER_DAY

Period = Literal["day", "week"]

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
# Such as "Mon 08-17". The groups are the weekday, the first hour and the first one left out.
HOURS_OF_A_DAY = rf"({'|'.join(WEEKDAYS)}) ([01]\d|2[0-3])-([01]\d|2[0-4])"
EPOCH = datetime(1970, 1, 1)
_DAYS_FROM_MONDAY_TO_EPOCH = 3


@dataclass(frozen=True)
class Clock:
    """A slot length, with the arithmetic that follows from it."""

    slot_minutes: int

    @property
    def slot_seconds(self) -> int:
        return self.slot_minutes * 60

    @property
    def slots_per_day(self) -> int:
        return MINUTES_PER_DAY // self.slot_minutes

    @property
    def monday_offset_slots(self) -> int:
        """Added to a slot number, makes multiples of a week fall on Monday's midnight."""
        return _DAYS_FROM_MONDAY_TO_EPOCH * self.slots_per_day

    def period_slots(self, period: Period) -> int:
        return self.slots_per_day * (7 if period == "week" else 1)

    def slot_of(self, time: datetime) -> int:
        return (time - EPOCH) // timedelta(minutes=self.slot_minutes)

    def start_of(self, slot: int) -> datetime:
        return EPOCH + timedelta(minutes=slot * self.slot_minutes)
