"""The form of a column of times, decided from all its values and never from one."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.file_options import DateOrder
from ditras_spark.ingest.parse import time_formats as formats
from ditras_spark.ingest.parse.time_formats import NUMERIC_DATE, UNIX, compact_rewrite
from ditras_spark.ingest.sniff.time_values import (
    Reader,
    full_year,
    if_midnight,
    read_clock,
    read_compact,
    read_serial,
    read_unix,
)

# Each value of a column, with the number of rows that have it.
Values = Counter[str]

_LIKELY_YEARS = range(1990, 2033)  # a reading outside loses to one inside
_STRONG_SHARE = 0.75  # digits that spell this many valid times do not do so by chance
_DIGITS = re.compile(r"\d{5}|\d\.\d+[eE]")
_DATE = re.compile(r"\d{1,4}[/.-]\d\d?[/.-]\d{1,4}")
_PLAIN = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d)?|\d\d:\d\d:\d\d|\d+(\.\d{3,})?|\D*")
_TIME_OF_DAY = re.compile(
    r"\d\d?[:.h]\d\d([:.]\d\d([.,]\d+)?)?\s*([AP]\.?M\.?|Z|[+-][\d:]+)?|\d\d? ?[AP]M"
    r"|[0-2]?\d{1,8}(\.0)?|\d{6}\.\d+|\d\d?[.,]\d+(E-\d+)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TimeForm:
    """What a single value cannot tell. Formats are those of `time_formats`.

    Attributes:
        date_order: of dates such as 03/04/2024; without it they are unreadable.
        digits: the format of values that start with digits alone; without it, the same.
        pattern: a format that every value must have.
        clock: the format of a time of day in a column of its own, unless it is plain.
        clock_digits: the digits that a time of day after its date had, if they lost zeros.
        is_plain: whether all are ISO to the second or numbers, which need no slow patterns.
    """

    date_order: DateOrder | None = None
    digits: str = UNIX
    pattern: str = ""
    clock: str = ""
    clock_digits: int = 0
    is_plain: bool = False


class AmbiguousTimes(DataError):
    """More values might settle it."""


def are_times_of_day(values: Collection[str]) -> bool:
    clocks = (re.sub(formats.NO_DATE, "", value) for value in values)
    return sum(bool(_TIME_OF_DAY.fullmatch(clock)) for clock in clocks) > len(values) / 2


def are_plain(values: Collection[str], form: TimeForm) -> bool:
    """Values with no digit count too, since they are no time by any pattern."""
    is_counted_clock = form.clock in ("", *formats.CLOCK_DIGITS, *formats.CLOCK_UNITS_S)
    is_rewritten = form.pattern or form.digits in formats.COMPACT_ORDERS or not is_counted_clock
    has_no_date = any(re.match(formats.NO_DATE, value) for value in values)
    return not (is_rewritten or has_no_date) and all(map(_PLAIN.fullmatch, values))


def are_dates(values: Collection[str], form: TimeForm) -> bool:
    """Whether the values have no time of day."""
    if form.pattern:
        return not re.search("%[HI]", form.pattern)
    most_digits = 8 if "%Y" in form.digits else 6 if form.digits[:4] not in ("", UNIX) else 0
    return bool(values) and all(
        _DATE.fullmatch(value) or (value.isdigit() and len(value) <= most_digits)
        for value in values
    )


def date_form(
    values: Values,
    stated: str,
    order: DateOrder | None,
    source: str,
    *,
    dates_only: bool = False,
    is_whole: bool = True,
) -> TimeForm:
    """For dates, with a time of day unless `dates_only`.

    Formats that agree on all the values are as good as each other only if the column `is_whole`.
    """
    if "%" in stated:
        return TimeForm(digits="", pattern=stated)
    split = [found for value in values if (found := re.match(formats.DATE_AND_DIGITS, value))]
    width = _unpadded_width([found[2] for found in split])
    padded = {found[0]: found[1] + found[2].zfill(width) for found in split}
    digits = Counter({padded.get(v, v): rows for v, rows in values.items() if _DIGITS.match(v)})
    return TimeForm(
        order or _date_order(values, source),
        stated or _digits_format(digits, order, dates_only, is_whole, source),
        clock_digits=width,
    )


def _unpadded_width(clocks: list[str]) -> int:
    """0 if some show that the zeros were kept."""
    if not clocks or any(len(clock) > 1 and clock.startswith("0") for clock in clocks):
        return 0
    longest = max(map(len, clocks))
    return longest + longest % 2


def clock_format(values: Values, source: str) -> str:
    """For times of day. Of formats that fit as well, the shortest: 1530 is not 00:15:30 alone."""
    numbers = Counter({v: rows for v, rows in values.items() if re.match(formats.CLOCK_NUMBER, v)})
    readers: dict[str, Reader] = {
        name: partial(read_clock, name=name)
        for name in ("%H", "%H%M", "%H.%M", "%H%M%S", "%H%M%S%f", "seconds", "days")
    }
    fits = _fits(numbers, readers)
    for widest in ("%H", "%H%M", "%H%M%S"):
        if fits[widest] == max(fits.values()):
            rivals = [name for name in fits if widest.startswith(name)]
            fits = {name: fits[name] for name in rivals + ["seconds"] * (widest == "%H%M%S")}
            break
    ranks = {name: rank for rank, name in enumerate(readers)}
    return next(iter(_best_fits(numbers, readers, fits, ranks, "%H:%M:%S", source)), "")


def read_dates(texts: Collection[str], order: DateOrder | None, source: str) -> dict[str, datetime]:
    """A few dates on the driver, by the same rules. A time of day must be ISO."""
    form = date_form(Counter(list(texts)), "", order, source, dates_only=True)
    dates = {}
    for text in texts:
        iso = re.sub(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", text)
        if form.date_order and (found := re.match(NUMERIC_DATE, text)):
            part = dict(zip(form.date_order, found.groups(), strict=True))
            iso = f"{full_year(part['y'])}-{part['m']:0>2}-{part['d']:0>2}{text[found.end() :]}"
        moment = _readers(None)[form.digits](text) if form.digits and _DIGITS.match(text) else None
        try:
            dates[text] = moment or datetime.fromisoformat(iso).replace(tzinfo=None)
        except ValueError:
            raise DataError(f"{source}: {text!r} is not a date. Write it as 2024-03-01.") from None
    return dates


def _digits_format(
    values: Values, order: DateOrder | None, dates_only: bool, is_whole: bool, source: str
) -> str:
    readers = _readers(order)
    if dates_only:
        readers = {name: partial(if_midnight, read=read) for name, read in readers.items()}
    fits = _fits(values, readers)
    likely = _fits(values, readers, _LIKELY_YEARS)
    if max(likely.values()) >= max(fits.values()) / 2:
        fits = {name: rows for name, rows in fits.items() if likely[name] >= rows / 2}
    ranks = {name: int(name not in formats.COMPACT_ORDERS) for name in readers}
    best = _best_fits(values, readers, fits, ranks, "%d %B %Y %H:%M:%S", source)
    if len(best) > 1 and not is_whole:  # as on 1 January
        raise AmbiguousTimes(f"{source}: the first times fit {' and '.join(best)}.")
    return next(iter(best), "")


def _readers(order: DateOrder | None) -> dict[str, Reader]:
    readers: dict[str, Reader] = {
        name: partial(read_compact, rewrite=compact_rewrite(name))
        for name, its_order in formats.COMPACT_ORDERS.items()
        if order in (None, its_order) or name == "%Y%m%d"
    }
    return readers | {UNIX: read_unix, "excel": read_serial}


def _fits(
    values: Values, readers: Mapping[str, Reader], years: range = range(1, 10_000)
) -> dict[str, int]:
    return {
        name: sum(rows for v, rows in values.items() if (time := read(v)) and time.year in years)
        for name, read in readers.items()
    }


def _best_fits(
    values: Values,
    readers: Mapping[str, Reader],
    fits: Mapping[str, int],
    laxity: Mapping[str, int],
    shown_as: str,
    source: str,
) -> list[str]:
    """The formats that fit most rows, if they agree. One that fits any number must lead by far."""

    def beats(winner: str, loser: str) -> bool:
        needed_share = _STRONG_SHARE if laxity[winner] > laxity[loser] else 1
        return fits[loser] < needed_share * fits[winner]

    left = [name for name in fits if fits[name] and not any(beats(other, name) for other in fits)]
    for value in values if len(left) > 1 else []:
        readings = {name: time for name in left if (time := readers[name](value))}
        if len(set(readings.values())) > 1:
            choices = [
                f"{time:{shown_as}} (--time-format {_spelled_out(name, value)})"
                for name, time in readings.items()
            ]
            raise AmbiguousTimes(
                f"{source}: the times are ambiguous. {value!r} could be {' or '.join(choices)}, "
                "and the other values do not tell. Add the flag that is right."
            )
    return sorted(left, key=lambda name: -fits[name])


def _spelled_out(name: str, value: str) -> str:
    """A compact date's format with the time of day that `value` has."""
    iso = compact_rewrite(name).apply(value) if name in formats.COMPACT_ORDERS else None
    clock = iso.partition(" ")[2] if iso else ""
    fields = iter(("%H", "%M", "%S"))
    pattern = re.sub(r"\d+", "%f", re.sub(r"\d\d", lambda _: next(fields), clock, count=3))
    separator = re.match(r"\d*([T_ -]*)", value)
    spelled = name + (separator[1] if separator and clock else "") + pattern
    return f"'{spelled}'" if " " in spelled else spelled


