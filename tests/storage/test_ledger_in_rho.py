"""With a limit on δ, a ledger adds up ρ."""

import json
import math
import shutil
from dataclasses import replace
from decimal import Decimal

import numpy as np
import opendp.prelude as dp
import pytest

from ditras_spark import ConfigError, DataError
from ditras_spark.base.concentrated_privacy import epsilon_of, most_rho
from ditras_spark.models.legacy.private import BUDGET_SHARES
from ditras_spark.models.privacy.budget import Budget, is_gaussian_smaller
from ditras_spark.storage.ledger import Ledger, as_typed, ledger_path
from tests.storage.damage import SAMPLES
from tests.storage.ledgers import account_of, disk, request, spend  # noqa: F401


@pytest.fixture
def file(disk):  # noqa: F811
    return disk / "ledger.json"


def spend_rho(file, budget, budget_delta="1e-6", is_gaussian=True, delta="1e-6", earlier=None):
    """A run at ε = 1."""
    rho = as_typed(most_rho(1, float(delta))) if is_gaussian else None
    own = replace(request("1", budget, delta, earlier), rho=rho, budget_delta=Decimal(budget_delta))
    return Ledger(ledger_path(None, str(file))).spend(own)


@pytest.mark.parametrize("rho", [1e-4, 0.02, 0.7, 30])
@pytest.mark.parametrize("delta", [1e-9, 1e-3])
def test_the_conversion_is_that_of_opendp(rho, delta):
    dp.enable_features("contrib")
    spaces = dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float)
    gaussian = dp.m.make_gaussian(*spaces, (2 * rho) ** -0.5)
    epsilon = dp.c.make_zCDP_to_approxDP(gaussian).map(1.0).epsilon(delta)
    assert epsilon_of(rho, delta) == pytest.approx(epsilon, rel=1e-9)
    assert epsilon < rho + 2 * math.sqrt(rho * math.log(1 / delta))  # the textbook's bound
    assert most_rho(epsilon, delta) == pytest.approx(rho, rel=1e-9)


@pytest.mark.parametrize(("delta", "is_gaussian"), [(1e-5, True), (1e-30, False)])
def test_a_model_spends_no_more_than_it_is_charged(delta, is_gaussian):
    budget = Budget(1, delta, BUDGET_SHARES)
    for name in BUDGET_SHARES:
        budget.release(name, np.zeros(1, np.int64))
    rho = sum(one.get("rho", 0) for one in budget.account()["statistics"].values())
    assert is_gaussian_smaller(1, delta, BUDGET_SHARES) == is_gaussian == (rho > 0)
    assert rho <= most_rho(1, delta)


def test_thirty_runs_fit_a_budget_of_six_and_a_half(file):
    assert spend_rho(file, "6.5").epsilon == 1
    for _ in range(29):
        account = spend_rho(file, "6.5")
    assert float(account.epsilon) == pytest.approx(6.4804, abs=1e-4)
    assert account.delta == Decimal("1e-6")
    with pytest.raises(DataError, match=r"0\.01957 left of 6\.5, and this run needs 0\.12"):
        spend_rho(file, "6.5")
    assert account_of(file) == account


def test_runs_with_no_rho_come_on_top_and_use_up_delta(file):
    spend_rho(file, "9", "2e-6", is_gaussian=False)
    assert spend_rho(file, "9", "2e-6").epsilon == 2
    with pytest.raises(DataError, match=r"beyond --budget-delta 0\.000002"):
        spend_rho(file, "9", "2e-6", is_gaussian=False)
    assert spend_rho(file, "9", "2e-6", is_gaussian=False, delta="0").epsilon == 3


def test_the_limit_can_be_neither_dropped_nor_changed_by_the_way(file):
    spend_rho(file, "5")
    with pytest.raises(ConfigError, match=r"Give --budget-delta 0\.000001"):
        spend(file, "1", "5")
    with pytest.raises(ConfigError, match="raises --budget too"):
        spend_rho(file, "5", "1e-5")
    assert spend_rho(file, "6", "1e-5", earlier="5").budget_delta == Decimal("1e-5")


@pytest.mark.parametrize(
    ("version", "words"),
    [
        (1, "2 runs spent ε = 2 and δ = 0.000002; ε = 3 is left of 5"),
        (2, "2 runs spent ε = 1.45104 and δ = 0.000001, with ρ = 0.04871 in all"),
    ],
)
def test_stored_ledgers_keep_their_meaning(file, version, words):
    shutil.copytree(SAMPLES.parent / f"ledger-v{version}", file.parent, dirs_exist_ok=True)
    assert json.loads(file.read_text())["format_version"] == version
    assert words in str(account_of(file))


def test_an_older_ledger_stays_as_it_is_until_it_takes_on_a_limit(file):
    shutil.copytree(SAMPLES.parent / "ledger-v1", file.parent, dirs_exist_ok=True)
    spend(file, "1", "5")
    assert json.loads(file.read_text())["format_version"] == 1
    with pytest.raises(DataError, match=r"have spent δ = 0\.000002"):
        spend_rho(file, "5")
    assert spend_rho(file, "5", "3e-6").epsilon == 4
