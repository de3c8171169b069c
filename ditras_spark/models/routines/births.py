"""Birth: an agent gets a home, a second place, traits that suit those, and its anchors."""

import math
from typing import Any, NamedTuple

import numpy as np

from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.coverage import WEEK_HOURS
from ditras_spark.core.gravity_tree import NOWHERE, Tree, straight_m2
from ditras_spark.core.jit import formula, inlined_subroutine, kernel, subroutine
from ditras_spark.core.purposes import Habit, is_work
from ditras_spark.core.random import (
    HOME_STRATUM,
    LIFE,
    Stream,
    evenly_spread,
    index_at_share,
    new_stream,
    open_draw,
    open_stream,
    uniform,
)
from ditras_spark.models.routines.choices import (
    EMPLOYMENT_DRAW,
    HOME_DRAW,
    TRAITS_DRAW,
    Options,
    Work,
)
from ditras_spark.models.routines.inputs import TO_SECOND
from ditras_spark.models.routines.jobs import Jobs, Offers, best_job, note_offers, offer_jobs
from ditras_spark.models.routines.memory import describe_anchor
from ditras_spark.models.routines.mixture import (
    Mixture,
    any_score,
    draw_traits,
    new_trait_buffer,
    trait_at,
    with_shares,
)
from ditras_spark.models.routines.network import Floats32
from ditras_spark.models.routines.step import Rules, chosen_location, offer_seconds
from ditras_spark.models.routines.structs import Records, by_reference, first_of
from ditras_spark.models.routines.traces import DAY_STARTS_AT_HOUR, MOST_ANCHORS, log_km
from ditras_spark.models.routines.traits import (
    ANCHOR_TRAITS,
    DAY_WORK,
    EMPLOYMENTS,
    GIVEN,
    GIVEN_OF_AN_ANCHOR,
    HAS_NO_WORK,
    MIDDAY_HOUR,
    NOT_WORK,
    OTHER_WORK,
    TRAITS,
    UNSETTLED,
    WORKS,
    Person,
)
from ditras_spark.models.routines.vectors import LANES

# Homes are a stratified sample: each part of the map gets its share of even a few hundred agents,
# while single locations still vary by chance, as real ones do.
_STRATA = 32
# A model with balancing factors has so many users that its single locations are to be trusted.
_STRATA_OF_MANY_USERS = 1024
_ANY_USE = -1
_TRAIT_COUNT = len(TRAITS)
_ANCHOR_TRAIT_COUNT = len(ANCHOR_TRAITS)
_GIVEN = len(GIVEN)
_GIVEN_OF_AN_ANCHOR = len(GIVEN_OF_AN_ANCHOR)
_SECOND_KM = TRAITS.index("second_km")
OBSERVED = TRAITS.index("watched")
# For traits that suit a settled employment: so many in the own group, and as many among everyone.
_TRIES_FOR_EMPLOYMENT = 32
_TRIES_FOR_A_USE = 24

# Traits are drawn in their order, and so many tell whether a person works.
_TRAITS_OF_WORK = 1 + max(map(TRAITS.index, ("anchors", "second_stay", "second_days")))

# Steps of the logarithm of km, from 50 m to 3,000 km.
DISTANCE_STEPS = 56
_STEP_LOG_KM = 0.2
_NEAREST_LOG_KM = -3.0
_DRAWS_A_GROUP = 10_000
_LEAST_SHARE_OF_A_STEP = 1e-4


class Births(NamedTuple):
    homes: Tree  # which keeps neighbours together
    centrality: Floats
    people: Mixture
    anchors: Mixture
    shares: Floats  # groups × components of `people`
    tilts: Floats  # from `distance_tilts`
    jobs: Jobs
    # The rest is from the model's `Balance`, and is empty if it has none.
    log_factors: Floats32  # `USES` × locations
    use_tilts: Floats
    use_chances: Floats


