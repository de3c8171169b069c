"""From counts to a geography: once for the model, and once without each fold for the fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ditras_spark.base.geometry import points_of
from ditras_spark.core.arrays import Floats
from ditras_spark.core.stays import StayArrays, arrivals_of
from ditras_spark.core.territory import Territory, territory_of
from ditras_spark.models.pooling.locations import LocationPools
from ditras_spark.models.pooling.quantiles import pooled_quantile_of_events
from ditras_spark.models.routines.fit.gathering import FOLDS, TrainingData
from ditras_spark.models.routines.geography import (
    Geography,
    areas_around,
    log_weights,
    proposal_table,
)
from ditras_spark.models.weights import (
    Sources,
    blurred,
    likeliest_blend,
    neighbour_means,
    sources_for,
)

# Added to a counted and to an expected number of users, so that thin cells say little.
_PRIOR_USERS = 2.0
_LEAST_OFFSET_M = 10.0


@dataclass(frozen=True, eq=False)
class FittedPlaces:
    locations: pd.DataFrame
    territory: Territory
    by_fold: Geography


def fit_places(data: TrainingData) -> FittedPlaces:
    assert data.diary.locations is not None
    table = data.diary.locations
    points = points_of(table)
    residents, seconds, visitors, representatives = np.moveaxis(data.by_location, 1, 0)
    means, given = neighbour_means(points), {"anywhere": np.ones(len(table))}
    if data.relevance_is_given:
        given["table"] = table["relevance"].to_numpy(np.float64)
    pools = LocationPools(points, data.least_users)
    pooled = pools.without_each_fold(visitors, representatives)
    sources = of_visits = Sources({"visitors": pooled, **blurred(pooled, means)}, given)
    columns, by_fold = {}, []
    for name, counts in (
        ("relevance", visitors),
        ("second_weight", seconds),
        ("home_weight", residents),
    ):
        if counts is not visitors:
            sources = sources_for(name, pools.without_each_fold(counts, counts), of_visits, means)
        blend = likeliest_blend(sources, counts)
        columns[name] = blend @ sources.shares() * max(counts.sum(), 1)
        if counts is not residents:
            by_fold.append([log_weights(blend @ sources.shares(fold)) for fold in range(FOLDS)])
    if "home_weight" in table:
        del columns["home_weight"]
    locations = table.assign(**columns)
    territory = territory_of(locations)
    geography = Geography(
        proposal_table(territory, _short_trip_m(data, points)),
        np.ascontiguousarray(np.moveaxis(np.array(by_fold), 0, 1)),
        1.0,
        areas_around(points, data.centres, points),
        affinities_of(data.by_areas.sum(axis=0) - data.by_areas, data.least_users).astype(
            np.float32
        ),
        affinities_of(data.by_time.sum(axis=0) - data.by_time, data.least_users).astype(np.float32),
    )
    return FittedPlaces(locations, territory, geography)


def affinities_of(users: Floats, least_users: int) -> Floats:
    """The logarithm of each count over what it would be if the last two axes were independent.

    A count of too few users is taken as 0 before anything else.
    """
    counts = np.where(users >= least_users, users, 0)
    rows, columns = counts.sum(axis=-1, keepdims=True), counts.sum(axis=-2, keepdims=True)
    expected = rows * columns / np.maximum(rows.sum(axis=-2, keepdims=True), 1)
    return np.log((counts + _PRIOR_USERS) / (expected + _PRIOR_USERS))


def _short_trip_m(data: TrainingData, points: Floats) -> float:
    """Beyond this, proposals spread evenly over the logarithm of distance."""
    lengths_m = trip_lengths_m(data.sample, points)
    user = data.sample.user[arrivals_of(data.sample)]
    return max(pooled_quantile_of_events(lengths_m, user, 0.2, data.least_users), _LEAST_OFFSET_M)


def trip_lengths_m(stays: StayArrays, points: Floats) -> Floats:
    """As straight lines."""
    trips = arrivals_of(stays)
    return np.linalg.norm(points[stays.location[trips]] - points[stays.location[trips - 1]], axis=1)
