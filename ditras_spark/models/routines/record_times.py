"""When records come: learning their pace, and drawing records for finished stays.

The pace is learned from histograms, which an estimator releases pooled or with noise. Nothing else
of the users is seen here.

After each record the next comes at a hazard: the plain one, times the factors of the gap so far, of
the hour and of the person. If none has come when the stays force one, it is drawn by the same
hazard within the slots where it must lie.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from ditras_spark.base.logs import log, stage
from ditras_spark.base.schemas import GAP_BINS
from ditras_spark.core.arrays import Counts, Floats, Integers, occurrences, sparse
from ditras_spark.core.jit import inlined_kernel, kernel
from ditras_spark.core.random import (
    RECORD_RATE,
    RECORD_TIME,
    Stream,
    new_stream,
    open_draw,
    open_stream,
    uniform,
    uniforms,
)
from ditras_spark.core.record_timing import (
    GAP_EDGES_S,
    HOUR_S,
    NO_RECORD,
    SlotTraces,
    TimedUsers,
    Timing,
    forced_slots,
    gap_at_plain_hazard,
    plain_hazard,
    plain_hazard_by_bin,
    timing_of,
)
from ditras_spark.models.privacy.budget import (
    SENSITIVITY,
    Contributions,
    Noisy,
    NoisyRelease,
    add_bounded_vectors,
    bounded_sums,
)
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.pace import (
    BURST_BINS,
    BURSTS,
    LEVELS,
    SILENCES,
    Pace,
    burst_hazard,
    plain_pace,
)

GAPS = "record_gaps"
HOURS = "record_hours"
PEOPLE_LEVELS = "record_rates"
COUNTS = "record_counts"

# It releases a histogram, given the sums of a pass, the histogram's name and its number of cells.
TimingEstimator = Callable[[Mapping[str, Counts], str, int], Noisy]

_USERS_OF = "users of "
# A user with fewer free records counts for less in the factors.
_RECORDS_OF_A_WHOLE_USER = 10
# And one with fewer bursts, be they of one record, counts for less in the levels.
_BURSTS_OF_A_WHOLE_USER = 20
# A new stay cuts a burst short, so it would have been longer: by at most this factor. The length
# grows exponentially with the hazard, and a few users would otherwise be taken to never stop.
_MOST_UNCUT = 1.25
# In deviations of the noise: what a histogram's total must pass, what is taken off each share of
# people, and the weight of the plain pace.
_CLEAR_TOTAL = 5
_SHARE_CUT = 3
_PLAIN_WEIGHT = 2
_LEAST_PLAIN_USERS = 0.02

_CORRECTING_STEPS = (1.0, 1.0, 0.8, 0.5, 0.4)
_MOST_CORRECTION = 2.0  # in one step
_MOST_RECORDS_A_ROUND = 2_000_000
# A user's part is bounded at so many times that of the agent at this share.
_BOUND_FACTOR = 1.6
_BOUND_SHARE = 0.99
_WEIGHT_OF_TIME = 0.25  # of that bound
_SEED = 2**59

_RECORDS_AT_ONCE = 2**17
# Purposes of the draws at one second.
_AFTER_A_RECORD = 0
_AT_A_START = 1


def pooled(release: Release) -> TimingEstimator:
    def estimator(sums: Mapping[str, Counts], name: str, cells: int) -> Noisy:
        is_shown = release.users(sums[_USERS_OF + name].dense(cells).astype(np.float64)) > 0
        return Noisy(is_shown * sums[name].dense(cells) / SENSITIVITY, 0.0)

    return estimator


def noisy(release: NoisyRelease) -> TimingEstimator:
    return lambda sums, name, cells: release.release(name, sums[name].dense(cells))


def timing_arrays(
    users: TimedUsers, estimator: TimingEstimator, agents: SlotTraces | None = None
) -> dict[str, Floats]:
    """For the model's parameters. With `agents` it corrects the number of records in each hour."""
    plain = plain_pace()
    with stage("Learning when records come"):
        sums = users.count(_factor_sums)
        by_gap = _factors(estimator(sums, GAPS, 2 * GAP_BINS), plain.by_gap)
        by_hour = _factors(estimator(sums, HOURS, 2 * 24), plain.by_hour)
        # Rates are relative to the factors, so they take a second pass.
        people = estimator(users.count(partial(_rate_sums, by_gap)), PEOPLE_LEVELS, LEVELS.size)
        pace = Pace(by_gap, by_hour, _shares(people, plain.level_shares))
        if not _is_clear(people):
            log.warning(
                "Too few users show when records come. `generate --records` will use assumed rates."
            )
            pace = plain._replace(by_hour=by_hour)
        return (pace if agents is None else _corrected(pace, users, estimator, agents)).arrays()


