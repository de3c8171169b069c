import os
import subprocess
import sys

import pytest

from tests.cluster.servers import free_port
from tests.jvm import QUICK_WORKERS
from tests.small_town import ROOT, run_process, write_town

SERVER = """
import sys
from ditras_spark.base.spark import start_spark
from tests.jvm import QUICK_WORKERS, quick_jvm

start_spark(quick_jvm() | QUICK_WORKERS | {
    "spark.master": "local[2]",
    "spark.driver.memory": "1g",
    "spark.sql.shuffle.partitions": "2",
    "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.connect.grpc.binding.port": sys.argv[1],
})
print("ready", flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
def test_the_dataframe_api_on_spark_connect(tmp_path):
    port = str(free_port())
    # Spark Connect does not hand `spark.executorEnv` to its workers.
    folders = os.pathsep.join([str(ROOT), QUICK_WORKERS["spark.executorEnv.PYTHONPATH"]])
    where = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": folders}}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER, port], **pipes, **where) as server:
        assert server.stdout.readline() == "ready\n"
        client = [sys.executable, "-m", "tests.engines.connect_session", tmp_path, port]
        assert "all equal" in run_process(*client, **where).stdout


@pytest.mark.parametrize(
    ("variables", "flags"),
    [
        ({"SPARK_REMOTE": "sc://127.0.0.1:{port}"}, []),
        ({"SPARK_CONNECT_MODE_ENABLED": "1"}, []),
        ({"PYSPARK_REMOTE_INIT_CONF_LEN": "1"}, []),  # as under spark-submit --remote
        ({"SPARK_API_MODE": "connect"}, []),
        ({"SPARK_CONNECT_MODE": "1"}, []),
        ({}, ["--spark-conf", "spark.remote=sc://127.0.0.1:{port}"]),
        ({}, ["--spark-conf", "spark.api.mode=CONNECT"]),
    ],
)
def test_a_command_under_spark_connect_says_what_works(
    command_line, monkeypatch, tmp_path, variables, flags
):
    port = free_port()
    for name, value in variables.items():
        monkeypatch.setenv(name, value.format(port=port))
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))  # so that no server can start
    write_town(tmp_path, people=3, days=2)
    words = ["prepare", "--events", tmp_path / "calls.csv", "--locations", tmp_path / "towers.csv"]
    words += ["--preview", *(flag.format(port=port) for flag in flags)]
    refusal = command_line(*words, "--engine", "spark", code=2).err
    assert "cannot run on Spark Connect" in refusal
    assert "--engine local" in refusal
    assert "Engine: local" in command_line(*words, "--engine", "local").out
