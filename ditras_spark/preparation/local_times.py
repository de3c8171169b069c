"""The times of records, on the local clock and as instants."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.units import DAY_S
from ditras_spark.core.arrays import Floats, Mask
from ditras_spark.core.time_zones import to_instant_s, to_wall_s
from ditras_spark.inputs.times import StatedTimes, TimeForm, durations_s, stated_times, times_of_day
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.readers import cells
from ditras_spark.readers.cells import first_known


@dataclass(frozen=True)
class TimeColumns:
    """`date` holds the time of day too, unless `clock` does. There may be a clock alone."""

    date: str | None
    clock: str | None = None

    @property
    def names(self) -> list[str]:
        return [name for name in (self.date, self.clock) if name]


class Duration(NamedTuple):
    name: str
    unit_s: float


@dataclass(frozen=True)
class RowOffsets:
    """A column of offsets, with the meaning of its values: seconds ahead of UTC, or a zone."""

    name: str
    seconds: Mapping[str, int]
    zones: tuple[str, ...]

    @property
    def has_numbers(self) -> bool:
        """Such as 60, which has a unit, and unlike +01:00 or UTC+1."""
        return any(":" not in value and not value[0].isalpha() for value in self.seconds)


@dataclass(frozen=True)
class TimeRoles:
    """How to read the times.

    Attributes:
        end: only stays and trips have one, or a `duration` in its place.
        input_zone: the zone of times that state none, unless they are local.
        is_surveyed: whether the form comes from the whole columns, or is yet to be borne out.
    """

    start: TimeColumns
    end: TimeColumns | None
    duration: Duration | None
    form: TimeForm
    input_zone: str | None
    offsets: RowOffsets | None
    is_surveyed: bool = field(default=False, compare=False)

    @property
    def has_end(self) -> bool:
        return bool(self.end or self.duration)

    @property
    def names(self) -> list[str]:
        others = [column.name for column in (self.duration, self.offsets) if column]
        return [*self.start.names, *(self.end.names if self.end else []), *others]


class Times(NamedTuple):
    """Seconds on the local clock and in UTC, NaN if unreadable; and instants with no local time."""

    wall_s: Floats
    instant_s: Floats
    lacks_zone: Mask


def start_and_end(
    batch: pa.RecordBatch, roles: TimeRoles, options: PrepareOptions
) -> tuple[Times, Times]:
    """What has no end, or a blank one, ends where it starts."""
    stated, midnight_s = _stated(batch, roles.start, roles.form, options)
    start = _local(stated, batch, roles, options)
    if roles.end:
        stated_end = _stated_end(batch, roles.end, roles.form, stated, midnight_s, options)
        is_blank = cells.is_blank(batch[roles.end.names[-1]])
        end = _local(stated_end, batch, roles, options)
    elif roles.duration:
        values = batch[roles.duration.name]
        is_blank = cells.is_blank(values)
        later_s = stated.stated_s + durations_s(values, roles.duration.unit_s)
        end = _local(stated._replace(stated_s=later_s).if_plausible(), batch, roles, options)
    else:
        return start, start
    return start, Times(*(np.where(is_blank, *pair) for pair in zip(start, end, strict=True)))


def _stated(
    batch: pa.RecordBatch, time: TimeColumns, form: TimeForm, options: PrepareOptions
) -> tuple[StatedTimes, Floats]:
    """The times, and if they have a clock of their own, the midnight that it counts from."""
    if time.date is None:
        dates = StatedTimes.of(np.full(len(batch), options.day_s))
    else:
        dates = stated_times(batch[time.date], form).if_plausible()
    if time.clock is None:
        return dates, np.full(0, np.nan)
    into_day_s = dates.stated_s % DAY_S
    shows_its_day = ~dates.is_unzoned | (into_day_s == 0)
    midnight_s = np.where(shows_its_day, dates.stated_s - into_day_s, np.nan)
    clocks = times_of_day(batch[time.clock], form)
    is_next_date = clocks.stated_s < options.day_start_s
    return clocks._replace(stated_s=midnight_s + clocks.stated_s + DAY_S * is_next_date), midnight_s


def _stated_end(
    batch: pa.RecordBatch,
    end: TimeColumns,
    form: TimeForm,
    start: StatedTimes,
    midnight_s: Floats,
    options: PrepareOptions,
) -> StatedTimes:
    """An end with no date has the start's, or the next if it would come before the start."""
    if end.date or end.clock is None:
        return _stated(batch, end, form, options)[0]
    if not len(midnight_s):
        midnight_s = np.where(start.is_unzoned, np.nan, start.stated_s - start.stated_s % DAY_S)
    clocks = times_of_day(batch[end.clock], form)
    stated_s = midnight_s + clocks.stated_s
    stated_s += DAY_S * (stated_s < start.stated_s)
    return clocks._replace(stated_s=stated_s, offset_s=first_known(clocks.offset_s, start.offset_s))


def _local(
    stated: StatedTimes, batch: pa.RecordBatch, roles: TimeRoles, options: PrepareOptions
) -> Times:
    """A row's own offset or zone, if those are kept, comes before `--timezone`."""
    stated_s = stated.stated_s
    is_local = np.isnan(stated.offset_s) & (roles.input_zone is None)
    zone = roles.input_zone or options.timezone
    unstated_s = to_instant_s(stated_s, zone) if zone else stated_s
    if is_local.all() and roles.offsets is None:
        return Times(stated_s, unstated_s, ~is_local)
    lead_s = _own_lead_s(stated, batch, roles, options)
    if roles.input_zone is None:
        in_own_zone_s = _by_own_zone(to_instant_s, stated_s, batch, roles.offsets)
        unstated_s = first_known(stated_s - lead_s, in_own_zone_s, unstated_s)
    instant_s = first_known(stated_s - stated.offset_s, unstated_s)
    shown_s = first_known(
        instant_s + lead_s, _by_own_zone(to_wall_s, instant_s, batch, roles.offsets)
    )
    if options.timezone:
        shown_s = first_known(shown_s, to_wall_s(instant_s, options.timezone))
    wall_s = np.where(is_local, stated_s, first_known(shown_s, instant_s))
    return Times(wall_s, instant_s, ~is_local & np.isnan(shown_s))


def _own_lead_s(
    stated: StatedTimes, batch: pa.RecordBatch, roles: TimeRoles, options: PrepareOptions
) -> Floats:
    """Beside a column of offsets, a `Z` says only that the time is an instant."""
    if roles.offsets is None:
        return np.where(~stated.is_unzoned & options.keeps_offsets, stated.offset_s, np.nan)
    text = cells.trimmed_text(batch[roles.offsets.name])
    listed_s = cells.floats(cells.per_distinct(text, roles.offsets.seconds.get, pa.float64()))
    return first_known(listed_s, np.where(stated.offset_s == 0, np.nan, stated.offset_s))


def _by_own_zone(
    convert: Callable[[Floats, str], Floats],
    seconds: Floats,
    batch: pa.RecordBatch,
    offsets: RowOffsets | None,
) -> Floats:
    """NaN for the rows that name no zone."""
    converted = np.full(len(seconds), np.nan)
    if offsets and offsets.zones:
        text = cells.trimmed_text(batch[offsets.name])
        for zone in set(text.unique().to_pylist()).intersection(offsets.zones):
            rows = cells.mask(pc.equal(text, zone))
            converted[rows] = convert(seconds[rows], zone)
    return converted
