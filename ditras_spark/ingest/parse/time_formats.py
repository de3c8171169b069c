"""Formats of times: those that `--time-format` states, and those that bare digits may have.

A format with fields becomes a rewrite into ISO text, in a pattern that Python and Spark read alike.
"""

import re
from itertools import pairwise
from typing import NamedTuple

UNIX = "unix"  # in whichever unit gives a plausible date
UNIX_UNITS_PER_S = {"unix-s": 1, "unix-ms": 10**3, "unix-us": 10**6, "unix-ns": 10**9}
SERIAL_DAYS_TO_1970 = {"excel": 25_569, "excel-1904": 24_107}
# Times of day as a number: the digits that it has at most, or the seconds in its unit.
CLOCK_DIGITS = {"%H": 2, "%H%M": 4, "%H%M%S": 6, "%H%M%S%f": 9}
CLOCK_UNITS_S = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1, "milliseconds": 0.001}
COMPACT_ORDERS = {
    "%Y%m%d": "ymd",
    "%d%m%Y": "dmy",
    "%m%d%Y": "mdy",
    "%y%m%d": "ymd",
    "%d%m%y": "dmy",
    "%m%d%y": "mdy",
}

UNIX_NUMBER = r"^(\d{9,19}([.,]\d*)?|\d\.\d+E\d\d?|\d\.\d{9,}[eE]\+\d\d)$"
SERIAL_NUMBER = r"^[1-7]\d{4}([.,]\d+)?$"
CLOCK_NUMBER = r"^\d+([.,]\d+([eE]-\d+)?)?$"
NUMERIC_DATE = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?!\d)"
DATE_AND_DIGITS = r"^([\d/.-]{5,10} )(\d{1,6})$"
# The day that spreadsheets and databases put before a bare time of day.
NO_DATE = r"^(1899-12-3[01]|1900-01-01|1970-01-01)[ T]"

_NUMBERS_SINCE = (UNIX, *UNIX_UNITS_PER_S, *SERIAL_DAYS_TO_1970)
_TWO_DIGITS = "ymdHIMS"
_OTHER_FIELDS = {
    "Y": r"(\d{4})",
    "b": r"([A-Za-z]{3})[A-Za-z]*\.?",
    "a": r"[A-Za-z]+",
    "p": r"([AaPp]\.?[Mm]\.?)",
    "z": r"(Z|[+-]\d\d?:?(?:\d\d)?)",
    "Z": r"(Z|UTC|GMT)",
    "f": r"\d+",
}
_ALIASES = {"%B": "%b", "%A": "%a", "%e": "%d", "%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%:z": "%z"}
_LETTERS = re.compile(r"'[^']*'|HH24|MI|mi|MON|[Mm]{3,4}(?![Ss])|([A-Za-z])\1*")


class Rewrite(NamedTuple):
    """`template` refers to the groups of `pattern` as `$1`."""

    pattern: str
    template: str

    def apply(self, text: str) -> str | None:
        found = re.match(self.pattern, text)
        if found is None:
            return None
        return re.sub(r"\$(\d+)", lambda g: found[int(g[1])], self.template) + text[found.end() :]


class StatedFormat(NamedTuple):
    """For a time in one column, and for its `date` and `clock` in two. "" leaves a part open."""

    whole: str = ""
    date: str = ""
    clock: str = ""


def parse_time_format(text: str) -> StatedFormat:
    """From strftime's fields, Java's letters, or names such as `excel` and `excel,seconds`."""
    parts = [part.strip() for part in text.replace("%s", "unix-s").split(",")]
    if any(part in _NUMBERS_SINCE or part in CLOCK_UNITS_S for part in parts):
        named = [
            StatedFormat(part, part)
            if part in _NUMBERS_SINCE
            else StatedFormat(clock=part)
            if part in CLOCK_UNITS_S
            else parse_time_format(part)
            for part in parts
        ]
        return named[0] if len(named) == 1 else StatedFormat("", named[0].date, named[-1].clock)
    pattern = text if "%" in text else _from_letters(text)
    pattern = re.sub(r"%:?.", lambda field: _ALIASES.get(field[0], field[0]), pattern)
    fields = re.findall("%(.?)", pattern)
    unknown = [f for f in fields if not f or f not in _TWO_DIGITS + "".join(_OTHER_FIELDS)]
    date_parts = sum(bool(set(part) & set(fields)) for part in ("Yy", "mb", "d"))
    hour = re.search("%[HI]", pattern)
    is_clear = ("I" in fields) == ("p" in fields) and len(set(fields)) == len(fields)
    if unknown or not is_clear or date_parts in (1, 2) or not (date_parts or hour):
        raise ValueError(
            f"{text!r} is not a format. Write %Y or %y, %m or %b, %d, then %H or %I with %p, %M, "
            f"%S, %f and %z, as in %d%m%y%H%M; or one of {', '.join(_NUMBERS_SINCE)}; or for a "
            f"time of day, {', '.join(CLOCK_UNITS_S)}"
        )
    cut = hour.start() if hour else len(pattern)
    return StatedFormat(pattern if date_parts else "", pattern[:cut].rstrip(" ,T_-"), pattern[cut:])


