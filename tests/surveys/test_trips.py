"""Agents' trips get purposes, modes and times, which flows, contacts and exports go by."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.fit.trips import _Shown, _tree
from ditras_spark.models.routines.trips import Feature
from tests.surveys.town import (
    ATTRIBUTES,
    MINUTES,
    OPTIONS,
    PEOPLE,
    TRIPS,
    ZONES,
    agents,
    model,
    real,
)

DAY = {"start": "2025-03-04", "duration": "1d"}


def test_a_trip_is_a_move_between_stays_and_ends_before_the_next_leaves():
    trips = agents().trips
    moves = ditras.trips(agents())
    ends = ["user_id", "origin_id", "destination_id"]
    assert trips[ends].to_numpy().tolist() == moves[ends].to_numpy().tolist()
    assert (trips["departure_time"] < trips["arrival_time"]).all()
    assert not (trips["departure_time"] <= trips.groupby("user_id")["arrival_time"].shift()).any()


def test_purposes_modes_and_times_are_the_surveys():
    trips = agents().trips.merge(agents().users)
    for own, reported in (("purpose", "why"), ("mode", "how")):
        shares = TRIPS[reported].value_counts(normalize=True).to_dict()
        assert trips[own].value_counts(normalize=True).to_dict() == pytest.approx(shares, abs=0.04)
    minutes = (trips["arrival_time"] - trips["departure_time"]).dt.total_seconds() / 60
    assert minutes.groupby(trips["mode"]).median().to_dict() == MINUTES
    to_work = trips.query("purpose == 'Go to work'")
    assert (to_work["departure_time"] == "2025-03-04 07:00").mean() > 0.85
    assert (trips.query("cars == 0")["mode"] == "car").mean() < 0.01
    modes = trips.groupby("user_id")["mode"]
    assert (modes.last()[modes.first() == "car"] == "car").mean() > 0.98


def test_a_diary_of_a_week_gives_trips_and_schools_too():
    few = TRIPS.query("user_id < 400").assign(
        user_id=lambda trips: "p" + trips["user_id"].astype(str)
    )
    days = [pd.Timedelta(days=day) for day in range(7)]
    week = pd.concat(
        few.assign(departure=few["departure"] + day, arrival=few["arrival"] + day) for day in days
    )
    diaries = ditras.prepare(week, ZONES, **OPTIONS)
    twins = ditras.generate(ditras.learn(diaries, routines=True), like=diaries)
    trips = twins.trips.merge(twins.users)
    kinds = trips.groupby("purpose")["work_kind"].agg(lambda own: own.mode().tolist())
    assert (kinds["Education"], kinds["Go to work"]) == (["school"], ["work"])


def test_a_word_of_a_few_users_is_not_stored_and_no_arrival_is_made_up():
    trips = TRIPS.assign(how=TRIPS["how"].mask(TRIPS["user_id"] < 9, "helicopter"))
    dataset = ditras.prepare(trips.drop(columns="arrival"), ZONES, people=PEOPLE, **OPTIONS)
    learned = ditras.learn(dataset, routines=True, attributes=ATTRIBUTES)
    assert learned.calibration["trips"]["modes"] == sorted(MINUTES)
    made = ditras.generate(learned, agents=200, **DAY).trips
    assert made["arrival_time"].isna().all()
    assert made["departure_time"].notna().all()


def test_a_class_that_few_show_in_a_leaf_is_pooled_with_its_neighbours():
    """The first feature tells 0 from 1. Class 2 has 3 users in one leaf and 8 in the other."""
    side = np.repeat([0, 1], 100)
    outcome = side.copy()
    outcome[:3] = outcome[-8:] = 2
    shown = _Shown(outcome, np.arange(200), np.ones(200))
    marks = outcome[:, None] == np.arange(3)
    tree = _tree([Feature(side)], marks, shown, Release(10), is_ordered=False)
    assert tree.chances[1:].ravel() == pytest.approx([0.97, 0, 0.055, 0, 0.92, 0.055])


@pytest.mark.parametrize(
    ("options", "query"),
    [
        ({"mode": "CAR"}, "how == 'car'"),
        ({"mode": ["bus", "car"], "purpose": "home"}, "how != 'on foot' and why == 'Home'"),
        ({"purpose": "Shop,education"}, "why in ('Shop', 'Education')"),
        ({"purpose": "school"}, "why == 'Education'"),
    ],
)
def test_flows_go_by_mode_and_purpose(on_engine, tmp_path, options, query):
    ditras.write_dataset(real(), tmp_path / "real")
    flags = [f"--{key}={','.join(np.atleast_1d(own))}" for key, own in options.items()]
    on_engine("flows", "--dataset", tmp_path / "real", *flags, "--out", tmp_path / "flows")
    flows = pd.read_parquet(tmp_path / "flows" / "flows").set_index(["origin_id", "destination_id"])
    assert (
        flows["trips"].to_dict()
        == TRIPS.query(query).value_counts(["origin", "destination"]).to_dict()
    )


def test_a_word_that_the_dataset_lacks_is_refused():
    with pytest.raises(ditras.ConfigError, match="'tram' is none of this dataset's: bus, car, on"):
        ditras.flows(real(), mode="tram")
    plain = ditras.Dataset(real().stays, real().locations, 30)
    with pytest.raises(ditras.ConfigError, match="--mode needs trips with modes"):
        ditras.flows(plain, mode="car")


def test_omx_and_sumo_take_a_mode(tmp_path):
    h5py = pytest.importorskip("h5py")
    by_car = agents().trips.query("mode == 'car'")
    ditras.export(agents(), tmp_path / "omx", format="omx", by="all", mode="car")
    with h5py.File(tmp_path / "omx" / "matrices.omx") as file:
        assert file["data/trips"][:].sum() == len(by_car)
    ditras.export(agents(), tmp_path / "sumo", format="sumo", mode="car")
    departures = [
        int(trip.get("depart"))
        for trip in ElementTree.parse(tmp_path / "sumo" / "trips.xml").getroot()
    ]
    assert departures == sorted((by_car["departure_time"] - pd.Timestamp(DAY["start"])).dt.seconds)


def test_plans_have_the_true_departures_the_modes_and_the_activities(on_engine, tmp_path):
    driver = TRIPS.query("how == 'car'").head(2).replace({"Go to work": 'R&D "work"'})
    ditras.write_dataset(ditras.prepare(driver, ZONES, **OPTIONS), tmp_path / "real")
    on_engine(
        "export", "--dataset", tmp_path / "real", "--format", "matsim", "--out", tmp_path / "plans"
    )
    plan = ElementTree.parse(tmp_path / "plans" / "plans.xml").find("person/plan")
    leg = {"mode": "car", "trav_time": "00:30:00"}
    assert [{k: v for k, v in one.items() if k not in "xy"} for one in plan] == [
        {"type": "Home", "end_time": "07:00:00"},
        leg,
        {"type": 'R&D "work"', "end_time": "17:00:00"},
        leg,
        {"type": "Home"},
    ]


def test_an_export_says_what_it_assumes(locally, tmp_path):
    ditras.write_dataset(ditras.Dataset(real().stays.head(9), real().locations, 30), tmp_path / "a")
    done = locally(
        "export", "--dataset", tmp_path / "a", "--format", "matsim", "--out", tmp_path / "b"
    )
    assert "no travel times or modes. Each trip is by car" in done.out


def test_school_is_apart_from_work_in_purposes_and_contacts():
    role = agents().users.set_index("user_id")["role"]
    stays = ditras.purposes(agents())
    roles = stays["user_id"].map(role).groupby(stays["purpose"]).unique().map(set)
    assert (roles["school"], roles["work"]) == ({"pupil"}, {"worker"})
    pairs = ditras.contacts(agents())
    at_school = pairs.query("setting == 'school'")
    assert set(role[at_school["user_id"]]) | set(role[at_school["other_id"]]) == {"pupil"}
    matrix = ditras.contact_matrix(agents(), [0, 18]).groupby("setting")["rows"].sum()
    assert matrix.to_dict() == (2 * pairs["setting"].value_counts()).to_dict() | {"household": 0}


def test_a_scenario_closes_schools_alone():
    scenario = {"stay_home": [{"purposes": ["school"]}]}
    closed = ditras.generate(model(), population=PEOPLE, scenario=scenario, **DAY)
    usual, left = (ditras.purposes(one)["purpose"].value_counts() for one in (agents(), closed))
    assert usual["school"] > 300 and "school" not in left
    assert left["work"] == usual["work"]


def test_pupils_fill_the_school_places_and_workers_the_jobs():
    zones = pd.DataFrame({"location_id": ZONES["zone"], "zone": ZONES["zone"], "residents": 20})
    zones = zones.assign(jobs=(zones["zone"] >= 42) * 1, school_places=(zones["zone"] % 3 == 0) * 1)
    users = ditras.generate(model(), zones=zones, **DAY).users.dropna(subset="work_id")
    places = users.groupby("work_kind")["work_id"].unique().map(set)
    assert places.to_dict() == {"work": set(range(42, 49)), "school": set(range(0, 49, 3))}
