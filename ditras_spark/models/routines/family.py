"""The model of routines, as the stages use it. Its modules load only when it is used."""

from collections.abc import Callable

import pandas as pd

from ditras_spark.base.logs import log
from ditras_spark.base.model import Model
from ditras_spark.core.arrays import Floats
from ditras_spark.core.stays import StayArrays
from ditras_spark.core.users import Users
from ditras_spark.models.family import UserScores
from ditras_spark.models.options import LearnOptions
from ditras_spark.models.simulation.simulator import Simulation


class Routines:
    def learn(self, users: Users, options: LearnOptions) -> Model:
        from ditras_spark.models.routines.fit.learning import learn_routines

        return learn_routines(users, options)

    def simulation(
        self,
        model: Model,
        locations: pd.DataFrame,
        seed: int,
        max_speed_kmh: float | None,
        is_like: bool,
    ) -> Simulation:
        from ditras_spark.models.routines.lives import lives_of

        lives = lives_of(model, locations, seed, max_speed_kmh, is_like)
        if not lives.geography.has_areas:
            log.warning(
                "These locations are not the model's, so what it learned of its own areas is left "
                "out. Places are chosen by relevance, distance and each agent's past."
            )
        return lives

    def scorer(
        self, model: Model, locations: pd.DataFrame, least: float
    ) -> Callable[[StayArrays], UserScores]:
        from ditras_spark.models.routines.scores import routine_scorer

        return routine_scorer(model, locations, least)

    def familiarity(self, model: Model, stays: StayArrays) -> dict[str, Floats]:
        from ditras_spark.models.routines.scores import routine_scorer

        assert model.locations is not None
        return routine_scorer(model, model.locations, 0).familiarity(stays)
