"""Purposes, modes and true times, laid over the trips of finished days.

Four classification trees draw them in turn: the purpose, the mode, the duration, and when in its
slot the trip ends. Each knows the trip, its tour, the person, and what was drawn before. A *tour*
runs from leaving home to coming back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from ditras_spark.base.units import MINUTES_PER_DAY, Clock
from ditras_spark.core.arrays import Floats, Integers, Mask, expanded, starts_run
from ditras_spark.core.purposes import HOME, OTHER, WITH_SCHOOL
from ditras_spark.core.random import TRIP, uniforms
from ditras_spark.core.stays import StayArrays, arrivals_of
from ditras_spark.core.trips import NO_WORD, StayTrips, words_at
from ditras_spark.models.routines.groups import drawn_by_row, is_category, levels_of
from ditras_spark.models.routines.traces import (
    DAY_STARTS_AT_HOUR,
    SATURDAY,
    log_km,
    minute_at,
    weekday_of,
)

PREFIX = "trips."
PURPOSE, MODE, DURATION, ENDING = OUTCOMES = ("purpose", "mode", "duration", "ending")
# The classes of the last two. Surveys round to five minutes, and these keep that.
DURATION_MINUTES = np.array([1, 3, *range(5, 61, 5), 70, 80, 90, 105, 120, 150, 180, 240, 360, 600])
ENDING_SLOTS = np.arange(-11, 12) / 12

LEAF = -1
KM_BANDS = 20
_MODES_BY_KM = f"{PREFIX}modes_by_km"
_STEPS_OF_LOG_KM = 8
_STEPS_OF_LOG_HOURS = 4
_LONGEST_STEP = 60
_ID_FACTOR = 2**31 - 1


class Feature(NamedTuple):
    """A level for each trip, from 0."""

    level: Integers
    is_ordered: bool = True


class Tree(NamedTuple):
    """Per node. An ordered feature takes the first child up to `level`, and another at it alone.

    Attributes:
        feature: its place among the model's, or `LEAF`.
        first_child: the other follows it.
        chances: nodes × classes.
    """

    feature: Integers
    level: Integers
    first_child: Integers
    chances: Floats

    def leaves(self, levels: Integers, is_ordered: Mask) -> Integers:
        """Of features × trips."""
        node = np.zeros(levels.shape[1], np.int64)
        trips = np.arange(len(node))
        while len(trips := trips[self.feature[node[trips]] != LEAF]):
            at = node[trips]
            feature = self.feature[at]
            above = levels[feature, trips] - self.level[at]
            is_second = np.where(is_ordered[feature], above > 0, above != 0)
            node[trips] = self.first_child[at] + is_second
        return node


@dataclass(frozen=True, eq=False)
class Tours:
    """Some people's trips. All is per trip.

    Attributes:
        stay: that it leads to.
        rank: within its tour, from 0.
        known: the features that need no draw.
    """

    stay: Integers
    rank: Integers
    known: dict[str, Feature]
    clock: Clock

    @classmethod
    def of(
        cls,
        stays: StayArrays,
        purposes: Integers,
        points: Floats,
        clock: Clock,
        people: Mapping[str, Feature],
    ) -> Self:
        """`purposes` are per stay, as `purposes_of` has them. `people` has features per user."""
        stay = arrivals_of(stays)
        begins = starts_run(stay - np.arange(len(stay))) | (purposes[stay - 1] == HOME)
        firsts = np.flatnonzero(begins)
        tour, rank = expanded(np.diff(firsts, append=len(stay)))
        steps = points[stays.location[stay]] - points[stays.location[stay - 1]]
        km = np.rint(_STEPS_OF_LOG_KM * (3 + log_km(np.square(steps).sum(axis=1)))).astype(np.int64)
        minute = minute_at(stays.start_slot[stay], clock.slot_minutes)
        lengths = _length_steps(stays, clock)

        def highest_in_tour(values: Integers) -> Integers:
            return np.maximum.reduceat(values, firsts)[tour] if len(stay) else values

        known = {
            "km": Feature(km),
            "half_hour": Feature((minute - 60 * DAY_STARTS_AT_HOUR) % MINUTES_PER_DAY // 30),
            "into_hour": Feature(minute % 60, False),
            "on_a_weekend": Feature((weekday_of(minute) >= SATURDAY).astype(np.int64)),
            "stay": Feature(lengths[stay]),
            "stay_before": Feature(lengths[stay - 1]),
            "to": Feature(purposes[stay], False),
            "from": Feature(purposes[stay - 1], False),
            "tour_km": Feature(highest_in_tour(km)),
            "tour_trips": Feature(np.minimum(highest_in_tour(rank), 8)),
            "tour_work": Feature(
                highest_in_tour(purposes[stay] * (purposes[stay] != OTHER)), False
            ),
        }
        for name, own in people.items():
            known[name] = own._replace(level=own.level[stays.user[stay]])
        return cls(stay, rank, known, clock)

    @property
    def km_band(self) -> Integers:
        """Each is longer than the last by a factor of about 1.5."""
        return np.minimum(self.known["km"].level // 3, KM_BANDS - 1)

    def features(self, classes: Mapping[str, Integers]) -> dict[str, Feature]:
        """Also those that follow from the `classes` of each of `OUTCOMES`, or `NO_WORD`."""
        mode = classes[MODE] + 1
        trips = np.arange(len(mode))
        minutes = DURATION_MINUTES[classes[DURATION]] * (classes[DURATION] != NO_WORD)
        return self.known | {
            "purpose": Feature(classes[PURPOSE] + 1, False),
            "first_mode": Feature(mode[trips - self.rank] * (self.rank > 0), False),
            "last_mode": Feature(mode[trips - 1] * (self.rank > 0), False),
            "mode": Feature(mode, False),
            "duration": Feature(classes[DURATION] + 1),
            "odd_minutes": Feature(minutes % min(self.clock.slot_minutes, 60), False),
        }


def _length_steps(stays: StayArrays, clock: Clock) -> Integers:
    """A stay through the night, or at an end of a trace, is as long as any: a diary cuts it."""
    hours = (stays.end_slot - stays.start_slot) * clock.slot_minutes / 60
    steps = np.clip(np.rint(_STEPS_OF_LOG_HOURS * (4 + np.log(hours))), 0, _LONGEST_STEP)
    minutes = minute_at(np.stack([stays.start_slot, stays.end_slot]), clock.slot_minutes)
    first_day, last_day = (minutes - 60 * DAY_STARTS_AT_HOUR) // MINUTES_PER_DAY
    is_whole = stays.joined & np.roll(stays.joined, -1) & (first_day == last_day)
    return np.where(is_whole, steps, _LONGEST_STEP).astype(np.int64)


def features_of_people(
    attributes: Mapping[str, pa.Array], values: Mapping[str, pa.Array]
) -> dict[str, Feature]:
    """For the attributes that have `values`. Level 0 is a blank."""
    return {
        f"person.{name}": Feature(levels_of(attributes[name], own) + 1, not is_category(own))
        for name, own in values.items()
        if name in attributes
    }


@dataclass(frozen=True, eq=False)
class TripModel:
    """What was learned of a survey's trips.

    Attributes:
        trees: for those of `OUTCOMES` that the survey showed. They know the `features`.
        modes_by_km: `KM_BANDS` × modes: factors of their chances. A leaf spans many lengths, and
            alone would send cyclists too far.
    """

    purposes: tuple[str, ...]
    modes: tuple[str, ...]
    features: tuple[str, ...]
    trees: Mapping[str, Tree]
    modes_by_km: Floats

    def drawn(self, stays: StayArrays, tours: Tours, seed: int, ids: Integers) -> StayTrips:
        """A trip's random numbers depend on the seed, the agent's id and the slot alone."""
        keys = ids[stays.user[tours.stay]] * _ID_FACTOR + stays.start_slot[tours.stay]
        classes = self._classes(tours, seed, keys)

        def by_stay(of_trips: Any, blank: float) -> Any:
            spread = np.full(len(stays.user), blank)
            spread[tours.stay] = of_trips
            return spread

        departure_s, arrival_s = self._times_s(stays, tours, classes)
        purpose = words_at(self.purposes, by_stay(classes[PURPOSE], NO_WORD))
        if PURPOSE not in self.trees:
            purpose = words_at(WITH_SCHOOL, by_stay(tours.known["to"].level, NO_WORD))
        mode = words_at(self.modes, by_stay(classes[MODE], NO_WORD))
        return StayTrips(by_stay(departure_s, np.nan), by_stay(arrival_s, np.nan), purpose, mode)

    def _classes(self, tours: Tours, seed: int, keys: Integers) -> dict[str, Integers]:
        classes = {name: np.full(len(tours.stay), NO_WORD) for name in OUTCOMES}
        for name, tree in self.trees.items():
            numbers = uniforms(seed, keys, TRIP, OUTCOMES.index(name))
            # A mode depends on those before it in the tour.
            turn = tours.rank * (name == MODE)
            for rank in range(turn.max(initial=0) + 1):
                trips = np.flatnonzero(turn == rank)
                chances = tree.chances[self.leaves(name, tours.features(classes), trips)]
                if name == MODE:
                    chances *= self.modes_by_km[tours.km_band[trips]]
                classes[name][trips] = drawn_by_row(chances, numbers[trips])
        return classes

    def leaves(self, outcome: str, features: Mapping[str, Feature], trips: Integers) -> Integers:
        """An agent who was born under another model may lack an attribute."""
        levels = np.zeros((len(self.features), len(trips)), np.int64)
        is_ordered = np.zeros(len(self.features), np.bool_)
        for row, name in enumerate(self.features):
            if name in features:
                levels[row] = features[name].level[trips]
                is_ordered[row] = features[name].is_ordered
        return self.trees[outcome].leaves(levels, is_ordered)

    def _times_s(
        self, stays: StayArrays, tours: Tours, classes: Mapping[str, Integers]
    ) -> tuple[Floats, Floats]:
        """Each trip leaves after the one before has ended, and within its user's trace."""
        slot_s = tours.clock.slot_seconds
        ending = ENDING_SLOTS[classes[ENDING]] if ENDING in self.trees else 0
        begins_s = (stays.start_slot * slot_s).astype(np.float64)
        begins_s[tours.stay] += np.rint(ending * slot_s)
        # A stay of one slot may have begun late in it, and its successor early.
        begins_s[tours.stay] = np.maximum(begins_s[tours.stay], begins_s[tours.stay - 1] + 2)
        ends_s = begins_s[tours.stay]
        if DURATION not in self.trees:
            return ends_s, np.full(len(ends_s), np.nan)
        room_s = ends_s - begins_s[tours.stay - 1]
        longest_s = room_s - np.minimum(room_s // 2, 60)
        return ends_s - np.minimum(60 * DURATION_MINUTES[classes[DURATION]], longest_s), ends_s

    def header(self) -> dict[str, Any]:
        return {name: list(getattr(self, name)) for name in ("purposes", "modes", "features")}

    def arrays(self) -> dict[str, Any]:
        return {_MODES_BY_KM: self.modes_by_km} | {
            f"{PREFIX}{name}.{field}": array
            for name, tree in self.trees.items()
            for field, array in tree._asdict().items()
        }

    @classmethod
    def stored(cls, header: Mapping[str, Sequence[str]], arrays: Mapping[str, Floats]) -> Self:
        trees = {}
        for name in _stored_outcomes(arrays):
            *numbers, chances = (arrays[f"{PREFIX}{name}.{field}"] for field in Tree._fields)
            feature, level, first_child = np.array(numbers, np.int64)
            trees[name] = Tree(feature, level, first_child, chances)
        return cls(
            tuple(header["purposes"]),
            tuple(header["modes"]),
            tuple(header["features"]),
            trees,
            arrays[_MODES_BY_KM],
        )


def _stored_outcomes(arrays: Mapping[str, Floats]) -> list[str]:
    return [name for name in OUTCOMES if f"{PREFIX}{name}.feature" in arrays]


def stored_trip_shapes(
    header: Mapping[str, Sequence[str]], arrays: Mapping[str, Floats]
) -> dict[str, tuple[int, ...]]:
    """What `TripModel.arrays` must have."""
    classes = header.get("purposes", ()), header.get("modes", ()), DURATION_MINUTES, ENDING_SLOTS
    shapes: dict[str, tuple[int, ...]] = {}
    if header:
        shapes[_MODES_BY_KM] = KM_BANDS, len(header["modes"])
    for name in _stored_outcomes(arrays):
        nodes = arrays[f"{PREFIX}{name}.feature"].size
        shapes |= {f"{PREFIX}{name}.{field}": (nodes,) for field in Tree._fields}
        shapes[f"{PREFIX}{name}.chances"] = nodes, len(classes[OUTCOMES.index(name)])
    return shapes
