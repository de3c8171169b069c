"""The passes over the dataset, and the geography that follows from their counts."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ditras_spark.base.geometry import points_of
from ditras_spark.base.model import Model
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Counts, Floats, Integers, occurrences
from ditras_spark.core.samples import SampleLimits
from ditras_spark.core.stays import Places, StayArrays, arrivals_of
from ditras_spark.core.territory import median_cuts, territory_of
from ditras_spark.core.users import Users
from ditras_spark.models.fitting import (
    Sources,
    blurred,
    likeliest_blend,
    neighbour_means,
    sources_for,
)
from ditras_spark.models.options import LearnOptions
from ditras_spark.models.privacy.pooled_diary import DiaryAxes, count_pooled_diary
from ditras_spark.models.privacy.pooling import (
    Release,
    Visitors,
    representative_places,
    sample_to_pool,
    users_to_pool,
)
from ditras_spark.models.routines.fit.balancing import SecondPlaces
from ditras_spark.models.routines.fit.estimator import FittedGeography
from ditras_spark.models.routines.fit.windows import as_observed
from ditras_spark.models.routines.geography import (
    SECONDS,
    TRIPS,
    VISITS,
    Geography,
    areas_around,
    log_weights,
    neighbours_of,
    proposal_table,
)
from ditras_spark.models.routines.network import Floats32
from ditras_spark.models.routines.traces import (
    TIMES_OF_WEEK,
    minute_at,
    places_home_first,
    time_of_week,
)
from ditras_spark.models.routines.traits import USES

# A user's choices are explained by the counts of the other folds, or each would explain itself.
_FOLDS = 10
_SAMPLE_LIMITS = SampleLimits(users=20_000, stays=2_000_000, slots=20_000_000)
_AREAS_BY_ROOT_OF_USERS = 1.3
_MOST_AREAS = 100

# Added to a counted and to an expected number of users, so that thin cells say little.
_PRIOR_USERS = 2.0
LEAST_OFFSET_M = 10.0
SHORT_TRIPS_SHARE = 0.2
# From so many users on a location's own count begins to replace the blend, and then has done so.
_TRUSTED_USERS = (10, 40)
_VARIANCES = np.geomspace(0.02, 5, 25)


@dataclass(frozen=True, eq=False)
class TrainingData:
    """All but the sample comes from all users. A user counts once in a cell, however busy.

    Attributes:
        diary: the pooled diary of the same users, since every stored model has one.
        sample: with traces that were cut at fixed times filled to their windows.
        keys: the `sample_keys` of its users.
        visits: the sample's places away from home.
        by_location: folds × (residents, those whose second place it is, visitors, and visitors
            with each user at one location alone) × locations.
        seconds_by_use: `USES` × locations.
        by_areas: folds × kinds of affinity × areas × areas.
        by_time: folds × areas × times of the week.
        relevance_is_given: false if relevance only counts these same users' records.
    """

    diary: Model
    release: Release
    sample: StayArrays
    keys: Integers
    folds: Integers
    visits: Visitors
    centres: Integers
    by_location: Floats
    seconds_by_use: Floats
    by_areas: Floats
    by_time: Floats
    relevance_is_given: bool


def gather(users: Users, options: LearnOptions) -> TrainingData:
    users, drawn = users_to_pool(users, options)
    clock = users.clock
    period = options.period or "week"
    points = points_of(users.locations)
    chosen, sample = sample_to_pool(users, drawn, options, _SAMPLE_LIMITS)
    release = Release(options.least_users_among(len(drawn)))
    folds = chosen["key"].to_numpy() % _FOLDS
    places = places_home_first(sample, clock)
    away = places.rank > 0
    visits = Visitors(places.user[away], places.location[away], folds[places.user[away]])
    centres = _area_centres(places, points, release)
    area = areas_around(points, centres, points)
    areas = len(centres)
    count = partial(_count_users, area=area, areas=areas, clock=clock)
    diary, counted = count_pooled_diary(users, drawn, DiaryAxes(clock, period, 1), options, count)

    def by_fold(name: str, *shape: int) -> Floats:
        cells = counted[name].dense(_FOLDS * math.prod(shape))
        return cells.reshape(_FOLDS, *shape).astype(np.float64)

    by_use = counted["uses"].dense(len(USES) * len(points)).astype(np.float64)
    return TrainingData(
        diary=diary,
        release=release,
        sample=as_observed(sample, clock, users.details.get("settings") or {}),
        keys=chosen["key"].to_numpy(),
        folds=folds,
        visits=visits,
        centres=centres,
        by_location=by_fold("location", 4, len(points)),
        seconds_by_use=by_use.reshape(len(USES), -1),
        by_areas=by_fold("areas", 3, areas, areas),
        by_time=by_fold("time", areas, TIMES_OF_WEEK),
        relevance_is_given=users.details.get("relevance_source") != "records",
    )


def _area_centres(places: Places, points: Floats, release: Release) -> Integers:
    """Areas have about equally many visitors, and more users allow more of them."""
    users = np.bincount(places.location, minlength=len(points)).astype(np.float64)
    residents = np.bincount(places.homes, minlength=len(points)).astype(np.float64)
    visits = Visitors(places.user, places.location, np.zeros_like(places.user))
    visitors = release.location_pools(points).pooled(users, residents, visits) + 1e-9
    return centres_of(points, visitors, int(_AREAS_BY_ROOT_OF_USERS * residents.sum() ** 0.5))


def centres_of(points: Floats, visitors: Floats, areas: int) -> Integers:
    from scipy.spatial import KDTree

    zone = median_cuts(points, visitors, min(areas, _MOST_AREAS)).of(points)
    middles = [
        np.bincount(zone, visitors * axis) / np.bincount(zone, visitors) for axis in points.T
    ]
    return np.unique(KDTree(points).query(np.transpose(middles))[1])


class UserCells(NamedTuple):
    """Cells, each with a user who has it. A user may have one several times."""

    user: Integers
    cell: Integers


def area_cells(
    stays: StayArrays, places: Places, area: Integers, areas: int, clock: Clock
) -> tuple[dict[int, UserCells], UserCells]:
    """Pairs of areas by their kind of affinity, and areas × times of the week."""
    trips = arrivals_of(stays)
    outings = trips[stays.location[trips] != places.homes[stays.user[trips]]]
    user_out = stays.user[outings]
    there = area[stays.location[outings]]
    from_home = area[places.homes[places.user]] * areas + area[places.location]
    is_away = places.rank > 0
    is_second = places.rank == 1
    pairs = {
        VISITS: UserCells(places.user[is_away], from_home[is_away]),
        TRIPS: UserCells(user_out, area[stays.location[outings - 1]] * areas + there),
        SECONDS: UserCells(places.user[is_second], from_home[is_second]),
    }
    minute = minute_at(stays.start_slot[outings], clock.slot_minutes)
    return pairs, UserCells(user_out, there * TIMES_OF_WEEK + time_of_week(minute))


def _count_users(
    stays: StayArrays, _: Places, keys: Integers, area: Integers, areas: int, clock: Clock
) -> dict[str, Counts]:
    places = places_home_first(stays, clock)
    fold = keys % _FOLDS
    away = places.rank > 0
    roles = ~away, places.rank == 1, away, representative_places(places, keys)
    by_location = [
        ((fold[places.user] * len(roles) + role) * len(area) + places.location)[kept]
        for role, kept in enumerate(roles)
    ]

    def once_a_user(who: Integers, cells: Integers, size: int) -> Integers:
        pairs = occurrences(who * size + cells).cells
        return fold[pairs // size] * size + pairs % size

    pairs_of_areas, times = area_cells(stays, places, area, areas, clock)
    by_areas = [
        once_a_user(who, kind * areas**2 + pair, 3 * areas**2)
        for kind, (who, pair) in pairs_of_areas.items()
    ]
    seconds = SecondPlaces.of(stays, places.homes, clock)
    cells = {
        "location": np.concatenate(by_location),
        "uses": seconds.use * len(area) + seconds.location,
        "areas": np.concatenate(by_areas),
        "time": once_a_user(*times, areas * TIMES_OF_WEEK),
    }
    return {name: occurrences(values) for name, values in cells.items()}


def fit_places(data: TrainingData) -> FittedGeography:
    assert data.diary.locations is not None
    table = data.diary.locations
    points = points_of(table)
    residents, seconds, visitors, representatives = np.moveaxis(data.by_location, 1, 0)
    means = neighbour_means(points)
    given = {"anywhere": np.ones(len(table))}
    if data.relevance_is_given:
        given["table"] = table["relevance"].to_numpy(np.float64)
    pools = data.release.location_pools(points)
    pooled = pools.without_each_fold(visitors, representatives, data.visits)
    sources = of_visits = Sources({"visitors": pooled, **blurred(pooled, means)}, given)
    columns = {}
    by_fold = {}
    for name, counts in (
        ("relevance", visitors),
        ("second_weight", seconds),
        ("home_weight", residents),
    ):
        if counts is not visitors:
            sources = sources_for(name, pools.without_each_fold(counts, counts), of_visits, means)
        blend = likeliest_blend(sources, counts)
        own = sources.counted["visitors" if counts is visitors else name]
        columns[name] = _own_where_many(blend @ sources.shares(), own[-1]) * max(counts.sum(), 1)
        if counts is not residents:
            shares = (_own_where_many(blend @ sources.shares(f), own[f]) for f in range(_FOLDS))
            by_fold[name] = np.array([*map(log_weights, shares)])
    if "home_weight" in table:
        del columns["home_weight"]
    locations = table.assign(**columns)
    territory = territory_of(locations)

    def without_own_fold(counts: Floats) -> Floats32:
        return affinities_of(counts.sum(axis=0) - counts, data.release).astype(np.float32)

    proposals = proposal_table(territory, territory.relevance, _short_trip_m(data, points))
    geography = Geography(
        table=proposals,
        neighbours=neighbours_of(proposals),
        factors=np.ones(len(table)),
        log_relevance=by_fold["relevance"],
        log_second_weight=by_fold["second_weight"],
        has_areas=1.0,
        area=areas_around(points, data.centres, points),
        affinities=without_own_fold(data.by_areas),
        rhythms=without_own_fold(data.by_time),
    )
    return FittedGeography(
        locations=locations,
        by_fold=geography,
        centres=data.centres,
        affinities=affinities_of(data.by_areas.sum(axis=0), data.release),
        rhythms=affinities_of(data.by_time.sum(axis=0), data.release),
        unevenness=_unevenness(territory.relevance, visitors.sum(axis=0), data.release),
        thin_below=data.release.least_users,
        seconds_by_use=np.array([pools.pooled(users, users) for users in data.seconds_by_use]),
    )


def _own_where_many(blended: Floats, pooled: Floats) -> Floats:
    """Shares. The blend suits a typical location, and would flatten the busy ones."""
    users = max(pooled.sum(), 1)
    trust = np.interp(np.maximum(pooled, blended * users), _TRUSTED_USERS, (0, 1))
    shares = (1 - trust) * blended + trust * (pooled + _PRIOR_USERS * blended) / users
    return shares / max(shares.sum(), 1e-300)


def _unevenness(relevance: Floats, visitors: Floats, release: Release) -> float:
    """The variance of gamma factors under which as many pooled locations are visited as were."""
    is_thin = relevance < release.least_users
    expected = relevance[is_thin]
    visited = release.users(np.array(np.count_nonzero(visitors[is_thin]), np.float64))
    if release.least_users == 1 or not visited or not release.users(visitors[is_thin].sum()):
        return 0.0
    found = [np.sum(1 - (1 + expected * variance) ** (-1 / variance)) for variance in _VARIANCES]
    return float(_VARIANCES[np.abs(np.array(found) - visited).argmin()])


def affinities_of(users: Floats, release: Release) -> Floats:
    return log_excess(release.users(users), _PRIOR_USERS)


def log_excess(counts: Floats, prior_users: float) -> Floats:
    """The logarithm of each count over what it would be if the last two axes were independent."""
    rows = counts.sum(axis=-1, keepdims=True)
    columns = counts.sum(axis=-2, keepdims=True)
    expected = rows * columns / np.maximum(rows.sum(axis=-2, keepdims=True), 1)
    return np.log((counts + prior_users) / (expected + prior_users))


def _short_trip_m(data: TrainingData, points: Floats) -> float:
    """Beyond this, proposals spread evenly over the logarithm of distance."""
    lengths_m = trip_lengths_m(data.sample, points)
    user = data.sample.user[arrivals_of(data.sample)]
    return max(data.release.quantile_of_events(lengths_m, user, SHORT_TRIPS_SHARE), LEAST_OFFSET_M)


def trip_lengths_m(stays: StayArrays, points: Floats) -> Floats:
    """As straight lines."""
    trips = arrivals_of(stays)
    return np.linalg.norm(points[stays.location[trips]] - points[stays.location[trips - 1]], axis=1)
