"""A weekly diary that is shrunk towards like days where its own counts are thin."""

import numpy as np
import pandas as pd

from ditras_spark.base.model import Model
from ditras_spark.base.schemas import TRANSITION_KEY

# A row with this many transitions of its own trusts them as much as its prior.
_PRIOR_TRANSITIONS = 20
_DAYS = pd.DataFrame({"day": range(7), "weekend": np.arange(7) >= 5})


def shrunk_transitions(model: Model) -> pd.DataFrame:
    """The transitions that agents follow; `count` may be fractional. The model keeps true counts.

    Each row of a calibrated week is shrunk towards the same time on all weekdays, or on both days
    of the weekend, and those towards the same time on any day.
    """
    if model.period != "week":
        return model.transitions
    per_day = model.clock.slots_per_day
    day, time = np.divmod(model.transitions["slot"], per_day)
    seen = model.transitions.assign(day=day, time=time).merge(_DAYS, on="day")
    state = ["class_id", "time", "typical"]
    any_day = seen.groupby([*state, "stay_slots"], as_index=False)["count"].sum()
    kinds = pd.DataFrame({"weekend": [False, True]})
    like_days = _shrunk(seen, any_day.merge(kinds, how="cross"), [*state, "weekend"])
    own_day = _shrunk(seen, like_days.merge(_DAYS, on="weekend"), [*state, "day"])
    rows = own_day.assign(slot=own_day["day"] * per_day + own_day["time"])
    return rows[[*TRANSITION_KEY, "count"]].sort_values(TRANSITION_KEY, ignore_index=True)


def _shrunk(seen: pd.DataFrame, prior: pd.DataFrame, state: list[str]) -> pd.DataFrame:
    shares = prior["count"] / prior.groupby(state)["count"].transform("sum")
    both = pd.concat([seen, prior.assign(count=shares * _PRIOR_TRANSITIONS)], join="inner")
    return both.groupby([*state, "stay_slots"], as_index=False)["count"].sum()
