"""Real traces are kept apart from what was generated, and each summary says where they are."""

from pathlib import Path

import pandas as pd
import pytest

from tests.small_town import ROOT, manifest_of, write_town
from tests.storage.test_stored_agents import SAMPLES

DAILY = "run", "--config", "daily.toml", "--window", "2d", "--log-format", "text"
ANY_FIT = "--max-divergence", 1
INPUTS = "--events", "lake/calls.csv", "--locations", "lake/towers.csv"
DAY = "--agents", 3, "--start", "2025-03-03", "--duration", "1d"


@pytest.fixture
def calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls = write_town(tmp_path / "lake", people=12, days=4)
    dated = calls.assign(date=calls["timestamp"].dt.strftime("%Y-%m-%d"))
    dated.to_parquet("lake/calls", partition_cols=["date"], index=False)
    by_date = "partition_by_date = true"  # which would start Spark
    Path("daily.toml").write_text(
        (ROOT / "tests/daily_twins.toml").read_text().replace(by_date, "")
    )
    return calls


def files_with(numbers, folder):
    def text_of(file):
        return pd.read_parquet(file).to_csv() if file.suffix == ".parquet" else file.read_text()

    texts = {file: text_of(file) for file in Path(folder).rglob("*") if file.is_file()}
    return [file for file, text in texts.items() if any(str(one) in text for one in numbers)]


def personal_lines(finished):
    lines = finished.out.replace(f"{Path.cwd()}/", "").splitlines()
    return [line for line in lines if "personal data" in line.lower()]


@pytest.mark.slow
def test_the_daily_job_keeps_one_copy_of_the_real_traces_apart(locally, calls):
    for date in ("2025-03-04", "2025-03-05"):
        done = locally(*DAILY, *ANY_FIT, "--date", date)
    numbers = set(calls["caller"])
    assert files_with(numbers, "lake/synthetic") == []
    assert len(list(Path("lake/synthetic").glob("*/synthetic/stays"))) == 2
    copies = {file.parents[1] for file in files_with(numbers, "lake/personal")}
    assert copies == {Path("lake/personal/latest/dataset")}
    assert personal_lines(done) == [
        "Personal data: lake/personal/latest/dataset, lake/personal/latest/report",
        "Personal data in part (when each real user was observed): "
        "lake/synthetic/2025-03-05/synthetic",
        "May hold personal data (no guarantee): lake/synthetic/2025-03-05/model",
    ]

    before = manifest_of(Path("lake/personal/latest"))
    locally(*DAILY, "--max-divergence", 0, "--date", "2025-03-06", code=3)
    assert manifest_of(Path("lake/personal/latest")) == before
    assert [path.name for path in Path("lake/personal").iterdir()] == ["latest"]
    assert not Path("lake/synthetic/2025-03-06").exists()


def test_a_private_run_leaves_in_out_only_what_may_be_shared(locally, calls, monkeypatch):
    monkeypatch.setattr("ditras_spark.models.legacy.private._PROBE_STEPS_BY_ROUND", ())
    Path("job.toml").write_text("learn = { epsilon = 1 }")
    locally("run", "--config", "job.toml", *INPUTS, "--out", "open", "--personal-out", "closed")
    assert [path.name for path in Path("open").glob("*/*")] == ["model"]
    assert sorted(manifest_of(Path("closed"))["parts"]) == ["dataset", "synthetic"]


@pytest.mark.parametrize("personal", ["out/run", "out/run/real", "out", "lake"])
def test_the_personal_folder_must_lie_apart(locally, calls, personal):
    done = locally("run", *INPUTS, "--out", "out/run", "--personal-out", personal, code=2)
    assert "overlap" in done.err
    assert not Path("out/run").exists()


def test_each_summary_says_which_folders_hold_personal_data(locally, calls):
    def said(*words, out):
        finished = locally(*words, "--out", out)
        assert out in finished.out.splitlines()[-1]
        (line,) = personal_lines(finished)
        return line.removesuffix(f": {out}")

    personal, unprotected = "Personal data", "May hold personal data (no guarantee)"
    assert said("prepare", *INPUTS, out="real") == personal
    assert said("learn", "--dataset", "real", out="model") == unprotected
    assert said("generate", "--model", "model", *DAY, out="agents") == unprotected
    assert said("evaluate", "--real", "real", "--synthetic", "agents", out="report") == personal
    assert said("score", "--dataset", "real", "--model", "model", out="scores") == personal
    assert said("flows", "--dataset", "real", "--dataset", "agents", out="change") == personal
    for command in (["flows"], ["contacts"], ["export", "--format", "skmob"]):
        assert said(*command, "--dataset", "real", out=f"real-{command[0]}") == personal
        assert said(*command, "--dataset", "agents", out=f"agents-{command[0]}") == unprotected

    none = "Personal data: none, as far as the guarantee goes."
    assert said("generate", "--model", SAMPLES / "private-model", *DAY, out="private") == none
    assert said("flows", "--dataset", "private", out="private-flows") == none


def test_a_run_with_one_folder_names_the_real_traces_in_it(locally, calls):
    done = locally("run", *INPUTS, "--out", "results")
    assert personal_lines(done)[0] == "Personal data: results/dataset"
