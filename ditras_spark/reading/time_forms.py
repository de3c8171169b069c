"""Finding out what single values of a time column cannot tell."""

import re

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.errors import DataError
from ditras_spark.reading.times import COMPACT_DATE, NUMERIC_DATE, DateOrder, TimeForm

_COMPACT = re.compile(COMPACT_DATE + r"([0-2]\d([0-5]\d){0,2})?")
_TIME_OF_DAY = re.compile(
    r"\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?\s*([AP]M|Z|[+-][\d:]+)?|\d{1,6}", re.I
)
_DATE = re.compile(rf"\d{{1,4}}[/.-]\d\d?[/.-]\d{{1,4}}|{COMPACT_DATE}")


def are_times_of_day(sample: list[str]) -> bool:
    return _mostly(sample, _TIME_OF_DAY)


def are_dates(sample: list[str]) -> bool:
    return bool(sample) and all(_DATE.fullmatch(value) for value in sample)


def _mostly(sample: list[str], pattern: re.Pattern[str]) -> bool:
    return sum(bool(pattern.fullmatch(value)) for value in sample) > len(sample) / 2


def time_form(
    texts: DataFrame, sample: list[str], order: DateOrder | None, source: str
) -> TimeForm:
    """The form of `texts`, a column named `text`, of which `sample` holds some values."""
    dates = [found for value in sample if (found := re.match(NUMERIC_DATE, value))]
    if dates and order is None:
        if len(dates[0][3]) == 2 and "." not in dates[0][0] and _may_start_with_year(dates):
            raise _ambiguous(source, f"{dates[0][0]!r} has a year of two digits", ", or ymd")
        order = _date_order(texts, dates[0][0], source)
    return TimeForm(order, compact=_mostly(sample, _COMPACT))


def _may_start_with_year(dates: list[re.Match[str]]) -> bool:
    return all(int(date[2]) <= 12 and int(date[3]) <= 31 for date in dates)


def _date_order(texts: DataFrame, example: str, source: str) -> DateOrder:
    """From the whole column, so that the order of the rows does not matter."""
    date = F.regexp_extract(F.trim("text"), NUMERIC_DATE, 0).alias("date")
    distinct = [row.date for row in texts.select(date).distinct().collect()]
    parts = [
        (found, int(found[1]), int(found[2]))
        for d in distinct
        if (found := re.match(NUMERIC_DATE, d))
    ]
    day_first = sorted(found[0] for found, first, second in parts if second <= 12 < first <= 31)
    month_first = sorted(found[0] for found, first, second in parts if first <= 12 < second <= 31)
    if day_first and month_first:
        raise _ambiguous(source, f"it has both {day_first[0]!r} and {month_first[0]!r}")
    if month_first:
        return "mdy"
    if day_first or "." in example:  # nobody writes the month first with dots
        return "dmy"
    raise _ambiguous(source, f"{example!r} and all its other dates can be read either way")


def _ambiguous(source: str, cause: str, other: str = "") -> DataError:
    return DataError(
        f"{source}: the order of day and month is ambiguous, since {cause}. Add --date-order dmy "
        f"for day first, or mdy for month first{other}."
    )
