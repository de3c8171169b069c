"""A column that says how long each stay or trip lasts, and its unit."""

import re

import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.parse.local_times import Duration
from ditras_spark.ingest.parse.numbers import decimal_mark, with_decimal_points
from ditras_spark.ingest.parse.time_formats import UNITS_S
from ditras_spark.ingest.sniff import columns
from ditras_spark.ingest.sniff.columns import words_of
from ditras_spark.ingest.sources.record_table import RecordTable

UNITS = {name: UNITS_S[name] for name in ("seconds", "minutes", "hours", "milliseconds")}

_SHORT_FORMS = {
    "seconds": {"s", "sec", "secs"},
    "minutes": {"min", "mins"},
    "hours": {"h", "hr", "hrs"},
    "milliseconds": {"ms", "millis"},
}


def unit_in_name(name: str) -> str | None:
    words = words_of(name)
    return next((unit for unit, short in _SHORT_FORMS.items() if words & {unit, *short}), None)


def stated_duration(records: RecordTable, options: PrepareOptions) -> Duration | None:
    """Only `--duration-col` makes a column one, since a call's length must not make it a stay."""
    name = options.duration_col and records.header.find(columns.DURATION, options.duration_col)
    if not name:
        return None
    unit = options.duration_unit or unit_in_name(name)
    numbers = [value for value in records.sample(name) if re.fullmatch(r"[\d.,]+", value)]
    if unit is None and numbers:
        raise DataError(
            f"{records.source}: {name!r} does not say what {numbers[0]} counts. Add "
            f"--duration-unit with one of {', '.join(UNITS)}."
        )
    typed = pd.Series(numbers, name=name, dtype=object)
    if decimal_mark([typed]) != ",":
        with_decimal_points(typed, None, records.source)  # which refuses 1,480 as ambiguous
    return Duration(name, UNITS[unit or "seconds"])
