"""Tables of trips between pairs of places, such as a survey's, to be compared with each other."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.readings import announce_reading
from ditras_spark.engines.table import Columns, Engine, Table, moved_to, totals, with_columns
from ditras_spark.inputs.ids import NOWHERE, plain_ids, rows_among
from ditras_spark.inputs.typed_columns import Wanted, typed_columns
from ditras_spark.readers import cells
from ditras_spark.readers.header import plain_name
from ditras_spark.readers.opening import TableKind, open_table
from ditras_spark.readers.options import NoFileFlags

_ENDS = ("origin_id", "destination_id")
_SCHEMA = pa.schema({**dict.fromkeys(_ENDS, pa.string()), "trips": pa.float64()})
_PLACES = pa.schema({"place": pa.string(), "rows": pa.int64()})


class Flows(NamedTuple):
    """`places` are all ids of its `rows`, as text."""

    rows: Table
    places: pa.Array
    source: str


def read_flows(engine: Engine, given: Any, noun: str) -> Flows:
    """Trips need not be whole, as when a survey weighs them."""
    usual_names = frozenset(map(plain_name, _SCHEMA.names))
    table = open_table(engine, given, TableKind(noun, usual_names, "flows"), NoFileFlags())
    source = table.source
    by_plain_name = {plain_name(name): name for name in table.header.names}
    names = {key: by_plain_name.get(plain_name(key), "") for key in _SCHEMA.names}
    for key in (key for key, name in names.items() if not name):
        raise DataError(f"{source} has no column {key}. Give a table like that of `flows`.")
    typed = typed_columns(table, Wanted(counts=[names["trips"]]))

    def columns(batch: pa.RecordBatch) -> Columns:
        ends = {key: plain_ids(batch[names[key]]).cast(pa.string()) for key in _ENDS}
        typed_trips = batch[names["trips"]]
        trips = typed.numbers(batch, names["trips"])
        if any(ids.null_count for ids in ends.values()) or cells.is_blank(typed_trips).any():
            raise DataError(f"{source} has a row with no origin, destination or trips. Drop it.")
        if (is_wrong := ~(np.isfinite(trips) & (trips >= 0))).any():
            raise DataError(
                f"{source} has trips that are not numbers of 0 or more, such as "
                f"{typed_trips.filter(is_wrong)[0].as_py()!r}. Mend them."
            )
        return ends | {"trips": trips}

    rows = with_columns(table.read([*names.values()]), columns, _SCHEMA)
    rows = moved_to(engine, rows, table.engine)
    announce_reading(source, table.header.names, names, totals(rows.select("trips")))
    return Flows(rows, _places(rows), source)


def _places(flows: Table) -> pa.Array:
    def distinct(batch: pa.RecordBatch) -> Columns:
        places = pa.concat_arrays([batch[key] for key in _ENDS]).unique()
        return {"place": places, "rows": np.ones(len(places), np.int64)}

    return with_columns(flows, distinct, _PLACES).sums(["place"], "rows")["place"].combine_chunks()


def with_ids_alike(first: Flows, second: Flows) -> tuple[Table, Table]:
    """The second gets the first's ids where one of them has lost its leading zeros."""
    rows = rows_among(second.places, first.places, forgives_zeros=True)
    if len(first.places) and len(rows) and (rows == NOWHERE).all():
        raise DataError(
            f"{first.source} and {second.source} have no place in common: their ids are such as "
            f"{min(first.places.to_pylist())!r} and {min(second.places.to_pylist())!r}. Give "
            "flows between the same locations or zones."
        )
    typed = second.places
    alike = pc.coalesce(first.places.take(pa.array(rows, mask=rows == NOWHERE)), typed)

    def columns(batch: pa.RecordBatch) -> Columns:
        ends = {key: alike.take(rows_among(batch[key], typed)) for key in _ENDS}
        return ends | {"trips": batch["trips"]}

    return first.rows, with_columns(second.rows, columns, _SCHEMA)
