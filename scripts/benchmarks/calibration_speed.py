"""What calibration costs: the time of the fit, and of generation per stay beside the paper's model.

    python scripts/benchmarks/calibration_speed.py DATASET [DATASET ...]

Generation is the median of five runs in turn, after a first: by `ditras generate` in a warm Spark,
and by `generate_in_process`, which writes nothing.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from ours import MONTH, START, command

import ditras_spark as ditras

_AGENTS, _AGENTS_IN_PROCESS, _RUNS = 200_000, 100_000, 5


def nanoseconds_a_stay(model: Path) -> tuple[float, float]:
    size = ["--agents", _AGENTS, "--start", START, "--duration", MONTH]
    on_spark = command(model.with_name("agents"), "generate", "--model", model, *size)
    started = time.perf_counter()
    run = {"agents": _AGENTS_IN_PROCESS, "start": START, "duration": MONTH}
    stays = len(ditras.generate_in_process(ditras.read_model(model), **run))
    in_process_s = time.perf_counter() - started
    return 1e9 * on_spark["warm_s"] / on_spark["stays"], 1e9 * in_process_s / stays


def report(dataset: str, scratch: Path) -> str:
    models = scratch / "paper", scratch / "calibrated"
    plain = command(models[0], "learn", "--dataset", dataset)
    fitted = command(models[1], "learn", "--dataset", dataset, "--calibrate")
    runs = [[nanoseconds_a_stay(model) for model in models] for _ in range(_RUNS + 1)]
    paper, calibrated = np.median(runs[1:], axis=0)
    return (
        f"{dataset}: learn {plain['warm_s']:.1f} s, calibrated {fitted['warm_s']:.1f} s, of "
        f"which the fit {fitted['Fitting habits']:.1f} s; ns a stay on Spark and in process: "
        f"{paper.round()}, calibrated {calibrated.round()}, ratio {(calibrated / paper).round(2)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("datasets", nargs="+", help="folders from `ditras prepare` or `generate`")
    with tempfile.TemporaryDirectory() as folder:
        reports = [report(dataset, Path(folder)) for dataset in parser.parse_args().datasets]
    print(*reports, sep="\n")
