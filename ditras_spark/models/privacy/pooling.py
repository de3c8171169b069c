"""Pooling: what fewer than `least_users` users do is not learned."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.logs import log
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Counts, Floats, Integers, Mask, occurrences, starts_run
from ditras_spark.core.gravity_tree import build_tree
from ditras_spark.core.jit import kernel
from ditras_spark.core.record_timing import TimedUsers
from ditras_spark.core.samples import SampleLimits, drawn_users, sample_for_fit
from ditras_spark.core.stays import Places, StayArrays, places_of
from ditras_spark.core.users import SurveyRows, UserBatch, Users
from ditras_spark.models.options import LearnOptions

_OPEN = -1.0
_POOLED = -1
# Someone is in many pools that visits close, which together would tell of them if they were small.
_SAFETY = 2

# Values that differ only by rounding count as one.
_DECIMALS = 9

# Hundreds of correlations among a few hundred users would tell who they are. So only what exceeds
# so many standard errors is kept.
_STANDARD_ERRORS = 3
_LASSO_ROUNDS = 50


def are_enough(user: Integers, least_users: int) -> bool:
    """Whether rows, of which `user` has the owners, come from enough different users."""
    return len(occurrences(user).cells) >= least_users


def without_the_few(user: Integers, shows: Mask, least_users: int) -> Mask:
    """The rows to keep: all, unless too few users show an outcome. Then none of theirs."""
    if are_enough(user[shows], least_users):
        return np.ones(len(user), np.bool_)
    return ~np.isin(user, user[shows])


def users_to_pool(users: Users, options: LearnOptions) -> tuple[Users, pd.DataFrame]:
    """The users to learn from, and those `drawn` of them.

    If only a few ever leave home, they are left out altogether. Even the counts of everyone at
    home would show their hours.
    """
    drawn = drawn_users(users, options.seed)
    moves = drawn["home_share"] < 1
    if not 0 < moves.sum() < options.least_users <= (~moves).sum():
        return users, drawn
    log.warning(
        f"Only {moves.sum()} of {len(drawn):,} users ever leave home, fewer than --least-users "
        f"({options.least_users}). They are left out, so the model's agents stay at home. Check "
        "that the locations are fine enough to show trips, or give more records."
    )
    return _AtHome(users), drawn[~moves]


def sample_to_pool(
    users: Users, drawn: pd.DataFrame, options: LearnOptions, limits: SampleLimits
) -> tuple[pd.DataFrame, StayArrays]:
    """`sample_for_fit`, which must be large enough to fit anything on."""
    chosen, sample = sample_for_fit(users, drawn, options.seed, limits)
    if sample.users < options.least_users_among(len(drawn)):
        raise ConfigError(
            f"The fit has room for {sample.users:,} of these users, fewer than --least-users "
            f"({options.least_users}). Lower it, or use --epsilon."
        )
    return chosen, sample


@dataclass(frozen=True, eq=False)
class _AtHome:
    """The `Users` who are only ever seen at one location."""

    everyone: Users

    @property
    def locations(self) -> pd.DataFrame:
        return self.everyone.locations

    @property
    def clock(self) -> Clock:
        return self.everyone.clock

    @property
    def details(self) -> Mapping[str, Any]:
        return self.everyone.details

    @property
    def id_type(self) -> pa.DataType:
        return self.everyone.id_type

    def timed(self) -> TimedUsers | None:
        return self.everyone.timed()

    def survey_rows(self, is_wanted: Callable[[pa.Array], Mask]) -> SurveyRows | None:
        return self.everyone.survey_rows(is_wanted)

    def count(self, work: Callable[[UserBatch], Mapping[str, Counts]]) -> Mapping[str, Counts]:
        return self.everyone.count(_on_those_at_home(work, {}))

    def first(
        self,
        work: Callable[[UserBatch], Iterable[Mapping[str, Any]]],
        schema: pa.Schema,
        rows: int,
        order: Sequence[str],
    ) -> pd.DataFrame:
        return self.everyone.first(_on_those_at_home(work, ()), schema, rows, order)

    def collected(
        self, work: Callable[[UserBatch], Iterable[Mapping[str, Any]]], schema: pa.Schema
    ) -> pa.Table:
        return self.everyone.collected(_on_those_at_home(work, ()), schema)


def _on_those_at_home(work: Callable[[UserBatch], Any], nothing: Any) -> Callable[[UserBatch], Any]:
    def narrowed(batch: UserBatch) -> Any:
        stays_home = np.bincount(places_of(batch.stays).user) == 1
        return work(batch.only(stays_home)) if stays_home.any() else nothing

    return narrowed


class Visitors(NamedTuple):
    """Of a sample: an entry for each user and location. It proves that an area has enough users."""

    user: Integers
    location: Integers
    fold: Integers


class _Visitors(NamedTuple):
    users: Integers
    runs: Integers  # per group: where its visits begin and end
    last_group: Integers  # per user: in which it was last counted


_NO_VISITS = Visitors(*np.zeros((3, 0), np.int64))


def representative_places(places: Places, keys: Integers) -> Mask:
    """One of each user's places away from home, chosen by the user's random key.

    Visitors do not add up over an area, since one person may visit all of it. These do.
    """
    away = np.maximum(np.bincount(places.user) - 1, 1)
    return places.rank == (1 + (keys >> 16) % away)[places.user]


class LocationPools:
    """The areas are nodes of a k-d tree over all locations, which depends on no user."""

    def __init__(self, points: Floats, least_users: int) -> None:
        self._tree = build_tree(points, np.ones(len(points)))
        self._least_users = least_users

    def pooled(
        self, users: Floats, representatives: Floats, visits: Visitors = _NO_VISITS
    ) -> Floats:
        """A location with enough `users` keeps its count, and the others get their pool's mean.

        Going up the tree, a pool closes once it has enough `representatives`, among whom nobody
        counts twice, or once `visits` shows twice as many different users. What is still open at
        the root is left out.
        """
        tree = self._tree
        is_thin = users < self._least_users
        thin = np.stack([representatives, users, np.ones(len(users))], axis=1) * is_thin[:, None]
        pooled = np.where(is_thin, 0.0, users)
        # In the tree's order, so that the visits within a group are one run.
        position = np.argsort(tree.members)[visits.location[is_thin[visits.location]]]
        visitors = visits.user[is_thin[visits.location]][np.argsort(position)]
        runs = np.searchsorted(np.sort(position), tree.runs)
        seen = _Visitors(visitors, runs, np.full(visits.user.max(initial=-1) + 1, -1))
        _pool(tree.children, thin, seen, self._least_users, np.zeros((len(runs), 4)), pooled)
        return pooled

    def without_each_fold(
        self, users: Floats, representatives: Floats, visits: Visitors = _NO_VISITS
    ) -> Floats:
        """From folds × locations: a row for all folds but each, and a last one for all."""
        all_users = users.sum(axis=0)
        all_representatives = representatives.sum(axis=0)
        rows = []
        for fold, (own, own_representatives) in enumerate(zip(users, representatives, strict=True)):
            others = Visitors(*(column[visits.fold != fold] for column in visits))
            rows.append(
                self.pooled(all_users - own, all_representatives - own_representatives, others)
            )
        return np.array([*rows, self.pooled(all_users, all_representatives, visits)])


@kernel
def _pool(
    children: NDArray[np.int32],
    thin: Floats,
    visitors: _Visitors,
    least: int,
    groups: Floats,
    pooled: Floats,
) -> None:
    """`groups` gets the three sums of `thin` and the pool's mean. Parents come before children."""
    for group in range(len(children) - 1, -1, -1):
        own = groups[group]
        for child in children[group]:
            if child < 0 or groups[child, 3] == _OPEN:
                for column in range(3):
                    own[column] += thin[~child, column] if child < 0 else groups[child, column]
        own[3] = _OPEN
        if own[1] >= least and (own[0] >= least or _different(visitors, group) >= _SAFETY * least):
            own[3] = own[1] / own[2]
            for visit in range(visitors.runs[group, 0], visitors.runs[group, 1]):
                visitors.users[visit] = _POOLED
    for group in range(len(children)):
        mean = max(groups[group, 3], 0.0)
        for child in children[group]:
            if child < 0:
                pooled[~child] += mean * thin[~child, 2]
            elif groups[child, 3] == _OPEN:
                groups[child, 3] = mean


