"""The stops of phones, vehicles and trips, located and without overlaps.

`points` are positions in space, in metres; `starts_user` marks each user's first fix.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base.geometry import PLANE, Axes, to_points
from ditras_spark.base.units import DAY_S, parse_metres, parse_minutes
from ditras_spark.core.arrays import Integers, Mask, starts_run
from ditras_spark.core.jit import inlined_kernel, kernel
from ditras_spark.inputs import reasons
from ditras_spark.inputs.tessellations import Tessellation
from ditras_spark.preparation.accounting import BadRows, Outcome
from ditras_spark.preparation.filters import filtered
from ditras_spark.preparation.lost_trips import count_lost_trips
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.preparation.trips import TripFaults, in_order, trip_stops
from ditras_spark.preparation.visits import Visits, silences_s, with_reason

_NEVER_S = -(2**62)

Points = NDArray[np.float64]
Seconds = NDArray[np.int64]

_LONGEST_JUMP_FIXES = 5


@dataclass(frozen=True, eq=False)
class StopFinder:
    """`days` is the period of the filters' rates."""

    territory: Tessellation
    axes: Axes | None
    options: PrepareOptions
    days: float
    are_trips_numbered: bool = False

    def __call__(self, visits: Visits) -> Outcome:
        rows, counts = visits.rows, {}
        if self.options.source == "trips":
            rows = in_order(rows, are_numbered=self.are_trips_numbered)
            counts = TripFaults.of(rows).as_counts()
        stops = _without_overlaps(self._located(self._stops(rows)))
        if self.options.has_filters:
            stops = filtered(stops, self.options, self.days)
        if self.options.source == "trips":
            counts |= count_lost_trips(rows, stops, self.options)
        found = Visits(visits.ids, stops)
        return Outcome(found, partial(self._examples, found) if "first" in stops else None, counts)

    def _stops(self, rows: pd.DataFrame) -> pd.DataFrame:
        if self.options.source == "trips":
            return trip_stops(rows, self.options)
        if self.options.source == "vehicle":
            return vehicle_stops(rows, self.options)
        if self.options.source == "gps" and self.axes:
            return gps_stops(rows, StayRule.of(self.axes, self.options))
        return rows.assign(rows=1, trips=1)

    def _located(self, stops: pd.DataFrame) -> pd.DataFrame:
        is_usable = stops["reason"].to_numpy() == reasons.NONE
        if "first" in stops:
            first, second = stops["first"].to_numpy(), stops["second"].to_numpy()
            stops = stops.assign(place=self.territory.places_at(first, second, is_usable))
        is_missed = is_usable & (stops["place"] < 0)
        return stops.assign(reason=np.where(is_missed, -stops["place"], stops["reason"]))

    def _examples(self, stops: Visits, chosen: Integers) -> BadRows:
        rows = stops.rows.iloc[chosen]
        position = [pa.array(rows["first"]), pa.array(rows["second"])]
        shown = {
            "user": stops.ids.take(rows["user"].to_numpy()),
            "local time": pa.array(rows["wall_s"], pa.timestamp("s")).cast(pa.string()),
            **dict(zip(self.axes or (), position, strict=False)),
        }
        return BadRows(shown, position)


def _without_overlaps(stops: pd.DataFrame) -> pd.DataFrame:
    """A stop begins no sooner than the earlier ones end, and is dropped if they cover it.

    Ready-made stays and trips may overlap, and any stops can when the clocks go back.
    """
    stops = stops.assign(end_wall_s=np.maximum(stops["wall_s"], stops["end_wall_s"]))
    stops = stops.sort_values(
        ["user", "instant_s", "end_wall_s", "place", "rows"], ignore_index=True
    )
    is_usable = stops["reason"] == reasons.NONE
    taken_s = stops["end_wall_s"].where(is_usable, _NEVER_S).groupby(stops["user"]).cummax()
    taken_s = taken_s.groupby(stops["user"]).shift(fill_value=_NEVER_S).where(is_usable, _NEVER_S)
    is_covered = (stops["wall_s"] < taken_s) & (stops["end_wall_s"] <= taken_s)
    stops = stops.assign(wall_s=np.maximum(stops["wall_s"], taken_s))
    return with_reason(stops, is_covered, reasons.COVERED)


@dataclass(frozen=True)
class StayRule:
    axes: Axes
    radius_m: float
    min_stay_s: int
    max_speed_m_s: float
    max_gap_s: int
    ends_at_empty_days: bool = False

    @classmethod
    def of(cls, axes: Axes, options: PrepareOptions) -> "StayRule":
        return cls(
            axes,
            radius_m=parse_metres(options.stay_radius),
            min_stay_s=parse_minutes(options.min_stay) * 60,
            max_speed_m_s=options.max_speed_kmh / 3.6,
            max_gap_s=max(options.longest_gap_s, options.clock.slot_seconds),
            ends_at_empty_days=options.min_records_per_day > 0,
        )


