"""From a table with any column names to a checked table of locations."""

from dataclasses import dataclass

import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE
from ditras_spark.reading import columns
from ditras_spark.reading.columns import Header
from ditras_spark.reading.location_checks import (
    check_metres,
    check_numbers,
    check_size,
    check_values,
)
from ditras_spark.reading.numbers import decimal_mark, with_decimal_points
from ditras_spark.reading.options import LocationOptions
from ditras_spark.reading.shapes import Shapes, are_polygons, centroids, column_shapes

# As `str(int)` writes it, so that 007 and +7 stay text, and short enough for 64 bits.
INTEGER_PATTERN = r"(0|-?[1-9][0-9]{0,17})"
ID_JOINER = "-"


@dataclass(frozen=True, eq=False)
class RawLocations:
    """A table as its file has it. `untyped` says that its text may stand for integers."""

    table: pd.DataFrame
    source: str
    shapes: Shapes | None = None
    untyped: bool = False


@dataclass(frozen=True, eq=False)
class Locations:
    """Checked locations.

    Attributes:
        table: `location_id`, the coordinates and any weights, sorted by id.
        columns: the names that its source had.
        polygons: in the order of `table`, if the locations have an extent.
        id_column: where the ids come from; None if the rows were numbered.
        possible_ids: for numbered rows, unused columns that differ in every row.
    """

    table: pd.DataFrame
    source: str
    columns: tuple[str, ...]
    polygons: Shapes | None = None
    id_column: str | None = None
    possible_ids: tuple[str, ...] = ()


def checked_locations(raw: RawLocations, options: LocationOptions) -> Locations:
    check_size(len(raw.table), raw.source)
    given = raw.table.reset_index(drop=True).rename(columns=str)
    header = Header(list(given.columns), raw.source)
    shapes = raw.shapes or _shapes_in_column(given, header)
    typed = _coordinates(given, header, shapes, options) | _weights(given, header, options)
    id_columns = _id_columns(header, options)
    ids = _ids(given[id_columns], raw)
    table = pd.DataFrame({"location_id": ids} | _numbers(typed, ids, raw.source))
    if "x" in table and not (shapes or options.x_col or options.y_col):
        x, y = (table[axis].rename(typed[axis].name) for axis in PLANE)
        check_metres(x, y, raw.source)
    table = table.drop_duplicates().sort_values("location_id", kind="stable")
    check_values(table, raw.source)
    has_extent = shapes is not None and are_polygons(shapes)
    polygons = Shapes(shapes.geometries[table.index], shapes.crs) if shapes and has_extent else None
    unused = given.drop(columns=[column.name for column in typed.values()], errors="ignore")
    spare = () if id_columns else tuple(n for n in unused if unused[n].astype(str).is_unique)
    id_column = ",".join(id_columns) or None
    return Locations(
        table.reset_index(drop=True), raw.source, (*header.names,), polygons, id_column, spare
    )


def _shapes_in_column(given: pd.DataFrame, header: Header) -> Shapes | None:
    name = header.find(columns.GEOMETRY)
    shapes = column_shapes(given[name]) if name else None
    return shapes if shapes and any(one is not None for one in shapes.geometries) else None


def _coordinates(
    given: pd.DataFrame, header: Header, shapes: Shapes | None, options: LocationOptions
) -> dict[str, pd.Series]:
    if shapes is not None:
        axes, *centres = centroids(shapes)
        return {axis: pd.Series(c, name="geometry") for axis, c in zip(axes, centres, strict=True)}
    # These flags also name the records' columns, which need not be the same here.
    found = header.coordinates([header.matching(name) for name in options.coordinate_columns])
    if found is None:
        raise header.missing_coordinates()
    return {axis: given[name] for axis, name in zip(found[0], found[1:], strict=True)}


def _weights(given: pd.DataFrame, header: Header, options: LocationOptions) -> dict[str, pd.Series]:
    found = {
        "relevance": header.find(columns.RELEVANCE, options.relevance_col),
        "home_weight": header.find(columns.HOME_WEIGHT),
    }
    return {weight: given[name] for weight, name in found.items() if name}


def _id_columns(header: Header, options: LocationOptions) -> list[str]:
    if options.id_col:
        is_none = options.id_col == columns.NO_COLUMN
        return [] if is_none else header.all_named(options.id_col, columns.LOCATION_ID.flag)
    shared = [header.matching(part) for part in (options.location_col or "").split(",")]
    if all(shared):
        return [name for name in shared if name]
    name = header.find(columns.LOCATION_ID)
    return [name] if name else []


def _ids(parts: pd.DataFrame, raw: RawLocations) -> pd.Series:
    if parts.columns.empty:
        return pd.Series(range(len(parts)), dtype="int64")
    column = parts.iloc[:, 0]
    if (
        len(parts.columns) == 1
        and pd.api.types.is_signed_integer_dtype(column)
        and not column.hasnans
    ):
        return column.astype("int64")
    blank = (parts.isna() | (parts.astype(str) == "")).any(axis=1)
    if blank.any():
        raise DataError(
            f"{raw.source}: location number {blank.idxmax() + 1} has no "
            f"{','.join(parts.columns)}. Give it an id, or remove the row."
        )
    first, *others = (_id_text(parts[name]) for name in parts)
    if others:
        return first.str.cat(others, sep=ID_JOINER)
    is_text = pd.api.types.infer_dtype(column.astype(object)) == "string"
    if is_text and not raw.untyped:
        return first
    return first.astype("int64") if first.str.fullmatch(INTEGER_PATTERN).all() else first


def _id_text(column: pd.Series) -> pd.Series:
    """Whole numbers that were stored as floats lose their `.0`."""
    text = column.astype(str)
    return text.str.removesuffix(".0") if pd.api.types.is_float_dtype(column) else text


def _numbers(typed: dict[str, pd.Series], ids: pd.Series, source: str) -> dict[str, pd.Series]:
    is_number = pd.api.types.is_numeric_dtype
    texts = {name: column.astype(str) for name, column in typed.items() if not is_number(column)}
    for name in texts.keys() & {"lat", "lon"}:  # degrees never reach a thousand
        texts[name] = texts[name].str.replace(",", ".", regex=False)
    has_commas = any(not texts[name].equals(typed[name].astype(str)) for name in texts)
    has_points = any(texts[n].str.contains(".", regex=False).any() for n in {"lat"} & texts.keys())
    mark = "," if has_commas else "." if has_points else decimal_mark(list(texts.values()))
    numbers = {}
    for name, column in typed.items():
        own_mark = "." if name in ("lat", "lon") else mark
        plain = with_decimal_points(texts[name], own_mark, source) if name in texts else column
        readable = pd.to_numeric(plain, errors="coerce").astype("float64")
        check_numbers(readable, column, ids, source)
        numbers[name] = plain.astype("float64")  # exact, which `to_numeric` is not
    return numbers
