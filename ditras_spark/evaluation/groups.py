"""Whom a model serves badly: real users and agents, group by group of each attribute."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import stage
from ditras_spark.base.schemas import WORK_KIND
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.measures import Positions, minutes_in_hours, share_by_user, trip_distances_km
from ditras_spark.core.purposes import anchors_of
from ditras_spark.core.stays import arrivals_of
from ditras_spark.core.users import Batches, UserBatch, id_hashes
from ditras_spark.engines.table import Table, columns_of, with_columns
from ditras_spark.engines.users import EngineUsers
from ditras_spark.evaluation.grades import group_grade
from ditras_spark.inputs.people import PersonTable
from ditras_spark.readers import cells
from ditras_spark.readers.header import words_of
from ditras_spark.storage.frames import HOUSEHOLD, further_columns

_EVERYONE = "everyone"

# A smaller group is not shown, since its figures would be those of a few people.
LEAST_USERS = 10

_MOST_GROUPS = 8
_QUANTILES = (0.2, 0.4, 0.6, 0.8)
# Small children, pupils, young adults, adults and the retired live unlike each other.
_AGE_EDGES_YEARS = (6.0, 18.0, 31.0, 61.0)
_OLDEST_YEARS = 125
_OTHERS = "all others"
_NOT_GIVEN = "not given"

MEANS = ("trips_per_day", "km_per_day", "with_work")
_HOURS = 24

_SAMPLED_USERS = 20_000
_USERS_AT_ONCE = 10_000
# The share of an hour away from home is shuffled as one byte, in steps that quarter hours fill.
_STEPS = 240
_NOT_OBSERVED = 255
_MEASURED = dict.fromkeys(MEANS, pa.float64()) | {"away": pa.binary()}
_SUMS = pa.schema({"cell": pa.int64(), "sum": pa.float64()})

AWAY = "away_by_hour"

# A report makes about a hundred comparisons, and two errors would let five of them cry wolf.
_STANDARD_ERRORS = 3
# What a gap is measured against, if it is one between shares.
_SCALE_OF_SHARES = 0.5
# A group is all but missing if it has less than this part of its real share.
_MISSING_BELOW = 0.25
# Sums of floats differ in their last bits with the order of their terms.
_DIGITS = 8


class Grouping(Protocol):
    @property
    def labels(self) -> list[str]:
        """The last is for people with no value."""

    def groups_of(self, values: pa.Array) -> Integers:
        """Places in `labels`."""


@dataclass(frozen=True)
class Categories:
    common: tuple[str, ...]

    @property
    def labels(self) -> list[str]:
        return [*self.common, _OTHERS, _NOT_GIVEN]

    def groups_of(self, values: pa.Array) -> Integers:
        text = cells.trimmed_text(values)
        places = pc.index_in(text, pa.array(self.common, pa.string())).fill_null(len(self.common))
        return places.to_numpy().astype(np.int64) + cells.mask(text.is_null())


@dataclass(frozen=True)
class Bands:
    """A value on an edge belongs to the band above.

    Attributes:
        are_whole: whether the real values are. An agent's value then counts as the nearest one.
        sole_values: for each band, the one real value that it holds, or None.
    """

    edges: tuple[float, ...]
    are_whole: bool
    sole_values: tuple[float | None, ...]

    @property
    def labels(self) -> list[str]:
        limits = pairwise([None, *self.edges, None])
        return [*map(self._label, limits, self.sole_values), _NOT_GIVEN]

    def _label(self, limits: tuple[float | None, float | None], sole: float | None) -> str:
        low, high = limits
        if sole is not None:
            return _number_text(sole)
        if low is None:
            return "any" if high is None else f"under {_number_text(high)}"
        if high is None:
            return f"{_number_text(low)} or more"
        if self.are_whole:
            return f"{_number_text(low)} to {_number_text(high - 1)}"
        return f"{_number_text(low)} to under {_number_text(high)}"

    def groups_of(self, values: pa.Array) -> Integers:
        numbers = cells.floats(values)
        bands = np.searchsorted(self.edges, numbers.round() if self.are_whole else numbers, "right")
        return np.where(np.isnan(numbers), len(self.edges) + 1, bands)


def grouping_of(name: str, values: pa.Array) -> Grouping:
    """From the `values` of the real users, or of a sample of them."""
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        numbers = cells.floats(values)
        return _bands(name, np.sort(numbers[~np.isnan(numbers)]))
    counted = pc.value_counts(cells.trimmed_text(values).drop_null()).to_pylist()
    ranked = sorted(counted, key=lambda one: (-one["counts"], one["values"]))[:_MOST_GROUPS]
    return Categories(tuple(sorted(r["values"] for r in ranked if r["counts"] >= LEAST_USERS)))


def _bands(name: str, numbers: Floats) -> Bands:
    are_whole = bool((numbers % 1 == 0).all())
    edges: list[float] = []
    below = 0
    for edge in _wanted_edges(name, numbers):
        now_below = int(np.searchsorted(numbers, edge))
        if min(now_below - below, len(numbers) - now_below) >= LEAST_USERS:
            edges.append(edge)
            below = now_below
    parts = np.split(numbers, np.searchsorted(numbers, edges))
    sole = (float(part[0]) if len(part) and part[0] == part[-1] else None for part in parts)
    return Bands(tuple(edges), are_whole, tuple(sole))


def _wanted_edges(name: str, numbers: Floats) -> list[float]:
    """In order. Those that would leave a band too small are dropped later."""
    distinct = np.unique(numbers)
    if len(distinct) <= _MOST_GROUPS:
        return distinct[1:].tolist()
    are_years = distinct[0] >= 0 and _AGE_EDGES_YEARS[2] <= distinct[-1] <= _OLDEST_YEARS
    if words_of(name) in ({"age"}, {"age", "years"}) and are_years:
        return [*_AGE_EDGES_YEARS]
    # Where most people have the least value, as with 0, the quantiles are of the others.
    is_heaped = np.mean(numbers == distinct[0]) > _QUANTILES[0]
    spread = numbers[numbers > distinct[0]] if is_heaped else numbers
    quantiles = np.quantile(spread, _QUANTILES, method="higher")
    # As round as the distance between them allows, so that years such as 1987 keep their digits.
    step = (quantiles[-1] - quantiles[0]) / 3 or distinct[-1] - distinct[0]
    digits = -int(np.floor(np.log10(step / 2)))
    edges = {round(float(quantile), digits) for quantile in quantiles}
    if (distinct % 1 == 0).all():
        edges = {float(np.ceil(edge)) for edge in edges}
    if is_heaped:
        edges.add(_round_between(distinct[0], distinct[1]))
    return sorted(edges)


def _round_between(low: float, high: float) -> float:
    """A round number above `low`, and at most `high`."""
    digits = -int(np.floor(np.log10(high - low)))
    return round(float(np.floor(high * 10.0**digits)) / 10.0**digits, digits)


def _number_text(value: float) -> str:
    """Years get no separator."""
    return f"{value:,.10g}" if abs(value) >= 10_000 else f"{value + 0:.10g}"


class Sums(NamedTuple):
    """Over one group's people. Each has an entry for the `MEANS`, and then for each hour."""

    people: Floats
    weights: Floats
    squared_weights: Floats
    values: Floats
    squared_values: Floats


