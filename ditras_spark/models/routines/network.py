"""The score of a choice: a linear part, plus one hidden layer of rectified units."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ditras_spark.core.jit import inlined_subroutine
from ditras_spark.models.routines.structs import Records, Row, Struct, aligned_zeros, row_of
from ditras_spark.models.routines.vectors import (
    Lanes,
    add_product,
    as_lanes,
    filler_of,
    loader_of,
    sum_of,
)

Floats32 = NDArray[np.float32]

UNITS = 32
MOST_INPUTS = 128  # of one block

Units = Annotated[Any, ("f4", UNITS)]
as_units = filler_of(UNITS)
load_units = loader_of(UNITS)
# A unit is rectified to this, so unit 0 is not.
FLOORS = np.array([-np.inf, *np.zeros(UNITS - 1)], np.float32)


class Inputs(NamedTuple):
    """The names of a choice's inputs, in blocks that change ever more often."""

    traits: tuple[str, ...] = ()
    stay: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    slot: tuple[str, ...] = ()
    option: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """Such as `stay.at_home`."""
        return tuple(f"{block}.{name}" for block, own in self._asdict().items() for name in own)


@dataclass(frozen=True, eq=False)
class Network:
    """Unit 0 is the linear part. An input that it does not name has no effect.

    Inputs are held within the range that the fit saw, so that an agent who lives longer than any
    real user was observed does not drift into the unknown.
    """

    inputs: tuple[str, ...]
    weights: Floats32  # inputs × units
    bias: Floats32
    output: Floats32
    lowest: Floats32  # per input
    highest: Floats32

    def of(self, inputs: list[str]) -> Self:
        """With these inputs, in this order."""
        rows = [self.inputs.index(name) if name in self.inputs else -1 for name in inputs]

        def picked(array: Floats32) -> Floats32:
            return np.concatenate([array, np.zeros((1, *array.shape[1:]), np.float32)])[rows]

        return replace(
            self,
            inputs=tuple(inputs),
            weights=picked(self.weights),
            lowest=picked(self.lowest),
            highest=picked(self.highest),
        )

    def tilted(self, name: str, slope: float) -> Self:
        """With `slope` times that input added to the score."""
        weights = self.weights.copy()
        weights[self.inputs.index(name), 0] += slope / (self.output[0] or 1)
        return replace(self, weights=weights)


class Block(Struct):
    """The weights of some inputs. The first `deep` reach all units, and the rest unit 0 alone."""

    size: int
    deep: int
    rows: Annotated[Row, row_of(np.int32, MOST_INPUTS)]  # where each stands in its table
    lowest: Annotated[Row, row_of(np.float32, MOST_INPUTS)]
    highest: Annotated[Row, row_of(np.float32, MOST_INPUTS)]
    linear: Annotated[Row, row_of(np.float32, MOST_INPUTS)]  # what each adds to the score
    weights: Annotated[Row, row_of(Units, MOST_INPUTS)]


class PackedNetwork(Struct):
    bias: Units
    output: Units
    categories: Annotated[Row, row_of(Units, MOST_INPUTS)]
    traits: Block
    stay: Block
    slot: Block
    option: Block


class HeldInputs(Struct):
    """A block's inputs for `LANES` slots or places, within their ranges."""

    scores: Lanes  # at first, of the shallow inputs alone
    deep: Annotated[Row, row_of(Lanes, MOST_INPUTS)]


def packed(networks: list[tuple[Network, Inputs]]) -> Records:
    """As kernels read them, with each input's weights where the kernels put that input."""
    records = aligned_zeros(len(networks), PackedNetwork.dtype)
    for into, (network, inputs) in zip(records, networks, strict=True):
        into["output"] = network.output
        bias = network.bias
        for block, names in inputs._asdict().items():
            own = network.of([f"{block}.{name}" for name in names])
            if block != "categories":
                _pack_block(own, into[block], is_all_deep=block in ("traits", "stay"))
                continue
            # A category is 0 or 1, so its range is applied once and for all.
            when_off = np.clip(0, own.lowest, own.highest)
            when_on = np.clip(1, own.lowest, own.highest)
            bias = bias + (when_off[:, None] * own.weights).sum(axis=0)
            into[block][: len(names)] = own.weights * (when_on - when_off)[:, None]
        into["bias"] = bias
    return records


