"""The parts of a nightly job, on synthetic networks. Run it from the checkout.

python scripts/benchmarks/nightly.py alarms | flicker | prepare WORK | resume WORK
"""

import json
import statistics
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import measured

import ditras_spark as ditras
from ditras_spark.base.logs import log

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.nightly import network

_RUNS = 5


def alarms() -> None:
    """On other seeds than those of the test."""
    found = {}
    for seed in range(1000, 1100):
        calls, towers, days = network.healthy_feed(seed)
        window = {"from_time": network.day(0), "to_time": network.day(days)}
        if faults := ditras.prepare(calls, towers, **window).details["feed"]["faults"]:
            found[seed] = faults
    print(f"{len(found)} of 100 healthy feeds have a fault: {found}")


def flicker() -> None:
    """Trips with `--smooth-cells`, in % above those of the clean records."""
    calls, towers = ditras.synthetic_town(people=2000, days=14, towers=300, seed=11)
    feeds = {"18 records a day": calls, "6 a day": calls.sample(frac=1 / 3, random_state=0)}
    table = {}
    for name, records in feeds.items():
        clean = network.trips_in(ditras.prepare(records, towers).stays)
        for share, among in [(0, 1), (0.15, 1), (0.3, 1), (0.15, 3), (0.3, 3)]:
            noisy = network.flickering(records, towers, share, among)
            for is_smoothed in (False, True):
                stays = ditras.prepare(noisy, towers, smooth_cells=is_smoothed).stays
                cell = table.setdefault((name, "smoothed" if is_smoothed else "as they are"), {})
                cell[f"{share:.0%} of {among}"] = 100 * (network.trips_in(stays) / clean - 1)
    print(pd.DataFrame(table).T.round(1).to_string())


def _medians_s(work: Path, commands: dict[str, list[object]]) -> dict[str, float]:
    """Of whole processes, which take turns after one round that compiles."""
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(_RUNS + 1):
        for name, words in commands.items():
            seconds[name].append(_command(work / "out", *words))
    return {name: round(statistics.median(own[1:]), 2) for name, own in seconds.items()}


def _command(out: Path, *words: object) -> float:
    line = [sys.executable, "-m", "ditras_spark", *map(str, words)]
    return measured(*line, "--out", out, "--overwrite", "--quiet")["process_s"]


def prepare(work: Path) -> None:
    """On four weeks of 40,000 users with 15 % flicker, in a folder a date as a lake has them."""
    if not (work / "towers.csv").exists():
        calls, towers = ditras.synthetic_town(people=4000, days=28, towers=1000)
        calls = calls.assign(caller=pd.factorize(calls.caller)[0])
        for date, own in calls.groupby(calls.timestamp.dt.date):
            copies = pd.concat(own.assign(caller=10 * own.caller + copy) for copy in range(10))
            (work / f"calls/date={date}").mkdir(parents=True)
            noisy = network.flickering(copies, towers, 0.15, seed=date.day)
            noisy.sort_values("timestamp").to_parquet(
                work / f"calls/date={date}/part.parquet", index=False
            )
        towers.to_csv(work / "towers.csv", index=False)
    plain = ["prepare", "--events", work / "calls", "--locations", work / "towers.csv"]
    commands = {
        "no checks": [*plain, "--feed-faults", "ignore"],
        "checks": plain,
        "checks and smoothing": [*plain, "--smooth-cells"],
    }
    print(json.dumps(_medians_s(work, commands)))


def resume(work: Path) -> None:
    model = work / "model"
    if not model.exists():
        real = ditras.prepare(*ditras.synthetic_town(people=2000, towers=300))
        ditras.write_model(ditras.learn(real, routines=True), model)
    born = ["generate", "--model", model, "--start", "2025-03-31", "--agents"]
    _command(work / "month", *born, 200_000, "--duration", "28d", "--resumable")
    commands = {
        "fresh": [*born, 200_000, "--duration", "1d"],
        "fresh and resumable": [*born, 200_000, "--duration", "1d", "--resumable"],
        "resumed": ["generate", "--resume", work / "month", "--duration", "1d"],
    }
    print(json.dumps(_medians_s(work, commands)))
    state_bytes = sum(file.stat().st_size for file in (work / "out/state").iterdir())
    print(f"{state_bytes / 200_000:,.0f} bytes of state an agent")
    # A year of resumed days has these same rows.
    year = ditras.generate(
        ditras.read_model(model), agents=3000, start="2025-03-31", duration="364d"
    )
    days = (year.stays.start_time - pd.Timestamp("2025-03-31")).dt.days
    trips = np.bincount(days[year.stays.user_id == year.stays.user_id.shift()] // 28) / 3000 / 28
    print(f"trips a day, by four weeks: {trips.round(2)}")


if __name__ == "__main__":
    log.disabled = True
    folders = [Path(word).resolve() for word in sys.argv[2:]]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    globals()[sys.argv[1]](*folders)
