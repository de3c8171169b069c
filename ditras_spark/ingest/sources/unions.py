"""One table from files whose columns differ in order, in case or in type."""

from collections.abc import Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql.types import DataType, IntegralType, LongType, StructField

from ditras_spark.ingest.sources.record_table import as_text, column_named


def united(frames: Sequence[DataFrame]) -> DataFrame:
    """A column whose types disagree becomes text, and is then read as a text file's would be."""
    if len(frames) == 1:
        return frames[0]
    spellings: dict[str, str] = {}
    names = [_common_names(frame.columns, spellings) for frame in frames]
    kinds: dict[str, set[DataType]] = {}
    for frame, common in zip(frames, names, strict=True):
        for field, name in zip(frame.schema, common, strict=True):
            kinds.setdefault(name, set()).add(field.dataType)
    alike = [
        frame.select(
            *(_as_common(f, n, kinds[n]) for f, n in zip(frame.schema, common, strict=True))
        )
        for frame, common in zip(frames, names, strict=True)
    ]
    return reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), alike)


def _common_names(names: list[str], spellings: dict[str, str]) -> list[str]:
    """The first spelling seen of each name, unless one file has two."""
    common = [spellings.setdefault(name.casefold(), name) for name in names]
    return [new if common.count(new) == 1 else old for old, new in zip(names, common, strict=True)]


def _as_common(field: StructField, name: str, kinds: set[DataType]) -> Column:
    value = column_named(field.name)
    if len(kinds) == 1:
        return value.alias(name)
    if all(isinstance(kind, IntegralType) for kind in kinds):
        return value.cast(LongType()).alias(name)
    return as_text(value, field.dataType).alias(name, metadata={"untyped": True})
