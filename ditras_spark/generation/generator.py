"""Generation: each partition runs the simulator on its agents."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base import provenance
from ditras_spark.base.calls import session_and_argument
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.guarantee import LIKE
from ditras_spark.base.keywords import GenerateKeywords
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.base.schemas import TIES, synthetic_stays_schema, synthetic_users_schema
from ditras_spark.core.rows import anchor_columns
from ditras_spark.core.users import Batches
from ditras_spark.engines.datasets import frame_of, user_frame_of, users_of
from ditras_spark.engines.interface import Engine
from ditras_spark.engines.local import LocalEngine
from ditras_spark.engines.users import EngineUsers
from ditras_spark.generation.coverage import check_like, check_run
from ditras_spark.generation.generators import build_simulator
from ditras_spark.generation.like import Watched, agents_like
from ditras_spark.generation.options import GenerateOptions, checked_options
from ditras_spark.generation.placement import guarantee_holds, locations_for
from ditras_spark.models.catalogue import family_of
from ditras_spark.models.simulation.population import (
    Population,
    watched_between,
    watched_throughout,
)
from ditras_spark.models.simulation.simulator import Simulation

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from ditras_spark.base.tables import LocalFrame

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
            yield from simulator.record_batches(self._population(batch))

    def users(self, batches: Batches, schema: pa.Schema) -> Batches:
        simulator = self.simulator()
        for batch in filter(len, batches):
            population = self._population(batch)
            places = anchor_columns(
                simulator.anchors(population), simulator.row_format.location_ids
            )
            columns = {"user_id": population.ids, **places, "weight": np.ones(len(batch))}
            yield pa.RecordBatch.from_pydict(columns, schema)

    def ties(self, batches: Batches) -> Batches:
        simulator = self.simulator()
        for batch in batches:
            yield pa.record_batch(list(simulator.ties(batch["id"].to_numpy()).T.copy()), TIES)

    def _population(self, batch: pa.RecordBatch) -> Population:
        ids = batch["id"].to_numpy()
        if self.watched_slots is None:
            return watched_between(ids, batch["edges"])
        return watched_throughout(ids, *self.watched_slots)


@overload
def generate(
    spark: SparkSession,
    model: Model,
    *,
    locations: LocalFrame | DataFrame | None = None,
    like: Dataset[DataFrame] | None = None,
    **options: Unpack[GenerateKeywords],
) -> Dataset[DataFrame]: ...


@overload
def generate(
    model: Model,
    *,
    locations: LocalFrame | DataFrame | None = None,
    like: Dataset[pd.DataFrame] | None = None,
    **options: Unpack[GenerateKeywords],
) -> Dataset[pd.DataFrame]: ...


def generate(  # type: ignore[misc]
    spark: Any = None,
    model: Any = None,
    *,
    locations: Any = None,
    like: Dataset | None = None,
    **options: Unpack[GenerateKeywords],
) -> Dataset:
    """A synthetic dataset. A seed gives the same rows with a session and without.

    `generate(model, ...)` computes the stays now, in pandas. `generate(spark, model, ...)` gives
    stays on Spark, which are computed when they are used. `users` has the agents' home and work.

    Args:
        locations: another territory for the model's diary.
        like: make one agent per user of this dataset, watched when that user was.
        options: the flags of `ditras generate`, such as `agents=1000`, `start="2025-03-03"`,
            `duration="7d"` and `seed=1`.

    Example:
        >>> agents = ditras.generate(model, agents=50, start="2025-04-07", duration="2d", seed=1)
        >>> agents.stays["user_id"].nunique()
        50
        >>> twins = ditras.generate(model, like=real)
    """
    spark, model = session_and_argument(spark, model, "model")
    if not isinstance(model, Model):
        raise ConfigError(
            f"A Model is needed, not {type(model).__name__}. `learn` makes one from a dataset, and "
            "`read_model` opens a stored one."
        )
    checked = checked_options(options, has_like=like is not None)
    watched = None if like is None else watched_for(model, _users_beside(spark, like))
    made = generated_users(_engine_of(spark), model, locations, watched, checked)
    stays = frame_of(made.stays)
    return Dataset(
        stays,
        made.locations,
        made.slot_minutes,
        synthetic=True,
        details=made.details,
        grouped_stays=stays,
        ties=None if made.ties is None else frame_of(made.ties),
        users=None if made.user_table is None else user_frame_of(made.user_table),
    )


def _engine_of(spark: SparkSession | None) -> Engine:
    if spark is None:
        return LocalEngine()
    from ditras_spark.engines.spark import SparkEngine

    return SparkEngine(spark)


def _users_beside(spark: SparkSession | None, like: Dataset) -> EngineUsers:
    """The agents are made where these users are, so the call must ask for that."""
    users = users_of(like)
    if spark is None and users.engine.spark is not None:
        raise ConfigError("`like` is on Spark, so give the session: generate(spark, model, ...).")
    if spark is not None and users.engine.spark is None:
        raise ConfigError(
            "`like` is in pandas, so leave out the session: generate(model, ...). To stay on "
            "Spark, store it with write_dataset and open it with read_dataset(spark, path)."
        )
    return users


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
    users_schema = synthetic_users_schema(territory)
    user_table = agents.map(partial(task.users, schema=users_schema), users_schema)
    details = {
        "seed": options.seed,
        "counts": {"users": count},
        provenance.KEY: provenance.carried(territory),
    }
    if model.privacy and like is None and guarantee_holds(model, territory):
        details["privacy"] = {key: model.privacy[key] for key in ("unit", "epsilon", "delta")}
    made = EngineUsers(
        engine,
        stays,
        territory,
        model.slot_minutes,
        synthetic=True,
        details=details,
        is_grouped=True,
        user_table=user_table,
    )
    if not family_of(model).makes_ties:
        return made
    ids = engine.numbers(count, _partitions(engine, options, count, count / _TIED_PER_PARTITION))
    return replace(made, ties=ids.map(task.ties, TIES))


def _partitions(engine: Engine, options: GenerateOptions, agents: int, by_size: float) -> int:
    """Unless set, whole waves of tasks, so that no core idles at the end."""
    cores = engine.cores
    return options.partitions or min(agents, math.ceil(by_size / cores) * cores)
