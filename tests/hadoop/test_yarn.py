"""Jobs on real YARN, from the packed environment, with every input and output on real HDFS."""

import json
from pathlib import Path

import pandas as pd
import pytest

from ditras_spark.reporting.report import mean_divergences
from ditras_spark.storage.datasets import read_dataset
from ditras_spark.storage.ledger import Ledger
from ditras_spark.storage.paths import storage_path
from tests.cluster.servers import assert_on_loopback
from tests.generation.reference import scattered
from tests.hadoop.minicluster import running_hadoop
from tests.hadoop.submitting import Submitter, manuals_line, with_job
from tests.small_town import ROOT, assert_same_run, manifest_of, stays_in, write_town

pytestmark = pytest.mark.hadoop

WEEK = ["--start", "2025-03-03", "--duration", "7d"]
PLAN = """[[stay_home]]
share = 0.4
purposes = ["work"]
from = 2025-03-05

[[close]]
zones = [2]
from = 2025-03-07
"""


@pytest.fixture(scope="module")
def hadoop(tmp_path_factory):
    with running_hadoop(tmp_path_factory.mktemp("hadoop")) as running:
        yield running


@pytest.fixture(scope="module")
def edge(hadoop, archive, tmp_path_factory):
    return Submitter(hadoop, tmp_path_factory.mktemp("edge"), archive)


def container(application, attempt, number):
    """The first of an attempt holds its master, and in cluster mode the driver."""
    return f"{application.replace('application', 'container')}_{attempt:02}_{number:06}"


def test_the_daily_job_gives_the_local_engines_rows(hadoop, edge, locally, tmp_path, monkeypatch):
    calls = write_town(tmp_path / "lake", people=300)
    dated = calls.assign(date=calls["timestamp"].dt.strftime("%Y-%m-%d"))
    dated.to_parquet(tmp_path / "lake/calls", partition_cols=["date"], index=False)
    monkeypatch.chdir(tmp_path)
    job = ["run", "--config", ROOT / "conf/daily.toml", "--date"]
    locally(*job, "2025-03-08")
    hadoop.put(tmp_path / "lake", "lake")  # the config's relative paths start from the user's home
    hadoop.put(ROOT / "conf/daily.toml", "/apps/daily.toml")
    locally(*job, "2025-03-09", "--refit")
    local = tmp_path / "lake/synthetic/2025-03-09"

    with edge.submitted(manuals_line("cluster") + " --refit") as application:
        edge.wait_until(lambda: hadoop.has_match("lake/personal/.*/*/dataset/stays"), "it writes")
        assert_on_loopback(hadoop.pid)
    last = hadoop.logs_of(application)[container(application, 1, 1)].splitlines()[-1]
    assert json.loads(last)["event"] == "finished"
    assert hadoop.names_in("lake/synthetic") == ["2025-03-08", "2025-03-09"]
    on_yarn = hadoop.get("lake/synthetic/2025-03-09", tmp_path / "on-yarn")
    for part in ("dataset", "report"):
        hadoop.get(f"lake/personal/latest/{part}", on_yarn / part)
        Path("lake/personal/latest", part).rename(local / part)
    assert_same_run(on_yarn, local)
    found = mean_divergences(storage_path(None, on_yarn / "report"))
    expected = mean_divergences(storage_path(None, local / "report"))
    assert found == pytest.approx(expected)


def test_a_killed_container_changes_no_row_of_a_population(hadoop, edge, locally, tmp_path):
    inputs = tmp_path / "city"
    inputs.mkdir()
    model = ROOT / "tests/storage/samples/v2/routines-model"
    zones = pd.read_parquet(model / "locations", columns=["location_id"])
    zones = zones.assign(zone=zones.index % 3, residents=4000, jobs=100 + 50 * (zones.index % 3))
    zones.to_csv(inputs / "zones.csv", index=False)
    (inputs / "plan.toml").write_text(PLAN)
    hadoop.put(inputs, "/city")
    hadoop.put(model, "/city/model")
    flags = ["--model", model, "--zones", inputs / "zones.csv", "--scenario", inputs / "plan.toml"]
    locally("generate", *flags, *WEEK, "--out", tmp_path / "local")

    with edge.submitted(f"{manuals_line('client')} --partitions 36") as application:
        stored = "/city/.planned.ditras/*/stays/_temporary/*/task*/part-*"
        edge.wait_until(lambda: hadoop.has_match(stored), "a task has stored its stays")
        hadoop.kill_container(container(application, 1, 2))  # at once, while tasks are left
        assert_on_loopback(edge.process.pid)
    assert "Lost executor" in edge.log.read_text()
    assert "Lost task" in edge.log.read_text()
    on_yarn = read_dataset(hadoop.get("/city/planned", tmp_path / "on-yarn"))
    assert len(on_yarn.users) == 12_000
    assert on_yarn.details["scenario"] == manifest_of(tmp_path / "local")["scenario"]
    assert stays_in(tmp_path / "on-yarn").equals(stays_in(tmp_path / "local"))
    users = (pd.read_parquet(tmp_path / run / "users") for run in ("on-yarn", "local"))
    pd.testing.assert_frame_equal(*(one.sort_values("user_id", ignore_index=True) for one in users))


