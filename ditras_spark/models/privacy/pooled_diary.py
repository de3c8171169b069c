"""A diary that is rebuilt from those of its margins that enough users share.

A margin is the table summed over all but a few axes, such as the kind of transition and the hour.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ditras_spark.base.logs import log
from ditras_spark.base.model import Model, PersonClass
from ditras_spark.base.schemas import TRANSITION_KEY, TRANSITIONS
from ditras_spark.base.units import Clock, Period
from ditras_spark.core.arrays import Counts, Floats, Integers, Mask, added, occurrences
from ditras_spark.core.samples import summary_of
from ditras_spark.core.stays import Places, StayArrays, places_of
from ditras_spark.core.transitions import (
    Segments,
    against_home,
    count_transitions,
    diaries_of,
    transitions_of,
)
from ditras_spark.core.users import UserBatch, Users
from ditras_spark.models.options import LearnOptions

# The axis `kind`. The odd ones begin a stay away.
RETURN, ONWARD, STAY_HOME, LEAVE = range(4)

_LONGEST_STAY_DAYS = 60
_GOLDEN_RATIO = (5**0.5 - 1) / 2

# From coarse to fine. Each has the kind first.
_MARGINS = (
    ("kind", "length"),
    ("kind", "fine_length"),
    ("kind", "hour"),
    ("kind", "class"),
    ("kind", "class", "length"),
    ("kind", "part_of_day", "length"),
    ("kind", "hour", "length"),
    ("kind", "last_hour", "length"),
    ("kind", "weekend", "hour"),
    ("kind", "slot"),
    ("kind", "class", "part_of_day", "length"),
    ("kind", "class", "hour"),
    ("kind", "class", "weekend", "hour"),
    ("kind", "class", "weekend", "hour", "length"),
    ("kind", "class", "slot"),
    ("kind", "class", "slot", "fine_length"),
)
# Fine margins disturb the coarse ones a little, so these are met once more.
_LAST_MARGINS = (_MARGINS[3], _MARGINS[7], _MARGINS[2], _MARGINS[0])


class DiaryCells(NamedTuple):
    """Keys of the table of transitions, as arrays that broadcast."""

    class_id: Integers
    slot: Integers
    typical: Integers
    stay_slots: Integers


class UserTransitions(NamedTuple):
    """A user may have several entries for one cell."""

    user: Integers
    cells: DiaryCells
    counts: Integers


@dataclass(frozen=True)
class DiaryAxes:
    clock: Clock
    period: Period
    classes: int

    @property
    def period_slots(self) -> int:
        return self.clock.period_slots(self.period)

    @property
    def users_a_part(self) -> int:
        """As many as `user_transitions` should be given at once."""
        return max(1_000_000 // self.period_slots, 1)

    def shape(self, margin: Sequence[str]) -> tuple[int, ...]:
        return tuple(self._axis(name)[0] for name in margin)

    def index(self, cells: DiaryCells, margin: Sequence[str]) -> Integers:
        """Where each cell falls in the flattened margin."""
        index: Any = 0
        for size, value_of in map(self._axis, margin):
            index = index * size + value_of(cells)
        return index

    def length_bin(self, stay_slots: Any, per_octave: int) -> Any:
        """0 for no stay, and then bins that grow by a fixed factor."""
        slots = np.clip(stay_slots, 1, _LONGEST_STAY_DAYS * self.clock.slots_per_day)
        return (per_octave * np.log2(slots) + 1 + 1e-9).astype(np.int64) * (stay_slots > 0)

    def _axis(self, name: str) -> tuple[int, Callable[[DiaryCells], Integers]]:
        per_day, days = self.clock.slots_per_day, 7 if self.period == "week" else 1
        hours = min(per_day, 24)  # a longer slot is an "hour" of its own

        def hour(slot: Integers) -> Integers:
            return slot % per_day * hours // per_day

        def length(per_octave: int) -> tuple[int, Callable[[DiaryCells], Integers]]:
            size = int(self.length_bin(np.array(2**40), per_octave)) + 1
            return size, lambda cells: self.length_bin(cells.stay_slots, per_octave)

        axes: dict[str, tuple[int, Callable[[DiaryCells], Integers]]] = {
            "class": (self.classes, lambda cells: cells.class_id),
            "kind": (4, lambda cells: 2 * cells.typical + (cells.stay_slots > 0)),
            "slot": (self.period_slots, lambda cells: cells.slot),
            "weekend": (min(days, 2), lambda cells: cells.slot // (5 * per_day)),
            "hour": (hours, lambda cells: hour(cells.slot)),
            "part_of_day": (6, lambda cells: hour(cells.slot) * 6 // hours),
            "last_hour": (hours, lambda cells: hour(cells.slot + cells.stay_slots)),
            "length": length(2),
            "fine_length": length(8),
        }
        return axes[name]

    def user_transitions(self, segments: Segments, class_ids: Integers) -> UserTransitions:
        """What `count_transitions` counts, before it is summed over users."""
        seen, size = transitions_of(segments, self.clock, self.period), self.period_slots
        periods, rest = np.divmod(seen.steps, size)
        users = len(class_ids)
        first = segments.user * 2 * size + (seen.from_position + 1) % size
        opened = np.bincount(first, minlength=users * 2 * size)
        closed = np.bincount(first + rest, minlength=users * 2 * size)
        steps = (opened - closed).cumsum().reshape(users, 2, size).sum(axis=1)
        steps += np.bincount(segments.user, periods, users).astype(np.int64)[:, None]
        (stayer, slot), entered = np.nonzero(steps), seen.is_entered
        ones = np.ones_like(slot)
        user = np.concatenate([segments.user[entered], stayer])
        cells = DiaryCells(
            class_ids[user],
            np.concatenate([seen.from_position[entered], slot]),
            np.concatenate([seen.from_typical[entered], ones]),
            np.concatenate([seen.stay_slots[entered], 0 * ones]),
        )
        counts = np.concatenate([np.ones(entered.sum(), np.int64), steps[stayer, slot]])
        return UserTransitions(user, cells, counts)


class DiaryTable:
    """Classes × slots × typical × lengths of stay. It starts from a guess that no user shaped.

    Each `fine_length` has one length a slot, which changes from slot to slot to cover the bin.
    """

    def __init__(self, axes: DiaryAxes) -> None:
        lengths = np.arange(_LONGEST_STAY_DAYS * axes.clock.slots_per_day + 1)
        _, least, widths = np.unique(
            axes.length_bin(lengths, 8), return_index=True, return_counts=True
        )
        class_id, slot, typical, _ = np.ogrid[: axes.classes, : axes.period_slots, :2, :1]
        within = (slot * _GOLDEN_RATIO % 1 * widths).astype(np.int64)
        self.axes, self.cells = axes, DiaryCells(class_id, slot, typical, least + within)
        shape = np.broadcast_shapes(*(axis.shape for axis in self.cells))
        self.counts = np.broadcast_to(widths / np.maximum(least, 1) ** 1.5, shape).copy()

    def margin(self, axes: Sequence[str], within: Mask | bool = True) -> Floats:
        """Of the cells that are marked."""
        shape, counts = self.axes.shape(axes), (self.counts * within).ravel()
        index = np.broadcast_to(self.axes.index(self.cells, axes), self.counts.shape).ravel()
        return np.bincount(index, counts, math.prod(shape)).reshape(shape).astype(np.float64)

    def scale(
        self, axes: Sequence[str], wanted: Callable[[Floats], Floats], within: Mask | bool = True
    ) -> None:
        """`wanted` is given the margin as it is, and says what it should be."""
        current = self.margin(axes, within)
        factors = (wanted(current) / np.maximum(current, 1e-100)).ravel()
        self.counts *= np.where(within, factors[self.axes.index(self.cells, axes)], 1)

    def transitions(self) -> pd.DataFrame:
        """In whole numbers. What rounding takes from one cell goes to the next."""
        counts = np.diff(np.rint(self.counts.cumsum()), prepend=0).astype(np.int64)
        kept = np.unravel_index(np.flatnonzero(counts), self.counts.shape)
        keys = (np.broadcast_to(axis, self.counts.shape)[kept] for axis in self.cells)
        table = pd.DataFrame(dict(zip(TRANSITIONS.names, (*keys, counts[counts > 0]), strict=True)))
        return table.astype({field.name: field.type.to_pandas_dtype() for field in TRANSITIONS})


def _count_users_by_margin(
    batch: UserBatch, class_ids: Integers, axes: DiaryAxes
) -> dict[str, Counts]:
    """For `pooled_diary`: how many different users each cell of each margin has."""
    found: dict[str, list[Counts]] = {" ".join(margin): [] for margin in _MARGINS}
    for number, part in enumerate(batch.parts(axes.users_a_part) if len(class_ids) else ()):
        own = class_ids[number * axes.users_a_part :][: len(part.ids)]
        user, cells, _ = axes.user_transitions(against_home(part.stays), own)
        for margin in _MARGINS:
            pairs = occurrences(user << 32 | axes.index(cells, margin)).cells
            found[" ".join(margin)].append(occurrences(pairs & 0xFFFFFFFF))
    return {name: added(parts) for name, parts in found.items()}


def pooled_diary(
    transitions: pd.DataFrame, users: Mapping[str, Counts], axes: DiaryAxes, least_users: int
) -> pd.DataFrame:
    """`users` may be of a sample: a cell has at least so many among everyone."""
    if least_users == 1:
        return transitions
    cells, table = DiaryCells(*transitions[TRANSITION_KEY].to_numpy(np.int64).T), DiaryTable(axes)

    def observed(margin: tuple[str, ...]) -> tuple[Floats, Integers]:
        shape = axes.shape(margin)
        counts = np.bincount(axes.index(cells, margin), transitions["count"], math.prod(shape))
        its_users = users[" ".join(margin)].dense(counts.size)
        return counts.reshape(shape).astype(np.float64), its_users.reshape(shape)

    table.counts[:] *= 1e-6  # so that a length which few users show keeps next to nothing
    for margin in _MARGINS:
        table.scale(margin, partial(_refined, *observed(margin), least_users))
    for margin in _LAST_MARGINS:
        table.scale(margin, partial(_where_shared, *observed(margin), least_users))
    return table.transitions()


def _where_shared(counts: Floats, users: Integers, least_users: int, estimate: Floats) -> Floats:
    return np.where(users >= least_users, counts, estimate)


def _refined(counts: Floats, users: Integers, least_users: int, estimate: Floats) -> Floats:
    """Thin cells keep their estimate, lowered to its geometric law's mean below `least_users`."""
    is_shared, within_kind = users >= least_users, tuple(range(1, counts.ndim))
    shared_counts = np.sum(counts * is_shared, axis=within_kind, keepdims=True)
    shared_users = np.sum(users * is_shared, axis=within_kind, keepdims=True)
    counts_a_user = np.maximum(shared_counts, 1) / np.maximum(shared_users, 1)
    mean_users = np.minimum(estimate / counts_a_user, 1e4)
    beyond = (mean_users / (1 + mean_users)) ** least_users
    lowered = mean_users - least_users * beyond / (1 - beyond)
    return _where_shared(counts, users, least_users, lowered * counts_a_user)


