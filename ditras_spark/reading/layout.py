"""The layout of delimited text, from its first lines: separator, preamble and header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from ditras_spark.base.errors import DataError
from ditras_spark.reading.columns import USUAL_NAMES, plain_name
from ditras_spark.reading.limits import MOST_LINE_BYTES

Row = list[str]

# On a tie the earlier wins: commas and spaces also occur inside numbers and times.
_SEPARATORS = "\t;|\x01, "
_SAMPLE_ROWS = 300
_VALUE = re.compile(r"[+-]?\d[\d\s.,:/+TZ-]*([eE][+-]?\d+|[AP]M|UTC)?")
_ESCAPED_QUOTE = re.compile(r'\\"[^"\t;|,\r\n]')


@dataclass(frozen=True)
class Dialect:
    separator: str
    backslash_escapes: bool = False

    def rows(self, text: str) -> Iterator[Row]:
        """The cells of each row, trimmed, without the empty ones at its end."""
        csv.field_size_limit(max(csv.field_size_limit(), MOST_LINE_BYTES))
        reader = csv.reader(
            io.StringIO(text, newline=""),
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


def detect_layout(text: str, source: str, columns: str | None, columns_flag: str) -> Layout:
    """The layout of `text`. `columns` names the columns in place of a header."""
    if not text.strip():
        raise DataError(f"{source} is empty.")
    stated = [name.strip() for name in columns.split(",")] if columns else None
    dialect, rows = _best_reading(text, source)
    header = _header_index(rows)
    if stated:
        start = _first_data_index(rows, len(stated), source, columns_flag)
    elif header is not None:
        start = header + 1
    else:
        first = dialect.separator.join(rows[_first_full_index(rows)])[:80]
        raise DataError(
            f"{source} has no header: its first row is {first!r}. Name the columns in order "
            f"with {columns_flag} a,b,c."
        )
    multiline = any("\n" in cell or "\r" in cell for row in rows for cell in row)
    return Layout(dialect, _distinct(stated or rows[start - 1]), rows[:start], multiline)


def _best_reading(text: str, source: str) -> tuple[Dialect, list[Row]]:
    dialects = [Dialect(mark, bool(_ESCAPED_QUOTE.search(text))) for mark in _SEPARATORS]
    try:
        readings = [(one, list(islice(one.rows(text), _SAMPLE_ROWS))) for one in dialects]
    except csv.Error as error:
        raise line_too_long(source) from error
    dialect, rows = max(readings, key=lambda reading: _fit(*reading))
    if not any(rows):
        raise DataError(f"{source} is empty.")
    return dialect, rows


def line_too_long(source: str) -> DataError:
    return DataError(
        f"{source} has a line longer than the limit of {MOST_LINE_BYTES:,} bytes. Check that it "
        "is a table with one row a line, and that every quote is closed."
    )


def _fit(dialect: Dialect, rows: list[Row]) -> tuple[bool, bool, bool, int]:
    """Larger for a separator that gives a known header and rows of one width."""
    width = _usual_width(rows)
    is_table = width > 1
    has_header = max(map(_usual_names, rows), default=0) > 1
    even_rows = sum(len(row) == width for row in rows)
    is_even = even_rows > sum(map(bool, rows)) / 2
    return is_table and (has_header or is_even), dialect.separator != " ", has_header, even_rows


def _usual_width(rows: list[Row]) -> int:
    """Judged on the later half, since a preamble may be longer than a short table."""
    widths = [len(row) for row in rows if row]
    counts = Counter(widths[len(widths) // 2 :])
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _usual_names(row: Row) -> int:
    return 0 if _has_values(row) else len({plain_name(cell) for cell in row} & USUAL_NAMES)


def _has_values(row: Row) -> bool:
    return sum(bool(_VALUE.fullmatch(cell)) for cell in row) > len(row) / 2


def _has_a_value(row: Row) -> bool:
    return any(_VALUE.fullmatch(cell) for cell in row)


def _first_full_index(rows: list[Row]) -> int:
    width = _usual_width(rows)
    return next(index for index, row in enumerate(rows) if len(row) >= width)


def _header_index(rows: list[Row]) -> int | None:
    scores = [_usual_names(row) for row in rows]
    if max(scores) > 1:
        return scores.index(max(scores))
    first = _first_full_index(rows)
    if not _has_a_value(rows[first]) or scores[first]:
        return first
    above = [index for index in range(first) if len(rows[index]) > 1]
    return above[-1] if above and not _has_a_value(rows[above[-1]]) else None


def _first_data_index(rows: list[Row], width: int, source: str, columns_flag: str) -> int:
    if _usual_width(rows) > width or all(len(row) != width for row in rows):
        raise DataError(
            f"{source} has {_usual_width(rows)} columns, but {columns_flag} names {width}. "
            "Name them all, in order."
        )
    full = (i for i, row in enumerate(rows) if len(row) == width and _has_a_value(row))
    start = next(full, len(rows))
    while start and 1 < len(rows[start - 1]) < width and _has_values(rows[start - 1]):
        start -= 1  # a record that lacks its last cells is no preamble
    return start


def _distinct(names: Sequence[str]) -> tuple[str, ...]:
    """A repeated name gets a mark that leaves it a candidate for the same role."""
    seen: Counter[str] = Counter()
    distinct = []
    for position, name in enumerate(names, start=1):
        seen[name.casefold()] += 1
        repeats = seen[name.casefold()]
        distinct.append(
            (name if repeats == 1 else f"{name} ({repeats})") if name else f"_{position}"
        )
    return tuple(distinct)
