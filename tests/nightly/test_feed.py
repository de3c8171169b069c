"""Faults that are planted in a synthetic feed are found and placed, and a healthy one has none."""

import json

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from tests.nightly.network import between, day, healthy_feed, with_holiday
from tests.small_town import manifest_of, stays_in

DAYS = 21


@pytest.fixture(scope="module")
def town():
    return ditras.synthetic_town(people=400, days=DAYS, towers=80)


def faults_in(calls, towers, days=DAYS, **options):
    dataset = ditras.prepare(calls, towers, from_time=day(0), to_time=day(days), **options)
    return dataset.details["feed"]["faults"]


def placed(faults):
    return [(one["kind"], pd.Timestamp(one["from"]), pd.Timestamp(one["to"])) for one in faults]


def test_missing_hours_are_named(town):
    calls, towers = town
    faults = faults_in(calls[~between(calls, day(9, 6), day(9, 18))], towers)
    assert placed(faults) == [("missing records", day(9, 6), day(9, 18))]
    assert faults[0]["area"] == "the whole network"


@pytest.mark.parametrize("half", ["east", "scattered"])
def test_half_of_the_network_that_is_down_is_placed(town, half):
    calls, towers = town
    is_down = towers.longitude > towers.longitude.median() if half == "east" else towers.tower % 2
    lost = between(calls, day(7, 14), day(14, 14)) & calls.tower.isin(towers.tower[is_down > 0])
    (fault,) = faults_in(calls[~lost], towers)
    assert placed([fault]) == [("outage", day(7, 14), day(14, 14))]
    assert half in fault["area"]
    named = fault["area"].partition("the locations ")[2].split(", ")
    assert all(is_down[int(one)] for one in named)


def test_a_day_that_came_twice_is_named_or_dropped(town):
    calls, towers = town
    again = calls[between(calls, day(12), day(13))]
    twice = pd.concat([calls, again])
    assert placed(faults_in(twice, towers)) == [("duplicates", day(12), day(13))]
    mended = ditras.prepare(twice, towers, drop_duplicates=True, feed_faults="stop")
    assert mended.details["rows"]["dropped"] == {"duplicate": twice.duplicated().sum()}
    clean = ditras.prepare(calls.drop_duplicates(), towers)
    pd.testing.assert_frame_equal(mended.stays, clean.stays)
    pd.testing.assert_frame_equal(mended.locations, clean.locations)


def test_rows_that_are_alike_every_day_are_no_fault(town):
    calls, towers = town
    assert not faults_in(calls.assign(timestamp=calls.timestamp.dt.floor("1h")), towers)


@pytest.mark.parametrize("has_window", [True, False])
def test_last_hours_at_unknown_cells_are_named(town, has_window):
    calls, towers = town
    renamed = calls.assign(tower=calls.tower + 1000 * (calls.timestamp >= day(DAYS, -5)))
    window = {"from_time": day(0), "to_time": day(DAYS)} if has_window else {}
    faults = ditras.prepare(renamed, towers, **window).details["feed"]["faults"]
    assert placed(faults) == [("unknown locations", day(DAYS, -5), day(DAYS))]


@pytest.mark.parametrize("share", [1, 0.002])
def test_a_lake_that_is_no_longer_fed_is_stale_however_sparse(town, share):
    calls, towers = town
    old = calls[calls.timestamp < day(3)].sample(frac=share, random_state=0)
    (fault,) = faults_in(old, towers, days=28)
    newest = old.timestamp.max().ceil("1h")
    assert placed([fault]) == [("stale", newest, day(28))]
    assert "25 days" in fault["what"]


def test_a_lost_file_of_users_is_told_from_a_quiet_day(town):
    calls, towers = town
    lost = between(calls, day(10), day(11)) & (calls.caller < "synthetic-0220")
    assert placed(faults_in(calls[~lost], towers)) == [("missing users", day(10), day(11))]
    assert not faults_in(with_holiday(calls, 10, quietness=0.45), towers)


def test_the_hour_that_the_clocks_skip_is_no_fault(town):
    calls, towers = town
    busy = pd.concat([calls.assign(caller=calls.caller + letter) for letter in "abc"])
    assert not faults_in(busy[~between(busy, day(13, 2), day(13, 3))], towers)
    assert faults_in(busy[~between(busy, day(13, 12), day(13, 13))], towers)


@pytest.mark.slow
def test_a_hundred_healthy_feeds_give_at_most_one_alarm():
    alarms = [seed for seed in range(100) if faults_in(*healthy_feed(seed))]
    assert len(alarms) <= 1, alarms


