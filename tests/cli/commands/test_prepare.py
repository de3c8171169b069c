import json
from datetime import date, datetime, timedelta
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from pyarrow import orc

from ditras_spark import read_dataset
from ditras_spark.cli.arguments import parse_invocation
from tests.preparation.reference import naive_stays, stays_of, traces_of


def test_every_row_is_accounted_for(prepare, engine):
    calls = """Calls of January
timestamp,tower,caller,callee
2024/01/01 00:00,A,007,1
2024/01/01 02:34,B,007,1

2024/01/01 01:00,B,7,1
2024/01/02 00:00,B,7,1
2024/01/01 01:00,=Z,7,1
2024/01/01 01:00,,7,1
2024/01/01 01:00,A,NULL,1
2024/01/01 01:00,A,Smith, J.,1
yesterday,A,7,1
"""
    finished = prepare("--to", "2024-01-02", "--max-bad-share", "0.7", calls=calls)
    dataset = read_dataset("out")
    assert traces_of(dataset) == {"007": "AAB", "7": ".B"}
    bad = [
        "missing location",
        "missing or unreadable time",
        "missing user",
        "more cells than columns",
        "unknown location id",
    ]
    assert dataset.details["rows"]["dropped"] == dict.fromkeys([*bad, "outside the time window"], 1)
    assert "9 read = 3 used + 6 dropped" in finished.out
    sample = [json.loads(line) for line in Path("out/bad_rows.jsonl").read_text().splitlines()]
    assert [row["reason"] for row in sample] == bad
    assert sample[-1]["row"]["tower"] == "=Z"
    spark = engine.spark
    assert spark is None or spark._jsparkSession.sharedState().cacheManager().isEmpty()


@pytest.mark.parametrize(
    ("calls", "words"),
    [
        ("user,time,tower\n", ["calls.csv is empty"]),
        ("who,time,tower\n1,2024-01-01 08:00,A", ["no user column", "--user-col", "who, time"]),
        ("user,time,tower\n1,2024-01-01 08:00,Q9", ["unknown location id", "'Q9'"]),
        ("user,uid,time,tower\n1,1,2024-01-01 08:00,A", ["'user' and 'uid'", "--user-col"]),
        ("user,date,tower\n1,2024-01-01,A", ["no time of day", "--time-col"]),
        ("user,time,tower\n1,1704096000,A", ["--timezone"]),
        ("user,time,lat,lon\n1,2024-01-01 08:00,9.0,45.0", ["swapped"]),
    ],
)
def test_unusable_records_name_their_cause_and_publish_nothing(prepare, calls, words):
    message = prepare(calls=calls, code=3).err
    assert [word for word in words if word not in message] == []
    assert not Path("out").exists()


def test_wrong_flags_are_reported_together(prepare):
    flags = ["--tiles", "h3:99", "--locations", "towers.csv", "--timezone", "Rome", "--slot", "7m"]
    message = prepare(*flags, code=2).err
    for words in ("h3:8", "Europe/Rome", "does not divide a day"):
        assert words in message


@pytest.mark.parametrize("name", ["cdr", "vehicle", "gps"])
def test_the_shipped_configs_are_valid(name):
    config = Path(__file__).parents[3] / "conf" / f"{name}.toml"
    flags = ["--config", str(config), "--events", "e", "--locations", "l", "--out", "o"]
    assert parse_invocation("prepare", flags).settings.source == name.replace("cdr", "events")


def test_a_week_of_a_lake_reads_only_its_files(prepare, engine):
    """The lake is dated in UTC, in nanoseconds. Every file that is not needed is unreadable."""
    for number in range(90):
        day = datetime(2023, 12, 1) + timedelta(days=number)
        file = Path(f"lake/date={day:%F}/part.parquet")
        file.parent.mkdir(parents=True)
        file.write_text("not Parquet")
        if date(2023, 12, 31) <= day.date() <= date(2024, 1, 7):
            times = pa.array(
                [day + timedelta(hours=h) for h in (11, 23)], pa.timestamp("ns", "UTC")
            )
            pq.write_table(pa.table({"user": [1, 1], "time": times, "tower": ["B", "A"]}), file)
    prepare(
        "--events",
        "lake",
        "--from",
        "2024-01-01",
        "--to",
        "2024-01-08",
        "--timezone",
        "Europe/Rome",
    )
    dataset = read_dataset("out")
    assert traces_of(dataset) == {1: (("A" * 12 + "B" * 12) * 7)[:-11]}
    assert dataset.details["counts"]["input_files"] == 8
    assert dataset.details["rows"]["dropped"] == {"outside the time window": 2}
    assert (
        not engine.spark or engine.spark.conf.get("spark.sql.legacy.parquet.nanosAsLong") == "false"
    )


