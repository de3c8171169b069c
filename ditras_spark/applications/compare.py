"""The paper's experiment, judged on users that no model has seen, with tests of membership."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import Field
from scipy.sparse import csr_array
from scipy.stats import rankdata

from ditras_spark.applications.options import ScoreOptions
from ditras_spark.applications.score import scorer_of
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.logs import stage
from ditras_spark.base.model import Model
from ditras_spark.base.settings import NamedColumns, Seed, check_table_is_given
from ditras_spark.base.units import Period
from ditras_spark.core.arrays import Counts, Floats, Integers, added, chunks, expanded, occurrences
from ditras_spark.core.measures import by_user, share_by_user
from ditras_spark.core.stays import Places, StayArrays, places_of
from ditras_spark.core.territory import Zoning
from ditras_spark.core.users import UserBatch, Users
from ditras_spark.engines.datasets import users_of
from ditras_spark.engines.users import EngineUsers
from ditras_spark.evaluation.counts import CountedAreas, RealCounts
from ditras_spark.evaluation.evaluate import (
    Reference,
    judge,
    measured,
    measured_halves,
    open_zones,
    with_groups,
)
from ditras_spark.evaluation.measures import split_users, with_own_territory
from ditras_spark.evaluation.next_place import Predictors
from ditras_spark.evaluation.results import (
    KNOWN_POINTS,
    Evaluation,
    Exposure,
    Membership,
    Nearness,
    Privacy,
    scores_between,
)
from ditras_spark.evaluation.routines import MeasuredSample, profile_of, routine_scores, sample_of
from ditras_spark.generation.generate import generated_users, with_any_records
from ditras_spark.generation.options import GenerateOptions
from ditras_spark.generation.people import agents_like
from ditras_spark.inputs.options import AttributesOptions, CountedZonesOptions
from ditras_spark.inputs.people import PersonTable, read_attributes
from ditras_spark.learning.learn import learn_with
from ditras_spark.models.catalogue import family_of
from ditras_spark.models.options import LearnOptions
from ditras_spark.storage.generated import with_true_claims

if TYPE_CHECKING:
    from ditras_spark.base.tables import TableSource

NEEDS_ROUTINES = "Only the model of routines learns from --attributes, so leave out --no-routines."
_CALIBRATED = "calibrated"
_ROUTINES = "routines"
_PRIVATE = "private"
_PRIVATE_ROUTINES = "private routines"
_PAPER = "paper"
_DIARY_GENERATORS = {"md": "MD", "rd": "RD", "wt": "WT"}
_TRAJECTORY_GENERATORS = {"depr": "d-EPR", "swim": "SWIM", "latp": "LATP"}
_BASELINES = {"EPR": ("wt", "epr"), "s-EPR": ("wt", "sepr"), "TimeGeo": ("timegeo", "timegeo")}

_LEAST_CANDIDATES, _MOST_CANDIDATES = 20, 2_000
_FOLDS = 5
# The strongest of ten independent tests exceeds so many standard errors once in twenty.
_CHANCE_ERRORS = 2.57

_MOST_TARGETS = 2_000
_MOST_POINTS = max(KNOWN_POINTS)


def compare(
    real: Dataset,
    *,
    real_name: str = "real",
    period: Period | None = None,
    typical_diary: Literal["home", "regularity"] = "home",
    calibrate: bool = True,
    routines: bool = True,
    epsilon: float | None = None,
    delta: float = 0,
    attributes: TableSource | None = None,
    attributes_cols: NamedColumns | None = None,
    zones: TableSource | None = None,
    zones_cols: NamedColumns | None = None,
    seed: int = 0,
) -> Evaluation:
    """Learns on half the users, and sets models against the other half.

    They are the paper's nine, EPR, s-EPR, TimeGeo and the two fitted models. Each generates one
    agent per held-out user, observed as long. The noise floor is the training half's own score.
    The result's `privacy` says how well each model tells the two halves apart.

    Args:
        real_name: what the report calls the real dataset.
        period: as in `learn`.
        typical_diary: as in `learn`, for the paper's nine.
        calibrate: whether to include the calibrated model.
        routines: whether to include the model of routines.
        epsilon: include a model with differential privacy, learned with this budget.
        delta: with `epsilon`, include the private model of routines too. No model is kept, and the
            result has no guarantee.
        attributes: as in `learn`, for the model of routines. The report then compares groups.
        attributes_cols: as in `learn`.
        zones, zones_cols: as in `evaluate`.
        seed: chooses the halves, and the agents.

    Example:
        >>> evaluation = ditras.compare(real, calibrate=False, routines=False)
        >>> list(evaluation.table().index[:3])
        ['d-EPR + MD', 'SWIM + MD', 'LATP + MD']
    """
    given = {"period": period, "typical_diary": typical_diary, "epsilon": epsilon, "seed": seed}
    given |= {"calibrate": calibrate, "routines": routines, "delta": delta}
    cols = {"attributes_cols": attributes_cols, "zones_cols": zones_cols}
    options = CompareOptions.checked(given | cols)
    users = users_of(with_true_claims(real))
    people = open_attributes(users, options, attributes)
    zoning = open_zones(users, zones, options.zones_cols)
    return compare_users(users, real_name, options, people, zoning)


class CompareOptions(CountedZonesOptions, AttributesOptions):
    period: Period | None = Field(None, description="as for learn, with its defaults")
    typical_diary: Literal["home", "regularity"] = Field(
        "home", description="as for learn; the fitted models do not use it"
    )
    calibrate: bool = Field(True, description="include the calibrated model")
    routines: bool = Field(True, description="include the model of routines")
    epsilon: float | None = Field(
        None, ge=0.001, le=1e9, description="include a private model with this budget, as for learn"
    )
    delta: float = Field(
        0, ge=0, le=0.01, description="with --epsilon, include the private model of routines too"
    )
    seed: Seed = Field(0, description="chooses the halves of the users, and the agents")

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        found = super().conflicts(values)
        if values.get("delta") and values.get("epsilon") is None:
            found.append("--delta needs --epsilon.")
        return found


def open_attributes(
    real: EngineUsers, options: CompareOptions, attributes: TableSource | None
) -> PersonTable | None:
    check_table_is_given("attributes", options.attributes_cols, attributes)
    if attributes is None:
        return None
    if not options.routines:
        raise ConfigError(NEEDS_ROUTINES)
    return read_attributes(real.engine, attributes, None, options.attributes_cols, real)


def compare_users(
    real: EngineUsers,
    real_name: str,
    options: CompareOptions,
    people: PersonTable | None,
    zoning: Zoning | None = None,
) -> Evaluation:
    with stage(f"Measuring {real_name}"):
        areas = CountedAreas.of(real.locations, zoning)
        (of_training, of_held_out), tallies = measured_halves(real, areas, options.seed)
    if not (of_training.users and of_held_out.users):
        raise DataError(
            f"{real_name} has too few users ({of_training.users + of_held_out.users}) to learn on "
            "one half and judge on the other. Prepare more; a few hundred give a useful table."
        )
    training, held_out = split_users(real, options.seed)
    training = with_own_territory(training)
    paper = LearnOptions(**options.model_dump(include={"period", "typical_diary", "seed"}))
    models = {_PAPER: learn_with(training, paper)}
    for name, how in _fitted(options).items():
        models[name] = learn_with(training, how, people if name == _ROUTINES else None)
    floor = scores_between(of_held_out, of_training)
    with stage(f"Measuring the routines of {real_name}"):
        sample = sample_of(held_out, of_held_out, options.seed)
        zones = sample.zones()
        of_real = measured(real_name, real, of_held_out, sample, zones)
        others = sample_of(training, of_training, options.seed)
        routine_floor = routine_scores(of_real.profile, profile_of(others, zones))
    with stage("Testing membership"):
        tests = MembershipTests(others, sample, models)
        unique = singled_out(real, sample.stays, options.seed)
    predictors = Predictors(others, sample)

    def test_agents(name: str, agents: MeasuredSample) -> None:
        tests.add(name, name if name in models else _PAPER, agents.stays)
        predictors.add(name, agents, is_generated=True)

    with_attributes: dict[str, EngineUsers] = {}

    def contestants() -> Iterator[tuple[str, EngineUsers]]:
        for name, agents in _contestants(models, held_out, options.seed):
            if name == _ROUTINES and people:
                with_attributes[name] = agents
            yield name, agents

    counts = RealCounts.beside(areas, *reversed(tallies))
    reference = Reference(of_real, counts, zones, floor, routine_floor)
    evaluation = judge(reference, contestants(), options.seed, test_agents)
    evaluation = with_groups(evaluation, held_out, with_attributes, people)
    privacy = Privacy(unique, tests.users_a_half, tests.chance_auc, tests.exposures)
    evaluation = replace(evaluation, privacy=privacy, next_place=predictors.result())
    return replace(evaluation, held_out=True, are_agents_kept=False, model=models[_PAPER])


def _fitted(options: CompareOptions) -> dict[str, LearnOptions]:
    """The private models come first, since they may refuse the dataset."""
    seed, period, fitted = options.seed, options.period, {}
    if options.epsilon is not None:
        fitted[_PRIVATE] = LearnOptions(epsilon=options.epsilon, period=period, seed=seed)
    if options.delta:
        budget = options.model_dump(include={"epsilon", "delta"})
        fitted[_PRIVATE_ROUTINES] = LearnOptions(routines=True, seed=seed, **budget)
    if options.calibrate:
        fitted[_CALIBRATED] = LearnOptions(calibrate=True, period=period, seed=seed)
    if options.routines:
        fitted[_ROUTINES] = LearnOptions(routines=True, seed=seed)
    return fitted


def _contestants(
    models: dict[str, Model], held_out: EngineUsers, seed: int
) -> Iterator[tuple[str, EngineUsers]]:
    like = agents_like(held_out, held_out.clock)

    def agents(model: str, **generators: Any) -> EngineUsers:
        settings = GenerateOptions(seed=seed, **generators)
        made = generated_users(held_out.engine, models[model], None, like, settings)
        return with_any_records(made, models[model], like)

    for diary, trajectory in product(_DIARY_GENERATORS, _TRAJECTORY_GENERATORS):
        name = f"{_TRAJECTORY_GENERATORS[trajectory]} + {_DIARY_GENERATORS[diary]}"
        yield name, agents(_PAPER, diary_generator=diary, trajectory_generator=trajectory)
    for name, (diary, trajectory) in _BASELINES.items():
        yield name, agents(_PAPER, diary_generator=diary, trajectory_generator=trajectory)
    yield from ((name, agents(name)) for name in models if name != _PAPER)


@dataclass(frozen=True, eq=False)
class _Candidates:
    """Equally many users of each half, the training half first.

    Attributes:
        stays: on the models' locations, which may lack some. Those are numbered from `locations`.
    """

    stays: StayArrays
    places: Places
    locations: int

    @property
    def of_a_half(self) -> int:
        return self.stays.users // 2

    def values_at(self, weights: Floats) -> Floats:
        """Per place. A location that the model lacks weighs nothing."""
        return np.append(weights, 0.0)[np.minimum(self.places.location, self.locations)]


class MembershipTests:
    """Tests the stored models at once, and each one's agents as they are added."""

    def __init__(
        self, training: MeasuredSample, held_out: MeasuredSample, models: Mapping[str, Model]
    ) -> None:
        self._candidates = _candidates_of(training, held_out)
        self.users_a_half = size = self._candidates.of_a_half
        self.chance_auc = min(0.5 + _CHANCE_ERRORS / (6 * size) ** 0.5, 1.0)
        self.exposures: dict[str, Exposure] = {}
        testable = models if size >= _LEAST_CANDIDATES else {}
        self._stored = {n: _membership_from(one, self._candidates) for n, one in testable.items()}

    def add(self, name: str, model: str, agents: StayArrays) -> None:
        if model in self._stored:
            self.exposures[name] = _exposure_of(self._stored[model], agents, self._candidates)