class SecondOffers(NamedTuple):
    """The last three are people × `MOST_OPTIONS`. A weight of 0 is no offer."""

    groups: Integers
    employments: Integers
    uses: Integers
    locations: Integers
    distance_steps: Integers
    weights: Floats32


@inlined_subroutine
def home_at(homes: Tree, share: float) -> int:
    """Near shares of all homes, in [0, 1), are near on the map."""
    return np.int64(homes.members[index_at_share(homes.cumulative, 0, len(homes.members), share)])  # type: ignore[return-value]


@kernel
def give_birth(
    whole_work: Work,
    all_births: Births,
    rules: Rules,
    seed: int,
    ids: Integers,
    people: Records,
    buffer: Floats,
    is_whole: bool,
) -> None:
    """`people` come with their group, their employment and the hours that they are observed.

    Their home and their second place are `NOWHERE` unless they are known. Unless it `is_whole`,
    birth ends with the traits that tell whether the second place is work.
    """
    work = by_reference(whole_work)
    births = by_reference(all_births)
    stream = work.chooser.stream
    for number in range(len(ids)):
        person = by_reference(people)[number]
        own = person.traits
        use = _begin(work, births, rules, seed, ids[number], person, buffer)
        second = _second_place(work, births, person, use, rules.reach_m2)
        there = person.home if second == NOWHERE else second
        own.second_km = log_km(straight_m2(births.homes.points, person.home, there))
        count = _TRAIT_COUNT if is_whole else _TRAITS_OF_WORK
        _draw_own_traits(births, person, use, count, buffer, stream)
        own.anchors = 0 if second == NOWHERE else min(max(round(own.anchors), 0), MOST_ANCHORS)
        person.anchor_count = int(own.anchors)
        person.anchors[0].location = second if person.anchor_count else NOWHERE
        for rank in range(1, person.anchor_count if is_whole else 0):
            anchor = person.anchors[rank]
            anchor.location = NOWHERE
            describe_anchor(person, rank)
            open_draw(stream, person.key, rank, TRAITS_DRAW)
            traits = first_of(anchor.traits.values, _ANCHOR_TRAIT_COUNT)
            draw_traits(births.anchors, _GIVEN_OF_AN_ANCHOR, traits, buffer, stream)


@kernel
def list_job_offers(
    whole_work: Work,
    all_births: Births,
    rules: Rules,
    seed: int,
    ids: Integers,
    people: Records,
    buffer: Floats,
    offers: Offers,
) -> None:
    """What each worker among these `people` would choose from at birth."""
    work = by_reference(whole_work)
    births = by_reference(all_births)
    for number in range(len(ids)):
        person = by_reference(people)[number]
        use = _begin(work, births, rules, seed, ids[number], person, buffer)
        if person.employment == WORKS and person.anchors[0].location == NOWHERE:
            usual = _weigh_jobs(work, births, person, use, rules.reach_m2)
            note_offers(work.chooser, births.jobs, usual, offers, number)


@kernel
def list_second_offers(
    whole_work: Work,
    all_births: Births,
    rules: Rules,
    seed: int,
    ids: Integers,
    people: Records,
    buffer: Floats,
    offers: SecondOffers,
) -> None:
    """What each of these `people` would choose a second place from."""
    work = by_reference(whole_work)
    births = by_reference(all_births)
    options = work.chooser.others
    for number in range(len(ids)):
        person = by_reference(people)[number]
        use = _begin(work, births, rules, seed, ids[number], person, buffer)
        _second_place(work, births, person, use, rules.reach_m2)
        offers.groups[number] = person.group
        offers.employments[number] = person.employment
        offers.uses[number] = use
        for option in range(options.count):
            offers.locations[number, option] = options.locations[option]
            offers.distance_steps[number, option] = _step_of(options, option)
            offers.weights[number, option] = options.weights[option]


