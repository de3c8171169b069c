"""Numba's cache files with a checksum each, so that a damaged one counts as missing.

Catching errors would not do: garbled machine code loads without any, and then crashes or miscounts.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xxhash
from numba.core.caching import IndexDataCacheFile

_CHECKSUM_BYTES = 8


def check_cache_files(dispatcher: Any) -> None:
    """Makes a cached kernel compile again, and store the result, if its files are damaged."""
    if cache := getattr(dispatcher, "_cache", None):  # none under NUMBA_DISABLE_JIT
        cache._cache_file.__class__ = _CheckedFiles


class _CheckedFiles(IndexDataCacheFile):
    """The checksum follows the pickles, where Numba's own reading does not notice it."""

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only costs the next run its time
            super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # A new index reuses the names of data files, which may still hold another signature.
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None

    def _load_index(self) -> Any:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue())
            file.write(xxhash.xxh64_digest(content.getvalue()))


def _is_whole(file: str) -> bool:
    try:
        content = Path(file).read_bytes()
    except OSError:
        return False
    return xxhash.xxh64_digest(content[:-_CHECKSUM_BYTES]) == content[-_CHECKSUM_BYTES:]
