"""Cells that move or retire: ids keep their type, zones their cells, and agents leave in time."""

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from tests.nightly.network import day
from tests.small_town import ROOT, stays_in

MODEL = ROOT / "tests/storage/samples/v2/routines-model"
CELLS = pd.DataFrame(
    {
        "cell": [1, 2, 2, 3, 4],
        "x": [0, 1000, 1300, 2000, 2100],
        "y": 0,
        "valid_from": ["2020-01-01", "2020-01-01", "2025-03-05", "2020-01-01", "2020-01-01"],
        "valid_to": ["9999-12-31", "2025-03-04", None, "2025-03-05", None],
    }
)
CALLS = pd.DataFrame(
    {
        "user": 1,
        "time": pd.date_range(day(0, 8), periods=8, freq="12h"),
        "cell": [1, 2, 3, 1, 2, 3, 2, 4],
    }
)


def test_a_moved_cell_keeps_its_id_and_its_zone():
    real = ditras.prepare(CALLS, CELLS)
    assert real.stays.location_id.tolist() == [1, -1, 3, 1, 2, 3, 2, 4]
    assert real.stays.x.tolist() == [0, 1000, 2000, 0, 1300, 2000, 1300, 2100]
    zones = pd.DataFrame({"location_id": [1, 2, 3, 4], "zone": ["west", "west", "east", "east"]})
    assert ditras.flows(real, zones=zones).trips.sum() == 7


def test_a_move_after_the_window_changes_nothing():
    real = ditras.prepare(CALLS, CELLS, to_time=day(2))
    assert real.locations[["location_id", "x"]].to_numpy().tolist() == [
        [1, 0],
        [2, 1000],
        [3, 2000],
        [4, 2100],
    ]
    assert real.locations.valid_to.isna().tolist() == [True, True, False, True]


def test_retired_locations_pass_their_weights_on():
    model = ditras.learn(ditras.prepare(CALLS, CELLS))

    def weights_on(date):
        agents = ditras.generate(model, agents=200, start=date, duration="1d")
        weights = agents.locations.set_index("location_id").relevance
        assert set(agents.stays.location_id) == set(weights.index[weights > 0])
        return weights.to_dict()

    assert weights_on("2025-03-05") == {-1: 0, 1: 2, 2: 3, 3: 2, 4: 1}
    assert weights_on("2025-03-06") == {-1: 0, 1: 2, 2: 3, 3: 0, 4: 3}


def test_last_days_that_cannot_be_meant_are_named_and_not_heeded(caplog):
    once = CELLS.drop(index=1)
    model = ditras.learn(ditras.prepare(CALLS, once.assign(valid_to="2025-03-31")))
    agents = ditras.generate(model, agents=50, start="2025-06-01", duration="1d")
    assert "The service of most locations ends before" in caplog.text
    assert agents.stays.location_id.nunique() == 4
    assert "valid_to" not in ditras.prepare(CALLS, once.assign(valid_to="soon")).locations
    assert "agents may stay at towers that were retired" in caplog.text


@pytest.fixture
def monday(locally, tmp_path):
    size = ["--agents", 500, "--start", day(0), "--duration", "1d", "--resumable"]
    locally("generate", "--model", MODEL, *size, "--out", tmp_path / "monday")
    return tmp_path / "monday"


def test_resumed_agents_follow_a_moved_cell_and_leave_a_retired_one(locally, monday, tmp_path):
    users = pd.read_parquet(monday / "users").set_index("user_id")
    moved, retired, removed = users.home_id.value_counts().index[:3]
    cells = pd.read_parquet(MODEL / "locations")[["location_id", "x", "y"]]
    positions = cells.set_index("location_id").copy()
    cells.loc[cells.location_id == moved, "x"] += 700
    cells["valid_to"] = np.where(cells.location_id == retired, "2025-03-03", None)
    cells[cells.location_id != removed].to_csv(tmp_path / "cells.csv", index=False)
    today = ["--network", tmp_path / "cells.csv", "--duration", "30d"]
    locally("generate", "--resume", monday, *today, "--out", tmp_path / "month")

    stays = stays_in(tmp_path / "month")
    assert not stays.location_id.isin([retired, removed]).any()
    assert np.allclose(stays.x[stays.location_id == moved], positions.x[moved] + 700)
    now = pd.read_parquet(tmp_path / "month/users").set_index("user_id").loc[users.index]
    had_to_move = users.home_id.isin([retired, removed])
    assert (now.home_id != users.home_id).equals(had_to_move)
    hours = (stays.end_time - stays.start_time).groupby([stays.user_id, stays.location_id]).sum()
    most_time_at = hours.groupby("user_id").idxmax().str[1]
    assert (most_time_at == now.home_id)[had_to_move].mean() > 0.9


def test_another_territory_is_refused(locally, monday, tmp_path):
    cells = pd.read_parquet(MODEL / "locations")[["location_id", "x", "y"]]
    cells.assign(x=cells.x + 500_000).to_csv(tmp_path / "cells.csv", index=False)
    flags = ["--resume", monday, "--network", tmp_path / "cells.csv", "--duration", "1d"]
    assert "another territory" in locally("generate", *flags, "--out", tmp_path / "out", code=3).err
