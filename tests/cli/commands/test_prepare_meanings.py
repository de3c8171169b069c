"""Synthetic files whose columns could be misread. Where a run stops, its advice is followed."""

import re
import shlex
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest

from ditras_spark import read_dataset
from tests.preparation.reference import traces_of

TOWERS = "tower,lat,lon\nA,45.0,9.0\nB,45.0,9.04\nC,45.0,9.02"
DAY = datetime(2024, 3, 4)
WORKING_DAY = "A" * 8 + "B" * 9 + "A" * 7


def lines(*rows):
    return "\n".join(rows)


def traces(start=DAY):
    return traces_of(read_dataset("out"), start)


def advice(finished, flag, number=0):
    """The words of a message from `flag` on, as far as they are flags and their values."""
    found = re.findall(rf"{flag} (?:'[^']*'|\S+)(?: --\S+ \S+)*", finished.err)[number]
    return shlex.split(found.rstrip(".,)"))


@pytest.mark.parametrize(
    ("name", "lengths"),
    [
        ("duration", [480, 15, 585, 360]),
        ("Duration (s)", [28_000, 800, 34_000, 21_600]),
        ("dwell_time", ["8:00:00", "0:15:00", "9:45:00", "0 days 06:00:00"]),
    ],
)
def test_a_duration_that_lasts_until_the_next_record_is_a_stays(prepare, name, lengths):
    starts = zip(["00:00", "08:00", "08:15", "18:00"], lengths, "ABCA", strict=True)
    rows = (f"u,2024-03-04 {start},{length},{tower}" for start, length, tower in starts)
    stopped = prepare(
        calls=lines(f"user,start_datetime,{name},location", *rows), towers=TOWERS, code=3
    )
    prepare(*advice(stopped, "--duration-col"))
    assert traces() == {"u": "A" * 8 + "C" * 10 + "A" * 6}


def test_a_comma_in_a_duration_is_not_guessed_at(prepare):
    calls = lines("user;time;minutes;tower", "u;2024-03-04 00:00;1,440;A")
    assert "thousands" in prepare("--duration-col", "minutes", calls=calls, code=3).err
    prepare("--duration-col", "minutes", calls=lines(calls, "u;2024-03-04 01:00;60,5;B"))
    assert traces() == {"u": "ABB"}


@pytest.mark.parametrize(("user", "is_named"), [("caller", False), ("user", True)])
def test_a_calls_length_does_not_make_it_a_stay(prepare, user, is_named):
    rows = ["u,2024-03-04 00:05,3000,B", *(f"u,2024-03-04 0{n // 2}:{n}7,30,A" for n in range(5))]
    finished = prepare(calls=lines(f"{user},time,duration,tower", *rows))
    assert traces() == {"u": "AAA"}
    assert ("--duration-col duration" in finished.err) is is_named


@pytest.mark.parametrize(
    ("header", "home", "work"),
    [
        ("start_time,end_time,start_lat,start_lon,end_lat,end_lon", "45,9", "45,9.04"),
        ("started_at,ended_at,start_station_id,end_station_id", "A", "B"),
        ("tpep_pickup_datetime,tpep_dropoff_datetime,PULocationID,DOLocationID", "A", "B"),
        ("departure,arrival,origin,destination", "A", "B"),
        ("starttime,stoptime,origin_tower,dest_tower", "A", "B"),
        ("time,arrival_time,lon,lat,dest_lon,dest_lat", "9,45", "9.04,45"),
        ("Pick-up time,Drop-off time,pickup_geom,dropoff_geom", "POINT (9 45)", "POINT (9.04 45)"),
    ],
)
def test_a_table_of_trips(prepare, header, home, work):
    out = f"u,2024-03-04 08:00,2024-03-04 08:20,{home},{work}"
    back = f"u,2024-03-04 17:00,2024-03-04 17:20,{work},{home}"
    calls = lines(f"vehicle_id,{header}", back, out)
    if not header.startswith("time"):
        assert "--source trips" in prepare(calls=calls, towers=TOWERS, code=3).err
    prepare("--source", "trips", calls=calls, towers=TOWERS)
    assert traces() == {"u": WORKING_DAY}


