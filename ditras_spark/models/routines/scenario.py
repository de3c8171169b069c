"""A scenario, laid over the lives that agents would have had without it.

Agents remember those usual lives, and nothing of a change. So a skipped trip is never made up for,
life resumes afterwards, and whatever no change touches stays as it was.

The changes of one kind act together, so it does not matter how they are divided among entries.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Integers, Mask
from ditras_spark.core.gravity import GravityTable, Sampler, draw_destination, new_sampler
from ditras_spark.core.gravity_tree import NOWHERE, Leg
from ditras_spark.core.jit import inlined_subroutine, kernel, unsigned
from ditras_spark.core.purposes import are_pupils, purposes_at
from ditras_spark.core.random import Stream, new_stream, open_draw, uniform
from ditras_spark.core.stays import Anchors
from ditras_spark.models.agents import Stays
from ditras_spark.models.people import AtPlaces, Attract, Change, Close, Holiday, Reach, StayHome
from ditras_spark.models.routines.choices import ATTRACTING, SUBSTITUTING

# A holiday begins and ends at midnight, or as soon after as the agent can switch without a trip.
_SWITCH_HOURS = 6

Grid = Integers  # agents × slots: the location in each
_Kind = TypeVar("_Kind", bound=Change)


class _ChangedVisits(NamedTuple):
    """Some stays: whose they are, where, and in which slot they begin."""

    keys: Integers
    home: Integers
    work: Integers
    origin: Integers
    place: Integers
    slot: Integers


class _Cells(NamedTuple):
    """Some cells of a grid, and the location in each."""

    agent: Integers
    column: Integers
    place: Integers

    @classmethod
    def where_true(cls, mask: Mask, places: Grid) -> "_Cells":
        agent, column = np.nonzero(mask)
        return cls(agent, column, places[agent, column])

    def only(self, rows: Mask | Integers) -> "_Cells":
        return _Cells(self.agent[rows], self.column[rows], self.place[rows])


class _Step(NamedTuple):
    """The places after some changes, and the cells from which each change may have altered them."""

    places: Grid
    causes: Mapping[Change, _Cells]


@dataclass(frozen=True, eq=False)
class UsualLives:
    """A batch of agents who all live through the same `slots`, warm-up included.

    Attributes:
        keys: start each agent's random numbers.
        sunday: for a day's number, the agents' places on a Sunday of their own and the night after.
    """

    seed: int
    ids: Integers
    keys: Integers
    anchors: Anchors
    attributes: Mapping[str, pa.Array]
    slots: Integers
    places: Grid
    sunday: Callable[[int], Grid]
    clock: Clock
    table: GravityTable
    reach_m2: float

    def stays_under(self, changes: Sequence[Change]) -> Stays:
        places = self.places
        for step in self._steps(changes):
            places = step.places
        places = self._within_reach(places)
        agent, column = np.nonzero(_begins_stay(places))
        ends = np.where(np.roll(column, -1) > 0, np.roll(column, -1), len(self.slots))
        return Stays(self.ids[agent], places[agent, column], *(self.slots[0] + [column, ends]))

    def reach_of(self, changes: Sequence[Change], first_slot: int) -> dict[str, Reach]:
        """Where several changes alter the same stay, each of them touches that agent."""
        touched = {change: np.zeros(len(self.ids), np.bool_) for change in changes}
        before = self.places
        for after, causes in self._steps(changes):
            is_altered = (after != before) & (self.slots >= first_slot)
            matters = _from_start_of_stay(is_altered, before)
            for change, cells in causes.items():
                touched[change][cells.agent[matters[cells.agent, cells.column]]] = True
            before = after
        return {change.name: Reach(self._picked(change), touched[change]) for change in changes}

    def _steps(self, changes: Sequence[Change]) -> Iterator[_Step]:
        """Closures come last, so that nothing undoes them."""
        step = _Step(self.places, {})
        holidays = _of_kind(changes, Holiday)
        for day in sorted({day for holiday in holidays for day in holiday.days}):
            step = self._on_holiday(step.places, day, [one for one in holidays if day in one.days])
            yield step
        if stayings := _of_kind(changes, StayHome):
            step = self._at_home(step.places, stayings)
            yield step
        attractions = _of_kind(changes, Attract)
        for factor in dict.fromkeys(one.factor for one in attractions):
            alike = [one for one in attractions if one.factor == factor]
            move = self._repelled if factor < 1 else self._attracted
            step = move(step.places, alike, factor)
            yield step
        if closures := _of_kind(changes, Close):
            step = self._elsewhere(step.places, closures)
            yield step
        if len(closures) > 1:  # a substitute may close while the agent is there
            is_out, causes = self._shut_out(step.places, closures)
            yield _Step(np.where(is_out, self._home, step.places), causes)

    @property
    def _home(self) -> Grid:
        return self.anchors.home[:, None]

    def _picked(self, change: Change) -> Mask:
        return change.who.among(self.seed, self.ids, self.anchors.home, self.attributes)

    def _hit_by(self, change: AtPlaces, cells: _Cells) -> _Cells:
        """Those at its places, in its time, and of the agents whom it picks."""
        there = cells.only(np.flatnonzero(change.places[cells.place]))
        is_on = change.when.covers(self.slots, self.clock)
        return there.only(self._picked(change)[there.agent] & is_on[there.column])

    def _purposes(self, places: Grid) -> Integers:
        is_pupil = are_pupils(self.attributes, len(self.ids))[:, None]
        return purposes_at(places, Anchors(self._home, self.anchors.work[:, None]), is_pupil)

    def _begins_errand(self, places: Grid) -> Mask:
        is_other = (places != self._home) & (places != self.anchors.work[:, None])
        return _begins_stay(places) & is_other

    def _on_holiday(self, places: Grid, day: int, changes: Sequence[Holiday]) -> _Step:
        day_slots = self.clock.slots_per_day
        switch_slots = 60 * _SWITCH_HOURS // self.clock.slot_minutes
        into_day = self.slots - day * day_slots
        is_near = (into_day >= 0) & (into_day < day_slots + switch_slots)
        into_day = into_day[is_near]
        usual = places[:, is_near]
        sunday = self.sunday(day)[:, into_day]
        agree = usual == sunday
        has_begun = np.logical_or.accumulate(agree | (into_day >= switch_slots), axis=1)
        has_ended = np.logical_or.accumulate(agree & (into_day >= day_slots), axis=1)
        picked = {change: self._picked(change) for change in changes}
        is_free = np.any(list(picked.values()), axis=0)[:, None] & has_begun & ~has_ended
        after = places.copy()
        after[:, is_near] = np.where(is_free, sunday, usual)
        altered = _Cells.where_true(after != places, places)
        return _Step(after, {one: altered.only(picked[one][altered.agent]) for one in changes})

    def _at_home(self, places: Grid, changes: Sequence[StayHome]) -> _Step:
        arrivals = _Cells.where_true(_begins_stay(places) & (places != self._home), places)
        purposes = self._purposes(places)
        causes: dict[Change, _Cells] = {}
        for change in changes:
            hit = self._hit_by(change, arrivals)
            causes[change] = hit.only(np.isin(purposes[hit.agent, hit.column], change.purposes))
        is_skipped = _to_end_of_stay(_mask_of(causes, places), places)
        return _Step(np.where(is_skipped, self._home, places), causes)

    def _attracted(self, places: Grid, changes: Sequence[Attract], factor: float) -> _Step:
        errands = _Cells.where_true(self._begins_errand(places), places)
        sampler = new_sampler(self.table)
        arrivals = places.copy()
        for own, attractions in self._by_places_in_force(errands, changes):
            elsewhere = own.only(~attractions[own.place])
            visits = self._visits(places, elsewhere)
            _attract(sampler, visits, attractions, factor, self.reach_m2, new_stream())
            arrivals[elsewhere.agent, elsewhere.column] = visits.place
        moved = _Cells.where_true(arrivals != places, arrivals)
        return _Step(_moved(places, arrivals), {one: self._hit_by(one, moved) for one in changes})

    def _repelled(self, places: Grid, changes: Sequence[Attract], factor: float) -> _Step:
        errands = _Cells.where_true(self._begins_errand(places), places)
        causes: dict[Change, _Cells] = {one: self._hit_by(one, errands) for one in changes}
        moved = self._substituted(places, _mask_of(causes, places), changes, 1 - factor)
        return _Step(moved, causes)

    def _shut_out(
        self, places: Grid, changes: Sequence[Close]
    ) -> tuple[Mask, Mapping[Change, _Cells]]:
        away = _Cells.where_true(places != self._home, places)
        causes: dict[Change, _Cells] = {one: self._hit_by(one, away) for one in changes}
        return _to_end_of_stay(_mask_of(causes, places), places), causes

    def _elsewhere(self, places: Grid, changes: Sequence[Close]) -> _Step:
        """An errand goes to another place. Workers, and those who were there already, go home."""
        is_out, causes = self._shut_out(places, changes)
        moved = self._substituted(places, is_out & self._begins_errand(places), changes, 1.0)
        return _Step(np.where(is_out & (moved == places), self._home, moved), causes)

    def _substituted(
        self, places: Grid, begins: Mask, changes: Sequence[AtPlaces], share: float
    ) -> Grid:
        sampler = new_sampler(self.table)
        arrivals = places.copy()
        for own, avoided in self._by_places_in_force(_Cells.where_true(begins, places), changes):
            visits = self._visits(places, own)
            sampler.barred[:] = avoided
            _substitute(sampler, visits, share, self.reach_m2, new_stream())
            arrivals[own.agent, own.column] = visits.place
        return _moved(places, arrivals)

    def _by_places_in_force(
        self, cells: _Cells, changes: Sequence[AtPlaces]
    ) -> Iterator[tuple[_Cells, Mask]]:
        """Each group of cells to which the same changes apply, with all places of those changes."""
        picked = np.packbits([self._picked(one) for one in changes], axis=0)
        is_on = np.packbits([one.when.covers(self.slots, self.clock) for one in changes], axis=0)
        applying = picked[:, cells.agent] & is_on[:, cells.column]  # a bit for each change
        order = np.lexsort(applying)
        cuts = np.flatnonzero(np.diff(applying[:, order]).any(axis=0)) + 1
        places = np.array([one.places for one in changes])
        for rows in filter(len, np.split(order, cuts)):
            applies = np.flatnonzero(np.unpackbits(applying[:, rows[0]]))
            if len(applies):
                yield cells.only(rows), np.logical_or.reduce(places[applies])

    def _visits(self, places: Grid, arrivals: _Cells) -> _ChangedVisits:
        agent, column, place = arrivals
        return _ChangedVisits(
            keys=self.keys[agent],
            home=self.anchors.home[agent],
            work=self.anchors.work[agent],
            origin=places[agent, np.maximum(column - 1, 0)],
            place=place.copy(),
            slot=self.slots[column],
        )

    def _within_reach(self, places: Grid) -> Grid:
        """A trip that a change made too long goes by way of home, which is always within reach."""
        if self.reach_m2 == np.inf:
            return places
        agent, column = np.nonzero(np.diff(places))
        points = self.table.tree.points
        steps = points[places[agent, column + 1]] - points[places[agent, column]]
        is_far = np.square(steps).sum(axis=1) > self.reach_m2 * (1 + 1e-9)
        places = places.copy()
        places[agent[is_far], column[is_far] + 1] = self.anchors.home[agent[is_far]]
        return places


def grid_of(stays: Stays, agents: int) -> Grid:
    """Of agents who live through the same slots."""
    return np.repeat(stays.places, stays.end_slots - stays.start_slots).reshape(agents, -1)


def _of_kind(changes: Sequence[Change], kind: type[_Kind]) -> list[_Kind]:
    return [change for change in changes if isinstance(change, kind)]


def _begins_stay(places: Grid) -> Mask:
    return np.diff(places, prepend=NOWHERE) != 0


def _latest(mask: Mask) -> Integers:
    """For each slot, the last one up to it where the mask is true, or -1."""
    return np.maximum.accumulate(np.where(mask, np.arange(mask.shape[1]), -1), axis=1)


def _to_end_of_stay(mask: Mask, places: Grid) -> Mask:
    return _latest(mask) >= _latest(_begins_stay(places))


def _from_start_of_stay(mask: Mask, places: Grid) -> Mask:
    return np.fliplr(_to_end_of_stay(np.fliplr(mask), np.fliplr(places)))


def _mask_of(causes: Mapping[Change, _Cells], places: Grid) -> Mask:
    mask = np.zeros(places.shape, np.bool_)
    for cells in causes.values():
        mask[cells.agent, cells.column] = True
    return mask


def _moved(places: Grid, arrivals: Grid) -> Grid:
    """With each stay at the place that `arrivals` has in its first slot."""
    return np.take_along_axis(arrivals, _latest(_begins_stay(places)), axis=1)


@kernel
def _substitute(
    sampler: Sampler, visits: _ChangedVisits, share: float, reach_m2: float, stream: Stream
) -> None:
    """By the gravity law around the avoided place. A regular always goes to the same one."""
    for visit in range(len(visits.place)):
        place = visits.place[visit]
        open_draw(stream, unsigned(visits.keys[visit]), visits.slot[visit], ATTRACTING)
        if uniform(stream) < share:
            open_draw(stream, unsigned(visits.keys[visit]), place, SUBSTITUTING)
            found = _errand_from(place, sampler, visits, visit, reach_m2, stream)
            visits.place[visit] = visits.home[visit] if found == NOWHERE else found


@kernel
def _attract(
    sampler: Sampler,
    visits: _ChangedVisits,
    attractions: Mask,
    factor: float,
    reach_m2: float,
    stream: Stream,
) -> None:
    """Draws `factor` - 1 more places on average, and goes to the first that is an attraction.

    If trips follow the gravity law, that multiplies the odds of the attractions by `factor`.
    """
    for visit in range(len(visits.place)):
        open_draw(stream, unsigned(visits.keys[visit]), visits.slot[visit], ATTRACTING)
        while uniform(stream) * factor >= 1:
            found = _errand_from(visits.origin[visit], sampler, visits, visit, reach_m2, stream)
            if found == NOWHERE:
                break
            if attractions[found]:
                visits.place[visit] = found
                break


@inlined_subroutine
def _errand_from(
    origin: int,
    sampler: Sampler,
    visits: _ChangedVisits,
    visit: int,
    reach_m2: float,
    stream: Stream,
) -> int:
    """A place that is not barred, and neither home nor work."""
    home = visits.home[visit]
    work = home if visits.work[visit] == NOWHERE else visits.work[visit]
    was_home_barred = sampler.barred[home]
    was_work_barred = sampler.barred[work]
    sampler.barred[home] = sampler.barred[work] = True
    found = draw_destination(sampler, Leg(origin, home, reach_m2), stream)
    sampler.barred[home] = was_home_barred
    sampler.barred[work] = was_work_barred
    return found
