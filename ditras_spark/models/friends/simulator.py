"""The graph of friends, and agents' lives with them.

Consecutive ids form a circle, whose members live within one part of the map. Most ties lie within a
circle. The rest join agents whose ids differ by one of a fixed list of steps.

Friends meet by calendars. Every tie belongs to the circle of one of its two agents, and both follow
that circle's calendar. A crowd of many circles has one too, since the same events draw people who
are not friends.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.gravity_tree import NOWHERE, Tree
from ditras_spark.core.jit import inlined_kernel, kernel
from ditras_spark.core.random import (
    CIRCLE,
    CIRCLE_DAY,
    HOME_STRATUM,
    SHARED_PLACE,
    SOCIABILITY,
    SOCIAL_LIFE,
    TIE,
    Stream,
    cumulative_weights,
    draw_by_weight,
    evenly_spread,
    index_at_share,
    new_stream,
    open_draw,
    open_stream,
    uniform,
    uniforms,
)
from ditras_spark.models.agents import ObservedSpans, Stays, first_slots, observed_throughout
from ditras_spark.models.friends.parameters import Friendship, Rates
from ditras_spark.models.routines.births import OBSERVED, Births, home_at
from ditras_spark.models.routines.choices import Work
from ditras_spark.models.routines.memory import no_pauses
from ditras_spark.models.routines.mixture import trait_at
from ditras_spark.models.routines.simulator import Lives
from ditras_spark.models.routines.step import Plans, choose_second, live
from ditras_spark.models.routines.structs import Records, by_reference
from ditras_spark.models.routines.traces import MOST_ANCHORS, log_km, minute_at, weekday_of
from ditras_spark.models.routines.traits import Person

# Of an agent's ties, at most so many lie in its circle, and it knows at most so much of the circle.
_INNER_SHARE = 0.8
_KNOWN_OF_A_CIRCLE = 0.8
_CIRCLE_BY_DEGREE = 2
_LEAST_CIRCLE = 8
_MOST_CIRCLE = 128
_STEPS_BY_DEGREE = 3
_LEAST_STEPS = 32
_MOST_STEPS = 1_000
_SILVER_RATIO = 2**0.5 - 1

# A circle's places are numbered: first the shared ones, and then one for each day. A crowd uses
# the numbers of its first circle, from `_OF_A_CROWD` on.
_SHARED_PLACES = 16
_PLACE_BITS = 24
_SHARED_CHOICES = 32
_OF_A_CROWD = 2 ** (_PLACE_BITS - 1)
_FAVOURITE = 0
_ATTENDANCE = 0.85
_ABOUT_AS_FAR = 0.6  # as the logarithm of a ratio


class Graph(NamedTuple):
    """A pair is tied with the product of its agents' weights (Chung and Lu), or 1 if that is more.

    Attributes:
        weights: quantiles × (within the circle, beyond it).
        extents: cumulative.
    """

    seed: int
    agents: int
    circle_size: int
    steps: Integers
    weights: Floats
    extents: Floats


class Friends(NamedTuple):
    """Agent i has `others` from `offsets[i]` to `offsets[i + 1]`."""

    offsets: Integers
    others: Integers


def circle_degrees(degrees: Floats) -> tuple[int, Floats]:
    """The size of a circle, and how many of each quantile's ties lie within it."""
    size = int(np.clip(round(_CIRCLE_BY_DEGREE * degrees.mean()), _LEAST_CIRCLE, _MOST_CIRCLE))
    return size, np.minimum(_INNER_SHARE * degrees, _KNOWN_OF_A_CIRCLE * (size - 1))


def graph_of(friendship: Friendship, agents: int, seed: int) -> Graph:
    degrees = friendship.degrees
    size, inner = circle_degrees(degrees)
    most = int(np.clip(_STEPS_BY_DEGREE * degrees.max(), _LEAST_STEPS, _MOST_STEPS))
    half = (agents - 1) // 2
    steps = 1 + np.random.default_rng(seed).choice(half, min(most, half), replace=False)
    beyond = 2 * len(steps) * max(1 - size / agents, 0)
    weights = _tie_weights(inner, min(size, agents) - 1), _tie_weights(degrees - inner, beyond)
    extents = cumulative_weights(friendship.extents)
    return Graph(seed, agents, size, np.sort(steps), np.stack(weights, axis=1), extents)


