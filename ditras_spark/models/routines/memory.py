"""What an agent knows and remembers, and how each event changes it. Real users get the same memory.

Only `FAMILIAR` places are remembered in detail, so a slot costs the same however long the life.
Each has a lane, so counts, slots and locations are single floats here, which are exact up to 2^24.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.base.units import MINUTES_PER_DAY, Clock
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.coverage import WEEK_HOURS
from ditras_spark.core.gravity_tree import NOWHERE, straight_m2
from ditras_spark.core.jit import inlined_subroutine, subroutine, unsigned
from ditras_spark.models.routines.inputs import StayInputs
from ditras_spark.models.routines.network import Floats32
from ditras_spark.models.routines.structs import (
    Row,
    Struct,
    aligned_zeros,
    clear,
    copy_struct,
    row_of,
)
from ditras_spark.models.routines.traces import (
    DAY_STARTS_AT_HOUR,
    SATURDAY,
    log_km,
    minute_at,
    weekday_of,
)
from ditras_spark.models.routines.traits import (
    FIRST_HABIT,
    HABIT_COUNT,
    HOME,
    PARTS_OF_DAY,
    PERSON_TRAITS,
    Person,
)
from ditras_spark.models.routines.upcoming import Upcoming, upcoming_by_slot
from ditras_spark.models.routines.vectors import LANES, Lanes, lane_numbers, load_lanes, lowest_of

FAMILIAR = LANES

_LONG_AGO = -1e9
_WEEK_MINUTES = 7 * MINUTES_PER_DAY

ByHabit = Annotated[Any, row_of(np.float32, 2 * LANES)]
assert HABIT_COUNT <= 2 * LANES


class Visits(Struct):
    stays: Lanes
    slots: Lanes
    last_arrival: Lanes
    last_slot: Lanes


class Places(Struct):
    """The familiar ones. Those that are no anchor have 0 from `is_anchor` to the chances."""

    location: Lanes
    from_home_km: Lanes
    offsets_m: Annotated[Row, row_of(Lanes, 3)]  # from home, along each axis
    is_anchor: Lanes
    start_minute: Lanes
    stay_minutes: Lanes
    punctuality: Lanes
    visits_per_slot: Lanes
    mean_stay_slots: Lanes
    log_stay: Lanes
    steadiness: Lanes
    chances_by_weekday: Annotated[Row, row_of(Lanes, 7)]
    visits: Visits
    slots_by_weekday: Annotated[Row, row_of(Lanes, 7)]
    slots_by_hour: Annotated[Row, row_of(Lanes, 24)]
    arrivals_by_hour: Annotated[Row, row_of(Lanes, 24)]
    departures_by_hour: Annotated[Row, row_of(Lanes, 24)]
    trips_from: Annotated[Row, row_of(Lanes, FAMILIAR)]


class Life(Struct):
    """Its slots count from `first_slot`. Sums and shortfalls of km are of their logarithms."""

    slot_minutes: int
    day_slots: int
    short_trip_m2: float
    first_slot: int
    slot: int
    slot_of_day: int
    minute: int  # of the day
    hour: int
    weekday: int
    fold: int
    here: int  # the number of a familiar place
    before: int
    arrived: int
    previous_arrival: int
    left_home: int
    anchors: int
    familiar: int
    known: int
    stays: int
    stays_away: int
    trips: int
    trips_today: int
    slots: int
    repeated_slots: int
    leaving_minute: int
    returning_minute: int
    trips_per_slot: float
    trip_km: float
    last_trip_km: float
    longest_km: float
    from_home_km: float
    new_places_due: float
    trip_km_shortfall: float
    from_home_shortfall: float
    repeats_shortfall: float
    home_point: Annotated[Row, row_of(float, 3)]
    heading: Annotated[Row, row_of(float, 3)]  # the sum of all known places' offsets from home
    spread: Annotated[Row, row_of(float, 3, 3)]  # and of their products
    traits: Annotated[Any, PERSON_TRAITS]
    home_by_part: Annotated[Row, row_of(np.float32, len(PARTS_OF_DAY) - 1)]
    slots_by_weekday: Annotated[Row, row_of(np.float32, 7)]
    slots_by_hour: Annotated[Row, row_of(np.float32, 24)]
    trips_by_hour: Annotated[Row, row_of(np.float32, 24)]
    habit_counts: ByHabit
    habit_shares: ByHabit
    habit_shortfalls: ByHabit
    locations: Annotated[Row, row_of(int, FAMILIAR)]  # of the places, as whole numbers
    places: Places


class Location(Struct):
    """Its visits stand here only while it is not familiar."""

    is_known: np.int16
    familiar: np.int16  # one more than its number among the familiar places, or 0
    stays: np.float32
    slots: np.float32
    last_arrival: np.float32
    last_slot: np.float32


class Known(Struct):
    """A `Location` that an agent knows, as it is stored."""

    location: np.int32
    stays: np.float32
    slots: np.float32
    last_arrival: np.float32
    last_slot: np.float32


class KnownLists(NamedTuple):
    """Agent i has the `rows` from `offsets[i]` to `offsets[i + 1]`."""

    offsets: Integers
    rows: Row


class Paused(Struct):
    life: Life
    stay: StayInputs


class Pauses(NamedTuple):
    """Where a batch's lives stand between two runs.

    Attributes:
        paused: one for each agent; none if no life is to be paused.
        recent: agents × the last slots: their locations. It has no column unless they resume.
    """

    paused: Row
    recent: NDArray[np.int32]
    known_before: KnownLists
    known_after: KnownLists


def no_pauses() -> Pauses:
    none = KnownLists(np.zeros(1, np.int64), np.zeros(0, Known.dtype))
    return Pauses(aligned_zeros(0, Paused.dtype), np.zeros((0, 0), np.int32), none, none)


class Memory(NamedTuple):
    """It serves a batch, agent by agent.

    Attributes:
        known: all locations so far.
        history: the location in each slot of the last week, as a ring. Its first `LANES` stand
            once more after its end, so that any lanes lie in a row.
    """

    life: Life
    newborn: Life
    locations: Row
    known: Integers
    history: Floats32
    upcoming_by_slot: Row


def new_memory(locations: int, clock: Clock, short_trip_m: float) -> Memory:
    newborn = aligned_zeros((), Life.dtype)
    newborn["slot_minutes"] = clock.slot_minutes
    newborn["day_slots"] = clock.slots_per_day
    newborn["short_trip_m2"] = (1.01 * short_trip_m) ** 2
    newborn["longest_km"] = newborn["last_trip_km"] = log_km(0.0)
    ring = 2 ** (clock.period_slots("week") + LANES).bit_length()
    return Memory(
        life=aligned_zeros((), Life.dtype),
        newborn=newborn,
        locations=np.zeros(locations, Location.dtype),
        known=np.empty(locations, np.int64),
        history=np.empty(ring + LANES, np.float32),
        upcoming_by_slot=upcoming_by_slot(clock.slot_minutes),
    )


@inlined_subroutine
def upcoming_of(memory: Memory) -> Upcoming:
    return memory.upcoming_by_slot[memory.life.slot_of_day]


@inlined_subroutine
def _in_ring(history: Floats32, slot: int) -> int:
    return unsigned(slot & (len(history) - LANES - 1))


@inlined_subroutine
def location_ago(memory: Memory, slots: int) -> float:
    """`NOWHERE` if the agent was not observed then."""
    return memory.history[_in_ring(memory.history, memory.life.slot - slots)]


@inlined_subroutine
def locations_ago(memory: Memory, slots: int) -> Lanes:
    """So long before each upcoming slot."""
    return load_lanes(memory.history, _in_ring(memory.history, memory.life.slot - slots))


@inlined_subroutine
def _note_location(history: Floats32, slot: int, location: float) -> None:
    index = _in_ring(history, slot)
    history[index] = location
    if index < LANES:
        history[index + unsigned(len(history) - LANES)] = location


@inlined_subroutine
def _second_hours_a_week(own: Any) -> float:
    return own.second_share * (1 - own.home_share) * WEEK_HOURS


@inlined_subroutine
def _second_chances(own: Any) -> tuple[float, ...]:
    return (
        own.second_on_mon,
        own.second_on_tue,
        own.second_on_wed,
        own.second_on_thu,
        own.second_on_fri,
        own.second_on_sat,
        own.second_on_sun,
    )


@subroutine
def describe_anchor(person: Person, rank: int) -> None:
    """Sets those of its traits that follow from the person's and from the anchor before it."""
    own = person.traits
    anchor = person.anchors[rank].traits
    previous = person.anchors[rank - 1].traits
    anchor.rank = rank
    anchor.anchors = own.anchors
    anchor.watched = own.watched
    anchor.trip_rate = own.trip_rate
    anchor.stay_away = own.stay_away
    anchor.second_hour = own.second_hour
    anchor.anchor_on_time = own.anchor_on_time
    # `most_weekly` is 1 if an earlier anchor is kept to one hour of one weekday.
    if rank == 1:
        anchor.previous_hours = math.log(_second_hours_a_week(own) + 0.01)
        chances = _second_chances(own)
        anchor.most_weekly = own.punctuality * max(chances) / (sum(chances) + 0.01)
    else:
        weekly = previous.punctuality * previous.weekday_share
        anchor.most_weekly = max(previous.most_weekly, weekly)
        anchor.previous_hours = previous.visits + previous.mean_stay


