"""Times follow the package `tzdata`, whatever the host's own zone database says or lacks."""

import zoneinfo
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tzdata
from pyarrow import orc

import ditras_spark as api
from ditras_spark.readers import records
from tests.applications.examples import local_dataset
from tests.routes.small_map import LOCATIONS
from tests.small_town import manifest_of, stays_in

TOWERS = "tower,lat,lon\nA,45.0,9.0\nB,45.1,9.0\n"
# In winter, in summer, and the second time that Los Angeles' clocks show 01:00.
INSTANTS = [datetime(2024, 1, 15, 12), datetime(2024, 7, 15, 12), datetime(2024, 11, 3, 9)]
# Vancouver's clocks were not turned back in 2026, which older databases do not know.
LATE_2026, IN_VANCOUVER = datetime(2026, 12, 1, 16), datetime(2026, 12, 1, 9)


@pytest.fixture(autouse=True)
def _wrong_host(tmp_path, monkeypatch):
    """For Python and for ORC, the host has only three zones, and all keep Tokyo's time."""
    tokyo = (files(tzdata) / "zoneinfo/Asia/Tokyo").read_bytes()
    for name in ("America/Vancouver", "Europe/Rome", "Mars/Olympus"):
        file = tmp_path / "zoneinfo" / name
        file.parent.mkdir(parents=True)
        file.write_bytes(tokyo)
    monkeypatch.setenv("TZDIR", str(tmp_path / "zoneinfo"))
    monkeypatch.chdir(tmp_path)
    Path("towers.csv").write_text(TOWERS)
    before = zoneinfo.TZPATH
    zoneinfo.reset_tzpath([str(tmp_path / "zoneinfo")])
    zoneinfo.ZoneInfo.clear_cache()
    yield
    assert (str(tmp_path / "zoneinfo"),) == zoneinfo.TZPATH
    zoneinfo.reset_tzpath(before)
    zoneinfo.ZoneInfo.clear_cache()


def prepare(ditras, events, *flags, locations="towers.csv", code=0):
    inputs = ["--events", Path(events).absolute(), "--locations", Path(locations).absolute()]
    return ditras("prepare", *inputs, *flags, "--out", Path("out").absolute(), code=code)


def starts():
    return stays_in(Path("out"))["start_time"].tolist()


def test_the_package_gives_the_slot_and_the_manifest_its_version(on_engine):
    Path("calls.csv").write_text("user,time,tower\n0,2026-12-01T16:10:00Z,B\n")
    prepare(on_engine, "calls.csv", "--timezone", "America/Vancouver")
    assert starts() == [datetime(2026, 12, 1, 9)]
    assert manifest_of(Path("out"))["tzdata_version"] == tzdata.__version__


@pytest.mark.parametrize(
    ("row", "flags"),
    [
        ("2024-01-15 12:10,", ["--input-timezone", "Europe/Rome", "--timezone", "UTC"]),
        ("2024-01-15T10:10Z,Europe/Rome", ["--keep-offsets", "--offset-col", "where"]),
        ("2024-01-15 02:10 PST,", ["--input-timezone", "America/Vancouver", "--timezone", "CET"]),
    ],
)
def test_so_it_does_for_inputs_columns_and_abbreviations(locally, row, flags):
    Path("calls.csv").write_text(f"user,tower,time,where\n0,A,{row}\n")
    prepare(locally, "calls.csv", *flags)
    assert starts() == [datetime(2024, 1, 15, 11)]


def test_a_window_reads_the_folders_of_the_right_days(locally):
    Path("lake/date=2024-01-16").mkdir(parents=True)
    Path("lake/date=2024-01-16/calls.csv").write_text("user,time,tower\n0,2024-01-16T04:10Z,A\n")
    window = ["--from", "2024-01-15", "--to", "2024-01-16"]
    prepare(locally, "lake", *window, "--timezone", "America/Vancouver")
    assert starts() == [datetime(2024, 1, 15, 20)]


def test_a_zone_that_only_the_host_knows_is_none(locally):
    Path("calls.csv").write_text("user,time,tower,tz\n0,2024-01-15T10:10Z,A,Mars/Olympus\n")
    flag = prepare(locally, "calls.csv", "--timezone", "Mars/Olympus", code=2)
    assert "is not a time zone" in flag.err
    assert "holds no offsets" in prepare(locally, "calls.csv", "--keep-offsets", code=3).err


def test_an_export_gives_instants_by_the_package():
    dataset = local_dataset(["A"], locations=LOCATIONS)
    api.export(dataset, "out", format="trackintel", timezone="Europe/Rome")
    assert pd.read_csv("out/staypoints.csv")["started_at"][0] == "2023-12-31 23:00:00+00:00"
    assert manifest_of(Path("out"))["tzdata_version"] == tzdata.__version__


@pytest.mark.parametrize("zone", ["America/Vancouver", "-07:00"])
def test_times_with_a_zone_in_a_callers_tables(zone):
    dataset = local_dataset(["A", "A"], start=LATE_2026)
    stays = pa.table(dataset.stays)
    for name in ("start_time", "end_time"):
        zoned = stays[name].cast(pa.timestamp("ns", zone))
        stays = stays.set_column(stays.schema.get_field_index(name), name, zoned)
    moment = timedelta(microseconds=5)
    joined = pa.array([LATE_2026 + moment, None], pa.timestamp("us", zone))
    users = pa.table({"user_id": [0, 1], "home_id": ["A"] * 2, "work_id": ["A"] * 2, "at": joined})
    api.write_dataset(replace(dataset, stays=stays, users=users), "out")
    assert starts() == [IN_VANCOUVER] * 2
    assert pq.read_table("out/users")["at"].to_pylist() == [IN_VANCOUVER + moment, None]


