"""Where the people of a population live and work, among the locations and the zones."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of, ground_distance_m, points_of, to_points
from ditras_spark.base.logs import log
from ditras_spark.base.readings import IdColumn
from ditras_spark.base.schemas import id_array
from ditras_spark.base.units import parse_metres
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.territory import Zoning
from ditras_spark.inputs import checks
from ditras_spark.inputs.ids import NOWHERE, Ids, plain_ids, rows_among, similar_id
from ditras_spark.inputs.person_columns import PersonColumns
from ditras_spark.inputs.positions import PlaceColumns, are_possible, positions
from ditras_spark.inputs.tessellations import DEFAULT_MAX_DISTANCE, NearestFinder
from ditras_spark.models.people import UNDECIDED
from ditras_spark.readers import cells
from ditras_spark.readers.header import NO_COLUMN, Role, stating
from ditras_spark.readers.table import InputTable

_AUTO_WORK = "auto"
_LARGEST_MEAN_HOUSEHOLD = 8


class Fault(NamedTuple):
    """`explain` ends a sentence that begins with the person of a marked row."""

    rows: Mask
    explain: Callable[[int], str]


class _ListedIds(NamedTuple):
    """Those of the locations or of the zones, which messages call by the `noun`."""

    ids: pa.Array
    noun: str

    def find(
        self, batch: pa.RecordBatch, name: str, wanted: Mask, cure: str
    ) -> tuple[Integers, Fault]:
        """`NOWHERE` for a blank cell, and in the rows that are not `wanted`."""
        ids = Ids.of(batch, [name]).values
        rows = np.where(wanted, rows_among(ids, self.ids), NOWHERE)

        def explain(row: int) -> str:
            typed = str(ids[row].as_py())
            similar = similar_id(typed, self.ids)
            hint = f"Did you mean {similar!r}?" if similar else cure
            return f"has the {name} {typed!r}, which is not among {self.noun}. {hint}"

        # A place may well be called NA, so such a word is blank only if none is.
        return rows, Fault(wanted & (rows == NOWHERE) & ~cells.is_blank(ids), explain)


class _Nearest:
    """A location reaches as far as in `prepare`, or to its next neighbour if that is farther."""

    def __init__(self, locations: pd.DataFrame) -> None:
        from scipy.spatial import cKDTree

        self._axes = axes_of(locations.columns)
        self._points = points_of(locations)
        self._finder = NearestFinder(self._points, self._axes, np.inf)
        tree = cKDTree(np.unique(self._points, axis=0))
        gaps = np.nan_to_num(tree.query(self._points, k=2)[0][:, 1], posinf=0)
        least_m = parse_metres(DEFAULT_MAX_DISTANCE)
        self._reach_m = np.maximum(ground_distance_m(gaps, self._axes), least_m)

    def find(
        self, batch: pa.RecordBatch, position: PlaceColumns, wanted: Mask
    ) -> tuple[Integers, Fault]:
        first, second = positions(batch, position)
        is_blank = np.logical_and(*(cells.is_blank(batch[name]) for name in position.names))
        is_given = wanted & ~is_blank
        usable = is_given & are_possible(first, second, self._axes)
        rows = np.full(len(batch), NOWHERE)
        rows[usable] = self._finder.find(first[usable], second[usable])
        distances_m = np.full(len(batch), np.nan)
        distances_m[usable] = self._distances_m(first[usable], second[usable], rows[usable])

        def explain(row: int) -> str:
            texts = (
                cells.as_text(batch[name][row : row + 1])[0].as_py() for name in position.names
            )
            typed = ", ".join(
                f"{name} {text or 'blank'}"
                for name, text in zip(position.names, texts, strict=True)
            )
            if not usable[row]:
                return f"has a home at {typed}, which is no position. Correct it."
            return (
                f"has a home outside the territory: {typed} is {distances_m[row] / 1000:,.0f} km "
                "from the nearest location. Check the order of the coordinates, or remove the row."
            )

        return rows, Fault(is_given & ~(distances_m <= self._reach_m[rows]), explain)

    def _distances_m(self, first: Floats, second: Floats, rows: Integers) -> Floats:
        offsets = to_points(first, second, self._axes) - self._points[rows]
        return ground_distance_m(np.linalg.norm(offsets, axis=1), self._axes)


class PlaceReader:
    """Of a home's id, its coordinates and its zone, the first that a row has counts."""

    def __init__(
        self, columns: PersonColumns, locations: pd.DataFrame, zoning: Zoning | None
    ) -> None:
        self._columns = columns
        self._locations = _ListedIds(id_array(locations), "the locations")
        self._nearest = _Nearest(locations) if columns.position else None
        self._zones = None
        if zoning is not None:
            self._zones = _ListedIds(zoning.names, f"the zones of {zoning.source}")

    @property
    def names(self) -> list[str]:
        return ["home", "home_zone", *(["work"] if "work_id" in self._columns.roles else [])]

    def read(self, batch: pa.RecordBatch) -> tuple[dict[str, Integers], list[Fault]]:
        places = {name: np.full(len(batch), NOWHERE) for name in self.names}
        return places, [*self._fill(batch, places)]

    def _fill(self, batch: pa.RecordBatch, places: dict[str, Integers]) -> Iterator[Fault]:
        roles, position = self._columns.roles, self._columns.position
        everyone = np.ones(len(batch), bool)
        if "home_id" in roles:
            cure = "Give the id of a location, or remove the row."
            places["home"], fault = self._locations.find(batch, roles["home_id"], everyone, cure)
            yield fault
        if position and self._nearest:
            nearest, fault = self._nearest.find(batch, position, places["home"] < 0)
            places["home"] = np.maximum(places["home"], nearest)
            yield fault
        if "zone" in roles and self._zones:
            cure = "Give one of them, or remove the row."
            wanted = places["home"] < 0
            places["home_zone"], fault = self._zones.find(batch, roles["zone"], wanted, cure)
            yield fault
        is_homeless = (places["home"] < 0) & (places["home_zone"] < 0)
        yield Fault(is_homeless, lambda _: "has no home. Give one, or remove the row.")
        if "work_id" in roles:
            cure = (
                f"Give a location's id, a blank for no work, or {_AUTO_WORK} for the model's "
                "choice."
            )
            is_auto = cells.mask(pc.equal(cells.as_text(batch[roles["work_id"]]), _AUTO_WORK))
            given, fault = self._locations.find(batch, roles["work_id"], ~is_auto, cure)
            places["work"] = np.where(is_auto, UNDECIDED, given)
            yield fault


