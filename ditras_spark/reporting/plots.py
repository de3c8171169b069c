"""The report's plots, heat maps and sample weeks, which take their colours from the page.

No text of the user's enters a plot: curves are known by number, and the page names them.
"""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ditras_spark.base.model import Model
from ditras_spark.base.units import WEEKDAYS, Clock
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.histograms import AMOUNTS, HOURS, KILOMETRES, MEASURES, masses
from ditras_spark.evaluation.results import Measured
from ditras_spark.evaluation.routines import RETURN_HOURS
from ditras_spark.reporting.wording import percent, rounded

_HOURS_OF_DAY = ("00:00", "06:00", "12:00", "18:00")
_STAY_EDGES_H = (1, 2, 4, 8, 16)
_STAY_LENGTHS = ("under 1 h", "1–2 h", "2–4 h", "4–8 h", "8–16 h", "16 h +")

_AGENTS_SHOWN = 12
_COLOURED_PLACES = 4

# Of a group's small picture, in which an hour is 1 wide.
OUTLINE_HEIGHT = 100


@dataclass(frozen=True)
class _Look:
    x_label: str
    share_of: str
    log_x: bool = False
    log_y: bool = False


LOOKS = {
    "trip_distance": _Look("km", "trips", log_x=True, log_y=True),
    "radius_of_gyration": _Look("km", "users", log_x=True),
    "entropy": _Look("0: one location, 1: equal time at each", "users"),
    "location_frequency": _Look("rank among a user's locations", "time", log_x=True, log_y=True),
    "visits_per_location": _Look(
        "stays at a location", "visited locations", log_x=True, log_y=True
    ),
    "locations_per_user": _Look("distinct locations", "users", log_x=True),
    "trips_per_hour": _Look("hour of the day", "trips"),
    "trips_per_day": _Look("trips in a day", "observed days"),
    "stay_time": _Look("hours", "stays", log_x=True, log_y=True),
}
NO_TRIP = "No dataset has a trip."
_LEAST_SHARE_SHOWN = 1e-5
_LOG_MARGIN = 1.2
_WIDE_COUNT = 20_000  # such labels would touch
# matplotlib wants real colours; `_for_page` swaps these for the style sheet's variables.
_INK, _RULE, _MUTED, _AREA = "#000001", "#000002", "#000003", "#000004"
_FAULT = "#d9480f"
_CSS_VARIABLES = {_INK: "ink", _RULE: "rule", _MUTED: "muted", _AREA: "area"}


def style(rule: str, muted: str) -> dict[str, Any]:
    """With these colours for the grid and for the labels."""
    return {
        "svg.fonttype": "none",
        "font.size": 8,
        "axes.edgecolor": rule,
        "axes.labelcolor": muted,
        "axes.grid": True,
        "axes.grid.axis": "y",
        "axes.axisbelow": True,
        "grid.color": rule,
        "grid.linewidth": 0.5,
        "xtick.color": muted,
        "ytick.color": muted,
        "ytick.major.size": 0,
        "lines.markersize": 4,
        **{f"axes.spines.{side}": False for side in ("top", "right", "left")},
    }


_PAGE_STYLE = style(_RULE, _MUTED)


def plot(measure: str, real: Integers, synthetic: Sequence[Integers], best: int) -> Markup:
    """Real data as an area, and each synthetic dataset as a curve of class `curve-NUMBER`."""
    if not any(counts.any() for counts in (real, *synthetic)):
        return Markup(f'<p class="absent">{NO_TRIP}</p>')
    with matplotlib.style.context(["default", _PAGE_STYLE | {"svg.hashsalt": measure}]):
        axes = _new_axes()
        draw_measure(axes, measure, real, synthetic, best)
        return _for_page(axes)


def draw_measure(
    axes: Axes, measure: str, real: Integers, synthetic: Sequence[Integers], best: int
) -> None:
    """One area, and then a line for the real data and for each synthetic dataset."""
    look = LOOKS[measure]
    shares = np.array([masses(counts) for counts in (real, *synthetic)])
    x, shares, zero_at = _points(measure, shares)
    _scale_y(axes, look, shares, max(shares[0].max(), shares[1 + best].max()))
    _draw_curves(axes, x, np.where(shares > 0, shares, np.nan) if look.log_y else shares, zero_at)
    _scale_x(axes, measure, x, zero_at)


