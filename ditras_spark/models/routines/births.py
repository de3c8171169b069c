"""Birth: an agent gets a home, a second place, traits that suit those, and its anchors' traits."""

import math
from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.compiled import inlined_subroutine, kernel
from ditras_spark.core.coverage import WEEK_HOURS
from ditras_spark.core.gravity.decay import straight_m2
from ditras_spark.core.gravity.limits import NOWHERE
from ditras_spark.core.gravity.tree import Tree
from ditras_spark.core.streams import (
    HOME_STRATUM,
    LIFE,
    Stream,
    evenly_spread,
    index_at_share,
    open_draw,
    open_stream,
    uniform,
)
from ditras_spark.models.routines.anchors import describe_anchor
from ditras_spark.models.routines.choices import HOME_DRAW, TRAITS_DRAW, Work
from ditras_spark.models.routines.mixture import Mixture, any_score, draw_traits, trait_at
from ditras_spark.models.routines.records import Records
from ditras_spark.models.routines.step import Rules, choose_second
from ditras_spark.models.routines.traces import MOST_ANCHORS, log_km
from ditras_spark.models.routines.traits import GIVEN, GIVEN_OF_AN_ANCHOR, TRAITS

# Homes are a stratified sample: each part of the map gets its share of even a few hundred agents,
# while single locations still vary by chance, as real ones do.
_STRATA = 32
_GIVEN = len(GIVEN)
_GIVEN_OF_AN_ANCHOR = len(GIVEN_OF_AN_ANCHOR)
WATCHED = TRAITS.index("watched")


class Births(NamedTuple):
    homes: Tree  # which keeps neighbours together
    centrality: Floats
    people: Mixture
    anchors: Mixture


@inlined_subroutine
def home_at(homes: Tree, share: float) -> int:
    """Near shares of all homes, in [0, 1), are near on the map."""
    return np.int64(homes.members[index_at_share(homes.cumulative, 0, len(homes.members), share)])  # type: ignore[return-value]


@kernel
def give_birth(
    work: Work,
    births: Births,
    rules: Rules,
    seed: int,
    ids: Integers,
    people: Records,
    room: Floats,
) -> None:
    """`people` come with the hours that they are watched, and with a home or `NOWHERE`."""
    chooser = work.chooser[0]
    stream = chooser.stream
    for number in range(len(ids)):
        person = people[number]
        own = person.traits
        stratum = evenly_spread(stream, seed, ids[number], HOME_STRATUM)
        open_stream(stream, seed, ids[number], LIFE)
        person.key = chooser.key = stream[0]
        open_draw(stream, person.key, 0, HOME_DRAW)
        share = (stratum + uniform(stream) / _STRATA) % 1
        if person.home == NOWHERE:
            person.home = home_at(births.homes, share)
        if not rules.is_like:  # then the run's length says nothing of the kind of person
            own.watched = _usually_watched(births.people, stream)
        own.centrality = births.centrality[person.home]
        second = choose_second(work, person, rules.reach_m2, NOWHERE)
        there = person.home if second == NOWHERE else second
        own.second_km = log_km(straight_m2(births.homes.points, person.home, there))
        open_draw(stream, person.key, 0, TRAITS_DRAW)
        draw_traits(births.people, _GIVEN, own.values, room, stream)
        own.anchors = 0 if second == NOWHERE else min(max(round(own.anchors), 0), MOST_ANCHORS)
        person.anchor_count = int(own.anchors)
        person.anchors[0].location = second if person.anchor_count else NOWHERE
        for rank in range(1, person.anchor_count):
            anchor = person.anchors[rank]
            anchor.location = NOWHERE
            describe_anchor(person, rank)
            open_draw(stream, person.key, rank, TRAITS_DRAW)
            draw_traits(births.anchors, _GIVEN_OF_AN_ANCHOR, anchor.traits.values, room, stream)


@inlined_subroutine
def _usually_watched(people: Mixture, stream: Stream) -> float:
    """That of a random user, where one who was watched for less than a week counts for less.

    A few hours around some records overstate anyone's rate of trips.
    """
    enough = min(math.log(WEEK_HOURS), people.quantiles[WATCHED, -1])
    for _ in range(100):
        watched = trait_at(people, WATCHED, any_score(people, WATCHED, stream))
        if uniform(stream) < math.exp(watched - enough):
            break
    return watched
