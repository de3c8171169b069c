"""One spelling for each id, of a user or of a location."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from ditras_spark.base.errors import DataError

ID_JOINER = "-"
EXACT_DOUBLES = 2**53
EXACT_FLOATS = 2**24

# What exports write for an empty cell.
NULL_WORDS = ("NULL", "null", "\\N", "NA", "N/A", "#N/A", "NaN", "nan", "None")

# These patterns mean the same in Python and in Spark.
# As `str(int)` writes it, so that 007 and +7 stay text, and short enough for 64 bits.
INTEGER_PATTERN = r"(0|-?[1-9][0-9]{0,17})"
# A whole number as a float. An exponent needs a point or a sign, since 12e45 may be hexadecimal.
FLOAT_PATTERN = r"-?((0|[1-9][0-9]*)[.,]0+|[0-9]([.,][0-9]+[eE]\+?|[eE]\+)[0-9]{1,3})"

_FLOAT = re.compile(FLOAT_PATTERN)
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


def check_digits(plain_ids: Iterable[str], source: str) -> None:
    """Refuses ids that are rounded: with an exponent, or all with zeros from the 16th digit on."""
    ids = sorted(set(plain_ids))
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
