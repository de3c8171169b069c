"""Zones from polygons or from a list of locations, with their residents and jobs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.logs import log
from ditras_spark.base.readings import IdColumn, announce_reading
from ditras_spark.base.schemas import CELL_IDS, id_array
from ditras_spark.base.settings import named_columns, suggestion
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.network import cells_of
from ditras_spark.core.territory import NO_ZONE, Zoning
from ditras_spark.engines.datasets import engine_of
from ditras_spark.inputs import checks, columns
from ditras_spark.inputs.ids import NOWHERE, first_of, plain_ids, rows_among, whole_ids
from ditras_spark.inputs.locations import LOCATIONS, evident_id, shapes_in, traced_provenance
from ditras_spark.inputs.typed_columns import Wanted, typed_columns
from ditras_spark.readers import cells
from ditras_spark.readers.header import NO_COLUMN, Header, Role, plain_name, stating
from ditras_spark.readers.maps import Shapes
from ditras_spark.readers.opening import open_table
from ditras_spark.readers.options import NoFileFlags
from ditras_spark.readers.table import InputTable

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_ZONES = replace(LOCATIONS, noun="zones")
_ZONE = Role(
    "zone",
    "--zones-cols zone=NAME",
    ("zone", "zoneid", "taz tazid zoneno zonecode", "zonename"),
    documented="zone",
)
_LOCATION = Role(
    "location", "--zones-cols location_id=NAME", columns.LOCATION_ID.tiers, documented="locationid"
)
_COUNTS = {
    noun: Role(noun, f"--zones-cols {noun}=NAME", (plain_name(noun), *others))
    for noun, *others in (
        ("residents", "population inhabitants", "pop totpop"),
        ("jobs", "employment", "emp totemp"),
        ("school_places",),
    )
}
# Elsewhere these are blanks, but a zone may be called so.
_NAMES = ("NA",)
_MOST_PEOPLE = 1e10
_MOST_ROUNDING_SHARE = 0.01
_UNKNOWN = IdColumn()


@dataclass(frozen=True, eq=False)
class _Rows:
    """Those of the table that name a zone, and the columns that were taken for what.

    Attributes:
        zones: the name of each one's zone, by its number in the table.
        places: each one's location, or the polygons.
    """

    zones: pd.Series
    places: Integers | Shapes
    roles: dict[str, str | None]


def read_zones_to_count(
    spark: SparkSession | None,
    given: Any,
    locations: pd.DataFrame,
    cols: str | None,
    location_ids: IdColumn,
) -> Zoning:
    """Without residents and jobs. It warns of locations that lie in no zone."""
    zoning = read_zones(spark, given, locations, cols, location_ids, with_counts=False)
    outside = locations["location_id"][zoning.of_location == NO_ZONE].tolist()
    if outside:
        log.warning(
            "%s puts %s of the %s locations, such as %r, in no zone. Counts by zone leave out "
            "the time there, and the trips from and to them.",
            *(zoning.source, f"{len(outside):,}", f"{len(locations):,}", outside[0]),
        )
    return zoning


def read_zones(
    spark: SparkSession | None,
    given: Any,
    locations: pd.DataFrame,
    cols: str | None = None,
    location_ids: IdColumn = _UNKNOWN,
    *,
    with_counts: bool = True,
) -> Zoning:
    """From a path, or a DataFrame of any kind.

    Args:
        cols: as `--zones-cols` has them.
        location_ids: where the ids of the `locations` came from.
        with_counts: whether to read `residents` and `jobs`, where the table has them.
    """
    table = open_table(engine_of(spark), given, _ZONES, NoFileFlags())
    if not len(table.all_rows):
        raise DataError(f"{table.source} has no rows. Give polygons, or a list of locations.")
    stated = named_columns(cols)
    counted = _count_columns(table.header, stated) if with_counts else {}
    typed = typed_columns(table, Wanted(counts=[*counted.values()]))
    counts = pd.DataFrame(
        {name: typed.numbers(table.all_rows, name) for name in counted.values()},
        range(len(table.all_rows)),
    )
    unused = table.header.without(counted.values())
    geometry, shapes = shapes_in(table)
    if shapes and _goes_by_polygons(table, shapes, stated, locations):
        rows = _mapped(table, unused.without([geometry]), stated, shapes)
    else:
        rows = _listed(table, unused, stated, locations, location_ids, counts)
    zone_rows, names = pd.factorize(rows.zones, sort=True)
    if (is_respelled := checks.are_respelled(pa.array(names).cast(pa.string()))).any():
        checks.warn_of_respelling(table.source, str(rows.roles["zone"]), names[is_respelled][0])
    if isinstance(rows.places, Shapes):
        from ditras_spark.inputs.zone_polygons import zones_by_polygon

        of_location = zones_by_polygon(
            table, rows.places, zone_rows, pa.array(rows.zones), locations
        )
    else:
        of_location = _zones_by_list(rows.places, zone_rows, locations)
    roles = rows.roles | counted | {"polygon": geometry if rows.places is shapes else None}
    zoning = Zoning(
        pa.array(names),
        of_location,
        table.source,
        provenance=traced_provenance(table),
        name_column=IdColumn() if "zone" in stated else _name_column(table, rows, roles),
    )
    zoning = _with_counts(zoning, table, rows, zone_rows, counts, counted)
    by_zone = {
        "residents": zoning.residents,
        "jobs": zoning.jobs,
        "school places": zoning.school_places,
    }
    totals = {noun: float(counts.sum()) for noun, counts in by_zone.items() if counts is not None}
    announce_reading(table.source, table.header.names, roles, {"zones": len(zoning), **totals})
    return zoning


def _count_columns(header: Header, stated: dict[str, str]) -> dict[str, str]:
    found = header.find_each(_COUNTS, stated)
    for noun, role in _COUNTS.items():
        hint = noun not in found | stated and suggestion(noun, header.without(found.values()).names)
        if hint:
            log.warning(
                "%s has no column %s.%s If so, add %s.", header.source, noun, hint, role.flag
            )
    return found


def _goes_by_polygons(
    table: InputTable, shapes: Shapes, stated: dict[str, str], locations: pd.DataFrame
) -> bool:
    """A map of the locations themselves is a list, since their ids are exact."""
    from ditras_spark.inputs.zone_polygons import has_polygons, lie_in_their_polygons

    if not has_polygons(shapes):
        return False
    if "location_id" in stated:
        return stated["location_id"] == NO_COLUMN
    name = table.header.without(stated.values()).find(replace(_LOCATION, tiers=("locationid",)))
    if name is None:
        return True
    rows = rows_among(plain_ids(table.all_rows[name]), id_array(locations), forgives_zeros=True)
    if np.mean(~lie_in_their_polygons(shapes, rows, locations, table.source)) > checks.MUCH:
        join = checks.Join(table.source, name, _LOCATION.flag, True, "the locations")
        raise join.disagreement("its polygons", f"add {stating(_LOCATION.flag, NO_COLUMN)}")
    return False


def _mapped(table: InputTable, unused: Header, stated: dict[str, str], shapes: Shapes) -> _Rows:
    name = unused.find(_ZONE, stated.get("zone"))
    if name is None and "zone" not in stated:
        name = unused.find(replace(_ZONE, tiers=_LOCATION.tiers))
        name = name or unused.matching("name") or evident_id(table, unused)
        if name is None:
            log.warning(
                "%s has no column `zone`, so its polygons are numbered from 1. To name them, add "
                "%s.",
                *(table.source, _ZONE.flag),
            )
    if name is None:
        return _Rows(pd.Series(range(1, len(table.all_rows) + 1)), shapes, {"zone": None})
    if (is_blank := cells.is_blank(table.all_rows[name], _NAMES)).any():
        raise DataError(
            f"{table.source}: polygon number {is_blank.argmax() + 1} has no {name}. Name its zone, "
            "or remove it."
        )
    return _Rows(whole_ids(table, [name]).to_pandas(), shapes, {"zone": name})


def _listed(
    table: InputTable,
    unused: Header,
    stated: dict[str, str],
    locations: pd.DataFrame,
    location_ids: IdColumn,
    counts: pd.DataFrame,
) -> _Rows:
    """A location with a blank zone is in none, and a row that is repeated counts once."""
    source = table.source
    id_column, zone_column = _list_columns(unused, stated)
    is_blank = {
        name: cells.is_blank(table.all_rows[name], _NAMES) for name in (id_column, zone_column)
    }
    is_filled = ~is_blank[id_column] | ~is_blank[zone_column] | counts.notna().any(axis=1)
    if (is_lacking := is_filled & is_blank[id_column]).any():
        number = is_lacking.argmax() + 1
        raise DataError(f"{source}: row {number} has no {id_column}. Give it one, or remove it.")
    ids = _names(table, id_column)
    listed = _with_their_cells(locations)
    if "location_id" not in stated:
        others = unused.without([id_column, zone_column])
        _check_location_column(table, id_column, others, listed, location_ids)
    places = _location_rows(ids, listed, source, is_zone=_ZONE.fits(id_column))

    is_zoned = ~is_blank[zone_column]
    if not is_zoned.any():
        raise DataError(f"{source}: the column {zone_column} is empty. Fill it in.")
    for name in counts:
        if (is_lost := ~is_zoned & (counts[name].fillna(0) != 0)).any():
            first = first_of("location", ids[is_lost])
            raise DataError(f"{source}: {first} has {name} but no zone. Give it one.")
    places = places[is_zoned[places.index]]
    if zone_column == id_column:
        zones = locations["location_id"].iloc[listed.index[places]].set_axis(places.index)
    else:
        zones = _names(table, zone_column)
    is_new = ~counts.loc[places.index].assign(_place=places, _zone=zones).duplicated()
    _check_listed_once(places[is_new], ids, zones, source)
    roles: dict[str, str | None] = {"location_id": id_column, "zone": zone_column}
    return _Rows(zones[is_new], listed.index[places[is_new]].to_numpy(), roles)


def _with_their_cells(locations: pd.DataFrame) -> pd.DataFrame:
    """A list may also name the cells that were merged. Each keeps its location's row as index."""
    locations = locations.reset_index(drop=True)
    if CELL_IDS not in locations:
        return locations
    rows = cells_of(locations)
    merged = locations.iloc[rows].assign(location_id=rows.index)
    both = pd.concat([locations.astype({"location_id": str}), merged])
    return both[~both["location_id"].duplicated().to_numpy()]


