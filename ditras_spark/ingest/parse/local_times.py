"""The times of records, on the local clock and as instants."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ditras_spark.base.units import DAY_S
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.parse.times import (
    to_instant_s,
    to_wall_s,
    with_stated_time,
    with_time_of_day,
)
from ditras_spark.ingest.sniff.time_roles import TimeColumns, TimeRoles
from ditras_spark.ingest.sources.record_table import RecordTable, column_named


def time_inputs(records: RecordTable, roles: TimeRoles) -> dict[str, Column]:
    """The columns that `with_times` needs."""
    inputs: dict[str, Column] = {}
    for prefix, time in _prefixed(roles):
        names = {"date": time.date, "clock": time.clock}
        inputs |= {prefix + part: column_named(name) for part, name in names.items() if name}
    if offsets := roles.offsets:
        text = records.text(offsets.name)
        pairs = [F.lit(one) for pair in {"Z": 0, **offsets.seconds}.items() for one in pair]
        inputs["row_offset_s"] = F.try_element_at(F.create_map(*pairs), text)
        if offsets.zones:
            inputs["row_zone"] = F.when(text.isin(*offsets.zones), text)
    return inputs


def with_times(frame: DataFrame, roles: TimeRoles, options: PrepareOptions) -> DataFrame:
    """Adds `wall_s`, `instant_s` and `lacks_zone`, and for stays the same after `end_`."""
    for prefix, time in _prefixed(roles):
        frame = _with_stated(frame, prefix, time, roles)
        times = _local_times(roles, options)
        frame = frame.withColumns({prefix + name: value for name, value in times.items()})
    return frame


def _prefixed(roles: TimeRoles) -> list[tuple[str, TimeColumns]]:
    return [("", roles.start), *([("end_", roles.end)] if roles.end else [])]


def _with_stated(frame: DataFrame, prefix: str, time: TimeColumns, roles: TimeRoles) -> DataFrame:
    """An end with no date has the start's, or the next if it would come before the start."""
    if time.date:
        frame = with_stated_time(frame, f"{prefix}date", roles.form)
    if not time.clock:
        return frame
    stated = F.col("stated_s")
    shows_its_day = ~F.col("is_unzoned") | ((stated % DAY_S == 0) & F.lit(time.date is not None))
    earlier = {"since_s": F.when(shows_its_day, stated), "start_offset_s": F.col("offset_s")}
    frame = with_time_of_day(frame.withColumns(earlier), f"{prefix}clock", roles.form)
    since_s = F.col("since_s")
    moment = since_s - F.pmod(since_s, F.lit(DAY_S)) + stated
    if time.date:
        return frame.withColumn("stated_s", moment)
    moment += F.when(moment < since_s, DAY_S).otherwise(0)
    offset = F.coalesce("offset_s", "start_offset_s")
    return frame.withColumns({"stated_s": moment, "offset_s": offset})


def _local_times(roles: TimeRoles, options: PrepareOptions) -> dict[str, Column]:
    stated, offset, zone = F.col("stated_s"), F.col("offset_s"), options.timezone or "UTC"
    is_local = offset.isNull() & F.lit(roles.input_zone is None)
    unstated = to_instant_s(stated, roles.input_zone or zone)
    lead_s, has_zones = _own_offset_s(roles, options), roles.offsets and roles.offsets.zones
    if lead_s is not None and roles.input_zone is None:
        in_own_zone = [to_instant_s(stated, F.col("row_zone"))] if has_zones else []
        unstated = F.coalesce(stated - lead_s, *in_own_zone, unstated)
    instant = F.when(offset.isNull(), unstated).otherwise(stated - offset)
    clocks = [] if lead_s is None else [instant + lead_s]
    clocks += [to_wall_s(instant, F.col("row_zone"))] if has_zones else []
    clocks += [to_wall_s(instant, zone)] if options.timezone else []
    shown = F.coalesce(*clocks, F.lit(None).cast("long"))
    return {
        "instant_s": instant,
        "wall_s": F.when(is_local, stated).otherwise(F.coalesce(shown, instant)),
        "lacks_zone": F.lit(False) if options.timezone else ~is_local & shown.isNull(),
    }


def _own_offset_s(roles: TimeRoles, options: PrepareOptions) -> Column | None:
    """Beside a column of offsets, a `Z` says only that the time is an instant."""
    offset = F.col("offset_s")
    if roles.offsets:
        return F.coalesce("row_offset_s", F.when(offset != 0, offset))
    return F.when(~F.col("is_unzoned"), offset) if options.keeps_offsets else None