@subroutine
def _begin(
    work: Work, births: Births, rules: Rules, seed: int, agent: int, person: Person, buffer: Floats
) -> int:
    """All that comes before the second place. None of it depends on where the jobs are.

    Returns the use of that place, or `_ANY_USE` if it is left to the traits.
    """
    chooser = work.chooser
    stream = chooser.stream
    own = person.traits
    stratum = evenly_spread(stream, seed, agent, HOME_STRATUM)
    open_stream(stream, seed, agent, LIFE)
    person.key = chooser.key = stream[0]
    open_draw(stream, person.key, 0, HOME_DRAW)
    is_balanced = len(births.log_factors) > 0
    share = (stratum + uniform(stream) / (_STRATA_OF_MANY_USERS if is_balanced else _STRATA)) % 1
    if person.home == NOWHERE:
        person.home = home_at(births.homes, share)
    if not rules.is_like:  # then the run's length says nothing of the kind of person
        own.watched = _usually_observed(births.people, stream)
    own.centrality = births.centrality[person.home]
    if not is_balanced and (person.employment != UNSETTLED or not len(births.jobs.prices)):
        return _ANY_USE
    mixture = by_reference(with_shares(births.people, births.shares[person.group]))
    for moment in range(_TRIES_FOR_EMPLOYMENT):
        open_draw(stream, person.key, moment, EMPLOYMENT_DRAW)
        draw_traits(mixture, _SECOND_KM, first_of(own.values, _TRAITS_OF_WORK), buffer, stream)
        is_kept = not is_balanced or uniform(stream) < births.use_chances[_use_of(own)]
        if is_kept and person.employment in (UNSETTLED, _employment_of(own)):
            person.employment = _employment_of(own)
            return _use_of(own) if is_balanced else _ANY_USE
    return DAY_WORK if person.employment == WORKS else NOT_WORK


@inlined_subroutine
def _second_place(work: Work, births: Births, person: Person, use: int, reach_m2: float) -> int:
    chooser = work.chooser
    if person.anchors[0].location != NOWHERE:
        return person.anchors[0].location
    if len(births.jobs.prices) and person.employment == WORKS:
        return best_job(chooser, births.jobs, _weigh_jobs(work, births, person, use, reach_m2))
    offer_seconds(work, person, reach_m2, NOWHERE)
    return _weighed_second(work, births, person, use)


@subroutine
def _weigh_jobs(work: Work, births: Births, person: Person, use: int, reach_m2: float) -> int:
    """Leaves the weights in `chooser.others`, and returns what `offer_jobs` does."""
    usual = offer_jobs(work, births.jobs, person, reach_m2)
    _weighed_second(work, births, person, use)
    return usual


@subroutine
def _weighed_second(work: Work, births: Births, person: Person, use: int) -> int:
    options = work.chooser.others
    _tilt_by_distance(options, births.tilts[person.group, person.employment])
    if use != _ANY_USE:
        _tilt_by_distance(options, births.use_tilts[use])
        for option in range(options.count):
            options.offsets[option] += births.log_factors[use, options.locations[option]]
    return chosen_location(work, TO_SECOND, 0)


@inlined_subroutine
def _draw_own_traits(
    births: Births, person: Person, use: int, count: int, buffer: Floats, stream: Stream
) -> None:
    """The first so many. They suit the person's employment, and if they can the `use` too."""
    own = person.traits
    mixture = by_reference(with_shares(births.people, births.shares[person.group]))
    moment = 0  # it counts down, since the anchors' ranks count up
    while person.employment != UNSETTLED and moment > -2 * _TRIES_FOR_EMPLOYMENT:
        open_draw(stream, person.key, moment, TRAITS_DRAW)
        draw_traits(mixture, _GIVEN, first_of(own.values, _TRAITS_OF_WORK), buffer, stream)
        suits_use = use in (_ANY_USE, _use_of(own)) or moment <= -_TRIES_FOR_A_USE
        if _employment_of(own) == person.employment and suits_use:
            break
        moment -= 1
        if moment == -_TRIES_FOR_EMPLOYMENT:
            mixture = births.people
    open_draw(stream, person.key, moment, TRAITS_DRAW)
    draw_traits(mixture, _GIVEN, first_of(own.values, count), buffer, stream)
    if person.employment == HAS_NO_WORK and _employment_of(own) == WORKS:  # as everyone does
        own.anchors = 0