def return_plot(real: Integers, synthetic: Integers) -> Markup:
    """Up to eight days, so that the weekly peak shows."""
    if not real.any():
        return Markup('<p class="absent">No real user returns to a place but home.</p>')
    days = (RETURN_HOURS.lower_edges + RETURN_HOURS.width / 2) / 24
    shares = np.array([masses(real), masses(synthetic)])[:, days < 8]
    with matplotlib.style.context(["default", _PAGE_STYLE | {"svg.hashsalt": "returns"}]):
        axes = _new_axes()
        _scale_y(axes, _Look("", ""), shares, shares.max())
        _draw_curves(axes, days[days < 8], shares, None)
        axes.set(xlim=(0, 8), xlabel="days since the last arrival there")
        return _for_page(axes)


def purpose_plot(purpose: str, real: Floats, synthetic: Sequence[Floats]) -> Markup:
    """Shares by hour of the day, with a break where nobody was observed."""
    shares = np.array([real, *synthetic])
    with matplotlib.style.context(["default", _PAGE_STYLE | {"svg.hashsalt": purpose}]):
        axes = _new_axes()
        _scale_y(axes, _Look("", ""), shares, 1.0)  # one scale, since the three add up
        _draw_curves(axes, np.arange(24.0), shares, None)
        axes.set(xlim=(0, 23), xticks=range(0, 24, 3), xlabel="hour of the day")
        return _for_page(axes)


def count_plot(name: str, real: Floats, synthetic: Floats) -> Markup:
    """A count that is far too small stands on the lower edge."""
    ends = np.array([real.min() / 2, 1.3 * max(real.max(), synthetic.max())])
    ticks = _log_ticks(ends * [_LOG_MARGIN, 1 / _LOG_MARGIN])
    with matplotlib.style.context(["default", _PAGE_STYLE | {"svg.hashsalt": name}]):
        axes = Figure(figsize=(3.5, 2.6)).add_axes((0.2, 0.17, 0.75, 0.8))
        axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
        across = ticks[::2] if ends[1] > _WIDE_COUNT else ticks
        axes.set(xticks=across, yticks=ticks, xlabel="real", ylabel="synthetic")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter(FuncFormatter(lambda count, _: rounded(count)))
        axes.plot(ends, ends, color=_MUTED, linewidth=0.7)
        dots = real, np.maximum(synthetic, ends[0])
        axes.plot(*dots, "o", color=_INK, markersize=0.8, clip_on=False, gid="curve")
        return _for_page(axes)


def feed_plot(feed: Mapping[str, Any], faults: Sequence[Mapping[str, str]]) -> Markup:
    """From a manifest's `feed`."""
    start = pd.Timestamp(feed["from"])
    step_days = feed["step_hours"] / 24
    rates = np.array([feed["rows"], feed["usual"]]) / feed["step_hours"]
    days = rates.shape[1] * step_days

    def day_of(time: str) -> float:
        return (pd.Timestamp(time) - start) / pd.Timedelta(days=1)

    def date_at(day: float, _: object) -> str:
        return f"{start + pd.Timedelta(days=day):%Y-%m-%d}"

    with matplotlib.style.context(["default", _PAGE_STYLE | {"svg.hashsalt": "feed"}]):
        axes = Figure(figsize=(10.5, 2.15)).add_axes((0.07, 0.13, 0.89, 0.83))
        axes.set(xlim=(0, days), ylim=(0, 1.1 * rates.max()), ylabel="rows an hour")
        _draw_curves(axes, (np.arange(rates.shape[1]) + 0.5) * step_days, rates, None)
        for fault in faults:
            axes.axvspan(day_of(fault["from"]), day_of(fault["to"]), color=_FAULT, alpha=0.2, lw=0)
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 3.5, 7, 10], integer=True))
        axes.xaxis.set_major_formatter(FuncFormatter(date_at))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda rows, _: f"{rows:,.0f}"))
        return _for_page(axes)


def _new_axes() -> Axes:
    return Figure(figsize=(3.5, 2.15)).add_axes((0.145, 0.2, 0.825, 0.77))


def _points(measure: str, shares: Floats) -> tuple[Floats, Floats, float | None]:
    """The bins worth drawing, and where the bin of zero stands on a logarithmic axis."""
    scale = MEASURES[measure].bins
    filled = np.flatnonzero(shares.max(axis=0) >= _LEAST_SHARE_SHOWN)
    if measure in ("entropy", "trips_per_hour"):
        return scale.lower_edges + (0.025 if measure == "entropy" else 0), shares, None
    if measure == "trips_per_day":
        return scale.lower_edges[: filled[-1] + 2], shares[:, : filled[-1] + 2], None
    # Only filled bins, since whole slots and whole numbers skip some of the low ones.
    x = scale.lower_edges[filled]
    x = np.ceil(x) if scale == AMOUNTS else x * 2**0.25 if scale == KILOMETRES else x
    if x[0] > 0:
        return x, shares[:, filled], None
    x[0] = min(x[1] / 2, x[1] * (x[1] / x[-1]) ** 0.15) if len(x) > 1 else 1.0
    return x, shares[:, filled], x[0]


