"""Ids as people write them, and finding them in a list."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.core.arrays import Integers, Mask
from ditras_spark.readers import cells
from ditras_spark.readers.cells import EXACT_DOUBLES
from ditras_spark.readers.table import InputTable
from ditras_spark.readers.text_form import REPLACEMENT_CHARACTER

NOWHERE = -1

_JOINER = "-"

# As `str(int)` writes it, so that 007 and +7 stay text, and short enough for 64 bits.
_INTEGER_PATTERN = r"(0|-?[1-9][0-9]{0,17})"
# A whole number as a float. An exponent needs a point or a sign, since 12e45 may be hexadecimal.
_FLOAT_PATTERN = r"-?((0|[1-9][0-9]*)[.,]0+|[0-9]([.,][0-9]+[eE]\+?|[eE]\+)[0-9]{1,3})"

_FLOAT = re.compile(_FLOAT_PATTERN)
_SPREADSHEET_DIGITS = 15


def plain_id(text: str) -> str:
    """`17.0` as `17`, and accents composed. A float that has lost digits is left as it is."""
    if not _FLOAT.fullmatch(text):
        return unicodedata.normalize("NFC", text)
    number = Decimal(text.replace(",", "."))
    written, needed = len(number.as_tuple().digits), number.adjusted() + 1
    # Java drops only zeros (1.7E7), and so does R from a round number (1e+05).
    drops_only_zeros = "+" not in text or ("e" in text and written <= 3 and needed < 12)
    is_exact = abs(number) < EXACT_DOUBLES and (written >= needed or drops_only_zeros)
    return str(int(number)) if is_exact and number % 1 == 0 else text


def plain_ids(values: pa.Array) -> pa.Array:
    """`plain_id` for a column: integers, or text that is null where it is blank."""
    if values.type == pa.int64():
        return values
    text = cells.as_text(values)
    text = cells.without(text, cells.mask(pc.equal(pc.ascii_trim_whitespace(text), "")))
    is_irregular = _look_like_floats(text) | cells.mask(pc.invert(pc.string_is_ascii(text)))
    if not is_irregular.any():
        return text
    return pc.coalesce(cells.per_distinct(cells.without(text, ~is_irregular), plain_id), text)


def _look_like_floats(text: pa.Array) -> Mask:
    """Among `plain_ids`, these have lost digits."""
    return cells.matches(text, f"^{_FLOAT_PATTERN}$")


def are_integers(text: pa.Array) -> Mask:
    return cells.matches(text, f"^{_INTEGER_PATTERN}$")


def joined_ids(parts: Sequence[pa.Array]) -> pa.Array:
    """One id from its `parts`, such as an area and a cell; null if any is."""
    if len(parts) == 1:
        return parts[0]
    return pc.binary_join_element_wise(*(part.cast(pa.string()) for part in parts), _JOINER)


def without_leading_zeros(ids: pa.Array) -> pa.Array:
    """In each of their parts."""
    return pc.replace_substring_regex(ids.cast(pa.string()), rf"(^|{_JOINER})0+(\d)", r"\1\2")


def check_digits(spelled: Iterable[str], source: str) -> None:
    """Refuses rounded ids: with an exponent, or all with zeros from the 16th digit on."""
    ids = sorted(set(spelled))
    if rounded := next(filter(_FLOAT.fullmatch, ids), None):
        raise lost_digits(source, repr(rounded))
    long = [one for one in ids if one.isdigit() and len(one) > _SPREADSHEET_DIGITS]
    tails = "".join(one[_SPREADSHEET_DIGITS:] for one in long)
    is_round_by_design = all(len(one.rstrip("0")) < 12 for one in long)
    if len(tails) >= 6 and not tails.strip("0") and not is_round_by_design:
        raise lost_digits(source, repr(long[0]))


def lost_digits(source: str, example: str) -> DataError:
    return DataError(
        f"{source}: ids such as {example} have lost digits, as when a spreadsheet or a float "
        "rounds a long number, so different ones would be taken for the same. Export the "
        "original again with its ids as text."
    )


def rows_among(ids: pa.Array, listed: pa.Array, *, forgives_zeros: bool = False) -> Integers:
    """Each id's first row in the list, as text, or `NOWHERE`.

    A spreadsheet drops leading zeros, which may be forgiven if the list is clear without them.
    """
    rows = pc.index_in(ids.cast(pa.string()), listed.cast(pa.string()), skip_nulls=True)
    if forgives_zeros and rows.null_count:
        bare = without_leading_zeros(listed)
        if pc.count_distinct(bare) == pc.count_distinct(listed):
            rows = pc.index_in(without_leading_zeros(ids), bare, skip_nulls=True)
    return rows.fill_null(NOWHERE).to_numpy().astype(np.int64)


def similar_id(typed: str, listed: pa.Array) -> str | None:
    """One that differs only in case, in spaces, or in zeros that a spreadsheet would drop."""

    def simplified(ids: pa.Array) -> pa.Array:
        bare = without_leading_zeros(pc.utf8_lower(pc.replace_substring(ids, " ", "")))
        return pc.replace_substring_regex(bare, r"(\.\d*[1-9])0+$", r"\1")

    texts = listed.cast(pa.string())
    (row,) = rows_among(simplified(pa.array([typed])), simplified(texts))
    return None if row == NOWHERE else texts[row].as_py()


def whole_ids(table: InputTable, names: Sequence[str], rows: Integers | None = None) -> pa.Array:
    """Of a table that was read whole: integers where they can be, else text; null if empty."""
    chosen = table.all_rows if rows is None else table.all_rows.select(names).take(rows)
    parts = [plain_ids(chosen[name]) for name in names]
    for part in parts:
        if part.type == pa.string():
            check_digits(part.unique().drop_null().to_pylist(), table.source)
    ids = joined_ids(parts)
    if ids.type == pa.int64() or names[0] not in table.untyped:
        return ids
    return ids.cast(pa.int64()) if are_integers(ids.drop_null()).all() else ids


def first_of(noun: str, ids: pa.Array | pd.Series) -> str:
    """Such as `zone 'north' (and 2 more)`."""
    distinct = pa.array(ids).unique()
    others = f" (and {len(distinct) - 1:,} more)" if len(distinct) > 1 else ""
    return f"{noun} {distinct[0].as_py()!r}{others}"


@dataclass(frozen=True, eq=False)
class Ids:
    values: pa.Array
    have_lost_digits: Mask
    are_garbled: Mask

    @classmethod
    def of(
        cls, batch: pa.RecordBatch, names: Sequence[str], *, may_say_blank: bool = False
    ) -> "Ids":
        """Taken as a user's name, a word for a blank would merge strangers."""
        parts = []
        have_lost_digits = np.zeros(len(batch), bool)
        are_garbled = np.zeros(len(batch), bool)
        for values in (batch[name] for name in names):
            if values.type != pa.int64():
                encoded = values.dictionary_encode(null_encoding="encode")
                order = encoded.indices.to_numpy()
                text = plain_ids(encoded.dictionary)
                have_lost_digits |= _look_like_floats(text)[order]
                are_garbled |= cells.matches(text, REPLACEMENT_CHARACTER)[order]
                if may_say_blank:
                    text = cells.without(text, cells.is_blank(text))
                values = text.take(order)
            parts.append(values)
        return cls(joined_ids(parts), have_lost_digits, are_garbled)
