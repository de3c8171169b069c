from dataclasses import replace

import pandas as pd
import pytest

from ditras_spark import ConfigError, DataError, compare, learn
from ditras_spark.engines.local import LocalEngine
from ditras_spark.evaluation.measures import split_users, with_own_territory
from ditras_spark.models.legacy import private
from tests.builders import dataset_of, letter_locations, user_ids, users_on
from tests.private_routines.fits import brief_fit, town_stays, users_with


def commuter(work, days):
    return ("A" * 8 + work * 9 + "A" * 7) * days


def town_on(engine):
    """Only the users that seed 1 holds out ever go to Z."""
    numbered = users_on(engine, ["A"] * 40)
    held_out = user_ids(split_users(numbered, seed=1)[1])
    traces = [
        commuter("Z" if user in held_out else "BCD"[user % 3], days=2 + user % 4)
        for user in range(40)
    ]
    dataset = users_on(engine, traces, locations=letter_locations("ABCDZ"))
    return replace(dataset, details={"relevance_source": "records"}), held_out


@pytest.fixture(scope="module")
def town(engine):
    return town_on(engine)


@pytest.fixture(scope="module")
def comparison(town):
    return compare(town[0], calibrate=False, routines=False, seed=1)


@pytest.mark.slow
def test_twelve_models_are_observed_like_the_held_out_half(town, comparison):
    real = comparison.real.histograms
    assert len(comparison.synthetic) == 12
    assert (real.users, comparison.held_out) == (len(town[1]), True)
    for dataset in comparison.synthetic.values():
        assert dataset.histograms.users == real.users
        assert dataset.histograms.observed_hours_per_user == real.observed_hours_per_user


@pytest.mark.slow
def test_nothing_of_the_held_out_half_reaches_the_model(town, comparison):
    model = comparison.model
    assert model.classes[0].users == 40 - len(town[1])
    assert model.locations.set_index("location_id").loc["Z", "relevance"] == 0
    assert comparison.synthetic["d-EPR + MD"].histograms.tally["location_visits"][-1] == 0
    assert comparison.table().loc["noise floor", "trip_distance"] == pytest.approx(1)


@pytest.mark.slow
def test_each_name_has_its_own_generators(comparison):
    means = {name: one.histograms.mean("stay_time") for name, one in comparison.synthetic.items()}
    assert means["LATP + RD"] == 1 < means["LATP + WT"] < means["LATP + MD"]
    assert comparison.synthetic["LATP + RD"].histograms.tally["location_visits"][-1] > 0


@pytest.mark.parametrize("told", [{"tiles": "square:1km"}, {"settings": {"tiles": "square:1km"}}])
def test_no_model_learns_of_a_tile_that_only_held_out_users_visited(told):
    town = town_on(LocalEngine())
    dataset = replace(town[0], details={**town[0].details, **told})
    training = with_own_territory(split_users(dataset, seed=1)[0])
    model = learn(training)
    assert list(model.locations["location_id"]) == ["A", "B", "C", "D"]
    assert model.classes[0].users == 40 - len(town[1])


def test_one_user_cannot_be_split():
    with pytest.raises(DataError, match=r"too few users \(1\)"):
        compare(dataset_of(None, ["AAB"]))


def test_options_are_checked_before_any_work():
    with pytest.raises(ConfigError, match="--period"):
        compare(None, period="month")


def test_attributes_need_the_model_of_routines():
    with pytest.raises(ConfigError, match="--no-routines"):
        compare(dataset_of(None, ["AAB"]), routines=False, attributes="people.csv")


@pytest.mark.slow
def test_the_agents_of_routines_are_compared_with_the_held_out_groups(no_classifier):
    traces = [commuter("BCD"[user % 3] if user % 2 else "A", days=3) for user in range(300)]
    people = pd.DataFrame({"user": range(300), "role": ["retired", "clerk"] * 150})
    evaluation = compare(dataset_of(None, traces), calibrate=False, attributes=people)
    assert list(evaluation.groups) == ["routines"]
    clerks, retired = evaluation.groups["routines"].by_attribute["role"]
    assert clerks.real_users + retired.real_users == evaluation.real.histograms.users < 300
    assert (clerks.real_away[11], retired.real_away[11]) == (1, 0)
    assert clerks.synthetic_away[11] > retired.synthetic_away[11] + 0.5


@pytest.mark.slow
def test_a_delta_adds_the_private_model_of_routines(no_classifier, monkeypatch):
    monkeypatch.setattr(private, "_PROBE_STEPS_BY_ROUND", ())  # the older private fit, in brief
    real = users_with(town_stays(120, 7))
    with brief_fit():
        comparison = compare(real, calibrate=False, routines=False, epsilon=1, delta=1e-6)
    assert list(comparison.synthetic)[12:] == ["private", "private routines"]
    assert "private routines" in comparison.privacy.models
    assert 0 < comparison.next_place.synthetic["private routines"].share < 1
