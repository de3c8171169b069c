"""From visits whose fate is settled to a dataset: its stays, its locations and its facts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ditras_spark.base import provenance
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.provenance import RECORDS
from ditras_spark.base.schemas import locations_schema
from ditras_spark.engines.spark import SparkTable
from ditras_spark.ingest import reasons
from ditras_spark.ingest.accounting import USED, Account, RowCounts
from ditras_spark.ingest.locate.tessellations import ListedTessellation, Tessellation
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.stays.slots import (
    MOST_PACKED_RECORDS,
    by_user,
    packed_by_user,
    packing_properties,
    record_sightings,
    stays_table,
)
from ditras_spark.ingest.stays.stops import stop_sightings


class Assembled(NamedTuple):
    """`stays` are the dataset's, and `spark_properties` suit computing them."""

    dataset: Dataset
    stays: SparkTable
    spark_properties: dict[str, str]


def dataset_of_records(
    records: DataFrame,
    user_ids: DataFrame,
    territory: Tessellation,
    counts: RowCounts,
    account: Account,
    options: PrepareOptions,
) -> Assembled:
    """`user_ids` has a row per record from before the filters. Relevance counts used records."""
    sightings = record_sightings(records.where(F.col("reason").isNull()), options.clock)
    per_user = user_ids.groupBy("user_id").count()
    users, most_records = per_user.agg(F.count("*"), F.max("count")).collect()[0]
    if isinstance(territory, ListedTessellation) and most_records <= MOST_PACKED_RECORDS:
        grouped, properties = packed_by_user(sightings), packing_properties(most_records)
    else:
        grouped, properties = by_user(sightings), {}
    visits = counts.used.groupby("place")["rows"].sum()
    details = _details(counts, account, users)
    return _dataset(grouped, territory, visits, details, options)._replace(
        spark_properties=properties
    )


def dataset_of_stops(
    stops: DataFrame,
    territory: Tessellation,
    counts: RowCounts,
    account: Account,
    options: PrepareOptions,
) -> Assembled:
    """As in the paper, relevance counts the stops of all users, also those filtered out."""
    sightings = stop_sightings(stops.where(F.col("reason").isNull()), options.clock)
    located = counts.table[counts.table["reason"].isin([USED, *reasons.FILTERS])]
    visits = located.groupby("place")["visits"].sum()
    return _dataset(by_user(sightings), territory, visits, _details(counts, account, None), options)


def _details(counts: RowCounts, account: Account, users: int | None) -> dict[str, Any]:
    details = {"rows": account.as_json(), "counts": {} if users is None else {"users": users}}
    if "users" in counts.table:
        fates = counts.by_reason("users")
        details["counts"] = {"users": fates[USED]}
        details["users_dropped"] = {name: fates[name] for name in reasons.FILTERS if fates[name]}
    return details


def _dataset(
    grouped: DataFrame,
    territory: Tessellation,
    visits: pd.Series,
    details: dict[str, Any],
    options: PrepareOptions,
) -> Assembled:
    locations = territory.locations(np.asarray(visits.index, dtype=np.int64))
    details = details | {"relevance_source": "table" if "relevance" in locations else "records"}
    sources = {provenance.LIST: RECORDS, "relevance": RECORDS} | provenance.carried(locations)
    if not isinstance(territory, ListedTessellation):
        details["tiles"] = options.tiles
    if "relevance" not in locations:
        relevance = visits.reindex(locations["place"], fill_value=0).to_numpy(dtype=float)
        locations = locations.assign(relevance=relevance)
    table = provenance.with_provenance(locations[locations_schema(locations).names], sources)
    details[provenance.KEY] = provenance.carried(table)
    stays = stays_table(grouped, locations, options)
    dataset = Dataset(stays.frame, table, options.clock.slot_minutes, False, details, stays.frame)
    return Assembled(dataset, stays, {})
