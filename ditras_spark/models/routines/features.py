"""The inputs of the choices: those of the situation, and those of each place that may be chosen.

Each `describe_` function is a table, and each of its lines is an input. A new line needs nothing
else: the fit, the stored model and generation know an input by its name. Stored weights mean
nothing without the formula that they were fitted on, so give a changed formula a new name.
"""

import math
from typing import NamedTuple

from ditras_spark.base.units import WEEKDAYS
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.jit import inlined_subroutine, subroutine
from ditras_spark.models.routines.geography import SECONDS, TRIPS, VISITS, Geography
from ditras_spark.models.routines.memory import appointment_at, shortfall
from ditras_spark.models.routines.simd import Record, names_in, put
from ditras_spark.models.routines.traces import log_km, near, same_time_of_day, time_of_week
from ditras_spark.models.routines.traits import (
    FIRST_PLACE_HABIT,
    FIRST_RETURN_HABIT,
    HABIT_COUNT,
    HOME,
    PARTS_OF_DAY,
    PLACE_HABITS,
    RETURN_HABITS,
    SECOND,
    TIMING_HABITS,
    inputs_of,
    mark_place,
    mark_return,
    mark_timing,
    on_time,
    put_habits,
)

# Of these inputs three are 1 and the others 0: the hour, the weekday, and the length of this stay
# in half octaves.
_LENGTHS = 20
CATEGORIES = (
    *(f"hour_{hour}" for hour in range(24)),
    *(weekday.lower() for weekday in WEEKDAYS),
    *(f"length_{step}" for step in range(_LENGTHS)),
)
_FIRST_WEEKDAY = CATEGORIES.index("mon")
_FIRST_LENGTH = CATEGORIES.index("length_0")

# The first two options of a trip, which stand for all places that are not familiar.
NEW = 0
FORGOTTEN = 1


@subroutine
def describe_stay(life: Record, inputs: Record) -> None:
    """What holds until the next arrival. It is worked out once, after the stay's first slot."""
    place = life.places[life.here]
    visits = place.visits
    stays = max(visits.stays, 1)
    slot_hours = life.slot_minutes / 60
    is_further_anchor = place.is_anchor * (life.here != SECOND)
    home_stays_due = life.traits.home_stays * life.stays - life.places[HOME].visits.stays
    stay_slots_due = place.is_anchor * (place.mean_stay_slots * (stays - 1) - visits.slots + 1)
    inputs.at_home = life.here == HOME
    inputs.at_second = place.is_anchor * (life.here == SECOND)
    inputs.at_further_anchor = is_further_anchor
    inputs.usual_stay_here = math.log(max(visits.slots, 1) / stays * slot_hours)
    inputs.newness_here = 1 / math.sqrt(stays)
    inputs.here_from_home_km = place.from_home_km
    inputs.home_stays_shortfall = home_stays_due / math.sqrt(life.stays + 1)
    inputs.own_stay_away = life.traits.stay_away * (life.here > SECOND)
    inputs.places_shortfall = life.new_places_due
    inputs.last_trip_km = life.last_trip_km
    inputs.last_trip_beyond_usual = life.last_trip_km - life.traits.trip_km
    inputs.last_stay = math.log((life.arrived - life.previous_arrival + 1) * slot_hours)
    inputs.came_from_home = life.before == HOME
    inputs.own_stay_here = math.log(place.mean_stay_slots * slot_hours) if place.is_anchor else 0.0
    inputs.steadiness_here = place.steadiness
    inputs.repeats_shortfall = life.repeats_shortfall
    inputs.stay_shortfall = stay_slots_due / (place.mean_stay_slots * math.sqrt(stays) + 1)


@inlined_subroutine
def _describe_moment(life: Record, resumes: bool, is_last: bool, inputs: Record) -> None:
    """`resumes` and `is_last` tell the ends of a span in which a real user was observed."""
    place = life.places[life.here]
    slot_hours = life.slot_minutes / 60
    slots = life.slot - life.arrived
    minutes = slots * life.slot_minutes
    log_hours = math.log(max(slots, 1) * slot_hours)
    inputs.log_hours = log_hours
    inputs.into_hour = life.minute % 60 / 60
    inputs.resumes = resumes
    inputs.is_last = is_last
    inputs.whole_days_here = same_time_of_day(minutes)
    inputs.days_here = slots * slot_hours / 24
    inputs.time_share_here = place.visits.slots / (life.slots + 1)
    inputs.hours_from_home = math.sqrt((life.slot - life.left_home) * slot_hours)
    inputs.trips_today = math.sqrt(life.trips_today)
    inputs.towards_longest_stay = min(max(log_hours - life.traits.longest_stay, -0.3), 0.0)
    inputs.own_stay_ends = place.steadiness * near(minutes - place.stay_minutes, _step(life))
    inputs.own_stay_goes_on = place.steadiness * (minutes < place.stay_minutes)
    inputs.beyond_own_stay = place.steadiness * min(max(log_hours - place.log_stay, -1.5), 1.5)
    inputs.as_long_as_usual = near(slots - (place.visits.slots - slots) / _earlier_stays(place), 1)


