"""Agents who were learned from single days. They keep a home and any work, and draw each day anew.

One day cannot show a habit, so nothing lasts but those and the hours of work. A day is of one kind,
and each group has its own components of the mixture of traits for each kind.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.random import DAY_KIND, uniforms
from ditras_spark.models.routines.groups import drawn_by_row

# `Days.chances` has the first three, since work is a school or not by the person.
AT_HOME, ON_ERRANDS, AT_WORK, AT_SCHOOL = DAY_KINDS = range(4)
WEEKDAY = 0
WITH_WORK = 1
# A row of shares that is scaled by this draws the same, but weighs nothing among the other rows.
_NEXT_TO_NOTHING = 1e-9


class Days(NamedTuple):
    """How often each group lives which kind of day.

    Attributes:
        kind_of_component: one of `DAY_KINDS`.
        work_shares: of each group, those who have work, whether or not they go on a given day.
        chances: groups × (weekday, weekend) × (no work, work) × kinds of day.
    """

    kind_of_component: Integers
    work_shares: Floats
    chances: Floats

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

    def drawn_kinds(
        self, keys: Integers, group: Integers, works: Mask, is_weekend: bool
    ) -> Integers:
        """`keys` start the random numbers of these people on this day."""
        chances = self.chances[group, int(is_weekend), works.astype(np.int64)]
        return drawn_by_row(chances, uniforms(0, keys, DAY_KIND))

    def arrays(self) -> dict[str, Floats]:
        return {f"days.{name}": array for name, array in self._asdict().items()}

    @classmethod
    def stored(cls, arrays: Mapping[str, Floats]) -> "Days | None":
        if "days.chances" not in arrays:
            return None
        kinds, work_shares, chances = (arrays[f"days.{name}"] for name in cls._fields)
        return cls(kinds.astype(np.int64), work_shares, chances)

    @staticmethod
    def shapes(groups: int, components: int) -> dict[str, tuple[int, ...]]:
        return {
            "days.kind_of_component": (components,),
            "days.work_shares": (groups,),
            "days.chances": (groups, 2, 2, AT_SCHOOL),
        }


def rows_of(group: Integers, kind: Integers, is_pupil: Mask) -> Integers:
    """What `Person.group` is on such a day."""
    return group * len(DAY_KINDS) + np.where((kind == AT_WORK) & is_pupil, AT_SCHOOL, kind)
