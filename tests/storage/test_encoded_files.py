import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ditras_spark.storage import encoded_files
from ditras_spark.storage.paths import storage_path


def test_large_output_is_cut_into_whole_files(monkeypatch):
    monkeypatch.setattr(encoded_files, "_ROWS_PER_GROUP", 1000)
    monkeypatch.setattr(encoded_files, "_BYTES_PER_FILE", 20_000)
    table = pa.table({"user_id": np.random.default_rng(0).integers(0, 2**60, 10_500)})
    lines = encoded_files._encoded_files(table.to_batches(max_chunksize=300))
    files = [line["file"].view(pa.binary())[0].as_py() + b"1" for line in lines]
    assert len(files) > 3
    assert pa.concat_tables(pq.read_table(pa.BufferReader(file)) for file in files).equals(table)


def test_tasks_with_several_files_or_none_are_stored(spark, tmp_path):
    def all_but_the_first_task(batches):
        encoded_files._ROWS_PER_GROUP = encoded_files._BYTES_PER_FILE = 1
        try:
            for batch in batches:
                yield from (batch.slice(row, 1) for row in range(3) if batch["id"][0].as_py())
        finally:
            encoded_files._ROWS_PER_GROUP, encoded_files._BYTES_PER_FILE = usual

    usual = encoded_files._ROWS_PER_GROUP, encoded_files._BYTES_PER_FILE
    folder = storage_path(spark, tmp_path / "table")
    assert encoded_files.write_mapped(spark.range(0, 6, 1, 2), all_but_the_first_task, folder) == 3
    assert len(folder.files()) == 3
    assert sorted(pd.read_parquet(str(folder))["id"]) == [3, 4, 5]
