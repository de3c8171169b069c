import json

import pytest

from tests.small_town import ROOT, manifest_of, stays_in, write_town

DAILY = [
    "run",
    "--config",
    ROOT / "tests/daily_twins.toml",
    "--window",
    "7d",
    "--date",
    "2025-03-11",
]


@pytest.fixture
def lake(tmp_path, monkeypatch):
    calls = write_town(tmp_path / "lake", days=12)
    dated = calls.assign(date=calls.timestamp.dt.strftime("%Y-%m-%d"))
    dated.to_parquet(tmp_path / "lake/calls", partition_cols=["date"], index=False)
    monkeypatch.chdir(tmp_path)
    return calls


@pytest.mark.slow
def test_the_daily_job_fills_in_its_date_and_keeps_the_last_good_output(ditras, lake, tmp_path):
    done = ditras(*DAILY, "--max-divergence", "1")
    out = tmp_path / "lake/synthetic/2025-03-11"
    lines = [json.loads(line) for line in done.err.splitlines()]
    assert lines[-1]["event"] == "finished"
    assert ".ditras" not in done.err + (out / "model/manifest.json").read_text()
    in_window = lake.timestamp.between("2025-03-05", "2025-03-12", inclusive="left")
    assert manifest_of(tmp_path / "lake/personal/latest/dataset")["rows"]["used"] == in_window.sum()
    days = sorted(path.name for path in (out / "synthetic/stays").glob("date=*"))
    assert days == [f"date=2025-03-{day:02}" for day in range(5, 12)]
    assert "Counting transitions" in manifest_of(out)["stage_seconds"]

    before = manifest_of(out)
    failed = ditras(*DAILY, "--max-divergence", "0.001", code=3)
    assert "above --max-divergence 0.001" in failed.err
    assert manifest_of(out) == before
    assert [path.name for path in out.parent.iterdir()] == ["2025-03-11"]


def test_a_run_is_safe_to_repeat(ditras, tmp_path):
    write_town(tmp_path, people=5, days=2)
    (tmp_path / "job.toml").write_text(
        f"""out = "{tmp_path}/out/{{year}}/{{day}}"
        [prepare]
        events = "{tmp_path}/calls.csv"
        locations = "{tmp_path}/towers.csv"
        [generate]
        agents = 3
        start = "{{next_date}}"
        duration = "1d"
        """
    )
    job, out = (
        ["run", "--config", tmp_path / "job.toml", "--date", "2025-12-31"],
        tmp_path / "out/2025/31",
    )
    killed = tmp_path / "out/2024/.30.ditras/run.new"  # with no owner left
    killed.mkdir(parents=True)
    (killed / "stays").write_text("personal")
    ditras(*job)
    assert not killed.parent.exists()
    first = stays_in(out / "synthetic")
    assert str(first.start_time.min()) == "2026-01-01 00:00:00"
    assert "Add --overwrite" in ditras(*job, code=2).err
    ditras(*job, "--overwrite")
    assert stays_in(out / "synthetic").equals(first)
    assert sorted(manifest_of(out)["parts"]) == ["dataset", "model", "synthetic"]