@dataclass(frozen=True, eq=False)
class MeasuredPeople:
    """Who the users of a dataset are. `rows` has `user_id`, any `weight`, and the attributes."""

    rows: Table
    names: Sequence[str]
    source: str


def joined(users: EngineUsers, people: MeasuredPeople, names: Sequence[str]) -> Table:
    """A row for each user who is listed: the measures, `weight`, and the attributes so named.

    Those are numbered in that order, so that none clashes with a measure.
    """
    listed = people.rows.schema
    are_integers = users.id_type == listed.field("user_id").type == pa.int64()
    attributes = {
        _attribute_column(number): cells.plain_type(listed.field(name).type)
        for number, name in enumerate(names)
    }
    id_type = pa.int64() if are_integers else pa.string()
    measure = partial(_measures, positions=Positions.of(users.locations), clock=users.clock)

    def measured(batch: UserBatch) -> list[dict[str, Any]]:
        return [{"user_id": batch.ids.cast(id_type), **measure(batch)}]

    def described(batch: pa.RecordBatch) -> dict[str, Any]:
        has_weights = "weight" in batch.schema.names
        weights = batch["weight"].fill_null(1) if has_weights else np.ones(len(batch))
        values = {
            _attribute_column(number): cells.plain(batch[name]) for number, name in enumerate(names)
        }
        return {"user_id": batch["user_id"].cast(id_type), "weight": weights, **values}

    measures = users.map(measured, pa.schema({"user_id": id_type, **_MEASURED}))
    schema = pa.schema({"user_id": id_type, "weight": pa.float64(), **attributes})
    return measures.joined(with_columns(people.rows, described, schema), ["user_id"], "inner")


