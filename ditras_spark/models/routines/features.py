"""The formulas of the choices' inputs, and of the habits' marks. `inputs.py` has their names.

Most lines work on `Lanes`: the upcoming slots, or the places that may be chosen.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.jit import inlined_subroutine, subroutine, unsigned
from ditras_spark.models.routines.geography import SECONDS, TRIPS, VISITS, Geography
from ditras_spark.models.routines.inputs import (
    CATEGORIES,
    LENGTHS,
    ElsewhereInputs,
    FamiliarInputs,
    PlaceInputs,
    SecondInputs,
    SlotInputs,
    StayInputs,
    habit_rows,
)
from ditras_spark.models.routines.memory import (
    Life,
    Memory,
    Visits,
    location_ago,
    locations_ago,
    shortfall,
    upcoming_of,
)
from ditras_spark.models.routines.structs import Row
from ditras_spark.models.routines.traces import (
    SATURDAY,
    log_km,
    near,
    off_whole_days,
    same_time_of_day,
    time_of_week,
)
from ditras_spark.models.routines.traits import (
    HABITS,
    HOME,
    SECOND,
    Person,
    PlaceMarks,
    ReturnMarks,
    TimingMarks,
)
from ditras_spark.models.routines.upcoming import Upcoming
from ditras_spark.models.routines.vectors import Lanes, as_lanes, lane_numbers

# The first two options of a trip, which stand for all places that are not familiar.
NEW = 0
FORGOTTEN = 1

# A day at an anchor begins this long before the usual arrival.
_LEAD_MINUTES = 240
_ON_TIME_MINUTES = 120

_FIRST_WEEKDAY = CATEGORIES.index("mon")
_FIRST_LENGTH = CATEGORIES.index("length_0")
_SEEN_ONCE = HABITS.index("seen_once")
_OF_TIMING = habit_rows(SlotInputs, TimingMarks)
_OF_RETURNS = habit_rows(FamiliarInputs, ReturnMarks)
_OF_FAMILIAR_PLACES = habit_rows(FamiliarInputs, PlaceMarks)
_OF_OTHER_PLACES = habit_rows(ElsewhereInputs, PlaceMarks)


@subroutine
def describe_stay(life: Life, inputs: StayInputs) -> None:
    """It is worked out once, after the stay's first slot."""
    places = life.places
    here = life.here
    stays = max(places.visits.stays[here], 1)
    slots = places.visits.slots[here]
    is_anchor = places.is_anchor[here]
    mean_stay_slots = places.mean_stay_slots[here]
    slot_hours = life.slot_minutes / 60
    home_stays_due = life.traits.home_stays * life.stays - places.visits.stays[HOME]
    stay_slots_due = is_anchor * (mean_stay_slots * (stays - 1) - slots + 1)
    inputs.at_home = here == HOME
    inputs.at_second = is_anchor * (here == SECOND)
    inputs.at_further_anchor = is_anchor * (here != SECOND)
    inputs.usual_stay_here = math.log(max(slots, 1) / stays * slot_hours)
    inputs.newness_here = 1 / math.sqrt(stays)
    inputs.here_from_home_km = places.from_home_km[here]
    inputs.home_stays_shortfall = home_stays_due / math.sqrt(life.stays + 1)
    inputs.own_stay_away = life.traits.stay_away * (here > SECOND)
    inputs.places_shortfall = life.new_places_due
    inputs.last_trip_km = life.last_trip_km
    inputs.last_trip_beyond_usual = life.last_trip_km - life.traits.trip_km
    inputs.last_stay = math.log((life.arrived - life.previous_arrival + 1) * slot_hours)
    inputs.came_from_home = life.before == HOME
    inputs.own_stay_here = math.log(mean_stay_slots * slot_hours) if is_anchor else 0.0
    inputs.steadiness_here = places.steadiness[here]
    inputs.repeats_shortfall = life.repeats_shortfall
    inputs.stay_shortfall = stay_slots_due / (mean_stay_slots * math.sqrt(stays) + 1)


