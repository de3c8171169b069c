"""`ditras demo`: the whole pipeline on a town that does not exist."""

import pandas as pd
import pyarrow as pa
from pyarrow import csv
from pydantic import Field

from ditras_spark.applications.town import synthetic_town
from ditras_spark.base.logs import stage
from ditras_spark.base.settings import OutputSettings, PathText
from ditras_spark.cli.command import Command, Needs
from ditras_spark.cli.commands import learn
from ditras_spark.cli.commands.run import run_stages
from ditras_spark.cli.job import stage_tables
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.table import Engine
from ditras_spark.evaluation.evaluate import evaluate_users
from ditras_spark.generation.generate import generated_users
from ditras_spark.generation.options import GenerateOptions
from ditras_spark.generation.people import agents_like
from ditras_spark.inputs.models import read_model
from ditras_spark.reporting.report import KIND, closing_lines, store_report
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.publishing import publish, publish_command


class DemoSettings(OutputSettings):
    out: PathText = Field("ditras-demo", description="folder to write")


def run(engine: Engine, settings: DemoSettings) -> list[str]:
    with publish_command(engine.spark, settings, "run", inputs=[]) as output:
        folder = output.folder / "input"
        events, locations = folder / "synthetic_calls.csv", folder / "synthetic_towers.csv"
        with stage("Making the synthetic town"):
            calls, towers = synthetic_town()
            events.write_bytes(_as_csv(calls))
            locations.write_bytes(_as_csv(towers))
        inputs = {"events": str(events), "locations": str(locations)}
        lines = run_stages(
            engine, stage_tables(inputs | {"learn": {"routines": True}}, str(output.folder))
        )
        lines += ["", *_beside_the_papers_model(engine, output.folder)]
    made = f"Made {len(calls):,} synthetic call records of an invented town, in place of real ones."
    opening = [made]
    if engine.spark is None:
        opening.append(
            "It ran in this process, with no Java. Add --engine spark to run it on Spark."
        )
    return [*opening, f"Input: {folder}", "", *lines]


def _as_csv(table: pd.DataFrame) -> bytes:
    """By Arrow, since pandas takes seconds over the calls."""
    rows = pa.BufferOutputStream()
    options = csv.WriteOptions(include_header=False, quoting_style="none")
    csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), rows, options)
    return ",".join(table.columns).encode() + b"\n" + rows.getvalue().to_pybytes()


def _beside_the_papers_model(engine: Engine, run: StoragePath) -> list[str]:
    real, model = read_users(engine, str(run / "dataset")), run / "paper-model"
    learning = {"dataset": str(run / "dataset"), "period": "week", "out": str(model)}
    learn.run(engine, learn.LearnSettings.checked(learning))
    paper = read_model(str(model), spark=engine.spark)
    routines = read_model(str(run / "model"), spark=engine.spark)
    agents = {
        "The model of routines": read_users(engine, str(run / "synthetic")),
        "The paper's model": generated_users(
            engine, paper, None, agents_like(real, paper.clock), GenerateOptions()
        ),
    }
    with publish(engine.spark, str(run / "report"), KIND, overwrite=False) as output:
        evaluation = evaluate_users(real, agents, "the town", routines, seed=0)
        store_report(evaluation, output)
    return closing_lines(evaluation, output)


COMMAND = Command(
    DemoSettings,
    run,
    examples=("ditras demo", "ditras demo --engine spark --out town --overwrite"),
    needs=lambda settings: Needs([settings.out]),
    invents_users=True,
)
