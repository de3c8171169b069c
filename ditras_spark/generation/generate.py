"""Generation: each partition runs the simulator on its agents."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack, overload

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base import provenance
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.guarantee import LIKE, POPULATION
from ditras_spark.base.keywords import GenerateKeywords
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.base.readings import UNUSED_IDS
from ditras_spark.base.schemas import (
    TIES,
    WALL_TIME,
    id_array,
    location_id_type,
    record_columns,
    synthetic_stays_schema,
    synthetic_users_schema,
    trips_schema,
)
from ditras_spark.base.tables import session_and_argument
from ditras_spark.base.units import Clock, format_minutes, parse_minutes
from ditras_spark.core import coverage
from ditras_spark.core.arrays import Mask, sparse
from ditras_spark.core.record_timing import DEFAULT_MAX_GAP, NO_RECORD, SlotTraces
from ditras_spark.core.stays import row_format
from ditras_spark.core.threads import map_in_threads
from ditras_spark.core.users import Batches, UserBatch, id_keys
from ditras_spark.engines.datasets import engine_of, frame_of, user_frame_of, users_of
from ditras_spark.engines.local import LocalTable
from ditras_spark.engines.table import Engine, Table
from ditras_spark.engines.users import EngineUsers
from ditras_spark.generation.attributes import Attributes
from ditras_spark.generation.inputs import (
    GenerateInputs,
    ScenarioSource,
    guarantee_holds,
    names_given,
    open_inputs,
    own_inputs,
)
from ditras_spark.generation.options import GenerateOptions, build_simulator, checked_options
from ditras_spark.generation.people import Observed, agents_like, roster_for, with_jobs
from ditras_spark.generation.resuming import guarantee_of_all
from ditras_spark.generation.rosters import Roster, numbered
from ditras_spark.generation.scenario import REACH, Setting, counted_reach
from ditras_spark.generation.states import Recording
from ditras_spark.generation.tasks import BORN, Task, TaskInputs, only_trips
from ditras_spark.models.agents import batches, observed_throughout
from ditras_spark.models.catalogue import family_of
from ditras_spark.models.people import Change, Holiday, PersonSimulation, sunday_for
from ditras_spark.models.simulator import Simulation
from ditras_spark.storage.frames import RECORDS_MAX_GAP, further_columns
from ditras_spark.storage.generated import remembered

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from ditras_spark.base.tables import LocalFrame, TableSource

# A few seconds of work: cheap to retry, and long beside a task's start.
_SLOTS_PER_PARTITION = 50_000_000
_LIKE_AGENTS_PER_PARTITION = 50_000
_TIED_PER_PARTITION = 1_000_000

_BREAKS = pa.schema({"slots": pa.int64()})


@overload
def generate(
    spark: SparkSession,
    model: Model,
    *,
    locations: LocalFrame | DataFrame | None = None,
    like: Dataset[DataFrame] | None = None,
    zones: TableSource | None = None,
    population: TableSource | None = None,
    scenario: ScenarioSource | None = None,
    **options: Unpack[GenerateKeywords],
) -> Dataset[DataFrame]: ...


@overload
def generate(
    model: Model,
    *,
    locations: LocalFrame | DataFrame | None = None,
    like: Dataset[pd.DataFrame] | None = None,
    zones: TableSource | None = None,
    population: TableSource | None = None,
    scenario: ScenarioSource | None = None,
    **options: Unpack[GenerateKeywords],
) -> Dataset[pd.DataFrame]: ...


def generate(  # type: ignore[misc]
    spark: Any = None,
    model: Any = None,
    *,
    locations: Any = None,
    like: Dataset | None = None,
    zones: Any = None,
    population: Any = None,
    scenario: ScenarioSource | None = None,
    **options: Unpack[GenerateKeywords],
) -> Dataset:
    """A synthetic dataset. A seed gives the same rows with a session and without.

    `generate(model, ...)` computes the stays now, in pandas. `generate(spark, model, ...)` gives
    stays on Spark, which are computed when they are used. `users` has the agents' home and work.

    Args:
        locations: another territory for the model's diary.
        like: make one agent per user of this dataset, observed when that user was.
        zones: a path or a table with each zone's `residents`, and optionally its `jobs`.
        population: a path or a table with a row for each person.
        scenario: a TOML file of changes, or the same as a dict. These three need routines.
        options: the flags of `ditras generate`, such as `agents=1000`, `start="2025-03-03"`,
            `duration="7d"` and `seed=1`. With `records=True` the dataset has `records` too.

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
    given = names_given(zones=zones, population=population, scenario=scenario, like=like)
    checked = checked_options(options, given)
    observed = None if like is None else observed_for(model, _users_beside(spark, like))
    engine = engine_of(spark)
    inputs = open_inputs(engine, model, checked, locations, zones, population, scenario)
    made = generated_users(engine, model, inputs, observed, checked)
    records = None
    if checked.records and spark is None:
        made = replace(made, stays=LocalTable.of(made.stays.collected()))  # so each lives once
    if checked.records:
        records = frame_of(records_of(made, model))
    stays = frame_of(made.stays)
    agents = Dataset(
        stays,
        made.locations,
        made.slot_minutes,
        synthetic=True,
        details=made.details,
        grouped_stays=stays,
        ties=None if made.ties is None else frame_of(made.ties),
        users=None if made.user_table is None else user_frame_of(made.user_table),
        records=records,
        trips=None if (trips := made.trips()) is None else frame_of(trips),
    )
    return remembered(agents)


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


