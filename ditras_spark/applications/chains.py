"""A model's diary as generation walks it, in probabilities."""

from typing import NamedTuple

import numpy as np

from ditras_spark.base.model import Model
from ditras_spark.calibration.rhythm import smoothed_transitions
from ditras_spark.evaluation.bins import Counts, Floats
from ditras_spark.generation.diaries.chain import rows_with_fallbacks


class SparseChain(NamedTuple):
    """Entries are ordered by row, then by τ."""

    rows: Counts  # classes × slots × typical × (first entry, entries)
    first_of_row: Counts
    stay_slots: Counts
    probabilities: Floats


def sparse_chain(model: Model) -> SparseChain:
    transitions = smoothed_transitions(model)
    entries, rows = rows_with_fallbacks(transitions, len(model.classes), model.period_slots)
    states = entries.groupby(["class_id", "slot", "typical"])
    probabilities = entries["count"] / states["count"].transform("sum")
    return SparseChain(
        rows,
        np.arange(len(entries)) - states.cumcount().to_numpy(),
        entries["stay_slots"].to_numpy(np.int64, copy=True),
        probabilities.to_numpy(np.float64, copy=True),
    )


def class_shares(model: Model) -> Floats:
    users = np.array([person_class.users for person_class in model.classes])
    return users / users.sum()


def has_typical_weeks(model: Model) -> bool:
    return any(person_class.typical_week is not None for person_class in model.classes)
