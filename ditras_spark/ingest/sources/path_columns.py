"""Columns that come from the path of a record's file."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.errors import DataError
from ditras_spark.base.frames import to_spark
from ditras_spark.base.logs import log
from ditras_spark.ingest.sources.record_table import FILE, column_named
from ditras_spark.storage.paths import StoragePath

_PARTITION_KEY = re.compile(r"/([A-Za-z]\w*)=[^/]*(?=/)")
_NEEDS_NO_ESCAPES = re.compile(r"[\w/:.=-]*", re.ASCII)


def with_partition_columns(frame: DataFrame, file: StoragePath) -> DataFrame:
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


def with_file_values(
    frame: DataFrame, files: Sequence[StoragePath], values: Mapping[str, Sequence[str | None]]
) -> DataFrame:
    """Adds columns of text that have one value for each of the files."""
    if not values:
        return frame
    spark: Any = frame.sparkSession
    hadoop_path = spark._jvm.org.apache.hadoop.fs.Path
    uris = [
        uri if _NEEDS_NO_ESCAPES.fullmatch(uri) else hadoop_path(uri).toUri().toString()
        for uri in (file.uri for file in files)
    ]
    table = pd.DataFrame({FILE: uris, **values})
    # Spark writes a URI with no host in either of two ways.
    spellings = [
        table[FILE].str.replace(r":/(//)?(?!/)", s, n=1, regex=True) for s in (":/", ":///")
    ]
    both = pd.concat([table.assign(**{FILE: spelling}) for spelling in spellings]).drop_duplicates()
    lookup = to_spark(spark, both, pa.schema(dict.fromkeys(table.columns, pa.string())))
    untyped = [column_named(name).alias(name, metadata={"untyped": True}) for name in values]
    return frame.join(F.broadcast(lookup.select(FILE, *untyped)), on=FILE, how="left")


def users_by_file(files: Sequence[StoragePath]) -> list[str]:
    """A user a file, named by its path below the folder that all share."""
    if len(files) > 1:
        log.warning(
            "Each of the %s GPX files is taken for one user. If users have several, say how to "
            "tell them apart with --user-from-path.",
            f"{len(files):,}",
        )
    shared = os.path.commonprefix([file.uri for file in files]).rfind("/") + 1  # noqa: RUF071
    return [re.sub(r"(?i)\.gpx(\.gz|\.bz2)?$", "", file.uri[shared:]) for file in files]


def users_by_pattern(files: Sequence[StoragePath], pattern: str) -> list[str]:
    return [_user_in(file, pattern) for file in files]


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