def _attribute_column(number: int) -> str:
    return f"attribute_{number}"


def _measures(batch: UserBatch, positions: Positions, clock: Clock) -> dict[str, Any]:
    stays = batch.stays
    arrivals = arrivals_of(stays)
    traveller = stays.user[arrivals]
    km = trip_distances_km(stays, arrivals, positions)
    observed_slots = np.bincount(stays.user, stays.end_slot - stays.start_slot)
    # At least one, or a short trace would count as busy.
    days = np.maximum(observed_slots / clock.slots_per_day, 1)
    anchors = anchors_of(stays, clock)
    is_away = stays.location != anchors.home[stays.user]
    away = np.empty((stays.users, _HOURS), np.uint8)
    for hour in range(_HOURS):
        minutes = minutes_in_hours(stays, clock, hour, hour + 1)
        share = share_by_user(stays.user, minutes * is_away, minutes, stays.users)
        away[:, hour] = np.nan_to_num(np.rint(share * _STEPS), nan=_NOT_OBSERVED)
    packed = pa.Array.from_buffers(pa.binary(_HOURS), stays.users, [None, pa.py_buffer(away)])
    return {
        "trips_per_day": np.bincount(traveller, minlength=stays.users) / days,
        "km_per_day": np.bincount(traveller, km, stays.users) / days,
        "with_work": (anchors.work != NOWHERE).astype(np.float64),
        "away": packed.cast(pa.binary()),
    }


def _sampled_attributes(rows: Table) -> list[pa.Array]:
    """Of a bounded sample of the `joined` rows, which is the same on any partitioning."""
    attributes = rows.schema.names[rows.schema.names.index("weight") + 1 :]
    schema = pa.schema([("key", pa.int64()), *map(rows.schema.field, attributes)])

    def keyed(batch: pa.RecordBatch) -> dict[str, Any]:
        return columns_of(batch) | {"key": id_hashes(batch["user_id"].cast(pa.string()))}

    sample = with_columns(rows, keyed, schema).first(_SAMPLED_USERS, ["key"])
    return [sample[name].combine_chunks() for name in attributes]


def _sums_by_group(rows: Table, groupings: Sequence[Grouping]) -> tuple[Sums, list[list[Sums]]]:
    """Of the `joined` rows: everyone's, and for each attribute those of each of its labels."""
    offsets = np.cumsum([1, *(len(grouping.labels) for grouping in groupings)])
    shape = (offsets[-1], len(Sums._fields), len(MEANS) + _HOURS)

    def add_up(batches: Batches) -> Batches:
        total = np.zeros(shape)
        for batch in batches:
            for begin in range(0, len(batch), _USERS_AT_ONCE):
                some = batch[begin : begin + _USERS_AT_ONCE]
                members = np.zeros((offsets[-1], len(some)))
                members[0] = 1
                for number, grouping in enumerate(groupings):
                    groups = grouping.groups_of(some[_attribute_column(number)])
                    members[offsets[number] + groups, np.arange(len(some))] = 1
                total += (members @ _terms(some)).reshape(shape)
        yield pa.record_batch([np.arange(total.size), total.ravel()], schema=_SUMS)

    found = rows.map(add_up, _SUMS).sums(["cell"], "sum")
    totals = np.zeros(shape)
    totals.flat[found["cell"].to_numpy()] = found["sum"].to_numpy()
    everyone = Sums(*totals[0])
    groups = [Sums(*group) for group in totals[1:]]
    return everyone, [groups[begin - 1 : end - 1] for begin, end in pairwise(offsets)]


def _terms(rows: pa.RecordBatch) -> Floats:
    """What each person adds to the `Sums`."""
    packed = np.frombuffer(b"".join(rows["away"].to_pylist()), np.uint8).reshape(-1, _HOURS)
    away = np.where(packed == _NOT_OBSERVED, np.nan, packed / _STEPS)
    values = np.column_stack([*(rows[name].to_numpy() for name in MEANS), away])
    is_known = ~np.isnan(values)
    values = np.nan_to_num(values)
    weights = is_known * rows["weight"].to_numpy()[:, None]
    return np.hstack([is_known, weights, weights**2, weights * values, weights * values**2])


@dataclass(frozen=True)
class Gap:
    """On one measure. For `AWAY`, each figure is a mean over the hours.

    Attributes:
        chance: the most that two samples of these sizes from one group would plausibly differ.
        excess: how far the gap goes beyond that, on a scale that all measures share.
    """

    real: float
    synthetic: float
    gap: float
    chance: float
    excess: float
    grade: str