class SpanEnds(NamedTuple):
    """Of a span in which a real user was observed. `last_lane` may lie outside the lanes."""

    resumes: bool
    last_lane: int


@subroutine
def describe_slots(memory: Memory, ends: SpanEnds, inputs: SlotInputs, categories: Row) -> None:
    """Lanes that lie a day or more ahead mean nothing."""
    life = memory.life
    upcoming = upcoming_of(memory)
    _describe_moment(life, upcoming, ends, inputs)
    _describe_hours(life, upcoming, inputs)
    _describe_earlier_days(memory, inputs)
    _describe_schedule(life, upcoming, inputs)
    _describe_shortfalls(life, upcoming, inputs)
    _mark_timing(memory, inputs)
    _put_products(life, _OF_TIMING, inputs.values)
    length = np.clip(np.floor(inputs.log_hours * (2 / math.log(2)) + 3.01), 0, LENGTHS - 1)
    categories[0] = upcoming.hour
    categories[1] = _FIRST_WEEKDAY + _weekdays(life, upcoming)
    categories[2] = _FIRST_LENGTH + length


@inlined_subroutine
def _weekdays(life: Life, upcoming: Upcoming) -> Lanes:
    return np.where(upcoming.is_today, life.weekday, (life.weekday + 1) % 7)


@inlined_subroutine
def _slots_here(life: Life) -> Lanes:
    """Of this stay, before each upcoming slot."""
    return life.slot - life.arrived + lane_numbers()


@inlined_subroutine
def _slots_at(life: Life, number: int) -> Lanes:
    """Of all stays at that place, before each upcoming slot."""
    return life.places.visits.slots[number] + lane_numbers() * (number == life.here)


@inlined_subroutine
def _step(life: Life) -> int:
    return max(life.slot_minutes, 60)


@inlined_subroutine
def _describe_moment(life: Life, upcoming: Upcoming, ends: SpanEnds, inputs: SlotInputs) -> None:
    places = life.places
    here = life.here
    ahead = lane_numbers()
    slot_hours = life.slot_minutes / 60
    slots = _slots_here(life)
    minutes = slots * life.slot_minutes
    log_hours = np.log(np.maximum(slots, 1) * slot_hours)
    steadiness = places.steadiness[here]
    overtime = minutes - places.stay_minutes[here]
    all_slots = _slots_at(life, here)
    usual_slots = (all_slots - slots) / max(places.visits.stays[here] - 1, 1)
    slots_from_home = life.slot - life.left_home + ahead * (here != HOME)
    inputs.log_hours = log_hours
    inputs.into_hour = upcoming.into_hour
    inputs.resumes = ends.resumes
    inputs.is_last = ahead == ends.last_lane
    inputs.whole_days_here = same_time_of_day(minutes)
    inputs.days_here = slots * (slot_hours / 24)
    inputs.time_share_here = all_slots / (life.slots + 1 + ahead)
    inputs.hours_from_home = np.sqrt(slots_from_home * slot_hours)
    inputs.trips_today = upcoming.is_today * math.sqrt(life.trips_today)
    inputs.towards_longest_stay = np.clip(log_hours - life.traits.longest_stay, -0.3, 0)
    inputs.own_stay_ends = steadiness * near(overtime, _step(life))
    inputs.own_stay_goes_on = steadiness * (overtime < 0)
    inputs.beyond_own_stay = steadiness * np.clip(log_hours - places.log_stay[here], -1.5, 1.5)
    inputs.as_long_as_usual = near(slots - usual_slots, 1)


