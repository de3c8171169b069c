"""Agents' trips on Santiago's held-out households, beside copying a similar person's day.

    python scripts/benchmarks/survey.py DATA_FOLDER WORK_FOLDER [--splits 3] [--first-split 0]

Half of the households are prepared and learned with the commands of docs/surveys.md. The people of
the other half are the population. Only trips between zones count, by the survey's weights.

The baseline gives each of those people the whole day of someone in the first half, with its
distances, modes and times. That donor has the same band of age and of cars, lives in one of the
nearest homes, and is drawn by weight.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

AGE_BANDS = {"0-17": 0, "18-29": 18, "30-44": 30, "45-64": 45, "65+": 65}
DONOR_AGES = [0, 6, 13, 18, 25, 30, 45, 55, 65, 75]
DISTANCE_BANDS = {"under 1 km": 0, "1-3 km": 1, "3-10 km": 3, "10 km or more": 10}
DONORS = 30
DAY = "2012-10-02"


def ditras(*arguments: object) -> None:
    command = [sys.executable, "-m", "ditras_spark", *map(str, arguments), "--overwrite"]
    subprocess.run(command, check=True, capture_output=True)


def agents_trips(data: Path, work: Path, seed: int) -> pd.DataFrame:
    ditras(
        *("prepare", "--source", "trips", "--events", work / "trips.csv", "--slot", "15m"),
        *("--locations", data / "santiago_zones.csv", "--people", work / "people.csv"),
        *("--purpose-col", "purpose", "--mode-col", "mode", "--out", work / "real"),
    )
    ditras(
        *("learn", "--dataset", work / "real", "--routines", "--attributes", work / "people.csv"),
        *("--seed", seed, "--out", work / "model"),
    )
    ditras(
        *("generate", "--model", work / "model", "--population", work / "held_out.csv"),
        *("--start", DAY, "--duration", "1d", "--seed", seed, "--out", work / "agents"),
    )
    trips = pd.read_parquet(work / "agents" / "trips")
    return trips.rename(columns=lambda name: name.removesuffix("_id").removesuffix("_time"))


def copied_trips(
    people: pd.DataFrame, donors: pd.DataFrame, trips: pd.DataFrame, zones: pd.DataFrame, seed: int
) -> pd.DataFrame:
    """With the donor's `home`, since tours are counted from there."""
    random = np.random.default_rng(seed)

    def kind(some: pd.DataFrame) -> np.ndarray:
        return 2 * np.searchsorted(DONOR_AGES, some["age"], "right") + (some["cars"] > 0).to_numpy()

    pairs = []
    for own_kind, own in people.groupby(kind(people)):
        alike = donors[kind(donors) == own_kind]
        homes = KDTree(zones.loc[alike["home"], ["x", "y"]])
        near = homes.query(zones.loc[own["home"], ["x", "y"]], min(DONORS, len(alike)))[1]
        luck = alike["weight"].to_numpy()[near] / random.exponential(size=near.shape)
        donor = alike.iloc[near[np.arange(len(own)), luck.argmax(axis=1)]]
        pairs.append(donor[["user", "home"]].assign(receiver=own["user"].to_numpy()))
    copies = pd.concat(pairs).merge(trips, on="user")
    return copies.drop(columns="user").rename(columns={"receiver": "user"})


def described(trips: pd.DataFrame, people: pd.DataFrame, zones: pd.DataFrame) -> pd.DataFrame:
    trips = trips[trips["origin"] != trips["destination"]]
    trips = trips.merge(people.drop(columns=trips.columns.intersection(["home"])), on="user")
    ends = [zones.loc[trips[end], ["x", "y"]].to_numpy() for end in ("origin", "destination")]
    km = np.linalg.norm(ends[0] - ends[1], axis=1) / 1000
    return trips.assign(
        km=km,
        minutes=(trips["arrival"] - trips["departure"]).dt.total_seconds() / 60,
        age_band=band_of(trips["age"], AGE_BANDS),
        distance_band=band_of(km, DISTANCE_BANDS),
    )


def band_of(values: pd.Series | np.ndarray, bands: dict[str, int]) -> np.ndarray:
    return np.array([*bands])[np.searchsorted([*bands.values()], values, "right") - 1]