def gps_stops(fixes: pd.DataFrame, rule: StayRule) -> pd.DataFrame:
    """Stays at the centre of their fixes, from the first to the last, and the impossible jumps.

    `rows` counts the fixes. Those in neither a stay nor a jump were moving, and are left out.
    """
    fixes = _in_order(fixes)
    starts_user = starts_run(fixes["user"].to_numpy())
    times = fixes["instant_s"].to_numpy(copy=True)
    if rule.ends_at_empty_days:
        starts_user[1:] |= np.diff(fixes["wall_s"].to_numpy() // DAY_S) > 1
    points = to_points(fixes["first"], fixes["second"], rule.axes)
    is_jump = np.zeros(len(times), dtype=bool)
    _mark_jumps(points, times, starts_user, rule.max_speed_m_s, rule.radius_m, is_jump)
    kept = np.flatnonzero(~is_jump)
    first, last, centres = _stays(points[kept], times[kept], starts_user[kept], rule)
    stays = fixes.iloc[kept[first]].assign(
        **_coordinates(centres, rule.axes),
        end_wall_s=fixes["wall_s"].to_numpy()[kept[last]],
        rows=last - first + 1,
        reason=reasons.NONE,
    )
    jumps = fixes[is_jump]
    jumps = jumps.assign(end_wall_s=jumps["wall_s"], rows=1, reason=reasons.CODES[reasons.JUMP])
    return pd.concat([stays, jumps]).assign(trips=1)


def _in_order(fixes: pd.DataFrame) -> pd.DataFrame:
    """To sort by position too is slow, and needed only where a user has two fixes in a second."""
    moment = (fixes["user"].to_numpy() << 35) + fixes["instant_s"].to_numpy()
    order = np.argsort(moment)
    if starts_run(moment[order]).all():
        return fixes.iloc[order]
    return fixes.iloc[np.lexsort([fixes["wall_s"], fixes["second"], fixes["first"], moment])]


def _stays(
    points: Points, times: Integers, starts_user: Mask, rule: StayRule
) -> tuple[Integers, Integers, Points]:
    """The first fix, the last fix and the centre of each cluster that lasts long enough."""
    starts = np.empty(len(times), dtype=bool)
    _mark_clusters(points, times, starts_user, rule.radius_m, rule.max_gap_s, starts)
    first = np.flatnonzero(starts)
    last = np.append(first[1:], len(times)) - 1
    centres = np.add.reduceat(points, first) / (last - first + 1)[:, None]
    lasts = times[last] - times[first] >= rule.min_stay_s
    return first[lasts], last[lasts], centres[lasts]


def _coordinates(points: Points, axes: Axes) -> dict[str, Points]:
    x, y, z = points.T
    if axes == PLANE:
        return {"first": x, "second": y}
    return {
        "first": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "second": np.degrees(np.arctan2(y, x)),
    }


@inlined_kernel
def _distance_m(points: Points, fix: int, x: float, y: float, z: float) -> float:
    return math.sqrt(
        (points[fix, 0] - x) ** 2 + (points[fix, 1] - y) ** 2 + (points[fix, 2] - z) ** 2
    )


@inlined_kernel
def _is_reachable(
    points: Points, times: Seconds, origin: int, fix: int, speed_m_s: float, scatter_m: float
) -> bool:
    distance_m = _distance_m(points, fix, points[origin, 0], points[origin, 1], points[origin, 2])
    return distance_m <= scatter_m + speed_m_s * (times[fix] - times[origin])


@kernel
def _mark_jumps(
    points: Points,
    times: Seconds,
    starts_user: Mask,
    speed_m_s: float,
    scatter_m: float,
    jumps: Mask,
) -> None:
    """Marks short runs of fixes that are entered and left too fast, while the trace goes on.

    A flight is entered too fast as well, but the trace does not come back from it.
    """
    fix = 1
    while fix < len(times):
        kept = fix - 1
        if not starts_user[fix] and not _is_reachable(
            points, times, kept, fix, speed_m_s, scatter_m
        ):
            for back in range(fix + 1, min(fix + _LONGEST_JUMP_FIXES + 1, len(times))):
                if starts_user[back]:
                    break
                is_abrupt = not _is_reachable(points, times, back - 1, back, speed_m_s, scatter_m)
                if is_abrupt and _is_reachable(points, times, kept, back, speed_m_s, scatter_m):
                    for wrong in range(fix, back):
                        jumps[wrong] = True
                    fix = back
                    break
        fix += 1


@kernel
def _mark_clusters(
    points: Points,
    times: Seconds,
    starts_user: Mask,
    radius_m: float,
    max_gap_s: int,
    starts: Mask,
) -> None:
    """Marks each fix that lies too far from the centre of those before it, or too long after."""
    x = y = z = 0.0
    size = 0
    for fix in range(len(times)):
        starts[fix] = (
            starts_user[fix]
            or times[fix] - times[fix - 1] > max_gap_s
            or _distance_m(points, fix, x, y, z) > radius_m
        )
        if starts[fix]:
            x = y = z = 0.0  # so that no rounding passes from one user to the next
            size = 0
        size += 1
        x += (points[fix, 0] - x) / size
        y += (points[fix, 1] - y) / size
        z += (points[fix, 2] - z) / size


def vehicle_stops(fixes: pd.DataFrame, options: PrepareOptions) -> pd.DataFrame:
    """A stop lies at a trip's last fix and lasts until the next trip's first.

    Where a trace begins or ends, or falls silent for longer than the maximum gap, the stop has no
    length. `rows` counts the fixes that led to a stop.
    """
    place = [name for name in ("place", "first", "second") if name in fixes]
    fixes = fixes.sort_values(["user", "instant_s", "wall_s", *place])
    trip_gap_s = parse_minutes(options.trip_gap) * 60
    longest_s = max(options.longest_gap_s, trip_gap_s)
    before_s, after_s = silences_s(fixes["user"], fixes["instant_s"], fixes["instant_s"])
    ends_trip = after_s > trip_gap_s
    is_parked = ends_trip & (after_s <= longest_s)
    leaves_s = np.where(is_parked, np.roll(fixes["wall_s"], -1), fixes["wall_s"])
    stops = np.flatnonzero((before_s > longest_s) | ends_trip)
    return fixes.iloc[stops].assign(
        end_wall_s=leaves_s[stops],
        rows=np.diff(stops, prepend=-1),
        trips=ends_trip[stops].astype(np.int64),
    )
