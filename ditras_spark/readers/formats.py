"""What a file is, going by its first bytes, and failures to read it as errors that name it."""

import bz2
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal
from urllib.parse import unquote

import pyarrow as pa

from ditras_spark.base.errors import DataError, DitrasError
from ditras_spark.readers.options import MOST_SMALL_TABLE_BYTES, LocationFileOptions, line_too_long
from ditras_spark.storage.paths import StoragePath

Format = Literal["parquet", "orc", "geopackage", "shapefile", "spreadsheet", "zip", "gpx", "text"]

_XML = rb"(\xef\xbb\xbf)?\s*(<[?!].*?)?"
_SIGNATURES: dict[bytes, Format] = {
    rb"PAR1": "parquet",
    rb"ORC(?![A-Za-z0-9_])": "orc",
    rb"SQLite format 3\x00.{52}GP": "geopackage",
    rb"\x00\x00\x27\x0a": "shapefile",
    rb"\xd0\xcf\x11\xe0": "spreadsheet",
    rb"PK\x03\x04.{26}(\[Content_Types]|_rels/|docProps/|xl/|mimetypeapp)": "spreadsheet",
    rb"PK\x03\x04": "zip",
    _XML + rb"<gpx\b": "gpx",
}
_UNPACK, _EXPORT = "Unpack it, or use gzip", "Export it as CSV or Parquet"
_UNREADABLE = {
    rb"\xfd7zXZ": f"compressed with xz. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with zstd. {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4. {_UNPACK}",
    rb"\xff\x06\x00\x00sNaPpY": f"compressed with Snappy. {_UNPACK}",
    rb"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    rb"Rar!\x1a": "a RAR archive. Unpack it",
    rb".{257}ustar[\x00 ]": "a tar archive. Unpack it",
    rb"PARE\x15|PARE.{3}\x00": "encrypted Parquet. Decrypt it, or make it a catalog table",
    rb"Obj\x01": "an Avro file. Convert it to Parquet, or make it a catalog table",
    rb"ARROW1|FEA1\x00": f"an Arrow (Feather) file. {_EXPORT}",
    rb"SQLite format 3\x00": f"an SQLite database. {_EXPORT}",
    rb".{8}DUCK.\x00": f"a DuckDB database. {_EXPORT}",
    rb".{4}Standard (Jet|ACE) DB": f"an Access database. {_EXPORT}",
    rb"\x89HDF|CDF[\x01\x02]": f"an HDF5 or NetCDF file. {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy file. {_EXPORT}",
    rb"\x80[\x04\x05]\x95|\x80[\x02\x03][c\]}]": f"a Python pickle. {_EXPORT}",
    rb"(RDX[23]\n)?X\n\x00": f"an R data file. {_EXPORT}",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": f"a Stata file. {_EXPORT}",
    rb"\$FL[23]@": f"an SPSS file. {_EXPORT}",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file. {_EXPORT}",
    rb"MATLAB \d\.\d MAT": f"a MATLAB file. {_EXPORT}",
    rb"[\x0c\x0e].{7}\.FIT": "a FIT activity. Export it as GPX",
    rb"\$G[PNL](GGA|RMC|GS[AV]),": "an NMEA log. Convert it to GPX",
    rb"\x00.{5}OSMHeader": "an OpenStreetMap extract. Export its places as GeoJSON",
    rb"%PDF-": "a PDF document, not a table. Give the data behind it as CSV",
    _XML + rb"<kml\b": "KML. Export tracks as GPX, and maps as GeoJSON",
    _XML + rb"<(?i:html)\b": "an HTML page. If it came from a download, that has failed",
    rb"(\xef\xbb\xbf)?\s*<\?xml": f"XML that is not GPX. {_EXPORT}",
}
_SPREADSHEET_SUFFIXES = (".xlsx", ".xlsm", ".ods")
_SIGNATURE_BYTES = 2048
_BZIP2_BLOCK_BYTES = 2**20  # nothing comes out of bzip2 before a whole block has gone in
_CHUNK_BYTES = 2**14
_EXACT_IN_A_SHEET = 10**15

_FILE_IN_ERROR = re.compile(
    r"(?:reading file|footer for file:?|in file) (?:\w+\{path=)?(\w+:/[^\s;]+[^\s;.])"
)
_DAMAGED = "is truncated or damaged. Copy it again, or move it away."
_GONE = (
    "has gone since the run began, or the executors cannot see it. Use storage that they all "
    "share, and let no one change it meanwhile."
)
_MIXED = "has columns that differ in type from its table's. Rewrite it with the table's schema."
_TOO_NEW = "has a column of a type too new for this Spark. Use Spark 4, or leave that column out."
_CAUSE_IN_ERROR = re.compile(r"^Caused by: (?:[\w$]+\.)*(.+)", re.MULTILINE)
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


