"""Reading what Spark's own connectors wrote: through them, and without them."""

import pytest

from ditras_spark.base.errors import DataError
from ditras_spark.engines.local import LocalEngine
from ditras_spark.engines.spark import SparkEngine
from ditras_spark.inputs.locations import read_locations
from ditras_spark.preparation.options import PrepareOptions, partition_days
from ditras_spark.readers.files import Days
from tests.hadoop.lakes import only_delta, only_iceberg
from tests.readers.forms import read_records
from tests.small_town import manifest_of, stays_in

pytestmark = pytest.mark.hadoop

CALLS = "user STRING, tower STRING, time TIMESTAMP_NTZ, date DATE"
LIVE = [("ann", "A"), ("ann", "A"), ("bo", "B"), ("bo", "B")]
NINTH = partition_days(PrepareOptions(from_time="2024-01-09", to_time="2024-01-10"))
VECTORS = {"delta.enableDeletionVectors": "true"}
DELETE_FILES = {"write.delete.mode": "merge-on-read"}
SNAPSHOT_KEYS = {"delta": "version", "iceberg": "snapshot_id"}


def insert(*visits, days=(1, 9)):
    """In one file a partition, so that to delete a user leaves a part of each file."""
    rows = [
        f"('{user}', '{tower}', TIMESTAMP_NTZ '2024-01-{day:02} 08:00', DATE '2024-01-{day:02}')"
        for user, tower in visits
        for day in days
    ]
    return f"INSERT INTO $ SELECT /*+ COALESCE(1) */ * FROM VALUES {', '.join(rows)}"


ANN_AND_BO = insert(("ann", "A"), ("bo", "B"))
EVERYONE = insert(("ann", "A"), ("bo", "B"), ("erased", "A"))
ERASE = "DELETE FROM $ WHERE user = 'erased'"


def opened(engine, location, days=None):
    return read_records(engine, location, days or Days())


def by_path_and_name(table, days=None):
    locations = (table.folder, f"table:{table.name}")
    return [opened(SparkEngine(table.spark), location, days) for location in locations]


def rows_in(records):
    rows = records.read(["user", "tower"]).collected().to_pylist()
    return sorted(((row["user"], row["tower"]) for row in rows), key=str)


def assert_read_through_the_connector(table, expected):
    own = table.spark.table(table.name).select("user", "tower").collect()
    assert sorted(map(tuple, own), key=str) == expected
    for records in by_path_and_name(table):
        assert records.snapshot["reader"] == "connector"
        assert rows_in(records) == expected


def assert_read_every_way(table, expected):
    assert_read_through_the_connector(table, expected)
    assert rows_in(opened(LocalEngine(), table.folder)) == expected


@only_delta
def test_deletion_vectors_need_the_connector_until_they_are_purged(lake):
    table = lake.table(CALLS, "date", VECTORS)
    table.run(EVERYONE, ERASE)
    assert list(table.folder.rglob("deletion_vector_*.bin"))
    assert_read_through_the_connector(table, LIVE)
    with pytest.raises(DataError, match=r"deletion vectors.*connector.*REORG"):
        opened(LocalEngine(), table.folder)
    table.run("REORG TABLE $ APPLY (PURGE)")
    assert rows_in(opened(LocalEngine(), table.folder)) == LIVE


@only_iceberg
@pytest.mark.parametrize(("version", "files"), [(2, "*-deletes.parquet"), (3, "*.puffin")])
def test_delete_files_need_the_connector_until_they_are_compacted(lake, version, files):
    table = lake.table(CALLS, "date", DELETE_FILES | {"format-version": version})
    table.run(EVERYONE, ERASE)
    assert list(table.folder.rglob(files))
    assert_read_through_the_connector(table, LIVE)
    with pytest.raises(DataError, match=r"delete files.*rewrite_data_files.*delete-file-threshold"):
        opened(LocalEngine(), table.folder)
    options = "options => map('delete-file-threshold', '1')"
    table.run(f"CALL lake.system.rewrite_data_files(table => '$', {options})")
    assert rows_in(opened(LocalEngine(), table.folder)) == LIVE


def test_columns_that_swapped_names_or_were_made_anew_are_followed(lake):
    """Nothing is written after the swap, so Iceberg's last snapshot has the old names."""
    if lake.format == "delta":
        table = lake.table(CALLS, "tower", {"delta.columnMapping.mode": "name"})
    else:  # Iceberg gives no column the name of another's partition
        table = lake.table(CALLS, "date")
    table.run(ANN_AND_BO)
    for old, new in (("tower", "spare"), ("user", "tower"), ("spare", "user")):
        table.run(f"ALTER TABLE $ RENAME COLUMN {old} TO {new}")
    assert_read_every_way(table, [row[::-1] for row in LIVE])
    table.run("ALTER TABLE $ DROP COLUMN tower", "ALTER TABLE $ ADD COLUMN tower STRING FIRST")
    table.run(insert(("cy", "C"), days=[1]))
    assert_read_every_way(table, [*[("A", None)] * 2, *[("B", None)] * 2, ("C", "cy")])


