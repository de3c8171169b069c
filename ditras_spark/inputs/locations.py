"""Locations from any supported file or frame, as one checked table on the driver."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base import provenance
from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, SPHERE, axes_of
from ditras_spark.base.keywords import LocationKeywords
from ditras_spark.base.logs import log
from ditras_spark.base.provenance import LIST, RECORDS, TABLE, Provenance, with_provenance
from ditras_spark.base.readings import UNUSED_IDS, IdColumn, Reading, announce_reading
from ditras_spark.base.schemas import CELL_IDS, WEIGHTS
from ditras_spark.base.tables import session_and_argument
from ditras_spark.core.arrays import Floats
from ditras_spark.engines.datasets import engine_of
from ditras_spark.inputs import columns
from ditras_spark.inputs.checks import MUCH, distinct_keys, possible_keys
from ditras_spark.inputs.ids import are_integers, first_of, plain_ids, whole_ids
from ditras_spark.inputs.options import LocationOptions
from ditras_spark.inputs.positions import (
    PlaceColumns,
    are_pairs,
    check_metres,
    hemisphere_columns,
    is_lat_first,
    positions,
)
from ditras_spark.inputs.service_periods import PERIOD, service_columns, with_service_periods
from ditras_spark.inputs.typed_columns import Wanted, typed_columns
from ditras_spark.readers import cells
from ditras_spark.readers.header import NO_COLUMN, Header, plain_name
from ditras_spark.readers.maps import (
    WGS84,
    Shapes,
    are_polygons,
    centroids,
    column_shapes,
    in_stated_crs,
    is_geographic,
    joined_parts,
    to_degrees,
)
from ditras_spark.readers.opening import TableKind, open_table
from ditras_spark.readers.options import MOST_LOCATIONS, LocationFileOptions
from ditras_spark.readers.table import InputTable
from ditras_spark.readers.text_form import REPLACEMENT_CHARACTER
from ditras_spark.storage.locations import provenance_of_files

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

LOCATIONS = TableKind("locations", columns.USUAL_NAMES, "locations", MOST_LOCATIONS)

_WEIGHTS = {
    "relevance": columns.RELEVANCE,
    "home_weight": columns.HOME_WEIGHT,
    "second_weight": columns.SECOND_WEIGHT,
}
_EMPTY_OCEAN_DEGREES = 3  # no land lies so near to (0, 0)


@dataclass(frozen=True, eq=False)
class Locations:
    """Checked locations.

    Attributes:
        table: `location_id`, the coordinates, any weights and `NETWORK_COLUMNS`, sorted by id.
        keys: the `location_id` that each `key` of the records means from `from_s` until `to_s`,
            in wall-clock seconds. An id that `table` lacks has no position.
        header: of their source.
        polygons: in the order of `table`, if the locations have an extent.
        id_names: the columns of the id; none if the rows were numbered.
    """

    table: pd.DataFrame
    keys: pd.DataFrame
    header: Header
    polygons: Shapes | None
    id_names: tuple[str, ...]
    id_column: IdColumn
    reading: Reading

    @property
    def source(self) -> str:
        return self.header.source

    @property
    def unused_ids(self) -> list[str]:
        """If the rows were numbered, the columns whose ids could be mistaken for those numbers."""
        candidates = {} if self.id_names else self.id_column.candidates
        numbers = pa.array(range(len(self.keys))).cast(pa.string())
        texts = {name: ids.cast(pa.string()) for name, ids in candidates.items()}
        return [name for name, ids in texts.items() if are_integers(ids).all() and ids != numbers]

    @property
    def id_column_for_numbers(self) -> IdColumn:
        """Where the rows' numbers are a usual way to refer to them, a name is no rival to those."""
        if self.id_names:
            return self.id_column
        rivals = {name: self.id_column.candidates[name] for name in self.unused_ids}
        return replace(self.id_column, candidates=rivals)


class _AllOptions(LocationOptions, LocationFileOptions):
    pass


