"""`map.html`: where trips were gained and lost. It draws only counts that are not hidden."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.flows.change import Overlap
from ditras_spark.applications.flows.counting import FLOW_IDS, PRESENCE_IDS
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.version import PRODUCT, VERSION
from ditras_spark.engines.interface import Table
from ditras_spark.engines.operations import Columns, columns_of, filtered, with_columns
from ditras_spark.reporting.maps import SIDE, projected_m, round_length
from ditras_spark.reporting.templating import environment

_MOST_DOTS, _MOST_LINES, _TABLE_ROWS = 3000, 150, 10
_MARGIN = 24
_WIDEST_DOT, _WIDEST_LINE = 32, 7
_LEAST_SPAN_M = 1000.0


def render_map(
    flow_change: Table,
    presence_change: Table,
    territories: Sequence[pd.DataFrame],
    overlap: Overlap,
    names: Sequence[str],
) -> str:
    dots = _largest(presence_change, PRESENCE_IDS, "arrivals", _MOST_DOTS)
    lines = _largest(flow_change, FLOW_IDS, "trips", _MOST_LINES)
    facts = {
        "product": f"{PRODUCT} {VERSION}",
        "names": names,
        "overlap": overlap,
        "locations": dots.head(_TABLE_ROWS).to_dict("records"),
        "flows": lines.head(_TABLE_ROWS).to_dict("records"),
        "map": _drawing(dots, lines, territories) if len(dots) + len(lines) else None,
    }
    return environment(__package__).get_template("map.html.j2").render(facts)


def _largest(changes: Table, ids: Sequence[str], count: str, most: int) -> pd.DataFrame:
    """The greatest changes of `count`, all times together, with the ids as text."""
    parts = ("before", "after", "change")

    def renamed(batch: pa.RecordBatch) -> Columns:
        texts = {name: batch[name].cast(pa.string()) for name in ids}
        return texts | {part: batch[f"{count}_{part}"] for part in parts}

    schema = pa.schema(dict.fromkeys(ids, pa.string()) | dict.fromkeys(parts, pa.int64()))
    known = filtered(changes, lambda batch: batch[f"{count}_change"].is_valid())
    sums = with_columns(known, renamed, schema).summed(ids, parts)
    sized = with_columns(
        filtered(sums, lambda batch: pc.not_equal(batch["change"], 0)),
        lambda batch: columns_of(batch) | {"size": pc.abs(batch["change"])},
        schema.append(pa.field("size", pa.int64())),
    )
    return sized.first(most, ["-size", *ids]).drop_columns("size").to_pandas()


def _drawing(
    dots: pd.DataFrame, lines: pd.DataFrame, territories: Sequence[pd.DataFrame]
) -> dict[str, Any]:
    drawn = pd.concat([dots["location_id"], lines["origin_id"], lines["destination_id"]]).unique()
    coordinates = _coordinates(territories).loc[drawn]
    metres = projected_m(coordinates)
    span_m = max(np.ptp(metres, axis=0).max(), _LEAST_SPAN_M)
    zoom = (SIDE - 2 * _MARGIN) / span_m
    height = int(max(np.ptp(metres[:, 1]) * zoom + 2 * _MARGIN, SIDE / 3))
    middle = (metres.max(axis=0) + metres.min(axis=0)) / 2
    pixels = ((metres - middle) * [zoom, -zoom] + [SIDE / 2, height / 2]).round(1)
    scale_m = round_length(span_m / 4)
    return {
        "width": SIDE,
        "height": height,
        "at": dict(zip(drawn, pixels.tolist(), strict=True)),
        "dots": _sized(dots, _WIDEST_DOT, 0.5),
        "lines": _sized(lines, _WIDEST_LINE, 1),
        "scale_km": scale_m / 1000,
        "scale_length": round(scale_m * zoom, 1),
    }


def _coordinates(territories: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """By id as text. Where both territories have an id, the later one places it."""
    both = pd.concat([table.astype({"location_id": str}) for table in territories])
    table = both.drop_duplicates("location_id", keep="last").set_index("location_id")
    return table[list(axes_of(table.columns))]


def _sized(changes: pd.DataFrame, widest: float, exponent: float) -> list[dict[Any, Any]]:
    size = changes["change"].abs()
    widths = (widest * (size / size.max()) ** exponent).clip(lower=0.4).round(1)
    return changes.assign(width=widths).to_dict("records")
