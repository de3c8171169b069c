"""What flows and exports are asked about: by which zones, at which times, for which purposes."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.applications.options import SelectionOptions
from ditras_spark.applications.people import PeopleOfBatch, map_with_people
from ditras_spark.applications.windows import SelectedTimes
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.geometry import points_of
from ditras_spark.base.schemas import id_array
from ditras_spark.base.settings import check_table_is_given
from ditras_spark.base.units import format_minutes
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.purposes import PURPOSES, purposes_of
from ditras_spark.core.territory import Zoning
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.table import Columns, Table
from ditras_spark.engines.users import EngineUsers
from ditras_spark.inputs.locations import stored_id_column
from ditras_spark.inputs.zones import read_zones_to_count

Options = TypeVar("Options", bound=SelectionOptions)
# Given a batch, the mask of its stays that have the purpose, and its users' weights if asked for.
SelectedWork = Callable[[UserBatch, Mask, Floats | None], Iterable[Columns]]

ABSENT = -1
# Coordinates that were rounded or averaged anew still mean the same place.
SAME_PLACE_M = 100.0


@dataclass(frozen=True, eq=False)
class Selection:
    """Of one dataset. None leaves nothing out.

    Attributes:
        purpose: its place in `PURPOSES`.
    """

    users: EngineUsers
    zoning: Zoning | None = None
    window: SelectedTimes | None = None
    purpose: int | None = None

    @property
    def place_names(self) -> pa.Array:
        """Places are the zones, or else the locations."""
        return id_array(self.users.locations) if self.zoning is None else self.zoning.names

    @property
    def place_of_location(self) -> Integers:
        if self.zoning is None:
            return np.arange(len(self.users.locations))
        return self.zoning.of_location

    @property
    def place_column(self) -> str:
        return "location_id" if self.zoning is None else "zone"

    @property
    def is_filtered(self) -> bool:
        return self.window is not None or self.purpose is not None

    def map(self, work: SelectedWork, schema: pa.Schema, *, with_weights: bool = False) -> Table:
        """The stays are joined with the dataset's `users` only for weights or a purpose."""
        purpose = self.purpose

        def of_batch(batch: UserBatch, people: PeopleOfBatch | None = None) -> Iterable[Columns]:
            has_purpose = np.ones(len(batch.stays.user), np.bool_)
            if people is not None and purpose is not None:
                has_purpose = purposes_of(batch.stays, people.anchors) == purpose
            return work(batch, has_purpose, people.weights if people and with_weights else None)

        if with_weights or purpose is not None:
            return map_with_people(self.users, of_batch, schema)
        return self.users.map(of_batch, schema)


def checked_with_zones(kind: type[Options], keywords: Mapping[str, Any]) -> tuple[Options, Any]:
    """The options of a public function, and its `zones`, which may also be a table."""
    zones = keywords.get("zones")
    if zones is None:
        return kind.checked(keywords), None
    named = os.fspath(zones) if isinstance(zones, str | os.PathLike) else "(a table)"
    return kind.checked({**keywords, "zones": named}), zones


def selections_of(
    datasets: Sequence[EngineUsers], options: SelectionOptions, zones: Any
) -> list[Selection]:
    """Opens `zones`, so only a public function or a command calls it.

    They are a path, a table or None, and may name the locations of any of the datasets.
    """
    window = SelectedTimes.of(options.days, options.hours)
    for users in datasets:
        if window is not None and window.cuts_slots(users.slot_minutes):
            raise ConfigError(
                f"--hours {options.hours} cuts through the dataset's slots of "
                f"{format_minutes(users.slot_minutes)}. Start and end where a slot does."
            )
    purpose = None if options.purpose is None else PURPOSES.index(options.purpose)
    check_table_is_given("zones", options.zones_cols, zones)
    zonings = [None] * len(datasets) if zones is None else _zonings(datasets, zones, options)
    return [
        Selection(users, zoning, window, purpose)
        for users, zoning in zip(datasets, zonings, strict=True)
    ]


def _zonings(
    datasets: Sequence[EngineUsers], zones: Any, options: SelectionOptions
) -> Sequence[Zoning | None]:
    locations = _all_locations([users.locations for users in datasets])
    spark = next(filter(None, (users.engine.spark for users in datasets)), None)
    ids = stored_id_column(datasets[-1].details)
    zoning = read_zones_to_count(spark, zones, locations, options.zones_cols, ids)
    return [
        replace(zoning, of_location=zoning.of_location[namesakes(users.locations, locations)[0]])
        for users in datasets
    ]


def _all_locations(territories: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Ids become text if their types differ. Where several have an id, the last one places it."""
    if len({table["location_id"].dtype for table in territories}) > 1:
        territories = [table.astype({"location_id": str}) for table in territories]
    return pd.concat(territories).drop_duplicates("location_id", keep="last", ignore_index=True)


def namesakes(locations: pd.DataFrame, others: pd.DataFrame) -> tuple[Integers, Floats]:
    """Per location, the row of `others` with its id or `ABSENT`, and how many metres off it is."""
    ids = pd.Index(others["location_id"].astype(str))
    rows = ids.get_indexer(locations["location_id"].astype(str))
    apart_m = np.linalg.norm(points_of(locations) - points_of(others)[rows], axis=1)
    return rows, np.where(rows == ABSENT, np.inf, apart_m)