def read_locations(
    spark: SparkSession | str | os.PathLike[str] | None = None,
    path: str | os.PathLike[str] | None = None,
    **options: Unpack[LocationKeywords],
) -> pd.DataFrame:
    """The locations in a file, folder or catalog table; polygons give their centroids.

    Args:
        spark: a session, before `path`. Only `table:NAME` and paths that are not local need one.
        options: `id_col`, `lat_col`, `lon_col`, `x_col`, `y_col`, `relevance_col`, `crs`,
            `service_cols`, `date_order`, `locations_columns`, `layer`, `sheet` and `encoding`,
            as the flags of `ditras prepare`.

    Returns:
        `location_id`, `lat` and `lon` or `x` and `y`, and `relevance`, `home_weight` and
        `second_weight` where the file has them; sorted by id. Towers that moved or were retired add
        `valid_to` and `cell_ids`.

    Example:
        >>> towers.to_csv("towers.csv", index=False)
        >>> list(ditras.read_locations("towers.csv"))
        ['location_id', 'lat', 'lon']
    """
    session, location = session_and_argument(spark, path, "path")
    return open_locations(session, location, options).table


def open_locations(spark: SparkSession | None, given: Any, options: Mapping[str, Any]) -> Locations:
    """From a path or a DataFrame, where no records refer to them."""
    checked = _AllOptions.checked(options)
    return checked_locations(open_table(engine_of(spark), given, LOCATIONS, checked), checked)


def checked_locations(
    given: InputTable,
    options: LocationOptions,
    records: Header | None = None,
    until_s: int | None = None,
) -> Locations:
    """`records` are the columns of any table that refers to these locations, up to that time."""
    header, source = given.header, given.source
    if not len(given.all_rows):
        raise DataError(f"{source} is empty: it lists no locations.")
    geometry, shapes = shapes_in(given)
    shapes = in_stated_crs(shapes, options.crs)
    place = None if shapes else _coordinate_columns(given, options)
    stated = {"relevance": options.relevance_col} if options.relevance_col else {}
    weights = header.find_each(_WEIGHTS, stated)
    unused = header.without([geometry, *weights.values(), *(place.all_names if place else ())])
    id_names = _id_names(given, unused, options, records)
    id_column = _id_column(given, unused, id_names, options)
    table = pd.DataFrame({"location_id": _ids(given, id_names), **_numbers(given, place, weights)})
    if shapes:
        if are_polygons(shapes) and table["location_id"].duplicated().any():
            table, shapes = _with_parts_joined(table, shapes, given, id_column, options)
        axes, *centres = centroids(shapes)
        table = table.assign(**dict(zip(axes, centres, strict=True)))
    axes = axes_of(table.columns)
    names = (place.names[0], place.names[-1]) if place else (geometry, geometry)
    taken = {axis: str(name) for axis, name in zip(axes, names, strict=True)} | weights
    table = table[["location_id", *taken]]
    is_blank = {role: table[role].isna() for role in taken}
    for role in weights if shapes else taken:  # a word is no blank, and no number either
        if is_blank[role].any():
            is_blank[role] &= cells.is_blank(given.all_rows[taken[role]])
    unplaced = _lack_position(table, is_blank, taken, source)
    if "second_weight" in table:
        table = _with_blank_second_weights_filled(table, is_blank["second_weight"], source)
    _check_numbers(table[~unplaced], given, taken)
    if axes == PLANE and not shapes:
        table = _from_plane(table, unplaced, taken, options, source)
    if CELL_IDS in header.names and traced_provenance(given):  # as an output of ours has them
        table = table.assign(**{CELL_IDS: cells.filled_text(given.all_rows[CELL_IDS]).to_pandas()})
    dated, service = with_service_periods(table, given, options, until_s)
    table = dated[~unplaced[dated.index]].drop(columns=PERIOD)
    table = table.drop_duplicates().sort_values("location_id", kind="stable")
    _check_values(table, source)
    polygons = Shapes(shapes.geometries[table.index], shapes.crs) if shapes else None

    roles = {"location_id": id_names, **taken, "service": service}
    roles["cells"] = [CELL_IDS] if CELL_IDS in header.names and CELL_IDS in table else []
    roles["hemispheres"] = [*filter(None, place.hemispheres)] if place else []
    totals = {"locations": len(table)}
    if "relevance" in table:
        totals["relevance"] = table["relevance"].sum()
    return Locations(
        with_provenance(table.reset_index(drop=True), _provenance(given, weights)),
        dated[["location_id", *PERIOD]].drop_duplicates(),
        header,
        polygons if polygons and are_polygons(polygons) else None,
        (*id_names,),
        id_column,
        announce_reading(source, header.names, roles, totals),
    )


