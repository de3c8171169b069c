"""A synthetic mobile network whose truth is known: flicker, sectors, holidays and broken feeds."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ditras_spark.applications.town import synthetic_town
from ditras_spark.base.geometry import to_points

FIRST_DAY = pd.Timestamp("2025-03-03")


def day(number, hour=0):
    return FIRST_DAY + pd.Timedelta(days=number, hours=hour)


def neighbours(towers, count):
    points = to_points(towers.latitude, towers.longitude, ("lat", "lon"))
    return KDTree(points).query(points, count + 1)[1][:, 1:]


def flickering(calls, towers, share, among=1, seed=0):
    """That share of the records is served by one of so many nearest masts."""
    random = np.random.default_rng(seed)
    other = neighbours(towers, among)[calls.tower, random.integers(among, size=len(calls))]
    return calls.assign(tower=np.where(random.random(len(calls)) < share, other, calls.tower))


def in_bursts(calls, seed=0):
    """Each record is followed by a few more at its mast, within minutes."""
    random = np.random.default_rng(seed)
    more = calls.loc[calls.index.repeat(random.poisson(1.5, len(calls)))]
    later = pd.to_timedelta(random.integers(1, 180, len(more)), "s")
    return pd.concat([calls, more.assign(timestamp=more.timestamp + later)], ignore_index=True)


def with_sectors(calls, towers, seed=0):
    """Mast 7 becomes the cells 70, 71 and 72, of which any serves a record."""
    cells = towers.loc[towers.index.repeat(3)].reset_index(drop=True)
    cells["tower"] = 10 * cells.tower + cells.index % 3
    sector = np.random.default_rng(seed).integers(3, size=len(calls))
    return calls.assign(tower=10 * calls.tower + sector), cells


def between(calls, start, end):
    return calls.timestamp.between(start, end, inclusive="left")


def with_holiday(calls, number, quietness=0.5, seed=0):
    """On that day people live as on the first Sunday, and call less."""
    sunday = calls[between(calls, day(6), day(7))].sample(frac=quietness, random_state=seed)
    holiday = sunday.assign(timestamp=sunday.timestamp + (day(number) - day(6)))
    return pd.concat([calls[~between(calls, day(number), day(number + 1))], holiday])


def healthy_feed(seed):
    """Of any size and density, and in every other one with a holiday."""
    random = np.random.default_rng(seed)
    people = int(10 ** random.uniform(0.7, 3.3))
    days = int(random.integers(8, 36))
    calls, towers = synthetic_town(people, days, int(random.integers(10, 400)), seed)
    calls = calls.sample(frac=10 ** random.uniform(-1.5, 0), random_state=seed)
    if seed % 2:
        calls = with_holiday(calls, int(random.integers(days)), random.uniform(0.3, 0.8), seed)
    return calls, towers, days


def trips_in(stays):
    is_joined = (stays.user_id == stays.user_id.shift()) & (
        stays.start_time == stays.end_time.shift()
    )
    return int(is_joined.sum())
