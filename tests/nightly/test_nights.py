"""The shipped job, night after night on the local engine."""

import json
import shutil

import pandas as pd
import pytest

from tests.nightly.lake import Lake, assert_whole_and_continuous, date
from tests.private_routines.fits import brief_fit
from tests.small_town import ROOT, manifest_of


@pytest.fixture
def night(locally, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(number, *flags, code=0):
        done = locally("run", "--config", "job.toml", "--date", date(number), *flags, code=code)
        return "\n".join(json.loads(line)["message"] for line in done.err.splitlines())

    return run


@pytest.mark.slow
def test_nights_join_up_through_all_that_befalls_them(night, tmp_path):
    lake = Lake(tmp_path, days=21, changes={'"7d" ': '"4d" '})
    personal = tmp_path / "lake/personal/latest"
    assert "Generated 300 synthetic agents" in night(13)
    metrics = json.loads((personal / "report/metrics.json").read_text())
    assert metrics["held_out"]
    assert metrics["real"]["users"] + manifest_of(lake.out(13) / "model")["counts"]["users"] == 300

    latitude = lake.move(mast=7, number=14)
    assert f"Kept the model of {date(13)}" in night(14)
    of_the_day = lake.calls.timestamp.dt.strftime("%Y-%m-%d") == date(14)
    assert manifest_of(personal / "dataset")["rows"]["used"] == of_the_day.sum()
    assert json.loads((personal / "report/metrics.json").read_text()) == metrics
    assert set(lake.stays(14).query("location_id == 70").lat) == {latitude}

    lake.deliver(15, from_hour=12)
    assert f"From {date(15)} 00:00 to {date(15)} 12:00" in night(15, code=3)
    assert f"{date(16)} cannot run before {date(15)} has" in night(16, code=3)
    assert not lake.out(15).exists()
    lake.deliver(15)
    assert f"Catching up from {date(15)}" in night(18)
    fitted = [manifest_of(lake.out(number))["fitted"]["date"] for number in range(13, 19)]
    assert fitted == [date(13)] * 4 + [date(17)] * 2

    assert_whole_and_continuous(pd.concat(map(lake.stays, range(13, 19))), 13, 19)
    users = [pd.read_parquet(lake.out(number) / "synthetic/users") for number in (13, 18)]
    pd.testing.assert_frame_equal(*users)

    for number in (13, 17):  # the first on the network as it has since changed
        before = lake.stays(number)
        night(number)
        pd.testing.assert_frame_equal(lake.stays(number), before)
    assert f"The night of {date(16)} went on from other agents" in night(15, "--refit", code=3)
    assert f"were born on {date(13)}" in night(11, code=2)
    shutil.rmtree(lake.out(14))
    assert "whose folder is gone" in night(15, code=2)


def test_a_stale_lake_publishes_nothing(night, tmp_path):
    Lake(tmp_path, days=3)
    assert "the newest is 25 days older" in night(27, code=3)
    assert not list(tmp_path.glob("lake/synthetic/*"))


@pytest.mark.slow
def test_only_a_refit_spends_the_budget(night, tmp_path):
    private = 'routines = true\nepsilon = 1\ndelta = 1e-7\nledger = "ledger.json"\nbudget = 2'
    changes = {"routines = true": private, '"7d" ': '"2d" ', "max_divergence = 0.1": ""}
    lake = Lake(tmp_path, days=12, changes=changes)
    with brief_fit():
        for number in (7, 7, 10):
            night(number)
    agents = [manifest_of(lake.out(number) / "shareable/synthetic") for number in range(7, 11)]
    assert [one["privacy"]["epsilon"] for one in agents] == [1, 1, 2, 2]
    assert len(json.loads((tmp_path / "ledger.json").read_text())["spends"]) == 2
    assert "ledger" in night(11, code=3)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("synthetic/{date}", "synthetic/{month}", "`out` needs {date}"),
        ("seed = 0", 'duration = "7d"', "duration must be 1d"),
        ("seed = 0", "start = 2025-03-03", "start must follow the date"),
        ("resumable = true", "", "refit_every needs"),
    ],
)
def test_a_job_whose_nights_could_not_join_up_is_refused(locally, tmp_path, old, new, cause):
    (tmp_path / "job.toml").write_text((ROOT / "conf/daily.toml").read_text().replace(old, new))
    assert cause in locally("run", "--config", tmp_path / "job.toml", "--date", date(0), code=2).err
