"""What an ORC file's footers hold and Arrow does not tell. They are Protocol Buffers."""

import zlib
from collections import defaultdict
from typing import Any

import pyarrow as pa
from pyarrow import orc

from ditras_spark.base.errors import DataError
from ditras_spark.storage.paths import StoragePath

_TAIL_BYTES = 2**20
# The numbers of fields, in the ORC specification.
_STRIPES = 3
_OFFSET, _INDEX_LENGTH, _DATA_LENGTH, _FOOTER_LENGTH = 1, 2, 3, 4
_WRITER_TIMEZONE = 3

Message = dict[int, list[Any]]


def opened_tail(path: StoragePath) -> orc.ORCFile:
    return orc.ORCFile(pa.BufferReader(path.read_bytes(from_byte=-_TAIL_BYTES)))


def writers_zone(path: StoragePath) -> str:
    """Of the first stripe."""
    tail = opened_tail(path)
    length = tail.file_footer_length
    packed = path.read_bytes(length, from_byte=-(length + tail.file_postscript_length + 1))
    stripes = _message(_unpacked(packed, tail.compression, path))[_STRIPES]
    if not stripes:
        return "UTC"
    stripe = _message(stripes[0])
    start = sum(sum(stripe[field]) for field in (_OFFSET, _INDEX_LENGTH, _DATA_LENGTH))
    packed = path.read_bytes(stripe[_FOOTER_LENGTH][0], from_byte=start)
    zones = _message(_unpacked(packed, tail.compression, path))[_WRITER_TIMEZONE]
    return zones[0].decode() if zones else "UTC"


def _unpacked(packed: bytes, codec: str, path: StoragePath) -> bytes:
    """Each chunk starts with three bytes: twice its length, plus one if it is not compressed."""
    if codec == "UNCOMPRESSED":
        return packed
    content = b""
    while packed:
        length, is_plain = divmod(int.from_bytes(packed[:3], "little"), 2)
        chunk = packed[3 : 3 + length]
        content += chunk if is_plain else _decompressed(chunk, codec, path)
        packed = packed[3 + length :]
    return content


def _decompressed(chunk: bytes, codec: str, path: StoragePath) -> bytes:
    if codec == "ZLIB":
        return zlib.decompress(chunk, -zlib.MAX_WBITS)
    if codec == "ZSTD":
        return pa.CompressedInputStream(pa.BufferReader(chunk), "zstd").read()
    if codec == "SNAPPY":
        return pa.decompress(chunk, _number(chunk, 0)[0], "snappy", asbytes=True)
    if codec == "LZ4":
        return pa.decompress(chunk, _lz4_length(chunk), "lz4_raw", asbytes=True)
    raise DataError(f"{path} is compressed with {codec}. Write it with zstd, or as Parquet.")


def _lz4_length(block: bytes) -> int:
    """Arrow must be told, and only fails if there is too little room."""
    enough, too_few = 256 * len(block), 0
    while enough - too_few > 1:
        middle = (enough + too_few) // 2
        try:
            pa.decompress(block, middle, "lz4_raw")
            enough = middle
        except OSError:
            too_few = middle
    return enough


def _message(content: bytes) -> Message:
    """The values of each field: whole numbers, and bytes for all that has a length."""
    fields: Message = defaultdict(list)
    at = 0
    while at < len(content):
        key, at = _number(content, at)
        value, at = _number(content, at)
        field, has_length = key >> 3, key & 7 == 2
        fields[field].append(content[at : at + value] if has_length else value)
        at += value * has_length
    return fields


def _number(content: bytes, start: int) -> tuple[int, int]:
    """The number at `start`, written seven bits a byte, and where it ends."""
    last = next(at for at in range(start, len(content)) if content[at] < 0x80)
    return sum((byte & 0x7F) << 7 * n for n, byte in enumerate(content[start : last + 1])), last + 1
