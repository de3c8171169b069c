"""JVMs and Python workers that start soon, for jobs on tiny data.

Most of such a job's time goes into loading classes. `python -m tests.jvm FILE` stores them in an
archive, which Spark's JVMs map into memory instead if DITRAS_SPARK_CLASSES names it.
"""

import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

SPARK_HOME = Path(find_spec("pyspark").origin).parent
QUICK_JVM = (
    "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:MetaspaceSize=256m "
    "-XX:ReservedCodeCacheSize=256m -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
)
_ARCHIVE = os.environ.get("DITRAS_SPARK_CLASSES")
SPARK_JVM = f"{QUICK_JVM} -XX:SharedArchiveFile={_ARCHIVE}" if _ARCHIVE else QUICK_JVM
# The archive serves only a class path that begins as the one that it was made with.
SPARK_JARS = f"{SPARK_HOME}/jars/*"
QUICK_WORKERS = {
    "spark.python.daemon.module": "quick_daemon",
    "spark.executorEnv.PYTHONPATH": str(Path(__file__).with_name("daemon")),
}


def quick_jvm(role="driver", options="", jars=()):
    """Spark's properties for the JVM of the `driver` or of an `executor`."""
    return {
        f"spark.{role}.extraJavaOptions": f"{SPARK_JVM} {options}".rstrip(),
        f"spark.{role}.extraClassPath": os.pathsep.join([SPARK_JARS, *map(str, jars)]),
    }


def as_flags(properties):
    return [word for pair in properties.items() for word in ("--spark-conf", "=".join(pair))]


def _store_classes(file):
    """Runs the kinds of query that most commands do. The JVM writes the archive as it exits."""
    from ditras_spark.base.spark import start_spark, to_arrow

    spark = start_spark(quick_jvm(options=f"-XX:ArchiveClassesAtExit={file} -Xlog:disable"))
    with tempfile.TemporaryDirectory() as folder:
        rows = spark.range(9).mapInArrow(lambda batches: batches, "id long").repartition(2, "id")
        rows.sortWithinPartitions("id").write.parquet(f"{folder}/rows")
        stored = spark.read.parquet(f"{folder}/rows").persist()
        to_arrow(stored.join(stored.groupBy("id").count(), "id"))
    jvm = spark.sparkContext._gateway.proc
    spark.stop()
    jvm.stdin.close()
    jvm.wait()
    assert file.exists(), "This Java stored no archive of classes."


if __name__ == "__main__":
    _store_classes(Path(sys.argv[1]).resolve())
