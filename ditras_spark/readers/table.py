"""A table as its files have it, before any column has a meaning, and a format's reader."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.provenance import Provenance, from_parquet_metadata
from ditras_spark.core.arrays import Floats
from ditras_spark.core.users import Batches, id_hashes
from ditras_spark.engines.local import LocalEngine, LocalTable
from ditras_spark.engines.table import Engine, Table
from ditras_spark.readers import cells
from ditras_spark.readers.header import Header
from ditras_spark.readers.maps import declared_crs
from ditras_spark.storage.paths import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# Columns that readers add. `FILE` is a place in `paths`.
FILE = "_ditras_file"
MALFORMED = "_ditras_malformed"
USER_IN_PATH = "_ditras_user"

_FIRST_ROWS = 10_000
_SAMPLE_VALUES = 1000
_ROWS_PER_PARTITION = 500_000
_TALLY = pa.schema({"value": pa.string(), "hash": pa.int64(), "rows": pa.int64()})

BYTES_PER_TASK = 16 * 2**20


@dataclass(frozen=True, eq=False)
class InputTable:
    """A user's table on an engine.

    Attributes:
        schema: of its flat columns, in the types of `cells.plain_type`.
        read: gives those of its columns. No other is looked at.
        source: what messages call it.
        untyped: the columns in which `7` may stand for an integer, though their type is another.
        is_text: whether it comes from text files.
        files: how many files are read, if it comes from files.
        paths: of those of them that hold a table, or of the files behind a DataFrame.
        crs: of the columns that the files declare to hold geometries.
        nested: columns that hold objects or lists, which are not read.
        snapshot: which state of a lake table it is.
        is_legacy: whether Spark reads its files only under `LEGACY_PROPERTIES`.
        guesses: what the values decided of how its files are read, as objections to a guarantee.
        provenance: what its columns say of where they came from, if from one of our outputs.
        is_ours: whether it is a part of one of our outputs, or a DataFrame that one gave.
        is_whole: whether it was read whole, on the driver.
    """

    engine: Engine
    schema: pa.Schema
    read: Callable[[Sequence[str]], Table]
    source: str
    untyped: Collection[str] = ()
    is_text: bool = False
    files: int | None = None
    paths: Sequence[StoragePath] = ()
    crs: Mapping[str, str | None] = field(default_factory=dict)
    nested: tuple[str, ...] = ()
    snapshot: Mapping[str, Any] | None = None
    is_legacy: bool = False
    guesses: Sequence[str] = ()
    provenance: Provenance = field(default_factory=dict)
    is_ours: bool = False
    is_whole: bool = False
    _first_rows: dict[tuple[str, ...], pa.RecordBatch] = field(default_factory=dict, init=False)

    @property
    def header(self) -> Header:
        names = [name for name in self.schema.names if name not in (FILE, MALFORMED, USER_IN_PATH)]
        return Header(names, self.source, self.nested)

    def type_of(self, name: str) -> pa.DataType:
        return self.schema.field(name).type

    @cached_property
    def all_rows(self) -> pa.RecordBatch:
        """In their order. Only if it `is_whole`."""
        return _one_batch(self.read(self.header.names).collected())

    def first_rows(self, *names: str) -> pa.RecordBatch:
        known = next((read for read in self._first_rows if set(names) <= set(read)), None)
        if known is None:
            known = (*self.schema.names,) if self.is_text else names  # text is split whole anyway
            self._first_rows[known] = _one_batch(self.read(known).head(_FIRST_ROWS))
        return self._first_rows[known].select(names)

    def sample(self, name: str) -> list[str]:
        """The column's first values that are not empty, as text."""
        first = self.first_rows(name)[name]
        return cells.trimmed_text(first).drop_null()[:_SAMPLE_VALUES].to_pylist()

    def sampled_numbers(self, name: str) -> Floats:
        numbers = cells.floats(pa.array(self.sample(name), pa.string()))
        return numbers[~np.isnan(numbers)]

    def value_counts(
        self, name: str, most_values: int, simplified: Callable[[pa.Array], pa.Array] = lambda t: t
    ) -> Counter[str]:
        """Of the whole column, as text. Which values are left out does not depend on its order."""

        def tally(batches: Batches) -> Batches:
            for batch in batches:
                text = simplified(cells.trimmed_text(batch[name]).drop_null())
                values, rows = pc.value_counts(text).flatten()
                yield pa.record_batch([values, id_hashes(values), rows], _TALLY)

        totals = self.read([name]).map(tally, _TALLY).summed(["value", "hash"], ["rows"])
        chosen = totals.first(most_values, ["hash"]).to_pydict()
        return Counter(dict(zip(chosen["value"], chosen["rows"], strict=True)))

    def of_first_rows(self) -> InputTable:
        """The same table cut short, in this process."""
        rows = LocalTable.of(pa.table(self.first_rows(*self.schema.names)))
        return replace(self, engine=LocalEngine(), read=lambda names: rows.select(*names))