def observed_for(model: Model, like: EngineUsers) -> Observed:
    """`agents_like`, for agents that the caller will keep."""
    if model.privacy:
        log.warning(LIKE)
    observed = agents_like(like, model.clock)
    _check_like(model, like)
    return observed


def generated_users(
    engine: Engine,
    model: Model,
    inputs: GenerateInputs | None,
    like: Observed | None,
    options: GenerateOptions,
    kept: ExitStack | None = None,
) -> EngineUsers:
    """With no `inputs`, the agents live on the model's own territory.

    For as long as `kept` is open, their births are not repeated for each table that is used.
    """
    return planned_run(engine, model, inputs or own_inputs(model), like, options, kept).users


class PlannedRun(NamedTuple):
    """`agents` has a row for each, as `task` takes them. No table of `users` is computed yet."""

    users: EngineUsers
    agents: Table
    task: Task
    simulation: Simulation


def planned_run(
    engine: Engine,
    model: Model,
    inputs: GenerateInputs,
    like: Observed | None,
    options: GenerateOptions,
    kept: ExitStack | None = None,
    *,
    is_resumable: bool = False,
) -> PlannedRun:
    observed = options.observed_slots(model.clock) if like is None else None
    territory, zoning, scenario = inputs.territory, inputs.zoning, inputs.scenario
    with stage("Building the gravity table"):
        simulation = build_simulator(model, territory, options)
    if like is not None:
        roster = numbered(like.size, partial(like.agents.spread, key="id"))
    else:
        roster = roster_for(engine, inputs, simulation, options)
    drawn: Mapping[str, pa.Array] = {}
    if isinstance(simulation, PersonSimulation) and inputs.earlier is not None:
        simulation = simulation.with_shared_state(inputs.earlier.facts["shared"])
    elif isinstance(simulation, PersonSimulation):
        drawn = simulation.attribute_values
    simulation = simulation.among(roster.size)
    users_schema = _users_schema(territory, roster, drawn)
    if observed is not None:
        _check_hours(model, *observed)
    if isinstance(simulation, PersonSimulation) and observed is not None:
        further = pa.schema(map(users_schema.field, further_columns(users_schema.names)))
        attributes = Attributes(further, roster.listed, drawn)
        setting = Setting(id_array(territory), zoning, attributes, model.clock, *observed)
        changes = [] if scenario is None else setting.changes_of(scenario)
        _check_holidays(model, changes)
        if inputs.earlier is None:
            simulation = with_jobs(simulation, zoning, roster, engine)
        simulation = simulation.under(changes)
    task = Task(engine.share(TaskInputs(simulation, roster.read)), observed)
    by_size = roster.size / _LIKE_AGENTS_PER_PARTITION
    if observed is not None:
        by_size = roster.size * observed[1] / _SLOTS_PER_PARTITION
    agents = roster.rows(_partitions(engine, options, roster.size, by_size))
    if kept is not None and isinstance(simulation, PersonSimulation):
        born = agents.map(task.births, pa.schema([*agents.schema, *BORN]))
        with stage("Choosing homes and workplaces"):
            agents = kept.enter_context(born.kept())
    details = _details(model, inputs, like, options, roster)
    if scenario is not None:
        details[REACH] = counted_reach(scenario, agents, task, may_be_idle=is_resumable)
        details["scenario"] = scenario.as_json()
    stays_schema = synthetic_stays_schema(territory).set(0, users_schema.field("user_id"))
    made = EngineUsers(
        engine,
        agents.map(task.stays, stays_schema),
        territory,
        model.slot_minutes,
        synthetic=True,
        details=details,
        is_grouped=True,
        user_table=agents.map(partial(task.users, schema=users_schema), users_schema),
    )
    if isinstance(simulation, PersonSimulation) and simulation.makes_trips:
        made = _with_trips(made, agents, task, kept)
    if family_of(model).makes_ties:
        partitions = _partitions(engine, options, roster.size, roster.size / _TIED_PER_PARTITION)
        made = replace(made, ties=engine.numbers(roster.size, partitions).map(task.ties, TIES))
    return PlannedRun(made, agents, task, simulation)


