"""The options of generation, and the diary and trajectory generators that they name."""

import importlib
from collections.abc import Callable, Collection, Mapping
from datetime import datetime, timedelta
from functools import partial
from typing import Annotated, Any

import pandas as pd
from pydantic import Field, PlainSerializer, PlainValidator

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.model import Model
from ditras_spark.base.settings import (
    PopulationCols,
    PositiveDuration,
    Seed,
    Settings,
    WallTime,
    ZonesCols,
    config_error,
    flag_of,
    suggestion,
)
from ditras_spark.base.units import Clock, format_minutes, parse_minutes
from ditras_spark.core.territory import Territory
from ditras_spark.models.agents import MOST_SLOTS_PER_AGENT, DiaryGenerator, TrajectoryGenerator
from ditras_spark.models.baselines import epr, latp, rank_epr, sepr, swim, timegeo_diary
from ditras_spark.models.catalogue import family_of
from ditras_spark.models.ditras.diary import random_diary, waiting_time_diary
from ditras_spark.models.family import Run
from ditras_spark.models.options import PAPER_CONSTANTS
from ditras_spark.models.simulator import CheckedDiary, CheckedTrajectory, Simulation

Factory = Callable[[Any], Any]

_DIARY_NAMES = ("md", "rd", "wt", "timegeo")
_TRAJECTORY_NAMES = ("depr", "swim", "latp", "epr", "sepr", "timegeo")
_SCENARIO_NEEDS_DATES = (
    "--scenario does not go with --like. Give --start and --duration, with --agents or --zones."
)


def _name_or_factory(names: tuple[str, ...]) -> PlainValidator:
    def validate(value: object) -> str | Factory:
        if callable(value) or value in names:
            return value
        module, _, attribute = str(value).partition(":")
        if not attribute:
            hint = suggestion(str(value), names)
            raise ValueError(f"{value!r} is none of {', '.join(names)} or MODULE:NAME.{hint}")
        try:
            return getattr(importlib.import_module(module), attribute)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"cannot load {value}: {error}. Is it on PYTHONPATH?") from None

    return PlainValidator(validate)


def _name_of(generator: Any) -> str:
    if isinstance(generator, str):
        return generator
    named = generator if hasattr(generator, "__qualname__") else type(generator)
    return f"{named.__module__}:{named.__qualname__}"


_AS_NAME = PlainSerializer(_name_of, when_used="json")


class GenerateOptions(Settings):
    agents: int | None = Field(None, ge=1, le=10**10, description="how many agents")
    sample: float | None = Field(
        None, gt=0, le=1, description="generate this share of the residents, with weights"
    )
    zones_cols: ZonesCols | None = Field(
        None,
        description="which columns of --zones are location_id, zone, residents, jobs; as zone=TAZ",
    )
    population_cols: PopulationCols | None = Field(
        None,
        description="which columns of --population are user_id, household_id, home_id, zone, "
        "work_id and weight, as household_id=hh",
    )
    start: WallTime | None = Field(None, description="local time, such as 2025-03-03T08:00")
    duration: PositiveDuration | None = Field(None, description="such as 744h or 7d")
    seed: Seed = Field(0, description="the same seed gives the same rows")
    partitions: int | None = Field(
        None, ge=1, description="tasks (default: by size); changes no row"
    )
    records: bool = Field(
        False, description="also write records as a network would see them; needs routines"
    )
    diary_generator: Annotated[str | Factory, _name_or_factory(_DIARY_NAMES), _AS_NAME] = Field(
        "md", description="md, rd, wt, timegeo or MODULE:NAME"
    )
    trajectory_generator: Annotated[
        str | Factory, _name_or_factory(_TRAJECTORY_NAMES), _AS_NAME
    ] = Field("depr", description="depr, swim, latp, epr, sepr, timegeo or MODULE:NAME")
    top_k: int = Field(64, ge=2, le=1024, description="entries a row of the gravity table")
    max_speed_kmh: float | None = Field(
        None, gt=0, description="nobody goes further in a trip than this speed allows in a slot"
    )
    rho: float = Field(
        PAPER_CONSTANTS["rho"], ge=0, le=1, description="d-EPR explores with chance rho * N^-gamma"
    )
    gamma: float = Field(
        PAPER_CONSTANTS["gamma"], ge=0, description="see --rho; N is the number of places so far"
    )
    distance_exponent: float = Field(
        PAPER_CONSTANTS["distance_exponent"], ge=0, le=10, description="of d-EPR's gravity law"
    )
    swim_alpha: float = Field(0.75, ge=0, le=1, description="SWIM's weight of nearness to home")
    latp_exponent: float = Field(1.5, ge=0, le=10, description="of distance in LATP")
    wt_beta: float = Field(0.8, ge=0, le=10, description="exponent of WT's waiting times")
    wt_cutoff: PositiveDuration = Field("17h", description="cutoff of WT's waiting times")

    def observed_slots(self, clock: Clock) -> tuple[int, int]:
        """The first slot and the number of slots."""
        assert self.start is not None and self.duration is not None
        slot = format_minutes(clock.slot_minutes)
        start_slot, minutes = clock.slot_of(self.start), parse_minutes(self.duration)
        slots, rest_minutes = divmod(minutes, clock.slot_minutes)
        if clock.start_of(start_slot) != self.start:
            nearest = clock.start_of(start_slot).isoformat(timespec="minutes")
            raise ConfigError(
                f"--start must be on a boundary of the model's {slot} slots: try {nearest}."
            )
        if rest_minutes:
            raise ConfigError(f"--duration must be a whole number of the model's {slot} slots.")
        if slots > MOST_SLOTS_PER_AGENT:
            raise ConfigError(
                f"--duration is {slots:,} slots of {slot}; the limit is {MOST_SLOTS_PER_AGENT:,}."
            )
        if minutes > (datetime.max - self.start) / timedelta(minutes=1):
            raise ConfigError("--duration ends after the year 9999. Shorten it.")
        return start_slot, slots


