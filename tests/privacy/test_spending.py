"""`learn` and `run` with a ledger. The ledger's own promises are tested in tests/storage."""

import json
import sys
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

import ditras_spark as api
from ditras_spark import ConfigError, DataError
from ditras_spark.cli.commands import prepare
from ditras_spark.engines.local import LocalEngine
from ditras_spark.models.legacy.family import Private
from ditras_spark.models.privacy.budget import Budget
from tests.builders import users_on
from tests.small_town import manifest_of, write_town
from tests.storage.ledgers import account_of, contents_of, disk, spend  # noqa: F401

LEARN = ("learn", "--dataset", "real", "--epsilon", 0.6, "--ledger", "ledger.json")
ROUTINES = {"routines": True, "delta": 1e-6}
JOB = """out = "lake/{date}"
[prepare]
events = "calls.csv"
locations = "towers.csv"
[learn]
epsilon = 0.6
ledger = "LEDGER"
budget = 1
[generate]
agents = 3
start = "2030-01-01"
duration = "1d"
"""


@pytest.fixture(autouse=True)
def _on_disk(disk, monkeypatch, brief_fit):  # noqa: F811
    monkeypatch.chdir(disk)


@pytest.fixture
def real(locally):
    write_town(Path.cwd(), people=5, days=2)
    locally("prepare", "--events", "calls.csv", "--locations", "towers.csv", "--out", "real")


def few_users():
    return users_on(LocalEngine(), ["AB"])


def test_learn_spends_says_so_and_stops_at_the_budget(locally, real):
    done = locally(*LEARN, "--delta", 1e-6, "--budget", 1, "--out", "model")
    assert "1 run spent ε = 0.6 and δ = 0.000001; ε = 0.4 is left of 1." in done.out
    assert "--routines --epsilon E --delta D" in done.out
    shared = manifest_of(Path("model"))
    assert "ledger" not in json.dumps(shared)
    assert "budget" not in shared["settings"]

    before = contents_of(Path.cwd())
    refused = locally(*LEARN, "--budget", 1, "--out", "new/model", code=3)
    assert "ε = 0.4 left of 1, and this run needs 0.6" in refused.err
    refused = locally(*LEARN, "--budget", 2, "--out", "new/model", code=2)
    assert "--raise-budget-from 1" in refused.err
    assert contents_of(Path.cwd()) == before

    locally(*LEARN, "--budget", 2, "--raise-budget-from", 1, "--out", "model", "--overwrite")
    lines = locally("inspect", "ledger.json").out.splitlines()
    assert lines[0].endswith("2 runs spent ε = 1.2 and δ = 0.000001; ε = 0.8 is left of 2")
    assert lines[1:4:2] == ["  budget set to ε = 1", "  budget raised to ε = 2"]
    assert lines[4].endswith(f"ε = 0.6, δ = 0  {Path.cwd()}/real to {Path.cwd()}/model")
    Path("ledger.json").write_text("")
    assert "cannot be trusted" in locally("inspect", "ledger.json", code=3).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "model"), [("local", {}), ("local", ROUTINES), ("spark", {})], indirect=["engine"]
)
def test_the_spend_is_on_disk_before_any_noise_and_outlasts_a_failure(engine, monkeypatch, model):
    def release(*_):
        raise InterruptedError(account_of("ledger.json").epsilon)

    monkeypatch.setattr(Budget, "release", release)
    users = users_on(engine, ["AB"])
    with pytest.raises(InterruptedError, match=r"0\.6"):
        api.learn(users, epsilon=0.6, ledger=Path("ledger.json"), budget=1, **model)
    with pytest.raises(DataError, match=r"ε = 0\.4 left"):
        api.learn(users, epsilon=0.5, ledger="ledger.json", budget=1)


def test_a_run_that_loses_the_last_of_it_after_its_check_draws_no_noise(locally, real, monkeypatch):
    learn = Private.learn

    def overtaken(*arguments):
        spend("ledger.json", "0.6")
        return learn(*arguments)

    monkeypatch.setattr(Private, "learn", overtaken)
    monkeypatch.delattr(Budget, "release")
    locally(*LEARN, "--budget", 1, "--out", "model", code=3)
    assert account_of("ledger.json").epsilon == Decimal("0.6")
    assert not list(Path.cwd().glob("*model*"))


def test_a_model_that_makes_no_pass_is_charged_all_the_same(monkeypatch):
    model = api.learn(few_users(), epsilon=1)
    monkeypatch.setattr(Private, "learn", lambda *_: model)
    api.learn(few_users(), epsilon=1, ledger="ledger.json", budget=1)
    assert account_of("ledger.json").epsilon == 1


