"""The declared schemas of stored tables."""

import pandas as pd
import pyarrow as pa

from ditras_spark.base.geometry import Axes, axes_of

WALL_TIME = pa.timestamp("us")

WEIGHTS = ("relevance", "home_weight", "second_weight")
# Optional columns of the locations. The last day or moment of service is null if none is known.
VALID_TO = "valid_to"
# A JSON list of ids from the user's table, for a location that is not simply the cell of its id.
CELL_IDS = "cell_ids"
NETWORK_COLUMNS = {VALID_TO: WALL_TIME, CELL_IDS: pa.string()}
TRANSITIONS = pa.schema(
    [
        ("class_id", pa.int32()),
        ("slot", pa.int32()),
        ("typical", pa.int32()),
        ("stay_slots", pa.int32()),
        ("count", pa.int64()),
    ]
)
TIES = pa.schema({"user_id": pa.int64(), "other_id": pa.int64()})
USER_COLUMNS = ("user_id", "home_id", "work_id", "weight")
# An optional column of the users: "school" where `work_id` is one, and else "work" or null.
WORK_KIND = "work_kind"
# The columns of `trips` after the ids of the user, the origin and the destination.
TRIP_DETAILS = pa.schema(
    {
        "departure_time": WALL_TIME,
        "arrival_time": WALL_TIME,
        "purpose": pa.string(),
        "mode": pa.string(),
    }
)
TRIP_COLUMNS = ("user_id", "origin_id", "destination_id", *TRIP_DETAILS.names)
GAP_BINS = 19
# The columns of `timing` after `user_id`. Each holds so many numbers for a user.
TIMING_SIZES = {
    "records_by_gap": GAP_BINS,
    "expected_by_gap": GAP_BINS,
    "records_by_hour": 24,
    "expected_by_hour": 24,
}
TIMING_LIST = pa.list_(pa.float32())
TRANSITION_KEY = ["class_id", "slot", "typical", "stay_slots"]


def stay_columns(axes: Axes) -> list[str]:
    return ["user_id", "location_id", "start_time", "end_time", *axes]


def record_columns(axes: Axes) -> list[str]:
    return ["user_id", "time", "location_id", *axes]


def timing_schema(id_type: pa.DataType) -> pa.Schema:
    return pa.schema({"user_id": id_type} | dict.fromkeys(TIMING_SIZES, TIMING_LIST))


def trips_schema(id_type: pa.DataType, location_id: pa.DataType) -> pa.Schema:
    ids = {"user_id": id_type, "origin_id": location_id, "destination_id": location_id}
    return pa.schema([*ids.items(), *TRIP_DETAILS])


def location_id_type(locations: pd.DataFrame) -> pa.DataType:
    return pa.int64() if pd.api.types.is_integer_dtype(locations["location_id"]) else pa.string()


def id_array(locations: pd.DataFrame) -> pa.Array:
    return pa.array(locations["location_id"].to_numpy(), location_id_type(locations))


def locations_schema(locations: pd.DataFrame) -> pa.Schema:
    """`location_id`, the coordinates, `relevance`, and the optional columns that it has."""
    weights = [name for name in WEIGHTS if name in locations]
    numbers = [(name, pa.float64()) for name in (*axes_of(locations.columns), *weights)]
    others = [(name, kind) for name, kind in NETWORK_COLUMNS.items() if name in locations]
    return pa.schema([("location_id", location_id_type(locations)), *numbers, *others])


def synthetic_users_schema(locations: pd.DataFrame) -> pa.Schema:
    location_id = location_id_type(locations)
    types = [pa.int64(), location_id, location_id, pa.float64()]
    return pa.schema(zip(USER_COLUMNS, types, strict=True))


def synthetic_stays_schema(locations: pd.DataFrame) -> pa.Schema:
    axes = axes_of(locations.columns)
    types = [pa.int64(), location_id_type(locations), WALL_TIME, WALL_TIME, *[pa.float64()] * 2]
    return pa.schema(zip(stay_columns(axes), types, strict=True))
