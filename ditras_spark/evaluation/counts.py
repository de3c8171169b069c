"""Counts as people publish them: who lives, works and is where, who commutes, and records by hour.

They are taken on all users. Agents are scaled to the number of the real ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.geometry import points_of
from ditras_spark.base.units import MINUTES_PER_DAY, Clock
from ditras_spark.core.arrays import Counts, Floats, Integers, added, occurrences, sparse
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.purposes import anchors_of
from ditras_spark.core.record_timing import HOUR_S
from ditras_spark.core.stays import StayArrays
from ditras_spark.core.territory import NO_ZONE, Zoning, median_cuts
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.table import filtered
from ditras_spark.engines.users import EngineUsers, count_batches

RESIDENTS = "residents"
WORKERS = "workers"
MIDDAY = "midday"
PRESENCE = "presence"
COMMUTING = "commuting"
RECORDS = "records"
COUNTS = {
    RESIDENTS: "Residents",
    WORKERS: "Workers",
    MIDDAY: "People at midday",
    PRESENCE: "People by hour",
    COMMUTING: "Commuting",
    RECORDS: "Records by hour",
}

# A smaller count is mostly luck, and so is the median of fewer counts.
LEAST_COUNT = 50
_LEAST_CELLS = 5
_LEAST_DRAWN_COUNT = 10
_MOST_DRAWN_CELLS = 600
_MOST_NAMED_CELLS = 3
_MOST_LOCATIONS = 200_000
_ZONES_FOR_MORE_LOCATIONS = 256
_COMMUTING_ZONES = 9
_MIDDAY_HOUR = 12
_WORKING_DAYS = 5

# Names in a pass.
_USERS = "counted users"
_OBSERVED_MINUTES = "counted minutes"
_FORCED = "forced records"


class Places(NamedTuple):
    """`of_location` has a row of `names`, or `NO_ZONE`, for each location."""

    names: pd.Index
    of_location: Integers


@dataclass(frozen=True, eq=False)
class CountedAreas:
    """Where people are counted, by the `ids` of a dataset's locations."""

    ids: pd.Index
    places: Places
    commuting_zones: Places

    @classmethod
    def of(cls, locations: pd.DataFrame, zoning: Zoning | None) -> Self:
        ids = _ids_of(locations)
        if zoning is not None:
            names = "zone " + pd.Index(zoning.names.to_pylist()).astype(str)
            zones = Places(names, zoning.of_location)
            return cls(ids, zones, zones)
        commuting_zones = _areas(locations, _COMMUTING_ZONES)
        if len(ids) > _MOST_LOCATIONS:
            return cls(ids, _areas(locations, _ZONES_FOR_MORE_LOCATIONS), commuting_zones)
        return cls(ids, Places("location " + ids, np.arange(len(ids))), commuting_zones)

    def counter_for(self, users: EngineUsers) -> "Counter":
        rows = self.ids.get_indexer(_ids_of(users.locations))
        place, zone = (
            np.append(one.of_location, NO_ZONE)[rows] for one in (self.places, self.commuting_zones)
        )
        return Counter(place, zone, len(self.commuting_zones.names), users.clock)


def _ids_of(locations: pd.DataFrame) -> pd.Index:
    return pd.Index(locations["location_id"].astype(str))


def _areas(locations: pd.DataFrame, count: int) -> Places:
    """Of about equal relevance. Each is named after its most relevant location."""
    points = points_of(locations)
    relevance = locations["relevance"].to_numpy(np.float64)
    area = median_cuts(points, relevance + 1e-9, count).of(points)
    busiest = pd.Series(relevance).groupby(area).idxmax().to_numpy()
    return Places("the area of " + _ids_of(locations)[busiest], area)


