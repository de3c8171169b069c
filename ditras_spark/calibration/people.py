"""Each agent's own habits, scattered around those of its class."""

import math

import numpy as np

from ditras_spark.calibration.habits import Floats, Habits
from ditras_spark.generation.compiled import kernel
from ditras_spark.generation.interface import Agents
from ditras_spark.generation.streams import HABITS, Stream, new_stream, open_stream, uniform

RHO, HOME_RANGE_M, FAVOURITE_ODDS = range(3)


def personal_habits(habits: Habits, agents: Agents) -> Floats:
    """Agents × (`RHO`, `HOME_RANGE_M`, `FAVOURITE_ODDS`)."""
    factors = np.array([(one.rho_factor, 1.0, one.favourite_factor) for one in habits.classes])
    medians = factors * (habits.rho, habits.home_range_m, habits.favourite_odds)
    spreads = habits.rho_spread, habits.home_range_spread, habits.favourite_spread
    values = medians[agents.class_ids]
    _scatter(values, np.array(spreads, np.float64), agents, new_stream())
    return values


@kernel
def _scatter(values: Floats, spreads: Floats, agents: Agents, stream: Stream) -> None:
    """Multiplies each value by a log-normal number (Box and Muller)."""
    for agent in range(len(agents.ids)):
        open_stream(stream, agents.seed, agents.ids[agent], HABITS)
        for habit in range(len(spreads)):
            radius = math.sqrt(-2 * math.log(1 - uniform(stream)))
            deviate = radius * math.cos(math.tau * uniform(stream))
            values[agent, habit] *= math.exp(spreads[habit] * deviate)
