"""What keeps the word "synthetic" and a guarantee with the rows for which they were stated.

A caller can put any table into a `Dataset`, or change one in place. So agents remember their rows,
and whatever repeats their claims compares the rows first.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.logs import log
from ditras_spark.base.schemas import TIES, WEIGHTS
from ditras_spark.base.tables import as_arrow, is_spark_frame, with_index_as_columns
from ditras_spark.storage.checksums import MANIFEST_CHECKSUM
from ditras_spark.storage.frames import STAY_COLUMNS, USER_ID_COLUMNS, is_on_spark, quoted

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from pyspark.sql import DataFrame

# The columns of each table that say who was where, or with whom.
_TRACES = {
    "stays": STAY_COLUMNS,
    "records": ("user_id", "time", "location_id"),
    "users": USER_ID_COLUMNS,
    "ties": tuple(TIES.names),
    "timing": ("user_id",),
    "trips": ("user_id", "origin_id", "destination_id", "departure_time"),
}
_TABLES = (*_TRACES, "locations")
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying by it loses nothing


class _Part(NamedTuple):
    """Columns that are compared together. There are several, so that a caller may drop some."""

    table: str
    columns: tuple[str, ...]

    @property
    def is_trace(self) -> bool:
        return self.columns == _TRACES.get(self.table)


@dataclass(frozen=True, eq=False)
class _Generated:
    """A part's rows are kept as their hashes, or as a DataFrame of Spark, which cannot change."""

    rows: Mapping[_Part, Any]
    privacy: Mapping[str, Any] | None
    checksum: str | None


class _Details(dict[str, Any]):
    """Brings the rows along when agents' `details` are given to another `Dataset`."""

    generated: _Generated


def remembered(dataset: Dataset) -> Dataset:
    """For a dataset that was just generated, or read from its folder."""
    if not dataset.synthetic:
        return dataset
    details = _Details(dataset.details)
    rows = {part: _rows_of(table, part) for part, table in _parts(dataset)}
    details.generated = _Generated(rows, details.get("privacy"), details.get(MANIFEST_CHECKSUM))
    return replace(dataset, details=details, generated=details.generated)


def with_true_claims(dataset: Dataset) -> Dataset:
    """Without what its tables no longer bear out. On Spark, a changed table costs a job."""
    if not isinstance(dataset, Dataset):
        return dataset
    is_on_spark(dataset)  # so that a wrong kind of table gets its own message
    generated = getattr(dataset.details, "generated", dataset.generated)
    details = dict(dataset.details)
    details["parts"] = [name for name in _TABLES if getattr(dataset, name) is not None]
    if not dataset.synthetic:
        details.pop("privacy", None)
        return replace(dataset, details=details)
    if generated is None:  # the word is the caller's own
        details.pop(MANIFEST_CHECKSUM, None)
        _end_guarantee(details, "The dataset comes from neither `generate` nor `read_dataset`")
        return replace(dataset, details=details)

    rows = {part: _rows_of(table, part) for part, table in _parts(dataset)}
    changed = [part for part in rows if not _is_same(rows[part], generated.rows.get(part))]
    is_whole = not changed and rows.keys() == generated.rows.keys()
    if not is_whole or details.get(MANIFEST_CHECKSUM) != generated.checksum:
        details.pop(MANIFEST_CHECKSUM, None)
    for part in sorted(changed, key=lambda part: not part.is_trace):
        if not part.is_trace and "privacy" not in details:
            break
        if _is_among(getattr(dataset, part.table), part, generated.rows.get(part)):
            continue
        if part.is_trace:
            _warn_of_other_rows(part.table)
            details.pop("privacy", None)
            return replace(dataset, synthetic=False, details=details)
        _end_guarantee(details, f"{part.table}.{part.columns[-1]} is not as it was generated")
    if details.get("privacy") != generated.privacy:
        _end_guarantee(details, "The dataset's details are those of other agents")
    return replace(dataset, details=details)


def _end_guarantee(details: dict[str, Any], cause: str) -> None:
    if details.pop("privacy", None):
        log.warning(
            f"{cause}, so the guarantee in the dataset's details is left out. To keep it, take "
            "the agents as they were generated, and only drop rows."
        )