@dataclass(frozen=True, eq=False)
class Counter:
    """The work of a pass. `place` and `zone` are by location."""

    place: Integers
    zone: Integers
    zones: int
    clock: Clock

    def __call__(self, batch: UserBatch) -> dict[str, Counts]:
        stays = batch.stays
        if not stays.users:
            return {}
        home, work = anchors_of(stays, self.clock)
        commuters = work != NOWHERE
        origin = self.zone[home[commuters]]
        destination = self.zone[work[commuters]]
        is_inside = (origin != NO_ZONE) & (destination != NO_ZONE)
        minutes = (stays.end_slot - stays.start_slot).sum() * self.clock.slot_minutes
        # Rows count from 1, so that 0 is for what lies in no place.
        return {
            _USERS: sparse(np.array([stays.users])),
            _OBSERVED_MINUTES: sparse(np.array([minutes])),
            RESIDENTS: occurrences(self.place[home] + 1),
            WORKERS: occurrences(self.place[work[commuters]] + 1),
            PRESENCE: self._changes_by_hour(stays),
            COMMUTING: occurrences((origin * self.zones + destination)[is_inside]),
            _FORCED: self._forced_records(stays),
        }

    def _changes_by_hour(self, stays: StayArrays) -> Counts:
        """Added up over the hours of a day, these give the stays at each half past."""
        first_day, first_hour = np.divmod(self._working_hours_before(stays.start_slot), 24)
        last_day, last_hour = np.divmod(self._working_hours_before(stays.end_slot), 24)
        midnight = 24 * (self.place[stays.location] + 1)
        size = midnight.max() + 24
        arrivals = np.bincount(midnight + first_hour, minlength=size)
        departures = np.bincount(midnight + last_hour, minlength=size)
        overnight = np.bincount(midnight, last_day - first_day, size).astype(np.int64)
        return sparse(overnight + arrivals - departures)

    def _working_hours_before(self, slot: Integers) -> Integers:
        """How often it has been half past on a weekday."""
        minute = (slot + self.clock.monday_offset_slots) * self.clock.slot_minutes
        week, into_week = np.divmod(minute, 7 * MINUTES_PER_DAY)
        return week * 24 * _WORKING_DAYS + np.minimum((into_week + 29) // 60, 24 * _WORKING_DAYS)

    def _forced_records(self, stays: StayArrays) -> Counts:
        """By hour, those that `timing/` leaves out: in a stay's first slot, and a trace's last."""
        ends_trace = ~np.roll(stays.joined, -1) & (stays.end_slot - stays.start_slot > 1)
        slots = np.append(stays.start_slot, stays.end_slot[ends_trace] - 1)
        into_slot = slots // self.clock.slots_per_day % max(self.clock.slot_minutes // 60, 1)
        return occurrences((slots * self.clock.slot_minutes // 60 + into_slot) % 24)


@dataclass(frozen=True, eq=False)
class Tally:
    """Of some users: the sums of a `Counter`, and under `RECORDS` any records by hour."""

    sums: Mapping[str, Counts]

    @classmethod
    def of(cls, counted: Mapping[str, Counts], users: EngineUsers) -> Self:
        names = (_USERS, _OBSERVED_MINUTES, RESIDENTS, WORKERS, PRESENCE, COMMUTING)
        sums = {name: counted[name] for name in names}
        if (records := users.records()) is not None:
            if (choice := users.choice) is not None:
                records = filtered(records, lambda rows: choice(rows["user_id"]))
            sums[RECORDS] = count_batches(records.select("time"), _hours_of)[RECORDS]
        elif (timed := users.timed()) is not None:
            free = timed.count(
                lambda own: {RECORDS: sparse(np.rint(own.records_by_hour.sum(0)).astype(np.int64))}
            )
            sums[RECORDS] = added([free[RECORDS], counted[_FORCED]])
        return cls(sums)

    def __add__(self, other: Self) -> Self:
        sums = {name: added([own, other.sums[name]]) for name, own in self.sums.items()}
        return replace(self, sums=sums)

    def scaled_to(self, real: Self, places: int) -> dict[str, pd.Series]:
        """Each count by its cell, for as many users as `real` has, and observed as long."""
        users = real._total(_USERS)

        def by_cell(name: str, unit: str) -> pd.Series:
            cells, counts = self.sums[name]
            return pd.Series(counts * (real._total(unit) / self._total(unit)), cells)

        counts = {COMMUTING: by_cell(COMMUTING, _USERS)}
        for name in (RESIDENTS, WORKERS):
            own = by_cell(name, _USERS).drop(0, errors="ignore")
            counts[name] = own.set_axis(own.index - 1)
        there = self.sums[PRESENCE].dense(24 * (places + 1)).reshape(-1, 24).cumsum(axis=1)
        observed = there.sum(axis=0)
        presence = users * there[1:] / np.where(observed > 0, observed, np.nan)
        counts[MIDDAY] = pd.Series(presence[:, _MIDDAY_HOUR])
        counts[PRESENCE] = pd.Series(presence.ravel())
        if RECORDS in self.sums:
            counts[RECORDS] = by_cell(RECORDS, _OBSERVED_MINUTES)
        return counts

    def _total(self, name: str) -> int:
        return int(self.sums[name].counts.sum())


def _hours_of(records: pa.RecordBatch) -> dict[str, Counts]:
    seconds = records["time"].cast(pa.int64()).to_numpy() // 10**6
    return {RECORDS: occurrences(seconds // HOUR_S % 24)}


class Cell(NamedTuple):
    name: str
    real: float
    synthetic: float


@dataclass(frozen=True, eq=False)
class CountGap:
    """How one kind of count differs, over the `cells` with `LEAST_COUNT` real people or more.

    Attributes:
        median_error: as a share of the real count.
        floor: that of as many other real users, if it is known.
        total_ratio: synthetic over real, for all cells.
        drawn: real and synthetic counts in two rows, of the largest cells.
    """

    cells: int
    median_error: float
    floor: float | None
    total_ratio: float
    busiest: Cell
    most_off: list[Cell]
    drawn: Floats


@dataclass(frozen=True, eq=False)
class RealCounts:
    """`luck` is by how much each cell of as many other real users would differ."""

    areas: CountedAreas
    tally: Tally
    luck: Mapping[str, pd.Series]

    @classmethod
    def of_halves(cls, areas: CountedAreas, first: Tally, second: Tally) -> Self:
        whole = first + second
        if not (first.sums[_USERS].cells.size and second.sums[_USERS].cells.size):
            return cls(areas, whole, {})
        # Halves differ by the root of 2 more than wholes would.
        differences = _differences(first, second, whole, len(areas.places.names))
        return cls(areas, whole, {name: own / 2**0.5 for name, own in differences.items()})

    @classmethod
    def beside(cls, areas: CountedAreas, real: Tally, others: Tally) -> Self:
        return cls(areas, real, _differences(real, others, real, len(areas.places.names)))

    def gaps_to(self, agents: Tally) -> dict[str, CountGap]:
        """For each count that both sides have, and in enough cells."""
        places = len(self.areas.places.names)
        real = self.tally.scaled_to(self.tally, places)
        synthetic = agents.scaled_to(self.tally, places)
        shared = (name for name in COUNTS if name in real and name in synthetic)
        gaps = {name: self._gap(name, real[name], synthetic[name]) for name in shared}
        return {name: gap for name, gap in gaps.items() if gap is not None}

    def _gap(self, name: str, real: pd.Series, synthetic: pd.Series) -> CountGap | None:
        """NaN is for an hour in which nobody was observed."""
        cells = real.index.union(synthetic.index)
        sides = {"real": real, "synthetic": synthetic}
        both = pd.DataFrame({side: own.reindex(cells, fill_value=0) for side, own in sides.items()})
        totals = both.dropna().sum()
        both = both[both.real >= _LEAST_DRAWN_COUNT].dropna()
        both = both.sort_values("real", ascending=False, kind="stable")
        large = both[both.real >= LEAST_COUNT]
        if len(large) < _LEAST_CELLS:
            return None
        off = (large.synthetic - large.real).abs()
        floor = np.nan
        if name in self.luck:
            floor = (self.luck[name].reindex(large.index).abs() / large.real).median()

        def cell(number: int) -> Cell:
            return Cell(self._name_of(name, number), *map(float, large.loc[number]))

        most_off = (off / np.sqrt(large.real)).nlargest(_MOST_NAMED_CELLS).index
        return CountGap(
            cells=len(large),
            median_error=float((off / large.real).median()),
            floor=None if np.isnan(floor) else float(floor),
            total_ratio=float(totals.synthetic / totals.real),
            busiest=cell(large.index[0]),
            most_off=[*map(cell, most_off)],
            drawn=both.to_numpy()[:_MOST_DRAWN_CELLS].T,
        )

    def _name_of(self, name: str, cell: int) -> str:
        places = self.areas.places.names
        zones = self.areas.commuting_zones.names
        if name == RECORDS:
            return f"{cell:02}:00"
        if name == PRESENCE:
            return f"{places[cell // 24]} at {cell % 24:02}:30"
        if name == COMMUTING:
            origin, destination = divmod(cell, len(zones))
            return f"{zones[origin]} to {zones[destination]}"
        return places[cell]


def _differences(first: Tally, second: Tally, real: Tally, places: int) -> dict[str, pd.Series]:
    others = second.scaled_to(real, places)
    own = first.scaled_to(real, places)
    return {name: counts.sub(others[name], fill_value=0) for name, counts in own.items()}
