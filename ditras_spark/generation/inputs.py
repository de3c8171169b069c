"""What a run is given beside its model: opened, and checked against the model and its guarantee.

Executors import this package and have no need of the readers, so each is loaded where it is used.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.base.provenance import (
    NOISY,
    TABLE,
    Provenance,
    carried,
    provenance_in_words,
    provenance_of,
    with_provenance,
)
from ditras_spark.base.readings import UNUSED_IDS, IdColumn
from ditras_spark.base.schemas import VALID_TO
from ditras_spark.base.settings import check_table_is_given
from ditras_spark.core.arrays import Integers, Mask
from ditras_spark.core.network import in_service_until, successors, with_weights_of
from ditras_spark.core.territory import Zoning
from ditras_spark.engines.table import Engine
from ditras_spark.generation.options import GenerateOptions
from ditras_spark.generation.resuming import Earlier
from ditras_spark.generation.scenario import Scenario
from ditras_spark.generation.scenario_file import changes_in
from ditras_spark.models.catalogue import family_of
from ditras_spark.storage.paths import read_toml, storage_path

if TYPE_CHECKING:
    from ditras_spark.base.tables import TableSource
    from ditras_spark.inputs.people import PersonTable

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any]

_WEIGHED_PLACES = {"home_weight": "homes", "second_weight": "workplaces and other second places"}


@dataclass(frozen=True, eq=False)
class GenerateInputs:
    """What was read. The zones and the population name rows of the `territory`.

    Attributes:
        unused_ids: as under `readings.UNUSED_IDS`.
        serves: which locations are in service, unless all are.
        earlier: the run to go on from.
    """

    territory: pd.DataFrame
    zoning: Zoning | None = None
    population: PersonTable | None = None
    scenario: Scenario | None = None
    unused_ids: Sequence[str] = ()
    serves: Mask | None = None
    earlier: Earlier | None = None

    def successors_of(self, locations: pd.DataFrame) -> Integers:
        serves = np.ones(len(self.territory), np.bool_) if self.serves is None else self.serves
        return successors(locations, self.territory, serves)


def names_given(**inputs: object) -> list[str]:
    return [name for name, value in inputs.items() if value is not None]


def open_inputs(
    engine: Engine,
    model: Model,
    options: GenerateOptions,
    locations: TableSource | None = None,
    zones: TableSource | None = None,
    population: TableSource | None = None,
    scenario: ScenarioSource | None = None,
    location_options: Mapping[str, Any] | None = None,
    network: str | None = None,
    earlier: Earlier | None = None,
) -> GenerateInputs:
    """What the model or the options rule out is refused before any table is read."""
    from ditras_spark.inputs.locations import open_locations, stored_id_column

    check_table_is_given("zones", options.zones_cols, zones)
    check_table_is_given("population", options.population_cols, population)
    given = names_given(zones=zones, population=population, scenario=scenario)
    _check_model(model, options, given, is_resumed=earlier is not None)
    changes = None if scenario is None else _open_scenario(engine, scenario)
    end = None
    if options.start is not None:
        end = model.clock.start_of(sum(options.observed_slots(model.clock)))
    if locations is None:
        inputs, ids = own_inputs(model), stored_id_column(model.details)
        if earlier is not None and network is None and earlier.was_last_under(model):
            inputs = replace(inputs, territory=earlier.locations)
    else:
        read = open_locations(engine.spark, locations, location_options or {})
        inputs = GenerateInputs(_other_locations(read.table, model), unused_ids=read.unused_ids)
        ids = read.id_column_for_numbers
    if network is not None:
        assert end is not None
        today = open_locations(engine.spark, network, location_options or {}).table
        inputs = _in_service(inputs, today, end)
    elif end is not None and VALID_TO in inputs.territory:
        inputs = _in_service(inputs, inputs.territory, end)
    territory = inputs.territory
    _warn_if_not_covered(model, territory)
    zoning = None
    if zones is not None:
        from ditras_spark.inputs.zones import read_zones

        zoning = read_zones(engine.spark, zones, territory, options.zones_cols, ids)
        if inputs.serves is not None:
            rows = inputs.successors_of(territory)
            moved: dict[str, Any] = {
                name: np.bincount(rows, counts, len(territory)).astype(np.float64)
                for name in ("jobs_by_location", "school_places_by_location")
                if (counts := getattr(zoning, name)) is not None
            }
            zoning = replace(zoning, **moved)
    people = None
    if population is not None:
        from ditras_spark.inputs.people import read_population

        with stage("Reading the population"):
            cols = options.population_cols
            people = read_population(engine, population, territory, zoning, cols, ids)
    if changes is not None:
        _check_named_places(changes, IdColumn() if locations is None else ids, zoning)
    return replace(inputs, zoning=zoning, population=people, scenario=changes, earlier=earlier)


def _in_service(inputs: GenerateInputs, network: pd.DataFrame, end: datetime) -> GenerateInputs:
    """On those locations. The ones that are out of service by the `end` pass their weights on."""
    serves = in_service_until(network, end)
    territory = with_weights_of(inputs.territory, network, serves)
    return replace(inputs, territory=territory, serves=None if serves.all() else serves)


def own_inputs(model: Model) -> GenerateInputs:
    """For agents on the model's own territory."""
    if model.locations is None:
        raise ConfigError("A transition table has no territory of its own. Add --locations.")
    territory = with_provenance(model.locations, provenance_of(model.locations, model.details))
    return GenerateInputs(territory, unused_ids=model.details.get(UNUSED_IDS, ()))


