"""Bounding each user's part, and OpenDP's noise and accounting. The guarantee rests on these."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ditras_spark.base.concentrated_privacy import most_rho
from ditras_spark.base.errors import extra_module
from ditras_spark.core.arrays import Counts, Floats, Integers, added
from ditras_spark.core.jit import kernel
from ditras_spark.core.threads import map_in_threads

# What one user may add to a statistic, over all its cells. Whole numbers add up exactly.
SENSITIVITY = 2**20

USERS_AT_ONCE = 1024
_REPEAT = "#"


class Contributions(NamedTuple):
    """Entries of users to cells, before bounding.

    Attributes:
        amounts: per entry. Only their proportions within a user count.
        weights: per user, the part of a whole user that the entries are to make together.
    """

    user: Integers
    cells: Integers
    amounts: ArrayLike = 1.0
    weights: ArrayLike = 1.0


def bounded(entries: Contributions) -> Integers:
    """Per entry. None is negative, and a user's add up to at most `SENSITIVITY`."""
    user = entries.user
    amounts = np.maximum(np.broadcast_to(np.nan_to_num(entries.amounts), user.shape), 0.0)
    weights = np.clip(np.nan_to_num(entries.weights), 0.0, 1.0)
    shares = amounts / np.maximum(np.bincount(user, amounts), 1e-300)[user]
    shares *= weights[user] if weights.ndim else weights
    # Rounding down, from a hair below, leaves no room for an error in the last digit.
    return np.floor(shares * (SENSITIVITY - 0.5)).astype(np.int64)


def bounded_sums(entries: Contributions) -> Counts:
    """Over a batch of whole users."""
    amounts = bounded(entries)
    if len(amounts) and entries.cells.max() < len(amounts):  # spares the sorting; exact below 2^53
        sums = np.bincount(entries.cells, amounts).astype(np.int64)
        return Counts(np.arange(len(sums)), sums)
    return added([Counts(entries.cells, amounts)])


def add_bounded_vectors(
    vectors: NDArray[np.floating], radius: float, cell: Integers, sums: Integers
) -> None:
    """Adds each user's vector to its row of `sums`, shortened to `radius` if it is longer.

    `radius` becomes `SENSITIVITY`, here in the 2-norm. A vector that is not finite adds nothing.
    """
    _add_shortened(np.ascontiguousarray(vectors, np.float32), radius, cell, sums)


@kernel
def _add_shortened(
    vectors: NDArray[np.float32], radius: float, cell: Integers, sums: Integers
) -> None:
    for user in range(len(vectors)):
        own = vectors[user]
        squares = 0.0
        for value in own:
            squares += np.float64(value) ** 2
        if math.isfinite(squares):
            factor = (SENSITIVITY - 0.5) / max(math.sqrt(squares), radius)
            row = sums[cell[user]]
            for index in range(len(own)):
                row[index] += int(own[index] * factor)  # towards 0, which only shortens it


class Noisy(NamedTuple):
    """In users. `deviation` is the standard deviation of each value's noise."""

    values: Floats
    deviation: float

    def summed(self, axis: tuple[int, ...]) -> "Noisy":
        values = self.values.sum(axis=axis)
        return Noisy(values, self.deviation * (self.values.size / values.size) ** 0.5)


def is_gaussian_smaller(epsilon: float, delta: float, shares: Mapping[str, float]) -> bool:
    """Than Laplace noise, for histograms with these shares. A tiny δ would only add noise."""
    if not delta:
        return False
    gaussian_variance = sum(share**2 for share in shares.values()) / (2 * most_rho(epsilon, delta))
    return gaussian_variance < 2 * (sum(shares.values()) / epsilon) ** 2


