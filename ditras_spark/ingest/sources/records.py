"""Records from files or from a catalog table, as one Spark table."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import with_progress
from ditras_spark.base.session import with_properties
from ditras_spark.ingest.file_options import FileOptions
from ditras_spark.ingest.sniff.formats import format_of, read_start
from ditras_spark.ingest.sniff.layout import Layout
from ditras_spark.ingest.sniff.text_files import SNIFFED_BYTES, TextFile, sniff_text, usable_files
from ditras_spark.ingest.sources.catalog import open_table
from ditras_spark.ingest.sources.columnar_records import (
    ColumnarFile,
    read_columnar_files,
    sniff_columnar,
    with_names,
)
from ditras_spark.ingest.sources.failures import read_failures_explained
from ditras_spark.ingest.sources.files import catalog_table
from ditras_spark.ingest.sources.gpx_records import GpxFile, read_gpx_files
from ditras_spark.ingest.sources.lakes.logged_values import with_logged_values
from ditras_spark.ingest.sources.lakes.tables import Source
from ditras_spark.ingest.sources.partitions import Days
from ditras_spark.ingest.sources.path_columns import (
    users_by_file,
    users_by_pattern,
    with_file_values,
    with_partition_columns,
)
from ditras_spark.ingest.sources.record_table import USER_IN_PATH, RecordTable
from ditras_spark.ingest.sources.snapshots import open_source
from ditras_spark.ingest.sources.text_records import read_text_files
from ditras_spark.ingest.sources.unions import united
from ditras_spark.storage.paths import REQUEST_THREADS, StoragePath

# Must be in force for as long as records are read from files.
SCAN_PROPERTIES = {
    "spark.sql.caseSensitive": "true",  # or unused columns `A` and `a` would clash
    "spark.sql.legacy.javaCharsets": "true",  # Spark 4 otherwise refuses code pages
    "spark.sql.legacy.parquet.nanosAsLong": "true",
}

_FILES_TRIED_FOR_LAYOUT = 8
_CURES = {"zip": "Unpack it", "spreadsheet": "Save it as CSV"}

File = TextFile | ColumnarFile | GpxFile


def read_records(
    spark: SparkSession, location: str, options: FileOptions, days: Days
) -> RecordTable:
    """The records at a path, a glob or `table:NAME`, skipping partitions outside `days`."""
    if name := catalog_table(location):
        return RecordTable(open_table(spark, name, days), location)
    source = open_source(spark, location, days)
    if source.frame is not None:
        return RecordTable(source.frame, location, snapshot=source.snapshot)
    paths = source.files
    if not paths:
        window = "" if days == Days() else " for the days of --from and --to"
        raise DataError(f"{location} is empty: it has no data files{window}. Check the path.")
    # By default Spark looks up each file in a task of its own.
    tasks = str(2 * spark.sparkContext.defaultParallelism)
    listing = {"spark.sql.sources.parallelPartitionDiscovery.parallelism": tasks}
    with read_failures_explained(location), with_properties(spark, listing):
        files = [_as_current(file, source) for file in _sniffed(paths, options)]
        frame = united(_frames(spark, files, location))
    held = [file.path for file in files]
    frame = with_logged_values(frame, [f for f in files if isinstance(f, ColumnarFile)], source)
    values = {}
    if options.user_from_path:
        values[USER_IN_PATH] = users_by_pattern(held, options.user_from_path)
    elif isinstance(files[0], GpxFile):
        values[USER_IN_PATH] = users_by_file(held)
    frame = with_file_values(frame, held, values)
    if not source.values:
        frame = with_partition_columns(frame, paths[0])
    forms = {file.form: file.path for file in files if not isinstance(file, GpxFile)}
    nested = dict.fromkeys(name for form in forms for name in form.nested)
    is_text = not isinstance(files[0], ColumnarFile)
    return RecordTable(
        frame, location, is_text, len(paths), _crs(files), (*nested,), source.snapshot
    )


def _as_current(file: File, source: Source) -> File:
    return with_names(file, source.current_name) if isinstance(file, ColumnarFile) else file


def _sniffed(paths: Sequence[StoragePath], options: FileOptions) -> list[File]:
    usual = _usual_layout(paths, options)
    with ThreadPoolExecutor(REQUEST_THREADS) as pool:
        sniffing = pool.map(lambda path: _sniff(path, options, usual), paths)
        return list(with_progress(sniffing, len(paths), "files"))


def _usual_layout(paths: Sequence[StoragePath], options: FileOptions) -> Layout | None:
    """To check that a file has a known layout takes far less time than to find its own."""
    for path in paths[:_FILES_TRIED_FOR_LAYOUT] if len(paths) > _FILES_TRIED_FOR_LAYOUT else []:
        with suppress(DataError):
            file = _sniff(path, options, None)
            if not isinstance(file, TextFile):
                return None
            if file.layout:
                return file.layout
    return None


def _sniff(path: StoragePath, options: FileOptions, usual: Layout | None) -> File:
    if path.name.endswith(".parquet"):
        return sniff_columnar(path, "parquet")
    start, compression = read_start(path, SNIFFED_BYTES)
    kind = format_of(path, start)
    if kind == "text":
        return sniff_text(path, start, compression, options, usual)
    if kind == "gpx":
        return GpxFile(path)
    if kind in ("parquet", "orc") and not compression:
        return sniff_columnar(path, kind)
    cure = _CURES.get("zip" if compression else kind, "Give records as CSV, JSON Lines or Parquet")
    raise DataError(f"{path} is a {'compressed ' * bool(compression)}{kind} file. {cure}.")


def _frames(spark: SparkSession, files: list[File], source: str) -> list[DataFrame]:
    columnar = [file for file in files if isinstance(file, ColumnarFile)]
    tracks = [file for file in files if isinstance(file, GpxFile)]
    texts = usable_files([file for file in files if isinstance(file, TextFile)])
    examples = [kind[0].path for kind in (columnar, tracks, texts) if kind]
    if not examples:
        raise DataError(f"{source} is empty: it holds no records.")
    if len(examples) > 1:
        raise DataError(
            f"{examples[0]} and {examples[1]} differ in format. Choose one kind with a pattern, "
            "as in --events 'folder/**/*.parquet'."
        )
    if tracks:
        return read_gpx_files(spark, tracks)
    return read_columnar_files(spark, columnar) if columnar else read_text_files(spark, texts)


def _crs(files: list[File]) -> dict[str, str | None]:
    declared = {file.form.crs: file.path for file in files if isinstance(file, ColumnarFile)}
    declared.pop((), None)
    if len(declared) > 1:
        first, second, *_ = declared.values()
        raise DataError(f"{first} and {second} differ in their CRS. Save them in the same one.")
    return dict(next(iter(declared), ()))