def _zones_by_list(places: Integers, zone_rows: Integers, locations: pd.DataFrame) -> Integers:
    """A location has the zone of its first row. A cell's earlier position has that cell's."""
    of_location = np.full(len(locations), NO_ZONE)
    listed, first_rows = np.unique(places, return_index=True)
    of_location[listed] = zone_rows[first_rows]
    if CELL_IDS in locations:
        rows = cells_of(locations)
        latest = rows.groupby(level=0).transform("first").to_numpy()
        is_unlisted = of_location[rows] == NO_ZONE
        of_location[rows[is_unlisted]] = of_location[latest[is_unlisted]]
    return of_location


def _list_columns(unused: Header, stated: dict[str, str]) -> tuple[str, str]:
    """Of the location and of its zone. Either stands for the other if that is lacking."""
    zone = unused.without([stated.get("location_id")]).find(_ZONE, stated.get("zone"))
    if "location_id" in stated:
        location = unused.find(_LOCATION, stated["location_id"]) or zone
    else:
        location = unused.without([zone, *filter(_ZONE.fits, unused.names)]).find(_LOCATION) or zone
    if location is None:
        raise DataError(
            f"{unused.source} has neither polygons nor a column location_id. Give polygons, or "
            f"name that column with {_LOCATION.flag}. {unused.listing()}"
        )
    roles = (*_COUNTS.values(), columns.LAT, columns.LON, columns.X, columns.Y, columns.RELEVANCE)
    others = [n for n in unused.names if n != location and not any(r.fits(n) for r in roles)]
    if zone is None and "zone" not in stated and others:
        log.warning(
            "%s has no column `zone`, so each location is a zone of its own. If %s names the "
            "zones, add %s.",
            *(unused.source, " or ".join(map(repr, others[:5])), _ZONE.flag),
        )
    return location, zone or location


