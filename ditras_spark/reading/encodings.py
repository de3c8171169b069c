"""The encoding of a text file."""

import codecs
import re

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log

REPLACEMENT_CHARACTER = "\ufffd"

# UTF-32's little-endian mark starts like UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_NON_LATIN = ["cp1251", "cp1253", "cp1255", "cp1256"]
_EVIDENCE_BYTES = 2**16


def detect_encoding(content: bytes, source: str, stated: str | None = None) -> str:
    """Python's name for the encoding. A byte-order mark or valid UTF-8 wins over `stated`."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if _is_utf8(content) and not (stated and content.isascii()):
        return "utf-8"
    if stated:
        return codecs.lookup(stated).name
    guess = _code_page(content)
    log.warning(
        "%s is not UTF-8; reading it as %s. If that is wrong, set --encoding.", source, guess
    )
    return guess


def decode(content: bytes, encoding: str, source: str) -> str:
    """`content` as text. It may have been cut in the middle of a character."""
    text = codecs.getincrementaldecoder(encoding)("replace").decode(content)
    if re.search(r"[\x02-\x08].*\0|\0.*[\x02-\x08]", text[:512], re.DOTALL):
        raise DataError(f"{source} is not a table: give CSV, TSV, JSON Lines, Parquet or ORC.")
    return text.removeprefix("\ufeff").rstrip("\x1a").replace("\0", "")


def _is_utf8(content: bytes) -> bool:
    """Also with a stray byte, which spoils its own row but should not spoil all the others."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(content)
    strays = text.count(REPLACEMENT_CHARACTER)
    accented = len(text) - len(text.encode("ascii", "ignore")) - strays
    return strays <= accented / 3


def _code_page(content: bytes) -> str:
    """The Western one, unless whole words lie outside ASCII: a few accents prove nothing."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", content)
    words = [run for run in runs if len(run) > 2]
    if len(words) <= len(runs) / 2:
        return _WESTERN
    best = from_bytes(b" ".join(words)[:_EVIDENCE_BYTES], cp_isolation=_NON_LATIN).best()
    return best.encoding if best else _WESTERN