@subroutine
def add_anchor(memory: Memory, points: Floats, person: Person, rank: int) -> None:
    life = memory.life
    places = life.places
    number = _get_to_know(memory, points, person.anchors[rank].location)
    life.anchors += 1
    _schedule_anchor(life, number, person, rank)
    # So that the anchors still to come make up for those that lie too near or too far.
    share = places.visits_per_slot[number] / life.trips_per_slot
    life.from_home_shortfall += share * (life.traits.from_home_km - places.from_home_km[number])


@subroutine
def _schedule_anchor(life: Life, number: int, person: Person, rank: int) -> None:
    life.places.is_anchor[number] = 1
    if rank == 0:
        _schedule_second(life, number)
    else:
        _schedule_further(life, number, person.anchors[rank].traits)


class _Timetable(NamedTuple):
    """An anchor's, in the units of its traits."""

    hour: float
    stay: float
    stay_spread: float
    mean_stay: float
    punctuality: float


@inlined_subroutine
def _schedule(life: Life, number: int, own: _Timetable) -> None:
    places = life.places
    places.start_minute[number] = _minute_of_day(life, own.hour) % _WEEK_MINUTES
    places.stay_minutes[number] = _in_whole_slots(life, math.exp(own.stay))
    places.log_stay[number] = own.stay
    # 1 where all stays are equally long, and nearer to 0 the more they vary.
    places.steadiness[number] = 0.25 / (0.25 + max(own.stay_spread, 0.0))
    places.mean_stay_slots[number] = math.exp(own.mean_stay) * 60 / life.slot_minutes
    places.punctuality[number] = own.punctuality


