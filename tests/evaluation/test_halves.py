from dataclasses import replace

from ditras_spark.evaluation.halves import split_users, with_own_relevance
from tests.builders import dataset_of, letter_locations


def users(dataset):
    return {row.user_id for row in dataset.stays.collect()}


def test_every_user_is_in_one_half_and_the_seed_chooses_which(spark):
    dataset = dataset_of(spark, ["AB"] * 200)
    first, second = map(users, split_users(dataset, seed=0))
    assert sorted([*first, *second]) == list(range(200))
    assert 80 < len(first) < 120
    assert 30 < len(first & users(split_users(dataset, seed=2**63 - 1)[0])) < 70


def test_relevance_from_records_is_counted_again_and_a_table_is_kept(spark):
    half = dataset_of(spark, ["ABA", "AA"], locations=letter_locations("ABC"))
    for source, relevance in [("records", [3, 1, 0]), ("table", [1, 1, 1])]:
        own = with_own_relevance(replace(half, details={"relevance_source": source}))
        assert list(own.locations["relevance"]) == relevance
