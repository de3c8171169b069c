"""The encoding of a text file."""

import codecs
import re
from typing import NamedTuple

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

# The bytes of each East Asian encoding's punctuation and everyday characters.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "euc_jp": rb"[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6].",
}
_LEAST_CHARACTERS = 4
_LEAST_KOREAN_CHARACTERS = 20  # so many Chinese ones would not all lie in Hangul's narrow range


class Encoding(NamedTuple):
    """Python's name for an encoding, and what to tell the user if it is a guess."""

    name: str
    warning: str = ""


def text_of(content: bytes, source: str, stated: str | None = None) -> str:
    """A whole file as text."""
    encoding = detect_encoding(content, stated)
    if encoding.warning:
        log.warning("%s %s", source, encoding.warning)
    return decode(content, encoding.name, source)


def detect_encoding(content: bytes, stated: str | None = None) -> Encoding:
    """A byte-order mark or valid UTF-8 wins over `stated`."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return Encoding(encoding)
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return Encoding("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be")
    if content.isascii():
        return Encoding(codecs.lookup(stated or "utf-8").name)
    if _is_utf8(content):
        return Encoding("utf-8")
    if stated:
        return Encoding(codecs.lookup(stated).name)
    lines = (line for line in content.splitlines() if not line.isascii())
    evidence = b"\n".join(lines)[:_EVIDENCE_BYTES]
    return _east_asian(evidence) or _guessed(_code_page(evidence))


def decode(content: bytes, encoding: str, source: str) -> str:
    """`content` as text. It may have been cut in the middle of a character."""
    text = _decoded(content, encoding)
    if re.search(r"[\x02-\x08].*\0|\0.*[\x02-\x08]", text[:512], re.DOTALL):
        raise DataError(f"{source} is not a table: give CSV, TSV, JSON Lines, Parquet or ORC.")
    return text.removeprefix("\ufeff").rstrip("\x1a").replace("\0", "")


def _decoded(content: bytes, encoding: str) -> str:
    return codecs.getincrementaldecoder(encoding)("replace").decode(content)


def _is_utf8(content: bytes) -> bool:
    """Also with a stray byte, which spoils its own row but should not spoil all the others."""
    text = _decoded(content, "utf-8")
    strays = text.count(REPLACEMENT_CHARACTER)
    accented = len(text) - len(text.encode("ascii", "ignore")) - strays
    return strays <= accented / 3


def _guessed(name: str) -> Encoding:
    return Encoding(name, f"is not UTF-8; reading it as {name}. If that is wrong, set --encoding.")


def _east_asian(evidence: bytes) -> Encoding | None:
    """Where several fit, only ASCII is read: other text then stops the run if it is needed."""
    texts = {name: _decoded(evidence, name) for name in _EVERYDAY}
    shares = {name: _everyday_share(text, name) for name, text in texts.items()}
    words = {name: re.findall(r"[^\x00-\x7f]+", texts[name]) for name in texts}
    fitting = [name for name, share in shares.items() if share >= 0.6]
    if not fitting:
        return None
    best = max(fitting, key=shares.__getitem__)
    characters = len(set("".join(words[best])))
    stands_out = all(shares[name] < shares[best] - 0.15 for name in fitting if name != best)
    is_korean = best == "cp949" and shares[best] > 0.98 and characters >= _LEAST_KOREAN_CHARACTERS
    if is_korean or (stands_out and shares[best] >= 0.85 and characters >= _LEAST_CHARACTERS):
        return _guessed(best)
    readings = ", ".join(f"{words[name][0][:12]!r} in {name}" for name in fitting)
    return Encoding(
        "ascii",
        f"is not UTF-8, and its encoding is unclear ({readings}). Only its ASCII is read until "
        "you set --encoding.",
    )


def _everyday_share(text: str, encoding: str) -> float:
    """Of the characters outside ASCII. One that touches a Latin word is rather an accent."""
    foreign = len(re.findall(r"[^\x00-\x7f]", text))
    if not foreign or text.count(REPLACEMENT_CHARACTER) > 0.02 * foreign:
        return 0.0
    apart = re.findall(r"(?<![a-z])[^\x00-\x7f](?![a-z])", text)
    everyday = re.compile(_EVERYDAY[encoding], re.DOTALL)
    return sum(bool(everyday.fullmatch(one.encode(encoding, "replace"))) for one in apart) / foreign


def _code_page(evidence: bytes) -> str:
    """The Western one, unless whole words lie outside ASCII: a few accents prove nothing."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", evidence)
    words = [run for run in runs if len(run) > 2]
    if len(words) <= len(runs) / 2:
        return _WESTERN
    best = from_bytes(b" ".join(words), cp_isolation=_NON_LATIN).best()
    return best.encoding if best else "ascii"
