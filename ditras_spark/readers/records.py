"""Any number of files as one table on an engine, whose tasks read them."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import chain
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import with_progress
from ditras_spark.core.users import Batches
from ditras_spark.engines.table import Engine, Table, runs
from ditras_spark.readers import cells
from ditras_spark.readers.columnar import ColumnarReader, OrcReader, ParquetReader
from ditras_spark.readers.files import (
    Source,
    partition_values,
    users_by_file,
    users_by_pattern,
)
from ditras_spark.readers.formats import (
    damage_explained,
    format_of,
    read_failures_explained,
    read_start,
    read_whole,
    sheet_text,
)
from ditras_spark.readers.options import FileOptions
from ditras_spark.readers.table import (
    BYTES_PER_TASK,
    FILE,
    USER_IN_PATH,
    FilePart,
    InputTable,
    Reader,
    RecordFile,
)
from ditras_spark.readers.text import GpxReader, JsonArrayReader, LineReader, SheetReader
from ditras_spark.readers.text_form import (
    SNIFFED_BYTES,
    Layout,
    TextFile,
    TextForm,
    detect_layout,
    guesses_of,
    sniff_text,
    usable_files,
)
from ditras_spark.storage.paths import REQUEST_THREADS, LocalPath, StoragePath

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# These only let Spark read what it would otherwise refuse.
LEGACY_PROPERTIES = {
    "spark.sql.legacy.javaCharsets": "true",  # Spark 4 otherwise refuses code pages
    "spark.sql.legacy.parquet.nanosAsLong": "true",
}
# Must be in force for as long as records are read from files by Spark.
SCAN_PROPERTIES = {
    "spark.sql.caseSensitive": "true",  # or unused columns `A` and `a` would clash
    **LEGACY_PROPERTIES,
}

_FILES_TRIED_FOR_LAYOUT = 8

_SCHEME_AND_HOST = re.compile(r"^[\w+.-]+:(//[^/]*)?")


@dataclass(frozen=True)
class _BinaryFile:
    path: StoragePath
    reader: ParquetReader | OrcReader | GpxReader | SheetReader


_Sniffed = TextFile | _BinaryFile


def scanned_files(
    engine: Engine, source: Source, location: str, options: FileOptions, usual_names: Set[str]
) -> InputTable:
    """In text, the header is the row with the most of `usual_names`."""
    with read_failures_explained(location):
        found = _of_one_kind(_sniffed(source.files, options, usual_names), location)
    paths = [one.path for one in found]
    files = _with_values([_record_file(one, source) for one in found], paths, source, options)
    file_set = _FileSet(files)
    is_text = not isinstance(files[0].reader, ColumnarReader)
    readers = dict.fromkeys(file.reader for file in files)
    return InputTable(
        engine,
        file_set.schema,
        _FileScan(engine, file_set, paths),
        location,
        untyped=file_set.schema.names if is_text else file_set.untyped,
        is_text=is_text,
        files=len(source.files),
        paths=paths,
        crs=_crs(files),
        nested=(*dict.fromkeys(name for reader in readers for name in reader.nested),),
        snapshot=source.snapshot,
        is_legacy=any(map(_is_legacy, found)),
        guesses=guesses_of([one.form for one in found if isinstance(one, TextFile)], options),
    )


def _is_legacy(file: _Sniffed) -> bool:
    if isinstance(file, TextFile):
        return file.form.encoding != "utf-8"
    return any(getattr(kind, "unit", None) == "ns" for kind in file.reader.schema.types)


def _sniffed(
    paths: Sequence[StoragePath], options: FileOptions, usual_names: Set[str]
) -> list[_Sniffed]:
    usual = _usual_layout(paths, options, usual_names)
    with ThreadPoolExecutor(REQUEST_THREADS) as pool:
        sniffing = pool.map(lambda path: _sniff(path, options, usual_names, usual), paths)
        return list(with_progress(sniffing, len(paths), "files"))


def _usual_layout(
    paths: Sequence[StoragePath], options: FileOptions, usual_names: Set[str]
) -> Layout | None:
    """To check that a file has a known layout takes far less time than to find its own."""
    for path in paths[:_FILES_TRIED_FOR_LAYOUT] if len(paths) > _FILES_TRIED_FOR_LAYOUT else []:
        with suppress(DataError):
            file = _sniff(path, options, usual_names, None)
            if not isinstance(file, TextFile):
                return None
            if file.layout:
                return file.layout
    return None


def _sniff(
    path: StoragePath, options: FileOptions, usual_names: Set[str], usual: Layout | None
) -> _Sniffed:
    if path.name.endswith(".parquet"):
        return _columnar(path, ParquetReader)
    start, compression = read_start(path, SNIFFED_BYTES)
    kind = format_of(path, start)
    if kind == "text":
        return sniff_text(path, start, compression, options, usual_names, usual)
    if kind == "gpx":
        return _BinaryFile(path, GpxReader())
    if kind in ("parquet", "orc") and not compression:
        return _columnar(path, ParquetReader if kind == "parquet" else OrcReader)
    if kind == "spreadsheet":
        return _sheet(path, options, usual_names)
    cure = "Unpack it" if compression or kind == "zip" else "Give CSV, JSON Lines or Parquet"
    what = f"compressed {kind}" if compression else kind
    raise DataError(f"{path} is a {what} file. {cure}.")


def _sheet(path: StoragePath, options: FileOptions, usual_names: Set[str]) -> _BinaryFile:
    text = sheet_text(read_whole(path), str(path), options)[:SNIFFED_BYTES]
    flag = "--columns" if options.has_flags else None
    layout = detect_layout(text, str(path), usual_names, options.columns, flag)
    form = TextForm(dialect=layout.dialect, names=layout.names)
    return _BinaryFile(path, SheetReader(form, options.sheet, len(layout.rows_above)))


def _columnar(path: StoragePath, kind: type[ParquetReader] | type[OrcReader]) -> _BinaryFile:
    with damage_explained(str(path)):
        return _BinaryFile(path, kind.of(path))


def _of_one_kind(files: list[_Sniffed], source: str) -> Sequence[_Sniffed]:
    binary = [file for file in files if isinstance(file, _BinaryFile)]
    kinds: list[Sequence[_Sniffed]] = [
        [file for file in binary if isinstance(file.reader, ColumnarReader)],
        [file for file in binary if isinstance(file.reader, GpxReader)],
        [file for file in binary if isinstance(file.reader, SheetReader)],
        usable_files([file for file in files if isinstance(file, TextFile)]),
    ]
    present = [kind for kind in kinds if kind]
    if not present:
        raise DataError(f"{source} is empty: it holds no records.")
    if len(present) > 1:
        raise DataError(
            f"{present[0][0].path} and {present[1][0].path} differ in format. Choose one kind "
            "with a pattern, as in --events 'folder/**/*.parquet'."
        )
    return present[0]


def _record_file(file: _Sniffed, source: Source) -> RecordFile:
    name = str(file.path)
    if isinstance(file, _BinaryFile):
        if isinstance(file.reader, GpxReader | SheetReader):
            return RecordFile(name, file.reader)
        return RecordFile(name, file.reader.with_names(source.current_name))
    if file.layout:
        return RecordFile(name, LineReader(file.form), file.layout.rows_above)
    return RecordFile(name, (JsonArrayReader if file.form.spans_lines else LineReader)(file.form))


def _with_values(
    files: list[RecordFile], paths: list[StoragePath], source: Source, options: FileOptions
) -> list[RecordFile]:
    stored = {name for reader in {file.reader for file in files} for name in reader.schema.names}
    values = [
        dict(source.values.get(path.uri, {})) if source.values else partition_values(path, stored)
        for path in paths
    ]
    users = []
    if options.user_from_path:
        users = users_by_pattern(paths, options.user_from_path)
    elif isinstance(files[0].reader, GpxReader):
        users = users_by_file(paths)
    for own, user in zip(values, users, strict=False):
        own[USER_IN_PATH] = user
    return [replace(file, values=own) for file, own in zip(files, values, strict=True)]


def _crs(files: list[RecordFile]) -> dict[str, str | None]:
    declared = {f.reader.crs: f.name for f in files if isinstance(f.reader, ColumnarReader)}
    declared.pop((), None)
    if len(declared) > 1:
        first, second, *_ = declared.values()
        raise DataError(f"{first} and {second} differ in their CRS. Save them in the same one.")
    return dict(next(iter(declared), ()))


@dataclass(frozen=True, eq=False)
class _FileSet:
    """A column whose types disagree becomes text, and is then read as a text file's would be."""

    files: Sequence[RecordFile]

    @cached_property
    def _own_names(self) -> dict[Reader, dict[str, str]]:
        """By the first spelling seen of each name, unless one file has two."""
        spellings: dict[str, str] = {}
        own = {}
        for reader in dict.fromkeys(file.reader for file in self.files):
            names = reader.schema.names
            first = [spellings.setdefault(name.casefold(), name) for name in names]
            pairs = zip(first, names, strict=True)
            own[reader] = {new if first.count(new) == 1 else old: old for new, old in pairs}
        return own

    @cached_property
    def _stored_types(self) -> dict[str, set[pa.DataType]]:
        kinds = defaultdict(set)
        for reader, own in self._own_names.items():
            for name, stored_name in own.items():
                kinds[name].add(reader.schema.field(stored_name).type)
        for name in dict.fromkeys(name for file in self.files for name in file.values):
            kinds.setdefault(name, set())
        return dict(kinds)

    @cached_property
    def schema(self) -> pa.Schema:
        common = {
            name: _common_type(kinds) or pa.string() for name, kinds in self._stored_types.items()
        }
        return pa.schema(common | {FILE: pa.int64()})

    @property
    def untyped(self) -> set[str]:
        return {
            name
            for name, kinds in self._stored_types.items()
            if _common_type(kinds) is None or any(map(cells.may_stand_for_integers, kinds))
        }

    def stored_names(self, reader: Reader, names: Sequence[str]) -> list[str]:
        own = self._own_names[reader]
        return [own[name] for name in names if name in own]

    def conformed(self, raw: Batches, number: int, schema: pa.Schema) -> Batches:
        """From the raw rows of the file with that number."""
        file = self.files[number]
        own = self._own_names[file.reader]
        values = {**file.values, FILE: str(number)}
        with damage_explained(file.name):
            names = self.stored_names(file.reader, schema.names)
            for rows, stored in file.reader.decoded(raw, file, names):
                columns = [
                    _as_common(stored[own[wanted.name]], wanted.type)
                    if wanted.name in own
                    else _repeated(values.get(wanted.name), wanted.type, rows)
                    for wanted in schema
                ]
                yield pa.record_batch(columns, schema)


