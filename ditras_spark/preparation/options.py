"""The options of `prepare`, and the half-open window of `--from` and `--to` in local time."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ditras_spark.base.settings import (
    Accepts,
    Distance,
    Duration,
    PeopleCols,
    ShortDuration,
    SlotLength,
    WallTime,
    flag_of,
)
from ditras_spark.base.units import DAY_S, EPOCH, Clock, parse_metres, parse_minutes
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.record_timing import DEFAULT_MAX_GAP
from ditras_spark.core.time_zones import zone_names, zone_rules
from ditras_spark.inputs.columns import DATE, DATE_KEYS, TIME
from ditras_spark.inputs.options import LocationOptions
from ditras_spark.inputs.tessellations import DEFAULT_MAX_DISTANCE
from ditras_spark.inputs.time_detection import OffsetUnit
from ditras_spark.inputs.time_formats import StatedFormat, parse_time_format
from ditras_spark.readers.files import Days
from ditras_spark.readers.options import Names

_NO_GAP_LIMIT = "none"
_LEAST_SQUARE_M = 10

_NO_GAP_LIMIT_S = 2**62
_NEEDS = {
    "callee_col": "callee_location_col",
    "callee_location_col": "callee_col",
    "accuracy_col": "max_accuracy",
    "duration_unit": "duration_col",
    "work_purposes": "purpose_col",
    "school_purposes": "purpose_col",
}
# A vehicle that logs nothing all day is parked, not unobserved.
_ONLY_FOR = {
    "ping_pong": ["events"],
    "smooth_cells": ["events"],
    "callee_col": ["events"],
    "duration_col": ["events", "trips"],
    "destination_col": ["trips"],
    "order_col": ["trips"],
    "purpose_col": ["trips"],
    "mode_col": ["trips"],
    "max_accuracy": ["events", "vehicle", "gps"],
    "min_records_per_day": ["events", "gps"],
}

Seconds = TypeVar("Seconds", Floats, Integers)

_SECOND = timedelta(seconds=1)


def _gap(value: object) -> str:
    text = _NO_GAP_LIMIT if value is None else str(value).lower()
    if text != _NO_GAP_LIMIT:
        parse_minutes(text := "0m" if text == "0" else text)
    return text


def _zone(name: str) -> str:
    zones = {zone.lower(): zone for zone in zone_names()}
    if name.lower() in zones:
        return zones[name.lower()]
    cities = [zone for key, zone in zones.items() if key.endswith("/" + name.lower())]
    raise ValueError(f"{name!r} is not a time zone; write {min(cities, default='Europe/Rome')}")


def _tiles(text: str) -> str:
    kind, _, size = text.lower().partition(":")
    if kind == "h3" and size.isdigit() and int(size) <= 15:
        return text.lower()
    if kind == "square" and parse_metres(size) >= _LEAST_SQUARE_M:
        return text.lower()
    raise ValueError(
        f"write h3:8 (0 to 15) or square:500m ({_LEAST_SQUARE_M}m or more), not {text!r}"
    )


def _time_of_day(value: object) -> str:
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value))
    if not found:
        raise ValueError(f"{value!r} is not a time of day; write 04:00")
    return f"{found[1]:0>2}:{found[2]}"


def _time_format(text: str) -> str:
    parse_time_format(text)
    return text


Zone = Annotated[str, AfterValidator(_zone)]


class PrepareOptions(LocationOptions):
    source: Literal["events", "vehicle", "gps", "trips"] = Field(
        "events",
        description="events: calls, check-ins or ready-made stays; vehicle: logs only while "
        "driving; gps: logs all the time; trips: a row a trip, with its origin and destination",
    )
    slot: SlotLength = Field("1h", description="length of a time slot")
    max_gap: Annotated[str, BeforeValidator(_gap), Accepts(str | None)] = Field(
        DEFAULT_MAX_GAP,
        description="longest silence that is filled; none fills all, as in the paper",
    )
    from_time: WallTime | None = Field(None, alias="from", description="first local time to keep")
    to_time: WallTime | None = Field(None, alias="to", description="first local time to leave out")
    user_col: Names | None = Field(None, description="the records' user; two as household,person")
    time_col: Names | None = Field(None, description="the records' time; two as date,time")
    end_col: Names | None = Field(None, description="the end of stays or trips; none ignores it")
    duration_col: str | None = Field(
        None, description="how long stays or trips last, in place of an end; none ignores it"
    )
    duration_unit: Literal["seconds", "minutes", "hours", "milliseconds"] | None = Field(
        None, description="of that column, if its name does not say"
    )
    day: Annotated[date, Accepts(str | date)] | None = Field(
        None, description="the date of records that have only a time of day"
    )
    day_starts: Annotated[str, BeforeValidator(_time_of_day), Accepts(str | time)] | None = Field(
        None, description="a diary's day runs from this time to the same on the next date, as 04:00"
    )
    order_col: str | None = Field(
        None, description="trips: their number within a person's day; none ignores it"
    )
    destination_col: Names | None = Field(
        None, description="trips: where they end, in as many columns as the origin has"
    )
    purpose_col: str | None = Field(None, description="trips: what each was for, to keep")
    mode_col: str | None = Field(None, description="trips: how each was made, to keep")
    work_purposes: Names | None = Field(
        None, description="the purposes that mean one's own workplace, if their words do not say"
    )
    school_purposes: Names | None = Field(
        None, description="likewise for one's own school; none if no purpose means that"
    )
    people_cols: PeopleCols | None = Field(
        None, description="which columns of --people are which, as home_id=TAZ,work_id=WORK_TAZ"
    )
    point_col: str | None = Field(
        None, description="the records' position, as WKT, WKB or two numbers"
    )
    point_order: Literal["lat,lon", "lon,lat"] | None = Field(
        None, description="which comes first in that column (WKT and WKB: lon,lat)"
    )
    grid: Distance | None = Field(
        None, description="the side of a cell, if the records' x and y count a grid's cells"
    )
    callee_col: str | None = Field(None, description="the other party of a call, to count too")
    callee_location_col: Names | None = Field(None, description="that party's location id")
    time_format: Annotated[str, AfterValidator(_time_format)] | None = Field(
        None,
        description="if the data does not show it: as %d%m%y%H%M, unix-ms, excel, apple or "
        "days-since-2024-01-07,30m",
    )
    timezone: Zone | None = Field(None, description="where the people live, such as Europe/Rome")
    input_timezone: Zone | None = Field(
        None, description="the zone of times that state none, if not --timezone"
    )
    keep_offsets: bool = Field(
        False, description="keep each row's own local time, by the offset in its time or a column"
    )
    offset_col: str | None = Field(None, description="each row's offset or zone, to keep")
    offset_unit: OffsetUnit | None = Field(
        None, description="of that column, if the data does not show it: seconds, minutes, hhmm"
    )
    tiles: Annotated[str, AfterValidator(_tiles)] | None = Field(
        None, description="h3:8 or square:500m, in place of --locations or to gather them"
    )
    merge_sites: bool = Field(False, description="make one location of the sectors of a mast")
    smooth_cells: bool = Field(
        False, description="events: undo the flicker of a still phone between neighbouring cells"
    )
    drop_duplicates: bool = Field(
        False, description="keep one of the rows that have the same user, time and place"
    )
    feed_faults: Literal["warn", "stop", "ignore"] = Field(
        "warn", description="on hours or areas with missing, repeated or unplaced records"
    )
    max_distance: Distance | None = Field(
        None,
        description="drop records farther than this from every location (without it, those "
        f"past {DEFAULT_MAX_DISTANCE} are bad rows)",
    )
    max_bad_share: float = Field(0.1, ge=0, le=1, description="fail above this share of bad rows")
    trip_gap: Duration = Field("20m", description="vehicle: a longer silence ends a trip")
    stay_radius: Distance = Field("100m", description="gps: how far a stay's fixes may scatter")
    min_stay: Duration = Field("5m", description="gps: least duration of a stay")
    max_speed_kmh: float = Field(300, gt=0, description="gps: a faster jump and return is dropped")
    max_accuracy: Distance | None = Field(None, description="drop fixes with a larger accuracy")
    accuracy_col: str | None = Field(None, description="the fixes' accuracy in metres")
    min_records_per_day: int = Field(
        0, ge=0, description="take a user's days with fewer records as unobserved"
    )
    ping_pong: ShortDuration | None = Field(
        None, description="events: drop hops to another tower and back within this time, as 60s"
    )
    rare_location_share: float = Field(
        0, ge=0, lt=1, description="drop a user's locations with at most this share of the visits"
    )
    min_locations: int = Field(0, ge=0, description="drop users with fewer locations")
    min_records_per_hour: float = Field(0, ge=0, description="drop users with fewer records")
    min_trips_per_day: float = Field(0, ge=0, description="drop users with fewer trips (not calls)")

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        found = super().conflicts(values)
        has_local_time = any(map(values.get, ("timezone", "keep_offsets", "offset_col")))
        if values.get("input_timezone") and not has_local_time:
            found.append("--input-timezone needs --timezone, the zone where the people live.")
        if values.get("end_col") and values.get("source") in ("vehicle", "gps"):
            found.append("--end-col is for ready-made stays and trips; leave out --source.")
        if values.get("merge_sites") and values.get("tiles"):
            found.append("--merge-sites does not go with --tiles, which merges more. Give one.")
        if all(values.get(key) not in (None, "none") for key in ("end_col", "duration_col")):
            found.append("Give either --end-col or --duration-col.")
        found += [
            f"{flag_of(key)} needs {flag_of(other)}."
            for key, other in _NEEDS.items()
            if values.get(key) and not values.get(other)
        ]
        found += [
            f"{flag_of(key)} does not apply to --source {values.get('source', 'events')}."
            for key, sources in _ONLY_FOR.items()
            if values.get(key) not in (None, 0, "0")
            and values.get("source", "events") not in sources
        ]
        return found

    @model_validator(mode="after")
    def _window_is_not_empty(self) -> Self:
        if self.from_time and self.to_time and self.from_time >= self.to_time:
            raise ValueError("--to must be later than --from, since it is left out itself")
        return self

    @property
    def clock(self) -> Clock:
        return Clock(parse_minutes(self.slot))

    @property
    def stated_format(self) -> StatedFormat:
        return parse_time_format(self.time_format) if self.time_format else StatedFormat()

    @property
    def longest_gap_s(self) -> int:
        return (
            _NO_GAP_LIMIT_S if self.max_gap == _NO_GAP_LIMIT else parse_minutes(self.max_gap) * 60
        )

    @property
    def day_s(self) -> float:
        """The midnight of `day`, or NaN."""
        return (self.day - EPOCH.date()).days * DAY_S if self.day else math.nan

    @property
    def day_start_s(self) -> int:
        """From midnight."""
        start = time.fromisoformat(self.day_starts or "00:00")
        return 3600 * start.hour + 60 * start.minute

    @property
    def has_filters(self) -> bool:
        rates = self.min_records_per_hour or self.min_trips_per_day
        return bool(self.rare_location_share or self.min_locations or rates)

    @property
    def compares_records(self) -> bool:
        """Whether a cleaning filter needs each user's records together."""
        return bool(self.min_records_per_day or self.ping_pong or self.drop_duplicates)

    @property
    def keeps_offsets(self) -> bool:
        return self.keep_offsets or self.offset_col not in (None, "none")


