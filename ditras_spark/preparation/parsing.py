"""Records in one form, each with the `reason` why it cannot be used, if there is one.

The columns: `user_id`; `wall_s` and `instant_s`, the time as local and as UTC seconds; for stays
`end_wall_s`; `location`, or the coordinates `first` and `second`; `reason`; and `typed`, the row
as its file had it.
"""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import (
    BinaryType,
    DataType,
    DoubleType,
    FloatType,
    IntegralType,
    NumericType,
    StringType,
)

from ditras_spark.base.geometry import PLANE, Axes
from ditras_spark.preparation import reasons
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.preparation.roles import Roles, time_value
from ditras_spark.preparation.window import clipped, is_outside
from ditras_spark.reading.encodings import REPLACEMENT_CHARACTER
from ditras_spark.reading.location_tables import ID_JOINER
from ditras_spark.reading.record_table import (
    FILE,
    MALFORMED,
    USER_IN_PATH,
    RecordTable,
    column_named,
)
from ditras_spark.reading.times import to_instant_s, to_wall_s, with_stated_time

MOST_PLANE_M = 1e8

# What exports write for an empty cell. Taken as a name, it would merge strangers into one user.
_NO_USER = ("NULL", "null", "\\N", "NA", "N/A", "#N/A", "NaN", "nan", "None")


def parse_records(records: RecordTable, roles: Roles, options: PrepareOptions) -> DataFrame:
    frame = _with_times(_selected(records, roles), "time", "", roles, options)
    if roles.end:
        frame = _with_times(frame, "end", "end_", roles, options)
    if roles.coordinates:
        frame = frame.withColumns({name: _number(frame, name) for name in ("first", "second")})
    # Spark would copy all the parsing above into each later filter; it cannot pass a generator.
    reason = _reason(frame, roles, options)
    is_text = isinstance(frame.schema["time"].dataType, StringType)
    frame = frame.withColumn("reason", F.explode(F.array(reason)) if is_text else reason)
    if roles.end:
        frame = frame.withColumns({n: clipped(F.col(n), options) for n in ("wall_s", "end_wall_s")})
    place = ["first", "second"] if roles.coordinates else ["location"]
    end = ["end_wall_s"] if roles.end else []
    return frame.select("user_id", "wall_s", "instant_s", *end, *place, "reason", "typed")


def user_may_be_integer(records: RecordTable, roles: Roles) -> bool:
    """Whether `user_id` is text only because its source could not say that it is an integer."""
    field = records.frame.schema[roles.user]
    if isinstance(field.dataType, StringType):
        return records.untyped or roles.user == USER_IN_PATH or "untyped" in field.metadata
    return isinstance(field.dataType, NumericType) and not isinstance(field.dataType, IntegralType)


def _selected(records: RecordTable, roles: Roles) -> DataFrame:
    frame = records.frame
    user = _id(roles.user, frame.schema[roles.user].dataType)
    chosen = {
        "user_id": F.when(~user.isin(*_NO_USER), user) if records.untyped else user,
        "time": time_value(frame, roles.time),
        "malformed": F.col(MALFORMED) if MALFORMED in frame.columns else F.lit(False),
        "typed": _as_typed(frame, roles),
    }
    if roles.end:
        chosen["end"] = time_value(frame, roles.end)
    if roles.location:
        chosen["location"] = _location(frame, roles.location)
    chosen |= dict(zip(("first", "second"), map(column_named, roles.coordinates), strict=False))
    return frame.select(*(column.alias(name) for name, column in chosen.items()))


def _as_typed(frame: DataFrame, roles: Roles) -> Column:
    def shown(name: str) -> Column:
        kind, value = frame.schema[name].dataType.typeName(), column_named(name)
        if kind == "timestamp":  # as text it would follow the session's zone
            return F.concat(F.unix_seconds(value).cast("string"), F.lit(" (Unix seconds)"))
        return F.hex(value) if kind == "binary" else F.substring(value.cast("string"), 1, 200)

    labels = {FILE: "file", USER_IN_PATH: "user in path"}
    names = [FILE, *roles.names] if FILE in frame.columns else roles.names
    values = [F.col(FILE) if name == FILE else shown(name) for name in names]
    fields = [v.alias(labels.get(name, name)) for name, v in zip(names, values, strict=True)]
    return F.struct(*fields)