@dataclass(frozen=True)
class Group:
    """Its shares of the people are weighted.

    Attributes:
        is_missing: whether the agents all but lack it, though there are enough of them.
        gaps: by measure; empty if it has too few agents.
    """

    label: str
    real_users: int
    agents: int
    real_share: float
    synthetic_share: float
    is_missing: bool
    gaps: dict[str, Gap]
    real_away: list[float | None]
    synthetic_away: list[float | None]


@dataclass(frozen=True)
class Shortfall:
    """A group, and its worst measure; None if the agents all but lack the group."""

    attribute: str
    group: Group
    measure: str | None

    @property
    def excess(self) -> float:
        if self.measure is None:
            return (self.group.real_share - self.group.synthetic_share) / _SCALE_OF_SHARES
        return self.group.gaps[self.measure].excess


@dataclass(frozen=True)
class GroupComparison:
    everyone: Group
    by_attribute: dict[str, list[Group]]

    @property
    def worst(self) -> list[Shortfall]:
        """The groups that are worse than close on some measure, the worst first."""
        found = []
        for attribute, groups in self.by_attribute.items():
            for group in groups:
                poor = {m: g.excess for m, g in group.gaps.items() if g.grade in ("rough", "far")}
                if poor or group.is_missing:
                    measure = max(poor, key=poor.__getitem__, default=None)
                    found.append(Shortfall(attribute, group, measure))
        return sorted(found, key=lambda shortfall: -shortfall.excess)


def _group_of(label: str, real: Sums, agents: Sums, all_real: Sums, all_agents: Sums) -> Group:
    real_means = _means(real)
    synthetic_means = _means(agents)
    chance = _chance(real, agents)
    scales = {
        "trips_per_day": _means(all_real)[MEANS.index("trips_per_day")],
        "km_per_day": _means(all_real)[MEANS.index("km_per_day")],
    }
    hours = np.arange(len(MEANS), len(chance))
    entries = {name: np.array([entry]) for entry, name in enumerate(MEANS)} | {AWAY: hours}
    gaps = {}
    for name, own in entries.items():
        known = own[~np.isnan(real_means[own] + synthetic_means[own])]
        if len(known):
            scale = scales.get(name, _SCALE_OF_SHARES) or 1.0
            gaps[name] = _gap(real_means[known], synthetic_means[known], chance[known], scale)
    real_share = _rounded(real.weights[0] / all_real.weights[0])
    synthetic_share = _rounded(agents.weights[0] / all_agents.weights[0])
    is_expected = bool(real_share * all_agents.people[0] >= LEAST_USERS)
    return Group(
        label,
        real_users=int(real.people[0]),
        agents=int(agents.people[0]),
        real_share=real_share,
        synthetic_share=synthetic_share,
        is_missing=is_expected and not gaps and synthetic_share < _MISSING_BELOW * real_share,
        gaps=gaps,
        real_away=_rounded_or_none(real_means[hours]),
        synthetic_away=_rounded_or_none(synthetic_means[hours]),
    )


def _means(sums: Sums) -> Floats:
    """NaN where too few were observed."""
    return sums.values / np.where(sums.people >= LEAST_USERS, sums.weights, np.nan)


def _chance(real: Sums, agents: Sums) -> Floats:
    """As if both were samples of one group. Unequal weights make a sample smaller (Kish's size)."""
    sides = (real, agents)
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.array([side.weights**2 / side.squared_weights for side in sides])
        parts = sizes / sizes.sum(axis=0) / [side.weights for side in sides]
        mean = (parts * [side.values for side in sides]).sum(axis=0)
        mean_square = (parts * [side.squared_values for side in sides]).sum(axis=0)
        variance = np.maximum(mean_square - mean**2, 0)
        return _STANDARD_ERRORS * np.sqrt(variance * (1 / sizes).sum(axis=0))


def _gap(real: Floats, synthetic: Floats, chances: Floats, scale: float) -> Gap:
    gap = _rounded(np.abs(synthetic - real).mean())
    chance = round(float(chances.mean()), _DIGITS - 2)  # a root has fewer digits that are sure
    return Gap(
        real=_rounded(real.mean()),
        synthetic=_rounded(synthetic.mean()),
        gap=gap,
        chance=chance,
        excess=_rounded(max(gap - chance, 0) / scale),
        grade=group_grade(gap, chance, scale),
    )


