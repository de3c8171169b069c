"""`ditras evaluate`: synthetic datasets against a real one, in a report."""

from pydantic import Field

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.settings import OutputSettings, PathList, PathText
from ditras_spark.cli.command import Command, Needs
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.table import Engine
from ditras_spark.evaluation.evaluate import EvaluateOptions, evaluate_users, open_inputs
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
    synthetic: PathList = Field(min_length=1, description="a dataset to compare with it")
    model: PathText | None = Field(
        None, description="the agents' model, for its diary and the page to sign"
    )
    ties: PathText | None = Field(
        None, description="the real users' pairs of friends, as for learn"
    )
    attributes: PathText | None = Field(
        None, description="the real users' attributes, as for learn; the report compares groups"
    )


def run(engine: Engine, settings: EvaluateSettings) -> list[str]:
    paths = [settings.real, *settings.synthetic]
    real_name, *names = short_names([storage_path(engine.spark, path) for path in paths])
    if twice := [name for name in names if names.count(name) > 1]:
        raise ConfigError(f"--synthetic names {twice[0]} twice. Give each dataset once.")
    inputs = [*paths, settings.model, *paths_among(settings.ties, settings.attributes)]
    with publish_command(engine.spark, settings, KIND, inputs) as output:
        real = read_users(engine, settings.real)
        datasets = [read_users(engine, path) for path in settings.synthetic]
        model = read_model(settings.model, spark=engine.spark) if settings.model else None
        synthetic = dict(zip(names, datasets, strict=True))
        opened = open_inputs(real, settings.ties, settings.attributes, settings)
        evaluation = evaluate_users(real, synthetic, real_name, model, settings.seed, opened)
        store_report(evaluation, output)
    return closing_lines(evaluation, output)


COMMAND = Command(
    EvaluateSettings,
    run,
    examples=(
        "ditras evaluate --real real --synthetic agents --model model --out report",
        "ditras evaluate --real real --synthetic paper --synthetic calibrated --out report",
    ),
    needs=lambda s: Needs(
        [s.real, *s.synthetic, *filter(None, [s.model, s.ties, s.attributes]), s.out],
        [s.real, *s.synthetic],
    ),
)