@inlined_subroutine
def _schedule_second(life: Life, number: int) -> None:
    own = life.traits
    places = life.places
    timetable = _Timetable(
        hour=own.second_hour,
        stay=own.second_stay,
        stay_spread=own.second_stay_spread,
        mean_stay=own.second_mean_stay,
        punctuality=own.punctuality,
    )
    _schedule(life, number, timetable)
    share_of_time = _second_hours_a_week(own) / WEEK_HOURS
    places.visits_per_slot[number] = share_of_time / places.mean_stay_slots[number]
    for weekday, chance in enumerate(_second_chances(own)):
        places.chances_by_weekday[weekday, number] = chance


@inlined_subroutine
def _schedule_further(life: Life, number: int, own: Any) -> None:
    places = life.places
    timetable = _Timetable(own.hour, own.stay, own.stay_spread, own.mean_stay, own.punctuality)
    _schedule(life, number, timetable)
    visits_a_week = math.exp(own.visits)
    places.visits_per_slot[number] = visits_a_week / (7 * life.day_slots)
    usual = min(int(own.weekday + 0.5), 6)
    is_usual_on_weekend = usual >= SATURDAY
    others = 1 - own.weekday_share
    on_weekend = min(max(own.weekend_share - own.weekday_share * is_usual_on_weekend, 0), others)
    for weekday in range(7):
        if weekday == usual:
            share = own.weekday_share
        elif weekday >= SATURDAY:
            share = on_weekend / (2 - is_usual_on_weekend)
        else:
            share = (others - on_weekend) / (4 + is_usual_on_weekend)
        places.chances_by_weekday[weekday, number] = min(share * visits_a_week, 1.0)


