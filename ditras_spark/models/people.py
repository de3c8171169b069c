"""Agents who are particular people, and the changes of a scenario that they live through."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.random import IN_SCENARIO, uniforms
from ditras_spark.core.stays import Anchors, StayArrays
from ditras_spark.core.trips import StayTrips
from ditras_spark.models.agents import ObservedSpans, Stays
from ditras_spark.models.simulator import Simulation

# In place of a workplace, where the model is to say whether the person works, and where.
UNDECIDED = -2


@dataclass(frozen=True)
class Between:
    """Both ends count."""

    lowest: float
    highest: float


@dataclass(frozen=True, eq=False)
class Who:
    """So many of those who meet all conditions. `homes` is per location."""

    share: float
    where: Mapping[str, Between | pa.Array]
    homes: Mask

    def among(
        self, seed: int, ids: Integers, home: Integers, attributes: Mapping[str, pa.Array]
    ) -> Mask:
        """A person has one number for all changes, so a smaller share lies within a larger one."""
        picked = self.homes[home] & (uniforms(seed, ids, IN_SCENARIO) < self.share)
        for name, wanted in self.where.items():
            values = attributes[name]
            if isinstance(wanted, Between):
                numbers = values.to_numpy(zero_copy_only=False)  # NaN where it is blank
                picked &= (wanted.lowest <= numbers) & (numbers <= wanted.highest)
            else:
                picked &= pc.is_in(values, wanted).to_numpy(zero_copy_only=False)
        return picked


@dataclass(frozen=True, eq=False)
class When:
    """`week` marks the slots of a week, from Monday's midnight."""

    first_slot: float
    end_slot: float
    week: Mask

    def covers(self, slots: Integers, clock: Clock) -> Mask:
        in_week = self.week[(slots + clock.monday_offset_slots) % len(self.week)]
        return in_week & (self.first_slot <= slots) & (slots < self.end_slot)


@dataclass(frozen=True, eq=False)
class Change:
    """`name` is what messages call it."""

    name: str
    who: Who


@dataclass(frozen=True, eq=False)
class Holiday(Change):
    """`days` count from 1970-01-01."""

    days: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class AtPlaces(Change):
    """`places` is per location."""

    when: When
    places: Mask


@dataclass(frozen=True, eq=False)
class StayHome(AtPlaces):
    purposes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Attract(AtPlaces):
    factor: float


class Close(AtPlaces):
    pass


def sunday_for(day: int, clock: Clock) -> int:
    """The first slot of the Sunday that ends that day's week."""
    week_slots = clock.period_slots("week")
    into_week = (day * clock.slots_per_day + clock.monday_offset_slots) % week_slots
    return (day + 6) * clock.slots_per_day - into_week


class StoredStates(NamedTuple):
    """A row an agent. `successors` has today's row for each location that the `columns` name."""

    columns: pa.RecordBatch
    successors: Integers


@dataclass(frozen=True, eq=False)
class Persons:
    """What is known of some agents before their birth. Locations are row numbers.

    Attributes:
        ids: with the seed, the source of their randomness.
        user_ids: as the output has them.
        weights: for how many people each stands.
        home: None if birth is to draw it.
        work: a location, `NOWHERE` for a person who has none, or `UNDECIDED`.
        columns: any `household_id` and attributes.
        second: the second places of `Born`, which then need not be chosen again.
        states: of agents who were born in an earlier run.
    """

    ids: Integers
    user_ids: pa.Array
    weights: Floats
    home: Integers | None
    work: Integers
    columns: Mapping[str, pa.Array]
    second: Integers | None = None
    states: StoredStates | None = None

    def with_ids(self, ids: Integers) -> "Persons":
        if np.array_equal(ids, self.ids):
            return self
        rows = self.rows_of(ids)
        return Persons(
            ids=ids,
            user_ids=self.user_ids.take(rows),
            weights=self.weights[rows],
            home=None if self.home is None else self.home[rows],
            work=self.work[rows],
            columns={name: column.take(rows) for name, column in self.columns.items()},
            second=None if self.second is None else self.second[rows],
            states=self.states and self.states._replace(columns=self.states.columns.take(rows)),
        )

    def rows_of(self, ids: Integers) -> Integers:
        return self._index.get_indexer(ids)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.ids)


def anonymous(ids: Integers) -> Persons:
    return Persons(ids, pa.array(ids), np.ones(len(ids)), None, np.full(len(ids), UNDECIDED), {})


class JobCounts(NamedTuple):
    """`zone` is per location, and `NOWHERE` outside all zones. `names` and `jobs` are per zone."""

    zone: Integers
    names: pa.Array
    jobs: Floats
    source: str
    are_for_pupils: bool = False


class Reach(NamedTuple):
    """Of one change, for each agent: whether it is meant for them, and whether it alters a row."""

    picked: Mask
    touched: Mask


class Born(NamedTuple):
    """The locations that birth gives each agent. The last two may be `NOWHERE`."""

    home: Integers
    work: Integers
    second: Integers


class PausedLives(NamedTuple):
    """The `stays` begin a week before the run. `state` has the columns of `state_schema`."""

    stays: Stays
    anchors: Anchors
    attributes: Mapping[str, pa.Array]
    state: Mapping[str, pa.Array]


class PersonSimulation(Simulation):
    """That of a family which `takes_persons`."""

    @property
    @abstractmethod
    def attribute_values(self) -> Mapping[str, pa.Array]:
        """The attributes that the model learned, each with the values that it knows."""

    @abstractmethod
    def born(self, batch: ObservedSpans) -> Born: ...

    def anchors(self, batch: ObservedSpans) -> Anchors:
        born = self.born(batch)
        return Anchors(born.home, born.work)

    @abstractmethod
    def attributes(self, batch: ObservedSpans) -> dict[str, pa.Array]:
        """The columns of the known persons, and drawn values for the model's other attributes."""

    @property
    @abstractmethod
    def makes_trips(self) -> bool: ...

    @abstractmethod
    def trips(
        self, stays: StayArrays, ids: Integers, anchors: Anchors, attributes: Mapping[str, pa.Array]
    ) -> StayTrips:
        """If it `makes_trips`: for the stays of the agents with those ids."""

    @abstractmethod
    def knowing(self, persons: Persons) -> Self:
        """For batches of these agents."""

    @abstractmethod
    def filling(
        self, jobs: JobCounts, sample: Persons, workers_under: Callable[[Self], Floats] | None
    ) -> Self:
        """With workers who fill these jobs in proportion.

        Unless `sample` is everyone, `workers_under` counts all those with a job, by location.
        """

    @abstractmethod
    def under(self, changes: Sequence[Change]) -> Self: ...

    @abstractmethod
    def reach_of_changes(self, batch: ObservedSpans) -> dict[str, Reach]:
        """By the changes' names."""

    @property
    @abstractmethod
    def state_schema(self) -> pa.Schema: ...

    @abstractmethod
    def paused_after(self, batch: ObservedSpans) -> PausedLives:
        """Of agents who all live through the same slots. `Persons.states` takes their state."""

    @property
    def shared_state(self) -> dict[str, Any]:
        """What all agents keep under a newer model, as JSON values."""
        return {}

    def with_shared_state(self, state: Mapping[str, Any]) -> Self:
        return self
