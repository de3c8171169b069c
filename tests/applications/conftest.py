import pytest

_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"


@pytest.fixture
def small_batches(spark):
    """Spark then cuts its batches inside users and locations."""
    before = spark.conf.get(_BATCH_ROWS)
    spark.conf.set(_BATCH_ROWS, "17")
    yield
    spark.conf.set(_BATCH_ROWS, before)
