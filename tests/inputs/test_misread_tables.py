"""Tables that invite a wrong reading. Each gives the right result, or advice that leads to it."""

import json
import re
import shlex
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import shapely

import ditras_spark as ditras
from tests.small_town import manifest_of, stays_in

# West lie 1 and 2, and east 3 and 4; south 1 and 3, and north 2 and 4.
PLACES = "id,lat,lon\n1,52.10,5.10\n2,52.12,5.10\n3,52.10,5.14\n4,52.12,5.14\n"
WEST, EAST = shapely.box(5.08, 52.09, 5.12, 52.14), shapely.box(5.12, 52.09, 5.17, 52.14)
EVENTS = "user,time,location\n1,2024-05-06 07:00,1\n1,2024-05-06 08:00,3\n1,2024-05-06 09:00,4\n"
TRIPS = "prepare --source trips --events trips.csv --locations places.csv"
GENERATE = "generate --model model --locations places.csv --start 2025-03-03 --duration 1d"
MODEL = Path(__file__).parents[1] / "storage" / "samples" / "v2" / "routines-model"


@pytest.fixture
def run(locally, tmp_path, monkeypatch):
    """Saves the files, whose names have `_` for the dot, and runs a command into `out`."""
    monkeypatch.chdir(tmp_path)
    Path("places.csv").write_text(PLACES)

    def run(command, code=0, **files):
        for name, text in files.items():
            Path(name.replace("_", ".")).write_text(text)
        words = shlex.split(command.replace("--model model", f"--model '{MODEL}'"))
        out = [] if "--out" in words else ["--out", "out"]
        return locally(*words, *out, "--overwrite", code=code).err

    return run


def advice(message, flag):
    """The first value that the message gives that flag, as it would be typed."""
    return re.search(rf"{flag} (\S*[^\s.,])", message.partition("error:")[2])[0]


