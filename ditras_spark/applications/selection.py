"""What flows and exports are asked about: by which zones, at which times, for which purposes."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.options import SelectionOptions
from ditras_spark.applications.people import PeopleOfBatch, has_pupils, map_with_people
from ditras_spark.applications.windows import SelectedTimes
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.geometry import points_of
from ditras_spark.base.schemas import id_array
from ditras_spark.base.settings import check_table_is_given, suggestion
from ditras_spark.base.units import format_minutes
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.purposes import PURPOSES, WITH_SCHOOL
from ditras_spark.core.territory import Zoning
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.table import Columns, Table, with_columns
from ditras_spark.engines.users import EngineUsers
from ditras_spark.inputs.locations import stored_id_column
from ditras_spark.inputs.zones import read_zones_to_count

Options = TypeVar("Options", bound=SelectionOptions)
# Given a batch, the mask of its stays that have the purpose and mode, and its people if they were
# needed.
SelectedWork = Callable[[UserBatch, Mask, PeopleOfBatch | None], Iterable[Columns]]

ABSENT = -1
# Coordinates that were rounded or averaged anew still mean the same place.
SAME_PLACE_M = 100.0


@dataclass(frozen=True, eq=False)
class Selection:
    """Of one dataset. None leaves nothing out.

    Attributes:
        purposes: words of the dataset's trips, or else of `WITH_SCHOOL`.
        goes_by_trips: whether they are the former.
    """

    users: EngineUsers
    zoning: Zoning | None = None
    window: SelectedTimes | None = None
    purposes: Sequence[str] | None = None
    modes: Sequence[str] | None = None
    goes_by_trips: bool = False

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
        return bool(self.window is not None or self.purposes or self.modes)

    def map(
        self,
        work: SelectedWork,
        schema: pa.Schema,
        *,
        with_weights: bool = False,
        with_trips: bool = False,
    ) -> Table:
        """The stays are joined with the dataset's other tables only if that is needed."""
        purposes = self.purposes
        modes = self.modes
        goes_by_trips = self.goes_by_trips

        def of_batch(batch: UserBatch, people: PeopleOfBatch | None = None) -> Iterable[Columns]:
            is_selected = np.ones(len(batch.stays.user), np.bool_)
            if people is not None and purposes:
                own = people if goes_by_trips else people._replace(trips=None)
                is_selected &= _are_among(own.purpose_words(batch.stays), purposes)
            if people is not None and people.trips is not None and modes:
                is_selected &= _are_among(people.trips.mode, modes)
            return work(batch, is_selected, people)

        with_trips = goes_by_trips or bool(modes) or (with_trips and self.users.trips() is not None)
        if with_weights or with_trips or purposes:
            return map_with_people(self.users, of_batch, schema, with_trips=with_trips)
        return self.users.map(of_batch, schema)


def _are_among(words: pa.Array, wanted: Sequence[str]) -> Mask:
    return pc.is_in(pc.utf8_lower(words), pc.utf8_lower(wanted)).to_numpy(zero_copy_only=False)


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
    check_table_is_given("zones", options.zones_cols, zones)
    zonings = [None] * len(datasets) if zones is None else _zonings(datasets, zones, options)
    return [
        _with_words(Selection(users, zoning, window), options)
        for users, zoning in zip(datasets, zonings, strict=True)
    ]


def _with_words(selection: Selection, options: SelectionOptions) -> Selection:
    """A purpose is the survey's own word if the trips have it, and else goes by the place."""
    users = selection.users
    if options.mode is not None:
        known = _words_of_trips(users, "mode")
        if not known:
            raise ConfigError(
                "--mode needs trips with modes. Prepare a travel survey with --mode-col, or "
                "generate agents from one."
            )
        selection = replace(selection, modes=_matched(options.mode, known, "--mode"))
    if options.purpose is None:
        return selection
    reported = _words_of_trips(users, "purpose")
    by_place = WITH_SCHOOL if has_pupils(users) else PURPOSES
    purposes = _matched(options.purpose, [*dict.fromkeys([*reported, *by_place])], "--purpose")
    goes_by_trips = set(purposes) <= set(reported)
    if not goes_by_trips and not set(purposes) <= set(by_place):
        raise ConfigError(f"Give --purpose either the survey's own words or {', '.join(by_place)}.")
    return replace(selection, purposes=purposes, goes_by_trips=goes_by_trips)


def _words_of_trips(users: EngineUsers, column: str) -> list[str]:
    trips = users.trips()
    if trips is None:
        return []
    schema = pa.schema({column: pa.string()})
    found = with_columns(trips.select(column), lambda rows: {column: rows[0].unique()}, schema)
    return sorted(found.collected()[0].drop_null().unique().to_pylist())


def _matched(text: str, known: Sequence[str], flag: str) -> list[str]:
    """In any letter case. A word may have a comma itself."""
    by_letters = {word.casefold(): word for word in reversed(known)}
    wanted = [text] if text.casefold() in by_letters else [one.strip() for one in text.split(",")]
    for word in wanted:
        if word.casefold() not in by_letters:
            raise ConfigError(
                f"{flag} {word!r} is none of this dataset's: {', '.join(known)}."
                f"{suggestion(word, known)}"
            )
    return [by_letters[word.casefold()] for word in wanted]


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
