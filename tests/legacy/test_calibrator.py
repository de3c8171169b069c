from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from ditras_spark import DataError, compare, generate, learn, read_model, write_model
from ditras_spark.core import samples
from ditras_spark.engines.local import LocalEngine
from ditras_spark.models.legacy import sample
from ditras_spark.models.legacy.sample import class_rule, gather
from ditras_spark.models.options import LearnOptions
from tests.builders import dataset_of, letter_locations, nobody_of, users_on
from tests.generation.reference import START, scattered, slot_matrix
from tests.legacy.examples import errands


def homebodies_and_workers(users):
    random = np.random.default_rng(0)

    def trace(user):
        home, work, *others = random.permutation(list("ABCDEFGHIJKL"))
        middays = (work * 9 if user % 2 else home * 9 for _ in range(8))
        return "".join(home * 8 + day + random.choice(others) + home * 6 for day in middays)

    return [trace(user) for user in range(users)]


@pytest.fixture(scope="module")
def people(engine):
    return users_on(engine, homebodies_and_workers(80))


def test_classes_share_out_the_true_counts_and_a_bounded_sample_is_drawn(people, monkeypatch):
    monkeypatch.setattr(sample, "_SAMPLE_LIMITS", sample._SAMPLE_LIMITS._replace(users=10))
    monkeypatch.setattr(samples, "STAYS_A_USER", 5)
    training_data = gather(people, LearnOptions(least_users=1))
    assert [one.users for one in training_data.diaries.classes] == [40, 40]
    pooled = training_data.diaries.transitions.groupby(["slot", "typical", "stay_slots"])[
        "count"
    ].sum()
    assert pooled.tolist() == learn(people, period="week").transitions["count"].tolist()
    assert training_data.sample.stays.user.tolist() == np.repeat(range(10), 5).tolist()
    assert training_data.residents.sum() == 80
    assert training_data.visitors.sum() == sum(
        len(set(trace)) - 1 for trace in homebodies_and_workers(80)
    )


@pytest.mark.parametrize(("least", "most_classes"), [(5, 20), (100, 6), (700, 1)])
def test_no_class_is_smaller_than_stated_even_with_ties(least, most_classes):
    random = np.random.default_rng(1)
    users = pd.DataFrame(
        {
            "home_share": random.uniform(0.2, 1.4, 600).clip(max=1).round(1),
            "stays": random.integers(1, 9, 600),
            "observed_slots": random.choice([24, 48], 600),
        }
    )
    rule = class_rule(users, least, 168)
    class_ids, sizes = np.unique(rule.class_ids(users), return_counts=True)
    assert class_ids.tolist() == list(range(rule.classes))
    assert most_classes / 3 <= rule.classes <= most_classes
    assert sizes.min() >= min(least, 600)


@pytest.mark.slow
def test_the_engine_row_order_and_storage_change_nothing(spark, tmp_path):
    model = learn(users_on(LocalEngine(), homebodies_and_workers(80)), calibrate=True)
    people = dataset_of(spark, homebodies_and_workers(80))
    shuffled = replace(people, stays=people.stays.repartition(5).sortWithinPartitions(F.rand(1)))
    write_model(learn(shuffled, calibrate=True), tmp_path / "model")
    stored = read_model(tmp_path / "model")
    assert stored.calibration == model.calibration
    assert stored.locations.equals(model.locations)
    assert (slot_matrix(stored, 20, 200) == slot_matrix(model, 20, 200)).all()


@pytest.mark.slow
def test_held_out_users_are_matched_better_than_by_the_papers_model(no_classifier):
    table = compare(users_on(LocalEngine(), homebodies_and_workers(300)), routines=False).table()
    assert table.loc["calibrated", "mean"] < table.loc["d-EPR + MD", "mean"] / 2


@pytest.mark.slow
def test_the_papers_constants_are_recovered_from_its_agents():
    planted = {"rho": 0.4, "gamma": 0.3, "distance_exponent": 1.5}
    run = {"agents": 2000, "start": START, "duration": "400h"}
    model = learn(generate(errands(scattered(1500)), **run, **planted), calibrate=True)
    planted["relevance_exponent"] = 1
    assert {name: model.calibration[name] for name in planted} == pytest.approx(planted, rel=0.1)


@pytest.mark.parametrize(
    ("traces", "slot_minutes"),
    [
        (["AAAA"], 60),
        pytest.param(["AAB", "B.A", "C"], 1, marks=pytest.mark.slow),
        pytest.param(["ABABACAB.CCAB", "BBCA"], 1440, marks=pytest.mark.slow),
    ],
)
def test_a_few_users_give_one_class_and_a_warning(engine, caplog, traces, slot_minutes):
    locations = letter_locations("".join(traces).replace(".", "")).assign(x=0.0)
    dataset = users_on(engine, traces, slot_minutes=slot_minutes, locations=locations)
    model = learn(dataset, calibrate=True)
    assert "Do not share this model" in caplog.text
    assert [one.users for one in model.classes] == [len(traces)]
    assert model.period == ("week" if slot_minutes == 1440 else "day")
    assert set(slot_matrix(model, 20, 48).ravel()) <= set(locations.location_id)


@pytest.mark.slow
def test_data_with_nothing_to_learn_from_is_refused(engine):
    dataset = users_on(engine, ["A.B"])
    with pytest.raises(DataError, match="no transition"):
        learn(dataset, calibrate=True)
    with pytest.raises(DataError, match="no stays"):
        learn(nobody_of(dataset), calibrate=True)