def check_places(
    table: InputTable,
    columns: PersonColumns,
    known: Mapping[str, Role],
    stated: Mapping[str, str],
    locations: pd.DataFrame,
    location_ids: IdColumn,
    zoning: Zoning | None,
) -> None:
    """Holds each column that refers to a place against its rivals, in the first rows."""
    roles, source = columns.roles, table.source
    first = table.first_rows(*columns.names)
    if "work_id" not in stated and roles.get("work_id", "").casefold() == "work":
        answers = set(cells.filled_text(first[roles["work_id"]]).drop_null().to_pylist())
        if answers and answers <= {"0", "1", "0.0", "1.0"}:
            raise DataError(
                f"{source}: {roles['work_id']!r} holds only 0 and 1. If it says whether a person "
                "works, give it another name. If those are locations, call it work_id."
            )
    lists = dict.fromkeys(["home_id", "work_id"], (id_array(locations), location_ids))
    if zoning is not None:
        lists["zone"] = (zoning.names, zoning.name_column)
    for key in lists.keys() & roles.keys():
        role, name, (listed, listing) = known[key], roles[key], lists[key]
        ids = plain_ids(first[name])
        if not table.is_ours and not (key in stated and listing.name is None):
            checks.check_listed_ids(listing, ids, source, name)
        other = zoning.source if zoning and key == "zone" else "the locations"
        join = checks.Join(source, name, role.flag, role.is_documented(name), other)
        # A workplace is blank for many, so any column that is always filled would fit better.
        if key not in stated and (key != "work_id" or not join.is_documented):
            checks.check_reference(table, join, columns.attributes, listed)
        if key == "home_id" and key not in stated and columns.position:
            cure = f"add {stating(role.flag, NO_COLUMN)}"
            checks.check_positions(table, join, columns.position.names, locations, cure)
    if "household_id" not in {*roles, *stated}:
        _warn_of_households(table, columns, known["household_id"].flag)


def _warn_of_households(table: InputTable, columns: PersonColumns, flag: str) -> None:
    """A column is the household's id if it puts people into small groups that share a home."""
    of_home = [columns.roles[key] for key in ("home_id", "zone") if key in columns.roles]
    homes = table.first_rows(*(of_home or (columns.position.names if columns.position else ())))
    home = pd.util.hash_pandas_object(homes.to_pandas(), index=False)
    for name, ids in checks.possible_keys(table, columns.attributes).items():
        groups = home.groupby(ids.to_pandas())
        sizes = groups.size()
        are_small = 1.2 <= sizes.mean() <= _LARGEST_MEAN_HOUSEHOLD and len(sizes) > 1
        if are_small and groups.nunique().max() == 1:
            log.warning(
                "%s has no column household_id, so everyone lives alone. If %r is that, add %s.",
                *(table.source, name, stating(flag, name)),
            )
            return
