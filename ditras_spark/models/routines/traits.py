"""Traits and habits: summaries of a person's trace, which an agent is given at birth.

A trait is one entry in a table here, or a habit. Lengths, distances and rates are logarithms, of
hours and km. What a trace does not show, such as distances without a trip, is NaN.

A habit gives each trip a number, its mark, which is named here and set by a `_mark_` function of
`features.py`. That yields a trait and three inputs. The trait is the mean of the mark over a
person's trips. The inputs are the mark, the mark times the trait, and the mark times how far the
agent has so far fallen short of the trait.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from ditras_spark.base.units import WEEKDAYS
from ditras_spark.core.arrays import Floats
from ditras_spark.core.coverage import WEEK_HOURS
from ditras_spark.core.jit import formula
from ditras_spark.models.routines.structs import Row, Struct, Table, named_values, row_of
from ditras_spark.models.routines.traces import MOST_ANCHORS, Traces, TraceVisits
from ditras_spark.models.routines.vectors import Lanes

# Their numbers among the familiar places. Any further anchors follow them.
HOME = 0
SECOND = 1

_Measures = dict[str, Callable[[Traces], Floats]]

PARTS_OF_DAY = (0, 5, 10, 16, 24)


class TimingMarks(Table):
    at_night: Lanes
    in_the_evening: Lanes
    on_a_weekend: Lanes
    after_one_slot: Lanes
    leaves_home_on_time: Lanes
    leaves_when_due_home: Lanes
    after_own_stay: Lanes
    first_today: Lanes
    on_a_busy_day: Lanes
    moved_a_day_ago: Lanes
    at_a_usual_hour: Lanes


class ReturnMarks(Table):
    is_previous: Lanes
    repeats_a_trip: Lanes
    away_as_a_day_ago: Lanes
    away_as_a_week_ago: Lanes
    home_on_time: Lanes
    second_on_time: Lanes
    anchor_on_time: Lanes


class PlaceMarks(Table):
    seen_once: Lanes
    is_short: Lanes


TIMING_HABITS = TimingMarks.names
HABITS = TIMING_HABITS + ReturnMarks.names + PlaceMarks.names
HABIT_COUNT = len(HABITS)


@formula
def exploring(places: Any, stays: Any) -> Any:
    """The exponent of Heaps' law, which unlike a share changes little with the time observed."""
    return np.log(places) / np.log(stays + 1.0)


def _on_weekday(weekday: int) -> Callable[[Traces], Floats]:
    return lambda users: users.second.chances_by_weekday[weekday]


# Settled before the others are drawn.
GIVEN: _Measures = {
    "watched": lambda users: np.log(users.observed_hours),
    "centrality": lambda users: users.centrality[users.places.homes],
    "second_km": lambda users: users.mean(users.from_home_km, users.second.is_there),
}

# An agent's timetable. Even one day shows these.
_SCHEDULE: _Measures = {
    "anchors": lambda users: (users.anchors >= 0).sum(axis=1),
    "second_hour": lambda users: users.second.usual_hour,
    "second_stay": lambda users: np.log(users.second.usual_stay_hours),
    "punctuality": lambda users: users.second.punctuality,
    "second_days": lambda users: users.second.share_of_days,
    **{f"second_on_{name.lower()}": _on_weekday(day) for day, name in enumerate(WEEKDAYS)},
    "leaving_hour": lambda users: users.departures_from_home.usual_hour,
    "returning_hour": lambda users: users.returns_home.usual_hour,
}

# What a life comes to. The correction by simulation holds agents to these, and to the habits.
OUTCOMES: _Measures = {
    "trip_rate": lambda users: np.log((users.total(users.is_trip) + 0.1) / users.observed_hours),
    "exploring": lambda users: exploring(np.bincount(users.places.user), users.total(1)),
    "home_share": lambda users: users.mean(~users.is_away, users.hours),
    "home_stays": lambda users: users.mean(~users.is_away),
    "home_at_night": lambda users: users.home_share_between(*PARTS_OF_DAY[0:2]),
    "home_in_the_morning": lambda users: users.home_share_between(*PARTS_OF_DAY[1:3]),
    "home_at_midday": lambda users: users.home_share_between(*PARTS_OF_DAY[2:4]),
    "home_in_the_evening": lambda users: users.home_share_between(*PARTS_OF_DAY[3:5]),
    "stay_away": lambda users: users.mean(np.log(users.hours), users.is_away),
    "longest_stay": lambda users: np.log(users.summary(users.hours, "max")),
    "trip_km": lambda users: users.mean(users.trip_km, users.is_trip),
    "trip_km_spread": lambda users: users.summary(users.trip_km, "std", users.is_trip),
    "longest_km": lambda users: users.summary(users.trip_km, "max", users.is_trip),
    "from_home_km": lambda users: users.mean(users.from_home_km, users.is_away),
    "second_share": lambda users: users.mean(users.second.is_there, users.hours * users.is_away),
    "second_mean_stay": lambda users: np.log(users.second.mean_stay_hours),
    "second_stay_spread": lambda users: users.second.log_stay("std"),
    "repeated_time": lambda users: users.share_as_a_day_ago,
    "regularity": lambda users: users.share_of_returns_on_time,
}

MEASURED = GIVEN | _SCHEDULE | OUTCOMES
TRAITS = (*MEASURED, *HABITS)
FIRST_HABIT = len(MEASURED)

# Of each anchor after the second place. `describe_anchor` sets those that are given.
GIVEN_OF_AN_ANCHOR = (
    "rank",
    "anchors",
    "watched",
    "trip_rate",
    "stay_away",
    "second_hour",
    "anchor_on_time",
    "previous_hours",
    "most_weekly",
)
OF_AN_ANCHOR: dict[str, Callable[[TraceVisits], Floats]] = {
    "visits": lambda place: np.log(place.count * WEEK_HOURS / place.users.observed_hours),
    "mean_stay": lambda place: np.log(place.mean_stay_hours),
    "stay": lambda place: place.log_stay("median"),
    "stay_spread": lambda place: place.log_stay("std"),
    "hour": lambda place: place.usual_hour,
    "punctuality": lambda place: place.punctuality,
    "weekday": lambda place: place.usual_weekday,
    "weekday_share": lambda place: place.usual_weekday_share,
    "weekend_share": lambda place: place.weekend_share,
}
ANCHOR_TRAITS = (*GIVEN_OF_AN_ANCHOR, *OF_AN_ANCHOR)

# A person's `employment`. Unless a group, a population or jobs settle it, it follows from traits.
UNSETTLED, WORKS, HAS_NO_WORK = EMPLOYMENTS = range(3)

# What a second place is used for. Work by day covers this hour.
DAY_WORK, OTHER_WORK, NOT_WORK = USES = range(3)
MIDDAY_HOUR = 12

PERSON_TRAITS = named_values(TRAITS)


class Anchor(Struct):
    location: int  # `NOWHERE` until it is chosen
    traits: Annotated[Any, named_values(ANCHOR_TRAITS)]


class Person(Struct):
    """The first of `anchors` is the second place, whose own traits are among the person's."""

    home: int
    anchor_count: int
    fold: int
    group: int
    employment: int
    key: np.uint64  # starts the person's random numbers
    traits: Annotated[Any, PERSON_TRAITS]
    anchors: Annotated[Row, row_of(Anchor, MOST_ANCHORS)]
