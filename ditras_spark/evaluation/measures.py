"""The nine measures of a dataset: as histograms, also of its random halves, and as DataFrames.

Those are in pandas for a dataset in pandas, and lazy on Spark for one on Spark.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ditras_spark.base.dataset import Dataset, Frame
from ditras_spark.base.provenance import LIST, RECORDS, provenance_of
from ditras_spark.base.schemas import WALL_TIME, id_array
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import (
    NO_COUNTS,
    Counts,
    Integers,
    Mask,
    expanded,
    occurrences,
    sparse,
)
from ditras_spark.core.measures import (
    Histograms,
    Positions,
    days_with_trips,
    empty_tally,
    entropies,
    hours_of_day,
    observed_days,
    radii_of_gyration_km,
    tally,
    trip_distances_km,
)
from ditras_spark.core.samples import key_at
from ditras_spark.core.stays import Places, StayArrays, arrivals_of, places_of, row_format
from ditras_spark.core.users import UserBatch, Users, id_hashes
from ditras_spark.engines.datasets import frame_of, users_of
from ditras_spark.engines.users import EngineUsers
from ditras_spark.storage.frames import is_on_spark, stays_by_user

CountWork = Callable[[UserBatch], Mapping[str, Counts]]


class Measures(NamedTuple):
    """`others` are the sums of any further work of the same pass."""

    histograms: Histograms
    others: Mapping[str, Counts]


def measure(users: Users) -> Histograms:
    return measure_beside(users, lambda _: {}).histograms


def measure_beside(users: Users, other_work: CountWork) -> Measures:
    counted = users.count(_measuring(users, other_work))
    return Measures(histograms_of(counted, users), counted)


def measure_halves(users: Users, seed: int, other_work: CountWork = lambda _: {}) -> list[Measures]:
    """Of both halves of `split_users(users, seed)`."""
    work = _measuring(users, other_work)

    def count(batch: UserBatch) -> dict[str, Counts]:
        half = half_of_users(batch.ids, seed)
        halves = (work(batch.only(half == number)) for number in range(2))
        return {f"{number}{name}": own[name] for number, own in enumerate(halves) for name in own}

    by_half: list[dict[str, Counts]] = [defaultdict(lambda: NO_COUNTS) for _ in range(2)]
    for name, counts in users.count(count).items():
        by_half[int(name[0])][name[1:]] = counts
    return [Measures(histograms_of(counted, users), counted) for counted in by_half]


def _measuring(users: Users, other_work: CountWork) -> CountWork:
    positions, clock = Positions.of(users.locations), users.clock
    return lambda batch: {**tally_counts(batch, positions, clock), **other_work(batch)}


def tally_counts(batch: UserBatch, positions: Positions, clock: Clock) -> dict[str, Counts]:
    return {name: sparse(n) for name, n in tally(batch.stays, positions, clock).items()}


def histograms_of(counted: Mapping[str, Counts], users: Users) -> Histograms:
    layout = empty_tally(Positions.of(users.locations), users.clock)
    return Histograms({name: counted[name].dense(len(n)) for name, n in layout.items()})


def half_of_users(ids: pa.Array, seed: int) -> Integers:
    """0 or 1, from the seed and the user's id alone, be that stored as a number or as text."""
    return id_hashes(ids.cast(pa.string()), seed.to_bytes(8, "little")) % 2


def split_users(users: EngineUsers, seed: int = 0) -> tuple[EngineUsers, EngineUsers]:
    """Each user goes to one half by the toss of a coin, so the halves are about equal."""
    return _split(users, lambda ids: half_of_users(ids, seed) == 1)


def held_out_from(users: EngineUsers, share: float) -> tuple[EngineUsers, EngineUsers]:
    """Those to learn from, and about that share of them to judge on, by their ids alone."""
    last_key = key_at(share)
    return _split(users, lambda ids: id_hashes(ids.cast(pa.string()), b"held out") < last_key)