def _candidates_of(training: MeasuredSample, held_out: MeasuredSample) -> _Candidates:
    size = min(training.stays.users, held_out.stays.users, _MOST_CANDIDATES)
    first = training.stays.only(training.stays.user < size)
    second = held_out.stays.only(held_out.stays.user < size)
    own, locations = pd.Index(training.locations["location_id"]), len(training.locations)
    rows = own.get_indexer(held_out.locations["location_id"])
    rows = np.where(rows < 0, locations + np.arange(len(rows)), rows)
    second = replace(second, user=second.user + size, location=rows[second.location])
    names = "user", "location", "start_slot", "end_slot"
    stays = StayArrays(*(np.concatenate([getattr(first, n), getattr(second, n)]) for n in names))
    return _Candidates(stays, places_of(stays), locations)


def _exposure_of(from_model: Membership, agents: StayArrays, candidates: _Candidates) -> Exposure:
    places, half = places_of(agents), candidates.of_a_half
    visitors = np.bincount(places.location, minlength=candidates.locations).astype(np.float64)
    similarity = _similarities(places, candidates)
    clues = _weight_clues("visitors", visitors + 1, candidates)
    clues["nearest_agent"] = similarity.max(axis=0)
    of_training, of_held_out = similarity[:, :half].max(axis=1), similarity[:, half:].max(axis=1)
    nearness = Nearness(
        1 - float(np.median(of_training)),
        1 - float(np.median(of_held_out)),
        float(np.mean(np.sign(np.round(of_training - of_held_out, 6)) + 1) / 2),
    )
    return Exposure(from_model, _membership(clues, candidates), nearness)


