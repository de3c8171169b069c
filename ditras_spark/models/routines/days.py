"""Agents who were learned from single days. They keep a home and any work, and draw each day anew.

One day cannot show a habit, so nothing lasts but those and the hours of work. A day is of one kind,
and each group has its own components of the mixture of traits for each kind.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.random import DAY_KIND, uniforms
from ditras_spark.models.routines.groups import drawn_by_row
from ditras_spark.models.routines.structs import Records
from ditras_spark.models.routines.traces import SATURDAY

# `Days.chances` has the first three, since work is a school or not by the person.
AT_HOME, ON_ERRANDS, AT_WORK, AT_SCHOOL = DAY_KINDS = range(4)
WEEKDAY = 0
WITH_WORK = 1
# A row of shares that is scaled by this draws the same, but weighs nothing among the other rows.
_NEXT_TO_NOTHING = 1e-9


class DrawnDays(NamedTuple):
    """Each person's days in turn. `key` starts a day's random numbers."""

    key: Integers
    kind: Integers
    row: Integers
    is_short: Mask


class Days(NamedTuple):
    """How often each group lives which kind of day.

    Attributes:
        kind_of_component: one of `DAY_KINDS`.
        work_shares: of each group, those who have work, whether or not they go on a given day.
        chances: groups × (weekday, weekend) × (no work, work) × kinds of day.
        short_shares: of each group's days at work, those too short to pass for work by the rule.
    """

    kind_of_component: Integers
    work_shares: Floats
    chances: Floats
    short_shares: Floats

    @property
    def attendance(self) -> Floats:
        """Of each group, the share of weekdays on which those who have work go."""
        return self.chances[:, WEEKDAY, WITH_WORK, AT_WORK]

    def shares_by_row(self, shares_by_group: Floats) -> Floats:
        """Components' shares for each of `rows_of`. A group borrows a kind that it never showed."""
        is_of_kind = self.kind_of_component == np.array(DAY_KINDS)[:, None]
        everyone = shares_by_group.sum(axis=0)
        stand_ins = is_of_kind, self.kind_of_component > ON_ERRANDS, ~is_of_kind[AT_HOME], True
        shares = shares_by_group[:, None] * is_of_kind
        for stand_in in stand_ins:
            borrowed = _NEXT_TO_NOTHING * everyone * stand_in
            shares = np.where(shares.any(axis=2, keepdims=True), shares, borrowed)
        shares[:, AT_HOME] *= _NEXT_TO_NOTHING  # such a day has no distance to compare others with
        return shares.reshape(-1, len(everyone))

    def drawn(
        self, people: Records, workplace: Integers, group: Integers, is_pupil: Mask, days: Integers
    ) -> DrawnDays:
        """For those `days`, of which Mondays are multiples of 7. The others are per person."""
        person, day = np.repeat(np.arange(len(people)), len(days)), np.tile(days, len(people))
        key = people["key"].astype(np.int64)[person] + day
        is_weekend = (day % 7 >= SATURDAY).astype(np.int64)
        has_work = (workplace != NOWHERE).astype(np.int64)
        chances = self.chances[group[person], is_weekend, has_work[person]]
        kind = drawn_by_row(chances, uniforms(0, key, DAY_KIND))
        is_short = uniforms(0, key, DAY_KIND, moment=1) < self.short_shares[group[person]]
        row = rows_of(group[person], kind, is_pupil[person])
        return DrawnDays(key, kind, row, is_short & (kind == AT_WORK))

    def arrays(self) -> dict[str, Floats]:
        return {f"days.{name}": array for name, array in self._asdict().items()}

    @classmethod
    def stored(cls, arrays: Mapping[str, Floats]) -> "Days | None":
        if "days.chances" not in arrays:
            return None
        kinds, *others = (arrays[f"days.{name}"] for name in cls._fields)
        return cls(kinds.astype(np.int64), *others)

    @staticmethod
    def shapes(groups: int, components: int) -> dict[str, tuple[int, ...]]:
        return {
            "days.kind_of_component": (components,),
            "days.work_shares": (groups,),
            "days.short_shares": (groups,),
            "days.chances": (groups, 2, 2, AT_SCHOOL),
        }


def rows_of(group: Integers, kind: Integers, is_pupil: Mask) -> Integers:
    """What `Person.group` is on such a day."""
    return group * len(DAY_KINDS) + np.where((kind == AT_WORK) & is_pupil, AT_SCHOOL, kind)