@subroutine
def begin_life(memory: Memory, points: Floats, person: Person, slot: int) -> None:
    """At home, knowing no other place."""
    life = memory.life
    _start_from(memory, memory.newborn, points, person)
    life.first_slot = slot
    skip_to(memory, slot)
    _get_to_know(memory, points, person.home)


@subroutine
def resume_life(
    memory: Memory, points: Floats, person: Person, pauses: Pauses, agent: int, slot: int
) -> None:
    """Two of its places may have become one location. Then only the first is used."""
    life = memory.life
    _start_from(memory, pauses.paused[agent].life, points, person)
    life.known = 0
    known = pauses.known_before
    for row in range(known.offsets[agent], known.offsets[agent + 1]):
        stored = known.rows[row]
        seen = memory.locations[stored.location]
        if not seen.is_known:
            _copy_visits(stored, seen)
            seen.is_known = 1
            memory.known[life.known] = stored.location
            life.known += 1
    for number in range(life.familiar - 1, -1, -1):
        _locate(life, points, number, life.locations[number])
        memory.locations[life.locations[number]].familiar = number + 1
    for rank in range(life.anchors):
        _schedule_anchor(life, rank + 1, person, rank)
    life.slot = slot - life.first_slot
    _set_clock(life, slot)
    recent = pauses.recent[agent]
    for ago in range(1, min(len(recent), life.slot) + 1):
        _note_location(memory.history, life.slot - ago, recent[len(recent) - ago])


@subroutine
def pause_life(memory: Memory, pauses: Pauses, agent: int) -> None:
    copy_struct(memory.life, pauses.paused[agent].life)
    known = pauses.known_after
    row = known.offsets[agent]
    for location in memory.known[: memory.life.known]:
        known.rows[row].location = location
        _copy_visits(memory.locations[location], known.rows[row])
        row += 1
    known.offsets[agent + 1] = row


@inlined_subroutine
def _copy_visits(source: Any, target: Any) -> None:
    target.stays = source.stays
    target.slots = source.slots
    target.last_arrival = source.last_arrival
    target.last_slot = source.last_slot


@subroutine
def _start_from(memory: Memory, past: Life, points: Floats, person: Person) -> None:
    """With no known location and no history, and with all that follows from the person."""
    life = memory.life
    for location in memory.known[: life.known]:
        clear(memory.locations[location])
    for index in range(len(memory.history)):
        memory.history[index] = NOWHERE
    copy_struct(past, life)
    life.slot_minutes = memory.newborn.slot_minutes
    life.day_slots = memory.newborn.day_slots
    life.short_trip_m2 = memory.newborn.short_trip_m2
    life.traits = person.traits
    own = life.traits
    for habit in range(HABIT_COUNT):
        life.habit_shares[habit] = own.values[FIRST_HABIT + habit]
    for axis in range(3):
        life.home_point[axis] = points[person.home, axis]
    parts = own.home_at_night, own.home_in_the_morning, own.home_at_midday, own.home_in_the_evening
    for part, share in enumerate(parts):
        life.home_by_part[part] = share
    life.fold = person.fold
    life.trips_per_slot = math.exp(own.trip_rate) * life.slot_minutes / 60
    life.leaving_minute = _minute_of_day(life, own.leaving_hour)
    life.returning_minute = _minute_of_day(life, own.returning_hour)


