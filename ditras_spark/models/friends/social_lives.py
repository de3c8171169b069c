"""Lives with friends. Each circle has its shared places and a calendar, both from the seed.

Every tie belongs to the circle of one of its two agents, and both follow that circle's calendar.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.compiled import inlined_kernel, kernel
from ditras_spark.core.gravity.limits import NOWHERE, Leg
from ditras_spark.core.gravity.sampler import draw_by_scan
from ditras_spark.core.gravity.tree import Tree
from ditras_spark.core.streams import (
    CIRCLE_DAY,
    SHARED_PLACE,
    SOCIAL_LIFE,
    Stream,
    cumulative_weights,
    draw_by_weight,
    new_stream,
    open_stream,
    uniform,
)
from ditras_spark.models.friends.graph import (
    Friends,
    Graph,
    friends_of,
    graph_of,
    home_share,
    open_tie,
)
from ditras_spark.models.friends.parameters import Friendship
from ditras_spark.models.routines import traits as trait
from ditras_spark.models.routines.choices import Work, weigh_seconds
from ditras_spark.models.routines.geography import Geography
from ditras_spark.models.routines.lives import Births, Lives, Plans, home_at
from ditras_spark.models.routines.mixture import trait_at
from ditras_spark.models.routines.options import list_seconds
from ditras_spark.models.simulation.population import Population

# A circle's places are numbered: first the shared ones, and then one for each day.
_SHARED_PLACES, _PLACE_BITS, _CHOICES = 16, 24, 32
_ATTENDANCE = 0.85


class _Calendar(NamedTuple):
    slots_per_day: int
    hours: Floats  # cumulative
    weekdays: Floats  # with a mean of 1
    meeting_rate: float
    sharing: float


@dataclass(frozen=True, eq=False)
class SocialLives(Lives):
    friendship: Friendship
    graph: Graph

    def among(self, agents: int) -> "SocialLives":
        return replace(self, graph=graph_of(self.friendship, agents, self.seed))

    def ties(self, ids: Integers) -> Integers:
        offsets, others = friends_of(self.graph, np.array(ids, np.int64))
        pairs = np.stack([np.repeat(ids, np.diff(offsets)), others], axis=1)
        return pairs[pairs[:, 0] < pairs[:, 1]]

    def homes(self, ids: Integers) -> Integers:
        homes = np.empty(len(ids), np.int64)
        _find_homes(self.graph, self.births.homes, ids, homes, new_stream())
        return homes

    def plans(self, work: Work, batch: Population, traits: Floats) -> Plans:
        known, size, per_day = self.friendship, len(batch.ids), self.clock.slots_per_day
        weekdays = known.weekdays / known.weekdays.mean()
        calendar = _Calendar(per_day, cumulative_weights(known.hours), weekdays, *known.rates)
        days = (batch.end_slots - 1) // per_day - batch.start_slots // per_day + 1
        slots, keys = np.empty((2, days.sum()), np.int64)
        shared = np.full((size, _CHOICES), NOWHERE)
        plans = Plans(np.zeros(size + 1, np.int64), slots, keys, shared, calendar.sharing)
        friends, trips = friends_of(self.graph, batch.ids), 24 * np.exp(traits[:, trait.TRIP_RATE])
        room = np.empty((2, np.diff(friends.offsets).max() + 1), np.int64)
        _plan(self.graph, calendar, batch, friends, trips, plans, room, work.stream)
        used = plans.offsets[-1]
        places, at = np.unique(np.concatenate([keys[:used], shared.ravel()]), return_inverse=True)
        _locate(work, self.geography, self.births, self.graph, places, np.empty(trait.TRAITS))
        places = places[at]
        return plans._replace(
            slots=slots[:used], places=places[:used], shared_places=places[used:].reshape(size, -1)
        )


def social_lives(lives: Lives, friendship: Friendship) -> SocialLives:
    """Call `among` before use."""
    own = (getattr(lives, field.name) for field in fields(Lives))
    return SocialLives(*own, friendship, graph_of(friendship, 1, lives.seed))  # type: ignore[call-arg]


@kernel
def _find_homes(graph: Graph, tree: Tree, ids: Integers, homes: Integers, stream: Stream) -> None:
    for index in range(len(ids)):
        homes[index] = home_at(tree, home_share(graph, ids[index], stream))


@kernel
def _plan(
    graph: Graph,
    calendar: _Calendar,
    batch: Population,
    friends: Friends,
    trips_a_day: Floats,
    plans: Plans,
    room: Integers,
    stream: Stream,
) -> None:
    """With keys in place of places. An agent goes to at most one meeting a day."""
    used, per_day = 0, calendar.slots_per_day
    for index in range(len(batch.ids)):
        agent, others = (
            batch.ids[index],
            friends.others[friends.offsets[index] : friends.offsets[index + 1]],
        )
        count = _list_circles(graph, agent, others, room, stream)
        circles, ties = room[0, :count], room[1, :count]
        open_stream(stream, graph.seed, agent, SOCIAL_LIFE)
        for choice in range(_CHOICES if count else 0):
            tie, number = int(uniform(stream) * len(others)), 0
            while tie >= ties[number]:
                tie, number = tie - ties[number], number + 1
            plans.shared_places[index, choice] = _key(circles[number], _shared_place(stream))
        own, next_day = stream[0], -(2**40)
        rate = calendar.meeting_rate * trips_a_day[index] / max(len(others), 1)
        for span in range(batch.offsets[index], batch.offsets[index + 1]):
            first, last = batch.start_slots[span] // per_day, (batch.end_slots[span] - 1) // per_day
            for day in range(max(first, next_day), last + 1):
                for number in range(count):
                    slot, key = _meeting(
                        graph, calendar, circles[number], day, rate * ties[number], stream
                    )
                    if key == NOWHERE:
                        continue
                    stream[0] = own
                    attends, own = uniform(stream) < _ATTENDANCE, stream[0]
                    if attends:
                        plans.slots[used], plans.places[used] = slot, key
                        used += 1
                        break
            next_day = last + 1
        plans.offsets[index + 1] = used


@inlined_kernel
def _list_circles(
    graph: Graph, agent: int, others: Integers, into: Integers, stream: Stream
) -> int:
    """The circles of an agent's ties, its own first, and how many ties each has."""
    into[0, 0], into[1, 0], count = agent // graph.circle_size, 0, min(len(others), 1)
    for other in others:
        open_tie(graph, agent, other, stream)
        uniform(stream)
        circle = (
            min(agent, other) if uniform(stream) < 0.5 else max(agent, other)
        ) // graph.circle_size
        number = 0
        while number < count and into[0, number] != circle:
            number += 1
        if number == count:
            into[0, number], into[1, number], count = circle, 0, count + 1
        into[1, number] += 1
    return count


