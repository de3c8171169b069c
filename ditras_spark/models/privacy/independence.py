"""Whether each user's stays depend on that user's records alone, as a guarantee needs.

An *objection* is a sentence on why they may not, with the cure. `prepare` stores those that it
finds under `KEY`, also the ones of any dataset that its records came from.
"""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ditras_spark.base.provenance import LIST, RECORDS, provenance_of
from ditras_spark.base.settings import flag_of

KEY = "objections_to_privacy"

# The settings of `prepare` that treat each user alone. Any other is refused, and so is a new one.
# tests/privacy/test_hostile_user.py adds a user under each of these.
PER_USER_SETTINGS = frozenset(
    {
        *("events", "locations", "out", "overwrite", "preview"),
        *("columns", "user_from_path", "encoding", "locations_columns", "layer", "sheet"),
        *("id_col", "relevance_col", "service_cols", "user_col", "location_col"),
        *("lat_col", "lon_col", "x_col", "y_col", "point_col", "point_order", "crs", "grid"),
        *("time_col", "end_col", "duration_col", "duration_unit", "day", "destination_col"),
        *("day_starts", "order_col", "date_order", "time_format", "timezone", "input_timezone"),
        *("keep_offsets", "offset_col", "offset_unit"),
        *("source", "slot", "max_gap", "from", "to", "max_distance", "max_bad_share"),
        *("trip_gap", "stay_radius", "min_stay", "max_speed_kmh", "max_accuracy", "accuracy_col"),
        *("feed_faults", "feed_history", "drop_duplicates", "smooth_cells", "merge_sites"),
        "tiles",  # of a public table; without one the list comes from records: see `objections`
        *("min_records_per_day", "ping_pong", "rare_location_share", "min_locations"),
        *("min_records_per_hour", "min_trips_per_day"),  # over a stated period: see `objections`
    }
)

_TERRITORY = (
    "The territory came from records: by --tiles alone, from an earlier output, or from a "
    "table that has their users or times. A list of the places that someone visited gives those "
    "people away. Declare a public one, such as all towers, census areas or a whole grid, "
    "with --locations FILE. docs/sharing.md shows how to make a grid."
)
_CALLEES = (
    "--callee-col lets one caller's records make or change any number of other users. Leave it "
    "out, with --callee-location-col."
)
_WORDS = "{} keeps words of the survey, and a private fit has no release for them. Leave it out."
_PEOPLE = (
    "--people gives those who made no trip the days of other people's diaries. Leave it out, and "
    "give each of them one trip from home to home."
)
_KNOWN_OBJECTIONS = {
    **dict.fromkeys(("callee_col", "callee_location_col"), _CALLEES),
    **dict.fromkeys(("people", "people_cols"), _PEOPLE),
    **dict.fromkeys(
        ("purpose_col", "work_purposes", "school_purposes"), _WORDS.format("--purpose-col")
    ),
    "mode_col": _WORDS.format("--mode-col"),
}
_PERIOD = (
    "Users were filtered by rates over a period that came from the records, so one user's dates "
    "could change who else is kept. Declare the period with --from and --to."
)
_AGENTS = (
    "The users are agents of a model with no guarantee, and one real user may have shaped them "
    "all. Start from the real records."
)
UNTRACED_STAYS = (
    "The records look like an output of ditras, and nothing says how that was made. Give the "
    "original records, or the stays/ of a dataset where they lie. If they are your own stays, "
    "give one of their columns another name."
)


def objections(locations: pd.DataFrame, details: Mapping[str, Any]) -> list[str]:
    """To the dataset with these locations and details. An older one has only its settings."""
    found = list(details.get(KEY, []))
    if provenance_of(locations, details)[LIST] == RECORDS:
        found.append(_TERRITORY)
    times = details.get("times") or {}
    if "filter_days" in times and times.get("filter_days_source") != "window":
        found.append(_PERIOD)
    settings = details.get("settings") or {}
    if "seed" in details:  # which only `generate` records
        if not details.get("privacy"):
            found.append(_AGENTS)
    else:
        found += objections_to_settings(settings)
    if is_unexamined(details):
        found += _objections_to_paths(settings)
    return list(dict.fromkeys(found))


def objections_to_settings(settings: Mapping[str, Any]) -> list[str]:
    """Of `prepare`, as a manifest has them. One that is off made nothing."""
    given = [key for key, value in settings.items() if value is not None and value is not False]
    return [
        _KNOWN_OBJECTIONS.get(key)
        or f"{flag_of(key)} is not known to treat each user alone. Leave it out."
        for key in given
        if key not in PER_USER_SETTINGS
    ]


def is_unexamined(details: Mapping[str, Any]) -> bool:
    """Whether a release prepared it that did not yet look for objections."""
    return "rows" in details and KEY not in details


def _objections_to_paths(settings: Mapping[str, Any]) -> list[str]:
    events = str(settings.get("events", ""))
    found = []
    if events and events == settings.get("locations"):
        found.append(_TERRITORY)
    if re.search(r"(^|/)stays(/|$)", events):
        found.append(UNTRACED_STAYS)
    return found
