"""Learning from single days which kinds of day each group lives, and how often it goes to work."""

from typing import NamedTuple, Self

import numpy as np

from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.stays import StayArrays
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.days import (
    AT_HOME,
    AT_SCHOOL,
    AT_WORK,
    DAY_KINDS,
    ON_ERRANDS,
    WEEKDAY,
    Days,
)
from ditras_spark.models.routines.fit.balancing import DISTANCES, distance_of_second
from ditras_spark.models.routines.fit.groups import RegressionTree, shares_by_row
from ditras_spark.models.routines.fit.mixture import ComponentMembership
from ditras_spark.models.routines.fit.surveys import Workplaces
from ditras_spark.models.routines.mixture import Mixture
from ditras_spark.models.routines.traces import SATURDAY, minute_at, weekday_of
from ditras_spark.models.routines.traits import TRAITS

# Unless the data says who has work, those who have are taken to go on at least this share of days.
LEAST_ATTENDANCE = 0.7
# One day does not show these of a person, but many days show them of a part. So the choices know
# that pupils make few further stops, and near ones.
TRAITS_OF_A_PART = [*map(TRAITS.index, ("trip_rate", "exploring", "trip_km", "from_home_km"))]


class UsersDays(NamedTuple):
    """Per user. `has_work` is None unless the data says so of those who did not go."""

    kind: Integers
    is_weekend: Mask
    has_work: Mask | None

    @classmethod
    def of(cls, stays: StayArrays, workplaces: Workplaces, clock: Clock) -> Self:
        home, work = workplaces.anchors
        went = np.bincount(stays.user, stays.location == work[stays.user]) > 0
        moved = np.bincount(stays.user, stays.location != home[stays.user]) > 0
        of_work = np.where(workplaces.school == 1, AT_SCHOOL, AT_WORK)
        first_minute = minute_at(stays.start_slot[stays.offsets[:-1]], clock.slot_minutes)
        return cls(
            kind=np.select([went, moved], [of_work, ON_ERRANDS], AT_HOME),
            is_weekend=weekday_of(first_minute) >= SATURDAY,
            has_work=work != NOWHERE if workplaces.are_usual else None,
        )


class DayParts(NamedTuple):
    """The groups, split by kind of day. Each part has components of its own."""

    group: Integers
    kind: Integers
    may_belong: Mask  # parts × users

    @classmethod
    def of(cls, tree: RegressionTree, kind: Integers, least_users: int) -> Self:
        """The users of too small a part join the other parts of their group."""
        sizes = np.array([np.bincount(kind[one.rows], None, len(DAY_KINDS)) for one in tree.leaves])
        is_largest = np.array(DAY_KINDS) == sizes.argmax(axis=1)[:, None]
        groups, kinds = np.nonzero((sizes >= least_users) | is_largest)
        in_group = tree.may_belong[groups]
        in_part = in_group & (kinds[:, None] == kind)
        return cls(groups, kinds, np.where(in_part.any(axis=0), in_part, in_group))


def with_traits_of_parts(
    mixture: Mixture,
    members: ComponentMembership,
    kind_of_part: Integers,
    traits: Floats,
    release: Release,
) -> Mixture:
    """With `TRAITS_OF_A_PART` from the users' `traits`.

    A day also has a second place just if it is not spent at home, which Gaussians would blur.
    """
    tables = mixture.own_quantiles.copy()
    tables[:, TRAITS.index("anchors")] = (kind_of_part[members.group] != AT_HOME)[:, None]
    part = np.where(members.component < 0, -1, members.group[members.component])
    for number in range(len(kind_of_part)):
        for trait in TRAITS_OF_A_PART:
            shown = traits[(part == number) & ~np.isnan(traits[:, trait]), trait]
            if len(shown) >= release.least_users:
                tables[members.group == number, trait] = release.mean(shown)
    return mixture._replace(own_quantiles=tables)


def fit_days(
    days: UsersDays,
    tree: RegressionTree,
    group: Integers,
    works: Mask,
    kind_of_component: Integers,
    release: Release,
) -> Days:
    """`group` is per user, and so is `works`, which is by the rule."""
    kind = np.minimum(days.kind, AT_WORK)

    def by_weekend(counted: Mask | bool) -> Floats:
        """Groups × (weekday, weekend) × kinds. Either stands in for the other."""
        cell = np.where(counted, days.is_weekend * AT_SCHOOL + kind, -1)
        totals = tree.totals(group, cell, 2 * AT_SCHOOL, release).reshape(-1, 2, AT_SCHOOL)
        shares = shares_by_row(totals)
        return np.where(shares.any(axis=2, keepdims=True), shares, shares[:, ::-1])

    everyone = by_weekend(True)
    went = everyone[..., AT_WORK]
    if days.has_work is None:
        work_shares = np.minimum(went[:, WEEKDAY] / LEAST_ATTENDANCE, 1)
    else:
        work_shares = shares_by_row(tree.totals(group, days.has_work * 1, 2, release))[:, 1]
    has_workers = work_shares[:, None] > 0
    attendance = np.where(
        has_workers, went / np.maximum(work_shares[:, None], 1e-9), LEAST_ATTENDANCE
    )
    chances = np.stack([_going(everyone, 0), _going(everyone, np.minimum(attendance, 1))], axis=2)
    if days.has_work is not None:
        shown = np.stack([by_weekend(~days.has_work), by_weekend(days.has_work)], axis=2)
        chances = np.where(shown.any(axis=3, keepdims=True), shown, chances)
    is_short = np.where(kind == AT_WORK, ~works, -1)
    short_shares = shares_by_row(tree.totals(group, is_short, 2, release))[:, 1]
    return Days(kind_of_component, work_shares, chances, short_shares)


def distances_by_row(
    tree: RegressionTree, group: Integers, kind: Integers, traits: Floats, release: Release
) -> Floats:
    """`rows_of` × `DISTANCES`: shares of second places. The rest is per user."""
    distance = distance_of_second(traits)
    kind = np.where(distance < 0, -1, kind)
    cell = np.where(distance < 0, -1, kind * DISTANCES + distance)
    by_distance = tree.totals(group, cell, len(DAY_KINDS) * DISTANCES, release)
    in_all = np.maximum(tree.totals(group, kind, len(DAY_KINDS), release).ravel(), 1e-300)
    return by_distance.reshape(-1, DISTANCES) / in_all[:, None]


def _going(chances: Floats, attendance: Floats | float) -> Floats:
    """With that chance of work. The other days keep their proportions, or else are at home."""
    others = chances[..., AT_HOME] + chances[..., ON_ERRANDS]
    errands = (1 - attendance) * chances[..., ON_ERRANDS] / np.maximum(others, 1e-300)
    return np.stack([1 - attendance - errands, errands, attendance + 0 * errands], axis=-1)
