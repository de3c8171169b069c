"""The form of a text file, from its start: its encoding, separator, preamble and header."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.readers.formats import read_start
from ditras_spark.readers.header import Header, plain_name
from ditras_spark.readers.options import (
    MOST_LINE_BYTES,
    FileOptions,
    LocationFileOptions,
    line_too_long,
)
from ditras_spark.storage.paths import StoragePath

SNIFFED_BYTES = 2**17

REPLACEMENT_CHARACTER = "\ufffd"

# UTF-32's little-endian mark starts like UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
# Left to itself, the library takes Western text for any of a dozen other Latin code pages.
_CODE_PAGES = [
    *(_WESTERN, "cp1251", "cp1253", "cp1255", "cp1256"),
    *("cp932", "cp949", "gb18030", "euc_jp", "cp950"),
]
_EVIDENCE_LINES = 1000

Row = list[str]

# On a tie the earlier wins: commas and spaces also occur inside numbers and times.
_SEPARATORS = "\t;|\x01, "
_SAMPLE_ROWS = 300
_MOST_PREAMBLE_ROWS = 3000
_VALUE = re.compile(r"[+-]?\d[\d\s.,:/+TZ-]*([eE][+-]?\d+|[AP]M|UTC)?")
_ESCAPED_QUOTE = re.compile(r'\\"[^"\t;|,\r\n]')

_STARTS_AS_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')
_GEOJSON = re.compile(r'"type"\s*:\s*"Feature(Collection)?"|"features"\s*:\s*\[')
_AS_TYPED = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_LEAST_COLUMNS = 3  # a user, a time and a place
_LIST_OF_OBJECTS = re.compile(r'"(\w+)"\s*:\s*\[\s*\{')


@dataclass(frozen=True)
class Dialect:
    separator: str
    backslash_escapes: bool = False

    def rows(self, text: str | Iterable[str]) -> Iterator[Row]:
        """Of a text or its lines: each row's cells, trimmed, without the empty ones at its end."""
        csv.field_size_limit(max(csv.field_size_limit(), MOST_LINE_BYTES))
        reader = csv.reader(
            io.StringIO(text, newline="") if isinstance(text, str) else text,
            delimiter=self.separator,
            escapechar="\\" if self.backslash_escapes else None,
            skipinitialspace=True,
        )
        for cells in reader:
            row = [cell.strip() for cell in cells]
            while row and not row[-1]:
                row.pop()
            yield row


@dataclass(frozen=True)
class Layout:
    """How to read a file.

    Attributes:
        rows_above: the preamble, blank rows and the header.
        has_multiline_cells: whether a quoted cell was seen to hold a line break.
    """

    dialect: Dialect
    names: tuple[str, ...]
    rows_above: list[Row]
    has_multiline_cells: bool


def detect_layout(
    text: str,
    source: str,
    usual_names: Set[str],
    columns: str | None,
    columns_flag: str | None,
    usual: Layout | None = None,
) -> Layout:
    """The layout of `text`.

    Args:
        usual_names: plain names of columns, by which a header is told from a preamble.
        columns: names the columns in place of a header.
    """
    stated = [name.strip() for name in columns.split(",")] if columns else None
    try:
        if usual and (layout := _as_usual(text, usual, stated)):
            return layout
        dialect, rows = _best_reading(text, stated, usual_names)
    except csv.Error as error:
        raise line_too_long(source) from error
    if not any(rows):
        raise DataError(f"{source} is empty.")
    start = (
        _first_data_index(rows, len(stated)) if stated else _index_after_header(rows, usual_names)
    )
    if start is not None:
        names = Header.distinct(stated or rows[start - 1])
        return Layout(dialect, names, rows[:start], _has_line_breaks(rows))
    if stated:
        raise DataError(
            f"{source} has {_usual_width(rows)} columns, but {columns_flag} names {len(stated)}. "
            "Name them all, in order."
        )
    first = dialect.separator.join(rows[_first_full_index(rows)])[:80]
    cure = f"in order with {columns_flag} a,b,c" if columns_flag else "in a row above it"
    raise DataError(f"{source} has no header: its first row is {first!r}. Name the columns {cure}.")


def layout_without_header(text: str, source: str) -> Layout:
    """For a table that may have none. Its columns are numbered, and any header is a row."""
    dialect, rows = _best_reading(text, None, frozenset())
    if not any(rows):
        raise DataError(f"{source} is empty.")
    first = _first_full_index(rows)
    names = Header.distinct([""] * max(map(len, rows[first:])))
    return Layout(dialect, names, rows[:first], _has_line_breaks(rows))


