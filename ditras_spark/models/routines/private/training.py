"""The choices' weights from noisy gradients, on hidden units that are settled beforehand.

Each step releases the sum of the users' gradients, each shortened as a whole. All else comes from
agents of the model so far, and so costs no budget: the inputs' ranges and scales, the curvature
that makes a few steps enough (the natural gradient), and the length that gradients are cut to.

With the hidden units settled, the likelihood is concave in the few weights that remain. A *case* is
a unit that is on while one input is 1, such as being at home. It gives that case linear weights of
its own. A *bend* is a unit that lets the score bend at one value of an input, or of a sum of two.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.threads import map_in_threads
from ditras_spark.models.privacy.budget import USERS_AT_ONCE, NoisyRelease, Vectors
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.fit.estimator import Observation
from ditras_spark.models.routines.fit.examples import Examples, examples_of, sampling_for
from ditras_spark.models.routines.fit.training import (
    Parts,
    gradients_by_part,
    names_in_matrix,
    new_gradient_buffers,
    standardise,
    weights_in,
)
from ditras_spark.models.routines.inputs import CHOICES
from ditras_spark.models.routines.network import UNITS, Floats32, Network
from ditras_spark.models.routines.private.plan import GRADIENTS, PHASES, STEPS_A_PHASE
from ditras_spark.models.routines.private.priors import LEAVING_BIAS, WEIGHTS
from ditras_spark.models.routines.replay import Replay, as_agents
from ditras_spark.models.routines.simulator import Lives
from ditras_spark.models.routines.step import NEVER
from ditras_spark.models.routines.structs import Records, aligned_zeros

_EXACT = Release(1)
_WITHOUT_EXTREMES = Release(3)
_FIRST_SEED = 2**61
_MORE_ROWS = 2  # than a fit with no noise takes
_LEAST_AGENT_ROWS = 200
_MOST_PARTS = 12_000
# Added to the curvature of each standardised weight, for each choice that a user makes.
_DAMPING = 0.002
_DAMPING_IN_SLIGHT_NOISE = 0.0006
_LEAST_CURVATURE = 0.02  # of the damping. Flatter directions are left alone.
_RADIUS = 0.4  # of the length that nine in ten agents' gradients stay within
# A day has few choices, so the long gradients are those of everyone who does anything rare.
_RADIUS_FOR_ONE_DAY = 0.8
_MOST_NATS_A_CHOICE = 0.15  # by which one step changes the model
_RATES = (1.0, 0.8, 0.3)  # by phase
_OVERSHOT_COSINE = -0.4

_CASES = {
    "leaving": ("stay.at_home", "stay.at_second", "stay.at_further_anchor"),
    "familiar": ("option.is_home", "option.is_second", "option.is_anchor", "option.is_new"),
}


class _Bend(NamedTuple):
    """It is on where the sum of the inputs times their `slopes` exceeds `at`."""

    slopes: Mapping[str, float]
    at: float
    assumed_weight: float = 0.0


def _bends(name: str, *values: float) -> list[_Bend]:
    return [_Bend({name: 1.0}, at) for at in values]


_OF_DISTANCES = (
    *_bends("option.longer", -1.2, -0.4, 0.4, 1.2),
    *_bends("option.further", -0.8, 0.0, 0.8),
    *_bends("option.km", -1.0, 0.0, 1.0, 2.0),
)
_BENDS = {
    "leaving": (
        *_bends("slot.trips_shortfall", 0.0),
        *_bends("slot.beyond_own_stay", 0.0),
        # Who is always at home at this time stays there, or comes back at once.
        _Bend({"slot.home_share_now_by_side": 400}, 199, assumed_weight=-5),
        _Bend({"slot.home_share_now_by_side": -400}, 199, assumed_weight=7),
        _Bend({"slot.home_share_now_by_side": 8}, 3),
        _Bend({"slot.home_share_now_by_side": -8}, 3),
        # Who is punctual keeps the hours of work.
        _Bend({"slot.second_starts": 3, "traits.punctuality": 5}, 6),
        _Bend({"slot.second_is_awaited": 3, "traits.punctuality": 5}, 6),
        _Bend({"slot.second_goes_on": 3, "traits.second_stay": 1}, 4),
        _Bend({"slot.second_is_over": 3, "traits.second_stay": 1}, 4),
        _Bend({"slot.second_ends": 3, "traits.second_stay": 1}, 4),
        _Bend({"slot.second_starts_soon": 3, "traits.punctuality": 5}, 6),
        _Bend({"slot.second_just_started": 3, "traits.punctuality": 5}, 6),
        _Bend({"slot.anchor_starts": 3}, 1),
        _Bend({"slot.own_stay_ends": 3}, 1.5),
        _Bend({"slot.own_stay_goes_on": 3}, 1.5),
    ),
    "familiar": (
        *_bends("option.visits_shortfall", -0.7, 0.0, 0.7),
        *_bends("option.log_hours_since", 1.5, 3.0, 4.5),
        *_bends("option.is_due", -2.5, -1.0),
        *_bends("option.is_not_its_hour", -1.5),
        *_bends("option.longer", 0.0),
        _Bend({"option.is_home": 10, "slot.home_share_now": 400}, 409, assumed_weight=7),
        _Bend({"option.is_second": 3, "slot.second_is_awaited": 2}, 3.5),
        _Bend({"option.starts": 3}, 1),
    ),
    "elsewhere": _OF_DISTANCES,
    "anchor": _OF_DISTANCES,
}
# These are fitted only where the noise is slight.
_FINER_BENDS = {
    "leaving": (
        _Bend({"slot.anchor_starts": 6}, 4),
        _Bend({"slot.second_starts": 10}, 8),
        _Bend({"slot.left_a_week_ago": 2, "traits.away_as_a_week_ago": 4}, 2.6),
        _Bend({"slot.here_a_week_ago": 2, "traits.away_as_a_week_ago": 4}, 2.6),
        *_bends("slot.second_shortfall", 0.0),
        *_bends("slot.home_shortfall_by_side", 0.0),
    ),
    "familiar": (
        _Bend({"option.as_a_week_ago": 2, "traits.away_as_a_week_ago": 4}, 2.6),
        _Bend({"option.is_not_its_hour": -1}, 3),
        _Bend({"option.starts": 10}, 6),
        _Bend({"option.is_due": -2}, 6.5),
        _Bend({"option.is_second": 3, "slot.second_is_due": -10}, 2),
        *_bends("option.new_by_shortfall", 0.0),
    ),
}
# A case's unit lies so far above 0 while it is on, and twice as far below while it is off.
_MARGIN = 20.0
_WIDEST = 30.0


class _PeopleInFit(NamedTuple):
    replay: Replay
    records: Records


class _Steps(NamedTuple):
    """How steps are taken. Their unit is that of whitened gradients.

    Attributes:
        whitening: free weights × directions.
        radius: to which a user's gradient is shortened.
    """

    whitening: Floats32
    radius: float
    longest: float


@dataclass(frozen=True, eq=False)
class NetworkFit:
    """`noisy_users` is the released size of the sample."""

    release: NoisyRelease
    observation: Observation
    noisy_users: float
    is_noise_slight: bool

    def networks(
        self, replay: Replay, users: Records, lives_with: Callable[[dict[str, Network]], Lives]
    ) -> dict[str, Network]:
        networks = {
            name: _plain_network(name, self._bends(name), replay.clock) for name in GRADIENTS
        }
        real = _PeopleInFit(replay, users)
        for phase in range(PHASES):
            lives = replace(lives_with(networks), seed=_FIRST_SEED + phase)
            of_agents = replace(replay, stays=lives.stay_arrays(self.observation.spans))
            agents = as_agents(of_agents.people(), lives.parameters.people)
            agents["key"] = np.random.default_rng(phase).integers(2**63, size=len(agents))
            simulated = _PeopleInFit(of_agents, agents)
            for name, network in networks.items():
                networks[name] = self._improved(name, network, real, simulated, _RATES[phase])
        return networks

    def _bends(self, choice: str) -> tuple[_Bend, ...]:
        finer = _FINER_BENDS.get(choice, ()) if self.is_noise_slight else ()
        bends = *_BENDS.get(choice, ()), *finer
        if self._is_daily:  # all then have the same share of time at home
            return tuple(bend._replace(assumed_weight=0.0) for bend in bends)
        return bends

    @property
    def _is_daily(self) -> bool:
        return self.observation.renewal_minute != NEVER

    def _improved(
        self, name: str, network: Network, users: _PeopleInFit, agents: _PeopleInFit, rate: float
    ) -> Network:
        copies = self.noisy_users / len(agents.records) / _MORE_ROWS
        sampling = sampling_for(name, *agents, copies)._replace(repeats=1)
        renewal_minute = self.observation.renewal_minute
        real, simulated = map_in_threads(
            lambda people: examples_of(name, *people, renewal_minute, sampling, _EXACT),
            (users, agents),
        )
        if len(simulated.rows) < _LEAST_AGENT_ROWS:  # agents hardly make this choice
            for _ in range(STEPS_A_PHASE):
                self.release.release(f"gradient_{name}", np.zeros(1, np.int64))
            return network
        unused = self.observation.unused_inputs(CHOICES[name])
        scaling = standardise(simulated, ~np.isin(network.inputs, list(unused)), _WITHOUT_EXTREMES)
        scaling.apply_to(real)
        matrix = scaling.matrix(network)
        varies = scaling.highest > scaling.lowest
        free = np.flatnonzero(_free_weights(name, len(self._bends(name)), varies))
        choices = simulated.rows["chosen"].sum() if name == "leaving" else len(simulated.rows)
        damping = _DAMPING_IN_SLIGHT_NOISE if self.is_noise_slight else _DAMPING
        of_agents = _Gradients(simulated, matrix, free)
        radius = _RADIUS_FOR_ONE_DAY if self._is_daily else _RADIUS
        steps = _steps_for(of_agents, max(choices, 1) / len(agents.records), damping, radius)
        self._descend(f"gradient_{name}", _Gradients(real, matrix, free), steps, rate)
        return scaling.network(network.inputs, matrix)

    def _descend(self, name: str, gradients: "_Gradients", steps: _Steps, rate: float) -> None:
        size = steps.whitening.shape[1]
        vectors = Vectors(partial(gradients.whitened, steps.whitening), gradients.users, size)
        before = np.zeros(size)
        for _ in range(STEPS_A_PHASE):
            noisy = self.release.vector_sums(name, vectors, steps.radius)
            slope = noisy.values[0] / self.noisy_users
            if slope @ before < _OVERSHOT_COSINE * np.linalg.norm(slope) * np.linalg.norm(before):
                rate *= 0.6
            squared_noise = size * (noisy.deviation / self.noisy_users) ** 2
            step = rate * _signal_share(slope @ slope, squared_noise, steps.radius) * slope
            step *= min(steps.longest / (np.linalg.norm(step) + 1e-300), 1)
            gradients.move_weights(-steps.whitening @ step)
            before = slope


def _signal_share(squared_slope: float, squared_noise: float, radius: float) -> float:
    """A slope that is lost in the noise is taken to be slight. With much noise, nothing moves."""
    signal = max(squared_slope - 1.5 * squared_noise, 0) + (0.05 * radius) ** 2
    return signal / (signal + squared_noise)


class _Gradients:
    """Of the `free` entries of `matrix`, as it is at the time."""

    def __init__(self, examples: Examples, matrix: Floats32, free: Integers) -> None:
        self.users = len(examples.traits)
        self.rows = np.arange(len(examples.rows))
        self._examples = examples
        self._matrix = matrix
        self._free = free
        self._offsets = np.searchsorted(examples.rows["user"], np.arange(self.users + 1))

    def move_weights(self, changes: Floats) -> None:
        self._matrix.ravel()[self._free] += changes

    def by_user(self, users: slice) -> Floats32:
        return self.by_part(self._offsets[users.start : users.stop + 1])

    def whitened(self, whitening: Floats32, users: slice) -> Floats32:
        """In blocks of one size, so that a user's rounding does not depend on the others."""
        own = self.by_user(users)
        block = np.zeros((USERS_AT_ONCE, len(self._free)), np.float32)
        block[: len(own)] = own
        return (block @ whitening)[: len(own)]

    def by_part(self, offsets: Integers) -> Floats32:
        examples = self._examples
        gradient = aligned_zeros(self._matrix.shape, np.float32)
        found = np.empty((len(offsets) - 1, len(self._free)), np.float32)
        gradients_by_part(
            weights_in(self._matrix, examples),
            examples,
            Parts(self.rows, offsets),
            new_gradient_buffers(),
            weights_in(gradient, examples),
            gradient.ravel(),
            self._free,
            found,
        )
        return found


