"""From raw records through `run`: under accepted settings, no user can change another's stays."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely

from ditras_spark.cli.commands.prepare import PrepareSettings
from ditras_spark.models.privacy.independence import PER_USER_SETTINGS
from tests.small_town import manifest_of

TOWERS = pd.DataFrame(
    {"tower": range(12), "lat": 45 + np.arange(12) % 4 / 50, "lon": 9 + np.arange(12) // 4 / 50}
)
HOSTILE = "mallory"
WINDOW = {"from": "2024-03-04", "to": "2024-03-07"}
ISO = "%Y-%m-%d %H:%M:%S"
# Cells that send a whole batch down another path.
ODD_CELLS = ["", "inf", "x", "1,5", "007", "0101", "POINT (1 2)"]
# Where no flag states the form of times, these have the dataset refused.
ODD_TIMES = {"date_order": ["01.13.2024 08:00"], "time_format": ["01.13.2024", "1709541000"]}


def visits(user, rows, seed, days=3, start="2024-03-04"):
    """A user who stays for six records at each tower."""
    random = np.random.default_rng(seed)
    minutes = np.sort(random.choice(days * 1440, rows, replace=False))
    tower = np.repeat(random.integers(0, len(TOWERS), rows), 6)[:rows]
    time = pd.Timestamp(start) + pd.to_timedelta(minutes, "m")
    seen = pd.DataFrame({"who": user, "when": time, "tower": tower, "next": np.roll(tower, -1)})
    return seen.assign(lat=TOWERS.lat[tower].to_numpy(), lon=TOWERS.lon[tower].to_numpy())


def calls(seen):
    return seen[["who"]].assign(when=seen.when.dt.strftime(ISO), mast=seen.tower)


def calls_day_first(seen):
    return calls(seen).assign(when=seen.when.dt.strftime("%d.%m.%Y %H:%M"))


def calls_in_two_columns(seen):
    return seen[["who"]].assign(
        on=seen.when.dt.strftime("%d.%m.%Y"), at=seen.when.dt.strftime("%H%M"), mast=seen.tower
    )


def calls_with_offsets(seen):
    return calls(seen).assign(ahead=60 * (1 + seen.tower % 2))


def fixes(seen):
    return calls(seen).drop(columns="mast").assign(north=seen.lat, east=seen.lon, error=seen.tower)


def projected_fixes(seen):
    east, north = pyproj.Transformer.from_crs(4326, 32632).transform(seen.lat, seen.lon)
    return calls(seen).drop(columns="mast").assign(east=east, north=north)


def grid_cells(seen):
    return calls(seen).drop(columns="mast").assign(east=seen.tower % 4, north=seen.tower // 4)


def pairs(seen):
    text = [f"{lat + 1e-4:.4f}/{lon:.4f}" for lat, lon in zip(seen.lat, seen.lon, strict=True)]
    return calls(seen).drop(columns="mast").assign(spot=text)


def points(seen):
    text = shapely.to_wkt(shapely.points(seen.lon, seen.lat))
    return calls(seen).drop(columns="mast").assign(spot=text)


def stays(seen):
    return calls(seen).assign(until=(seen.when + pd.Timedelta("50m")).dt.strftime(ISO))


def trips(seen):
    return seen[["who"]].assign(
        when=seen.when.dt.strftime("%H:%M"), mast=seen.tower, goal=seen.next, took=5
    )


def numbered_trips(seen):
    day = seen.when.dt.normalize()
    return calls(seen).assign(goal=seen.next, leg=seen.groupby(day).cumcount())


@dataclass
class Case:
    records: object
    settings: dict = field(default_factory=dict)
    locations: str = "towers.csv"


BY_ID = {"location_col": "mast", "id_col": "tower"}
BY_DEGREES = {"lat_col": "north", "lon_col": "east"}
BY_METRES = {"x_col": "east", "y_col": "north"}
FILTERS = {"rare_location_share": 0.07, "min_locations": 4, "min_records_per_hour": 1.1}
CASES = {
    "plain calls": Case(calls, BY_ID),
    "filtered calls": Case(
        calls,
        BY_ID | WINDOW | FILTERS | {"ping_pong": "2h", "min_records_per_day": 20, "slot": "30m"},
    ),
    "a noisy feed": Case(
        calls,
        BY_ID
        | {"smooth_cells": True, "merge_sites": True, "drop_duplicates": True}
        | {"feed_faults": "warn"},
    ),
    "cells in tiles": Case(calls, BY_ID | {"tiles": "square:1km"}),
    "dates in a stated format": Case(
        calls_in_two_columns,
        BY_ID | {"time_col": "on,at", "time_format": "%d.%m.%Y %H%M", "max_gap": "2h"},
        "towers.xlsx",
    ),
    "dates in a stated order": Case(calls_day_first, BY_ID | {"date_order": "dmy"}),
    "offsets": Case(
        calls_with_offsets,
        BY_ID
        | {"keep_offsets": True, "offset_col": "ahead", "offset_unit": "minutes"}
        | {"input_timezone": "UTC", "timezone": "Europe/Rome"},
    ),
    "a file a user": Case(
        calls,
        BY_ID
        | {"user_from_path": r"(\w+)\.csv", "columns": "who,when,mast", "encoding": "cp1252"}
        | {"locations_columns": "tower,lat,lon,size,first,last", "relevance_col": "size"}
        | {"service_cols": "first,last"},
        "bare.csv",
    ),
    "gps": Case(
        fixes,
        BY_DEGREES
        | {"source": "gps", "stay_radius": "200m", "min_stay": "10m", "max_speed_kmh": 20}
        | {"max_accuracy": "9m", "accuracy_col": "error", "max_distance": "1km"},
    ),
    "vehicles": Case(
        projected_fixes,
        BY_METRES
        | WINDOW
        | {"source": "vehicle", "crs": "EPSG:32632", "trip_gap": "1h", "min_trips_per_day": 8},
    ),
    "a grid": Case(grid_cells, BY_METRES | {"grid": "500m"}, "plane.csv"),
    "pairs": Case(pairs, {"point_col": "spot", "point_order": "lat,lon"}, "towers.gpkg"),
    "points": Case(points, {"point_col": "spot"}),
    "stays": Case(stays, BY_ID | {"end_col": "until"}),
    "trips": Case(
        trips,
        BY_ID
        | {"source": "trips", "day": "2024-03-05", "destination_col": "goal"}
        | {"duration_col": "took", "duration_unit": "minutes", "time_format": "%H:%M"}
        | {"day_starts": "04:00"},
    ),
    "numbered trips": Case(
        numbered_trips, BY_ID | {"source": "trips", "destination_col": "goal", "order_col": "leg"}
    ),
}
OF_FILES = {"towers.xlsx": {"sheet": "masts"}, "towers.gpkg": {"layer": "masts"}}
COMMON = {"user_col": "who", "time_col": "when", "max_bad_share": 0.5}


@pytest.fixture(scope="module")
def territory(tmp_path_factory):
    folder = tmp_path_factory.mktemp("territory")
    TOWERS.to_csv(folder / "towers.csv", index=False)
    TOWERS.to_excel(folder / "towers.xlsx", sheet_name="masts", index=False)
    dated = TOWERS.assign(size=1 + TOWERS.tower, first="2020-01-01", last="2030-01-01")
    dated.to_csv(folder / "bare.csv", index=False, header=False)
    plane = TOWERS[["tower"]].assign(x=500 * (TOWERS.tower % 4), y=500 * (TOWERS.tower // 4))
    plane.to_csv(folder / "plane.csv", index=False)
    masts = shapely.to_wkb(shapely.points(TOWERS.lon, TOWERS.lat))
    options = {"layer": "masts", "geometry_type": "Point", "crs": "EPSG:4326"}
    pyogrio.raw.write(folder / "towers.gpkg", masts, [TOWERS.tower.to_numpy()], ["id"], **options)
    return folder


def ordinary_records(case):
    return pd.concat([case.records(visits(user, 70 + 2 * user, user)) for user in range(1, 13)])


def hostile_records(case):
    """More rows than anyone and than any sample of first rows, far dates, and odd cells."""
    busy = case.records(visits(HOSTILE, 1100, 0))
    stray = case.records(visits(HOSTILE, 300, 0, days=900, start="2023-01-01"))
    cells = ODD_CELLS + [cell for key in case.settings for cell in ODD_TIMES.get(key, [])]
    odd = [busy.head(1).assign(**{name: cell}) for name in busy.columns[1:] for cell in cells]
    return pd.concat([*odd, busy, stray])


def settings_of(case):
    settings = COMMON | case.settings | OF_FILES.get(case.locations, {})
    if "user_from_path" in settings:
        del settings["user_col"]
    return settings


def run_on(locally, folder, records, case, territory, learning):
    """The dataset's manifest, and the stays and the timing of all but the hostile user."""
    folder.mkdir()
    events = folder / "events"
    settings = settings_of(case)
    if "user_from_path" in settings:
        events.mkdir()
        for user, own in records.groupby("who"):
            own.to_csv(events / f"{user}.csv", index=False, header=False)
    else:
        records.to_csv(events, index=False)
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    agents = 'generate = { agents = 1, start = "2025-03-03", duration = "1d" }'
    job = folder / "job.toml"
    job.write_text("\n".join([agents, "[learn]", learning, "[prepare]", *lines]))
    inputs = ("--events", events, "--locations", territory / case.locations)
    locally("run", "--config", job, *inputs, "--out", folder / "out")
    (dataset,) = (folder / "out").glob("**/dataset")
    tables = [part for part in ("stays", "timing") if (dataset / part).exists()]
    return manifest_of(dataset), [of_ordinary_users(dataset / part) for part in tables]


