"""The project's DAG, run by Airflow's own scheduler on loopback."""

import os
import shutil
import sqlite3
import sys
from contextlib import ExitStack, closing
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.cluster.servers import assert_on_loopback, free_port, started, wait_until
from tests.small_town import ROOT, manifest_of, run_process, write_town

pytestmark = pytest.mark.cluster

_TRIES = """SELECT run_id, task_instance.state, try_number, substr(run_after, 1, 10)
FROM task_instance JOIN dag_run USING (dag_id, run_id)"""
# The town has no records of last night, so for any other date `ditras` only notes it.
_DITRAS = """#!/bin/sh
echo "$5" >"date-of-${{AIRFLOW_CTX_DAG_RUN_ID%%__*}}"
[ "$5" != 2025-03-10 ] || exec "{python}" -m ditras_spark "$@"
"""


class Run(NamedTuple):
    state: str | None
    tries: int
    due: str


class Airflow:
    def __init__(self, program, home, job_folder):
        self.program = program
        self.home = home
        self.port = free_port()
        programs = [job_folder, Path(program).parent, os.environ["PATH"]]
        self.environment = os.environ | {
            "PATH": os.pathsep.join(map(str, programs)),
            "AIRFLOW_HOME": str(home),
            "AIRFLOW_VAR_DITRAS_FOLDER": str(job_folder),
            "AIRFLOW__API__BASE_URL": f"http://127.0.0.1:{self.port}",
            "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
            "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
            "AIRFLOW__CORE__DEFAULT_TASK_RETRY_DELAY": "3",
            "AIRFLOW__CORE__PARALLELISM": "1",
            "AIRFLOW__SCHEDULER__CREATE_CRON_DATA_INTERVALS": "true",  # as in Airflow 2
        }

    def command(self, *words):
        run_process(self.program, *words, env=self.environment)

    def server(self, name, *flags):
        return started([self.program, name, *flags], self.home / name, env=self.environment)

    def runs(self):
        """By their ids, without the time that Airflow adds to those that it makes."""
        with closing(sqlite3.connect(self.home / "airflow.db", timeout=60)) as database:
            rows = database.execute(_TRIES).fetchall()
        return {run_id.partition("__")[0]: Run(*facts) for run_id, *facts in rows}


def test_each_kind_of_run_is_for_the_day_before_and_a_failed_one_is_retried(tmp_path):
    program = os.environ.get("DITRAS_AIRFLOW")
    if not program:
        pytest.skip("DITRAS_AIRFLOW names no `airflow` program")
    job = tmp_path / "job"
    calls = write_town(job / "lake", people=150, days=8)
    dates = calls["timestamp"].dt.strftime("%Y-%m-%d")
    calls.assign(date=dates).to_parquet(job / "lake/calls", partition_cols=["date"], index=False)
    config = (ROOT / "conf/daily.toml").read_text().replace("agents = 10000", "agents = 100")
    (job / "daily.toml").write_text(config.replace("personal/latest", "personal/{date}"))
    (late,) = job.glob("lake/calls/date=2025-03-10/*")
    whole = late.read_bytes()
    late.write_bytes(whole[: len(whole) // 2])  # as if it were still being delivered
    (job / "ditras").write_text(_DITRAS.format(python=sys.executable))
    (job / "ditras").chmod(0o755)

    airflow = Airflow(program, tmp_path / "airflow", job)
    (airflow.home / "dags").mkdir(parents=True)
    shutil.copy(ROOT / "conf/airflow_dag.py", airflow.home / "dags")
    airflow.command("db", "migrate")
    airflow.command("dags", "reserialize")
    with ExitStack() as servers:
        address = ["--host", "127.0.0.1", "--port", airflow.port]
        api = servers.enter_context(airflow.server("api-server", "--apps", "execution", *address))
        trigger = ["dags", "trigger", "ditras", "--run-id"]
        airflow.command(*trigger, "dated", "--logical-date", "2025-03-11T03:15:00Z")
        airflow.command(*trigger, "plain")
        api_log = airflow.home / "api-server"
        wait_until(lambda: "startup complete" in api_log.read_text(), "it is up")
        scheduler = servers.enter_context(airflow.server("scheduler", "--skip-serve-logs"))

        def has_failed():
            return airflow.runs()["dated"].state in ("up_for_retry", "success", "failed")

        def all_have_ended():
            return sum(run.state in ("success", "failed") for run in airflow.runs().values()) == 3

        wait_until(has_failed, "it has failed", pause_s=0.2)
        published = [path.name for path in job.glob("lake/synthetic/*")]
        late.write_bytes(whole)
        assert_on_loopback(api.pid, scheduler.pid)
        wait_until(all_have_ended, "all have ended", pause_s=0.2)
    runs = airflow.runs()
    given = {file.name.removeprefix("date-of-"): file.read_text() for file in job.glob("date-of-*")}
    assert given == {
        "dated": "2025-03-10\n",
        "plain": f"{date.fromisoformat(runs['plain'].due) - timedelta(days=1)}\n",
        "scheduled": f"{date.fromisoformat(runs['scheduled'].due) - timedelta(days=1)}\n",
    }
    assert {run.state for run in runs.values()} == {"success"}
    assert {name: run.tries for name, run in runs.items()} == {
        "dated": 2,
        "plain": 1,
        "scheduled": 1,
    }
    assert published == []
    assert [path.name for path in job.glob("lake/synthetic/*")] == ["2025-03-10"]
    first_tries = [log.read_text() for log in airflow.home.rglob("attempt=1.log")]
    (failed,) = (log for log in first_tries if "return code 3" in log)
    assert late.name in failed
    rows = manifest_of(job / "lake/personal/2025-03-10/dataset")["rows"]
    assert rows["used"] == (dates <= "2025-03-10").sum()
