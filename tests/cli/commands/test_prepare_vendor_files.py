"""Synthetic files of the kinds that operators and vendors deliver, through the whole command."""

import gzip
import json
import uuid
from datetime import datetime, time
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely

from ditras_spark import read_dataset
from tests.builders import MONDAY
from tests.preparation.reference import stays_of, traces_of

AT_0_AND_2 = [MONDAY, datetime(2024, 1, 1, 2)]
UTM_A_AND_B = [(500_000, 4_982_950), (500_000, 4_994_060)]


@pytest.fixture
def result():
    return lambda: read_dataset("out")


def lines(*rows):
    return "\n".join(rows)


def parquet(name, metadata=None, **columns):
    Path(name).parent.mkdir(exist_ok=True)
    pq.write_table(pa.table(columns, metadata=metadata), name)
    return ["--events", name]


def test_the_form_of_a_clock_comes_from_rows_far_beyond_the_first(prepare, engine, result):
    early = [f"a,20240101,{1500 + n % 60},A" for n in range(1200)]
    summary = prepare(
        calls=lines("user,date,time,tower", *early, *["a,20240101,93000,B"] * 900)
    ).out
    assert traces_of(result()) == {"a": "A" * 9 + "B"}
    assert "Times: 2024-01-01 00:15:00 to 2024-01-01 09:30:00" in summary


def test_a_short_year_needs_its_order_and_is_no_unix_time(prepare, result):
    calls = lines("user,time,tower", "a,240101003000,A", "a,240101023000,B")
    assert "24 January 2001" in prepare("--timezone", "Europe/Rome", calls=calls, code=3).err
    prepare("--timezone", "Europe/Rome", "--date-order", "ymd")
    assert traces_of(result()) == {"a": "AAB"}


def test_one_date_serves_a_start_and_an_end_also_overnight(prepare, result):
    stays = ["a,2024-01-01,01:10:00,03:00:00,A", "a,2024-01-01,22:00:00,02:00:00,B"]
    prepare(calls=lines("user,date,start_time,end_time,cell", *stays))
    assert stays_of(result()) == [("a", "A", 1, 22), ("a", "B", 22, 26)]


def test_parquet_may_have_uuid_users_and_times_of_day(prepare, engine, result):
    user = uuid.UUID(int=0xABC << 100 | 7)
    users = pa.array([user.bytes] * 2, pa.uuid())
    clocks = pa.array([time(0, 30), time(2, 30)], pa.time64("us"))
    prepare(*parquet("f", user=users, date=[MONDAY.date()] * 2, time=clocks, tower=["A", "B"]))
    assert traces_of(result()) == {str(user): "AAB"}


@pytest.mark.parametrize(
    ("header", "east", "west"),
    [
        ("time", "2024-01-01 02:10:00-05:00", "2024-01-01T02:10-0800"),
        ("utc_timestamp,tz_offset", "1704093000,-18000", "1704103800,-28800"),
        ("utc_time,timezone", "2024-01-01 07:10,America/New_York", "2024-01-01T10:10Z,-08:00"),
    ],
)
def test_rows_may_keep_their_own_offset(prepare, result, header, east, west):
    prepare("--keep-offsets", calls=lines(f"user,{header},tower", f"e,{east},A", f"w,{west},B"))
    assert traces_of(result()) == {"e": "..A", "w": "..B"}


def test_ids_written_as_floats_far_beyond_the_first_rows_are_the_same_ids(prepare, result):
    calls = lines("user,time,tower", *["17,2024-01-01 00:00,1"] * 1200, "17.0,2024-01-01 02:00,2.0")
    prepare(calls=calls, towers="tower,lat,lon\n1.0,45,9\n2.0,46,9")
    assert stays_of(result()) == [(17, 1, 0, 2), (17, 2, 2, 3)]


@pytest.mark.parametrize("intact", [0, 1200])
def test_rounded_ids_are_refused(prepare, intact):
    rows = [*["17,2024-01-01 00:00,A"] * intact, "4.47701E+11,2024-01-01 02:00,B"]
    message = prepare(calls=lines("msisdn,time,tower", *rows), code=3).err
    assert "4.47701E+11" in message
    assert "lost digits" in message


def test_a_key_that_both_files_have_is_used_whole(prepare, result):
    calls = [f"a,2024-01-01 0{hour}:00,222,{key}" for hour, key in enumerate(["7,5", "8,6", "8,5"])]
    towers = "mcc,area,cell,lat,lon\n222,7,5,45,9\n222,8,5,46,9\n222,7,6,47,9"
    prepare("--max-bad-share", "0.5", calls=lines("user,time,mcc,lac,ci", *calls), towers=towers)
    assert stays_of(result()) == [("a", "222-7-5", 0, 2), ("a", "222-8-5", 2, 3)]
    assert result().details["rows"]["dropped"] == {"unknown location id": 1}