def _warn_of_other_rows(table: str) -> None:
    log.warning(
        f"The dataset's {table} table has rows that were not generated with it, so it counts as "
        "real data, with no guarantee. If you know that all rows are synthetic, say so with a new "
        "`Dataset(stays, locations, slot_minutes, synthetic=True)` that has no details."
    )


def _parts(dataset: Dataset) -> Iterator[tuple[_Part, Any]]:
    """All that is stored of a dataset, each part with its table."""
    for name in _TABLES:
        table = getattr(dataset, name)
        if isinstance(table, pd.DataFrame):
            table = with_index_as_columns(table)
        elif not is_spark_frame(table):
            continue
        names = list(table.columns)
        for columns in _column_groups(name, names, dataset):
            # Whoever uses the table names a column that is missing or there twice.
            if all(names.count(column) == 1 for column in columns):
                yield _Part(name, columns), table


def _column_groups(table: str, names: list[str], dataset: Dataset) -> list[tuple[str, ...]]:
    if table == "locations":
        return [("location_id", name) for name in (*dataset.axes, *WEIGHTS)]
    trace = _TRACES[table]
    if table == "users":
        return [trace, *(("user_id", name) for name in names if name not in trace)]
    return [trace, ("location_id", *dataset.axes)]


def _rows_of(table: Any, part: _Part) -> Any:
    return table if is_spark_frame(table) else _row_hashes(table, part)


def _is_same(rows: Any, generated: Any) -> bool:
    if isinstance(rows, np.ndarray) and isinstance(generated, np.ndarray):
        return np.array_equal(rows, generated)
    return rows is generated


def _is_among(table: Any, part: _Part, generated: Any) -> bool:
    if generated is None:
        return False
    if is_spark_frame(generated):
        return _is_among_on_spark(table, part, generated)
    if is_spark_frame(table):
        from ditras_spark.base.spark import to_pandas

        # One row more than was generated is enough to show a stranger.
        table = to_pandas(_with_wall_times(table, part).distinct().limit(len(generated) + 1))
    return bool(pd.Series(_row_hashes(table, part)).isin(generated).all())


def _is_among_on_spark(table: Any, part: _Part, generated: DataFrame) -> bool:
    from ditras_spark.base.spark import arrow_schema, to_spark

    known = _with_wall_times(generated, part)
    if not is_spark_frame(table):
        schema = arrow_schema(known.schema)
        try:
            rows = as_arrow(with_index_as_columns(table)[list(part.columns)]).cast(schema)
        except pa.ArrowException:
            return False
        table = to_spark(generated.sparkSession, rows.to_pandas(integer_object_nulls=True), schema)
    return _as_text(_with_wall_times(table, part)).subtract(_as_text(known)).isEmpty()


def _with_wall_times(table: DataFrame, part: _Part) -> DataFrame:
    """The part's columns alone."""
    table = table.select(quoted(part.columns))
    instants = [name for name, kind in table.dtypes if kind == "timestamp" and "time" in name]
    for name in instants:
        table = table.withColumn(name, table[name].cast("timestamp_ntz"))
    return table


def _as_text(table: DataFrame) -> DataFrame:
    """Spark would fail on comparing ids of text with whole numbers."""
    return table.select([table[name].cast("string") for name in quoted(table.columns)])


def _row_hashes(table: pd.DataFrame, part: _Part) -> NDArray[np.uint64]:
    table = with_index_as_columns(table)
    hashes = np.zeros(len(table), np.uint64)
    for name in part.columns:
        hashes *= _MIXER
        hashes += _cell_hashes(table[name])
    return hashes if "user_id" in part.columns else pd.unique(hashes)  # few locations, many rows


def _cell_hashes(column: pd.Series) -> NDArray[np.uint64]:
    """By value, since a join or a visit to another library changes a column's type."""
    if column.dtype.kind == "M":
        return pd.util.hash_array(column.dt.tz_localize(None).to_numpy("datetime64[us]"))
    if column.dtype.kind in "iuf":
        return pd.util.hash_array(column.to_numpy(float, na_value=np.nan))
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # cells such as lists
        codes, values = pd.factorize(column.astype(str))
    distinct = pd.Series(list(values))
    if distinct.dtype.kind in "Miuf":
        hashes = _cell_hashes(distinct)
    else:
        hashes = pd.util.hash_array(distinct.astype(str).to_numpy(object))
    blank = pd.util.hash_array(np.array([np.nan]))
    return np.append(hashes, blank)[codes]  # a blank's code is -1