class Budget:
    """Each statistic is released once, in the order of `shares`; OpenDP refuses any more.

    Noise scales are settled beforehand. Only the cells of a statistic depend on earlier results.
    """

    def __init__(
        self, epsilon: float, delta: float, shares: Mapping[str, float], *, in_2_norm: bool = False
    ) -> None:
        """Sums that are bounded only `in_2_norm` need Gaussian noise, and so a δ."""
        self._dp, self._shares, self._asked = _opendp(), shares, (epsilon, delta)
        assert delta or not in_2_norm
        self._delta = delta if in_2_norm or is_gaussian_smaller(epsilon, delta, shares) else 0.0
        # That of a statistic with a share of 1.
        self._deviation = self._least_deviation(epsilon, self._delta)
        self._measurements = self._noises(self._deviation, self._delta)
        self._composition = self._composed(self._measurements)
        self._exact: dict[str, Integers] = {}
        self._ask, self._cells = self._composition(self._exact), dict[str, int]()

    def deviation(self, name: str) -> float:
        """Of the noise in each cell, in users."""
        return self._deviation / self._shares[name]

    def release(self, name: str, sums: Integers) -> Noisy:
        """`sums` must come from `bounding`, or from adding up the cells of `bounded_sums`."""
        self._exact[name], self._cells[name] = sums.ravel(), sums.size
        noisy = np.array(self._ask(self._measurements[name]), np.float64)
        self._exact.clear()
        return Noisy(noisy.reshape(sums.shape) / SENSITIVITY, self.deviation(name))

    def account(self) -> dict[str, Any]:
        """For the manifest. With Gaussian noise a statistic spends ρ of zero-concentrated DP."""
        spent = "rho" if self._delta else "epsilon"
        statistics = {
            name: {
                "cells": cells,
                "sensitivity_users": 1,
                "noise_deviation_users": round(self.deviation(name), 6),
                spent: self._measurements[name].map(1),
            }
            for name, cells in self._cells.items()
        }
        return {
            "epsilon": self._asked[0],
            "delta": self._asked[1],
            "spent": {
                "epsilon": self._epsilon(self._composition, self._delta),
                "delta": self._delta,
            },
            "noise": f"discrete {'Gaussian' if self._delta else 'Laplace'}",
            "accountant": f"OpenDP {version('opendp')}",
            "statistics": statistics,
        }

    def _least_deviation(self, epsilon: float, delta: float) -> float:
        """By bisection, which ends on the side that keeps within the budget."""
        low, high = 1e-12, 1e12
        if delta:  # nor beyond the ρ that a ledger was charged
            squares = sum(share**2 for share in self._shares.values())
            low = (squares / (2 * most_rho(epsilon, delta))) ** 0.5
        while high > low * 1.0005:
            middle = (low * high) ** 0.5
            fits = self._epsilon(self._composed(self._noises(middle, delta)), delta) <= epsilon
            low, high = (low, middle) if fits else (middle, high)
        return high

    def _noises(self, deviation: float, delta: float) -> dict[str, Any]:
        """A user moves a statistic by at most `SENSITIVITY` in the norm that the noise needs."""
        dp, number = self._dp, float if delta else int
        users = dp.user_domain("the bounded sums of all users", lambda _: True)
        norm = dp.l2_distance(T="f64") if delta else dp.l1_distance(T="i64")
        spaces = users, dp.symmetric_distance(), dp.vector_domain(dp.atom_domain(T="i64")), norm
        noise = dp.m.then_gaussian if delta else dp.m.then_laplace
        scale = SENSITIVITY * deviation / (1 if delta else 2**0.5)
        return {
            name: dp.t.make_user_transformation(
                *spaces, lambda sums, name=name: sums[name], lambda n: number(n * SENSITIVITY)
            )
            >> noise(scale / share)
            for name, share in self._shares.items()
        }

    def _composed(self, measurements: Mapping[str, Any]) -> Any:
        one, losses = next(iter(measurements.values())), [m.map(1) for m in measurements.values()]
        spaces = one.input_domain, one.input_metric, one.output_measure
        return self._dp.c.make_adaptive_composition(*spaces, d_in=1, d_mids=losses)

    def _epsilon(self, composition: Any, delta: float) -> float:
        if not delta:
            return composition.map(1)
        try:
            return self._dp.c.make_zCDP_to_approxDP(composition).map(1).epsilon(delta)
        except self._dp.OpenDPException as error:
            if error.variant != "Overflow":
                raise
            return math.inf  # noise so slight that no bound can be computed


def _opendp() -> Any:
    dp = extra_module("opendp.prelude", "privacy", "--epsilon")
    # The second lets us declare the sensitivity of sums that OpenDP did not make itself.
    dp.enable_features("contrib", "honest-but-curious")
    return dp


class Planned(NamedTuple):
    """One release. Its `share` of the budget is one of ρ, in any unit."""

    name: str
    share: float


class Vectors(NamedTuple):
    """One of `size` numbers for each user. They are made a few users at a time, in threads."""

    of_users: Callable[[slice], NDArray[np.floating]]
    users: int
    size: int

    @classmethod
    def of(cls, table: NDArray[np.floating]) -> "Vectors":
        return cls(table.__getitem__, *table.shape)


class NoisyRelease:
    """Releases follow a plan that is settled before any user is read, and in its order.

    A name may stand in it several times. Each release moves by at most one user in the 2-norm.
    """

    def __init__(self, epsilon: float, delta: float, plan: Sequence[Planned]) -> None:
        self._made = Counter[str]()
        planned = Counter[str]()
        shares = {}
        for name, share in plan:
            shares[f"{name}{_REPEAT}{planned[name]}"] = share**0.5
            planned[name] += 1
        self._budget = Budget(epsilon, delta, shares, in_2_norm=True)

    def deviation(self, name: str) -> float:
        """Of the noise in each cell of that name's next release, in users."""
        return self._budget.deviation(self._next(name))

    def release(self, name: str, sums: Integers) -> Noisy:
        """`sums` must come from `bounding`."""
        noisy = self._budget.release(self._next(name), sums)
        self._made[name] += 1
        return noisy

    def histogram(self, name: str, entries: Contributions, cells: int) -> Noisy:
        """Each user spreads one unit over the cells."""
        return self.release(name, bounded_sums(entries).dense(cells))

    def vector_sums(
        self,
        name: str,
        vectors: Vectors,
        radius: float,
        cell: Integers | None = None,
        cells: int = 1,
    ) -> Noisy:
        """Cells × `vectors.size`: the sums of the users' vectors, each shortened to `radius`."""
        own_cell = np.zeros(vectors.users, np.int64) if cell is None else cell

        def sums_from(first: int) -> Integers:
            users = slice(first, min(first + USERS_AT_ONCE, vectors.users))
            sums = np.zeros((cells, vectors.size), np.int64)
            add_bounded_vectors(vectors.of_users(users), radius, own_cell[users], sums)
            return sums

        parts = map_in_threads(sums_from, range(0, vectors.users, USERS_AT_ONCE))
        noisy = self.release(name, sum(parts, np.zeros((cells, vectors.size), np.int64)))
        return Noisy(noisy.values * radius, noisy.deviation * radius)

    def account(self) -> dict[str, Any]:
        """For the manifest. The releases of one name are one line, with the noise of the last."""
        account = self._budget.account()
        statistics: dict[str, dict[str, Any]] = {}
        for numbered, one in account["statistics"].items():
            name = numbered.partition(_REPEAT)[0]
            before = statistics.get(name, {"rho": 0.0})
            statistics[name] = one | {
                "rho": before["rho"] + one["rho"],
                "releases": self._made[name],
            }
        return account | {"statistics": statistics}

    def _next(self, name: str) -> str:
        return f"{name}{_REPEAT}{self._made[name]}"
