"""Measuring synthetic datasets against a real one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import pyarrow as pa
from pydantic import Field

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.base.settings import NamedColumns, Seed, check_table_is_given
from ditras_spark.base.units import format_minutes
from ditras_spark.core.histograms import jensen_shannon
from ditras_spark.core.measures import Histograms
from ditras_spark.core.territory import Zones, Zoning
from ditras_spark.core.ties import Ties
from ditras_spark.engines.datasets import users_of
from ditras_spark.engines.users import EngineUsers
from ditras_spark.evaluation.counts import CountedAreas, RealCounts, Tally
from ditras_spark.evaluation.friends import friend_figures, own_ties
from ditras_spark.evaluation.groups import own_people, real_groups
from ditras_spark.evaluation.measures import measure_beside, measure_halves, split_users
from ditras_spark.evaluation.next_place import Predictors
from ditras_spark.evaluation.results import (
    MEAN,
    REAL_ROW,
    Evaluation,
    Measured,
    Scores,
    floor_of_halves,
)
from ditras_spark.evaluation.routines import (
    MeasuredSample,
    RoutineScores,
    floor_from_halves,
    profile_of,
    routine_scores,
    sample_of,
)
from ditras_spark.inputs.locations import stored_id_column
from ditras_spark.inputs.options import CountedZonesOptions, UserTablesOptions
from ditras_spark.inputs.people import PersonTable, read_attributes
from ditras_spark.inputs.ties import read_ties
from ditras_spark.storage.generated import with_true_claims

if TYPE_CHECKING:
    from ditras_spark.base.tables import TableSource

_SAMPLE_AGENTS = 40

_MOST_RELATIVE_DIFFERENCE = 0.05
_MOST_OBSERVATION_DIVERGENCE_BITS = 0.1
_MOST_USEFUL_FLOOR_BITS = 0.05
CURE = "`ditras generate --like` makes one agent per real user, observed as long."


def evaluate(
    real: Dataset,
    synthetic: Dataset | Mapping[str, Dataset],
    *,
    real_name: str = "real",
    model: Model | None = None,
    ties: TableSource | None = None,
    attributes: TableSource | None = None,
    ties_cols: NamedColumns | None = None,
    attributes_cols: NamedColumns | None = None,
    zones: TableSource | None = None,
    zones_cols: NamedColumns | None = None,
    seed: int = 0,
) -> Evaluation:
    """Compares one synthetic dataset, or several by name, with a real one.

    It takes the paper's nine measures and the counts of people on all users, and seven measures of
    routine on a bounded sample. On that it also trains a next-place predictor.

    Args:
        real_name: what the report calls the real dataset.
        model: what made the agents, for its diary and the page to sign. It changes no figure.
        ties: the real users' pairs of friends, as for `learn`. Generated datasets have their own.
        attributes: the real users' ages, cars or the like, as for `learn`. The report then compares
            groups, by each attribute that the agents have too.
        ties_cols, attributes_cols: as for `learn`.
        zones, zones_cols: as for `flows`. People are then counted by zone, and not by location.
        seed: chooses the sample, and the halves of the real users that give the noise floor.

    Example:
        >>> evaluation = ditras.evaluate(real, synthetic)
        >>> list(evaluation.table().index)
        ['synthetic', 'noise floor']
    """
    given = {"seed": seed, "ties_cols": ties_cols, "attributes_cols": attributes_cols}
    options = EvaluateOptions.checked(given | {"zones_cols": zones_cols})
    named = {"synthetic": synthetic} if isinstance(synthetic, Dataset | EngineUsers) else synthetic
    if not isinstance(named, Mapping) or not named:
        raise ConfigError("synthetic must be a Dataset, or a dict of at least one by name.")
    datasets = {name: users_of(with_true_claims(dataset)) for name, dataset in named.items()}
    users = users_of(with_true_claims(real))
    inputs = open_inputs(users, ties, attributes, zones, options)
    return evaluate_users(users, datasets, real_name, model, options.seed, inputs)


class EvaluateOptions(CountedZonesOptions, UserTablesOptions):
    seed: Seed = Field(0, description="chooses the halves of the real users for the noise floor")


class EvaluateInputs(NamedTuple):
    """What was read about the real users, beside their dataset."""

    ties: Ties | None = None
    attributes: PersonTable | None = None
    zoning: Zoning | None = None


def open_inputs(
    real: EngineUsers,
    ties: TableSource | None,
    attributes: TableSource | None,
    zones: TableSource | None,
    cols: EvaluateOptions,
) -> EvaluateInputs:
    check_table_is_given("attributes", cols.attributes_cols, attributes)
    check_table_is_given("ties", cols.ties_cols, ties)
    people = None
    if attributes is not None:
        people = read_attributes(real.engine, attributes, None, cols.attributes_cols, real)
    pairs = None if ties is None else read_ties(real.engine.spark, ties, cols.ties_cols, real)
    return EvaluateInputs(pairs, people, open_zones(real, zones, cols.zones_cols))


def open_zones(real: EngineUsers, zones: TableSource | None, cols: str | None) -> Zoning | None:
    check_table_is_given("zones", cols, zones)
    if zones is None:
        return None
    from ditras_spark.inputs.zones import read_zones_to_count

    ids = stored_id_column(real.details)
    return read_zones_to_count(real.engine.spark, zones, real.locations, cols, ids)


def evaluate_users(
    real: EngineUsers,
    named: Mapping[str, EngineUsers],
    real_name: str,
    model: Model | None,
    seed: int,
    inputs: EvaluateInputs | None = None,
) -> Evaluation:
    ties, people, zoning = inputs or EvaluateInputs()
    real_ties = own_ties(real_name, real) if ties is None else ties
    with stage(f"Measuring {real_name}"):
        areas = CountedAreas.of(real.locations, zoning)
        (first, second), tallies = measured_halves(real, areas, seed)
        counts = RealCounts.of_halves(areas, *tallies)
        sample = _checked_sample(real_name, real, first + second, seed)
        zones = sample.zones()
        of_real = measured(real_name, real, first + second, sample, zones)
        routine_floor = floor_from_halves(sample, of_real.profile, zones)
    floor = floor_of_halves(second, first) if first.users and second.users else None
    predictors = Predictors(*sample.halves())

    def train_on(name: str, agents: MeasuredSample) -> None:
        predictors.add(name, agents, is_generated=named[name].synthetic)

    evaluation = judge(
        Reference(of_real, counts, zones, floor, routine_floor), named.items(), seed, train_on
    )
    tied = [(REAL_ROW, real, real_ties, of_real)]
    tied += [(n, one, own_ties(n, one), evaluation.synthetic[n]) for n, one in named.items()]
    friends = {}
    for name, dataset, pairs, counted in tied:
        if pairs is not None:
            with stage("Comparing friends with strangers"):
                friends[name] = friend_figures(dataset, pairs, counted.histograms.users, seed)
    evaluation = replace(evaluation, model=model, friends=friends, next_place=predictors.result())
    return with_groups(evaluation, real, named, people)


def with_groups(
    evaluation: Evaluation,
    real: EngineUsers,
    named: Mapping[str, EngineUsers],
    attributes: PersonTable | None,
) -> Evaluation:
    """With no `attributes`, the real users' own count, if they have any."""
    if attributes is None and not any(own_people(*one) for one in named.items()):
        return evaluation
    of_real = real_groups(evaluation.real.name, real, evaluation.real.histograms.users, attributes)
    if of_real is None:
        return evaluation
    groups = {}
    warnings = [*of_real.warnings]
    for name, dataset in named.items():
        if comparison := of_real.compared_with(dataset):
            groups[name] = comparison
        warnings += of_real.warnings_about(name, comparison)
    for warning in warnings:
        log.warning("%s", warning)
    return replace(evaluation, groups=groups, warnings=(*evaluation.warnings, *warnings))


