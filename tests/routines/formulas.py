"""What the inputs of stored models mean, in plain Python, for one slot or one place at a time."""

import math
from collections import defaultdict

NOWHERE = -1
HOME, SECOND = 0, 1
SATURDAY = 5
PARTS_OF_DAY = (0, 5, 10, 16, 24)
_ON_TIME_MINUTES = 120


class Inputs(defaultdict):
    """Set and read as attributes. One that is not set is 0."""

    __getattr__ = dict.__getitem__
    __setattr__ = dict.__setitem__

    def __init__(self):
        super().__init__(float)


def log_km(metres):
    return math.log(math.hypot(metres, 50) / 1000)


def near(minutes, within_minutes):
    return max(1 - abs(minutes) / within_minutes, 0)


def off_whole_days(minutes):
    return (minutes + 720) % 1440 - 720


def same_time_of_day(minutes):
    return near(off_whole_days(minutes), 180) * (minutes > 720)


def appointment_at(life, place):
    """Minutes late, the day's chance, and whether the agent has been there since 4 hours before."""
    day, into_day = divmod(life.minute - place.start_minute + 240, 1440)
    has_been = (life.slot - place.visits.last_slot) * life.slot_minutes <= into_day
    return into_day - 240, place.chances_by_weekday[day % 7], has_been


def slot_inputs(life, resumes, is_last):
    inputs, marks = Inputs(), Inputs()
    _describe_moment(life, resumes, is_last, inputs)
    _describe_past(life, inputs)
    _describe_schedule(life, inputs)
    _describe_shortfalls(life, inputs)
    mark_timing(life, marks)
    return _with_habits(life, inputs, marks)


def return_inputs(life, number, metres):
    inputs, marks = Inputs(), Inputs()
    place = life.places[number]
    _describe_familiar(life, number, inputs)
    if place.is_anchor:
        _describe_anchor(life, place, inputs)
    _describe_visits(life, place.visits, inputs)
    _describe_distances(life, log_km(metres), place.from_home_km, number != HOME, inputs)
    mark_return(life, number, marks)
    mark_place(life, place.visits, metres**2, marks)
    return _with_habits(life, inputs, marks)


def _with_habits(life, inputs, marks):
    for name, mark in marks.items():
        inputs[name] = mark
        inputs[f"{name}_by_habit"] = mark * life.traits[name]
        inputs[f"{name}_by_shortfall"] = mark * life.habit_shortfalls[name]
    return inputs


def describe_stay(life, inputs):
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


def _describe_moment(life, resumes, is_last, inputs):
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


def _describe_past(life, inputs):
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


def _describe_schedule(life, inputs):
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


def _describe_shortfalls(life, inputs):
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


def _step(life):
    return max(life.slot_minutes, 60)


def _earlier_stays(place):
    return max(place.visits.stays - 1, 1)


def _pull_of_further_anchors(life):
    pull = 0.0
    for number in range(SECOND + 1, life.anchors + 1):
        place = life.places[number]
        late, chance, has_been = appointment_at(life, place)
        if abs(late) < _step(life) and not has_been:
            pull += chance * place.punctuality**2 * near(late, _step(life))
    return pull


def describe_unfamiliar(life, is_new, inputs):
    inputs.is_new = is_new
    inputs.new_by_shortfall = is_new * life.new_places_due
    inputs.is_forgotten = 1 - is_new
    inputs.forgotten_places = (1 - is_new) * math.log(life.known - life.familiar + 1)
    inputs.forgotten_by_shortfall = (1 - is_new) * life.habit_shortfalls["seen_once"]


def _describe_familiar(life, number, inputs):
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


def _describe_anchor(life, place, inputs):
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


def _describe_visits(life, visits, inputs):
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


def _describe_distances(life, km, from_home_km, is_away, inputs):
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


def mark_timing(life, marks):
    """Of a trip in this slot, wherever it leads."""
    here = life.places[life.here]
    minutes = (life.slot - life.arrived) * life.slot_minutes
    is_home = life.here == HOME
    marks.at_night = life.hour < 6
    marks.in_the_evening = life.hour >= 18
    marks.on_a_weekend = life.weekday >= SATURDAY
    marks.after_one_slot = life.slot - life.arrived == 1
    marks.leaves_home_on_time = is_home * on_time(life, life.leaving_minute)
    marks.leaves_when_due_home = (1 - is_home) * on_time(life, life.returning_minute)
    marks.after_own_stay = here.is_anchor * near(
        minutes - here.stay_minutes, max(life.slot_minutes, 60)
    )
    marks.first_today = life.trips_today == 0
    marks.on_a_busy_day = min(life.trips_today / (life.trips_per_slot * life.day_slots + 1), 2) / 2
    marks.moved_a_day_ago = life.a_day_ago.has_moved
    marks.at_a_usual_hour = life.trips_by_hour[life.hour] / (life.trips + 2)


def mark_return(life, number, marks):
    """Of a trip to that familiar place."""
    place = life.places[number]
    is_away = number != HOME
    punctual = on_time(life, place.start_minute) if place.is_anchor else 0.0
    marks.is_previous = number == life.before
    marks.repeats_a_trip = life.places[life.here].trips_to[number] > 0
    marks.away_as_a_day_ago = is_away and place.location == life.a_day_ago.location
    marks.away_as_a_week_ago = is_away and place.location == life.a_week_ago.location
    marks.home_on_time = 0.0 if is_away else on_time(life, life.returning_minute)
    marks.second_on_time = punctual * (number == SECOND)
    marks.anchor_on_time = punctual * (number != SECOND)


def mark_place(life, visits, squared_m2, marks):
    """Of a trip of that length to any place."""
    marks.seen_once = visits.stays == 1
    marks.is_short = squared_m2 <= life.short_trip_m2


def on_time(life, own_minute):
    return near(off_whole_days(life.minute - own_minute), _ON_TIME_MINUTES)


def shortfall(due, done):
    """How far a count lags behind, against what chance would give. Acting on it stops drift."""
    return (due - done) / math.sqrt(due + 1)