def _date_order(values: Values, source: str) -> DateOrder | None:
    dates = sorted(
        (found[0], int(found[1]), int(found[2]), found[3])
        for value in values
        if (found := re.match(NUMERIC_DATE, value))
    )
    if not dates:
        return None
    example = dates[0][0]
    may_start_with_year = all(len(c) == 2 and b <= 12 and int(c) <= 31 for _, _, b, c in dates)
    if may_start_with_year and "." not in example:
        raise _ambiguous(source, f"{example!r} has a year of two digits", ", or ymd")
    day_first = [date for date, first, second, _ in dates if second <= 12 < first <= 31]
    month_first = [date for date, first, second, _ in dates if first <= 12 < second <= 31]
    if day_first and month_first:
        raise _ambiguous(source, f"it has both {day_first[0]!r} and {month_first[0]!r}")
    if month_first:
        return "mdy"
    if day_first or "." in example:  # nobody writes the month first with dots
        return "dmy"
    raise _ambiguous(source, f"{example!r} and all its other dates can be read either way")


def _ambiguous(source: str, cause: str, other: str = "") -> AmbiguousTimes:
    return AmbiguousTimes(
        f"{source}: the order of day and month is ambiguous, since {cause}. Add --date-order dmy "
        f"for day first, or mdy for month first{other}."
    )