def _tie_weights(degrees: Floats, candidates: float) -> Floats:
    """Such that each quantile expects its degree, although no chance exceeds 1."""
    shares = np.minimum(degrees / max(candidates, 1), 0.95 * np.mean(degrees > 0))
    weights = shares / np.sqrt(shares.mean() + 1e-12)
    for _ in range(30):
        expected = np.minimum(np.outer(weights, weights), 1).mean(axis=1)
        weights *= np.sqrt(shares / np.maximum(expected, 1e-12))
    return weights


def friends_of(graph: Graph, ids: Integers) -> Friends:
    offsets = np.zeros(len(ids) + 1, np.int64)
    stream = new_stream()
    capacity = len(ids) * graph.circle_size
    while True:
        friends = Friends(offsets, np.empty(capacity, np.int64))
        if _list_friends(graph, ids, friends, stream) <= capacity:
            return friends._replace(others=friends.others[: offsets[-1]])
        capacity = offsets[-1]


@kernel
def _list_friends(graph: Graph, ids: Integers, into: Friends, stream: Stream) -> int:
    """Returns how many there are, and writes those that fit."""
    size, used = graph.circle_size, 0
    for index in range(len(ids)):
        agent = ids[index]
        first, own = agent - agent % size, graph.weights[_sociability(graph, agent, stream)]
        for number in range(size + 2 * len(graph.steps) if own[0] + own[1] > 0 else 0):
            is_outer, other = number >= size, first + number
            if is_outer:
                step = graph.steps[(number - size) >> 1]
                other = agent + (step if (number - size) & 1 else graph.agents - step)
                other -= graph.agents * (other >= graph.agents)
            if other == agent or other >= graph.agents or is_outer == (0 <= other - first < size):
                continue
            chance = own[int(is_outer)]
            chance *= graph.weights[_sociability(graph, other, stream), int(is_outer)]
            _open_tie(graph, agent, other, stream)
            if uniform(stream) < chance:
                if used < len(into.others):
                    into.others[used] = other
                used += 1
        into.offsets[index + 1] = used
    return used


@inlined_kernel
def _open_tie(graph: Graph, agent: int, other: int, stream: Stream) -> None:
    """The same numbers from either side. The first decides whether the tie exists."""
    open_stream(stream, graph.seed, min(agent, other) * graph.agents + max(agent, other), TIE)


@inlined_kernel
def _sociability(graph: Graph, agent: int, stream: Stream) -> int:
    """Evenly spread, so that every circle has its quiet and its sociable members."""
    return int(evenly_spread(stream, graph.seed, agent, SOCIABILITY) * len(graph.weights))


@inlined_kernel
def _home_share(graph: Graph, agent: int, stream: Stream) -> float:
    """Uniform in [0, 1) over all agents, so homes keep their weights however close circles are."""
    circle = agent // graph.circle_size
    start = evenly_spread(stream, graph.seed, circle, CIRCLE)
    open_stream(stream, graph.seed, -1, CIRCLE)
    share = (uniform(stream) + circle * _SILVER_RATIO) % 1
    extent = 0.5 ** index_at_share(graph.extents, 0, len(graph.extents) - 1, share)
    open_stream(stream, graph.seed, agent, HOME_STRATUM)
    return (start + extent * (agent % graph.circle_size + uniform(stream)) / graph.circle_size) % 1


class _Calendar(NamedTuple):
    slots_per_day: int
    hours: Floats  # cumulative
    weekdays: Floats  # with a mean of 1
    rates: Rates
    circles_a_crowd: int
    meeting_slots: int


