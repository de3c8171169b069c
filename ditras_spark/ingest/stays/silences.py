"""The time between one user's consecutive fixes or trips."""

import numpy as np
import pandas as pd

from ditras_spark.core.arrays import Floats


def silences_s(user: pd.Series, start_s: pd.Series, end_s: pd.Series) -> tuple[Floats, Floats]:
    """Before and after each, of rows in order. They are infinite at the ends of a user's rows."""
    between_s = start_s.to_numpy()[1:] - end_s.to_numpy()[:-1]
    between_s = np.where(np.diff(user.to_numpy()) == 0, between_s, np.inf)
    return np.append(np.inf, between_s), np.append(between_s, np.inf)