@pytest.mark.parametrize("form", ["orc", "date and time", "user in path", "partitions"])
def test_other_ways_to_give_the_same_records(prepare, engine, form):
    times = [datetime(2024, 1, 1), datetime(2024, 1, 1, 2)]
    Path("in/uid=5").mkdir(parents=True)
    flags = ["--events", "in"]
    if form == "orc":
        orc.write_table(
            pa.table({"uid": [5.0, 5.0], "ts": list(map(str, times)), "cell": ["A", "B"]}), "in/f"
        )
    elif form == "date and time":
        Path("in/f").write_text("User;Date;Time;Tower\n5;01.01.2024;0:00;A\n5;01.01.2024;2:00;B")
    elif form == "user in path":
        Path("in/user 5.txt").write_text(f"Log\n{times[0]},A\n{times[1]},B")
        flags += ["--columns", "time,tower", "--user-from-path", r"user (\d+)"]
    else:
        pq.write_table(
            pa.table({"ts": pa.array(times, pa.timestamp("ns")), "cell": ["A", "B"]}), "in/uid=5/f"
        )
    prepare(*flags)
    assert traces_of(read_dataset("out")) == {5: "AAB"}


def test_records_outside_the_polygons_are_counted(prepare):
    features = [
        {
            "type": "Feature",
            "properties": {"id": name},
            "geometry": shapely.box(9, lat, 10, lat + 1).__geo_interface__,
        }
        for name, lat in (("B", 46), ("A", 45))
    ]
    Path("map.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    rows = [f"1,2024-01-01 0{hour}:00,{lat},9.5" for hour, lat in enumerate([45.1, 47.01, 46.9])]
    prepare(
        "--locations",
        "map.json",
        "--max-bad-share",
        "0.5",
        calls="\n".join(["user,time,lat,lon", *rows]),
    )
    dataset = read_dataset("out")
    assert traces_of(dataset) == {1: "AAB"}
    assert dataset.details["rows"]["dropped"] == {"outside the territory": 1}


def test_yjmob_gives_the_stays_of_the_reference(prepare, shared_data):
    events = shared_data / "yjmob_events.csv.gz"
    prepare("--events", events, "--locations", shared_data / "yjmob_cells.csv.gz")
    table, dataset = pd.read_csv(events, parse_dates=["time"]), read_dataset("out")
    slots = (table["time"] - datetime(2024, 1, 1)) // timedelta(hours=1)
    sightings = zip(table["user"], slots, table["location"], [1] * len(table), strict=True)
    assert stays_of(dataset) == naive_stays(sightings, 72)
    assert dataset.locations["relevance"].sum() == 99_978


def test_foursquare_goes_by_its_coordinates(prepare, shared_data):
    files = [
        "--events",
        shared_data / "foursquare_nyc.csv.gz",
        "--locations",
        shared_data / "new_york_tracts.csv",
    ]
    prepare(*files, "--input-timezone", "UTC", "--timezone", "America/New_York")
    rows = read_dataset("out").details["rows"]
    assert rows["read"] == 227_428
    assert rows["dropped"] == {"too far from any location": 18_954}  # in New Jersey


def test_the_flags_mend_swapped_records_and_leave_the_towers_alone(prepare):
    calls = "user,time,latitude,longitude\n1,2024-01-01 00:00,9.0,45.1"
    prepare("--lat-col", "longitude", "--lon-col", "latitude", calls=calls)
    dataset = read_dataset("out")
    assert traces_of(dataset) == {1: "B"}
    assert list(dataset.locations["lat"]) == [45.0, 45.1]


def test_degrees_named_x_and_y_are_not_cut_into_squares_of_metres(locally, tmp_path):
    (tmp_path / "f.csv").write_text("user,time,X,Y\n1,2024-01-01 08:00,9.19,45.46")
    flags = ["--events", tmp_path / "f.csv", "--tiles", "square:500m", "--out", tmp_path / "out"]
    assert "--lon-col X --lat-col Y" in locally("prepare", *flags, code=3).err


def test_a_catalog_table_is_read_on_spark(prepare, ditras, spark):
    rows = "(5, '2024-01-01 00:00', 'A'), (5, '2024-01-01 02:00', 'B')"
    spark.sql(
        f"CREATE OR REPLACE TEMP VIEW calls AS FROM VALUES {rows} AS t(uid, ts, cell) SELECT *"
    )
    flags = ["--events", "table:calls", "--to", "2025-01-01", "--locations", "towers.csv"]
    assert "is not a local file" in prepare(*flags, code=2).err
    ditras("prepare", *flags, "--out", "out")
    spark.catalog.dropTempView("calls")
    assert traces_of(read_dataset("out")) == {5: "AAB"}
