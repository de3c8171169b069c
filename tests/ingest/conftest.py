import pandas as pd
import pyarrow as pa
import pytest

from ditras_spark.base.frames import to_spark


@pytest.fixture
def table(spark):
    """Rows as a Spark table, in which Python's naive times stay wall-clock times."""

    def make(rows, names):
        frame = pd.DataFrame(rows, columns=names.split(), dtype=object)
        schema = pa.schema([(name, pa.array(frame[name].tolist()).type) for name in frame])
        return to_spark(spark, frame, schema)

    return make
