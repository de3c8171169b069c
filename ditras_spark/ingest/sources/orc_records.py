"""Records from ORC.

ORC's `TIMESTAMP` is a wall-clock time. Spark's own writer means an instant by it, in the zone of
its JVM.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import orc

from ditras_spark.base.logs import log
from ditras_spark.base.schemas import WALL_TIME
from ditras_spark.core.users import Batches
from ditras_spark.engines.row_groups import ROWS_PER_BATCH
from ditras_spark.ingest.parse import cells
from ditras_spark.ingest.parse.zones import to_instant_s
from ditras_spark.ingest.sources import orc_footers
from ditras_spark.ingest.sources.columnar_records import ColumnarReader, Field
from ditras_spark.ingest.sources.readers import Part
from ditras_spark.storage.paths import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_SPARK_TYPE = b"spark.sql.catalyst.type"
_WRITERS_CLOCK = pa.timestamp("s", "UTC")
_ORC_CLOCKS = (pa.timestamp("ns"), _WRITERS_CLOCK)


@dataclass(frozen=True)
class OrcReader(ColumnarReader):
    """`zone` is that of the JVM, if Spark wrote instants. They are stored as its clock showed."""

    FORMAT = "orc"

    zone: str | None = None

    @classmethod
    def of(cls, path: StoragePath) -> Self:
        fields, nested, zone = [], [], None
        for column in orc_footers.opened_tail(path).schema:
            in_spark = (column.metadata or {}).get(_SPARK_TYPE)
            kind = column.type
            if pa.types.is_nested(kind):
                nested.append(column.name)
                continue
            if in_spark == b"timestamp_ntz":
                kind = WALL_TIME
            elif in_spark == b"timestamp" and kind == pa.timestamp("ns"):
                kind = _WRITERS_CLOCK
                zone = zone or orc_footers.writers_zone(path)
            fields.append(Field(column.name, column.name, kind))
        return cls((*fields,), (*nested,), zone=zone)

    def parts(self, path: StoragePath) -> list[Part]:
        tail = orc_footers.opened_tail(path)
        return [Part(tail.content_length // tail.nstripes, n) for n in range(tail.nstripes)]

    def read(self, path: str, part: Part, names: Sequence[str]) -> Batches:
        stored = [field.stored_name for field in self._chosen(names)]
        stripe = orc.ORCFile(path).read_stripe(part.begin, stored)
        yield from pa.table(stripe).to_batches(ROWS_PER_BATCH)

    def scan(self, spark: SparkSession, uris: list[str], names: Sequence[str]) -> DataFrame:
        if any(field.kind in _ORC_CLOCKS for field in self._chosen(names)):
            _warn_of_summer_time(spark)
        return super().scan(spark, uris, names)

    def _in_spark(self, kind: pa.DataType) -> pa.DataType:
        """As a time, Spark would place a clock's reading in the zone of the JVM that reads it."""
        if kind in _ORC_CLOCKS or pa.types.is_fixed_size_binary(kind):
            return pa.string()
        if pa.types.is_timestamp(kind):
            return cells.plain_type(kind)
        return super()._in_spark(kind)

    def _restored(self, values: pa.Array, kind: pa.DataType) -> pa.Array:
        if kind not in _ORC_CLOCKS:
            return super()._restored(values, kind)
        if values.type == pa.string():
            values = pc.utf8_slice_codeunits(values, 0, len("2024-03-01 08:30:00"))
        wall = values.cast(pa.timestamp("s"), safe=False)
        if kind != _WRITERS_CLOCK:
            return wall
        instant_s = to_instant_s(cells.floats(wall.view(pa.int64())), self.zone or "UTC")
        return pa.array(instant_s, from_pandas=True).cast(pa.int64()).view(_WRITERS_CLOCK)


def _warn_of_summer_time(spark: SparkSession) -> None:
    jvm: Any = spark._jvm
    zone = jvm.java.util.TimeZone.getDefault()
    if zone.observesDaylightTime():
        log.warning(
            "Spark runs in %s, and reads ORC times in the hour that its clocks skip as an hour "
            "earlier. Add -Duser.timezone=UTC to the driver's and executors' extraJavaOptions.",
            zone.getID(),
        )
