"""What each partition does with its agents."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ditras_spark.base.schemas import TIES, TRIP_COLUMNS
from ditras_spark.core.arrays import Counts, Integers, added, sparse
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.purposes import are_pupils
from ditras_spark.core.stays import Anchors, RowFormat, StayArrays, anchor_columns
from ditras_spark.core.trips import StayTrips
from ditras_spark.core.users import Batches
from ditras_spark.engines.table import Table, columns_of, filtered
from ditras_spark.engines.users import count_rows
from ditras_spark.generation.rosters import PersonReader
from ditras_spark.models.agents import ObservedSpans, batches, observed_between, observed_throughout
from ditras_spark.models.people import UNDECIDED, Born, Persons, PersonSimulation
from ditras_spark.models.simulator import Simulation

BORN = pa.schema({f"_born_{name}": pa.int64() for name in Born._fields})

WORKERS = "workers"
PICKED = "picked"
TOUCHED = "touched"
TOUCHED_WEIGHT = "touched weight"
UNITS_A_PERSON = 2**20  # whole numbers add up alike in any order


class TaskInputs(NamedTuple):
    """What is sent to each machine once."""

    simulation: Simulation
    read: PersonReader


class AgentRows(NamedTuple):
    simulation: Simulation
    persons: Persons
    population: ObservedSpans


@dataclass(frozen=True)
class Task:
    """Each method takes batches of a roster's rows, with `edges` if no `observed_slots`."""

    fetch: Callable[[], TaskInputs]
    observed_slots: tuple[int, int] | None

    def births(self, rows: Batches) -> Batches:
        """The same rows with the columns of `BORN`, from which `stays` and `users` both go on."""
        for batch in filter(len, rows):
            ((simulation, _, population),) = self.agents_in([batch])
            assert isinstance(simulation, PersonSimulation)
            columns = [*batch.columns, *simulation.born(population)]
            yield pa.record_batch(columns, [*batch.schema.names, *BORN.names])

    def stays(self, rows: Batches) -> Batches:
        for simulation, persons, population in self.agents_in(rows):
            for stays in simulation.record_batches(population):
                if pa.types.is_integer(persons.user_ids.type):
                    yield stays
                else:
                    user_ids = persons.user_ids.take(persons.rows_of(stays["user_id"].to_numpy()))
                    yield pa.record_batch([user_ids, *stays.columns[1:]], stays.schema.names)

    def stays_with_trips(self, rows: Batches, schema: pa.Schema) -> Batches:
        """Each stay also has the columns of the trip that led to it, which are null for none."""
        for batch in filter(len, rows):
            ((simulation, persons, population),) = self.agents_in([batch])
            assert isinstance(simulation, PersonSimulation)
            home, work = _anchors_in(batch, simulation, population)
            attributes = simulation.attributes(population)
            for part in batches(population):
                own = persons.rows_of(part.ids)
                stays = simulation.stay_arrays(part)
                of_part = {name: values.take(own) for name, values in attributes.items()}
                trips = simulation.trips(stays, part.ids, Anchors(home[own], work[own]), of_part)
                user_ids = persons.user_ids.take(own)
                yield stay_and_trip_rows(simulation.row_format, user_ids, stays, trips, schema)

    def users(self, rows: Batches, schema: pa.Schema) -> Batches:
        for batch in filter(len, rows):
            ((simulation, persons, population),) = self.agents_in([batch])
            anchors = _anchors_in(batch, simulation, population)
            places = anchor_columns(anchors, simulation.row_format.location_ids)
            columns = {"user_id": persons.user_ids, **places, "weight": persons.weights}
            if isinstance(simulation, PersonSimulation):
                columns |= simulation.attributes(population)
            yield pa.RecordBatch.from_pydict(columns, schema)

    def workers(self, rows: Batches, of_pupils: bool) -> Batches:
        """For `summed`: by location, the weights of those whose work the model chose."""

        def counts(agents: AgentRows) -> dict[str, Counts]:
            assert isinstance(agents.simulation, PersonSimulation)
            work = agents.simulation.anchors(agents.population).work
            is_counted = (work != NOWHERE) & (agents.persons.work == UNDECIDED)
            attributes = agents.simulation.attributes(agents.population)
            is_counted &= are_pupils(attributes, len(work)) == of_pupils
            units = _units_of(agents.persons)
            return {WORKERS: added([Counts(work[is_counted], units[is_counted])])}

        return count_rows(map(counts, self.agents_in(rows)))

    def ties(self, rows: Batches) -> Batches:
        simulation = self.fetch().simulation
        for batch in rows:
            yield pa.record_batch(list(simulation.ties(batch["id"].to_numpy()).T.copy()), TIES)

    def reach(self, rows: Batches, names: Sequence[str]) -> Batches:
        """For `summed`: whom the changes pick and touch, by their place among `names`."""

        def counts(agents: AgentRows) -> Iterator[dict[str, Counts]]:
            assert isinstance(agents.simulation, PersonSimulation)
            units = _units_of(agents.persons)
            for batch in batches(agents.population):
                reach = agents.simulation.reach_of_changes(batch)
                picked = np.array([reach[name].picked for name in names])
                touched = np.array([reach[name].touched for name in names])
                yield {
                    PICKED: sparse(picked.sum(axis=1)),
                    TOUCHED: sparse(touched.sum(axis=1)),
                    TOUCHED_WEIGHT: sparse(touched @ units[agents.persons.rows_of(batch.ids)]),
                }

        return count_rows(part for agents in self.agents_in(rows) for part in counts(agents))

    def agents_in(self, rows: Batches) -> Iterator[AgentRows]:
        simulation, read = self.fetch()
        for batch in filter(len, rows):
            persons = read(batch)
            if born := _born_in(batch):
                persons = replace(persons, second=born.second)
            if self.observed_slots is None:
                population = observed_between(persons.ids, batch["edges"])
            else:
                population = observed_throughout(persons.ids, *self.observed_slots)
            own = simulation
            if isinstance(simulation, PersonSimulation):
                own = simulation.knowing(persons)
            yield AgentRows(own, persons, population)


def stay_and_trip_rows(
    rows: RowFormat, user_ids: pa.Array, stays: StayArrays, trips: StayTrips, schema: pa.Schema
) -> pa.RecordBatch:
    """The `schema` takes any columns of the stays and of the trips."""
    of_stays = rows.record_batch(stays.user, stays.location, stays.start_slot, stays.end_slot)
    columns = columns_of(of_stays) | trips.columns()
    columns["user_id"] = user_ids.take(stays.user)
    columns["origin_id"] = rows.location_ids.take(np.roll(stays.location, 1))
    columns["destination_id"] = columns["location_id"]
    return pa.RecordBatch.from_pydict(columns, schema)


def only_trips(rows: Table) -> Table:
    """Of `stay_and_trip_rows`."""
    return filtered(rows.select(*TRIP_COLUMNS), lambda batch: batch["departure_time"].is_valid())


def _anchors_in(
    batch: pa.RecordBatch, simulation: Simulation, population: ObservedSpans
) -> Anchors:
    born = _born_in(batch)
    return Anchors(born.home, born.work) if born else simulation.anchors(population)


def _born_in(batch: pa.RecordBatch) -> Born | None:
    if BORN.names[0] not in batch.schema.names:
        return None
    return Born(*(batch[name].to_numpy() for name in BORN.names))


def _units_of(persons: Persons) -> Integers:
    return np.rint(persons.weights * UNITS_A_PERSON).astype(np.int64)