def _check_location_column(
    table: InputTable, name: str, others: Header, locations: pd.DataFrame, location_ids: IdColumn
) -> None:
    listed, ids = id_array(locations), plain_ids(table.all_rows[name])
    join = checks.Join(
        table.source, name, _LOCATION.flag, _LOCATION.is_documented(name), "the locations"
    )
    checks.check_reference(table, join, others.names, listed)
    if not table.is_ours:
        checks.check_listed_ids(location_ids, ids, table.source, name)
    coordinates = columns.usual_coordinates(others, axes_of(locations.columns))
    cure = "name the column that has the locations' ids"
    checks.check_positions(table, join, coordinates, locations, cure)


def _names(table: InputTable, name: str) -> pd.Series:
    """Of the rows that have one, by their numbers."""
    rows = np.flatnonzero(~cells.is_blank(table.all_rows[name], _NAMES))
    return whole_ids(table, [name], rows).to_pandas().set_axis(rows)


def _name_column(table: InputTable, rows: _Rows, roles: dict[str, str | None]) -> IdColumn:
    name = roles["zone"]
    rivals = checks.possible_keys(table, table.header.without(roles.values()).names)
    rivals = {other: ids.take(rows.zones.index.to_numpy()) for other, ids in rivals.items()}
    if name is None:  # a zone may well have several polygons
        return IdColumn(table.source, _ZONE.flag, candidates=checks.distinct_keys(rivals, 2))
    candidates = {name: pa.array(rows.zones)} | checks.distinct_keys(rivals, rows.zones.nunique())
    return IdColumn(table.source, _ZONE.flag, name, _ZONE.is_documented(name), candidates)