def test_changed_partitions_keep_their_rows(lake):
    table = lake.table(CALLS, "date")
    table.run(insert(("ann", "A")))
    if lake.format == "iceberg":
        table.run("ALTER TABLE $ REPLACE PARTITION FIELD date WITH hours(time)")
        table.run("ALTER TABLE $ ADD PARTITION FIELD user")
    else:
        table.run("CREATE OR REPLACE TABLE $ USING delta PARTITIONED BY (user) AS SELECT * FROM $")
    table.run(insert(("bo", "B")))
    assert_read_every_way(table, LIVE)
    for records in by_path_and_name(table, NINTH):
        assert rows_in(records) == LIVE[::2]


@only_delta
def test_deltas_newer_features_are_read_without_the_connector(lake):
    features = {
        "delta.columnMapping.mode": "id",
        "delta.checkpointPolicy": "v2",
        "delta.checkpointInterval": 1,
        "delta.enableChangeDataFeed": "true",
        "delta.enableRowTracking": "true",
    }
    table = lake.table(CALLS, properties=features)
    table.run(EVERYONE, ERASE)
    assert list(table.folder.glob("_delta_log/_sidecars/*"))
    assert_read_every_way(table, LIVE)


@only_iceberg
def test_iceberg_is_read_where_its_main_branch_stands(lake):
    table = lake.table(CALLS)
    table.run(ANN_AND_BO, insert(("undone", "A")))
    first = next(iter(table.commits()))
    table.run(f"CALL lake.system.rollback_to_snapshot('$', {first})")
    table.run("ALTER TABLE $ CREATE BRANCH trial")
    table.run(insert(("tried", "A"), days=[1]).replace("$", "$.branch_trial"))
    assert_read_every_way(table, LIVE)
    branch = opened(SparkEngine(lake.spark), f"table:{table.name}.branch_trial")
    assert (rows_in(branch), branch.snapshot) == ([*LIVE, ("tried", "A")], None)


def test_the_recorded_snapshot_is_read_whatever_is_committed_meanwhile(lake):
    table = lake.table(CALLS)
    table.run(ANN_AND_BO)
    *_, current = table.commits()
    both = by_path_and_name(table)
    table.run(insert(("late", "A")))
    for records in both:
        assert records.snapshot[SNAPSHOT_KEYS[lake.format]] == current
        assert rows_in(records) == LIVE


def test_files_of_other_dates_are_never_opened(lake):
    table = lake.table(CALLS, "date")
    table.run(insert(("ann", "A"), ("bo", "B"), days=(8, 9)))  # too close to tell by the time
    (file,) = table.folder.rglob("date=2024-01-08/*.parquet")
    file.unlink()
    (folder,) = table.folder.rglob("date=2024-01-09")
    for records in (*by_path_and_name(table, NINTH), opened(SparkEngine(lake.spark), folder)):
        assert rows_in(records) == LIVE[::2]


def test_prepare_goes_by_the_time_and_records_a_named_tables_snapshot(lake, ditras, tmp_path):
    """`date` is no partition here, and says nothing of when a call was made."""
    calls = lake.table(CALLS, properties=VECTORS if lake.format == "delta" else DELETE_FILES)
    calls.run(EVERYONE.replace("DATE '2024", "DATE '2019"), ERASE)
    towers = lake.table("tower STRING, x DOUBLE, y DOUBLE")
    towers.run("INSERT INTO $ VALUES ('A', 0, 0), ('B', 500, 0)")
    assert list(read_locations(lake.spark, towers.folder)["x"]) == [0, 500]
    inputs = ["--events", f"table:{calls.name}", "--locations", f"table:{towers.name}"]
    ditras("prepare", *inputs, "--time-col", "time", "--from", "2024-01-09", "--out", tmp_path)
    assert stays_in(tmp_path)[["user_id", "x"]].to_numpy().tolist() == [["ann", 0], ["bo", 500]]
    snapshot = manifest_of(tmp_path)["snapshot"]
    *_, current = calls.commits()
    assert snapshot[SNAPSHOT_KEYS[lake.format]] == current
    assert (snapshot["format"], snapshot["name"]) == (lake.format, calls.name)
    assert snapshot["table"].removeprefix("file:") == str(calls.folder)
