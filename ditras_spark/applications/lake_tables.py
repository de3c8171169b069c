"""A Delta or Iceberg table that holds a set of rows for each run's date."""

from dataclasses import dataclass
from datetime import date

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import ByteType, ShortType

from ditras_spark.base.errors import ConfigError, DitrasError
from ditras_spark.base.logs import log, without_secrets
from ditras_spark.readers.files import catalog_table, table_around
from ditras_spark.readers.spark_tables import cause_of, delta_name, details_of, is_connector_missing
from ditras_spark.storage.paths import StoragePath, storage_path

_RUN_DATE = "run_date"

# The option by which each format keeps a note with a commit.
_NOTE_OPTIONS = {"delta": "userMetadata", "iceberg": "snapshot-property.ditras"}
_OWN_CATALOG = (None, "builtin")  # by Spark's version
_DELTA_CATALOG = "org.apache.spark.sql.delta.catalog.DeltaCatalog"  # it keeps no names itself
_S3_SCHEMES = ("s3", "s3a", "s3n")
_SINGLE_DRIVER_STORE = "S3SingleDriverLogStore"  # which Delta may take if none is named
_SET_UP = "docs/running.md has the settings that each connector needs"


@dataclass(frozen=True)
class TargetTable:
    """`location` is as the user wrote it: `table:NAME`, or the folder of a Delta table."""

    spark: SparkSession
    location: str
    format: str

    def __str__(self) -> str:
        return without_secrets(self.location)

    def check(self) -> None:
        """Refuses what can be told before there are any rows, and writes nothing."""
        self._check_connector()
        if not self._exists():
            self._check_catalog()
        elif (found := details_of(self.spark, self._name).format) != self.format:
            raise ConfigError(
                f"{self} is {f'in the format {found}' if found else 'a view'}, and no "
                f"{self.format} table. Give another table, or its own --format."
            )
        elif _RUN_DATE not in self.spark.table(self._name).columns:
            raise ConfigError(
                f"{self} has no column {_RUN_DATE}, so ditras did not make it. Give a new table."
            )

    def check_columns(self, rows: DataFrame) -> None:
        """A connector would silently cast a column, or fill one with nulls."""
        if not self._exists():
            return
        stored = dict(self.spark.table(self._name).dtypes)
        new = dict(_dated(rows, date.max).dtypes)
        for name in new | stored:
            if stored.get(name) != new.get(name):
                raise ConfigError(
                    f"The column {name} is {stored.get(name, 'missing')} in {self}, but "
                    f"{new.get(name, 'missing')} in these rows. No table was changed. Use the "
                    "settings of the earlier dates, or give a new table."
                )

    def has(self, day: date) -> bool:
        if not self._exists():
            return False
        return not self.spark.table(self._name).where(F.col(_RUN_DATE) == F.lit(day)).isEmpty()

    def replace(self, day: date, rows: DataFrame, note: str) -> int:
        """Puts `rows` in place of that date's, in one commit, and returns how many it now has."""
        dated = _dated(rows, day)
        of_that_day = F.col(_RUN_DATE) == F.lit(day)
        try:
            self._create_if_missing(dated)
            if self.format == "delta":
                self._warn_of_lost_commits()
            writer = dated.writeTo(self._name).option(_NOTE_OPTIONS[self.format], note)
            writer.overwrite(of_that_day)
        except Exception as error:
            raise DitrasError(
                f"Could not write {day} to {self}: {cause_of(error)}. No date is ever half "
                f"written, so publish it again once that is mended; {_SET_UP}."
            ) from error
        return self.spark.table(self._name).where(of_that_day).count()

    @property
    def _folder(self) -> StoragePath:
        return storage_path(self.spark, self.location)

    @property
    def _name(self) -> str:
        return catalog_table(self.location) or delta_name(self._folder)

    def _create_if_missing(self, dated: DataFrame) -> None:
        if self._exists():
            return
        empty = self.spark.createDataFrame([], ", ".join(map(" ".join, dated.dtypes)))
        try:
            empty.writeTo(self._name).using(self.format).partitionedBy(F.col(_RUN_DATE)).create()
        except Exception:
            if not self._exists():  # or another date's run was first
                raise

    def _warn_of_lost_commits(self) -> None:
        """The table must exist: only then does a catalog tell where it lies."""
        scheme = details_of(self.spark, self._name).location.partition(":")[0]
        if scheme not in _S3_SCHEMES:
            return
        key = f"spark.delta.logStore.{scheme}.impl"
        conf = self.spark.conf
        store = conf.get(key, None) or conf.get("spark.delta.logStore.class", None)
        if store is None or store.endswith(_SINGLE_DRIVER_STORE):
            log.warning(
                "%s is on S3, where Delta can lose a commit without an error if two jobs write at "
                "once and their log store is for a single driver. Publish one date at a time, or "
                "name a log store for several drivers in %s: see docs/running.md.",
                self,
                key,
            )

    def _exists(self) -> bool:
        name = catalog_table(self.location)
        if name is None:
            return self._is_in_folder()
        try:
            return self.spark.catalog.tableExists(name)
        except Exception as error:
            raise ConfigError(
                f"Spark cannot look for {self}: {cause_of(error)}. Check the name and its "
                f"catalog; {_SET_UP}."
            ) from error

    def _is_in_folder(self) -> bool:
        folder = self._folder
        table = table_around(folder if folder.exists() else folder.parent)
        if table is not None and (table.kind, table.root.uri) == ("Delta", folder.uri):
            return bool(folder.glob("_delta_log/*.json"))
        if table is not None or (folder.exists() and (not folder.is_dir() or folder.entries())):
            raise ConfigError(
                f"{self} {f'belongs to {table}' if table else 'exists, and is no Delta table'}. "
                "Give the folder of a Delta table, or a new one."
            )
        return False

    def _check_connector(self) -> None:
        try:
            self.spark.read.format(self.format).load()
        except Exception as error:  # with a connector too, for want of a path
            if is_connector_missing(error):
                raise ConfigError(
                    f"Spark has no connector for {self.format}, which {self} needs. Add it with "
                    f"--packages or spark.jars.packages; {_SET_UP}."
                ) from error
        catalog = self.spark.conf.get("spark.sql.catalog.spark_catalog", None)
        if self.format == "delta" and catalog in _OWN_CATALOG:
            raise ConfigError(
                f"Delta's connector needs spark.sql.catalog.spark_catalog={_DELTA_CATALOG} to "
                f"write {self}; {_SET_UP}."
            )

    def _check_catalog(self) -> None:
        name = catalog_table(self.location)
        if name is not None and self._is_catalog_in_memory(name):
            other_way = "the table's folder" if self.format == "delta" else "an Iceberg catalog"
            raise ConfigError(
                f"{self} would be in Spark's own catalog, which is in memory and "
                f"ends with this job. Give {other_way}, or add a metastore; {_SET_UP}."
            )

    def _is_catalog_in_memory(self, name: str) -> bool:
        conf = self.spark.conf
        first, dot, _ = name.replace("`", "").partition(".")
        is_catalog = bool(dot) and conf.get(f"spark.sql.catalog.{first}", None) is not None
        catalog = first if is_catalog else self.spark.catalog.currentCatalog()
        return (
            conf.get(f"spark.sql.catalog.{catalog}", None) in (*_OWN_CATALOG, _DELTA_CATALOG)
            and conf.get("spark.sql.catalogImplementation") == "in-memory"
        )


def _dated(rows: DataFrame, day: date) -> DataFrame:
    """With no type of whole numbers that Iceberg lacks."""
    narrow = [one.name for one in rows.schema if one.dataType in (ByteType(), ShortType())]
    widened = rows.withColumns({name: F.col(name).cast("int") for name in narrow})
    return widened.withColumn(_RUN_DATE, F.lit(day))