def calls_at(times):
    return pa.table({"user": range(len(times)), "time": times, "tower": ["A"] * len(times)})


def write_orc(table, name, zone="GMT", **options):
    """Arrow writes in GMT. In another zone the same seconds count from its own start of 2015."""
    with pytest.MonkeyPatch.context() as for_the_writer:
        for_the_writer.setenv("TZDIR", str(files(tzdata) / "zoneinfo"))
        orc.write_table(table, name, **options)
    Path(name).write_bytes(Path(name).read_bytes().replace(b"GMT", zone.encode()))


@pytest.mark.parametrize(("zone", "summer_hours"), [("GMT", 0), ("PST", 1), ("AET", -1)])
def test_orc_needs_no_zone_of_the_host(locally, zone, summer_hours):
    winter, summer, _ = INSTANTS
    write_orc(calls_at([winter, summer]), "calls.orc", zone)
    prepare(locally, "calls.orc")
    assert starts() == [winter, summer + timedelta(hours=summer_hours)]


def test_nor_do_its_instants_and_its_tables_of_locations(locally):
    write_orc(calls_at([time.replace(tzinfo=UTC) for time in INSTANTS]), "calls.orc", "PST")
    since = [datetime(2020, 1, 1), datetime(2024, 6, 1)]
    towers = {"tower": ["A", "A"], "lat": [45.0, 46.0], "lon": [9.0, 9.0], "valid_from": since}
    never = [datetime(9999, 12, 31, 23), None]
    write_orc(
        pa.table(towers | {"checked": pa.array(never, pa.timestamp("s"))}), "towers.orc", "JST"
    )
    prepare(locally, "calls.orc", "--timezone", "UTC", locations="towers.orc")
    assert starts() == INSTANTS
    assert stays_in(Path("out"))["location_id"].tolist() == ["A@until-2024-05-31", "A", "A"]


def test_an_unknown_zone_is_not_called_damage(locally):
    write_orc(calls_at(INSTANTS), "calls.orc", "XYZ")
    refusal = prepare(locally, "calls.orc", code=3).err
    assert "calls.orc: The time zone 'XYZ' is not in tzdata" in refusal


@pytest.mark.parametrize("codec", ["uncompressed", "zlib", "snappy", "zstd", "lz4"])
def test_many_stripes_with_missing_times(locally, codec):
    random = np.random.default_rng(0)
    hours = random.integers(0, 24 * 30, 3000).tolist()
    times = [INSTANTS[0] + timedelta(hours=hour) for hour in hours]
    notes = [random.bytes(200).hex() for _ in range(3001)]  # or all would fit one stripe
    rows = calls_at([None, *times]).append_column("note", [notes])
    write_orc(rows, "calls.orc", compression=codec, stripe_size=1024, batch_size=500)
    assert orc.ORCFile("calls.orc").nstripes > 1
    prepare(locally, "calls.orc")
    assert starts() == times


def write_with_spark(spark, zone, instants, first_user=0):
    zones = spark._jvm.java.util.TimeZone
    before = zones.getDefault()
    zones.setDefault(zones.getTimeZone(zone))
    try:
        seconds = [time.replace(tzinfo=UTC).timestamp() for time in instants]
        rows = ", ".join(f"({user}, {s})" for user, s in enumerate(seconds, first_user))
        columns = "user, timestamp_seconds(s) time, 'A' tower"
        frame = spark.sql(f"SELECT {columns} FROM VALUES {rows} AS t(user, s)").coalesce(1)
        frame.write.orc(str(Path(f"in/{first_user}").absolute()))
    finally:
        zones.setDefault(before)


@pytest.mark.parametrize("reader", ["local", "spark"])
def test_what_spark_wrote_in_javas_zones(spark, ditras, reader):
    instants = [*INSTANTS, LATE_2026]
    zones = ["GMT+08:00", "GMT-03:30", "PST", "IST", "America/Vancouver"]
    for number, zone in enumerate(zones):
        write_with_spark(spark, zone, instants, number * len(instants))
    prepare(ditras, "in", "--timezone", "UTC", "--engine", reader)
    assert starts() == instants * len(zones)


def test_and_through_the_jvm_as_on_an_object_store(spark, ditras, monkeypatch):
    monkeypatch.setattr(records, "LocalPath", type(None))
    instants = [*INSTANTS[:2], LATE_2026]
    zones = ["GMT+08:00", "PST", "America/Vancouver"]
    for number, zone in enumerate(zones):
        write_with_spark(spark, zone, instants, number * len(instants))
    write_orc(calls_at([None] * 9 + INSTANTS[:2])[9:], "in/local.orc", "PST")
    prepare(ditras, "in", "--timezone", "UTC", "--engine", "spark")
    assert starts() == [*instants * len(zones), INSTANTS[0], INSTANTS[1] + timedelta(hours=1)]


def test_each_short_name_has_the_offsets_that_java_gives_it(spark, locally):
    java = spark._jvm.java
    names = sorted(java.time.ZoneId.SHORT_IDS)
    start_of_2015 = datetime(2015, 1, 1, tzinfo=UTC)
    expected = []
    Path("in").mkdir()
    for user, name in enumerate(names):
        calls = calls_at(INSTANTS[:2]).set_column(0, "user", [[2 * user, 2 * user + 1]])
        write_orc(calls, f"in/{name}.orc", name)
        zone = java.util.TimeZone.getTimeZone(name)
        at_start_ms = zone.getOffset(int(start_of_2015.timestamp() * 1000))
        for time in INSTANTS[:2]:
            then_ms = zone.getOffset(int(time.replace(tzinfo=UTC).timestamp() * 1000))
            expected.append(time + timedelta(milliseconds=then_ms - at_start_ms))
    prepare(locally, "in")
    assert starts() == expected
