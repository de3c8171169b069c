"""The rule of `slots.py` on one sorted array per user, which is the faster way for records.

A record is packed into one integer, a key, with its slot above its place. Spark then sorts plain
numbers and finds neighbours by index, where windows would copy every row several times.
"""

import operator
from collections.abc import Callable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ditras_spark.preparation.slots import is_split
from ditras_spark.reading.limits import MOST_LOCATIONS

# An array must fit in memory, while windows spill to disk.
MOST_PACKED_RECORDS = 200_000

# What a task may hold in arrays that cannot spill, at about 30 bytes a record.
_MOST_RECORDS_IN_A_TASK = 8_000_000
_SPLIT_BYTES = 8 * 2**20

_PLACE_BITS = MOST_LOCATIONS.bit_length()
_PLACE_MASK = 2**_PLACE_BITS - 1


def packing_properties(most_records_of_a_user: int) -> dict[str, str]:
    """Spark's settings under which records that lie grouped by user are packed without a sort.

    By default Spark sorts whatever a task reads after its first 128 users.
    """
    users = _MOST_RECORDS_IN_A_TASK // max(most_records_of_a_user, 1)
    return {
        "spark.sql.objectHashAggregate.sortBased.fallbackThreshold": str(users),
        "spark.sql.files.maxPartitionBytes": str(_SPLIT_BYTES),
    }


def packed_stays_in_slots(sightings: DataFrame, max_gap_slots: int | None) -> DataFrame:
    """`stays_in_slots` for unweighted sightings whose places are row numbers. One shuffle."""
    key, keys = F.shiftleft("slot", _PLACE_BITS) + F.col("place"), F.col("keys")
    users = sightings.groupBy("user_id").agg(F.sort_array(F.collect_list(key)).alias("keys"))
    users = users.select("*", _once(_shares_slots(keys)).alias("shares_slots"))
    winners = F.when(F.col("shares_slots"), _winners(keys)).otherwise(keys)
    seen = users.select("user_id", _once(winners).alias("keys"))
    bounded = seen.select("*", _once(_stay_bounds(keys, max_gap_slots)).alias("bounds"))
    stays = bounded.select("*", F.posexplode("bounds").alias("stay", "start"))
    start, stop = F.col("start"), F.get("bounds", F.col("stay") + 1)
    last_seen, next_start = _slot(F.get(keys, stop - 1)), _slot(F.get(keys, stop))
    ends_trace = next_start.isNull() | is_split(last_seen, next_start, max_gap_slots)
    return stays.where(start < F.size(keys)).select(
        "user_id",
        _place(keys[start]).alias("place"),
        _slot(keys[start]).alias("start_slot"),
        F.when(ends_trace, last_seen + 1).otherwise(next_start).alias("end_slot"),
    )


def _slot(key: Column) -> Column:
    return F.shiftright(key, _PLACE_BITS)


def _place(key: Column) -> Column:
    return key.bitwiseAND(F.lit(_PLACE_MASK).cast("long"))


def _stay_bounds(keys: Column, max_gap_slots: int | None) -> Column:
    def starts_stay(before: Column, key: Column) -> Column:
        moved = _place(key - before) != 0
        if max_gap_slots is None:
            return moved
        return moved | (key - before > min(max_gap_slots + 1, 2**32) << _PLACE_BITS)

    return _bounds(keys, starts_stay)


def _shares_slots(keys: Column) -> Column:
    repeats = F.filter(keys, lambda key, index: _slot(key) == _slot(F.get(keys, index - 1)))
    return F.size(repeats) > 0


def _winners(keys: Column) -> Column:
    """One key a slot."""

    def of_slots(overall: Column) -> Column:
        bounds = _bounds(keys, lambda before, key: _slot(before) != _slot(key))
        return _each_run(bounds, lambda start, stop: _winner(keys, start, stop, overall))

    return _let(_records_by_place(keys), of_slots)


def _winner(keys: Column, start: Column, stop: Column, overall: Column) -> Column:
    """Of one slot's keys: the most records there, then overall, then the smallest place."""

    def contest(rivals: Column) -> Column:
        def rank(first: Column, after: Column) -> Column:
            key = rivals[first]
            return F.struct(after - first, overall[_place(key)], (-key).alias("negated"))

        return -F.array_max(_each_run(_bounds(rivals), rank))["negated"]

    contested = _let(F.slice(keys, start + 1, stop - start), contest)
    return F.when(keys[start] == keys[stop - 1], keys[start]).otherwise(contested)


def _records_by_place(keys: Column) -> Column:
    def counted(places: Column) -> Column:
        return _each_run(_bounds(places), lambda start, stop: F.struct(places[start], stop - start))

    return F.map_from_entries(_let(F.sort_array(F.transform(keys, _place)), counted))


def _bounds(values: Column, differ: Callable[[Column, Column], Column] = operator.ne) -> Column:
    """The index at which each run of values starts, and last their number."""
    return F.filter(
        F.sequence(F.lit(0), F.size(values)),
        lambda index: F.coalesce(
            differ(F.get(values, index - 1), F.get(values, index)), F.lit(True)
        ),
    )


def _each_run(bounds: Column, of_run: Callable[[Column, Column], Column]) -> Column:
    def of_runs(bound: Column) -> Column:
        starts, stops = (F.slice(bound, first, F.size(bound) - 1) for first in (1, 2))
        return F.zip_with(starts, stops, lambda start, stop: of_run(start, stop))

    return _let(bounds, of_runs)


def _let(value: Column, use: Callable[[Column], Column]) -> Column:
    """Spark computes an expression again wherever it occurs, but a lambda's argument only once."""
    return F.transform(F.array(value), lambda bound: use(bound))[0]


def _once(value: Column) -> Column:
    """As a generator's output, a column is not copied into the expressions that use it."""
    return F.explode(F.array(value))
