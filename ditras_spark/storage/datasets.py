"""Datasets as folders: `stays/`, `locations/`, any other tables, and the manifest.

`store_dataset` writes every such folder, and `open_dataset` opens it. Neither knows what holds the
rows: the caller says how one table is written or read, in pandas, on Spark or on an engine.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, overload

import pandas as pd

from ditras_spark.base import provenance
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.tables import session_and_argument
from ditras_spark.storage.arrow_files import read_local_table, write_local_table
from ditras_spark.storage.checksums import CHECKSUMS, MANIFEST_CHECKSUM
from ditras_spark.storage.frames import (
    RECORDS,
    TRIPS,
    further_columns,
    is_on_spark,
    quoted,
    table_columns,
    tables_from_pandas,
    tables_from_spark,
    user_frame,
)
from ditras_spark.storage.generated import remembered, with_true_claims
from ditras_spark.storage.locations import read_stored_locations, write_locations
from ditras_spark.storage.manifest import (
    DATASET_TABLES,
    Manifest,
    check_parts,
    listed_parts,
    read_manifest,
)
from ditras_spark.storage.parquet import (
    check_columns,
    read_table,
    stored_schema,
    unusable,
    write_table,
)
from ditras_spark.storage.paths import StoragePath, needs_spark, storage_path
from ditras_spark.storage.publishing import Output, publish

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_Rows = TypeVar("_Rows")

# In the manifest: each user's stays lie together and in order, within one row group.
_GROUPED = "stays_grouped_by_user"
# The keys in its counts for the rows of those tables that a dataset may lack. Timing has none.
_COUNT_KEYS = {"ties": "ties", "users": "user_rows", RECORDS: "records", TRIPS: "trips"}


class DatasetFacts(Protocol):
    """All of a dataset but its tables."""

    @property
    def locations(self) -> pd.DataFrame: ...

    @property
    def slot_minutes(self) -> int: ...

    @property
    def synthetic(self) -> bool: ...

    @property
    def details(self) -> Mapping[str, Any]: ...


def store_dataset(
    dataset: DatasetFacts,
    tables: Mapping[str, _Rows | None],
    write: Callable[[_Rows, StoragePath], int],
    output: Output,
    *,
    is_grouped: bool,
) -> None:
    """Puts the tables, the locations and the manifest's facts into an output.

    `tables` go by the names in `DATASET_TABLES`. `write` stores one, and returns its length.
    """
    written = {}
    for name, table in tables.items():
        if table is not None:
            written[name] = write(table, output.folder / name)
    facts = {
        **write_locations(dataset.locations, dataset.details, output.folder),
        "slot_minutes": dataset.slot_minutes,
        "synthetic": dataset.synthetic,
        _GROUPED: is_grouped,
    }
    counts = dict(dataset.details.get("counts", {}))
    counts["stays"] = written["stays"]
    counts["locations"] = len(dataset.locations)
    for name, key in _COUNT_KEYS.items():
        counts.pop(key, None)
        if name in written:
            counts[key] = written[name]
    output.manifest = {**dataset.details, **facts, "counts": counts, **output.manifest}


@dataclass(frozen=True, eq=False)
class StoredDataset:
    """A folder whose files match their checksums. Its tables are read when they are asked for."""

    folder: StoragePath
    details: Manifest
    locations: pd.DataFrame

    @property
    def slot_minutes(self) -> int:
        return self.details["slot_minutes"]

    @property
    def synthetic(self) -> bool:
        return self.details["synthetic"]

    @property
    def is_said_to_be_grouped(self) -> bool:
        return bool(self.details.get(_GROUPED))

    @property
    def is_surely_grouped(self) -> bool:
        """Without checksums, another tool may have rearranged the stays since they were stored."""
        return self.is_said_to_be_grouped and self.details.keys() >= {CHECKSUMS, MANIFEST_CHECKSUM}

    def table(self, name: str, read: Callable[[StoragePath, list[str]], _Rows]) -> _Rows | None:
        """What `read` makes of that table's folder and columns, or None if the dataset lacks it."""
        if not _has_table(self.details, name):
            return None
        columns = table_columns(name, axes_of(self.locations.columns))
        if name == "users" and (stored := stored_schema(self.folder / name)) is not None:
            columns += further_columns(stored.to_arrow_schema().names)
        return read(self.folder / name, columns)


