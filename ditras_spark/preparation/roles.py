"""Which columns of the records give the user, the time and the place."""

from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DateType, TimestampNTZType, TimestampType

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, Axes
from ditras_spark.base.logs import log
from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.reading import columns
from ditras_spark.reading.columns import Header, Role, plain_name, words_of
from ditras_spark.reading.location_checks import check_metres
from ditras_spark.reading.location_tables import Locations, RawLocations, checked_locations
from ditras_spark.reading.record_table import (
    FILE,
    MALFORMED,
    USER_IN_PATH,
    RecordTable,
    column_named,
)
from ditras_spark.reading.time_forms import are_dates, are_times_of_day, time_form
from ditras_spark.reading.times import TimeForm

_SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Roles:
    """Names of columns. The place is given by `location` or by `coordinates`, never both.

    Attributes:
        time: one column, or a date and a time of day; so is `end`, which only stays have.
        input_zone: the zone of times that state none, unless they are local.
    """

    user: str
    time: list[str]
    end: list[str]
    location: list[str]
    coordinates: list[str]
    axes: Axes | None
    time_form: TimeForm
    input_zone: str | None

    @property
    def names(self) -> list[str]:
        used = [self.user, *self.time, *self.end, *self.location, *self.coordinates]
        return list(dict.fromkeys(used))


def header_of(records: RecordTable) -> Header:
    names = [name for name in records.frame.columns if name not in (FILE, MALFORMED, USER_IN_PATH)]
    return Header(names, records.source)


def holds_stays(records: RecordTable, options: PrepareOptions) -> bool:
    if options.source != "events" or options.end_col == columns.NO_COLUMN:
        return False
    return bool(options.end_col or header_of(records).find(columns.END))


def locations_beside(records: RecordTable, raw: RawLocations, options: PrepareOptions) -> Locations:
    """Flags that exchange the records' latitude and longitude must not exchange the locations'."""
    usual = Header([str(name) for name in raw.table.columns], raw.source)
    stated = {"lat_col": (options.lat_col, columns.LON), "lon_col": (options.lon_col, columns.LAT)}
    for key, (name, other_role) in stated.items():
        exchanges = name and plain_name(name) in other_role.tiers[0].split()
        if exchanges and usual.matching(name) and header_of(records).matching(name):
            options = options.model_copy(update={key: None})
    return checked_locations(raw, options)


def find_roles(records: RecordTable, locations: Locations | None, options: PrepareOptions) -> Roles:
    header, frame = header_of(records), records.frame
    user = _user(frame, header, options.user_col)
    is_stays = holds_stays(records, options)
    start_role = columns.START if is_stays and header.find(columns.START) else columns.TIME
    time, sample = _time(frame, header, (start_role, columns.DATE), options.time_col)
    end, end_sample = list[str](), list[str]()
    if is_stays:
        end, end_sample = _time(frame, header, (columns.END, columns.END_DATE), options.end_col)
    location, found = _place(header, locations, options)
    _check_time_of_day(frame, time, sample, header, options)
    texts = frame.select(
        F.explode(F.array(*(time_value(frame, n).cast("string") for n in (time, end) if n))).alias(
            "text"
        )
    )
    form = time_form(texts, sample + end_sample, options.date_order, header.source)
    axes, coordinates = (found[0], list(found[1:])) if found else (None, [])
    if axes == PLANE and locations is None and not (options.x_col or options.y_col):
        _check_metres(frame, coordinates, header.source)
    zone = _input_zone(time[-1], options)
    return Roles(user, time, end, location, coordinates, axes, form, zone)


def time_value(frame: DataFrame, names: list[str]) -> Column:
    """One column as it is, or a date and a time of day joined as text."""
    if len(names) == 1:
        return column_named(names[0])
    day, time = (column_named(name).cast("string") for name in names)
    if isinstance(frame.schema[names[0]].dataType, TimestampNTZType):
        day = F.substring(day, 1, 10)
    return F.concat(day, F.lit(" "), time)


def sample_of(frame: DataFrame, value: Column) -> list[str]:
    texts = frame.select(F.trim(value.cast("string")).alias("text")).where(F.col("text") != "")
    return [row.text for row in texts.take(_SAMPLE_ROWS)]


