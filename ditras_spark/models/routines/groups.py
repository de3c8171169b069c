"""Groups of people by their attributes. Each has its own components of the mixture of traits.

A group is made of cells, within which attributes are independent, and a cell tells how likely each
value is. So an agent with no attributes gets a cell and then values, and one who has some gets a
cell by Bayes' rule.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.schemas import WORK_KIND
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.purposes import are_pupils
from ditras_spark.core.random import ATTRIBUTE, GROUP, uniforms
from ditras_spark.models.routines.traits import HAS_NO_WORK, UNSETTLED, WORKS

UNKNOWN = -1

_OF_COMPONENT = "groups.of_component"
_WORK_SHARES = "groups.work_shares"
_SCHOOL_SHARES = "groups.school_shares"
_CELL_GROUPS = "cells.group"
_CELL_SHARES = "cells.shares"
# Stands for a chance of 0, so that a person whom no cell fits gets the nearest.
_HARDLY = 1e-9


class Cells(NamedTuple):
    """`shares` add up to 1 in each group. `chances` are, of each attribute, cells × values."""

    group: Integers
    shares: Floats
    chances: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Groups:
    """A model that was learned without attributes has one group.

    Attributes:
        of_component: the group of each component.
        values: of each attribute, its categories or its numbers in rising order.
        chances: of each attribute, groups × values.
        work_shares: of each group, the share that has work. Traits alone would blur it.
        school_shares: of those, the share whose work is a school, if the data told.
        finer: the cells, unless each group is one.
    """

    of_component: Integers
    values: Mapping[str, pa.Array]
    chances: Mapping[str, Floats]
    work_shares: Floats
    school_shares: Floats = field(default_factory=lambda: np.zeros(0))
    finer: Cells | None = None

    def __len__(self) -> int:
        return int(self.of_component.max()) + 1

    @cached_property
    def cells(self) -> Cells:
        return self.finer or Cells(np.arange(len(self)), np.ones(len(self)), self.chances)

    def component_shares(self, shares: Floats) -> Floats:
        """Groups × components, with 0 for those of another group."""
        return shares * (self.of_component == np.arange(len(self))[:, None])

    def drawn(
        self,
        shares: Floats,
        seed: int,
        ids: Integers,
        known: Mapping[str, pa.Array],
        employment: Integers | None = None,
    ) -> Integers:
        """Each agent's cell. `shares` are those of the components.

        With an `employment`, what is known of their work counts too.
        """
        cells = self.cells
        of_groups = self.component_shares(shares).sum(axis=1)
        weights = np.tile(of_groups[cells.group] * cells.shares, (len(ids), 1))
        for name, values in self.values.items():
            if name in known:
                level = levels_of(known[name], values)
                weights[level != UNKNOWN] *= self._likelihoods(name).T[level[level != UNKNOWN]]
        if employment is not None and len(self.work_shares):
            weights[employment == WORKS] *= self.work_shares[cells.group] + _HARDLY**0.5
        if employment is not None and len(self.school_shares):
            is_pupil = are_pupils(known, len(ids))
            at_school = self.school_shares[cells.group]
            weights[is_pupil] *= at_school + _HARDLY**0.5
            if WORK_KIND in known:
                weights[~is_pupil & (employment == WORKS)] *= 1 - at_school + _HARDLY**0.5
        return drawn_by_row(weights, uniforms(seed, ids, GROUP))

    def _likelihoods(self, name: str) -> Floats:
        levels = np.arange(len(self.values[name]))
        apart = np.abs(levels - levels[:, None])
        nearness = np.ones(apart.shape) if is_category(self.values[name]) else 0.5**apart
        return self.cells.chances[name] @ (np.eye(len(levels)) + _HARDLY * nearness)

    def employments(self, group: Integers, seed: int, ids: Integers) -> Integers:
        if not len(self.work_shares):
            return np.full(len(ids), UNSETTLED)
        works = uniforms(seed, ids, GROUP, moment=1) < self.work_shares[group]
        return np.where(works, WORKS, HAS_NO_WORK)

    def go_to_school(self, group: Integers, seed: int, ids: Integers) -> Integers:
        """1 for those whose work, should they have any, is a school."""
        return (uniforms(seed, ids, GROUP, moment=2) < self.school_shares[group]).astype(np.int64)

    def values_of(self, name: str, cell: Integers, seed: int, ids: Integers) -> pa.Array:
        numbers = uniforms(seed, ids, ATTRIBUTE, list(self.values).index(name))
        return self.values[name].take(drawn_by_row(self.cells.chances[name][cell], numbers))

    def header(self) -> dict[str, Any]:
        """A list, since the arrays go by the order of the attributes."""
        listed = [{"name": name, "values": own.to_pylist()} for name, own in self.values.items()]
        return {"attributes": listed} if listed else {}

    def arrays(self) -> dict[str, Any]:
        if not len(self.work_shares):
            return {}
        arrays = {_OF_COMPONENT: self.of_component, _WORK_SHARES: self.work_shares}
        arrays |= _by_key("groups", self.chances.values())
        if len(self.school_shares):
            arrays[_SCHOOL_SHARES] = self.school_shares
        if self.finer is not None:
            arrays |= {_CELL_GROUPS: self.finer.group, _CELL_SHARES: self.finer.shares}
            arrays |= _by_key("cells", self.finer.chances.values())
        return arrays

    @classmethod
    def one(cls, components: int) -> Self:
        return cls(np.zeros(components, np.int64), {}, {}, np.zeros(0))

    @classmethod
    def stored(cls, header: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Self:
        if _OF_COMPONENT not in arrays:
            return cls.one(len(arrays["traits.shares"]))
        values = {one["name"]: pa.array(one["values"]) for one in header.get("attributes", ())}

        def chances(part: str) -> dict[str, Floats]:
            return {name: arrays[key] for key, name in _by_key(part, values).items()}

        finer = None
        if _CELL_GROUPS in arrays:
            cell_groups = arrays[_CELL_GROUPS].astype(np.int64)
            finer = Cells(cell_groups, arrays[_CELL_SHARES], chances("cells"))
        return cls(
            of_component=arrays[_OF_COMPONENT].astype(np.int64),
            values=values,
            chances=chances("groups"),
            work_shares=arrays[_WORK_SHARES],
            school_shares=arrays.get(_SCHOOL_SHARES, np.zeros(0)),
            finer=finer,
        )


def stored_shapes(
    attributes: Sequence[Mapping[str, Any]], arrays: Mapping[str, Floats], components: int
) -> dict[str, tuple[int, ...]]:
    """What `Groups.arrays` must have. Groups that are not numbered 0, 1, … fit no shape."""
    if not attributes and _SCHOOL_SHARES not in arrays:
        return {}
    numbers = np.unique(arrays.get(_OF_COMPONENT, ()))
    groups = len(numbers) if np.array_equal(numbers, np.arange(len(numbers))) else -1
    sizes = [len(attribute["values"]) for attribute in attributes]
    shapes: dict[str, tuple[int, ...]] = {_OF_COMPONENT: (components,), _WORK_SHARES: (groups,)}
    shapes |= _by_key("groups", [(groups, size) for size in sizes])
    if _SCHOOL_SHARES in arrays:
        shapes[_SCHOOL_SHARES] = (groups,)
    if _CELL_GROUPS in arrays:
        cells = arrays[_CELL_GROUPS].size if np.isin(arrays[_CELL_GROUPS], numbers).all() else -1
        shapes |= {_CELL_GROUPS: (cells,), _CELL_SHARES: (cells,)}
        shapes |= _by_key("cells", [(cells, size) for size in sizes])
    return shapes


def _by_key(part: str, of_attributes: Iterable[Any]) -> dict[str, Any]:
    return {f"{part}.chances_{number}": own for number, own in enumerate(of_attributes)}


def is_category(values: pa.Array) -> bool:
    return bool(pa.types.is_string(values.type))


def levels_of(column: pa.Array, values: pa.Array) -> Integers:
    """The place among `values` of each category, or of the nearest number; or `UNKNOWN`."""
    if is_category(values):
        found = pc.index_in(column.cast(pa.string()), values)
        return found.fill_null(UNKNOWN).to_numpy().astype(np.int64)
    known = values.to_numpy()
    numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, numbers)
    return np.where(np.isnan(numbers), UNKNOWN, nearest)


def drawn_by_row(weights: Floats, numbers: Floats) -> Integers:
    """A column for each row of `weights`, by its random number in [0, 1)."""
    cumulative = weights.cumsum(axis=1)
    return (cumulative[:, :-1] <= (numbers * cumulative[:, -1])[:, None]).sum(axis=1)
