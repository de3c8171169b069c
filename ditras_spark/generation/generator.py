"""Generation: each partition runs the simulator on its agents."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import pandas as pd
import pyarrow as pa

from ditras_spark.base import provenance
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.guarantee import LIKE
from ditras_spark.base.keywords import GenerateKeywords
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.base.schemas import TIES, synthetic_stays_schema
from ditras_spark.core.users import Batches
from ditras_spark.engines.datasets import frame_of, users_of
from ditras_spark.engines.interface import Engine
from ditras_spark.engines.users import EngineUsers
from ditras_spark.generation.coverage import check_like, check_run
from ditras_spark.generation.generators import build_simulator
from ditras_spark.generation.like import Watched, agents_like
from ditras_spark.generation.options import GenerateOptions, checked_options
from ditras_spark.generation.placement import guarantee_holds, locations_for
from ditras_spark.models.simulation.population import watched_between, watched_throughout
from ditras_spark.models.simulation.simulator import Simulation

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A few seconds of work: cheap to retry, and long beside a task's start.
_SLOTS_PER_PARTITION = 50_000_000
_LIKE_AGENTS_PER_PARTITION = 50_000
_TIED_PER_PARTITION = 1_000_000


@dataclass(frozen=True)
class _Task:
    """Batches of agents in, batches of stays out."""

    simulator: Callable[[], Simulation]
    watched_slots: tuple[int, int] | None

    def __call__(self, batches: Batches) -> Batches:
        simulator = self.simulator()
        for batch in batches:
            ids = batch["id"].to_numpy()
            if self.watched_slots is None:
                population = watched_between(ids, batch["edges"])
            else:
                population = watched_throughout(ids, *self.watched_slots)
            yield from simulator.record_batches(population)

    def ties(self, batches: Batches) -> Batches:
        simulator = self.simulator()
        for batch in batches:
            yield pa.record_batch(list(simulator.ties(batch["id"].to_numpy()).T.copy()), TIES)


def generate(
    spark: SparkSession,
    model: Model,
    *,
    locations: pd.DataFrame | None = None,
    like: Dataset | None = None,
    **options: Unpack[GenerateKeywords],
) -> Dataset:
    """A synthetic dataset, computed when its stays are used.

    Args:
        locations: another territory for the model's diary.
        like: make one agent per user of this dataset, watched when that user was.
        options: the flags of `ditras generate`, such as `agents=1000`, `start="2025-03-03"`,
            `duration="7d"` and `seed=1`.
    """
    from ditras_spark.engines.spark import SparkEngine

    checked = checked_options(options, has_like=like is not None)
    watched = None if like is None else watched_for(model, users_of(like))
    made = generated_users(SparkEngine(spark), model, locations, watched, checked)
    stays, ties = frame_of(made.stays), None if made.ties is None else frame_of(made.ties)
    return Dataset(stays, made.locations, made.slot_minutes, True, made.details, stays, ties)


def watched_for(model: Model, like: EngineUsers) -> Watched:
    """`agents_like`, for agents that the caller will keep."""
    if model.privacy:
        log.warning(LIKE)
    watched = agents_like(like, model.clock)
    check_like(model, like)
    return watched


def generated_users(
    engine: Engine,
    model: Model,
    locations: pd.DataFrame | None,
    like: Watched | None,
    options: GenerateOptions,
) -> EngineUsers:
    watched = options.watched_slots(model.clock) if like is None else None
    territory = locations_for(model, locations)
    count = (options.agents or 0) if like is None else like.size
    with stage("Building the gravity table"):
        task = _Task(engine.share(build_simulator(model, territory, options).among(count)), watched)
    if like is None:
        assert watched is not None
        check_run(model, *watched)
        by_size = count * watched[1] / _SLOTS_PER_PARTITION
        agents = engine.numbers(count, _partitions(engine, options, count, by_size))
    else:
        by_size = count / _LIKE_AGENTS_PER_PARTITION
        agents = like.agents.spread(_partitions(engine, options, count, by_size), "id")
    stays = agents.map(task, synthetic_stays_schema(territory))
    details = {
        "seed": options.seed,
        "counts": {"users": count},
        provenance.KEY: provenance.carried(territory),
    }
    if model.privacy and like is None and guarantee_holds(model, territory):
        details["privacy"] = {key: model.privacy[key] for key in ("unit", "epsilon", "delta")}
    made = EngineUsers(engine, stays, territory, model.slot_minutes, True, details, is_grouped=True)
    if not model.has_friends:
        return made
    ids = engine.numbers(count, _partitions(engine, options, count, count / _TIED_PER_PARTITION))
    return replace(made, ties=ids.map(task.ties, TIES))


def _partitions(engine: Engine, options: GenerateOptions, agents: int, by_size: float) -> int:
    """Unless set, whole waves of tasks, so that no core idles at the end."""
    cores = engine.cores
    return options.partitions or min(agents, math.ceil(by_size / cores) * cores)
