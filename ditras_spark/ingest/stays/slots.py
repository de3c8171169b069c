"""Bringing each user's sightings together on Spark, for `core.slots` to assign the slots.

A sighting has a `user_id`, a `place` and a `slot`, and for stops a `weight` and a `last_slot`.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_type

from ditras_spark.base.clock import Clock
from ditras_spark.base.sharing import share
from ditras_spark.core.rows import row_format
from ditras_spark.core.slots import GapRule, Sightings, stays_in_slots
from ditras_spark.core.users import Batches, numbered_users, whole_users
from ditras_spark.engines.spark import SparkTable
from ditras_spark.ingest.limits import MOST_LOCATIONS, MOST_ROWS_PER_USER
from ditras_spark.ingest.options import PrepareOptions

# An array must fit in memory, while a sort of rows spills to disk.
MOST_PACKED_RECORDS = 200_000

# What a task may hold in arrays that cannot spill, at about 30 bytes a record.
_MOST_RECORDS_IN_A_TASK = 8_000_000
_SPLIT_BYTES = 8 * 2**20
_MOST_RECORDS_IN_A_ROW = 1024  # Spark cuts batches by rows, so this bounds their memory
_LEAST_ROWS_IN_A_BATCH = 200_000
_PLACE_BITS = MOST_LOCATIONS.bit_length()


def record_sightings(records: DataFrame, clock: Clock) -> DataFrame:
    slot = F.floor(F.col("wall_s") / clock.slot_seconds)
    return records.select("user_id", "place", slot.alias("slot"))


def by_user(sightings: DataFrame) -> DataFrame:
    return sightings.repartition("user_id").sortWithinPartitions("user_id")


def packed_by_user(sightings: DataFrame) -> DataFrame:
    """The faster way for records whose places are row numbers: an array of integers a user."""
    key = F.shiftleft("slot", _PLACE_BITS) + F.col("place")
    users = sightings.groupBy("user_id").agg(F.collect_list(key).alias("keys"))
    firsts = F.sequence(F.lit(1), F.size("keys"), F.lit(_MOST_RECORDS_IN_A_ROW))
    cut = users.select("*", F.explode(firsts).alias("first"))
    return cut.select("user_id", F.slice("keys", "first", _MOST_RECORDS_IN_A_ROW).alias("keys"))


def packing_properties(most_records_of_a_user: int) -> dict[str, str]:
    """Spark's settings under which records that lie grouped by user are packed without a sort.

    By default Spark sorts whatever a task reads after its first 128 users.
    """
    users = _MOST_RECORDS_IN_A_TASK // max(most_records_of_a_user, 1)
    return {
        "spark.sql.objectHashAggregate.sortBased.fallbackThreshold": str(users),
        "spark.sql.files.maxPartitionBytes": str(_SPLIT_BYTES),
    }


def stays_table(grouped: DataFrame, locations: pd.DataFrame, options: PrepareOptions) -> SparkTable:
    """From `by_user` or `packed_by_user`. `locations` has each one's `place`, in order."""
    rows = row_format(locations, options.clock, to_arrow_type(grouped.schema["user_id"].dataType))
    fetch = share(grouped.sparkSession, (rows, locations["place"].to_numpy()))
    gaps = GapRule()
    if options.max_gap_slots is not None:
        gaps = gaps._replace(most_slots=options.max_gap_slots)
    if options.min_records_per_day:
        gaps = gaps._replace(slots_per_day=options.clock.slots_per_day)
    least_rows = 1 if "keys" in grouped.columns else _LEAST_ROWS_IN_A_BATCH

    def assign_slots(batches: Batches) -> Batches:
        rows, places = fetch()
        for seen in whole_users(batches, least_rows, MOST_ROWS_PER_USER):
            ids, sightings = _sightings(seen)
            stays = stays_in_slots(sightings, gaps)
            is_numbered = places[-1] == len(places) - 1
            location = stays.location if is_numbered else np.searchsorted(places, stays.location)
            yield rows.record_batch(
                ids.take(stays.user), location, stays.start_slot, stays.end_slot
            )

    return SparkTable(grouped).map(assign_slots, rows.schema)


def _sightings(rows: pa.Table) -> tuple[pa.Array, Sightings]:
    ids, user = numbered_users(rows["user_id"])
    if "keys" in rows.column_names:
        keys = pc.list_flatten(rows["keys"]).to_numpy()
        user = np.repeat(user, pc.list_value_length(rows["keys"]).to_numpy())
        columns = {"place": keys & (2**_PLACE_BITS - 1), "slot": keys >> _PLACE_BITS}
    else:  # copied, since Numba would compile everything again for read-only arrays
        columns = {name: rows[name].to_numpy().astype(np.int64) for name in rows.column_names[1:]}
    defaults = {"last_slot": columns["slot"], "weight": np.ones_like(user)}
    return ids, Sightings(user, **(defaults | columns))
