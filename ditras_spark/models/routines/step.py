"""A life, slot by slot. The same steps generate agents, and replay users to fit or to score.

Where a location is *given*, as all of a real user's are, the choice is followed and not drawn.
"""

from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Integers
from ditras_spark.core.gravity_tree import NOWHERE, Leg, straight_m2, within_reach
from ditras_spark.core.jit import inlined_subroutine, kernel, subroutine
from ditras_spark.core.random import open_draw, uniform
from ditras_spark.models.agents import ObservedSpans, Stays
from ditras_spark.models.routines.candidates import (
    FOR_A_FORGOTTEN_PLACE,
    FOR_A_NEW_PLACE,
    FOR_AN_ANCHOR,
    RETURNS,
    Tries,
    describe_seconds,
    list_elsewhere,
    list_familiar,
    list_seconds,
)
from ditras_spark.models.routines.choices import (
    CANDIDATES,
    GENERATING,
    SCORING,
    SHARING,
    Work,
    choose,
    draw_option,
    is_weighed,
    leaves,
    records,
    take_in_slots,
    take_in_stay,
    take_in_traits,
)
from ditras_spark.models.routines.features import (
    FORGOTTEN,
    NEW,
    SpanEnds,
    count_habits,
    describe_slots,
    describe_stay,
)
from ditras_spark.models.routines.inputs import (
    LEAVING,
    TO_ANCHOR,
    TO_ELSEWHERE,
    TO_FAMILIAR,
    TO_SECOND,
)
from ditras_spark.models.routines.memory import (
    Pauses,
    add_anchor,
    arrive,
    begin_life,
    pause_life,
    resume_life,
    skip_to,
    spend_slot,
)
from ditras_spark.models.routines.structs import Records, by_reference
from ditras_spark.models.routines.traces import log_km
from ditras_spark.models.routines.traits import HABIT_COUNT, Person
from ditras_spark.models.routines.vectors import LANES

NEVER = -1
_ABOUT_AS_FAR = 0.6  # as the logarithm of a ratio


class Plans(NamedTuple):
    """Given arrivals: a real user's stays, or an agent's meetings with friends.

    Attributes:
        offsets: person i has the arrivals `offsets[i]` to `offsets[i + 1]`, in the order of time.
        shared_places: people × some places, the most liked first; `NOWHERE` for one with none.
        sharing: the chance that one of them, if apt, replaces a place that is not familiar.
    """

    offsets: Integers
    slots: Integers
    places: Integers
    shared_places: Integers
    sharing: float


def only_arrivals(offsets: Integers, slots: Integers, places: Integers) -> Plans:
    return Plans(offsets, slots, places, np.zeros((len(offsets) - 1, 0), np.int64), 0.0)


class Rules(NamedTuple):
    """What holds for all lives of a run.

    Attributes:
        is_like: spans begin and end as those of real users do.
        renewal_minute: of the day, at which all but the anchors is forgotten; or `NEVER`.
        days: the records that each person has, for the days of `day_slots` from `first_slot` on.
            With 1, that one holds throughout.
    """

    reach_m2: float
    is_like: bool
    renewal_minute: int
    days: int = 1
    first_slot: int = 0
    day_slots: int = 1


class _Slot(NamedTuple):
    """What is settled before an agent decides.

    Attributes:
        moment: the slot by the clock.
        given: its location, or `NOWHERE` if the agent is free.
    """

    moment: int
    leg: Leg
    given: int
    ends: SpanEnds


