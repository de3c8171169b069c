"""The names of the choices' inputs. `features.py` has their formulas.

The fit, the stored model and generation know an input by its name, so a new one needs a line here
and a line there. Stored weights mean nothing without the formula that they were fitted on: give a
changed formula a new name.
"""

import numpy as np

from ditras_spark.base.units import WEEKDAYS
from ditras_spark.core.arrays import Integers
from ditras_spark.models.routines.network import Inputs
from ditras_spark.models.routines.structs import Single, Table
from ditras_spark.models.routines.traits import (
    ANCHOR_TRAITS,
    HABITS,
    TRAITS,
    PlaceMarks,
    ReturnMarks,
    TimingMarks,
)
from ditras_spark.models.routines.vectors import Lanes

# Of these inputs three are 1 and the others 0: the hour, the weekday, and the length of this stay
# in half octaves.
LENGTHS = 20
CATEGORIES = (
    *(f"hour_{hour}" for hour in range(24)),
    *(weekday.lower() for weekday in WEEKDAYS),
    *(f"length_{step}" for step in range(LENGTHS)),
)


def _products_of(habits: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name + end for name in habits for end in ("_by_habit", "_by_shortfall"))


def habit_rows(table: type[Table], marks: type[Table]) -> Integers:
    """For each of those habits: its number, and the rows in `table` of its mark and products."""
    return np.array(
        [
            [HABITS.index(name), *map(table.names.index, (name, *_products_of((name,))))]
            for name in marks.names
        ]
    )


class StayInputs(Table):
    """What holds until the next arrival."""

    at_home: Single
    at_second: Single
    at_further_anchor: Single
    usual_stay_here: Single
    newness_here: Single
    here_from_home_km: Single
    home_stays_shortfall: Single
    own_stay_away: Single
    places_shortfall: Single
    last_trip_km: Single
    last_trip_beyond_usual: Single
    last_stay: Single
    came_from_home: Single
    own_stay_here: Single
    steadiness_here: Single
    repeats_shortfall: Single
    stay_shortfall: Single


class SlotInputs(TimingMarks, more=_products_of(TimingMarks.names)):
    """A lane is one of the upcoming slots, should the agent stay until then."""

    log_hours: Lanes
    into_hour: Lanes
    resumes: Lanes
    is_last: Lanes
    whole_days_here: Lanes
    days_here: Lanes
    time_share_here: Lanes
    hours_from_home: Lanes
    trips_today: Lanes
    towards_longest_stay: Lanes
    own_stay_ends: Lanes
    own_stay_goes_on: Lanes
    beyond_own_stay: Lanes
    as_long_as_usual: Lanes

    here_at_this_hour: Lanes
    here_an_hour_earlier: Lanes
    left_at_this_hour: Lanes
    trips_at_this_hour: Lanes
    home_at_this_hour: Lanes
    newness_of_this_hour: Lanes
    usual_time: Lanes
    usual_time_by_regularity: Lanes
    here_a_day_ago: Lanes
    repeats_by_habit: Lanes
    repeats_by_shortfall: Lanes
    could_repeat_by_shortfall: Lanes
    left_a_day_ago: Lanes
    here_a_week_ago: Lanes
    moved_a_week_ago: Lanes
    left_a_week_ago: Lanes

    second_is_due: Lanes
    has_been_to_second: Lanes
    second_starts_soon: Lanes
    second_starts: Lanes
    second_just_started: Lanes
    second_is_awaited: Lanes
    absent_from_second: Lanes
    second_goes_on: Lanes
    second_ends_soon: Lanes
    second_ends: Lanes
    second_is_over: Lanes
    second_stay_ends: Lanes
    anchor_starts: Lanes

    trips_shortfall: Lanes
    home_shortfall: Lanes
    home_shortfall_by_side: Lanes
    second_shortfall: Lanes
    second_shortfall_there: Lanes
    home_share_now: Lanes
    home_share_now_by_side: Lanes


class PlaceInputs(PlaceMarks):
    """A lane is a place that may be chosen."""

    is_unvisited: Lanes
    log_stays: Lanes
    log_hours_since: Lanes
    same_time: Lanes
    same_time_by_regularity: Lanes
    same_time_yesterday: Lanes
    whole_weeks_ago: Lanes

    km: Lanes
    longer: Lanes
    longer_by_shortfall: Lanes
    towards_longest: Lanes
    new_longest: Lanes
    place_from_home_km: Lanes
    further: Lanes
    further_by_shortfall: Lanes


class FamiliarInputs(
    PlaceInputs, ReturnMarks, more=_products_of(ReturnMarks.names + PlaceMarks.names)
):
    is_new: Lanes
    new_by_shortfall: Lanes
    is_forgotten: Lanes
    forgotten_places: Lanes
    forgotten_by_shortfall: Lanes

    is_home: Lanes
    is_second: Lanes
    is_here: Lanes
    as_a_day_ago: Lanes
    repeats_by_shortfall: Lanes
    as_a_week_ago: Lanes
    stay_share: Lanes
    time_share: Lanes
    hour_share: Lanes
    weekday_share: Lanes
    arrivals_around_now: Lanes
    trips_from_here: Lanes

    is_anchor: Lanes
    own_share: Lanes
    visits_shortfall: Lanes
    is_due: Lanes
    has_been: Lanes
    starts: Lanes
    is_its_hour: Lanes
    is_not_its_hour: Lanes


class ElsewhereInputs(PlaceInputs, more=_products_of(PlaceMarks.names)):
    has_areas: Lanes
    draws_from_home_area: Lanes
    draws_from_this_area: Lanes
    draws_at_this_time: Lanes

    relevance: Lanes
    second_weight: Lanes

    from_nearest_km: Lanes
    beside_nearest: Lanes
    beside_here: Lanes
    beyond_longest: Lanes
    from_second_km: Lanes
    among_own_places: Lanes
    on_the_way_home: Lanes
    on_the_way_to_second: Lanes
    heading: Lanes
    alignment: Lanes
    far_off_axis: Lanes


class SecondInputs(Table):
    has_areas: Lanes
    beyond_with_areas: Lanes
    draws_from_home_area: Lanes
    draws_commuters: Lanes

    relevance: Lanes
    second_weight: Lanes

    km: Lanes
    beyond_1: Lanes
    beyond_2: Lanes
    beyond_3: Lanes
    beyond_4: Lanes
    beyond_5: Lanes


# These exist on the model's own territory alone.
AREA_INPUTS = (
    "has_areas",
    "beyond_with_areas",
    "draws_from_home_area",
    "draws_from_this_area",
    "draws_at_this_time",
    "draws_commuters",
)

_IN_A_SLOT = Inputs(TRAITS, StayInputs.names, CATEGORIES, SlotInputs.names)
CHOICES = {
    "leaving": _IN_A_SLOT,
    "familiar": _IN_A_SLOT._replace(option=FamiliarInputs.names),
    "elsewhere": _IN_A_SLOT._replace(option=ElsewhereInputs.names),
    # At birth. The second place comes before all but the first two traits.
    "second": Inputs(TRAITS[:2], option=SecondInputs.names),
    "anchor": Inputs(TRAITS, stay=ANCHOR_TRAITS, option=ElsewhereInputs.names),
}
LEAVING, TO_FAMILIAR, TO_ELSEWHERE, TO_SECOND, TO_ANCHOR = range(len(CHOICES))
