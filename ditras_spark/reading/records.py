"""Records from files or from a catalog table, as one Spark table."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ditras_spark.base.errors import DataError
from ditras_spark.base.frames import to_spark
from ditras_spark.reading.catalog import open_table
from ditras_spark.reading.columnar_records import read_orc, read_parquet
from ditras_spark.reading.failures import read_failures_explained
from ditras_spark.reading.files import catalog_table, data_files
from ditras_spark.reading.formats import Format, format_of
from ditras_spark.reading.options import FileOptions
from ditras_spark.reading.partitions import Days
from ditras_spark.reading.record_table import FILE, USER_IN_PATH, RecordTable
from ditras_spark.reading.text_records import read_text_files, sniff_text
from ditras_spark.storage.paths import StoragePath

_SNIFFING_THREADS = 16  # an object store answers slowly, but many requests at once
_PARTITION_KEY = re.compile(r"/([A-Za-z]\w*)=[^/]*(?=/)")


def read_records(
    spark: SparkSession, location: str, options: FileOptions, days: Days
) -> RecordTable:
    """The records at a path, a glob or `table:NAME`, skipping partitions outside `days`."""
    if name := catalog_table(location):
        return RecordTable(open_table(spark, name, days), location)
    files = data_files(spark, location, days.may_be_in)
    if not files:
        window = "" if days == Days() else " for the days of --from and --to"
        raise DataError(f"{location} is empty: it has no data files{window}. Check the path.")
    kind = _one_format(files)
    with read_failures_explained(location):
        frame = _read(spark, files, kind, options, location)
    frame = _with_partition_columns(frame, files[0])
    if options.user_from_path:
        frame = _with_user_in_path(frame, files, options.user_from_path)
    return RecordTable(frame, location, untyped=kind == "text", files=len(files))


def _one_format(files: Sequence[StoragePath]) -> Format:
    def format_of_file(file: StoragePath) -> Format:
        return "parquet" if file.name.endswith(".parquet") else format_of(file, file.read_bytes(16))

    with ThreadPoolExecutor(_SNIFFING_THREADS) as pool:
        examples = dict(zip(pool.map(format_of_file, files), files, strict=True))
    for kind, file in examples.items():
        if kind not in ("text", "parquet", "orc"):
            cure = "Unpack it" if kind == "zip" else "Give records as CSV, JSON Lines or Parquet"
            raise DataError(f"{file} is a {kind} file. {cure}.")
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise DataError(
            f"{first} and {second} differ in format. Choose one kind with a pattern, as in "
            "--events 'folder/**/*.parquet'."
        )
    return next(iter(examples))


def _read(
    spark: SparkSession, files: list[StoragePath], kind: Format, options: FileOptions, source: str
) -> DataFrame:
    if kind != "text":
        return (read_parquet if kind == "parquet" else read_orc)(spark, files)
    with ThreadPoolExecutor(_SNIFFING_THREADS) as pool:
        sniffed = list(filter(None, pool.map(lambda file: sniff_text(file, options), files)))
    if not sniffed:
        raise DataError(f"{source} is empty: it holds no records.")
    frames = read_text_files(spark, sniffed)
    return reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), frames)


def _with_partition_columns(frame: DataFrame, file: StoragePath) -> DataFrame:
    """A folder such as `user=7` gives a column, as text so that `007` stays as it is."""
    present = {name.lower() for name in frame.columns}
    keys = [key for key in _PARTITION_KEY.findall(file.uri) if key.lower() not in present]
    for key in keys:
        value = F.regexp_extract(FILE, f"/{key}=([^/]*)/", 1)
        for _ in ("as a URI", "as a folder's name"):
            escaped = F.regexp_replace(value, r"%(?![0-9A-Fa-f]{2})", "%25")
            value = F.url_decode(F.replace(escaped, F.lit("+"), F.lit("%2B")))
        known = F.when(value != "__HIVE_DEFAULT_PARTITION__", value)
        frame = frame.withColumn(key, known.alias(key, metadata={"untyped": True}))
    return frame


def _with_user_in_path(frame: DataFrame, files: list[StoragePath], pattern: str) -> DataFrame:
    spark = frame.sparkSession
    hadoop_path = spark._jvm.org.apache.hadoop.fs.Path  # type: ignore[union-attr]
    uris = [hadoop_path(file.uri).toUri().toString() for file in files]
    table = pd.DataFrame({FILE: uris, USER_IN_PATH: [_user_in(file, pattern) for file in files]})
    # Spark writes a URI with no host in either of two ways.
    spellings = [
        table[FILE].str.replace(r":/(//)?(?!/)", s, n=1, regex=True) for s in (":/", ":///")
    ]
    both = pd.concat([table.assign(**{FILE: spelling}) for spelling in spellings]).drop_duplicates()
    users = to_spark(spark, both, pa.schema([(FILE, pa.string()), (USER_IN_PATH, pa.string())]))
    return frame.join(F.broadcast(users), on=FILE, how="left")


def _user_in(file: StoragePath, pattern: str) -> str:
    """The last match counts, so that folders above the data do not."""
    matches = list(re.finditer(pattern, str(file)))
    user = matches[-1][1 if matches[-1].re.groups else 0] if matches else None
    if not user:
        raise DataError(
            f"--user-from-path '{pattern}' finds no user in {file}. Mend the pattern, or leave "
            "the file out of --events."
        )
    return user
