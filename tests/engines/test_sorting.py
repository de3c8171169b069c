import numpy as np
import pyarrow as pa
import pytest

from ditras_spark.engines import scratch, sorting
from ditras_spark.engines.local import LocalTable


@pytest.mark.parametrize("bytes_in_memory", [2**30, 1000])
@pytest.mark.parametrize("key_type", [pa.int64(), pa.string()])
def test_grouping_loses_no_row_and_splits_no_key(monkeypatch, bytes_in_memory, key_type):
    monkeypatch.setattr(scratch, "MOST_BYTES_IN_MEMORY", bytes_in_memory)
    monkeypatch.setattr(sorting, "_BYTES_PER_BATCH", 2000)
    monkeypatch.setattr(sorting, "_BYTES_PER_PARTITION", 9000)
    keys = np.random.default_rng(0).zipf(1.5, 5000) % 300
    rows = pa.table({"key": pa.array(keys).cast(key_type), "row": range(len(keys))})
    with LocalTable.of(rows, 7).kept() as kept:
        grouped = kept.grouped("key")
    parts = [
        pa.Table.from_batches(part(), rows.schema)["key"].to_pandas() for part in grouped.partitions
    ]
    assert len(parts) > 3
    assert sum((part != part.shift()).sum() for part in parts) == len(set(keys))
    assert grouped.collected().sort_by("row").equals(rows)