def _id(name: str, kind: DataType) -> Column:
    """An integer, or text; null if blank."""
    value = column_named(name)
    if isinstance(kind, IntegralType):
        return value.cast("long")
    if isinstance(kind, FloatType | DoubleType):  # pandas stores integers with gaps so
        is_whole = (F.abs(value) < 2**53) & (value % 1 == 0)
        text = F.when(is_whole, value.cast("long").cast("string")).otherwise(value.cast("string"))
        return F.when(~F.isnan(value), text)
    text = F.hex(value) if isinstance(kind, BinaryType) else value.cast("string")
    return F.when(F.trim(text) != "", text)


def _location(frame: DataFrame, names: list[str]) -> Column:
    joined, *others = (_id(name, frame.schema[name].dataType) for name in names)
    for part in others:
        joined = F.concat(joined.cast("string"), F.lit(ID_JOINER), part.cast("string"))
    return joined


def _number(frame: DataFrame, name: str) -> Column:
    if isinstance(frame.schema[name].dataType, NumericType):
        return F.col(name).cast("double")
    return F.expr(f"try_cast(replace(replace(string(`{name}`), ',', '.'), '−', '-') AS double)")


def _with_times(
    frame: DataFrame, column: str, prefix: str, roles: Roles, options: PrepareOptions
) -> DataFrame:
    frame = with_stated_time(frame, column, roles.time_form)
    stated, offset, zone = F.col("stated_s"), F.col("offset_s"), options.timezone or "UTC"
    unstated = to_instant_s(stated, roles.input_zone or zone)
    instant = F.when(offset.isNull(), unstated).otherwise(stated - offset)
    is_local = offset.isNull() & F.lit(roles.input_zone is None)
    times = {
        "instant_s": instant,
        "wall_s": F.when(is_local, stated).otherwise(to_wall_s(instant, zone)),
        "lacks_zone": F.lit(options.timezone is None) & offset.isNotNull() & stated.isNotNull(),
    }
    return frame.withColumns({prefix + name: value for name, value in times.items()})


def _reason(frame: DataFrame, roles: Roles, options: PrepareOptions) -> Column:
    end = "end_" if roles.end else ""
    start_s, end_s = F.col("wall_s"), F.col(f"{end}wall_s")
    texts = [n for n, kind in frame.dtypes if n in ("user_id", "location") and kind == "string"]
    reason = (
        F.when(F.col("malformed"), reasons.MALFORMED)
        .when(start_s.isNull() | end_s.isNull(), reasons.NO_TIME)
        .when(F.col("lacks_zone") | F.col(f"{end}lacks_zone"), reasons.NO_ZONE)
        .when(is_outside(start_s, end_s, options), reasons.OUTSIDE_WINDOW)
        .when(F.col("user_id").isNull(), reasons.NO_USER)
    )
    for name in texts:
        reason = reason.when(F.col(name).contains(REPLACEMENT_CHARACTER), reasons.UNDECODABLE)
    if roles.end:
        reason = reason.when(F.col("end_instant_s") < F.col("instant_s"), reasons.BACKWARDS)
    if roles.axes is None:
        return reason.when(F.col("location").isNull(), reasons.NO_LOCATION)
    possible = are_possible(F.col("first"), F.col("second"), roles.axes)
    return reason.when(~possible, reasons.BAD_COORDINATES)


def are_possible(first: Column, second: Column, axes: Axes) -> Column:
    """False for null and NaN too. Receivers with no fix report (0, 0)."""
    if axes == PLANE:
        possible = (F.abs(first) < MOST_PLANE_M) & (F.abs(second) < MOST_PLANE_M)
    else:
        possible = (F.abs(first) <= 90) & (F.abs(second) <= 180) & ((first != 0) | (second != 0))
    return F.coalesce(possible, F.lit(False))