def _with_trips(
    made: EngineUsers, agents: Table, task: Task, kept: ExitStack | None
) -> EngineUsers:
    """While `kept` is open, each agent lives once for both tables."""
    of_trips = trips_schema(made.id_type, location_id_type(made.locations)).remove(0)
    schema = pa.schema([*made.stays.schema, *of_trips])
    both = agents.map(partial(task.stays_with_trips, schema=schema), schema)
    if kept is not None:
        with stage("Generating agents and their trips"):
            both = kept.enter_context(both.kept())
        made = replace(made, stays=both.select(*made.stays.schema.names))
    return replace(made, trips=partial(only_trips, both))


def _details(
    model: Model,
    inputs: GenerateInputs,
    like: Observed | None,
    options: GenerateOptions,
    roster: Roster,
) -> dict[str, Any]:
    details: dict[str, Any] = {
        "seed": options.seed,
        "counts": {"users": roster.size},
        provenance.KEY: provenance.carried(inputs.territory),
    }
    if inputs.unused_ids:
        details[UNUSED_IDS] = [*inputs.unused_ids]
    if roster.people != roster.size:
        details["counts"]["people"] = round(roster.people)
    if options.records:
        details[RECORDS_MAX_GAP] = _max_gap_for(like, model.clock)
    if model.privacy and inputs.population is not None:
        log.warning(POPULATION)
    elif model.privacy and like is None and guarantee_holds(model, inputs.territory, inputs.zoning):
        if inputs.earlier is None:
            details["privacy"] = {key: model.privacy[key] for key in ("unit", "epsilon", "delta")}
        elif privacy := guarantee_of_all(inputs.earlier, model):
            details["privacy"] = privacy
    return details


def _users_schema(
    territory: pd.DataFrame, roster: Roster, drawn: Mapping[str, pa.Array]
) -> pa.Schema:
    """The columns of all users, then the roster's own, then those that the model draws."""
    types = {
        field.name: field.type for field in (*synthetic_users_schema(territory), *roster.columns)
    }
    for name, values in drawn.items():
        types.setdefault(name, values.type)
    return pa.schema(types)


def _partitions(engine: Engine, options: GenerateOptions, agents: int, by_size: float) -> int:
    """Unless set, whole waves of tasks, so that no core idles at the end."""
    cores = engine.cores
    return options.partitions or min(agents, math.ceil(by_size / cores) * cores)


def generate_in_process(
    model: Model, *, locations: LocalFrame | None = None, **options: Unpack[GenerateKeywords]
) -> pd.DataFrame:
    """The rows that `generate` gives, made on this machine's cores and sorted by user and time.

    `agents`, `start` and `duration` are required; the other options are those of `generate`.
    All rows are held in memory, at 48 bytes each.

    Example:
        >>> stays = ditras.generate_in_process(model, agents=50, start="2025-04-07", duration="2d")
        >>> stays["user_id"].nunique()
        50
    """
    checked = checked_options(options)
    if checked.records:
        raise ConfigError("This gives stays alone. For records, use generate(model, records=True).")
    observed = checked.observed_slots(model.clock)
    _check_hours(model, *observed)
    agents = checked.agents or 0
    territory = open_inputs(engine_of(None), model, checked, locations).territory
    simulator = build_simulator(model, territory, checked).among(agents)
    population = observed_throughout(np.arange(agents), *observed)
    rows = simulator.row_format
    parts = map_in_threads(
        lambda batch: rows.record_batch(*simulator.stays(batch)), batches(population)
    )
    return _in_pandas(pa.Table.from_batches(parts))


def _in_pandas(table: pa.Table) -> pd.DataFrame:
    """Joined by numpy, which asks for huge pages: Arrow's own copy is bound by page faults."""

    def joined(column: pa.ChunkedArray) -> NDArray[Any]:
        return np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks])

    columns = map_in_threads(joined, table.columns)
    return pd.DataFrame(dict(zip(table.column_names, columns, strict=True)), copy=False)


