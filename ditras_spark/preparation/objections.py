"""What `prepare` finds against a guarantee: the ways in which one user's rows reach others' stays.

The flags and the columns' names give one reading of each row. Where the values led to another
reading, some user's values may have, so each such guess is an objection, with its flag.
"""

import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.geometry import PLANE, SPHERE
from ditras_spark.base.schemas import stay_columns
from ditras_spark.inputs.positions import PlaceColumns
from ditras_spark.inputs.time_formats import count_of
from ditras_spark.models.privacy import independence
from ditras_spark.preparation.columns import Roles
from ditras_spark.preparation.local_times import TimeColumns, TimeRoles
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.readers.header import as_argument, plain_name
from ditras_spark.readers.maps import WGS84
from ditras_spark.readers.table import InputTable
from ditras_spark.storage.locations import enclosing_output, read_stored_locations
from ditras_spark.storage.paths import StoragePath

_IN_FULL = "or write each time in full, as 2024-03-01 08:30:00"
_IN_TWO_COLUMNS = "give each position as two columns of signed numbers"
_WHOLE_TIME = re.compile(r":|\d{10}")  # a shorter number may be an id or a weight by chance


def objections_to(records: InputTable, roles: Roles, options: PrepareOptions) -> list[str]:
    """`roles` are those by which the rows were read in the end."""
    found = independence.objections_to_settings(options.as_json())
    found += records.guesses
    found += _inherited(records)
    found += _guessed_time_columns(records, roles.times, options)
    found += _guessed_time_form(roles.times, options)
    for place in filter(None, [roles.place, roles.destination]):
        found += _guessed_place(records, place, options)
    return list(dict.fromkeys(found))


def _inherited(records: InputTable) -> list[str]:
    """From the outputs of ours that the records are part of."""
    # One look spares a large lake a look at each of its folders.
    if records.paths and enclosing_output(records.paths[0]):
        one_a_folder = {path.parent.uri: path for path in records.paths}.values()
        return [objection for path in one_a_folder for objection in _of_output_around(path)]
    names = list(records.header.names)
    has_our_columns = any(names[:6] == stay_columns(axes) for axes in (SPHERE, PLANE))
    return [independence.UNTRACED_STAYS] if has_our_columns or records.is_ours else []


def _of_output_around(file: StoragePath) -> list[str]:
    output = enclosing_output(file)
    if output is None or output.manifest.get("kind") != "dataset":
        return [independence.UNTRACED_STAYS]
    if independence.is_unexamined(output.manifest):
        return [f"An earlier release prepared {output.folder}. Prepare that one again first."]
    locations = read_stored_locations(output.folder, output.manifest)
    found = independence.objections(locations, output.manifest)
    return [f"The records came from {output.folder}. Of that dataset: {one}" for one in found]


def _guessed_time_columns(
    records: InputTable, times: TimeRoles, options: PrepareOptions
) -> Iterator[str]:
    stated = options.stated_format
    is_clock_stated = bool(stated.clock and not stated.whole)

    def is_guessed(time: TimeColumns, named: str | None, flag: str) -> bool:
        are_both_named = bool(named) and len(records.header.all_named(str(named), flag)) == 2
        is_typed = pa.types.is_temporal(records.type_of(time.names[-1]))
        return not (are_both_named or is_typed) and bool(time.clock) != is_clock_stated

    judged = [] if options.day else [(times.start, options.time_col, "--time-col")]
    if times.end:
        judged.append((times.end, options.end_col, "--end-col"))
    for time, named, flag in judged:
        if is_guessed(time, named, flag):
            is_pair = len(time.names) == 2
            cure = f"{flag} {as_argument(*time.names)}" if is_pair else "--time-format, as %H:%M"
            yield (
                f"The values decided whether {time.names[-1]!r} holds times of day. Add {cure}, "
                f"{_IN_FULL}."
            )


def _guessed_time_form(times: TimeRoles, options: PrepareOptions) -> Iterator[str]:
    form = times.form
    stated = options.stated_format
    if form.date_order and not options.date_order:
        yield "The values decided the order of day and month. Add --date-order dmy or mdy."
    has_guessed_digits = form.digits not in ("", stated.whole, stated.date)
    has_guessed_clock = form.clock_digits or (form.clock and not form.is_clock_stated)
    if has_guessed_digits or has_guessed_clock:
        is_one_count = count_of(form.digits) and not has_guessed_clock
        example = form.digits if is_one_count else "%Y%m%d%H%M"
        yield (
            f"The values decided what the digits of a time mean. Add --time-format, as {example}, "
            f"{_IN_FULL}."
        )
    if times.offsets and times.offsets.has_numbers and not options.offset_unit:
        yield f"The values decided the unit of {times.offsets.name!r}. Add --offset-unit."


def _guessed_place(
    records: InputTable, place: PlaceColumns, options: PrepareOptions
) -> Iterator[str]:
    if letters := next(filter(None, place.hemispheres), None):
        yield f"The values decided that {letters!r} holds hemispheres. Instead, {_IN_TWO_COLUMNS}."
    if place.axes is None or len(place.names) > 1:
        return
    (name,) = place.names
    if place.is_pair:
        is_stated = bool(options.point_col and options.point_order)
        cure = f"Add --point-col {as_argument(name)} and --point-order, or"
    else:
        states_a_pair = options.point_order and records.type_of(name) == pa.string()
        stated_crs = records.crs.get(name) or options.crs or WGS84
        is_stated = place.crs == stated_crs and not states_a_pair
        cure = "Add --crs and no --point-order, or"
    if not is_stated:
        yield f"The values decided how {name!r} holds positions. {cure} {_IN_TWO_COLUMNS}."


def are_records(locations: InputTable, records: InputTable, roles: Roles) -> bool:
    """Whether the table of locations has the records' column of users, or holds their times."""
    header = locations.header
    users = [name for name in roles.parties[0].user if plain_name(name) != "id"]
    if users and all(map(header.matching, users)):
        return True
    if not records.is_text:  # only text can lack a header, and so get other names
        return False
    # The last of the columns, since a tower's days of service may well be the records' dates.
    time_column = roles.times.start.names[-1]
    times = set(filter(_WHOLE_TIME.search, records.sample(time_column)))
    texts = [column for column in locations.all_rows.columns if column.type == pa.string()]
    found = (pc.is_in(pa.array(times, pa.string()), column).true_count for column in texts)
    return any(count > len(times) / 2 for count in found)
