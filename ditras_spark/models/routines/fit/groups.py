"""Finding groups of users by their attributes, and the cells that keep attributes together.

The groups are the leaves of a regression tree on the users' traits. It splits on a survey's weight
as on an attribute. So if those who weigh more live differently, they get components of their own,
whose shares the weights then set. The cells split each group on, wherever one attribute tells of
the others.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.users import SampledAttributes
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.fit import trees
from ditras_spark.models.routines.groups import UNKNOWN, Cells, Groups, is_category, levels_of

LEAST_USERS_A_GROUP = 50
_LEAST_USERS_A_CELL = 20
_MOST_GROUPS = 16
_MOST_GROUPS_OF_DAYS = 32
_MOST_CELLS = 64
_MOST_NUMBERS = 120
# Numbers stand as they are, and not as quantiles, if the common ones cover so many of the users.
_COMMON_SHARE = 0.9
_LEAST_SPLIT_GAIN = 5.0


@dataclass(frozen=True, eq=False)
class RegressionTree:
    """`values` has those of each attribute. The `columns` are theirs, and then any others."""

    values: dict[str, pa.Array]
    columns: list[trees.Column]
    leaves: list[trees.Leaf]
    weights: Floats  # per user, with a mean of 1

    @property
    def may_belong(self) -> Mask:
        """Groups × users."""
        return trees.may_belong(self.leaves, self.columns, len(self.weights))

    def totals(self, group: Integers, kind: Integers, kinds: int, release: Release) -> Floats:
        """Groups × kinds: the users' weight. Both are per user, and are -1 for one left out."""
        counts = (group >= 0) & (kind >= 0)
        cell = (group * kinds + kind)[counts]
        totals = release.totals(cell, self.weights[counts], len(self.leaves) * kinds)
        return totals.reshape(-1, kinds)

    def groups(
        self,
        of_component: Integers,
        group: Integers,
        works: Mask,
        school: Integers,
        release: Release,
    ) -> Groups:
        """The last three are per user. `school` is 1 for a pupil, 0 for a worker, and else -1."""
        by_school = self.totals(group, school, 2, release)
        if not self.values and not by_school[:, 1].any():
            return Groups.one(len(of_component))
        others, workers = self.totals(group, works.astype(np.int64), 2, release).T
        chances = {name: self._chances(n, group, release) for n, name in enumerate(self.values)}
        groups = Groups(of_component, self.values, chances, workers / (workers + others + 1e-300))
        if by_school[:, 1].any():
            groups = replace(groups, school_shares=shares_by_row(by_school)[:, 1])
        if len(self.values) > 1:
            groups = replace(groups, finer=self._cells(group, chances, release))
        return groups

    def _chances(self, number: int, group: Integers, release: Release) -> Floats:
        """A value that too few of a group have gets what it would if groups did not differ."""
        column = self.columns[number]
        counted = self.totals(group, column.level, column.size, release)
        is_known = (column.level != UNKNOWN) & (group >= 0)
        weights = self.weights[is_known]
        overall = release.totals(column.level[is_known], weights, column.size)
        overall += release.least_users / 2
        allowed = np.array([leaf.allowed[number] for leaf in self.leaves])
        group_weights = release.totals(group[is_known], weights, len(allowed)) + 1
        expected = allowed * overall * (group_weights / (allowed @ overall))[:, None]
        chances = np.where(counted > 0, counted, np.minimum(expected, release.least_users / 2))
        return chances / chances.sum(axis=1, keepdims=True)

    def _cells(self, group: Integers, chances: dict[str, Floats], release: Release) -> Cells:
        own = self.columns[: len(self.values)]
        scores = [_scores_of_levels(column) for column in own]
        columns = [
            column._replace(scores=np.hstack(scores[:number] + scores[number + 1 :]))
            for number, column in enumerate(own)
        ]
        least = max(release.least_users, _LEAST_USERS_A_CELL)
        cells, cell_groups = [], []
        for number, leaf in enumerate(self.leaves):
            root = trees.Leaf(np.flatnonzero(group == number), leaf.allowed[: len(own)])
            most = round(_MOST_CELLS * len(root.rows) / len(group)) + 2
            found, _ = trees.grown([root], columns, trees.Limits(least, most, _LEAST_SPLIT_GAIN))
            cells += found
            cell_groups += [number] * len(found)
        of_cell = np.array(cell_groups)
        sizes = np.array([self.weights[cell.rows].sum() + 1e-300 for cell in cells])
        by_name = {
            name: np.array(
                [
                    self._chances_in(cell, number, chances[name][whose], release)
                    for cell, whose in zip(cells, cell_groups, strict=True)
                ]
            )
            for number, name in enumerate(self.values)
        }
        return Cells(of_cell, sizes / np.bincount(of_cell, sizes)[of_cell], by_name)

    def _chances_in(
        self, cell: trees.Leaf, number: int, of_group: Floats, release: Release
    ) -> Floats:
        """The rare values make one pool, which numbers share only within the cell's own range."""
        column = self.columns[number]
        users = cell.rows[column.level[cell.rows] != UNKNOWN]
        level = column.level[users]
        counted = release.totals(level, self.weights[users], column.size)
        rare = users[counted[level] == 0]
        spread = of_group * cell.allowed[number] * (counted == 0)
        if column.is_ordered and release.admits(users):
            lowest, highest = release.quantiles(level, [0, 1])
            spread[: round(lowest)] = spread[round(highest) + 1 :] = 0
        if release.admits(rare) and spread.any():
            counted += self.weights[rare].sum() * spread / spread.sum()
        return counted / counted.sum() if counted.any() else of_group


