"""Spark's failures to read a file, as errors that name the file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

from ditras_spark.base.errors import DataError, DitrasError
from ditras_spark.reading.layout import line_too_long

_FILE = re.compile(
    r"(?:reading file|footer for file:?|in file) (?:\w+\{path=)?(\w+:/[^\s;]+[^\s;.])"
)
_DAMAGED = "is truncated or damaged. Copy it again, or move it away."
_MIXED = "has files whose columns differ in type. Rewrite them with one schema."
_SYMPTOMS = {
    "CANNOT_MERGE": _MIXED,
    "Failed merging schema": _MIXED,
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
        if cause is None:
            raise
        raise DataError(f"{source if cause == _MIXED else file} {cause}") from error