def open_dataset(spark: SparkSession | None, path: str | os.PathLike[str]) -> StoredDataset:
    folder = storage_path(spark, path)
    manifest = read_manifest(folder, "dataset")
    check_parts(spark, folder, manifest, DATASET_TABLES)
    if _has_table(manifest, "ties") and "ties" not in listed_parts(manifest):
        raise unusable(folder, "counts.ties is above 0, but files lists no ties")
    return StoredDataset(folder, manifest, read_stored_locations(folder, manifest))


def _has_table(manifest: Manifest, name: str) -> bool:
    if name == "stays":
        return True
    if name == "ties":
        return bool(_stated_rows(manifest, name))
    if name == "users":
        return has_users(manifest)
    return name in listed_parts(manifest)


def has_users(manifest: Manifest) -> bool:
    """Not by the count alone, which an earlier release copies without the table."""
    return "users" in listed_parts(manifest) and _stated_rows(manifest, "users") != 0


def _stated_rows(manifest: Manifest, name: str) -> int | None:
    return manifest.get("counts", {}).get(_COUNT_KEYS[name])


@overload
def read_dataset(spark: SparkSession, path: str | os.PathLike[str]) -> Dataset[DataFrame]: ...


@overload
def read_dataset(path: str | os.PathLike[str]) -> Dataset[pd.DataFrame]: ...


def read_dataset(spark: Any = None, path: Any = None) -> Dataset:  # type: ignore[misc]
    """Opens a stored dataset. Its manifest becomes `details`.

    `read_dataset(path)` loads all stays into pandas. `read_dataset(spark, path)` leaves them on
    Spark, and also reaches HDFS and object stores.

    Example:
        >>> ditras.write_dataset(synthetic, "agents")
        >>> stored = ditras.read_dataset("agents")
        >>> stored.stays.equals(synthetic.stays)
        True
    """
    spark, path = session_and_argument(spark, path, "path")
    stored = open_dataset(spark, path)
    read = _read_into_pandas if spark is None else partial(_read_on_spark, spark)
    tables: dict[str, Any] = {name: stored.table(name, read) for name in DATASET_TABLES}
    dataset = Dataset(
        locations=stored.locations,
        slot_minutes=stored.slot_minutes,
        synthetic=stored.synthetic,
        details=stored.details,
        grouped_stays=tables["stays"] if stored.is_surely_grouped else None,
        **tables,
    )
    return remembered(dataset)


def _read_into_pandas(folder: StoragePath, columns: list[str]) -> pd.DataFrame:
    rows = read_local_table(folder, columns)
    return marked_as_personal(user_frame(rows) if folder.name == "users" else rows.to_pandas())


def _read_on_spark(spark: SparkSession, folder: StoragePath, columns: list[str]) -> DataFrame:
    rows = read_table(spark, folder)
    check_columns(folder, rows.columns, *columns)
    return rows.select(quoted(columns))


def marked_as_personal(stays: pd.DataFrame) -> pd.DataFrame:
    """So that a list of places that is cut from them does not pass for a public one."""
    stays.attrs[provenance.KEY] = {provenance.LIST: provenance.RECORDS}
    return stays


def write_dataset(
    dataset: Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Stores a dataset in a folder, whole or not at all.

    Agents stay synthetic, and keep any guarantee, if all their rows are ones that were generated.

    Example:
        >>> ditras.write_dataset(synthetic, "agents")
        >>> list(pd.read_parquet("agents/stays").columns)
        ['user_id', 'location_id', 'start_time', 'end_time', 'lat', 'lon']
    """
    write = _write_from_spark if is_on_spark(dataset) else _write_from_pandas
    write(with_true_claims(dataset), path, overwrite)


def _write_from_spark(dataset: Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    tables = tables_from_spark(dataset)
    with publish(dataset.stays.sparkSession, path, "dataset", overwrite=overwrite) as output:
        store_dataset(dataset, tables, write_table, output, is_grouped=False)


def _write_from_pandas(dataset: Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    if needs_spark(os.fspath(path)):
        raise ConfigError(
            f"{path} is not a local path, and this dataset is in pandas. Store it in a local "
            "folder, and copy that."
        )
    tables = tables_from_pandas(dataset)
    stays = tables["stays"]
    assert stays is not None
    # The stays may have been filtered since they were counted.
    counts = {**dataset.details.get("counts", {}), "users": len(stays["user_id"].unique())}
    counted = replace(dataset, details={**dataset.details, "counts": counts})
    with publish(None, path, "dataset", overwrite=overwrite) as output:
        store_dataset(counted, tables, write_local_table, output, is_grouped=True)