def stored_id_column(details: Mapping[str, Any]) -> IdColumn:
    """Of the locations of a dataset or a model with these details."""
    unused = dict.fromkeys(details.get(UNUSED_IDS, ()), pa.array([], pa.string()))
    flag = f"{columns.LOCATION_ID.flag} NAME to `prepare`"
    return IdColumn("the file of the locations", flag, candidates=unused)


def traced_provenance(given: InputTable) -> Provenance:
    """Of those of its columns that came from one of our outputs."""
    by_place = provenance_of_files(given.paths, given.header.names)
    return provenance.combined([given.provenance, by_place])


def _provenance(given: InputTable, weights: Mapping[str, str]) -> Provenance:
    """What is the user's own is declared public, unless it has the columns of records."""
    traced = traced_provenance(given)
    given_as = {LIST: LIST, **weights}
    sources = provenance.vouched({role: traced.get(name, TABLE) for role, name in given_as.items()})
    has_users = any(map(columns.USER.is_usual, given.header.names))
    has_times = any(map(columns.TIME.fits, given.header.names))
    return sources | {LIST: RECORDS} if has_users and has_times else sources


def listed_by_records(table: pd.DataFrame) -> pd.DataFrame:
    """The same checked table, marked as the places that someone visited."""
    return with_provenance(table, provenance.carried(table) | {LIST: RECORDS})


def shapes_in(given: InputTable) -> tuple[str | None, Shapes | None]:
    """The column of a map's geometries, and those."""
    declared = (name for name in given.crs if name in given.header.names)
    name = next(declared, None) or given.header.find(columns.GEOMETRY)
    shapes = column_shapes(given.all_rows[name], given.crs.get(name)) if name else None
    return (name, shapes) if shapes else (None, None)


def _coordinate_columns(given: InputTable, options: LocationOptions) -> PlaceColumns:
    header, sample = given.header, given.sample
    # These flags also name the records' columns, which need not be the same here.
    found = columns.find_coordinates(
        header, [header.matching(name) for name in options.coordinate_columns]
    )
    if found and found[1] != found[2]:
        axes, names = found[0], found[1:]
        letters = hemisphere_columns(header, names, sample) if axes == SPHERE else (None, None)
        return PlaceColumns(names, axes, hemispheres=letters)
    name = found[1] if found else header.find(columns.PAIR)
    if not name or not are_pairs(sample(name)):
        raise columns.missing_coordinates(header)
    lat_first = is_lat_first(name, sample(name), header.source, flag=None)
    return PlaceColumns((name,), SPHERE, WGS84, is_pair=True, is_lat_first=lat_first)


def _id_names(
    given: InputTable, unused: Header, options: LocationOptions, records: Header | None
) -> list[str]:
    """None if the rows are to be numbered."""
    header = given.header
    if options.id_col:
        is_none = options.id_col == NO_COLUMN
        return [] if is_none else header.all_named(options.id_col, columns.LOCATION_ID.flag)
    shared = [header.matching(part) for part in (options.location_col or "").split(",")]
    if all(shared):
        return [name for name in shared if name]
    if records and not options.location_col and (key := columns.shared_cell_key(header, records)):
        return [ours for ours, _ in key]
    name = header.find(columns.LOCATION_ID) or evident_id(given, unused, records)
    return [name] if name else []


def evident_id(given: InputTable, unused: Header, records: Header | None = None) -> str | None:
    """The one column that is named like an id, as `grid_id` is, and tells the rows apart."""
    rows = given.all_rows
    named = {n: plain_ids(rows[n]) for n in filter(columns.is_named_like_an_id, unused.names)}
    found = list(distinct_keys(named, len(rows)))
    in_records = [name for name in found if records and records.matching(name)]
    own = [name for name in found if plain_name(name) not in columns.ADDED_BY_TOOLS]
    best = in_records or own or found
    return best[0] if len(best) == 1 else None


