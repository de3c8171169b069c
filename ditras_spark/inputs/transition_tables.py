"""An hourly diary as the paper's authors published it: a table of transitions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.base.model import Model
from ditras_spark.base.schemas import TRANSITION_KEY
from ditras_spark.engines.datasets import engine_of
from ditras_spark.inputs.columns import USUAL_NAMES
from ditras_spark.readers import cells
from ditras_spark.readers.opening import TableKind, open_table
from ditras_spark.readers.options import NoFileFlags

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_HOURS = 24
_WHOLE_BELOW = {"from_hour": _HOURS, "from_typical": 2, "to_hour": _HOURS, "to_typical": 2}
_DIARY_COLUMNS = [*_WHOLE_BELOW, "probability"]
_ROUNDING_IN_A_ROW = 0.02
_DIARY = TableKind("transitions", USUAL_NAMES, most_rows=100_000)


def read_transition_table(spark: SparkSession | None, file: str) -> Model:
    """τ is `to_hour - from_hour` modulo 24, where 0 means 24. Probabilities stand in as counts."""
    rows = open_table(engine_of(spark), file, _DIARY, NoFileFlags()).all_rows
    text = rows.rename_columns([_plain_name(name) for name in rows.schema.names])
    _check_columns(file, text.schema.names)
    table = pd.DataFrame({name: _numbers(file, text[name], name) for name in _DIARY_COLUMNS})
    hours = (table["to_hour"] - table["from_hour"] - 1) % _HOURS + 1
    _check_chain(file, table, hours)
    transitions = pd.DataFrame(
        {
            "class_id": 0,
            "slot": table["from_hour"],
            "typical": table["from_typical"],
            "stay_slots": hours.where(table["to_typical"] == 0, 0),
        }
    ).astype(np.int32)
    transitions["count"] = table["probability"]
    return Model(transitions.sort_values(TRANSITION_KEY, ignore_index=True), None, slot_minutes=60)


def _plain_name(name: object) -> str:
    return "_".join(str(name).lower().replace("-", " ").split())


def _check_columns(file: str, names: list[str]) -> None:
    for name in _DIARY_COLUMNS:
        if names.count(name) != 1:
            raise DataError(
                f"{file} has {names.count(name) or 'no'} column {name!r}. --model takes a folder "
                f"from `ditras learn`, or a table with the columns {', '.join(_DIARY_COLUMNS)}."
            )


def _numbers(file: str, typed: pa.Array, name: str) -> pd.Series:
    text = cells.trimmed_text(typed).to_pandas().fillna("")
    numbers = pd.Series(cells.floats(typed))
    if _WHOLE_BELOW.get(name) == 2:
        numbers = numbers.fillna(text.str.lower().map({"true": 1, "false": 0}))
    if name in _WHOLE_BELOW:
        good, wanted = numbers.isin(range(_WHOLE_BELOW[name])), f"0 to {_WHOLE_BELOW[name] - 1}"
    else:
        good, wanted = numbers.between(0, 1), "a number from 0 to 1"
    if not good.all():
        row = int(np.argmin(good))
        raise DataError(
            f"{file}, data row {row + 1}: {name} is {text.iloc[row]!r}. Make it {wanted}."
        )
    return numbers.astype(np.float64)


def _check_chain(file: str, table: pd.DataFrame, hours: pd.Series) -> None:
    if not table["probability"].sum() > 0:
        raise DataError(f"{file} has no transition with a probability above 0. Check the table.")
    faults = {
        "a typical slot can only be the next hour; correct to_hour": (table["to_typical"] == 1)
        & (hours != 1)
        & (table["probability"] > 0),
        "this transition is listed twice; keep one": table.duplicated(list(_WHOLE_BELOW)),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise DataError(f"{file}, data row {int(np.argmax(rows)) + 1}: {fault}.")
    sums = table.groupby(["from_hour", "from_typical"])["probability"].sum()
    for (hour, typical), total in sums[
        (sums > 0) & ((sums - 1).abs() > _ROUNDING_IN_A_ROW)
    ].items():
        raise DataError(
            f"{file}: the probabilities from hour {hour:.0f}, typical {typical:.0f} add up to "
            f"{total:.3f}, not 1. Is the file truncated?"
        )
