"""Small generated data, and reading results back."""

from dataclasses import replace

import numpy as np
from pyspark.sql import functions as F

from ditras_spark.base.frames import to_pandas
from ditras_spark.generation.in_process import generate_in_process
from tests.builders import dataset_from_table
from tests.generation.reference import START, restless, scattered


def generated_stays(locations, agents=25, duration="3d", slot_minutes=60):
    """A tenth of the stays is dropped, which leaves silences."""
    model = replace(restless(locations), slot_minutes=slot_minutes)
    stays = generate_in_process(model, agents=agents, start=START, duration=duration)
    return stays[np.random.default_rng(0).random(len(stays)) > 0.1].reset_index(drop=True)


def generated(spark, slot_minutes=60, **options):
    """The stays in pandas, and the same as a dataset in another order."""
    locations = scattered(12)
    stays = generated_stays(locations, slot_minutes=slot_minutes, **options)
    shuffled = stays.sample(frac=1, random_state=0)
    return stays, dataset_from_table(spark, shuffled, locations, slot_minutes)


def with_user_names(dataset, names):
    name = F.array(*map(F.lit, names))[F.col("user_id").cast("int")]
    return replace(dataset, stays=dataset.stays.withColumn("user_id", name))


def rows_of(table):
    """A Spark or pandas table as sorted tuples."""
    table = to_pandas(table) if hasattr(table, "sparkSession") else table
    return sorted(table.itertuples(index=False, name=None))
