"""Records as their files have them, before any column has a meaning."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

# Columns that readers add.
FILE = "_ditras_file"
MALFORMED = "_ditras_malformed"
USER_IN_PATH = "_ditras_user"


@dataclass(frozen=True, eq=False)
class RecordTable:
    """A table of records.

    Attributes:
        source: what messages call it.
        untyped: whether it comes from text, where `7` may stand for an integer.
        files: how many files are read, if it comes from files.
    """

    frame: DataFrame
    source: str
    untyped: bool = False
    files: int | None = None


def column_named(name: str) -> Column:
    """A column whose name may hold dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")


def file_column() -> Column:
    return F.col("_metadata.file_path").alias(FILE)
