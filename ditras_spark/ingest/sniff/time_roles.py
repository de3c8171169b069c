"""Which columns of the records give the time, and in what form."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from zoneinfo import available_timezones

from pyspark.sql import functions as F
from pyspark.sql.types import DateType, TimestampNTZType, TimestampType

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.parse.time_formats import StatedFormat, parse_time_format
from ditras_spark.ingest.sniff import columns
from ditras_spark.ingest.sniff.columns import Role, words_of
from ditras_spark.ingest.sniff.offsets import offsets_s
from ditras_spark.ingest.sniff.time_forms import (
    AmbiguousTimes,
    TimeForm,
    Values,
    are_dates,
    are_plain,
    are_times_of_day,
    clock_format,
    date_form,
)
from ditras_spark.ingest.sources.record_table import RecordTable

_EXACT_CHARACTERS = 9  # hold a date, and of Unix time enough to tell it from one
_MOST_SURVEYED = 20_000
_MOST_OFFSETS = 2_000


@dataclass(frozen=True)
class TimeColumns:
    """`date` holds the time of day too, unless `clock` does. An end may have a clock alone."""

    date: str | None
    clock: str | None = None

    @property
    def names(self) -> list[str]:
        return [name for name in (self.date, self.clock) if name]


@dataclass(frozen=True)
class RowOffsets:
    """A column of offsets, with the meaning of its values: seconds ahead of UTC, or a zone."""

    name: str
    seconds: Mapping[str, int]
    zones: tuple[str, ...]


@dataclass(frozen=True)
class TimeRoles:
    """How to read the times.

    Attributes:
        end: only stays have one.
        input_zone: the zone of times that state none, unless they are local.
        is_surveyed: whether the form comes from the whole columns, or is yet to be borne out.
    """

    start: TimeColumns
    end: TimeColumns | None
    form: TimeForm
    input_zone: str | None
    offsets: RowOffsets | None
    is_surveyed: bool = field(default=False, compare=False)

    @property
    def names(self) -> list[str]:
        ends, offsets = self.end.names if self.end else [], self.offsets
        return [*self.start.names, *ends, *([offsets.name] if offsets else [])]


def holds_stays(records: RecordTable, options: PrepareOptions) -> bool:
    if options.source != "events" or options.end_col == columns.NO_COLUMN:
        return False
    return bool(options.end_col or records.header.find(columns.END))


def find_time_roles(records: RecordTable, options: PrepareOptions) -> TimeRoles:
    """The first rows suggest the form. It stands if every row then fits; else see `surveyed`."""
    is_stays = holds_stays(records, options)
    role = columns.START if is_stays and records.header.find(columns.START) else columns.TIME
    start = _columns(records, (role, columns.DATE), options.time_col, options)
    if start.date is None:
        raise DataError(
            f"{records.source}: {start.clock!r} holds times of day, and no column has a usual name "
            f"for the date. Name both, as in --time-col date,{start.clock}."
        )
    end_roles = (columns.END, columns.END_DATE)
    end = _columns(records, end_roles, options.end_col, options) if is_stays else None
    offsets = _offsets(records, options)
    roles = TimeRoles(start, end, TimeForm(), _input_zone(start, offsets, options), offsets)
    try:
        roles = _with_form(roles, records, options)
    except AmbiguousTimes:
        roles = surveyed(roles, records, options)
    _check_time_of_day(records, roles, options)
    _check_offsets_are_stated(records, roles, options)
    return roles


def surveyed(roles: TimeRoles, records: RecordTable, options: PrepareOptions) -> TimeRoles:
    """With the form that the whole columns show, whatever the order of the rows."""
    if roles.is_surveyed:
        return roles
    return _with_form(replace(roles, is_surveyed=True), records, options)


def _survey(records: RecordTable, name: str) -> Values:
    """The column's values with their last digits blurred, so that few are distinct."""
    text = records.text(name)
    rest = F.substring(text, _EXACT_CHARACTERS + 1, 40)
    blurred = F.when(text.contains(" "), F.translate(rest, "23456789", "1" * 8)).otherwise(
        F.translate(rest, "123456789", "0" * 9)
    )
    value = F.concat(F.substring(text, 1, _EXACT_CHARACTERS), blurred).alias("value")
    counts = records.frame.select(value).where(F.col("value") != "").groupBy("value").count()
    return Counter(dict(counts.orderBy(F.xxhash64("value")).take(_MOST_SURVEYED)))