def window_s(options: PrepareOptions) -> tuple[int | None, int | None]:
    """Its two ends as wall-clock seconds."""
    start = (options.from_time - EPOCH) // _SECOND if options.from_time else None
    end = (options.to_time - EPOCH) // _SECOND if options.to_time else None
    return start, end


def is_outside(start_s: Floats, end_s: Floats, options: PrepareOptions) -> Mask:
    """Whether no part of a stay lies in the window. A record ends where it starts."""
    first_s, stop_s = window_s(options)
    outside = np.zeros(len(start_s), bool)
    if first_s is not None:
        outside |= (start_s < first_s) & (end_s <= first_s)
    return outside if stop_s is None else outside | (start_s >= stop_s)


def clipped(wall_s: Seconds, options: PrepareOptions) -> Seconds:
    first_s, stop_s = window_s(options)
    return wall_s if first_s is stop_s is None else np.clip(wall_s, first_s, stop_s)


def partition_days(options: PrepareOptions) -> Days:
    """The days that may hold the window, whether a lake is dated locally, in UTC or as written."""
    first = min(_dates(options.from_time, options)) if options.from_time else date.min
    last = max(_dates(options.to_time - _SECOND, options)) if options.to_time else date.max
    return Days(first, last, DATE_KEYS, (TIME, DATE), options.time_col)


def _dates(wall_time: datetime, options: PrepareOptions) -> list[date]:
    if not date.min.year < wall_time.year < date.max.year:
        return [wall_time.date()]
    if options.keeps_offsets:  # clocks run from 12 hours behind UTC to 14 ahead
        return [(wall_time + timedelta(hours=hours)).date() for hours in (-14, 12)]
    if options.timezone is None:
        return [wall_time.date()]
    local = zone_rules(options.timezone)
    instants = [wall_time.replace(tzinfo=local, fold=fold) for fold in (0, 1)]
    zones = (UTC, local, zone_rules(options.input_timezone or "UTC"))
    return [instant.astimezone(zone).date() for instant in instants for zone in zones]
