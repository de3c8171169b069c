import os

import pyspark
import pytest

from ditras_spark.base.spark import start_spark
from tests.cluster.fixtures import archive, local_run, town  # noqa: F401
from tests.hadoop.jars import CONNECTORS, S3A, fetched
from tests.hadoop.lakes import CATALOG, Lake
from tests.jvm import quick_jvm
from tests.small_town import SMALL_SESSION

_CONNECTORS = CONNECTORS.get(pyspark.__version__[:3], {})
_EXTENSIONS = {
    "delta": "io.delta.sql.DeltaSparkSessionExtension",
    "iceberg": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
}


@pytest.fixture(scope="session")
def warehouse(tmp_path_factory):
    return tmp_path_factory.mktemp("warehouse")


@pytest.fixture(scope="session")
def spark(warehouse):
    """In place of the usual session: one with S3A, and each connector that this Spark can load."""
    assert pyspark.SparkContext._active_spark_context is None, "Run `-m hadoop` on its own."
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # for the JVM, and every later process
    artifacts = [artifact for jars in _CONNECTORS.values() for artifact in jars]
    artifacts += S3A if pyspark.__version__ >= "4" else ()
    properties = quick_jvm(jars=fetched(*artifacts)) | {
        "spark.sql.warehouse.dir": str(warehouse / "delta"),
        "spark.sql.extensions": ",".join(_EXTENSIONS[name] for name in _CONNECTORS),
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.databricks.delta.snapshotPartitions": "1",
        "spark.sql.codegen.wholeStage": "false",  # compiling takes longer than such small queries
    }
    if "iceberg" in _CONNECTORS:
        properties |= {
            f"spark.sql.catalog.{CATALOG}": "org.apache.iceberg.spark.SparkCatalog",
            f"spark.sql.catalog.{CATALOG}.type": "hadoop",
            f"spark.sql.catalog.{CATALOG}.warehouse": str(warehouse / "iceberg"),
        }
    return start_spark(SMALL_SESSION | properties)


@pytest.fixture(params=["delta", "iceberg"])
def lake(request, spark, warehouse):
    if request.param not in _CONNECTORS:
        pytest.skip(f"{request.param} has no connector for this Spark; CI runs it on Spark 3.5")
    return Lake(spark, request.param, warehouse)
