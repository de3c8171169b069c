"""Datasets as folders: `stays/`, `locations/` and the manifest."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.schemas import locations_schema, stay_columns
from ditras_spark.storage.encoded_files import Batches, write_mapped
from ditras_spark.storage.manifest import read_manifest, require_keys
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import Output, publish
from ditras_spark.storage.tables import read_small_table, read_table, write_small_table, write_table

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def read_dataset(spark: SparkSession, path: str | os.PathLike[str]) -> Dataset:
    """Opens a stored dataset. Its manifest becomes `details`."""
    folder = storage_path(spark, path)
    manifest = read_manifest(folder, "dataset")
    require_keys(folder, manifest, "slot_minutes", "synthetic")
    locations = read_small_table(folder / "locations")
    stays = read_table(spark, folder / "stays").select(stay_columns(axes_of(locations.columns)))
    return Dataset(stays, locations, manifest["slot_minutes"], manifest["synthetic"], manifest)


def write_dataset(
    dataset: Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Stores a dataset in a folder, whole or not at all."""
    with publish(dataset.stays.sparkSession, path, "dataset", overwrite=overwrite) as output:
        store_dataset(dataset, output)


def store_dataset(dataset: Dataset, output: Output) -> None:
    stays = write_table(dataset.stays.select(stay_columns(dataset.axes)), output.folder / "stays")
    store_all_but_stays(dataset, output, stays)


def store_large_dataset(dataset: Dataset, output: Output) -> None:
    """`store_dataset` through Arrow's Parquet encoder, which repays starting Python workers."""
    axes, stays = dataset.axes, dataset.stays
    schema = locations_schema(dataset.locations)
    locations = pa.Table.from_pandas(dataset.locations, schema, preserve_index=False)
    shared = stays.sparkSession.sparkContext.broadcast(locations)

    def with_coordinates(batches: Batches) -> Batches:
        """They join here, as each column that leaves Spark costs a copy per row."""
        rows = pd.Index(shared.value["location_id"].to_numpy())
        coordinates = [shared.value[axis].combine_chunks() for axis in axes]
        for batch in batches:
            places = rows.get_indexer(batch["location_id"].to_numpy(zero_copy_only=False))
            columns = [*batch.columns, *(axis.take(places) for axis in coordinates)]
            yield pa.record_batch(columns, stay_columns(axes))

    source = stays.select(stay_columns(axes)[: -len(axes)])
    written = write_mapped(source, with_coordinates, output.folder / "stays")
    store_all_but_stays(dataset, output, written)


def store_all_but_stays(dataset: Dataset, output: Output, stays: int) -> None:
    locations = dataset.locations
    write_small_table(locations, output.folder / "locations", locations_schema(locations))
    facts = {"slot_minutes": dataset.slot_minutes, "synthetic": dataset.synthetic}
    counts = {**dataset.details.get("counts", {}), "stays": stays, "locations": len(locations)}
    output.manifest = {**dataset.details, **facts, "counts": counts, **output.manifest}