def measured_halves(
    real: EngineUsers, areas: CountedAreas, seed: int
) -> tuple[list[Histograms], list[Tally]]:
    halves = measure_halves(real, seed, areas.counter_for(real))
    users = split_users(real, seed)
    tallies = [Tally.of(half.others, own) for half, own in zip(halves, users, strict=True)]
    return [half.histograms for half in halves], tallies


class Reference(NamedTuple):
    """The real side of a comparison, with what other real users would score."""

    real: Measured
    counts: RealCounts
    zones: Zones
    floor: Scores | None
    routine_floor: RoutineScores | None


def judge(
    reference: Reference,
    synthetic: Iterable[tuple[str, EngineUsers]],
    seed: int,
    on_sample: Callable[[str, MeasuredSample], None],
) -> Evaluation:
    """Measures the datasets in turn, and keeps none, as each may hold a gravity table."""
    real, counts, zones, floor, routine_floor = reference
    results: dict[str, Measured] = {}
    for name, dataset in synthetic:
        with stage(f"Measuring {name}"):
            histograms, others = measure_beside(dataset, counts.areas.counter_for(dataset))
        with stage("Sampling agents"):
            sample = _checked_sample(name, dataset, histograms, seed)
            one = measured(name, dataset, histograms, sample, zones)
            routines = routine_scores(real.profile, one.profile)
            gaps = counts.gaps_to(Tally.of(others, dataset))
            results[name] = replace(one, routines=routines, counts=gaps)
        on_sample(name, sample)
    warnings = tuple(warnings_about(real, results.values(), floor))
    for warning in warnings:
        log.warning("%s", warning)
    evaluation = Evaluation(real, results, floor, warnings, seed, routine_floor=routine_floor)
    return replace(evaluation, sample_stays=results[evaluation.most_realistic].sample_stays)


