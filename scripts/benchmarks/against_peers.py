"""ditras-spark beside fastmob and scikit-mobility, and on its own at scale. Needs Linux.

.venv/bin/python scripts/benchmarks/against_peers.py --data DIR --work DIR --python39 python3.9
"""

import argparse
import json
import shutil
import sys
from pathlib import Path
from typing import Any

from inputs import peer_python, records_of, write_territories
from measuring import measured

HERE = Path(__file__).parent
Results = dict[str, dict[str, Any]]

_SHORT_RUNS = 5
_AGENTS = {"10k": 10_000, "100k": 100_000, "1M": 1_000_000}

# What it is, the case above the line, the one below it, their figure and the target.
RATIOS = [
    ("10,000 agents, whole process", "fastmob 10k", "generate 10k", "process_s", ">= 3"),
    ("100,000 agents, whole process", "fastmob 100k", "generate 100k", "process_s", ">= 20"),
    ("60,000 with routines", "fastmob 60k", "routines 60k", "process_s", ">= 5"),
    ("in process, Trentino", "fastmob 10k", "in process", "warm_s", ">= 50"),
    (
        "in process, California",
        "fastmob california",
        "in process california",
        "warm_s",
        ">= 200",
    ),
    ("learn, whole process", "fastmob learn 200k", "learn 200k", "process_s", ">= 1"),
    ("prepare + learn, to fastmob", "records 200k", "fastmob learn 200k", "warm_s", "<= 1"),
    ("ten times the records", "records 2M", "records 200k", "process_s", "<= 11"),
    ("2,000,000 users to 200,000", "pipeline 2M", "pipeline 200k", "warm_s", "<= 12"),
    ("10,000,000 agents to 1,000,000", "week 10M", "week 1M", "process_s", "<= 11"),
    ("the same, warm", "week 10M", "week 1M", "warm_s", "<= 11"),
    ("the same, peak memory", "week 10M", "week 1M", "peak_gb", "0.8 to 1.2"),
]


