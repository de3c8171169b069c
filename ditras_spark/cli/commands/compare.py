"""`ditras compare`: the paper's experiment on a real dataset, in a report."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from ditras_spark.applications.compare import (
    NEEDS_ROUTINES,
    CompareOptions,
    compare_users,
    open_attributes,
)
from ditras_spark.base.settings import OutputSettings, PathText
from ditras_spark.cli.command import Command, Needs
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.table import Engine
from ditras_spark.evaluation.evaluate import open_zones
from ditras_spark.readers.files import paths_among
from ditras_spark.reporting.report import KIND, closing_lines, short_names, store_report
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import publish_command


class CompareSettings(CompareOptions, OutputSettings):
    real: PathText = Field(description="the real dataset, of a few hundred users or more")
    attributes: PathText | None = Field(
        None, description="as for learn, for the model of routines; the report compares groups"
    )
    zones: PathText | None = Field(
        None, description="polygons or a list of locations, by which people are counted"
    )

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        found = super().conflicts(values)
        if values.get("attributes") is not None and values.get("routines") is False:
            found.append(NEEDS_ROUTINES)
        return found


def run(engine: Engine, settings: CompareSettings) -> list[str]:
    (name,) = short_names([storage_path(engine.spark, settings.real)])
    options = CompareOptions(**settings.model_dump(include=set(CompareOptions.model_fields)))
    inputs = paths_among(settings.real, settings.attributes, settings.zones)
    with publish_command(engine.spark, settings, KIND, inputs) as output:
        real = read_users(engine, settings.real)
        people = open_attributes(real, options, settings.attributes)
        zoning = open_zones(real, settings.zones, options.zones_cols)
        evaluation = compare_users(real, name, options, people, zoning)
        store_report(evaluation, output)
    return closing_lines(evaluation, output)


COMMAND = Command(
    CompareSettings,
    run,
    examples=(
        "ditras compare --real real --out report",
        "ditras compare --real real --out report --no-calibrate --no-routines --seed 1",
        "ditras compare --real real --out report --epsilon 1 --delta 1e-6",
    ),
    needs=lambda s: Needs([s.real, *filter(None, [s.attributes, s.zones]), s.out], [s.real]),
)
