"""Home and work, and the purpose of a stay. One rule serves real users and agents."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.schemas import WORK_KIND
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, Mask, starts_run
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.jit import formula
from ditras_spark.core.measures import by_user, minutes_in_hours
from ditras_spark.core.stays import Anchors, StayArrays, places_of

PURPOSES = ("home", "work", "other")
# Only where the data tells it apart. Elsewhere a school is work.
WITH_SCHOOL = (*PURPOSES, "school")
HOME, WORK, OTHER, SCHOOL = range(len(WITH_SCHOOL))
WORK_KINDS = ("work", "school")

# About half a shift, on more than one day a week: part-time jobs and schools count.
LEAST_WORK_STAY_HOURS = 3.5
LEAST_WORK_DAYS_SHARE = 0.2
_NIGHT_HOURS = (22, 24 + 6)


class Habit(NamedTuple):
    """How each person uses one place. NaN is for what a trace does not show.

    Attributes:
        stay_hours: the usual length of a stay there.
        days_share: the share of the observed days on which the person goes there.
    """

    stay_hours: Floats
    days_share: Floats


@formula
def is_work(habit: Habit) -> Mask:
    """The rule. It does not ask for the hour, so night shifts count."""
    return (habit.stay_hours >= LEAST_WORK_STAY_HOURS) & (habit.days_share >= LEAST_WORK_DAYS_SHARE)


def anchors_from(home: Integers, second: Integers, habit: Habit) -> Anchors:
    """Work is the second place, if the habit there is that of work."""
    return Anchors(home, np.where(is_work(habit) & (second != home), second, NOWHERE))


def anchors_of(stays: StayArrays, clock: Clock) -> Anchors:
    """As the users' stays show them."""
    home = homes_of(stays, clock)
    second = second_places_of(stays, home)
    return anchors_from(home, second, habit_at(second, stays, clock))


def homes_of(stays: StayArrays, clock: Clock) -> Integers:
    """The place of most time, with the night counted twice.

    By time alone, a long day at work would outweigh home in a short trace.
    """
    minutes = (stays.end_slot - stays.start_slot) * clock.slot_minutes
    return places_of(stays, minutes + minutes_in_hours(stays, clock, *_NIGHT_HOURS)).homes


def second_places_of(stays: StayArrays, home: Integers) -> Integers:
    """The place of most time after home, or `NOWHERE`."""
    places = places_of(stays)
    away = np.flatnonzero(places.location != home[places.user])
    best = away[starts_run(places.user[away])]
    second = np.full(stays.users, NOWHERE)
    second[places.user[best]] = places.location[best]
    return second


def habit_at(place: Integers, stays: StayArrays, clock: Clock) -> Habit:
    """`place` has a location for each user. The usual stay is the median one."""
    slots = stays.end_slot - stays.start_slot
    there = stays.location == place[stays.user]
    visitor = stays.user[there]
    day = stays.start_slot[there] // clock.slots_per_day
    visited_days = np.bincount(visitor[starts_run(visitor) | starts_run(day)], None, stays.users)
    observed_days = np.bincount(stays.user, slots) / clock.slots_per_day
    return Habit(
        stay_hours=by_user(visitor, slots[there] * clock.slot_minutes / 60, "median", stays.users),
        days_share=visited_days / np.maximum(observed_days, visited_days),
    )


def work_kinds_in(column: pa.Array) -> Integers:
    """Each one's place in `WORK_KINDS`, in any letter case; or -1."""
    found = pc.index_in(pc.utf8_lower(column.cast(pa.string())), pa.array(WORK_KINDS))
    return found.fill_null(-1).to_numpy().astype(np.int64)


def are_pupils(columns: Mapping[str, pa.Array], people: int) -> Mask:
    """Of so many people with those attributes."""
    if WORK_KIND not in columns:
        return np.zeros(people, np.bool_)
    return work_kinds_in(columns[WORK_KIND]) == WORK_KINDS.index("school")


def purposes_at(location: Integers, anchors: Anchors, is_pupil: Mask | bool = False) -> Integers:
    """As places in `WITH_SCHOOL`, element by element. Work at the home's location is `HOME`."""
    of_work = np.where(is_pupil, SCHOOL, WORK)
    return np.select([location == anchors.home, location == anchors.work], [HOME, of_work], OTHER)


def purposes_of(stays: StayArrays, anchors: Anchors, is_pupil: Mask | None = None) -> Integers:
    """Of each stay. The other two are per user."""
    own = Anchors(anchors.home[stays.user], anchors.work[stays.user])
    return purposes_at(stays.location, own, False if is_pupil is None else is_pupil[stays.user])
