"""What a survey's stays leave out is counted and said."""

import pandas as pd

import ditras_spark as ditras
from ditras_spark.engines.datasets import users_of
from ditras_spark.inputs.options import UserTablesOptions
from ditras_spark.learning.learn import open_inputs
from ditras_spark.models.options import LearnOptions
from tests.small_town import manifest_of

ZONES = pd.DataFrame({"location_id": [1, 2], "lat": [47.6, 47.62], "lon": -122.3})
# The first person stops for five minutes, and the second works, with a walk at noon.
TRIPS = pd.DataFrame(
    [
        (1, 1, 2, "08:00", "08:05"),
        (1, 2, 1, "08:10", "08:15"),
        (2, 1, 2, "07:00", "07:30"),
        (2, 2, 2, "12:00", "12:10"),
        (2, 2, 1, "17:00", "17:30"),
    ],
    columns=["user_id", "origin", "destination", "departure", "arrival"],
)
FLAGS = ["--source", "trips", "--day", "2025-03-04"]


def test_the_summary_counts_them_and_names_a_slot_that_keeps_them(on_engine, tmp_path):
    TRIPS.to_csv(tmp_path / "trips.csv", index=False)
    ZONES.to_csv(tmp_path / "zones.csv", index=False)
    files = ["--events", tmp_path / "trips.csv", "--locations", tmp_path / "zones.csv"]
    done = on_engine("prepare", *FLAGS, *files, "--slot", "30m", "--out", tmp_path / "real")
    assert "Lost to the length of a slot: 2 trips. --slot 15m would keep 2 of them." in done.out
    assert "Within one location, and so part of a stay: 1 trip." in done.out
    assert manifest_of(tmp_path / "real")["rows"]["lost_trips"]["better_slot_minutes"] == 15


def test_the_slot_that_was_named_loses_none():
    real = ditras.prepare(TRIPS, ZONES, source="trips", day="2025-03-04", slot="15m")
    assert len(ditras.trips(real)) == 4
    assert real.details["rows"]["lost_trips"]["to_the_slot"] == 0


def test_people_who_are_listed_but_made_no_trip_are_missed_aloud(caplog):
    real = users_of(ditras.prepare(TRIPS, ZONES, source="trips", day="2025-03-04"))
    for listed in (2, 30):
        people = pd.DataFrame({"user_id": range(1, listed + 1), "age": 40})
        open_inputs(real, LearnOptions(routines=True), None, people, UserTablesOptions())
        assert ("lists 30 people, but only 2 have a trace" in caplog.text) == (listed == 30)
    assert "every agent will travel" in caplog.text
