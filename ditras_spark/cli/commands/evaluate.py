"""`ditras evaluate`: synthetic datasets against a real one, in a report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import Field

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.model import Model
from ditras_spark.base.settings import OutputSettings, PathList, PathText
from ditras_spark.cli.command import Command, Needs
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.table import Engine
from ditras_spark.engines.users import EngineUsers
from ditras_spark.evaluation.evaluate import (
    EvaluateInputs,
    EvaluateOptions,
    evaluate_users,
    open_inputs,
)
from ditras_spark.evaluation.measures import held_out_from
from ditras_spark.evaluation.results import Evaluation
from ditras_spark.inputs.models import read_model
from ditras_spark.readers.files import paths_among
from ditras_spark.reporting.report import (
    KIND,
    closing_lines,
    short_names,
    store_report,
)
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import publish_command


class EvaluateSettings(EvaluateOptions, OutputSettings):
    real: PathText = Field(description="the real dataset")
    synthetic: PathList = Field(
        [], description="a dataset to compare with it (default: agents of --model, like its users)"
    )
    model: PathText | None = Field(
        None, description="the agents' model, for its diary and the page to sign"
    )
    ties: PathText | None = Field(
        None, description="the real users' pairs of friends, as for learn"
    )
    attributes: PathText | None = Field(
        None, description="the real users' attributes, as for learn; the report compares groups"
    )
    zones: PathText | None = Field(
        None, description="polygons or a list of locations, by which people are counted"
    )

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        found = super().conflicts(values)
        if not (values.get("synthetic") or values.get("model")):
            found.append("--synthetic is required, unless --model is given.")
        return found


def run(engine: Engine, settings: EvaluateSettings) -> list[str]:
    paths = [settings.real, *settings.synthetic]
    real_name, *names = short_names([storage_path(engine.spark, path) for path in paths])
    if twice := [name for name in names if names.count(name) > 1]:
        raise ConfigError(f"--synthetic names {twice[0]} twice. Give each dataset once.")
    tables = settings.ties, settings.attributes, settings.zones
    inputs = [*paths, settings.model, *paths_among(*tables)]
    with publish_command(engine.spark, settings, KIND, inputs) as output:
        real = read_users(engine, settings.real)
        datasets = [read_users(engine, path) for path in settings.synthetic]
        model = read_model(settings.model, spark=engine.spark) if settings.model else None
        opened = open_inputs(real, *tables, settings)
        if datasets:
            synthetic = dict(zip(names, datasets, strict=True))
            evaluation = evaluate_users(real, synthetic, real_name, model, settings.seed, opened)
        else:
            assert model is not None
            evaluation = _of_the_model(real, real_name, model, settings.seed, opened)
        store_report(evaluation, output)
    return closing_lines(evaluation, output)


def _of_the_model(
    real: EngineUsers, real_name: str, model: Model, seed: int, inputs: EvaluateInputs
) -> Evaluation:
    """By an agent for each user whom it did not see, or for each of all if it saw them all."""
    from ditras_spark.generation.generate import generated_users, with_any_records
    from ditras_spark.generation.options import GenerateOptions
    from ditras_spark.generation.people import agents_like

    share = model.details.get("settings", {}).get("hold_out")
    judges = held_out_from(real, share)[1] if share else real
    like = agents_like(judges, model.clock)
    agents = generated_users(real.engine, model, None, like, GenerateOptions(seed=seed))
    with agents.stays.kept() as stays:
        named = {"agents": with_any_records(replace(agents, stays=stays), model, like)}
        evaluation = evaluate_users(judges, named, real_name, model, seed, inputs)
    return replace(evaluation, held_out=bool(share), are_agents_kept=False)


COMMAND = Command(
    EvaluateSettings,
    run,
    examples=(
        "ditras evaluate --real real --synthetic agents --model model --out report",
        "ditras evaluate --real real --model model --out report",
        "ditras evaluate --real real --synthetic paper --synthetic calibrated --out report",
    ),
    needs=lambda s: Needs(
        [s.real, *s.synthetic, *filter(None, [s.model, s.ties, s.attributes, s.zones]), s.out],
        [s.real, *s.synthetic],
    ),
)