def population_conflicts(values: Mapping[str, Any], inputs: Collection[str]) -> list[str]:
    """`inputs` are those given among `like`, `zones`, `population` and `scenario`."""
    given = {*inputs, *(key for key, value in values.items() if value is not None)}
    if "like" in given:
        keys = ("agents", "start", "duration", "zones", "population", "sample")
        found = [
            f"{flag_of(k)} does not go with --like, which sets it." for k in keys if k in given
        ]
        if "scenario" in given:
            found.append(_SCENARIO_NEEDS_DATES)
        return found
    has_people = bool(given & {"zones", "population"})
    required = ("start", "duration") if has_people else ("agents", "start", "duration")
    found = [f"{flag_of(k)} is required without --like." for k in required if k not in given]
    if {"agents", "population"} <= given:
        found.append("--agents does not go with --population. For a part of it, give --sample.")
    elif {"agents", "zones"} <= given and "scenario" not in given:
        found.append(
            "--agents does not go with --zones. For a part of the residents, give --sample."
        )
    elif "sample" in given and ("agents" in given or not has_people):
        found.append("--sample needs --zones or --population, in place of --agents.")
    return found


def checked_options(values: Mapping[str, Any], inputs: Collection[str] = ()) -> GenerateOptions:
    problems = GenerateOptions.problems(values) + population_conflicts(values, inputs)
    if problems:
        raise config_error(problems)
    return GenerateOptions.checked(values)


def build_simulator(model: Model, locations: pd.DataFrame, options: GenerateOptions) -> Simulation:
    run = Run(
        options=options,
        seed=options.seed,
        top_k=options.top_k,
        max_speed_kmh=options.max_speed_kmh,
        is_like=options.agents is None and options.start is None,
        diary=_other_diary(options),
        places=_other_places(options),
    )
    return family_of(model).simulation(model, locations, run)


def _other_diary(options: GenerateOptions) -> Callable[[Model], DiaryGenerator] | None:
    choice = options.diary_generator
    if callable(choice):
        return lambda model: CheckedDiary(choice(model))
    if choice == "wt":
        cutoff_minutes = parse_minutes(options.wt_cutoff)
        return lambda model: waiting_time_diary(model, options.wt_beta, cutoff_minutes)
    if choice == "rd":
        return random_diary
    if choice == "timegeo":
        return timegeo_diary
    return None


def _other_places(options: GenerateOptions) -> Callable[[Territory], TrajectoryGenerator] | None:
    choice = options.trajectory_generator
    if callable(choice):
        return lambda territory: CheckedTrajectory(choice(territory), len(territory))
    if choice == "swim":
        return partial(swim, top_k=options.top_k, alpha=options.swim_alpha)
    if choice == "latp":
        return partial(latp, top_k=options.top_k, exponent=options.latp_exponent)
    returning: dict[str, Any] = {"top_k": options.top_k, "rho": options.rho, "gamma": options.gamma}
    if choice == "epr":
        return partial(epr, **returning)
    if choice == "sepr":
        return partial(sepr, exponent=options.distance_exponent, **returning)
    if choice == "timegeo":
        return partial(rank_epr, **returning)
    return None