def _split(
    users: EngineUsers, is_second: Callable[[pa.Array], Mask]
) -> tuple[EngineUsers, EngineUsers]:
    uncounted = replace(users, details={k: v for k, v in users.details.items() if k != "counts"})
    first = replace(uncounted, choice=lambda ids: ~is_second(ids))
    return first, replace(uncounted, choice=is_second)


def with_own_territory(half: EngineUsers) -> EngineUsers:
    """`half` with nothing in its locations that came from the other half's records.

    Counted relevance becomes its own stays per location, and tiles are only those that it visited.
    """
    sources = provenance_of(half.locations, half.details)
    if sources["relevance"] != RECORDS:
        return half
    stays = half.count(lambda batch: {"stays": occurrences(batch.stays.location)})["stays"]
    relevance = stays.dense(len(half.locations)).astype(np.float64)
    half = replace(half, locations=half.locations.assign(relevance=relevance))
    if sources[LIST] != RECORDS:
        return half
    rows = row_format(half.locations, half.clock, half.id_type)

    def own_rows(batch: UserBatch) -> list[dict[str, pa.Array]]:
        own = batch.stays
        made = rows.record_batch(
            batch.ids.take(own.user), own.location, own.start_slot, own.end_slot
        )
        return [dict(zip(made.schema.names, made.columns, strict=True))]

    visited = half.locations[relevance > 0].reset_index(drop=True)
    table = half.map(own_rows, rows.schema)
    timing = half.chosen_timing
    return replace(
        half, stays=table, locations=visited, is_grouped=True, choice=None, timing=timing
    )


def trips(dataset: Dataset[Frame]) -> Frame:
    """`user_id`, `origin_id`, `destination_id`, `time` and `distance_km` of each move.

    Two stays are a trip apart only if the first ends where the second starts, at `time`.

    Example:
        >>> list(ditras.trips(real).columns)
        ['user_id', 'origin_id', 'destination_id', 'time', 'distance_km']
    """
    ids = id_array(dataset.locations)
    positions = Positions.of(dataset.locations)
    clock = dataset.clock

    def columns(stays: StayArrays) -> list[Any]:
        arrivals = arrivals_of(stays)
        origins = ids.take(stays.location[arrivals - 1])
        destinations = ids.take(stays.location[arrivals])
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


def stay_times(dataset: Dataset[Frame]) -> Frame:
    """`user_id`, `location_id`, `start_time` and `hours` of each stay.

    Example:
        >>> bool(ditras.stay_times(real)["hours"].min() >= 1)
        True
    """
    kept = ["user_id", "location_id", "start_time"]
    if not is_on_spark(dataset):
        stays = stays_by_user(dataset).to_pandas()
        seconds = (stays["end_time"] - stays["start_time"]).dt.total_seconds()
        return stays[kept].assign(hours=seconds / 3600)
    from pyspark.sql.functions import unix_timestamp  # for times with no zone it applies none

    frame: Any = dataset.stays
    seconds = unix_timestamp(frame["end_time"]) - unix_timestamp(frame["start_time"])
    return frame.select(*kept, (seconds / 3600).alias("hours"))


def location_frequency(dataset: Dataset[Frame]) -> Frame:
    """`user_id`, `location_id`, `rank` (from 1) and `frequency`, the user's share of time there.

    Example:
        >>> places = ditras.location_frequency(real)
        >>> homes = places[places["rank"] == 1]
        >>> homes["user_id"].is_unique
        True
    """
    ids = id_array(dataset.locations)

    def columns(stays: StayArrays) -> list[Any]:
        places = places_of(stays)
        return [places.user, ids.take(places.location), places.rank + 1, places.time_share]

    return _rows(dataset, columns, location_id=ids.type, rank=pa.int32(), frequency=pa.float64())


def locations_per_user(dataset: Dataset[Frame]) -> Frame:
    """`user_id` and the number of distinct `locations`.

    Example:
        >>> list(ditras.locations_per_user(real).columns)
        ['user_id', 'locations']
    """
    return _of_places(dataset, lambda places: np.bincount(places.user), locations=pa.int64())