def _draw_curves(axes: Axes, x: Floats, shares: Floats, zero_at: float | None) -> None:
    if zero_at is not None:  # no line may join zero to the rest
        x, shares = np.insert(x, 1, np.nan), np.insert(shares, 1, np.nan, axis=1)
    axes.fill_between(x, axes.get_ylim()[0], shares[0], color=_AREA, linewidth=0, zorder=0)
    for number, row in enumerate(shares, start=-1):
        known = np.pad(np.isfinite(row), 1)
        alone = np.flatnonzero(known[1:-1] & ~known[:-2] & ~known[2:]).tolist()
        kind = f"curve curve-{number}" if number >= 0 else "real"
        axes.plot(x, row, color=_INK, marker="o" if alone else "", markevery=alone, gid=kind)


def _scale_y(axes: Axes, look: _Look, shares: Floats, highest: float) -> None:
    """A linear axis fits the real data and the best model; a poor one may leave it."""
    if look.log_y:
        least = max(shares[shares > 0].min(), _LEAST_SHARE_SHOWN)
        axes.set(yscale="log", ylim=(min(least / 1.5, 0.08), 1.3))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.set_ylim(0, min(1.25 * (highest or 1), 1.04))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: percent(share)))


def _scale_x(axes: Axes, measure: str, x: Floats, zero_at: float | None) -> None:
    axes.set_xlabel(LOOKS[measure].x_label)
    if LOOKS[measure].log_x:
        axes.set(xscale="log", xlim=(x[0] / _LOG_MARGIN, x[-1] * _LOG_MARGIN))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xticks(_log_ticks(x) if zero_at is None else [zero_at, *_log_ticks(x[1:])])
    elif measure == "trips_per_hour":
        axes.set(xlim=(0, 23), xticks=range(0, 24, 3))
    else:
        axes.set_xlim(0, max(x[-1], 1))
        whole = measure == "trips_per_day"
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda at, _: rounded(0 if at == zero_at else at)))


def _log_ticks(x: Floats) -> list[float]:
    if len(x) < 2:
        return x.tolist()
    steps = (1, 2, 5) if x[-1] < 100 * x[0] else (1, 3) if x[-1] < 2000 * x[0] else (1,)
    left, right = x[0] / _LOG_MARGIN, x[-1] * _LOG_MARGIN
    ticks = LogLocator(subs=steps, numticks=20).tick_values(left, right)
    return [tick for tick in ticks if left <= tick <= right] or [x[0], x[-1]]


def _for_page(axes: Axes) -> Markup:
    file = io.StringIO()
    unstamped = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    axes.figure.figure.savefig(file, format="svg", transparent=True, metadata=unstamped)
    head, body = re.split(r"</defs>", file.getvalue(), maxsplit=1)  # the first holds a global style
    body = re.sub(r'<g id="(real|curve[^"]*)"', r'<g class="\1"', body)
    body = re.sub(r'(?<=<g) id="[^"]*"|font-family: [^;]*; ', "", body)
    body = re.sub(r"(\.\d\d)\d{3,}(?![\d]* %)", r"\1", re.sub(r"\s+", " ", body))
    for colour, variable in _CSS_VARIABLES.items():
        body = body.replace(colour, f"var(--{variable})")
    box = re.findall(r'viewBox="[^"]*"', head)[0]
    return Markup(f'<svg class="plot" {box} aria-hidden="true">{body.replace("> <", "><")}')


@dataclass(frozen=True)
class HeatMap:
    """Shares by row label; `ticks` divide the columns evenly, and `highest` is the darkest."""

    title: str
    rows: dict[str, list[float]]
    ticks: tuple[str, ...]
    highest: float


def rhythm_maps(real: Measured, synthetic: Measured) -> list[HeatMap]:
    """The share of trips by hour and by the length of the stay that follows, on one scale."""
    slot_minutes = min(real.slot_minutes, synthetic.slot_minutes)
    grids = [_trips_by_length_and_hour(dataset) for dataset in (real, synthetic)]
    return [
        HeatMap(title, _by_length(grid, slot_minutes), _HOURS_OF_DAY, float(np.max(grids)))
        for title, grid in zip(("Real", "Synthetic"), grids, strict=True)
    ]


