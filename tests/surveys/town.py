"""A synthetic one-day survey whose rules are known.

Pupils walk to the next zone on 90 % of days. Workers go far on 60 %: by car in 30 minutes if they
have one, and else by bus in 50. On a day off, a third of the adults walk to a shop.
"""

from functools import cache

import numpy as np
import pandas as pd

import ditras_spark as ditras

SIDE = 7
ZONES = pd.DataFrame(
    {
        "zone": range(SIDE**2),
        "x": 1000.0 * (np.arange(SIDE**2) % SIDE),
        "y": 1000.0 * (np.arange(SIDE**2) // SIDE),
    }
)
DAY = pd.Timestamp("2025-03-04")
OPTIONS = {"source": "trips", "slot": "30m", "purpose_col": "why", "mode_col": "how"}
MINUTES = {"on foot": 15, "car": 30, "bus": 50}


def km_between(first, second):
    points = ZONES[["x", "y"]].to_numpy()
    return (
        np.linalg.norm(points[np.asarray(first, int)] - points[np.asarray(second, int)], axis=1)
        / 1000
    )


def beside(zone):
    return np.where(zone % SIDE == 0, zone + 1, zone - 1)


def survey(size=1500):
    """The people, and their trips."""
    random = np.random.default_rng(0)
    role = random.choice(["pupil", "worker", "retired"], size, p=[0.25, 0.55, 0.2])
    home = random.integers(SIDE**2, size=size)
    far = (home + random.integers(2 * SIDE, 5 * SIDE, size)) % SIDE**2
    ages = {"pupil": (6, 18), "worker": (25, 60), "retired": (65, 80)}
    people = pd.DataFrame(
        {
            "user_id": range(size),
            "home_id": home,
            "work_id": pd.Series(np.where(role == "pupil", beside(home), far), dtype="Int64").mask(
                role == "retired"
            ),
            "role": role,
            "age": [random.integers(*ages[own]) for own in role],
            "cars": random.integers(2, size=size) * (role != "pupil"),
        }
    )
    rows = []
    for one in people.itertuples():
        if one.role == "pupil" and random.random() < 0.9:
            outing = one.work_id, "Education", "on foot", 7.5, 14
        elif one.role == "worker" and random.random() < 0.6:
            outing = one.work_id, "Go to work", "car" if one.cars else "bus", 7, 17
        elif one.role != "pupil" and random.random() < 1 / 3:
            outing = int(beside(one.home_id)), "Shop", "on foot", 10, 11.5
        else:
            continue
        there, why, how, out, back = outing
        rows.append((one.user_id, one.home_id, there, why, how, out))
        rows.append((one.user_id, there, one.home_id, "Home", how, back))
    trips = pd.DataFrame(rows, columns=["user_id", "origin", "destination", "why", "how", "hour"])
    trips["departure"] = DAY + pd.to_timedelta(trips.pop("hour"), "h")
    trips["arrival"] = trips["departure"] + pd.to_timedelta(trips["how"].map(MINUTES), "m")
    return people, trips


PEOPLE, TRIPS = survey()
ATTRIBUTES = PEOPLE[["user_id", "role", "age", "cars"]]


@cache
def real():
    return ditras.prepare(TRIPS, ZONES, people=PEOPLE, **OPTIONS)


@cache
def model():
    return ditras.learn(real(), routines=True, attributes=ATTRIBUTES)


@cache
def agents():
    return ditras.generate(model(), population=PEOPLE, start="2025-03-04", duration="1d")
