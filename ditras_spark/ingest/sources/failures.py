"""Spark's failures to read a file, as errors that name the file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

from ditras_spark.base.errors import DataError, DitrasError
from ditras_spark.ingest.sniff.layout import line_too_long

_FILE = re.compile(
    r"(?:reading file|footer for file:?|in file) (?:\w+\{path=)?(\w+:/[^\s;]+[^\s;.])"
)
_DAMAGED = "is truncated or damaged. Copy it again, or move it away."
_MIXED = "has columns that differ in type from its table's. Rewrite it with the table's schema."
_TOO_NEW = "has a column of a type too new for this Spark. Use Spark 4, or leave that column out."
_CAUSE = re.compile(r"^Caused by: (?:[\w$]+\.)*(.+)", re.MULTILINE)
_NOT_THE_FILE = re.compile(r"OutOfMemoryError|No space left|Socket|Timeout|UnknownHost|Connect")
_SYMPTOMS = {
    "ParquetMetadataConverter.getLogicalTypeAnnotation": _TOO_NEW,
    "timestamp with local time zone": _TOO_NEW,
    "FileNotFoundException": "has gone since the run began, or the executors cannot see it. "
    "Use storage that they all share, and let no one change it meanwhile.",
    "SchemaColumnConvertNotSupported": _MIXED,
    "MALFORMED_RECORD_IN_PARSING": "is not valid JSON. Give one object a line.",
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
def read_failures_explained(source: str) -> Iterator[None]:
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