def _steps_for(
    of_agents: _Gradients, choices_an_agent: float, damping_a_choice: float, radius_share: float
) -> _Steps:
    """Whitening makes one user's Fisher information about 1 in each direction."""
    rows = len(of_agents.rows)
    parts = of_agents.by_part(np.linspace(0, rows, min(rows, _MOST_PARTS) + 1).astype(np.int64))
    curvatures, axes = np.linalg.eigh((parts.T @ parts).astype(np.float64) / of_agents.users)
    damping = damping_a_choice * choices_an_agent
    kept = curvatures >= min(_LEAST_CURVATURE * damping, curvatures.max())
    whitening = (axes[:, kept] / np.sqrt(curvatures[kept] + damping)).astype(np.float32)
    lengths = np.linalg.norm(of_agents.by_user(slice(0, of_agents.users)) @ whitening, axis=1)
    usual = np.quantile(lengths[lengths > 0], 0.9) if lengths.any() else 1
    longest = math.sqrt(2 * _MOST_NATS_A_CHOICE * choices_an_agent)
    return _Steps(whitening, radius_share * float(usual), longest)


def _plain_network(choice: str, bends: tuple[_Bend, ...], clock: Clock) -> Network:
    names = names_in_matrix(CHOICES[choice])
    weights = np.zeros((len(names), UNITS), np.float32)
    bias, output = np.zeros((2, UNITS), np.float32)
    output[0] = 1
    for name, weight in WEIGHTS[choice].items():
        weights[names.index(name), 0] = weight
    if choice == "leaving":
        bias[0] = LEAVING_BIAS + math.log(clock.slot_minutes / 60)
    cases = _CASES.get(choice, ())
    for unit, name in enumerate(cases, 1):
        weights[names.index(name), unit] = 3 * _MARGIN
        weights[names.index(name), 0] -= _MARGIN
        bias[unit] = -2 * _MARGIN
        output[unit] = 1
    for unit, bend in enumerate(bends, 1 + len(cases)):
        for name, slope in bend.slopes.items():
            weights[names.index(name), unit] = slope
        bias[unit] = -bend.at
        output[unit] = bend.assumed_weight
    widest = np.full(len(names), _WIDEST, np.float32)
    return Network(names, weights, bias, output, -widest, widest)


def _free_weights(choice: str, bends: int, varies: Mask) -> Mask:
    """Laid out as `Weights` says. `varies` is per input."""
    inputs = CHOICES[choice]
    is_of_option = np.char.startswith(names_in_matrix(inputs), "option.")
    first_bend = 1 + len(_CASES.get(choice, ()))
    free = np.zeros((len(varies) + 2, UNITS), np.bool_)
    # What all options share has no linear effect on a choice among them.
    free[:-2, 0] = varies & (is_of_option if inputs.option else True)
    free[-2, 0] = not inputs.option
    free[:-2, 1:first_bend] = (varies & ~is_of_option)[:, None]
    free[-1, first_bend : first_bend + bends] = True
    return free
