"""The options of the applications."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field

from ditras_spark.applications.windows import parse_days, parse_hours
from ditras_spark.base.settings import (
    Accepts,
    Distance,
    PathText,
    PositiveDuration,
    Seed,
    Settings,
    WallTime,
    ZonesCols,
    flag_of,
)
from ditras_spark.models.options import PAPER_CONSTANTS
from ditras_spark.preparation.options import Zone

Grouping = Literal["all", "day", "hour", "hour-of-day"]
ExportFormat = Literal[
    "slots", "ditras", "skmob", "trackintel", "geoparquet", "ns2", "one", "sumo", "matsim", "omx"
]

_FORMATS_BY_OPTION = {
    "files": ("ditras", "skmob", "trackintel"),
    "crs": ("skmob", "trackintel", "geoparquet", "sumo", "matsim"),
    "timezone": ("trackintel",),
    "speed_kmh": ("ns2", "one"),
    "step": ("one",),
    "by": ("omx",),
    "zones": ("omx", "slots", "geoparquet"),
    "hours": tuple(name for name in get_args(ExportFormat) if name != "matsim"),
    "purpose": ("omx", "sumo", "slots", "ditras", "skmob", "trackintel", "geoparquet"),
    "mode": ("omx", "sumo"),
}


def _as_texts(value: Any) -> list[str]:
    return [str(one) for one in (value if isinstance(value, list | tuple) else [value])]


def _list_that_passes(check: Callable[[str], object]) -> BeforeValidator:
    """TOML and Python may give a list, or a date, where a flag has `a,b`."""

    def validate(value: object) -> str:
        text = ",".join(_as_texts(value))
        check(text)
        return text

    return BeforeValidator(validate)


# The public functions also take a DataFrame of any kind, and set it aside before they validate.
_Zones = Annotated[PathText, Accepts(Any)]
_Days = Annotated[str, _list_that_passes(parse_days), Accepts(str | date | Sequence[str | date])]
_Hours = Annotated[str, _list_that_passes(parse_hours), Accepts(str | Sequence[str])]
_Words = Annotated[str, _list_that_passes(str), Field(min_length=1), Accepts(str | Sequence[str])]


class SelectionOptions(Settings):
    zones: _Zones | None = Field(
        None, description="count by these zones: polygons, or a table of location_id and zone"
    )
    zones_cols: ZonesCols | None = Field(
        None,
        description="which columns of --zones are location_id and zone, as zone=TAZ",
    )
    days: _Days | None = Field(
        None, description="only these days: weekdays, weekend, mon,fri, mon-thu or dates"
    )
    hours: _Hours | None = Field(
        None, description="only these hours, such as 7-9: the first, and the first one left out"
    )
    purpose: _Words | None = Field(
        None,
        description="only the trips to home, work, school or other, or with these purposes of a "
        "survey, and their stays",
    )
    mode: _Words | None = Field(
        None, description="only the trips by these modes of a survey, as car,taxi, and their stays"
    )


class FlowOptions(SelectionOptions):
    by: Grouping = Field("all", description="one count in all, or one for each of these")
    least_users: int = Field(1, ge=1, description="hide counts made by fewer users than this")


class ScoreOptions(Settings):
    unseen_probability: float = Field(
        1e-6, gt=0, lt=1, description="the least probability of a transition"
    )
    territory: Literal["auto", "model", "dataset"] = Field(
        "auto", description="whose relevance counts; auto is the model's if it knows the places"
    )
    rho: float = Field(
        PAPER_CONSTANTS["rho"],
        ge=0,
        le=1,
        description="as in `ditras generate`; overrides a calibrated one",
    )
    gamma: float = Field(
        PAPER_CONSTANTS["gamma"],
        ge=0,
        description="as in `ditras generate`; overrides a calibrated one",
    )
    distance_exponent: float = Field(
        PAPER_CONSTANTS["distance_exponent"], ge=0, le=10, description="of d-EPR's gravity law"
    )


class ExpectationOptions(Settings):
    start: WallTime = Field(
        datetime(2024, 1, 1), description="of the run that a model's figures are for"
    )
    duration: PositiveDuration = Field("744h", description="of that run")


def _projected_crs(text: str) -> str:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(text)
    except CRSError:
        raise ValueError(f"{text!r} is not a known CRS; write it like EPSG:32632") from None
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        raise ValueError(f"x and y are metres on a plane, which {crs.name} is not")
    return text


_ProjectedCrs = Annotated[str, AfterValidator(_projected_crs)]
_Roads = Annotated[list[str], BeforeValidator(_as_texts), Accepts(str | int | Sequence[str | int])]


class RouteOptions(Settings):
    close: _Roads = Field(
        [], description="close this road, by its name, ref or OpenStreetMap way id"
    )
    before: PathText | None = Field(None, description="an earlier output, to show what changed")
    max_distance: Distance = Field(
        "1km", description="a location further than this from any road is off the map"
    )
    crs: _ProjectedCrs | None = Field(
        None, description="of a dataset in x and y, such as EPSG:32632"
    )
    seed: Seed = Field(0, description="of the departures within each slot")


class ExportOptions(SelectionOptions):
    format: ExportFormat = Field("slots", description="ns2 is also what ns-3 reads")
    users: int | None = Field(
        None, ge=1, le=10_000_000, description="export a random sample of this many users"
    )
    seed: Seed = Field(0, description="of the sample of --users, and of departures")
    files: int | None = Field(
        None, ge=1, le=100_000, description="split a CSV by user into this many files (default: 1)"
    )
    crs: _ProjectedCrs | None = Field(
        None, description="of a dataset in x and y, such as EPSG:32632; matsim: also to project to"
    )
    timezone: Zone | None = Field(
        None, description="trackintel: the zone of the dataset's times, to write true instants"
    )
    speed_kmh: float | None = Field(
        None, gt=0, description="ns2 and one: how fast nodes travel (default: 50)"
    )
    step: PositiveDuration | None = Field(
        None, description="one: time between positions (default: a slot)"
    )
    by: Grouping | None = Field(
        None, description="omx: a matrix for each of these (default: hour-of-day; all with --hours)"
    )

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        return [
            f"{flag_of(key)} goes only with --format {' or '.join(formats)}."
            for key, formats in _FORMATS_BY_OPTION.items()
            if values.get(key) is not None and values.get("format", "slots") not in formats
        ]
