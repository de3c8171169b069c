"""Generation: agents are born, and live."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.model import Model
from ditras_spark.base.schemas import WORK_KIND
from ditras_spark.base.units import MINUTES_PER_DAY, Clock
from ditras_spark.core.arrays import Floats, Integers, Mask, starts_run
from ditras_spark.core.gravity_tree import NOWHERE, Tree, build_tree
from ditras_spark.core.purposes import WORK_KINDS, Habit, anchors_from, are_pupils, purposes_of
from ditras_spark.core.stays import Anchors, StayArrays, row_format
from ditras_spark.core.territory import territory_of
from ditras_spark.core.trips import NO_WORD, StayTrips, words_at
from ditras_spark.models.agents import (
    ObservedSpans,
    Stays,
    batches,
    first_slots,
    observed_throughout,
)
from ditras_spark.models.people import (
    UNDECIDED,
    Born,
    Change,
    JobCounts,
    PausedLives,
    Persons,
    PersonSimulation,
    Reach,
    anonymous,
    sunday_for,
)
from ditras_spark.models.routines.births import (
    Births,
    SecondOffers,
    give_birth,
    list_job_offers,
    list_second_offers,
)
from ditras_spark.models.routines.choices import (
    GENERATING,
    MOST_OPTIONS,
    Work,
    new_replay_buffer,
    new_work,
)
from ditras_spark.models.routines.days import AT_HOME, AT_WORK, ON_ERRANDS, Days, DrawnDays, rows_of
from ditras_spark.models.routines.geography import Geography, centrality_of
from ditras_spark.models.routines.groups import Groups
from ditras_spark.models.routines.jobs import Jobs, Offers, no_jobs, unpriced_jobs
from ditras_spark.models.routines.memory import Pauses, no_pauses
from ditras_spark.models.routines.mixture import new_trait_buffer
from ditras_spark.models.routines.network import Floats32
from ditras_spark.models.routines.parameters import Parameters
from ditras_spark.models.routines.scenario import UsualLives, grid_of
from ditras_spark.models.routines.states import (
    States,
    before_birth,
    columns_of,
    state_schema,
    states_in,
)
from ditras_spark.models.routines.step import NEVER, Plans, Rules, live, only_arrivals
from ditras_spark.models.routines.structs import Records
from ditras_spark.models.routines.traces import DAY_STARTS_AT_HOUR, minute_at
from ditras_spark.models.routines.traits import HAS_NO_WORK, UNSETTLED, WORKS, Person
from ditras_spark.models.routines.trips import Tours, features_of_people
from ditras_spark.models.simulator import reach_m2_of

# Agents live unseen for so many whole days before a run, so that its first day is like any other.
_WARM_UP_DAYS = 7


@dataclass(frozen=True, eq=False, kw_only=True)
class Lives(PersonSimulation):
    is_like: bool
    geography: Geography
    home_tree: Tree
    centrality: Floats
    parameters: Parameters
    log_factors: Floats32
    jobs: Jobs = field(default_factory=no_jobs)
    school_places: Jobs = field(default_factory=no_jobs)
    changes: Sequence[Change] = ()
    known: Persons | None = None

    def stays(self, batch: ObservedSpans) -> Stays:
        if self.changes:
            return _from_start(self._usual_lives(batch)[0].stays_under(self.changes), batch)
        work = self.work()
        people = self.people(work, batch)
        if self.is_like:
            return self._lived(work, people, batch)
        return _from_start(self._lived(work, people, self._with_warm_up(batch)), batch)

    def born(self, batch: ObservedSpans) -> Born:
        known = self._known_of(batch)
        is_given = known.work != UNDECIDED
        if known.home is not None and is_given.all():
            return Born(known.home, known.work, np.full(len(known.home), NOWHERE))
        work = self.work()

        def born_of(part: ObservedSpans) -> Born:
            people = self._people(work, part, is_whole=False)
            return Born(people["home"], work_of(people), people["anchors"]["location"][:, 0])

        born = Born(*np.hstack([born_of(part) for part in batches(batch)]))
        return born._replace(work=np.where(is_given, known.work, born.work))

    @property
    def attribute_values(self) -> Mapping[str, pa.Array]:
        groups = self.parameters.groups
        kinds = {WORK_KIND: pa.array(WORK_KINDS)} if len(groups.school_shares) else {}
        return {**groups.values, **kinds}

    def attributes(self, batch: ObservedSpans) -> dict[str, pa.Array]:
        known = self._known_of(batch)
        if known.states is not None:
            return dict(known.columns)
        groups = self._groups
        cell, group, employment = self._drawn_for(known)
        lacking = [name for name in groups.values if name not in known.columns]
        columns = dict(known.columns)
        columns |= {name: groups.values_of(name, cell, self.seed, batch.ids) for name in lacking}
        if len(groups.school_shares):
            has_work = (employment == WORKS) | (known.work >= 0)
            school = groups.go_to_school(group, self.seed, batch.ids)
            drawn = words_at(WORK_KINDS, np.where(has_work, school, NO_WORD))
            columns[WORK_KIND] = pc.coalesce(columns.get(WORK_KIND, drawn).cast(pa.string()), drawn)
        return columns

    @property
    def makes_trips(self) -> bool:
        return self.parameters.trips is not None

    def trips(
        self, stays: StayArrays, ids: Integers, anchors: Anchors, attributes: Mapping[str, pa.Array]
    ) -> StayTrips:
        model = self.parameters.trips
        assert model is not None
        purposes = purposes_of(stays, anchors, are_pupils(attributes, stays.users))
        people = features_of_people(attributes, self._groups.values)
        tours = Tours.of(stays, purposes, self.geography.table.tree.points, self.clock, people)
        return model.drawn(stays, tours, self.seed, ids)

    def knowing(self, persons: Persons) -> Self:
        return replace(self, known=persons)

    def filling(
        self, jobs: JobCounts, sample: Persons, workers_under: Callable[[Self], Floats] | None
    ) -> Self:
        from ditras_spark.models.routines.job_prices import fitted_prices

        unpriced = unpriced_jobs(jobs, self.geography.table.tree.weights)

        def priced(prices: Floats) -> Any:
            own = unpriced._replace(prices=prices)
            return (
                replace(self, school_places=own) if jobs.are_for_pupils else replace(self, jobs=own)
            )

        offers = replace(self, jobs=unpriced, known=sample)._job_offers(
            sample.ids, jobs.are_for_pupils
        )
        counted = None if workers_under is None else lambda prices: workers_under(priced(prices))
        return priced(fitted_prices(offers, sample.weights, jobs, counted))

    def under(self, changes: Sequence[Change]) -> Self:
        return replace(self, changes=changes)

    def reach_of_changes(self, batch: ObservedSpans) -> dict[str, Reach]:
        return self._usual_lives(batch)[0].reach_of(self.changes, batch.start_slots[0])

    @property
    def state_schema(self) -> pa.Schema:
        return state_schema()

    def paused_after(self, batch: ObservedSpans) -> PausedLives:
        usual, states = self._usual_lives(batch, is_paused=True)
        week = self.clock.period_slots("week") + 1  # and the slot from which its first trip began
        recent = usual.places[:, -week:]
        recent = np.pad(recent, [(0, 0), (week - recent.shape[1], 0)], "edge")
        known = self._known_of(batch)
        work = np.where(known.work == UNDECIDED, usual.anchors.work, known.work)
        return PausedLives(
            usual.stays_under(self.changes),
            Anchors(usual.anchors.home.copy(), work),
            usual.attributes,
            columns_of(states, recent),
        )

    def work(self) -> Work:
        networks = self.parameters.packed_networks
        return new_work(self.geography, networks, self.clock, GENERATING, new_replay_buffer())

    def people(self, work: Work, batch: ObservedSpans) -> Records:
        return self._people(work, batch, is_whole=True)

    def _people(self, work: Work, batch: ObservedSpans, *, is_whole: bool) -> Records:
        people = self._unborn(batch)
        births = self.births
        buffer = new_trait_buffer(births.people, births.anchors)
        if not (len(self.jobs.prices) or len(self.school_places.prices)):
            give_birth(work, births, self._rules, self.seed, batch.ids, people, buffer, is_whole)
            return people
        is_pupil = self._are_pupils(batch)
        for are_own, jobs in ((~is_pupil, self.jobs), (is_pupil, self.school_places)):
            own = people[are_own]
            ids = batch.ids[are_own]
            give_birth(
                work, births._replace(jobs=jobs), self._rules, self.seed, ids, own, buffer, is_whole
            )
            people[are_own] = own
        return people

    def _are_pupils(self, batch: ObservedSpans) -> Mask:
        is_told = WORK_KIND in {*self.attribute_values, *self._known_of(batch).columns}
        return are_pupils(self.attributes(batch) if is_told else {}, len(batch.ids))

    def homes(self, ids: Integers) -> Integers:
        """`NOWHERE` where birth is to draw one."""
        return np.full(len(ids), NOWHERE)

    def plans(self, work: Work, batch: ObservedSpans, people: Records) -> Plans:
        none = np.zeros(0, np.int64)
        return only_arrivals(np.zeros(len(people) + 1, np.int64), none, none)

    @property
    def births(self) -> Births:
        parameters = self.parameters
        balance = parameters.balance
        tilts = None if self.is_like else parameters.fitted_tilts
        return Births(
            homes=self.home_tree,
            centrality=self.centrality,
            people=parameters.people,
            anchors=parameters.anchors,
            shares=parameters.shares_by_group if self._days is None else parameters.shares_by_day,
            tilts=parameters.distance_tilts if tilts is None else tilts,
            jobs=self.jobs,
            log_factors=self.log_factors,
            use_tilts=balance.use_tilts if balance else np.zeros((0, 0)),
            use_chances=balance.use_chances if balance else np.zeros(0),
        )

    @property
    def _rules(self) -> Rules:
        return Rules(self.reach_m2, self.is_like, self.parameters.renewal_minute)

    def _known_of(self, batch: ObservedSpans) -> Persons:
        return anonymous(batch.ids) if self.known is None else self.known.with_ids(batch.ids)

    @property
    def _days(self) -> Days | None:
        """An agent who is like a user lives that user's one day."""
        return None if self.is_like else self.parameters.days

    @cached_property
    def _groups(self) -> Groups:
        groups = self.parameters.groups
        return groups if self._days is None else replace(groups, work_shares=self._days.work_shares)

    def _drawn_for(self, known: Persons) -> tuple[Integers, Integers, Integers]:
        """Each one's cell, group and employment."""
        groups = self._groups
        # Work at the home's own location looks like being at home.
        commutes = (known.work >= 0) & (known.work != known.home)
        settled = np.select([commutes, known.work != UNDECIDED], [WORKS, HAS_NO_WORK], UNSETTLED)
        cell = groups.drawn(
            self.parameters.people.shares, self.seed, known.ids, known.columns, settled
        )
        group = groups.cells.group[cell]
        drawn = groups.employments(group, self.seed, known.ids)
        return cell, group, np.where(settled == UNSETTLED, drawn, settled)

    def _unborn(self, batch: ObservedSpans) -> Records:
        """As `give_birth` takes them."""
        known = self._known_of(batch)
        people = np.zeros(len(batch.ids), Person.dtype)
        observed = np.add.reduceat(batch.end_slots - batch.start_slots, batch.offsets[:-1])
        people["traits"]["watched"] = np.log(observed * self.clock.slot_minutes / 60)
        people["home"] = self.homes(batch.ids) if known.home is None else known.home
        _, people["group"], people["employment"] = self._drawn_for(known)
        works = people["employment"] == WORKS
        if self._days is not None:
            kind = np.where(works, AT_WORK, ON_ERRANDS)
            people["group"] = rows_of(people["group"], kind, self._are_pupils(batch))
        second = NOWHERE if known.second is None else known.second
        people["anchors"]["location"][:, 0] = np.where(
            works & (known.work >= 0), known.work, second
        )
        return people

    def second_offers(self, ids: Integers) -> SecondOffers:
        """What these agents would choose their second places from."""
        shape = len(ids), MOST_OPTIONS
        offers = SecondOffers(
            groups=np.zeros(len(ids), np.int64),
            employments=np.zeros(len(ids), np.int64),
            uses=np.zeros(len(ids), np.int64),
            locations=np.zeros(shape, np.int64),
            distance_steps=np.zeros(shape, np.int64),
            weights=np.zeros(shape, np.float32),
        )
        births = self.births
        people = self._unborn(observed_throughout(ids, 0, 1))
        if self._days is not None:  # as on a day of errands, whose stays may be long too
            people["employment"][people["employment"] != WORKS] = UNSETTLED
        buffer = new_trait_buffer(births.people)
        list_second_offers(self.work(), births, self._rules, self.seed, ids, people, buffer, offers)
        return offers

    def _job_offers(self, ids: Integers, are_for_pupils: bool) -> Offers:
        shape = len(ids), MOST_OPTIONS
        offers = Offers(np.zeros(shape, np.int32), *np.zeros((2, *shape), np.float32))
        work = self.work()
        births = self.births
        buffer = new_trait_buffer(births.people)
        first = 0
        for part in batches(observed_throughout(ids, 0, 1)):
            own = offers.of(slice(first, None))
            people = self._unborn(part)
            people["employment"][self._are_pupils(part) != are_for_pupils] = HAS_NO_WORK
            list_job_offers(work, births, self._rules, self.seed, part.ids, people, buffer, own)
            first += len(part.ids)
        return offers

    def _lived(
        self, work: Work, people: Records, spans: ObservedSpans, pauses: Pauses | None = None
    ) -> Stays:
        """It leaves in `people` the locations of their further anchors."""
        pauses = pauses or no_pauses()
        stays = np.empty((4, (spans.end_slots - spans.start_slots).sum()), np.int64)
        planned = spans
        if pauses.recent.size:  # a meeting of the day before may still go on
            planned = spans._replace(start_slots=spans.start_slots - self.clock.slots_per_day)
        plans = self.plans(work, planned, people)
        rules = self._rules
        if self._days is not None:
            people, rules = self._day_by_day(self._days, work, people, spans)
        used = live(work, rules, people, spans, plans, pauses, Stays(*stays))
        return Stays(*stays[:, :used])

    def _day_by_day(
        self, days: Days, work: Work, people: Records, spans: ObservedSpans
    ) -> tuple[Records, Rules]:
        """Each person as on each day of the `spans`, which are the same for all.

        A day follows from what an agent's state keeps, so that it is the same in a resumed run.
        """
        clock = self.clock
        minutes = minute_at(
            np.array([spans.start_slots[0], spans.end_slots[0] - 1]), clock.slot_minutes
        )
        (first_day, last_day), (into_day, _) = np.divmod(
            minutes - self.parameters.renewal_minute, MINUTES_PER_DAY
        )
        numbers = np.arange(first_day, last_day + 1)
        attributes = self.attributes(spans)
        cell = self._groups.drawn(self.parameters.people.shares, self.seed, spans.ids, attributes)
        group = self._groups.cells.group[cell]
        drawn = days.drawn(
            people, work_of(people), group, are_pupils(attributes, len(people)), numbers
        )
        lived = people.repeat(len(numbers))
        self._change_days(work, lived, drawn)
        rules = self._rules._replace(
            days=len(numbers),
            first_slot=int(spans.start_slots[0] - into_day // clock.slot_minutes),
            day_slots=clock.slots_per_day,
        )
        return lived, rules

    def _change_days(self, work: Work, lived: Records, drawn: DrawnDays) -> None:
        """A full day at work stays as it is, with the person's own hours."""
        at_home = np.flatnonzero(drawn.kind == AT_HOME)
        lived["anchor_count"][at_home] = 0
        centrality = lived["traits"]["centrality"].copy()
        lived["traits"]["values"][at_home] = self.parameters.usual_traits_by_day[drawn.row[at_home]]
        lived["traits"]["centrality"] = centrality
        others = np.flatnonzero((drawn.kind == ON_ERRANDS) | drawn.is_short)
        is_short = drawn.is_short[others]
        today = np.zeros(len(others), Person.dtype)
        today["home"] = lived["home"][others]
        today["group"] = drawn.row[others]
        today["employment"] = np.where(is_short, HAS_NO_WORK, UNSETTLED)
        workplace = lived["anchors"]["location"][others, 0]
        today["anchors"]["location"][:, 0] = np.where(is_short, workplace, NOWHERE)
        births = self.births._replace(jobs=no_jobs())
        buffer = new_trait_buffer(births.people, births.anchors)
        give_birth(work, births, self._rules, self.seed, drawn.key[others], today, buffer, True)
        today["key"] = lived["key"][others]  # a run may begin on any day
        lived[others] = today

    def _usual_lives(
        self, batch: ObservedSpans, *, is_paused: bool = False
    ) -> tuple[UsualLives, States]:
        """With the warm-up of new agents, or the last week of those who resume."""
        work = self.work()
        stored = self._known_of(batch).states
        spans = batch if stored else self._with_warm_up(batch)
        slots = int(spans.end_slots[0] - spans.start_slots[0])
        if stored:
            states = states_in(stored, slots)
        elif is_paused:
            states = before_birth(self.people(work, batch), slots)
        else:
            states = States(self.people(work, batch), no_pauses())
        people, pauses = states
        places = grid_of(self._lived(work, people, spans, pauses), len(people))
        if stored:
            places = np.hstack([pauses.recent, places])
        usual = UsualLives(
            seed=self.seed,
            ids=batch.ids,
            keys=people["key"].astype(np.int64),
            anchors=Anchors(people["home"], work_of(people)),
            attributes=self.attributes(batch),
            slots=np.arange(spans.end_slots[0] - places.shape[1], spans.end_slots[0]),
            places=places,
            sunday=partial(self._sunday, work, people, batch.ids),
            clock=self.clock,
            table=self.geography.table,
            reach_m2=self.reach_m2,
        )
        return usual, states

    def _sunday(self, work: Work, people: Records, ids: Integers, day: int) -> Integers:
        """The same people with other luck, so that no two holidays are alike."""
        twins = people.copy()
        twins["key"] += np.uint64(day % 2**32 + 1)
        slots = 2 * self.clock.slots_per_day
        spans = self._with_warm_up(observed_throughout(ids, sunday_for(day, self.clock), slots))
        return grid_of(self._lived(work, twins, spans), len(ids))[:, -slots:]

    def _with_warm_up(self, batch: ObservedSpans) -> ObservedSpans:
        """From the start of a day. Where each day begins anew, one whole day is enough."""
        renewal_minute = self.parameters.renewal_minute
        is_daily = renewal_minute != NEVER
        day_start = renewal_minute if is_daily else 60 * DAY_STARTS_AT_HOUR
        minutes = (
            minute_at(first_slots(batch), self.clock.slot_minutes) - day_start
        ) % MINUTES_PER_DAY
        minutes += MINUTES_PER_DAY * (1 if is_daily else _WARM_UP_DAYS)
        start_slots = batch.start_slots.copy()
        start_slots[batch.offsets[:-1]] -= minutes // self.clock.slot_minutes
        return batch._replace(start_slots=start_slots)


def work_of(people: Records) -> Integers:
    """The second place, if it was settled as work or its traits are those of work."""
    own = people["traits"]
    second = people["anchors"]["location"][:, 0]
    habit = Habit(np.exp(own["second_stay"].astype(np.float64)), own["second_days"])
    by_traits = anchors_from(people["home"], second, habit).work
    return np.where(people["employment"] == WORKS, second, by_traits)


def _from_start(lived: Stays, batch: ObservedSpans) -> Stays:
    """Without the warm-up."""
    start_slots = first_slots(batch)[np.cumsum(starts_run(lived.agent_ids)) - 1]
    np.maximum(lived.start_slots, start_slots, out=lived.start_slots)
    is_seen = lived.end_slots > start_slots
    return Stays(*(column[is_seen] for column in lived))


def lives_of(
    model: Model, locations: pd.DataFrame, seed: int, max_speed_kmh: float | None, is_like: bool
) -> Lives:
    assert model.locations is not None
    parameters = Parameters.of(model)
    return lives_on(
        parameters, model.locations, locations, model.clock, seed, max_speed_kmh, is_like
    )


def lives_on(
    parameters: Parameters,
    own_locations: pd.DataFrame,
    locations: pd.DataFrame,
    clock: Clock,
    seed: int,
    max_speed_kmh: float | None,
    is_like: bool,
) -> Lives:
    territory = territory_of(locations)
    factors = parameters.uneven_factors(own_locations, locations)
    geography = parameters.geography(own_locations, locations, territory, factors)
    home_weights = territory.home_weights * factors
    return Lives(
        seed=seed,
        clock=clock,
        reach_m2=reach_m2_of(territory, clock, max_speed_kmh),
        row_format=row_format(locations, clock),
        is_like=is_like,
        geography=geography,
        home_tree=build_tree(territory.points, home_weights),
        centrality=centrality_of(geography.table, home_weights),
        parameters=parameters,
        log_factors=parameters.log_factors(own_locations, locations),
    )
