"""What was understood of a table, held against the other columns and against what must be true."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of, points_of, to_points
from ditras_spark.base.logs import log
from ditras_spark.base.readings import IdColumn
from ditras_spark.base.schemas import id_array
from ditras_spark.core.arrays import Integers, Mask
from ditras_spark.core.users import Users, are_users
from ditras_spark.inputs.columns import could_be_key
from ditras_spark.inputs.ids import NOWHERE, plain_ids, rows_among
from ditras_spark.inputs.positions import PlaceColumns, positions
from ditras_spark.readers.header import NO_COLUMN, plain_name, stating
from ditras_spark.readers.table import InputTable

MUCH = 0.25  # of the rows; fewer may break a rule by slips, and more seldom do

_NEARLY = 0.8
_SAME_PLACE_M = 100


class _Fit(NamedTuple):
    """How many rows of a join find a partner, and how many partners there are."""

    rows: int
    partners: int

    @classmethod
    def of(cls, partners: Integers) -> "_Fit":
        found = partners[partners != NOWHERE]
        return cls(len(found), len(np.unique(found)))


class Join(NamedTuple):
    """Two tables meet on a column that the user did not name.

    Attributes:
        source: the table that has the column.
        flag: that would name it.
        is_documented: whether its name leaves no doubt, unless another column fits better.
        other: the table that it meets.
    """

    source: str
    column: str
    flag: str
    is_documented: bool
    other: str = "the dataset"

    def check(self, partners: Mapping[str, Integers], listed: int = 0) -> None:
        """Refuses the join if a rival gives another result, and fits as well.

        Args:
            partners: for the column and each rival, the partner of each row, or `NOWHERE`.
            listed: how many partners there are to be found, if a join should find most.
        """
        own = _Fit.of(partners[self.column])
        for name, found in partners.items():
            rival = _Fit.of(found)
            is_plausible = own.rows or rival.rows >= len(found) / 2 > 0
            if not is_plausible or np.array_equal(found, partners[self.column]):
                continue
            fits_as_well = rival.rows >= own.rows and rival.partners >= _NEARLY * own.partners
            # A sector's number is among the towers' ids too, but it finds few of them.
            finds_most = 4 * own.partners < listed < 2 * rival.partners < 2 * rival.rows
            fits_better = rival.rows > own.rows and rival.partners > own.partners
            if fits_better or (fits_as_well and (finds_most or not self.is_documented)):
                raise DataError(
                    f"{self.source}: both {self.column!r} and {name!r} could be what it shares "
                    f"with {self.other}. Of {len(found):,} rows, they match {own.rows:,} and "
                    f"{rival.rows:,}, with different results. Choose with "
                    f"{stating(self.flag, name)} or {stating(self.flag, self.column)}."
                )

    def disagreement(self, geometry: str, cure: str) -> DataError:
        """`cure` is how to go by the `geometry`."""
        return DataError(
            f"{self.source}: by the ids in {self.column!r} its rows lie at other places of "
            f"{self.other} than by {geometry}. To go by the ids, add "
            f"{stating(self.flag, self.column)}. Otherwise {cure}."
        )


def possible_keys(table: InputTable, names: Iterable[str]) -> dict[str, pa.Array]:
    """Those columns whose name and type allow it, as ids in the table's first rows."""
    kinds = (pa.int64(), pa.float64(), pa.string())
    names = [name for name in names if could_be_key(name) and table.type_of(name) in kinds]
    return _keys(table, names) if names else {}


def _keys(table: InputTable, names: Sequence[str]) -> dict[str, pa.Array]:
    rows = table.all_rows if table.is_whole else table.first_rows(*names)
    return {name: plain_ids(rows[name]) for name in names}


def check_reference(table: InputTable, join: Join, unused: Iterable[str], listed: pa.Array) -> None:
    """For a column that refers to the ids that are `listed`."""
    if rivals := possible_keys(table, unused):
        keys = _keys(table, [join.column]) | rivals
        join.check({name: rows_among(ids, listed) for name, ids in keys.items()}, len(listed))


