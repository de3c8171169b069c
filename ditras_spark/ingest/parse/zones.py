"""Time zones, on arrays of seconds. The machine's own zone plays no part."""

import math
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ditras_spark.base.clock import EPOCH
from ditras_spark.base.units import DAY_S
from ditras_spark.core.arrays import Floats

# Those that mean one thing in the whole world. CST, IST, BST and PST do not.
_HOURS_AHEAD = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST", "WAT"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET", "SAST"), 2),
    **dict.fromkeys(("EEST", "EAT"), 3),
    **dict.fromkeys(("HKT", "SGT", "AWST"), 8),
    **dict.fromkeys(("JST", "KST"), 9),
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"BRT": -3, "EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7},
}
_YEARS = range(1990, 2038)


@cache
def abbreviations(zone: str | None) -> dict[str, float]:
    """The seconds ahead of UTC, by name. The names that `zone` uses come first.

    NaN stands for a name whose offset has changed, such as MSK, which then means local time.
    """
    own = defaultdict(set)
    for year in _YEARS if zone else ():
        for month in (1, 7):
            moment = datetime(year, month, 15, tzinfo=ZoneInfo(str(zone)))
            own[str(moment.tzname()).upper()].add(_lead_s(moment))
    known = {name: hours * 3600.0 for name, hours in _HOURS_AHEAD.items()}
    return known | {
        name: min(leads) if len(leads) == 1 else math.nan for name, leads in own.items()
    }


def to_instant_s(wall_s: Floats, zone: str) -> Floats:
    """A time that the clocks pass twice is the first, and one that they skip is as before them."""
    rules = ZoneInfo(zone)
    return wall_s - _leads_s(wall_s, lambda time: time.replace(tzinfo=rules), zone)


def to_wall_s(instant_s: Floats, zone: str) -> Floats:
    rules = ZoneInfo(zone)
    return instant_s + _leads_s(instant_s, lambda t: t.replace(tzinfo=UTC).astimezone(rules), zone)


def _leads_s(seconds: Floats, placed: Callable[[datetime], datetime], zone: str) -> Floats | int:
    """Asks the zone at both ends of each day, and only if they differ, for each of its minutes."""
    if zone == "UTC":
        return 0

    def leads_at(times_s: Floats) -> Floats:
        return np.array([_lead_s(placed(EPOCH + timedelta(seconds=s))) for s in times_s.tolist()])

    day, days = pd.factorize(np.nan_to_num(np.floor(seconds / DAY_S)))
    at_start = leads_at(days * DAY_S)
    leads_s = at_start[day]
    changes = (at_start != leads_at((days + 1) * DAY_S - 1))[day]
    minute, minutes = pd.factorize(np.nan_to_num(np.floor(seconds[changes] / 60)))
    leads_s[changes] = leads_at(minutes * 60)[minute]
    return leads_s


def _lead_s(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()
