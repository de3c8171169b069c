"""Having work is not going today, and attributes go together."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from tests.surveys.town import ATTRIBUTES, OPTIONS, PEOPLE, TRIPS, ZONES, agents, km_between, model

WEEK = {"start": "2025-03-03", "duration": "5d"}


def days_at_work(dataset):
    """Of each user who has work."""
    workers = dataset.users.dropna(subset="work_id").set_index("user_id")
    there = dataset.stays.query("location_id == user_id.map(@workers.work_id).fillna(-1)")
    days = there["start_time"].dt.day.groupby(there["user_id"]).nunique()
    return workers.assign(days=days.reindex(workers.index, fill_value=0))


def test_those_with_work_go_as_often_as_their_group_did():
    going = days_at_work(agents()).groupby("role")["days"].mean()
    assert going.to_dict() == pytest.approx({"pupil": 0.9, "worker": 0.6}, abs=0.06)


def test_each_day_is_drawn_anew():
    week = ditras.generate(model(), population=PEOPLE.query("role == 'worker'"), **WEEK)
    days = days_at_work(week)["days"]
    assert (days == 0).mean() < 0.03  # 0.4^5 is 1 %
    assert days.var() == pytest.approx(5 * 0.6 * 0.4, rel=0.2)


def test_with_no_usual_workplaces_those_who_have_work_go_on_most_days():
    homes = PEOPLE[["user_id", "home_id"]]
    times = TRIPS.drop(columns=["why", "how", "arrival"])
    real = ditras.prepare(times, ZONES, people=homes, source="trips", slot="30m")
    plain = ditras.learn(real, routines=True, attributes=ATTRIBUTES)
    week = ditras.generate(plain, population=PEOPLE.drop(columns="work_id"), **WEEK)
    workers = days_at_work(week).query("role == 'worker'")
    assert workers["days"].mean() == pytest.approx(5 * 0.7, abs=0.25)
    assert workers["days"].sum() / (PEOPLE["role"] == "worker").sum() == pytest.approx(3, abs=0.3)
    assert week.trips is None


def test_drawn_people_are_such_as_were_asked():
    users = ditras.generate(model(), agents=4000, start="2025-03-04", duration="1d").users
    ages = users.groupby("role")["age"]
    assert ages.max()["pupil"] < 18 < ages.min()["worker"]
    assert ages.max()["worker"] < 62 < ages.min()["retired"]
    assert not users.query("role == 'pupil'")["cars"].any()
    kinds = users.fillna({"work_kind": "none"}).groupby("role")["work_kind"].unique().map(set)
    assert kinds.to_dict() == {"pupil": {"school"}, "worker": {"work"}, "retired": {"none"}}
    workers = users.dropna(subset="work_id")
    km = pd.Series(km_between(workers["home_id"], workers["work_id"])).groupby(
        workers["role"].to_numpy()
    )
    real = PEOPLE.query("role == 'worker'")
    assert km.mean()["pupil"] < 1.3
    assert km.mean()["worker"] == pytest.approx(
        km_between(real["home_id"], real["work_id"]).mean(), rel=0.1
    )


def test_one_attribute_tells_the_others():
    people = PEOPLE[["user_id", "home_id"]].assign(age=np.resize([3, 10, 40, 99], len(PEOPLE)))
    users = ditras.generate(model(), population=people, start="2025-03-04", duration="1h").users
    roles = users.groupby("age")["role"].unique().map(set)
    assert roles.to_dict() == {3: {"pupil"}, 10: {"pupil"}, 40: {"worker"}, 99: {"retired"}}


@cache
def unpunctual_model():
    """With stops on the way home, which chance decides, so that other random numbers show."""
    trips = TRIPS.query("user_id < 400")
    stops = trips.query("why == 'Home'").sample(frac=0.5, random_state=0)
    later = pd.to_timedelta(np.random.default_rng(0).integers(60, 300, len(stops)), "m")
    shops = (stops["destination"] + 3) % len(ZONES)
    times = {name: stops[name] + later for name in ("departure", "arrival")}
    onward = stops.assign(origin=shops, **times)
    trips = pd.concat(
        [trips.drop(stops.index), stops.assign(destination=shops, why="Shop"), onward]
    )
    real = ditras.prepare(trips, ZONES, people=PEOPLE.head(400), **OPTIONS)
    return ditras.learn(real, routines=True, attributes=ATTRIBUTES.head(400))


def test_resumed_days_and_other_partitions_give_the_same_rows(on_engine, tmp_path):
    ditras.write_model(unpunctual_model(), tmp_path / "model")
    born = ["--model", tmp_path / "model", "--agents", 200, "--start", "2025-03-03"]
    on_engine("generate", *born, "--duration", "3d", "--partitions", 3, "--out", tmp_path / "all")
    on_engine("generate", *born, "--duration", "33h", "--resumable", "--out", tmp_path / "first")
    on_engine(
        "generate", "--resume", tmp_path / "first", "--duration", "39h", "--out", tmp_path / "rest"
    )
    whole, first, rest = (ditras.read_dataset(tmp_path / name) for name in ("all", "first", "rest"))

    def slots(*datasets):
        stays = pd.concat([one.stays for one in datasets]).sort_values(["user_id", "start_time"])
        return (
            stays["location_id"]
            .repeat((stays["end_time"] - stays["start_time"]) // pd.Timedelta("30m"))
            .tolist()
        )

    def of_day(dataset, day):
        trips = dataset.trips[dataset.trips["departure_time"].dt.day == day]
        return trips.sort_values(["user_id", "departure_time"], ignore_index=True)

    assert slots(whole) == slots(first, rest)
    in_python = ditras.generate(unpunctual_model(), agents=200, start="2025-03-03", duration="3d")
    for other, day in ((first, 3), (rest, 5), (in_python, 4)):
        assert len(of_day(whole, day)) > 200
        pd.testing.assert_frame_equal(of_day(whole, day), of_day(other, day))
