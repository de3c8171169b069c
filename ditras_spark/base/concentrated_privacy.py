"""Between the ρ of zero-concentrated differential privacy, which adds up, and ε at some δ."""

import math

_HALVINGS = 100
_LOG_RANGE = 60.0


def epsilon_of(rho: float, delta: float) -> float:
    """By the bound of Canonne, Kamath and Steinke (2020), which holds for any order above 1."""
    low, high = -_LOG_RANGE, _LOG_RANGE  # the logarithm of the best order, less 1
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        excess = math.exp(middle)
        is_too_low = rho * excess**2 + math.log1p(excess) + math.log(delta) < 0
        low, high = (middle, high) if is_too_low else (low, middle)
    excess = math.exp(high)
    of_delta = -(math.log(delta) + math.log1p(excess)) / excess
    return max((1 + excess) * rho + of_delta - math.log1p(1 / excess), 0.0)


def most_rho(epsilon: float, delta: float) -> float:
    """The largest that is within both."""
    low, high = -_LOG_RANGE, _LOG_RANGE
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        fits = epsilon_of(math.exp(middle), delta) <= epsilon
        low, high = (middle, high) if fits else (low, middle)
    return math.exp(low)
