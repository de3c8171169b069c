"""Coordinates from two columns or from one, in degrees if they have a CRS."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, SPHERE, Axes
from ditras_spark.core.arrays import Floats, Mask
from ditras_spark.readers import cells
from ditras_spark.readers.header import Header, as_argument, plain_name
from ditras_spark.readers.maps import parsed_geometries, to_degrees

_NUMBER = r"[+-]?\d+(?:[.,]\d+)?"
_PAIR = rf"^[(\[]? *(?P<first>{_NUMBER}) *[/,;| ] *(?P<second>{_NUMBER}) *[)\]]?$"
# For latitude and for longitude, the sign that each word gives.
_HEMISPHERES = (
    {"N": 1, "NORTH": 1, "S": -1, "SOUTH": -1},
    {"E": 1, "EAST": 1, "W": -1, "WEST": -1},
)

_MOST_PLANE_M = 1e8
# Such as 33.45S, S 33.45 or 33°27'00"S.
_WITH_LETTER = (
    r"(?i)^(?P<before>[NSEW])? *(?P<degrees>\d+(?:[.,]\d+)?) *[°º]? *"
    r"(?:(?P<minutes>[\d.,]+) *['′] *(?:(?P<seconds>[\d.,]+) *(?:\"|″|''))?)? *(?P<after>[NSEW])?$"
)

# For latitude and for longitude.
_HEMISPHERE_NAMES = (
    re.compile(r"hemi|latitude|^lat|lat$|^(ns|sn)|(ns|sn|south)$"),
    re.compile(r"hemi|longitude|^(lon|lng)|(lon|lng)$|^(ew|we)|(ew|we|west)$"),
)

_LONGITUDE = re.compile("lon|lng")


@dataclass(frozen=True)
class PlaceColumns:
    """Where a record is: the parts of a location's id, or coordinates.

    Attributes:
        names: of the parts, of two coordinates, or of one column that holds both.
        axes: None for an id.
        crs: to convert the coordinates from, x before y.
        hemispheres: for latitude and longitude, any column of letters that gives the sign.
        is_pair: whether the one column holds two numbers, and not a geometry.
        is_lat_first: whether it has the latitude first.
        grid_m: the metres in a unit of `x` and `y`.
    """

    names: tuple[str, ...]
    axes: Axes | None = None
    crs: str | None = None
    hemispheres: tuple[str | None, ...] = (None, None)
    is_pair: bool = False
    is_lat_first: bool = False
    grid_m: float = 1

    @property
    def all_names(self) -> list[str]:
        return [*self.names, *filter(None, self.hemispheres)]


def positions(batch: pa.RecordBatch, place: PlaceColumns) -> tuple[Floats, Floats]:
    """In the order of the axes; NaN where they are unreadable."""
    if len(place.names) == 1:
        values = batch[place.names[0]]
        east, north = _number_pairs(values) if place.is_pair else _points(values)
        if place.is_lat_first:
            east, north = north, east
    elif place.axes == SPHERE and place.crs is None:
        return _degrees(batch, place, 0), _degrees(batch, place, 1)
    else:
        east = cells.floats(batch[place.names[0]]) * place.grid_m
        north = cells.floats(batch[place.names[1]]) * place.grid_m
    return to_degrees(east, north, place.crs) if place.crs else (east, north)


def _number_pairs(values: pa.Array) -> list[Floats]:
    return [*map(cells.floats, pc.extract_regex(cells.trimmed_text(values), _PAIR).flatten())]


def _points(values: pa.Array) -> Floats:
    import shapely

    geometries, _ = parsed_geometries(values.to_pandas())
    geometries[shapely.get_type_id(geometries) != shapely.GeometryType.POINT] = None
    return shapely.bounds(geometries)[:, :2].T


def _degrees(batch: pa.RecordBatch, place: PlaceColumns, axis: int) -> Floats:
    name = place.names[axis]
    letters = place.hemispheres[axis]
    degrees = cells.floats(batch[name]) / _units_per_degree(name)
    if batch[name].type == pa.string() and np.isnan(degrees).any():
        degrees = cells.first_known(degrees, _spelled_degrees(batch[name], axis))
    return _in_hemisphere(degrees, batch[letters], axis) if letters else degrees


def _spelled_degrees(text: pa.Array, axis: int) -> Floats:
    parts = pc.extract_regex(cells.trimmed_text(text), _WITH_LETTER).flatten()
    before, whole, minutes, seconds, after = parts
    fraction = (
        np.nan_to_num(cells.floats(minutes)) / 60 + np.nan_to_num(cells.floats(seconds)) / 3600
    )
    letters = pc.binary_join_element_wise(before, after, "")
    return _in_hemisphere(cells.floats(whole) + fraction, letters, axis)


def _in_hemisphere(degrees: Floats, letters: pa.Array, axis: int) -> Floats:
    """A blank letter changes nothing, and an unknown one gives NaN."""
    words = pc.ascii_upper(cells.trimmed_text(letters)).fill_null("")
    signs = cells.floats(cells.per_distinct(words, {"": 1, **_HEMISPHERES[axis]}.get, pa.float64()))
    return np.where(signs < 0, -np.abs(degrees), degrees * signs)


def are_possible(first: Floats, second: Floats, axes: Axes) -> Mask:
    """False for NaN too. Receivers with no fix report (0, 0)."""
    if axes == PLANE:
        return (np.abs(first) < _MOST_PLANE_M) & (np.abs(second) < _MOST_PLANE_M)
    return (np.abs(first) <= 90) & (np.abs(second) <= 180) & ((first != 0) | (second != 0))


def check_metres(x: pd.Series, y: pd.Series, source: str) -> None:
    """GIS programs export degrees under the names X and Y."""
    if len(x) and (x.abs() <= 180).all() and (y.abs() <= 90).all() and (x % 1 + y % 1).any():
        east = as_argument(str(x.name))
        north = as_argument(str(y.name))
        raise DataError(
            f"{source}: {x.name!r} and {y.name!r} could be degrees or metres. For degrees add "
            f"--lon-col {east} --lat-col {north}; for metres, --x-col {east} --y-col {north}."
        )


def _units_per_degree(name: str) -> int:
    """Google's exports hold degrees as whole numbers, in columns such as `latitudeE7`."""
    return 10**7 if re.fullmatch(r"(lat|lon|lng)\w*e7", plain_name(name)) else 1