@inlined_kernel
def _meeting(
    graph: Graph, calendar: _Calendar, circle: int, day: int, chance: float, stream: Stream
) -> tuple[int, int]:
    """All hold their `chance` against one number, so that those who come, come together."""
    number = _SHARED_PLACES + day % (2**_PLACE_BITS - _SHARED_PLACES)
    open_stream(stream, graph.seed, _key(circle, number), CIRCLE_DAY)
    if uniform(stream) >= chance * calendar.weekdays[(day + 3) % 7]:  # day 0 was a Thursday
        return 0, NOWHERE
    hour = draw_by_weight(calendar.hours, 0, 24, stream) + uniform(stream)
    slot = day * calendar.slots_per_day + int(hour * calendar.slots_per_day / 24)
    return slot, _key(
        circle, _shared_place(stream) if uniform(stream) < calendar.sharing else number
    )


@inlined_kernel
def _key(circle: int, number: int) -> int:
    return circle << _PLACE_BITS | number


@inlined_kernel
def _shared_place(stream: Stream) -> int:
    """By Zipf's law, nearly."""
    return int((_SHARED_PLACES + 1) ** uniform(stream)) - 1


@kernel
def _locate(
    work: Work, geography: Geography, births: Births, graph: Graph, keys: Integers, traits: Floats
) -> None:
    """Replaces each key by a place that a member of its circle might have as a second one."""
    stream, size = work.stream, graph.circle_size
    traits[trait.WATCHED] = trait_at(births.mixture, trait.WATCHED, 0.0)
    for index in range(len(keys)):
        key = keys[index]
        if key != NOWHERE:
            open_stream(stream, graph.seed, key, SHARED_PLACE)
            host, own = (key >> _PLACE_BITS) * size + int(uniform(stream) * size), stream[0]
            home = home_at(births.homes, home_share(graph, host, stream))
            stream[0], traits[trait.CENTRALITY] = own, births.centrality[home]
            count = list_seconds(
                geography, 0, Leg(home, NOWHERE, np.inf), NOWHERE, work.seconds, stream
            )
            weigh_seconds(work, births.second, traits, count)
            option = draw_by_scan(work.weights[:count], stream)
            keys[index] = home if option == NOWHERE else work.seconds.locations[option]
