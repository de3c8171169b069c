"""Counts of all users, against values worked by hand and against a plain count of each slot."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from ditras_spark.engines.datasets import users_of
from ditras_spark.evaluation.counts import MIDDAY, PRESENCE, RECORDS, CountedAreas, Tally
from ditras_spark.reporting.findings import verdict_on
from tests.builders import MONDAY, dataset_of, letter_locations, store_users, users_on

HOMES = "ABCDE"
WORKPLACES = "FGHIJ"
LOCATIONS = letter_locations(HOMES + WORKPLACES)


def commuters(workers):
    """A Monday of 100 people at each home, with so many at each workplace."""
    places = "".join(place * count for place, count in zip(WORKPLACES, workers, strict=True))
    homes = HOMES * 100
    traces = [home * 9 + work * 8 + home * 7 for home, work in zip(homes, places, strict=True)]
    return replace(dataset_of(None, traces, locations=LOCATIONS), synthetic=True)


REAL = commuters([200, 120, 60, 60, 60])
EVEN = commuters([100] * 5)


def tally_of(users):
    areas = CountedAreas.of(users.locations, None)
    tally = Tally.of(users.count(areas.counter_for(users)), users)
    return tally.scaled_to(tally, len(users.locations))


@pytest.fixture(scope="module")
def evaluation():
    return ditras.evaluate(REAL, EVEN)


def test_workers_who_are_spread_evenly_are_found_and_named(evaluation):
    counts = evaluation.synthetic["synthetic"].counts
    assert counts["residents"].median_error == 0
    for name in ("workers", MIDDAY):
        assert counts[name].cells == 5
        assert counts[name].median_error == pytest.approx(40 / 60)
        assert counts[name].busiest == ("location F", 200, 100)
        assert counts[name].most_off[0].name == "location F"
    assert evaluation.count_grades("synthetic")["workers"] == "far"
    assert evaluation.overall_grade("synthetic") == "far"
    assert "are typically 67 % off; the largest is 0.50" in verdict_on(evaluation).explanation


def test_the_report_and_the_page_to_sign_show_them(evaluation, tmp_path):
    ditras.write_report(evaluation, tmp_path / "report")
    metrics = json.loads((tmp_path / "report/metrics.json").read_text())
    workers = metrics["synthetic"]["synthetic"]["counts"]["workers"]
    assert workers["busiest"] == {"name": "location F", "real": 200, "synthetic": 100}
    assert "location F has 100, real 200" in (tmp_path / "report/report.html").read_text()
    wrong = (tmp_path / "report/signoff.html").read_text().partition("<dt>Wrong</dt>")[2]
    assert "counts of workers, people at midday" in wrong.partition("</dd>")[0]


def test_fewer_agents_are_scaled_up():
    half = replace(REAL, stays=REAL.stays[REAL.stays.user_id // 5 % 2 == 0])
    errors = ditras.evaluate(REAL, half).counts().loc["synthetic"].dropna()
    assert {"residents", "workers", MIDDAY, PRESENCE} <= set(errors.index)
    assert errors.max() == 0


def test_the_floor_is_what_two_samples_differ_by():
    """Each of 40 homes has about 100 people, so two samples differ by 0.674 × √(2 / 100)."""
    homes = np.random.default_rng(0).integers(40, size=4000)
    letters = [chr(ord("A") + number) for number in range(40)]
    real = dataset_of(None, [letters[home] * 2 for home in homes])
    floor = ditras.evaluate(real, real).counts().loc["noise floor", "residents"]
    assert floor == pytest.approx(0.095, abs=0.035)  # twice the error of a median of 40


def test_the_commands_count_by_zones(locally, tmp_path):
    zones = pd.DataFrame({"location_id": [*HOMES, *WORKPLACES], "zone": [*"pqrst"] * 2})
    zones.to_csv(tmp_path / "zones.csv", index=False)
    for name, dataset in (("real", REAL), ("even", EVEN)):
        store_users(users_of(dataset), tmp_path / name)
    flags = ["--real", tmp_path / "real", "--zones", tmp_path / "zones.csv"]
    done = locally("evaluate", *flags, "--synthetic", tmp_path / "even", "--out", tmp_path / "out")
    assert "Most off at midday: zone p has 100, real 200" in done.out
    locally("compare", *flags, "--no-calibrate", "--no-routines", "--out", tmp_path / "all")
    metrics = json.loads((tmp_path / "all/metrics.json").read_text())
    assert metrics["synthetic"]["EPR"]["counts"][PRESENCE]["busiest"]["name"].startswith("zone p")


@pytest.mark.parametrize("slot_minutes", [20, 60, 180])
def test_presence_is_who_is_there_at_half_past_on_weekdays(engine, slot_minutes):
    random = np.random.default_rng(0)
    slots = 9 * 24 * 60 // slot_minutes
    traces = [
        "".join(random.choice([*"ABC."], 40).repeat(slots // 20 + 1))[:slots] for _ in "123456"
    ]
    start = MONDAY + pd.Timedelta(days=3)
    seen = np.zeros((3, 24))
    for hour in range(9 * 24):
        for trace in traces:
            letter = trace[(60 * hour + 30) // slot_minutes]
            if letter != "." and (3 + hour // 24) % 7 < 5:
                seen["ABC".index(letter), hour % 24] += 1
    found = tally_of(users_on(engine, traces, start, slot_minutes))[PRESENCE]
    assert found.to_numpy().reshape(3, 24) == pytest.approx(6 * seen / seen.sum(axis=0))


def test_real_records_are_counted_by_hour_without_the_records():
    calls, towers = ditras.synthetic_town(people=30, days=5, towers=20)
    calls = calls.drop_duplicates(["caller", "timestamp"])
    found = tally_of(users_of(ditras.prepare(calls, towers)))[RECORDS]
    assert found.to_dict() == calls.timestamp.dt.hour.value_counts().to_dict()