def _rounded(value: float) -> float:
    return round(float(value), _DIGITS)


def _rounded_or_none(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else _rounded(value) for value in values]


@dataclass(frozen=True, eq=False)
class RealGroups:
    """The real users' side of the comparison. Only attributes that divide them are here.

    Attributes:
        are_asked_for: whether the user gave the attributes, and so is told what is left out.
        warnings: about the real side.
    """

    everyone: Sums
    groupings: dict[str, Grouping]
    sums: dict[str, list[Sums]]
    are_asked_for: bool
    warnings: list[str] = field(default_factory=list)

    def compared_with(self, agents: EngineUsers) -> GroupComparison | None:
        """None if the agents have none of these attributes."""
        people = own_people("", agents)
        names = [name for name in self.groupings if people and name in people.names]
        if people is None or not names:
            return None
        with stage("Comparing groups"):
            groupings = [self.groupings[name] for name in names]
            everyone, sums = _sums_by_group(joined(agents, people, names), groupings)
        if not everyone.weights[0]:
            return None
        by_attribute = {
            name: [
                _group_of(label, real, synthetic, self.everyone, everyone)
                for label, real, synthetic in zip(
                    self.groupings[name].labels, self.sums[name], own, strict=True
                )
                if real.people[0] >= LEAST_USERS
            ]
            for name, own in zip(names, sums, strict=True)
        }
        together = _group_of(_EVERYONE, self.everyone, everyone, self.everyone, everyone)
        return GroupComparison(together, by_attribute)

    def warnings_about(self, name: str, comparison: GroupComparison | None) -> Iterator[str]:
        compared = comparison.by_attribute if comparison else {}
        lacking = [attribute for attribute in self.groupings if attribute not in compared]
        if lacking and self.are_asked_for:
            yield (
                f"The agents of {name} have no {' or '.join(lacking)}, so those groups are not "
                "compared. Agents get attributes from `learn --attributes` or `generate "
                "--population`."
            )


def own_people(name: str, dataset: EngineUsers) -> MeasuredPeople | None:
    """Those in its `users/`, if they have attributes."""
    if dataset.user_table is None:
        return None
    schema = dataset.user_table.schema
    further = [one for one in further_columns(schema.names) if one not in (HOUSEHOLD, WORK_KIND)]
    names = [one for one in further if cells.plain_type(schema.field(one).type)]
    return MeasuredPeople(dataset.user_table, names, f"The users/ of {name}") if names else None


def real_groups(
    name: str, real: EngineUsers, users: int, given: PersonTable | None
) -> RealGroups | None:
    """By the `given` attributes, else by the dataset's own. `users` is how many it has."""
    people = own_people(name, real)
    if given is not None:
        people = MeasuredPeople(given.rows, given.attributes.names, given.source)
    if people is None or not people.names:
        return None
    with stage("Grouping the real users"), joined(real, people, people.names).kept() as rows:
        groupings = [*map(grouping_of, people.names, _sampled_attributes(rows))]
        everyone, sums = _sums_by_group(rows, groupings)
    listed = int(everyone.people[0])
    if not listed:
        raise _nobody_listed(name, real, people)
    dividing = {
        attribute: number
        for number, attribute in enumerate(people.names)
        if sum(group.people[0] >= LEAST_USERS for group in sums[number]) > 1
    }
    warnings = []
    if listed < users:
        warnings.append(
            f"{people.source} lacks {users - listed:,} of the {users:,} users of {name}. They are "
            "left out of the groups."
        )
    if given and (others := [one for one in people.names if one not in dividing]):
        warnings.append(
            f"No groups are compared by {' or '.join(others)}: that needs two groups of at least "
            f"{LEAST_USERS} real users."
        )
    return RealGroups(
        everyone,
        {attribute: groupings[number] for attribute, number in dividing.items()},
        {attribute: sums[number] for attribute, number in dividing.items()},
        are_asked_for=given is not None,
        warnings=warnings,
    )


def _nobody_listed(name: str, real: EngineUsers, people: MeasuredPeople) -> DataError:
    def example(table: Table) -> str:
        ids = table.select("user_id").first(1, ["user_id"])
        return repr(ids["user_id"][0].as_py()) if len(ids) else "none"

    listed = example(people.rows)
    present = example(real.stays)
    return DataError(
        f"{people.source} lists no user of {name}: its ids are like {listed}, and the dataset's "
        f"like {present}. Give each user the id that the records have."
    )
