"""The ids of users and locations in records, spelled as `reading.ids` spells them."""

from functools import reduce

import numpy as np
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.types import BinaryType, IntegralType, NumericType, StringType

from ditras_spark.ingest.parse.ids import FLOAT_PATTERN, NULL_WORDS, plain_id
from ditras_spark.ingest.sources.record_table import RecordTable, as_text, column_named

# Marks, Korean letters apart from their syllable, and signs that stand for a letter.
_MAY_COMPOSE = r"[\p{M}\u1100-\u11ff\u2126\u212a\u212b\uf900-\ufaff]"


def id_value(records: RecordTable, name: str, respell: bool) -> Column:
    """An integer, or text; null if blank. Only to `respell` do the ids leave the JVM."""
    value, kind = column_named(name), records.type_of(name)
    if isinstance(kind, IntegralType):
        return value.cast("long")
    text = F.hex(value) if isinstance(kind, BinaryType) else as_text(value, kind)
    text = F.when(F.trim(text) != "", text)
    return pandas_udf(_plain_ids, StringType()).asNondeterministic()(text) if respell else text  # type: ignore[call-overload]


def _plain_ids(ids: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(ids)
    return pd.Series(np.array([*map(plain_id, distinct), None], dtype=object)[codes])


def unless_null_word(user: Column) -> Column:
    """Taken as a name, `NULL` would merge strangers into one user."""
    return F.when(~user.isin(*NULL_WORDS), user)


def any_irregular(ids: list[Column], respelled: bool) -> Column:
    """Whether an id needs respelling, or once respelled, has lost digits. Cheap tests go first."""
    tests = [F.lit(False)]
    for text in ids:
        has_mark = text.contains(".") | text.contains(",") | text.contains("+")
        tests.append(has_mark & text.rlike(rf"\A{FLOAT_PATTERN}\z"))
        if not respelled:
            tests.append((F.octet_length(text) > F.length(text)) & text.rlike(_MAY_COMPOSE))
    return reduce(lambda one, other: one | other, tests)


def may_be_integer(records: RecordTable, name: str) -> bool:
    """Whether the ids are text only because their source could not say that they are integers."""
    field = records.frame.schema[name]
    if isinstance(field.dataType, StringType):
        return records.untyped or "untyped" in field.metadata
    return isinstance(field.dataType, NumericType) and not isinstance(field.dataType, IntegralType)