def count_pooled_diary(
    users: Users,
    drawn: pd.DataFrame,
    axes: DiaryAxes,
    options: LearnOptions,
    count_more: Callable[[StayArrays, Places, Integers], dict[str, Counts]],
    classes_of: Callable[[Mapping[str, Any]], Integers] = lambda of: np.zeros_like(of["key"]),
) -> tuple[Model, Mapping[str, Counts]]:
    """Transitions come from everyone, and how many users share them from the `drawn` ones.

    `count_more` is also given the users' random keys. The model's details hold `least_users`.
    """
    seed, last_key = options.seed, int(drawn["key"].max())
    least_users = options.least_users_among(len(drawn))
    if least_users < options.least_users:
        log.warning(
            f"The dataset has fewer users ({len(drawn)}) than --least-users "
            f"({options.least_users}), so nothing can be pooled. Do not share this model."
        )

    def count(batch: UserBatch) -> dict[str, Counts]:
        places = places_of(batch.stays)
        summary = summary_of(batch, places, seed)
        class_ids, is_drawn = classes_of(summary), summary["key"] <= last_key
        segments = against_home(batch.stays, places.homes)
        return (
            count_transitions(segments, class_ids, axes.clock, axes.period)
            | _count_users_by_margin(batch.only(is_drawn), class_ids[is_drawn], axes)
            | count_more(batch.stays, places, summary["key"])
        )

    counted = users.count(count)
    transitions, sizes = diaries_of(counted, axes.period_slots)
    model = Model(
        pooled_diary(transitions, counted, axes, least_users),
        users.locations,
        axes.clock.slot_minutes,
        axes.period,
        (*map(PersonClass, sizes),),
        details={"least_users": least_users},
    )
    return model, counted