def _check_named_places(scenario: Scenario, location_ids: IdColumn, zoning: Zoning | None) -> None:
    from ditras_spark.inputs.checks import check_listed_ids

    zone_names = zoning.name_column if zoning else IdColumn()
    listings = {"locations": location_ids, "zones": zone_names, "home_zones": zone_names}
    for key, listing in listings.items():
        lists = (getattr(change, key, None) or () for change in scenario.changes.values())
        if named := [str(one) for ids in lists for one in ids]:
            check_listed_ids(listing, pa.array(named), scenario.source)


def _check_model(
    model: Model, options: GenerateOptions, given: list[str], *, is_resumed: bool
) -> None:
    family = family_of(model)
    if given and not family.takes_persons:
        raise ConfigError(
            f"--{given[0]} needs a model of routines, and this is {family.name}. Learn "
            "one with --routines."
        )
    if family.makes_ties and given and options.agents is None and not is_resumed:
        raise ConfigError(
            "Agents with friends get their homes from their circles, so they take neither "
            "residents nor a population. Give --agents, or learn the model without --ties."
        )
    if options.records:
        family.recorder(model)  # refuses a model that has none


def _open_scenario(engine: Engine, given: ScenarioSource) -> Scenario:
    if isinstance(given, Mapping):
        return Scenario(changes_in(given, "The scenario"), "The scenario")
    if not isinstance(given, str | os.PathLike):
        raise ConfigError(f"scenario must be a path or a dict, not {type(given).__name__}.")
    path = storage_path(engine.spark, given)
    document = read_toml(path, "scenario", 'weekdays = ["fri"]')
    return Scenario(changes_in(document, str(path)), str(path))


def _warn_if_not_covered(model: Model, locations: pd.DataFrame) -> None:
    if model.privacy and (exposed := _not_covered(model, carried(locations))):
        log.warning(
            "The model's guarantee does not cover these locations "
            f"({provenance_in_words(exposed)}). The agents' folder copies them, so treat it as "
            "personal data. For agents that you may share, leave out --locations, or give a public "
            "table of your own."
        )


def _other_locations(locations: pd.DataFrame, model: Model) -> pd.DataFrame:
    for weight, places in _WEIGHED_PLACES.items():
        if weight not in locations and weight in getattr(model.locations, "columns", ()):
            log.warning(
                f"The model's {weight.replace('_', ' ')}s belong to its own locations, so on these "
                f"{places} follow relevance. Add a {weight} column to set them; the model's are in "
                "its locations/."
            )
    if "relevance" in locations:
        return locations
    log.warning("The locations have no relevance column, so all of them weigh the same.")
    sources = carried(locations) | {"relevance": TABLE}
    return with_provenance(locations.assign(relevance=1.0), sources)


def guarantee_holds(model: Model, locations: pd.DataFrame, zoning: Zoning | None) -> bool:
    """Whether agents on these locations and zones have a private model's guarantee."""
    # Any column's provenance counts, since `residents` may be that column under a new name.
    if zoning is not None and _not_covered(model, zoning.provenance):
        log.warning(
            f"{zoning.source} came from records or from another model, so the model's guarantee "
            "does not cover these zones. The agents show their counts, so treat them as personal "
            "data. For agents that you may share, give public zones in a file of your own."
        )
        return False
    return not _not_covered(model, carried(locations))


def _not_covered(model: Model, sources: Provenance) -> dict[str, str]:
    """The columns that are neither public nor this model's own. Another's has its own budget."""
    own = {} if model.locations is None else provenance_of(model.locations, model.details)
    covered = {TABLE, *(source for source in own.values() if source.startswith(NOISY))}
    return {name: source for name, source in sources.items() if source not in covered}
