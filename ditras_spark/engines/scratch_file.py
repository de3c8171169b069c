"""Batches set aside on disk, and read again through memory that the system may take back."""

import mmap
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import pyarrow as pa

from ditras_spark.base.errors import DitrasError


@contextmanager
def room_explained(kind: type[Exception] = OSError) -> Iterator[None]:
    try:
        yield
    except kind as error:
        raise DitrasError(
            f"Rows cannot be set aside in {tempfile.gettempdir()} ({error}). Make room there, or "
            "set TMPDIR to a folder on a larger disk."
        ) from error


class ScratchFile:
    """The file has no name, so not even a killed process leaves it behind."""

    def __init__(self, schema: pa.Schema) -> None:
        self._schema = schema
        self._file = tempfile.TemporaryFile(prefix="ditras-")  # noqa: SIM115
        self._lock = threading.Lock()

    def add(self, batch: pa.RecordBatch) -> slice:
        """Returns where it lies. Any thread may call this."""
        content = batch.cast(self._schema).serialize()
        with self._lock, room_explained():
            start = self._file.tell()
            self._file.write(content)
            self._file.flush()
        return slice(start, start + content.size)

    def mapped(self, places: Sequence[slice]) -> pa.Table:
        """Those batches, which outlive `close`."""
        if not places:
            return self._schema.empty_table()
        content = pa.py_buffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))
        batches = [pa.ipc.read_record_batch(content[place], self._schema) for place in places]
        return pa.Table.from_batches(batches, self._schema)

    def close(self) -> None:
        with suppress(OSError):  # it would try a failed write again
            self._file.close()
