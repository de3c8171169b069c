"""The Spark engine, also on a Spark Connect session."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, groupby

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.launch import is_connect
from ditras_spark.base.spark import arrow_schema, kept, share, to_arrow, to_pandas, to_spark
from ditras_spark.core.users import Batches
from ditras_spark.engines.table import (
    FILE,
    JoinKind,
    LineMaker,
    Mapper,
    Table,
    Value,
    chained,
    first_rows,
    sort_keys,
)
from ditras_spark.engines.users import EngineUsers
from ditras_spark.storage.arrow_files import RowGroups, write_mapped
from ditras_spark.storage.frames import (
    RECORDS,
    TIMING,
    TRIPS,
    quoted,
    side_table_from_spark,
    users_from_spark,
)
from ditras_spark.storage.parquet import read_table, write_lines_checked
from ditras_spark.storage.paths import LocalPath, StoragePath

_ROWS_PER_TASK = 16_000_000


@dataclass(frozen=True, eq=False)
class SparkTable:
    """Mappers in a row run in one Python worker, so no rows pass through the JVM between them.

    `scanned`, if any, is the same rows as Spark reads them, which lets it skip by a filter.
    """

    source: DataFrame
    mapper: Mapper | None = None
    mapped_schema: pa.Schema | None = None
    scanned: DataFrame | None = None

    @property
    def schema(self) -> pa.Schema:
        return (
            arrow_schema(self.source.schema) if self.mapped_schema is None else self.mapped_schema
        )

    @cached_property
    def frame(self) -> DataFrame:
        if self.scanned is not None:
            return self.scanned
        if self.mapper is None:
            return self.source
        mapper, schema = self.mapper, from_arrow_schema(self.schema, prefer_timestamp_ntz=True)
        return self.source.mapInArrow(lambda batches: iter(mapper(batches)), schema)

    def map(self, mapper: Mapper, schema: pa.Schema) -> "SparkTable":
        names = self.source.columns
        if self.mapper is None and any("." in name or "`" in name for name in names):
            # `mapInArrow` cannot find such columns, so they reach the worker under other names.
            plain = self.source.toDF(*(f"_{number}" for number in range(len(names))))
            named = SparkTable(plain, partial(_renamed, names=names), self.schema)
            return named.map(mapper, schema)
        return SparkTable(self.source, chained(self.mapper, mapper), schema)

    def select(self, *names: str) -> "SparkTable":
        return SparkTable(self.frame.select(quoted(names)))

    def without_nulls(self) -> "SparkTable":
        return SparkTable(self.frame.dropna())

    def grouped(self, key: str = "user_id") -> "SparkTable":
        return SparkTable(self.frame.repartition(key).sortWithinPartitions(key))

    def dealt(self, key: str, tasks: int) -> "SparkTable":
        return SparkTable(self.frame.repartition(tasks, key).sortWithinPartitions(key))

    def summed(self, keys: Sequence[str], values: Sequence[str]) -> "SparkTable":
        sums = (F.sum(name).alias(name) for name in values)
        return SparkTable(self.frame.groupBy(*keys).agg(*sums))

    def followed_by(self, other: Table) -> "SparkTable":
        assert isinstance(other, SparkTable)
        return SparkTable(self.frame.union(other.frame))

    def joined(self, other: Table, keys: Sequence[str], how: JoinKind) -> "SparkTable":
        assert isinstance(other, SparkTable)
        # Spark guesses a mapper's output from its input, and so would broadcast a large table.
        return SparkTable(self.frame.join(other.frame.hint("merge"), list(keys), how))

    def numbered(
        self, name: str, band: str, order: Sequence[str], first: int
    ) -> tuple["SparkTable", int]:
        sizes = to_pandas(self.frame.groupBy(band).count()).sort_values(band)
        before = sizes.assign(_before=sizes["count"].cumsum() - sizes["count"] + first - 1)
        schema = pa.schema({band: pa.int64(), "_before": pa.int64()})
        offsets = F.broadcast(to_spark(self.source.sparkSession, before, schema))
        in_band = F.row_number().over(Window.partitionBy(band).orderBy(*_sorting(order)))
        joined = self.frame.join(offsets, band, "inner").withColumn(
            name, F.col("_before") + in_band
        )
        return SparkTable(joined.drop("_before")), int(sizes["count"].sum())

    def spread(self, partitions: int, key: str) -> "SparkTable":
        return SparkTable(self.frame.repartition(partitions, key))

    @contextmanager
    def kept(self) -> Iterator["SparkTable"]:
        with kept(self.frame) as frame:
            yield SparkTable(frame)

    def sums(self, keys: Sequence[str], value: str) -> pa.Table:
        return self.summed(keys, [value]).collected()

    def first(self, rows: int, order: Sequence[str]) -> pa.Table:
        return to_arrow(self.frame.orderBy(*_sorting(order)).limit(rows)).sort_by(sort_keys(order))

    def head(self, rows: int) -> pa.Table:
        # One task goes through the partitions in turn; else Spark would start on them all.
        if self.mapper is None or self.scanned is not None:
            return to_arrow(self.frame.coalesce(1).limit(rows)).cast(self.schema)
        # The worker stops by itself. If Spark's limit hung up on it, it would print a traceback.
        in_turn = replace(self, source=self.source.coalesce(1))
        first = in_turn.map(partial(first_rows, rows=rows), self.schema)
        return first.collected().cast(self.schema)

    def collected(self) -> pa.Table:
        return to_arrow(self.frame)

    def write(self, folder: StoragePath) -> int:
        mapped = self.map(iter, self.schema)
        assert mapped.mapper is not None
        return write_mapped(mapped.source, mapped.mapper, folder)

    def write_text(
        self, folder: StoragePath, order: Sequence[str], lines: LineMaker, files: int = 1
    ) -> None:
        def text(batches: Batches) -> Iterator[pa.RecordBatch]:
            for number, own in groupby(filter(len, batches), lambda rows: rows[FILE][0].as_py()):
                yield from (pa.record_batch([some], ["line"]) for some in lines(number, own))

        spread = (
            self.frame.repartition(files, "user_id") if files > 1 else self.frame.repartition(1)
        )
        rows = spread.sortWithinPartitions(*_sorting(order)).withColumn(
            FILE, F.spark_partition_id()
        )
        write_lines_checked(rows.mapInArrow(text, "line string"), folder)


def _renamed(batches: Batches, names: Sequence[str]) -> Batches:
    return (batch.rename_columns(names) for batch in batches)


def _sorting(order: Sequence[str]) -> list[Column]:
    return [F.desc(name) if way == "descending" else F.asc(name) for name, way in sort_keys(order)]


@dataclass(frozen=True, eq=False)
class SparkEngine:
    spark: SparkSession

    @property
    def cores(self) -> int:
        """Spark Connect does not tell, but it does how finely the session shuffles."""
        if is_connect(self.spark):
            partitions = str(self.spark.conf.get("spark.sql.shuffle.partitions"))
            return int(partitions) if partitions.isdigit() else 200
        return self.spark.sparkContext.defaultParallelism

    def describe(self) -> str:
        return f"Spark {self.spark.version}"

    def read(self, folder: StoragePath, names: Sequence[str]) -> SparkTable:
        """On a mounted disk the Python workers read for themselves, sparing the JVM's rows."""
        scanned = read_table(self.spark, folder).select(quoted(names))
        stored = RowGroups.of(folder, names) if isinstance(folder, LocalPath) else None
        if stored is None or len(stored.groups) < 2:
            return SparkTable(scanned)

        def rows(numbers: Batches) -> Batches:
            for index in chain.from_iterable(batch["id"].to_pylist() for batch in numbers):
                yield from stored.batches(index)

        waves = math.ceil(stored.rows / _ROWS_PER_TASK / self.cores)
        tasks = min(max(waves, 1) * self.cores, len(stored.groups))
        return SparkTable(
            self.numbers(len(stored.groups), tasks).source, rows, stored.schema, scanned
        )

    def numbers(self, count: int, partitions: int) -> SparkTable:
        return SparkTable(self.spark.range(0, count, numPartitions=partitions))

    def share(self, value: Value) -> Callable[[], Value]:
        return share(self.spark, value)


def users_of_dataset(dataset: Dataset) -> EngineUsers:
    times = [F.col(name).cast("timestamp_ntz").alias(name) for name in ("start_time", "end_time")]
    listed = users_from_spark(dataset)

    def side_table(name: str) -> Table | None:
        rows = side_table_from_spark(dataset, name)
        return None if rows is None else SparkTable(rows)

    return EngineUsers(
        SparkEngine(dataset.stays.sparkSession),
        SparkTable(dataset.stays.select("user_id", "location_id", *times)),
        dataset.locations,
        dataset.slot_minutes,
        dataset.synthetic,
        dataset.details,
        is_grouped=dataset.grouped_stays is dataset.stays,
        ties=None if dataset.ties is None else SparkTable(dataset.ties),
        user_table=None if listed is None else SparkTable(listed),
        timing=side_table(TIMING),
        records=partial(side_table, RECORDS),
        trips=partial(side_table, TRIPS),
    )
