"""From a user's scenario to the changes of one run, with every name in it checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log, stage
from ditras_spark.base.schemas import WORK_KIND
from ditras_spark.base.settings import suggestion
from ditras_spark.base.units import EPOCH, Clock, weekdays_named
from ditras_spark.core.arrays import Integers, Mask
from ditras_spark.core.purposes import WITH_SCHOOL
from ditras_spark.core.territory import Zoning
from ditras_spark.engines.table import Table
from ditras_spark.engines.users import COUNTS, summed
from ditras_spark.generation.attributes import Attributes
from ditras_spark.generation.scenario_file import (
    AtPlacesEntry,
    AttractEntry,
    ChangeEntry,
    HolidayEntry,
    StayHomeEntry,
)
from ditras_spark.generation.tasks import PICKED, TOUCHED, TOUCHED_WEIGHT, UNITS_A_PERSON, Task
from ditras_spark.models.people import (
    Attract,
    Change,
    Close,
    Holiday,
    StayHome,
    When,
    Who,
    sunday_for,
)

# The key of a dataset's details that says whom each change picked and touched.
REACH = "scenario_reach"


@dataclass(frozen=True, eq=False)
class Scenario:
    """As the user wrote it. `source` is what messages call it."""

    changes: Mapping[str, ChangeEntry]
    source: str

    def as_json(self) -> dict[str, Any]:
        return {
            name: change.model_dump(mode="json", by_alias=True, exclude_unset=True)
            for name, change in self.changes.items()
        }


def counted_reach(
    scenario: Scenario, agents: Table, task: Task, *, may_be_idle: bool
) -> dict[str, dict[str, int]]:
    """For each change, the agents whom it picks and touches, and how many people the latter are.

    A scenario `may_be_idle` in one of a series of runs, since its dates may lie in another.
    """
    names = list(scenario.changes)
    with stage("Counting whom the scenario touches"):
        counts = summed(agents.map(partial(task.reach, names=names), COUNTS))
    picked = counts[PICKED].dense(len(names)).tolist()
    touched = counts[TOUCHED].dense(len(names)).tolist()
    people = (counts[TOUCHED_WEIGHT].dense(len(names)) / UNITS_A_PERSON).tolist()
    idle = [name for row, name in enumerate(names) if not touched[row]]
    _check_touched(scenario, idle, may_be_idle=may_be_idle)
    return {
        name: {"picked": picked[row], "touched": touched[row], "people": round(people[row])}
        for row, name in enumerate(names)
    }


def scenario_lines(details: Mapping[str, Any]) -> list[str]:
    """For the summary of a dataset, which may have no scenario."""
    if REACH not in details:
        return []
    lines = ["The scenario is your assumption, and not a forecast."]
    for name, reach in details[REACH].items():
        share = f"{name} touched {reach['touched']:,} of the {reach['picked']:,}"
        if "people" in details["counts"]:
            lines.append(
                f"  {share} agents whom it picks, or {reach['people']:,} people by weight."
            )
        else:
            lines.append(f"  {share} people whom it picks.")
    return lines


def _check_touched(scenario: Scenario, idle: Sequence[str], *, may_be_idle: bool) -> None:
    problem = (
        f"{scenario.source}: nobody in this run is touched by {', '.join(idle)}. Check the dates "
        "against --start and --duration, the places, and whom `where` picks."
    )
    if len(idle) == len(scenario.changes) and not may_be_idle:
        raise DataError(problem)
    if idle:
        log.warning(problem)


@dataclass(frozen=True, eq=False)
class Setting:
    """What a scenario may name, and the slots of the run."""

    location_ids: pa.Array
    zoning: Zoning | None
    attributes: Attributes
    clock: Clock
    first_slot: int
    slots: int

    def changes_of(self, scenario: Scenario) -> list[Change]:
        changes = []
        for name, given in scenario.changes.items():
            try:
                changes.append(self._change(name, given))
            except DataError as error:
                raise DataError(f"{scenario.source}: {name} {error}") from None
        self.attributes.check_values(changes, scenario.source)
        return changes

    def _change(self, name: str, given: ChangeEntry) -> Change:
        who = Who(
            given.share,
            {key: self.attributes.condition(key, values) for key, values in given.where.items()},
            self._places(None, given.home_zones),
        )
        if isinstance(given, HolidayEntry):
            return Holiday(name, who, self._holidays(given))
        assert isinstance(given, AtPlacesEntry)
        common = name, who, self._when(given), self._places(given.locations, given.zones)
        if isinstance(given, StayHomeEntry):
            is_alone = "school" in given.purposes and "work" not in given.purposes
            if is_alone and WORK_KIND not in self.attributes.schema.names:
                raise DataError(
                    "names the purpose school, but for these agents a school is work. Pick pupils "
                    "with `where`, or learn from a survey that tells the two apart."
                )
            return StayHome(*common, tuple(map(WITH_SCHOOL.index, given.purposes)))
        if isinstance(given, AttractEntry):
            return Attract(*common, given.factor)
        return Close(*common)

    def _holidays(self, given: HolidayEntry) -> tuple[int, ...]:
        """Those that reach into the run, and are not Sundays anyway."""
        day_slots = self.clock.slots_per_day
        days = sorted({(date - EPOCH.date()).days for date in given.dates})
        return tuple(
            day
            for day in days
            if self.first_slot - 2 * day_slots < day * day_slots < self.first_slot + self.slots
            and sunday_for(day, self.clock) != day * day_slots
        )

    def _when(self, given: AtPlacesEntry) -> When:
        """A slot counts if it begins in that time. Hours past midnight belong to the day before."""
        clock = self.clock
        first_hour, end_hour = given.hours
        minutes = np.arange(clock.period_slots("week")) * clock.slot_minutes - 60 * first_hour
        day, into_hours = np.divmod(minutes, 24 * 60)
        hours = (end_hour - first_hour) % 24 or 24
        weekdays = [number for text in given.weekdays for number in weekdays_named(text)]
        week = np.isin(day % 7, weekdays) & (into_hours < 60 * hours)

        def slot_at(time: datetime | None, default: float) -> float:
            slot = timedelta(minutes=clock.slot_minutes)
            return default if time is None else (time - EPOCH) / slot

        return When(slot_at(given.from_time, -math.inf), slot_at(given.to_time, math.inf), week)

    def _places(self, locations: Sequence[Any] | None, zones: Sequence[Any] | None) -> Mask:
        """All of them, if none is named."""
        mask = np.full(len(self.location_ids), locations is None and zones is None)
        if locations is not None:
            mask[_rows_of(locations, self.location_ids, "location", "the territory")] = True
        if zones is None:
            return mask
        if self.zoning is None:
            raise DataError(f"names the zone {zones[0]!r}, but there are no zones. Add --zones.")
        rows = _rows_of(zones, self.zoning.names, "zone", self.zoning.source)
        return mask | np.isin(self.zoning.of_location, rows)


def _rows_of(named: Sequence[Any], ids: pa.Array, noun: str, source: str) -> Integers:
    """As text, so that 17 and "17" are the same."""
    texts = ids.cast(pa.string())
    rows = pc.index_in(pa.array([str(one) for one in named]), texts)
    if rows.null_count:
        unknown = named[rows.to_pylist().index(None)]
        hint = suggestion(unknown, texts[:10_000].to_pylist()) if isinstance(unknown, str) else ""
        raise DataError(
            f"names the {noun} {unknown!r}, which {source} lacks.{hint or ' Correct it.'}"
        )
    return rows.to_numpy().astype(np.int64)
