"""The model of routines, as the stages use it. Its modules load only when it is used."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

import pandas as pd
from pydantic import BaseModel, Field

from ditras_spark.base.concentrated_privacy import most_rho
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.logs import log
from ditras_spark.base.model import TIMING, Model
from ditras_spark.base.settings import STRICT, Positive, Settings, first_fault
from ditras_spark.core.arrays import Floats
from ditras_spark.models.family import Description, Family, Recorder, Run, UserScorer
from ditras_spark.models.options import LearnOptions, refuse_settings_of_depr

if TYPE_CHECKING:
    from ditras_spark.core.stays import StayArrays
    from ditras_spark.core.users import AttributeLookup, Users
    from ditras_spark.models.simulator import Simulation


class _Attribute(BaseModel):
    model_config = STRICT

    name: str
    values: Annotated[list[int] | list[float] | list[str], Field(min_length=1)]


class _TripWords(BaseModel):
    model_config = STRICT

    purposes: list[str]
    modes: list[str]
    features: list[str]


class _CalibrationKeys(BaseModel):
    """Whether this release knows the version is checked with the parameters."""

    model_config = STRICT

    kind: Literal["routines"]
    version: Positive
    traits: list[str] = []
    anchor_traits: list[str] = []
    inputs: dict[str, list[str]] = {}
    attributes: list[_Attribute] = []
    trips: _TripWords | None = None


class Routines(Family):
    name = "a model of routines"
    takes_persons = True
    chances_source = "simulated"
    score_notes = ("Each user's anchors and traits are taken from their own trace.",)

    def learn(self, users: Users, options: LearnOptions) -> Model:
        return self.learn_by_attributes(users, options, None)

    def learn_by_attributes(
        self, users: Users, options: LearnOptions, lookup: AttributeLookup | None
    ) -> Model:
        if options.epsilon is not None:
            from ditras_spark.models.routines.private.estimator import learn_private_routines

            return learn_private_routines(users, options, lookup)
        from ditras_spark.models.routines.fit.pooled import learn_routines

        return learn_routines(users, options, lookup)

    def rho_of(self, options: LearnOptions) -> float | None:
        return most_rho(options.epsilon, options.delta) if options.epsilon else None

    def simulation(self, model: Model, locations: pd.DataFrame, run: Run) -> Simulation:
        refuse_settings_of_depr(run.options)
        return self.lives(model, locations, run.seed, run.max_speed_kmh, run.is_like)

    def lives(
        self,
        model: Model,
        locations: pd.DataFrame,
        seed: int,
        max_speed_kmh: float | None,
        is_like: bool,
    ) -> Simulation:
        from ditras_spark.models.routines.simulator import lives_of

        lives = lives_of(model, locations, seed, max_speed_kmh, is_like)
        if not lives.geography.has_areas:
            log.warning(
                "These locations are not the model's, so what it learned of its own areas is left "
                "out. Places are chosen by relevance, distance and each agent's past."
            )
        return lives

    def makes_records(self, model: Model) -> bool:
        return any(name.startswith(TIMING) for name in model.parameters)

    def recorder(self, model: Model) -> Recorder:
        from ditras_spark.models.routines.pace import Pace
        from ditras_spark.models.routines.record_times import RecordProcess

        pace = Pace.of(model)
        if pace is None:
            raise ConfigError(
                "--records needs to know when records come, and this model's dataset had no "
                "timing/. `prepare` keeps that for events such as calls and check-ins, but not for "
                "gps, vehicles, trips or ready-made stays, and earlier releases kept none. Prepare "
                "the events again, and learn a new model."
            )
        return RecordProcess(pace)

    def scorer(
        self, model: Model, locations: pd.DataFrame, least: float, options: Settings
    ) -> UserScorer:
        from ditras_spark.models.routines.replay import routine_scorer

        refuse_settings_of_depr(options)
        return routine_scorer(model, locations, least)

    def familiarity(self, model: Model, stays: StayArrays) -> dict[str, Floats]:
        from ditras_spark.models.routines.replay import routine_scorer

        assert model.locations is not None
        return routine_scorer(model, model.locations, 0).familiarity(stays)

    def chances(self, model: Model, first_slot: int, slots: int) -> Floats:
        from ditras_spark.models.simulator import simulated_chances

        assert model.locations is not None
        lives = self.lives(model, model.locations, seed=0, max_speed_kmh=None, is_like=False)
        return simulated_chances(lives, first_slot, slots)

    def tells_weekdays_apart(self, model: Model) -> bool:
        return True

    def summary(self, model: Model) -> list[str]:
        from ditras_spark.models.routines.description import learned_in_words

        fit = model.details["fit"]
        return [
            f"Fitted routines on {fit['sampled_users']:,} of them, "
            f"with the territory in {fit['areas']} areas.",
            *learned_in_words(model),
        ]

    def description(self, model: Model) -> Description:
        from ditras_spark.models.routines.description import people_in_words

        numbers = {"parameters": sum(array.size for array in model.parameters.values())}
        ties = {"ties_learned_from": model.details.get("ties", {}).get("used")}
        return {
            "Routines": model.details.get("fit", {}) | numbers | ties,
            **people_in_words(model),
        }

    def manifest_fault(self, manifest: Mapping[str, Any]) -> str | None:
        return first_fault(_CalibrationKeys, manifest["calibration"], "calibration")

    def parts_fault(self, has_parameters: bool) -> str | None:
        if has_parameters:
            return None
        return "its calibration is of routines, but files lists no parameters"