def test_what_is_refused_before_the_users_are_read_costs_nothing(locally, real, monkeypatch):
    before = contents_of(Path.cwd())
    paying = (*LEARN, "--budget", 1)
    locally(*paying, "--out", "model", "--period", "year", code=2)
    locally(*paying, "--out", "model", "--dataset", "missing", code=3)
    locally(*paying, "--out", "towers.csv", code=2)
    tiled = replace(few_users(), details={"tiles": "h3:8"})
    with pytest.raises(DataError, match="territory came from records"):
        api.learn(tiled, epsilon=1, ledger="ledger.json", budget=1)
    monkeypatch.setitem(sys.modules, "opendp.prelude", None)
    assert "opendp" in locally(*paying, "--out", "model", code=2).err
    assert contents_of(Path.cwd()) == before


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"epsilon": 1, "ledger": "l"}, "--ledger needs --budget"),
        ({"epsilon": 1, "budget": 1}, "needs --ledger"),
        ({"epsilon": 1, "raise_budget_from": 1}, "needs --ledger"),
        ({"ledger": "l", "budget": 1}, "--ledger needs --epsilon"),
        ({"epsilon": 1, "ledger": "l", "budget": 0}, "--budget: should be greater"),
        ({"epsilon": 1, "ledger": "l", "budget": "inf"}, "--budget: should be a finite"),
        ({"epsilon": 1, "ledger": "l", "budget": 2, "raise_budget_from": 3}, "must be below"),
        ({"epsilon": 1, "ledger": "s3a://bucket/l", "budget": 1}, "is on s3a://"),
        ({"epsilon": 1, "ties": "ties.csv"}, "a tie belongs to two users"),
    ],
)
def test_wrong_settings_are_refused_in_both_ways(locally, options, problem):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    assert problem in locally("learn", "--dataset", "d", "--out", "m", *flags, code=2).err
    with pytest.raises(ConfigError, match=problem):
        api.learn(few_users(), **options)


def test_ties_are_refused_with_routines_too_and_cost_nothing():
    ties = pd.DataFrame({"a": [0], "b": [1]})
    with pytest.raises(ConfigError, match="a tie belongs to two users"):
        api.learn(few_users(), ties=ties, ledger="ledger.json", budget=1, epsilon=1, **ROUTINES)
    assert not contents_of(Path.cwd())


@pytest.mark.parametrize("out", [".", "ledger.json", "ledger.json.spends/model"])
def test_the_output_may_not_overlap_the_ledger(locally, out):
    assert "overlap" in locally(*LEARN, "--budget", 1, "--out", out, code=2).err


def test_a_scheduled_run_stops_before_prepare_once_the_budget_is_gone(locally, monkeypatch):
    write_town(Path.cwd(), people=5, days=2)
    Path("job.toml").write_text(JOB.replace("LEDGER", "ledger.json"))
    done = locally("run", "--config", "job.toml", "--date", "2030-01-01")
    assert "ε = 0.4 is left of 1" in done.out
    assert "30 shared runs" not in done.err
    [only] = account_of("ledger.json").spends
    assert only.out == f"{Path.cwd()}/lake/2030-01-01/shareable/model"

    before = contents_of(Path.cwd())
    monkeypatch.setattr(prepare, "COMMAND", replace(prepare.COMMAND, run=None))
    refused = locally("run", "--config", "job.toml", "--date", "2030-01-02", code=3)
    assert "this run needs 0.6" in refused.err
    assert contents_of(Path.cwd()) == before


@pytest.mark.parametrize(
    ("ledger", "problem"),
    [("{month}.json", "each date would get a new budget"), ("lake/2030-01-01/l.json", "overlap")],
)
def test_a_scheduled_run_needs_one_ledger_outside_its_output(locally, ledger, problem):
    Path("job.toml").write_text(JOB.replace("LEDGER", ledger))
    assert problem in locally("run", "--config", "job.toml", "--date", "2030-01-01", code=2).err


def test_with_a_limit_on_delta_the_runs_are_charged_by_rho(locally, real):
    limits = ["--delta", 1e-5, "--budget", 1, "--budget-delta", 1e-5, "--overwrite"]
    for _ in range(2):
        done = locally(*LEARN, *limits, "--out", "model")
    assert "2 runs spent ε = 0.87" in done.out
    assert "charged as ρ = " in locally("inspect", "ledger.json").out
    assert "this run needs 0.2" in locally(*LEARN, *limits, "--out", "model", code=3).err