def _with_form(roles: TimeRoles, records: RecordTable, options: PrepareOptions) -> TimeRoles:
    times, stated = [roles.start, *([roles.end] if roles.end else [])], _stated(options)

    texts = {n for time in times for n in time.names if not _is_typed(records, n)}
    surveys = {name: _survey(records, name) for name in texts if roles.is_surveyed}

    def pooled(names: Iterable[str | None]) -> Values:
        """The first rows lead, so that a message's example is a value as typed."""
        names = [name for name in dict.fromkeys(names) if name in texts]
        first = Counter(value for name in names if name for value in records.sample(name))
        return sum((survey for name, survey in surveys.items() if name in names), first)

    is_split = roles.start.clock is not None
    form = date_form(
        pooled([time.date for time in times]),
        stated.date if is_split else stated.whole,
        options.date_order,
        records.source,
        dates_only=all(time.clock for time in times),
        is_whole=roles.is_surveyed,
    )
    clocks = [time.clock for time in times]
    if any(clocks):
        form = replace(form, clock=stated.clock or clock_format(pooled(clocks), records.source))
    is_all_seen = all(len(survey) < _MOST_SURVEYED for survey in surveys.values())
    is_plain = is_all_seen and are_plain(pooled(texts), form)
    return replace(roles, form=replace(form, is_plain=is_plain))


def _stated(options: PrepareOptions) -> StatedFormat:
    return parse_time_format(options.time_format) if options.time_format else StatedFormat()


def _is_typed(records: RecordTable, name: str) -> bool:
    return isinstance(records.type_of(name), TimestampType | TimestampNTZType | DateType)


def _columns(
    records: RecordTable, roles: tuple[Role, Role], stated: str | None, options: PrepareOptions
) -> TimeColumns:
    header, (role, date_role) = records.header, roles
    found = None if stated else header.find(role) or header.find(date_role)
    names = header.all_named(stated, role.flag) if stated else [found] if found else []
    if not names:
        raise header.missing(role)
    if len(names) > 2 or (len(names) == 2 and records.type_of(names[0]) == TimestampType()):
        raise DataError(f"{role.flag} takes one column, or a date and a time of day.")
    name, formats = names[0], _stated(options)
    if len(names) == 2 or _is_typed(records, name):
        return TimeColumns(*names)
    sample, date = records.sample(name), None
    if is_clock := bool(formats.clock and not formats.whole) or are_times_of_day(sample):
        date = header.find(date_role)
    if date and date != name:
        return _columns(records, roles, f"{date},{name}", options)
    could_be_date = role != columns.END and not any(":" in value for value in sample)
    return TimeColumns(None, name) if is_clock and not could_be_date else TimeColumns(name)


def _check_time_of_day(records: RecordTable, roles: TimeRoles, options: PrepareOptions) -> None:
    name = roles.start.date
    if name is None or roles.start.clock or options.clock.slot_minutes == MINUTES_PER_DAY:
        return
    only_dates = records.type_of(name) == DateType() or (
        not _is_typed(records, name) and are_dates(records.sample(name), roles.form)
    )
    if only_dates:
        raise DataError(
            f"{records.source}: {name!r} holds dates with no time of day. Add its column, as in "
            f"--time-col {name},hour, or use --slot 1d."
        )


def _input_zone(
    start: TimeColumns, offsets: RowOffsets | None, options: PrepareOptions
) -> str | None:
    name = start.names[-1]
    if options.input_timezone or not words_of(name) & {"utc", "gmt"}:
        return options.input_timezone
    if options.timezone is None and offsets is None:
        log.warning("%r looks like UTC but is taken as local time. Add --timezone ZONE.", name)
        return None
    return "UTC"


def _offsets(records: RecordTable, options: PrepareOptions) -> RowOffsets | None:
    name = options.keeps_offsets and records.header.find(columns.OFFSET, options.offset_col)
    if not name:
        return None
    distinct = records.frame.select(records.text(name)).distinct().take(_MOST_OFFSETS + 1)
    values = {value for (value,) in distinct if value}
    zones = sorted(value for value in values & available_timezones() if "/" in value)
    seconds = offsets_s(values, options.offset_unit, f"{records.source} ({name})")
    if len(values) >= _MOST_OFFSETS or not (zones or seconds):
        raise DataError(
            f"{records.source}: {name!r} holds no offsets from UTC, such as +01:00 or 3600, nor "
            "zones such as Europe/Rome. Name the right column with --offset-col, or none."
        )
    return RowOffsets(name, seconds, (*zones,))


def _check_offsets_are_stated(
    records: RecordTable, roles: TimeRoles, options: PrepareOptions
) -> None:
    name = roles.start.names[-1]
    if not options.keeps_offsets or records.type_of(name) == TimestampType():
        return
    sample = records.sample(name)
    if roles.offsets is None and all(time.endswith(("Z", "UTC", "+00:00")) for time in sample):
        log.warning("The first times are all in UTC, and --keep-offsets takes that for local time.")
    is_bare = all(":" in time and not {"Z", "+", "U"} & set(time) for time in sample)
    if roles.offsets and roles.input_zone is None and is_bare:
        log.warning("%r is taken as local time. If it is UTC, add --input-timezone UTC.", name)