def _from_letters(text: str) -> str:
    """`yyMMddHHmmss` or `YYMMDDHHMMSS`: `mm` means minutes after the hour, whatever its case."""
    seen: list[str] = []

    def field(found: re.Match[str]) -> str:
        word = found[0]
        letter, after_hour = word[0].lower(), bool({"H", "I"} & set(seen))
        if letter in "'t":
            return word.strip("'")
        codes = {
            "y": "y" if len(word) == 2 else "Y",
            "m": "M" if after_hour and len(word) < 3 else "b" if len(word) > 2 else "m",
            "h": "I" if re.search(r"\ba\b", text) else "H",
            "s": "f" if "S" in seen else "S",
        }
        others = {"d": "d", "f": "f", "a": "p", "e": "a", "x": "z", "z": "z"}
        seen.append((codes | others).get(letter, "?"))
        return f"%{seen[-1]}"

    return _LETTERS.sub(field, text)


def pattern_rewrite(pattern: str) -> Rewrite:
    """For whole values. The first of a run of fields may have lost its zero."""
    tokens = re.findall(r"%.|\s+|.", pattern)
    is_number = [token[1:] in (*_TWO_DIGITS, "Y", "f") for token in tokens]
    follows_number = [False, *(before for before, _ in pairwise(is_number))]
    regex, groups = "", dict[str, str]()
    for token, follows in zip(tokens, follows_number, strict=True):
        code = token[1:] if token.startswith("%") else ""
        if not code:
            regex += r"\s+" if token.isspace() else re.escape(token)
        elif code in _TWO_DIGITS:
            regex += r"(\d\d)" if follows else r"(\d\d?)"
        else:
            regex += r"(?:\d{3}){1,3}" if code == "f" and follows else _OTHER_FIELDS[code]
        if code and code not in "af":
            groups[code] = f"${len(groups) + 1}"
    return Rewrite(f"^{regex}$", f"{_iso_date(groups)} {_iso_clock(groups)}".strip())


def _iso_date(groups: dict[str, str]) -> str:
    year = groups.get("Y") or groups.get("y")
    if year is None:
        return ""
    day = groups["d"]
    return f"{day}-{groups['b']}-{year}" if "b" in groups else f"{year}-{groups['m']}-{day}"


def _iso_clock(groups: dict[str, str]) -> str:
    clock = ":".join(groups[code] for code in "HIMS" if code in groups)
    return (clock or "00:00" * bool(groups.keys() & set("zZ"))) + "".join(
        groups.get(code, "") for code in "pZz"
    )


def compact_rewrite(date: str) -> Rewrite:
    """For the date at the start of digits that may go on to the hour, minute, second or finer."""
    year = r"((?:19|20)\d\d)"
    codes = date[1::2]
    fields = [year if c == "Y" else r"(\d\d)" if n else r"(\d\d?)" for n, c in enumerate(codes)]
    fraction = r"\d{1,9}" if codes[0] == "Y" else r"(?:\d{3}){1,3}"
    clock = rf"(?:(?:\d\d){{0,3}}|\d{{6}}{fraction})(?![\d:])"
    # Fourteen digits are a year of four, not one of two that lost a zero and has milliseconds.
    start = r"^(?!\d{14}(?!\d))" if "y" in codes else "^"
    groups = {code: f"${number}" for number, code in enumerate(codes, start=1)}
    return Rewrite(
        f"{start}{''.join(fields)}(?:[T_ -]+(?=\\d)|(?={clock}))", _iso_date(groups) + " "
    )