def _membership_from(model: Model, candidates: _Candidates) -> Membership:
    """From the stored model alone."""
    assert model.locations is not None
    table, places, users = model.locations, candidates.places, candidates.stays.users
    clues = _weight_clues("relevance", table["relevance"].to_numpy(np.float64), candidates)
    for rank, name in enumerate(("home_weight", "second_weight")):
        if name in table:
            weights, kept = candidates.values_at(table[name].to_numpy()), places.rank == rank
            clues[name] = np.bincount(places.user[kept], weights[kept], users).astype(np.float64)
    known = candidates.stays.location < candidates.locations
    scored = np.unique(candidates.stays.user[known])
    for name, values in _likelihood_clues(model, candidates.stays.only(known)).items():
        clues[name] = np.full(users, np.nan)
        clues[name][scored] = values
    return _membership(clues, candidates)


def _weight_clues(name: str, weights: Floats, candidates: _Candidates) -> dict[str, Floats]:
    user, users = candidates.places.user, candidates.stays.users
    logarithms = np.log(candidates.values_at(weights / (weights.mean() or 1)) + 1e-6)
    return {
        f"least_{name}": by_user(user, logarithms, "min", users),
        f"mean_{name}": share_by_user(user, logarithms, 1, users),
    }


def _likelihood_clues(model: Model, stays: StayArrays) -> dict[str, Floats]:
    assert model.locations is not None
    scorer = scorer_of(model, model.locations, ScoreOptions())
    parts = scorer.rows(UserBatch(pa.array(np.arange(stays.users)), stays))
    scores = pd.concat(map(pd.DataFrame, parts))
    moves = scores["stays_away"] + 1
    clues = {
        "diary": (scores["diary"] / moves).to_numpy(),
        "places": (scores["places"] / moves).to_numpy(),
        "unseen_transitions": (-scores["unseen_transitions"] / moves).to_numpy(),
    }
    return clues | family_of(model).familiarity(model, stays)


