"""Rows from delimited text, JSON and GPX."""

from __future__ import annotations

import bz2
import csv
import gzip
import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.core.users import Batches
from ditras_spark.readers import cells
from ditras_spark.readers.formats import damaged, sheet_text, unpacked
from ditras_spark.readers.options import MOST_LINE_BYTES, LocationFileOptions, line_too_long
from ditras_spark.readers.table import BYTES_PER_TASK, MALFORMED, Decoded, FilePart, RecordFile
from ditras_spark.readers.text_form import (
    Dialect,
    Row,
    TextForm,
    decode,
    json_columns,
    json_object,
    json_rows,
)
from ditras_spark.storage.paths import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_LINE = "line"

_CHARACTERS_PER_BATCH = 4 * 2**20
_UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
_NO_SEPARATOR = "\x1f\x1e\x1f"
# Where Java knows Python's name for something else, or not at all.
_JAVA_ENCODINGS = {
    "utf-8-sig": "UTF-8",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "cp874": "x-windows-874",
    "cp932": "windows-31j",
    "cp949": "x-windows-949",
    "cp950": "x-windows-950",
    "iso8859-1": "ISO-8859-1",
    "mac-roman": "x-MacRoman",
    "mac-cyrillic": "x-MacCyrillic",
    "mac-latin2": "x-MacCentralEurope",
}

_ROWS = pa.list_(pa.string())
_BLANKS = "".join(map(chr, range(ord(" ") + 1)))
_ROWS_PER_BATCH = 50_000

_CONTENT = "content"


@dataclass(frozen=True)
class LineReader:
    """`MALFORMED` counts a row's cells that have no column."""

    form: TextForm

    @property
    def schema(self) -> pa.Schema:
        added = {MALFORMED: pa.int64()} if self.form.dialect else {}
        return pa.schema(dict.fromkeys(self.form.names, pa.string()) | added)

    @property
    def nested(self) -> tuple[str, ...]:
        return self.form.nested

    @property
    def _in_one_piece(self) -> bool:
        return self.form.spans_lines or self.form.encoding.startswith(("utf-16", "utf-32"))

    def parts(self, path: StoragePath) -> list[FilePart]:
        return _line_parts(path, in_one_piece=self._in_one_piece)

    def read(self, path: str, part: FilePart, names: Sequence[str]) -> Batches:
        return _read_lines(path, part, self.form.encoding)

    def scan(self, spark: SparkSession, uris: list[str], names: Sequence[str]) -> DataFrame:
        return _scan_lines(spark, uris, self.form.encoding, in_one_piece=self._in_one_piece)

    def decoded(self, raw: Batches, file: RecordFile, names: Sequence[str]) -> Iterable[Decoded]:
        blocks = (_checked(batch[_LINE], file.name) for batch in raw)
        if self.form.dialect is None:
            return (_of_json(lines, names) for lines in blocks)
        return self._of_delimited(blocks, self.form.dialect, file, names)

    def _of_delimited(
        self, blocks: Iterable[pa.Array], dialect: Dialect, file: RecordFile, names: Sequence[str]
    ) -> Iterable[Decoded]:
        line_by_line = (_split_lines(lines, dialect) for lines in blocks)
        try:
            for rows in filter(
                len, _split_text(blocks, dialect) if self.form.spans_lines else line_by_line
            ):
                yield _columns_of(rows, self.form.names, names, file.rows_above)
        except csv.Error as error:
            raise line_too_long(file.name) from error


def _checked(lines: pa.Array, file: str) -> pa.Array:
    if (pc.max(pc.binary_length(lines)).as_py() or 0) > MOST_LINE_BYTES:
        raise line_too_long(file)
    return pc.utf8_ltrim(lines.drop_null(), "\ufeff")


def _of_json(lines: pa.Array, names: Sequence[str]) -> Decoded:
    objects = [*map(json_object, cells.trimmed_text(lines).drop_null().to_pylist())]
    return Decoded(len(objects), json_columns(objects, names))


