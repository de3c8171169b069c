"""Pairs of users, from a table with two columns of ids. They are held on the driver."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.readings import announce_reading
from ditras_spark.base.settings import named_columns
from ditras_spark.core.ties import Ties
from ditras_spark.core.users import Users
from ditras_spark.engines.datasets import engine_of
from ditras_spark.inputs.checks import Join, check_users, possible_keys
from ditras_spark.inputs.ids import Ids, check_digits
from ditras_spark.readers import cells
from ditras_spark.readers.header import Header
from ditras_spark.readers.opening import TableKind, open_table
from ditras_spark.readers.options import MOST_TIES, NoFileFlags
from ditras_spark.readers.table import InputTable, records_in_memory

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from ditras_spark.base.tables import TableSource

_TIES = TableKind("ties", None, "ties", MOST_TIES)
_SIDES = ("user_id", "other_id")
_MOST_PREAMBLE_ROWS = 100
# Which two of more columns hold the ids.
_ID_NAME = re.compile(
    r"(user|uid|other|friend|contact|source|src|target|dst|from|to|caller|callee|node|ego"
    r"|alter|person|subscriber|msisdn)[ _-]?(id)?[ _-]?[12ab]?|id[ _-]?[12ab]",
    re.IGNORECASE,
)


def read_ties(
    spark: SparkSession | None,
    given: TableSource,
    cols: str | None = None,
    users: Users | None = None,
) -> Ties:
    """An empty cell names a user who does not exist, so its tie is counted as such.

    Args:
        cols: as `--ties-cols` has them.
        users: whom the ties should join.
    """
    stated = named_columns(cols)
    table = _with_header(open_table(engine_of(spark), given, _TIES, NoFileFlags()), stated)
    rows, header = table.all_rows, table.header
    if not len(rows):
        raise DataError(f"{table.source} lists no tie. Give a table with two columns of user ids.")
    sides = _id_columns(header, stated)
    rivals = possible_keys(table, header.without(sides.values()).names)
    for side, name in sides.items():
        if users and side not in stated:
            is_documented = name.casefold() in ("user", *_SIDES)
            join = Join(table.source, name, f"--ties-cols {side}=NAME", is_documented)
            check_users(table, join, rivals, users)
    ends = [Ids.of(rows, [name], may_say_blank=True).values for name in sides.values()]
    text = pa.concat_arrays([cells.trimmed_text(ids).fill_null("") for ids in ends])
    encoded = text.dictionary_encode()
    check_digits(encoded.dictionary.to_pylist(), table.source)
    announce_reading(table.source, header.names, sides, {"ties": len(rows)})
    pairs = encoded.indices.to_numpy().reshape(2, -1).T.astype(np.int64)
    return Ties(encoded.dictionary, pairs, table.source)


def _with_header(table: InputTable, stated: dict[str, str]) -> InputTable:
    """With ids such as `anna`, a header passes for a tie. In doubt it is kept, and so reported."""
    if table.header.names[:1] != ["_1"]:  # its format has names
        return table
    rows = table.all_rows
    first = [[*row.values()] for row in rows[:_MOST_PREAMBLE_ROWS].to_pylist()]
    first = [[(cell or "").strip("# ") for cell in row] for row in first]
    scores = [
        sum(bool(_ID_NAME.fullmatch(n)) or n in stated.values() for n in row) for row in first
    ]
    has_number = [any(re.match(r"-?\d", cell) for cell in row) for row in first]
    if max(scores, default=0) > 1 or any(scores[:1]):
        top = scores.index(max(scores))
    elif has_number[:1] == [False] and all(has_number[1:]):
        top = 0
    else:
        return table
    below = rows[top + 1 :]
    # Each file of a folder has the header again.
    repeats = [cells.mask(pc.equal(below[name], rows[name][top])) for name in rows.schema.names]
    body = pa.table(below.filter(~np.all(repeats, axis=0))).rename_columns(first[top])
    return replace(records_in_memory(body, table.source), is_whole=True)


def _id_columns(header: Header, stated: dict[str, str]) -> dict[str, str]:
    sides = {side: header.named(name, "--ties-cols") for side, name in stated.items()}
    others = header.without(sides.values()).names
    lacking = [side for side in _SIDES if side not in sides]
    if lacking and len(others) != len(lacking):
        others = [name for name in others if _ID_NAME.fullmatch(name)]
    if lacking and len(others) != len(lacking):
        raise DataError(
            f"{header.source} needs two columns of user ids. Name them with --ties-cols "
            f"user_id=NAME,other_id=NAME. {header.listing()}"
        )
    sides |= dict(zip(lacking, others, strict=False))
    return {side: sides[side] for side in _SIDES}
