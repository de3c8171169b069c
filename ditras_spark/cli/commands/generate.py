"""`ditras generate`: from a model to a synthetic dataset."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import Field

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.guarantee import guarantee
from ditras_spark.base.logs import stage
from ditras_spark.base.model import Model
from ditras_spark.base.schemas import TRANSITIONS
from ditras_spark.base.settings import OutputSettings, PathText, Settings, SlotLength, flag_of
from ditras_spark.base.units import parse_minutes
from ditras_spark.cli.command import Command, Needs
from ditras_spark.engines.datasets import read_users, store_tables
from ditras_spark.engines.table import Engine, Table
from ditras_spark.engines.users import EngineUsers
from ditras_spark.generation.generate import (
    PlannedRun,
    generated_users,
    observed_for,
    planned_run,
    recording_for,
    records_of,
    records_schema,
)
from ditras_spark.generation.inputs import open_inputs
from ditras_spark.generation.options import GenerateOptions, population_conflicts
from ditras_spark.generation.resuming import (
    STATE_VERSION,
    Earlier,
    check_model,
    models_lived_under,
    open_earlier,
    run_fingerprint,
)
from ditras_spark.generation.scenario import scenario_lines
from ditras_spark.generation.states import ResumableTask
from ditras_spark.inputs.models import read_model
from ditras_spark.inputs.options import LocationOptions
from ditras_spark.models.catalogue import family_of
from ditras_spark.models.people import PersonSimulation
from ditras_spark.readers.files import paths_among
from ditras_spark.readers.options import LocationFileOptions
from ditras_spark.storage.frames import RECORDS, RECORDS_MAX_GAP, TRIPS
from ditras_spark.storage.manifest import STATE
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import Output, publish_command


class _GenerateInputs(Settings):
    model: PathText | None = Field(
        None, description="folder from `ditras learn`, or a transition table; MD needs one"
    )
    locations: PathText | None = Field(None, description="territory (default: the model's)")
    like: PathText | None = Field(
        None, description="dataset: one agent per user, observed when that user was"
    )
    zones: PathText | None = Field(
        None, description="polygons or locations, with their residents and any jobs"
    )
    population: PathText | None = Field(
        None, description="a row a person: id, home, and any household, work and attributes"
    )
    network: PathText | None = Field(
        None, description="today's locations, which take over the model's weights by their ids"
    )
    resumable: bool = Field(False, description="store each agent's state; needs routines")
    resume: PathText | None = Field(
        None, description="a resumable dataset, whose agents live on from its end"
    )
    scenario: PathText | None = Field(None, description="TOML file of dated changes")
    slot: SlotLength | None = Field(None, description="slot length without a model (default: 1h)")


# What decides who the agents are. Beside --resume each may only be repeated.
_OF_BIRTH = ("agents", "sample", "population", "seed")
_EXCLUSIVE = (
    ("resume", "like"),
    ("resumable", "like"),
    ("network", "like"),
    ("network", "locations"),
)
_OF_LOCATIONS = [*LocationOptions.keys(), *LocationFileOptions.keys()]


class GenerateSettings(
    LocationFileOptions, LocationOptions, GenerateOptions, OutputSettings, _GenerateInputs
):
    location_col: str | None = None  # without help it is no flag: there are no records here
    lat_col: str | None = Field(None, description="the locations' latitude")
    lon_col: str | None = Field(None, description="the locations' longitude")
    x_col: str | None = Field(None, description="the locations' metres east on a plane")
    y_col: str | None = Field(None, description="the locations' metres north on a plane")
    relevance_col: str | None = Field(None, description="the locations' weight; none for equal")
    partition_by_date: bool = Field(False, description="store stays in a folder per start date")

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        is_resumed = values.get("resume") is not None
        found = [] if is_resumed else population_conflicts(values, ())
        if is_resumed and values.get("duration") is None:
            found.append("--resume needs --duration, such as 1d.")
        found += [
            f"{flag_of(key)} does not go with {flag_of(other)}."
            for key, other in _EXCLUSIVE
            if values.get(key) and values.get(other)
        ]
        if values.get("model") is None and not is_resumed:
            if values.get("diary_generator", "md") in ("md", "timegeo"):
                found.append("--model is required, unless --diary-generator is rd or wt.")
            elif values.get("locations") is None and values.get("like") is None:
                found.append("--locations is required without --model.")
        elif values.get("slot") is not None:
            found.append("--slot does not go with --model, which has its own.")
        if values.get("locations") is None and values.get("network") is None:
            found += [
                f"{flag_of(key)} needs --locations." for key in _OF_LOCATIONS if values.get(key)
            ]
        return found


def run(engine: Engine, settings: GenerateSettings) -> list[str]:
    inputs = paths_among(*_inputs(settings))
    with publish_command(engine.spark, settings, "dataset", inputs) as output, ExitStack() as kept:
        earlier = open_earlier(engine, settings.resume) if settings.resume else None
        if earlier is not None:
            settings = _going_on_from(earlier, settings, engine)
            output.manifest["settings"] = settings.as_json()
        like = read_users(engine, settings.like) if settings.like else None
        model = _model(engine, settings, like)
        _check_resuming(model, settings, earlier)
        observed = observed_for(model, like) if like else None
        people = settings.zones, None if earlier else settings.population, settings.scenario
        how = settings.model_dump(include=set(_OF_LOCATIONS))
        opened = open_inputs(
            engine, model, settings, settings.locations, *people, how, settings.network, earlier
        )
        if settings.resumable:
            planned = planned_run(engine, model, opened, None, settings, is_resumable=True)
            with stage("Generating agents"):
                _store_resumable(planned, model, settings, output)
            output.manifest[STATE] = _state_facts(planned, model, settings, earlier)
        else:
            agents = generated_users(engine, model, opened, observed, settings, kept)
            with stage("Generating agents"):
                _store(agents, model, settings, output, kept)
    return _summary(output)


def _going_on_from(
    earlier: Earlier, settings: GenerateSettings, engine: Engine
) -> GenerateSettings:
    """With all that the earlier run settles."""
    born_with = earlier.facts["born_with"]
    for key in _OF_BIRTH:
        if key in settings.model_fields_set and getattr(settings, key) not in (
            None,
            born_with[key],
        ):
            was = f"with {flag_of(key)} {born_with[key]}"
            if born_with[key] is None:
                was = f"without {flag_of(key)}"
            raise ConfigError(
                f"The agents in {earlier.folder} were born {was}, and stay who they are. Give the "
                "same, or for other people start anew without --resume."
            )
    if settings.start not in (None, earlier.end):
        raise ConfigError(
            f"{earlier.folder} ends at {earlier.end:%Y-%m-%d %H:%M}, so its agents cannot go on "
            f"from --start {settings.start:%Y-%m-%d %H:%M}. Leave that out, or resume the run that "
            "ends then."
        )
    model = settings.model or earlier.manifest["settings"]["model"]
    if settings.model is None and not storage_path(engine.spark, model).exists():
        raise ConfigError(f"The model of {earlier.folder} is not in {model}. Add --model.")
    settled = {"start": earlier.end, "seed": born_with["seed"], "model": model, "resumable": True}
    return settings.model_copy(update=settled)


def _check_resuming(model: Model, settings: GenerateSettings, earlier: Earlier | None) -> None:
    family = family_of(model)
    if settings.resumable and not family.takes_persons:
        raise ConfigError(
            f"--resumable and --resume need a model of routines, and this is {family.name}. Learn "
            "one with --routines."
        )
    if earlier is not None:
        check_model(earlier, model)


def _store(
    agents: EngineUsers, model: Model, settings: GenerateSettings, output: Output, kept: ExitStack
) -> None:
    records = None
    if settings.records:  # so that each agent lives once
        agents = replace(agents, stays=kept.enter_context(agents.stays.kept()))
        records = records_of(agents, model)
    _store_tables(agents, records, settings, output)


def _store_resumable(
    planned: PlannedRun, model: Model, settings: GenerateSettings, output: Output
) -> None:
    agents = planned.users
    assert agents.user_table is not None and isinstance(planned.simulation, PersonSimulation)
    recording = recording_for(agents, model) if settings.records else None
    task = ResumableTask(planned.task, agents.user_table.schema, recording)
    task.states(planned.agents, planned.simulation.state_schema).write(output.folder / STATE)
    read = partial(agents.engine.read, output.folder / STATE)
    records = task.records(read, records_schema(agents)) if recording else None
    stays = task.stays(read, agents.stays.schema)
    stored = replace(agents, stays=stays, user_table=task.user_table(read))
    if (trips := agents.trips()) is not None:
        stored = replace(stored, trips=partial(task.trips, read, trips.schema))
    _store_tables(stored, records, settings, output)


def _store_tables(
    agents: EngineUsers, records: Table | None, settings: GenerateSettings, output: Output
) -> None:
    tables = {
        RECORDS: records,
        "stays": agents.stays,
        "ties": agents.ties,
        TRIPS: agents.trips(),
        "users": agents.user_table,
    }
    store_tables(agents, tables, output, by_date=settings.partition_by_date)


def _state_facts(
    planned: PlannedRun, model: Model, settings: GenerateSettings, earlier: Earlier | None
) -> dict[str, Any]:
    assert isinstance(planned.simulation, PersonSimulation)
    end = model.clock.start_of(sum(settings.observed_slots(model.clock)))
    born_with = settings.model_dump(include=set(_OF_BIRTH))
    facts = {
        "version": STATE_VERSION,
        "end": f"{end:%Y-%m-%d %H:%M}",
        "resumed_from": earlier.facts["fingerprint"] if earlier else None,
        "models": models_lived_under(earlier, model),
        "born_with": earlier.facts["born_with"] if earlier else born_with,
        "shared": planned.simulation.shared_state,
    }
    agents = planned.users
    others = settings.start, settings.max_speed_kmh, agents.details["counts"]
    return facts | {"fingerprint": run_fingerprint(facts, agents.locations, *others)}


def _summary(output: Output) -> list[str]:
    manifest = output.manifest
    counts = manifest["counts"]
    lines = [
        f"Generated {counts['users']:,} synthetic agents with {counts['stays']:,} stays "
        f"({counts['stays'] / counts['users']:.1f} an agent) on {counts['locations']:,} locations."
    ]
    if "people" in counts:
        lines.append(f"By their weights they stand for {counts['people']:,}.")
    lines += scenario_lines(manifest)
    if TRIPS in counts:
        lines.append(f"Their {counts[TRIPS]:,} trips are in {TRIPS}/.")
    if "ties" in counts:
        lines.append(f"They are joined by {counts['ties']:,} ties of friendship.")
    if STATE in manifest:
        lines += _state_lines(manifest)
    elif records := counts.get(RECORDS):
        lines.append(_records_line(records, manifest[RECORDS_MAX_GAP]))
    if privacy := manifest.get("privacy"):
        models = len(manifest[STATE]["models"]) if STATE in manifest else 1
        whose = "the model's" if models == 1 else f"from their {models} models together"
        lines.append(f"They have {whose} {guarantee(privacy)}.")
    return [*lines, f"Dataset: {output.target}"]


def _state_lines(manifest: Mapping[str, Any]) -> list[str]:
    lines = [f"With --resume they live on from {manifest[STATE]['end']}."]
    if records := manifest["counts"].get(RECORDS):
        lines.append(f"A network would see {records:,} synthetic records of them.")
    return lines


def _records_line(records: int, max_gap: str) -> str:
    return (
        f"A network would see {records:,} synthetic records of them, from which `prepare` gives "
        f"these stays back with the same --slot and --max-gap {max_gap}."
    )


def _inputs(settings: GenerateSettings) -> list[str]:
    people = settings.zones, settings.population, settings.scenario
    places = settings.locations, settings.network
    return list(filter(None, (settings.model, settings.like, settings.resume, *places, *people)))


def _model(engine: Engine, settings: GenerateSettings, like: EngineUsers | None) -> Model:
    if settings.model:
        return read_model(settings.model, spark=engine.spark)
    default_minutes = like.slot_minutes if like else 60
    slot_minutes = parse_minutes(settings.slot) if settings.slot else default_minutes
    return Model(
        TRANSITIONS.empty_table().to_pandas(), like.locations if like else None, slot_minutes
    )


def _needs(settings: GenerateSettings) -> Needs:
    """A user's own generator may not expect threads: on Spark each has a process to itself."""
    return Needs(
        [*_inputs(settings), settings.out],
        list(filter(None, [settings.like, settings.resume])),
        "--partition-by-date needs Spark" if settings.partition_by_date else "",
        callable(settings.diary_generator) or callable(settings.trajectory_generator),
    )


COMMAND = Command(
    GenerateSettings,
    run,
    examples=(
        "ditras generate --model model --agents 10000 --start 2025-03-03 --duration 7d --out week",
        "ditras generate --model model --like real --out twins",
        "ditras generate --model model --zones z.csv --start 2025-03-03 --duration 1d --out city",
        "ditras generate --resume monday --duration 1d --out tuesday",
        "ditras generate --model diary.csv --locations cells.csv --like real --seed 7 --out moved",
    ),
    streams=True,
    needs=_needs,
)
