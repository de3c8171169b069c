import gzip
import json

import pytest

from ditras_spark.base.errors import DataError
from ditras_spark.reading.options import FileOptions
from ditras_spark.reading.partitions import Days
from ditras_spark.reading.record_table import USER_IN_PATH
from ditras_spark.reading.records import read_records
from tests.reading.forms import delimited, untidy_forms

ROWS = [
    ["user", "time", "lat"],
    ["007", "2024-01-01 08:00", 45.125],
    ["7", "2024-01-01 09:00", -9.5],
    ["Zoë €", "2024-01-01 10:00", 1.0625],
    ['a,"b";c', "2024-01-01 11:00", 2.5],
]


def test_every_form_in_one_folder_gives_the_same_rows(spark, tmp_path):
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
    records = read_records(spark, str(tmp_path), FileOptions(user_from_path=r"[^/]+$"), Days())
    found = {name: [] for name in forms}
    for form, user, time, lat in records.frame.select(USER_IN_PATH, *ROWS[0]).collect():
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
        ("a.csv", gzip.compress(b"user,time"), "Add .gz"),
        ("a.xlsx", b"PK\x03\x04", "Save it as CSV"),
        ("a.parquet", b"PAR1 and no more", "a.parquet is truncated"),
        pytest.param("a.csv", b"user,time\n" + b"1" * 2**22, "longer than the limit", id="long"),
    ],
)
def test_unusable_files_are_named(spark, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_records(spark, str(tmp_path / name), FileOptions(), Days())