def test_towers_may_move_and_may_lack_a_position(prepare, result):
    towers = lines(
        "tower,lat,lon,valid_from,valid_to",
        "1,45.0,9,2020-05-01,2024-01-01",
        "1,45.5,9,2024-01-03,9999-12-31",
        "2,46.0,9,2030-01-01,",
        "3,,,,",
    )
    seen = [("01 23", 1), ("02 00", 2), ("02 05", 1), ("02 06", 3), ("03 00", 1)]
    calls = lines("user,time,tower", *(f"a,2024-01-{when}:00,{tower}" for when, tower in seen))
    assert "location 3 has no position" in prepare(calls=calls, towers=towers).err
    stays = pd.read_parquet("out/stays").sort_values("start_time")
    assert stays[["location_id", "lat"]].to_numpy().tolist() == [
        [-1, 45.0],
        [2, 46.0],
        [1, 45.5],
    ]
    assert result().details["rows"]["dropped"] == {
        "location not in service": 1,
        "location with no position": 1,
    }


def test_both_parties_of_a_call_may_count(prepare, result):
    calls = ["1,A,2,B,2024-01-01 00:00", "2,A,1,B,2024-01-01 02:00", "1,B,abroad,,2024-01-01 03:00"]
    flags = ["--location-col", "from", "--callee-col", "callee", "--callee-location-col", "to"]
    summary = prepare(*flags, calls=lines("caller,from,callee,to,time", *calls)).out
    assert traces_of(result()) == {1: "AABB", 2: "BBA"}
    assert "6 read = 5 used + 1 dropped (a row for each party" in summary


@pytest.mark.parametrize("form", ["wkt", "ewkt", "metres", "geoparquet", "geoarrow", "e7"])
def test_other_ways_to_give_a_position(prepare, result, form):
    def text(header, *places):
        rows = (f"a,{when},{place}" for when, place in zip(AT_0_AND_2, places, strict=True))
        Path("calls.csv").write_text(lines(f"user,time,{header}", *rows))
        return []

    def geoparquet(encoding, points):
        column = {"encoding": encoding, "crs": pyproj.CRS(32632).to_json_dict()}
        geo = {"geo": json.dumps({"primary_column": "at", "columns": {"at": column}})}
        return parquet("f", geo, user=["a", "a"], time=AT_0_AND_2, at=points)

    flags = {
        "wkt": lambda: text("geom", "POINT (9 45)", "Point Z(9 45.1 120)"),
        "ewkt": lambda: text("geom", *(f"SRID=32632;POINT({x} {y})" for x, y in UTM_A_AND_B)),
        "metres": lambda: [
            *text("x,y", *(f"{x},{y}" for x, y in UTM_A_AND_B)),
            "--crs",
            "EPSG:32632",
        ],
        "geoparquet": lambda: geoparquet("WKB", shapely.to_wkb(shapely.points(UTM_A_AND_B))),
        "geoarrow": lambda: geoparquet(
            "point", [{"x": x + 0.0, "y": y + 0.0} for x, y in UTM_A_AND_B]
        ),
        "e7": lambda: text("latitudeE7,longitudeE7", "450000000,90000000", "451000000,90000000"),
    }[form]()
    prepare(*flags)
    assert traces_of(result()) == {"a": "AAB"}


def gpx(*points):
    track = "".join(
        f'<trkpt lat="{lat}" lon="9"><time>2024-01-01T{when}Z</time></trkpt>'
        for when, lat in points
    )
    body = f'<wpt lat="1" lon="1"/><trk><trkseg>{track}</trkseg></trk>'
    return (
        f'<?xml version="1.0"?><gpx xmlns="http://www.topografix.com/GPX/1/1">{body}</gpx>'.encode()
    )


def test_each_gpx_file_is_a_user(prepare, engine, result):
    for name in ("ann", "bo"):
        Path("tracks", name).mkdir(parents=True)
    Path("tracks/ann/walk.gpx").write_bytes(gpx(("00:00:00", 45), ("00:20:00", 45)))
    second = Path("tracks/bo/walk.gpx.gz")
    second.write_bytes(gzip.compress(gpx(("01:00:00", 45.1), ("01:20:00", 45.1))))
    flags = ["--source", "gps", "--events", "tracks", "--timezone", "Europe/Rome", "--overwrite"]
    prepare(*flags)
    assert traces_of(result()) == {"ann/walk": ".A", "bo/walk": "..B"}
    second.write_bytes(gzip.compress(gpx(("01:00:00", 45.1))[:-20]))
    assert "walk.gpx.gz is truncated or damaged" in prepare(*flags, code=3).err


def test_a_message_names_user_zero(prepare):
    fixes = [f"0,2024-01-01 08:0{n},{46 if n == 2 else 45},9" for n in range(8)]
    finished = prepare("--source", "gps", calls=lines("user,time,lat,lon", *fixes), code=3)
    assert "impossible jump: 1, such as user=0," in finished.err


def test_a_file_that_is_damaged_inside_is_named(prepare, engine):
    flags = parquet("lake/f.parquet", user=["a"] * 99, time=[MONDAY] * 99, tower=["A"] * 99)
    content = Path("lake/f.parquet").read_bytes()
    Path("lake/f.parquet").write_bytes(content[:4] + b"\xff" * 150 + content[154:])
    message = prepare(*flags, code=3).err.splitlines()[-1]
    assert "lake/f.parquet" in message
    assert "Py4J" not in message