def _as_usual(text: str, usual: Layout, stated: list[str] | None) -> Layout | None:
    """Its layout if the table starts where the usual one does. The preamble's words may differ."""
    above, has_quotes = len(usual.rows_above), '"' in text
    dialect = Dialect(usual.dialect.separator, has_quotes and bool(_ESCAPED_QUOTE.search(text)))
    rows = list(islice(dialect.rows(text), above + (_SAMPLE_ROWS if has_quotes else 1)))
    if stated:
        fits = len(rows) > above and _first_data_index(rows, len(stated)) == above
    else:
        fits = rows[above - 1 : above] == usual.rows_above[-1:]
    return Layout(dialect, usual.names, rows[:above], _has_line_breaks(rows)) if fits else None


def _has_line_breaks(rows: list[Row]) -> bool:
    return any("\n" in cell or "\r" in cell for row in rows for cell in row)


def _best_reading(
    text: str, stated: list[str] | None, usual_names: Set[str]
) -> tuple[Dialect, list[Row]]:
    escapes = bool(_ESCAPED_QUOTE.search(text))
    dialects = [Dialect(mark, escapes) for mark in _SEPARATORS if mark in text or mark == ","]
    for most_rows in (_SAMPLE_ROWS, _MOST_PREAMBLE_ROWS):
        readings = [(one, list(islice(one.rows(text), most_rows))) for one in dialects]
        dialect, rows = max(
            readings, key=lambda reading: _dialect_fit(reading[0], reading[1], stated, usual_names)
        )
        if len(rows) < most_rows or _dialect_fit(dialect, rows, stated, usual_names)[0]:
            break
    return dialect, rows


def _dialect_fit(
    dialect: Dialect, rows: list[Row], stated: list[str] | None, usual_names: Set[str]
) -> tuple[int, ...]:
    """Larger for a separator that gives known names and rows of one width."""
    width, body = _usual_width(rows), _body(rows)
    if stated:
        is_named = width > 1 and _first_data_index(rows, len(stated)) is not None
        if dialect.separator == " ":  # a title has words too
            is_named &= len(next(filter(None, reversed(rows)), [])) == len(stated)
    else:
        is_named = any(_count_names(row, usual_names) > 1 for row in rows)
    even_rows = sum(len(row) == width for row in body)
    is_even = width > 1 and even_rows > len(body) / 2
    return is_named, is_even and dialect.separator != " ", is_even, even_rows