def format_of(path: StoragePath, content: bytes) -> Format:
    """From the start of a file, unpacked. A known format that is not read is refused by name."""
    start = content[:_SIGNATURE_BYTES]
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            is_sheet = kind == "zip" and path.name.lower().endswith(_SPREADSHEET_SUFFIXES)
            return "spreadsheet" if is_sheet else kind
    for signature, what in _UNREADABLE.items():
        if re.match(signature, start, re.DOTALL):
            raise DataError(f"{path} is {what}.")
    return "text"


def damaged(path: object, cause: Exception) -> DataError:
    detail = " ".join(str(cause).split())
    return DataError(f"{path} is truncated or damaged ({detail}). Copy it again.")


def read_start(path: StoragePath, most_bytes: int) -> tuple[bytes, str]:
    """The first bytes of a file, unpacked, and the suffix of its compression, if any."""
    content = path.read_bytes(most_bytes)
    suffix = _compression_suffix(content)
    if suffix and len(content) == most_bytes:
        content = path.read_bytes(most_bytes + _BZIP2_BLOCK_BYTES)
    return unpacked(path, content, most_bytes), suffix


def read_whole(path: StoragePath) -> bytes:
    """A model-sized file, unpacked."""
    content = path.read_bytes(MOST_SMALL_TABLE_BYTES + 1)
    if len(content) <= MOST_SMALL_TABLE_BYTES:
        content = unpacked(path, content, MOST_SMALL_TABLE_BYTES + 1)
    if len(content) > MOST_SMALL_TABLE_BYTES:
        raise DataError(
            f"{path} is larger than the limit of {MOST_SMALL_TABLE_BYTES // 2**20:,} MB for a "
            "table that is read whole. Check that it is the right file, or drop unused columns."
        )
    return content


def unpacked(path: object, packed: bytes, most_bytes: int = 2**31) -> bytes:
    suffix = _compression_suffix(packed)
    if not suffix:
        return packed
    content = bytearray()
    try:
        with (gzip.open if suffix == ".gz" else bz2.open)(io.BytesIO(packed)) as stream:
            while len(content) < most_bytes and (chunk := stream.read(_CHUNK_BYTES)):
                content += chunk
    except (EOFError, OSError, zlib.error) as error:
        raise damaged(path, error) from error
    return bytes(content[:most_bytes])


def _compression_suffix(content: bytes) -> str:
    if content.startswith(b"\x1f\x8b"):
        return ".gz"
    return ".bz2" if content.startswith(b"BZh") and content[4:10] == b"1AY&SY" else ""


def sheet_text(content: bytes, source: str, options: LocationFileOptions) -> str:
    """A workbook's sheet, with tabs between its cells. It need not be named if it is alone."""
    import python_calamine as calamine

    sheet = options.sheet
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [sheet] if sheet in book.sheet_names else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in names}
    except calamine.PasswordError as error:
        raise DataError(f"{source} is locked by a password. Save it without one.") from error
    except calamine.CalamineError as error:
        raise damaged(source, error) from error
    filled = {name: rows for name, rows in sheets.items() if rows}
    if len(filled) > 1 or (sheet is not None and sheet not in sheets):
        cure = options.cure("Choose one with --sheet", "Save one as a file of its own")
        raise DataError(f"{source} has the sheets {', '.join(filled)}. {cure}.")
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(
        map(_cell_text, row) for rows in filled.values() for row in rows
    )
    return text.getvalue()


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value)) if abs(value) < _EXACT_IN_A_SHEET else f"{value:.14E}"
    return str(value)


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
        named = _FILE_IN_ERROR.search(text)
        file = unquote(named[1]) if named else source
        if "exceeds the maximum number of characters" in text:
            raise line_too_long(file) from error
        cause = next((cause for symptom, cause in _SYMPTOMS.items() if symptom in text), None)
        detail = (_CAUSE_IN_ERROR.findall(text) or ["Spark gives no cause"])[-1][:200]
        if cause is None and named and not _NOT_THE_FILE.search(detail):
            cause = f"cannot be read ({detail}). Export it again, or move it away."
        if cause is None:
            raise
        raise DataError(f"{file} {cause}") from error
