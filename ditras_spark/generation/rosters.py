"""Who the agents of a run are: so many, the residents of zones, or a user's own population."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.random import HOME_IN_ZONE, IN_SAMPLE, cumulative_weights, uniforms
from ditras_spark.core.territory import NO_ZONE, Zoning
from ditras_spark.core.users import id_hashes, id_keys
from ditras_spark.engines.table import Engine, Table, filtered, totals, with_columns
from ditras_spark.models.people import UNDECIDED, Persons, anonymous
from ditras_spark.storage.frames import HOUSEHOLD

if TYPE_CHECKING:
    from ditras_spark.inputs.people import PersonTable

# A resident's id is the zone's number, and then eight digits that count its residents. So it
# outlasts any change to another zone, and has at most the 15 digits that a spreadsheet keeps.
_IDS_A_ZONE = 10**8
_ZONE_NUMBERS = 10**7

PersonReader = Callable[[pa.RecordBatch], Persons]


@dataclass(frozen=True, eq=False)
class Roster:
    """A table with a row an agent, and how to read it.

    Attributes:
        rows: given a number of partitions.
        columns: those that `users/` copies from it: `user_id`, any `household_id` and attributes.
        people: how many the agents stand for.
        listed: a population's rows, also those that a sample leaves out.
    """

    size: int
    rows: Callable[[int], Table]
    read: PersonReader
    columns: pa.Schema
    people: float
    listed: Table | None = None


_IDS_ALONE = pa.schema({"user_id": pa.int64()})


def numbered(size: int, rows: Callable[[int], Table]) -> Roster:
    """Of a table whose column `id` is all that is known."""
    return Roster(size, rows, _by_number, _IDS_ALONE, size)


def _by_number(batch: pa.RecordBatch) -> Persons:
    return anonymous(batch["id"].to_numpy())


def relocated(roster: Roster, successors: Integers) -> Roster:
    """A home or a workplace at a location that is out of service moves to its successor."""
    return replace(roster, read=partial(_relocated, roster.read, successors))


def _relocated(read: PersonReader, successors: Integers, batch: pa.RecordBatch) -> Persons:
    persons = read(batch)
    work = np.where(persons.work < 0, persons.work, successors.take(persons.work, mode="clip"))
    home = None if persons.home is None else successors[persons.home]
    return replace(persons, home=home, work=work)


@dataclass(frozen=True, eq=False)
class ZoneHomes:
    """Draws a home within a zone. Zone z has the `members` `offsets[z]` to `offsets[z + 1]`."""

    members: Integers
    offsets: Integers
    cumulative: Floats  # each zone's weights add up to 1
    seed: int

    @classmethod
    def of(cls, zone: Integers, zones: int, home_weights: Floats, seed: int) -> ZoneHomes:
        """`zone` is per location. Where a zone has no weight, its locations are all alike."""
        inside = np.flatnonzero(zone != NO_ZONE)
        members = inside[np.argsort(zone[inside], kind="stable")]
        own = zone[members]
        weights = home_weights[members]
        weights = weights + (np.bincount(own, weights) == 0)[own]
        cumulative = cumulative_weights(weights / np.bincount(own, weights)[own])
        return cls(members, np.searchsorted(own, np.arange(zones + 1)), cumulative, seed)

    def drawn(self, zone: Integers, keys: Integers) -> Integers:
        first = self.offsets[zone]
        share = self.cumulative[first] + uniforms(self.seed, keys, HOME_IN_ZONE)
        found = np.searchsorted(self.cumulative, share, "right") - 1
        return self.members[np.minimum(found, self.offsets[zone + 1] - 1)]


@dataclass(frozen=True, eq=False)
class _Residents:
    """Turns the numbers 0, 1, … into residents, zone by zone.

    A *part* has a count of its own: it is a zone, or one location of a zone that lists them.

    Attributes:
        first_agents, first_residents: of each zone, among all agents and among all residents.
        part_starts: the first resident of each part, which lie zone by zone.
        part_rows, part_numbers: each part's row in `homes`, and its number in the ids.
    """

    share: float
    first_agents: Integers
    first_residents: Integers
    weights: Floats
    part_starts: Integers
    part_rows: Integers
    part_numbers: Integers
    homes: ZoneHomes

    def __call__(self, batch: pa.RecordBatch) -> Persons:
        agent = batch["id"].to_numpy()
        zone = np.searchsorted(self.first_agents, agent, "right") - 1
        # Every so-manyth resident, from the middle of the first stride on.
        within = ((agent - self.first_agents[zone] + 0.5) / self.share).astype(np.int64)
        resident = np.minimum(
            self.first_residents[zone] + within, self.first_residents[zone + 1] - 1
        )
        part = np.searchsorted(self.part_starts, resident, "right") - 1
        ids = self.part_numbers[part] * _IDS_A_ZONE + resident - self.part_starts[part]
        home = self.homes.drawn(self.part_rows[part], ids)
        return replace(anonymous(ids), weights=self.weights[zone], home=home)


def residents_of(
    engine: Engine,
    zoning: Zoning,
    location_ids: pa.Array,
    home_weights: Floats,
    share: float,
    seed: int,
) -> Roster:
    residents = zoning.residents
    if residents is None or not residents.any():
        raise DataError(
            f"{zoning.source} gives no zone any residents. Add a column `residents`, or give "
            "--population or --agents."
        )
    if residents.max() > _IDS_A_ZONE:
        raise DataError(
            f"{zoning.source}: zone {zoning.names[residents.argmax()].as_py()!r} has more than "
            f"{_IDS_A_ZONE:,} residents. Split it."
        )
    agents = np.maximum(np.floor(residents * share + 0.5), residents > 0).astype(np.int64)
    part_of_location = zoning.of_location
    part_rows = np.arange(len(zoning))
    counts = residents
    names = zoning.names
    if zoning.residents_by_location is not None:
        part_of_location = np.arange(len(location_ids))
        part_rows = np.argsort(zoning.of_location, kind="stable")
        counts = zoning.residents_by_location
        names = location_ids
    reader = _Residents(
        share=share,
        first_agents=np.append(0, agents.cumsum()),
        first_residents=np.append(0, residents.cumsum()),
        weights=residents / np.maximum(agents, 1),
        part_starts=np.append(0, counts[part_rows].cumsum()),
        part_rows=part_rows,
        part_numbers=_numbers_of(names)[part_rows],
        homes=ZoneHomes.of(part_of_location, len(names), home_weights, seed),
    )
    size = int(agents.sum())
    return Roster(size, partial(engine.numbers, size), reader, _IDS_ALONE, int(residents.sum()))


def _numbers_of(names: pa.Array) -> Integers:
    """A small whole name is its own number. Any other is hashed, and moves on if that is taken."""
    numbers = id_hashes(names) % _ZONE_NUMBERS
    is_own = np.zeros(len(names), np.bool_)
    if pa.types.is_integer(names.type):
        given = names.to_numpy()
        is_own = (given >= 0) & (given < _ZONE_NUMBERS)
        numbers[is_own] = given[is_own]
    taken = set(numbers[is_own].tolist())
    for row in np.flatnonzero(~is_own):
        while numbers[row] in taken:
            numbers[row] = (numbers[row] + 1) % _ZONE_NUMBERS
        taken.add(int(numbers[row]))
    return numbers


@dataclass(frozen=True, eq=False)
class _ListedPeople:
    """Reads the rows of `read_population`."""

    names: list[str]
    homes: ZoneHomes | None
    share: float

    def __call__(self, batch: pa.RecordBatch) -> Persons:
        home = batch["home"].to_numpy().copy()
        has_work = "work" in batch.schema.names
        by_zone = home == NOWHERE
        if self.homes is not None and by_zone.any():
            zone = batch["home_zone"].to_numpy()[by_zone]
            home[by_zone] = self.homes.drawn(zone, _household_keys(batch)[by_zone])
        return Persons(
            ids=id_keys(batch["user_id"]),
            user_ids=batch["user_id"],
            weights=batch["weight"].to_numpy() / self.share,
            home=home,
            work=batch["work"].to_numpy() if has_work else np.full(len(batch), UNDECIDED),
            columns={name: batch[name] for name in self.names},
        )


def listed_in(table: PersonTable, homes: ZoneHomes | None, share: float, seed: int) -> Roster:
    """A sample keeps households whole."""
    rows = table.rows
    if share < 1:
        rows = filtered(rows, lambda some: uniforms(seed, _household_keys(some), IN_SAMPLE) < share)
    sums = pa.schema({"agents": pa.int64(), "weight": pa.float64()})
    counted = totals(with_columns(rows, _one_each, sums))
    if not counted["agents"]:
        raise DataError(f"--sample {share:g} leaves nobody of {table.source}. Raise it.")
    names = table.attributes.names
    if HOUSEHOLD in rows.schema.names:
        names = [HOUSEHOLD, *names]
    return Roster(
        size=counted["agents"],
        rows=partial(rows.spread, key="user_id"),
        read=_ListedPeople(names, homes, share),
        columns=pa.schema(map(rows.schema.field, ["user_id", *names])),
        people=counted["weight"] / share,
        listed=table.rows,
    )


def _one_each(batch: pa.RecordBatch) -> dict[str, object]:
    return {"agents": np.ones(len(batch), np.int64), "weight": batch["weight"]}


def _household_keys(batch: pa.RecordBatch) -> Integers:
    """A person who has no household is one alone."""
    keys = id_keys(batch["user_id"])
    if HOUSEHOLD in batch.schema.names:
        households = batch[HOUSEHOLD]
        has_one = pc.is_valid(households).to_numpy(zero_copy_only=False)
        keys[has_one] = ~id_keys(households.drop_null())
    return keys
