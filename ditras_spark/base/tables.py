"""The tables that a caller may hold: their kinds, their conversion, and their look in a notebook.

The kinds are told apart without importing Spark, Polars or GeoPandas.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import pandas as pd
import pyarrow as pa

from ditras_spark.base import provenance
from ditras_spark.base.errors import ConfigError

SHOWN_ROWS = 5


class ArrowStream(Protocol):
    """A table of pandas, Arrow, Polars or any other library that can hand over Arrow batches."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


class LazyFrame(Protocol):
    """Polars' query."""

    def collect_schema(self) -> Any: ...


if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    LocalFrame: TypeAlias = pd.DataFrame | ArrowStream | LazyFrame
    TableSource: TypeAlias = str | os.PathLike[str] | LocalFrame | DataFrame


def is_spark_frame(value: object) -> bool:
    """Classic or Spark Connect."""
    return _is_a(value, "pyspark.sql", "DataFrame")


def _is_spark_session(value: object) -> bool:
    return _is_a(value, "pyspark.sql", "SparkSession")


def is_local_frame(value: object) -> bool:
    """Whether `as_arrow` takes it."""
    if is_spark_frame(value):  # which may offer a stream too, by collecting all its rows
        return False
    return _is_a(value, "polars", "LazyFrame") or hasattr(type(value), "__arrow_c_stream__")


def _is_a(value: object, package: str, name: str) -> bool:
    return any(
        kind.__name__ == name and kind.__module__.startswith(package)
        for kind in type(value).__mro__
    )


def as_arrow(value: object, name: str = "The table") -> pa.Table:
    """From pandas, GeoPandas, Arrow or Polars, which may be lazy. An error calls it `name`.

    Types stay as they come, so text may be `large_string`, `string_view` or a dictionary. From
    pandas, a named index becomes columns, a column of mixed types becomes text, and geometries
    become WKB with GeoParquet's metadata.
    """
    if isinstance(value, pd.DataFrame):
        return _from_pandas(value)
    if isinstance(value, pa.Table):
        return value
    frame: Any = value
    if _is_a(value, "polars", "LazyFrame"):
        return frame.collect().to_arrow()
    if _is_a(value, "polars", "DataFrame"):
        return frame.to_arrow()
    is_column = isinstance(value, pd.Series | pa.ChunkedArray) or _is_a(value, "polars", "Series")
    if is_local_frame(value) and not is_column:
        return pa.table(value)
    raise ConfigError(
        f"{name} must be a DataFrame of pandas or Polars, or an Arrow table, "
        f"but is {'a DataFrame of Spark' if is_spark_frame(value) else type(value).__name__}."
    )


def as_pandas(value: object, name: str = "The table") -> pd.DataFrame:
    """Of whatever `as_arrow` takes. A table of locations keeps its provenance."""
    if isinstance(value, pd.DataFrame):
        return value
    arrow = as_arrow(value, name)
    frame = arrow.to_pandas(integer_object_nulls=True)  # floats would round long ids
    if sources := provenance.from_parquet_metadata(arrow.schema.metadata):
        frame.attrs[provenance.KEY] = sources
    return frame


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """An index with no name only counts rows, so it is left out."""
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(levels) if levels else frame


def _from_pandas(given: pd.DataFrame) -> pa.Table:
    frame = with_index_as_columns(given)
    columns = [column for _, column in frame.items()]
    arrays = [_array_of(column) for column in columns]
    metadata = _geo_metadata([column for column in columns if _has_geometries(column)], given)
    if sources := provenance.carried(given):
        metadata |= provenance.as_parquet_metadata(sources)
    return pa.Table.from_arrays(arrays, list(map(str, frame.columns)), metadata=metadata or None)


def _array_of(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    if _has_geometries(column):
        import shapely

        shapes = column.astype(object).to_numpy(na_value=None)
        return pa.array(shapely.to_wkb(shapes), pa.binary())
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return pa.array(column.astype(str), pa.string(), mask=column.isna().to_numpy())


def _has_geometries(column: pd.Series) -> bool:
    if column.dtype != object:
        return column.dtype.name == "geometry"
    first = next((cell for cell in column if pd.isna(cell) is not True), None)
    return _is_a(first, "shapely", "Geometry")


def _geo_metadata(columns: list[pd.Series], frame: pd.DataFrame) -> dict[bytes, bytes]:
    if not columns:
        return {}
    described = {}
    for column in columns:
        crs = getattr(column.array, "crs", None)
        described[str(column.name)] = {"encoding": "WKB", "crs": crs and crs.to_json_dict()}
    active = getattr(frame, "_geometry_column_name", None)  # GeoPandas'
    primary = active if active in described else next(iter(described))
    return {b"geo": json.dumps({"primary_column": primary, "columns": described}).encode()}


def session_and_argument(spark: Any, argument: Any, name: str) -> tuple[Any, Any]:
    """For `f(spark, x)`, `f(None, x)`, `f(x)` and `f(name=x)`: the session or None, and `x`."""
    if spark is not None and not _is_spark_session(spark):
        if argument is not None:
            raise ConfigError(
                f"Only a Spark session may come before {name}, not {type(spark).__name__}. "
                f"Give {name} first, and all else by keyword."
            )
        return None, spark
    if argument is None:
        raise TypeError(f"missing the required argument {name!r}")
    return spark, argument


def card_html(title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]) -> str:
    """A title, a line for each fact, and each table under its caption."""
    lines = "".join(
        f'<tr><th style="text-align: left">{_escaped(name)}</th>'
        f'<td style="text-align: left">{_escaped(value)}</td></tr>'
        for name, value in facts.items()
    )
    parts = [f"<p><strong>{_escaped(title)}</strong></p>", f"<table>{lines}</table>"]
    for caption, table in tables.items():
        rows = table.to_html(escape=True, border=0, na_rep="", index=_has_labels(table))
        parts += [f"<p>{_escaped(caption)}</p>", rows]
    # These classes keep a notebook from reading text between dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def counted(number: int, noun: str) -> str:
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def _escaped(value: object) -> str:
    return escape(str(value))


def _has_labels(table: pd.DataFrame) -> bool:
    return table.index.names != [None] or not pd.api.types.is_integer_dtype(table.index)
