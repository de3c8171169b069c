"""The private model of routines with real noise. That has no seed, so each bound here is wide."""

import math

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from ditras_spark.models.privacy.budget import Noisy
from ditras_spark.models.routines.private import plan, training
from ditras_spark.models.routines.private.mixture import clear_counts
from ditras_spark.models.routines.private.priors import SCALES
from ditras_spark.models.routines.traits import ANCHOR_TRAITS, TRAITS
from tests.people.town import anchors, by_hour
from tests.private_routines.fits import PRIVATE, town_stays, users_with
from tests.private_routines.planted import audited_epsilon
from tests.small_town import manifest_of

WEEK = {"start": "2025-03-03", "duration": "7d"}


def away_by_hour(agents):
    """Weekdays × hours."""
    return (by_hour(agents) != anchors(agents)[0]).mean(axis=0).reshape(7, 24)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Of 1,000 synthetic people, of whom those with work are young."""
    folder = tmp_path_factory.mktemp("private") / "model"
    users = users_with(town_stays(1000, 14))
    people = ditras.home_and_work(users)
    ages = pd.DataFrame({"user": people.user_id, "age": np.where(people.work_id.isna(), 75, 35)})
    options = PRIVATE | {"epsilon": 9, "attributes": ages, "attribute_values": "age=0..99"}
    ditras.write_model(ditras.learn(users, **options), folder)
    return folder


@pytest.mark.slow
def test_the_account_keeps_within_the_closed_form(stored):
    privacy = manifest_of(stored)["privacy"]
    assert 8.9 < privacy["spent"]["epsilon"] <= 9
    assert privacy["statistics"]["gradient_leaving"]["releases"] == 4
    # All releases together are one Gaussian mechanism, whose δ is known (Balle and Wang, 2018).
    shift = (2 * sum(one["rho"] for one in privacy["statistics"].values())) ** 0.5
    above = [math.erfc((9 / shift + side * shift / 2) / 2**0.5) / 2 for side in (-1, 1)]
    assert 1e-8 < above[0] - math.exp(9) * above[1] <= 1e-6
    for one in privacy["statistics"].values():
        assert one["releases"] > 1 or one["rho"] == pytest.approx(
            0.5 / one["noise_deviation_users"] ** 2, rel=1e-3
        )


@pytest.mark.slow
def test_its_agents_take_zones_and_scenarios_and_keep_the_guarantee(stored, locally):
    model = ditras.read_model(stored)
    zones = pd.DataFrame({"location_id": range(100), "residents": 20, "jobs": 1})
    scenario = {"stay_home": {"weekdays": "fri"}}
    agents = ditras.generate(model, zones=zones, scenario=scenario, **WEEK)
    away = away_by_hour(agents)
    assert away[:4, 11].min() > 0.3
    assert away[4, 12:].max() < 0.05
    assert agents.details["privacy"]["epsilon"] == 9
    assert set(agents.users.age) <= set(range(100))
    assert agents.users.age.between(30, 40).mean() > 0.55
    assert "differential privacy with ε = 9" in locally("inspect", stored).out


@pytest.mark.slow
def test_a_population_is_not_covered_by_the_guarantee(stored, caplog):
    people = pd.DataFrame({"user_id": range(5), "home_id": 3, "age": 35})
    agents = ditras.generate(ditras.read_model(stored), population=people, **WEEK)
    assert "privacy" not in agents.details
    assert "--population" in caplog.text


@pytest.mark.slow
def test_too_few_users_give_a_warning_and_plain_agents(caplog):
    model = ditras.learn(users_with(town_stays(20, 3)), **PRIVATE)
    assert "are few for --epsilon 1" in caplog.text
    assert model.details["fit"]["assumed_share"] > 0.9
    agents = ditras.generate(model, agents=500, **WEEK)
    away = away_by_hour(agents)
    assert 1.5 < len(agents.stays) / 500 / 7 < 5
    assert away[:, 4].max() < 0.25
    assert away[:5, 11].min() > max(0.5, away[5:, 11].max())


@pytest.mark.slow
def test_the_audit_finds_planted_users_in_the_networks_only_with_no_noise(monkeypatch):
    for module in (plan, training):
        monkeypatch.setattr(module, "STEPS_A_PHASE", 16)
    assert audited_epsilon(PRIVATE | {"epsilon": 1e6}, canaries=140) > 1
    assert audited_epsilon(PRIVATE, canaries=140) <= 1


def test_every_trait_has_declared_bins():
    assert set(SCALES) == {*TRAITS, *ANCHOR_TRAITS}
    assert all((np.diff(scale.edges) > 0).all() for scale in SCALES.values())


def test_a_bin_counts_if_it_or_its_run_stands_clear_of_the_noise():
    noisy = Noisy(np.array([9.0, -4, 12, 0, 500, 11, -9, 3, -8, 25, 22, 24, -6, 40]), 10)
    assert clear_counts(noisy, users=600).nonzero()[0].tolist() == [4, 10, 13]
    assert clear_counts(noisy, users=200).nonzero()[0].tolist() == [4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": 0}, "needs --delta"),
        ({"least_users": 50}, "noise replaces pooling"),
        ({"attributes": {"age": 30}}, "the values of 'age' must be declared"),
        ({"attributes": {"age": 3, "weight": 2}, "attribute_values": "age=0..9"}, "`weight`"),
        ({"attributes": {"age": "old"}, "attribute_values": "age=0..9"}, "has text in 'age'"),
        ({"attributes": {"age": 3}, "attribute_values": "age=0..9,sex=f|m"}, "names 'sex'"),
        ({"attribute_values": "age=0..9"}, "needs --attributes"),
        ({"attribute_values": "age=9..0"}, "a lowest and then a highest"),
        ({"attribute_values": "age=0-9"}, "neither bounds nor two categories"),
    ],
)
def test_what_is_not_declared_is_refused(options, message):
    if "attributes" in options:
        options = options | {"attributes": pd.DataFrame({"user": [0, 1], **options["attributes"]})}
    with pytest.raises(ditras.DitrasError, match=message):
        ditras.learn(users_with(town_stays(2, 2)), **(PRIVATE | options))
