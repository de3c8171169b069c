"""Unused columns that bear on the result. Each is named, with the flag that settles it.

Where the first rows show that the result would be wrong, that is an error; else a warning.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, axes_of
from ditras_spark.base.logs import log
from ditras_spark.base.units import parse_metres
from ditras_spark.inputs import checks, columns
from ditras_spark.inputs.ids import joined_ids, plain_ids
from ditras_spark.inputs.locations import Locations
from ditras_spark.inputs.times import durations_s
from ditras_spark.preparation.columns import TRIPS_CURE, UNITS, Roles, unit_in_name
from ditras_spark.preparation.local_times import start_and_end
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.readers import cells
from ditras_spark.readers.header import Header, Role, as_argument, plain_name, words_of
from ditras_spark.readers.table import InputTable

_OF_STAYS = {"stay", "dwell", "stop", "visit", "activity", "parking"}
_OF_CALLS = {"call", "caller", "callee", "called", "calling", "sms", "bytes"}
_LEAST_GAPS = 3
_FILLING_SHARE = 0.75  # of the gaps between records, that the durations of stays mostly fill
_LEAST_GRID_CELLS = 10


def raise_doubts(
    records: InputTable, locations: Locations | None, roles: Roles, options: PrepareOptions
) -> None:
    unused = [name for name in records.header.names if name not in roles.names]
    _of_destination(records, roles, unused, options)
    _of_duration(records, roles, unused, options)
    if options.user_col is None:
        _of_household(records, roles, unused)
    if locations and roles.axes is None:
        _of_location_ids(records, roles, unused, locations, options)
    if roles.axes == PLANE and not (options.grid or options.x_col or options.y_col):
        _of_grid(records, roles, locations, options)


def _of_destination(
    records: InputTable, roles: Roles, unused: list[str], options: PrepareOptions
) -> None:
    others = columns.at_other_end(records.header, roles.place.names)
    if not others or not set(others) <= set(unused):
        return
    doubt = (
        f"{records.source} has places in {','.join(roles.place.names)} and in {','.join(others)}"
    )
    if roles.times.end and options.end_col is None:
        raise DataError(
            f"{doubt}, so it does not hold stays. {TRIPS_CURE} If each is a call, add --end-col "
            f"none. If they are stays after all, add "
            f"--end-col {as_argument(*roles.times.end.names)}."
        )
    callee = "If it is that of a call's other party, --callee-col can count that one too."
    log.warning("%s, and the second is not used. %s %s", doubt, TRIPS_CURE, callee)


def _of_duration(
    records: InputTable, roles: Roles, unused: list[str], options: PrepareOptions
) -> None:
    is_settled = options.duration_col or options.end_col or roles.times.has_end
    name = next((name for name in unused if columns.DURATION.fits(name)), None)
    if is_settled or name is None or options.source not in ("events", "trips"):
        return
    unit = _unit_that_fills_the_gaps(records, roles, name, options)
    likely_unit = unit or unit_in_name(name) or "UNIT"
    use = f"--duration-col {as_argument(name)} --duration-unit {likely_unit}"
    what = "trips" if options.source == "trips" else "stays"
    cure = f"If it is the length of {what}, add {use}. If it is not, add --duration-col none."
    if options.source == "events" and (unit or words_of(name) & _OF_STAYS):
        raise DataError(f"{records.source}: {name!r} looks like how long each stay lasts. {cure}")
    if not any(words_of(other) & _OF_CALLS for other in records.header.names):
        log.warning("%s: %r is not used. %s", records.source, name, cure)


def _unit_that_fills_the_gaps(
    records: InputTable, roles: Roles, name: str, options: PrepareOptions
) -> str | None:
    """A stay lasts until shortly before its user's next, and a call does not."""
    users = roles.parties[0].user
    batch = records.first_rows(*dict.fromkeys([*users, *roles.times.names, name]))
    if not len(batch):
        return None
    start, _ = start_and_end(batch, roles.times, options)
    ids = joined_ids([cells.as_text(batch[user]) for user in users])
    rows = pd.DataFrame({"user": ids.to_pandas(), "start_s": start.instant_s}).sort_values(
        "start_s"
    )
    gap_s = (rows.groupby("user")["start_s"].shift(-1) - rows["start_s"]).sort_index().to_numpy()
    stated = unit_in_name(name)
    for unit in [stated] if stated else UNITS:
        filled = durations_s(batch[name], UNITS[unit])[gap_s > 0] / gap_s[gap_s > 0]
        fills = (filled >= 0.5) & (filled <= 1.05)
        is_plenty = fills.sum() >= _LEAST_GAPS or (filled == 1).any()
        if is_plenty and fills.mean() >= _FILLING_SHARE:
            return unit
    return None