def _location_rows(
    ids: pd.Series, locations: pd.DataFrame, source: str, is_zone: bool
) -> pd.Series:
    listed = id_array(locations)
    rows = rows_among(pa.array(ids), listed, forgives_zeros=True)
    if (rows == NOWHERE).any():
        cure = "Add a column location_id, or give polygons." if is_zone else "Mend or remove it."
        first = first_of("zone" if is_zone else "location", ids[rows == NOWHERE])
        examples = ", ".join(map(str, listed[:3]))
        raise DataError(
            f"{source}: {first} is not among the locations, whose ids are such as {examples}. "
            f"{cure}"
        )
    return pd.Series(rows, ids.index)


def _check_listed_once(places: pd.Series, ids: pd.Series, zones: pd.Series, source: str) -> None:
    repeated = places[places.duplicated()]
    if repeated.empty:
        return
    first = first_of("location", ids[repeated.index])
    its_zones = zones[places.index[places == repeated.iloc[0]]].drop_duplicates().tolist()
    fault = (
        f"is in two zones, {its_zones[0]!r} and {its_zones[1]!r}"
        if len(its_zones) > 1
        else "is listed twice, with different counts"
    )
    raise DataError(f"{source}: {first} {fault}. Keep one row for each location.")


def _with_counts(
    zoning: Zoning,
    table: InputTable,
    rows: _Rows,
    zone_rows: Integers,
    numbers: pd.DataFrame,
    counted: dict[str, str],
) -> Zoning:
    source = zoning.source
    has_location = np.isin(np.arange(len(zoning)), zoning.of_location)
    by_zone: dict[str, Floats] = {}
    by_location: dict[str, Floats] = {}
    for noun, name in counted.items():
        own = numbers.loc[rows.zones.index, name]
        _check_counts(own, table.all_rows[name].take(own.index.to_numpy()), rows.zones, source)
        counts = _zone_counts(own, zone_rows, rows.zones, source)
        if (is_lost := (counts.by_zone > 0) & ~has_location).any():
            raise DataError(
                f"{source}: {first_of('zone', zoning.names.filter(is_lost))} has {noun} but "
                "holds no location. Merge it with a neighbour, or add a location there."
            )
        by_zone[noun] = counts.by_zone
        if counts.by_row is None or isinstance(rows.places, Shapes):
            continue
        if (zoning.of_location[rows.places] == zone_rows).all():  # or a site straddles a border
            by_location[noun] = np.zeros(len(zoning.of_location))
            np.add.at(by_location[noun], rows.places, counts.by_row)
    zoning = replace(
        zoning,
        jobs=by_zone.get("jobs"),
        jobs_by_location=by_location.get("jobs"),
        school_places=by_zone.get("school_places"),
        school_places_by_location=by_location.get("school_places"),
    )
    if "residents" not in by_zone:
        return zoning
    return _with_residents(zoning, by_zone["residents"], by_location.get("residents"))


