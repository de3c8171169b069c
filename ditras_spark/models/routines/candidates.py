"""Listing the options of a choice of place.

Of the places that are not familiar, a random few stand for all. Each one's score is corrected for
how often it is proposed, so a choice costs the same however large the territory is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.gravity import GravityTable, propose_each
from ditras_spark.core.gravity_tree import (
    DISTANCE_FLOOR_M,
    NOWHERE,
    Leg,
    decayed,
    straight_m2,
    within_reach,
)
from ditras_spark.core.jit import inlined_subroutine, subroutine, unsigned
from ditras_spark.core.random import Stream, random_column
from ditras_spark.models.routines.choices import SCORING, Candidates, Options, Work
from ditras_spark.models.routines.features import (
    FORGOTTEN,
    NEW,
    Bearings,
    describe_commutes,
    describe_elsewhere,
    describe_returns,
    describe_unfamiliar,
    look_up_elsewhere,
    look_up_second,
    squared_m2_from,
)
from ditras_spark.models.routines.geography import Geography
from ditras_spark.models.routines.memory import Life, Memory
from ditras_spark.models.routines.structs import first_of
from ditras_spark.models.routines.traits import Person
from ditras_spark.models.routines.vectors import LANES, Lanes, as_lanes, load_lanes, store_vector

# The tables of a choice among familiar places.
_UNFAMILIAR, RETURNS = range(2)
_LEAST_EXPECTED_TRIES = 1e-30


class Tries(NamedTuple):
    """How many candidates are drawn, and how. `familiar` stands for any familiar place."""

    beside_here: int
    beside_familiar: int
    gravity_from_here: int
    gravity_from_familiar: int
    by_relevance: int
    among_known: int


FOR_A_NEW_PLACE = Tries(3, 2, 6, 5, 1, 0)
FOR_A_FORGOTTEN_PLACE = Tries(4, 0, 3, 0, 0, 8)
FOR_AN_ANCHOR = Tries(5, 10, 8, 14, 3, 0)
FOR_A_SECOND_PLACE = Tries(8, 0, 56, 0, 16, 0)


@subroutine
def list_familiar(memory: Memory, points: Floats, leg: Leg, resumes: bool, into: Options) -> None:
    """`NEW`, `FORGOTTEN`, then the familiar places within reach."""
    life = memory.life
    describe_unfamiliar(life, into.inputs[_UNFAMILIAR].familiar)
    describe_returns(memory, points[leg.origin], into.inputs[RETURNS].familiar)
    into.columns[NEW] = NEW
    into.columns[FORGOTTEN] = FORGOTTEN
    into.offsets[FORGOTTEN] = 0.0 if life.known > life.familiar else -math.inf
    count = FORGOTTEN + 1
    for number in range(life.familiar):
        location = life.locations[number]
        into.locations[count] = location
        into.columns[count] = RETURNS * LANES + number
        count += (resumes | (number != life.here)) & within_reach(points, leg, location)
    into.count = count


@subroutine
def list_elsewhere(work: Work, leg: Leg, tries: Tries, actual: int) -> None:
    """Into `chooser.others`, after any `actual` choice: known places if `tries` has some."""
    chooser = work.chooser
    life = work.memory.life
    into = chooser.others
    candidates = chooser.candidates
    offset_m = work.geography.table.decay.offset_m
    _list_apt(work, leg, tries, actual)
    for first in range(0, into.count, LANES):
        inputs = into.inputs[first // LANES].elsewhere
        locations = first_of(into.locations, into.count)[first : first + LANES]
        look_up_elsewhere(life, work.geography, locations, inputs)
        _look_up_candidates(work, locations)
        bearings, expected_tries = _from_familiar_places(life, work.geography, tries, candidates)
        describe_elsewhere(life, offset_m, candidates.visits, bearings, inputs)
        share = np.maximum(expected_tries / candidates.factor, _LEAST_EXPECTED_TRIES)
        store_vector(into.offsets, first, -np.log(share))
    if chooser.task == SCORING:  # the actual place counts for itself alone
        is_ever_proposed = into.offsets[0] < -math.log(2 * _LEAST_EXPECTED_TRIES)
        into.offsets[0] = 0.0 if is_ever_proposed else -math.inf


@subroutine
def _propose(work: Work, tries: Tries, here: int, familiar: Integers) -> int:
    """Into `work.proposals`, with `NOWHERE` for a try that fails. Returns how many there are."""
    stream = work.chooser.stream
    neighbours = work.geography.neighbours
    into = work.proposals.locations
    by_gravity = tries.gravity_from_here + tries.gravity_from_familiar
    for number in range(by_gravity):
        into[number] = here if number < tries.gravity_from_here else _any_of(familiar, stream)
    count = by_gravity + tries.by_relevance
    for number in range(by_gravity, count):
        into[number] = NOWHERE
    propose_each(work.geography.table, work.proposals, count, stream)
    for number in range(tries.beside_here + tries.beside_familiar):
        origin = unsigned(here if number < tries.beside_here else _any_of(familiar, stream))
        beside = _any_of(neighbours.rows[origin, : neighbours.counts[origin]], stream)
        into[count] = beside if neighbours.counts[origin] else NOWHERE
        count += 1
    for _ in range(tries.among_known):
        into[count] = _any_of(work.memory.known[: work.memory.life.known], stream)
        count += 1
    return count


@inlined_subroutine
def _any_of(locations: NDArray[np.integer], stream: Stream) -> int:
    return locations[unsigned(random_column(stream, len(locations))[0])]


@subroutine
def _list_apt(work: Work, leg: Leg, tries: Tries, actual: int) -> None:
    life = work.memory.life
    into = work.chooser.others
    points = work.geography.table.tree.points
    familiar = first_of(life.locations, life.familiar)
    # In a score the proposed places stand for all but the actual one.
    left_out = actual if work.chooser.task == SCORING else NOWHERE
    into.locations[0] = actual
    count = int(actual != NOWHERE and _is_apt(work.memory, tries, actual))
    for location in work.proposals.locations[
        : _propose(work, tries, familiar[life.here], familiar)
    ]:
        somewhere = max(location, 0)
        is_apt = _is_apt(work.memory, tries, somewhere) & within_reach(points, leg, somewhere)
        into.locations[count] = location
        count += is_apt & (location != NOWHERE) & (location != left_out)
    into.count = count


@inlined_subroutine
def _is_apt(memory: Memory, tries: Tries, location: int) -> bool:
    seen = memory.locations[location]
    return (seen.familiar == 0) & (seen.is_known == (tries.among_known > 0))


@subroutine
def _look_up_candidates(work: Work, locations: Integers) -> None:
    into = work.chooser.candidates
    home_point = work.memory.life.home_point
    points = work.geography.table.tree.points
    weights = work.geography.table.tree.weights
    factors = work.geography.factors
    for lane in range(len(locations)):
        location = unsigned(locations[lane])
        seen = work.memory.locations[location]
        for axis in range(3):
            into.offsets_m[axis, lane] = points[location, axis] - home_point[axis]
        into.visits.stays[lane] = seen.stays
        into.visits.last_arrival[lane] = seen.last_arrival
        into.visits.last_slot[lane] = seen.last_slot
        into.relevance_share[lane] = weights[location] / work.geography.table.tree.cumulative[-1]
        # A place that the agent knows has had its luck.
        into.factor[lane] = 1.0 if seen.is_known else factors[location]


@subroutine
def _from_familiar_places(
    life: Life, geography: Geography, tries: Tries, candidates: Candidates
) -> tuple[Bearings, Lanes]:
    """The candidates' bearings, and how often each is expected among so many tries."""
    offset_m = geography.table.decay.offset_m
    neighbours = geography.neighbours
    nearest_m2 = as_lanes(np.inf)
    closeness = by_gravity = beside = as_lanes(0)
    for number in range(life.familiar):
        origin = unsigned(life.locations[number])
        is_here = number == life.here
        by_law = tries.gravity_from_familiar / life.familiar + tries.gravity_from_here * is_here
        nearby = tries.beside_familiar / life.familiar + tries.beside_here * is_here
        squared_m2 = squared_m2_from(life, number, candidates.offsets_m)
        metres = np.sqrt(np.maximum(squared_m2, DISTANCE_FLOOR_M**2))
        decay = np.square(offset_m / (offset_m + metres))
        is_beside = (squared_m2 > 0) * (squared_m2 < neighbours.within_m2[origin])
        nearest_m2 = np.minimum(squared_m2, nearest_m2)
        closeness += decay
        by_gravity += decay * (by_law * _inverse_bound(geography.table, origin))
        beside += is_beside * (nearby / max(neighbours.counts[origin], 1))
    share = candidates.relevance_share
    expected = np.where(share, share * (by_gravity + tries.by_relevance) + beside, 0)
    bearings = Bearings(candidates.offsets_m, nearest_m2, closeness)
    return bearings, expected + tries.among_known / life.known