@pytest.mark.slow
def test_foursquares_days_with_no_data_are_named(shared_data):
    calls = pd.read_csv(shared_data / "foursquare_nyc.csv.gz")
    zones = {"input_timezone": "UTC", "timezone": "America/New_York"}
    dataset = ditras.prepare(calls, tiles="h3:7", **zones)
    instants = pd.to_datetime(calls.filter(like="time").iloc[:, 0], utc=True)
    dates = instants.dt.tz_convert(zones["timezone"]).dt.tz_localize(None).dt.normalize()
    empty = pd.date_range(dates.min(), dates.max()).difference(dates)
    hours = placed(dataset.details["feed"]["faults"])
    assert len(empty) > 30
    for date in empty:
        assert any(start <= date + pd.Timedelta("12h") < end for _, start, end in hours), date


@pytest.fixture
def lake(town, tmp_path):
    _, towers = town
    towers.to_csv(tmp_path / "towers.csv", index=False)

    def flags(records, first_day, end_day, out):
        records.to_parquet(tmp_path / f"{out}.parquet")
        inputs = ["--events", tmp_path / f"{out}.parquet", "--locations", tmp_path / "towers.csv"]
        window = ["--from", day(first_day), "--to", day(end_day)]
        return ["prepare", *inputs, *window, "--out", tmp_path / out]

    return flags


def test_stop_publishes_nothing_and_both_engines_count_alike(on_engine, town, lake, tmp_path):
    calls, _ = town
    broken = calls[~between(calls, day(9, 6), day(9, 18))]
    broken = pd.concat([broken, calls[between(calls, day(2), day(3))]])
    refused = on_engine(*lake(broken, 0, DAYS, "real"), "--feed-faults", "stop", code=3)
    assert "From 2025-03-12 06:00 to 2025-03-12 18:00, in the whole network: no rec" in refused.err
    assert "--drop-duplicates" in refused.err
    assert not (tmp_path / "real").exists()

    assert "the feed has a fault" in on_engine(*lake(broken, 0, DAYS, "real")).err
    counted = json.loads((tmp_path / "real/feed.json").read_text())
    by_hour = broken.groupby(broken.timestamp.dt.floor("1h")).size()
    by_hour = by_hour.reindex(pd.date_range(day(0), day(DAYS, -1), freq="1h"), fill_value=0)
    rows = np.sum(counted["records"], axis=1) + np.sum(counted["duplicates"], axis=1)
    assert rows.tolist() == by_hour.tolist()
    assert np.sum(counted["duplicates"]) == broken.duplicated().sum()
    users = broken.groupby(broken.timestamp.dt.normalize()).caller.nunique()
    assert counted["daily_users"][::24] == users.tolist()

    ignored = on_engine(*lake(broken, 0, DAYS, "unchecked"), "--feed-faults", "ignore")
    assert "fault" not in ignored.err
    assert stays_in(tmp_path / "unchecked").equals(stays_in(tmp_path / "real"))


def test_one_day_is_held_against_its_history(locally, town, lake, tmp_path):
    calls, _ = town
    broken = calls[~between(calls, day(15), day(15, 12))]
    stop = ["--feed-faults", "stop", "--feed-history"]
    locally(*lake(broken, 0, 14, "weeks"))
    locally(*lake(broken, 14, 15, "monday"), *stop, tmp_path / "weeks")
    refused = locally(*lake(broken, 15, 16, "tuesday"), *stop, tmp_path / "monday", code=3)
    assert "From 2025-03-18 00:00 to 2025-03-18 12:00" in refused.err

    # Once a run has gone on in spite of it, the fault stops no later one.
    locally(*lake(broken, 15, 16, "tuesday"), "--feed-history", tmp_path / "monday")
    locally(*lake(broken, 16, 17, "wednesday"), *stop, tmp_path / "tuesday")
    locally(*lake(broken, 4, 18, "refit"), *stop, tmp_path / "wednesday")
    assert len(manifest_of(tmp_path / "refit")["feed"]["faults"]) == 1


def test_too_many_unknown_cells_are_refused_with_their_hours(town):
    calls, towers = town
    renamed = calls.assign(tower=calls.tower + 1000 * between(calls, day(20, 12), day(20, 20)))
    with pytest.raises(ditras.DataError, match="from 2025-03-23 12:00 to 2025-03-23 20:00"):
        ditras.prepare(renamed, towers, max_bad_share=0.01)


def test_the_report_draws_the_feed(town, tmp_path):
    calls, towers = town
    real = ditras.prepare(calls[~between(calls, day(9, 6), day(9, 18))], towers)
    agents = ditras.generate(ditras.learn(real), agents=20, start=day(0), duration="2d")
    ditras.write_report(ditras.evaluate(real, agents), tmp_path / "report")
    section = (tmp_path / "report/report.html").read_text().partition('id="feed"')[2]
    assert "<svg" in section
    assert "From 2025-03-12 06:00 to 2025-03-12 18:00" in section