def totals(trips: pd.DataFrame, people: pd.DataFrame) -> pd.Series:
    weight = trips["weight"]
    found = {
        "trips": weight.sum(),
        "tours": weight[trips["origin"] == trips["home"]].sum(),
        "kilometres": weight @ trips["km"],
        "people with no trip": people["weight"][~people["user"].isin(trips["user"])].sum(),
        "departures 07:00-09:00": weight[trips["departure"].dt.hour.isin([7, 8])].sum(),
        "people who commute": trips[trips["purpose"] == "work"]
        .groupby("user")["weight"]
        .first()
        .sum(),
    }
    for band, own in trips.groupby("age_band"):
        found[f"trips, age {band}"] = own["weight"].sum()
        found[f"kilometres, age {band}"] = own["weight"] @ own["km"]
    for mode, own in trips.groupby("mode"):
        found[f"median minutes, {mode}"] = np.quantile(
            own["minutes"], 0.5, weights=own["weight"], method="inverted_cdf"
        )
    ordered = trips.sort_values(["user", "departure"])
    tours = ordered.groupby((ordered["origin"] == ordered["home"]).cumsum().to_numpy())
    first, last = tours.first(), tours.last()
    by_car = (first["mode"] == "car") & (last["destination"] == last["home"])
    found["car tours that end by car"] = np.average(
        last["mode"][by_car] == "car", weights=last["weight"][by_car]
    )
    return pd.Series(found)


def in_common(real: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    def overlap(column: str, query: str = "weight > 0") -> float:
        sums = [trips.query(query).groupby(column)["weight"].sum() for trips in (real, other)]
        return pd.concat([own / own.sum() for own in sums], axis=1).fillna(0).min(axis=1).sum()

    found = {"purposes": overlap("purpose"), "modes": overlap("mode")}
    for band in DISTANCE_BANDS:
        found[f"modes, {band}"] = overlap("mode", f"distance_band == '{band}'")
    return pd.Series(found | {"modes, no car": overlap("mode", "cars == 0")})


def one_split(data: Path, work: Path, seed: int, *, is_weighted: bool) -> list[pd.DataFrame]:
    """The errors in percent, and the shares in common."""
    people = pd.read_csv(data / "santiago_people.csv.gz")
    people = people if is_weighted else people.assign(weight=1.0)
    trips = pd.read_csv(
        data / "santiago_trips_with_modes.csv.gz", parse_dates=["departure", "arrival"]
    )
    zones = pd.read_csv(data / "santiago_zones.csv", index_col="zone")
    is_learned = np.random.default_rng(seed).random(people["household"].max() + 1) < 0.5
    learned = people[is_learned[people["household"]]]
    held_out = people.drop(learned.index)
    work.mkdir(parents=True, exist_ok=True)
    learned.to_csv(work / "people.csv", index=False)
    held_out.to_csv(work / "held_out.csv", index=False)
    trips[trips["user"].isin(learned["user"])].to_csv(work / "trips.csv", index=False)
    real = described(trips, held_out, zones)
    made = {
        "agents": described(agents_trips(data, work, seed), held_out, zones),
        "copying": described(copied_trips(held_out, learned, trips, zones, seed), held_out, zones),
    }
    errors = {
        name: 100 * (totals(own, held_out) / totals(real, held_out) - 1)
        for name, own in made.items()
    }
    return [
        pd.DataFrame(errors),
        pd.DataFrame({name: in_common(real, own) for name, own in made.items()}),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the public data")
    parser.add_argument("work", type=Path)
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--first-split", type=int, default=0)
    parser.add_argument("--unweighted", action="store_true")
    given = parser.parse_args()
    seeds = range(given.first_split, given.first_split + given.splits)
    splits = [
        one_split(given.data, given.work / str(seed), seed, is_weighted=not given.unweighted)
        for seed in seeds
    ]
    errors, shares = (sum(tables) / len(tables) for tables in zip(*splits, strict=True))
    print(
        "Error in percent",
        errors.astype(float).round(1),
        "",
        "In common",
        shares.round(3),
        sep="\n",
    )


if __name__ == "__main__":
    main()
