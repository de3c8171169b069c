from datetime import UTC, datetime

import pytest

from ditras_spark.base.errors import DataError
from ditras_spark.reading.time_forms import time_form
from ditras_spark.reading.times import TimeForm, with_stated_time

T = int(datetime(2012, 4, 3, 18, 5, tzinfo=UTC).timestamp())
UNREADABLE = [
    "",
    "soon",
    "2012",
    "18:05",
    "2012-02-30 18:05:00",
    "2012-04-03 25:00",
    "45352.33",
    "0001-01-01 00:00:00",
    "1.33348E+09",
    "2012-04-03 18:05 CEST",
    "9" * 19,
    "|a|b|c|d|e|f|g|h|i",
]
LOCAL = [
    "2012-04-03 18:05:00",
    "2012-04-03T18:05",
    " 2012-04-03 18:05:00.123456789 ",
    "2012/04/03 18:05",
    "2012-4-3 6:05 PM",
    "03/04/2012 18:05",
    "3.4.2012, 18:05:00",
    "03-04-12 18:05",
    "3 Apr 2012 18:05",
    "03-APR-12 06.05.00.000 PM",
    "April 3, 2012 6:05\u202fpm",
    "20120403T180500",
    "20120403 1805",
]
IN_UTC = [
    "2012-04-03T18:05:00Z",
    "2012-04-03 18:05:00 UTC",
    "Tue Apr 03 18:05:00 +0000 2012",
    f"{T}",
    f"{T}.5",
    f"{T}123",
    f"{T}123456",
    f"{T}123456789",
    f"{T / 1e9}E9",
]
EXPECTED = {
    **dict.fromkeys(LOCAL, (T, None)),
    **dict.fromkeys(IN_UTC, (T, 0)),
    "2012-04-03T18:05+02": (T, 7200),
    "2012-04-03 18:05:00.0-03:30": (T, -12_600),
    "2012-04-03 12:05 AM": (T - 18 * 3600, None),
    "2012-04-03": (T - 18 * 3600 - 300, None),
}


def texts(spark, values):
    return spark.createDataFrame([(value,) for value in values], "text string").coalesce(1)


def test_every_form_of_a_time(spark):
    frame = with_stated_time(texts(spark, [*EXPECTED, *UNREADABLE]), "text", TimeForm("dmy"))
    rows = frame.collect()
    assert {r.text: (r.stated_s, r.offset_s) for r in rows if r.stated_s is not None} == EXPECTED


def test_digits_that_spell_dates_are_not_unix_time(spark):
    values = ["201204031805", "20120403180500"]
    frame = texts(spark, values)
    parsed = with_stated_time(frame, "text", time_form(frame, values, None, "f")).collect()
    assert {(row.stated_s, row.offset_s) for row in parsed} == {(T, None)}


def test_the_order_of_day_and_month_comes_from_the_whole_column(spark):
    def order(*values):
        return time_form(texts(spark, values), [values[0]], None, "calls.csv").date_order

    assert order("03/04/2024 10:00", "13/04/2024 10:00") == "dmy"
    assert order("03/04/2024 10:00", "03/14/2024 10:00") == "mdy"
    for values in (["03/04/2024 10:00"], ["13/04/2024", "03/14/2024"], ["24/03/04 10:00"]):
        with pytest.raises(DataError, match=r"calls\.csv.*ambiguous.*--date-order"):
            order(*values)
