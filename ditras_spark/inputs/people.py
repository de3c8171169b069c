"""Tables with a row for each person: users' attributes, and populations.

They may have millions of rows, so they stay on the engine. One pass finds what the columns hold,
and a second checks each person.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base import readings
from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.readings import IdColumn, announce_reading
from ditras_spark.base.settings import Declarations, declared_values, named_columns
from ditras_spark.core.arrays import Floats
from ditras_spark.core.territory import Zoning
from ditras_spark.core.users import Batches, Users, are_users, whole_users
from ditras_spark.engines.table import (
    Engine,
    Table,
    count_groups,
    moved_to,
    totals,
    with_columns,
)
from ditras_spark.inputs import checks
from ditras_spark.inputs.columns import USUAL_NAMES
from ditras_spark.inputs.homes import Fault, PlaceReader, check_places
from ditras_spark.inputs.person_columns import (
    ATTRIBUTES,
    PEOPLE,
    POPULATION,
    PersonColumns,
    attribute_columns,
    population_columns,
    possible_values,
    warn_of_ids,
)
from ditras_spark.inputs.typed_columns import TypedColumns, Wanted, typed_columns
from ditras_spark.readers import cells
from ditras_spark.readers.formats import read_failures_explained
from ditras_spark.readers.header import Role, stating
from ditras_spark.readers.opening import TableKind, open_table
from ditras_spark.readers.options import NoFileFlags
from ditras_spark.readers.records import LEGACY_PROPERTIES
from ditras_spark.readers.table import InputTable

if TYPE_CHECKING:
    from ditras_spark.base.tables import TableSource

_REPEATED_PERSON = (
    "is listed more than once in {!r}. Keep one row for each person, with its own user_id."
)
_LEAST_ROWS_OF_AN_ID = 10  # among fewer, any attribute may differ in every row
_UNKNOWN = IdColumn()


@dataclass(frozen=True, eq=False)
class PersonTable:
    """Checked rows, one for each person.

    Attributes:
        attributes: the columns of `rows` that describe people: int64, float64 or string.
        size: the number of rows.
        source: what messages call it.
    """

    rows: Table
    attributes: pa.Schema
    size: int
    source: str


def read_attributes(
    engine: Engine,
    given: TableSource,
    declaration: str | None = None,
    cols: str | None = None,
    users: Users | None = None,
    *,
    is_private: bool = False,
) -> PersonTable:
    """The rows have `user_id`, `weight` if it is given, and the attributes.

    Args:
        given: a path, `table:NAME`, or a DataFrame of pandas, Arrow, Polars or Spark.
        declaration: as `--attribute-values` has it. Those attributes are read by that alone.
        cols: as `--attributes-cols` has them.
        users: whom the table should describe.
        is_private: whether no user's values may decide how the others are read.
    """
    table = _opened(engine, given, "attributes")
    stated = named_columns(cols)
    users_column = _users_column(users.details) if users else None
    columns = attribute_columns(
        table.header, stated, is_ours=table.is_ours, users_column=users_column
    )
    name, role = columns.roles["user_id"], ATTRIBUTES["user_id"]
    is_documented = role.is_documented(name) or name == table.header.matching(users_column)
    join = checks.Join(table.source, name, role.flag, is_documented)
    if is_private and "user_id" not in stated:
        _check_no_rival_by_name(table, join)
    elif users and not is_private and not table.is_ours:
        columns = _without_ids(table, columns, join, users, is_stated="user_id" in stated)
    if not (columns.attributes or "weight" in columns.roles):
        raise DataError(
            f"{table.source} has no attributes. After the user's id, give columns such as age "
            f"or weight. {table.header.listing()}"
        )
    declared = declared_values(declaration) if declaration else {}
    return _read(engine, table, columns, None, declared, is_private=is_private)


def read_population(
    engine: Engine,
    given: TableSource,
    locations: pd.DataFrame,
    zoning: Zoning | None,
    cols: str | None = None,
    location_ids: IdColumn = _UNKNOWN,
) -> PersonTable:
    """The rows have `user_id`, `home`, `home_zone`, `weight`, the attributes, and if they are
    given, `work` and `household_id`.

    `home` and `work` are rows of `locations`, or -1, and `work` may be `UNDECIDED`. Where `home` is
    -1, `home_zone` is a row of `zoning`, and elsewhere it is -1.
    """
    table = _opened(engine, given, "population")
    return _placed(engine, table, POPULATION, locations, zoning, cols, location_ids)


def open_people(engine: Engine, given: TableSource) -> InputTable:
    return _opened(engine, given, "people")


def read_people(
    engine: Engine, table: InputTable, locations: pd.DataFrame, cols: str | None, ids: IdColumn
) -> PersonTable:
    """Those of a survey, with the rows of `read_population`."""
    return _placed(engine, table, PEOPLE, locations, None, cols, ids)


def _placed(
    engine: Engine,
    table: InputTable,
    known: Mapping[str, Role],
    locations: pd.DataFrame,
    zoning: Zoning | None,
    cols: str | None,
    location_ids: IdColumn,
) -> PersonTable:
    stated, axes = named_columns(cols), axes_of(locations.columns)
    columns = population_columns(table.header, known, stated, axes, has_zones=zoning is not None)
    with read_failures_explained(table.source):
        check_places(table, columns, known, stated, locations, location_ids, zoning)
    return _read(engine, table, columns, PlaceReader(columns, locations, zoning), {})


def _opened(engine: Engine, given: Any, noun: str) -> InputTable:
    table = open_table(engine, given, TableKind(noun, USUAL_NAMES, "users"), NoFileFlags())
    if engine.spark is not None and table.is_legacy:
        # The rows are read whenever they are used, so these cannot be taken back.
        for key, value in LEGACY_PROPERTIES.items():
            engine.spark.conf.set(key, value)
    return table


def _users_column(details: Mapping[str, Any]) -> str | None:
    """What the records of a dataset with these details called their users."""
    named = [one["columns"].get("user", []) for one in details.get(readings.KEY, [])]
    return next((names[0] for names in named if len(names) == 1 and names[0] != "id"), None)


def _check_no_rival_by_name(table: InputTable, join: checks.Join) -> None:
    rivals = filter(ATTRIBUTES["user_id"].fits, table.header.without([join.column]).names)
    if not join.is_documented and (rival := next(rivals, None)):
        raise DataError(
            f"{table.source}: both {join.column!r} and {rival!r} could be the user's id. Choose "
            f"with {stating(join.flag, rival)} or {stating(join.flag, join.column)}."
        )


def _without_ids(
    table: InputTable, columns: PersonColumns, join: checks.Join, users: Users, *, is_stated: bool
) -> PersonColumns:
    """Checks the join. Its rivals that list the users, or number the rows, are no attributes."""
    rows = len(table.first_rows(join.column))
    others = table.header.without(columns.roles.values()).names
    rivals = checks.distinct_keys(checks.possible_keys(table, others), rows)
    if not is_stated:
        checks.check_users(table, join, rivals, users)
    ids = [
        name
        for name in columns.attributes
        if name in rivals and rows >= _LEAST_ROWS_OF_AN_ID and _are_ids(rivals[name], users)
    ]
    warn_of_ids(ids, table.source)
    return replace(
        columns, attributes={n: new for n, new in columns.attributes.items() if n not in ids}
    )


def _are_ids(values: pa.Array, users: Users) -> bool:
    """Of values that differ in every row, as amounts of money may too."""
    numbers = cells.floats(values)
    count_rows = np.ptp(numbers) == len(numbers) - 1
    return bool(count_rows or np.isnan(numbers).all() or are_users(users, values).mean() > 0.5)


@dataclass(frozen=True, eq=False)
class _RowReader:
    """Only a population has `places`."""

    columns: PersonColumns
    typed: TypedColumns
    places: PlaceReader | None

    @property
    def attributes(self) -> pa.Schema:
        names = self.columns.attributes
        return pa.schema({new: self.typed.types[name] for name, new in names.items()})

    @property
    def schema(self) -> pa.Schema:
        roles = self.columns.roles
        types = {"user_id": self.typed.types[roles["user_id"]]}
        if self.places:
            types |= dict.fromkeys(self.places.names, pa.int64())
        if self.places or "weight" in roles:
            types["weight"] = pa.float64()
        if "household_id" in roles:
            types["household_id"] = self.typed.types[roles["household_id"]]
        return pa.schema([*pa.schema(types), *self.attributes])

    def rows(self, batch: pa.RecordBatch) -> dict[str, Any]:
        roles, attributes = self.columns.roles, self.columns.attributes
        rows = {new: self.typed.attribute(batch, name) for name, new in attributes.items()}
        rows["user_id"] = self.typed.ids(batch, roles["user_id"])
        rows["weight"] = self._weights(batch)
        if "household_id" in roles:
            rows["household_id"] = self.typed.ids(batch, roles["household_id"])
        return rows | (self.places.read(batch)[0] if self.places else {})

    def verdicts(self, batch: pa.RecordBatch) -> dict[str, Any]:
        """Each id. Of those that have a fault, the least comes with its explanation."""
        ids = self.typed.ids(batch, self.columns.roles["user_id"])
        faults = [fault for fault in self._faults(batch) if fault.rows.any()]
        explanations = pa.nulls(len(batch), pa.string())
        if faults:
            rows = np.flatnonzero(np.any([fault.rows for fault in faults], axis=0))
            row = int(rows[pc.sort_indices(ids.take(rows))[0].as_py()])
            text = next(fault.explain(row) for fault in faults if fault.rows[row])
            explanations = pc.if_else(np.arange(len(batch)) == row, text, explanations)
        return {"user_id": ids, "fault": explanations}

    def _weights(self, batch: pa.RecordBatch) -> Floats:
        name = self.columns.roles.get("weight")
        return self.typed.numbers(batch, name) if name else np.ones(len(batch))

    def _faults(self, batch: pa.RecordBatch) -> Iterator[Fault]:
        if self.places:
            yield from self.places.read(batch)[1]
        if name := self.columns.roles.get("weight"):
            weights = self._weights(batch)

            def explain(row: int) -> str:
                typed = batch[name][row].as_py()
                return (
                    f"has {f'no {name}' if typed is None else f'the {name} {typed!r}'}. A "
                    "weight is how many people a row stands for, so give a number above 0."
                )

            yield Fault(~(np.isfinite(weights) & (weights > 0)), explain)


def _read(
    engine: Engine,
    table: InputTable,
    columns: PersonColumns,
    places: PlaceReader | None,
    declared: Declarations,
    *,
    is_private: bool = False,
) -> PersonTable:
    roles, attributes = columns.roles, columns.attributes
    with read_failures_explained(table.source):
        typed = typed_columns(table, _wanted(columns, declared))
        if not typed.rows:
            raise DataError(f"{table.source} lists nobody. Give a row for each person.")
        reader = _RowReader(columns, typed, places)
        fetch = table.engine.share(reader)
        given = table.read(columns.names)
        schema = pa.schema([reader.schema.field("user_id"), ("fault", pa.string())])
        verdicts = with_columns(given, lambda batch: fetch().verdicts(batch), schema)
        _check(verdicts, roles["user_id"], table.source)
        rows = with_columns(given, lambda batch: fetch().rows(batch), reader.schema)
        rows = moved_to(engine, rows, table.engine)
        sizes = {} if is_private else _sizes(rows, typed.rows, roles)
    position = columns.position.names if columns.position else None
    taken = {**roles, "position": position, "attributes": [*attributes]}
    announce_reading(table.source, [*table.header.names, *table.nested], taken, sizes)
    return PersonTable(rows, reader.attributes, typed.rows, table.source)


def _wanted(columns: PersonColumns, declared: Declarations) -> Wanted:
    """`declared` goes by the attributes' new names."""
    roles = columns.roles
    own = {name: declared[new] for name, new in columns.attributes.items() if new in declared}
    others = [name for name in columns.attributes if name not in own]
    return Wanted(
        user=roles["user_id"],
        ids=[*filter(None, [roles.get("household_id")])],
        numbers=[*filter(None, [roles.get("weight")])],
        attributes=others,
        declared=own,
        possible={name: bounds for name in others if (bounds := possible_values(name))},
    )


def _sizes(rows: Table, people: int, roles: Mapping[str, str]) -> dict[str, float]:
    sizes: dict[str, float] = {"people": people}
    if "household_id" in roles:
        households = rows.select("household_id").without_nulls().grouped("household_id")
        sizes["households"] = count_groups(households, "household_id")
    if "weight" in roles:
        sizes["by their weights"] = totals(rows.select("weight"))["weight"]
    return sizes


def _check(verdicts: Table, id_column: str, source: str) -> None:
    def faults(batches: Batches) -> Batches:
        for rows in whole_users(batches):
            ids = rows["user_id"]
            repeated = ids[1:].filter(pc.equal(ids[1:], ids[:-1]))
            reasons = pa.repeat(_REPEATED_PERSON.format(id_column), len(repeated))
            yield from pa.table([repeated, reasons], rows.schema.names).to_batches()
            yield from rows.drop_null().to_batches()

    found = verdicts.grouped().map(faults, verdicts.schema).first(1, ["user_id", "fault"])
    for row in found.to_pylist():
        raise DataError(f"{source}: user {row['user_id']!r} {row['fault']}")
