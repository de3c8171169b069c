"""Fitting a network by maximum likelihood: Adam, averaged weights, and early stopping."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ditras_spark.core.arrays import Integers
from ditras_spark.models.pooling.few_users import are_enough
from ditras_spark.models.pooling.quantiles import pooled_quantiles
from ditras_spark.models.routines.fit.examples import Examples
from ditras_spark.models.routines.network import UNITS, Network, Singles

_RATE, _AVERAGING = 0.006, 0.01
_CHECK_EVERY_STEPS, _PATIENCE_CHECKS = 100, 6
# One user in so many is kept out, to tell when the fit starts to learn individuals.
_CHECKED_ONE_IN = 7
_CHECKED_STEPS = 60  # a check reads no more rows than so many steps
_UNFITTED_SCORE = -30
_FLOORS = np.array([-np.inf, *[0] * (UNITS - 1)], np.float32)


class Schedule(NamedTuple):
    rows_a_step: int
    most_steps: int
    decay: float  # of the hidden layer's weights, as in AdamW


def fit_network(examples: Examples, schedule: Schedule, least_users: int, seed: int) -> Network:
    """It standardises the examples in place, since they are large."""
    random = np.random.default_rng(seed)
    context, size = examples.context.shape[1], examples.context.shape[1] + examples.inputs.shape[2]
    # The last two rows are the bias and the output.
    weights = random.normal(0, 0.3 / size**0.5, (size + 2, UNITS)).astype(np.float32)
    weights[-1], weights[:, 0] = random.normal(0, 0.2, UNITS), [*[0] * (size + 1), 1]
    if not are_enough(examples.user, least_users):
        return _unfitted(size)
    is_option = np.isfinite(examples.offsets)
    seen = examples.context, examples.inputs[is_option]
    owners = examples.user, np.repeat(examples.user, is_option.sum(axis=1))
    ranges = [_shared_range(*part, least_users) for part in zip(seen, owners, strict=True)]
    for part, (low, high) in zip(seen, ranges, strict=True):
        np.clip(part, low, high, out=part)  # first, or the extremes would set the scale
    lowest, highest = np.hstack(ranges)
    mean, spread = (
        np.concatenate([how(part, axis=0) for part in seen]) for how in (np.mean, np.std)
    )
    scale = 1 / np.maximum(spread, 0.15)  # a rare input would otherwise be blown up
    for inputs, columns in (
        (examples.context, slice(context)),
        (examples.inputs, slice(context, None)),
    ):
        np.clip(inputs, lowest[columns], highest[columns], out=inputs)
        inputs -= mean[columns]
        inputs *= scale[columns]
    is_checked = examples.user % _CHECKED_ONE_IN == _CHECKED_ONE_IN - 1
    learned, checked = np.flatnonzero(~is_checked), random.permutation(np.flatnonzero(is_checked))
    if not (len(learned) and len(checked)):
        learned = checked = np.arange(len(is_checked))
    kept_out = examples.take(checked[: _CHECKED_STEPS * schedule.rows_a_step])
    best = _descend(weights, examples, learned, kept_out, schedule, random)
    scaled = best[:-2] * scale[:, None]
    return Network(scaled, best[-2] - mean @ scaled, best[-1].copy(), lowest, highest)


def _unfitted(inputs: int) -> Network:
    """All options score alike, and so low that a single one, such as leaving, is never taken."""
    output = np.eye(UNITS, dtype=np.float32)[0]
    no_range = np.zeros(inputs, np.float32)
    weights = np.zeros((inputs, UNITS), np.float32)
    return Network(weights, _UNFITTED_SCORE * output, output, no_range, no_range)


def _shared_range(inputs: Singles, user: Integers, least_users: int) -> Singles:
    """The lowest and the highest of each input, pooled over the users' own."""
    by_user = pd.DataFrame(inputs).groupby(user)
    lowest = [pooled_quantiles(lows, 0, least_users) for lows in by_user.min().to_numpy().T]
    highest = [pooled_quantiles(highs, 1, least_users) for highs in by_user.max().to_numpy().T]
    return np.array([lowest, np.maximum(lowest, highest)], np.float32)


def _descend(
    weights: Singles,
    examples: Examples,
    learned: Integers,
    checked: Examples,
    schedule: Schedule,
    random: np.random.Generator,
) -> Singles:
    velocity, energy, average = np.zeros_like(weights), np.zeros_like(weights), weights.copy()
    best, least_loss, waited = weights, np.inf, 0
    for step in range(1, schedule.most_steps + 1):
        rows = learned[random.integers(len(learned), size=min(schedule.rows_a_step, len(learned)))]
        gradient = loss_and_gradient(weights, examples.take(rows))[1]
        velocity += 0.1 * (gradient - velocity)
        energy += 0.01 * (gradient**2 - energy)
        direction = velocity / (1 - 0.9**step) / (np.sqrt(energy / (1 - 0.99**step)) + 1e-7)
        direction[:, 1:] += schedule.decay * weights[:, 1:]
        weights = weights - _RATE * direction
        average += max(_AVERAGING, 3 / (step + 2)) * (weights - average)
        if step % _CHECK_EVERY_STEPS == 0:
            loss, waited = _chances(average, checked)[0], waited + 1
            if loss < least_loss - 1e-5:
                best, least_loss, waited = average.copy(), loss, 0
            if waited == _PATIENCE_CHECKS:
                break
    return best


def _chances(weights: Singles, examples: Examples) -> tuple[float, Singles, Singles]:
    """The mean negative log-likelihood; each score's error; and the units' values."""
    inputs, context, chosen = examples.inputs, examples.context.shape[1], examples.chosen
    size, options, width = inputs.shape
    units = (examples.context @ weights[:context] + weights[-2])[:, None]
    if width:
        units = units + (inputs.reshape(-1, width) @ weights[context:-2]).reshape(
            size, options, UNITS
        )
    units = np.maximum(units, _FLOORS, out=units).reshape(-1, UNITS)
    scores = (units @ weights[-1]).reshape(size, options) + examples.offsets
    if options == 1:  # against not taking it, which scores 0
        scores = np.hstack([np.zeros_like(scores), scores])
    errors = np.exp(scores - scores.max(axis=1, keepdims=True))
    errors /= errors.sum(axis=1, keepdims=True)
    loss = -float(np.log(errors[np.arange(size), chosen] + 1e-30).mean())
    errors[np.arange(size), chosen] -= 1
    return loss, errors[:, -options:].ravel() / np.float32(size), units


def loss_and_gradient(weights: Singles, examples: Examples) -> tuple[float, Singles]:
    loss, errors, units = _chances(weights, examples)
    by_unit = (units > _FLOORS) * errors[:, None]
    by_row = by_unit.reshape(len(examples.user), -1, UNITS).sum(axis=1)
    inputs = examples.inputs.reshape(len(errors), examples.inputs.shape[2])
    parts = examples.context.T @ by_row, inputs.T @ by_unit, by_row.sum(axis=0)
    return loss, np.vstack([np.vstack(parts) * weights[-1], errors @ units])
