"""Territories: each gives records a `place`, a number that sorts as the location's id does."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.types import LongType

from ditras_spark.base.frames import to_spark
from ditras_spark.base.sharing import share
from ditras_spark.ingest import reasons
from ditras_spark.ingest.locate.finders import NOWHERE, Finder, Places
from ditras_spark.ingest.tables.service_dates import ALWAYS_S


class Tessellation(ABC):
    """`miss` is the reason for a record that has no place in it."""

    miss: str = reasons.OUTSIDE_TERRITORY

    def locate(self, records: DataFrame) -> DataFrame:
        """Adds `place`, and a `reason` for usable records that have none."""
        placed = self._with_place(records)
        missed = F.when(F.col("place").isNull(), self.miss)
        return placed.withColumn("reason", F.coalesce("reason", missed))

    @abstractmethod
    def _with_place(self, records: DataFrame) -> DataFrame: ...

    @abstractmethod
    def locations(self, visited: Places) -> pd.DataFrame:
        """Its locations in order, with their `place`."""


class ListedTessellation(Tessellation):
    """The locations of a table. A place is a row number."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table.assign(place=np.arange(len(table)))

    def locations(self, visited: Places) -> pd.DataFrame:
        return self._table


class ById(ListedTessellation):
    miss = reasons.UNKNOWN_LOCATION

    def __init__(self, table: pd.DataFrame, keys: pd.DataFrame) -> None:
        super().__init__(table)
        listed = keys.merge(self._table[["location_id", "place"]], how="left")
        listed["lack"] = listed["place"].isna().map({True: reasons.NO_POSITION, False: None})
        gaps = _gaps_in_service(keys).assign(lack=reasons.OUT_OF_SERVICE)
        self._is_dated = bool((keys[["from_s", "to_s"]] != ALWAYS_S).any(axis=None))
        self._keys = pd.concat([listed, gaps]) if len(gaps) else listed

    def _with_place(self, records: DataFrame) -> DataFrame:
        """Unless both sides hold integers, ids match as text: `007` is not 7."""
        keys, kind = self._keys.astype({"place": "Int64"}), pa.int64()
        if keys["key"].dtype != np.int64 or records.schema["location"].dataType != LongType():
            keys, kind = keys.astype({"key": str}), pa.string()
            records = records.withColumn("location", F.col("location").cast("string"))
        fields = {"key": kind, "place": pa.int64(), "lack": pa.string()}
        matches = F.col("location") == F.col("key")
        if self._is_dated:
            fields |= {"from_s": pa.int64(), "to_s": pa.int64()}
            matches &= (F.col("from_s") <= F.col("wall_s")) & (F.col("wall_s") < F.col("to_s"))
        places = to_spark(records.sparkSession, keys, pa.schema(fields))
        joined = records.join(F.broadcast(places), matches, "left")
        lacking = joined.withColumn("reason", F.coalesce("reason", "lack"))
        return lacking.select(*records.columns, "place")


def _gaps_in_service(keys: pd.DataFrame) -> pd.DataFrame:
    dated = keys[(keys[["from_s", "to_s"]] != ALWAYS_S).any(axis=1)].sort_values("from_s")
    by_key = dated.groupby("key")
    before = by_key.head(1).assign(to_s=lambda first: first["from_s"], from_s=ALWAYS_S[0])
    after = dated.assign(
        from_s=dated["to_s"], to_s=by_key["from_s"].shift(-1, fill_value=ALWAYS_S[1])
    )
    gaps = pd.concat([before, after])
    return gaps[gaps["from_s"] < gaps["to_s"]]


class ByPosition(ListedTessellation):
    def __init__(self, table: pd.DataFrame, finder: Finder, miss: str) -> None:
        super().__init__(table)
        self._finder, self.miss = finder, miss

    def _with_place(self, records: DataFrame) -> DataFrame:
        return with_found_place(records, self._finder)


def with_found_place(records: DataFrame, finder: Finder) -> DataFrame:
    """Runs a finder on the executors, a batch at a time. Only the coordinates leave the JVM."""
    fetch = share(records.sparkSession, finder)

    def find(batches: Iterator[tuple[pd.Series, pd.Series]]) -> Iterator[pd.Series]:
        own = fetch()
        for first, second in batches:
            usable = first.notna().to_numpy()
            places = np.full(len(first), NOWHERE)
            if usable.any():
                places[usable] = own.find(first.to_numpy()[usable], second.to_numpy()[usable])
            yield pd.Series(pd.arrays.IntegerArray(places, places == NOWHERE))

    # Marked so that Spark calls it once, and does not copy it into the filters that follow.
    place = pandas_udf(find, LongType()).asNondeterministic()  # type: ignore[call-overload]
    return records.withColumn("place", place(if_usable("first"), F.col("second")))


def if_usable(column: str) -> Column:
    return F.when(F.col("reason").isNull(), F.col(column))
