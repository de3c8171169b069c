"""Times as regular expressions, whose named groups are the fields. Arrow matches them, with RE2."""

import re
from itertools import pairwise

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

NUMBER = r"^\d+([.,]\d*)?([eE]-\d+)?$"
UNIX_NUMBER = r"^(\d{9,19}([.,]\d*)?|\d\.\d+E\d\d?|\d\.\d{9,}[eE]\+\d\d)$"
SERIAL_NUMBER = r"^[1-7]\d{4}([.,]\d+)?$"
NUMERIC_DATE = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?:\D|$)"
DATE_AND_DIGITS = r"^(?P<date>[\d/.-]{5,10} )(?P<clock>\d{1,6})$"
# The day that spreadsheets and databases put before a bare time of day.
NO_DATE = r"^(1899-12-3[01]|1900-01-01|1970-01-01)[ T]"

_NAMES = {"y": "year", "m": "month", "d": "day", "H": "hour", "M": "minute", "S": "second"}
_YEAR = r"(?P<year>\d{4})"
_RECENT_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH_NAME = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*\.?"
_DAY = r"(?P<day>\d\d?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_HALF = r"(?P<half>[AP])\.?M\.?"
_OFFSET = r"[+-]\d\d?:?(?:\d\d)?"
_AFTER_CLOCK = (
    rf" ?(?:{_HALF})? ?(?P<zone>[A-Z]{{1,5}})?"
    rf"(?:(?P<offset>{_OFFSET})(?: [A-Z]{{3,5}})?)?(?:\[[\w/+-]+\])?"
)
_DIGIT_CLOCK = r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,:]\d+|{})?)?)?"
_MARKED_CLOCK = (
    r"(?P<hour>\d\d?)(?:(?P<minute>:\d\d?|[.h]\d\d)(?:(?P<second>:\d\d?|\.\d\d)(?:[.,:]?\d+)?)?)?"
)
CLOCKS = (_MARKED_CLOCK + _AFTER_CLOCK, _DIGIT_CLOCK.format(r"\d+") + _AFTER_CLOCK)

_STATED_FIELDS = {
    "Y": _YEAR,
    "b": _MONTH_NAME,
    "a": "[a-z]+",
    "p": _HALF,
    "z": f"(?P<offset>Z|{_OFFSET})",
    "Z": "(?P<zone>[A-Z]{1,5})",
}


def usual_patterns(date_order: str | None) -> list[str]:
    """Of the times that need no telling, and with a `date_order` of those like 03/04/2024."""
    dates = [
        rf"{_YEAR}[/.-](?P<month>\d\d?)[/.-]{_DAY}",
        rf"{_WEEKDAY}{_MONTH_NAME} +{_DAY},? {_YEAR}",
        rf"{_WEEKDAY}{_DAY}[ ./-]*{_MONTH_NAME}[ /-]*(?P<year>\d{{4}}|\d\d)",
    ]
    if date_order:
        first, second, last = (_NAMES[code] for code in date_order)
        dates.append(rf"(?P<{first}>\d\d?)[/.-](?P<{second}>\d\d?)[/.-](?P<{last}>\d{{4}}|\d\d)")
    patterns = [f"{date}(?:(?:[T_:]|,? +){clock})?" for clock in CLOCKS for date in dates]
    patterns += [rf"{_RECENT_YEAR}(?P<month>\d\d)(?P<day>\d\d)[T_ ]{clock}" for clock in CLOCKS]
    return [*patterns, f"{_WEEKDAY}{_MONTH_NAME} +{_DAY} {CLOCKS[0]} {_YEAR}"]


def compact_patterns(date_format: str) -> list[str]:
    """Of a date in digits alone, which may go on to the hour, minute, second or finer."""
    codes = date_format[1::2]
    date = "".join(
        _RECENT_YEAR if code == "Y" else _two_digits(code, may_lose_zero=position == 0)
        for position, code in enumerate(codes)
    )
    clock = _DIGIT_CLOCK.format(r"\d{1,9}" if codes[0] == "Y" else r"(?:\d{3}){1,3}")
    joined = rf"{date}(?:{clock}{_AFTER_CLOCK})?(?:\.0+)?"
    return [joined, *(f"{date}[T_ -]+{clock}" for clock in CLOCKS)]


def stated_pattern(time_format: str) -> str:
    """Of strftime's fields. The first of a run of numbers may have lost its zero."""
    tokens = re.findall(r"%.|\s+|.", time_format.replace("%I", "%H"))
    is_number = [token[1:] in (*_NAMES, "Y", "f") for token in tokens]
    follows_number = [False, *(before for before, _ in pairwise(is_number))]
    return "".join(map(_token_pattern, tokens, follows_number)) + r"(?:\.0+)?"  # by way of a float


def _token_pattern(token: str, follows_number: bool) -> str:
    if not token.startswith("%"):
        return r"\s+" if token.isspace() else re.escape(token)
    code = token[1]
    if code == "f":
        return r"(?:\d{3}){1,3}" if follows_number else r"\d+"
    return _STATED_FIELDS.get(code) or _two_digits(code, may_lose_zero=not follows_number)


def _two_digits(code: str, may_lose_zero: bool) -> str:
    return rf"(?P<{_NAMES[code]}>\d\d{'?' * may_lose_zero})"