def of_ordinary_users(table):
    rows = pd.read_parquet(table).astype({"user_id": str})
    return rows[rows.user_id != HOSTILE].sort_values("user_id", kind="stable", ignore_index=True)


def with_and_without_the_hostile_user(locally, tmp_path, case, territory, learning):
    ordinary = ordinary_records(case)
    attacked = pd.concat([hostile_records(case), ordinary])
    facts, alone = run_on(locally, tmp_path / "alone", ordinary, case, territory, "")
    later, beside = run_on(locally, tmp_path / "beside", attacked, case, territory, learning)
    assert later["rows"]["read"] > facts["rows"]["read"] + 1000
    return alone, beside


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_one_user_changes_nobody_elses_stays(locally, tmp_path, territory, brief_fit, name):
    alone, beside = with_and_without_the_hostile_user(
        locally, tmp_path, CASES[name], territory, "epsilon = 1"
    )
    assert alone[0].user_id.nunique() >= 4
    assert (tmp_path / "beside/out/shareable/model").exists()
    for expected, found in zip(alone, beside, strict=True):
        pd.testing.assert_frame_equal(found, expected)


def test_under_a_refused_setting_the_same_user_does(locally, tmp_path, territory):
    case = Case(calls, BY_ID | {"min_records_per_hour": 0.05})
    alone, beside = with_and_without_the_hostile_user(
        locally, tmp_path, case, territory, learning=""
    )
    assert (alone[0].user_id.nunique(), beside[0].user_id.nunique()) == (12, 0)


def test_every_accepted_setting_has_a_case_and_no_other_is_accepted():
    tried = {key for case in CASES.values() for key in settings_of(case)}
    set_by_run = {"events", "locations", "out", "overwrite", "preview", "feed_history"}
    assert tried | set_by_run == PER_USER_SETTINGS
    refused = set(PrepareSettings.keys()) - PER_USER_SETTINGS
    of_words = {"purpose_col", "mode_col", "work_purposes", "school_purposes"}
    assert refused == {"callee_col", "callee_location_col", "people", "people_cols", *of_words}
