"""Tables that the formats' own libraries wrote, changed and compacted."""

import json
import shutil
import sys
from datetime import datetime
from pathlib import Path

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.transforms import DayTransform
from pyiceberg.typedef import Record

from ditras_spark import DataError, read_locations
from ditras_spark.engines.local import LocalEngine
from ditras_spark.engines.spark import SparkEngine
from ditras_spark.inputs.ties import read_ties
from ditras_spark.preparation.options import PrepareOptions, partition_days
from ditras_spark.readers.files import Days
from tests.readers.forms import read_records
from tests.small_town import manifest_of, stays_in

SECOND_DAY = partition_days(PrepareOptions(from_time="2024-01-02", to_time="2024-01-03"))
LIVE = [("ann", 1, "A"), ("ann", 2, "A"), ("bo", 1, "B"), ("bo", 2, "B")]


def calls(*rows):
    users, days, towers = zip(*rows, strict=True)
    times = [datetime(2024, 1, day, 8) for day in days]
    dates = [time.date() for time in times]
    return pa.table({"user": users, "time": times, "tower": towers, "date": dates})


def read(location, days=None, spark=None):
    engine = SparkEngine(spark) if spark else LocalEngine()
    records = read_records(engine, location, days or Days())
    rows = records.read(["user", "date", "tower"]).collected().to_pylist()
    return sorted((row["user"], int(str(row["date"])[-2:]), row["tower"]) for row in rows), records


@pytest.fixture
def delta(tmp_path):
    path = tmp_path / "calls"
    for user in ("ann", "bo", "erased"):
        rows = calls((user, 1, "A"), (user, 2, "A"))
        deltalake.write_deltalake(path, rows, mode="append", partition_by=["date"])
    table = deltalake.DeltaTable(path)
    table.delete("user = 'erased'")
    table.create_checkpoint()
    table.update(predicate="user = 'bo'", new_values={"tower": "B"})
    table.optimize.compact()
    return path


