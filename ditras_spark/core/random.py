"""Random numbers that depend on (seed, agent id, purpose) and nothing else.

A stream is SplitMix64: one word of state in an array, started from a hash of the three.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ditras_spark.core.jit import inlined_kernel, kernel, unsigned

Stream = NDArray[np.uint64]

# Purposes. Changing a number changes every dataset that a seed gives.
PERSON_CLASS = 1
TYPICAL_PLACES = 2
DIARY = 3
DESTINATIONS = 4
PERSONAL_PARAMETERS = 5
HOME_STRATUM = 6
LIFE = 7
SOCIABILITY, TIE, CIRCLE, CIRCLE_DAY, SHARED_PLACE, SOCIAL_LIFE = range(8, 14)
DEPARTURE = 14
GROUP, ATTRIBUTE, HOME_IN_ZONE, IN_SAMPLE, IN_SCENARIO = range(15, 20)
IN_FIT = 20
RECORD_RATE = 21
RECORD_TIME = 22
DAY_KIND = 23
TRIP = 24

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


def new_stream() -> Stream:
    """A buffer for a stream; `open_stream` gives it its state.

    Example:
        >>> from ditras_spark.extend import DIARY, new_stream, open_stream
        >>> stream = new_stream()
        >>> open_stream(stream, seed=1, agent_id=7, purpose=DIARY)
    """
    return np.zeros(1, dtype=np.uint64)


@inlined_kernel
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MULTIPLIER
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MULTIPLIER
    return word ^ (word >> np.uint64(31))


@inlined_kernel
def open_stream(stream: Stream, seed: int, agent_id: int, purpose: int) -> None:
    """Sets `stream` to the start of that agent's numbers for that purpose.

    Example:
        >>> from ditras_spark.extend import DIARY, new_stream, open_stream, uniform
        >>> stream = new_stream()
        >>> open_stream(stream, seed=1, agent_id=7, purpose=DIARY)
        >>> first = uniform(stream)
        >>> open_stream(stream, seed=1, agent_id=7, purpose=DIARY)
        >>> uniform(stream) == first
        True
    """
    of_purpose = _mix(_mix(np.uint64(seed) + _STEP) + np.uint64(purpose) * _STEP)
    stream[0] = _mix(of_purpose + np.uint64(agent_id) * _STEP)


@inlined_kernel
def open_draw(stream: Stream, key: np.uint64, moment: int, purpose: int) -> None:
    """Sets `stream` to the numbers for one of up to 32 purposes at one moment of a life.

    `key` is the start of the agent's own stream. So what an agent did, or how many numbers it
    drew, shifts none of its other draws.
    """
    stream[0] = _mix(key + np.uint64(32 * moment + purpose) * _STEP)


@inlined_kernel
def _random_bits(stream: Stream) -> np.uint64:
    stream[0] += _STEP
    return _mix(stream[0])


@inlined_kernel
def uniform(stream: Stream) -> float:
    """The stream's next number in [0, 1).

    Example:
        >>> from ditras_spark.extend import DESTINATIONS, new_stream, open_stream, uniform
        >>> stream = new_stream()
        >>> open_stream(stream, seed=1, agent_id=7, purpose=DESTINATIONS)
        >>> 0 <= uniform(stream) < 1
        True
    """
    return np.int64(_random_bits(stream) >> np.uint64(11)) * 2.0**-53


def uniforms(seed: int, ids: ArrayLike, purpose: int, moment: int = 0) -> NDArray[np.float64]:
    """One number in [0, 1) for each agent."""
    own_ids = np.array(ids, np.int64)
    numbers = np.empty(len(own_ids))
    _fill_uniforms(seed, own_ids, purpose, moment, numbers, new_stream())
    return numbers


@kernel
def _fill_uniforms(
    seed: int,
    ids: NDArray[np.int64],
    purpose: int,
    moment: int,
    numbers: NDArray[np.float64],
    stream: Stream,
) -> None:
    for index in range(len(ids)):
        open_stream(stream, seed, ids[index], purpose)
        open_draw(stream, stream[0], moment, 0)
        numbers[index] = uniform(stream)


@inlined_kernel
def normal(stream: Stream) -> float:
    """A standard normal number (Box and Muller)."""
    radius = math.sqrt(-2 * math.log(1 - uniform(stream)))
    return radius * math.cos(math.tau * uniform(stream))


@inlined_kernel
def evenly_spread(stream: Stream, seed: int, agent_id: int, purpose: int) -> float:
    """Uniform in [0, 1), but consecutive agents cover it evenly: a golden-ratio sequence."""
    open_stream(stream, seed, 0, purpose)
    return np.int64((stream[0] + np.uint64(agent_id) * _STEP) >> np.uint64(11)) * 2.0**-53


@inlined_kernel
def random_column(stream: Stream, columns: int) -> tuple[int, int]:
    """For the alias method: a column, and a number below 2^32 to hold against its share."""
    bits = _random_bits(stream)
    high, low = np.int64(bits >> np.uint64(32)), np.int64(bits & np.uint64(2**32 - 1))
    return high * columns >> 32, low  # type: ignore[return-value]


@inlined_kernel
def draw_by_weight(cumulative: NDArray[np.float64], begin: int, end: int, stream: Stream) -> int:
    """An index in [begin, end), where index i weighs `cumulative[i + 1] - cumulative[i]`."""
    return index_at_share(cumulative, begin, end, uniform(stream))


@inlined_kernel
def index_at_share(cumulative: NDArray[np.float64], begin: int, end: int, share: float) -> int:
    target = cumulative[begin] + share * (cumulative[end] - cumulative[begin])
    size = end - begin
    while size > 1:
        half = size >> 1
        begin += half * (cumulative[unsigned(begin + half)] <= target)
        size -= half
    return begin


def cumulative_weights(weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """The form that `draw_by_weight` takes."""
    return np.concatenate([[0.0], np.cumsum(weights, dtype=np.float64)])


@kernel
def fill_alias(
    shares: NDArray[np.float64], aliases: NDArray[np.int64], stack: NDArray[np.int64]
) -> None:
    """Turns the weights in `shares`, in place, into each column's chance of standing for itself.

    A uniform column i then gives i with chance `shares[i]`, and `aliases[i]` otherwise.
    """
    size = len(shares)
    total = 0.0
    for column in range(size):
        total += shares[column]
    light, heavy = 0, size  # light columns pile up from the stack's start, heavy from its end
    for column in range(size):
        shares[column] = shares[column] / total * size
        aliases[column] = column
        if shares[column] < 1:
            stack[light] = column
            light += 1
        else:
            heavy -= 1
            stack[heavy] = column
    while light > 0 and heavy < size:
        taker, giver = stack[light - 1], stack[heavy]
        aliases[taker] = giver
        shares[giver] -= 1 - shares[taker]
        if shares[giver] < 1:
            stack[light - 1] = giver
            heavy += 1
        else:
            light -= 1
