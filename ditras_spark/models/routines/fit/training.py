"""Fitting a network by maximum likelihood: the inputs' scales, the gradient and Adam.

The rate falls to 0 over a number of steps that grows with the examples. Part of the way through,
only the inputs that matter most keep their way into the hidden layer, which is most of a choice's
cost.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.jit import inlined_subroutine, kernel, prefetch, unsigned
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.choices import CATEGORIES_A_SLOT, MOST_OPTIONS
from ditras_spark.models.routines.fit.examples import Examples
from ditras_spark.models.routines.network import (
    FLOORS,
    UNITS,
    Floats32,
    Inputs,
    Network,
    Units,
    as_units,
    load_units,
)
from ditras_spark.models.routines.structs import aligned_zeros, by_reference
from ditras_spark.models.routines.vectors import LANES, add_product, store_vector, sum_of

_RATE = 0.01
_PRUNED_AFTER = 0.35  # of the steps
_AVERAGING = 0.02
_CHECKS = 12
# One user in so many is kept out, to tell when the fit starts to learn individuals.
_CHECKED_ONE_IN = 7
_CHECKED_STEPS = 30  # a check reads no more rows than so many steps
_USERS_OF_FULL_DECAY = 500
# Traits tell the users apart, so their weights are the first to learn individuals.
_TRAITS_DECAY_FACTOR = 2.5
_UNFITTED_SCORE = -30

# A category that holds counts as this much, so that it learns as fast as a standardised input.
_CATEGORY_VALUE = np.float32(4)
# Most options are unlikely. Of those with a smaller error, one now and then stands for all.
_SMALL_ERROR = 0.05

_MOST_ROWS_FOR_SCALES = 10_000


class Schedule(NamedTuple):
    rows_a_step: int
    epochs: float  # how often each example is read, within the limits on the steps
    least_steps: int
    most_steps: int
    decay: float  # of the hidden layer's weights, as in AdamW; it falls as users grow
    deep_in_a_slot: int = 32
    deep_in_an_option: int = 16


def fit_network(
    inputs: Inputs,
    examples: Examples,
    unused: Collection[str],
    schedule: Schedule,
    release: Release,
    seed: int,
) -> Network:
    """It standardises the examples in place."""
    names = names_in_matrix(inputs)
    if not release.admits(examples.rows["user"][examples.usable]):
        return _unfitted(names)
    scaling = standardise(examples, ~np.isin(names, list(unused)), release)
    descent = _Descent(examples, scaling.highest > scaling.lowest, schedule, seed)
    checks_before_pruning = round(_PRUNED_AFTER * _CHECKS)
    descent.advance(checks_before_pruning)
    for block, deep in (("slot", schedule.deep_in_a_slot), ("option", schedule.deep_in_an_option)):
        descent.keep_deep(np.flatnonzero(np.char.startswith(names, f"{block}.")), deep)
    return scaling.network(names, descent.best_of(_CHECKS - checks_before_pruning))


def _unfitted(names: tuple[str, ...]) -> Network:
    """All options score alike, and so low that a single one, such as leaving, is never taken."""
    output = np.eye(UNITS, dtype=np.float32)[0]
    no_range = np.zeros(len(names), np.float32)
    weights = np.zeros((len(names), UNITS), np.float32)
    return Network(names, weights, _UNFITTED_SCORE * output, output, no_range, no_range)


class _Adam(NamedTuple):
    """Each matrix is laid out as `Weights` says. `free` is 1 for a weight that is fitted."""

    weights: Floats32
    gradient: Floats32
    velocity: Floats32
    energy: Floats32
    average: Floats32
    free: Floats32
    decay: Floats32


class _Descent:
    """An input that never varies has no weights."""

    def __init__(self, examples: Examples, varies: Mask, schedule: Schedule, seed: int) -> None:
        self._examples = examples
        random = np.random.default_rng(seed)
        self._learned, checked = _split(examples, random)
        self._checked = checked[: _CHECKED_STEPS * schedule.rows_a_step]
        self._rows_a_step = min(schedule.rows_a_step, len(self._learned))
        steps = schedule.epochs * len(self._learned) / self._rows_a_step
        self._steps_a_check = (
            int(np.clip(steps, schedule.least_steps, schedule.most_steps)) // _CHECKS
        )
        self._step = 0
        shape = len(varies) + 2, UNITS
        self._adam = adam = _Adam(*aligned_zeros((len(_Adam._fields), *shape), np.float32))
        adam.free[:] = np.append(varies, [True, True])[:, None]
        adam.weights[:] = random.normal(0, 0.3 / len(varies) ** 0.5, shape) * adam.free
        adam.weights[:, 0] = 0
        weights_in(adam.weights, examples).output[:] = 1, *random.normal(0, 0.2, UNITS - 1)
        adam.average[:] = adam.weights
        users = np.count_nonzero(np.bincount(examples.rows["user"][examples.usable]))
        adam.decay[:, 1:] = schedule.decay * min(_USERS_OF_FULL_DECAY / users, 1) ** 0.5
        weights_in(adam.decay, examples).traits[:] *= _TRAITS_DECAY_FACTOR
        self._gradient = weights_in(adam.gradient, examples)
        self._buffers = new_gradient_buffers()

    def advance(self, checks: int) -> None:
        weights = weights_in(self._adam.weights, self._examples)
        size = self._rows_a_step
        for _ in range(checks * self._steps_a_check):
            first = self._step * size % (len(self._learned) - size + 1)
            rows = self._learned[first : first + size]
            total_loss(weights, self._examples, rows, self._buffers, self._gradient, True)
            rate = _RATE * (1 - self._step / (_CHECKS * self._steps_a_check))
            self._step += 1
            _take_step(self._adam, self._step, size, rate)

    def best_of(self, checks: int) -> Floats32:
        """Goes on, and returns the weights that explained the users who are kept out best."""
        average = weights_in(self._adam.average, self._examples)
        matrices = []
        losses = []
        for _ in range(checks):
            self.advance(1)
            matrices.append(self._adam.average.copy())
            losses.append(
                total_loss(
                    average, self._examples, self._checked, self._buffers, self._gradient, False
                )
            )
        return matrices[np.argmin(losses)]

    def keep_deep(self, rows: Integers, deep: int) -> None:
        """Of those inputs, all but so many lose their hidden weights. The fit goes on."""
        adam = self._adam
        output = weights_in(adam.average, self._examples).output
        sizes = np.linalg.norm(adam.average[rows, 1:] * output[1:], axis=1)
        adam.free[rows[np.argsort(-sizes)[deep:]], 1:] = 0
        for matrix in (adam.weights, adam.velocity, adam.average):
            matrix *= adam.free


def _split(examples: Examples, random: np.random.Generator) -> tuple[Integers, Integers]:
    """The rows to learn from and those to check on, each shuffled once."""
    usable = random.permutation(examples.usable)
    is_checked = examples.rows["user"][usable] % _CHECKED_ONE_IN == _CHECKED_ONE_IN - 1
    if is_checked.all() or not is_checked.any():
        return usable, usable
    return usable[~is_checked], usable[is_checked]


@kernel
def _take_step(adam: _Adam, step: int, rows: int, rate: float) -> None:
    """By the `gradient` of so many rows, which it then clears."""
    velocity_gain = 1 / (1 - 0.9**step)
    energy_gain = 1 / (1 - 0.99**step)
    averaging = max(_AVERAGING, 3 / (step + 2))
    for first in range(0, adam.weights.size, UNITS):
        slope = load_units(adam.gradient, first) * load_units(adam.free, first) * (1 / rows)
        velocity = 0.9 * load_units(adam.velocity, first) + 0.1 * slope
        energy = 0.99 * load_units(adam.energy, first) + 0.01 * (slope * slope + 1e-16)
        direction = velocity_gain * velocity / (np.sqrt(energy_gain * energy) + 1e-7)
        weights = load_units(adam.weights, first)
        weights = weights - rate * (direction + load_units(adam.decay, first) * weights)
        average = load_units(adam.average, first)
        store_vector(adam.gradient, first, as_units(0))
        store_vector(adam.velocity, first, _without_tiny(velocity))
        store_vector(adam.energy, first, energy)
        store_vector(adam.weights, first, _without_tiny(weights))
        store_vector(adam.average, first, _without_tiny(average + averaging * (weights - average)))


@inlined_subroutine
def _without_tiny(values: Units) -> Units:
    """They would decay to slow, denormal numbers."""
    return np.where(np.abs(values) < 1e-12, 0, values)


class Weights(NamedTuple):
    """Views of one matrix of inputs × units. Its last two rows are the bias and the output."""

    traits: Floats32
    situation: Floats32
    categories: Floats32
    option: Floats32
    bias: Floats32
    output: Floats32


def names_in_matrix(inputs: Inputs) -> tuple[str, ...]:
    """Of its rows, but for the last two."""
    first = inputs._replace(categories=(), option=())
    return first.names + Inputs(categories=inputs.categories, option=inputs.option).names


def weights_in(matrix: Floats32, examples: Examples) -> Weights:
    sizes = examples.traits.shape[1], examples.situations.shape[1], examples.categories
    traits, situation, categories, option = np.split(matrix[:-2], np.cumsum(sizes))
    return Weights(traits, situation, categories, option, matrix[-2], matrix[-1])


class GradientBuffers(NamedTuple):
    sums: Floats32  # options × units
    chances: Floats


def new_gradient_buffers() -> GradientBuffers:
    return GradientBuffers(aligned_zeros((MOST_OPTIONS, UNITS), np.float32), np.empty(MOST_OPTIONS))


@kernel
def total_loss(
    weights: Weights,
    examples: Examples,
    rows: Integers,
    buffers: GradientBuffers,
    gradient: Weights,
    learns: bool,
) -> float:
    """The negative log-likelihood of those rows. If it `learns`, adds its slope to `gradient`."""
    loss = 0.0
    owed = _SMALL_ERROR / 2
    floors = load_units(FLOORS, 0)
    output = load_units(weights.output, 0)
    categories = CATEGORIES_A_SLOT if examples.categories else 0
    # A single option stands against not taking it, which scores 0.
    is_single = len(weights.option) == 0
    for position, number in enumerate(rows):
        _prefetch_ahead(examples, rows, position)
        row = by_reference(examples.rows)[number]
        traits = examples.traits[row.user]
        situation = examples.situations[number]
        shared = _forward(weights.traits, traits, load_units(weights.bias, 0))
        shared = _forward(weights.situation, situation, shared)
        for index in range(categories):
            own = load_units(weights.categories, row.categories[index] * UNITS)
            shared = add_product(shared, _CATEGORY_VALUE, own)
        highest = 0.0 if is_single else -math.inf
        for option in range(row.options):
            at = row.first_option + option
            sums = _forward(weights.option, examples.options[at], shared)
            store_vector(buffers.sums, option * UNITS, sums)
            score = sum_of(np.maximum(sums, floors) * output) + examples.offsets[at]
            buffers.chances[option] = score
            highest = max(highest, score)
        total = untaken = math.exp(-highest) if is_single else 0.0
        for option in range(row.options):
            buffers.chances[option] = math.exp(buffers.chances[option] - highest)
            total += buffers.chances[option]
        chosen = row.chosen - is_single
        loss -= math.log((untaken if chosen < 0 else buffers.chances[chosen]) / total + 1e-30)
        if not learns:
            continue
        all_errors = of_output = as_units(0)
        for option in range(row.options):
            error = buffers.chances[option] / total - (option == chosen)
            if abs(error) < 1e-9:  # it would make slow, denormal numbers
                continue
            sums = load_units(buffers.sums, option * UNITS)
            where_active = np.where(sums > floors, error, 0)
            errors = where_active * output
            of_output = add_product(of_output, where_active, sums)
            all_errors += errors
            owed += min(abs(error), _SMALL_ERROR)
            if owed >= _SMALL_ERROR:
                owed -= _SMALL_ERROR
                inputs = examples.options[row.first_option + option]
                _backward(gradient.option, inputs, errors * max(_SMALL_ERROR / abs(error), 1))
        _backward(gradient.traits, traits, all_errors)
        _backward(gradient.situation, situation, all_errors)
        _add_to_row(gradient.bias, 0, 1, all_errors)
        _add_to_row(gradient.output, 0, 1, of_output)
        for index in range(categories):
            _add_to_row(gradient.categories, row.categories[index], _CATEGORY_VALUE, all_errors)
    return loss


@inlined_subroutine
def _prefetch_ahead(examples: Examples, rows: Integers, position: int) -> None:
    """Rows are read in a random order, and most are in no cache."""
    last = len(rows) - 1
    prefetch(examples.rows, rows[min(position + 4, last)])
    number = rows[min(position + 2, last)]
    row = by_reference(examples.rows)[number]
    _prefetch_all(examples.situations[number : number + 1])
    _prefetch_all(examples.traits[row.user : row.user + 1])
    _prefetch_all(examples.options[row.first_option : row.first_option + row.options])


@inlined_subroutine
def _prefetch_all(array: Floats32) -> None:
    for element in range(0, array.size + LANES - 1, LANES):
        prefetch(array, element)


class Parts(NamedTuple):
    """Part i has the `rows` from `offsets[i]` to `offsets[i + 1]`."""

    rows: Integers
    offsets: Integers


@kernel
def gradients_by_part(
    weights: Weights,
    examples: Examples,
    parts: Parts,
    buffers: GradientBuffers,
    gradient: Weights,
    flat: Floats32,
    free: Integers,
    into: Floats32,
) -> None:
    """`flat` is the matrix of `gradient`, and `into` gets its `free` entries for each part."""
    for part in range(len(parts.offsets) - 1):
        for index in range(len(flat)):
            flat[index] = 0
        rows = parts.rows[parts.offsets[part] : parts.offsets[part + 1]]
        total_loss(weights, examples, rows, buffers, gradient, True)
        for index in range(len(free)):
            into[part, index] = flat[free[index]]


@inlined_subroutine
def _forward(weights: Floats32, inputs: Floats32, start: Units) -> Units:
    """Two sums take turns, so that neither waits."""
    even = start
    odd = as_units(0)
    for pair in range(len(inputs) // 2):
        index = unsigned(2 * pair)
        even = add_product(even, inputs[index], load_units(weights, 2 * pair * UNITS))
        odd = add_product(
            odd, inputs[index + unsigned(1)], load_units(weights, (2 * pair + 1) * UNITS)
        )
    if len(inputs) % 2:
        even = add_product(even, inputs[-1], load_units(weights, (len(inputs) - 1) * UNITS))
    return even + odd


@inlined_subroutine
def _backward(gradient: Floats32, inputs: Floats32, errors: Units) -> None:
    for index in range(len(inputs)):
        _add_to_row(gradient, index, inputs[index], errors)


@inlined_subroutine
def _add_to_row(matrix: Floats32, row: int, factor: Any, units: Units) -> None:
    store_vector(matrix, row * UNITS, add_product(load_units(matrix, row * UNITS), factor, units))


class Scaling(NamedTuple):
    """Per input."""

    lowest: Floats32
    highest: Floats32
    mean: Floats32
    scale: Floats32

    def network(self, names: tuple[str, ...], matrix: Floats32) -> Network:
        """From weights for standardised inputs, laid out as `Weights` says."""
        *_, bias, output = matrix
        weights = matrix[: len(names)] * self.scale[:, None]
        bias = bias - self.mean @ weights
        return Network(names, weights, bias, output.copy(), self.lowest, self.highest)

    def matrix(self, network: Network) -> Floats32:
        """The way back. A category that is never shown loses its weights."""
        matrix = aligned_zeros((len(network.inputs) + 2, UNITS), np.float32)
        scale = self.scale[:, None]
        np.divide(network.weights, scale, out=matrix[:-2], where=scale > 0)
        matrix[-2] = network.bias + self.mean @ network.weights
        matrix[-1] = network.output
        return matrix

    def apply_to(self, examples: Examples) -> None:
        """Standardises other examples in place."""
        blocks: list[Any] = [
            weights_in(np.append(one, [0, 0]).astype(np.float32), examples) for one in self
        ]
        tables = {
            "traits": examples.traits,
            "situation": examples.situations,
            "option": examples.options,
        }
        for block, inputs in tables.items():
            _rescale(inputs, Scaling(*(getattr(one, block) for one in blocks)))


def standardise(examples: Examples, is_used: Mask, release: Release) -> Scaling:
    """In place, since they are large. An input that is not used gets a range of 0."""
    rows = examples.rows
    usable = examples.usable
    users = len(examples.traits)
    owner = np.full(len(rows), -1)
    owner[usable] = rows["user"][usable]
    present = np.where(np.bincount(owner[usable], minlength=users) > 0, np.arange(users), -1)
    used: Any = weights_in(np.append(is_used, [True, True]), examples)
    traits = _scaled(examples.traits, present, users, used.traits, release)
    situation = _scaled(examples.situations, owner, users, used.situation, release)
    owners = np.repeat(owner, rows["options"])
    option = _scaled(examples.options, owners, users, used.option, release)
    shown = np.zeros(examples.categories, np.float32)
    if examples.categories:
        cells = rows["categories"][usable].ravel()
        events = release.events(
            np.repeat(owner[usable], rows["categories"].shape[1]), cells, examples.categories
        )
        shown[(events > 0) & used.categories] = 1
    categories = Scaling(0 * shown, shown, 0 * shown, _CATEGORY_VALUE * shown)
    return Scaling(*map(np.concatenate, zip(traits, situation, categories, option, strict=True)))


def _scaled(
    inputs: Floats32, user: Integers, users: int, is_used: Mask, release: Release
) -> Scaling:
    """First holds the inputs within their released range, or extremes would set the scale."""
    lows = np.full((users, inputs.shape[1]), np.inf, np.float32)
    highs = -lows
    _widen_ranges(inputs, user, lows, highs)
    is_seen = np.bincount(user[user >= 0], minlength=users) > 0
    low, high = release.ranges(lows[is_seen].astype(np.float64), highs[is_seen].astype(np.float64))
    lowest = (low * is_used).astype(np.float32)
    highest = (high * is_used).astype(np.float32)
    some = np.flatnonzero(user >= 0)
    some = inputs[some[:: len(some) // _MOST_ROWS_FOR_SCALES + 1]].astype(np.float64)
    some = np.clip(some, lowest, highest)
    mean = some.mean(axis=0).astype(np.float32)
    # A rare input would be blown up without the floor.
    scale = (1 / np.maximum(some.std(axis=0), 0.15)).astype(np.float32)
    scaling = Scaling(lowest, highest, mean, scale)
    _rescale(inputs, scaling)
    return scaling


@kernel
def _rescale(inputs: Floats32, scaling: Scaling) -> None:
    for row in range(len(inputs)):
        for index in range(inputs.shape[1]):
            value = inputs[row, index]
            value = value if value > scaling.lowest[index] else scaling.lowest[index]
            value = value if value < scaling.highest[index] else scaling.highest[index]
            inputs[row, index] = (value - scaling.mean[index]) * scaling.scale[index]


@kernel
def _widen_ranges(inputs: Floats32, user: Integers, lows: Floats32, highs: Floats32) -> None:
    """`lows` and `highs` are users × inputs. `user` is -1 for a row that does not count."""
    for row in range(len(inputs)):
        if user[row] >= 0:
            low = lows[user[row]]
            high = highs[user[row]]
            for index in range(inputs.shape[1]):
                value = inputs[row, index]
                low[index] = value if value < low[index] else low[index]
                high[index] = value if value > high[index] else high[index]
