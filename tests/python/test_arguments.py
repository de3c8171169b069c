"""What the public functions take: tables of any library, and a session or none."""

import json
from dataclasses import replace

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

import ditras_spark as ditras
from ditras_spark.base.tables import as_arrow, as_pandas
from tests.builders import dataset_of, letter_locations
from tests.friends.test_model import planted
from tests.storage.test_stored_formats import SAMPLES

DAY = {"agents": 20, "start": "2024-01-01", "duration": "1d"}
TRACES = ["AAB" * 4, "ACCA" * 3] * 5
REAL = dataset_of(None, TRACES)
LIBRARIES = {
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
}


@pytest.fixture(scope="module")
def model():
    return ditras.learn(REAL)


@pytest.fixture(scope="module")
def friends():
    return ditras.generate(planted(), agents=60, start="2024-01-01", duration="3d")


@pytest.mark.parametrize("library", LIBRARIES)
def test_locations_may_be_of_any_library(model, library):
    table = letter_locations("DEFG")
    expected = ditras.generate(model, locations=table, **DAY).stays
    assert set(expected["location_id"]) == set("DEFG")
    given = ditras.generate(model, locations=LIBRARIES[library](table), **DAY).stays
    pd.testing.assert_frame_equal(given, expected)


@pytest.mark.parametrize("library", ["arrow", "lazy"])
def test_ties_may_be_of_any_library(friends, library):
    strangers = replace(friends, ties=None)
    evaluation = ditras.evaluate(strangers, friends, ties=LIBRARIES[library](friends.ties))
    assert evaluation.friends["real users"] == evaluation.friends["synthetic"]
    assert evaluation.friends["real users"].mean_degree == 2 * len(friends.ties) / 60


def test_learning_reads_ties_of_polars(friends):
    with pytest.raises(ditras.DataError, match="Only 2 users have a tie"):
        ditras.learn(friends, routines=True, ties=pl.from_pandas(friends.ties[:1]))


def test_generated_ties_are_stored_and_read(friends, tmp_path):
    ditras.write_dataset(friends, tmp_path)
    pd.testing.assert_frame_equal(ditras.read_dataset(tmp_path).ties, friends.ties)


def test_locations_from_records_are_known_as_such_in_pandas_and_arrow(tmp_path):
    private = ditras.read_model(SAMPLES / "v1/private-model")
    ditras.write_dataset(replace(REAL, details={"relevance_source": "records"}), tmp_path)
    stored = ditras.read_dataset(tmp_path)
    in_arrow = pq.read_table(tmp_path / "locations")
    for table in (
        stored.locations,
        in_arrow,
        replace(REAL, locations=in_arrow).locations,
        as_arrow(stored.locations),
        stored.stays[["location_id", "x", "y"]].drop_duplicates(),
    ):
        assert "privacy" not in ditras.generate(private, locations=table, **DAY).details
    assert "privacy" in ditras.generate(private, locations=letter_locations(), **DAY).details


def test_what_arrow_would_refuse_or_round_is_kept():
    point = shapely.Point(10, 45)
    frame = pd.DataFrame({7: [1, "a", None], "shape": [None, point, float("nan")]})
    table = as_arrow(frame.rename_axis("row"))
    assert table.to_pydict() == {
        "row": [0, 1, 2],
        "7": ["1", "a", None],
        "shape": [None, point.wkb, None],
    }
    assert json.loads(table.schema.metadata[b"geo"])["primary_column"] == "shape"
    assert as_pandas(pl.DataFrame({"id": [2**53 + 1, None]}))["id"][0] == 2**53 + 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: ditras.learn(REAL.stays), "A Dataset is needed, not DataFrame"),
        (lambda _: ditras.generate("folder", **DAY), "A Model is needed, not str"),
        (lambda model: ditras.generate(model, REAL), "Give model first"),
        (lambda model: ditras.generate(model, locations=[1], **DAY), "locations must be a"),
        (lambda _: ditras.learn(REAL, routines=True, ties=[(0, 1)]), "ties must be a"),
        (lambda _: ditras.read_dataset("hdfs:///real"), "pass a Spark session"),
        (lambda _: ditras.write_dataset(REAL, "hdfs:///real"), "Store it in a local folder"),
    ],
)
def test_a_wrong_argument_is_named(model, call, message):
    with pytest.raises(ditras.ConfigError, match=message):
        call(model)


def test_datasets_on_spark_and_in_pandas_are_evaluated_together(spark, model):
    agents = ditras.generate(model, **DAY)
    mixed = ditras.evaluate(dataset_of(spark, TRACES), agents)
    pd.testing.assert_frame_equal(mixed.table(), ditras.evaluate(REAL, agents).table())


def test_other_mixtures_are_refused_with_their_cure(spark, model):
    on_spark = dataset_of(spark, TRACES)
    with pytest.raises(ditras.ConfigError, match="give the session"):
        ditras.generate(model, like=on_spark)
    with pytest.raises(ditras.ConfigError, match="leave out the session"):
        ditras.generate(spark, model, like=REAL)
    with pytest.raises(ditras.ConfigError, match="both be on Spark, or both in pandas"):
        ditras.learn(replace(on_spark, ties=pd.DataFrame({"user_id": [0], "other_id": [1]})))