def _user(frame: DataFrame, header: Header, stated: str | None) -> str:
    if USER_IN_PATH in frame.columns:
        return USER_IN_PATH
    if name := header.find(columns.USER, stated):
        return name
    if name := header.matching("id"):  # unless it numbers the rows
        ids = sample_of(frame, column_named(name))
        if len(set(ids)) < len(ids):
            return name
    raise header.missing(columns.USER, ", or take it from file names with --user-from-path")


def _time(
    frame: DataFrame, header: Header, roles: tuple[Role, Role], stated: str | None
) -> tuple[list[str], list[str]]:
    """The columns of a time, and a sample of it unless its type says all."""
    role, date_role = roles
    found = None if stated else header.find(role) or header.find(date_role)
    names = header.all_named(stated, role.flag) if stated else [found] if found else []
    if not names:
        raise header.missing(role)
    if len(names) > 2 or (len(names) == 2 and _is_instant(frame, names[0])):
        raise DataError(f"{role.flag} takes one column, or a date and a time of day.")
    kind = frame.schema[names[0]].dataType
    if len(names) == 1 and isinstance(kind, TimestampType | TimestampNTZType):
        return names, []
    sample = sample_of(frame, time_value(frame, names))
    date = len(names) == 1 and are_times_of_day(sample) and header.find(date_role)
    if date and date != names[0]:
        return _time(frame, header, roles, f"{date},{names[0]}")
    return names, sample


def _is_instant(frame: DataFrame, name: str) -> bool:
    return isinstance(frame.schema[name].dataType, TimestampType)


def _check_time_of_day(
    frame: DataFrame, time: list[str], sample: list[str], header: Header, options: PrepareOptions
) -> None:
    only_dates = isinstance(frame.schema[time[-1]].dataType, DateType) or are_dates(sample)
    if only_dates and options.clock.slot_minutes < MINUTES_PER_DAY:
        raise DataError(
            f"{header.source}: {time[0]!r} holds dates with no time of day. Add its column, as in "
            f"--time-col {time[0]},hour, or use --slot 1d."
        )


def _check_metres(frame: DataFrame, names: list[str], source: str) -> None:
    """Tiles would take any numbers; locations show up degrees by themselves."""
    texts = [pd.Series(sample_of(frame, column_named(n)), name=n, dtype=object) for n in names]
    x, y = (pd.to_numeric(text.str.replace(",", "."), errors="coerce").dropna() for text in texts)
    check_metres(x, y, source)


def _input_zone(name: str, options: PrepareOptions) -> str | None:
    if options.input_timezone or not words_of(name) & {"utc", "gmt"}:
        return options.input_timezone
    if options.timezone is None:
        log.warning("%r looks like UTC but is taken as local time. Add --timezone ZONE.", name)
        return None
    return "UTC"


def _place(
    header: Header, locations: Locations | None, options: PrepareOptions
) -> tuple[list[str], tuple[Axes, str, str] | None]:
    """Coordinates win over ids, which may belong to another table, unless told otherwise."""
    ids_serve = locations is not None and options.source != "gps"
    if ids_serve and options.location_col:
        return header.all_named(options.location_col, columns.LOCATION.flag), None
    stated = [header.matching(name) for name in options.coordinate_columns]
    _check_stated_coordinates(header, locations, options)
    same_name = _named_like_ids(header, locations) if ids_serve and not any(stated) else []
    if same_name:
        return same_name, None
    if found := header.coordinates(stated):
        return [], found
    if not ids_serve or header.find(columns.LAT) or header.find(columns.LON):
        raise header.missing_coordinates()
    if name := header.find(columns.LOCATION):
        return [name], None
    raise header.missing(columns.LOCATION, ", or coordinates with --lat-col and --lon-col")


def _named_like_ids(header: Header, locations: Locations | None) -> list[str]:
    id_names = (locations.id_column or "").split(",") if locations else [""]
    names = [header.matching(name) for name in id_names if plain_name(name) not in ("", "id")]
    return [name for name in names if name] if all(names) else []


def _check_stated_coordinates(
    header: Header, locations: Locations | None, options: PrepareOptions
) -> None:
    """A flag for coordinates must name a column of the records or of the locations."""
    others = Header(locations.columns if locations else (), "")
    roles = (columns.LAT, columns.LON, columns.X, columns.Y)
    for role, name in zip(roles, options.coordinate_columns, strict=True):
        if name and not others.matching(name):
            header.named(name, role.flag)