@inlined_subroutine
def _describe_hours(life: Life, upcoming: Upcoming, inputs: SlotInputs) -> None:
    """What the agent has so far done at this hour."""
    here = life.here
    hour = upcoming.hour
    earlier = upcoming.earlier_hour
    by_hour = life.places.slots_by_hour
    trips = life.trips_by_hour
    around_now = trips[upcoming.hour_before] + 2 * trips[hour] + trips[upcoming.hour_after]
    usual_time = np.sqrt(around_now / (life.trips + 2))
    per_slot = 1 / (life.slots_by_hour[hour] + upcoming.slots_at_hour + 1)
    all_earlier = life.slots_by_hour[earlier] + upcoming.slots_at_earlier_hour
    here_earlier = by_hour[earlier, here] + upcoming.slots_at_earlier_hour
    at_home = by_hour[hour, HOME] + upcoming.slots_at_hour * (here == HOME)
    inputs.here_at_this_hour = (by_hour[hour, here] + upcoming.slots_at_hour) * per_slot
    inputs.here_an_hour_earlier = here_earlier / (all_earlier + 1)
    inputs.left_at_this_hour = life.places.departures_by_hour[hour, here] / (here_earlier + 1)
    inputs.trips_at_this_hour = trips[hour] * per_slot
    inputs.home_at_this_hour = at_home * per_slot
    inputs.newness_of_this_hour = per_slot
    inputs.usual_time = usual_time
    inputs.usual_time_by_regularity = usual_time * life.traits.regularity


class _Earlier(NamedTuple):
    """Where the agent was in an earlier slot, and in the one before that."""

    location: Lanes
    origin: Lanes
    has_moved: Lanes


@inlined_subroutine
def _days_ago(memory: Memory, days: int) -> _Earlier:
    location = locations_ago(memory, days * memory.life.day_slots)
    origin = locations_ago(memory, days * memory.life.day_slots + 1)
    has_moved = (location != origin) * (np.minimum(location, origin) != NOWHERE)
    return _Earlier(location, origin, has_moved)


@inlined_subroutine
def _describe_earlier_days(memory: Memory, inputs: SlotInputs) -> None:
    life = memory.life
    location = life.places.location[life.here]
    slots = _slots_here(life)
    day = _days_ago(memory, 1)
    week = _days_ago(memory, 7)
    was_here = (day.location == location) * (slots < life.day_slots)
    was_away = (day.location != NOWHERE) * (day.location != life.places.location[HOME])
    repeats = was_here * (life.here != HOME)
    could_repeat = (1 - was_here) * was_away
    inputs.here_a_day_ago = was_here
    inputs.repeats_by_habit = (repeats - could_repeat) * life.traits.repeated_time
    inputs.repeats_by_shortfall = repeats * life.repeats_shortfall
    inputs.could_repeat_by_shortfall = could_repeat * life.repeats_shortfall
    inputs.left_a_day_ago = day.has_moved * (day.origin == location)
    inputs.here_a_week_ago = (week.location == location) * (slots < 7 * life.day_slots)
    inputs.moved_a_week_ago = week.has_moved
    inputs.left_a_week_ago = week.has_moved * (week.origin == location)


class _Appointment(NamedTuple):
    """How a slot lies to an anchor's own hours."""

    late_minutes: Lanes
    weekday: Lanes  # on which those hours begin
    has_been: Lanes


