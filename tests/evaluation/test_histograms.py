import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from ditras_spark import generate_in_process, learn
from ditras_spark.core.histograms import MEASURES, masses
from ditras_spark.core.users import whole_users
from ditras_spark.engines.datasets import users_of
from ditras_spark.evaluation.measures import measure, measure_halves, split_users
from tests.builders import (
    dataset_from_table,
    letter_locations,
    nobody_of,
    stays_table,
    users_from_table,
    users_on,
)
from tests.evaluation.naive import naive_counts, naive_values, random_stays

ROOT_2 = math.sqrt(2)


@pytest.fixture(scope="module")
def by_hand(engine):
    # A, B, C and E lie at 0, 1, 2 and 4 km. The second user is unseen for all of the second day.
    return measure(users_on(engine, ["AAAEAAEA", "BB" + "." * 46 + "CC", "A" * 50]))


@pytest.fixture(scope="module")
def wanderers(engine):
    return users_from_table(engine, *random_stays(seed=1), slot_minutes=30)


@pytest.fixture(scope="module")
def measured(wanderers):
    return measure(wanderers)


@pytest.mark.parametrize(
    ("name", "count_by_lower_edge", "mean"),
    [
        ("trip_distance", {4: 4}, 4),
        ("radius_of_gyration", {0: 1, 0.5: 1, ROOT_2: 1}, (math.sqrt(3) + 0.5) / 3),
        ("entropy", {0: 1, 0.8: 1, 0.95: 1}, (0.811278 + 1) / 3),
        ("visits_per_location", {1: 2, 2: 1, 4: 1}, 2),
        ("locations_per_user", {1: 1, 2: 2}, 5 / 3),
        ("trips_per_hour", {3: 1, 4: 1, 6: 1, 7: 1}, 5),
        ("trips_per_day", {0: 5, 4: 1}, 4 / 6),
        ("stay_time", {1: 3, 2: 3, 2 * ROOT_2: 1, 32 * ROOT_2: 1}, 62 / 8),
    ],
)
def test_equals_values_worked_by_hand(by_hand, name, count_by_lower_edge, mean):
    filled = np.flatnonzero(by_hand[name])
    assert list(MEASURES[name].bins.lower_edges[filled]) == pytest.approx(list(count_by_lower_edge))
    assert list(by_hand[name][filled]) == list(count_by_lower_edge.values())
    assert by_hand.mean(name) == pytest.approx(mean, abs=1e-5)


def test_location_frequency_is_the_mean_share_of_time_by_rank(by_hand):
    expected = [(0.75 + 0.5 + 1) / 3, (0.25 + 0.5) / 3, 0]
    assert list(masses(by_hand["location_frequency"])[:3]) == pytest.approx(expected)


def test_totals(by_hand):
    assert (by_hand.users, by_hand.stays, by_hand.trips, by_hand.visited_locations) == (3, 8, 4, 4)
    assert by_hand.observed_hours_per_user == pytest.approx(62 / 3)
    assert list(by_hand.tally["location_users"]) == [2, 1, 1, 1]


def test_equals_naive_pandas_with_gaps_and_many_places(measured):
    values = naive_values(*random_stays(seed=1), slot_minutes=30)
    assert max(values["locations_per_user"]) > 50
    assert_equals_naive(measured, values)


def test_equals_naive_pandas_on_generated_agents(engine, wanderers):
    model = learn(wanderers)
    stays = generate_in_process(model, agents=20, start="2025-03-29T10:30", duration="4d")
    values = naive_values(stays, model.locations, slot_minutes=30)
    assert_equals_naive(measure(users_from_table(engine, stays, model.locations, 30)), values)


def assert_equals_naive(measured, values):
    for name, definition in MEASURES.items():
        expected = naive_counts(name, values[name], definition.bins.lower_edges)
        np.testing.assert_allclose(masses(measured[name]), masses(expected), atol=1e-6)
        if name != "location_frequency":
            assert measured[name].sum() == len(values[name])
            assert measured.mean(name) == pytest.approx(np.mean(values[name]), abs=1e-5)


def test_row_order_batches_and_text_ids_change_nothing(spark, measured):
    wanderers = dataset_from_table(spark, *random_stays(seed=1), slot_minutes=30)
    stays = wanderers.stays.withColumn("user_id", F.col("user_id").cast("string"))
    scattered = replace(wanderers, stays=stays.repartition(3).sortWithinPartitions(F.rand(0)))
    spark.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", "7")
    try:
        again = measure(users_of(scattered))
    finally:
        spark.conf.unset("spark.sql.execution.arrow.maxRecordsPerBatch")
    np.testing.assert_equal(again.tally, measured.tally)


def test_the_halves_of_one_pass_are_those_of_split_users(wanderers):
    first, second = (half.histograms for half in measure_halves(wanderers, seed=5))
    assert first.users + second.users == 30
    assert min(first.users, second.users) > 5
    np.testing.assert_equal(measure(split_users(wanderers, seed=5)[1]).tally, second.tally)


def test_no_stays_give_empty_histograms(wanderers):
    nothing = measure(nobody_of(wanderers))
    assert [int(counts.sum()) for counts in nothing.values()] == [0] * 9
    assert nothing.mean("entropy") is None


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda stays: stays.replace("B", "Z"), "'Z', which the locations lack"),
        (lambda stays: pd.concat([stays, stays]), "stays that overlap"),
        (lambda stays: stays.replace({"B": None}), "lacks its user, location"),
    ],
)
def test_a_broken_dataset_is_refused(engine, spoil, complaint):
    stays = spoil(stays_table(["AAB"]))
    users = users_from_table(engine, stays, letter_locations("ABZ"))
    with pytest.raises(Exception, match=complaint):
        measure(replace(users, locations=letter_locations("AB")))


def test_batches_are_cut_again_between_users():
    cuts = [[1, 1, 2], [2], [], [2, 3], [4], [4]]
    batches = [pa.record_batch([pa.array(ids, pa.int64())], ["user_id"]) for ids in cuts]
    tables = [table["user_id"].to_pylist() for table in whole_users(batches)]
    assert tables == [[1, 1], [2, 2, 2], [3], [4, 4]]
