"""A model of routines that was learned with ties, as the stages use it."""

import pandas as pd

from ditras_spark.base.model import Model
from ditras_spark.models.routines.family import Routines
from ditras_spark.models.simulation.simulator import Simulation


class RoutinesWithFriends(Routines):
    def simulation(
        self,
        model: Model,
        locations: pd.DataFrame,
        seed: int,
        max_speed_kmh: float | None,
        is_like: bool,
    ) -> Simulation:
        from ditras_spark.models.friends.parameters import Friendship
        from ditras_spark.models.friends.social_lives import social_lives
        from ditras_spark.models.routines.lives import Lives

        lives = super().simulation(model, locations, seed, max_speed_kmh, is_like)
        assert isinstance(lives, Lives)
        return social_lives(lives, Friendship.of(model))