def test_a_driver_killed_in_an_overwrite_is_retried(hadoop, edge, locally, local_run, tmp_path):
    scattered(20_000).to_parquet(tmp_path / "cells.parquet")  # so the gravity table is a file
    hadoop.put(tmp_path / "cells.parquet", "/retried/cells.parquet")
    hadoop.put(local_run / "model", "/retried/model")
    hadoop.put(local_run / "synthetic", "/retried/out")
    size = ["--agents", 200, *WEEK]
    flags = ["--model", local_run / "model", "--locations", tmp_path / "cells.parquet", *size]
    locally("generate", *flags, "--out", tmp_path / "local")

    flags = ["--model", "/retried/model", "--locations", "/retried/cells.parquet", *size]
    job = [Path(__file__).with_name("mortal_job.py"), tmp_path, "generate", *flags]
    line = with_job(manuals_line("cluster"), *job, "--out", "/retried/out", "--overwrite")
    with edge.submitted(line) as application:
        edge.wait_until((tmp_path / "waiting").exists, "the second attempt has generated")
        old = read_dataset(hadoop.get("/retried/out", tmp_path / "old"))
        (tmp_path / "waiting").unlink()
    assert old.stays.equals(read_dataset(local_run / "synthetic").stays)
    assert hadoop.attempts_of(application) == 2
    assert "Restoring" in hadoop.logs_of(application)[container(application, 2, 1)]
    assert hadoop.names_in("/retried") == ["cells.parquet", "model", "out"]
    new = hadoop.get("/retried/out", tmp_path / "new")
    assert stays_in(new).equals(stays_in(tmp_path / "local"))


def test_each_attempt_at_a_private_model_pays_and_a_refusal_is_final(
    hadoop, edge, locally, local_run, tmp_path
):
    hadoop.put(local_run / "dataset", "/private/real")
    hadoop.make_folder("/accounts")
    flags = ["--dataset", "hdfs:///private/real", "--routines", "--epsilon", 1, "--delta", 1e-6]
    flags += ["--ledger", "hdfs:///accounts/ledger.json", "--budget", 2.5]
    flags += ["--out", "/private/model"]
    job = [Path(__file__).with_name("brief_job.py"), "learn", *flags]
    with edge.submitted(with_job(manuals_line("cluster"), *job)) as application:
        first_spend = "/accounts/ledger.json.spends/000001.json"
        edge.wait_until(lambda: hadoop.exists(first_spend), "the first attempt has paid")
        hadoop.kill_container(container(application, 1, 1))
    assert hadoop.attempts_of(application) == 2
    model = hadoop.get("/private/model", tmp_path / "model")
    assert manifest_of(model)["calibration"]["kind"] == "routines"
    locally("generate", "--model", model, "--agents", 5, *WEEK, "--out", tmp_path / "agents")
    assert manifest_of(tmp_path / "agents")["privacy"]["epsilon"] == 1

    line = with_job(manuals_line("cluster"), "jobs/learn.py", *flags, "--overwrite")
    with edge.submitted(line, succeeds=False) as application:
        pass
    assert hadoop.attempts_of(application) == 1
    assert "ditras exited with 3: The ledger" in edge.log.read_text()
    assert manifest_of(hadoop.get("/private/model", tmp_path / "kept")) == manifest_of(model)
    ledger = hadoop.get("/accounts", tmp_path / "accounts") / "ledger.json"
    account = Ledger(storage_path(None, ledger)).account()
    assert [spend.epsilon for spend in account.spends] == [1, 1]