@kernel
def live(
    whole_work: Work,
    rules: Rules,
    people: Records,
    spans: ObservedSpans,
    plans: Plans,
    all_pauses: Pauses,
    stays: Stays,
) -> int:
    """Returns the number of `stays`, which only generating writes."""
    work = by_reference(whole_work)
    pauses = by_reference(all_pauses)
    chooser = work.chooser
    life = work.memory.life
    points = work.geography.table.tree.points
    goes_on = all_pauses.recent.shape[1] > 0
    is_real = chooser.task != GENERATING
    used = 0
    for number in range(len(people) // rules.days):
        person = by_reference(people)[number * rules.days]
        chooser.person = number
        chooser.key = person.key
        planned = plans.offsets[number]
        end_of_plans = plans.offsets[number + 1]
        _settle(work, rules, person, spans.start_slots[spans.offsets[number]])
        if records(chooser, TO_SECOND) or records(chooser, TO_ANCHOR):
            continue
        for span in range(spans.offsets[number], spans.offsets[number + 1]):
            start = spans.start_slots[span]
            end = spans.end_slots[span]
            if goes_on:
                _resume(work, person, pauses, number, start)
            else:
                skip_to(work.memory, start)
            for slot in range(start, end):
                leg = Leg(life.locations[life.here], person.home, rules.reach_m2)
                given = leg.origin if is_real else NOWHERE
                resumes = slot == start and not goes_on
                if life.minute == rules.renewal_minute and not resumes:
                    day = (slot - rules.first_slot) // rules.day_slots % rules.days
                    _settle(work, rules, by_reference(people)[number * rules.days + day], slot)
                    given = leg.origin
                    resumes = True
                while planned < end_of_plans and plans.slots[planned] <= slot:
                    there = plans.places[planned]
                    if plans.slots[planned] == slot and within_reach(points, leg, there):
                        given = there
                    planned += 1
                ends = SpanEnds(resumes, end - 1 - slot if rules.is_like else -1)
                location = _step(work, _Slot(slot, leg, given, ends), by_reference(plans))
                if not is_real and (slot == start or location != leg.origin):
                    stays.agent_ids[used] = spans.ids[number]
                    stays.start_slots[used] = slot
                    stays.end_slots[used] = end
                    stays.places[used] = location
                    if slot > start:
                        stays.end_slots[used - 1] = slot
                    used += 1
        if len(all_pauses.paused):
            pause_life(work.memory, pauses, number)
            pauses.paused[number].stay = chooser.stay.here
        for habit in range(HABIT_COUNT if is_real else 0):
            outcome = work.recorded.outcomes[number]
            outcome.habit_shares[habit] = life.habit_counts[habit] / life.trips
    return used


@subroutine
def _resume(work: Work, person: Person, pauses: Pauses, agent: int, slot: int) -> None:
    resume_life(work.memory, work.geography.table.tree.points, person, pauses, agent, slot)
    work.chooser.stay.here = pauses.paused[agent].stay
    take_in_stay(work)
    work.chooser.described_until = 0


@inlined_subroutine
def _step(work: Work, slot: _Slot, plans: Plans) -> int:
    """Decides and spends one slot, and returns its location."""
    origin = slot.leg.origin
    resumes = slot.ends.resumes
    moves = resumes or slot.given not in (NOWHERE, origin)
    if resumes:
        work.chooser.described_until = 0
    elif is_weighed(work.chooser, LEAVING, slot.moment, slot.given, not moves):
        _describe(work, slot.ends)
        moves = leaves(work, slot.moment, moves)
    location = _destination(work, slot, plans) if moves else origin
    if resumes or location != origin:
        _begin_stay(work, origin, location, not resumes)
    else:
        spend_slot(work.memory)
    return location


@subroutine
def _begin_stay(work: Work, origin: int, location: int, is_trip: bool) -> None:
    """And spends its first slot."""
    chooser = work.chooser
    points = work.geography.table.tree.points
    if is_trip:
        squared_m2 = straight_m2(points, origin, location)
        of_places = chooser.familiar.inputs[RETURNS].familiar
        count_habits(work.memory, location, squared_m2, chooser.slots, of_places)
    arrive(work.memory, points, location, is_trip)
    spend_slot(work.memory)
    describe_stay(work.memory.life, chooser.stay.here)
    take_in_stay(work)
    chooser.described_until = 0


@inlined_subroutine
def _describe(work: Work, ends: SpanEnds) -> None:
    """Sets `chooser.lane` to this slot's. One description holds for as long as the agent stays."""
    chooser = work.chooser
    life = work.memory.life
    if life.slot >= chooser.described_until:
        _describe_upcoming(work, ends)
    chooser.lane = life.slot - chooser.described_from


@subroutine
def _describe_upcoming(work: Work, ends: SpanEnds) -> None:
    chooser = work.chooser
    life = work.memory.life
    describe_slots(work.memory, ends, chooser.slots, chooser.categories)
    take_in_slots(work)
    chooser.described_from = life.slot
    chooser.described_until = life.slot + min(LANES, life.day_slots)


@subroutine
def _destination(work: Work, slot: _Slot, plans: Plans) -> int:
    """The origin itself if there is nowhere to go."""
    chooser = work.chooser
    memory = work.memory
    options = chooser.familiar
    moment, leg, given, ends = slot
    if ends.resumes and chooser.task == SCORING:  # nobody chooses where observation begins
        return given
    option = NOWHERE
    if given != NOWHERE and not memory.locations[given].familiar:
        option = FORGOTTEN if memory.locations[given].is_known else NEW
    if is_weighed(chooser, TO_FAMILIAR, moment, given, False):
        _describe(work, ends)
        list_familiar(memory, work.geography.table.tree.points, leg, ends.resumes, options)
        for listed in range(FORGOTTEN + 1, options.count if given != NOWHERE else 0):
            option = listed if options.locations[listed] == given else option
        option = choose(work, TO_FAMILIAR, moment, options, option)
    while option in (NEW, FORGOTTEN) and is_weighed(chooser, TO_ELSEWHERE, moment, given, False):
        _describe(work, ends)
        tries = FOR_A_NEW_PLACE if option == NEW else FOR_A_FORGOTTEN_PLACE
        location = _unfamiliar_place(work, TO_ELSEWHERE, moment, leg, tries, given)
        if location != NOWHERE:
            return _shared_instead(work, slot, location, plans)
        options.weights[option] = 0.0
        option = draw_option(chooser, options)
    if given != NOWHERE:
        return given
    return leg.origin if option == NOWHERE else options.locations[option]


@subroutine
def _unfamiliar_place(
    work: Work, choice: int, moment: int, leg: Leg, tries: Tries, given: int
) -> int:
    chooser = work.chooser
    open_draw(chooser.stream, chooser.key, moment, CANDIDATES + choice)
    list_elsewhere(work, leg, tries, given)
    return chosen_location(work, choice, moment)


@inlined_subroutine
def chosen_location(work: Work, choice: int, moment: int) -> int:
    """Any given location is listed first."""
    options = work.chooser.others
    option = choose(work, choice, moment, options, 0)
    return NOWHERE if option == NOWHERE else options.locations[option]


@subroutine
def choose_second(work: Work, person: Person, reach_m2: float, given: int) -> int:
    """By the person's home and first two traits. `NOWHERE` if none is within reach."""
    offer_seconds(work, person, reach_m2, given)
    return chosen_location(work, TO_SECOND, 0)


@subroutine
def offer_seconds(work: Work, person: Person, reach_m2: float, given: int) -> None:
    chooser = work.chooser
    take_in_traits(work, TO_SECOND, person.traits)
    open_draw(chooser.stream, chooser.key, 0, CANDIDATES + TO_SECOND)
    list_seconds(work, person, reach_m2, given)
    describe_seconds(work)


@subroutine
def _settle(work: Work, rules: Rules, person: Person, slot: int) -> None:
    """Begins a life with the person's anchors, and chooses those that have no location yet."""
    chooser = work.chooser
    points = work.geography.table.tree.points
    begin_life(work.memory, points, person, slot)
    for choice in (LEAVING, TO_FAMILIAR, TO_ELSEWHERE, TO_ANCHOR):
        take_in_traits(work, choice, person.traits)
    for rank in range(person.anchor_count):
        anchor = person.anchors[rank]
        if rank == 0 and records(chooser, TO_SECOND):
            choose_second(work, person, rules.reach_m2, anchor.location)
        if rank > 0 and is_weighed(chooser, TO_ANCHOR, rank, anchor.location, False):
            chooser.stay.anchor = anchor.traits
            leg = Leg(person.home, NOWHERE, rules.reach_m2)
            found = _unfamiliar_place(work, TO_ANCHOR, rank, leg, FOR_AN_ANCHOR, anchor.location)
            anchor.location = found
        if anchor.location == NOWHERE:
            person.anchor_count = rank
            break
        add_anchor(work.memory, points, person, rank)
    describe_stay(work.memory.life, chooser.stay.here)


@inlined_subroutine
def _shared_instead(work: Work, slot: _Slot, chosen: int, plans: Plans) -> int:
    """The first that is as new and about as far as the chosen place, so that traits still hold."""
    chooser = work.chooser
    locations = work.memory.locations
    points = work.geography.table.tree.points
    places = plans.shared_places[chooser.person]
    leg = slot.leg
    open_draw(chooser.stream, chooser.key, slot.moment, SHARING)
    if not len(places) or places[0] == NOWHERE or uniform(chooser.stream) >= plans.sharing:
        return chosen
    from_here = log_km(straight_m2(points, leg.origin, chosen))
    from_home = log_km(straight_m2(points, leg.bound_for, chosen))
    for place in places:
        seen = locations[place]
        if seen.familiar or seen.is_known != locations[chosen].is_known:
            continue
        longer = log_km(straight_m2(points, leg.origin, place)) - from_here
        further = log_km(straight_m2(points, leg.bound_for, place)) - from_home
        if max(abs(longer), abs(further)) < _ABOUT_AS_FAR and within_reach(points, leg, place):
            return place
    return chosen
