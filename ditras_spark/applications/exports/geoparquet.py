"""Stays and locations as GeoParquet 1.1.0, with points in WKB."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql.pandas.types import to_arrow_type

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.geometry import PLANE, Axes
from ditras_spark.base.schemas import WALL_TIME, location_id_type, locations_schema
from ditras_spark.core.users import Batches
from ditras_spark.storage.encoded_files import write_mapped
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.tables import write_file

_LITTLE_ENDIAN, _WKB_POINT = 1, 1
_POINT_LAYOUT = [("order", "u1"), ("type", "<u4"), ("east", "<f8"), ("north", "<f8")]


def write_geoparquet(dataset: Dataset, crs: str | None, folder: StoragePath) -> list[str]:
    axes, metadata = dataset.axes, geo_metadata("Point", dataset.axes, crs)
    fields = [
        ("user_id", to_arrow_type(dataset.stays.schema["user_id"].dataType)),
        ("location_id", location_id_type(dataset.locations)),
        *((name, WALL_TIME) for name in ("start_time", "end_time")),
    ]
    schema = pa.schema([*fields, ("geometry", pa.binary())], metadata)

    def with_points(batches: Batches) -> Iterator[pa.RecordBatch]:
        return (_with_points(batch, axes, schema) for batch in batches)

    write_mapped(dataset.stays, with_points, folder / "stays")
    _write_locations(dataset.locations, axes, metadata, folder / "locations.parquet")
    return ["stays", "locations.parquet"]


def geo_metadata(geometry_type: str, axes: Axes, crs: str | None) -> dict[str, str]:
    """A missing `crs` means longitude and latitude on WGS84; a null one means unknown."""
    from pyproj import CRS

    column: dict[str, object] = {"encoding": "WKB", "geometry_types": [geometry_type]}
    if axes == PLANE:
        column["crs"] = None if crs is None else CRS.from_user_input(crs).to_json_dict()
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
    return {"geo": json.dumps(geo)}


def _with_points(batch: pa.RecordBatch, axes: Axes, schema: pa.Schema) -> pa.RecordBatch:
    points = np.empty(len(batch), _POINT_LAYOUT)
    points["order"], points["type"] = _LITTLE_ENDIAN, _WKB_POINT
    east, north = axes if axes == PLANE else axes[::-1]
    points["east"], points["north"] = batch[east].to_numpy(), batch[north].to_numpy()
    buffers = [None, pa.py_buffer(points.view(np.uint8))]
    geometry = pa.Array.from_buffers(pa.binary(points.itemsize), len(points), buffers)
    columns = [*(batch[name] for name in schema.names[:-1]), geometry]
    typed = [column.cast(kind) for column, kind in zip(columns, schema.types, strict=True)]
    return pa.RecordBatch.from_arrays(typed, schema=schema)


def _write_locations(
    locations: pd.DataFrame, axes: Axes, metadata: dict[str, str], file: StoragePath
) -> None:
    plain = pa.RecordBatch.from_pandas(locations, locations_schema(locations), preserve_index=False)
    fields = [field for field in plain.schema if field.name not in axes]
    schema = pa.schema([*fields, ("geometry", pa.binary())], metadata)
    write_file(pa.Table.from_batches([_with_points(plain, axes, schema)]), file)
