"""Agents who are resumed, against the same agents in one run."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from tests.nightly.network import day
from tests.small_town import ROOT, manifest_of, stays_in

SAMPLES = ROOT / "tests/storage/samples"
START = day(28)
SCENARIO = """
[[holiday]]
dates = [2025-04-02]
share = 0.6
[[close]]
zones = [1]
from = 2025-04-03T22:00:00
to = 2025-04-05
[[stay_home]]
where = { age = [18, 40] }
weekdays = ["tue"]
[[attract]]
locations = [3]
factor = 5
"""


@pytest.fixture(scope="module")
def town():
    return ditras.synthetic_town(people=120, days=14, towers=40)


@pytest.fixture(scope="module")
def models(town, tmp_path_factory):
    """Of all the town with its ages, of its second week alone, and each with friends too."""
    folder = tmp_path_factory.mktemp("models")
    calls, towers = town
    users = calls.caller.unique()
    ages = pd.DataFrame({"user_id": users, "age": 18 + np.arange(len(users)) % 50})
    whole = ditras.learn(ditras.prepare(calls, towers), routines=True, attributes=ages)
    later = ditras.learn(ditras.prepare(calls, towers, from_time=day(7)), routines=True)
    friends = ditras.read_model(SAMPLES / "v3/friends-model").parameters
    friends = {name: values for name, values in friends.items() if name.startswith("friends.")}
    friends["friends.meeting_slots"] = np.array([8.0])  # so that many go on past midnight
    for name, model in {"whole": whole, "later": later}.items():
        ditras.write_model(model, folder / name)
        ditras.write_model(
            replace(model, parameters=model.parameters | friends), folder / f"{name}+"
        )
        friends["friends.degrees"] = 2 * friends["friends.degrees"]
    zones = towers[["tower"]].set_axis(["location_id"], axis=1)
    zones.assign(zone=towers.tower % 5, residents=4 + towers.tower % 7, jobs=towers.tower).to_csv(
        folder / "zones.csv", index=False
    )
    (folder / "scenario.toml").write_text(SCENARIO)
    return folder


def joined(folders):
    """The stays of several runs, with those that go on from one to the next made one."""
    stays = pd.concat(map(stays_in, folders)).sort_values(["user_id", "start_time"])
    stay = (stays[["user_id", "location_id"]] != stays[["user_id", "location_id"]].shift()).any(
        axis=1
    )
    by_stay = stays.groupby(stay.cumsum().to_numpy())
    return by_stay.first().assign(end_time=by_stay.end_time.last()).reset_index(drop=True)


def table_in(dataset, name):
    rows = pd.read_parquet(dataset / name)
    return rows.sort_values(list(rows.columns[:2]), ignore_index=True)


def in_turn(run, folder, first, each, durations):
    folders = [folder / f"part-{number}" for number in range(len(durations))]
    run("generate", *first, *each, "--resumable", "--duration", durations[0], "--out", folders[0])
    for (before, out), duration in zip(pairwise(folders), durations[1:], strict=True):
        run("generate", "--resume", before, *each, "--duration", duration, "--out", out)
    return folders


@pytest.mark.slow
@pytest.mark.parametrize("case", ["zones and a scenario", "friends"])
def test_seven_resumed_days_are_one_run_of_seven(on_engine, locally, models, tmp_path, case):
    first = ["--start", START, "--seed", 3]
    if case == "friends":
        first += ["--model", models / "whole+", "--agents", 300]
        each = ["--max-speed-kmh", 8]
    else:
        first += ["--model", models / "whole", "--sample", 0.9]
        each = ["--zones", models / "zones.csv", "--scenario", models / "scenario.toml"]
    locally("generate", *first, *each, "--duration", "7d", "--out", tmp_path / "week")
    days = in_turn(on_engine, tmp_path, first, each, ["1d"] * 7)
    pd.testing.assert_frame_equal(joined(days), stays_in(tmp_path / "week"))
    for name in ("users", "ties") if case == "friends" else ("users",):
        pd.testing.assert_frame_equal(table_in(days[-1], name), table_in(tmp_path / "week", name))


@pytest.mark.parametrize("sample", ["v1/routines-model", "v2/routines-model"])
def test_a_life_may_be_paused_at_any_slot(locally, tmp_path, sample):
    first = ["--model", SAMPLES / sample, "--agents", 200, "--start", day(0, 3)]
    locally("generate", *first, "--duration", "60d", "--out", tmp_path / "whole")
    parts = in_turn(locally, tmp_path, first, [], ["1h", "7h", "16h", "30d", "29d"])
    pd.testing.assert_frame_equal(joined(parts), stays_in(tmp_path / "whole"))


def test_days_that_each_begin_anew_are_resumed_too(locally, tmp_path):
    model = ditras.read_model(SAMPLES / "v2/routines-model")
    daily = replace(model, parameters=model.parameters | {"renewal_minute": np.array([240.0])})
    ditras.write_model(daily, tmp_path / "model")
    first = ["--model", tmp_path / "model", "--agents", 200, "--start", START]
    locally("generate", *first, "--duration", "3d", "--out", tmp_path / "whole")
    parts = in_turn(locally, tmp_path, first, [], ["4h", "20h", "2d"])
    pd.testing.assert_frame_equal(joined(parts), stays_in(tmp_path / "whole"))


@pytest.mark.slow
def test_records_go_on_across_midnight(locally, models, tmp_path):
    first = ["--model", models / "whole", "--agents", 200, "--start", START]
    locally("generate", *first, "--records", "--duration", "3d", "--out", tmp_path / "whole")
    days = in_turn(locally, tmp_path, first, ["--records"], ["1d"] * 3)
    resumed = pd.concat(table_in(one, "records") for one in days)
    whole = table_in(tmp_path / "whole", "records")
    # One run forces a record in its last slot.
    before_the_end = [rows[rows.time < day(31, -1)] for rows in (resumed, whole)]
    assert (
        before_the_end[0].sort_values(["user_id", "time"]).values.tolist()
        == before_the_end[1].values.tolist()
    )


@pytest.mark.slow
@pytest.mark.parametrize("friends", ["", "+"])
def test_under_a_newer_model_they_are_the_same_people(locally, models, tmp_path, friends):
    size = ["--agents", 2000, "--start", START, "--duration", "1d", "--resumable"]
    monday, tuesday = tmp_path / "monday", tmp_path / "tuesday"
    locally("generate", "--model", models / f"whole{friends}", *size, "--out", monday)
    newer = ["--model", models / f"later{friends}", "--duration", "1d"]
    locally("generate", "--resume", monday, *newer, "--out", tuesday)
    for name in ("users", "ties") if friends else ("users",):
        pd.testing.assert_frame_equal(table_in(tuesday, name), table_in(monday, name))
    assert len(manifest_of(tuesday)["state"]["models"]) == 2
    if not friends:
        last = stays_in(monday).groupby("user_id").location_id.last()
        assert (stays_in(tuesday).groupby("user_id").location_id.first() != last).mean() < 0.02


def test_people_keep_their_own_ids_and_columns(locally, tmp_path):
    model = SAMPLES / "v2/routines-model"
    places = pd.read_parquet(model / "locations").location_id.tolist()
    people = pd.DataFrame({"user_id": ["007", "b", "c"], "household_id": ["x", "x", "y"]})
    people = people.assign(home_id=places[0], work_id=[places[1], places[0], None])
    people.assign(**{"shoe.size": [41, 42, 43]}).to_csv(tmp_path / "people.csv", index=False)
    first = ["--model", model, "--population", tmp_path / "people.csv", "--start", START]
    locally("generate", *first, "--duration", "2d", "--out", tmp_path / "whole")
    days = in_turn(locally, tmp_path, first, [], ["1d", "1d"])
    pd.testing.assert_frame_equal(joined(days), stays_in(tmp_path / "whole"))
    pd.testing.assert_frame_equal(table_in(days[1], "users"), table_in(tmp_path / "whole", "users"))


def test_the_guarantee_is_that_of_all_their_models(locally, tmp_path):
    plain = ditras.read_model(SAMPLES / "v2/routines-model")
    private = ditras.read_model(SAMPLES / "v1/private-model")
    public = plain.locations.copy()
    public.attrs = {"location_sources": dict.fromkeys(public.columns, "table")}
    model = replace(plain, locations=public, details={"privacy": private.privacy})
    other = {"offset_m": model.parameters["offset_m"] + 1}
    ditras.write_model(model, tmp_path / "first")
    ditras.write_model(replace(model, parameters=model.parameters | other), tmp_path / "second")
    exact = replace(plain, parameters=plain.parameters | {"thin_below": np.ones(1)})
    ditras.write_model(exact, tmp_path / "exact")
    flags = ["--agents", 5, "--start", START, "--resumable"]
    spent = []
    for number, name in enumerate(["first", "first", "second", "first", "exact", "first"]):
        out = tmp_path / str(number)
        locally("generate", "--model", tmp_path / name, *flags, "--duration", "1d", "--out", out)
        spent.append(
            manifest_of(out).get("privacy", {}).get("epsilon", 0) / model.privacy["epsilon"]
        )
        flags = ["--resume", out]
    assert spent == [1, 1, 2, 2, 0, 0]


def test_what_cannot_go_on_is_refused_by_name(locally, tmp_path):
    size = ["--agents", 5, "--start", START, "--duration", "1d"]
    routines = ["--model", SAMPLES / "v2/routines-model"]
    locally("generate", *routines, *size, "--out", tmp_path / "plain")
    locally("generate", *routines, *size, "--resumable", "--out", tmp_path / "monday")
    resumed = ["--resume", tmp_path / "monday", "--duration", "1d"]
    causes = [
        (["--resume", tmp_path / "plain", "--duration", "1d"], 3, "Generate it with --resumable"),
        (["--resume", tmp_path / "monday"], 2, "--resume needs --duration"),
        ([*resumed, "--start", day(30)], 2, "ends at 2025-04-01 00:00"),
        ([*resumed, "--agents", 6], 2, "were born with --agents 5"),
        ([*resumed, "--seed", 1], 2, "were born with --seed 0"),
        ([*resumed, "--model", SAMPLES / "v3/friends-model"], 2, "has friends, but not both"),
        (["--model", SAMPLES / "v1/model", *size, "--resumable"], 2, "need a model of routines"),
    ]
    for flags, code, cause in causes:
        assert cause in locally("generate", *flags, "--out", tmp_path / "out", code=code).err
    (state,) = sorted((tmp_path / "monday/state").glob("*.parquet"))[:1]
    state.write_bytes(state.read_bytes()[:100] + b"?" + state.read_bytes()[101:])
    assert "is damaged" in locally("generate", *resumed, "--out", tmp_path / "out", code=3).err


def test_a_version_1_state_goes_on(locally, tmp_path):
    stored = SAMPLES / "state-v1/resumable-dataset"
    model = ["--model", SAMPLES / "v2/routines-model"]
    locally("generate", "--resume", stored, *model, "--duration", "3d", "--out", tmp_path / "later")
    size = ["--agents", 3, "--start", "2025-03-03", "--duration", "4d"]
    locally("generate", *model, *size, "--out", tmp_path / "whole")
    pd.testing.assert_frame_equal(
        joined([stored, tmp_path / "later"]), stays_in(tmp_path / "whole")
    )
