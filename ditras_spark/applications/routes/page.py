"""`map.html`: the load of the roads, all day and by part of the day. It has no script."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ditras_spark.base.version import PRODUCT, VERSION
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.reporting.maps import projected_m, round_length
from ditras_spark.reporting.templating import environment

_PERIODS = {
    "Night": (0, 6),
    "Morning": (6, 10),
    "Midday": (10, 16),
    "Evening": (16, 20),
    "Late": (20, 24),
}
_WIDTH, _MOST_HEIGHT, _MARGIN = 1000, 760, 16
_MOST_LOADED, _MOST_IDLE, _TABLE_ROWS = 12_000, 12_000, 10
_WIDTH_CLASSES, _WIDEST = 8, 8.0
_LEAST_SPAN_M = 200.0


def render_map(
    roads: pd.DataFrame, lines: np.ndarray, by_hour: Integers, facts: Mapping[str, Any]
) -> str:
    """Both directions of a street are drawn as one."""
    _, first, street = np.unique(roads["stretch"], return_index=True, return_inverse=True)
    loads = {"All day": by_hour.sum(axis=1)}
    loads |= {f"{n}, {a}–{b} h": by_hour[:, a:b].sum(axis=1) for n, (a, b) in _PERIODS.items()}
    if "trips_change" in roads:
        loads = {"Change": roads["trips_change"].to_numpy(), **loads}
    loads = {name: np.bincount(street, trips) for name, trips in loads.items()}
    streets = roads.iloc[first].reset_index(drop=True)
    weight = np.max(np.abs([*loads.values()]), axis=0) + 1e9 * streets["closed"].to_numpy()
    loaded = np.argsort(-weight, kind="stable")[: min(np.count_nonzero(weight), _MOST_LOADED)]
    idle = streets.drop(loaded).nlargest(_MOST_IDLE, ["speed_kmh", "length_m"]).index.to_numpy()
    paths, frame = _drawn(lines[first[np.append(loaded, idle)]], len(loaded))
    busiest_part = max(loads[name].max() for name in list(loads)[-len(_PERIODS) :])
    layers = {
        name: _layer(
            paths, trips[loaded], busiest_part if name.endswith(" h") else abs(trips).max()
        )
        for name, trips in loads.items()
    }
    ranked = "trips_change" if "trips_change" in roads else "trips"
    rows = roads.loc[roads[ranked].abs().sort_values(ascending=False, kind="stable").index]
    rows = rows[rows[ranked] != 0]
    rows = rows.assign(
        label=rows["name"].where(rows["name"] != "", "way " + rows["way_id"].astype(str))
    )
    metres_by_hour = roads["length_m"].to_numpy() @ by_hour
    values = {
        "product": f"{PRODUCT} {VERSION}",
        "facts": facts,
        "frame": frame,
        "all_roads": "".join(paths),
        "closed": "".join(paths[: len(loaded)][streets["closed"].to_numpy()[loaded]]),
        "layers": layers,
        "rows": rows.drop_duplicates("label").head(_TABLE_ROWS).to_dict("records"),
        "hours": list(
            zip(metres_by_hour / 1000, metres_by_hour / (metres_by_hour.max() or 1), strict=True)
        ),
    }
    return environment(__package__).get_template("map.html.j2").render(values)


def _drawn(lines: np.ndarray, loaded: int) -> tuple[np.ndarray, dict[str, float]]:
    """An SVG path for each line, in a frame around the loaded ones, which come first."""
    lon_lat, line = shapely.get_coordinates(lines, return_index=True)
    metres = projected_m(pd.DataFrame(lon_lat, columns=["lon", "lat"]))
    shown = metres[line < loaded] if loaded else metres
    spans_m = np.maximum(np.ptp(shown, axis=0), _LEAST_SPAN_M)
    zoom = min((np.array([_WIDTH, _MOST_HEIGHT]) - 2 * _MARGIN) / spans_m)
    height = int(spans_m[1] * zoom + 2 * _MARGIN)
    middle = (shown.max(axis=0) + shown.min(axis=0)) / 2
    pixels = (metres - middle) * [zoom, -zoom] + [_WIDTH / 2, height / 2]
    simple = shapely.simplify(shapely.linestrings(pixels, indices=line), 0.4)
    points = (shapely.get_coordinates(one).ravel() for one in simple)
    paths = np.array(["M" + " ".join(f"{value:.1f}" for value in own) for own in points], object)
    scale_m = round_length(_WIDTH / zoom / 5)
    scale = {"scale_km": scale_m / 1000, "scale_length": round(scale_m * zoom, 1)}
    return paths, {"width": _WIDTH, "height": height, **scale}


def _layer(paths: np.ndarray, trips: Floats, most: float) -> dict[str, Any]:
    """Lines of about one width share a path, which keeps the page small."""
    classes = np.sign(trips) * np.ceil(np.abs(trips) / (most or 1) * _WIDTH_CLASSES)
    strokes = [
        {
            "is_loss": one < 0,
            "width": abs(one) * _WIDEST / _WIDTH_CLASSES,
            "path": "".join(paths[: len(trips)][classes == one]),
        }
        for one in sorted(set(classes.tolist()) - {0}, key=abs)
    ]
    return {"most": int(most), "strokes": strokes}