@kernel
def _different(visitors: _Visitors, group: int) -> int:
    """How many users visit those of the group's locations that are in no pool yet."""
    count = 0
    for user in visitors.users[visitors.runs[group, 0] : visitors.runs[group, 1]]:
        if user != _POOLED and visitors.last_group[user] != group:
            visitors.last_group[user] = group
            count += 1
    return count


def pooled_quantiles(values: ArrayLike, shares: ArrayLike, least_users: int) -> Floats:
    """Of one value a user, which is NaN for a user who shows none. All 0 if too few show one.

    A value that `least_users` share stands as it is. The others give only the means of runs of so
    many neighbours, and the quantiles are interpolated between these.
    """
    given = np.asarray(values, np.float64)
    ordered = np.sort(given[~np.isnan(given)]).round(_DECIMALS)
    if len(ordered) < least_users:
        return np.zeros(np.shape(shares))
    is_first = starts_run(ordered)
    repeats = np.diff(np.flatnonzero(is_first), append=len(ordered))
    is_shared = np.repeat(repeats >= least_users, repeats)
    is_an_end = is_shared & (is_first | np.roll(is_first, -1))
    ranks = [np.flatnonzero(is_an_end).astype(np.float64)]
    knots = [ordered[is_an_end]]
    for stretch in _stretches(np.flatnonzero(~is_shared), least_users):
        kept = _without_tails(stretch, len(ordered), least_users)
        run = np.arange(len(kept)) * (len(kept) // least_users) // len(kept)
        ranks.append(np.bincount(run, kept) / np.bincount(run))
        knots.append(np.bincount(run, ordered[kept]) / np.bincount(run))
    rank = np.concatenate(ranks)
    order = np.argsort(rank)
    wanted = np.multiply(shares, len(ordered) - 1)
    return np.interp(wanted, rank[order], np.concatenate(knots)[order])


def pooled_quantile_of_events(
    values: Floats, user: Integers, share: float, least_users: int
) -> float:
    """Of events such as trips, sorted by user. Each user's middle one stands for all of theirs."""
    _, first, events = np.unique(user, return_index=True, return_counts=True)
    return float(pooled_quantiles(values[first + events // 2], share, least_users))


def _stretches(ranks: Integers, least_users: int) -> list[Integers]:
    """Those of consecutive ranks that are long enough.

    No run reaches into a shared value, which anyone could subtract from its mean.
    """
    stretches = np.split(ranks, np.flatnonzero(np.diff(ranks) > 1) + 1)
    return [stretch for stretch in stretches if len(stretch) >= least_users]


def _without_tails(stretch: Integers, users: int, least_users: int) -> Integers:
    """A few extreme users would make up most of a mean. They go, as far as that leaves a run."""
    is_lowest = int(stretch[0] == 0)
    is_highest = int(stretch[-1] == users - 1)
    spare = (len(stretch) - least_users) // max(is_lowest + is_highest, 1)
    tail = min(least_users - 1, spare)
    return stretch[tail * is_lowest : len(stretch) - tail * is_highest]


@dataclass(frozen=True)
class Release:
    """Gives nothing that fewer than `least_users` users show. With 1, figures are exact."""

    least_users: int

    def admits(self, user: Integers) -> bool:
        """Whether anything may be fitted on rows of which `user` has the owners."""
        return are_enough(user, self.least_users)

    def rows_to_fit(self, user: Integers, shows: Mask) -> Mask:
        """All, unless too few users show an outcome. Then none of theirs."""
        return without_the_few(user, shows, self.least_users)

    def users(self, users_by_cell: Floats) -> Floats:
        """Counts of different users. One of too few is 0."""
        return np.where(users_by_cell >= self.least_users, users_by_cell, 0)

    def events(self, user: Integers, cell: Integers, cells: int) -> Floats:
        """The number of events by cell. A cell of too few different users is 0."""
        different = np.bincount(occurrences(user * cells + cell).cells % cells, minlength=cells)
        return np.where(different >= self.least_users, np.bincount(cell, minlength=cells), 0.0)

    def totals(self, cell: Integers, values: Floats, cells: int) -> Floats:
        """The sum by cell of one value a user. A cell of too few users is 0."""
        is_shown = np.bincount(cell, minlength=cells) >= self.least_users
        return np.where(is_shown, np.bincount(cell, values, cells), 0.0)

    def quantiles(self, by_user: ArrayLike, shares: ArrayLike) -> Floats:
        """Of one value a user, or NaN. All are 0 if too few users show one."""
        return pooled_quantiles(by_user, shares, self.least_users)

    def mean(self, by_user: ArrayLike) -> float:
        """Of the released quantiles, so that no extreme user moves it."""
        return float(self.quantiles(by_user, (np.arange(200) + 0.5) / 200).mean())

    def for_copies(self, copies: int) -> "Release":
        """One that pools so many agents for each user as this one pools users."""
        return Release(self.least_users * copies) if self.least_users > 1 else self

    def quantile_of_events(self, values: Floats, user: Integers, share: float) -> float:
        return pooled_quantile_of_events(values, user, share, self.least_users)

    def ranges(self, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest of each column, from users × columns of their own."""
        lowest = np.array([self.quantiles(column, 0) for column in lows.T])
        highest = np.array([self.quantiles(column, 1) for column in highs.T])
        return lowest, np.maximum(lowest, highest)

    def location_pools(self, points: Floats) -> LocationPools:
        return LocationPools(points, self.least_users)

    def gaussian(
        self, mean: Floats, covariance: Floats, share: float, users: int
    ) -> tuple[Floats, Floats]:
        """A component of that share of the users, by a threshold and by the graphical lasso."""
        penalty = _STANDARD_ERRORS / users**0.5
        scales = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
        correlations = covariance / scales
        # A strong correlation has a small standard error.
        sparse = _graphical_lasso(correlations, penalty * (1 - correlations**2))
        spreads = np.sqrt(np.diag(covariance) / np.diag(sparse))
        return mean * (np.abs(mean) > penalty / share**0.5), sparse * np.outer(spreads, spreads)


def _graphical_lasso(covariance: Floats, penalties: Floats) -> Floats:
    """With a penalty for each entry of the inverse, by ADMM (Boyd and others, 2011)."""
    step = max(float(penalties.mean()), 1e-3)
    sparse = np.eye(len(covariance))
    dual = np.zeros_like(sparse)
    for _ in range(_LASSO_ROUNDS):
        values, vectors = np.linalg.eigh(step * (sparse - dual) - covariance)
        values = (values + np.sqrt(values**2 + 4 * step)) / (2 * step)
        dense = vectors * values @ vectors.T + dual
        sparse = np.sign(dense) * np.maximum(np.abs(dense) - penalties / step, 0)
        dual = dense - sparse
    return vectors / values @ vectors.T
