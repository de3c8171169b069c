"""One value read in one form, or None if it does not fit. `time_forms` counts the fits."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta

from ditras_spark.base.clock import EPOCH
from ditras_spark.ingest.parse import time_formats as formats

Reader = Callable[[str], datetime | None]

_ISO = re.compile(r"(\d+)-(\d\d?)-(\d\d?) (?:(\d\d?)(?::?(\d\d)(?::?(\d\d))?)?)?")


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 70 else 2000)


def read_compact(value: str, rewrite: formats.Rewrite) -> datetime | None:
    found = _ISO.match(rewrite.apply(value.removesuffix(".0")) or "")
    if found is None:
        return None
    month, day, hour, minute, second = (int(part or 0) for part in found.groups()[1:])
    try:
        return datetime(full_year(found[1]), month, day, hour, minute, second)
    except ValueError:
        return None


def read_unix(value: str) -> datetime | None:
    if not re.match(formats.UNIX_NUMBER, value):
        return None
    seconds = float(value.replace(",", "."))
    while seconds >= 10**11:
        seconds /= 1000
    return EPOCH + timedelta(seconds=int(seconds)) if seconds < 7e9 else None


def read_serial(value: str) -> datetime | None:
    if not re.match(formats.SERIAL_NUMBER, value):
        return None
    days = float(value.replace(",", ".")) - formats.SERIAL_DAYS_TO_1970["excel"]
    return EPOCH + timedelta(seconds=round(days * 86_400))


def if_midnight(value: str, read: Reader) -> datetime | None:
    time = read(value)
    return time if time and time.time() == EPOCH.time() else None


def read_clock(value: str, name: str) -> datetime | None:
    whole, _, fraction = value.replace(",", ".").partition(".")
    if name in formats.CLOCK_UNITS_S:
        seconds = float(value.replace(",", ".")) * formats.CLOCK_UNITS_S[name]
        is_padded = len(whole) > 1 and whole.startswith("0")
        is_dotted = name == "seconds" and bool(fraction.strip("0")) and len(whole) < 3
        fits = seconds < 86_400 and not is_padded and not is_dotted
        return EPOCH + timedelta(seconds=round(seconds)) if fits else None
    if name == "%H.%M":
        whole, name = (whole + fraction if len(fraction) == 2 else "too long"), "%H%M"
    elif fraction.strip("0") and (name != "%H%M%S" or len(whole) < 3):
        return None
    digits = whole.zfill(formats.CLOCK_DIGITS[name])
    if len(digits) > formats.CLOCK_DIGITS[name]:
        return None
    hour, minute, second = (int(digits[start : start + 2] or 0) for start in (0, 2, 4))
    is_valid = minute < 60 and second < 60 and (hour, minute, second) <= (24, 0, 0)
    return EPOCH + timedelta(hours=hour, minutes=minute, seconds=second) if is_valid else None
