"""`ditras generate`: from a model to a synthetic dataset."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from pydantic import Field

from ditras_spark.base.guarantee import guarantee
from ditras_spark.base.logs import stage
from ditras_spark.base.model import Model
from ditras_spark.base.schemas import TRANSITIONS
from ditras_spark.base.settings import OutputSettings, PathText, Settings, SlotLength, flag_of
from ditras_spark.base.units import parse_minutes
from ditras_spark.cli.command import Command, Needs
from ditras_spark.engines.datasets import read_users, store_tables
from ditras_spark.engines.table import Engine
from ditras_spark.engines.users import EngineUsers
from ditras_spark.generation.generate import generated_users, observed_for, records_of
from ditras_spark.generation.inputs import open_inputs
from ditras_spark.generation.options import GenerateOptions, population_conflicts
from ditras_spark.generation.scenario import scenario_lines
from ditras_spark.inputs.models import read_model
from ditras_spark.inputs.options import LocationOptions
from ditras_spark.readers.files import paths_among
from ditras_spark.readers.options import LocationFileOptions
from ditras_spark.storage.frames import RECORDS, RECORDS_MAX_GAP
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
    scenario: PathText | None = Field(None, description="TOML file of dated changes")
    slot: SlotLength | None = Field(None, description="slot length without a model (default: 1h)")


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
        found = population_conflicts(values, ())
        if values.get("model") is None:
            if values.get("diary_generator", "md") in ("md", "timegeo"):
                found.append("--model is required, unless --diary-generator is rd or wt.")
            elif values.get("locations") is None and values.get("like") is None:
                found.append("--locations is required without --model.")
        elif values.get("slot") is not None:
            found.append("--slot does not go with --model, which has its own.")
        if values.get("locations") is None:
            found += [
                f"{flag_of(key)} needs --locations." for key in _OF_LOCATIONS if values.get(key)
            ]
        return found


def run(engine: Engine, settings: GenerateSettings) -> list[str]:
    inputs = paths_among(*_inputs(settings))
    with publish_command(engine.spark, settings, "dataset", inputs) as output, ExitStack() as kept:
        like = read_users(engine, settings.like) if settings.like else None
        model = _model(engine, settings, like)
        observed = observed_for(model, like) if like else None
        people = settings.zones, settings.population, settings.scenario
        how = settings.model_dump(include=set(_OF_LOCATIONS))
        opened = open_inputs(engine, model, settings, settings.locations, *people, how)
        agents = generated_users(engine, model, opened, observed, settings, kept)
        with stage("Generating agents"):
            _store(agents, model, settings, output, kept)
    return _summary(output)


def _store(
    agents: EngineUsers, model: Model, settings: GenerateSettings, output: Output, kept: ExitStack
) -> None:
    records = None
    if settings.records:  # so that each agent lives once
        agents = replace(agents, stays=kept.enter_context(agents.stays.kept()))
        records = records_of(agents, model)
    tables = {
        RECORDS: records,
        "stays": agents.stays,
        "ties": agents.ties,
        "users": agents.user_table,
    }
    store_tables(agents, tables, output, by_date=settings.partition_by_date)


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
    if "ties" in counts:
        lines.append(f"They are joined by {counts['ties']:,} ties of friendship.")
    if records := counts.get(RECORDS):
        lines.append(_records_line(records, manifest[RECORDS_MAX_GAP]))
    if privacy := manifest.get("privacy"):
        lines.append(f"They have the model's {guarantee(privacy)}.")
    return [*lines, f"Dataset: {output.target}"]


def _records_line(records: int, max_gap: str) -> str:
    return (
        f"A network would see {records:,} synthetic records of them, from which `prepare` gives "
        f"these stays back with the same --slot and --max-gap {max_gap}."
    )


def _inputs(settings: GenerateSettings) -> list[str]:
    people = settings.zones, settings.population, settings.scenario
    return list(filter(None, (settings.model, settings.locations, settings.like, *people)))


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
        [settings.like] if settings.like else [],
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
        "ditras generate --model diary.csv --locations cells.csv --like real --seed 7 --out moved",
    ),
    streams=True,
    needs=_needs,
)
