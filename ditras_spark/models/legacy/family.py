"""The calibrated model and its private form, as the stages use them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ditras_spark.base.concentrated_privacy import most_rho
from ditras_spark.base.model import Model
from ditras_spark.base.settings import first_fault
from ditras_spark.models.ditras.family import ChainFamily
from ditras_spark.models.family import Description, DiaryLaw, PlaceScorer
from ditras_spark.models.legacy.parameters import CalibratedParameters
from ditras_spark.models.options import LearnOptions

if TYPE_CHECKING:
    from ditras_spark.core.territory import Territory
    from ditras_spark.core.users import Users
    from ditras_spark.models.agents import DiaryGenerator, TrajectoryGenerator


class Calibrated(ChainFamily):
    name = "calibrated"
    score_notes = (
        "Each class is judged by its median agent: the spread between agents is left out.",
    )

    def learn(self, users: Users, options: LearnOptions) -> Model:
        from ditras_spark.models.legacy.calibration import learn_calibrated

        return learn_calibrated(users, options)

    def diary(self, model: Model) -> DiaryGenerator:
        from ditras_spark.models.legacy.model import calibrated_diary

        return calibrated_diary(model)

    def diary_law(self, model: Model) -> DiaryLaw:
        from ditras_spark.models.ditras.diary import chain_law
        from ditras_spark.models.legacy.model import leaving_hazards
        from ditras_spark.models.legacy.parameters import shrunk_transitions

        hazards = leaving_hazards(CalibratedParameters.of(model), model.clock)
        return chain_law(shrunk_transitions(model), model, hazards)

    def places(
        self, model: Model, territory: Territory, constants: Mapping[str, float], top_k: int
    ) -> TrajectoryGenerator:
        from ditras_spark.models.legacy.model import calibrated_depr

        return calibrated_depr(
            territory, CalibratedParameters.of(model).changed(**constants), top_k=top_k
        )

    def place_scorer(
        self, model: Model, territory: Territory, constants: Mapping[str, float], least: float
    ) -> PlaceScorer:
        from ditras_spark.models.legacy.likelihood import calibrated_scorer

        return calibrated_scorer(
            territory, CalibratedParameters.of(model).changed(**constants), least
        )

    def description(self, model: Model) -> Description:
        return {"Calibrated parameters": model.calibration or {}}

    def manifest_fault(self, manifest: Mapping[str, Any]) -> str | None:
        calibration = manifest["calibration"]
        if fault := first_fault(CalibratedParameters, calibration, "calibration"):
            return fault
        if len(CalibratedParameters.model_validate(calibration).classes) != len(
            manifest["classes"]
        ):
            return "calibration.classes and classes should be equally many"
        return None


class Private(Calibrated):
    def learn(self, users: Users, options: LearnOptions) -> Model:
        from ditras_spark.models.legacy.private import learn_private

        return learn_private(users, options)

    def rho_of(self, options: LearnOptions) -> float | None:
        from ditras_spark.models.legacy.private import BUDGET_SHARES
        from ditras_spark.models.privacy.budget import is_gaussian_smaller

        assert options.epsilon is not None
        if is_gaussian_smaller(options.epsilon, options.delta, BUDGET_SHARES):
            return most_rho(options.epsilon, options.delta)
        return None