def _trips_by_length_and_hour(dataset: Measured) -> Floats:
    by_bin = masses(dataset.histograms.tally["rhythm"]).reshape(24, -1).T
    grid = np.zeros((len(_STAY_LENGTHS), 24))
    np.add.at(grid, _length_class(HOURS.lower_edges), by_bin)
    return grid


def diary_maps(model: Model) -> list[HeatMap]:
    """The chance of each next step by time, from either state, with all classes pooled."""
    ticks = WEEKDAYS if model.period == "week" else _HOURS_OF_DAY
    maps = []
    for typical, title in ((1, "From the typical place"), (0, "After a stay elsewhere")):
        chances = _chances(model.transitions[model.transitions["typical"] == typical], model)
        # Staying at the typical place is so likely that it would bleach the other rows.
        back = {} if typical else {"goes back": chances[0].tolist()}
        rows = back | _by_length(chances[1:], model.slot_minutes)
        maps.append(HeatMap(title, rows, ticks, max(map(max, rows.values()))))
    return maps


def _chances(transitions: pd.DataFrame, model: Model) -> Floats:
    """A row for the typical place and one per length; a column per hour, or per longer slot."""
    column_minutes = max(model.slot_minutes, 60)
    column = transitions["slot"].to_numpy() * model.slot_minutes // column_minutes
    stay_hours = transitions["stay_slots"].to_numpy(np.float64) * model.slot_minutes / 60
    row = np.where(stay_hours == 0, 0, 1 + _length_class(stay_hours))
    columns = model.period_slots * model.slot_minutes // column_minutes
    counts = np.zeros((1 + len(_STAY_LENGTHS), columns))
    np.add.at(counts, (row, column), transitions["count"].to_numpy())
    return np.apply_along_axis(masses, 0, counts)


def _length_class(hours: Floats) -> Integers:
    return np.searchsorted(_STAY_EDGES_H, hours, side="right")


def _by_length(grid: Floats, slot_minutes: int) -> dict[str, list[float]]:
    shortest = _length_class(np.array([slot_minutes / 60]))[0]
    return dict(zip(_STAY_LENGTHS[shortest:], grid[shortest:].tolist(), strict=True))


@dataclass(frozen=True)
class Stretch:
    """A stay, in hours from Monday's midnight. `place` is its rank by time, from 0."""

    start_h: float
    hours: float
    place: int


def sample_weeks(stays: pd.DataFrame, clock: Clock) -> list[list[Stretch]]:
    """The fullest weeks, since the gaps of an agent made with `--like` are a real user's."""
    weeks = [_fullest_week(own, clock) for _, own in stays.groupby("user_id")]
    fullest_first = sorted(weeks, key=lambda week: -round(sum(stay.hours for stay in week), 3))
    return fullest_first[:_AGENTS_SHOWN]


def _fullest_week(stays: pd.DataFrame, clock: Clock) -> list[Stretch]:
    week_slots, slot_hours = clock.period_slots("week"), clock.slot_minutes / 60
    spans = stays[["start_slot", "end_slot"]].to_numpy() + clock.monday_offset_slots
    first_weeks = spans[:, 0] // week_slots
    mondays = np.union1d(first_weeks, first_weeks + 1) * week_slots
    cuts = (np.clip(spans - monday, 0, week_slots) for monday in mondays)
    cut = max(cuts, key=lambda cut: np.diff(cut).sum()) * slot_hours
    time_at = (stays["end_slot"] - stays["start_slot"]).groupby(stays["location_id"]).sum()
    ranks = stays["location_id"].map(time_at.rank(method="first", ascending=False) - 1)
    return [
        Stretch(start, end - start, min(int(rank), _COLOURED_PLACES))
        for (start, end), rank in zip(cut.tolist(), ranks, strict=True)
        if end > start
    ]


def outline(shares: Sequence[float | None], *, is_filled: bool = False) -> str:
    """An SVG path through the share of each hour, with a break where there is none."""
    path = []
    for is_known, run in groupby(enumerate(shares), lambda point: point[1] is not None):
        points = [(hour, round(OUTLINE_HEIGHT * (1 - (share or 0)))) for hour, share in run]
        if is_known:
            line = "L".join(f"{x} {y}" for x, y in points)
            foot = f"V{OUTLINE_HEIGHT}H{points[0][0]}z" if is_filled else "h0"
            path.append(f"M{line}{foot}")
    return "".join(path)
