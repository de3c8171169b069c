"""When each user's records came: a summary of fixed size, from that user's records alone.

Stays *force* some records: one in the first slot of each stay, one in the last slot of a trace, and
one before a silence would cut the trace. All others are *free*. The summary counts the free ones,
and beside them how many a plain process would have made in the time that was open to them.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from ditras_spark.base.schemas import GAP_BINS, TIMING_SIZES
from ditras_spark.core.arrays import Counts, Floats, Integers, Mask
from ditras_spark.core.jit import inlined_kernel, kernel, unsigned
from ditras_spark.core.stays import StayArrays

HOUR_S = 3600
# Bin b holds the gaps from 2^b seconds on. The last has no end.
GAP_EDGES_S = np.append(2 ** np.arange(GAP_BINS), 2**62)

_TIME_BITS = 39  # hold the seconds of 10,000 years, and a user's number goes above them
# These two define the stored summaries and models, so they never change.
_PLAIN_SCALE = 0.2
_PLAIN_OFFSET_S = 60.0

DEFAULT_MAX_GAP = "72h"
# In place of the last record's time, at the start of a trace.
NO_RECORD = -(2**62)


class Timing(NamedTuple):
    """Each is rows × bins: by the time since the user's last record, or by the hour of the day."""

    records_by_gap: Floats
    expected_by_gap: Floats
    records_by_hour: Floats
    expected_by_hour: Floats


class TimedUsers(Protocol):
    def count(self, work: Callable[[Timing], Mapping[str, Counts]]) -> Mapping[str, Counts]:
        """`Users.count` for summaries. No user has more than one row, in all batches together."""


class SlotTraces(NamedTuple):
    """`StayArrays` for kernels. `goes_on` marks the stays that the next one joins."""

    user: Integers
    start_slot: Integers
    end_slot: Integers
    goes_on: Mask
    slot_s: int
    most_silent_slots: int

    @classmethod
    def of(cls, stays: StayArrays, slot_s: int, most_silent_slots: int) -> "SlotTraces":
        columns = (np.array(c, np.int64) for c in (stays.user, stays.start_slot, stays.end_slot))
        user, start_slot, end_slot = columns
        return cls(user, start_slot, end_slot, np.roll(stays.joined, -1), slot_s, most_silent_slots)


@inlined_kernel
def plain_hazard(gap_s: float) -> float:
    """The cumulative hazard of the plain process, but for a constant. Half its gaps are 28 min."""
    return _PLAIN_SCALE * math.sqrt(math.sqrt(gap_s + _PLAIN_OFFSET_S))


@inlined_kernel
def gap_at_plain_hazard(hazard: float) -> float:
    return (hazard / _PLAIN_SCALE) ** 4 - _PLAIN_OFFSET_S


@inlined_kernel
def forced_slots(traces: SlotTraces, stay: int, slot: int) -> tuple[int, int]:
    """After a record in that slot of that stay: the slots in which the next forced one must lie.

    The second is left out. They are equal if the trace ends at the first, and needs no more.
    """
    end = traces.end_slot[stay]
    if not traces.goes_on[stay] and slot == end - 1:
        return end, end
    due = end if traces.goes_on[stay] else end - 1
    if due - slot - 1 > traces.most_silent_slots:
        return slot + 1 + traces.most_silent_slots // 2, slot + 2 + traces.most_silent_slots
    return due, due + 1


def plain_hazard_by_bin() -> Floats:
    return np.diff(_hazard_at_edges())


def _hazard_at_edges() -> Floats:
    return np.array([plain_hazard(float(edge)) for edge in GAP_EDGES_S])


def timing_of(user: Integers, time_s: Integers, traces: SlotTraces) -> Timing:
    """A row a user. The records are those that gave the `traces`, together by user."""
    if ((time_s[1:] < time_s[:-1]) & (user[1:] == user[:-1])).any():
        of_user = (user.astype(np.int64) << _TIME_BITS) - time_s.min()
        time_s = np.sort(of_user + time_s) - of_user
    users = int(user[-1]) + 1
    timing = Timing(*(np.zeros((users, size)) for size in TIMING_SIZES.values()))
    at_edges = _hazard_at_edges()
    endings = np.zeros((users, GAP_BINS), np.int64)
    _summarise(
        np.array(user, np.int64), np.array(time_s, np.int64), traces, at_edges, timing, endings
    )
    # A wait that ends in a later bin has passed through the whole of this one.
    passed = endings.sum(axis=1, keepdims=True) - endings.cumsum(axis=1)
    timing.expected_by_gap[:] += passed * np.diff(at_edges)
    return timing


@kernel
def _summarise(
    user: Integers,
    time_s: Integers,
    traces: SlotTraces,
    at_edges: Floats,
    timing: Timing,
    endings: Integers,
) -> None:
    """Of the bins of gaps, only that in which each wait ends. `endings` counts those."""
    stay = 0
    for index in range(len(user)):
        own = user[index]
        last_s = time_s[index]
        has_next = index + 1 < len(user) and user[index + 1] == own
        if has_next and time_s[index + 1] == last_s:  # those of one second count as one
            continue
        slot = last_s // traces.slot_s
        while traces.user[stay] < own or traces.end_slot[stay] <= slot:
            stay += 1
        open_s = forced_slots(traces, stay, slot)[0] * traces.slot_s - last_s
        is_free = has_next and time_s[index + 1] - last_s < open_s
        waited_s = time_s[index + 1] - last_s + 0.5 if is_free else float(open_s)
        at_end = plain_hazard(waited_s)

        gap_bin = min(max(math.frexp(waited_s)[1] - 1, 0), GAP_BINS - 1)
        endings[own, gap_bin] += 1
        timing.expected_by_gap[own, gap_bin] += at_end - at_edges[gap_bin]
        timing.records_by_gap[own, gap_bin] += is_free

        hours = (last_s + 1) // HOUR_S
        hour = unsigned(hours % 24)
        next_hour_s = float((hours + 1) * HOUR_S - last_s)
        by_hour = timing.expected_by_hour[own]
        before = at_edges[0]
        while next_hour_s <= waited_s:
            after = plain_hazard(next_hour_s)
            by_hour[hour] += after - before
            before = after
            next_hour_s += HOUR_S
            hour = hour + unsigned(1) if hour < 23 else unsigned(0)
        by_hour[hour] += at_end - before
        timing.records_by_hour[own, hour] += is_free
