"""Learning friendship: degrees, distances and hours are measured, and two rates are simulated."""

from dataclasses import replace

import numpy as np

from ditras_spark.base.model import Model
from ditras_spark.core import bins
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.distances import masses
from ditras_spark.core.stays import arrivals_of, places_of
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
_FIRST_RATES, _LEAST_RATES, _MOST_RATES = (0.03, 0.5), (0.005, 0.005), (0.8, 1.0)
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
        _extents(sample, degrees, lives, positions),
        *_meeting_times(sample, lives, least_users),
        np.array(_FIRST_RATES),
    )
    friendship = _with_fitted_rates(friendship, lives, sample)
    return replace(
        model,
        parameters={**model.parameters, **friendship.arrays()},
        details={**model.details, "ties": sample.counts},
    )


def _degree_quantiles(of_tied: Integers, users: int, least_users: int) -> Floats:
    """Each is the mean of a run of at least `least_users`, which keeps the mean of all."""
    ordered = np.sort(np.pad(of_tied, (max(users - len(of_tied), 0), 0)))
    runs = np.array_split(ordered, int(np.clip(len(ordered) // least_users, 1, QUANTILES)))
    pooled = np.repeat([run.mean() for run in runs], [len(run) for run in runs])
    totals = np.interp(
        np.linspace(0, len(pooled), QUANTILES + 1),
        np.arange(len(pooled) + 1),
        [0, *pooled.cumsum()],
    )
    return np.diff(totals) * QUANTILES / len(pooled)


def _extents(sample: TiedSample, degrees: Floats, lives: Lives, positions: Positions) -> Floats:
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
    friends, strangers = (
        masses(bins.histogram(sample.home_distances_km(positions, pairs), _DISTANCES))
        for pairs in (sample.pairs, strangers_for(sample.pairs))
    )
    # Where strangers are too rare to count, as within one street of a country, nothing changes.
    seen = masses(friends * (laws[0] + _RARE_SHARE) / (strangers + _RARE_SHARE))
    shares = np.full(EXTENTS, 1 / EXTENTS)
    for _ in range(_EXTENT_ROUNDS):
        shares = shares * (laws @ (seen / (shares @ laws)))
    return shares


def _meeting_times(sample: TiedSample, lives: Lives, least_users: int) -> tuple[Floats, Floats]:
    """When users join a friend away from home, by hour and by weekday."""
    stays, clock = sample.stays, lives.clock
    trips = arrivals_of(stays)
    outings = trips[stays.location[trips] != places_of(stays).homes[stays.user[trips]]]
    hour = (stays.start_slot + clock.monday_offset_slots) * clock.slot_minutes // 60

    def shared_counts(kept: Integers, cell: Integers, size: int) -> Floats:
        users = np.bincount(np.unique(stays.user[kept] * size + cell[kept]) % size, minlength=size)
        return np.where(users >= least_users, np.bincount(cell[kept], minlength=size), 1e-3)

    meetings = np.intersect1d(outings, meetings_in(stays, sample.pairs))
    hours, weekdays = (
        masses(shared_counts(meetings, *by) + _PRIOR_MEETINGS * masses(shared_counts(outings, *by)))
        for by in ((hour % 24, 24), (hour // 24 % 7, 7))
    )
    return hours, weekdays


def _with_fitted_rates(friendship: Friendship, lives: Lives, sample: TiedSample) -> Friendship:
    """Until friends exceed strangers as the real ones do. The last rounds are averaged."""
    target = np.maximum(_excess([likeness_of(sample.stays, sample.pairs)]), 1e-3)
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
        history.append(
            _next_rates(friendship.rates, target / np.maximum(_excess(found), target / 4))
        )
        friendship = friendship._replace(rates=history[-1])
    return friendship._replace(rates=np.exp(np.log(history[_ROUNDS // 2 :]).mean(axis=0)))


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
