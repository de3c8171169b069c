"""Learning friendship: degrees, distances and hours are measured, and two rates are simulated."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ditras_spark.base.model import Model
from ditras_spark.core import bins
from ditras_spark.core.arrays import Floats, Integers, Marks
from ditras_spark.core.distances import masses
from ditras_spark.core.stays import StayArrays, arrivals_of, places_of
from ditras_spark.core.threads import map_in_threads
from ditras_spark.core.ties import Likeness, TiedSample, likeness_of, meetings_in, strangers_for
from ditras_spark.core.user_measures import Positions
from ditras_spark.models.friends.graph import circle_degrees
from ditras_spark.models.friends.parameters import EXTENTS, QUANTILES, Friendship
from ditras_spark.models.friends.social_lives import social_lives
from ditras_spark.models.routines.lives import Lives, lives_of
from ditras_spark.models.simulation.population import Population, watched_like

_DISTANCES = bins.HalfOctaveBins(-2, 15)
_PAIRS_AN_EXTENT, _EXTENT_ROUNDS, _RARE_SHARE = 20_000, 300, 1e-3
# So many meetings at the hours of any outing are added to those that were seen.
_PRIOR_MEETINGS = 50
_FIRST_RATES = (0.01, 0.5)
_LEAST_RATES = (0.0001, 0.005)
# A meeting adds a trip there and one back, so this adds under 3 % even if no other trip gives way.
_MOST_RATES = (0.015, 1.0)
# Agents' outings also stand in for haunts that rank first or second, as is common in check-ins.
# So friends may exceed strangers by up to so many times what the real outings account for.
_MOST_OVERSTATED = 4
# A smaller excess is lost in the luck of a simulation, which the rates would then follow.
_LEAST_EXCESS = 0.1
# Either excess grows about as this power of the rate of sharing, and co-presence so with meetings.
_ELASTICITY = 0.8
_ROUNDS, _SLOTS_A_ROUND, _MOST_RUNS, _MOST_AGENTS, _MOST_TIES = 8, 4_000_000, 10, 2_000, 5_000


def with_friends(model: Model, sample: TiedSample, seed: int) -> Model:
    assert model.locations is not None
    lives, least_users = (
        lives_of(model, model.locations, seed, None, True),
        model.details["least_users"],
    )
    positions, users = Positions.of(model.locations), sum(one.users for one in model.classes)
    degrees = _degree_quantiles(sample.degrees, users, least_users)
    friendship = Friendship(
        degrees,
        _extents(sample, degrees, lives, positions, least_users),
        *_meeting_times(sample, lives, least_users),
        np.array(_LEAST_RATES),
    )
    friendship = _with_fitted_rates(friendship, lives, sample, least_users)
    return replace(
        model,
        parameters={**model.parameters, **friendship.arrays()},
        details={**model.details, "ties": sample.counts},
    )


def _degree_quantiles(of_tied: Integers, users: int, least_users: int) -> Floats:
    """Each is the mean of a run of at least `least_users` with ties, which keeps the mean of all.

    Users with no tie do not fill a run, since its mean would still be that of the few others.
    """
    runs = np.array_split(np.sort(of_tied), int(np.clip(len(of_tied) // least_users, 1, QUANTILES)))
    untied = np.zeros(max(users - len(of_tied), 0), np.int64)
    if len(untied) >= least_users:
        runs.insert(0, untied)
    else:
        runs[0] = np.concatenate([untied, runs[0]])
    pooled = np.repeat([run.mean() for run in runs], [len(run) for run in runs])
    totals = np.interp(
        np.linspace(0, len(pooled), QUANTILES + 1),
        np.arange(len(pooled) + 1),
        [0, *pooled.cumsum()],
    )
    return np.diff(totals) * QUANTILES / len(pooled)


def _extents(
    sample: TiedSample, degrees: Floats, lives: Lives, positions: Positions, least_users: int
) -> Floats:
    """The mixture of extents under which the real distances between homes are likeliest (EM).

    The model's homes are more even than the real ones. So each distance is weighted to be as much
    commoner among friends than among strangers as it really is.
    """
    tree, (start, *within) = (
        lives.births.homes,
        np.random.default_rng(0).random((3, _PAIRS_AN_EXTENT)),
    )

    def distances_at(extent: float) -> Floats:
        shares = ((start + extent * one) % 1 * tree.cumulative[-1] for one in within)
        ends = (tree.members[np.searchsorted(tree.cumulative, s, "right") - 1] for s in shares)
        km = positions.km_between(*map(positions.at, ends))
        return masses(bins.histogram(km, _DISTANCES)) + 1e-6

    laws = np.array([distances_at(0.5**level) for level in range(EXTENTS)])
    inner = circle_degrees(degrees)[1].sum() / degrees.sum()
    laws = inner * laws + (1 - inner) * laws[0]  # a tie beyond the circle leads anywhere

    def distances_of(pairs: Integers) -> Floats:
        cells = np.repeat(_DISTANCES.index(sample.home_distances_km(positions, pairs)), 2)
        return masses(_pooled_counts(pairs.ravel(), cells, laws.shape[1], least_users))

    friends = distances_of(sample.pairs)
    if not friends.any():  # no distance has enough users, so friends live anywhere
        return np.eye(EXTENTS)[0]
    strangers = distances_of(strangers_for(sample.pairs))
    # Where strangers are too rare to count, as within one street of a country, nothing changes.
    seen = masses(friends * (laws[0] + _RARE_SHARE) / (strangers + _RARE_SHARE))
    shares = np.full(EXTENTS, 1 / EXTENTS)
    for _ in range(_EXTENT_ROUNDS):
        shares = shares * (laws @ (seen / (shares @ laws)))
    return shares


def _meeting_times(sample: TiedSample, lives: Lives, least_users: int) -> tuple[Floats, Floats]:
    """When users join a friend on an outing, by hour and by weekday."""
    stays, clock = sample.stays, lives.clock
    trips = arrivals_of(stays)
    outings = trips[_is_outing(stays)[trips]]
    hour = (stays.start_slot + clock.monday_offset_slots) * clock.slot_minutes // 60

    def shared_counts(kept: Integers, cell: Integers, size: int) -> Floats:
        return np.maximum(_pooled_counts(stays.user[kept], cell[kept], size, least_users), 1e-3)

    joins = meetings_in(_only_outings_shared(stays), _pairs_with_separate_routines(sample))
    meetings = np.intersect1d(outings, joins)
    hours, weekdays = (
        masses(shared_counts(meetings, *by) + _PRIOR_MEETINGS * masses(shared_counts(outings, *by)))
        for by in ((hour % 24, 24), (hour // 24 % 7, 7))
    )
    return hours, weekdays


def _pooled_counts(users: Integers, cells: Integers, size: int, least_users: int) -> Integers:
    """A cell of too few different users counts as 0."""
    different = np.bincount(np.unique(users * size + cells) % size, minlength=size)
    return np.where(different >= least_users, np.bincount(cells, minlength=size), 0)


def _is_outing(stays: StayArrays) -> Marks:
    """Home and the second place belong to the routine, and any other stay is an outing."""
    places = places_of(stays)
    is_away = stays.location != places.homes[stays.user]
    return is_away & (stays.location != places.seconds[stays.user])


def _only_outings_shared(stays: StayArrays) -> StayArrays:
    """Each user's other stays move to a location that is that user's alone."""
    own_location = stays.location.max() + 1 + stays.user
    return replace(stays, location=np.where(_is_outing(stays), stays.location, own_location))


def _with_fitted_rates(
    friendship: Friendship, lives: Lives, sample: TiedSample, least_users: int
) -> Friendship:
    """Until friends exceed strangers by the target. The last rounds are averaged."""
    target = _target_excess(sample, least_users)
    friendship = friendship._replace(rates=np.where(target > 0, _FIRST_RATES, _LEAST_RATES))
    if not target.any():
        return friendship
    stays = sample.stays.only(sample.stays.user < _MOST_AGENTS)
    watched, slots = watched_like(stays), (stays.end_slot - stays.start_slot).sum()
    runs, history = int(np.clip(_SLOTS_A_ROUND // slots, 2, _MOST_RUNS)), []
    for round_ in range(_ROUNDS):
        # Other seeds keep these agents' luck apart from that of any agent generated later.
        seeds = (2**62 + round_ * runs + run for run in range(runs))
        found = map_in_threads(
            lambda seed, tried=friendship: _simulated(replace(lives, seed=seed), tried, watched),  # type: ignore[misc]
            seeds,
        )
        shortfalls = target / np.maximum(_excess(found), _LEAST_EXCESS / 4)
        history.append(_next_rates(friendship.rates, shortfalls))
        friendship = friendship._replace(rates=history[-1])
    return friendship._replace(rates=np.exp(np.log(history[_ROUNDS // 2 :]).mean(axis=0)))


def _target_excess(sample: TiedSample, least_users: int) -> Floats:
    """The real excess, as far as outings can account for it, since both rates act on outings.

    Colleagues and housemates are far more alike than any outings could make them. Their routines
    explain that, and their lunches and local shops too, so they count as no closer than strangers.
    """
    outings = _only_outings_shared(sample.stays)
    pairs = _pairs_with_separate_routines(sample)
    sharing = pairs[_have_a_common_place(outings, pairs)]
    meeting = outings.user[meetings_in(outings, pairs)]
    has_enough_users = [len(np.unique(users)) >= least_users for users in (sharing, meeting)]
    if not any(has_enough_users):
        return np.zeros(2)
    on_outings = _excess([likeness_of(outings, pairs)]) * len(pairs) / len(sample.pairs)
    anywhere = _excess([likeness_of(sample.stays, sample.pairs)])
    target = np.minimum(anywhere, _MOST_OVERSTATED * on_outings)
    return np.where(target >= _LEAST_EXCESS, target, 0.0) * has_enough_users


def _pairs_with_separate_routines(sample: TiedSample) -> Integers:
    """Neither one's home or second place is the other's home or second place."""
    routines = sample.stays.only(~_is_outing(sample.stays))
    return sample.pairs[~_have_a_common_place(routines, sample.pairs)]


def _have_a_common_place(stays: StayArrays, pairs: Integers) -> Marks:
    visits = csr_array((np.ones(len(stays.user)), (stays.user, stays.location)))
    return (visits[pairs[:, 0]] * visits[pairs[:, 1]]).sum(axis=1) > 0


def _next_rates(rates: Floats, shortfalls: Floats) -> Floats:
    """Shared places answer for similarity, and meetings for the co-presence that is then left."""
    of_similarity, of_co_presence = np.clip(shortfalls, 1 / 4, 4) ** (1 / _ELASTICITY)
    sharing = np.clip(rates[1] * of_similarity, _LEAST_RATES[1], _MOST_RATES[1])
    meeting = rates[0] * np.clip(of_co_presence * rates[1] / sharing, 1 / 4, 4)
    return np.array([np.clip(meeting, _LEAST_RATES[0], _MOST_RATES[0]), sharing])


def _simulated(lives: Lives, friendship: Friendship, watched: Population) -> Likeness:
    social = social_lives(lives, friendship).among(len(watched.ids))
    ties = np.random.default_rng(0).permutation(social.ties(watched.ids))[:_MOST_TIES]
    if not len(ties):
        return Likeness(*np.zeros((2, 2)))
    return likeness_of(social.stay_arrays(watched), ties)


def _excess(found: list[Likeness]) -> Floats:
    """By how much friends' similarity and co-presence exceed strangers', as a share of those."""
    friends, strangers = np.nansum(found, axis=0).T
    return friends / np.maximum(strangers, 1e-9) - 1