def check_listed_ids(listing: IdColumn, ids: pa.Array, source: str, column: str = "") -> None:
    """For the column of a list that another table refers to, with those `ids` in its `column`."""
    partners = {name: rows_among(ids, listed) for name, listed in listing.candidates.items()}
    if partners and listing.name is None:
        likely = max(partners, key=lambda name: _Fit.of(partners[name]))
        raise DataError(
            f"{source} refers to ids, but {listing.source} has no column with a usual name for "
            f"them, so its rows were numbered. Add {stating(listing.flag, likely)} if that is it, "
            f"or {stating(listing.flag, NO_COLUMN)} if the ids are those numbers."
        )
    if partners and listing.name:
        is_namesake = plain_name(column) == plain_name(listing.name) != "id"
        is_documented = listing.is_documented or is_namesake
        Join(listing.source, listing.name, listing.flag, is_documented, source).check(partners)


def check_users(
    table: InputTable, join: Join, rivals: Mapping[str, pa.Array], users: Users
) -> None:
    """For a column that refers to the `users`."""
    if not rivals:
        return
    keys = {**_keys(table, [join.column]), **rivals}
    named = pa.concat_arrays([ids.cast(pa.string()) for ids in keys.values()]).drop_null().unique()
    known = named.filter(are_users(users, named))
    join.check({name: rows_among(ids, known) for name, ids in keys.items()})


def are_respelled(text: pa.Array) -> Mask:
    """Those that differ from another only in case, in the width of letters or by a last period."""
    plain = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(text, "NFKC")), ".")
    spellings = pd.DataFrame({"typed": text.to_pandas(), "plain": plain.to_pandas()})
    return spellings.groupby("plain")["typed"].transform("nunique").to_numpy() > 1


def warn_of_respelling(source: str, column: str, example: str) -> None:
    log.warning(
        f"{source}: {column} has {example!r} in more than one spelling, and each counts by itself. "
        "If they mean the same, spell them alike."
    )


def distinct_keys(keys: Mapping[str, pa.Array], least: int) -> dict[str, pa.Array]:
    """Those with no blank and at least so many values, as the ids of a list have."""
    return {
        name: ids
        for name, ids in keys.items()
        if not ids.null_count and pc.count_distinct(ids).as_py() >= least
    }


def check_positions(
    table: InputTable, join: Join, names: Sequence[str], locations: pd.DataFrame, cure: str
) -> None:
    """Refuses ids whose locations lie far from the coordinates in the columns `names`, if any.

    A phone may well be served by its third nearest tower, so far means as far as by chance.
    """
    if not names:
        return
    axes, listed = axes_of(locations.columns), points_of(locations)
    given = table.all_rows if table.is_whole else table.first_rows(join.column, *names)
    stated = to_points(*positions(given, PlaceColumns((*names,), axes)), axes)
    rows = rows_among(plain_ids(given[join.column]), id_array(locations), forgives_zeros=True)
    is_known = (rows != NOWHERE) & np.isfinite(stated).all(axis=1)
    stated, rows = stated[is_known], rows[is_known]
    apart_m = np.linalg.norm(stated - listed[rows], axis=1)
    chance = np.random.default_rng(0).choice(listed, len(rows))
    if apart_m.sum() <= np.linalg.norm(stated - chance, axis=1).sum() / 2:
        return
    from scipy.spatial import cKDTree

    nearest_m, _ = cKDTree(listed).query(stated)
    if np.mean(apart_m > 3 * nearest_m + _SAME_PLACE_M) >= 0.5:
        raise join.disagreement(",".join(names), cure)


class Breach(NamedTuple):
    """So many of a table's `total` things break a rule, which `fault` words after their number."""

    source: str
    broken: int
    total: int
    fault: str

    @property
    def is_much(self) -> bool:
        return self.broken > MUCH * self.total

    def report(self, cure: str, *, stops: bool = False) -> None:
        message = f"{self.source}: {self.broken:,} of {self.total:,} {self.fault}. {cure}"
        if self.broken and stops:
            raise DataError(message)
        if self.broken:
            log.warning("%s", message)