def _with_residents(zoning: Zoning, by_zone: Floats, by_location: Floats | None) -> Zoning:
    residents = _whole_residents(by_zone, zoning.source)
    if by_location is None:
        return replace(zoning, residents=residents)
    inside = zoning.of_location != NO_ZONE
    whole = np.zeros(len(by_location), np.int64)
    whole[inside] = _apportioned(residents, by_location[inside], zoning.of_location[inside])
    return replace(zoning, residents=residents, residents_by_location=whole)


@dataclass(frozen=True, eq=False)
class ZoneCounts:
    """`by_row` is None where the table gives only the zones' totals."""

    by_zone: Floats
    by_row: Floats | None


def _check_counts(counts: pd.Series, typed: pa.Array, zones: pd.Series, source: str) -> None:
    is_blank = cells.is_blank(typed)
    if (is_wrong := ~is_blank & ~counts.between(0, _MOST_PEOPLE).to_numpy()).any():
        value = cells.as_text(typed.filter(is_wrong))[0].as_py()[:40]
        raise DataError(
            f"{source}: {first_of('zone', zones[is_wrong])} has {value!r} for {counts.name}. "
            "Give a number of people, 0 or more."
        )
    if is_blank.all():
        raise DataError(f"{source}: the column {counts.name} is empty. Fill it in, or remove it.")


def _zone_counts(
    counts: pd.Series, zone_rows: Integers, zones: pd.Series, source: str
) -> ZoneCounts:
    """Rows add up, unless they show that they hold their zone's total.

    Args:
        zone_rows: each row's zone, as its row among the zones.
        zones: each row's zone, by name.
    """
    grouped = counts.groupby(zone_rows)
    has_several = grouped.size() > 1
    is_repeated = (grouped.nunique() <= 1) & (grouped.count() == grouped.size())
    if is_repeated[has_several].all() and grouped.sum()[has_several].any():
        totals = grouped.first()
        log.warning(
            "%s repeats one number of %s on all rows of a zone, so that is taken as the zone's "
            "total: %s in all.",
            source,
            counts.name,
            f"{totals.sum():,.0f}",
        )
        _warn_of_blanks(counts.isna(), zones, source)
        return ZoneCounts(totals.fillna(0).to_numpy(), None)
    if (grouped.count() <= 1).all() and grouped.count()[has_several].any():
        _warn_of_blanks(grouped.transform("count") == 0, zones, source)
        return ZoneCounts(grouped.sum().to_numpy(), None)
    _warn_of_blanks(counts.isna(), zones, source)
    return ZoneCounts(grouped.sum().to_numpy(), counts.fillna(0).to_numpy())


def _warn_of_blanks(is_blank: pd.Series, zones: pd.Series, source: str) -> None:
    if is_blank.any():
        first = first_of("zone", zones[is_blank])
        log.warning("%s: %s has a blank for %s, which counts as 0.", source, first, is_blank.name)


def _whole_residents(residents: Floats, source: str) -> Integers:
    """Each is rounded alone, so that no zone depends on another, unless that loses the total."""
    whole = np.floor(residents + 0.5).astype(np.int64)
    total = np.floor([residents.sum() + 0.5]).astype(np.int64)
    if abs(whole.sum() - total[0]) > max(1, _MOST_ROUNDING_SHARE * total[0]):
        whole = _apportioned(total, residents, np.zeros(len(residents), np.int64))
    if not np.allclose(whole, residents, rtol=0, atol=1e-6):
        log.warning(
            "%s: some zones' residents are not whole, so they are rounded: %s in all.",
            source,
            f"{whole.sum():,}",
        )
    return whole


def _apportioned(totals: Integers, counts: Floats, zone_rows: Integers) -> Integers:
    """Whole `counts` that add up to their zones' `totals`: the largest remainders round up."""
    whole = np.floor(counts).astype(np.int64)
    lacking = totals - np.bincount(zone_rows, whole, len(totals))
    rank = pd.Series(counts - whole).groupby(zone_rows).rank(method="first", ascending=False)
    return whole + (rank.to_numpy() <= lacking[zone_rows])
