"""Datasets as folders: `stays/`, `locations/`, any `ties/`, and the manifest."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.schemas import stay_columns
from ditras_spark.storage.checksums import CHECKSUMS, MANIFEST_CHECKSUM
from ditras_spark.storage.locations import read_stored_locations, write_locations
from ditras_spark.storage.manifest import (
    LARGE_PARTS,
    Manifest,
    check_parts,
    listed_parts,
    read_manifest,
)
from ditras_spark.storage.paths import StoragePath, storage_path
from ditras_spark.storage.publishing import Output, publish
from ditras_spark.storage.table_checks import check_columns, unusable
from ditras_spark.storage.tables import read_table, write_table

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


# In the manifest: each user's stays lie together and in order, within one row group.
GROUPED = "stays_grouped_by_user"


def read_dataset(spark: SparkSession, path: str | os.PathLike[str]) -> Dataset:
    """Opens a stored dataset. Its manifest becomes `details`."""
    folder = storage_path(spark, path)
    manifest, locations = read_all_but_stays(spark, folder)
    stored = read_table(spark, folder / "stays")
    columns = stay_columns(axes_of(locations.columns))
    check_columns(folder / "stays", stored.columns, *columns)
    stays = stored.select(columns)
    facts = manifest["slot_minutes"], manifest["synthetic"], manifest
    ties = read_table(spark, folder / "ties") if has_ties(manifest) else None
    return Dataset(stays, locations, *facts, stays if is_surely_grouped(manifest) else None, ties)


def is_surely_grouped(manifest: Manifest) -> bool:
    """Without checksums, another tool may have rearranged the stays since the claim was made."""
    return bool(manifest.get(GROUPED)) and manifest.keys() >= {CHECKSUMS, MANIFEST_CHECKSUM}


def has_ties(manifest: Manifest) -> bool:
    return bool(manifest.get("counts", {}).get("ties"))


def read_all_but_stays(
    spark: SparkSession | None, folder: StoragePath
) -> tuple[Manifest, pd.DataFrame]:
    """The manifest and the locations, once every file is found to match its checksum."""
    manifest = read_manifest(folder, "dataset")
    check_parts(spark, folder, manifest, LARGE_PARTS)
    if has_ties(manifest) and "ties" not in listed_parts(manifest):
        raise unusable(folder, "counts.ties is above 0, but files lists no ties")
    return manifest, read_stored_locations(folder, manifest)


def write_dataset(
    dataset: Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Stores a dataset in a folder, whole or not at all."""
    with publish(dataset.stays.sparkSession, path, "dataset", overwrite=overwrite) as output:
        stays = dataset.stays.select(stay_columns(dataset.axes))
        rows = write_table(stays, output.folder / "stays")
        ties = None if dataset.ties is None else write_table(dataset.ties, output.folder / "ties")
        store_all_but_stays(dataset, output, rows, is_grouped=False, ties=ties)


class _Described(Protocol):
    @property
    def locations(self) -> pd.DataFrame: ...

    @property
    def slot_minutes(self) -> int: ...

    @property
    def synthetic(self) -> bool: ...

    @property
    def details(self) -> Mapping[str, Any]: ...


def store_all_but_stays(
    dataset: _Described, output: Output, stays: int, *, is_grouped: bool, ties: int | None = None
) -> None:
    locations = dataset.locations
    facts = {
        **write_locations(locations, dataset.details, output.folder),
        "slot_minutes": dataset.slot_minutes,
        "synthetic": dataset.synthetic,
        GROUPED: is_grouped,
    }
    counts = {**dataset.details.get("counts", {}), "stays": stays, "locations": len(locations)}
    counts.pop("ties", None)
    counts |= {} if ties is None else {"ties": ties}
    output.manifest = {**dataset.details, **facts, "counts": counts, **output.manifest}