def a_map(*features):
    listed = [
        {"type": "Feature", "properties": properties, "geometry": shape.__geo_interface__}
        for properties, shape in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": listed})


def days(user=None):
    """Each stay as `day of the month/hour of its start:location`."""
    stays = stays_in(Path("out"))
    own = stays if user is None else stays[stays["user_id"] == user]
    return " ".join(
        f"{s.start_time.day}/{s.start_time.hour}:{s.location_id}" for s in own.itertuples()
    )


def users():
    return pd.read_parquet("out/users").sort_values("user_id")


def flows():
    return sorted(pd.read_parquet("out/flows")[["origin_id", "destination_id"]].to_numpy().tolist())


def test_the_reading_is_shown_and_kept(run):
    events = "caller,when,tower,rssi\n" + "a,2024-05-06 07:00,1,-80\n" * 3
    said = run("prepare --events e.csv --locations places.csv --time-col when", e_csv=events)
    assert "Read e.csv: user=caller, time=when, location=tower; rows: 3, users: 1; " in said
    assert "not used: rssi." in said
    places, records = manifest_of(Path("out"))["readings"]
    assert places["columns"] == {"location_id": ["id"], "lat": ["lat"], "lon": ["lon"]}
    assert (records["totals"], records["left"]) == ({"rows": 3, "users": 1}, ["rssi"])


def test_records_and_people_may_be_sheets(run):
    for name, rows in {
        "events": [["Calls"], [], *(line.split(",") for line in EVENTS.splitlines())],
        "people": [["user_id", "home_id", "age"], [1, 3, 40], [2, 1, None]],
    }.items():
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(f"{name}.xlsx")
    run("prepare --events events.xlsx --locations places.csv")
    assert days() == "6/7:1 6/8:3 6/9:4"
    run(f"{GENERATE} --population people.xlsx")
    assert users()[["home_id", "age"]].fillna(-1).to_numpy().tolist() == [[3, 40], [1, -1]]


def test_a_date_is_quoted_as_the_file_has_it(run):
    events = "user,date,hour,location\n1,03/04/2024,8,1\n1,03/04/2024,9,2\n"
    command = "prepare --events e.csv --locations places.csv --time-col date,hour"
    assert "'03/04/2024'" in run(command, 3, e_csv=events)


@pytest.mark.parametrize(("limit", "code"), [(0.1, 3), (0.9, 0)])
def test_an_id_that_lost_its_last_zero_is_named(run, limit, code):
    said = run(
        f"{TRIPS} --max-bad-share {limit}",
        code,
        places_csv="station_id,lat,lon\n210.10,52.10,5.10\n305.04,52.12,5.10\n",
        trips_csv="user,start_time,start_station_id,end_station_id\n"
        "1,2024-05-06 08:00,305.04,210.1\n1,2024-05-06 12:00,210.10,305.04\n",
    )
    assert "'210.1' where the locations have '210.10'" in said
    assert "Add the ids" not in said


def test_a_sectors_number_is_not_the_tower(run):
    places = "id,x,y\n" + "".join(f"{n},{1000 * n},0\n" for n in range(1, 21))
    events = "user,time,cell,mast\n" + "".join(
        f"1,2024-05-06 {n:02}:00,{n % 3 + 1},{n // 2 * 2 + n % 2}\n" for n in [*range(1, 21), 20]
    )
    command = "prepare --events e.csv --locations places.csv"
    said = run(command, 3, places_csv=places, e_csv=events)
    run(f"{command} {advice(said, '--location-col')}")
    assert stays_in(Path("out"))["location_id"].tolist() == [*range(1, 21)]


def test_ids_and_coordinates_that_disagree_stop_the_run(run):
    events = (
        "user,time,tower,lat,lon\n1,2024-05-06 07:00,1,52.12,5.14\n1,2024-05-06 08:00,4,52.1,5.1\n"
    )
    command = "prepare --events e.csv --locations places.csv"
    said = run(command, 3, e_csv=events, places_csv=PLACES.replace("id", "tower"))
    assert "--location-col tower" in said
    run(f"{command} {advice(said, '--lat-col')} {advice(said, '--lon-col')}")
    assert days() == "6/7:4 6/8:1"
    run(command, e_csv=events.replace(",1,52", ",x,52").replace(",4,", ",1,").replace("x", "4"))
    assert days() == "6/7:4 6/8:1"


def test_polygons_in_several_rows_are_one_location(run):
    island = shapely.box(5.3, 52.0, 5.31, 52.01)
    areas = a_map(
        ({"id": 1, "pop": 9}, WEST), ({"id": 1, "pop": 2}, island), ({"id": 2, "pop": 5}, EAST)
    )
    events = "user,time,lat,lon\n" + "".join(
        f"1,2024-05-06 0{hour}:00,{at}\n"
        for hour, at in enumerate(["52.005,5.305", "52.1,5.15", "52.1,5.1"], 7)
    )
    run("prepare --events e.csv --locations areas.geojson", e_csv=events, areas_geojson=areas)
    assert days() == "6/7:1 6/8:2 6/9:1"
    assert pd.read_parquet("out/locations")["relevance"].tolist() == [11, 5]


@pytest.mark.parametrize("key", ["id", "name"])
def test_a_belt_lies_in_its_own_zone_though_its_centroid_does_not(run, key):
    town = shapely.box(5.09, 52.09, 5.11, 52.11)
    belt = shapely.box(5.05, 52.05, 5.15, 52.15) - town
    zones = a_map(({key: "town", "residents": 2}, town), ({key: "belt", "residents": 3}, belt))
    run(f"{GENERATE} --zones z.geojson".replace("places.csv", "z.geojson"), z_geojson=zones)
    belt_id, town_id = ("belt", "town") if key == "id" else (1, 0)
    assert users()["home_id"].value_counts().to_dict() == {belt_id: 3, town_id: 2}


def test_a_maps_own_numbers_are_not_the_locations_ids(run):
    run("prepare --events e.csv --locations places.csv --out real", e_csv=EVENTS)
    zones = a_map(
        ({"LocationID": 1, "zone": "east"}, EAST), ({"LocationID": 3, "zone": "west"}, WEST)
    )
    command = "flows --dataset real --zones z.geojson"
    assert "add --zones-cols location_id=none" in run(command, 3, z_geojson=zones)
    run(f"{command} --zones-cols location_id=none")
    assert flows() == [["east", "east"], ["west", "east"]]
    run(command, z_geojson=zones.replace('ID": 1', 'ID": 4').replace('ID": 3', 'ID": 1'))
    assert flows() == []


def test_a_zones_number_is_not_its_location(run):
    command = f"{GENERATE} --zones z.csv"
    said = run(command, 3, z_csv="tower_no,zone,residents\n3,1,3\n4,2,2\n")
    run(f"{command} {advice(said, '--zones-cols')}")
    assert users()["home_id"].value_counts().to_dict() == {3: 3, 4: 2}


@pytest.mark.parametrize("referrer", ["--population p.csv", "--agents 2 --scenario s.toml"])
def test_numbers_that_we_gave_the_polygons_match_nobodys_zone(run, referrer):
    command = f"{GENERATE} --zones z.geojson {referrer}"
    said = run(
        command,
        3,
        z_geojson=a_map(({"TAZ2020": 2, "area": 7}, WEST), ({"TAZ2020": 1, "area": 7}, EAST)),
        p_csv="person_id,taz\n1,1\n2,1\n3,2\n",
        s_toml="[[close]]\nzones = [1]\n",
    )
    run(f"{command} {advice(said, '--zones-cols')}")
    if "population" in referrer:
        assert (users()["home_id"] > 2).tolist() == [True, True, False]


def test_numbers_that_we_gave_the_locations_match_no_list_in_a_later_run(run):
    places = "mast,lat,lon\n1,52.10,5.10\n0,52.10,5.14\n"
    events = "user,time,lat,lon\n1,2024-05-06 07:00,52.1,5.1\n1,2024-05-06 08:00,52.1,5.14\n"
    prepare = "prepare --events e.csv --locations places.csv --out real"
    run(prepare, places_csv=places, e_csv=events)
    command = "flows --dataset real --zones z.csv"
    said = run(command, 3, z_csv="location_id,zone\n1,west\n0,east\n")
    run(f"{prepare} {advice(said, '--id-col')}")
    run(command)
    assert flows() == [["west", "east"]]


@pytest.mark.parametrize(
    ("residents", "total"),
    [(["14.250", "870"], 15_120), (['"14,250"', "870"], 15_120), (["14.250", "0.750"], 15)],
)
def test_thousands_of_residents(run, residents, total):
    zones = "location_id,zone,residents\n1,west,{}\n2,west,\n3,east,{}\n".format(*residents)
    said = run(f"{GENERATE} --zones z.csv --sample 0.2", z_csv=zones)
    assert f"residents: {total:,};" in said
    assert users()["weight"].sum() == pytest.approx(total)


def test_residents_that_could_be_thousands_or_fractions_are_refused(run):
    zones = "location_id,residents\n1,14.251\n2,3.100\n"
    assert "14.251 or 14251" in run(f"{GENERATE} --zones z.csv", 3, z_csv=zones)


def test_rounded_residents_keep_their_total(run):
    run(f"{GENERATE} --zones z.csv", z_csv="location_id,residents\n1,0.4\n2,0.45\n3,0.3\n4,0.48\n")
    assert sorted(users()["home_id"]) == [2, 4]


def test_codes_are_no_ages_or_counts_and_none_is_a_category(run):
    people = "user_id,home_id,age,cars,school\n1,1,34,-9,None\n2,1,999,1,NA\n3,2,5,None,Primary\n"
    said = run(f"{GENERATE} --population p.csv", p_csv=people)
    assert "1 of 3 values of age cannot be, such as 999" in said
    assert users()[["age", "cars", "school"]].fillna("?").to_numpy().tolist() == [
        [34, "?", "None"],
        ["?", 1, "?"],
        [5, "?", "Primary"],
    ]


def test_households_under_another_name_are_used_or_named(run):
    people = "person_id,{},home_id,hh_size\n1,50,1,2\n2,50,1,2\n3,51,3,2\n4,51,3,2\n"
    command = f"{GENERATE} --population p.csv"
    assert "households: 2" in run(command, p_csv=people.format("sp_hh_id"))
    assert users()["household_id"].tolist() == [50, 50, 51, 51]
    assert "--population-cols household_id=hogar" in run(command, p_csv=people.format("hogar"))
    run(f"{command} --population-cols household_id=hogar")
    assert users()["household_id"].tolist() == [50, 50, 51, 51]


def test_columns_are_named_only_for_a_table_that_is_given_and_for_roles_that_it_has(run):
    assert "--zones-cols needs --zones" in run(f"{GENERATE} --agents 1 --zones-cols zone=a", 2)
    assert "any of location_id, zone" in run(f"{GENERATE} --zones z.csv --zones-cols taz=a", 2)
    said = run(f"{GENERATE} --zones z.csv --zones-cols zone=tas", 3, z_csv="location_id,taz\n1,1\n")
    assert "Did you mean 'taz'" in said


def test_flows_whose_ids_lost_their_zeros_are_matched(run):
    places = "id,lat,lon\n01001,32.5,-86.5\n01003,32.6,-86.4\n"
    events = "user,time,location\n1,2024-05-06 07:00,01001\n1,2024-05-06 08:00,01003\n"
    survey = "origin_id;destination_id;trips\n01001;01003;1\n01003;01001;2\n"
    run(
        "prepare --events e.csv --locations places.csv",
        places_csv=places,
        e_csv=events,
        s_csv=survey,
    )
    real, table = ditras.read_dataset("out"), pd.read_csv("s.csv", sep=";")
    assert ditras.common_part_of_commuters(real, table) == 0.5
    assert ditras.common_part_of_commuters("s.csv", real) == 0.5
    with pytest.raises(ditras.DataError, match="no place in common"):
        ditras.common_part_of_commuters(real, table.assign(origin_id=7, destination_id=8))


def test_a_rows_own_id_is_not_the_person(run):
    trips = "uid,pid,origin,destination,start_time\n" + "".join(
        f"{2 * n},p{n},1,3,2024-05-06 08:00\n{2 * n + 1},p{n},3,1,2024-05-06 17:00\n"
        for n in range(3)
    )
    said = run(TRIPS, 3, trips_csv=trips)
    run(f"{TRIPS} {advice(said, '--user-col')}")
    assert days("p2") == "6/0:1 6/8:3 6/17:1"
    assert "--user-col pid" in run(f"{TRIPS} --user-col uid")


def test_a_household_is_not_the_person_whatever_its_column_is_called(run):
    rows = [f"{n},1,1,2,0800\n{n},2,1,3,0900\n{n},2,3,1,1600\n{n},1,2,1,1700\n" for n in range(3)]
    command = f"{TRIPS} --day 2024-05-06"
    said = run(command, 3, trips_csv="user,persona,origin,destination,start_time\n" + "".join(rows))
    run(f"{command} {advice(said, '--user-col')}")
    assert days("0-2") == "6/0:1 6/9:3 6/16:1"


def test_a_broken_chain_that_no_column_mends_is_a_warning(run):
    trips = "user,origin,destination,start_time\n1,1,2,0800\n1,3,4,0900\n1,1,3,1000\n"
    said = run(f"{TRIPS} --day 2024-05-06", trips_csv=trips)
    assert "warning: trips.csv: 2 of 2 trips after a user's first leave from elsewhere" in said


def test_an_arrival_after_later_trips_is_unknown(run):
    trips = (
        "person_id,origin,destination,start_time,end_time\n"
        "1,1,2,08:00:00,00:00:00\n1,2,3,12:00:00,12:20:00\n1,3,1,17:00:00,17:20:00\n"
    )
    assert "1 of 2 trips" in run(f"{TRIPS} --day 2024-05-06", trips_csv=trips)
    assert days() == "6/0:1 6/8:2 6/12:3 6/17:1"


def test_trips_at_one_time_keep_their_chain(run):
    trips = (
        "person_id,trip_num,origin,destination,depart\n1,1,3,1,10\n1,2,1,3,10\n"
        "2,1,4,2,8\n2,2,2,1,17\n2,3,1,4,17\n3,1,2,1,9\n3,2,1,2,9\n3,3,2,4,12\n"
    )
    command = f"{TRIPS} --day 2024-05-06"
    assert "warning" not in run(command, trips_csv=trips)
    assert [days(1), days(2), days(3)] == ["6/0:3", "6/0:4 6/8:2 6/17:4", "6/0:2 6/12:4"]
    assert "warning" not in run(command, trips_csv=trips.replace("trip_num", "trip_id"))
    assert days(1) == "6/0:3"
    assert "2 of 8 trips leave at the same time" in run(f"{command} --order-col none")
    assert [days(2), days(3)] == ["6/0:4 6/8:2 6/17:4", "6/0:2 6/12:4"]


NIGHT_OUT = (
    "person_id,trip_no,origin,destination,start_time,end_time\n"
    "1,1,1,2,0750,0810\n1,2,2,3,1900,1915\n1,3,3,1,0100,0120\n"
)


def test_a_day_that_runs_past_midnight_goes_by_the_trips_numbers_or_asks(run):
    command, right = f"{TRIPS} --day 2024-05-10", "10/0:1 10/8:2 10/19:3 11/1:1"
    run(command, trips_csv=NIGHT_OUT)
    assert days() == right
    said = run(f"{command} --order-col none", 3)
    run(f"{command} --order-col none {advice(said, '--day-starts')}")
    assert days() == right
    header, *rows = NIGHT_OUT.replace("trip_no", "leg").splitlines()
    by_time = "\n".join([header, rows[2], *rows[:2]])
    assert "add --day-starts 04:00" in run(command, trips_csv=by_time)
    assert "warning" not in run(f"{command} --day-starts 00:00")
    assert days() == "10/0:3 10/1:1 10/8:2 10/19:3"


def test_numbers_do_not_move_a_trip_that_has_its_own_date(run):
    trips = "user,trip_no,origin,destination,start_time\n" + "".join(
        f"1,{number},{ends},2024-05-{time}:00\n"
        for number, ends, time in [
            (1, "1,2", "10 08"),
            (2, "2,3", "10 19"),
            (3, "3,1", "11 01"),
            (1, "1,2", "11 08"),
            (2, "2,1", "11 17"),
        ]
    )
    run(TRIPS, trips_csv=trips)
    assert days() == "10/0:1 10/8:2 10/19:3 11/1:1 11/8:2 11/17:1"
    assert "has each time with its date" in run(f"{TRIPS} --day-starts 04:00", 3)


def test_a_column_of_the_diarys_days_is_named_and_then_used(run):
    trips = (
        "person_id,travel_day,origin,destination,start_time\n"
        "1,1,1,2,08:00\n1,1,2,1,17:00\n1,2,1,3,10:00\n1,2,3,1,12:00\n"
    )
    said = run(f"{TRIPS} --day 2024-05-06", 3, trips_csv=trips)
    run(f"{TRIPS} {advice(said, '--time-col')} {advice(said, '--time-format')}")
    assert days() == "6/0:1 6/8:2 6/17:1 7/10:3 7/12:1"


def test_a_weekdays_number_is_no_date(run):
    trips = "person_id,day,origin,destination,deptm,arrtm\n1,4,1,2,450,510\n1,4,2,1,1020,1080\n"
    assert "name that with --time-col" in run(TRIPS, 3, trips_csv=trips)
    run(f"{TRIPS} --time-col deptm --end-col arrtm --time-format minutes --day 2025-03-06")
    assert days() == "6/0:1 6/8:2 6/18:1"


@pytest.mark.parametrize("spelling", ["WEST", "West.", "Ｗest"])
def test_a_name_in_two_spellings_is_pointed_out(run, spelling):
    zones = f"location_id,zone,residents\n1,West,1\n2,{spelling},1\n3,East,1\n4,East,2\n"
    assert "zone has 'W" in run(f"{GENERATE} --zones zones.csv", zones_csv=zones)
    people = f"user_id,home_id,side,has_car\n1,1,West,true\n2,2,{spelling},TRUE\n3,3,,false\n"
    warnings = run(f"{GENERATE} --population people.csv", people_csv=people)
    assert "side has 'W" in warnings
    assert "has_car has" not in warnings


def test_attributes_with_a_header_alone_list_nobody(run):
    run("prepare --events events.csv --locations places.csv --out real", events_csv=EVENTS)
    command = "learn --dataset real --routines --attributes people.csv"
    assert "lists nobody" in run(command, code=3, people_csv="user_id,age,income\n")


def test_flows_may_have_words_for_names_but_no_infinite_trips():
    flows = pd.DataFrame({"Origin Id": ["A", "B"], "Destination ID": "B", "Trips": [1.0, 3.0]})
    assert ditras.common_part_of_commuters(flows, flows.assign(Trips=[3.0, 1.0])) == 0.5
    with pytest.raises(ditras.DataError, match="not numbers of 0 or more"):
        ditras.common_part_of_commuters(flows, flows.assign(Trips=[1, float("inf")]))