def _pack_block(network: Network, into: Any, *, is_all_deep: bool) -> None:
    is_deep = network.weights[:, 1:].any(axis=1) | is_all_deep
    rows = np.argsort(~is_deep, kind="stable")
    into["size"] = len(rows)
    into["deep"] = is_deep.sum()
    into["rows"][: len(rows)] = rows
    into["lowest"][: len(rows)] = network.lowest[rows]
    into["highest"][: len(rows)] = network.highest[rows]
    into["linear"][: len(rows)] = network.weights[rows, 0] * network.output[0]
    into["weights"][: is_deep.sum()] = network.weights[is_deep]


@inlined_subroutine
def with_values(start: Units, block: Block, values: Row) -> Units:
    """`start` plus the effect of a table of single numbers."""
    units = as_units(start)
    for number in range(block.deep):
        value = values[block.rows[number]]
        value = value if value > block.lowest[number] else block.lowest[number]
        value = value if value < block.highest[number] else block.highest[number]
        units = add_product(units, value, block.weights[number])
    return units


@inlined_subroutine
def _within_range(block: Block, values: Row, number: int) -> Lanes:
    return np.clip(values[block.rows[number]], block.lowest[number], block.highest[number])


@inlined_subroutine
def hold_deep(block: Block, values: Row, held: HeldInputs) -> None:
    """Of a table of lanes."""
    for number in range(block.deep):
        held.deep[number] = _within_range(block, values, number)


@inlined_subroutine
def hold(block: Block, values: Row, held: HeldInputs) -> None:
    """Two sums take turns, so that neither waits. The weight after the last is 0."""
    hold_deep(block, values, held)
    even = odd = as_lanes(0)
    for number in range(block.deep, block.size, 2):
        even = add_product(even, _within_range(block, values, number), block.linear[number])
        odd = add_product(odd, _within_range(block, values, number + 1), block.linear[number + 1])
    held.scores = even + odd


@inlined_subroutine
def with_lane(start: Units, block: Block, held: HeldInputs, lane: int) -> Units:
    """`start` plus the effect of one lane's deep inputs, in two sums as in `hold`."""
    even = as_units(start)
    odd = as_units(0)
    for number in range(0, block.deep, 2):
        even = add_product(even, held.deep[number, lane], block.weights[number])
        odd = add_product(odd, held.deep[number + 1, lane], block.weights[number + 1])
    return even + odd


@inlined_subroutine
def score_of(network: PackedNetwork, units: Units) -> float:
    return sum_of(np.maximum(units, load_units(FLOORS, 0)) * network.output)


@inlined_subroutine
def deep_scores(start: Row, network: PackedNetwork, held: HeldInputs) -> Lanes:
    """`score_of` `with_lane` for all lanes of the options, four units at a time."""
    block = network.option
    scores = as_lanes(0)
    for unit in range(0, UNITS, 4):
        first = as_lanes(start[unit])
        second = as_lanes(start[unit + 1])
        third = as_lanes(start[unit + 2])
        fourth = as_lanes(start[unit + 3])
        for number in range(block.deep):
            first = add_product(first, held.deep[number], block.weights[number, unit])
            second = add_product(second, held.deep[number], block.weights[number, unit + 1])
            third = add_product(third, held.deep[number], block.weights[number, unit + 2])
            fourth = add_product(fourth, held.deep[number], block.weights[number, unit + 3])
        scores = _with_unit(scores, network, unit, first)
        scores = _with_unit(scores, network, unit + 1, second)
        scores = _with_unit(scores, network, unit + 2, third)
        scores = _with_unit(scores, network, unit + 3, fourth)
    return scores


@inlined_subroutine
def _with_unit(scores: Lanes, network: PackedNetwork, unit: int, sums: Lanes) -> Lanes:
    return add_product(scores, np.maximum(sums, FLOORS[unit]), network.output[unit])
