"""Agents' states as named columns, from which a later run goes on.

A number is a column of its type. An array is a binary column of little-endian values. What follows
from a person's traits or from the map is not stored, so it suits a newer model and a moved cell.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.core.arrays import Integers
from ditras_spark.core.binary import as_binary, from_binary
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.models.people import StoredStates
from ditras_spark.models.routines.inputs import StayInputs
from ditras_spark.models.routines.memory import Known, KnownLists, Paused, Pauses
from ditras_spark.models.routines.structs import Records, aligned_zeros
from ditras_spark.models.routines.traces import MOST_ANCHORS
from ditras_spark.models.routines.traits import ANCHOR_TRAITS, HABITS, TRAITS, Person

_OF_A_PERSON = ("home", "anchor_count", "group", "employment")
_OF_A_LIFE = """
    first_slot here before arrived previous_arrival left_home anchors familiar stays stays_away
    trips trips_today slots repeated_slots trip_km last_trip_km longest_km from_home_km
    new_places_due trip_km_shortfall from_home_shortfall repeats_shortfall heading spread
    slots_by_weekday slots_by_hour trips_by_hour locations
"""
_VISITS = ("stays", "slots", "last_arrival", "last_slot")
_TIME_AT_PLACES = ("slots_by_weekday", "slots_by_hour")
# These grow by a few a day at most, so two bytes last a lifetime.
_TRIPS_AT_PLACES = ("arrivals_by_hour", "departures_by_hour", "trips_from")
_STORED_TYPES = {f"places_{name}": np.uint16 for name in _TRIPS_AT_PLACES}
_RECENT = "recent_locations"


class States(NamedTuple):
    """Of a batch of agents, who all stand at one moment."""

    people: Records
    pauses: Pauses


def before_birth(people: Records, slots: int) -> States:
    """With room for what they come to know in so many slots."""
    paused = aligned_zeros(len(people), Paused.dtype)
    known = _known_lists(len(people), len(people) * (1 + MOST_ANCHORS + slots))
    no_recent = np.zeros((len(people), 0), np.int32)
    return States(people, Pauses(paused, no_recent, _known_lists(0, 0), known))


def _known_lists(agents: int, rows: int) -> KnownLists:
    return KnownLists(np.zeros(agents + 1, np.int64), np.empty(rows, Known.dtype))


def columns_of(states: States, recent: NDArray[Any]) -> dict[str, pa.Array]:
    """After the agents have lived. `recent` has their locations in the last slots."""
    agents = len(states.people)
    columns = {}
    arrays = _arrays_in(states.people, states.pauses.paused) | {_RECENT: recent.astype(np.int32)}
    for name, array in arrays.items():
        values = np.ascontiguousarray(array, _STORED_TYPES.get(name))
        if values.ndim == 1:
            columns[name] = pa.array(values)
        else:
            size = int(np.prod(values.shape[1:]))
            columns[name] = as_binary(values.reshape(-1), size * np.arange(agents + 1))
    offsets, known = states.pauses.known_after
    for name in ("location", *_VISITS):
        columns[f"known_{name}"] = as_binary(known[name][: offsets[-1]], offsets)
    return columns


def state_schema() -> pa.Schema:
    nobody = before_birth(np.zeros(0, Person.dtype), 0)
    return pa.record_batch(columns_of(nobody, nobody.pauses.recent)).schema


def states_in(stored: StoredStates, slots: int) -> States:
    """On today's locations, with room for what they come to know in so many slots."""
    columns, successors = stored
    people = np.zeros(len(columns), Person.dtype)
    paused = aligned_zeros(len(columns), Paused.dtype)
    for name, array in _arrays_in(people, paused).items():
        if array.ndim == 1:
            array[:] = columns[name].to_numpy()
        else:
            values, _ = from_binary(columns[name], _STORED_TYPES.get(name, array.dtype))
            array[:] = values.reshape(array.shape)
    recent = from_binary(columns[_RECENT], np.int32)[0].reshape(len(people), -1).copy()
    known = _known_in(columns)
    anchors = people["anchors"]["location"]
    familiar = paused["life"]["locations"]
    for locations in (people["home"], anchors, familiar, recent, known.rows["location"]):
        locations[:] = _moved(locations, successors)
    room = _known_lists(len(people), len(known.rows) + len(people) * (1 + MOST_ANCHORS + slots))
    return States(people, Pauses(paused, recent, known, room))


def _known_in(columns: pa.RecordBatch) -> KnownLists:
    _, offsets = from_binary(columns["known_location"], Known.dtype["location"])
    rows = np.empty(offsets[-1], Known.dtype)
    for name in ("location", *_VISITS):
        rows[name], _ = from_binary(columns[f"known_{name}"], Known.dtype[name])
    return KnownLists(offsets, rows)


def _moved(locations: NDArray[Any], successors: Integers) -> Integers:
    return np.append(successors, NOWHERE)[locations]


def _arrays_in(people: Records, paused: Records) -> dict[str, NDArray[Any]]:
    """Views of all that is stored with a fixed size, by the names of the columns."""
    life = paused["life"]
    places = life["places"]
    anchors = people["anchors"]
    arrays = {f"person_{name}": people[name] for name in _OF_A_PERSON}
    arrays["person_key"] = people["key"].view(np.int64)
    arrays |= {f"trait_{name}": people["traits"][name] for name in TRAITS}
    arrays["anchor_locations"] = anchors["location"]
    arrays |= {f"anchor_{name}": anchors["traits"][name] for name in ANCHOR_TRAITS}
    arrays |= {f"life_{name}": life[name] for name in _OF_A_LIFE.split()}
    for row, habit in enumerate(HABITS):
        arrays[f"count_{habit}"] = life["habit_counts"][:, row]
        arrays[f"shortfall_{habit}"] = life["habit_shortfalls"][:, row]
    arrays |= {f"places_{name}": places["visits"][name] for name in _VISITS}
    arrays |= {f"places_{name}": places[name] for name in (*_TIME_AT_PLACES, *_TRIPS_AT_PLACES)}
    return arrays | {f"stay_{name}": paused["stay"][name] for name in StayInputs.names}
