import gzip
import json
from contextlib import nullcontext

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from ditras_spark import DataError
from ditras_spark.base.spark import with_properties
from ditras_spark.engines.local import LocalEngine
from ditras_spark.readers.records import SCAN_PROPERTIES
from ditras_spark.readers.table import USER_IN_PATH
from tests.readers.forms import EAST_ASIAN_NAMES, delimited, read_records, untidy_forms

ROWS = [
    ["user", "time", "lat"],
    ["007", "2024-01-01 08:00", 45.125],
    ["7", "2024-01-01 09:00", -9.5],
    ["Zoë €", "2024-01-01 10:00", 1.0625],
    ['a,"b";c', "2024-01-01 11:00", 2.5],
]


@pytest.fixture(autouse=True)
def _as_in_the_command(request):
    spark = "engine" in request.fixturenames and request.getfixturevalue("engine").spark
    with with_properties(spark, SCAN_PROPERTIES) if spark else nullcontext():
        yield


def rows_of(engine, path, *names, **options):
    records = read_records(engine, path, **options)
    return sorted(tuple(row.values()) for row in records.read(names).collected().to_pylist())


def test_every_form_in_one_folder_gives_the_same_rows(engine, tmp_path):
    objects = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]
    lines = "\r\n".join(json.dumps(one, ensure_ascii=False) for one in objects)
    forms = untidy_forms(ROWS) | {
        "packed.gz": gzip.compress(delimited(ROWS).encode()),
        "json lines": lines.encode(),
        "wide json lines": lines.encode("utf-16"),
        "json array": json.dumps(objects, indent=1).encode(),
    }
    for name, content in forms.items():
        (tmp_path / name).write_bytes(content)
    rows = rows_of(engine, tmp_path, USER_IN_PATH, *ROWS[0], user_from_path=r"[^/]+$")
    found = {name: [] for name in forms}
    for form, user, time, lat in rows:
        found[form].append([user, time, lat and lat.replace(",", ".")])
    expected = [list(map(str, row)) for row in ROWS[1:]]
    assert {
        form: rows
        for form, rows in found.items()
        if sorted(rows, key=str) != sorted(expected, key=str)
    } == {}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "is empty"),
        ("a.csv", b"1,2024-01-01 08:00,36\n", "no header.*--columns"),
        ("a.csv", gzip.compress(b"user,time", mtime=0), "Add .gz"),
        ("a.xlsx", b"PK\x03\x04", "a.xlsx is truncated"),
        ("a.parquet", b"PAR1 and no more", "a.parquet is truncated"),
        ("a", b'<?xml version="1.0"?>\n<kml xmlns="">', "is KML"),
        ("a", b'<?xml version="1.0"?>\n<calls>', "is XML that is not GPX"),
        ("a", b"<!DOCTYPE html>\n<html>", "is an HTML page"),
        ("a", b"SQLite format 3\0" + bytes(99), "is an SQLite database"),
        ("a", b"<stata_dta><header>", "is a Stata file"),
        (
            "a.gz",
            gzip.compress(b"calls.csv".ljust(257, b"\0") + b"ustar\0", mtime=0),
            "is a tar archive",
        ),
        ("a.json", b'{\n "places": [\n  {\n   "lat": 1\n  }\n ]\n}', "nested JSON.*'places'"),
        ("a.json", b'{"version": 1, "places": [{"lat": 1}]}', "nested JSON.*'places'"),
        pytest.param("a.csv", b"user,time\n" + b"1" * 2**22, "longer than the limit", id="long"),
    ],
)
def test_unusable_files_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_records(LocalEngine(), tmp_path / name)


def test_logs_may_have_more_preamble_than_rows_or_no_rows_at_all(engine, tmp_path):
    expected = []
    for number in range(12):
        fixes = [(f"4{number}.5", f"2024-01-01 08:0{minute}") for minute in range(number % 3)]
        notes = ["Note"] if number == 7 else []
        preamble = [f"Logger {number}", "Datum WGS 84", *notes, "0,1,red,7,2"]
        (tmp_path / f"{number}.log").write_text("\n".join([*preamble, *map(",".join, fixes)]))
        expected += fixes
    assert rows_of(engine, tmp_path, "lat", "time", columns="lat,time") == sorted(expected)
    (tmp_path / "other.log").write_text("1,2,3\n4,5,6")
    with pytest.raises(DataError, match=r"other\.log has 3 columns, but --columns names 2"):
        rows_of(engine, tmp_path, columns="lat,time")


@pytest.mark.parametrize("settings", [20, 700])
def test_a_header_of_unusual_names_is_found_below_a_long_preamble(tmp_path, settings):
    preamble = [f"setting {number}: on" for number in range(settings)] + ["Version;2"] * 9
    (tmp_path / "f").write_text("\n".join([*preamble, "wer;wann;wo", "a;2024-01-01 08:00;7"]))
    assert rows_of(LocalEngine(), tmp_path, "wer", "wo") == [("a", "7")]


@pytest.mark.parametrize("encoding", EAST_ASIAN_NAMES)
def test_east_asian_records_are_read_whatever_their_second_bytes(engine, tmp_path, encoding):
    names = EAST_ASIAN_NAMES[encoding]
    text = delimited([["user", "tower"], *([name, 1] for name in names)], "|")
    (tmp_path / "f.csv").write_bytes(text.encode(encoding))
    assert rows_of(engine, tmp_path, "user", "tower") == sorted((name, "1") for name in names)


@pytest.mark.parametrize("write", [pq.write_table, orc.write_table])
def test_unused_columns_never_matter_and_used_ones_may_drift(engine, tmp_path, write):
    odd = {"a": [1], "A": [2], "list": [[1]]}
    if write is pq.write_table:
        odd |= {"key": pa.array([bytes(16)], pa.uuid()), "at": pa.array([1], pa.time64("ns"))}
    write(
        pa.table({"user": pa.array([7], pa.int32()), "tower": [1], "note": [1], **odd}),
        tmp_path / "1",
    )
    write(pa.table({"Tower": [2.0], "user": [2**40], "note": [{"x": "y"}]}), tmp_path / "2")
    write(
        pa.table({"user": [9], "tower": ["03"], "note": [b"\xff"], "list": [1.5]}), tmp_path / "3"
    )
    assert rows_of(engine, tmp_path, "user", "tower") == [(7, "1"), (9, "03"), (2**40, "2")]
