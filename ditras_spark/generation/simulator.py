"""Algorithm 1 for batches of agents. The same code runs on executors and in process."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.clock import Clock
from ditras_spark.base.model import Model
from ditras_spark.generation.generators import diary_generator, trajectory_generator
from ditras_spark.generation.interface import Agents, DiaryGenerator, TrajectoryGenerator
from ditras_spark.generation.itineraries import itineraries_of
from ditras_spark.generation.options import GenerateOptions
from ditras_spark.generation.population import Population, batches, first_slots, lifetimes_in_slots
from ditras_spark.generation.routines import Routines, routines_of
from ditras_spark.generation.stays import RowFormat, Stays, row_format, stays_of
from ditras_spark.generation.territory import territory_of


@dataclass(frozen=True, eq=False)
class Simulator:
    seed: int
    clock: Clock
    reach_m2: float
    routines: Routines
    diary: DiaryGenerator
    trajectory: TrajectoryGenerator
    row_format: RowFormat

    def record_batches(self, population: Population) -> Iterator[pa.RecordBatch]:
        for batch in batches(population):
            yield self.row_format.record_batch(self.stays(batch))

    def stays(self, batch: Population) -> Stays:
        agents = self._agents(batch)
        itineraries = itineraries_of(agents, self.diary.diaries(agents), self.routines.weeks)
        self.trajectory.choose_places(agents, itineraries)
        return stays_of(batch, itineraries)

    def _agents(self, batch: Population) -> Agents:
        size, clock = len(batch.ids), self.clock
        agents = Agents(
            seed=self.seed,
            ids=batch.ids,
            week_slots=(first_slots(batch) + clock.monday_offset_slots)
            % clock.period_slots("week"),
            slot_counts=lifetimes_in_slots(batch),
            class_ids=np.empty(size, np.int64),
            typical_places=np.empty((size, self.routines.places_per_agent), np.int64),
            reach_m2=self.reach_m2,
        )
        self.routines.assign(agents)
        return agents


def build_simulator(model: Model, locations: pd.DataFrame, options: GenerateOptions) -> Simulator:
    territory = territory_of(locations)
    reach_m = (options.max_speed_kmh or np.inf) * 1000 * model.slot_minutes / 60
    return Simulator(
        seed=options.seed,
        clock=model.clock,
        reach_m2=float(np.square(territory.straight_m(reach_m))),
        routines=routines_of(model, territory, options.top_k),
        diary=diary_generator(model, options),
        trajectory=trajectory_generator(model, territory, options),
        row_format=row_format(locations, model.clock),
    )
