"""Learning from attributes and a survey's weights."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ditras_spark as ditras
from ditras_spark.core.samples import keys_of_ids
from ditras_spark.core.users import SampledAttributes
from ditras_spark.engines.local import LocalEngine
from ditras_spark.inputs.people import read_attributes
from ditras_spark.learning.learn import attributes_of
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.fit.estimator import PooledMarginals
from ditras_spark.models.routines.fit.groups import grow_tree
from ditras_spark.models.routines.fit.mixture import fit_mixture
from ditras_spark.models.routines.groups import Groups
from tests.people.town import DAY
from tests.routines.conftest import brief_fit  # noqa: F401
from tests.routines.town import town_on
from tests.small_town import ROOT

STORED = ROOT / "tests/storage/samples/v2/attributes-model"


def groups_for(traits, **columns):
    given = SampledAttributes({name: pa.array(own) for name, own in columns.items()}, None, "a.csv")
    tree = grow_tree(given, traits, 20, Release(10))
    marginals = PooledMarginals(traits, Release(10))
    mixture, members = fit_mixture(marginals, np.arange(traits.shape[1]), 20, 0, tree.may_belong)
    group = np.where(members.component < 0, -1, members.group[members.component])
    no_school = np.full(len(traits), -1)
    return tree.groups(members.group, group, traits[:, 0] > 0, no_school, Release(10)), mixture


def test_groups_part_where_routines_do_and_nowhere_else():
    random = np.random.default_rng(0)
    age = random.integers(0, 60, 1500)
    traits = random.normal(size=(1500, 6)) + 3 * ((age >= 6) & (age < 18))[:, None]
    known_age = [None if n % 10 == 0 else int(own) for n, own in enumerate(age)]
    groups, _ = groups_for(traits, age=known_age, colour=random.choice(["red", "blue"], 1500))
    ages = [groups.values["age"].filter(row > 0).to_pylist() for row in groups.chances["age"]]
    assert [(own[0], own[-1]) for own in ages] == [(0, 5), (6, 17), (18, 59)]
    assert groups.chances["colour"].all()


def test_no_value_of_a_few_users_is_stored():
    random = np.random.default_rng(1)
    income = np.append(random.lognormal(10, 0.5, 495), [9e9] * 5)
    job = ["clerk"] * 300 + ["nurse"] * 191 + ["bishop"] * 9
    groups, _ = groups_for(random.normal(size=(500, 4)), income=income, job=job)
    assert groups.values["job"].to_pylist() == ["clerk", "nurse"]
    stored = groups.values["income"].to_numpy()
    assert stored.max() < 1e6
    assert np.abs(stored[:, None] - income).min() > 1e-6


def test_known_attributes_choose_the_group_by_bayes_rule():
    chances = {"car": np.array([[0.9, 0.1], [0.4, 0.6]])}
    groups = Groups(np.array([0, 1, 1]), {"car": pa.array(["no", "yes"])}, chances, np.ones(2))
    ids = np.arange(30_000)
    car = pa.array(["yes", "no", None] * 10_000)
    second = groups.drawn(np.array([0.5, 0.2, 0.3]), 0, ids, {"car": car}).reshape(-1, 3)
    assert second.mean(axis=0) == pytest.approx([0.6 / 0.7, 0.4 / 1.3, 0.5], abs=0.015)


def test_attributes_reach_the_sampled_users_whatever_the_kind_of_id(engine, caplog):
    table = read_attributes(engine, pd.DataFrame({"user": [3, 1, 9], "age": [30, 10, 90]}))
    keys = keys_of_ids(pa.array(["1", "2", "3"]), 5)
    assert attributes_of(table, 5, keys).columns["age"].to_pylist() == [10, None, 30]
    assert "lacks 1 of the 3 users" in caplog.text
    with pytest.raises(ditras.DataError, match="lists none of the dataset's users"):
        attributes_of(table, 5, keys[1:2])


def surveyed_town(people=500, days=14):
    """Synthetic people, of whom those with no work are over 65 and weigh three times as much."""
    town = town_on(LocalEngine(), people, days)
    found = ditras.home_and_work(town).sort_values("user_id")
    is_retired = found.work_id.isna().to_numpy()
    age = np.where(is_retired, 66, 20) + np.arange(people) % 20
    sex = np.array(["f", "m"])[np.arange(people) // 20 % 2]
    columns = {"user": found.user_id, "age": age, "sex": sex, "weight": 1 + 2 * is_retired}
    return town, pd.DataFrame(columns)


@pytest.mark.slow
@pytest.mark.usefixtures("brief_fit")
def test_agents_live_by_their_age_in_the_weighted_shares(tmp_path):
    town, survey = surveyed_town()
    ditras.write_model(ditras.learn(town, routines=True, attributes=survey), tmp_path / "model")
    users = ditras.generate(ditras.read_model(tmp_path / "model"), agents=4000, **DAY).users
    is_old = users.age > 65
    assert is_old.mean() == pytest.approx(
        np.average(survey.age > 65, weights=survey.weight), abs=0.04
    )
    assert users.work_id[is_old].notna().mean() < 0.05
    assert users.work_id[~is_old].notna().mean() > 0.95
    assert set(users.sex) == {"f", "m"}


@pytest.fixture(scope="module")
def stored():
    """Learned from `surveyed_town(300)`."""
    return ditras.read_model(STORED)


def people(stored, **columns):
    return pd.DataFrame(
        {"user_id": range(600), "home_id": stored.locations.location_id[0]} | columns
    )


def test_a_population_lives_by_its_own_ages_and_is_given_what_it_lacks(stored, caplog):
    users = ditras.generate(stored, population=people(stored, age=[30, 104] * 300), **DAY).users
    works = users.work_id.notna().groupby(users.age).mean()
    assert works[30] > 0.95
    assert works[104] < 0.05
    assert set(users.sex) == {"f", "m"}
    assert "has no column 'sex'" in caplog.text
    assert "the age of 300 people lies outside 20 to " in caplog.text


def test_a_scenario_picks_by_drawn_attributes(stored):
    scenario = {"stay_home": {"where": {"sex": "f"}}}
    agents = ditras.generate(stored, agents=200, scenario=scenario, **DAY)
    stays = agents.stays.user_id.value_counts().groupby(agents.users.set_index("user_id").sex).max()
    assert stays["f"] == 1 < stays["m"]


def test_values_that_the_model_does_not_know_are_named(stored, caplog):
    def generate(**columns):
        ditras.generate(stored, population=people(stored, **columns), **DAY)

    generate(sex=["f", "x"] * 300)
    assert "has not learned the sex 'x'. It knows 'f', 'm'." in caplog.text
    with pytest.raises(ditras.DataError, match="has not learned the sex 'female', 'male'"):
        generate(sex=["female", "male"] * 300)
    with pytest.raises(ditras.DataError, match="text in 'age', where the model learned numbers"):
        generate(age="old")


def test_inspect_shows_the_groups(locally):
    assert "age 20 to 39" in locally("inspect", STORED).out


def test_groups_that_do_not_fit_their_header_are_refused(stored):
    header = json.loads(json.dumps(stored.calibration))
    header["attributes"][0]["values"].pop()
    with pytest.raises(ditras.DataError, match="do not fit"):
        ditras.generate(replace(stored, calibration=header), agents=1, **DAY)


def test_only_routines_learn_attributes():
    town, survey = surveyed_town(12, 2)
    with pytest.raises(ditras.ConfigError, match="--attributes needs --routines"):
        ditras.learn(town, attributes=survey)
