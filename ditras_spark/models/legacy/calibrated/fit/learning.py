"""Learning a calibrated model from a dataset."""

from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.core.users import Users
from ditras_spark.models.legacy.calibrated.fit.fitting import fit
from ditras_spark.models.legacy.calibrated.fit.gathering import gather
from ditras_spark.models.options import LearnOptions


def learn_calibrated(users: Users, options: LearnOptions) -> Model:
    with stage("Counting transitions and visitors"):
        training_data = gather(users, options)
    if training_data.diaries.transitions.empty:
        return training_data.diaries
    size = sum(person_class.users for person_class in training_data.diaries.classes)
    if size < options.least_class_users:
        log.warning(
            f"The dataset has fewer users ({size}) than --least-class-users "
            f"({options.least_class_users}). They form one class, which hides them poorly, and "
            "their parameters are fitted roughly. Do not share this model."
        )
    with stage("Fitting habits"):  # a key of the manifest's `stage_seconds`, so it stays
        return fit(training_data, options.seed)
