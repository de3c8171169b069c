"""Failures to read a file, Arrow's and Spark's, as errors that name the file."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

import pyarrow as pa

from ditras_spark.base.errors import DataError, DitrasError
from ditras_spark.ingest.sniff.formats import damaged
from ditras_spark.ingest.sniff.layout import line_too_long

_FILE = re.compile(
    r"(?:reading file|footer for file:?|in file) (?:\w+\{path=)?(\w+:/[^\s;]+[^\s;.])"
)
_DAMAGED = "is truncated or damaged. Copy it again, or move it away."
_GONE = (
    "has gone since the run began, or the executors cannot see it. Use storage that they all "
    "share, and let no one change it meanwhile."
)
_MIXED = "has columns that differ in type from its table's. Rewrite it with the table's schema."
_TOO_NEW = "has a column of a type too new for this Spark. Use Spark 4, or leave that column out."
_CAUSE = re.compile(r"^Caused by: (?:[\w$]+\.)*(.+)", re.MULTILINE)
_NOT_THE_FILE = re.compile(r"OutOfMemoryError|No space left|Socket|Timeout|UnknownHost|Connect")
_SYMPTOMS = {
    "ParquetMetadataConverter.getLogicalTypeAnnotation": _TOO_NEW,
    "timestamp with local time zone": _TOO_NEW,
    "FileNotFoundException": _GONE,
    "SchemaColumnConvertNotSupported": _MIXED,
    "Unexpected end of input stream": _DAMAGED,
    "is not a Parquet file": _DAMAGED,
    "CANNOT_READ_FILE_FOOTER": _DAMAGED,
    "ParquetDecodingException": _DAMAGED,
    "Malformed ORC file": _DAMAGED,
    "ZipException": _DAMAGED,
    "ZlibDecompressor": _DAMAGED,
    "BuiltInGzipDecompressor": _DAMAGED,
    "ChecksumException": "was changed after Spark wrote it. Delete the hidden .crc file beside it.",
}


@contextmanager
def damage_explained(file: str) -> Iterator[None]:
    """For a file that Python reads."""
    try:
        yield
    except FileNotFoundError as error:
        raise DataError(f"{file} {_GONE}") from error
    except (PermissionError, MemoryError):
        raise
    except (pa.ArrowException, OSError, EOFError, zlib.error) as error:
        raise damaged(file, error) from error


@contextmanager
def read_failures_explained(source: str) -> Iterator[None]:
    """For files that Spark reads."""
    try:
        yield
    except DitrasError:
        raise
    except Exception as error:
        text = str(error)
        named = _FILE.search(text)
        file = unquote(named[1]) if named else source
        if "exceeds the maximum number of characters" in text:
            raise line_too_long(file) from error
        cause = next((cause for symptom, cause in _SYMPTOMS.items() if symptom in text), None)
        detail = (_CAUSE.findall(text) or ["Spark gives no cause"])[-1][:200]
        if cause is None and named and not _NOT_THE_FILE.search(detail):
            cause = f"cannot be read ({detail}). Export it again, or move it away."
        if cause is None:
            raise
        raise DataError(f"{file} {cause}") from error
