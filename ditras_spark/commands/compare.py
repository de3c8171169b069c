"""`ditras compare`: the paper's experiment on a real dataset, in a report."""

from pydantic import Field
from pyspark.sql import SparkSession

from ditras_spark.commands.command import Command
from ditras_spark.config.settings import OutputSettings, PathText
from ditras_spark.evaluation.experiment import compare
from ditras_spark.evaluation.options import CompareOptions
from ditras_spark.reporting.folder import KIND, closing_lines, short_names, store_report
from ditras_spark.storage.datasets import read_dataset
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import publish_command


class CompareSettings(CompareOptions, OutputSettings):
    real: PathText = Field(description="the real dataset, of a few hundred users or more")


def run(spark: SparkSession, settings: CompareSettings) -> list[str]:
    (name,) = short_names([storage_path(spark, settings.real)])
    options = settings.model_dump(include=set(CompareOptions.model_fields))
    with publish_command(spark, settings, KIND, [settings.real]) as output:
        evaluation = compare(read_dataset(spark, settings.real), real_name=name, **options)
        store_report(evaluation, output)
    return closing_lines(evaluation, output)


COMMAND = Command(
    CompareSettings,
    run,
    examples=(
        "ditras compare --real real --out report",
        "ditras compare --real real --out report --no-calibrate --seed 1",
    ),
)