def _id_column(
    given: InputTable, unused: Header, names: list[str], options: LocationOptions
) -> IdColumn:
    flag = columns.LOCATION_ID.flag
    if options.id_col or len(names) > 1:
        return IdColumn()
    rivals = possible_keys(given, unused.without(names).names)
    if not names:
        rivals = distinct_keys(rivals, len(given.all_rows))
        cure = "".join(f" If {name!r} is their id, add {flag} {name}." for name in [*rivals][:1])
        log.warning("%s has no id column, so its rows are numbered from 0.%s", given.source, cure)
        return IdColumn(given.source, flag, candidates=rivals)
    (name,) = names
    own = plain_ids(given.all_rows[name])
    candidates = {name: own} | distinct_keys(rivals, len(own.unique()))
    return IdColumn(given.source, flag, name, plain_name(name) == "locationid", candidates)


def _ids(given: InputTable, names: list[str]) -> pd.Series:
    if not names:
        return pd.Series(range(len(given.all_rows)), dtype="int64")
    ids = whole_ids(given, names)
    if ids.null_count:
        raise DataError(
            f"{given.source}: location number {ids.to_pylist().index(None) + 1} has no "
            f"{','.join(names)}. Give it an id, or remove the row."
        )
    return ids.to_pandas()


def _numbers(
    given: InputTable, place: PlaceColumns | None, weights: Mapping[str, str]
) -> dict[str, Floats]:
    """NaN for what is no number. Degrees never reach a thousand, so they show the decimal mark."""
    rows, names, mark = given.all_rows, dict(weights), None
    degrees = {}
    if place and place.axes == SPHERE:
        degrees = dict(zip(SPHERE, positions(rows, place), strict=True))
        texts = [name for name in place.names if rows[name].type == pa.string()]
        written = "".join(cell for name in texts for cell in given.sample(name))
        mark = next((mark for mark in ",." if mark in written and not place.is_pair), None)
    elif place:
        names |= dict(zip(PLANE, place.names, strict=True))
    counts = [name for name in weights.values() if columns.counts_people(name)]
    typed = typed_columns(given, Wanted(numbers=[*names.values()], counts=counts), mark)
    return degrees | {role: typed.numbers(rows, name) for role, name in names.items()}


def _with_parts_joined(
    table: pd.DataFrame,
    shapes: Shapes,
    given: InputTable,
    id_column: IdColumn,
    options: LocationOptions,
) -> tuple[pd.DataFrame, Shapes]:
    """For polygons with one id in several rows. Weights that differ among them add up."""
    ids = table["location_id"]
    is_repeated = ids.duplicated()
    has_better_id = distinct_keys(id_column.candidates, len(ids)) and is_repeated.mean() > MUCH
    is_copy = pd.DataFrame({"id": ids, "shape": shapes.geometries}).duplicated()
    if has_better_id or service_columns(given.header, options) or is_copy.equals(is_repeated):
        return table, shapes
    several = first_of("location", ids[is_repeated])
    log.warning("%s: %s has polygons in several rows, which are joined.", given.source, several)
    weights = table.drop(columns="location_id").mask(is_copy, axis=0).groupby(ids)
    joined = weights.transform("sum").mask(
        weights.transform("nunique") < 2, weights.transform("first")
    )
    return table.assign(**joined), joined_parts(shapes, pd.factorize(ids)[0])


def _from_plane(
    table: pd.DataFrame,
    unplaced: pd.Series,
    taken: Mapping[str, str],
    options: LocationOptions,
    source: str,
) -> pd.DataFrame:
    """In degrees if a CRS is stated."""
    if not (options.x_col or options.y_col or is_geographic(options.crs)):
        x = table.loc[~unplaced, "x"].rename(taken["x"])
        y = table.loc[~unplaced, "y"].rename(taken["y"])
        check_metres(x, y, source)
    if options.crs is None:
        return table
    lat, lon = to_degrees(table["x"].to_numpy(), table["y"].to_numpy(), options.crs)
    return table.rename(columns=dict(zip(PLANE, SPHERE, strict=True))).assign(lat=lat, lon=lon)


