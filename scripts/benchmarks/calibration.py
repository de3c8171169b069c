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

import numpy as np
import pandas as pd

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.frames import to_pandas
from ditras_spark.base.model import Model, PersonClass
from ditras_spark.base.schemas import TRANSITION_KEY
from ditras_spark.base.session import start_spark
from ditras_spark.base.slot_columns import stays_in_slots
from ditras_spark.calibration.evidence import Evidence
from ditras_spark.calibration.fitting import fit
from ditras_spark.calibration.gathering import gather
from ditras_spark.calibration.ingredients import Ingredients
from ditras_spark.calibration.trials import watched_like, watched_stays
from ditras_spark.evaluation.distances import jensen_shannon
from ditras_spark.evaluation.halves import split_users, with_own_relevance
from ditras_spark.evaluation.histograms import Histograms, measure, measure_arrays, measure_halves
from ditras_spark.evaluation.measures import MEASURES
from ditras_spark.evaluation.tally import StayArrays
from ditras_spark.generation.distributed import generate
from ditras_spark.generation.options import GenerateOptions
from ditras_spark.generation.simulator import build_simulator
from ditras_spark.learning.learner import learn
from ditras_spark.learning.options import LearnOptions
from ditras_spark.storage.datasets import read_dataset

_RUNS_PER_MODEL = 8

Row = tuple[str, list[float]]


def divergences(real: Histograms, other: Histograms) -> list[float]:
    return [jensen_shannon(real[name], other[name]) for name in MEASURES]


def held_out_rows(real: Dataset, seed: int) -> Iterator[Row]:
    training, held_out = split_users(real, seed)
    training = with_own_relevance(training)
    of_training, of_held_out = measure_halves(real, seed)
    yield "floor", divergences(of_held_out, of_training)
    for name, calibrate in (("paper", False), ("calibrated", True)):
        model = learn(training, calibrate=calibrate, seed=seed)
        agents = generate(real.stays.sparkSession, model, like=held_out, seed=seed)
        yield name, divergences(of_held_out, measure(agents))


def ablation_rows(real: Dataset, seed: int) -> Iterator[Row]:
    training, held_out = split_users(real, seed)
    evidence = gather(with_own_relevance(training), LearnOptions(calibrate=True, seed=seed))
    stays = in_memory(held_out)
    for name, model in variants(evidence, seed):
        yield name, judged(model, stays)


def variants(evidence: Evidence, seed: int) -> Iterator[tuple[str, Model]]:
    yield "everything", fit(evidence, seed)
    yield "no classes", fit(_in_one_class(evidence), seed)
    yield "no week", fit(_by_day(evidence), seed)
    for part in fields(Ingredients):
        yield f"no {part.name}", fit(evidence, seed, Ingredients(**{part.name: False}))


def _in_one_class(evidence: Evidence) -> Evidence:
    diaries, sample = evidence.diaries, evidence.sample
    everyone = PersonClass(sum(one.users for one in diaries.classes))
    pooled = _added_up(diaries.transitions.assign(class_id=0))
    return replace(
        evidence,
        diaries=replace(diaries, transitions=pooled, classes=(everyone,)),
        sample=replace(sample, class_ids=np.zeros_like(sample.class_ids)),
    )


def _by_day(evidence: Evidence) -> Evidence:
    diaries = evidence.diaries
    slots = diaries.transitions["slot"] % diaries.clock.slots_per_day
    folded = _added_up(diaries.transitions.assign(slot=slots))
    return replace(evidence, diaries=replace(diaries, transitions=folded, period="day"))


def _added_up(transitions: pd.DataFrame) -> pd.DataFrame:
    return transitions.groupby(TRANSITION_KEY, as_index=False)["count"].sum()


def in_memory(dataset: Dataset) -> StayArrays:
    rows = to_pandas(stays_in_slots(dataset.stays, dataset.clock))
    rows = rows.sort_values(["user_id", "start_slot"])
    places = pd.Index(dataset.locations["location_id"]).get_indexer(rows["location_id"])
    slots = (rows[name].to_numpy(np.int64) for name in ("start_slot", "end_slot"))
    return StayArrays(pd.factorize(rows["user_id"])[0], places, *slots)


def judged(model: Model, held_out: StayArrays) -> list[float]:
    """Averaged over several runs, since the luck of one would hide small differences."""
    locations, clock = model.locations, model.clock
    assert locations is not None
    simulator, agents = build_simulator(model, locations, GenerateOptions()), watched_like(held_out)
    runs = (watched_stays(replace(simulator, seed=run), agents) for run in range(_RUNS_PER_MODEL))
    real = measure_arrays(held_out, locations, clock)
    rows = [divergences(real, measure_arrays(run, locations, clock)) for run in runs]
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
    real = read_dataset(start_spark({"spark.sql.shuffle.partitions": "2"}), arguments.dataset)
    for rows_of in (held_out_rows,) if arguments.no_ablation else (held_out_rows, ablation_rows):
        print(table([row for seed in arguments.splits for row in rows_of(real, seed)]), flush=True)


if __name__ == "__main__":
    main()