@pytest.fixture
def iceberg(tmp_path):
    catalog = SqlCatalog("lake", uri=f"sqlite:///{tmp_path}/db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("operator")
    table = catalog.create_table("operator.calls", calls(LIVE[0]).schema)
    with table.update_spec() as spec:
        spec.add_field("time", DayTransform(), "time_day")
    for user in ("ann", "bo", "erased"):
        table.append(calls((user, 1, "A"), (user, 2, "A")))
    table.delete("user = 'erased'")
    table.overwrite(calls(*LIVE[2:]), "user = 'bo'")
    table.overwrite(table.scan().to_arrow())  # compacts
    return table


def folder_of(iceberg):
    return Path(iceberg.location().removeprefix("file://"))


def test_delta_is_read_at_its_snapshot_from_any_path_into_it(delta):
    rows, records = read(delta)
    assert (rows, records.files) == (LIVE, 2)
    assert records.snapshot["version"] == deltalake.DeltaTable(delta).version() == 5
    assert read(delta / "**/*.parquet")[0] == LIVE
    assert read(delta / "date=2024-01-02")[0] == LIVE[1::2]
    rows, records = read(delta, SECOND_DAY)
    assert (rows, records.files) == (LIVE[1::2], 1)
    with pytest.raises(DataError, match="takes in the Delta table"):
        read(delta.parent)


def test_delta_is_read_through_hadoop_from_its_last_checkpoint(spark, delta):
    for version in range(3):
        (delta / f"_delta_log/{version:020}.json").write_text("must not be read")
    spark._jsc.hadoopConfiguration().set(
        "fs.viewfs.mounttable.delta.link./d", delta.parent.as_uri()
    )
    assert read("viewfs://delta/d/calls", spark=spark)[0] == LIVE


def commit(delta, *actions):
    version = deltalake.DeltaTable(delta).version() + 1
    (delta / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_deletion_vectors_are_refused_only_where_a_live_file_has_one(delta):
    table = deltalake.DeltaTable(delta)
    table.alter.add_feature(deltalake.TableFeatures.DeletionVectors, True)
    assert read(delta)[0] == LIVE
    path = min(pa.table(table.get_add_actions())["path"].to_pylist())
    file = {"path": path, "partitionValues": {"date": "2024-01-01"}, "size": 1, "dataChange": True}
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": 34}
    marked = file | {"modificationTime": 1, "deletionVector": vector | {"cardinality": 1}}
    commit(delta, {"remove": file}, {"add": marked})
    with pytest.raises(DataError, match=r"deletion vectors.*connector.*REORG"):
        read(delta)
    assert read(delta, SECOND_DAY)[0] == LIVE[1::2]


def test_delta_columns_go_by_their_current_names(tmp_path):
    mapped = {"delta.columnMapping.mode": "name"}
    deltalake.write_deltalake(tmp_path, calls(*LIVE), partition_by=["date"], configuration=mapped)
    assert "user" not in pq.read_schema(next(tmp_path.rglob("part-*"))).names
    assert read(tmp_path)[0] == LIVE
    assert read(tmp_path, SECOND_DAY)[0] == LIVE[1::2]


def rewrite_files(delta, change):
    for file in delta.rglob("part-*"):
        pq.write_table(change(pq.ParquetFile(file).read()), file)


def with_names_swapped(table):
    """Those of the first two columns. Their field ids stay."""
    first, second, *others = table.schema
    fields = [first.with_name(second.name), second.with_name(first.name), *others]
    return pa.table(table.columns, schema=pa.schema(fields))


def test_delta_in_mode_id_goes_by_field_ids(tmp_path):
    mapped = {"delta.columnMapping.mode": "id"}
    rows = calls(*LIVE).select(["user", "tower", "time", "date"])
    deltalake.write_deltalake(tmp_path / "calls", rows, partition_by=["date"], configuration=mapped)
    towers = pa.table({"x": [1.0, 2.0], "y": [30.0, 40.0], "id": ["A", "B"]})
    deltalake.write_deltalake(tmp_path / "towers", towers, configuration=mapped)
    rewrite_files(tmp_path, with_names_swapped)
    assert read(tmp_path / "calls")[0] == LIVE
    assert list(read_locations(None, tmp_path / "towers")["x"]) == [1, 2]

    rewrite_files(tmp_path, lambda table: pa.table(table.to_pydict()))
    with pytest.raises(DataError, match=r"towers maps its columns by field id.* has none"):
        read_locations(None, tmp_path / "towers")


def test_a_delta_partition_has_the_logs_value_whatever_its_file_holds(tmp_path):
    deltalake.write_deltalake(tmp_path, calls(*LIVE), partition_by=["user"])
    file = next(tmp_path.glob("user=ann/part-*"))
    pq.write_table(pq.ParquetFile(file).read().append_column("user", [["old", None]]), file)
    assert read(tmp_path)[0] == LIVE


def test_a_delta_partition_keeps_a_name_that_another_column_is_stored_under(tmp_path):
    mapped = {"delta.columnMapping.mode": "name"}
    towers = pa.table({"id": ["A", "B"], "x": [1, 2], "y": [30, 40]})
    deltalake.write_deltalake(tmp_path, towers, partition_by=["x"], configuration=mapped)
    y = deltalake.DeltaTable(tmp_path).schema().fields[2]
    log = tmp_path / f"_delta_log/{0:020}.json"
    log.write_text(log.read_text().replace(y.metadata["delta.columnMapping.physicalName"], "x"))
    rewrite_files(tmp_path, lambda table: table.rename_columns([table.column_names[0], "x"]))
    locations = read_locations(None, tmp_path)
    assert locations[["x", "y"]].to_numpy().tolist() == [[1, 30], [2, 40]]


def test_ties_in_a_lake_table_have_its_columns(tmp_path):
    rows = pa.table({"user_id": [1, 2], "other_id": [3, 4], "calls": [50, 60]})
    deltalake.write_deltalake(tmp_path, rows, partition_by=["user_id"])
    ties = read_ties(None, tmp_path)
    pairs = [sorted(ties.ids.take(pair).to_pylist()) for pair in ties.pairs]
    assert sorted(pairs) == [["1", "3"], ["2", "4"]]


def migrated(folder, old, new, column):
    """Partitioned by `column`, which the file of the `old` rows lacks, as Hive's files do."""
    catalog = SqlCatalog("lake", uri=f"sqlite:///{folder}/db", warehouse=folder.as_uri())
    catalog.create_namespace("hive")
    table = catalog.create_table("hive.migrated", new.schema)
    table.update_spec().add_identity(column).commit()
    table.append(new)
    file = folder / "from-hive.parquet"
    pq.write_table(old.drop_columns(column), file)
    value = old[column][0]
    listed = DataFile.from_args(
        content=DataFileContent.DATA,
        file_path=file.as_uri(),
        file_format=FileFormat.PARQUET,
        partition=Record(getattr(value, "value", value.as_py())),
        record_count=len(old),
        file_size_in_bytes=file.stat().st_size,
    )
    mapping = {"schema.name-mapping.default": table.schema().name_mapping.model_dump_json()}
    with table.transaction() as change:
        change.set_properties(mapping)
        with change.update_snapshot().fast_append() as append:
            append.append_data_file(listed)
    return folder_of(table)


@pytest.mark.parametrize(
    ("column", "users"), [("user", ["007", "bo"]), ("user", [7, 8]), ("time", [7, 8])]
)
def test_an_iceberg_partition_is_filled_in_file_by_file(engine, tmp_path, column, users):
    old, new = calls((users[0], 1, "A")), calls((users[1], 2, "B"))
    folder = migrated(tmp_path, old, new, column)
    rows = read(folder, spark=engine.spark)[1].read(old.column_names).collected().sort_by("tower")
    assert rows.to_pylist() == [*old.to_pylist(), *new.to_pylist()]


def test_so_it_is_in_locations(tmp_path):
    old = pa.table({"id": [7], "x": [700.0], "y": [0.0]})
    new = pa.table({"id": [8], "x": [800.0], "y": [0.0]})
    locations = read_locations(None, migrated(tmp_path, old, new, "id"))
    assert locations[["location_id", "x"]].to_numpy().tolist() == [[7, 700], [8, 800]]


def test_iceberg_is_read_at_its_snapshot_from_any_path_into_it(iceberg, tmp_path):
    folder = folder_of(iceberg)
    rows, records = read(folder)
    assert (rows, records.snapshot["snapshot_id"]) == (LIVE, iceberg.current_snapshot().snapshot_id)
    for below in ("data", "data/*/*.parquet"):
        assert read(folder / below)[0] == LIVE
    rows, records = read(folder, SECOND_DAY)
    assert (rows, records.files) == (LIVE[1::2], 1)
    (earlier,) = folder.glob("metadata/00002-*.metadata.json")
    assert read(earlier)[0] == LIVE[:2]
    assert read(shutil.move(folder, tmp_path / "moved"))[0] == LIVE


def test_iceberg_columns_go_by_their_numbers(engine, iceberg):
    for old, new in (("tower", "spare"), ("user", "tower"), ("spare", "user")):
        iceberg.update_schema().rename_column(old, new).commit()
    assert read(folder_of(iceberg), spark=engine.spark)[0] == sorted(row[::-1] for row in LIVE)


def test_iceberg_is_refused_with_a_doubtful_snapshot(iceberg):
    folder = folder_of(iceberg)
    newest = max(folder.glob("metadata/*.metadata.json"))
    shutil.copy(newest, newest.with_name(f"{newest.name[:5]}-failed.metadata.json"))
    with pytest.raises(DataError, match=r"no single newest.*table:NAME"):
        read(folder)


def test_a_missing_library_is_named_with_its_install_command(delta, iceberg, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.setitem(sys.modules, "pyiceberg.table", None)
    for path, extra in ((delta, "delta"), (folder_of(iceberg), "iceberg")):
        with pytest.raises(DataError, match=rf"pip install '\.\[{extra}\]'"):
            read(path)


def test_only_the_committed_files_of_a_streaming_sink_count(spark, tmp_path):
    source, sink = tmp_path / "in", tmp_path / "sink"
    source.mkdir()
    for number, row in enumerate(LIVE):
        pq.write_table(calls(row), source / f"{number}.parquet")
    spark.conf.set("spark.sql.streaming.fileSink.log.compactInterval", "3")
    stream = spark.readStream.schema(spark.read.parquet(str(source)).schema)
    batches = stream.option("maxFilesPerTrigger", 1).parquet(str(source))
    writer = batches.writeStream.trigger(availableNow=True)
    writer.start(str(sink), checkpointLocation=str(tmp_path / "state")).awaitTermination()
    pq.write_table(calls(("uncommitted", 1, "A")), sink / "part-00000-failed.parquet")
    (sink / "_spark_metadata/0").unlink()
    rows, records = read(sink / "*.parquet")
    assert (rows, records.snapshot["batch"]) == (LIVE, 3)


def test_hudi_is_refused_but_not_a_text_file_in_its_folder(tmp_path):
    for name in (".hoodie", "2024"):
        (tmp_path / name).mkdir()
    pq.write_table(calls(*LIVE), tmp_path / "2024/f.parquet")
    with pytest.raises(DataError, match=r"Hudi table.*table:NAME"):
        read(tmp_path / "2024/*")
    (tmp_path / "towers.csv").write_text("id,x,y\n1,0,0")
    assert len(read_locations(None, tmp_path / "towers.csv")) == 1


def test_prepare_leaves_erased_rows_out_and_records_the_snapshot(on_engine, delta, tmp_path):
    towers = pa.table({"tower": ["A", "B", "C"], "x": [0, 500, 900], "y": [0] * 3})
    deltalake.write_deltalake(tmp_path / "towers", towers, partition_by=["tower"])
    deltalake.DeltaTable(tmp_path / "towers").delete("tower = 'C'")
    on_engine(
        "prepare", "--events", delta, "--locations", tmp_path / "towers", "--out", tmp_path / "o"
    )
    assert stays_in(tmp_path / "o")[["user_id", "x"]].to_numpy().tolist() == [
        ["ann", 0],
        ["bo", 500],
    ]
    manifest = manifest_of(tmp_path / "o")
    assert manifest["counts"]["locations"] == 2
    snapshot = {"format": "delta", "table": str(delta), "version": 5, "reader": "deltalake"}
    assert manifest["snapshot"] == snapshot