def test_naming_a_trips_origin_does_not_make_it_a_stay(prepare):
    header = "vehicle_id,start_time,end_time,start_lat,start_lon,end_lat,end_lon"
    calls = lines(header, "u,2024-03-04 08:00,2024-03-04 08:20,45,9,45,9.04")
    origin = ["--lat-col", "start_lat", "--lon-col", "start_lon"]
    assert "--source trips" in prepare(*origin, calls=calls, towers=TOWERS, code=3).err
    assert "end_lat,end_lon" in prepare(*origin, "--end-col", "none").err
    prepare(*origin, "--source", "trips", "--overwrite")
    assert traces() == {"u": "A" * 8 + "B" * 16}


def test_trips_of_a_diary_by_hand(prepare, engine):
    """Household 1's first is home after midnight, and its second left out a trip from B to C."""
    diary = lines(
        "household,person,departure,arrival,origin,destination",
        "1,1,20:00,20:30,A,B",
        "1,1,25:00,25:40,B,A",
        "1,2,06:00,06:10,A,B",
        "1,2,12:00,15:00,C,A",
        "2,1,22:00,,C,A",
        "2,2,09:00,09:30,C,Z",
    )
    flags = ["--source", "trips", "--day", "2024-03-04", "--max-bad-share", "0.2"]
    stopped = prepare(*flags, calls=diary, towers=TOWERS, code=3)
    prepare(*flags, *advice(stopped, "--user-col"))
    assert traces() == {
        "1-1": "A" * 20 + "B" * 5 + "A",
        "1-2": "A" * 6 + "B" * 6 + "C" * 3 + "A" * 9,
        "2-1": "C" * 22 + "AA",
    }
    rows = read_dataset("out").details["rows"]
    assert (rows["used"], rows["dropped"]) == (5, {"unknown location id": 1})


def test_a_long_silence_between_trips_ends_a_trace(prepare):
    rows = ["u,2024-03-04 08:00,20,A,B", "u,2024-03-06 02:00,200,B,A"]
    flags = ["--source", "trips", "--duration-col", "minutes", "--max-gap", "20h"]
    prepare(*flags, calls=lines("user,time,minutes,from,to", *rows))
    assert traces() == {"u": "A" * 8 + "B" * 16 + "." * 24 + "B" * 5 + "A" * 19}


def test_santiago_loads_as_it_is_published(prepare, shared_data):
    events = shared_data / "santiago_trips.csv.gz"
    prepare(
        "--source", "trips", "--events", events, "--locations", shared_data / "santiago_zones.csv"
    )
    dataset, trips = read_dataset("out"), pd.read_csv(events, parse_dates=["departure", "arrival"])
    assert dataset.details["rows"]["read"] == dataset.details["rows"]["used"] == 74_335
    trips["leaves"] = trips.groupby("user")["departure"].shift(-1)
    there = trips.query("arrival <= '2012-10-02 10:00' and leaves >= '2012-10-02 11:00'").set_index(
        "user"
    )["destination"]
    found = dataset.stays.query("start_time <= '2012-10-02 10:00' < end_time").set_index("user_id")[
        "location_id"
    ]
    assert len(there) > 10_000
    assert found[there.index].equals(there.rename("location_id"))


def test_a_second_candidate_for_the_id_is_named(prepare):
    cells = lines("id,site_id,lon,lat", *(f"{n + 1},{n // 2 + 1},9.{n // 2},45" for n in range(6)))
    calls = lines("msisdn,time,location_id", *(f"u,2024-03-04 0{n}:10,{n + 1}" for n in range(3)))
    stopped = prepare(calls=calls, towers=cells, code=3)
    assert "'site_id' and 'id'" in stopped.err
    prepare(*advice(stopped, "--id-col"))
    assert list(pd.read_parquet("out/stays")["lon"]) == [9.0, 9.0, 9.1]
    prepare("--overwrite", calls=calls.replace("location_id", "site_id"))
    assert list(pd.read_parquet("out/stays")["lon"]) == [9.0, 9.1, 9.2]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("latitude,N/S,longitude,E/W", "33.45,S,70.66,W"),
        ("lat,a,lon,b", "33.45,south,70.66,west"),
        ("GPSLatitudeRef,GPSLongitudeRef,lat,lon", "S,W,33.45,70.66"),
        ("lat,lon,active", "-33.45,-70.66,S"),
        ("lat/lon", "-33.45/-70.66"),
        ("lonlat", '"[-70.66, -33.45]"'),
        ("LatLng", '"(-33.45,-70.66)"'),
    ],
)
def test_signs_and_pairs_in_either_file(prepare, header, cells):
    calls = lines(f"user,time,{header}", f"u,2024-03-04 00:10,{cells}")
    prepare("--tiles", "square:10m", calls=calls)
    tiles = read_dataset("out").locations
    towers = lines(f"tower,{header}", f"A,{cells}")
    prepare("--overwrite", calls="user,time,tower\nu,2024-03-04 00:10,A", towers=towers)
    for locations in (tiles, read_dataset("out").locations):
        assert list(locations.loc[0, ["lat", "lon"]]) == pytest.approx([-33.45, -70.66], abs=1e-4)


