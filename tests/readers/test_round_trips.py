"""Random times and ids, written in each form, are read back."""

import random
import unicodedata
from collections import Counter
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ditras_spark.base.units import EPOCH
from ditras_spark.inputs.ids import plain_ids
from ditras_spark.inputs.time_detection import AmbiguousTimes, date_form, read_dates
from ditras_spark.preparation.columns import find_time_roles
from ditras_spark.preparation.local_times import start_and_end
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.readers.table import records_in_memory


def written(pattern, kind=str):
    return lambda time: kind(time.strftime(pattern))


def unix(per_second, kind=int):
    return lambda time: kind(int(time.replace(tzinfo=UTC).timestamp()) * per_second)


def serial(time, since=datetime(1899, 12, 30)):
    return (time - since) / timedelta(days=1)


def since_midnight(unit_s):
    return lambda time: (time.hour * 3600 + time.minute * 60 + time.second) / unit_s


DAY = written("%F")
# The writers of the columns, the seconds that they keep, and the flags that they need.
FORMS = {
    "compact, day first, as a number": ([written("%d%m%Y%H%M%S", int)], 1, {}),
    "serial": ([serial], 1, {}),
    "clock with no zeros": ([written("%Y%m%d", int), written("%H%M%S", int)], 1, {}),
    "stated": ([written("%Hh%M %y.%d.%m")], 60, {"time_format": "%Hh%M %y.%d.%m"}),
    "iso": ([written("%FT%T")], 1, {}),
    "slashes": ([written("%m/%d/%Y %I:%M %p")], 60, {}),
    "unix seconds as floats": ([unix(1, float)], 1, {}),
    "unix milliseconds as text": ([unix(1000, str)], 1, {}),
    "unix, stated": ([unix(10**6)], 1, {"time_format": "unix-us"}),
    "compact hours": ([written("%Y%m%d%H", int)], 3600, {}),
    "compact minutes as floats": ([written("%Y%m%d%H%M", float)], 60, {}),
    "compact milliseconds": ([written("%Y%m%d%H%M%S123")], 1, {}),
    "compact, month first": ([written("%m%d%Y_%H%M")], 60, {}),
    "short year first": ([written("%y%m%d%H%M%S", int)], 1, {"date_order": "ymd"}),
    "short year, stated": ([written("%d%m%y%H%M", int)], 60, {"time_format": "ddMMyyHHmm"}),
    "month by name, stated": ([written("%d%b%y:%T")], 1, {"time_format": "%d%b%y:%T"}),
    "no zeros after a date": ([lambda t: f"{t:%Y%m%d} {int(f'{t:%H%M%S}')}"], 1, {}),
    "serial with a comma": ([lambda t: f"{serial(t):.8f}".replace(".", ",")], 1, {}),
    "serial of 1904": (
        [lambda t: serial(t, datetime(1904, 1, 1))],
        1,
        {"time_format": "excel-1904"},
    ),
    "serial and fraction": ([lambda t: int(serial(t)), since_midnight(86_400)], 1, {}),
    "hours and minutes": ([written("%d%m%Y", int), written("%H%M", int)], 60, {}),
    "hours": ([datetime.date, written("%H", int)], 3600, {}),
    "clock with milliseconds": ([DAY, written("%H%M%S250", int)], 1, {}),
    "clock with a fraction": ([DAY, written("%H%M%S.00")], 1, {}),
    "dotted clock": ([written("%d.%m.%Y"), written("%H.%M")], 60, {}),
    "seconds since midnight": ([DAY, since_midnight(1)], 1, {}),
    "minutes, stated": ([DAY, since_midnight(60)], 1, {"time_format": "minutes"}),
    "a database's clock": ([written("%F 00:00:00"), written("1899-12-30 %T")], 1, {}),
    "two stated": (
        [written("%y%d%m"), written("%H%M%S", int)],
        1,
        {"time_format": "%y%d%m %H%M%S"},
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_times_are_read_back(table, name):
    writers, kept_s, flags = FORMS[name]
    draw = random.Random(name)
    seconds = [draw.randrange(1_100_000_000, 1_900_000_000) // kept_s * kept_s for _ in range(400)]
    rows = [(n, *(w(EPOCH + timedelta(seconds=s)) for w in writers)) for n, s in enumerate(seconds)]
    names = "user time" if len(writers) == 1 else "user date time"
    records = records_in_memory(table(rows, names), "f")
    options = PrepareOptions.checked({"timezone": "UTC", **flags})
    batch = records.first_rows(*names.split())
    start, _ = start_and_end(batch, find_time_roles(records, options), options)
    assert start.wall_s.tolist() == seconds


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.lists(
        st.dates(datetime(2001, 1, 1).date(), datetime(2030, 1, 1).date()), min_size=1, max_size=4
    ),
    st.sampled_from(["%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y"]),
    st.sampled_from(["", "%H", "%H%M", "%H%M%S"]),
    st.times(),
)
def test_a_few_compact_times_are_refused_or_decided_rightly(days, date, clock, time):
    texts = {str(int(datetime.combine(day, time).strftime(date + clock))): day for day in days}
    try:
        form = date_form(Counter(list(texts)), "", None, "f")
    except AmbiguousTimes:
        return
    if clock:
        same = [day.strftime(form.digits) == day.strftime(date) for day in days]
        assert all(same)
    else:
        assert {text: t.date() for text, t in read_dates(texts, None, "f").items()} == texts


def test_ids_are_read_back():
    draw = random.Random(0)
    numbers = [draw.randrange(10 ** draw.randrange(1, 15)) for _ in range(100)]
    names = ["".join(draw.choices("aéñÅ한", k=4)) for _ in range(100)]
    spellings = [
        *((str(n), form.format(n)) for n in numbers for form in ("{}", "{}.0", "{},00", "{:.18e}")),
        *((f"00{n}", f"00{n}") for n in numbers),
        *((name, unicodedata.normalize(form, name)) for name in names for form in ("NFC", "NFD")),
    ]
    found = plain_ids(pa.array([typed for _, typed in spellings]))
    assert found.to_pylist() == [id_ for id_, _ in spellings]