def _corrected(
    pace: Pace, users: TimedUsers, estimator: TimingEstimator, agents: SlotTraces
) -> Pace:
    """Gaps, hours and levels were fitted apart, and their product misses the real counts."""
    timing = _timing_under(pace, agents, _SEED)
    lengths = np.linalg.norm(timing.records_by_hour, axis=1)
    most_records = _BOUND_FACTOR * np.quantile(lengths, _BOUND_SHARE) + 1
    sums = partial(_count_sums, most_records, max(float(_open_s(timing).mean()), 1))
    released = estimator(users.count(sums), COUNTS, 24 + 1)
    real, real_time = np.maximum(released.values[:-1], 0), released.values[-1]
    if real_time <= _CLEAR_TOTAL * released.deviation:
        return pace
    doubt = _plain_users(released)
    for seed, step in enumerate(_CORRECTING_STEPS, _SEED + 1):
        shown = sums(timing)[COUNTS].dense(24 + 1)
        ratios = (real + doubt) / (shown[:-1] * real_time / max(shown[-1], 1) + doubt)
        ratios = np.clip(ratios, 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        pace = pace._replace(by_hour=pace.by_hour * ratios ** (step / _elasticity(timing)))
        timing = _timing_under(pace, agents, seed)
    return pace


def _elasticity(timing: Timing) -> float:
    """Of the records to the hazard. Their number grows exponentially with it within a burst."""
    records = _by_regime(timing.records_by_gap)
    lengths = _ratio(records[:, BURSTS], _bursts(timing))
    return 1 + float(np.average(np.log1p(lengths), weights=records.sum(axis=1) + 1e-9))


def _timing_under(pace: Pace, agents: SlotTraces, seed: int) -> Timing:
    keys = np.arange(agents.user[-1] + 1)
    parts = RecordProcess(pace)(agents, keys, seed, np.full(len(keys), NO_RECORD))
    stay, time_s = np.hstack([*islice(parts, _MOST_RECORDS_A_ROUND // _RECORDS_AT_ONCE)])
    return timing_of(agents.user[stay], time_s, agents)


def _open_s(timing: Timing) -> Floats:
    """For each user, about how long free records could have come. The last bin has no width."""
    return timing.expected_by_gap[:, :-1] @ (np.diff(GAP_EDGES_S) / plain_hazard_by_bin())[:-1]


def _count_sums(most_records: float, usual_open_s: float, timing: Timing) -> dict[str, Counts]:
    """Free records by hour, and then the time that was open to them."""
    time = _WEIGHT_OF_TIME * _open_s(timing) / usual_open_s
    vectors = np.column_stack([timing.records_by_hour / most_records, time])
    sums = np.zeros((1, vectors.shape[1]), np.int64)
    add_bounded_vectors(vectors, 1.0, np.zeros(len(vectors), np.int64), sums)
    return {COUNTS: sparse(sums), _USERS_OF + COUNTS: occurrences(np.nonzero(vectors)[1])}


def _factor_sums(timing: Timing) -> dict[str, Counts]:
    """Records, and beside them those that are expected at each user's own rate."""
    records = timing.records_by_gap
    own_rates = _ratio(_by_regime(records), _by_regime(timing.expected_by_gap))
    by_gap = timing.expected_by_gap * np.repeat(own_rates, [BURST_BINS, GAP_BINS - BURST_BINS], 1)
    own_rate = _ratio(timing.records_by_hour.sum(axis=1), timing.expected_by_hour.sum(axis=1))
    by_hour = timing.expected_by_hour * own_rate[:, None]
    weights = records.sum(axis=1) / _RECORDS_OF_A_WHOLE_USER
    return {
        **_sums(GAPS, np.hstack([records, by_gap]), weights),
        **_sums(HOURS, np.hstack([timing.records_by_hour, by_hour]), weights),
    }


def _rate_sums(by_gap: Floats, timing: Timing) -> dict[str, Counts]:
    """A user is shared between the two nearest of `LEVELS`, so that the mean is kept."""
    records = _by_regime(timing.records_by_gap)
    factors = _ratio(records, _by_regime(timing.expected_by_gap * by_gap))
    bursts = _bursts(timing)
    longest = _MOST_UNCUT * records[:, BURSTS] / bursts
    hazard = np.minimum(factors[:, BURSTS] * burst_hazard(by_gap), np.log1p(longest))
    own = np.expm1(hazard), factors[:, SILENCES]
    steps = np.arange(LEVELS.shape[1])
    positions = [np.interp(one, levels, steps) for one, levels in zip(own, LEVELS, strict=True)]
    shares = np.maximum(1 - np.abs(np.column_stack(positions)[:, :, None] - steps), 0)
    return _sums(PEOPLE_LEVELS, shares.reshape(len(shares), -1), bursts / _BURSTS_OF_A_WHOLE_USER)


def _bursts(timing: Timing) -> Floats:
    """Every record is followed by a wait, and nearly every wait lasts through the first bin."""
    waits = timing.expected_by_gap[:, 0] / plain_hazard_by_bin()[0]
    return np.maximum(waits - _by_regime(timing.records_by_gap)[:, BURSTS], 1)


def _by_regime(by_gap: Floats) -> Floats:
    """Users × (within bursts, between them)."""
    return np.add.reduceat(by_gap, [0, BURST_BINS], axis=1)


def _ratio(records: Floats, expected: Floats) -> Floats:
    return records / np.maximum(expected, 1e-9)


def _sums(name: str, amounts: Floats, weights: Floats) -> dict[str, Counts]:
    """`amounts` is users × cells."""
    user, cells = np.nonzero(amounts > 0)
    entries = Contributions(user, cells, amounts[user, cells], weights)
    return {name: bounded_sums(entries), _USERS_OF + name: occurrences(cells)}


def _is_clear(released: Noisy) -> bool:
    noise = released.deviation * released.values.size**0.5
    return bool(released.values.sum() > _CLEAR_TOTAL * noise)


def _plain_users(released: Noisy) -> float:
    return max(_PLAIN_WEIGHT * released.deviation, _LEAST_PLAIN_USERS)


def _factors(released: Noisy, plain: Floats) -> Floats:
    """Records over expected ones, and near `plain` where both are small."""
    if not _is_clear(released):
        return plain
    records, expected = np.maximum(released.values, 0).reshape(2, -1)
    return (records + _plain_users(released) * plain) / (expected + _plain_users(released))


def _shares(released: Noisy, plain: Floats) -> Floats:
    """Noise must not pass for people with extreme rates, who would make most of the records."""
    users = np.maximum(released.values - _SHARE_CUT * released.deviation, 0).reshape(plain.shape)
    users = users + _plain_users(released) * plain
    return users / users.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class RecordProcess:
    """It is a `Recorder`."""

    pace: Pace

    def __call__(
        self, traces: SlotTraces, keys: Integers, seed: int, earlier_s: Integers
    ) -> Iterator[tuple[Integers, Integers]]:
        in_bursts = np.log1p(self._levels(keys, seed, BURSTS)) / burst_hazard(self.pace.by_gap)
        rates = np.column_stack([in_bursts, self._levels(keys, seed, SILENCES)])
        own_keys = np.array(keys, np.int64)
        progress = np.array([0, NO_RECORD])
        while progress[0] < len(traces.user):
            found = np.empty((2, _RECORDS_AT_ONCE), np.int64)
            used = _draw_records(
                traces, self.pace, rates, own_keys, earlier_s, seed, new_stream(), progress, found
            )
            yield found[0, :used], found[1, :used]

    def _levels(self, keys: Integers, seed: int, regime: int) -> Floats:
        """One of `LEVELS`, give or take a third."""
        upto = self.pace.level_shares[regime].cumsum()
        chosen = np.searchsorted(upto, upto[-1] * uniforms(seed, keys, RECORD_RATE, regime))
        return LEVELS[regime, chosen] * (2 + 2 * uniforms(seed, keys, RECORD_RATE, 2 + regime)) / 3


@kernel
def _draw_records(
    traces: SlotTraces,
    pace: Pace,
    rates: Floats,
    keys: Integers,
    earlier_s: Integers,
    seed: int,
    stream: Stream,
    progress: Integers,
    found: Integers,
) -> int:
    """Fills `found` with stays and times. `progress` has the stay and the time to go on from."""
    stay = progress[0]
    last_s = progress[1]
    used = 0
    while stay < len(traces.user) and used < found.shape[1]:
        user = traces.user[stay]
        open_stream(stream, seed, keys[user], RECORD_TIME)
        if last_s == NO_RECORD and earlier_s[user] != NO_RECORD:
            last_s = earlier_s[user]
        elif last_s == NO_RECORD:
            start_s = traces.start_slot[stay] * traces.slot_s
            open_draw(stream, stream[0], start_s, _AT_A_START)
            last_s = start_s + int(uniform(stream) * traces.slot_s)
        else:
            open_draw(stream, stream[0], last_s, _AFTER_A_RECORD)
            last_s = _next_record(traces, stay, pace, rates[user], last_s, stream)
            if last_s == NO_RECORD:
                stay += 1
                continue
            stay += last_s >= traces.end_slot[stay] * traces.slot_s
        found[0, used] = stay
        found[1, used] = last_s
        used += 1
    progress[0] = stay
    progress[1] = last_s
    return used


@inlined_kernel
def _next_record(
    traces: SlotTraces, stay: int, pace: Pace, rates: Floats, last_s: int, stream: Stream
) -> int:
    first_slot, end_slot = forced_slots(traces, stay, last_s // traces.slot_s)
    from_s = first_slot * traces.slot_s
    to_s = end_slot * traces.slot_s
    free_s, _ = _wait(pace, rates, last_s, last_s + 1, from_s, -math.log1p(-uniform(stream)))
    if free_s < from_s:
        return free_s
    if from_s == to_s:
        return NO_RECORD
    _, whole = _wait(pace, rates, last_s, from_s, to_s, math.inf)
    within = -math.log1p(uniform(stream) * math.expm1(-whole))
    return min(_wait(pace, rates, last_s, from_s, to_s, within)[0], to_s - 1)


@kernel
def _wait(
    pace: Pace, rates: Floats, last_s: int, from_s: int, to_s: int, hazard: float
) -> tuple[int, float]:
    """The second in which so much `hazard` has gathered, or else `to_s`; and how much has."""
    gathered = 0.0
    gap_bin = 0
    now_s = from_s
    before = plain_hazard(float(now_s - last_s))
    while now_s < to_s:
        while GAP_EDGES_S[gap_bin + 1] <= now_s - last_s:
            gap_bin += 1
        hour = now_s // HOUR_S
        upto_s = min(to_s, last_s + GAP_EDGES_S[gap_bin + 1], (hour + 1) * HOUR_S)
        factor = pace.by_gap[gap_bin] * pace.by_hour[hour % 24] * rates[int(gap_bin >= BURST_BINS)]
        after = plain_hazard(float(upto_s - last_s))
        if gathered + factor * (after - before) > hazard:
            gap_s = gap_at_plain_hazard(before + (hazard - gathered) / factor)
            return min(max(last_s + int(gap_s), now_s), upto_s - 1), hazard
        gathered += factor * (after - before)
        before = after
        now_s = upto_s
    return to_s, gathered
