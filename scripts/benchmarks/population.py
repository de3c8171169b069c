"""Santiago's residents: their jobs, their ages and their commutes.

    python scripts/benchmarks/population.py held-out DATA_FOLDER [--splits 3]
    python scripts/benchmarks/population.py busiest DATA_FOLDER [--splits 3]
    python scripts/benchmarks/population.py jobs DATA_FOLDER [--sample 0.1]
    python scripts/benchmarks/population.py city DATA_FOLDER [--engine spark]

`held-out` learns on two thirds of the households and generates the others. `busiest` does so
with no zones, and counts the people in the ten busiest at 11:00. `jobs` moves a tenth of
the jobs to one zone. `city` times a day of all residents.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import measured
from santiago import DAY_START, prepared, read_people
from scipy.optimize import minimize_scalar

import ditras_spark as ditras
from ditras_spark.core.territory import median_cuts
from ditras_spark.engines.datasets import user_frame_of
from ditras_spark.engines.local import LocalEngine
from ditras_spark.generation.generate import generated_users
from ditras_spark.generation.inputs import open_inputs
from ditras_spark.generation.options import GenerateOptions

ATTRIBUTES = ["user", "age", "cars", "weight"]
BANDS = {"0-5": 0, "6-17": 6, "18-30": 18, "31-60": 31, "over 60": 61}
DAY = {"start": DAY_START, "duration": "1d"}
ELEVEN = DAY_START.normalize() + pd.Timedelta(hours=11)
COPIES = 20
DISTRICTS = 50
LARGE_ZONES = 100


def read_zones(data: Path) -> pd.DataFrame:
    zones = pd.read_csv(data / "santiago_zones.csv")
    return zones.rename(columns={"zone": "location_id"}).set_index("location_id", drop=False)


def learned(real: ditras.Dataset, people: pd.DataFrame, **keywords) -> ditras.Model:
    own = replace(real, stays=real.stays[real.stays["user_id"].isin(people["user"])])
    return ditras.learn(own, routines=True, **keywords)


def away_at_eleven(dataset: ditras.Dataset, people: pd.DataFrame) -> pd.Series:
    """By age band, weighted. Home is the one that the household reported."""
    stays = dataset.stays
    now = stays[(stays["start_time"] <= ELEVEN) & (stays["end_time"] > ELEVEN)]
    rows = people.merge(now, left_on="user", right_on="user_id")
    band = pd.cut(rows["age"], [*BANDS.values(), 200], right=False, labels=list(BANDS))
    away = (rows["location_id"] != rows["home"]) * rows["weight"]
    return (
        away.groupby(band, observed=False).sum() / rows.groupby(band, observed=False).weight.sum()
    )


def commutes(dataset: ditras.Dataset, people: pd.DataFrame, zones: pd.DataFrame) -> np.ndarray:
    """Zones × zones, weighted. Home and work are found by the rule, for agents too."""
    places = ditras.home_and_work(replace(dataset, users=None)).dropna()
    rows = people.merge(places, left_on="user", right_on="user_id")
    matrix = np.zeros((len(zones), len(zones)))
    ends = (zones.index.get_indexer(rows[name]) for name in ("home_id", "work_id"))
    np.add.at(matrix, tuple(ends), rows["weight"])
    return matrix


def gravity(deterrence: np.ndarray, origins: np.ndarray, destinations: np.ndarray) -> np.ndarray:
    """Doubly constrained, with no trips within a zone."""
    weights = deterrence * (1 - np.eye(len(origins)))
    by_destination = np.ones(len(origins))
    for _ in range(200):
        by_origin = origins / (weights @ by_destination + 1e-300)
        by_destination = destinations / destinations.sum() * origins.sum()
        by_destination /= by_origin @ weights + 1e-300
    return by_origin[:, None] * weights * by_destination


def fitted_deterrences(seen: np.ndarray, km: np.ndarray) -> dict[str, np.ndarray]:
    """Both usual laws, by maximum likelihood."""
    fitted = {}
    for name, cost in {"exponential": km, "power": np.log(km + 0.05)}.items():

        def loss(slope: float, cost: np.ndarray = cost) -> float:
            expected = gravity(np.exp(-slope * cost), seen.sum(axis=1), seen.sum(axis=0))
            return -np.sum(seen * np.log(expected + 1e-300))

        best = minimize_scalar(loss, bounds=(0.01, 3), method="bounded", options={"xatol": 1e-3})
        fitted[f"gravity, {name}"] = np.exp(-best.x * cost)
    return fitted


def common_part(first: np.ndarray, second: np.ndarray) -> float:
    return 2 * np.minimum(first, second).sum() / (first.sum() + second.sum())


def split(people: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    third = np.random.default_rng(seed).permutation(people["household"].max() + 1) % 3
    is_held_out = third[people["household"]] == 0
    return people[~is_held_out], people[is_held_out]


def shares_at_eleven(stays: pd.DataFrame) -> pd.Series:
    now = stays[(stays["start_time"] <= ELEVEN) & (stays["end_time"] > ELEVEN)]
    return now["location_id"].value_counts(normalize=True)


def busiest(flags: argparse.Namespace) -> None:
    """Unweighted, over the held-out people's own number there."""
    real = prepared(flags.data)
    rows = []
    for seed in range(flags.splits):
        training, held_out = split(read_people(flags.data), seed)
        homes = pd.concat([held_out[["home"]]] * 5, ignore_index=True).rename_axis("user")
        model = learned(real, training, seed=seed)
        stays = {
            "training users": real.stays[real.stays["user_id"].isin(training["user"])],
            "agents": ditras.generate(model, agents=len(homes), seed=seed, **DAY).stays,
            "with their homes": ditras.generate(model, population=homes.reset_index(), **DAY).stays,
        }
        truth = shares_at_eleven(real.stays[real.stays["user_id"].isin(held_out["user"])])[:10]
        found = {name: shares_at_eleven(own)[truth.index].sum() for name, own in stays.items()}
        rows.append(pd.Series(found) / truth.sum())
    print(pd.DataFrame(rows).round(3), pd.DataFrame(rows).mean().round(3), sep="\n")


