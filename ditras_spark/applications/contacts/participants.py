"""The stays at each location in order of arrival, with all that a contact depends on.

A stay meets those that are still there when it arrives, and the unbroken run of later rows that
arrive before it leaves.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BeforeValidator, Field

from ditras_spark.applications.people import (
    PeopleOfBatch,
    has_pupils,
    map_with_people,
    usual_weight,
    with_user_columns,
)
from ditras_spark.applications.stay_rows import STAY_NUMBERS
from ditras_spark.base.errors import DataError
from ditras_spark.base.settings import Seed, Settings, suggestion
from ditras_spark.core.arrays import Floats, Integers, starts_run
from ditras_spark.core.purposes import HOME, OTHER, SCHOOL
from ditras_spark.core.users import UserBatch
from ditras_spark.engines.table import Columns, Table, map_groups
from ditras_spark.engines.users import EngineUsers
from ditras_spark.storage.frames import HOUSEHOLD, further_columns

_MOST_BANDS = 125  # single years of age fit
_HOW_TO_WRITE_BANDS = "give each band's lowest age as a whole number, such as 0,6,18,31,61"

# In the order of `WITH_SCHOOL`: a circle's setting has the number of its stays' purpose.
SETTINGS = ("household", "work", "other", "school")


class ContactOptions(Settings):
    per_person: int | None = Field(
        None, ge=1, le=1_000_000, description="draw at most this many of each user's contacts"
    )
    strata: Literal["auto", "setting", "none"] = Field(
        "auto",
        description="setting: draw --per-person in each setting; auto does if there are households",
    )
    seed: Seed = Field(0, description="of the draws of --per-person")
    max_contacts: int = Field(100_000_000, ge=1, description="refuse to list more rows than this")

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        if values.get("strata", "auto") != "auto" and values.get("per_person") is None:
            return ["--strata goes only with --per-person."]
        return []


def _lower_edges(value: Any) -> tuple[int, ...]:
    """From text with commas, or from a list."""
    try:
        words = str(value).split(",") if isinstance(value, str | int) else value
        edges = tuple(int(str(word)) for word in words)
    except (TypeError, ValueError):
        raise ValueError(f"{_HOW_TO_WRITE_BANDS}, not {value!r}") from None
    if not 0 < len(edges) <= _MOST_BANDS:
        raise ValueError(f"give from 1 to {_MOST_BANDS} bands, not {len(edges)}")
    if any(low >= high for low, high in pairwise(edges)):
        raise ValueError(f"the ages must rise; {_HOW_TO_WRITE_BANDS}")
    return edges


class MatrixOptions(Settings):
    age_bands: Annotated[tuple[int, ...], BeforeValidator(_lower_edges)] | None = Field(
        None, description="also give a matrix by age band; the lowest ages, such as 0,6,18,31,61"
    )
    age_col: str = Field("age", description="the column of users/ that --age-bands divides")


@dataclass(frozen=True)
class AgeBands:
    """`edges` has each band's lowest value of that `column` of the users."""

    edges: tuple[int, ...]
    column: str

    @property
    def names(self) -> list[str]:
        closed = [
            f"{low}-{high - 1}" if high - low > 1 else str(low)
            for low, high in pairwise(self.edges)
        ]
        return [f"under {self.edges[0]}", *closed, f"{self.edges[-1]}+", "unknown"]

    @property
    def unknown(self) -> int:
        return len(self.edges) + 1

    def of(self, users: pa.RecordBatch) -> Integers:
        """Each one's place in `names`."""
        ages = users[self.column].cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return np.where(np.isnan(ages), self.unknown, np.searchsorted(self.edges, ages, "right"))

    def check(self, users: EngineUsers, source: str) -> None:
        schema = pa.schema([]) if users.user_table is None else users.user_table.schema
        attributes = further_columns(schema.names)
        if not attributes:
            raise DataError(
                f"{source} has no attributes in users/, so no {self.column!r} for --age-bands. "
                "Generate it with --population, or from a model learned with --attributes."
            )
        if self.column not in attributes:
            raise DataError(
                f"{source} has no attribute {self.column!r} in users/, only "
                f"{', '.join(attributes)}. Name one with --age-col."
                f"{suggestion(self.column, attributes)}"
            )
        kind = schema.field(self.column).type
        if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
            raise DataError(
                f"{source} has {kind} in the attribute {self.column!r}, but --age-bands needs "
                "numbers. Convert it, or name another with --age-col."
            )


@dataclass(frozen=True, eq=False)
class Participants:
    users: EngineUsers
    has_households: bool
    is_weighted: bool

    @classmethod
    def of(cls, users: EngineUsers) -> Self:
        has_households = users.user_table is not None and HOUSEHOLD in users.user_table.schema.names
        return cls(users, has_households, is_weighted=usual_weight(users) is not None)

    @property
    def settings(self) -> tuple[str, ...]:
        return SETTINGS if has_pupils(self.users) else SETTINGS[:SCHOOL]

    def stays(self, bands: AgeBands | None = None) -> Table:
        """`stay_rows` with `purpose` and `is_first`, which marks one stay of each user.

        Also `weight`, `household_id` and `band`, each only where it tells something. The last two
        are null for a user who is not listed.
        """
        stays = _stays_with_purposes(self.users, self.is_weighted)
        listed = self.users.user_table
        if listed is None:
            return stays
        types = {}
        if self.has_households:
            types[HOUSEHOLD] = listed.schema.field(HOUSEHOLD).type
        if bands is not None:
            types["band"] = pa.int16()

        def columns(rows: pa.RecordBatch) -> Columns:
            found = {}
            if HOUSEHOLD in types:
                found[HOUSEHOLD] = _without_blanks(rows[HOUSEHOLD])
            if bands is not None:
                found["band"] = bands.of(rows)
            return found

        return with_user_columns(stays, listed, columns, pa.schema(types)) if types else stays


