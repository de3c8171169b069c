"""How near the calibrated model comes to held-out users, and what each of its parts adds.

    python scripts/benchmarks/calibration.py DATASET [--splits 0 1 2 3 4] [--no-ablation]

The first table goes through `learn` and `generate`, as `ditras compare` does. The ablation fits
and generates in this process, with one part left out at a time. Figures are Jensen-Shannon
divergences in thousandths of a bit, averaged over the splits.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.model import Model, PersonClass
from ditras_spark.base.schemas import TRANSITION_KEY
from ditras_spark.core.histograms import MEASURES, jensen_shannon
from ditras_spark.core.measures import Histograms, Positions, measure_arrays
from ditras_spark.core.stays import StayArrays
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.local import LocalEngine
from ditras_spark.engines.users import EngineUsers
from ditras_spark.evaluation.measures import (
    measure,
    measure_halves,
    split_users,
    with_own_territory,
)
from ditras_spark.generation.generate import generated_users
from ditras_spark.generation.options import GenerateOptions, build_simulator
from ditras_spark.generation.people import agents_like
from ditras_spark.learning.learn import learn_with
from ditras_spark.models.agents import observed_like
from ditras_spark.models.legacy.calibration import fit
from ditras_spark.models.legacy.sample import CalibrationData, Components, gather
from ditras_spark.models.options import LearnOptions

_RUNS_PER_MODEL = 8

Row = tuple[str, list[float]]


def divergences(real: Histograms, other: Histograms) -> list[float]:
    return [jensen_shannon(real[name], other[name]) for name in MEASURES]


def held_out_rows(real: EngineUsers, seed: int) -> Iterator[Row]:
    training, held_out = split_users(real, seed)
    training = with_own_territory(training)
    of_training, of_held_out = (half.histograms for half in measure_halves(real, seed))
    yield "floor", divergences(of_held_out, of_training)
    like = agents_like(held_out, real.clock)
    for name, calibrate in (("paper", False), ("calibrated", True)):
        model = learn_with(training, LearnOptions(calibrate=calibrate, seed=seed))
        agents = generated_users(real.engine, model, None, like, GenerateOptions(seed=seed))
        yield name, divergences(of_held_out, measure(agents))


def ablation_rows(real: EngineUsers, seed: int) -> Iterator[Row]:
    training, held_out = split_users(real, seed)
    data = gather(with_own_territory(training), LearnOptions(calibrate=True, seed=seed))
    stays = in_memory(held_out)
    for name, model in variants(data, seed):
        yield name, judged(model, stays)


def variants(data: CalibrationData, seed: int) -> Iterator[tuple[str, Model]]:
    yield "everything", fit(data, seed)
    yield "no classes", fit(_in_one_class(data), seed)
    yield "no week", fit(_by_day(data), seed)
    for part in fields(Components):
        yield f"no {part.name}", fit(data, seed, Components(**{part.name: False}))


def _in_one_class(data: CalibrationData) -> CalibrationData:
    diaries, sample = data.diaries, data.sample
    everyone = PersonClass(sum(one.users for one in diaries.classes))
    pooled = _added_up(diaries.transitions.assign(class_id=0))
    return replace(
        data,
        diaries=replace(diaries, transitions=pooled, classes=(everyone,)),
        sample=replace(sample, class_ids=np.zeros_like(sample.class_ids)),
    )


def _by_day(data: CalibrationData) -> CalibrationData:
    diaries = data.diaries
    slots = diaries.transitions["slot"] % diaries.clock.slots_per_day
    folded = _added_up(diaries.transitions.assign(slot=slots))
    return replace(data, diaries=replace(diaries, transitions=folded, period="day"))


def _added_up(transitions: pd.DataFrame) -> pd.DataFrame:
    return transitions.groupby(TRANSITION_KEY, as_index=False)["count"].sum()


def in_memory(dataset: EngineUsers) -> StayArrays:
    schema = pa.schema(
        {"id": dataset.id_type} | dict.fromkeys(("place", "start", "end"), pa.int64())
    )

    def columns(batch: UserBatch) -> list[dict[str, Any]]:
        stays = batch.stays
        values = batch.ids.take(stays.user), stays.location, stays.start_slot, stays.end_slot
        return [dict(zip(schema.names, values, strict=True))]

    rows = dataset.first(columns, schema, 2**40, ["id", "start"])
    return StayArrays(
        pd.factorize(rows["id"])[0], *(rows[name].to_numpy() for name in schema.names[1:])
    )


def judged(model: Model, held_out: StayArrays) -> list[float]:
    """Averaged over several runs, since the luck of one would hide small differences."""
    locations, clock = model.locations, model.clock
    assert locations is not None
    simulator, agents = (
        build_simulator(model, locations, GenerateOptions()),
        observed_like(held_out),
    )
    runs = (replace(simulator, seed=run).stay_arrays(agents) for run in range(_RUNS_PER_MODEL))
    positions = Positions.of(locations)
    real = measure_arrays(held_out, positions, clock)
    rows = [divergences(real, measure_arrays(run, positions, clock)) for run in runs]
    return np.mean(rows, axis=0).tolist()


def table(rows: list[Row]) -> str:
    by_name = defaultdict(list)
    for name, values in rows:
        by_name[name].append(values)
    titles = [one.short_title for one in MEASURES.values()]
    means = pd.DataFrame({name: np.mean(all_, axis=0) for name, all_ in by_name.items()}, titles).T
    return (means.assign(mean=means.mean(axis=1)) * 1000).round(2).to_string()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset", help="folder from `ditras prepare`")
    parser.add_argument("--splits", type=int, nargs="+", default=range(5), help="their seeds")
    parser.add_argument("--no-ablation", action="store_true", help="only the first table")
    arguments = parser.parse_args()
    real = read_users(LocalEngine(), arguments.dataset)
    for rows_of in (held_out_rows,) if arguments.no_ablation else (held_out_rows, ablation_rows):
        print(table([row for seed in arguments.splits for row in rows_of(real, seed)]), flush=True)


if __name__ == "__main__":
    main()
