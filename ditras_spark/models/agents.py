"""A batch of agents: when they are observed, what their generators take and give, and their stays.

Agent i of a batch owns the entries `offsets[i]` to `offsets[i + 1]` of the flat arrays.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base.errors import DataError
from ditras_spark.core.jit import kernel
from ditras_spark.core.stays import StayArrays, spans_of

MOST_SLOTS_PER_AGENT = 10_000_000

# Small enough for a batch's arrays to stay in the processor's cache.
SLOTS_PER_BATCH = 500_000
# However short its life, an agent takes room for its traits and its warm-up.
_LEAST_SLOTS_AN_AGENT = 50


class Agents(NamedTuple):
    """A batch of agents.

    Attributes:
        seed: the run's seed.
        ids: with the seed, the only source of an agent's randomness.
        week_slots: where each agent starts, in slots from Monday's midnight.
        slot_counts: how many slots each agent lives.
        class_ids: each agent's class in the model.
        typical_places: agents × abstract places, as row numbers of locations; column 0 is home.
        reach_m2: the longest trip allowed, as a squared straight line; infinite for no limit.
    """

    seed: int
    ids: NDArray[np.int64]
    week_slots: NDArray[np.int64]
    slot_counts: NDArray[np.int64]
    class_ids: NDArray[np.int64]
    typical_places: NDArray[np.int64]
    reach_m2: float


class Diaries(NamedTuple):
    """The paper's mobility diaries, one entry per run of typical slots or stay elsewhere.

    Attributes:
        offsets: where each agent's entries begin, and the last agent's end.
        starts: the entry's first slot, counted from the agent's start. The first is 0.
        typical: whether the agent follows its routine. The first is true.
        has_routine: if false, typical places are ordinary ones after the first entry.
    """

    offsets: NDArray[np.int64]
    starts: NDArray[np.int32]
    typical: NDArray[np.bool_]
    has_routine: bool


class Itineraries(NamedTuple):
    """Diaries with the typical places filled in, one entry per stay.

    Attributes:
        offsets, starts: as in `Diaries`.
        places: row numbers of locations; -1 where the trajectory generator has to choose.
        avoid: bit a is set if the choice may not be the agent's abstract typical place a.
        bound_for: the next typical place, which must stay within reach; -1 if none follows.
    """

    offsets: NDArray[np.int64]
    starts: NDArray[np.int32]
    places: NDArray[np.int32]
    avoid: NDArray[np.int32]
    bound_for: NDArray[np.int32]


class DiaryGenerator(Protocol):
    def diaries(self, agents: Agents) -> Diaries: ...


class TrajectoryGenerator(Protocol):
    def choose_places(self, agents: Agents, itineraries: Itineraries) -> None:
        """Replaces each -1 in `itineraries.places`. Repeating the place before means staying."""


class ObservedSpans(NamedTuple):
    """Agent i is observed in the spans `offsets[i]` to `offsets[i + 1]`, which are in order.

    It lives from the first span's start to the last one's end, also between them.
    """

    ids: NDArray[np.int64]
    offsets: NDArray[np.int64]
    start_slots: NDArray[np.int64]
    end_slots: NDArray[np.int64]


def observed_throughout(ids: NDArray[np.int64], start_slot: int, slots: int) -> ObservedSpans:
    size = len(ids)
    starts = np.full(size, start_slot, np.int64)
    return ObservedSpans(np.array(ids, np.int64), np.arange(size + 1), starts, starts + slots)


def first_slots(population: ObservedSpans) -> NDArray[np.int64]:
    return population.start_slots[population.offsets[:-1]]


def lifetimes_in_slots(population: ObservedSpans) -> NDArray[np.int64]:
    return population.end_slots[population.offsets[1:] - 1] - first_slots(population)


def first_agents(population: ObservedSpans, agents: int) -> ObservedSpans:
    offsets = population.offsets[: agents + 1]
    spans = slice(offsets[-1])
    starts = population.start_slots[spans]
    return ObservedSpans(population.ids[:agents], offsets, starts, population.end_slots[spans])


def batches(population: ObservedSpans) -> Iterator[ObservedSpans]:
    lifetimes = lifetimes_in_slots(population)
    if lifetimes.max(initial=0) > MOST_SLOTS_PER_AGENT:
        raise DataError(
            f"A user of --like spans {lifetimes.max():,} slots, and the limit is "
            f"{MOST_SLOTS_PER_AGENT:,}. Prepare the data with --from and --to, or a longer --slot."
        )
    costs = np.maximum(lifetimes, _LEAST_SLOTS_AN_AGENT)
    batch_numbers = (np.cumsum(costs) - costs) // SLOTS_PER_BATCH
    cuts = [*np.flatnonzero(np.diff(batch_numbers, prepend=-1)), len(lifetimes)]
    for begin, end in pairwise(cuts):
        offsets = population.offsets[begin : end + 1]
        spans = slice(offsets[0], offsets[-1])
        starts, ends = population.start_slots[spans], population.end_slots[spans]
        yield ObservedSpans(population.ids[begin:end], offsets - offsets[0], starts, ends)


def observed_between(ids: NDArray[np.int64], edges: pa.ListArray) -> ObservedSpans:
    """`edges` gives, per agent, the start and the end of each span in turn."""
    offsets = edges.offsets.to_numpy().astype(np.int64)
    flat = edges.flatten().to_numpy()
    starts, ends = flat[0::2].copy(), flat[1::2].copy()
    return ObservedSpans(np.array(ids, np.int64), (offsets - offsets[0]) // 2, starts, ends)


def observed_like(stays: StayArrays) -> ObservedSpans:
    """One agent per user, observed when that user was."""
    return ObservedSpans(np.arange(stays.users), *spans_of(stays))


class Stays(NamedTuple):
    agent_ids: NDArray[np.int64]
    places: NDArray[np.int64]  # row numbers of locations
    start_slots: NDArray[np.int64]
    end_slots: NDArray[np.int64]


def stays_of(population: ObservedSpans, itineraries: Itineraries) -> Stays:
    """Joins entries in a row at one place, and cuts them to the spans that are observed."""
    columns = np.empty((4, len(itineraries.starts) + len(population.start_slots)), np.int64)
    used = _cut_stays(population, itineraries, Stays(*columns))
    return Stays(*columns[:, :used])


@kernel
def _cut_stays(population: ObservedSpans, itineraries: Itineraries, stays: Stays) -> int:
    used = 0
    for agent in range(len(population.ids)):
        entry, last_entry = itineraries.offsets[agent], itineraries.offsets[agent + 1] - 1
        birth = population.start_slots[population.offsets[agent]]
        for span in range(population.offsets[agent], population.offsets[agent + 1]):
            start, span_end, first_row = (
                population.start_slots[span],
                population.end_slots[span],
                used,
            )
            while start < span_end:
                while entry < last_entry and birth + itineraries.starts[entry + 1] <= start:
                    entry += 1
                end = span_end
                if entry < last_entry:
                    end = min(end, birth + itineraries.starts[entry + 1])
                if used == first_row or stays.places[used - 1] != itineraries.places[entry]:
                    stays.agent_ids[used], stays.start_slots[used] = population.ids[agent], start
                    stays.places[used] = itineraries.places[entry]
                    used += 1
                stays.end_slots[used - 1] = start = end
    return used