@inlined_subroutine
def _in_whole_slots(life: Life, hours: float) -> int:
    """As minutes."""
    return int(60 * hours / life.slot_minutes + 0.5) * life.slot_minutes


@inlined_subroutine
def _minute_of_day(life: Life, waking_hour: float) -> int:
    return _in_whole_slots(life, DAY_STARTS_AT_HOUR + waking_hour)


@subroutine
def skip_to(memory: Memory, slot: int) -> None:
    """Over slots in which the agent is not observed. `slot` is the clock's."""
    life = memory.life
    own_slot = slot - life.first_slot
    for unseen in range(max(life.slot, own_slot - len(memory.history)), own_slot):
        _note_location(memory.history, unseen, NOWHERE)
    life.slot = own_slot
    life.trips_today = 0
    _set_clock(life, slot)


@inlined_subroutine
def _set_clock(life: Life, slot: int) -> None:
    life.weekday = weekday_of(minute_at(slot, life.slot_minutes))
    _set_time_of_day(life, slot % life.day_slots)


@inlined_subroutine
def _set_time_of_day(life: Life, slot_of_day: int) -> None:
    life.slot_of_day = slot_of_day
    life.minute = slot_of_day * life.slot_minutes
    life.hour = unsigned(life.minute) // unsigned(60)


@inlined_subroutine
def spend_slot(memory: Memory) -> None:
    life = memory.life
    places = life.places
    here = life.here
    location = places.location[here]
    life.slots += 1
    life.slots_by_hour[life.hour] += np.float32(1)
    life.slots_by_weekday[life.weekday] += np.float32(1)
    places.visits.slots[here] += np.float32(1)
    places.visits.last_slot[here] = life.slot
    places.slots_by_hour[life.hour, here] += np.float32(1)
    places.slots_by_weekday[life.weekday, here] += np.float32(1)
    is_away = here != HOME
    is_another_stay = life.slot - life.arrived < life.day_slots
    is_as_a_day_ago = location == location_ago(memory, life.day_slots)
    life.repeated_slots += is_away & is_another_stay & is_as_a_day_ago
    life.left_home = life.left_home if is_away else life.slot + 1
    _note_location(memory.history, life.slot, location)
    life.slot += 1
    if life.slot_of_day + 1 < life.day_slots:
        _set_time_of_day(life, life.slot_of_day + 1)
    else:
        _set_time_of_day(life, 0)
        life.weekday = (life.weekday + 1) % 7
        life.trips_today = 0


@subroutine
def arrive(memory: Memory, points: Floats, location: int, is_trip: bool) -> None:
    life = memory.life
    places = life.places
    origin = life.here
    squared_m2 = straight_m2(points, life.locations[origin], location)
    number = _get_to_know(memory, points, location)
    life.last_trip_km = log_km(squared_m2 * is_trip)
    if is_trip:
        life.trips += 1
        life.trips_today += 1
        life.trips_by_hour[life.hour] += 1
        life.trip_km += life.last_trip_km
        life.longest_km = max(life.longest_km, life.last_trip_km)
        places.departures_by_hour[life.hour, origin] += 1
        places.trips_from[origin, number] += 1
    life.stays_away += number != HOME
    life.from_home_km += places.from_home_km[number] * (number != HOME)
    life.stays += 1
    places.visits.stays[number] += 1
    places.visits.last_arrival[number] = life.slot
    places.arrivals_by_hour[life.hour, number] += 1
    life.before = origin
    life.here = number
    life.previous_arrival = life.arrived
    life.arrived = life.slot
    _update_shortfalls(life)


