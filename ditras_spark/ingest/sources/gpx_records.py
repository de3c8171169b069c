"""Records from GPX: the points of each file's tracks, parsed on the executors."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from ditras_spark.ingest.sniff.formats import damaged, unpacked
from ditras_spark.ingest.sources.record_table import FILE, file_column
from ditras_spark.storage.paths import StoragePath

_COLUMNS = ("time", "lat", "lon", FILE)


@dataclass(frozen=True)
class GpxFile:
    path: StoragePath


def read_gpx_files(spark: SparkSession, files: Sequence[GpxFile]) -> list[DataFrame]:
    """`time`, `lat` and `lon` as text. Routes and waypoints are plans, not positions."""
    whole = spark.read.format("binaryFile").load([file.path.read_uri for file in files])
    schema = ", ".join(f"{name} string" for name in _COLUMNS)
    return [whole.select("content", file_column()).mapInArrow(_track_points, schema)]


def _track_points(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for content, file in zip(batch["content"], batch[FILE].to_pylist(), strict=True):
            if rows := [(*point, file) for point in _points(content.as_py(), file)]:
                columns = [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
                yield pa.record_batch(columns, _COLUMNS)


def _points(content: bytes, file: str) -> Iterator[tuple[str | None, ...]]:
    try:
        for _, element in ElementTree.iterparse(io.BytesIO(unpacked(file, content).lstrip())):
            if element.tag.rpartition("}")[2] == "trkpt":
                time = element.findtext("{*}time", "").strip()
                yield time, element.get("lat"), element.get("lon")
                element.clear()
    except ElementTree.ParseError as error:
        raise damaged(file, error) from error