@inlined_subroutine
def _usually_observed(people: Mixture, stream: Stream) -> float:
    """That of a random user, where one who was observed for less than a week counts for less.

    A few hours around some records overstate anyone's rate of trips.
    """
    enough = min(math.log(WEEK_HOURS), people.quantiles[OBSERVED, -1])
    for _ in range(100):
        observed = trait_at(people, OBSERVED, any_score(people, OBSERVED, stream))
        if uniform(stream) < math.exp(observed - enough):
            break
    return observed


@inlined_subroutine
def _employment_of(traits: Any) -> int:
    habit = Habit(math.exp(np.float64(traits.second_stay)), traits.second_days)  # type: ignore[arg-type]
    return WORKS if round(traits.anchors) > 0 and is_work(habit) else HAS_NO_WORK


@inlined_subroutine
def _use_of(traits: Any) -> int:
    if _employment_of(traits) == HAS_NO_WORK:
        return NOT_WORK
    hours_to_midday = MIDDAY_HOUR + 0.5 - DAY_STARTS_AT_HOUR - traits.second_hour
    return DAY_WORK if 0 <= hours_to_midday < math.exp(traits.second_stay) else OTHER_WORK


def distance_shares(people: Mixture, shares: Floats) -> Floats:
    """Groups × employments × steps of distance: how far the traits put the second place."""
    counts = np.zeros((len(shares), len(EMPLOYMENTS), DISTANCE_STEPS))
    for own_shares, own_counts in zip(shares, counts, strict=True):
        group = people._replace(shares=own_shares)
        _count_distances(
            group, np.zeros((), Person.dtype), new_trait_buffer(people), new_stream(), own_counts
        )
    return counts / np.maximum(counts.sum(axis=2, keepdims=True), 1)


def distance_tilts(by_step: Floats, shares: Floats) -> Floats:
    """From `distance_shares`: the logarithm of each one over everyone's.

    The choice of a second place was fitted on everyone. By Bayes' rule, adding these to its scores
    gives the choice of a pupil, say, or of a worker.
    """
    steps = np.arange(DISTANCE_STEPS)
    own = by_step @ np.exp(-0.5 * (steps - steps[:, None]) ** 2)
    own /= np.maximum(own.sum(axis=2, keepdims=True), 1e-300)
    everyone = shares.sum(axis=1) / shares.sum() @ own[:, UNSETTLED]
    return np.log((own + _LEAST_SHARE_OF_A_STEP) / (everyone + _LEAST_SHARE_OF_A_STEP))


@inlined_subroutine
def _tilt_by_distance(options: Options, tilts: Floats) -> None:
    for option in range(options.count):
        options.offsets[option] += tilts[_step_of(options, option)]


@inlined_subroutine
def _step_of(options: Options, option: int) -> int:
    return distance_step(options.inputs[option // LANES].second.km[option % LANES])


@formula
def distance_step(log_km: Any) -> Any:
    step = (log_km - _NEAREST_LOG_KM) / _STEP_LOG_KM
    return np.int64(np.minimum(np.maximum(step, 0), DISTANCE_STEPS - 1))


@kernel
def _count_distances(
    group: Mixture, person: Records, buffer: Floats, stream: Stream, counts: Floats
) -> None:
    own = by_reference(person).traits
    for _ in range(_DRAWS_A_GROUP):
        draw_traits(by_reference(group), 0, first_of(own.values, _TRAITS_OF_WORK), buffer, stream)
        counts[UNSETTLED, distance_step(own.second_km)] += 1
        counts[_employment_of(own), distance_step(own.second_km)] += 1
