"""Programs with a session and without one both pass a type checker, and mistakes do not."""

import sys

import pytest

from tests.small_town import ROOT, run_process

# Under --strict an ignore that is not needed is an error, so each marks a mistake that is caught.
PROGRAM = """
from typing import assert_type

import polars as pl
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

import ditras_spark as ditras


def released(spark: SparkSession, real: ditras.Dataset) -> None:
    real.stays.select("user_id")
    model = ditras.learn(ditras.read_dataset(spark=spark, path="real"))
    agents = ditras.generate(spark, model, like=real, seed=1)
    assert_type(agents.stays, DataFrame)
    assert_type(ditras.entropy(agents), DataFrame)
    ditras.generate(spark, model, sead=1)  # type: ignore[call-overload]


def without_a_session(ties: pl.LazyFrame, locations: pa.Table) -> None:
    real = ditras.read_dataset("real")
    model = ditras.learn(real, routines=True, ties=ties)
    agents = ditras.generate(model, like=real, locations=locations)
    ditras.entropy(agents).set_index("user_id")
    ditras.plot_measures(ditras.evaluate(real, {"agents": agents})).savefig("measures.png")
    ditras.generate(model, agents="many")  # type: ignore[call-overload]
    ditras.read_dataset()  # type: ignore[call-overload]
"""


@pytest.mark.slow
def test_old_and_new_programs_are_typed(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    run_process(sys.executable, "-m", "mypy", tmp_path / "program.py", cwd=ROOT)
