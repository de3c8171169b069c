"""Records in one form, each with the `reason` why it cannot be used, if there is one.

The columns: `user_id`; `wall_s` and `instant_s`, the time as local and as UTC seconds; for stays
`end_wall_s`; `location`, or the coordinates `first` and `second`; `reason`; and `typed`, the row
as its file had it.
"""

from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StringType

from ditras_spark.base.units import parse_metres
from ditras_spark.ingest import reasons
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.parse.id_parsing import (
    any_irregular,
    id_value,
    may_be_integer,
    unless_null_word,
)
from ditras_spark.ingest.parse.ids import ID_JOINER
from ditras_spark.ingest.parse.local_times import time_inputs, with_times
from ditras_spark.ingest.parse.positions import are_possible, number, position
from ditras_spark.ingest.sniff.encodings import REPLACEMENT_CHARACTER
from ditras_spark.ingest.sniff.roles import Party, Roles
from ditras_spark.ingest.sources.record_table import (
    FILE,
    MALFORMED,
    USER_IN_PATH,
    RecordTable,
    column_named,
)
from ditras_spark.ingest.window import clipped, is_outside


def parse_records(records: RecordTable, roles: Roles, options: PrepareOptions) -> DataFrame:
    """A call with two parties gives two records."""
    frame = with_times(_of_all_parties(records, roles), roles.times, options)
    if roles.coordinates:
        frame = frame.select("*", "position.*")
    # Spark would copy all the parsing above into each later filter; it cannot pass a generator.
    reason = _reason(frame, roles, options)
    is_text = isinstance(frame.schema["date"].dataType, StringType) or roles.times.start.clock
    frame = frame.withColumn("reason", F.explode(F.array(reason)) if is_text else reason)
    if roles.times.end:
        frame = frame.withColumns({n: clipped(F.col(n), options) for n in ("wall_s", "end_wall_s")})
    place = ["first", "second"] if roles.coordinates else ["location"]
    end = ["end_wall_s"] if roles.times.end else []
    return frame.select("user_id", "wall_s", "instant_s", *end, *place, "reason", "typed")


def user_may_be_integer(records: RecordTable, roles: Roles) -> bool:
    kinds = {records.type_of(party.user) for party in roles.parties}
    return len(kinds) > 1 or any(may_be_integer(records, party.user) for party in roles.parties)


def _of_all_parties(records: RecordTable, roles: Roles) -> DataFrame:
    frames = [_selected(records, roles, party) for party in roles.parties]
    for name in ("user_id", "location") if len(frames) > 1 else ():
        if {frame.schema[name].dataType for frame in frames} != {LongType()}:
            frames = [frame.withColumn(name, F.col(name).cast("string")) for frame in frames]
    return reduce(DataFrame.unionByName, frames) if len(frames) > 1 else frames[0]


def _selected(records: RecordTable, roles: Roles, party: Party) -> DataFrame:
    names = [party.user, *party.location]
    ids = {f"id{n}": id_value(records, name, roles.respells_ids) for n, name in enumerate(names)}
    chosen = time_inputs(records, roles.times) | {
        "malformed": F.col(MALFORMED) if MALFORMED in records.frame.columns else F.lit(False),
        "is_callee": F.lit(party != roles.parties[0]),
        "typed": _as_typed(records.frame, roles),
    }
    if roles.coordinates:
        chosen["position"] = position(records, roles)
    if roles.accuracy:
        chosen["accuracy_m"] = number(records, roles.accuracy)
    frame = records.frame.select(*(value.alias(name) for name, value in (chosen | ids).items()))
    user, *parts = map(F.col, ids)
    texts = [F.col(name) for name, kind in frame.dtypes if name in ids and kind == "string"]
    joined = {
        "user_id": unless_null_word(user) if records.untyped else user,
        "has_irregular_id": any_irregular(texts, roles.respells_ids),
    }
    if parts:
        joined["location"] = reduce(lambda a, b: F.concat(a, F.lit(ID_JOINER), b), parts)
    return frame.withColumns(joined).drop(*ids)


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


def _reason(frame: DataFrame, roles: Roles, options: PrepareOptions) -> Column:
    end = "end_" if roles.times.end else ""
    start_s, end_s = F.col("wall_s"), F.col(f"{end}wall_s")
    texts = [n for n, kind in frame.dtypes if n in ("user_id", "location") and kind == "string"]
    no_zone = reasons.NO_OFFSET if roles.times.offsets else reasons.NO_ZONE
    reason = (
        F.when(F.col("malformed"), reasons.MALFORMED)
        .when(start_s.isNull() | end_s.isNull(), reasons.NO_TIME)
        .when(F.col("lacks_zone") | F.col(f"{end}lacks_zone"), no_zone)
        .when(is_outside(start_s, end_s, options), reasons.OUTSIDE_WINDOW)
    )
    if len(roles.parties) > 1:
        is_blank = (
            F.col("user_id").isNull() | unless_null_word(F.col("location").cast("string")).isNull()
        )
        reason = reason.when(F.col("is_callee") & is_blank, reasons.NO_CALLEE)
    irregular = reasons.LOST_DIGITS if roles.respells_ids else reasons.IRREGULAR_ID
    reason = reason.when(F.col("user_id").isNull(), reasons.NO_USER)
    reason = reason.when(F.col("has_irregular_id"), irregular)
    for name in texts:
        reason = reason.when(F.col(name).contains(REPLACEMENT_CHARACTER), reasons.UNDECODABLE)
    if roles.times.end:
        reason = reason.when(F.col("end_instant_s") < F.col("instant_s"), reasons.BACKWARDS)
    if roles.axes is None:
        reason = reason.when(F.col("location").isNull(), reasons.NO_LOCATION)
    else:
        possible = are_possible(F.col("first"), F.col("second"), roles.axes)
        reason = reason.when(~possible, reasons.BAD_COORDINATES)
    if options.max_accuracy:  # phones report a negative accuracy for a fix that is not valid
        accuracy_m = F.nanvl("accuracy_m", F.lit(0.0))
        is_accurate = accuracy_m.between(0, parse_metres(options.max_accuracy))
        reason = reason.when(~is_accurate, reasons.INACCURATE)
    return reason
