"""A column that gives each row's offset from UTC. Its unit is decided from all its values."""

import re
from collections.abc import Collection
from typing import Literal

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.parse.time_fields import offset_s

OffsetUnit = Literal["hours", "minutes", "seconds", "milliseconds", "hhmm"]

_SECONDS_PER_UNIT = {"hours": 3600, "minutes": 60, "seconds": 1, "milliseconds": 0.001}
_SPELLED = re.compile(r"(?:UTC|GMT)?([+-]?\d\d?:\d\d)(?::00)?|(?:UTC|GMT)([+-]\d\d?)")
_PADDED = re.compile(r"[+-]0\d{3}")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")
_REAL_OFFSETS_S = {*range(-12 * 3600, 14 * 3600 + 1, 1800), 20_700, 31_500, 45_900, 49_500}


def offsets_s(values: Collection[str], unit: OffsetUnit | None, source: str) -> dict[str, int]:
    """The seconds ahead of UTC for each value that can be read."""
    numbers = sorted(value for value in values if _NUMBER.fullmatch(value))
    is_padded = any(_PADDED.fullmatch(number) for number in numbers)
    units = [unit] if unit else ["hhmm"] if is_padded else [*_SECONDS_PER_UNIT, "hhmm"]
    readings = {
        name: {n: int(s) for n in numbers if (s := _seconds(n, name)) in _REAL_OFFSETS_S}
        for name in units
    }
    best = max(readings.values(), key=len)
    rivals = {name: read for name, read in readings.items() if len(read) == len(best)}
    if unclear := [n for n in best if any(read.get(n) != best[n] for read in rivals.values())]:
        choices = [
            f"{read[unclear[0]] / 3600:+g} hours (--offset-unit {name})"
            for name, read in rivals.items()
            if unclear[0] in read
        ]
        raise DataError(
            f"{source}: the offset {unclear[0]!r} could be {' or '.join(choices)}. Add the flag "
            "that is right."
        )
    spelled = {value: found for value in values if (found := _SPELLED.fullmatch(value))}
    best |= {value: offset_s(found[1] or found[2]) for value, found in spelled.items()}
    return best | {value: 0 for value in values if value in ("Z", "UTC", "GMT")}


def _seconds(number: str, unit: str) -> float:
    value = float(number.replace(",", "."))
    if unit != "hhmm":
        return round(value * _SECONDS_PER_UNIT[unit], 6)
    hours, minutes = divmod(abs(value), 100)
    seconds = hours * 3600 + minutes * 60 if minutes < 60 else 10**6
    return seconds if value >= 0 else -seconds
