"""From a dataset to routes and loads. Trips are gathered by pair, so each pair is routed once."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.applications.exports.geoparquet import geo_metadata
from ditras_spark.applications.routes.network import OFF_THE_MAP
from ditras_spark.applications.routes.paths import PATHS, Router
from ditras_spark.applications.trips import departure_shares
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.frames import kept
from ditras_spark.base.geometry import SPHERE
from ditras_spark.base.schemas import WALL_TIME, id_array
from ditras_spark.base.slot_columns import wall_time
from ditras_spark.core.arrays import Floats, Integers, chunks, expanded
from ditras_spark.core.counts import added, occurrences
from ditras_spark.core.stays import arrivals_of
from ditras_spark.core.users import Batches, UserBatch
from ditras_spark.engines.datasets import frame_of, users_of
from ditras_spark.engines.spark import SparkEngine, SparkTable

_IDS = ("origin_id", "destination_id")
# A busy pair's trips are kept in several lists, of so many slots each.
_SLOTS_A_LIST = 256
_LOADS = pa.schema(dict.fromkeys(("road_id", "hour", "trips"), pa.int64()))
_HOUR_BITS, _MOST_PENDING_LOADS = 28, 16
_TASKS_A_CORE = 2
# In metres or seconds: stored times are rounded to the millisecond.
_ROUNDING = 0.01


@dataclass(frozen=True, eq=False)
class Routed:
    """`lists` has a row for some trips of one pair of locations, with their path."""

    lists: DataFrame
    pairs: DataFrame
    route_schema: pa.Schema
    slot_seconds: int

    @property
    def _found(self) -> DataFrame:
        return self.lists.where(F.col("distance_m").isNotNull())

    def routes(self) -> SparkTable:
        schema, slot_s = self.route_schema, self.slot_seconds

        def rows(batches: Batches) -> Batches:
            for batch in _in_parts(batches, "geometry"):
                row, departures_s = _departures_s(batch, slot_s)
                arrivals_s = departures_s + batch["duration_s"].to_numpy()[row]
                times = (
                    np.rint(s * 1e3).astype(np.int64) * 1000 for s in (departures_s, arrivals_s)
                )
                columns = {
                    "user_id": batch["user_id"].flatten(),
                    **dict(zip(("departure_time", "arrival_time"), times, strict=True)),
                    **{name: batch[name].take(row) for name in (*_IDS, "distance_m", "geometry")},
                }
                yield pa.RecordBatch.from_pydict(columns, schema)

        return SparkTable(self._found.drop("roads", "entries_s"), rows, schema)

    def loads(self) -> DataFrame:
        """`road_id`, `start_time` and the `trips` that enter the road in that hour."""
        slot_s, first_hour = self.slot_seconds, -(2 ** (_HOUR_BITS - 1))

        def counts(batches: Batches) -> Batches:
            pending = []
            for batch in _in_parts(batches, "roads"):
                row, departures_s = _departures_s(batch, slot_s)
                sizes = pc.list_value_length(batch["roads"]).to_numpy().astype(np.int64)
                trip, step = expanded(sizes[row])
                at = (sizes.cumsum() - sizes)[row][trip] + step
                entries_s = departures_s[trip] + batch["entries_s"].flatten().to_numpy()[at]
                roads = batch["roads"].flatten().to_numpy().astype(np.int64)[at]
                hours = (entries_s // 3600).astype(np.int64) - first_hour
                pending.append(occurrences(roads << _HOUR_BITS | hours))
                pending = [added(pending)] if len(pending) > _MOST_PENDING_LOADS else pending
            cells, trips = added(pending)
            road, hour = np.divmod(cells, 2**_HOUR_BITS)
            yield pa.record_batch([road, hour + first_hour, trips], schema=_LOADS)

        parts = SparkTable(self._found.drop("geometry", "user_id"), counts, _LOADS).frame
        sums = parts.groupBy("road_id", "hour").agg(F.sum("trips").alias("trips"))
        return sums.select("road_id", wall_time(F.col("hour") * 3600).alias("start_time"), "trips")

    def unrouted(self) -> DataFrame:
        """`origin_id`, `destination_id`, the `reason` and the `trips`."""
        lost = self.lists.where(F.col("distance_m").isNull()).withColumn("reason", _reason())
        return lost.groupBy(*_IDS, "reason").agg(F.sum(F.size("slot")).alias("trips"))

    def totals(self) -> dict[str, Any]:
        trips = F.size("slot").cast("long")
        by_reason = self.lists.groupBy(_reason().alias("reason")).agg(
            F.sum(trips), F.sum(trips * F.col("distance_m")), F.sum(trips * F.col("duration_s"))
        )
        found = {reason: sums for reason, *sums in by_reason.collect()}
        counts = {name: found.get(name, [0])[0] for name in ("routed", "off_the_map", "no_path")}
        _, metres, seconds = found.get("routed", (0, 0.0, 0.0))
        return {
            "counts": {"trips": sum(counts.values()), **counts, "pairs": self.pairs.count()},
            "distance_km": round(metres / 1000, 3),
            "travel_hours": round(seconds / 3600, 3),
        }

    def detours(self, earlier_routes: DataFrame) -> dict[str, Any]:
        """Of trips whose pair has a path in both runs. Totals also fall as trips lose theirs."""
        took_s = (F.col("arrival_time") - F.col("departure_time")).cast("decimal(18,3)")
        earlier = earlier_routes.groupBy(*_IDS).agg(
            F.min("distance_m").alias("earlier_m"), F.min(took_s.cast("double")).alias("earlier_s")
        )
        both = self._found.join(earlier, list(_IDS))
        extra = both["distance_m"] - both["earlier_m"], both["duration_s"] - both["earlier_s"]
        changed = both.where(F.greatest(*map(F.abs, extra)) > _ROUNDING)
        sums = changed.agg(*(F.sum(F.size("slot") * each) for each in (1, *extra))).collect()[0]
        trips, metres, seconds = (total or 0 for total in sums)
        return {
            "trips": trips,
            "extra_km": round(metres / 1000, 3),
            "extra_hours": round(seconds / 3600, 3),
        }


def routed(
    dataset: Dataset, vertex: Integers, router: Router, seed: int, held: ExitStack
) -> Routed:
    """`vertex` has one entry a location. `held` keeps the results until it closes."""
    users, ids = users_of(dataset), id_array(dataset.locations)
    ends = {**dict.fromkeys(_IDS, ids.type), **dict.fromkeys(("tail", "head"), pa.int64())}
    schema = pa.schema(
        {"user_id": users.id_type, **ends, "slot": pa.int64(), "share": pa.float64()}
    )

    def trips(batch: UserBatch) -> Iterator[dict[str, Any]]:
        stays, trip = batch.stays, arrivals_of(batch.stays)
        origin, destination = stays.location[trip - 1], stays.location[trip]
        columns = (
            batch.ids.take(stays.user[trip]),
            *(ids.take(origin), ids.take(destination), vertex[origin], vertex[destination]),
            *(stays.start_slot[trip], departure_shares(batch, seed)[trip]),
        )
        yield dict(zip(schema.names, columns, strict=True))

    gathered = (F.collect_list(name).alias(name) for name in ("user_id", "slot", "share"))
    part = F.floor(F.col("slot") / _SLOTS_A_LIST).alias("part")
    lists = frame_of(users.map(trips, schema)).groupBy(*ends, part).agg(*gathered).drop("part")
    lists, engine = held.enter_context(kept(lists)), SparkEngine(dataset.stays.sparkSession)
    wanted = lists.where(F.least("tail", "head") != OFF_THE_MAP).select("tail", "head").distinct()
    wanted = wanted.repartition(_TASKS_A_CORE * engine.cores, "tail").sortWithinPartitions("tail")
    fetch = engine.share(router)
    pairs = held.enter_context(kept(SparkTable(wanted, lambda b: fetch().paths(b), PATHS).frame))
    fields = {
        "user_id": users.id_type,
        **dict.fromkeys(_IDS, ids.type),
        **dict.fromkeys(("departure_time", "arrival_time"), WALL_TIME),
        "distance_m": pa.float64(),
        "geometry": pa.binary(),
    }
    route_schema = pa.schema(fields, geo_metadata("LineString", SPHERE, None))
    # Never a broadcast, which would bring every path to the driver.
    joined = lists.join(pairs.hint("merge"), ["tail", "head"], "left")
    return Routed(held.enter_context(kept(joined)), pairs, route_schema, dataset.clock.slot_seconds)


def _reason() -> Any:
    is_off = F.least("tail", "head") == OFF_THE_MAP
    return (
        F.when(is_off, "off_the_map")
        .when(F.col("distance_m").isNull(), "no_path")
        .otherwise("routed")
    )


def _in_parts(batches: Batches, column: str) -> Batches:
    """So that repeating `column` for each trip takes little memory."""
    for batch in filter(len, batches):
        trips = pc.list_value_length(batch["slot"]).to_numpy().astype(np.int64)
        if column == "geometry":
            sizes = pc.binary_length(batch[column]).to_numpy() // 64
        else:
            sizes = pc.list_value_length(batch[column]).to_numpy()
        yield from (batch[part] for part in chunks(trips * (sizes + 1)))


def _departures_s(batch: pa.RecordBatch, slot_s: int) -> tuple[Integers, Floats]:
    """Per trip, its row and its departure: early enough to arrive within the slot, if it can."""
    row = expanded(pc.list_value_length(batch["slot"]).to_numpy().astype(np.int64))[0]
    room_s = np.maximum(slot_s - batch["duration_s"].to_numpy(), 0)[row]
    slots, shares = (batch[name].flatten().to_numpy() for name in ("slot", "share"))
    return row, slots * slot_s + np.floor(shares * room_s)
