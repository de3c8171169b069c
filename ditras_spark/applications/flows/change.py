"""The difference between the flows, or the presence, of two datasets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.flows.counts import COUNTS, FLOW_IDS, Counter
from ditras_spark.applications.options import SelectionOptions
from ditras_spark.applications.selection import (
    ABSENT,
    SAME_PLACE_M,
    Selection,
    checked_with_zones,
    namesakes,
    selections_of,
)
from ditras_spark.applications.sums import MILLION, in_millionths
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.keywords import SelectionKeywords
from ditras_spark.base.logs import log
from ditras_spark.base.tables import is_spark_frame
from ditras_spark.core.arrays import Mask
from ditras_spark.engines.datasets import engine_of, frame_of, users_of
from ditras_spark.engines.table import Columns, Table, columns_of, filtered, totals, with_columns
from ditras_spark.inputs.flows import read_flows, with_ids_alike

_SIDES = ("before", "after")


@dataclass(frozen=True)
class Overlap:
    trips_before: float
    trips_after: float
    trips_in_common: float

    @property
    def common_part(self) -> float:
        """Two datasets without a trip agree."""
        both = self.trips_before + self.trips_after
        return 2 * self.trips_in_common / both if both else 1.0


def common_part_of_commuters(
    first: Any, second: Any, **options: Unpack[SelectionKeywords]
) -> float:
    """2 Σ min(a, b) / (Σ a + Σ b) over the pairs of two tables from `flows`, all times together.

    Each table may be a path, or of pandas, Arrow, Polars or Spark. A dataset stands for its flows.

    Args:
        options: `zones`, `days`, `hours` and `purpose` of a dataset's flows. A table is taken as
            it is.

    Example:
        >>> survey = pd.DataFrame({"origin_id": [1, 2], "destination_id": [2, 1], "trips": [3, 1]})
        >>> ditras.common_part_of_commuters(survey, survey.assign(trips=[2, 2]))
        0.75
        >>> ditras.common_part_of_commuters(real, real, days="weekdays", purpose="work")
        1.0
    """
    checked, zones = checked_with_zones(SelectionOptions, options)
    datasets = [users_of(one) for one in (first, second) if isinstance(one, Dataset)]
    if not datasets and any(value is not None for value in options.values()):
        raise ConfigError(
            "zones, days, hours and purpose select from a dataset, but both arguments are tables. "
            "Give the datasets, or pass the options to `flows`."
        )
    selections = iter(selections_of(datasets, checked, zones))
    first = _as_flows(first, selections)
    second = _as_flows(second, selections)
    spark = next((one.sparkSession for one in (first, second) if is_spark_frame(one)), None)
    engine = engine_of(spark)
    before = read_flows(engine, first, "first")
    after = read_flows(engine, second, "second")
    return Overlap(**_totals(*with_ids_alike(before, after))).common_part


def _as_flows(given: Any, selections: Iterator[Selection]) -> Any:
    """A dataset takes the next of the `selections`."""
    if isinstance(given, Dataset):
        return frame_of(Counter(next(selections), "all").flows())
    return given


def overlap_of(before: Table, after: Table) -> Overlap:
    """Of our own flows. Weighted trips are added in millionths, alike in any order."""
    if all(table.schema.field("trips").type == pa.int64() for table in (before, after)):
        return Overlap(**_totals(before, after))
    found = _totals(_in_millionths(before), _in_millionths(after))
    return Overlap(**{name: millionths / MILLION for name, millionths in found.items()})


def _in_millionths(flows: Table) -> Table:
    return with_columns(
        flows,
        lambda batch: columns_of(batch) | {"trips": in_millionths(batch["trips"].to_numpy())},
        pa.schema([*map(flows.schema.field, FLOW_IDS), ("trips", pa.int64())]),
    )


def _totals(before: Table, after: Table) -> dict[str, Any]:
    def with_common(pairs: pa.RecordBatch) -> Columns:
        in_common = np.minimum(pairs["trips_before"].to_numpy(), pairs["trips_after"].to_numpy())
        return columns_of(pairs) | {"trips_in_common": in_common}

    names = ("trips_before", "trips_after", "trips_in_common")
    schema = pa.schema(dict.fromkeys(names, before.schema.field("trips").type))
    before = before.summed(FLOW_IDS, ["trips"])
    after = after.summed(FLOW_IDS, ["trips"])
    pairs = _side_by_side(before, after, FLOW_IDS, ["trips"])
    return totals(with_columns(pairs, with_common, schema))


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


def change(before: Table, after: Table, verdicts: Table, least_users: int) -> Table:
    """Each count as `_before`, `_after` and `_change`, and then the columns of the `verdicts`.

    A side with too few users is null, and so is all that follows from it.
    """
    if "people" in (*before.schema.names, *after.schema.names):
        before = _with_people(before)
        after = _with_people(after)
    counts = [name for name in before.schema.names if name in COUNTS]
    keys = [name for name in before.schema.names if name not in counts]
    both = _side_by_side(before, after, keys, counts)
    fields = {key: both.schema.field(key).type for key in keys}
    for name in counts:
        kind = both.schema.field(f"{name}_after").type
        fields |= {f"{name}_{part}": kind for part in (*_SIDES, "change")}
    judged = {field.name: field.type for field in verdicts.schema if field.name not in keys}

    def is_shown(batch: pa.RecordBatch) -> Mask:
        users = [batch[f"users_{side}"].to_numpy() for side in _SIDES]
        return np.max(users, axis=0) >= least_users

    def with_changes(batch: pa.RecordBatch) -> Columns:
        columns = columns_of(batch)
        few_before = _has_few(batch, "before", least_users)
        few_after = _has_few(batch, "after", least_users)
        for name in counts:
            old = pa.array(batch[f"{name}_before"].to_numpy(), mask=few_before)
            new = pa.array(batch[f"{name}_after"].to_numpy(), mask=few_after)
            columns[f"{name}_before"] = old
            columns[f"{name}_after"] = new
            columns[f"{name}_change"] = pc.subtract(new, old)
        for name in judged:
            columns[name] = pc.if_else(few_before | few_after, None, batch[name])
        return columns

    shown = _with_zeros(filtered(both, is_shown).joined(verdicts, keys, "left"))
    return with_columns(shown, with_changes, pa.schema(fields | judged))


def _with_people(counts: Table) -> Table:
    """Where users have no weights, each is one person."""
    if "people" in counts.schema.names:
        return counts
    return with_columns(
        counts,
        lambda batch: columns_of(batch) | {"people": batch["users"].cast(pa.float64())},
        counts.schema.append(pa.field("people", pa.float64())),
    )


def _has_few(batch: pa.RecordBatch, side: str, least_users: int) -> Mask:
    users = batch[f"users_{side}"].to_numpy()
    return (users > 0) & (users < least_users)


def _side_by_side(before: Table, after: Table, keys: Sequence[str], counts: Sequence[str]) -> Table:
    """The keys of either, and each count as `_before` and `_after`: 0 where a table lacks the key.

    Types may differ: one new id such as `north` turns all of a territory's ids into text, and
    weights turn counts into floats.
    """

    def common_type(name: str, otherwise: pa.DataType) -> pa.DataType:
        kind = before.schema.field(name).type
        return kind if kind == after.schema.field(name).type else otherwise

    key_types = {key: common_type(key, pa.string()) for key in keys}

    def of_side(table: Table, side: str) -> Table:
        def renamed(batch: pa.RecordBatch) -> Columns:
            own_keys = {key: batch[key].cast(kind) for key, kind in key_types.items()}
            return own_keys | {f"{name}_{side}": batch[name] for name in counts}

        types = {f"{name}_{side}": common_type(name, pa.float64()) for name in counts}
        return with_columns(table, renamed, pa.schema(key_types | types))

    return _with_zeros(of_side(before, "before").joined(of_side(after, "after"), keys, "outer"))


def _with_zeros(table: Table) -> Table:
    """In place of nulls, and false in a column of truths."""

    def filled(batch: pa.RecordBatch) -> Columns:
        return {
            name: column.fill_null(pa.scalar(0).cast(column.type)) if column.null_count else column
            for name, column in columns_of(batch).items()
        }

    return with_columns(table, filled, table.schema)