def _checked_sample(
    name: str, dataset: EngineUsers, histograms: Histograms, seed: int
) -> MeasuredSample:
    if not histograms.stays:
        raise DataError(f"{name} has no stays to measure. Check what made it, and any filter.")
    return sample_of(dataset, histograms, seed)


def measured(
    name: str, dataset: EngineUsers, histograms: Histograms, sample: MeasuredSample, zones: Zones
) -> Measured:
    """No agent is kept if they could be real people, however they were passed."""
    are_agents = dataset.synthetic and pa.types.is_integer(dataset.id_type)
    about = dataset.locations, dataset.slot_minutes, dataset.synthetic, dataset.details
    agents = _first_agents(sample) if are_agents else None
    return Measured(name, histograms, *about, profile_of(sample, zones), agents)


def _first_agents(sample: MeasuredSample) -> pd.DataFrame:
    stays = sample.stays.only(sample.stays.user < _SAMPLE_AGENTS)
    ids = sample.locations["location_id"].to_numpy()[stays.location]
    slots = {"start_slot": stays.start_slot, "end_slot": stays.end_slot}
    return pd.DataFrame({"user_id": stays.user, "location_id": ids, **slots})


def too_few_users(floor: Scores | None) -> bool:
    return floor is None or floor["jensen_shannon"][MEAN] > _MOST_USEFUL_FLOOR_BITS


def warnings_about(
    real: Measured, synthetic: Iterable[Measured], floor: Scores | None
) -> Iterator[str]:
    if floor is None:
        yield f"{real.name} has too few users to split in two, so there is no noise floor."
    elif too_few_users(floor):
        yield (
            f"Samples of {real.name} differ by {floor['jensen_shannon'][MEAN]:.3f} bits: "
            "there are too few users to tell a good model from a poor one."
        )
    for other in synthetic:
        yield from _unequal_observation(real, other)
        yield from _unequal_populations(real, other)
        yield from _unequal_slots(real, other)


def _differ(real: float, other: float) -> bool:
    return abs(other - real) > _MOST_RELATIVE_DIFFERENCE * real


def _unequal_observation(real: Measured, other: Measured) -> Iterator[str]:
    real_hours = real.histograms.observed_hours_per_user
    hours = other.histograms.observed_hours_per_user
    real_spread = real.histograms.tally["watched_hours"]
    spread = other.histograms.tally["watched_hours"]
    if _differ(real_hours, hours):
        cause = f"{hours:,.1f} h a user, against {real_hours:,.1f} h"
    elif jensen_shannon(real_spread, spread) > _MOST_OBSERVATION_DIVERGENCE_BITS:
        cause = "the means agree, but not how the hours are spread over users"
    else:
        return
    yield (
        f"{other.name} and {real.name} were not observed equally long: {cause}. "
        f"Most measures change with the time observed. {CURE}"
    )


def _unequal_populations(real: Measured, other: Measured) -> Iterator[str]:
    if _differ(real.histograms.users, other.histograms.users):
        yield (
            f"{other.name} has {other.histograms.users:,} users and {real.name} has "
            f"{real.histograms.users:,}, so visits per location cannot agree. {CURE}"
        )


def _unequal_slots(real: Measured, other: Measured) -> Iterator[str]:
    if real.slot_minutes != other.slot_minutes:
        yield (
            f"{other.name} has slots of {format_minutes(other.slot_minutes)} and {real.name} of "
            f"{format_minutes(real.slot_minutes)}, so short stays and trips are not comparable. "
            "Prepare the real data with the model's --slot."
        )