@pytest.mark.parametrize("cells", ["33.45S,70.66 W", "S33.45,W70.66", "33°27′S,70°39′36″W"])
def test_a_hemisphere_in_the_cell(prepare, cells):
    calls = lines("user,time,lat,lon", f"u,2024-03-04 00:10,{cells}")
    prepare("--max-distance", "1m", calls=calls, towers="tower,lat,lon\nA,-33.45,-70.66")
    assert traces() == {"u": "A"}


@pytest.mark.parametrize("form", ["POINT({} {})", "{}/{}"])
def test_the_advice_on_a_points_order_mends_the_points(prepare, form):
    rows = (f"u;2024-03-04 0{n}:00;{form.format(45.0, lon)}" for n, lon in enumerate([9.01, 9.04]))
    towers = "tower,lat,lon\nA,45.0,9.01\nB,45.0,9.04"
    stopped = prepare(calls=lines("user;time;geometry", *rows), towers=towers, code=3)
    prepare(*advice(stopped, "--point-order"))
    assert traces() == {"u": "AB"}
    assert list(read_dataset("out").locations["lat"]) == [45, 45]


def test_to_swap_the_locations_in_place_of_the_points_is_pointed_out(prepare):
    calls = "user,time,geometry\nu,2024-03-04 00:00,POINT(45 9)"
    finished = prepare("--lat-col", "lon", "--lon-col", "lat", calls=calls, towers=TOWERS)
    assert "--point-order lat,lon" in finished.err


@pytest.mark.parametrize(("first_s", "year"), [(731_232_600, 2024), (289_469_400, 2010)])
def test_seconds_since_2001_are_not_taken_for_unix_time(prepare, first_s, year):
    calls = lines("user,timestamp,tower", f"u,{first_s},A", f"u,{first_s + 3600},B")
    stopped = prepare("--timezone", "Europe/Rome", calls=calls, code=3)
    prepare("--timezone", "Europe/Rome", *advice(stopped, "--time-format", 1))
    assert traces(datetime(year, 3, 4 + (year == 2010))) == {"u": "." * 9 + "AB"}


def test_any_epoch_can_be_stated(prepare):
    flags = ["--time-format", "seconds-since-1980-01-06", "--timezone", "UTC"]
    prepare(
        *flags, calls=f"user,time,tower\nu,{(DAY - datetime(1980, 1, 6)).total_seconds():.0f},A"
    )
    assert traces() == {"u": "A"}


@pytest.mark.parametrize("year", [1900, 1970])
def test_a_first_of_january_is_a_date_if_there_is_no_other(prepare, year):
    stays = ["01 00:00,{}-01-01 08:00,A", "01 08:10,{}-01-01 17:00,B", "01 17:10,{}-01-02 00:00,A"]
    rows = (f"u,{year}-01-{stay.format(year)}" for stay in stays)
    prepare(calls=lines("user,start time,end time,location", *rows))
    assert traces(datetime(year, 1, 1)) == {"u": WORKING_DAY}


@pytest.mark.parametrize(
    ("clocks", "flags"),
    [
        ("22:10:00 23:10:00 24:10:00 25:30:00", []),
        ("2210 2310 2410 2530", ["--time-format", "%H%M"]),
        ("79800 83400 87000 91800", ["--time-format", "seconds"]),
    ],
)
def test_clocks_may_count_on_past_midnight(prepare, clocks, flags):
    rows = (
        f"u,2024-03-04,{clock},{tower}" for clock, tower in zip(clocks.split(), "AABB", strict=True)
    )
    prepare(*flags, calls=lines("user,date,time,tower", *rows))
    assert traces() == {"u": "." * 22 + "AABB"}