def _of_household(records: InputTable, roles: Roles, unused: list[str]) -> None:
    """Surveys number the people of each household from 1."""
    (user,) = roles.parties[0].user
    for name in filter(columns.HOUSEHOLD.fits, unused):
        pairs = (
            pa.table(records.first_rows(user, name))
            .drop_null()
            .group_by([user, name])
            .aggregate([])
        )
        if 0 < len(pc.unique(pairs[user])) <= len(pairs) / 2:
            raise DataError(
                f"{records.source}: the same {user!r} occurs with several values of {name!r}. If "
                f"people are numbered within it, add --user-col {as_argument(name, user)}. If "
                f"not, add --user-col {as_argument(user)}."
            )


def _of_location_ids(
    records: InputTable,
    roles: Roles,
    unused: list[str],
    locations: Locations,
    options: PrepareOptions,
) -> None:
    """Holds both sides of the join against their rivals, and the ids against any coordinates."""
    name, *further_parts = roles.place.names
    if further_parts:
        return
    header = columns.origin_header(records.header) if roles.destination else records.header
    ids = plain_ids(records.first_rows(name)[name])
    checks.check_listed_ids(
        locations.id_column, ids, records.source, header.known_as.get(name) or name
    )
    listed = pa.array(locations.keys["key"].unique())

    def checked_join(role: Role, column: str, ends: Header) -> checks.Join:
        known_as = ends.known_as.get(column) or column
        is_namesake = plain_name(known_as) in map(plain_name, locations.id_names)
        is_documented = role.is_documented(known_as) or is_namesake
        join = checks.Join(records.source, column, role.flag, is_documented, locations.source)
        checks.check_reference(records, join, unused, listed)
        return join

    if options.location_col is None:
        join = checked_join(columns.LOCATION, name, header)
        axes = axes_of(locations.table.columns)
        names = () if options.grid else columns.usual_coordinates(header, axes)
        flags = " ".join(
            f"--{axis}-col {as_argument(n)}" for axis, n in zip(axes, names, strict=False)
        )
        checks.check_positions(records, join, names, locations.table, f"add {flags}")
    if roles.destination and options.destination_col is None:
        ends = columns.destination_header(records.header)
        checked_join(columns.DESTINATION, roles.destination.names[0], ends)


def _of_grid(
    records: InputTable, roles: Roles, locations: Locations | None, options: PrepareOptions
) -> None:
    """Small whole numbers that would all fall in one spot count cells, not metres."""
    if len(roles.place.names) == 1:
        return
    numbers = [records.sampled_numbers(name) for name in roles.place.names]
    if any((axis % 1).any() or len(np.unique(axis)) < _LEAST_GRID_CELLS for axis in numbers):
        return
    if locations:
        spot_m = np.ptp(locations.table[list(PLANE)].to_numpy(), axis=0).max() / 50
    else:
        spot_m = parse_metres(str(options.tiles).partition(":")[2])
    if max(np.abs(axis).max() for axis in numbers) <= spot_m:
        x, y = roles.place.names
        raise DataError(
            f"{records.source}: {x!r} and {y!r} look like the numbers of a grid's cells. Give "
            f"their size, as in --grid 500m. If they are metres, add --x-col {as_argument(x)} "
            f"--y-col {as_argument(y)}."
        )
