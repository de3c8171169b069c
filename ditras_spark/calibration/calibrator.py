"""Learning a calibrated model from a dataset."""

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.calibration.fitting import fit
from ditras_spark.calibration.gathering import gather
from ditras_spark.learning.options import LearnOptions


def learn_calibrated(dataset: Dataset, options: LearnOptions) -> Model:
    with stage("Counting transitions and visitors"):
        evidence = gather(dataset, options)
    if evidence.diaries.transitions.empty:
        return evidence.diaries
    users = sum(person_class.users for person_class in evidence.diaries.classes)
    if users < options.least_class_users:
        log.warning(
            f"The dataset has fewer users ({users}) than --least-class-users "
            f"({options.least_class_users}). They form one class, which hides them poorly, and "
            "their habits are fitted roughly. Do not share this model."
        )
    with stage("Fitting habits"):
        return fit(evidence, options.seed)