def _check_hours(model: Model, start_slot: int, slots: int) -> None:
    if _covers_part_of_week(model):
        wanted = coverage.hours_between(start_slot, start_slot + slots, model.clock)
        _warn_of_unseen_hours(model, wanted)


def _check_holidays(model: Model, changes: Iterable[Change]) -> None:
    if any(isinstance(change, Holiday) and change.days for change in changes):
        _check_hours(model, sunday_for(0, model.clock), model.clock.slots_per_day)


def _check_like(model: Model, like: EngineUsers) -> None:
    if not _covers_part_of_week(model):
        return
    clock = like.clock
    counts = like.count(lambda batch: {"users": sparse(coverage.users_by_hour(batch.stays, clock))})
    users = counts["users"].dense(coverage.WEEK_HOURS)
    _warn_of_unseen_hours(model, coverage.covered_hours(users, model.details.get("least_users", 1)))


def _covers_part_of_week(model: Model) -> bool:
    """Models of the first releases, and transition tables, do not say."""
    entries = model.details.get(coverage.KEY)
    return entries is not None and not coverage.from_entries(entries).all()


def _warn_of_unseen_hours(model: Model, wanted: Mask) -> None:
    covered = coverage.from_entries(model.details[coverage.KEY])
    if (unseen := wanted & ~covered).any():
        log.warning(
            f"The model's data covered only {coverage.in_words(covered)}. What its agents do on "
            f"{coverage.in_words(unseen)} is a guess. Generate the covered hours alone, or learn "
            "from records of the whole week."
        )


def _max_gap_for(like: Observed | None, clock: Clock) -> str:
    """The `--max-gap` that fills each silence within the agents' traces, and no break in them."""
    slots = parse_minutes(DEFAULT_MAX_GAP) // clock.slot_minutes
    if like is not None:
        shortest = like.agents.map(_shortest_breaks, _BREAKS).first(1, ["slots"])["slots"]
        slots = min([slots, *(silent - 1 for silent in shortest.to_pylist())])
    return format_minutes(slots * clock.slot_minutes)


def _shortest_breaks(batches: Batches) -> Batches:
    for batch in batches:
        edges = batch["edges"]
        starts, ends = edges.flatten().to_numpy().reshape(-1, 2).T
        agent = np.repeat(np.arange(len(edges)), edges.value_lengths().to_numpy() // 2)
        breaks = (starts[1:] - ends[:-1])[agent[1:] == agent[:-1]]
        if len(breaks):
            yield pa.record_batch([[breaks.min()]], _BREAKS)


def with_any_records(agents: EngineUsers, model: Model, like: Observed) -> EngineUsers:
    """For judging them. The records are made when they are counted, if the model can."""
    if not family_of(model).makes_records(model):
        return agents
    timed = replace(
        agents, details={**agents.details, RECORDS_MAX_GAP: _max_gap_for(like, model.clock)}
    )
    return replace(agents, records=partial(records_of, timed, model))


def recording_for(agents: EngineUsers, model: Model) -> Recording:
    most_silent_slots = parse_minutes(agents.details[RECORDS_MAX_GAP]) // agents.slot_minutes
    return Recording(family_of(model).recorder(model), most_silent_slots)


def records_schema(agents: EngineUsers) -> pa.Schema:
    types = {field.name: field.type for field in synthetic_stays_schema(agents.locations)}
    types |= {"user_id": agents.id_type, "time": WALL_TIME}
    return pa.schema({name: types[name] for name in record_columns(agents.axes)})


def records_of(agents: EngineUsers, model: Model) -> Table:
    """Of agents that were generated with `records`. An agent's follow from its stays and its id."""
    recorder, most_silent_slots = recording_for(agents, model)
    clock = agents.clock
    seed = agents.details["seed"]
    fetch = agents.engine.share(row_format(agents.locations, clock, agents.id_type))
    schema = records_schema(agents)

    def columns(batch: UserBatch) -> Iterator[dict[str, Any]]:
        stays = batch.stays
        traces = SlotTraces.of(stays, clock.slot_seconds, most_silent_slots)
        no_earlier = np.full(len(batch.ids), NO_RECORD)
        for stay, time_s in recorder(traces, id_keys(batch.ids), seed, no_earlier):
            user_ids = batch.ids.take(stays.user[stay])
            values = fetch().record_columns(user_ids, stays.location[stay], time_s)
            yield dict(zip(schema.names, values, strict=True))

    return agents.map(columns, schema)