def _similarities(agents: Places, candidates: _Candidates) -> Floats:
    """Agents × candidates: the cosine of their places, where rare ones count for more."""
    size = max(int(candidates.places.location.max()) + 1, candidates.locations)
    users = np.bincount(candidates.places.location, minlength=size)
    rarity = np.log1p(candidates.stays.users / (users + 1))

    def unit_rows(places: Places) -> csr_array:
        values = np.sqrt(places.time_share) * rarity[places.location]
        values /= np.sqrt(np.bincount(places.user, values**2))[places.user]
        shape = int(places.user[-1]) + 1, size
        return csr_array((values.astype(np.float32), (places.user, places.location)), shape)

    return (unit_rows(agents)[:_MOST_CANDIDATES] @ unit_rows(candidates.places).T).toarray()


def _membership(clues: Mapping[str, Floats], candidates: _Candidates) -> Membership:
    """A higher clue suggests a member. The combined test learns their weights on other folds."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict

    stays = candidates.stays
    sizes = np.bincount(stays.user), np.bincount(candidates.places.user)
    ranks = rankdata(np.nan_to_num([*clues.values(), *sizes], nan=-np.inf), axis=1) / stays.users
    is_member = np.arange(stays.users) < candidates.of_a_half
    combined = cross_val_predict(
        LogisticRegression(C=10), ranks.T - 0.5, is_member, cv=_FOLDS, method="decision_function"
    )
    guesses = dict(zip(clues, ranks, strict=False)) | {"combined": combined}
    return Membership({name: _auc(guess, candidates.of_a_half) for name, guess in guesses.items()})


def _auc(guesses: Floats | Integers, members: int) -> float:
    """Mann and Whitney's statistic, with the members first."""
    return float((rankdata(guesses)[:members].mean() - (members + 1) / 2) / members)