def _body(rows: list[Row]) -> list[Row]:
    """The rows that are surely data. A preamble may be longer than they, so it goes by the end."""
    split = [row for row in rows if len(row) > 1] or [row for row in rows if row]
    valued = [index for index, row in enumerate(split) if _has_a_value(row)]
    if not valued:
        return split[len(split) // 2 :]
    titles = [index for index in range(valued[-1]) if not _has_a_value(split[index])]
    last_block = split[titles[-1] + 1 if titles else 0 : valued[-1] + 1]
    return last_block[len(last_block) // 2 :]


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(map(len, _body(rows)))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _count_names(row: Row, usual_names: Set[str]) -> int:
    return 0 if _has_values(row) else len({plain_name(cell) for cell in row} & usual_names)


def _has_values(row: Row) -> bool:
    return sum(bool(_VALUE.fullmatch(cell)) for cell in row) > len(row) / 2


def _has_a_value(row: Row) -> bool:
    return any(_VALUE.fullmatch(cell) for cell in row)


def _first_full_index(rows: list[Row]) -> int:
    width = _usual_width(rows)
    return next(index for index, row in enumerate(rows) if len(row) >= width)


def _index_after_header(rows: list[Row], usual_names: Set[str]) -> int | None:
    scores = [_count_names(row, usual_names) for row in rows]
    if max(scores) > 1:
        return scores.index(max(scores)) + 1
    first = _first_full_index(rows)
    if not _has_a_value(rows[first]) or scores[first]:
        return first + 1
    above = [index for index in range(first) if len(rows[index]) > 1]
    return above[-1] + 1 if above and not _has_a_value(rows[above[-1]]) else None


def _first_data_index(rows: list[Row], width: int) -> int | None:
    """None if the rows are not that wide."""
    valued = [index for index, row in enumerate(rows) if _has_a_value(row)]
    full = [index for index in valued if len(rows[index]) == width]
    if not full:  # perhaps a header with nothing under it
        return len(rows) if len(next(filter(None, reversed(rows)), [])) == width else None
    start = full[0]
    if sum(len(rows[index]) > width for index in valued if index > start) > len(full):
        return None
    while start and 1 < len(rows[start - 1]) < width and _has_values(rows[start - 1]):
        start -= 1  # a record that lacks its last cells is no preamble
    return start


class _Encoding(NamedTuple):
    """Python's name for an encoding, and what to tell the user if it is a guess."""

    name: str
    warning: str = ""


def text_of(content: bytes, source: str, options: LocationFileOptions) -> str:
    """A whole file as text."""
    encoding = _detect_encoding(content, options)
    if encoding.warning:
        log.warning("%s %s", source, encoding.warning)
    return decode(content, encoding.name, source)


def _detect_encoding(content: bytes, options: LocationFileOptions) -> _Encoding:
    """A byte-order mark or valid UTF-8 wins over the one that is stated."""
    stated = options.encoding
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return _Encoding(encoding)
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return _Encoding("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be")
    if content.isascii():
        return _Encoding(codecs.lookup(stated or "utf-8").name)
    if _is_utf8(content):
        return _Encoding("utf-8")
    if stated:
        return _Encoding(codecs.lookup(stated).name)
    return _code_page(content, options.cure("set --encoding", "save it as UTF-8"))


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


def _code_page(content: bytes, cure: str) -> _Encoding:
    """Where several fit as well, only ASCII is read: other text stops the run if it is needed."""
    from charset_normalizer import from_bytes

    lines = [line for line in content.splitlines() if not line.isascii()]
    evidence = b"\n".join(lines[:-1][:_EVIDENCE_LINES] or lines)  # the last may be cut short
    found = from_bytes(evidence, cp_isolation=_CODE_PAGES)  # the best first
    fits = {codecs.lookup(one.encoding).name: (one.chaos, one.coherence) for one in found}
    names = [name for name, fit in fits.items() if fit == next(iter(fits.values()))] or [_WESTERN]
    if _WESTERN in names and not re.search(rb"[\x80-\xff]{3}", evidence):  # a few accents
        names = [_WESTERN]
    if len(names) > 1:
        unclear = f"could be {' or '.join(names)}. Only its ASCII is read until you {cure}."
        return _Encoding("ascii", f"is not UTF-8, and {unclear}")
    guess = f"reading it as {names[0]}. If that is wrong, {cure}."
    return _Encoding(names[0], f"is not UTF-8; {guess}")


@dataclass(frozen=True)
class TextForm:
    """What files must share to be read in one scan. JSON has no `dialect`."""

    encoding: str = "utf-8"
    dialect: Dialect | None = None
    names: tuple[str, ...] = ()
    spans_lines: bool = False
    nested: tuple[str, ...] = ()


@dataclass(frozen=True)
class TextFile:
    """A file whose form has no names holds no table.

    Attributes:
        warning: about its encoding.
        fault: why no table was found in it, and `lines`, its first ones.
    """

    path: StoragePath
    form: TextForm
    layout: Layout | None = None
    warning: str = ""
    fault: DataError | None = None
    lines: Sequence[str] = ()


def sniff_text(
    path: StoragePath,
    start: bytes,
    compression: str,
    options: FileOptions,
    usual_names: Set[str],
    usual: Layout | None,
) -> TextFile:
    """`start` is the file's first bytes, unpacked, and `usual` the layout of its neighbours."""
    if not path.name.endswith(compression):
        raise DataError(
            f"{path} is compressed, though its name does not say so. Add {compression}."
        )
    if not compression and path.name.endswith((".gz", ".bz2")):
        raise DataError(f"{path} is not compressed, though its name says so. Rename it.")
    text, (encoding, warning) = _first_lines(path, start, options)
    columns_flag = "--columns" if options.has_flags else None
    if not text.strip():
        return TextFile(path, TextForm())
    if is_geojson(text):
        raise DataError(f"{path} is GeoJSON. Give records as a table, with one row each.")
    if is_json(text):
        names, nested = _leading_keys(text, str(path))
        return TextFile(
            path, TextForm(encoding, None, names, _is_json_array(text), nested), None, warning
        )
    try:
        layout = detect_layout(text, str(path), usual_names, options.columns, columns_flag, usual)
    except DataError as fault:
        return TextFile(path, TextForm(), fault=fault, lines=text[:4096].strip().splitlines())
    form = TextForm(encoding, layout.dialect, layout.names, layout.has_multiline_cells)
    return TextFile(path, form, layout, warning)


def _first_lines(path: StoragePath, content: bytes, options: FileOptions) -> tuple[str, _Encoding]:
    for most_bytes in (SNIFFED_BYTES, 2 * MOST_LINE_BYTES):
        if most_bytes > SNIFFED_BYTES:
            content, _ = read_start(path, most_bytes)
        encoding = _detect_encoding(content, options)
        text = decode(content, encoding.name, str(path))
        if len(content) < most_bytes or (is_json(text) and _is_json_array(text)):
            return text, encoding
        end = max(text.rfind("\n"), text.rfind("\r"))
        if len(text) - end < len(text) / 2:
            return text[:end], encoding
    if is_json(text):
        _leading_keys(text, str(path))  # which knows a better cause
    raise line_too_long(str(path))


def usable_files(files: Sequence[TextFile]) -> list[TextFile]:
    """Those with a table. A logger that recorded nothing writes the others' preamble alone."""
    tables = [file for file in files if file.form.names]
    preambles = {
        (_words(" ".join(next(filter(None, above), []))), len(above))
        for above in (file.layout.rows_above for file in tables if file.layout)
    }
    for file in files:
        if file.fault and not any(
            words and words == _words(file.lines[0]) and len(file.lines) <= rows
            for words, rows in preambles
        ):
            raise file.fault
    for warning, file in {file.warning: file for file in reversed(tables) if file.warning}.items():
        log.warning("%s %s", file.path, warning)
    return tables


def guesses_of(forms: Sequence[TextForm], options: FileOptions) -> list[str]:
    """Where some rows decided how all are read. Only a byte-order mark gives UTF-16 or 32."""
    found = []
    declared = {codecs.lookup(options.encoding or "utf-8").name, "utf-16", "utf-32"}
    if any(form.encoding not in declared for form in forms):
        found.append("The values decided the encoding. Add --encoding, or save the files as UTF-8.")
    if any(form.dialect and (form.spans_lines or form.dialect.backslash_escapes) for form in forms):
        found.append(
            "A line break or an escaped quote in some cell decided how all rows are split. Leave "
            "that column out of the files, or save them as Parquet."
        )
    return found


def _words(line: str) -> tuple[str, ...]:
    return (*re.findall(r"[^\W\d]+", line),)


def is_json(text: str) -> bool:
    return bool(_STARTS_AS_JSON.match(text))


def is_geojson(text: str) -> bool:
    return is_json(text) and bool(_GEOJSON.search(text[: 2**16]))


def _is_json_array(text: str) -> bool:
    return text.lstrip().startswith("[")


def json_rows(text: str, source: str) -> list[dict[str, Any]]:
    """The objects in `text`, with numbers kept as typed."""
    documents = [text] if _is_json_array(text) else re.split(r"\r\n|\r|\n", text)
    rows = []
    for number, document in enumerate(documents, start=1):
        try:
            value = _AS_TYPED.decode(document.strip() or "[]")
        except ValueError as error:
            raise DataError(
                f"{source}, line {number}: not valid JSON ({error}). Give one object a line."
            ) from error
        rows += value if isinstance(value, list) else [value]
    if not all(isinstance(row, dict) for row in rows):
        raise DataError(f"{source} holds JSON values that are not objects. Give one object a line.")
    return rows


def json_object(line: str) -> dict[str, Any]:
    """With no keys if the line is damaged, so that it counts as a bad row."""
    try:
        value = _AS_TYPED.decode(line)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}


def json_columns(objects: Sequence[dict[str, Any]], names: Sequence[str]) -> dict[str, pa.Array]:
    """As text."""
    return {
        name: pa.array([_json_text(one.get(name)) for one in objects], pa.string())
        for name in names
    }


def _json_text(value: object) -> bytes | None:
    if value is None:
        return None
    text = value.strip() if isinstance(value, str) else json.dumps(value)
    return text.encode(errors="replace")  # an escape may stand for half a character


def _leading_keys(text: str, source: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The keys of the objects at the start of a file: those of plain values, and the nested ones.

    Whatever is damaged is passed over.
    """
    if not _is_json_array(text):
        _check_one_object_a_line(text, source)
    decoder, is_nested, position = json.JSONDecoder(), dict[str, bool | None](), 0
    while (position := text.find("{", position)) >= 0:
        try:
            row, position = decoder.raw_decode(text, position)
        except ValueError:
            position += 1
            continue
        for key, value in row.items():
            if is_nested.get(key) is not False:  # one plain value makes it a column
                is_nested[key] = (
                    is_nested.get(key) if value is None else type(value) in (dict, list)
                )
    flat = tuple(key for key, nested in is_nested.items() if not nested)
    if is_nested and not flat:
        raise _nested_json(source, next(iter(is_nested)))
    return flat, tuple(key for key, nested in is_nested.items() if nested)


def _check_one_object_a_line(text: str, source: str) -> None:
    first, *others = text.strip().splitlines()
    is_spread = not any(re.fullmatch(r"\{.*\}", line.rstrip()) for line in (first, *others))
    wrapper = _LIST_OF_OBJECTS.search(text)
    is_alone = not others and wrapper and text.count('":', 0, wrapper.start()) < _LEAST_COLUMNS
    if wrapper and (is_spread or is_alone):
        raise _nested_json(source, wrapper[1])
    if is_spread and others and not first.rstrip().endswith("}"):
        raise DataError(f"{source} is not valid JSON Lines. Give one object a line, or one array.")


def _nested_json(source: str, key: str) -> DataError:
    return DataError(
        f"{source} is nested JSON: its records lie under {key!r}. Give flat objects, one a line, "
        f"as `jq -c '.{key}[]'` writes them if they hold no further objects."
    )
