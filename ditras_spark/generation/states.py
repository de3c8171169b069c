"""The pass of a resumable run, in which each agent lives and leaves its state.

`state/` also holds the run's own stays and records, so its other tables are only unpacked from it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ditras_spark.core.arrays import Integers, starts_run
from ditras_spark.core.binary import as_binary, from_binary
from ditras_spark.core.record_timing import NO_RECORD, SlotTraces
from ditras_spark.core.stays import Anchors, StayArrays, anchor_columns
from ditras_spark.core.users import Batches, id_keys
from ditras_spark.engines.table import Table, with_columns
from ditras_spark.generation.resuming import ATTRIBUTE, HOME, OF_THE_RUN, WORK
from ditras_spark.generation.tasks import AgentRows, Task, only_trips, stay_and_trip_rows
from ditras_spark.models.agents import SLOTS_PER_BATCH, Stays
from ditras_spark.models.family import Recorder
from ditras_spark.models.people import Persons, PersonSimulation
from ditras_spark.storage.frames import further_columns

_LAST_RECORD = "last_record_s"
_STAY_LOCATIONS = f"{OF_THE_RUN}stay_locations"
_STAY_ENDS = f"{OF_THE_RUN}stay_end_slots"
_RECORD_LOCATIONS = f"{OF_THE_RUN}record_locations"
_RECORD_TIMES = f"{OF_THE_RUN}record_times_s"
_OWN_COLUMNS = pa.schema(
    {"weight": pa.float64()}
    | dict.fromkeys((HOME, WORK, _LAST_RECORD), pa.int64())
    | dict.fromkeys((_STAY_LOCATIONS, _STAY_ENDS, _RECORD_LOCATIONS, _RECORD_TIMES), pa.binary())
)
_MOST_AGENTS_A_BATCH = 1_000  # each takes some 10 kB

# Gives those columns of the stored `state/`.
StateReader = Callable[[Sequence[str]], Table]


class Recording(NamedTuple):
    recorder: Recorder
    most_silent_slots: int


@dataclass(frozen=True, eq=False)
class ResumableTask:
    """`users` is the schema of that table."""

    task: Task
    users: pa.Schema
    recording: Recording | None

    def states(self, agents: Table, of_the_model: pa.Schema) -> Table:
        attributes = [self.users.field(name).with_name(ATTRIBUTE + name) for name in self._further]
        fields = [self.users.field("user_id"), *attributes, *_OWN_COLUMNS]
        schema = pa.schema([*fields, *of_the_model])
        size = max(min(_MOST_AGENTS_A_BATCH, SLOTS_PER_BATCH // self._slots), 1)

        def rows(batches: Batches) -> Batches:
            parts = (
                batch[at : at + size] for batch in batches for at in range(0, len(batch), size)
            )
            for some in self.task.agents_in(parts):
                yield pa.RecordBatch.from_pydict(self._lived(some), schema)

        return agents.map(rows, schema)

    def stays(self, read: StateReader, schema: pa.Schema) -> Table:
        def rows(batches: Batches) -> Batches:
            row_format = self.task.fetch().simulation.row_format
            for batch in filter(len, batches):
                stays = self._stays_in(batch)
                made = row_format.record_batch(
                    stays.user, stays.location, stays.start_slot, stays.end_slot
                )
                yield pa.record_batch(
                    [batch["user_id"].take(stays.user), *made.columns[1:]], schema
                )

        return read(["user_id", _STAY_LOCATIONS, _STAY_ENDS]).map(rows, schema)

    def trips(self, read: StateReader, schema: pa.Schema) -> Table:
        def rows(batches: Batches) -> Batches:
            simulation = self.task.fetch().simulation
            assert isinstance(simulation, PersonSimulation)
            for batch in filter(len, batches):
                stays = self._stays_in(batch)
                anchors = Anchors(batch[HOME].to_numpy(), batch[WORK].to_numpy())
                attributes = {name: batch[ATTRIBUTE + name] for name in self._further}
                trips = simulation.trips(stays, id_keys(batch["user_id"]), anchors, attributes)
                yield stay_and_trip_rows(
                    simulation.row_format, batch["user_id"], stays, trips, schema
                )

        names = [HOME, WORK, *(ATTRIBUTE + name for name in self._further)]
        return only_trips(read(["user_id", _STAY_LOCATIONS, _STAY_ENDS, *names]).map(rows, schema))

    def _stays_in(self, states: pa.RecordBatch) -> StayArrays:
        agent, location = _unpacked(states[_STAY_LOCATIONS])
        _, end_slot = _unpacked(states[_STAY_ENDS])
        start_slot = np.where(starts_run(agent), self._start_slot, np.roll(end_slot, 1))
        return StayArrays(agent, location, start_slot, end_slot)

    def records(self, read: StateReader, schema: pa.Schema) -> Table:
        def rows(batches: Batches) -> Batches:
            row_format = self.task.fetch().simulation.row_format
            for batch in filter(len, batches):
                agent, location = _unpacked(batch[_RECORD_LOCATIONS])
                _, time_s = _unpacked(batch[_RECORD_TIMES])
                columns = row_format.record_columns(batch["user_id"].take(agent), location, time_s)
                yield pa.record_batch(columns, schema)

        return read(["user_id", _RECORD_LOCATIONS, _RECORD_TIMES]).map(rows, schema)

    def user_table(self, read: StateReader) -> Table:
        def columns(batch: pa.RecordBatch) -> dict[str, Any]:
            ids = self.task.fetch().simulation.row_format.location_ids
            anchors = Anchors(batch[HOME].to_numpy(), batch[WORK].to_numpy())
            own = {name: batch[name] for name in ("user_id", "weight")}
            further = {name: batch[ATTRIBUTE + name] for name in self._further}
            return own | anchor_columns(anchors, ids) | further

        attributes = [ATTRIBUTE + name for name in self._further]
        return with_columns(
            read(["user_id", "weight", HOME, WORK, *attributes]), columns, self.users
        )

    @property
    def _further(self) -> list[str]:
        return further_columns(self.users.names)

    @property
    def _start_slot(self) -> int:
        assert self.task.observed_slots is not None
        return self.task.observed_slots[0]

    @property
    def _slots(self) -> int:
        assert self.task.observed_slots is not None
        return self.task.observed_slots[1]

    def _lived(self, agents: AgentRows) -> dict[str, Any]:
        simulation, persons, population = agents
        assert isinstance(simulation, PersonSimulation)
        life = simulation.paused_after(population)
        everyone = np.full(len(persons.ids), self._start_slot)
        stays = _since(life.stays, everyone)
        return {
            "user_id": persons.user_ids,
            **{ATTRIBUTE + name: values for name, values in life.attributes.items()},
            "weight": persons.weights,
            HOME: life.anchors.home,
            WORK: life.anchors.work,
            _STAY_LOCATIONS: as_binary(stays.location, stays.offsets),
            _STAY_ENDS: as_binary(stays.end_slot, stays.offsets),
            **self._records(simulation, persons, life.stays),
            **life.state,
        }

    def _records(
        self, simulation: PersonSimulation, persons: Persons, lived: Stays
    ) -> dict[str, Any]:
        """They go on from each agent's last one, and none is forced where the run ends."""
        agents = len(persons.ids)
        last_s = np.full(agents, NO_RECORD)
        found = np.zeros((3, 0), np.int64)
        if self.recording is not None:
            slot_s = simulation.clock.slot_seconds
            if persons.states is not None:
                last_s = persons.states.columns[_LAST_RECORD].to_numpy().copy()
            last_s[last_s < lived.start_slots[0] * slot_s] = NO_RECORD
            stays = _since(lived, np.where(last_s == NO_RECORD, self._start_slot, last_s // slot_s))
            stays.end_slot[stays.offsets[1:] - 1] += 1
            traces = SlotTraces.of(stays, slot_s, self.recording.most_silent_slots)
            drawn = self.recording.recorder(traces, persons.ids, simulation.seed, last_s)
            stay, time_s = np.hstack([*drawn])
            into_run_s = time_s - self._start_slot * slot_s
            is_own = (into_run_s >= 0) & (into_run_s < self._slots * slot_s)
            found = np.stack([stays.user[stay], stays.location[stay], time_s])[:, is_own]
        agent, location, time_s = found
        np.maximum.at(last_s, agent, time_s)
        offsets = np.searchsorted(agent, np.arange(agents + 1))
        return {
            _LAST_RECORD: last_s,
            _RECORD_LOCATIONS: as_binary(location, offsets),
            _RECORD_TIMES: as_binary(time_s, offsets),
        }


def _since(lived: Stays, first_slots: Integers) -> StayArrays:
    """`first_slots` has one for each agent."""
    agent = np.cumsum(starts_run(lived.agent_ids)) - 1
    start_slot = np.maximum(lived.start_slots, first_slots[agent])
    stays = StayArrays(agent, lived.places, start_slot, lived.end_slots)
    return stays.only(stays.end_slot > start_slot)


def _unpacked(cells: pa.Array) -> tuple[Integers, Integers]:
    """Each value's row, and the values."""
    values, offsets = from_binary(cells, np.int64)
    return np.repeat(np.arange(len(cells)), np.diff(offsets)), values
