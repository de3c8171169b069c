"""From finished itineraries to rows of stays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base.clock import Clock
from ditras_spark.base.schemas import WALL_TIME, synthetic_stays_schema
from ditras_spark.generation.compiled import kernel
from ditras_spark.generation.interface import Itineraries
from ditras_spark.generation.population import Population


class Stays(NamedTuple):
    agent_ids: NDArray[np.int64]
    places: NDArray[np.int64]  # row numbers of locations
    start_slots: NDArray[np.int64]
    end_slots: NDArray[np.int64]


def stays_of(population: Population, itineraries: Itineraries) -> Stays:
    """Joins entries in a row at one place, and cuts them to the spans that are watched."""
    columns = np.empty((4, len(itineraries.starts) + len(population.start_slots)), np.int64)
    used = _cut(population, itineraries, Stays(*columns))
    return Stays(*columns[:, :used])


@kernel
def _cut(population: Population, itineraries: Itineraries, stays: Stays) -> int:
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


@dataclass(frozen=True, eq=False)
class RowFormat:
    """Turns `Stays` into the dataset's columns."""

    schema: pa.Schema
    location_ids: pa.Array
    coordinates: tuple[pa.Array, ...]
    slot_microseconds: int

    def record_batch(self, stays: Stays) -> pa.RecordBatch:
        places = pa.array(stays.places)
        columns = [
            pa.array(stays.agent_ids),
            self.location_ids.take(places),
            pa.array(stays.start_slots * self.slot_microseconds).view(WALL_TIME),
            pa.array(stays.end_slots * self.slot_microseconds).view(WALL_TIME),
            *(axis.take(places) for axis in self.coordinates),
        ]
        return pa.RecordBatch.from_arrays(columns, schema=self.schema)


def row_format(locations: pd.DataFrame, clock: Clock) -> RowFormat:
    schema = synthetic_stays_schema(locations)
    names = ["location_id", *schema.names[-2:]]
    ids, *axes = (pa.array(locations[name].to_numpy(), schema.field(name).type) for name in names)
    return RowFormat(schema, ids, tuple(axes), clock.slot_seconds * 10**6)