@inlined_subroutine
def _appointment(life: Life, minute: Any, start_minute: Any, slots_since: Lanes) -> _Appointment:
    since_lead = minute - start_minute + _LEAD_MINUTES
    into_day = since_lead % MINUTES_PER_DAY
    weekday = (life.weekday + since_lead // MINUTES_PER_DAY) % 7
    has_been = slots_since * life.slot_minutes <= into_day
    return _Appointment(into_day - _LEAD_MINUTES, weekday, has_been)


@inlined_subroutine
def _upcoming_appointment(life: Life, upcoming: Upcoming, number: int) -> _Appointment:
    places = life.places
    absent = lane_numbers() * (number != life.here)
    slots_since = life.slot - places.visits.last_slot[number] + absent
    return _appointment(life, upcoming.minute, places.start_minute[number], slots_since)


@inlined_subroutine
def _describe_schedule(life: Life, upcoming: Upcoming, inputs: SlotInputs) -> None:
    """How the slots lie to the agent's own hours at its anchors."""
    places = life.places
    late, weekday, has_been = _upcoming_appointment(life, upcoming, SECOND)
    due = places.chances_by_weekday[weekday, SECOND]
    stay_minutes = places.stay_minutes[SECOND]
    step = _step(life)
    there = places.is_anchor[SECOND] * (life.here == SECOND)
    awaited = due * (1 - there) * (1 - has_been)
    within = (late >= 0) * (late < stay_minutes)
    overtime = late - stay_minutes
    minutes = _slots_here(life) * life.slot_minutes
    inputs.second_is_due = due
    inputs.has_been_to_second = has_been * places.is_anchor[SECOND]
    inputs.second_starts_soon = awaited * near(late + step, step)
    inputs.second_starts = awaited * near(late, step)
    inputs.second_just_started = awaited * near(late - step, step)
    inputs.second_is_awaited = awaited * within
    inputs.absent_from_second = due * (1 - there) * within
    inputs.second_goes_on = there * within
    inputs.second_ends_soon = there * near(overtime + step, step)
    inputs.second_ends = there * near(overtime, step)
    inputs.second_is_over = there * (overtime > 0)
    inputs.second_stay_ends = there * near(minutes - stay_minutes, step)
    inputs.anchor_starts = _pull_of_further_anchors(life, upcoming)


@inlined_subroutine
def _pull_of_further_anchors(life: Life, upcoming: Upcoming) -> Lanes:
    places = life.places
    pull = as_lanes(0)
    for number in range(SECOND + 1, life.anchors + 1):
        late, weekday, has_been = _upcoming_appointment(life, upcoming, number)
        awaited = places.chances_by_weekday[weekday, number] * (1 - has_been)
        pull += awaited * places.punctuality[number] ** 2 * near(late, _step(life))
    return pull


@inlined_subroutine
def _describe_shortfalls(life: Life, upcoming: Upcoming, inputs: SlotInputs) -> None:
    """How far the life so far lags behind the traits."""
    own = life.traits
    slot_hours = life.slot_minutes / 60
    slots = life.slots + lane_numbers()
    home_slots = _slots_at(life, HOME)
    second_slots = _slots_at(life, SECOND) * life.places.is_anchor[SECOND]
    per_slot = slot_hours / np.sqrt(slots * slot_hours + 24)
    home_time = (own.home_share * slots - home_slots) * per_slot
    second_time = (own.second_share * (slots - home_slots) - second_slots) * per_slot
    home_share = life.home_by_part[upcoming.part_of_day]
    side = 1.0 if life.here == HOME else -1.0
    inputs.trips_shortfall = shortfall(life.trips_per_slot * slots, life.trips)
    inputs.home_shortfall = home_time
    inputs.home_shortfall_by_side = home_time * side
    inputs.second_shortfall = second_time
    inputs.second_shortfall_there = second_time * (life.here == SECOND)
    inputs.home_share_now = home_share
    inputs.home_share_now_by_side = (home_share - 0.5) * side


@inlined_subroutine
def _on_time(minute: Any, own_minute: Any) -> Any:
    return near(off_whole_days(minute - own_minute), _ON_TIME_MINUTES)


@subroutine
def _mark_timing(memory: Memory, marks: TimingMarks) -> None:
    """Of a trip in each upcoming slot, wherever it leads."""
    life = memory.life
    upcoming = upcoming_of(memory)
    slots = _slots_here(life)
    overtime = slots * life.slot_minutes - life.places.stay_minutes[life.here]
    is_home = life.here == HOME
    trips_today = upcoming.is_today * life.trips_today
    trips_a_day = life.trips_per_slot * life.day_slots
    marks.at_night = upcoming.hour < 6
    marks.in_the_evening = upcoming.hour >= 18
    marks.on_a_weekend = _weekdays(life, upcoming) >= SATURDAY
    marks.after_one_slot = slots == 1
    marks.leaves_home_on_time = is_home * _on_time(upcoming.minute, life.leaving_minute)
    marks.leaves_when_due_home = (1 - is_home) * _on_time(upcoming.minute, life.returning_minute)
    marks.after_own_stay = life.places.is_anchor[life.here] * near(overtime, _step(life))
    marks.first_today = trips_today == 0
    marks.on_a_busy_day = np.minimum(trips_today / (trips_a_day + 1), 2) / 2
    marks.moved_a_day_ago = _days_ago(memory, 1).has_moved
    marks.at_a_usual_hour = life.trips_by_hour[upcoming.hour] / (life.trips + 2)


@subroutine
def _mark_returns(memory: Memory, marks: ReturnMarks) -> None:
    """Of a trip to each familiar place."""
    life = memory.life
    places = life.places
    number = lane_numbers()
    is_away = number != HOME
    punctual = places.is_anchor * _on_time(life.minute, places.start_minute)
    marks.is_previous = number == life.before
    marks.repeats_a_trip = places.trips_from[life.here] > 0
    marks.away_as_a_day_ago = is_away * _was_there(memory, 1)
    marks.away_as_a_week_ago = is_away * _was_there(memory, 7)
    marks.home_on_time = (1 - is_away) * _on_time(as_lanes(life.minute), life.returning_minute)
    marks.second_on_time = punctual * (number == SECOND)
    marks.anchor_on_time = punctual * (number != SECOND)


@inlined_subroutine
def _was_there(memory: Memory, days: int) -> Lanes:
    """At each familiar place, so many days ago."""
    return memory.life.places.location == location_ago(memory, days * memory.life.day_slots)


@inlined_subroutine
def _mark_places(life: Life, stays: Any, squared_m2: Any, marks: PlaceMarks) -> None:
    """Of a trip of that length to any place."""
    marks.seen_once = stays == 1
    marks.is_short = squared_m2 <= life.short_trip_m2


@inlined_subroutine
def _put_products(life: Life, rows: Integers, values: Row) -> None:
    """`rows` is from `habit_rows`."""
    for index in range(len(rows)):
        habit, mark, by_habit, by_shortfall = rows[index]
        values[by_habit] = values[mark] * life.habit_shares[habit]
        values[by_shortfall] = values[mark] * life.habit_shortfalls[habit]


@subroutine
def count_habits(
    memory: Memory,
    location: int,
    squared_m2: float,
    of_slots: SlotInputs,
    of_places: FamiliarInputs,
) -> None:
    """Of a trip that is about to be made. It overwrites the marks in those tables."""
    life = memory.life
    seen = memory.locations[location]
    stays = seen.stays
    _mark_timing(memory, of_slots)
    _count_marks(life, _OF_TIMING, of_slots.values, 0)
    if seen.familiar:
        stays = life.places.visits.stays[seen.familiar - 1]
        _mark_returns(memory, of_places)
        _count_marks(life, _OF_RETURNS, of_places.values, seen.familiar - 1)
    _mark_places(life, stays, squared_m2, of_places)
    _count_marks(life, _OF_FAMILIAR_PLACES, of_places.values, 0)


@inlined_subroutine
def _count_marks(life: Life, rows: Integers, values: Row, lane: int) -> None:
    for index in range(len(rows)):
        habit, mark, _, _ = rows[index]
        life.habit_counts[habit] += values[mark, lane]


@inlined_subroutine
def describe_unfamiliar(life: Life, inputs: FamiliarInputs) -> None:
    """In the lanes `NEW` and `FORGOTTEN`. All their other inputs stay 0."""
    is_new = lane_numbers() == NEW
    is_forgotten = lane_numbers() == FORGOTTEN
    inputs.is_new = is_new
    inputs.new_by_shortfall = is_new * life.new_places_due
    inputs.is_forgotten = is_forgotten
    inputs.forgotten_places = is_forgotten * np.log(as_lanes(life.known - life.familiar + 1))
    inputs.forgotten_by_shortfall = is_forgotten * life.habit_shortfalls[_SEEN_ONCE]


@subroutine
def describe_returns(memory: Memory, origin: Floats, inputs: FamiliarInputs) -> None:
    """A trip from that point to each familiar place. A day that begins anew may not know it."""
    life = memory.life
    places = life.places
    squared_m2 = as_lanes(0)
    for axis in range(3):
        squared_m2 += np.square(places.offsets_m[axis] - (origin[axis] - life.home_point[axis]))
    _describe_familiar(memory, inputs)
    _describe_anchors(life, inputs)
    _describe_visits(life, places.visits, inputs)
    _describe_distances(life, log_km(squared_m2), places.from_home_km, 1 - inputs.is_home, inputs)
    _mark_returns(memory, inputs)
    _mark_places(life, places.visits.stays, squared_m2, inputs)
    _put_products(life, _OF_RETURNS, inputs.values)
    _put_products(life, _OF_FAMILIAR_PLACES, inputs.values)


@inlined_subroutine
def squared_m2_from(life: Life, number: int, offsets_m: Row) -> Lanes:
    """From a familiar place to those that lie so far from home."""
    own = life.places.offsets_m
    return (
        np.square(offsets_m[0] - own[0, number])
        + np.square(offsets_m[1] - own[1, number])
        + np.square(offsets_m[2] - own[2, number])
    )


@inlined_subroutine
def _describe_familiar(memory: Memory, inputs: FamiliarInputs) -> None:
    life = memory.life
    places = life.places
    visits = places.visits
    number = lane_numbers()
    hour = life.hour
    arrivals = places.arrivals_by_hour
    around_now = arrivals[(hour + 23) % 24] + 2 * arrivals[hour] + arrivals[(hour + 1) % 24]
    on_this_weekday = places.slots_by_weekday[life.weekday]
    inputs.is_home = number == HOME
    inputs.is_second = places.is_anchor * (number == SECOND)
    inputs.is_here = number == life.here
    inputs.as_a_day_ago = _was_there(memory, 1)
    inputs.repeats_by_shortfall = inputs.as_a_day_ago * (number != HOME) * life.repeats_shortfall
    inputs.as_a_week_ago = _was_there(memory, 7)
    inputs.stay_share = np.sqrt(visits.stays / (life.stays + 1))
    inputs.time_share = np.sqrt(visits.slots / (life.slots + 1))
    inputs.hour_share = np.sqrt(places.slots_by_hour[hour] / (life.slots_by_hour[hour] + 1))
    inputs.weekday_share = np.sqrt(on_this_weekday / (life.slots_by_weekday[life.weekday] + 1))
    inputs.arrivals_around_now = around_now / (visits.stays + 1)
    inputs.trips_from_here = np.sqrt(places.trips_from[life.here] / (visits.stays[life.here] + 1))


@inlined_subroutine
def _describe_anchors(life: Life, inputs: FamiliarInputs) -> None:
    """All are 0 for a place that is none."""
    places = life.places
    is_anchor = places.is_anchor
    punctuality = places.punctuality
    slots_since = life.slot - places.visits.last_slot
    late, weekday, has_been = _appointment(life, life.minute, places.start_minute, slots_since)
    chance = places.chances_by_weekday[weekday, lane_numbers()]
    awaited = chance * (1 - has_been)
    visits_due = places.visits_per_slot * (life.slots + life.day_slots / 2)
    is_far_off = is_anchor * (np.abs(late) > 60)
    inputs.is_anchor = is_anchor
    inputs.own_share = np.sqrt(np.sqrt(places.visits_per_slot / life.trips_per_slot))
    inputs.visits_shortfall = is_anchor * shortfall(visits_due, places.visits.stays)
    inputs.is_due = is_anchor * np.log(chance + 0.02)
    inputs.has_been = is_anchor * has_been
    inputs.starts = awaited * np.square(punctuality) * near(late, _step(life))
    inputs.is_its_hour = punctuality * _on_time(life.minute, places.start_minute)
    inputs.is_not_its_hour = is_far_off * np.log(1.02 - np.minimum(punctuality, 1))


@inlined_subroutine
def _describe_visits(life: Life, visits: Visits, inputs: PlaceInputs) -> None:
    is_visited = visits.stays > 0
    slots = (life.slot - visits.last_arrival) * is_visited
    days = slots / life.day_slots
    same_time = same_time_of_day(slots * life.slot_minutes)
    hours_since = (life.slot - visits.last_slot) * (life.slot_minutes / 60)
    inputs.is_unvisited = 1 - is_visited
    inputs.log_stays = np.log(np.maximum(visits.stays, 1))
    inputs.log_hours_since = np.where(is_visited, np.log(hours_since), 0)
    inputs.same_time = same_time
    inputs.same_time_by_regularity = same_time * life.traits.regularity
    inputs.same_time_yesterday = same_time * (days < 1.5)
    inputs.whole_weeks_ago = near(days - 7 * np.floor(days * (1 / 7) + 0.5), 0.5) * (days > 3.5)


@inlined_subroutine
def _describe_distances(
    life: Life, km: Lanes, from_home_km: Lanes, is_away: Any, inputs: PlaceInputs
) -> None:
    """Logarithms of km, beside the agent's usual ones."""
    own = life.traits
    longer = (km - own.trip_km) / (own.trip_km_spread + 0.2)
    further = (from_home_km - own.from_home_km) * is_away
    inputs.km = km
    inputs.longer = longer
    inputs.longer_by_shortfall = longer * life.trip_km_shortfall
    inputs.towards_longest = np.clip(km - own.longest_km, -1, 0.3)
    inputs.new_longest = np.maximum(km - life.longest_km, 0) * (km <= own.longest_km + 0.01)
    inputs.place_from_home_km = from_home_km
    inputs.further = further
    inputs.further_by_shortfall = further * life.from_home_shortfall


class Bearings(NamedTuple):
    """How locations lie to the familiar places.

    Attributes:
        offsets_m: from home, along each axis.
        from_nearest_m2: a squared straight line.
        closeness: the sum of the gravity law's decay from each familiar place.
    """

    offsets_m: Row
    from_nearest_m2: Lanes
    closeness: Lanes


@inlined_subroutine
def look_up_elsewhere(
    life: Life, geography: Geography, locations: Integers, inputs: ElsewhereInputs
) -> None:
    """The inputs that stand in the model's tables."""
    fold = unsigned(life.fold)
    home_area = unsigned(geography.area[life.locations[HOME]])
    here_area = unsigned(geography.area[life.locations[life.here]])
    time = unsigned(time_of_week(life.weekday * MINUTES_PER_DAY + life.minute))
    from_home = geography.affinities[fold, VISITS, home_area]
    from_here = geography.affinities[fold, TRIPS, here_area]
    rhythms = geography.rhythms[fold]
    relevance = geography.log_relevance[fold]
    second_weight = geography.log_second_weight[fold]
    inputs.has_areas = geography.has_areas
    for lane in range(len(locations)):
        location = unsigned(locations[lane])
        area = unsigned(geography.area[location])
        inputs.draws_from_home_area[lane] = from_home[area]
        inputs.draws_from_this_area[lane] = from_here[area]
        inputs.draws_at_this_time[lane] = rhythms[area, time]
        inputs.relevance[lane] = relevance[location]
        inputs.second_weight[lane] = second_weight[location]


@inlined_subroutine
def describe_elsewhere(
    life: Life, offset_m: float, visits: Visits, bearings: Bearings, inputs: ElsewhereInputs
) -> None:
    """All that `look_up_elsewhere` leaves. `offset_m` is the length of a short trip."""
    second = min(SECOND, life.familiar - 1)
    here_m2 = squared_m2_from(life, life.here, bearings.offsets_m)
    home_m2 = squared_m2_from(life, HOME, bearings.offsets_m)
    second_m2 = squared_m2_from(life, second, bearings.offsets_m)
    home_m = np.sqrt(home_m2)
    km = log_km(here_m2)
    commute_m = _from_home_m(life, second)
    directness_home = _from_home_m(life, life.here) / (np.sqrt(here_m2) + home_m + 1)
    directness_to_second = commute_m / (np.sqrt(second_m2) + home_m + 1)
    inputs.from_nearest_km = log_km(bearings.from_nearest_m2)
    inputs.beside_nearest = np.minimum(offset_m**2 / (bearings.from_nearest_m2 + 1), 2)
    inputs.beside_here = np.minimum(offset_m**2 / (here_m2 + 1), 2)
    inputs.beyond_longest = np.maximum(km - life.traits.longest_km - 0.3, 0)
    inputs.from_second_km = log_km(second_m2)
    inputs.among_own_places = np.log(bearings.closeness + 1e-9)
    inputs.on_the_way_home = np.square(np.square(directness_home))
    inputs.on_the_way_to_second = np.square(np.square(directness_to_second))
    inputs.heading = _heading(life, bearings.offsets_m, home_m)
    inputs.alignment = _alignment(life, bearings.offsets_m, home_m2)
    inputs.far_off_axis = (1 - inputs.alignment) * home_m / (home_m + commute_m + offset_m)
    _describe_visits(life, visits, inputs)
    _describe_distances(life, km, log_km(home_m2), 1, inputs)
    _mark_places(life, visits.stays, here_m2, inputs)
    _put_products(life, _OF_OTHER_PLACES, inputs.values)


@inlined_subroutine
def _from_home_m(life: Life, number: int) -> float:
    offsets = life.places.offsets_m
    return math.sqrt(offsets[0, number] ** 2 + offsets[1, number] ** 2 + offsets[2, number] ** 2)


@inlined_subroutine
def _heading(life: Life, offsets_m: Row, home_m: Lanes) -> Lanes:
    """The cosine between a location's direction from home and that of all known places."""
    ahead = life.heading
    along = offsets_m[0] * ahead[0] + offsets_m[1] * ahead[1] + offsets_m[2] * ahead[2]
    return along / (home_m * math.sqrt(ahead[0] ** 2 + ahead[1] ** 2 + ahead[2] ** 2) + 1)


@inlined_subroutine
def _alignment(life: Life, offsets_m: Row, home_m2: Lanes) -> Lanes:
    """The share of the known places' spread that lies along a location's direction."""
    spread = life.spread
    along = as_lanes(0)
    for axis in range(3):
        for other in range(3):
            along += offsets_m[axis] * offsets_m[other] * spread[axis, other]
    return along / (home_m2 * (spread[0, 0] + spread[1, 1] + spread[2, 2]) + 1)


@inlined_subroutine
def look_up_second(
    person: Person, geography: Geography, location: int, inputs: SecondInputs, lane: int
) -> None:
    """As `look_up_elsewhere`."""
    fold = person.fold
    area = geography.area[location]
    home_area = geography.area[person.home]
    inputs.has_areas[lane] = geography.has_areas
    inputs.draws_from_home_area[lane] = geography.affinities[fold, VISITS, home_area, area]
    inputs.draws_commuters[lane] = geography.affinities[fold, SECONDS, home_area, area]
    inputs.relevance[lane] = geography.log_relevance[fold, location]
    inputs.second_weight[lane] = geography.log_second_weight[fold, location]


@inlined_subroutine
def describe_commutes(offset_m: float, squared_m2: Lanes, inputs: SecondInputs) -> None:
    km = log_km(squared_m2)
    beyond = km - math.log(offset_m / 1000)  # a short trip
    inputs.km = km
    inputs.beyond_with_areas = beyond * inputs.has_areas
    inputs.beyond_1 = np.maximum(beyond - 0.5, 0)
    inputs.beyond_2 = np.maximum(beyond - 1.25, 0)
    inputs.beyond_3 = np.maximum(beyond - 2, 0)
    inputs.beyond_4 = np.maximum(beyond - 2.75, 0)
    inputs.beyond_5 = np.maximum(beyond - 3.5, 0)
