"""The diary of a calibrated model: the class's chain, with a fitted urge to leave home.

The paper's chain forgets how long an agent has been at home, so it gives too few brief stays there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.base.model import Model
from ditras_spark.calibration.habits import Floats, Habits
from ditras_spark.calibration.rhythm import smoothed_transitions
from ditras_spark.generation.compiled import inlined_kernel, kernel, unsigned
from ditras_spark.generation.diaries.chain import Chain, build_chain, rows_with_fallbacks
from ditras_spark.generation.interface import Agents, Diaries
from ditras_spark.generation.streams import (
    DIARY,
    Stream,
    new_stream,
    open_stream,
    random_column,
    uniform,
)


class _Laws(NamedTuple):
    moves: Chain  # without the steps from home to home
    leaving: Floats  # classes × slots of the period: the chain's chance of leaving home
    urge: Floats  # what multiplies it, by the slots since the agent came home, up to a day's


@dataclass(frozen=True, eq=False)
class CalibratedDiary:
    moves: Chain
    leaving: Floats
    slot_hours: float
    habits: Habits

    def diaries(self, agents: Agents) -> Diaries:
        room, offsets = int(agents.slot_counts.sum()), np.zeros(len(agents.ids) + 1, np.int64)
        diaries = Diaries(offsets, np.empty(room, np.int32), np.empty(room, np.bool_), True)
        hours = np.arange(1, round(24 / self.slot_hours) + 1) * self.slot_hours
        laws = _Laws(self.moves, self.leaving, self.habits.leaving_urge(hours))
        _walk(laws, agents, diaries, new_stream())
        used = offsets[-1]
        return diaries._replace(starts=diaries.starts[:used], typical=diaries.typical[:used])


def calibrated_diary(model: Model) -> CalibratedDiary:
    transitions, shape = smoothed_transitions(model), (len(model.classes), model.period_slots)
    entries, rows = rows_with_fallbacks(transitions, *shape)
    states = entries.groupby(["class_id", "slot", "typical"])["count"]
    staying = (entries["count"] / states.transform("sum")).where(entries["stay_slots"] == 0, 0)
    is_move = (transitions["typical"] == 0) | (transitions["stay_slots"] > 0)
    leaving = 1 - staying.to_numpy(np.float64)[rows[:, :, 1, 0]]  # τ = 0 comes first in its row
    moves = build_chain(transitions[is_move], *shape)
    # Half the width, since a week of many classes outgrows the processor's cache.
    moves = moves._replace(entries=(moves.entries >> [2, 0, 0]).astype(np.int32))
    return CalibratedDiary(moves, leaving, model.slot_minutes / 60, Habits.of(model))


@kernel
def _walk(laws: _Laws, agents: Agents, diaries: Diaries, stream: Stream) -> None:
    period_slots, used = laws.leaving.shape[1], 0
    for agent in range(len(agents.ids)):
        open_stream(stream, agents.seed, agents.ids[agent], DIARY)
        class_id, slots = agents.class_ids[agent], agents.slot_counts[agent]
        position, start, stay_slots = agents.week_slots[agent] % period_slots, 0, 0
        while start < slots:
            at_home = stay_slots == 0
            diaries.starts[used], diaries.typical[used] = start, at_home
            used += 1
            if at_home:
                stay_slots = _slots_at_home(laws, class_id, position, slots - start, stream)
            start += stay_slots
            last = position + stay_slots - 1
            if last >= period_slots:
                last %= period_slots
            stay_slots = _next_stay(
                laws.moves, laws.moves.rows[class_id, last, int(at_home)], stream
            )
            position = (last + 1) * (last + 1 < period_slots)
        diaries.offsets[agent + 1] = used


@inlined_kernel
def _slots_at_home(laws: _Laws, class_id: int, position: int, most: int, stream: Stream) -> int:
    leaving, threshold, still_home = laws.leaving[class_id], uniform(stream), 1.0
    for slots in range(1, most):
        urge = laws.urge[unsigned(min(slots, len(laws.urge)) - 1)]
        still_home *= 1 - leaving[unsigned(position)] * urge
        if still_home <= threshold:
            return slots
        position = (position + 1) * (position + 1 < len(leaving))
    return most


@inlined_kernel
def _next_stay(moves: Chain, row: NDArray[np.int64], stream: Stream) -> int:
    column, chance = random_column(stream, row[1])
    entry = moves.entries[unsigned(row[0] + column)]
    return entry[1 + (chance >> 2 >= entry[0])]
