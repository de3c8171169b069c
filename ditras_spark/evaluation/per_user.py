"""The measures as lazy DataFrames, for analyses of your own. Their rows describe individuals."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.schemas import WALL_TIME, id_array
from ditras_spark.base.slot_columns import wall_seconds
from ditras_spark.core.arrays import Integers, expanded
from ditras_spark.core.counts import occurrences
from ditras_spark.core.stays import Places, StayArrays, arrivals_of, places_of
from ditras_spark.core.user_measures import (
    Positions,
    days_with_trips,
    entropies,
    hours_of_day,
    observed_days,
    radii_of_gyration_km,
    trip_distances_km,
)
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.datasets import frame_of, users_of


def trips(dataset: Dataset) -> DataFrame:
    """`user_id`, `origin_id`, `destination_id`, `time` and `distance_km` of each move.

    Two stays are a trip apart only if the first ends where the second starts, at `time`.
    """
    ids, positions, clock = (
        id_array(dataset.locations),
        Positions.of(dataset.locations),
        dataset.clock,
    )

    def columns(stays: StayArrays) -> list[Any]:
        arrivals = arrivals_of(stays)
        origins, destinations = (ids.take(stays.location[at]) for at in (arrivals - 1, arrivals))
        times = stays.start_slot[arrivals] * (clock.slot_seconds * 10**6)
        return [
            stays.user[arrivals],
            origins,
            destinations,
            times,
            trip_distances_km(stays, arrivals, positions),
        ]

    names = {"origin_id": ids.type, "destination_id": ids.type, "time": WALL_TIME}
    return _rows(dataset, columns, **names, distance_km=pa.float64())


def stay_times(dataset: Dataset) -> DataFrame:
    """`user_id`, `location_id`, `start_time` and `hours` of each stay."""
    seconds = wall_seconds(F.col("end_time")) - wall_seconds(F.col("start_time"))
    return dataset.stays.select(
        "user_id", "location_id", "start_time", (seconds / 3600).alias("hours")
    )


def location_frequency(dataset: Dataset) -> DataFrame:
    """`user_id`, `location_id`, `rank` (from 1) and `frequency`, the user's share of time there."""
    ids = id_array(dataset.locations)

    def columns(stays: StayArrays) -> list[Any]:
        places = places_of(stays)
        return [places.user, ids.take(places.location), places.rank + 1, places.time_share]

    return _rows(dataset, columns, location_id=ids.type, rank=pa.int32(), frequency=pa.float64())


def locations_per_user(dataset: Dataset) -> DataFrame:
    """`user_id` and the number of distinct `locations`."""
    return _of_places(dataset, lambda places: np.bincount(places.user), locations=pa.int64())


def entropy(dataset: Dataset) -> DataFrame:
    """`user_id` and `entropy`: from 0 for one location to 1 for equal time at each.

    This has the minus sign that the paper's formula omits.
    """
    return _of_places(dataset, entropies, entropy=pa.float64())


def radius_of_gyration(dataset: Dataset) -> DataFrame:
    """`user_id` and `radius_km`, the root mean square distance from the user's centre, by time."""
    radii_km = partial(radii_of_gyration_km, positions=Positions.of(dataset.locations))
    return _of_places(dataset, radii_km, radius_km=pa.float64())


def trips_per_day(dataset: Dataset) -> DataFrame:
    """`user_id`, `day` and `trips`, for each day on which the user was observed at all."""
    clock = dataset.clock

    def columns(stays: StayArrays) -> list[Any]:
        first_days, sizes = observed_days(stays, clock)
        stay, number = expanded(sizes)
        user, day, trips = (
            stays.user[stay],
            first_days[stay] + number,
            np.zeros(len(stay), np.int64),
        )
        busy_user, busy_day, made = days_with_trips(stays, arrivals_of(stays), clock)
        trips[np.searchsorted((user << 32) + day, (busy_user << 32) + busy_day)] = made
        return [user, day.astype("datetime64[D]"), trips]

    return _rows(dataset, columns, day=pa.date32(), trips=pa.int64())


def trips_per_hour(dataset: Dataset) -> DataFrame:
    """`hour` of the day and the `trips` of all users in it, for the hours that have any."""
    clock = dataset.clock

    def counts(batch: UserBatch) -> Iterator[dict[str, Integers]]:
        stays = batch.stays
        hours, trips = occurrences(hours_of_day(stays.start_slot[arrivals_of(stays)], clock))
        yield {"hour": hours, "trips": trips}

    rows = users_of(dataset).map(counts, pa.schema({"hour": pa.int32(), "trips": pa.int64()}))
    return frame_of(rows).groupBy("hour").agg(F.sum("trips").alias("trips"))


def visits_per_location(dataset: Dataset) -> DataFrame:
    """`location_id` and `visits`, the stays of all users there, for the locations that have any."""
    return dataset.stays.groupBy("location_id").agg(F.count("*").alias("visits"))


def _of_places(
    dataset: Dataset, values: Callable[[Places], Any], **column: pa.DataType
) -> DataFrame:
    return _rows(
        dataset, lambda stays: [np.arange(stays.users), values(places_of(stays))], **column
    )


def _rows(
    dataset: Dataset, columns: Callable[[StayArrays], list[Any]], **types: pa.DataType
) -> DataFrame:
    """`columns` gives each row's user, and then the columns that `types` names."""

    def named(batch: UserBatch) -> Iterator[dict[str, Any]]:
        user, *values = columns(batch.stays)
        yield {"user_id": batch.ids.take(user), **dict(zip(types, values, strict=True))}

    users = users_of(dataset)
    return frame_of(users.map(named, pa.schema({"user_id": users.id_type, **types})))
