"""Synthetic call records of an invented town, made from home and work schedules, not by DITRAS."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_FIRST_MONDAY = np.datetime64("2025-03-03T00:00:00")
_CENTRE_LAT, _CENTRE_LON = 45.0, 10.0
_KM_PER_DEGREE = 111.2
# Per kind of job: its share of people, the hours at which it may start, its lengths in hours,
# its days a week, and the chance that those are any days and not just weekdays.
_JOBS = (
    (0.45, (6, 7, 7, 8, 8, 8, 9, 9, 10), (8, 9), (5,), 0.15),  # by day
    (0.12, (20, 21, 22, 23), (7, 8, 9), (4, 5), 0.5),  # by night
    (0.18, (8, 9, 12, 13, 14, 16), (4, 5), (2, 3, 4), 0.4),  # part-time
)
_HOURS_OFF_CUMULATIVE = np.array([0.1, 0.9])  # an hour early, and on time; else an hour late
_ATTENDANCE = 0.95
# Calls an hour for an average person, from midnight.
_CALL_RATES = np.repeat([0.25, 0.8, 1.2, 0.7], [6, 3, 12, 3])


@dataclass(frozen=True)
class Person:
    home: int
    work: int
    shift_start_hour: int
    shift_hours: int
    weekdays: tuple[int, ...]  # none without a job
    outings_per_day: float
    haunt_chances: NDArray[np.float64]  # per tower


@dataclass(frozen=True, eq=False)
class Town:
    """`residents` is the truth behind the calls, by caller."""

    calls: pd.DataFrame
    towers: pd.DataFrame
    residents: dict[str, Person]


def synthetic_town(
    people: int = 600, days: int = 28, towers: int = 150, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Calls (`timestamp`, `tower`, `caller`) and towers (`tower`, `latitude`, `longitude`).

    The records are synthetic: they are those of `ditras demo`, and start on Monday 2025-03-03.

    Example:
        >>> calls, towers = ditras.synthetic_town(people=5, days=7, towers=20)
        >>> calls["caller"].nunique(), len(towers)
        (5, 20)
    """
    town = town_of(people, days, towers, seed)
    return town.calls, town.towers


def town_of(people: int, days: int, towers: int, seed: int) -> Town:
    random = np.random.default_rng(seed)
    positions_km = _tower_positions_km(random, towers)
    appeal = random.lognormal(0, 0.7, towers) / (1 + np.hypot(*positions_km.T) / 3)
    times = []
    called_towers = []
    residents = {}
    for number in range(people):
        person = _person(random, positions_km, appeal)
        hourly_towers = _life(random, person, days)
        seconds = _call_seconds(random, len(hourly_towers))
        times.append(_FIRST_MONDAY + seconds.astype("timedelta64[s]"))
        called_towers.append(hourly_towers[seconds // 3600])
        residents[f"synthetic-{number:04}"] = person
    callers = pd.Series([*residents]).repeat([*map(len, times)]).reset_index(drop=True)
    calls = pd.DataFrame(
        {
            "timestamp": np.concatenate(times),
            "tower": np.concatenate(called_towers),
            "caller": callers,
        }
    )
    in_order = calls.sort_values("timestamp", kind="stable", ignore_index=True)
    return Town(in_order, _tower_table(positions_km), residents)


def _tower_positions_km(random: np.random.Generator, towers: int) -> NDArray[np.float64]:
    """A centre and four villages around it."""
    villages_km = np.array([[0, 0], [7, 2], [-6, 5], [-3, -8], [10, -7]])
    village = random.choice(len(villages_km), towers, p=[0.6, 0.1, 0.1, 0.1, 0.1])
    spread_km = np.where(village == 0, 2.0, 0.9)[:, None]
    return villages_km[village] + random.normal(size=(towers, 2)) * spread_km


def _tower_table(positions_km: NDArray[np.float64]) -> pd.DataFrame:
    east_km, north_km = positions_km.T
    lat = _CENTRE_LAT + north_km / _KM_PER_DEGREE
    lon = _CENTRE_LON + east_km / (_KM_PER_DEGREE * np.cos(np.radians(_CENTRE_LAT)))
    return pd.DataFrame({"tower": range(len(lat)), "latitude": lat, "longitude": lon}).round(5)


def _person(
    random: np.random.Generator, positions_km: NDArray[np.float64], appeal: NDArray[np.float64]
) -> Person:
    home = random.choice(len(appeal), p=_shares(np.sqrt(appeal)))
    from_home_km = np.hypot(*(positions_km - positions_km[home]).T)
    others = np.arange(len(appeal)) != home
    work = random.choice(len(appeal), p=_shares(others * appeal * np.exp(-from_home_km / 3)))
    liking = random.lognormal(0, 1.5, len(appeal))
    job = int(np.searchsorted(np.cumsum([job[0] for job in _JOBS]), random.random()))
    _, starts, lengths, days, any_day = _JOBS[job % len(_JOBS)]
    weekdays = random.choice(7 if random.random() < any_day else 5, random.choice(days), False)
    return Person(
        home=home,
        work=work,
        shift_start_hour=int(random.choice(starts)),
        shift_hours=int(random.choice(lengths)),
        weekdays=tuple(weekdays) if job < len(_JOBS) else (),
        outings_per_day=random.gamma(4, 0.3),
        haunt_chances=_shares(others * appeal * liking / (0.3 + from_home_km) ** 2),
    )


def _shares(weights: NDArray[np.float64]) -> NDArray[np.float64]:
    return weights / weights.sum()


def _life(random: np.random.Generator, person: Person, days: int) -> NDArray[np.int64]:
    """The tower of each hour."""
    towers = np.full(24 * days, person.home)
    haunts = person.haunt_chances.cumsum()
    for day in np.repeat(range(days), random.poisson(person.outings_per_day, days)).tolist():
        start = 24 * day + int(random.triangular(8, 18, 22))
        haunt = haunts.searchsorted(random.random() * haunts[-1], "right")
        towers[start : start + random.geometric(0.5)] = haunt
    _add_shifts(random, person, towers)
    return towers


def _add_shifts(random: np.random.Generator, person: Person, towers: NDArray[np.int64]) -> None:
    for day in range(len(towers) // 24):
        if day % 7 in person.weekdays and random.random() < _ATTENDANCE:
            early, late = _HOURS_OFF_CUMULATIVE.searchsorted(random.random(2), "right") - 1
            start = 24 * day + person.shift_start_hour
            towers[start + early : start + person.shift_hours + late] = person.work


def _call_seconds(random: np.random.Generator, hours: int) -> NDArray[np.int64]:
    rates = np.resize(_CALL_RATES, hours) * random.lognormal(0, 0.3)
    call_hours = np.repeat(np.arange(hours), random.poisson(rates))
    return call_hours * 3600 + random.integers(0, 3600, len(call_hours))
