"""A survey is taken as it is published: its people, its words and its times."""

import pandas as pd
import pytest

import ditras_spark as ditras
from tests.surveys.town import OPTIONS, PEOPLE, TRIPS, ZONES, real

FEW_TRIPS = pd.DataFrame(
    [
        (1, 0, 5, "Work", "Car", "2025-03-04 07:00", "2025-03-04 08:00"),
        (1, 5, 5, "work-related", "walk", "2025-03-04 12:00", "2025-03-04 12:10"),
        (1, 5, 0, "home", "car ", "2025-03-04 17:00", "2025-03-04 18:00"),
        (2, 1, 2, "school", None, "2025-03-04 07:40", "2025-03-04 07:55"),
        (2, 2, 1, "home", "car", "2025-03-04 13:00", "2025-03-04 13:05"),
    ],
    columns=["user_id", "origin", "destination", "why", "how", "departure", "arrival"],
)
FEW_PEOPLE = pd.DataFrame({"person": [1, 2, 3], "zone": [0, 1, 9], "weight": [10, 20, 30]})


def stored(run, tmp_path, *flags, trips=FEW_TRIPS, people=FEW_PEOPLE, code=0):
    for name, table in {"events": trips, "locations": ZONES, "people": people}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
        flags += (f"--{name}", tmp_path / f"{name}.csv")
    words = ["--purpose-col", "why", "--mode-col", "how"]
    return run(
        "prepare", "--source", "trips", *words, *flags, "--out", tmp_path / "real", code=code
    )


def test_people_trips_and_words_are_stored(on_engine, tmp_path):
    done = stored(on_engine, tmp_path, "--slot", "15m")
    assert "People: 2 made a trip, and 1 stayed at home." in done.out
    assert "Purposes: work is 'Work'; school is 'school'." in done.out
    dataset = ditras.read_dataset(tmp_path / "real")
    users = dataset.users.sort_values("user_id").astype(object)
    assert users.where(users.notna(), None).to_numpy().tolist() == [
        [1, 0, 5, 10, "work"],
        [2, 1, 2, 20, "school"],
        [3, 9, None, 30, None],
    ]
    at_home = dataset.stays.query("user_id == 3")[["location_id", "start_time", "end_time"]]
    assert at_home.to_numpy().tolist() == [[9, *pd.to_datetime(["2025-03-04", "2025-03-05"])]]
    trips = dataset.trips.sort_values(["user_id", "departure_time"])
    assert trips["mode"].tolist() == ["car", "walk", "car", None, "car"]
    assert trips["purpose"].tolist() == FEW_TRIPS["why"].tolist()
    for end in ("departure", "arrival"):
        assert trips[f"{end}_time"].tolist() == pd.to_datetime(FEW_TRIPS[end]).tolist()


def test_people_with_no_trip_give_the_stays_of_trips_from_home_to_home():
    at_home = PEOPLE[~PEOPLE["user_id"].isin(TRIPS["user_id"])]
    noon = pd.Timestamp("2025-03-04 12:00")
    ends = {"origin": at_home["home_id"], "destination": at_home["home_id"]}
    workaround = at_home[["user_id"]].assign(**ends, departure=noon, arrival=noon)
    other = ditras.prepare(pd.concat([TRIPS, workaround]), ZONES, **OPTIONS)
    pd.testing.assert_frame_equal(real().stays, other.stays)


def test_someone_whose_rows_were_dropped_has_not_stayed_at_home(locally, tmp_path):
    unusable = pd.DataFrame([(3, 9, 999, "shop", "car", "2025-03-04 09:00", "2025-03-04 09:30")])
    trips = pd.concat([FEW_TRIPS, unusable.set_axis(FEW_TRIPS.columns, axis=1)])
    done = stored(locally, tmp_path, "--max-bad-share", "0.5", trips=trips)
    assert "0 stayed at home.\nListed people whose rows were all dropped: 1." in done.out
    assert set(ditras.read_dataset(tmp_path / "real").users["user_id"]) == {1, 2}


def test_those_at_home_get_the_days_on_which_others_were_asked():
    later = pd.to_timedelta(3 * (TRIPS["user_id"] % 4 == 0), "D")
    trips = TRIPS.assign(departure=TRIPS["departure"] + later, arrival=TRIPS["arrival"] + later)
    stays = ditras.prepare(trips, ZONES, people=PEOPLE, **OPTIONS).stays
    at_home = stays[~stays["user_id"].isin(TRIPS["user_id"])]
    shares = at_home["start_time"].dt.day.value_counts(normalize=True)
    assert shares.to_dict() == pytest.approx({4: 0.75, 7: 0.25}, abs=0.06)


def test_codes_mean_work_and_school_when_they_are_named(caplog):
    coded = FEW_TRIPS.assign(why=[10.0, 11.0, 1.0, 20.0, 1.0])
    assert ditras.prepare(coded, ZONES, **OPTIONS).users is None
    assert "no word of 'why' is known to mean work" in caplog.text
    users = ditras.prepare(coded, ZONES, **OPTIONS, work_purposes=[10], school_purposes="20").users
    assert users["work_kind"].tolist() == ["work", "school"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"people": FEW_PEOPLE.assign(person=[7, 8, 9])},
            "lacks 2 of the 2 people who made a trip",
        ),
        ({"people": FEW_PEOPLE.assign(person=[*"abc"])}, "the trips' are whole numbers"),
        ({"people": FEW_PEOPLE.drop(columns="zone")}, "--people-cols home_id=NAME"),
        ({"people": FEW_PEOPLE, "min_locations": 2}, "would drop those who made no trip"),
        ({"people": FEW_PEOPLE.assign(work_kind="pupil")}, "has 'pupil' in work_kind"),
        ({"work_purposes": "wrok"}, "names 'wrok', which 'why' .* lacks"),
        ({"mode_col": "vehicle"}, "--mode-col"),
        ({"source": "events"}, "--purpose-col does not apply"),
    ],
)
def test_what_cannot_be_read_is_refused(changes, message):
    with pytest.raises(ditras.DitrasError, match=message):
        ditras.prepare(FEW_TRIPS, ZONES, **(OPTIONS | changes))


def test_a_private_fit_refuses_the_columns_by_name():
    with pytest.raises(ditras.DitrasError) as refusal:
        ditras.learn(real(), routines=True, epsilon=1, delta=1e-6)
    assert all(flag in str(refusal.value) for flag in ("--purpose-col", "--mode-col", "--people"))