@dataclass(frozen=True, eq=False, kw_only=True)
class SocialLives(Lives):
    friendship: Friendship
    graph: Graph

    def among(self, agents: int) -> "SocialLives":
        return replace(self, graph=graph_of(self.friendship, agents, self.seed))

    @property
    def shared_state(self) -> dict[str, Any]:
        """So that all keep their friends."""
        return {name: getattr(self.friendship, name).tolist() for name in ("degrees", "extents")}

    def with_shared_state(self, state: Mapping[str, Any]) -> "SocialLives":
        kept = {name: np.array(values, np.float64) for name, values in state.items()}
        return replace(self, friendship=self.friendship._replace(**kept))  # type: ignore[arg-type]

    def ties(self, ids: Integers) -> Integers:
        offsets, others = friends_of(self.graph, np.array(ids, np.int64))
        pairs = np.stack([np.repeat(ids, np.diff(offsets)), others], axis=1)
        return pairs[pairs[:, 0] < pairs[:, 1]]

    def homes(self, ids: Integers) -> Integers:
        homes = np.empty(len(ids), np.int64)
        _find_homes(self.graph, self.births.homes, ids, homes, new_stream())
        return homes

    def people(self, work: Work, batch: ObservedSpans) -> Records:
        people = super().people(work, batch)
        if self.friendship.rates.loyalty > 0:
            self._choose_anchors(work, people, batch)
            self._share_anchors(work, people, batch.ids)
        return people

    def _choose_anchors(self, work: Work, people: Records, batch: ObservedSpans) -> None:
        """The anchors after the second place are chosen as a life begins, so one slot is lived."""
        first = first_slots(batch)
        spans = observed_throughout(batch.ids, 0, 1)._replace(
            start_slots=first, end_slots=first + 1
        )
        unseen = Stays(*np.empty((4, len(people)), np.int64))
        plans = super().plans(work, spans, people)
        live(work, self._rules, people, spans, plans, no_pauses(), unseen)

    def _share_anchors(self, work: Work, people: Records, ids: Integers) -> None:
        """An anchor moves to the circle's most liked place that is about as far from home.

        So the agent's trips and distances still hold. The second place stays, as it may be work.
        """
        points = work.geography.table.tree.points
        homes = people["home"][:, None]
        anchors = people["anchors"]["location"]

        def from_home_m2(places: Integers) -> Floats:
            return np.sum((points[places] - points[homes]) ** 2, axis=-1)

        shared = self._places_of_circles(work, ids)
        shared_m2 = from_home_m2(shared)
        is_open = (shared != homes) & (shared_m2 <= self.reach_m2)
        has_friends = np.diff(friends_of(self.graph, ids).offsets) > 0
        for rank in range(1, MOST_ANCHORS):
            further = log_km(shared_m2) - log_km(from_home_m2(anchors[:, [rank]]))
            is_taken = (shared[:, :, None] == anchors[:, None, :]).any(axis=2)
            is_apt = is_open & ~is_taken & (np.abs(further) < _ABOUT_AS_FAR)
            is_loyal = uniforms(self.seed, ids, SOCIABILITY, rank) < self.friendship.rates.loyalty
            moves = has_friends & is_loyal & (rank < people["anchor_count"]) & is_apt.any(axis=1)
            anchors[moves, rank] = shared[moves, is_apt[moves].argmax(axis=1)]

    def _places_of_circles(self, work: Work, ids: Integers) -> Integers:
        """Agents × the shared places of their own circle, the most liked first."""
        circles, circle = np.unique(ids // self.graph.circle_size, return_inverse=True)
        places = circles[:, None] << _PLACE_BITS | np.arange(_SHARED_PLACES)
        _locate(work, self.births, self.graph, places.reshape(-1), np.zeros((), Person.dtype))
        return places[circle]

    def plans(self, work: Work, batch: ObservedSpans, people: Records) -> Plans:
        known = self.friendship
        size = len(batch.ids)
        per_day = self.clock.slots_per_day
        weekdays = known.weekdays / known.weekdays.mean()
        circles = max(-(-known.crowd_size // self.graph.circle_size), 1)
        length = min(max(known.meeting_slots, 1), per_day)
        hours = cumulative_weights(known.hours)
        calendar = _Calendar(per_day, hours, weekdays, known.rates, circles, length)
        days = (batch.end_slots - 1) // per_day - batch.start_slots // per_day + 1
        slots, keys = np.empty((2, days.sum() * length), np.int64)
        shared = np.full((size, _SHARED_CHOICES), NOWHERE)
        plans = Plans(np.zeros(size + 1, np.int64), slots, keys, shared, known.rates.sharing)
        friends = friends_of(self.graph, batch.ids)
        trips = 24 * np.exp(people["traits"]["trip_rate"].astype(np.float64))
        buffer = np.empty((2, np.diff(friends.offsets).max() + 1), np.int64)
        _plan(self.graph, calendar, batch, friends, trips, plans, buffer, new_stream())
        used = plans.offsets[-1]
        places, at = np.unique(np.concatenate([keys[:used], shared.ravel()]), return_inverse=True)
        _locate(work, self.births, self.graph, places, np.zeros((), Person.dtype))
        places = places[at]
        return plans._replace(
            slots=slots[:used], places=places[:used], shared_places=places[used:].reshape(size, -1)
        )


def social_lives(lives: Lives, friendship: Friendship) -> SocialLives:
    """Call `among` before use."""
    own = {field.name: getattr(lives, field.name) for field in fields(Lives)}
    return SocialLives(**own, friendship=friendship, graph=graph_of(friendship, 1, lives.seed))


@kernel
def _find_homes(graph: Graph, tree: Tree, ids: Integers, homes: Integers, stream: Stream) -> None:
    for index in range(len(ids)):
        homes[index] = home_at(tree, _home_share(graph, ids[index], stream))


@kernel
def _plan(
    graph: Graph,
    calendar: _Calendar,
    batch: ObservedSpans,
    friends: Friends,
    trips_a_day: Floats,
    plans: Plans,
    buffer: Integers,
    stream: Stream,
) -> None:
    """With keys in place of places. An agent goes to at most one meeting a day."""
    used, per_day = 0, calendar.slots_per_day
    for index in range(len(batch.ids)):
        agent, others = (
            batch.ids[index],
            friends.others[friends.offsets[index] : friends.offsets[index + 1]],
        )
        count = _list_circles(graph, agent, others, buffer, stream)
        circles, ties = buffer[0, :count], buffer[1, :count]
        open_stream(stream, graph.seed, agent, SOCIAL_LIFE)
        own_key = stream[0]
        for choice in range(_SHARED_CHOICES if count else 0):
            tie, number = int(uniform(stream) * len(others)), 0
            while tie >= ties[number]:
                tie, number = tie - ties[number], number + 1
            plans.shared_places[index, choice] = _key(circles[number], _shared_place(stream))
        next_day = -(2**40)
        chance_a_tie = calendar.rates.meeting * trips_a_day[index] / max(len(others), 1)
        crowd = agent // graph.circle_size // calendar.circles_a_crowd * calendar.circles_a_crowd
        for span in range(batch.offsets[index], batch.offsets[index + 1]):
            first = batch.start_slots[span] // per_day
            last = (batch.end_slots[span] - 1) // per_day
            for day in range(max(first, next_day), last + 1):
                for number in range(count + (count > 0)):
                    if number < count:
                        group = _key(circles[number], 0)
                        chance = chance_a_tie * ties[number]
                    else:
                        group = _key(crowd, _OF_A_CROWD)
                        chance = calendar.rates.gathering * trips_a_day[index]
                    slot, key = _meeting(graph, calendar, group, day, chance, stream)
                    if key == NOWHERE:
                        continue
                    open_draw(stream, own_key, day, number % 32)
                    if uniform(stream) < _ATTENDANCE:
                        for later in range(calendar.meeting_slots):
                            plans.slots[used] = slot + later
                            plans.places[used] = key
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
        _open_tie(graph, agent, other, stream)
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
    graph: Graph, calendar: _Calendar, group: int, day: int, chance: float, stream: Stream
) -> tuple[int, int]:
    """All hold their `chance` against one number, so that those who come, come together.

    `group` is the key of its first place.
    """
    number = _SHARED_PLACES + day % (_OF_A_CROWD - _SHARED_PLACES)
    open_stream(stream, graph.seed, group + number, CIRCLE_DAY)
    if uniform(stream) >= chance * calendar.weekdays[weekday_of(minute_at(day, MINUTES_PER_DAY))]:
        return 0, NOWHERE
    hour = draw_by_weight(calendar.hours, 0, 24, stream) + uniform(stream)
    slot = day * calendar.slots_per_day + int(hour * calendar.slots_per_day / 24)
    is_shared = group & _OF_A_CROWD > 0 or uniform(stream) < calendar.rates.sharing
    place = _shared_place(stream) if is_shared else number
    is_loyal = group & _OF_A_CROWD == 0 and uniform(stream) < calendar.rates.loyalty
    return slot, group + (_FAVOURITE if is_loyal else place)


@inlined_kernel
def _key(circle: int, number: int) -> int:
    return circle << _PLACE_BITS | number


@inlined_kernel
def _shared_place(stream: Stream) -> int:
    """By Zipf's law, nearly."""
    return int((_SHARED_PLACES + 1) ** uniform(stream)) - 1


@kernel
def _locate(
    whole_work: Work, births: Births, graph: Graph, keys: Integers, buffer: Records
) -> None:
    """Replaces each key by a place that a member of its circle might have as a second one."""
    work = by_reference(whole_work)
    chooser = work.chooser
    size = graph.circle_size
    host = by_reference(buffer)
    host.traits.watched = trait_at(births.people, OBSERVED, 0.0)
    for index in range(len(keys)):
        key = keys[index]
        if key != NOWHERE:
            open_stream(chooser.stream, graph.seed, key, SHARED_PLACE)
            chooser.key = chooser.stream[0]
            member = (key >> _PLACE_BITS) * size + int(uniform(chooser.stream) * size)
            host.home = home_at(births.homes, _home_share(graph, member, chooser.stream))
            host.traits.centrality = births.centrality[host.home]
            place = choose_second(work, host, np.inf, NOWHERE)
            keys[index] = host.home if place == NOWHERE else place