def cases(work: Path, python39: str) -> dict[str, Any]:
    """Each case makes its inputs only when it is called, and before its clock starts."""

    def ours(case: str, *arguments: str | int, users: int = 200) -> dict[str, Any]:
        for size in {users, min(users, 20_000)}:
            records_of(work, size)
        return measured(sys.executable, HERE / "ours.py", case, work, *arguments)

    def whole(*words: str | int | Path, runs: int = _SHORT_RUNS) -> dict[str, Any]:
        """The command as a user runs it: the median run, after one that compiles the kernels."""
        line = [sys.executable, "-m", "ditras_spark", *words, "--out", work / "out", "--overwrite"]
        results = [measured(*line, "--quiet") for _ in range(runs + 1)][1:]
        return sorted(results, key=lambda one: one["process_s"])[runs // 2]

    def generates(agents: int, *flags: str, runs: int = _SHORT_RUNS) -> dict[str, Any]:
        inputs = ["--model", work / "diary.csv", "--locations", work / "trentino.parquet"]
        size = ["--agents", str(agents), "--start", "2024-01-01", "--duration", "744h"]
        return whole("generate", *inputs, *size, *flags, runs=runs)

    def lives(agents: int) -> dict[str, Any]:
        """With routines that were learned from the same diary's agents."""
        records_of(work, 20_000)
        learning = whole("learn", "--routines", "--dataset", work / "agents-20000", runs=1)
        shutil.rmtree(work / "routines", ignore_errors=True)
        size = ["--agents", str(agents), "--start", "2024-01-01", "--duration", "744h"]
        model = (work / "out").rename(work / "routines")
        return whole("generate", "--model", model, *size, runs=1) | {"learn": learning}

    def learns(users: int) -> dict[str, Any]:
        records_of(work, users)
        return whole("learn", "--dataset", work / f"agents-{users}")

    def from_records(users: int, runs: int) -> dict[str, Any]:
        """Both whole processes. They stand as `warm_s` too, against fastmob's bare read and fit."""
        inputs = ["--events", records_of(work, users), "--locations", work / "trentino.parquet"]
        prepared = whole("prepare", *inputs, "--max-gap", "none", runs=runs)
        shutil.rmtree(work / "dataset", ignore_errors=True)
        learned = whole("learn", "--dataset", (work / "out").rename(work / "dataset"), runs=runs)
        seconds = prepared["process_s"] + learned["process_s"]
        return {"process_s": seconds, "warm_s": seconds, "prepare": prepared, "learn": learned}

    def peer(name: str, job: str, users: int, *arguments: str | int | Path) -> dict[str, Any]:
        python = peer_python(work, name, python39 if name == "skmob" else sys.executable)
        return measured(python, HERE / "peers.py", name, job, records_of(work, users), *arguments)

    def peer_generates(name: str, agents: int, cells: str = "trentino") -> dict[str, Any]:
        return peer(name, "generate", 200, work / f"{cells}.parquet", agents, work / "peer.parquet")

    return {
        "generate 10k": lambda: generates(10_000),
        "generate 100k": lambda: generates(100_000),
        "generate 1M": lambda: generates(1_000_000, runs=1),
        "routines 60k": lambda: lives(60_000),
        "fastmob 60k": lambda: peer_generates("fastmob", 60_000),
        "fastmob 100k": lambda: peer_generates("fastmob", 100_000),
        "spark generate 100k": lambda: generates(100_000, "--engine", "spark", runs=1),
        "spark generate 1M": lambda: ours("generate_warm", 1_000_000, "744h"),
        "in process": lambda: ours("in_process", "trentino"),
        "fastmob 10k": lambda: peer_generates("fastmob", 10_000),
        "in process california": lambda: ours("in_process", "california"),
        "fastmob california": lambda: peer_generates("fastmob", 10_000, "california"),
        "skmob 100": lambda: peer_generates("skmob", 100),
        "skmob learn 200": lambda: peer("skmob", "learn", 200),
        "fastmob learn 200k": lambda: peer("fastmob", "learn", 200_000),
        "records 200k": lambda: from_records(200_000, _SHORT_RUNS),
        "records 2M": lambda: from_records(2_000_000, 1),
        "learn 200k": lambda: learns(200_000),
        "floors": lambda: ours("floors", users=200_000),
        "week 1M": lambda: ours("generate_warm", 1_000_000, "7d"),
        "week 10M": lambda: ours("generate_warm", 10_000_000, "7d"),
        "million locations": lambda: ours("million_locations"),
        "million locations on workers": lambda: ours("million_locations_on_workers"),
        "minute slots": lambda: ours("minute_slots"),
        "pipeline 200k": lambda: ours("pipeline", 200_000, users=200_000),
        "pipeline 2M": lambda: ours("pipeline", 2_000_000, users=2_000_000),
    }


def print_ratios(results: Results) -> None:
    for what, above, below, figure, target in RATIOS:
        if above in results and below in results:
            ratio = results[above][figure] / results[below][figure]
            print(f"{what:<34} {ratio:8.2f}   target {target}")
    for sizes in (("10k", "100k"), ("100k", "1M")):
        ours, peers = (
            further_s(results, "generate", *sizes),
            further_s(results, "fastmob", "10k", "100k"),
        )
        if ours and peers:
            print(
                f"{'a further agent, ' + ' to '.join(sizes):<34} {peers / ours:8.2f}   target >= 80"
            )


def further_s(results: Results, tool: str, fewer: str, more: str) -> float | None:
    """What one more agent adds to the whole process, between two sizes."""
    small, large = results.get(f"{tool} {fewer}"), results.get(f"{tool} {more}")
    if not (small and large):
        return None
    return (large["process_s"] - small["process_s"]) / (_AGENTS[more] - _AGENTS[fewer])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder with trentino.csv etc.")
    parser.add_argument("--work", type=Path, required=True, help="scratch folder; needs 20 GB")
    parser.add_argument("--python39", default="python3.9", help="for scikit-mobility")
    parser.add_argument("--only", action="append", metavar="CASE", help="default: every case")
    flags = parser.parse_args()
    work = flags.work.resolve()
    work.mkdir(parents=True, exist_ok=True)
    write_territories(work, flags.data)
    known, results = cases(work, flags.python39), {}
    for name in flags.only or known:
        results[name] = known[name]()
        rounded = json.loads(json.dumps(results[name]), parse_float=lambda n: round(float(n), 3))
        print(f"{name}: {json.dumps(rounded)}", flush=True)
    print_ratios(results)


if __name__ == "__main__":
    main()
