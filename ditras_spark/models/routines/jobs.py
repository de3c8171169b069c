"""Choosing a workplace where zones have so many jobs.

Each zone has a shadow price, which multiplies the weights of its locations. A worker takes the
offer with the largest weight × price × luck. The luck is the worker's own and stays the same when
jobs move, so only those change work for whom a price tips the balance.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.jit import inlined_subroutine, subroutine
from ditras_spark.core.random import cumulative_weights, draw_by_weight, open_draw, uniform
from ditras_spark.core.users import id_hashes
from ditras_spark.models.people import JobCounts
from ditras_spark.models.routines.candidates import add_second, describe_seconds
from ditras_spark.models.routines.choices import JOB_LUCK, JOB_OFFER, MOST_OPTIONS, Chooser, Work
from ditras_spark.models.routines.network import Floats32
from ditras_spark.models.routines.step import offer_seconds
from ditras_spark.models.routines.traits import Person

# The usual offers follow relevance. A zone with far more jobs than that, such as a new business
# park, is also offered by itself: to so many workers for each job beyond twice its relevance.
_OFFERS_A_JOB = 16
_USUALLY_COVERED = 2
_MOST_GROWN_ZONES = 256


class Jobs(NamedTuple):
    """With no `prices`, workplaces are chosen as any second place is.

    Attributes:
        zone: per location, or `NOWHERE`.
        keys: per zone, from its name, for its random numbers.
        grown: the zones that are offered by themselves.
        offer_chances: of each of those.
        more_tries: per location, how often that offers it to a worker.
        members: the locations, zone by zone. Zone z has `offsets[z]` to `offsets[z + 1]`.
        cumulative: the weights of `members`.
    """

    prices: Floats
    zone: Integers
    keys: Integers
    grown: Integers
    offer_chances: Floats
    more_tries: Floats
    members: Integers
    offsets: Integers
    cumulative: Floats


class Offers(NamedTuple):
    """Each is people × `MOST_OPTIONS`. A weight of 0 is no offer."""

    zones: NDArray[np.int32]
    weights: Floats32
    luck: Floats32

    def of(self, people: slice | Mask) -> "Offers":
        return Offers(self.zones[people], self.weights[people], self.luck[people])


def no_jobs() -> Jobs:
    whole = np.zeros(0, np.int64)
    real = np.zeros(0)
    return Jobs(real, whole, whole, whole, real, real, whole, whole, real)


def unpriced_jobs(counts: JobCounts, relevance: Floats) -> Jobs:
    zones = len(counts.jobs)
    inside = np.flatnonzero(counts.zone != NOWHERE)
    members = inside[np.argsort(counts.zone[inside], kind="stable")]
    member_zone = counts.zone[members]
    shares = relevance[members] / max(relevance.sum(), 1e-300) + 1e-12
    zone_shares = np.bincount(member_zone, shares, zones)
    beyond = counts.jobs / counts.jobs.sum() - _USUALLY_COVERED * zone_shares
    beyond -= np.sort(beyond)[:-_MOST_GROWN_ZONES].max(initial=0)
    chances = np.clip(_OFFERS_A_JOB * beyond, 0, 1)
    within_zone = shares / zone_shares[member_zone]
    more_tries = np.zeros(len(relevance))
    more_tries[members] = chances[member_zone] * within_zone
    return Jobs(
        prices=np.ones(zones),
        zone=np.array(counts.zone, np.int64),
        keys=MOST_OPTIONS + id_hashes(counts.names) % 2**50,
        grown=np.flatnonzero(chances),
        offer_chances=chances[chances > 0],
        more_tries=more_tries,
        members=members,
        offsets=np.searchsorted(member_zone, np.arange(zones + 1)),
        cumulative=cumulative_weights(within_zone),
    )


@inlined_subroutine
def offer_jobs(work: Work, jobs: Jobs, person: Person, reach_m2: float) -> int:
    """Into `chooser.others`. Returns the number of the usual offers, which come first."""
    chooser = work.chooser
    options = chooser.others
    offer_seconds(work, person, reach_m2, NOWHERE)
    usual = options.count
    for number in range(len(jobs.grown)):
        zone = jobs.grown[number]
        open_draw(chooser.stream, chooser.key, jobs.keys[zone], JOB_OFFER)
        if uniform(chooser.stream) < jobs.offer_chances[number] and options.count < MOST_OPTIONS:
            end = jobs.offsets[zone + 1]
            member = draw_by_weight(jobs.cumulative, jobs.offsets[zone], end, chooser.stream)
            add_second(work, person, reach_m2, jobs.members[member])
    describe_seconds(work)
    for option in range(options.count):
        location = options.locations[option]
        more = jobs.more_tries[location] / work.geography.factors[location]
        if more > 0:
            options.offsets[option] = -math.log(math.exp(-options.offsets[option]) + more)
    return usual


@subroutine
def best_job(chooser: Chooser, jobs: Jobs, usual: int) -> int:
    """Of the weighed offers. `NOWHERE` if none is in a zone with jobs."""
    options = chooser.others
    best = NOWHERE
    highest = 0.0
    for option in range(options.count):
        zone = jobs.zone[options.locations[option]]
        if zone != NOWHERE:
            luck = _luck(chooser, option if option < usual else jobs.keys[zone])
            worth = options.weights[option] * jobs.prices[zone] * luck
            if worth > highest:
                best = options.locations[option]
                highest = worth
    return best


@subroutine
def note_offers(chooser: Chooser, jobs: Jobs, usual: int, offers: Offers, row: int) -> None:
    options = chooser.others
    for option in range(options.count):
        zone = jobs.zone[options.locations[option]]
        if zone != NOWHERE:
            offers.zones[row, option] = zone
            offers.weights[row, option] = options.weights[option]
            offers.luck[row, option] = _luck(chooser, option if option < usual else jobs.keys[zone])


@inlined_subroutine
def _luck(chooser: Chooser, offer: int) -> float:
    """Its logarithm follows Gumbel's law, so each offer wins in proportion to its weight."""
    open_draw(chooser.stream, chooser.key, offer, JOB_LUCK)
    return -1 / math.log(uniform(chooser.stream) + 1e-300)
