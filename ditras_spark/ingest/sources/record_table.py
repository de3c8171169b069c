"""Records as their files have them, before any column has a meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, DataType, DoubleType, FloatType, TimestampType

from ditras_spark.base.slot_columns import wall_time
from ditras_spark.ingest.parse.ids import EXACT_DOUBLES, EXACT_FLOATS
from ditras_spark.ingest.sniff.columns import Header

# Columns that readers add.
FILE = "_ditras_file"
MALFORMED = "_ditras_malformed"
USER_IN_PATH = "_ditras_user"

_SAMPLE_ROWS = 1000


@dataclass(frozen=True, eq=False)
class RecordTable:
    """A table of records.

    Attributes:
        source: what messages call it.
        untyped: whether it comes from text, where `7` may stand for an integer.
        files: how many files are read, if it comes from files.
        crs: of the columns that the files declare to hold geometries.
        nested: columns that hold objects or lists, which are not read.
        snapshot: which state of a lake table it is.
    """

    frame: DataFrame
    source: str
    untyped: bool = False
    files: int | None = None
    crs: Mapping[str, str | None] = field(default_factory=dict)
    nested: tuple[str, ...] = ()
    snapshot: Mapping[str, Any] | None = None
    _samples: dict[str, list[str]] = field(default_factory=dict, init=False)

    @property
    def header(self) -> Header:
        names = [name for name in self.frame.columns if name not in (FILE, MALFORMED, USER_IN_PATH)]
        return Header(names, self.source, self.nested)

    def type_of(self, name: str) -> DataType:
        return self.frame.schema[name].dataType

    def text(self, name: str) -> Column:
        return F.trim(as_text(column_named(name), self.type_of(name)))

    def sample(self, name: str) -> list[str]:
        """The column's first values that are not blank; bytes in hexadecimal."""
        if name not in self._samples:
            is_bytes = self.type_of(name) == BinaryType()
            text = F.hex(column_named(name)) if is_bytes else self.text(name)
            texts = self.frame.select(text.alias("text")).where(F.col("text") != "")
            self._samples[name] = [row.text for row in texts.take(_SAMPLE_ROWS)]
        return self._samples[name]


def as_text(value: Column, kind: DataType) -> Column:
    """A value as a text file would have it, whatever the session's time zone."""
    if isinstance(kind, TimestampType):
        return F.concat(wall_time(F.unix_seconds(value)).cast("string"), F.lit("Z"))
    if not isinstance(kind, FloatType | DoubleType):
        return value.cast("string")
    size = F.abs(value)
    exact_below = EXACT_FLOATS if isinstance(kind, FloatType) else EXACT_DOUBLES
    return (
        F.when(F.isnan(value), None)
        .when(size >= exact_below, F.format_string("%E", value))  # as a spreadsheet rounds it
        .when(value % 1 == 0, value.cast("long").cast("string"))
        .when(size >= 10**7, value.cast("decimal(22, 6)").cast("string"))  # with no exponent
        .otherwise(value.cast("string"))
    )


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def column_named(name: str) -> Column:
    """A column whose name may hold dots or backticks."""
    return F.col(quoted(name))


def file_column() -> Column:
    return F.col("_metadata.file_path").alias(FILE)