def _one_batch(rows: pa.Table) -> pa.RecordBatch:
    return pa.record_batch([column.combine_chunks() for column in rows.columns], rows.schema)


def records_in_memory(table: pa.Table, source: str) -> InputTable:
    names = Header.distinct(table.column_names)
    rows = LocalTable.of(table.rename_columns(names), 1 + len(table) // _ROWS_PER_PARTITION)
    records = records_of(LocalEngine(), rows.schema, lambda names: rows.select(*names), source)
    provenance = from_parquet_metadata(table.schema.metadata)
    crs = declared_crs(table.schema.metadata)
    return replace(records, crs=crs, provenance=provenance, is_ours=bool(provenance))


def records_of(
    engine: Engine, given: pa.Schema, select: Callable[[Sequence[str]], Table], source: str
) -> InputTable:
    """Of a table whose columns have any types."""
    kinds = {column.name: cells.plain_type(column.type) for column in given}
    schema = pa.schema({name: kind for name, kind in kinds.items() if kind})

    def read(names: Sequence[str]) -> Table:
        wanted = pa.schema(map(schema.field, names))
        return select(names).map(partial(_plain_batches, schema=wanted), wanted)

    untyped = {column.name for column in given if cells.may_stand_for_integers(column.type)}
    nested = tuple(name for name, kind in kinds.items() if kind is None)
    return InputTable(engine, schema, read, source, untyped, nested=nested)


def _plain_batches(batches: Batches, schema: pa.Schema) -> Batches:
    for batch in batches:
        yield pa.record_batch([*map(cells.plain, batch.columns)], schema)


class FilePart(NamedTuple):
    """Of a file: from and to a byte, a row group or a stripe, as its reader counts."""

    size_bytes: int
    begin: int = 0
    end: int | None = None


class Decoded(NamedTuple):
    rows: int
    columns: Mapping[str, pa.Array]


class Reader(Protocol):
    """Equal for files that can be read in one scan. `names` are among those of its `schema`."""

    @property
    def schema(self) -> pa.Schema: ...

    @property
    def nested(self) -> tuple[str, ...]: ...

    def parts(self, path: StoragePath) -> list[FilePart]: ...

    def read(self, path: str, part: FilePart, names: Sequence[str]) -> Batches:
        """The raw rows of a local file."""

    def scan(self, spark: SparkSession, uris: list[str], names: Sequence[str]) -> DataFrame:
        """The same through Spark's file systems."""

    def decoded(self, raw: Batches, file: RecordFile, names: Sequence[str]) -> Iterable[Decoded]:
        """Of raw rows from one file."""


@dataclass(frozen=True)
class RecordFile:
    """What a task needs to know of a file.

    Attributes:
        name: its path, as users know it.
        rows_above: the cells of a text file's preamble and header.
        values: columns that have one value for the whole file, from its path or a table's log.
    """

    name: str
    reader: Reader
    rows_above: Sequence[list[str]] = ()
    values: Mapping[str, str | None] = field(default_factory=dict)