@subroutine
def list_seconds(work: Work, person: Person, reach_m2: float, actual: int) -> None:
    """Into `chooser.others`, after any `actual` one. `describe_seconds` completes their inputs."""
    work.chooser.others.count = 0
    add_second(work, person, reach_m2, actual)
    none = first_of(work.memory.life.locations, 0)
    for location in work.proposals.locations[
        : _propose(work, FOR_A_SECOND_PLACE, person.home, none)
    ]:
        add_second(work, person, reach_m2, location)


@subroutine
def add_second(work: Work, person: Person, reach_m2: float, location: int) -> None:
    """To `chooser.others`, unless it is home or out of reach."""
    if location in (NOWHERE, person.home):
        return
    into = work.chooser.others
    geography = work.geography
    table = geography.table
    tries = FOR_A_SECOND_PLACE
    squared_m2 = straight_m2(table.tree.points, person.home, location)
    if squared_m2 > reach_m2:
        return
    from_home = tries.gravity_from_here * _inverse_bound(table, person.home)
    beside_home = tries.beside_here / max(geography.neighbours.counts[person.home], 1)
    by_share = from_home * decayed(table.decay, squared_m2) + tries.by_relevance
    beside = beside_home * (0 < squared_m2 < geography.neighbours.within_m2[person.home])
    share = table.tree.weights[location] / table.tree.cumulative[-1]
    expected = (share * by_share + beside) / geography.factors[location] if share > 0 else 0.0
    inputs = into.inputs[into.count // LANES].second
    look_up_second(person, geography, location, inputs, into.count % LANES)
    into.locations[into.count] = location
    into.weights[into.count] = squared_m2
    into.offsets[into.count] = -math.log(max(expected, _LEAST_EXPECTED_TRIES))
    into.count += 1


@subroutine
def describe_seconds(work: Work) -> None:
    """From the squared distances, which `add_second` left in the place of the weights."""
    options = work.chooser.others
    offset_m = work.geography.table.decay.offset_m
    for first in range(0, options.count, LANES):
        inputs = options.inputs[first // LANES].second
        describe_commutes(offset_m, load_lanes(options.weights, first), inputs)


@inlined_subroutine
def _inverse_bound(table: GravityTable, origin: int) -> float:
    """Times a location's share and decay, the chance that one try from `origin` gives it."""
    bound = table.row_bounds[origin]
    return table.tree.cumulative[-1] / bound if bound > 0 else 0.0
