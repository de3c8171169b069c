"""Generation on Spark: each task runs the simulator on its agents through `mapInArrow`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.logs import stage
from ditras_spark.base.model import Model
from ditras_spark.base.schemas import synthetic_stays_schema
from ditras_spark.generation.like import agents_like
from ditras_spark.generation.options import GenerateOptions, checked_options
from ditras_spark.generation.placement import locations_for
from ditras_spark.generation.population import watched_between, watched_throughout
from ditras_spark.generation.sharing import Shared, share
from ditras_spark.generation.simulator import Simulator, build_simulator

# A few seconds of work: cheap to retry, and long beside a task's start.
_SLOTS_PER_PARTITION = 50_000_000
_LIKE_AGENTS_PER_PARTITION = 50_000


@dataclass(frozen=True)
class Task:
    """What an executor runs: batches of agents in, batches of stays out."""

    simulator: Shared[Simulator]
    watched_slots: tuple[int, int] | None

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        simulator = self.simulator.load()
        for batch in batches:
            ids = batch["id"].to_numpy()
            if self.watched_slots is None:
                population = watched_between(ids, batch["edges"])
            else:
                population = watched_throughout(ids, *self.watched_slots)
            yield from simulator.record_batches(population)


@dataclass(frozen=True, eq=False)
class Plan:
    """A synthetic dataset that is not computed yet, and the parts that its stays come from."""

    dataset: Dataset
    agents: DataFrame
    task: Task


def generate(
    spark: SparkSession,
    model: Model,
    *,
    locations: pd.DataFrame | None = None,
    like: Dataset | None = None,
    **options: Any,
) -> Dataset:
    """A synthetic dataset, computed when its stays are used.

    Args:
        locations: another territory for the model's diary.
        like: make one agent per user of this dataset, watched when that user was.
        options: the flags of `ditras generate`, such as `agents=1000`, `start="2025-03-03"`,
            `duration="7d"` and `seed=1`.
    """
    checked = checked_options(options, has_like=like is not None)
    return plan_generation(spark, model, locations, like, checked).dataset


def plan_generation(
    spark: SparkSession,
    model: Model,
    locations: pd.DataFrame | None,
    like: Dataset | None,
    options: GenerateOptions,
) -> Plan:
    watched = options.watched_slots(model.clock) if like is None else None
    territory = locations_for(model, locations)
    with stage("Building the gravity table"):
        task = Task(share(spark.sparkContext, build_simulator(model, territory, options)), watched)
    if like is None:
        assert options.agents is not None and watched is not None
        count = options.agents
        tasks = _partitions(spark, options, count, count * watched[1] / _SLOTS_PER_PARTITION)
        agents = spark.range(0, count, numPartitions=tasks)
    else:
        agents, count = agents_like(like, model.clock)
        tasks = _partitions(spark, options, count, count / _LIKE_AGENTS_PER_PARTITION)
        agents = agents.repartition(tasks, "id")
    schema = from_arrow_schema(synthetic_stays_schema(territory), prefer_timestamp_ntz=True)
    details = {"seed": options.seed, "counts": {"users": count}}
    stays = agents.mapInArrow(task, schema)
    return Plan(Dataset(stays, territory, model.slot_minutes, True, details), agents, task)


def _partitions(spark: SparkSession, options: GenerateOptions, agents: int, by_size: float) -> int:
    """Unless set, whole waves of tasks, so that no core idles at the end."""
    cores = spark.sparkContext.defaultParallelism
    return options.partitions or min(agents, math.ceil(by_size / cores) * cores)