def test_a_zones_abbreviation_is_its_offset(prepare):
    rows = ["u,2024-03-30 08:10:00 CET,A", "u,2024-03-31 09:10:00 CEST,B"]
    summary = prepare("--timezone", "Europe/Rome", calls=lines("user,time,tower", *rows)).out
    assert "2024-03-30 08:10:00 to 2024-03-31 09:10:00" in summary
    summary = prepare("--timezone", "UTC", "--overwrite").out
    assert "2024-03-30 07:10:00 to 2024-03-31 07:10:00" in summary


@pytest.mark.parametrize("blank", ["", "NULL", "NaT"])
def test_a_stay_with_no_end_marks_its_slot(prepare, blank):
    rows = [f"0,1,2024-03-04 08:10:00+00:00,{blank},A", f"1,1,2024-03-04 09:10:00+00:00,{blank},B"]
    prepare("--timezone", "UTC", calls=lines("id,user_id,started_at,finished_at,tower", *rows))
    assert traces() == {1: "." * 8 + "AB"}


def test_leading_zeros_count_in_a_whole_id_but_not_in_a_cells_parts(prepare):
    cells = "mcc,net,area,cell,lon,lat\n429,1,120,14,85.4,27.6\n429,2,120,14,83.7,28.3"
    rows = ["u,2024-03-04 08:10,429,01,120,14", "u,2024-03-04 09:10,429,02,120,014"]
    prepare(calls=lines("user,time,mcc,mnc,lac,cid", *rows), towers=cells)
    assert list(pd.read_parquet("out/stays")["location_id"]) == ["429-1-120-14", "429-2-120-14"]
    calls = "user,time,tower\nu,2024-03-04 08:10,007"
    message = prepare("--overwrite", calls=calls, towers="tower,x,y\n7,0,0", code=3).err
    assert "'007' where the locations have '7'. Zeros" in message


def test_numbers_of_days_slots_and_cells(prepare):
    rows = (f"0,1,{slot},{slot // 2 + 1},{slot // 4 + 1}" for slot in range(48))
    flags = ["--tiles", "square:500m"]
    flags += advice(prepare(*flags, calls=lines("uid,d,t,x,y", *rows), code=3), "--time-col")
    flags += advice(prepare(*flags, code=3), "--grid")
    prepare(*flags)
    stays = pd.read_parquet("out/stays")
    assert list(stays["start_time"]) == list(pd.date_range("2024-01-08", periods=24, freq="h"))
    assert list(stays["x"].diff()[1:]) == [500] * 23


@pytest.mark.parametrize(("per_hour", "early_rows"), [(2, 0), (2, 12_000), (4, 0), (60, 0)])
def test_slots_beside_a_date_are_not_taken_for_the_first_hour(prepare, per_hour, early_rows):
    rows = [f"u,2024-03-04,{n * per_hour},{tower}" for n, tower in enumerate(WORKING_DAY)]
    stopped = prepare(calls=lines("user,date,time,tower", *rows[:1] * early_rows, *rows), code=3)
    prepare(*advice(stopped, "--time-format"))
    assert traces() == {"u": WORKING_DAY}


def test_a_preview_reads_the_first_rows_and_writes_nothing(prepare, on_engine):
    rows = [f"7,{DAY:%d.%m.%Y} 0{n % 2}:30,{'AB'[n % 2]},x" for n in range(10_000)]
    Path("calls.csv").write_text(lines("msisdn,time,tower,note", *rows, *["7,never,Z,x"] * 9000))
    before = set(Path().rglob("*"))
    shown = on_engine(
        "prepare", "--events", "calls.csv", "--locations", "towers.csv", "--preview"
    ).out
    assert set(Path().rglob("*")) == before
    for words in ("msisdn +'7' +the user", "dates as dmy", "Not used: note", "lat: latitude"):
        assert re.search(words, shown)
    assert "10,000 rows: 10,000 used" in shown
    assert re.search("7 +B 2024-03-04 01:00:00 2024-03-04 02:00:00", shown)


def test_a_preview_that_fails_still_says_how_it_read_the_columns(prepare):
    message = prepare("--preview", calls="user,time,tower\n1,2024-03-04 08:00,Z", code=3).err
    assert "unknown location id" in message
    assert re.search("tower +'Z' +the location's id", message)
