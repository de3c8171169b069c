"""A week of the shipped job's nights, through spark-submit into Delta."""

import json
import subprocess
import sys

import pandas as pd
import pyspark
import pytest
from deltalake import DeltaTable

from tests.cluster.standalone import SMALL_JOB, submitting_environment
from tests.hadoop.jars import CONNECTORS, fetched
from tests.jvm import QUICK_WORKERS, quick_jvm
from tests.nightly.lake import Lake, assert_whole_and_continuous, date
from tests.small_town import ROOT, manifest_of

pytestmark = pytest.mark.hadoop

DELTA = {
    "spark.master": "local[2]",
    "spark.pyspark.python": sys.executable,
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.databricks.delta.snapshotPartitions": 1,
    "spark.sql.codegen.wholeStage": "false",  # compiling takes longer than such small queries
}
PUBLISHING = {f"# {key}": key for key in ("[publish]", "format =", "stays =")}


def test_a_week_of_nights_ends_whole_and_continuous(tmp_path):
    lake = Lake(tmp_path, days=15, changes=PUBLISHING | {'"7d" ': '"5d" '})
    jars = fetched(*CONNECTORS[pyspark.__version__[:3]]["delta"])
    properties = SMALL_JOB | QUICK_WORKERS | quick_jvm(jars=jars) | DELTA
    environment = submitting_environment(tmp_path, properties)

    def night(number, code=0):
        words = ["spark-submit", ROOT / "jobs/run.py", "--config", "job.toml"]
        done = subprocess.run(
            [*words, "--date", date(number)],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env=environment,
            timeout=1200,
        )
        printed = done.stdout + done.stderr
        assert done.returncode == code, printed[-3000:]
        for sign in ("Traceback", "stacktrace", "\tat "):
            assert sign not in printed, printed
        return [json.loads(line) for line in done.stdout.splitlines()][-1]["message"]

    night(8)
    latitude = lake.move(mast=7, number=9)
    lake.deliver(10, from_hour=12)
    assert f"From {date(10)} 00:00 to {date(10)} 12:00" in night(10, code=3)
    assert not lake.out(10).exists()
    lake.deliver(10)
    night(10)
    night(14)

    table = DeltaTable(tmp_path / "lake/tables/stays").to_pyarrow_table().to_pandas()
    assert_whole_and_continuous(table, 8, 15)
    assert (table.start_time.dt.date == table.run_date).all()
    assert table.location_id.dtype == "int64"
    assert set(table.query("location_id == 70 and start_time >= @date(9)").lat) == {latitude}
    assert manifest_of(lake.out(14))["fitted"]["date"] == date(13)
    users = [pd.read_parquet(lake.out(number) / "synthetic/users") for number in (8, 14)]
    pd.testing.assert_frame_equal(*(one.sort_values("user_id", ignore_index=True) for one in users))