def one_split(data: Path, real: ditras.Dataset, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    zones = read_zones(data)
    training, held_out = split(read_people(data), seed)
    # Many agents for each person give the model's expected flows, as the gravity model's are.
    copies = pd.concat([held_out] * COPIES, ignore_index=True)
    copies = copies.assign(user=copies.index, weight=copies["weight"] / COPIES)
    jobs = zones[["location_id", "jobs"]]
    model = learned(real, training, attributes=training[ATTRIBUTES], seed=seed)
    agents = ditras.generate(model, population=copies, zones=jobs, seed=seed, **DAY)
    plain = ditras.generate(learned(real, training, seed=seed), population=copies, seed=seed, **DAY)
    away = {
        "real": away_at_eleven(real, held_out),
        "training users": away_at_eleven(real, training),
        "agents": away_at_eleven(agents, copies),
        "without attributes": away_at_eleven(plain, copies),
    }
    points = zones[["x", "y"]].to_numpy(np.float64)
    km = np.linalg.norm(points - points[:, None], axis=2) / 1000
    truth = commutes(real, held_out, zones)
    told_jobs = jobs.assign(jobs=truth.sum(axis=0))
    told_agents = ditras.generate(model, population=copies, zones=told_jobs, seed=seed, **DAY)
    found = {
        "agents": commutes(agents, copies, zones),
        "agents, told the real destinations": commutes(told_agents, copies, zones),
    }
    # Both know the held-out people's homes and the zones' jobs, and neither knows who works.
    seen = commutes(real, training, zones)
    residents = held_out.groupby("home")["weight"].sum().reindex(zones.index, fill_value=0)
    origins = residents.to_numpy() * seen.sum() / training["weight"].sum()
    for name, deterrence in fitted_deterrences(seen, km).items():
        found[name] = gravity(deterrence, origins, zones["jobs"].to_numpy(np.float64))
        told = gravity(deterrence, truth.sum(axis=1), truth.sum(axis=0))
        found[f"{name}, told the real margins"] = told
    district = median_cuts(points, zones["residents"].to_numpy() + 1.0, DISTRICTS).of(points)
    joined = np.eye(DISTRICTS)[district]
    parts = {
        name: {
            "zones": common_part(flows, truth),
            "districts": common_part(joined.T @ flows @ joined, joined.T @ truth @ joined),
        }
        for name, flows in found.items()
    }
    return pd.DataFrame(away).T, pd.DataFrame(parts).T


def held_out(flags: argparse.Namespace) -> None:
    real = prepared(flags.data)
    results = [one_split(flags.data, real, seed) for seed in range(flags.splits)]
    for tables in zip(*results, strict=True):
        print(pd.concat(tables, keys=range(flags.splits)).round(3).to_string())
        print(pd.concat(tables).groupby(level=0, sort=False).mean().round(3).to_string())


def whole_model(data: Path) -> ditras.Model:
    people = read_people(data)
    return learned(prepared(data), people, attributes=people[ATTRIBUTES])


def print_fit(users: pd.DataFrame, zones: pd.DataFrame) -> None:
    residents = users.groupby("home_id")["weight"].sum().reindex(zones.index, fill_value=0)
    filled = users.groupby("work_id")["weight"].sum().reindex(zones.index, fill_value=0)
    errors = (filled / filled.sum() / zones["jobs"] * zones["jobs"].sum() - 1).abs()
    largest = zones["jobs"].nlargest(LARGE_ZONES).index
    print(
        f"  residents are off by {(residents - zones['residents']).abs().max():.0f} at most, "
        f"and the jobs of the {LARGE_ZONES} largest zones by {errors[largest].max():.1%}"
    )


def jobs(flags: argparse.Namespace) -> None:
    model = ditras.read_model(flags.model) if flags.model else whole_model(flags.data)
    zones = read_zones(flags.data)[["location_id", "residents", "jobs"]]

    def users_with(given: pd.DataFrame) -> pd.DataFrame:
        options = GenerateOptions.checked(DAY | {"sample": flags.sample})
        engine = LocalEngine()
        inputs = open_inputs(engine, model, options, zones=given)
        agents = generated_users(engine, model, inputs, None, options)
        users = user_frame_of(agents.user_table)  # which spares living the day
        print_fit(users, given)
        return users

    before = users_with(zones)
    offsets = read_zones(flags.data)[["x", "y"]]
    offsets = offsets - np.average(offsets, axis=0, weights=zones["jobs"])
    from_centre_km = (np.hypot(offsets["x"], offsets["y"]) / 1000).sort_values()
    for rank in (0.0, 0.5, 0.99):
        zone = from_centre_km.index[int(rank * len(zones))]
        print(f"To zone {zone}, {from_centre_km[zone]:.0f} km from the centre:")
        moved = zones.assign(jobs=0.9 * zones["jobs"])
        moved.loc[zone, "jobs"] += 0.1 * zones["jobs"].sum()
        after = users_with(moved)
        differs = before["work_id"].fillna(-1) != after["work_id"].fillna(-1)
        workers = before.loc[before["work_id"].notna(), "weight"].sum()
        print(
            f"  {(before['home_id'] != after['home_id']).sum()} homes changed, and "
            f"{before.loc[differs, 'weight'].sum() / (0.1 * workers):.2f} workplaces a moved job"
        )


def city(flags: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        model = flags.model or f"{folder}/model"
        if not flags.model:
            ditras.write_model(whole_model(flags.data), model)
        zones = flags.data / "santiago_zones.csv"
        command = [sys.executable, "-m", "ditras_spark", "generate", "--model", model]
        command += ["--zones", zones, "--start", DAY_START.isoformat(), "--duration", "1d"]
        measured(*command, "--sample", "0.001", "--engine", "local", "--out", f"{folder}/compiled")
        print(measured(*command, "--engine", flags.engine, "--out", f"{folder}/city"))
        print_fit(pd.read_parquet(f"{folder}/city/users"), read_zones(flags.data))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    cases = {"held-out": held_out, "busiest": busiest, "jobs": jobs, "city": city}
    parser.add_argument("case", choices=cases)
    parser.add_argument("data", type=Path, help="the folder of the public data")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--sample", type=float, default=0.1)
    parser.add_argument("--engine", default="local")
    parser.add_argument("--model", help="a stored model of the whole survey, to spare learning it")
    flags = parser.parse_args()
    cases[flags.case](flags)


if __name__ == "__main__":
    main()