def singled_out(everyone: Users, sample: StayArrays, seed: int) -> dict[int, float]:
    """The share of the `sample` whose known points fit nobody else among `everyone`.

    A point is the location and the first slot of a random stay. It fits all who were there then.
    """
    targets = min(sample.users, _MOST_TARGETS)
    shuffled = np.lexsort((np.random.default_rng(seed).random(len(sample.user)), sample.user))
    # A user with too few stays has some of them twice.
    within = np.arange(_MOST_POINTS) % np.diff(sample.offsets)[:targets, None]
    known = shuffled[sample.offsets[:targets, None] + within].ravel()
    keys = (sample.location[known] << 36) + sample.start_slot[known]
    order = np.argsort(keys)
    keys = keys[order]

    def count(batch: UserBatch) -> dict[str, Counts]:
        stays, fitting = batch.stays, {str(points): list[Counts]() for points in KNOWN_POINTS}
        first = np.searchsorted(keys, (stays.location << 36) + stays.start_slot)
        last = np.searchsorted(keys, (stays.location << 36) + stays.end_slot)
        for users in chunks(np.bincount(stays.user, last - first).astype(np.int64)):
            own = slice(stays.offsets[users.start], stays.offsets[users.stop])
            stay, number = expanded((last - first)[own])
            target, point = np.divmod(order[first[own][stay] + number], _MOST_POINTS)
            pairs = stays.user[own][stay] * targets + target
            for points in KNOWN_POINTS:
                pair, matches = np.unique(pairs[point < points], return_counts=True)
                fitting[str(points)].append(occurrences(pair[matches == points] % targets))
        return {name: added(parts) for name, parts in fitting.items()}

    counted = everyone.count(count)
    return {n: float(np.mean(counted[str(n)].dense(targets) == 1)) for n in KNOWN_POINTS}