def _line_parts(path: StoragePath, *, in_one_piece: bool) -> list[FilePart]:
    """Ranges of bytes that end with a line."""
    size_bytes = Path(str(path)).stat().st_size
    if in_one_piece or Path(path.name).suffix in _UNPACKERS:
        return [FilePart(size_bytes)]
    cuts = [0]
    for near in range(BYTES_PER_TASK, size_bytes, BYTES_PER_TASK):
        if (found := path.read_bytes(MOST_LINE_BYTES, near).find(b"\n")) >= 0:
            cuts.append(near + found + 1)
    if len(cuts) == 1:
        return [FilePart(size_bytes)]
    return [FilePart(end - begin, begin, end) for begin, end in pairwise([*cuts, size_bytes])]


def _read_lines(path: str, part: FilePart, encoding: str) -> Batches:
    with io.TextIOWrapper(_opened(Path(path), part), encoding, errors="replace") as text:
        while block := text.read(_CHARACTERS_PER_BATCH):
            block += text.readline(MOST_LINE_BYTES + 1)
            yield pa.record_batch([pc.split_pattern(pa.array([block]), "\n").values], [_LINE])


def _opened(file: Path, part: FilePart) -> IO[bytes]:
    if part.end is None:
        return _UNPACKERS.get(file.suffix, open)(file, "rb")
    with file.open("rb") as opened:
        opened.seek(part.begin)
        return io.BytesIO(opened.read(part.end - part.begin))


def _scan_lines(
    spark: SparkSession, uris: list[str], encoding: str, *, in_one_piece: bool
) -> DataFrame:
    """By the CSV reader, since the text reader knows no encodings."""
    reader = spark.read.schema(f"{_LINE} string").options(
        sep=_NO_SEPARATOR,
        quote="",
        encoding=_java_encoding(spark, encoding),
        multiLine=in_one_piece,
        maxCharsPerColumn=MOST_LINE_BYTES,
        mode="PERMISSIVE",
    )
    return reader.csv(uris)


def _java_encoding(spark: SparkSession, encoding: str) -> str:
    name = _JAVA_ENCODINGS.get(encoding, encoding.upper().replace("ISO8859", "ISO-8859"))
    jvm: Any = spark._jvm
    if not name.startswith("UTF") and not jvm.java.nio.charset.Charset.isSupported(name):
        raise DataError(f"Spark cannot read records in {encoding}. Convert them to UTF-8.")
    return name


def _split_lines(lines: pa.Array, dialect: Dialect) -> pa.ListArray:
    """A row a line. Arrow splits those in which quotes change nothing, as it is much faster."""
    mark = re.escape(dialect.separator)
    text = rf'[^"{mark}\\]*' if dialect.backslash_escapes else f'[^"{mark}]*'
    cell = f'( *"{text}"|{text})'
    is_simple = cells.matches(lines, f"^{cell}({mark}{cell})*$")
    simple = lines.filter(is_simple)
    if dialect.separator == " ":
        simple = pc.replace_substring_regex(pc.ascii_trim(simple, " "), "  +", " ")
    split = pc.split_pattern(pc.replace_substring(simple, '"', ""), dialect.separator)
    if is_simple.all():
        return split
    others = lines.filter(~is_simple).to_pylist()
    rows = list(dialect.rows(others))
    if len(rows) != len(others):  # a quote that is not closed ends with its line
        rows = [next(dialect.rows([line])) for line in others]
    line_numbers = np.argsort(~is_simple, kind="stable")
    return pa.concat_arrays([split, pa.array(rows, _ROWS)]).take(np.argsort(line_numbers))


def _split_text(blocks: Iterable[pa.Array], dialect: Dialect) -> Iterator[pa.ListArray]:
    """Of all the lines of a file, in order, where a quoted cell may span several."""
    rows = dialect.rows(f"{line}\n" for block in blocks for line in block.to_pylist())
    while some := list(islice(rows, _ROWS_PER_BATCH)):
        yield pa.array(some, _ROWS)


