"""The difference between the flows, or the presence, of two datasets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.flows.counting import FLOW_COUNTS, FLOW_IDS, PRESENCE_COUNTS
from ditras_spark.applications.locations import ABSENT, SAME_PLACE_M, namesakes
from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.logs import log
from ditras_spark.base.tables import as_arrow, is_spark_frame
from ditras_spark.core.arrays import Marks
from ditras_spark.engines.interface import Table
from ditras_spark.engines.local import LocalTable
from ditras_spark.engines.operations import Columns, columns_of, filtered, totals, with_columns

_SIDES = ("before", "after")


@dataclass(frozen=True)
class Overlap:
    trips_before: int
    trips_after: int
    trips_in_common: int

    @property
    def common_part(self) -> float:
        """Two datasets without a trip agree."""
        both = self.trips_before + self.trips_after
        return 2 * self.trips_in_common / both if both else 1.0


def common_part_of_commuters(first: Any, second: Any) -> float:
    """2 Σ min(a, b) / (Σ a + Σ b) over the pairs of two tables from `flows`, all times together.

    Each table may be of pandas, Arrow, Polars or Spark.

    Example:
        >>> survey = pd.DataFrame({"origin_id": [1, 2], "destination_id": [2, 1], "trips": [3, 1]})
        >>> ditras.common_part_of_commuters(survey, survey.assign(trips=[2, 2]))
        0.75
    """
    spark = next((one.sparkSession for one in (first, second) if is_spark_frame(one)), None)
    before = _given_flows(first, "The first table", spark)
    after = _given_flows(second, "The second table", spark)
    return overlap_of(before, after).common_part


def _given_flows(given: Any, name: str, spark: Any) -> Table:
    """On Spark if there is a session. Trips need not be whole, as when a survey weighs them."""
    names = [*FLOW_IDS, "trips"]
    rows = given if is_spark_frame(given) else as_arrow(given, name)
    if missing := [column for column in names if column not in rows.schema.names]:
        raise DataError(f"{name} has no column {missing[0]}. Give a table from `flows`.")
    if is_spark_frame(given):
        from ditras_spark.engines.spark import SparkTable

        return _plain_flows(SparkTable(given.select(names)), name)
    table = _plain_flows(LocalTable.of(rows.select(names)), name)
    if spark is None:
        return table
    from ditras_spark.base.frames import to_spark
    from ditras_spark.engines.spark import SparkTable

    return SparkTable(to_spark(spark, table.collected().to_pandas(), table.schema))


def _plain_flows(table: Table, name: str) -> Table:
    def plain(batch: pa.RecordBatch) -> Columns:
        if any(column.null_count for column in batch.columns):
            raise DataError(f"{name} has a row with no origin, destination or trips. Drop it.")
        try:
            trips = batch["trips"].cast(pa.float64())
        except pa.ArrowException as error:
            raise DataError(f"{name} has trips that are not numbers ({error}).") from None
        return {key: batch[key].cast(pa.string()) for key in FLOW_IDS} | {"trips": trips}

    schema = pa.schema({**dict.fromkeys(FLOW_IDS, pa.string()), "trips": pa.float64()})
    return with_columns(table, plain, schema)


def overlap_of(before: Table, after: Table) -> Overlap:
    def with_common(pairs: pa.RecordBatch) -> Columns:
        in_common = np.minimum(pairs["trips_before"].to_numpy(), pairs["trips_after"].to_numpy())
        return columns_of(pairs) | {"trips_in_common": in_common}

    names = ("trips_before", "trips_after", "trips_in_common")
    schema = pa.schema(dict.fromkeys(names, before.schema.field("trips").type))
    pairs = _side_by_side(before, after, FLOW_IDS, ["trips"])
    return Overlap(**totals(with_columns(pairs, with_common, schema)))


def change(before: Table, after: Table, least_users: int) -> Table:
    """Each count as `_before`, `_after` and `_change`; null where a side has too few users."""
    counts = [name for name in before.schema.names if name in (*FLOW_COUNTS, *PRESENCE_COUNTS)]
    keys = [name for name in before.schema.names if name not in counts]
    both = _side_by_side(before, after, keys, counts)
    fields = {key: both.schema.field(key).type for key in keys}
    for name in counts:
        kind = before.schema.field(name).type
        fields |= {f"{name}_{part}": kind for part in (*_SIDES, "change")}

    def is_shown(batch: pa.RecordBatch) -> Marks:
        users = [batch[f"users_{side}"].to_numpy() for side in _SIDES]
        return np.max(users, axis=0) >= least_users

    def with_changes(batch: pa.RecordBatch) -> Columns:
        columns = columns_of(batch)
        for name in counts:
            old, new = (_unless_few(batch, name, side, least_users) for side in _SIDES)
            columns[f"{name}_before"] = old
            columns[f"{name}_after"] = new
            columns[f"{name}_change"] = pc.subtract(new, old)
        return columns

    return with_columns(filtered(both, is_shown), with_changes, pa.schema(fields))


def _unless_few(batch: pa.RecordBatch, name: str, side: str, least_users: int) -> pa.Array:
    users = batch[f"users_{side}"].to_numpy()
    return pa.array(batch[f"{name}_{side}"].to_numpy(), mask=(users > 0) & (users < least_users))


def _side_by_side(before: Table, after: Table, keys: Sequence[str], counts: Sequence[str]) -> Table:
    """The keys of either, and each count as `_before` and `_after`: 0 where that side has none.

    One new id such as `north` turns all of a territory's ids into text, so types may differ.
    """
    types = {field.name: field.type for field in before.schema}
    key_types = {
        key: types[key] if types[key] == after.schema.field(key).type else pa.string()
        for key in keys
    }
    count_types = {f"{name}_{side}": types[name] for name in counts for side in _SIDES}
    schema = pa.schema(key_types | count_types)

    def widened(table: Table, side: str) -> Table:
        def columns(batch: pa.RecordBatch) -> Columns:
            zeros = dict.fromkeys(count_types, np.zeros(len(batch), np.int64))
            own = {f"{name}_{side}": batch[name] for name in counts}
            return {key: batch[key].cast(kind) for key, kind in key_types.items()} | zeros | own

        return with_columns(table, columns, schema)

    rows = widened(before, "before").followed_by(widened(after, "after"))
    return rows.summed(keys, list(count_types))


def check_comparable(before: pd.DataFrame, after: pd.DataFrame, sources: Sequence[str]) -> None:
    """Flows are matched by id, so an id must mean one place in both territories."""
    pair = " and ".join(sources)
    if axes_of(before.columns) != axes_of(after.columns):
        raise DataError(f"Of {pair}, one is in lat and lon, and one in x and y. Use one territory.")
    rows, apart_m = namesakes(before, after)
    shared = rows != ABSENT
    moved = before["location_id"][shared & (apart_m > SAME_PLACE_M)]
    if not shared.any():
        raise DataError(f"{pair} have no location id in common. Use the same --locations for both.")
    if len(moved):
        log.warning(
            "%s put %d of their %d common location ids, such as %r, over %.0f m apart. Flows are "
            "matched by id: in a locations file without ids, add new rows at the end.",
            *(pair, len(moved), shared.sum(), moved.tolist()[0], SAME_PLACE_M),
        )