def _stays_with_purposes(users: EngineUsers, is_weighted: bool) -> Table:
    def columns(batch: UserBatch, people: PeopleOfBatch) -> Iterator[Columns]:
        if is_weighted and len(unlisted := batch.ids.filter(np.isnan(people.weights))):
            raise DataError(
                f"{unlisted[0].as_py()!r} has stays but no weight, since the dataset's users do "
                "not list them. List every user, or drop the stays of the others."
            )
        yield {
            "user_id": batch.ids.take(batch.stays.user),
            **{name: getattr(batch.stays, name) for name in STAY_NUMBERS},
            "purpose": people.purposes(batch.stays),
            "is_first": starts_run(batch.stays.user),
            "weight": people.weights[batch.stays.user],
        }

    numbers = dict.fromkeys(STAY_NUMBERS, pa.int64())
    types = {"user_id": users.id_type, **numbers, "purpose": pa.int8(), "is_first": pa.bool_()}
    if is_weighted:
        types["weight"] = pa.float64()
    return map_with_people(users, columns, pa.schema(types))


def _without_blanks(ids: pa.Array) -> pa.Array:
    """Or all whose household was left blank would share one."""
    is_blank = pc.equal(ids, "") if ids.type == pa.string() else ids.is_null(nan_is_null=True)
    return pc.if_else(is_blank, None, ids)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Stays in order of arrival. Groups that cannot meet lie one after another in time."""

    starts: Integers
    ends: Integers

    @classmethod
    def of_groups(cls, groups: Integers, starts: Integers, ends: Integers) -> "Timeline":
        shift = np.cumsum(starts_run(groups)) * (ends.max() - starts.min())
        return cls(starts + shift, ends + shift)

    @property
    def earlier(self) -> Integers:
        """Per stay, how many rows before it are still there."""
        gone = np.searchsorted(np.sort(self.ends), self.starts, "right")
        return np.arange(len(self.starts)) - gone

    @property
    def later(self) -> Integers:
        """Per stay, how many rows after it arrive before it leaves."""
        return np.searchsorted(self.starts, self.ends) - np.arange(len(self.starts)) - 1


@dataclass(frozen=True, eq=False)
class Sweep:
    """Whole locations, as rows of `Participants.stays`.

    A *circle* is the stays at a location whose contacts have a setting of their own: those of one
    household at its home, of all who work there, or of all who go to school there. Any other stay
    is a circle by itself.
    """

    stays: pa.RecordBatch

    def numbers(self, name: str) -> Integers:
        return self.stays[name].to_numpy().astype(np.int64)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of_groups(*map(self.numbers, STAY_NUMBERS))

    @cached_property
    def weights(self) -> Floats:
        if "weight" not in self.stays.schema.names:
            return np.ones(len(self.stays))
        return self.stays["weight"].to_numpy()

    @cached_property
    def households(self) -> Integers:
        """Per stay, the first row of its household at its location; with none, its own row."""
        rows = np.arange(len(self.stays))
        if HOUSEHOLD not in self.stays.schema.names:
            return rows
        codes = self.stays[HOUSEHOLD].dictionary_encode().indices.fill_null(-1).to_numpy()
        return _first_rows(np.where(codes < 0, ~rows, self.numbers("location") * len(rows) + codes))

    @cached_property
    def circles(self) -> Integers:
        """Per stay, the first row of its circle."""
        purposes = self.numbers("purpose")
        among = [self.households, self.numbers("location")]
        keys = np.select([purposes == HOME, purposes != OTHER], among, np.arange(len(purposes)))
        return _first_rows(keys * len(SETTINGS) + purposes)

    def meetings(self, own: Integers, other: Integers) -> dict[str, Any]:
        """For these pairs of rows: the users, the location, the shared slots and the setting.

        `weight` is the number of pairs in the whole population that each stands for.
        """
        user = self.stays["user_id"]
        start = self.stays["start_slot"].to_numpy()
        end = self.stays["end_slot"].to_numpy()
        purpose = self.stays["purpose"].to_numpy()
        return {
            "user_id": user.take(own),
            "other_id": user.take(other),
            "location": self.stays["location"].take(own),
            "start_slot": np.maximum(start[own], start[other]),
            "end_slot": np.minimum(end[own], end[other]),
            "setting": np.where(self.circles[own] == self.circles[other], purpose[own], OTHER),
            "weight": self._pair_weights(own, other),
        }

    def _pair_weights(self, own: Integers, other: Integers) -> Floats:
        """Strangers came into a sample one by one, and a household as a whole."""
        first = self.weights[own]
        second = self.weights[other]
        live_together = self.households[own] == self.households[other]
        return np.where(live_together, (first + second) / 2, first * second)


def swept(stays: Table, work: Callable[[Sweep], Iterator[Columns]], schema: pa.Schema) -> Table:
    """Runs `work` on `Participants.stays`. A worker holds the stays of whole locations."""
    order = ["location", "start_slot", "user_id"]
    return map_groups(stays.grouped("location"), order, lambda rows: work(Sweep(rows)), schema)


def _first_rows(keys: Integers) -> Integers:
    """Numbers for equal keys whose order does not depend on what else is in the batch."""
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[inverse]
