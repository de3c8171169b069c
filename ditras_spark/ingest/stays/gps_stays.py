"""Stays among GPS fixes, on Arrow tables that hold whole users in order of time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base.geometry import PLANE, Axes, to_points
from ditras_spark.base.units import DAY_S
from ditras_spark.core.arrays import Marks, starts_run
from ditras_spark.core.users import numbered_users, whole_users
from ditras_spark.ingest import reasons
from ditras_spark.ingest.limits import MOST_ROWS_PER_USER
from ditras_spark.ingest.stays.gps_kernels import Points, mark_clusters, mark_jumps

Rows = NDArray[np.int64]


@dataclass(frozen=True)
class StayRule:
    axes: Axes
    radius_m: float
    min_stay_s: int
    max_speed_m_s: float
    max_gap_s: int
    ends_at_empty_days: bool = False


def detect_stays(batches: Iterable[pa.RecordBatch], rule: StayRule) -> Iterator[pa.RecordBatch]:
    """One row per stay, and one with a `reason` per impossible jump."""
    for fixes in whole_users(batches, most_rows_a_user=MOST_ROWS_PER_USER):
        yield from _stays_and_jumps(fixes, rule).to_batches()


def _stays_and_jumps(fixes: pa.Table, rule: StayRule) -> pa.Table:
    starts_user, times = (
        starts_run(numbered_users(fixes["user_id"])[1]),
        np.array(fixes["instant_s"]),
    )
    if rule.ends_at_empty_days:
        starts_user[1:] |= np.diff(np.array(fixes["wall_s"]) // DAY_S) > 1
    points = to_points(fixes["first"], fixes["second"], rule.axes)
    is_jump = np.zeros(len(times), dtype=bool)
    mark_jumps(points, times, starts_user, rule.max_speed_m_s, rule.radius_m, is_jump)
    kept, jumps = np.flatnonzero(~is_jump), np.flatnonzero(is_jump)
    first, last, centres = _stays(points[kept], times[kept], starts_user[kept], rule)
    stays = _rows(
        fixes, kept[first], kept[last], _coordinates(centres, rule.axes), last - first + 1, None
    )
    positions = _coordinates(points[jumps], rule.axes)
    return pa.concat_tables(
        [stays, _rows(fixes, jumps, jumps, positions, np.ones_like(jumps), reasons.JUMP)]
    )


def _stays(
    points: Points, times: Rows, starts_user: Marks, rule: StayRule
) -> tuple[Rows, Rows, Points]:
    """The first fix, the last fix and the centre of each cluster that lasts long enough."""
    starts = np.empty(len(times), dtype=bool)
    mark_clusters(points, times, starts_user, rule.radius_m, rule.max_gap_s, starts)
    first = np.flatnonzero(starts)
    last = np.append(first[1:], len(times)) - 1
    centres = np.add.reduceat(points, first) / (last - first + 1)[:, None]
    lasts = times[last] - times[first] >= rule.min_stay_s
    return first[lasts], last[lasts], centres[lasts]


def _coordinates(points: Points, axes: Axes) -> tuple[Points, Points]:
    x, y, z = points.T
    if axes == PLANE:
        return x, y
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def _rows(
    fixes: pa.Table,
    first: Rows,
    last: Rows,
    position: tuple[Points, Points],
    rows: Rows,
    reason: str | None,
) -> pa.Table:
    return pa.table(
        {
            **{name: fixes[name].take(first) for name in ("user_id", "instant_s", "wall_s")},
            "end_wall_s": fixes["wall_s"].take(last),
            "first": position[0],
            "second": position[1],
            "rows": rows,
            "reason": pa.repeat(pa.scalar(reason, pa.string()), len(first)),
        }
    )
