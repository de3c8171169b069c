"""The encoding of a text file."""

import codecs

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log

# UTF-32's little-endian mark starts like UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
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
    if "\0" in text[:4096].rstrip("\0"):
        raise DataError(f"{source} is not a table: give CSV, TSV, JSON Lines, Parquet or ORC.")
    return text.removeprefix("\ufeff").rstrip("\x1a\0")


def _is_utf8(content: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(content: bytes) -> str:
    """The Western code page, unless another makes clearly better sense of the text."""
    from charset_normalizer import from_bytes

    words = [word for word in content.replace(b",", b" ").split() if not word.isascii()]
    evidence = b" ".join(words)[:_EVIDENCE_BYTES]
    matches = from_bytes(evidence, cp_isolation=[_WESTERN, *_OTHER_CODE_PAGES])
    best = matches.best()
    if best is None or any(_WESTERN in match.could_be_from_charset for match in matches):
        return _WESTERN
    return best.encoding
