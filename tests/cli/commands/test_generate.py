import pandas as pd
import pytest

from ditras_spark.base.spark import to_pandas
from ditras_spark.generation.generate import generate_in_process
from ditras_spark.storage.datasets import read_dataset
from ditras_spark.storage.models import write_model
from tests.builders import letter_locations
from tests.generation.reference import restless
from tests.small_town import manifest_of, stays_in

MODEL = restless(letter_locations())
RUN = {"agents": 5, "start": "2024-03-09T22:00", "duration": "30h", "seed": 3}
FLAGS = [word for key, value in RUN.items() for word in (f"--{key}", value)]


@pytest.fixture
def model(tmp_path):
    write_model(MODEL, tmp_path / "model")
    return tmp_path / "model"


def rows_through_spark(spark, folder):
    rows = to_pandas(read_dataset(spark, folder).stays)
    return rows.sort_values(["user_id", "start_time"], ignore_index=True)


@pytest.mark.parametrize("partitions", [1, 7])
def test_stored_rows_are_those_made_in_process(spark, on_engine, model, tmp_path, partitions):
    out, expected = tmp_path / "out [1]", generate_in_process(MODEL, **RUN)
    done = on_engine("generate", "--model", model, *FLAGS, "--partitions", partitions, "--out", out)
    assert f"5 synthetic agents with {len(expected)} stays" in done.out
    pd.testing.assert_frame_equal(stays_in(out), expected)
    pd.testing.assert_frame_equal(rows_through_spark(spark, out), expected)
    assert {file.suffix for file in (out / "stays").glob("part*")} == {".parquet"}
    assert (manifest_of(out)["seed"], manifest_of(out)["synthetic"]) == (3, True)


def test_stays_can_be_partitioned_by_their_start_date(spark, ditras, model, tmp_path):
    ditras("generate", "--model", model, *FLAGS, "--partition-by-date", "--out", tmp_path / "out")
    expected = generate_in_process(MODEL, **RUN)
    pd.testing.assert_frame_equal(rows_through_spark(spark, tmp_path / "out"), expected)
    second_day = pd.read_parquet(tmp_path / "out/stays/date=2024-03-10")
    assert len(second_day) == (expected.start_time.dt.day == 10).sum()


def test_wt_needs_no_model_and_locations_take_the_readers_flags(on_engine, tmp_path):
    (tmp_path / "cells.csv").write_text("code,north,east,jobs\n007,45,9,1\n7,45.1,9,2\n")
    cells = ["--locations", tmp_path / "cells.csv", "--id-col", "code", "--relevance-col", "jobs"]
    cells += ["--lat-col", "north", "--lon-col", "east"]
    on_engine("generate", *cells, *FLAGS, "--diary-generator", "wt", "--out", tmp_path / "out")
    assert set(stays_in(tmp_path / "out").location_id) == {"007", "7"}


def test_a_transition_table_needs_locations(ditras, tmp_path):
    table = tmp_path / "diary.csv"
    table.write_text("from_hour,from_typical,to_hour,to_typical,probability\n0,1,1,1,1\n")
    failed = ditras("generate", "--model", table, *FLAGS, "--out", tmp_path / "out", code=2)
    assert "Add --locations" in failed.err
    assert list(tmp_path.iterdir()) == [table]


def test_a_model_is_not_taken_for_a_dataset(on_engine, model, tmp_path):
    failed = on_engine("learn", "--dataset", model, "--out", tmp_path / "out", code=3)
    assert "holds a model, but a dataset is needed" in failed.err


@pytest.mark.parametrize(
    ("engine", "events", "locations", "flags", "users"),
    [
        ("spark", "yjmob_events.csv.gz", "yjmob_cells.csv.gz", ["--slot", "30m"], 1000),
        (
            "local",
            "foursquare_nyc.csv.gz",
            "new_york_tracts.csv",
            ["--input-timezone", "UTC", "--timezone", "America/New_York"],
            1080,  # of 1,083: three never check in within 10 km of a tract
        ),
    ],
    indirect=["engine"],
)
@pytest.mark.slow
def test_real_data_goes_all_the_way(
    on_engine, shared_data, tmp_path, events, locations, flags, users
):
    real = tmp_path / "real"
    model = tmp_path / "model"
    twins = tmp_path / "twins"
    inputs = ["--events", shared_data / events, "--locations", shared_data / locations]
    on_engine("prepare", *inputs, *flags, "--out", real)
    on_engine("learn", "--dataset", real, "--out", model)
    on_engine("generate", "--model", model, "--like", real, "--out", twins)
    real_stays, twin_stays = stays_in(real), stays_in(twins)
    assert real_stays.user_id.nunique() == twin_stays.user_id.nunique() == users
    observed = [
        (stays.end_time - stays.start_time).dt.total_seconds().sum()
        for stays in (real_stays, twin_stays)
    ]
    assert observed[0] == observed[1]
    assert len(twin_stays) == pytest.approx(len(real_stays), rel=0.15)
