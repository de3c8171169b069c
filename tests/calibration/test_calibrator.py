from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from ditras_spark.base.errors import DataError
from ditras_spark.calibration import gathering
from ditras_spark.calibration.classes import class_rule
from ditras_spark.calibration.gathering import gather
from ditras_spark.evaluation.distances import jensen_shannon
from ditras_spark.evaluation.halves import split_users
from ditras_spark.evaluation.histograms import measure
from ditras_spark.generation.distributed import generate
from ditras_spark.learning.counting import count_transitions
from ditras_spark.learning.learner import learn
from ditras_spark.learning.options import LearnOptions
from ditras_spark.storage.models import read_model, write_model
from tests.builders import dataset_of, letter_locations
from tests.calibration.examples import errands
from tests.generation.reference import START, scattered, slot_matrix


def homebodies_and_workers(users):
    random = np.random.default_rng(0)

    def trace(user):
        home, work, *others = random.permutation(list("ABCDEFGHIJKL"))
        middays = (work * 9 if user % 2 else home * 9 for _ in range(8))
        return "".join(home * 8 + day + random.choice(others) + home * 6 for day in middays)

    return [trace(user) for user in range(users)]


@pytest.fixture(scope="module")
def people(spark):
    return dataset_of(spark, homebodies_and_workers(80))


def test_classes_share_out_the_true_counts_and_a_bounded_sample_is_drawn(people, monkeypatch):
    monkeypatch.setattr(gathering, "_SAMPLE_USERS", 10)
    monkeypatch.setattr(gathering, "_STAYS_A_USER", 5)
    evidence = gather(people, LearnOptions())
    assert [one.users for one in evidence.diaries.classes] == [40, 40]
    pooled = evidence.diaries.transitions.groupby(["slot", "typical", "stay_slots"])["count"].sum()
    assert pooled.tolist() == count_transitions(people, "week")["count"].tolist()
    assert evidence.sample.stays.user.tolist() == np.repeat(range(10), 5).tolist()
    assert evidence.residents.sum() == 80
    assert (
        evidence.visitors.sum()
        == people.stays.select("user_id", "location_id").distinct().count() - 80
    )


@pytest.mark.parametrize(("least", "most_classes"), [(5, 20), (100, 6), (700, 1)])
def test_no_class_is_smaller_than_stated_even_with_ties(spark, least, most_classes):
    random = np.random.default_rng(1)
    users = pd.DataFrame(
        {
            "home_share": random.uniform(0.2, 1.4, 600).clip(max=1).round(1),
            "stays": random.integers(1, 9, 600),
            "watched_slots": random.choice([24, 48], 600),
        }
    )
    rule = class_rule(users, least, 168)
    sizes = spark.createDataFrame(users).groupBy(rule.class_id()).count().collect()
    assert sorted(row[0] for row in sizes) == list(range(rule.classes))
    assert most_classes / 3 <= rule.classes <= most_classes
    assert min(row[1] for row in sizes) >= min(least, 600)


@pytest.mark.slow
def test_row_order_partitions_and_storage_change_nothing(people, tmp_path):
    model = learn(people, calibrate=True)
    shuffled = replace(people, stays=people.stays.repartition(5).sortWithinPartitions(F.rand(1)))
    write_model(learn(shuffled, calibrate=True), tmp_path / "model")
    stored = read_model(tmp_path / "model")
    assert stored.calibration == model.calibration
    assert stored.locations.equals(model.locations)
    assert (slot_matrix(stored, 20, 200) == slot_matrix(model, 20, 200)).all()


@pytest.mark.slow
def test_held_out_users_are_matched_better_than_by_the_papers_model(spark):
    training, held_out = split_users(dataset_of(spark, homebodies_and_workers(300)))
    real, means = measure(held_out), []
    for calibrate in (False, True):
        agents = measure(generate(spark, learn(training, calibrate=calibrate), like=held_out))
        means.append(np.mean([jensen_shannon(real[name], agents[name]) for name in real]))
    assert means[1] < means[0] / 2


@pytest.mark.slow
def test_the_papers_constants_are_recovered_from_its_agents(spark):
    planted = {"rho": 0.4, "gamma": 0.3, "distance_exponent": 1.5}
    run = {"agents": 2000, "start": START, "duration": "400h"}
    model = learn(generate(spark, errands(scattered(1500)), **run, **planted), calibrate=True)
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
def test_a_few_users_give_one_class_and_a_warning(spark, caplog, traces, slot_minutes):
    locations = letter_locations("".join(traces).replace(".", "")).assign(x=0.0)
    dataset = dataset_of(spark, traces, slot_minutes=slot_minutes, locations=locations)
    model = learn(dataset, calibrate=True)
    assert "Do not share this model" in caplog.text
    assert [one.users for one in model.classes] == [len(traces)]
    assert model.period == ("week" if slot_minutes == 1440 else "day")
    assert set(slot_matrix(model, 20, 48).ravel()) <= set(locations.location_id)


@pytest.mark.slow
def test_data_with_nothing_to_learn_from_is_refused(spark):
    dataset = dataset_of(spark, ["A.B"])
    with pytest.raises(DataError, match="no transition"):
        learn(dataset, calibrate=True)
    with pytest.raises(DataError, match="no stays"):
        learn(replace(dataset, stays=dataset.stays.limit(0)), calibrate=True)
