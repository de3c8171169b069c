"""The paper's model, as the stages use it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ditras_spark.base.model import Model
from ditras_spark.models.ditras.chain_family import ChainFamily
from ditras_spark.models.family import DiaryLaw, PlaceScorer
from ditras_spark.models.options import PAPER_CONSTANTS, LearnOptions

if TYPE_CHECKING:
    from ditras_spark.core.territory import Territory
    from ditras_spark.core.users import Users
    from ditras_spark.models.interface import DiaryGenerator, TrajectoryGenerator


class Ditras(ChainFamily):
    name = "the paper's"
    merges = True
    pools = False

    def learn(self, users: Users, options: LearnOptions) -> Model:
        from ditras_spark.models.ditras.learning import learn_diary

        return learn_diary(users, options)

    def diary(self, model: Model) -> DiaryGenerator:
        from ditras_spark.models.ditras.markov import learned_diary

        return learned_diary(model)

    def diary_law(self, model: Model) -> DiaryLaw:
        from ditras_spark.models.ditras.diary_law import chain_law

        return chain_law(model.transitions, model, hazards=np.ones(1))

    def places(
        self, model: Model, territory: Territory, constants: Mapping[str, float], top_k: int
    ) -> TrajectoryGenerator:
        from ditras_spark.models.ditras.depr import depr

        return depr(territory, top_k=top_k, **_arguments(constants))

    def place_scorer(
        self, model: Model, territory: Territory, constants: Mapping[str, float], least: float
    ) -> PlaceScorer:
        from ditras_spark.models.ditras.place_scores import depr_scorer

        avoids_home = not model.has_typical_weeks
        return depr_scorer(territory, least=least, avoids_home=avoids_home, **_arguments(constants))

    def summary(self, model: Model) -> list[str]:
        found = model.details.get("clustering")
        if found is None:
            return []
        silhouette = found["silhouette"]
        quality = "one cluster" if silhouette is None else f"silhouette {silhouette}"
        lines = [
            f"Typical weeks of {found['sampled_users']:,} sampled users ({quality}), by the hour:"
        ]
        for size, medoid in zip(found["sizes"], found["medoids"], strict=True):
            lines.append(f"  {size:>6,} like  Monday {medoid[:24]}  Sunday {medoid[-24:]}")
        return lines

    def parts_fault(self, has_parameters: bool) -> str | None:
        return "it has parameters, but its calibration is null" if has_parameters else None


def _arguments(given: Mapping[str, float]) -> dict[str, float]:
    constants = {**PAPER_CONSTANTS, **given}
    return {"exponent": float(constants.pop("distance_exponent")), **constants}
