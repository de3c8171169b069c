"""What a file is, going by its first bytes and not by its name."""

import bz2
import gzip
import io
import zlib
from typing import Literal

from ditras_spark.base.errors import DataError
from ditras_spark.reading.limits import MOST_SMALL_TABLE_BYTES
from ditras_spark.storage.paths import StoragePath

Format = Literal["parquet", "orc", "geopackage", "shapefile", "zip", "text"]

_SIGNATURES: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"SQLite format 3\0": "geopackage",
    b"\0\0\x27\x0a": "shapefile",
    b"PK\x03\x04": "zip",
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    b"Obj\x01": "an Avro file. Convert it to Parquet, or make it a catalog table",
    b"ARROW1": "an Arrow file. Convert it to Parquet",
}
_BZIP2_BLOCK_BYTES = 2**20  # nothing comes out of bzip2 before a whole block has gone in
_CHUNK_BYTES = 2**14


def format_of(path: StoragePath, content: bytes) -> Format:
    for signature, what in _UNREADABLE.items():
        if content.startswith(signature):
            raise DataError(f"{path} is {what}.")
    if content.startswith(b"PK") and path.name.lower().endswith((".xlsx", ".ods")):
        raise DataError(f"{path} is a spreadsheet. Save it as CSV.")
    if content.startswith(b"ORC") and not content[3:4].isalnum():
        return "orc"
    return next((kind for mark, kind in _SIGNATURES.items() if content.startswith(mark)), "text")


def compression_suffix(content: bytes) -> str | None:
    if content.startswith(b"\x1f\x8b"):
        return ".gz"
    return ".bz2" if content.startswith(b"BZh") and content[4:10] == b"1AY&SY" else None


def read_start(path: StoragePath, most_bytes: int) -> bytes:
    """The first bytes of a file, unpacked."""
    content = path.read_bytes(most_bytes)
    if compression_suffix(content) is None:
        return content
    packed = path.read_bytes(most_bytes + _BZIP2_BLOCK_BYTES)
    return _unpacked(path, packed, most_bytes)


def read_whole(path: StoragePath) -> bytes:
    """A model-sized file, unpacked."""
    content = path.read_bytes(MOST_SMALL_TABLE_BYTES + 1)
    if len(content) <= MOST_SMALL_TABLE_BYTES and compression_suffix(content):
        content = _unpacked(path, content, MOST_SMALL_TABLE_BYTES + 1)
    if len(content) > MOST_SMALL_TABLE_BYTES:
        raise DataError(
            f"{path} is larger than the limit of {MOST_SMALL_TABLE_BYTES // 2**20:,} MB for a "
            "table that is read whole. Check that it is the right file, or drop unused columns."
        )
    return content


def _unpacked(path: StoragePath, packed: bytes, most_bytes: int) -> bytes:
    opener = gzip.open if compression_suffix(packed) == ".gz" else bz2.open
    content = bytearray()
    try:
        with opener(io.BytesIO(packed)) as stream:
            while len(content) < most_bytes and (chunk := stream.read(_CHUNK_BYTES)):
                content += chunk
    except (EOFError, OSError, zlib.error) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    return bytes(content[:most_bytes])
