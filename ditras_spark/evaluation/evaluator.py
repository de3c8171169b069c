"""Measuring synthetic datasets against a real one."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import pandas as pd
from pyspark.sql import functions as F

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.frames import to_pandas
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.base.slot_columns import stays_in_slots
from ditras_spark.evaluation.fairness import warnings_about
from ditras_spark.evaluation.histograms import Histograms, measure, measure_halves
from ditras_spark.evaluation.options import EvaluateOptions
from ditras_spark.evaluation.results import Evaluation, Measured, Scores, scores_between

_SAMPLE_AGENTS = 40
_MOST_SAMPLE_STAYS = 200_000


def evaluate(
    real: Dataset,
    synthetic: Dataset | Mapping[str, Dataset],
    *,
    real_name: str = "real",
    model: Model | None = None,
    seed: int = 0,
) -> Evaluation:
    """Compares one synthetic dataset, or several by name, with a real one on nine measures.

    Args:
        real_name: what the report calls the real dataset.
        model: its diary is drawn in the report; it changes no figure.
        seed: chooses the two halves of the real users whose distance is the noise floor.
    """
    seed = EvaluateOptions.checked({"seed": seed}).seed
    named = {"synthetic": synthetic} if isinstance(synthetic, Dataset) else synthetic
    if not isinstance(named, Mapping) or not named:
        raise ConfigError("synthetic must be a Dataset, or a dict of at least one by name.")
    with stage(f"Measuring {real_name}"):
        first, second = measure_halves(real, seed)
    floor = scores_between(second, first) if first.users and second.users else None
    evaluation = judge(measured(real_name, real, first + second), named.items(), floor, seed)
    return replace(evaluation, model=model)


def judge(
    real: Measured, synthetic: Iterable[tuple[str, Dataset]], floor: Scores | None, seed: int
) -> Evaluation:
    """Measures the datasets in turn. Only the best is kept, as each may hold a gravity table."""
    results: dict[str, Measured] = {}
    for name, dataset in synthetic:
        with stage(f"Measuring {name}"):
            results[name] = measured(name, dataset, measure(dataset))
        if Evaluation(real, results, floor, (), seed).best == name:
            best = dataset
    warnings = tuple(warnings_about(real, results.values(), floor))
    for warning in warnings:
        log.warning("%s", warning)
    return Evaluation(real, results, floor, warnings, seed, sample_stays=_sample_stays(best))


def measured(name: str, dataset: Dataset, histograms: Histograms) -> Measured:
    if not histograms.stays:
        raise DataError(f"{name} has no stays to measure. Check what made it, and any filter.")
    return Measured(
        name,
        histograms,
        dataset.locations,
        dataset.slot_minutes,
        dataset.synthetic,
        dataset.details,
    )


def _sample_stays(dataset: Dataset) -> pd.DataFrame | None:
    """The first agents' stays. None if they could be real people, however they were passed."""
    if not dataset.synthetic or dict(dataset.stays.dtypes)["user_id"] not in ("bigint", "int"):
        return None
    agents = dataset.stays.where(F.col("user_id") < _SAMPLE_AGENTS)
    in_order = stays_in_slots(agents, dataset.clock).orderBy("user_id", "start_slot")
    with stage("Sampling agents"):
        return to_pandas(in_order.limit(_MOST_SAMPLE_STAYS))
