"""The columns of an ORC file.

ORC's `TIMESTAMP` is a wall-clock time, which Spark would place in the zone of whichever JVM reads
it. So it is read as text. Spark's own writer means an instant by it, in the zone of its JVM.
"""

from typing import Any

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql.pandas.types import from_arrow_type

from ditras_spark.base.logs import log
from ditras_spark.storage.paths import StoragePath

WALL_CLOCK = "wall clock"
WRITERS_CLOCK = "writer's clock"

_TAIL_BYTES = 2**20


def orc_schema(path: StoragePath) -> pa.Schema:
    from pyarrow import orc

    return orc.ORCFile(pa.BufferReader(path.read_bytes(from_byte=-_TAIL_BYTES))).schema


def stored_and_meaning(field: pa.Field) -> tuple[str, str]:
    """Spark's type for a flat column, and what that stands for if it differs."""
    in_spark = (field.metadata or {}).get(b"spark.sql.catalyst.type")
    if pa.types.is_timestamp(field.type) and field.type.tz is None:
        return "string", WRITERS_CLOCK if in_spark == b"timestamp" else WALL_CLOCK
    if in_spark == b"timestamp_ntz":
        return "timestamp_ntz", ""
    is_char = pa.types.is_fixed_size_binary(field.type)
    return "string" if is_char else from_arrow_type(field.type).simpleString(), ""


def writers_zone(spark: SparkSession, path: StoragePath) -> str:
    jvm: Any = spark._jvm
    orc, conf = jvm.org.apache.orc.OrcFile, spark._jsparkSession.sessionState().newHadoopConf()
    reader = orc.createReader(jvm.org.apache.hadoop.fs.Path(path.uri), orc.readerOptions(conf))
    rows = reader.rows()
    try:
        stripes = reader.getStripes()
        return (stripes and rows.readStripeFooter(stripes[0]).getWriterTimezone()) or "UTC"
    finally:
        rows.close()
        reader.close()


def warn_of_summer_time(spark: SparkSession) -> None:
    jvm: Any = spark._jvm
    zone = jvm.java.util.TimeZone.getDefault()
    if zone.observesDaylightTime():
        log.warning(
            "Spark runs in %s, and reads ORC times in the hour that its clocks skip as an hour "
            "earlier. Add -Duser.timezone=UTC to the driver's and executors' extraJavaOptions.",
            zone.getID(),
        )