def shares_by_row(totals: Floats) -> Floats:
    """Along the last axis. Where that has nothing, those of all along the first axis stand in."""
    filled = np.where(totals.any(axis=-1, keepdims=True), totals, totals.sum(axis=0))
    return filled / np.maximum(filled.sum(axis=-1, keepdims=True), 1e-300)


def grow_tree(
    given: SampledAttributes | None,
    traits: Floats,
    least_users: int,
    release: Release,
    *,
    are_of_days: bool = False,
    school: Integers | None = None,
) -> RegressionTree:
    """From users × traits. It splits where that gains most, for as long as it beats chance.

    Single days have no habits to tell people apart, so they get more groups. None goes by weight,
    since all that `Days` holds is weighted already. Longer diaries may also be split by `school`,
    which is as in `RegressionTree.groups`.
    """
    users = len(traits)
    has_pupils = school is not None and bool((school == 1).any()) and not are_of_days
    if given is None and not has_pupils:
        return RegressionTree({}, [], [trees.root_of([], users)], np.ones(users))
    scores = _standard_ranks(traits)
    values, columns = (
        ({}, []) if given is None else _columns_of(given, scores, release, are_of_days)
    )
    if school is not None and has_pupils:
        columns.append(trees.Column(school + 1, 3, False, scores))
    most_groups = _MOST_GROUPS_OF_DAYS if are_of_days else _MOST_GROUPS
    limits = trees.Limits(max(least_users, LEAST_USERS_A_GROUP), most_groups, _LEAST_SPLIT_GAIN)
    leaves, _ = trees.grown([trees.root_of(columns, users)], columns, limits)
    weights = np.ones(users)
    if given is not None and given.weights is not None:
        weights = np.nan_to_num(given.weights / np.nanmean(given.weights), nan=1.0)
    return RegressionTree(values, columns, leaves, weights)


def _columns_of(
    given: SampledAttributes, scores: Floats, release: Release, are_of_days: bool
) -> tuple[dict[str, pa.Array], list[trees.Column]]:
    """As `RegressionTree` has them."""
    values = {}
    columns = []
    everything: list[tuple[str | None, pa.Array]] = list(given.columns.items())
    if given.weights is not None and not (are_of_days and everything):
        everything.append((None, pa.array(given.weights, from_pandas=True)))
    for name, own in everything:
        known = _values_of(own.drop_null(), release)
        if not len(known):
            log.warning(
                f"{given.source}: no value of {name or 'weight'!r} is shared by "
                f"{release.least_users} of the users, so it is left out. Give it broader classes."
            )
            continue
        level = levels_of(own, known)
        columns.append(trees.Column(level, len(known), not is_category(known), scores))
        if name is not None:
            values[name] = known
    if not columns:
        raise DataError(
            f"{given.source} has no attribute that can be learned. Give numbers, or categories "
            f"that at least {release.least_users} users share."
        )
    return values, columns


def _scores_of_levels(column: trees.Column) -> Floats:
    """Users × scores: a number's rank, or for each category whether it is the user's."""
    level = np.where(column.level == UNKNOWN, np.nan, column.level)[:, None]
    marks = np.where(np.isnan(level), np.nan, level == np.arange(column.size))
    return _standard_ranks(level if column.is_ordered else marks)


def _values_of(column: pa.Array, release: Release) -> pa.Array:
    """Those that enough users share; or else, for numbers, released quantiles."""
    values, counts = pc.value_counts(column).flatten()
    users = release.users(counts.to_numpy())
    common = values.filter(users > 0).sort()
    are_few = len(common) <= _MOST_NUMBERS and users.sum() >= _COMMON_SHARE * len(column)
    if pa.types.is_string(column.type) or are_few:
        return common
    size = min(len(column) // max(release.least_users, 5), _MOST_NUMBERS)
    numbers = release.quantiles(column.to_numpy(), (np.arange(size) + 0.5) / max(size, 1))
    is_whole = pa.types.is_integer(column.type)
    return pa.array(np.unique(numbers.round().astype(np.int64) if is_whole else numbers))


def _standard_ranks(traits: Floats) -> Floats:
    """Of the traits that vary, with a variance of 1. What a trace does not show is 0."""
    shown = traits[:, ~np.isnan(traits).all(axis=0)]
    ranks = pd.DataFrame(shown.round(5)).rank().to_numpy()
    centred = np.nan_to_num(ranks - np.nanmean(ranks, axis=0))
    spreads = centred.std(axis=0)
    return centred[:, spreads > 0] / spreads[spreads > 0]