def _common_type(kinds: set[pa.DataType]) -> pa.DataType | None:
    plain = set(map(cells.plain_type, kinds))
    return plain.pop() if len(plain) == 1 else None


def _as_common(values: pa.Array, kind: pa.DataType) -> pa.Array:
    plain = cells.plain(values)
    return plain if plain.type == kind else cells.as_text(plain)


def _repeated(text: str | None, kind: pa.DataType, rows: int) -> pa.Array:
    with suppress(pa.ArrowInvalid):
        return pa.repeat(pa.scalar(text, pa.string()).cast(kind), rows)
    return pa.nulls(rows, kind)


class _FileScan:
    """Reads columns of `file_set`, whose files lie at `paths`."""

    def __init__(self, engine: Engine, file_set: _FileSet, paths: Sequence[StoragePath]) -> None:
        self._engine = engine
        self._file_set = file_set
        self._paths = paths
        self._whole_schema = file_set.schema  # worked out before it is shared
        self._fetch = engine.share(file_set)

    def __call__(self, names: Sequence[str]) -> Table:
        schema = pa.schema(map(self._whole_schema.field, names))
        spark = self._engine.spark
        if spark is None or self._is_read_by_workers:
            return self._by_arrow(schema)
        by_reader: dict[Reader, dict[int, StoragePath]] = defaultdict(dict)
        for number, (file, path) in enumerate(zip(self._file_set.files, self._paths, strict=True)):
            by_reader[file.reader][number] = path
        tables = [self._by_spark(spark, *alike, schema) for alike in by_reader.items()]
        return reduce(lambda one, other: one.followed_by(other), tables)

    @cached_property
    def _is_read_by_workers(self) -> bool:
        """On a mounted disk: ORC, whose times the JVM may shift, and much Parquet, for speed."""
        if not all(isinstance(path, LocalPath) for path in self._paths):
            return False
        readers = {type(file.reader) for file in self._file_set.files}
        if readers == {ParquetReader}:
            return len(self._tasks) > 1
        return readers <= {OrcReader, ParquetReader}

    @cached_property
    def _tasks(self) -> list[list[tuple[int, FilePart]]]:
        """The parts that each task reads, with the numbers of their files."""
        tasks: list[list[tuple[int, FilePart]]] = []
        held_bytes = math.inf
        for number, (file, path) in enumerate(zip(self._file_set.files, self._paths, strict=True)):
            for part in file.reader.parts(path):
                if held_bytes + part.size_bytes > BYTES_PER_TASK:
                    tasks.append([])
                    held_bytes = 0
                tasks[-1].append((number, part))
                held_bytes += part.size_bytes
        return tasks

    def _by_arrow(self, schema: pa.Schema) -> Table:
        fetch_files, fetch_tasks = self._fetch, self._engine.share(self._tasks)

        def rows(numbers: Batches) -> Batches:
            file_set, tasks = fetch_files(), fetch_tasks()
            for task in chain.from_iterable(batch["id"].to_pylist() for batch in numbers):
                for number, part in tasks[task]:
                    file = file_set.files[number]
                    names = file_set.stored_names(file.reader, schema.names)
                    raw = file.reader.read(file.name, part, names)
                    yield from file_set.conformed(raw, number, schema)

        count = len(self._tasks)
        return self._engine.numbers(count, max(count, 1)).map(rows, schema)

    def _by_spark(
        self,
        spark: SparkSession,
        reader: Reader,
        paths: Mapping[int, StoragePath],
        schema: pa.Schema,
    ) -> Table:
        from pyspark.sql import functions as F

        from ditras_spark.readers.spark_tables import table_of

        fetch_files = self._fetch
        numbers = {_SCHEME_AND_HOST.sub("", path.uri): number for number, path in paths.items()}
        fetch_numbers = self._engine.share(numbers)

        def rows(raw: Batches) -> Batches:
            file_set, numbers = fetch_files(), fetch_numbers()
            for uri, own in runs(raw, FILE):
                number = numbers[unquote(_SCHEME_AND_HOST.sub("", uri))]
                yield from file_set.conformed(own, number, schema)

        uris = [path.read_uri for path in paths.values()]
        frame = reader.scan(spark, uris, self._file_set.stored_names(reader, schema.names))
        return table_of(frame.select("*", F.col("_metadata.file_path").alias(FILE))).map(
            rows, schema
        )
