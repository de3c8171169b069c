"""Whether agents add up to the real counts, on synthetic commuters with very uneven workplaces.

    python scripts/benchmarks/counts.py WORK [--seed 0] [--cases none 1]

A case is an ε, or `none`. The model learns from raw records. Its agents' raw records are then
counted by the same plain rules as the real ones, with none of the product's code.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ditras_spark as ditras
from ditras_spark.applications import town

PEOPLE = 20_000
MASTS = 400
DAYS = 14
START = pd.Timestamp("2025-03-03")
LEAST_PEOPLE = 50
_CALLS_AN_HOUR = np.interp(
    range(24), [0, 4, 6, 9, 13, 18, 23], [0.3, 0.08, 0.3, 1.2, 1.5, 1.6, 0.5]
)


def uneven_town(people: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Jobs follow a heavy tail, whatever a mast's homes and shops, and some masts work by night.

    Calls come in bursts, and who calls often also has longer ones.
    """
    random = np.random.default_rng(seed)
    positions_km = town._tower_positions_km(random, MASTS)
    appeal = random.lognormal(0, 0.7, MASTS) / (1 + np.hypot(*positions_km.T) / 3)
    day_jobs = random.lognormal(0, 1.4, MASTS)
    night_jobs = day_jobs * random.lognormal(0, 1, MASTS)
    parts = []
    for number in range(people):
        person = town._person(random, positions_km, appeal)
        from_home_km = np.hypot(*(positions_km - positions_km[person.home]).T)
        jobs = night_jobs if person.shift_start_hour >= 20 else day_jobs
        pull = jobs * np.exp(-from_home_km / 4) * (np.arange(MASTS) != person.home)
        work = random.choice(MASTS, p=pull / pull.sum())
        masts = town._life(random, town.Person(**vars(person) | {"work": work}), DAYS)
        seconds = _call_seconds(random)
        parts.append(np.stack([np.full(len(seconds), number), seconds, masts[seconds // 3600]]))
    user, seconds, mast = np.hstack(parts)
    times = START + pd.to_timedelta(seconds, "s")
    calls = pd.DataFrame({"user_id": user, "time": times, "location_id": mast})
    return calls, town._tower_table(positions_km).rename(columns={"tower": "location_id"})


def _call_seconds(random: np.random.Generator) -> np.ndarray:
    level = random.lognormal(-0.3, 0.7)
    hours = np.repeat(range(24 * DAYS), random.poisson(level * np.tile(_CALLS_AN_HOUR, DAYS)))
    firsts = 3600 * hours + random.integers(3600, size=len(hours))
    followed = np.repeat(firsts, random.geometric(1 / (1 + 0.4 * level**0.5), len(firsts)) - 1)
    seconds = np.append(firsts, followed + random.integers(5, 400, len(followed)))
    return np.sort(seconds[seconds < DAYS * 86400])


def counted(calls: pd.DataFrame, masts: pd.DataFrame) -> dict[str, pd.Series]:
    """Home has most calls by night, and work most in office hours, if it is another mast."""
    hour = calls.time.dt.hour
    is_weekday = calls.time.dt.weekday < 5

    def commonest(rows: pd.DataFrame) -> pd.Series:
        pairs = rows[["user_id", "location_id"]].value_counts().reset_index()
        return pairs.drop_duplicates("user_id").set_index("user_id").location_id

    thirds = [pd.qcut(masts[axis], 3, labels=False) for axis in ("latitude", "longitude")]
    zone = 3 * thirds[0] + thirds[1]
    home = commonest(calls[(hour >= 21) | (hour < 7)])
    work = commonest(calls[is_weekday & hour.between(9, 16)])
    ends = pd.DataFrame({"home": home, "work": work}).dropna().query("home != work")
    by_noon = calls[is_weekday & (hour < 13)].sort_values("time")
    at_noon = by_noon.groupby(["user_id", by_noon.time.dt.day]).location_id.last()
    return {
        "midday": at_noon.value_counts() / (DAYS * 5 / 7),
        "residents": home.value_counts(),
        "commuting": (9 * ends.home.map(zone) + ends.work.map(zone)).value_counts(),
        "records": hour.value_counts(),
    }


def errors(real: dict[str, pd.Series], synthetic: dict[str, pd.Series]) -> dict[str, float]:
    ratios = {name: (synthetic[name] / own).fillna(0)[own.index] for name, own in real.items()}
    found = {
        name: (ratios[name][own >= LEAST_PEOPLE] - 1).abs().median() for name, own in real.items()
    }
    found["busiest mast"] = ratios["midday"][real["midday"].idxmax()]
    found["all records"] = synthetic["records"].sum() / real["records"].sum()
    return {name: round(float(value), 3) for name, value in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", type=Path, help="a folder for the records")
    parser.add_argument("--seed", type=int, default=0, help="of the town")
    parser.add_argument("--cases", nargs="+", default=["none", "1"])
    flags = parser.parse_args()
    logging.disable(logging.WARNING)
    folder = flags.work / str(flags.seed)
    if not folder.exists():
        calls, masts = uneven_town(PEOPLE, flags.seed)
        ditras.write_dataset(ditras.prepare(calls, masts), folder / "real")
        pd.to_pickle((counted(calls, masts), masts), folder / "counts.pickle")
    of_real, masts = pd.read_pickle(folder / "counts.pickle")
    real = ditras.read_dataset(folder / "real")
    for case in flags.cases:
        budget = {} if case == "none" else {"epsilon": float(case), "delta": 1e-6}
        started = time.perf_counter()
        model = ditras.learn(real, routines=True, **budget)
        learn_s = time.perf_counter() - started
        ditras.write_model(model, folder / f"model-{case}", overwrite=True)
        span = {"start": START, "duration": f"{DAYS}d"}
        agents = ditras.generate(model, agents=PEOPLE, records=True, **span)
        found = errors(of_real, counted(agents.records, masts))
        print(case, found, f"learned in {learn_s:.0f} s", flush=True)


if __name__ == "__main__":
    main()
