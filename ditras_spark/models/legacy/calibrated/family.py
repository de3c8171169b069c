"""The calibrated model, as the stages use it."""

from collections.abc import Mapping

from ditras_spark.base.model import Model
from ditras_spark.core.territory import Territory
from ditras_spark.core.users import Users
from ditras_spark.models.ditras.diary_law import chain_law
from ditras_spark.models.family import DiaryLaw, PlaceScorer
from ditras_spark.models.interface import DiaryGenerator, TrajectoryGenerator
from ditras_spark.models.legacy.calibrated.diary import calibrated_diary
from ditras_spark.models.legacy.calibrated.laws import leaving_hazards
from ditras_spark.models.legacy.calibrated.parameters import Parameters
from ditras_spark.models.legacy.calibrated.place_scores import calibrated_scorer
from ditras_spark.models.legacy.calibrated.places import calibrated_depr
from ditras_spark.models.legacy.calibrated.shrinkage import shrunk_transitions
from ditras_spark.models.options import LearnOptions


class Calibrated:
    def learn(self, users: Users, options: LearnOptions) -> Model:
        from ditras_spark.models.legacy.calibrated.fit.learning import (
            learn_calibrated,  # loads SciPy
        )

        return learn_calibrated(users, options)

    def diary(self, model: Model) -> DiaryGenerator:
        return calibrated_diary(model)

    def diary_law(self, model: Model) -> DiaryLaw:
        hazards = leaving_hazards(Parameters.of(model), model.clock)
        return chain_law(shrunk_transitions(model), model, hazards)

    def places(
        self, model: Model, territory: Territory, constants: Mapping[str, float], top_k: int
    ) -> TrajectoryGenerator:
        return calibrated_depr(territory, Parameters.of(model).changed(**constants), top_k=top_k)

    def place_scorer(
        self, model: Model, territory: Territory, constants: Mapping[str, float], least: float
    ) -> PlaceScorer:
        return calibrated_scorer(territory, Parameters.of(model).changed(**constants), least)
