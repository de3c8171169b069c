"""Columns of any Arrow type as a few plain ones, as text, and as numbers."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.schemas import WALL_TIME
from ditras_spark.core.arrays import Floats, Integers, Mask

INSTANT = pa.timestamp("us", "UTC")
EXACT_DOUBLES = 2**53
_EXACT_FLOATS = 2**24

# What exports and people write for an empty cell.
_BLANK_WORDS = {
    *("NULL", "null", "\\N", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "<NA>"),
    *("NaN", "nan", "NaT", "None", ".", "-"),
}

_NO_TEXT = pa.scalar(None, pa.string())
# With either decimal mark. It is all that Arrow takes for a number, so that no cell's reading
# depends on the cells beside it.
_UNGROUPED = r"(?i)^[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity)$"
_SPACES = " '’\u00a0\u202f"
# With marks between thousands, by the decimal mark that goes with them.
GROUPED = {
    ".": rf"^[+-]?[1-9]\d{{0,2}}([,{_SPACES}]\d{{3}})+(\.\d+)?$",
    ",": rf"^[+-]?[1-9]\d{{0,2}}([.{_SPACES}]\d{{3}})+(,\d+)?$",
}
_UNITS_PER_S = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def plain_type(kind: pa.DataType) -> pa.DataType | None:
    """An integer, a float, text, bytes, a date or a time stamp; None for a nested type."""
    if kind == pa.uuid():
        return pa.string()
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_nested(kind) or pa.types.is_interval(kind):
        return None
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return pa.int64()
    if pa.types.is_floating(kind):
        return pa.float64() if kind == pa.float64() else pa.float32()
    if pa.types.is_timestamp(kind):
        return INSTANT if kind.tz else WALL_TIME
    if pa.types.is_date(kind):
        return pa.date32()
    return pa.binary() if "binary" in str(kind) else pa.string()


def may_stand_for_integers(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_decimal(kind) or kind == pa.uint64()


def plain(values: pa.Array) -> pa.Array:
    """In its `plain_type`."""
    kind = values.type
    if isinstance(kind, pa.BaseExtensionType):
        return _uuid_text(values.storage) if kind == pa.uuid() else plain(values.storage)
    if pa.types.is_dictionary(kind):
        return plain(values.dictionary).take(values.indices)
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        return _clock_text(values)
    return values.cast(plain_type(kind), safe=False)


def _uuid_text(values: pa.Array) -> pa.Array:
    digits = pc.ascii_lower(as_text(values.cast(pa.binary())))
    return pc.replace_substring_regex(digits, "^(.{8})" + "(.{4})" * 3, r"\1-\2-\3-\4-")


def _clock_text(values: pa.Array) -> pa.Array:
    units = values.view(pa.int32() if values.type.bit_width == 32 else pa.int64())
    seconds = pc.divide(units.cast(pa.int64()), _UNITS_PER_S[values.type.unit])
    return per_distinct(seconds, lambda s: f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}")


def per_distinct(
    values: pa.Array, work: Callable[[Any], Any], kind: pa.DataType = _NO_TEXT.type
) -> pa.Array:
    """Calls Python once for each distinct value. Nulls stay."""
    encoded = values.dictionary_encode()
    return pa.array([*map(work, encoded.dictionary.to_pylist())], kind).take(encoded.indices)


def as_text(values: pa.Array) -> pa.Array:
    """A plain column as a text file would have it; bytes in hexadecimal."""
    kind = values.type
    if kind == pa.binary():
        return per_distinct(values, lambda content: content.hex().upper())
    if pa.types.is_timestamp(kind):
        text = values.view(WALL_TIME).cast(pa.timestamp("s"), safe=False).cast(pa.string())
        return pc.binary_join_element_wise(text, "Z", "") if kind.tz else text
    return _float_text(values) if pa.types.is_floating(kind) else values.cast(pa.string())


def _float_text(values: pa.Array) -> pa.Array:
    """Whole numbers with no point, and those too large to be exact as a spreadsheet rounds them."""
    numbers = floats(values)
    exact_below = _EXACT_FLOATS if values.type == pa.float32() else EXACT_DOUBLES
    is_rounded = np.abs(numbers) >= exact_below
    is_whole = (np.floor(numbers) == numbers) & ~is_rounded
    is_long = (np.abs(numbers) >= 10**7) & ~is_whole & ~is_rounded
    return pc.coalesce(
        pa.array(numbers, mask=~is_whole).cast(pa.int64(), safe=False).cast(pa.string()),
        per_distinct(pa.array(numbers, mask=~is_rounded), "{:E}".format),
        per_distinct(pa.array(numbers, mask=~is_long), "{:f}".format),
        without(values.cast(pa.string()), is_whole | np.isnan(numbers)),
    )


def trimmed_text(values: pa.Array) -> pa.Array:
    """Null where the cell is empty."""
    text = pc.ascii_trim_whitespace(as_text(values))
    return without(text, mask(pc.equal(text, "")))


def filled_text(values: pa.Array, names: Collection[str] = ()) -> pa.Array:
    """Null where the cell is blank. Those of the words for a blank that are `names` here stay."""
    text = trimmed_text(values)
    return without(text, mask(pc.is_in(text, pa.array(_BLANK_WORDS.difference(names)))))


def is_blank(values: pa.Array, names: Collection[str] = ()) -> Mask:
    filled = filled_text(values, names) if values.type == pa.string() else values
    return mask(filled.is_null(nan_is_null=True))


def without(text: pa.Array, unwanted: Mask) -> pa.Array:
    """With nulls in place of the `unwanted` cells."""
    return pc.if_else(unwanted, _NO_TEXT, text) if unwanted.any() else text


def matches(text: pa.Array, pattern: str) -> Mask:
    return mask(pc.match_substring_regex(text, pattern))


def mask(flags: pa.Array) -> Mask:
    """A null is false."""
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def integers(values: pa.Array) -> Integers:
    """A null is 0."""
    return (values.fill_null(0) if values.null_count else values).to_numpy()


def floats(values: pa.Array, decimal_mark: str | None = None) -> Floats:
    """NaN for what is no number. Without a `decimal_mark`, both 1.250 and 1,250 are 1.25."""
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if decimal_mark != ",":
        with suppress(pa.ArrowInvalid):
            return floats(as_text(values).cast(pa.float64()))
    text = with_plain_minus(trimmed_text(values))
    is_number = matches(text, _UNGROUPED)
    for mark in sorted(GROUPED, key=lambda mark: mark != decimal_mark):
        is_grouped = matches(
            text if mark == decimal_mark else without(text, is_number), GROUPED[mark]
        )
        if is_grouped.any():
            ungrouped = pc.replace_substring_regex(text, rf"[^\d+\-{mark}]", "")
            text = pc.if_else(is_grouped, ungrouped, text)
            is_number = is_number | is_grouped
    text = pc.replace_substring(without(text, ~is_number), ",", ".")
    return floats(pc.ascii_ltrim(text, "+").cast(pa.float64()))


def with_plain_minus(text: pa.Array) -> pa.Array:
    return pc.replace_substring(text, "−", "-")


def first_known(*choices: Floats) -> Floats:
    """In each row, the first that is not NaN."""
    known, *others = choices
    for other in others:
        known = np.where(np.isnan(known), other, known)
    return known