@inlined_subroutine
def _describe_past(life: Record, inputs: Record) -> None:
    """What the agent did at this hour: so far, a day ago and a week ago."""
    place = life.places[life.here]
    hour = life.hour
    earlier = (hour - max(life.slot_minutes // 60, 1)) % 24
    trips = life.trips_by_hour
    around_now = trips[(hour - 1) % 24] + 2 * trips[hour] + trips[(hour + 1) % 24]
    usual_time = math.sqrt(around_now / (life.trips + 2))
    per_slot = 1 / (life.slots_by_hour[hour] + 1)
    slots = life.slot - life.arrived
    day = life.a_day_ago
    week = life.a_week_ago
    inputs.here_at_this_hour = place.slots_by_hour[hour] * per_slot
    inputs.here_an_hour_earlier = place.slots_by_hour[earlier] / (life.slots_by_hour[earlier] + 1)
    inputs.left_at_this_hour = place.departures_by_hour[hour] / (place.slots_by_hour[earlier] + 1)
    inputs.trips_at_this_hour = trips[hour] * per_slot
    inputs.home_at_this_hour = life.places[HOME].slots_by_hour[hour] * per_slot
    inputs.newness_of_this_hour = per_slot
    inputs.usual_time = usual_time
    inputs.usual_time_by_regularity = usual_time * life.traits.regularity
    was_here = (day.location == place.location) & (slots < life.day_slots)
    repeats = was_here * (life.here != HOME)
    could_repeat = (1 - was_here) * (day.location not in (NOWHERE, life.places[HOME].location))
    inputs.here_a_day_ago = was_here
    inputs.repeats_by_habit = (repeats - could_repeat) * life.traits.repeated_time
    inputs.repeats_by_shortfall = repeats * life.repeats_shortfall
    inputs.could_repeat_by_shortfall = could_repeat * life.repeats_shortfall
    inputs.left_a_day_ago = day.has_moved & (day.origin == place.location)
    inputs.here_a_week_ago = (week.location == place.location) & (slots < 7 * life.day_slots)
    inputs.moved_a_week_ago = week.has_moved
    inputs.left_a_week_ago = week.has_moved & (week.origin == place.location)


@inlined_subroutine
def _describe_schedule(life: Record, inputs: Record) -> None:
    """How this slot lies to the agent's own hours at its anchors."""
    second = life.places[SECOND]
    late, chance, has_been = appointment_at(life, second)
    due = chance * second.is_anchor
    step = _step(life)
    there = 1.0 * second.is_anchor * (life.here == SECOND)
    awaited = due * (1 - there) * (1 - has_been)
    within = 1.0 * (0 <= late < second.stay_minutes)
    overtime = late - second.stay_minutes
    minutes = (life.slot - life.arrived) * life.slot_minutes
    inputs.second_is_due = due
    inputs.has_been_to_second = has_been * second.is_anchor
    inputs.second_starts_soon = awaited * near(late + step, step)
    inputs.second_starts = awaited * near(late, step)
    inputs.second_just_started = awaited * near(late - step, step)
    inputs.second_is_awaited = awaited * within
    inputs.absent_from_second = due * (1 - there) * within
    inputs.second_goes_on = there * within
    inputs.second_ends_soon = there * near(overtime + step, step)
    inputs.second_ends = there * near(overtime, step)
    inputs.second_is_over = there * (overtime > 0)
    inputs.second_stay_ends = there * near(minutes - second.stay_minutes, step)
    inputs.anchor_starts = _pull_of_further_anchors(life)


@inlined_subroutine
def _describe_shortfalls(life: Record, inputs: Record) -> None:
    """How far the life so far lags behind the traits."""
    own = life.traits
    slot_hours = life.slot_minutes / 60
    second = life.places[SECOND]
    home_slots = life.places[HOME].visits.slots
    second_slots = second.visits.slots * second.is_anchor
    per_slot = slot_hours / math.sqrt(life.slots * slot_hours + 24)
    home_time = (own.home_share * life.slots - home_slots) * per_slot
    second_time = (own.second_share * (life.slots - home_slots) - second_slots) * per_slot
    part = 0
    while life.hour >= PARTS_OF_DAY[part + 1]:
        part += 1
    side = 1.0 if life.here == HOME else -1.0
    inputs.trips_shortfall = shortfall(life.trips_per_slot * life.slots, life.trips)
    inputs.home_shortfall = home_time
    inputs.home_shortfall_by_side = home_time * side
    inputs.second_shortfall = second_time
    inputs.second_shortfall_there = second_time * (life.here == SECOND)
    inputs.home_share_now = life.home_by_part[part]
    inputs.home_share_now_by_side = (life.home_by_part[part] - 0.5) * side


@inlined_subroutine
def _step(life: Record) -> int:
    return max(life.slot_minutes, 60)


@inlined_subroutine
def _earlier_stays(place: Record) -> int:
    return max(place.visits.stays - 1, 1)


@inlined_subroutine
def _pull_of_further_anchors(life: Record) -> float:
    pull = 0.0
    for number in range(SECOND + 1, life.anchors + 1):
        place = life.places[number]
        late, chance, has_been = appointment_at(life, place)
        if abs(late) < _step(life) and not has_been:
            pull += chance * place.punctuality**2 * near(late, _step(life))
    return pull


STAY_INPUTS = names_in(describe_stay)
_DESCRIBED = names_in(_describe_moment, _describe_past, _describe_schedule, _describe_shortfalls)
SLOT_INPUTS = _DESCRIBED + inputs_of(TIMING_HABITS)
_HABITS_AT = len(_DESCRIBED)


@subroutine
def describe_slot(life: Record, resumes: bool, is_last: bool, into: Record) -> None:
    """Sets `into.slot` and `into.categories`."""
    inputs = into.slot
    _describe_moment(life, resumes, is_last, inputs)
    _describe_past(life, inputs)
    _describe_schedule(life, inputs)
    _describe_shortfalls(life, inputs)
    mark_timing(life, life.marks)
    put_habits(life, 0, FIRST_RETURN_HABIT, inputs.values, _HABITS_AT)
    length = min(max(int(2 * inputs.log_hours / math.log(2) + 3.01), 0), _LENGTHS - 1)
    put(into.categories, 0, (life.hour, _FIRST_WEEKDAY + life.weekday, _FIRST_LENGTH + length))


class Bearings(NamedTuple):
    """How a location lies to the agent's own places. Distances are squared straight lines.

    Attributes:
        closeness: the sum of the gravity law's decay from each familiar place.
        heading: the cosine between its direction from home and that of all known places.
        alignment: the share of the known places' spread that lies along its direction.
    """

    from_here_m2: float
    from_home_m2: float
    from_second_m2: float
    from_nearest_m2: float
    closeness: float
    heading: float
    alignment: float


@inlined_subroutine
def describe_unfamiliar(life: Record, kind: int, inputs: Record) -> None:
    is_new = kind == NEW
    inputs.is_new = is_new
    inputs.new_by_shortfall = is_new * life.new_places_due
    inputs.is_forgotten = 1 - is_new
    inputs.forgotten_places = (1 - is_new) * math.log(life.known - life.familiar + 1)
    inputs.forgotten_by_shortfall = (1 - is_new) * life.habit_shortfalls.seen_once


@inlined_subroutine
def _describe_familiar(life: Record, number: int, inputs: Record) -> None:
    place = life.places[number]
    here = life.places[life.here]
    hour = life.hour
    arrivals = place.arrivals_by_hour
    around_now = arrivals[(hour - 1) % 24] + 2 * arrivals[hour] + arrivals[(hour + 1) % 24]
    on_this_weekday = place.slots_by_weekday[life.weekday]
    inputs.is_home = number == HOME
    inputs.is_second = place.is_anchor * (number == SECOND)
    inputs.is_here = number == life.here
    inputs.as_a_day_ago = place.location == life.a_day_ago.location
    inputs.repeats_by_shortfall = inputs.as_a_day_ago * (number != HOME) * life.repeats_shortfall
    inputs.as_a_week_ago = place.location == life.a_week_ago.location
    inputs.stay_share = math.sqrt(place.visits.stays / (life.stays + 1))
    inputs.time_share = math.sqrt(place.visits.slots / (life.slots + 1))
    inputs.hour_share = math.sqrt(place.slots_by_hour[hour] / (life.slots_by_hour[hour] + 1))
    inputs.weekday_share = math.sqrt(on_this_weekday / (life.slots_by_weekday[life.weekday] + 1))
    inputs.arrivals_around_now = around_now / (place.visits.stays + 1)
    inputs.trips_from_here = math.sqrt(here.trips_to[number] / (here.visits.stays + 1))


@inlined_subroutine
def _describe_anchor(life: Record, place: Record, inputs: Record) -> None:
    late, chance, has_been = appointment_at(life, place)
    awaited = chance * (1 - has_been)
    visits_due = place.visits_per_slot * (life.slots + life.day_slots / 2)
    inputs.is_anchor = 1
    inputs.own_share = math.sqrt(math.sqrt(place.visits_per_slot / life.trips_per_slot))
    inputs.visits_shortfall = shortfall(visits_due, place.visits.stays)
    inputs.is_due = math.log(chance + 0.02)
    inputs.has_been = has_been
    inputs.starts = awaited * place.punctuality**2 * near(late, max(life.slot_minutes, 60))
    inputs.is_its_hour = place.punctuality * on_time(life, place.start_minute)
    inputs.is_not_its_hour = math.log(1.02 - min(place.punctuality, 1.0)) * (abs(late) > 60)


@inlined_subroutine
def _describe_visits(life: Record, visits: Record, inputs: Record) -> None:
    is_visited = visits.stays > 0
    slots = (life.slot - visits.last_arrival) * is_visited
    days = slots / life.day_slots
    same_time = same_time_of_day(slots * life.slot_minutes)
    hours_since = (life.slot - visits.last_slot) * life.slot_minutes / 60
    inputs.is_unvisited = not is_visited
    inputs.log_stays = math.log(visits.stays) if visits.stays > 1 else 0.0
    inputs.log_hours_since = math.log(hours_since) if is_visited else 0.0
    inputs.same_time = same_time
    inputs.same_time_by_regularity = same_time * life.traits.regularity
    inputs.same_time_yesterday = same_time * (days < 1.5)
    inputs.whole_weeks_ago = near(days - 7 * math.floor(days / 7 + 0.5), 0.5) * (days > 3.5)


@inlined_subroutine
def _describe_distances(
    life: Record, km: float, from_home_km: float, is_away: bool, inputs: Record
) -> None:
    """Logarithms of km, beside the agent's usual ones."""
    own = life.traits
    longer = (km - own.trip_km) / (own.trip_km_spread + 0.2)
    further = (from_home_km - own.from_home_km) * is_away
    inputs.km = km
    inputs.longer = longer
    inputs.longer_by_shortfall = longer * life.trip_km_shortfall
    inputs.towards_longest = min(max(km - own.longest_km, -1.0), 0.3)
    inputs.new_longest = max(km - life.longest_km, 0.0) * (km <= own.longest_km + 0.01)
    inputs.place_from_home_km = from_home_km
    inputs.further = further
    inputs.further_by_shortfall = further * life.from_home_shortfall


@inlined_subroutine
def _describe_areas(life: Record, geography: Geography, location: int, inputs: Record) -> None:
    """These exist on the model's own territory alone."""
    area = geography.area[location]
    home_area = geography.area[life.places[HOME].location]
    here_area = geography.area[life.places[life.here].location]
    inputs.has_areas = geography.has_areas
    inputs.draws_from_home_area = geography.affinities[life.fold, VISITS, home_area, area]
    inputs.draws_from_this_area = geography.affinities[life.fold, TRIPS, here_area, area]
    inputs.draws_at_this_time = geography.rhythms[life.fold, area, time_of_week(life.minute)]


@inlined_subroutine
def _describe_weights(geography: Geography, fold: int, location: int, inputs: Record) -> None:
    inputs.relevance = geography.log_relevance[fold, location]
    inputs.second_weight = geography.log_second_weight[fold, location]


@inlined_subroutine
def _describe_bearings(life: Record, offset_m: float, place: Bearings, inputs: Record) -> None:
    here_m = math.sqrt(place.from_here_m2)
    home_m = math.sqrt(place.from_home_m2)
    second_m = math.sqrt(place.from_second_m2)
    way_home_m = _from_home_m(life, life.here)
    commute_m = _from_home_m(life, min(SECOND, life.familiar - 1))
    inputs.from_nearest_km = log_km(place.from_nearest_m2)
    inputs.beside_nearest = min(offset_m**2 / (place.from_nearest_m2 + 1), 2.0)
    inputs.beside_here = min(offset_m**2 / (place.from_here_m2 + 1), 2.0)
    inputs.beyond_longest = max(log_km(place.from_here_m2) - life.traits.longest_km - 0.3, 0.0)
    inputs.from_second_km = log_km(place.from_second_m2)
    inputs.among_own_places = math.log(place.closeness + 1e-9)
    inputs.on_the_way_home = (way_home_m / (here_m + home_m + 1)) ** 4
    inputs.on_the_way_to_second = (commute_m / (second_m + home_m + 1)) ** 4
    inputs.heading = place.heading
    inputs.alignment = place.alignment
    inputs.far_off_axis = (1 - place.alignment) * home_m / (home_m + commute_m + offset_m)


@inlined_subroutine
def _from_home_m(life: Record, number: int) -> float:
    offsets = life.offsets_m
    return math.sqrt(offsets[0, number] ** 2 + offsets[1, number] ** 2 + offsets[2, number] ** 2)


@inlined_subroutine
def _describe_second_areas(
    geography: Geography, person: Record, location: int, beyond: float, inputs: Record
) -> None:
    area = geography.area[location]
    home_area = geography.area[person.home]
    inputs.has_areas = geography.has_areas
    inputs.beyond_with_areas = geography.has_areas * beyond
    inputs.draws_from_home_area = geography.affinities[person.fold, VISITS, home_area, area]
    inputs.draws_commuters = geography.affinities[person.fold, SECONDS, home_area, area]


@inlined_subroutine
def _describe_commute(km: float, beyond: float, inputs: Record) -> None:
    """`beyond` is the logarithm of the distance over that of a short trip."""
    inputs.km = km
    inputs.beyond_1 = max(beyond - 0.5, 0.0)
    inputs.beyond_2 = max(beyond - 1.25, 0.0)
    inputs.beyond_3 = max(beyond - 2, 0.0)
    inputs.beyond_4 = max(beyond - 2.75, 0.0)
    inputs.beyond_5 = max(beyond - 3.5, 0.0)


_OF_ANY_PLACE = names_in(_describe_visits, _describe_distances)
_OF_FAMILIAR = names_in(_describe_anchor, describe_unfamiliar, _describe_familiar) + _OF_ANY_PLACE
_OF_ELSEWHERE = names_in(_describe_areas, _describe_weights, _describe_bearings) + _OF_ANY_PLACE
_ANCHOR_INPUTS = len(names_in(_describe_anchor))
_FAMILIAR_HABITS_AT = len(_OF_FAMILIAR)
_ELSEWHERE_HABITS_AT = len(_OF_ELSEWHERE)

FAMILIAR_INPUTS = _OF_FAMILIAR + inputs_of(RETURN_HABITS + PLACE_HABITS)
ELSEWHERE_INPUTS = _OF_ELSEWHERE + inputs_of(PLACE_HABITS)
SECOND_INPUTS = names_in(_describe_second_areas, _describe_weights, _describe_commute)
AREA_INPUTS = names_in(_describe_areas, _describe_second_areas)


@inlined_subroutine
def describe_return(life: Record, number: int, squared_m2: float, inputs: Record) -> None:
    """A trip of that length to a familiar place."""
    place = life.places[number]
    _describe_familiar(life, number, inputs)
    if place.is_anchor:
        _describe_anchor(life, place, inputs)
    else:
        for index in range(_ANCHOR_INPUTS):
            inputs.values[index] = 0
    _describe_visits(life, place.visits, inputs)
    _describe_distances(life, log_km(squared_m2), place.from_home_km, number != HOME, inputs)
    mark_return(life, number, life.marks)
    mark_place(life, place.visits, squared_m2, life.marks)
    put_habits(life, FIRST_RETURN_HABIT, HABIT_COUNT, inputs.values, _FAMILIAR_HABITS_AT)


@inlined_subroutine
def describe_elsewhere(
    life: Record, geography: Geography, location: int, visits: Record, at: Bearings, inputs: Record
) -> None:
    _describe_areas(life, geography, location, inputs)
    _describe_weights(geography, life.fold, location, inputs)
    _describe_bearings(life, geography.table.decay.offset_m, at, inputs)
    _describe_visits(life, visits, inputs)
    _describe_distances(life, log_km(at.from_here_m2), log_km(at.from_home_m2), True, inputs)
    mark_place(life, visits, at.from_here_m2, life.marks)
    put_habits(life, FIRST_PLACE_HABIT, HABIT_COUNT, inputs.values, _ELSEWHERE_HABITS_AT)


@inlined_subroutine
def describe_second(
    geography: Geography, person: Record, location: int, squared_m2: float, inputs: Record
) -> None:
    km = log_km(squared_m2)
    beyond = km - math.log(geography.table.decay.offset_m / 1000)
    _describe_second_areas(geography, person, location, beyond, inputs)
    _describe_weights(geography, person.fold, location, inputs)
    _describe_commute(km, beyond, inputs)
