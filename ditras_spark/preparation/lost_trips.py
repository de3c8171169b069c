"""The trips of a survey that its stays do not show, and the slot that would keep them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ditras_spark.base.tables import counted
from ditras_spark.base.units import format_minutes
from ditras_spark.core.arrays import Counts, sparse
from ditras_spark.core.stays import arrivals_of
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.preparation.slots import GapRule, sightings_of_stops, stays_in_slots
from ditras_spark.preparation.visits import usable

_WITHIN_A_LOCATION = "trips within a location"
_BY_SLOT = "trips by slot"
_SLOTS_MINUTES = (60, 30, 20, 15, 10, 5, 2, 1)
_NEARLY_ALL = 0.99


def count_lost_trips(
    trips: pd.DataFrame, stops: pd.DataFrame, options: PrepareOptions
) -> dict[str, Counts]:
    """`_BY_SLOT` has the changes of place by the minutes of a slot, and those of the stops at 0."""
    within = np.count_nonzero(trips["place"] == trips["end_place"])
    stops = usable(stops)
    own_minutes = options.clock.slot_minutes
    changes = np.zeros(own_minutes + 1, np.int64)
    user, place, start_s, end_s = stops[["user", "place", "wall_s", "end_wall_s"]].to_numpy().T
    is_joined = (user[1:] == user[:-1]) & (start_s[1:] - end_s[:-1] <= options.longest_gap_s)
    changes[0] = np.count_nonzero(is_joined & (place[1:] != place[:-1]))
    for minutes in {own_minutes, *_shorter_slots(own_minutes)} if len(stops) else ():
        gaps = GapRule(most_slots=options.longest_gap_s // (60 * minutes))
        stays = stays_in_slots(sightings_of_stops(stops, 60 * minutes), gaps)
        changes[minutes] = len(arrivals_of(stays))
    return {_WITHIN_A_LOCATION: sparse(np.array([within])), _BY_SLOT: sparse(changes)}


def _shorter_slots(slot_minutes: int) -> list[int]:
    return [minutes for minutes in _SLOTS_MINUTES if minutes < slot_minutes]


def lost_trips_among(counts: Mapping[str, Counts], slot_minutes: int) -> dict[str, Any]:
    """For the manifest."""
    changes = counts[_BY_SLOT].dense(slot_minutes + 1)
    enough = max(_NEARLY_ALL * changes[1], changes[slot_minutes] + 1)
    better = (minutes for minutes in _shorter_slots(slot_minutes) if changes[minutes] >= enough)
    better_minutes = next(better, None)
    return {
        "within_a_location": int(counts[_WITHIN_A_LOCATION].counts.sum()),
        "to_the_slot": max(int(changes[0] - changes[slot_minutes]), 0),
        "better_slot_minutes": better_minutes,
        "kept_by_it": int(changes[better_minutes] - changes[slot_minutes]) if better_minutes else 0,
    }


def lost_trip_lines(lost: Mapping[str, Any]) -> list[str]:
    lines = []
    if lost["to_the_slot"]:
        line = f"Lost to the length of a slot: {counted(lost['to_the_slot'], 'trip')}."
        if minutes := lost["better_slot_minutes"]:
            line += f" --slot {format_minutes(minutes)} would keep {lost['kept_by_it']:,} of them."
        lines.append(line)
    if lost["within_a_location"]:
        within = counted(lost["within_a_location"], "trip")
        lines.append(f"Within one location, and so part of a stay: {within}.")
    return lines
