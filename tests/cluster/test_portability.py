import os
import sys
from datetime import datetime

import pyarrow as pa
import pyspark
import pytest
from pyarrow import orc

from tests.jvm import QUICK_JVM, QUICK_WORKERS, as_flags, quick_jvm
from tests.small_town import assert_same_run, run_process, stays_in

pytestmark = pytest.mark.cluster

# With nothing that points to this Spark's jars.
QUICK = as_flags({"spark.driver.extraJavaOptions": QUICK_JVM, **QUICK_WORKERS})


def test_the_other_major_version_of_spark_gives_the_same_rows(town, local_run, tmp_path):
    python = os.environ.get("DITRAS_OTHER_SPARK_PYTHON")
    if not python:
        pytest.skip("DITRAS_OTHER_SPARK_PYTHON names no Python with another version of Spark")
    own = {key: value for key, value in os.environ.items() if "SPARK" not in key}
    version = run_process(python, "-c", "import pyspark; print(pyspark.__version__)").stdout
    assert version[0] != pyspark.__version__[0]
    inputs = ["--events", town / "calls.csv", "--locations", town / "towers.csv"]
    run_process(python, "-m", "ditras_spark", "run", *inputs, "--out", tmp_path, *QUICK, env=own)
    assert_same_run(tmp_path, local_run)


@pytest.mark.parametrize(
    ("machine_zone", "jvm_option"),
    [("America/New_York", ""), ("UTC", "-Duser.timezone=Asia/Tokyo")],
)
def test_orc_times_do_not_follow_the_zone_of_the_jvm(tmp_path, machine_zone, jvm_option):
    """New York's clocks skip this hour. One file has it as a local time, one as Spark's instant."""
    time = datetime(2024, 3, 10, 2, 30)
    (tmp_path / "in").mkdir()
    local = pa.table({"user": ["local"], "time": [time], "x": [500], "y": [500]})
    orc.write_table(local, tmp_path / "in/local.orc")
    script = f"""
from ditras_spark.base.spark import start_spark
from ditras_spark.cli.main import entry_point
from ditras_spark.readers import records
records.LocalPath = type(None)  # the JVM reads, as on an object store
spark = start_spark({quick_jvm(options=jvm_option)})
row = "'instant' user, timestamp'2024-03-10 01:30:00Z' time, 500 x, 500 y"
spark.sql(f"SELECT {{row}}").write.orc("in/spark")
entry_point("prepare --events in --tiles square:1km --timezone Europe/Rome --out out".split())
"""
    run_process(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"TZ": machine_zone})
    assert list(stays_in(tmp_path / "out")["start_time"]) == [time.replace(minute=0)] * 2
