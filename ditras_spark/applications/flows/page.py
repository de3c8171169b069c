"""`map.html`: where trips were gained and lost. It draws only counts that are not hidden."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.flows.chance import FALSE_DISCOVERY_RATE
from ditras_spark.applications.flows.change import Overlap
from ditras_spark.applications.flows.counts import FLOW_IDS
from ditras_spark.applications.options import FlowOptions
from ditras_spark.applications.selection import Selection
from ditras_spark.applications.sums import MILLION, in_millionths
from ditras_spark.base.geometry import axes_of
from ditras_spark.core.territory import NO_ZONE
from ditras_spark.engines.table import Columns, Table, columns_of, filtered, with_columns
from ditras_spark.reporting.maps import HALF_PAGE, frame_around, projected_m
from ditras_spark.reporting.templating import environment

_MOST_DOTS, _MOST_LINES, _TABLE_ROWS = 3000, 150, 10
_WIDEST_DOT, _WIDEST_LINE = 32, 7
_PARTS = ("before", "after", "change")


class Comparison(NamedTuple):
    """`selections` and `names` are those of the datasets before and after."""

    flow_change: Table
    presence_change: Table
    overlap: Overlap
    selections: Sequence[Selection]
    names: Sequence[str]


def render_map(comparison: Comparison, options: FlowOptions, findings: str) -> str:
    after = comparison.selections[-1]
    dots = _largest(comparison.presence_change, [after.place_column], "arrivals", _MOST_DOTS)
    dots = dots.rename(columns={after.place_column: "place"})
    lines = _largest(comparison.flow_change, FLOW_IDS, "trips", _MOST_LINES)
    filters = options.model_dump(include={"days", "hours", "purpose", "mode"}, exclude_none=True)
    facts = {
        "names": comparison.names,
        "overlap": comparison.overlap,
        "filters": filters,
        "places": "locations" if after.zoning is None else "zones",
        "findings": findings,
        "has_periods": options.by != "all",
        "false_percent": round(100 * FALSE_DISCOVERY_RATE),
        "locations": dots.head(_TABLE_ROWS).to_dict("records"),
        "flows": lines.head(_TABLE_ROWS).to_dict("records"),
        "map": _drawing(dots, lines, comparison.selections) if len(dots) + len(lines) else None,
    }
    return environment(__package__).get_template("map.html.j2").render(facts)


def _largest(changes: Table, ids: Sequence[str], count: str, most: int) -> pd.DataFrame:
    """The greatest changes of `count`, all times together, with the ids as text.

    Those come first that exceed chance in some period, as `found` tells.
    """

    def renamed(batch: pa.RecordBatch) -> Columns:
        texts = {name: batch[name].cast(pa.string()) for name in ids}
        counts = {part: in_millionths(batch[f"{count}_{part}"].to_numpy()) for part in _PARTS}
        return texts | counts | {"found": batch[f"{count}_exceeds_chance"].cast(pa.int64())}

    def with_order(batch: pa.RecordBatch) -> Columns:
        order = {"size": pc.abs(batch["change"]), "found": np.sign(batch["found"].to_numpy())}
        return columns_of(batch) | order

    numbers = [*_PARTS, "found"]
    schema = pa.schema(dict.fromkeys(ids, pa.string()) | dict.fromkeys(numbers, pa.int64()))
    known = filtered(changes, lambda batch: batch[f"{count}_change"].is_valid())
    sums = with_columns(known, renamed, schema).summed(ids, numbers)
    changed = filtered(sums, lambda batch: pc.not_equal(batch["change"], 0))
    sized = with_columns(changed, with_order, schema.append(pa.field("size", pa.int64())))
    largest = sized.first(most, ["-found", "-size", *ids]).to_pandas()
    return largest.assign(
        **{part: (largest[part] / MILLION).round().astype(int) for part in _PARTS}
    )


def _drawing(
    dots: pd.DataFrame, lines: pd.DataFrame, selections: Sequence[Selection]
) -> dict[str, Any]:
    drawn = pd.concat([dots["place"], lines["origin_id"], lines["destination_id"]]).unique()
    metres = _positions_m(selections).loc[drawn].to_numpy()
    frame = frame_around(metres, HALF_PAGE)
    pixels = frame.pixels(metres).round(1)
    return {
        "frame": frame,
        "at": dict(zip(drawn, pixels.tolist(), strict=True)),
        "dots": _sized(dots, _WIDEST_DOT, 0.5),
        "lines": _sized(lines, _WIDEST_LINE, 1),
    }


def _positions_m(selections: Sequence[Selection]) -> pd.DataFrame:
    """By name as text. A zone lies amid its locations, and the later dataset places a location."""
    parts = []
    for selection in selections:
        is_inside = selection.place_of_location != NO_ZONE
        places = selection.place_names.take(selection.place_of_location[is_inside])
        located = selection.users.locations[is_inside].astype({"location_id": str})
        parts.append(located.assign(place=places.cast(pa.string()).to_pylist()))
    table = pd.concat(parts).drop_duplicates(["location_id", "place"], keep="last")
    metres = projected_m(table[list(axes_of(table.columns))])
    return pd.DataFrame(metres).groupby(table["place"].to_numpy()).mean()


def _sized(changes: pd.DataFrame, widest: float, exponent: float) -> list[dict[Any, Any]]:
    size = changes["size"]
    widths = (widest * (size / size.max()) ** exponent).clip(lower=0.4).round(1)
    return changes.assign(width=widths).to_dict("records")
