"""Synthetic call records of an invented town, made from home and work schedules, not by DITRAS."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_FIRST_MONDAY = np.datetime64("2025-03-03T00:00:00")
_CENTRE_LAT, _CENTRE_LON = 45.0, 10.0
_KM_PER_DEGREE = 111.2
_WORKING_SHARE = 0.65
# Calls an hour for an average person, from midnight.
_CALL_RATES = np.repeat([0.25, 0.8, 1.2, 0.7], [6, 3, 12, 3])


@dataclass(frozen=True)
class _Person:
    home: int
    work: int | None
    shift_start_hour: int
    outings_per_day: float
    haunt_chances: NDArray[np.float64]  # per tower


def synthetic_town(
    people: int = 600, days: int = 28, towers: int = 150, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Calls (`timestamp`, `tower`, `caller`) and towers (`tower`, `latitude`, `longitude`)."""
    random = np.random.default_rng(seed)
    positions_km = _tower_positions_km(random, towers)
    appeal = random.lognormal(0, 0.7, towers) / (1 + np.hypot(*positions_km.T) / 3)
    calls = []
    for number in range(people):
        person = _person(random, positions_km, appeal)
        hourly_towers = np.concatenate([_day(random, person, day % 7 < 5) for day in range(days)])
        calls.append(_calls(random, hourly_towers).assign(caller=f"synthetic-{number:04}"))
    return pd.concat(calls).sort_values("timestamp", kind="stable"), _tower_table(positions_km)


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
) -> _Person:
    home = random.choice(len(appeal), p=_shares(np.sqrt(appeal)))
    from_home_km = np.hypot(*(positions_km - positions_km[home]).T)
    others = np.arange(len(appeal)) != home
    work = random.choice(len(appeal), p=_shares(others * appeal * np.exp(-from_home_km / 3)))
    liking = random.lognormal(0, 1.5, len(appeal))
    return _Person(
        home=home,
        work=work if random.random() < _WORKING_SHARE else None,
        shift_start_hour=int(random.choice([6, 7, 8, 9, 13], p=[0.1, 0.2, 0.35, 0.25, 0.1])),
        outings_per_day=random.gamma(4, 0.3),
        haunt_chances=_shares(others * appeal * liking / (0.3 + from_home_km) ** 2),
    )


def _shares(weights: NDArray[np.float64]) -> NDArray[np.float64]:
    return weights / weights.sum()


def _day(random: np.random.Generator, person: _Person, is_weekday: bool) -> NDArray[np.int64]:
    """The tower of each hour."""
    towers = np.full(24, person.home)
    for _ in range(random.poisson(person.outings_per_day)):
        start = int(random.triangular(8, 18, 22))
        haunt = random.choice(len(person.haunt_chances), p=person.haunt_chances)
        towers[start : start + random.geometric(0.5)] = haunt
    if person.work is not None and is_weekday and random.random() < 0.93:
        start = person.shift_start_hour
        towers[start : start + random.integers(7, 10)] = person.work
    return towers


def _calls(random: np.random.Generator, hourly_towers: NDArray[np.int64]) -> pd.DataFrame:
    rates = np.resize(_CALL_RATES, len(hourly_towers)) * random.lognormal(0, 0.3)
    hours = np.repeat(np.arange(len(hourly_towers)), random.poisson(rates))
    seconds = hours * 3600 + random.integers(0, 3600, len(hours))
    times = _FIRST_MONDAY + seconds.astype("timedelta64[s]")
    return pd.DataFrame({"timestamp": times, "tower": hourly_towers[hours]})
