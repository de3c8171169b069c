"""Learning a model from a dataset."""

from dataclasses import replace
from typing import Any

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import stage
from ditras_spark.base.model import Model, PersonClass
from ditras_spark.base.slot_columns import stays_in_slots
from ditras_spark.learning.counting import count_segments
from ditras_spark.learning.options import LearnOptions
from ditras_spark.learning.regularity import learn_against_regularity
from ditras_spark.learning.segments import segments_against_home


def learn(dataset: Dataset, **options: Any) -> Model:
    """The Markov diary of a dataset, with the dataset's territory.

    Args:
        options: the flags of `ditras learn`, such as `period="week"`.
    """
    return learn_with(dataset, LearnOptions.checked(options))


def learn_with(dataset: Dataset, options: LearnOptions) -> Model:
    if options.calibrate:
        from ditras_spark.calibration.calibrator import learn_calibrated  # loads SciPy and Numba

        model = learn_calibrated(dataset, options)
    elif options.typical_diary == "regularity":
        model = learn_against_regularity(dataset, options)
    else:
        model = _learn_against_home(dataset, options)
    if model.transitions.empty:
        raise DataError(
            "The dataset has no transition to learn from: no user is seen in two slots in a row. "
            "Prepare it with a longer --max-gap or --slot, or give more records."
        )
    origin = {"relevance_source": dataset.details.get("relevance_source", "table")}
    return replace(model, details={**origin, **model.details})


def _learn_against_home(dataset: Dataset, options: LearnOptions) -> Model:
    period = options.period or "day"
    with stage("Counting transitions"):
        segments = segments_against_home(stays_in_slots(dataset.stays, dataset.clock))
        counts = count_segments(segments, dataset.clock, period)
    everyone = PersonClass(users=counts.users_by_class.get(0, 0))
    return Model(counts.transitions, dataset.locations, dataset.slot_minutes, period, (everyone,))