def _lack_position(
    table: pd.DataFrame, is_blank: Mapping[str, pd.Series], taken: Mapping[str, str], source: str
) -> pd.Series:
    """Which rows have a blank coordinate, or (0, 0) far from all the others. Warns of them."""
    axes = axes_of(table.columns)
    lacking = is_blank[axes[0]] | is_blank[axes[1]]
    if axes != PLANE:
        from_origin = np.hypot(table["lat"], table["lon"])
        if from_origin[from_origin > 0].min() > _EMPTY_OCEAN_DEGREES:
            lacking |= from_origin == 0
    if lacking.all():
        names = " and ".join(dict.fromkeys(taken[axis] for axis in axes))
        raise DataError(f"{source}: no location has a position in {names}. Fill them in.")
    if lacking.any():
        log.warning("%s: %s has no position, and is left out.", source, _first(table, lacking))
    return lacking


def _with_blank_second_weights_filled(
    table: pd.DataFrame, is_blank: pd.Series, source: str
) -> pd.DataFrame:
    """In proportion to relevance, as where the whole column is lacking. Warns of them."""
    if not is_blank.any():
        return table
    first = _first(table, is_blank)
    log.warning("%s: %s has no second_weight, so there it follows relevance.", source, first)
    weights = table["second_weight"]
    relevance = table.get("relevance", pd.Series(1.0, table.index))
    known = relevance[~is_blank].sum()
    scale = weights.sum() / known if known > 0 else 1.0
    return table.assign(second_weight=weights.mask(is_blank, relevance * scale))


def _check_numbers(table: pd.DataFrame, given: InputTable, taken: Mapping[str, str]) -> None:
    for role, name in taken.items():
        if (wrong := ~np.isfinite(table[role])).any():
            typed = cells.trimmed_text(given.all_rows[name])[wrong.idxmax()].as_py()
            what = "missing" if typed is None else f"{typed[:40]!r}, not a number"
            raise DataError(
                f"{given.source}: the {name} of {_first(table, wrong)} is {what}. "
                "Mend or remove it."
            )


def _check_values(table: pd.DataFrame, source: str) -> None:
    ids = table["location_id"]
    if ids.dtype == object and (garbled := ids.str.contains(REPLACEMENT_CHARACTER)).any():
        raise DataError(
            f"{source}: the id of {_first(table, garbled)} is not in the file's encoding. "
            "Type it again, or set --encoding."
        )
    if axes_of(table.columns) != PLANE:
        _check_degrees(table, source)
    for name in table.columns.intersection(WEIGHTS):
        if (negative := table[name] < 0).any():
            first = _first(table, negative)
            raise DataError(f"{source}: the {name} of {first} is negative. Use 0 or more.")
    if (repeated := ids.duplicated()).any():
        twins = table[ids == ids[repeated].iloc[0]].drop(columns="location_id")
        differing = twins.loc[:, twins.nunique() > 1]
        values = " and ".join(str(list(row)) for row in differing.head(2).to_numpy().tolist())
        raise DataError(
            f"{source} lists {_first(table, repeated)} twice with different "
            f"{', '.join(differing)}: {values}. Keep one row for each id, or name all the columns "
            "of the id with --id-col a,b, or the dates of a tower that moved with --service-cols."
        )


def _check_degrees(table: pd.DataFrame, source: str) -> None:
    lat, lon = table["lat"].abs(), table["lon"].abs()
    wrong = (lat > 90) | (lon > 180)
    if not wrong.any():
        return
    cure = (
        "Latitude and longitude look swapped: exchange them with --lat-col and --lon-col."
        if (lon <= 90).all() and (lat <= 180).all()
        else "Give WGS84 degrees, or metres in --x-col and --y-col, with any --crs."
    )
    first = table[wrong].iloc[0]
    raise DataError(
        f"{source}: {_first(table, wrong)} is off the globe, at latitude "
        f"{first['lat']:g} and longitude {first['lon']:g}. {cure}"
    )


def _first(table: pd.DataFrame, at_fault: pd.Series) -> str:
    return first_of("location", table["location_id"][at_fault])