def hemisphere_columns(
    header: Header, coordinates: Sequence[str], sample: Callable[[str], Iterable[str]]
) -> tuple[str | None, ...]:
    """For the columns of latitude and longitude.

    One is known by its values, and by its name or by both standing right after their coordinates.
    Values alone would not do: S and N are also sí and no.
    """

    def holds_letters(name: str, axis: int) -> bool:
        words = [value.upper() for value in sample(name)]
        return sum(word in _HEMISPHERES[axis] for word in words) > len(words) / 2

    others = [name for name in header.names if name not in coordinates]
    following = dict(zip(header.names, header.names[1:], strict=False))
    beside = [following.get(name) for name in coordinates]
    if all(name in others and holds_letters(name, axis) for axis, name in enumerate(beside)):
        return (*beside,)
    named = [
        [name for name in others if names.search(plain_name(name))] for names in _HEMISPHERE_NAMES
    ]
    return tuple(
        next((name for name in some if holds_letters(name, axis)), None)
        for axis, some in enumerate(named)
    )


def are_pairs(values: Sequence[str]) -> bool:
    """With decimals, since `12/34` is more likely an area and a cell."""
    first, second = _number_pairs(pa.array(values, pa.string()))
    return bool(((first % 1 > 0) | (second % 1 > 0)).sum() > len(values) / 2)


def is_lat_first(name: str, values: Sequence[str], source: str, flag: str | None) -> bool:
    """By the column's name, or by a number that no latitude reaches. `flag` would settle it."""
    plain = plain_name(name)
    if "lat" in plain and (longitude := _LONGITUDE.search(plain)):
        return plain.index("lat") < longitude.start()
    first, second = _number_pairs(pa.array(values, pa.string()))
    first_fits = np.nanmedian(np.abs(first)) <= 90
    second_fits = np.nanmedian(np.abs(second)) <= 90
    if first_fits != second_fits:
        return bool(first_fits)
    cure = f"Add {flag} lat,lon or {flag} lon,lat" if flag else "Name the column lat/lon or lon/lat"
    raise DataError(
        f"{source}: {values[0]!r} in {name!r} may have latitude or longitude first. {cure}."
    )