@inlined_subroutine
def shortfall(due: Any, done: Any) -> Any:
    """How far a count lags behind, against what chance would give. Acting on it stops drift."""
    return (due - done) / np.sqrt(due + 1)


@inlined_subroutine
def _update_shortfalls(life: Life) -> None:
    own = life.traits
    places_due = (life.stays + 2.0) ** own.exploring
    life.new_places_due = (places_due - life.known) / math.sqrt(places_due)
    life.trip_km_shortfall = (own.trip_km * life.trips - life.trip_km) / math.sqrt(life.trips + 4)
    owed_km = own.from_home_km * life.stays_away - life.from_home_km
    life.from_home_shortfall = owed_km / math.sqrt(life.stays_away + 4)
    repeats_due = own.repeated_time * (life.slots - life.places.visits.slots[HOME])
    slot_hours = life.slot_minutes / 60
    life.repeats_shortfall = shortfall(repeats_due * slot_hours, life.repeated_slots * slot_hours)
    life.habit_shortfalls = shortfall(life.habit_shares * life.trips, life.habit_counts)


@subroutine
def _get_to_know(memory: Memory, points: Floats, location: int) -> int:
    """Its number among the familiar places, of which it may push out another."""
    life = memory.life
    places = life.places
    seen = memory.locations[location]
    if seen.familiar:
        return seen.familiar - 1
    if life.familiar < FAMILIAR:
        number = life.familiar
        life.familiar += 1
    else:
        number = _forget_one(memory)
    _locate(life, points, number, location)
    places.visits.stays[number] = seen.stays
    places.visits.slots[number] = seen.slots
    places.visits.last_arrival[number] = seen.last_arrival
    places.visits.last_slot[number] = seen.last_slot if seen.is_known else _LONG_AGO
    if not seen.is_known:
        memory.known[life.known] = location
        life.known += 1
        _add_direction(life, number)
    seen.is_known = 1
    seen.familiar = number + 1
    return number


@inlined_subroutine
def _locate(life: Life, points: Floats, number: int, location: int) -> None:
    places = life.places
    life.locations[number] = location
    places.location[number] = location
    places.from_home_km[number] = log_km(straight_m2(points, life.locations[HOME], location))
    for axis in range(3):
        places.offsets_m[axis, number] = points[location, axis] - life.home_point[axis]


@inlined_subroutine
def _add_direction(life: Life, number: int) -> None:
    offsets_m = life.places.offsets_m
    for axis in range(3):
        life.heading[axis] += offsets_m[axis, number]
        for other in range(3):
            life.spread[axis, other] += offsets_m[axis, number] * offsets_m[other, number]


@inlined_subroutine
def _forget_one(memory: Memory) -> int:
    """The number of the least used place, which is never home or an anchor."""
    life = memory.life
    places = life.places
    visits = places.visits
    numbers = lane_numbers()
    use = np.square(visits.stays) / (life.slot + life.day_slots - visits.last_slot)
    use = np.where((numbers > life.anchors) * (numbers != life.here), use, np.inf)
    number = int(lowest_of(np.where(use == lowest_of(use), numbers, FAMILIAR)))
    seen = memory.locations[life.locations[number]]
    if seen.familiar == number + 1:  # or it has become one with another place
        seen.familiar = 0
        seen.stays = visits.stays[number]
        seen.slots = visits.slots[number]
        seen.last_arrival = visits.last_arrival[number]
        seen.last_slot = visits.last_slot[number]
    for weekday in range(7):
        places.slots_by_weekday[weekday, number] = 0
    for hour in range(24):
        places.slots_by_hour[hour, number] = 0
        places.arrivals_by_hour[hour, number] = 0
        places.departures_by_hour[hour, number] = 0
    for other in range(FAMILIAR):
        places.trips_from[other, number] = 0
    places.trips_from[number] = 0
    return number