def entropy(dataset: Dataset[Frame]) -> Frame:
    """`user_id` and `entropy`: from 0 for one location to 1 for equal time at each.

    This has the minus sign that the paper's formula omits.

    Example:
        >>> bool(ditras.entropy(real)["entropy"].between(0, 1).all())
        True
    """
    return _of_places(dataset, entropies, entropy=pa.float64())


def radius_of_gyration(dataset: Dataset[Frame]) -> Frame:
    """`user_id` and `radius_km`, the root mean square distance from the user's centre, by time.

    Example:
        >>> radii = ditras.radius_of_gyration(real)
        >>> widest = radii.nlargest(3, "radius_km")
    """
    radii_km = partial(radii_of_gyration_km, positions=Positions.of(dataset.locations))
    return _of_places(dataset, radii_km, radius_km=pa.float64())


def trips_per_day(dataset: Dataset[Frame]) -> Frame:
    """`user_id`, `day` and `trips`, for each day on which the user was observed at all.

    Example:
        >>> daily = ditras.trips_per_day(real).groupby("day")["trips"].mean()
    """
    clock = dataset.clock

    def columns(stays: StayArrays) -> list[Any]:
        first_days, sizes = observed_days(stays, clock)
        stay, number = expanded(sizes)
        user = stays.user[stay]
        day = first_days[stay] + number
        trips = np.zeros(len(stay), np.int64)
        busy_user, busy_day, made = days_with_trips(stays, arrivals_of(stays), clock)
        trips[np.searchsorted((user << 32) + day, (busy_user << 32) + busy_day)] = made
        return [user, day.astype("datetime64[D]"), trips]

    return _rows(dataset, columns, day=pa.date32(), trips=pa.int64())


def trips_per_hour(dataset: Dataset[Frame]) -> Frame:
    """`hour` of the day and the `trips` of all users in it, for the hours that have any.

    Example:
        >>> hourly = ditras.trips_per_hour(real)
        >>> bool(hourly["trips"].sum() == len(ditras.trips(real)))
        True
    """
    clock = dataset.clock

    def counts(batch: UserBatch) -> Iterator[dict[str, Integers]]:
        stays = batch.stays
        hours, trips = occurrences(hours_of_day(stays.start_slot[arrivals_of(stays)], clock))
        yield {"hour": hours, "trips": trips}

    rows = users_of(dataset).map(counts, pa.schema({"hour": pa.int32(), "trips": pa.int64()}))
    if is_on_spark(dataset):
        return frame_of(rows).groupBy("hour").sum("trips").toDF("hour", "trips")
    return frame_of(rows).groupby("hour", as_index=False)["trips"].sum()


def visits_per_location(dataset: Dataset[Frame]) -> Frame:
    """`location_id` and `visits`, the stays of all users there, for the locations that have any.

    Example:
        >>> visits = ditras.visits_per_location(real)
        >>> bool(visits["visits"].sum() == len(real.stays))
        True
    """
    if is_on_spark(dataset):
        stays: Any = dataset.stays
        return stays.groupBy("location_id").count().toDF("location_id", "visits")
    visited = stays_by_user(dataset).select(["location_id"]).to_pandas()
    return visited.groupby("location_id").size().reset_index(name="visits")


def _of_places(dataset: Dataset, values: Callable[[Places], Any], **column: pa.DataType) -> Any:
    return _rows(
        dataset, lambda stays: [np.arange(stays.users), values(places_of(stays))], **column
    )


def _rows(
    dataset: Dataset, columns: Callable[[StayArrays], list[Any]], **types: pa.DataType
) -> Any:
    """`columns` gives each row's user, and then the columns that `types` names."""

    def named(batch: UserBatch) -> Iterator[dict[str, Any]]:
        user, *values = columns(batch.stays)
        yield {"user_id": batch.ids.take(user), **dict(zip(types, values, strict=True))}

    users = users_of(dataset)
    return frame_of(users.map(named, pa.schema({"user_id": users.id_type, **types})))