def _columns_of(
    rows: pa.ListArray, header: Sequence[str], names: Sequence[str], above: Sequence[Row]
) -> Decoded:
    """Without blank rows. Those `above` the data are known by their content, anywhere."""
    texts = pc.ascii_trim(rows.values, _BLANKS)
    is_filled = pc.binary_length(texts).to_numpy() > 0
    offsets = rows.offsets.to_numpy()
    filled_before = np.concatenate([[0], np.cumsum(is_filled)])
    is_data = filled_before[offsets[1:]] > filled_before[offsets[:-1]]
    begins = offsets[:-1][is_data]
    ends = offsets[1:][is_data]

    is_above = cells.mask(
        pc.is_in(texts.take(begins), pa.array([r[0] for r in above if r], pa.string()))
    )
    unwanted = {_filled(row) for row in above}
    for row in np.flatnonzero(is_above):
        is_above[row] = _filled(texts[begins[row] : ends[row]].to_pylist()) in unwanted
    begins = begins[~is_above]
    ends = ends[~is_above]

    def column(name: str) -> pa.Array:
        if name == MALFORMED:
            surplus = filled_before[ends] - filled_before[np.minimum(begins + len(header), ends)]
            return pa.array(surplus)
        wanted = begins + header.index(name)
        is_there = (wanted < ends) & is_filled[np.minimum(wanted, ends - 1)]
        return texts.take(pa.array(wanted, mask=~is_there))

    return Decoded(len(begins), {name: column(name) for name in names})


def _filled(row: Row) -> tuple[str, ...]:
    return tuple(filter(None, row))


@dataclass(frozen=True)
class _WholeFileReader(ABC):
    form: TextForm

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(dict.fromkeys(self.form.names, pa.string()))

    @property
    def nested(self) -> tuple[str, ...]:
        return self.form.nested

    def parts(self, path: StoragePath) -> list[FilePart]:
        return [FilePart(Path(str(path)).stat().st_size)]

    def read(self, path: str, part: FilePart, names: Sequence[str]) -> Batches:
        yield pa.record_batch([pa.array([Path(path).read_bytes()], pa.large_binary())], [_CONTENT])

    def scan(self, spark: SparkSession, uris: list[str], names: Sequence[str]) -> DataFrame:
        return spark.read.format("binaryFile").load(uris).select(_CONTENT)

    def decoded(self, raw: Batches, file: RecordFile, names: Sequence[str]) -> Iterable[Decoded]:
        for batch in raw:
            rows = list(self._objects(unpacked(file.name, batch[_CONTENT][0].as_py()), file.name))
            yield Decoded(len(rows), json_columns(rows, names))

    @abstractmethod
    def _objects(self, content: bytes, file: str) -> Iterable[dict[str, Any]]: ...


class JsonArrayReader(_WholeFileReader):
    def _objects(self, content: bytes, file: str) -> Iterable[dict[str, Any]]:
        return json_rows(decode(content, self.form.encoding, file), file)


@dataclass(frozen=True)
class SheetReader(_WholeFileReader):
    """`rows_above` counts the preamble and the header."""

    sheet: str | None
    rows_above: int

    def _objects(self, content: bytes, file: str) -> Iterator[dict[str, Any]]:
        assert self.form.dialect is not None
        text = sheet_text(content, file, LocationFileOptions(sheet=self.sheet))
        rows = self.form.dialect.rows(text)
        for row in filter(None, islice(rows, self.rows_above, None)):
            yield {name: cell for name, cell in zip(self.form.names, row, strict=False) if cell}


@dataclass(frozen=True)
class GpxReader(_WholeFileReader):
    """The points of tracks. Routes and waypoints are plans, not positions."""

    form: TextForm = TextForm(names=("time", "lat", "lon"))  # noqa: RUF009

    def _objects(self, content: bytes, file: str) -> Iterator[dict[str, Any]]:
        try:
            for _, element in ElementTree.iterparse(io.BytesIO(content.lstrip())):
                if element.tag.rpartition("}")[2] == "trkpt":
                    yield {**element.attrib, "time": element.findtext("{*}time")}
                    element.clear()
        except ElementTree.ParseError as error:
            raise damaged(file, error) from error
