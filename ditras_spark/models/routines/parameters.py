"""The parameters of a model of routines, and their stored forms.

The manifest's `calibration` names the traits and each network's inputs, in the order of the arrays.
What a stored model does not name has no effect, so a new input or trait needs no new version.

Version 1 is migrated as it is read. Its agents have a second place and no further anchor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of, points_of
from ditras_spark.base.model import FRIENDS, TIMING, Model
from ditras_spark.base.units import MINUTES_PER_DAY
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.gravity_tree import build_tree
from ditras_spark.core.territory import Territory
from ditras_spark.models.routines.births import DISTANCE_STEPS, distance_shares, distance_tilts
from ditras_spark.models.routines.days import DAY_KINDS, Days
from ditras_spark.models.routines.geography import (
    Geography,
    areas_around,
    log_weights,
    neighbours_of,
    proposal_table,
)
from ditras_spark.models.routines.groups import Groups, stored_shapes
from ditras_spark.models.routines.inputs import CHOICES
from ditras_spark.models.routines.mixture import Mixture, shared_tables
from ditras_spark.models.routines.network import UNITS, Floats32, Network, packed
from ditras_spark.models.routines.step import NEVER
from ditras_spark.models.routines.structs import Records
from ditras_spark.models.routines.traces import TIMES_OF_WEEK
from ditras_spark.models.routines.traits import ANCHOR_TRAITS, EMPLOYMENTS, TRAITS, USES
from ditras_spark.models.routines.trips import TripModel, stored_trip_shapes

_VERSION = 2

_MIXTURES = {"traits": TRAITS, "anchor_traits": ANCHOR_TRAITS}
_NUMBERS = ("offset_m", "renewal_minute", "unevenness", "thin_below")
_OF_A_NETWORK = ("weights", "bias", "output", "lowest", "highest")

_BALANCED_ROWS = "balance.rows"
_FITTED_TILTS = "groups.distance_tilts"

Arrays = Mapping[str, Floats]


class Balance(NamedTuple):
    """What gives busy locations their real numbers of people.

    Attributes:
        log_factors: `USES` × `rows`: what is added to a location's score as a second place.
        use_tilts: `USES` × steps of distance from home; likewise.
        use_chances: for each of `USES`, that a person who is drawn with it is kept.
    """

    rows: Integers
    log_factors: Floats
    use_tilts: Floats
    use_chances: Floats

    def by_location(self, locations: int) -> Floats32:
        """With one more column, of 0, for a location that the model lacks."""
        table = np.zeros((len(USES), locations + 1), np.float32)
        table[:, self.rows] = self.log_factors
        return table


@dataclass(frozen=True, eq=False)
class Parameters:
    """All that a model of routines holds beside its locations.

    Attributes:
        people, anchors: how their traits vary.
        groups: which of the components of `people` go with which attributes.
        networks: by the names in `CHOICES`.
        offset_m: the length of a short trip.
        renewal_minute: as in `Rules`; set if users were observed for a day alone.
        unevenness: the variance of the factors of locations whose relevance is below `thin_below`.
        centres: rows of the model's locations. An area is what lies nearest to one.
        balance: None if no location had users enough.
        days: set if users were observed for a day alone, by a fit with no guarantee.
        fitted_tilts: in place of `distance_tilts`. With `days` it has their rows, and is needed.
        trips: set if they were those of a travel survey.
    """

    people: Mixture
    anchors: Mixture
    groups: Groups
    networks: Mapping[str, Network]
    offset_m: float
    renewal_minute: int
    unevenness: float
    thin_below: float
    centres: Integers
    affinities: Floats
    rhythms: Floats
    balance: Balance | None = None
    days: Days | None = None
    fitted_tilts: Floats | None = None
    trips: TripModel | None = None

    def header(self) -> dict[str, Any]:
        names = {name: list(traits) for name, traits in _MIXTURES.items()}
        inputs = {name: list(network.inputs) for name, network in self.networks.items()}
        own: dict[str, Any] = {"kind": "routines", "version": _VERSION, **names, "inputs": inputs}
        if self.trips is not None:
            own["trips"] = self.trips.header()
        return own | self.groups.header()

    def arrays(self) -> dict[str, Floats]:
        arrays = {
            name: getattr(self, name) for name in (*_NUMBERS, "centres", "affinities", "rhythms")
        }
        for name, mixture in zip(_MIXTURES, (self.people, self.anchors), strict=True):
            arrays |= {f"{name}.{field}": array for field, array in mixture._asdict().items()}
        for name, network in self.networks.items():
            arrays |= {f"{name}.{field}": getattr(network, field) for field in _OF_A_NETWORK}
        for part in (self.groups, self.days, self.trips):
            arrays |= {} if part is None else part.arrays()
        if self.fitted_tilts is not None:
            arrays[_FITTED_TILTS] = self.fitted_tilts
        if self.balance is not None:
            arrays |= {f"balance.{field}": own for field, own in self.balance._asdict().items()}
        return {name: np.array(array, np.float64, ndmin=1) for name, array in arrays.items()}

    @classmethod
    def of(cls, model: Model) -> Self:
        header = model.calibration or {}
        arrays: Arrays = {
            k: v for k, v in model.parameters.items() if not k.startswith((FRIENDS, TIMING))
        }
        if header == _V1_HEADER:
            header, arrays = _from_version_1(arrays)
        if model.locations is None or not _is_sound(header, arrays, len(model.locations)):
            raise DataError(
                "The model's parameters/ do not fit this release's model of routines. Learn the "
                "model again, or upgrade ditras-spark if a later version made it."
            )
        people = _mixture(arrays, "traits", header["traits"])
        anchors = _mixture(arrays, "anchor_traits", header["anchor_traits"])
        balance = None
        if _BALANCED_ROWS in arrays:
            rows, *others = (arrays[f"balance.{field}"] for field in Balance._fields)
            balance = Balance(rows.astype(np.int64), *map(np.array, others))
        return cls(
            people=people,
            anchors=anchors,
            groups=Groups.stored(header, arrays),
            networks={name: _network(arrays, name, header["inputs"][name]) for name in CHOICES},
            offset_m=float(arrays["offset_m"][0]),
            renewal_minute=int(arrays["renewal_minute"][0]),
            unevenness=float(arrays["unevenness"][0]),
            thin_below=float(arrays["thin_below"][0]),
            centres=arrays["centres"].astype(np.int64),
            affinities=arrays["affinities"],
            rhythms=arrays["rhythms"],
            balance=balance,
            days=Days.stored(arrays),
            fitted_tilts=np.array(arrays[_FITTED_TILTS]) if _FITTED_TILTS in arrays else None,
            trips=TripModel.stored(header["trips"], arrays) if header.get("trips") else None,
        )

    @cached_property
    def packed_networks(self) -> Records:
        return packed([(self.networks[name], inputs) for name, inputs in CHOICES.items()])

    @cached_property
    def shares_by_group(self) -> Floats:
        return self.groups.component_shares(self.people.shares)

    @cached_property
    def distance_tilts(self) -> Floats:
        shares = self.shares_by_group
        return distance_tilts(distance_shares(self.people, shares), shares)

    @cached_property
    def shares_by_day(self) -> Floats:
        assert self.days is not None
        return self.days.shares_by_row(self.shares_by_group)

    @cached_property
    def usual_traits_by_day(self) -> Floats32:
        """The middle ones of each row's commonest component."""
        middle = self.people.own_quantiles[..., len(self.people.scores) // 2]
        return middle[self.shares_by_day.argmax(axis=1)].astype(np.float32)

    def uneven_factors(self, own: pd.DataFrame, used: pd.DataFrame) -> Floats:
        """Of the `used` locations. They give pooled weights back the variety that pooling took.

        They follow a gamma law, and depend on a location's row alone: on no user and no seed.
        Each small part of the map keeps its total, so that flows between zones stay as they are.
        """
        factors = np.ones(len(own) + 1)
        relevance = own["relevance"].to_numpy(np.float64)
        if self.unevenness > 0:
            drawn = np.random.default_rng(0).gamma(1 / self.unevenness, self.unevenness, len(own))
            drawn = np.maximum(drawn, 1e-6)
            thin = build_tree(points_of(own), relevance * (relevance < self.thin_below)).members
            weights = relevance[thin]
            _, part = np.unique(weights.cumsum() // (2 * self.thin_below), return_inverse=True)
            gains = np.bincount(part, weights * drawn[thin]) / np.bincount(part, weights)
            factors[thin] = drawn[thin] / gains[part]
        return factors[_rows_among(own, used)]

    def log_factors(self, own: pd.DataFrame, used: pd.DataFrame) -> Floats32:
        """As `Births` has them. They correct the model's weights, and would not suit others."""
        if self.balance is None or "second_weight" not in used:
            return np.zeros((0, 0), np.float32)
        return np.ascontiguousarray(self.balance.by_location(len(own))[:, _rows_among(own, used)])

    def geography(
        self, own: pd.DataFrame, used: pd.DataFrame, territory: Territory, factors: Floats | float
    ) -> Geography:
        """On the `used` locations. What was learned of areas holds only if they are its `own`."""
        has_areas = _is_same_territory(own, used)
        area = np.zeros(len(used), np.int64)
        if has_areas:
            area = areas_around(points_of(own), self.centres, points_of(used))
        second_weights = used.get("second_weight", used["relevance"]).to_numpy(np.float64)
        table = proposal_table(territory, territory.relevance * factors, self.offset_m)
        return Geography(
            table=table,
            neighbours=neighbours_of(table),
            factors=factors * np.ones(len(used)),
            log_relevance=log_weights(territory.relevance)[None],
            log_second_weight=log_weights(second_weights)[None],
            has_areas=float(has_areas),
            area=area,
            affinities=(self.affinities[None] * has_areas).astype(np.float32),
            rhythms=(self.rhythms[None] * has_areas).astype(np.float32),
        )


def _is_same_territory(own: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether most of the other's locations stand where one of the own does."""
    return bool(np.mean(_rows_among(own, other) >= 0) > 0.5)


def _rows_among(own: pd.DataFrame, other: pd.DataFrame) -> Integers:
    """For each of the other's locations, the first own one that stands there, or -1."""
    axes = list(axes_of(own.columns))
    if axes != list(axes_of(other.columns)):
        return np.full(len(other), -1)
    if own[axes].equals(other[axes]):
        return np.arange(len(own))
    firsts = own[axes].reset_index(drop=True).drop_duplicates()
    found = pd.MultiIndex.from_frame(firsts).get_indexer(pd.MultiIndex.from_frame(other[axes]))
    return np.append(firsts.index, -1)[found]


def _network(arrays: Arrays, name: str, inputs: Sequence[str]) -> Network:
    parts = {field: arrays[f"{name}.{field}"].astype(np.float32) for field in _OF_A_NETWORK}
    return Network(tuple(inputs), **parts)


def _mixture(arrays: Arrays, name: str, stored_traits: Sequence[str]) -> Mixture:
    """With this release's traits. One that is not stored is 0, whatever the others are."""
    stored = Mixture(*(np.array(arrays[f"{name}.{field}"]) for field in Mixture._fields))
    traits = _MIXTURES[name]
    if tuple(stored_traits) == traits:
        return stored
    rows = np.array([traits.index(trait) for trait in stored_traits], np.int64)
    quantiles = np.zeros((len(traits), len(stored.scores)))
    quantiles[rows] = stored.quantiles
    means = np.zeros((len(stored.shares), len(traits)))
    means[:, rows] = stored.means
    covariances = np.tile(np.eye(len(traits)), (len(stored.shares), 1, 1))
    covariances[:, rows[:, None], rows] = stored.roots @ stored.roots.transpose(0, 2, 1)
    own = np.zeros((len(stored.shares), *quantiles.shape))
    own[:, rows] = stored.own_quantiles
    roots: Any = np.linalg.cholesky(covariances)
    return Mixture(stored.scores, quantiles, stored.shares, means, roots, own)


def _is_sound(header: Mapping[str, Any], arrays: Arrays, locations: int) -> bool:
    """Kernels test no index, so every name and shape is checked here."""
    inputs = header.get("inputs", {})
    stored_and_known = [(header.get(name), traits) for name, traits in _MIXTURES.items()]
    stored_and_known += [(inputs.get(name), own.names) for name, own in CHOICES.items()]
    if header.get("version") != _VERSION or not all(_are_among(*pair) for pair in stored_and_known):
        return False
    areas = len(arrays.get("centres", ()))
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_NUMBERS, (1,))
    shapes["centres"] = (areas,)
    shapes["affinities"] = (3, areas, areas)
    shapes["rhythms"] = (areas, TIMES_OF_WEEK)
    for name in _MIXTURES:
        traits = len(header[name])
        components = max(len(arrays.get(f"{name}.shares", ())), 1)
        knots = max(len(arrays.get(f"{name}.scores", ())), 2)
        shapes[f"{name}.scores"] = (knots,)
        shapes[f"{name}.quantiles"] = (traits, knots)
        shapes[f"{name}.shares"] = (components,)
        shapes[f"{name}.means"] = (components, traits)
        shapes[f"{name}.roots"] = (components, traits, traits)
        shapes[f"{name}.own_quantiles"] = (components, traits, knots)
    (components,) = shapes["traits.shares"]
    shapes |= stored_shapes(header.get("attributes", ()), arrays, components)
    (groups,) = shapes.get("groups.work_shares", (1,))
    if any(name.startswith("days.") for name in arrays):
        shapes |= Days.shapes(groups, components)
        shapes[_FITTED_TILTS] = (groups * len(DAY_KINDS), len(EMPLOYMENTS), DISTANCE_STEPS)
    elif _FITTED_TILTS in arrays:
        shapes[_FITTED_TILTS] = (groups, len(EMPLOYMENTS), DISTANCE_STEPS)
    shapes |= stored_trip_shapes(header.get("trips") or {}, arrays)
    balanced_rows = arrays.get(_BALANCED_ROWS, np.zeros(0))
    if _BALANCED_ROWS in arrays:
        shapes[_BALANCED_ROWS] = (balanced_rows.size,)
        shapes["balance.log_factors"] = (len(USES), balanced_rows.size)
        shapes["balance.use_tilts"] = (len(USES), DISTANCE_STEPS)
        shapes["balance.use_chances"] = (len(USES),)
    for name in CHOICES:
        rows = len(inputs[name])
        shapes[f"{name}.weights"] = (rows, UNITS)
        shapes[f"{name}.bias"] = shapes[f"{name}.output"] = (UNITS,)
        shapes[f"{name}.lowest"] = shapes[f"{name}.highest"] = (rows,)
    return (
        shapes == {name: array.shape for name, array in arrays.items()}
        and all(np.isfinite(array).all() for array in arrays.values())
        and all((arrays[f"{name}.roots"].diagonal(0, 1, 2) > 0).all() for name in _MIXTURES)
        and areas > 0
        and 0 <= arrays["centres"].min() <= arrays["centres"].max() < locations
        and bool(((balanced_rows >= 0) & (balanced_rows < locations)).all())
        and NEVER <= arrays["renewal_minute"][0] < MINUTES_PER_DAY
    )


def _are_among(stored: Sequence[str] | None, known: Sequence[str]) -> bool:
    return stored is not None and len(set(stored) & set(known)) == len(stored)


# Version 1 stored only this header. The lists after it name the rows of its arrays.
_V1_HEADER = {"kind": "routines", "version": 1}

_V1_TRAITS = """
    watched centrality second_km trip_rate exploring home_share home_stays stay_away trip_km
    trip_km_spread longest_km from_home_km second_share second_hour second_stay punctuality
    second_days regularity home_at_night home_in_the_morning home_at_midday home_in_the_evening
    second_on_mon second_on_tue second_on_wed second_on_thu second_on_fri second_on_sat
    second_on_sun
"""
_V1_CATEGORIES = [
    *(f"hour_{hour}" for hour in range(24)),
    *["mon", "tue", "wed", "thu", "fri", "sat", "sun"],
    *(f"length_{step}" for step in range(20)),
]
_V1_SITUATION = """
    slot.log_hours slot.on_a_weekend slot.into_hour slot.resumes slot.is_last
    stay.at_home stay.at_second slot.after_one_slot slot.whole_days_here slot.days_here
    stay.usual_stay_here stay.newness_here slot.time_share_here stay.here_from_home_km
    slot.hours_from_home slot.trips_today
    slot.here_at_this_hour slot.here_an_hour_earlier slot.left_at_this_hour slot.trips_at_this_hour
    slot.home_at_this_hour slot.newness_of_this_hour slot.usual_time slot.usual_time_by_regularity
    slot.here_a_day_ago slot.moved_a_day_ago slot.left_a_day_ago
    slot.here_a_week_ago slot.moved_a_week_ago slot.left_a_week_ago
    slot.second_is_due slot.has_been_to_second slot.second_starts_soon slot.second_starts
    slot.second_just_started slot.second_is_awaited slot.absent_from_second slot.second_goes_on
    slot.second_ends_soon slot.second_ends slot.second_is_over slot.second_stay_ends
    slot.trips_shortfall slot.home_shortfall slot.home_shortfall_by_side slot.second_shortfall
    slot.second_shortfall_there stay.home_stays_shortfall slot.home_share_now
    slot.home_share_now_by_side stay.own_stay_away stay.places_shortfall
"""
_V1_OF_ANY_PLACE = """
    is_unvisited seen_once log_stays log_hours_since same_time same_time_by_regularity
    same_time_yesterday whole_weeks_ago km longer longer_by_shortfall towards_longest new_longest
    place_from_home_km further further_by_shortfall
"""
_V1_FAMILIAR = """
    is_new new_by_shortfall is_forgotten forgotten_places is_home is_second is_here is_previous
    as_a_day_ago as_a_week_ago stay_share time_share hour_share weekday_share arrivals_around_now
    trips_from_here repeats_a_trip
"""
_V1_ELSEWHERE = """
    has_areas draws_from_home_area draws_from_this_area draws_at_this_time relevance second_weight
    from_nearest_km beside_nearest beside_here from_second_km
"""
_V1_SECOND = """
    has_areas beyond_with_areas draws_from_home_area draws_commuters relevance second_weight km
    beyond_1 beyond_2 beyond_3 beyond_4 beyond_5
"""


def _from_version_1(arrays: Mapping[str, Floats]) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The header and the arrays of version 2. Arrays of the wrong shape stay wrong."""
    traits = _V1_TRAITS.split()
    context = [
        *_named("traits", traits[1:]),
        *_named("categories", _V1_CATEGORIES),
        *_V1_SITUATION.split(),
    ]
    inputs = {
        "leaving": context,
        "familiar": context + _named("option", (_V1_FAMILIAR + _V1_OF_ANY_PLACE).split()),
        "elsewhere": context + _named("option", (_V1_ELSEWHERE + _V1_OF_ANY_PLACE).split()),
        "second": _named("traits", traits[:2]) + _named("option", _V1_SECOND.split()),
        "anchor": [],
    }
    header = {"version": 2, "traits": [*traits, "anchors"], "anchor_traits": [], "inputs": inputs}
    added = {
        "renewal_minute": np.array([-1.0]),
        "unevenness": np.zeros(1),
        "thin_below": np.zeros(1),
        "anchor.weights": np.zeros((0, UNITS)),
        "anchor.bias": np.zeros(UNITS),
        "anchor.output": np.zeros(UNITS),
        "anchor.lowest": np.zeros(0),
        "anchor.highest": np.zeros(0),
        "anchor_traits.scores": np.array([-1.0, 1.0]),
        "anchor_traits.quantiles": np.zeros((0, 2)),
        "anchor_traits.shares": np.ones(1),
        "anchor_traits.means": np.zeros((1, 0)),
        "anchor_traits.roots": np.zeros((1, 0, 0)),
        "anchor_traits.own_quantiles": np.zeros((1, 0, 2)),
    }
    return header, {**arrays, **added, **_with_one_anchor(arrays)}


def _named(block: str, names: list[str]) -> list[str]:
    return [f"{block}.{name}" for name in names]


def _with_one_anchor(arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    """The mixture with one more trait, which is 1 for everyone."""
    try:
        roots = np.pad(arrays["traits.roots"], ((0, 0), (0, 1), (0, 1)))
        roots[:, -1, -1] = 1
        quantiles = np.pad(arrays["traits.quantiles"], ((0, 1), (0, 0)), constant_values=1)
        means = np.pad(arrays["traits.means"], ((0, 0), (0, 1)))
        own = shared_tables(arrays["traits.scores"], quantiles, means, roots)
    except (KeyError, IndexError, ValueError):
        return {}
    return {
        "traits.roots": roots,
        "traits.quantiles": quantiles,
        "traits.means": means,
        "traits.own_quantiles": own,
    }
