"""What `evaluate` and `compare` give: histograms, their distances, and figures of privacy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from statistics import fmean
from typing import Any

import pandas as pd

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.model import Model
from ditras_spark.base.tables import card_html, counted
from ditras_spark.core.histograms import DISTANCES, MEASURES
from ditras_spark.core.measures import Histograms
from ditras_spark.evaluation.counts import COUNTS, CountGap
from ditras_spark.evaluation.friends import FriendFigures
from ditras_spark.evaluation.grades import (
    GRADES,
    badness,
    count_grade,
    grade,
    routine_grades,
    verdict_grade,
)
from ditras_spark.evaluation.groups import GroupComparison
from ditras_spark.evaluation.next_place import NextPlace
from ditras_spark.evaluation.routines import (
    ROUTINE_MEASURES,
    Giveaway,
    Profile,
    RoutineScores,
    giveaways,
)

FLOOR_ROW = "noise floor"
REAL_ROW = "real users"
MEAN = "mean"

# By distance, then by measure; each distance also has the `MEAN` of the nine.
Scores = dict[str, dict[str, float]]

# The keys of `metrics.json`, and what an attacker who knows a person's trace looks at.
MEMBERSHIP_TESTS = {
    "least_relevance": "the least relevance of any of their places",
    "mean_relevance": "the relevance of their places",
    "home_weight": "the weight of their home",
    "second_weight": "the weight of their second place",
    "unseen_transitions": "how many of their transitions the diary lacks",
    "diary": "how likely their times are",
    "places": "how likely their choices of place are",
    "traits": "how likely their traits are",
    "areas": "how strongly the areas of their places are linked",
    "least_visitors": "the fewest agents at any of their places",
    "mean_visitors": "the agents at their places",
    "nearest_agent": "how near the nearest agent comes",
    "combined": "all clues together",
}
KNOWN_POINTS = (2, 4)


@dataclass(frozen=True)
class Membership:
    """By test, the AUC of telling training users from held-out ones. 0.5 is chance."""

    tests: Mapping[str, float]

    @property
    def strongest(self) -> str:
        return max(self.tests, key=self.tests.__getitem__)

    @property
    def auc(self) -> float:
        return self.tests[self.strongest]


@dataclass(frozen=True)
class Nearness:
    """From agents to their nearest real user: 0 is the same places, and 1 is none in common.

    Attributes:
        to_training, to_held_out: the medians, among equally many users of each half.
        nearer_to_training: the share of agents; 0.5 if the model does not copy.
    """

    to_training: float
    to_held_out: float
    nearer_to_training: float


@dataclass(frozen=True)
class Exposure:
    """What one model gives away."""

    from_model: Membership
    from_agents: Membership
    nearness: Nearness


@dataclass(frozen=True)
class Privacy:
    """`models` is by name, and is empty if the halves are too small to tell.

    Attributes:
        singled_out: by the number of known points, the share of real users whom they fit alone.
        tested_users: of each half.
        chance_auc: what the strongest test may reach by luck, for about one model in twenty.
    """

    singled_out: Mapping[int, float]
    tested_users: int
    chance_auc: float
    models: Mapping[str, Exposure]


def scores_between(real: Histograms, other: Histograms) -> Scores:
    scores = {}
    for distance, between in DISTANCES.items():
        by_measure = {name: between(real[name], other[name]) for name in MEASURES}
        scores[distance] = by_measure | {MEAN: fmean(by_measure.values())}
    return scores


def floor_of_halves(first: Histograms, second: Histograms) -> Scores:
    """What two samples as large as both halves together would score.

    Between samples of one population a divergence falls as 1 / users, and an error as its root.
    """
    return {
        distance: {
            name: value / (2**0.5 if distance == "rmse" else 2) for name, value in by.items()
        }
        for distance, by in scores_between(first, second).items()
    }


@dataclass(frozen=True, eq=False)
class Measured:
    """What is kept of a dataset once its stays are counted."""

    name: str
    histograms: Histograms
    locations: pd.DataFrame
    slot_minutes: int
    synthetic: bool
    details: Mapping[str, Any]
    profile: Profile
    sample_stays: pd.DataFrame | None = None
    routines: RoutineScores = field(default_factory=dict)  # against the real users
    counts: Mapping[str, CountGap] = field(default_factory=dict)  # likewise


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Synthetic datasets against a real one. Read it with `table`, `routines` and `counts`.

    Attributes:
        real: the real users that were compared; for `compare`, the held-out half.
        synthetic: by name, in the order given.
        floor: the distances that other real users would get; None if there are too few to tell.
        warnings: what makes the comparison unfair or weak.
        seed: what chose the halves.
        held_out: whether the models are known not to have seen these real users.
        are_agents_kept: whether the synthetic datasets outlast it, and so may be signed for.
        model: the model whose diary the report draws, and which the page to sign describes.
        sample_stays: a few agents of the most realistic dataset, if that is known to be synthetic.
        routine_floor: what other real users would get on the measures of routine.
        privacy: what the data and the models give away; only from `compare`.
        friends: friends against strangers, for `"real users"` and each dataset that has ties.
        groups: real users against agents by attribute, for each dataset that has attributes.
        next_place: how well predictors trained on each dataset guess where real users go next;
            None if those make too few trips.

    Example:
        >>> evaluation = ditras.evaluate(real, {"agents": synthetic, "itself": real})
        >>> evaluation.best
        'itself'
    """

    real: Measured
    synthetic: Mapping[str, Measured]
    floor: Scores | None
    warnings: tuple[str, ...]
    seed: int
    held_out: bool = False
    model: Model | None = None
    sample_stays: pd.DataFrame | None = None
    routine_floor: RoutineScores | None = None
    privacy: Privacy | None = None
    friends: Mapping[str, FriendFigures] = field(default_factory=dict)
    groups: Mapping[str, GroupComparison] = field(default_factory=dict)
    next_place: NextPlace | None = None
    are_agents_kept: bool = True

    @cached_property
    def scores(self) -> dict[str, Scores]:
        real = self.real.histograms
        return {name: scores_between(real, one.histograms) for name, one in self.synthetic.items()}

    @property
    def routine_scores(self) -> dict[str, RoutineScores]:
        return {name: one.routines for name, one in self.synthetic.items()}

    @property
    def best(self) -> str:
        """The name of the synthetic dataset with the least mean Jensen-Shannon divergence."""
        return min(self.scores, key=lambda name: self.scores[name]["jensen_shannon"][MEAN])

    @cached_property
    def most_realistic(self) -> str:
        """The name of the dataset with the best grades."""

        def shortcomings(name: str) -> tuple[float, ...]:
            nine, routines = self.grades(name)[MEAN], self.routine_grades(name)
            worst = badness(self.overall_grade(name))
            total = fmean(map(badness, [nine, *routines.values()]))
            return worst, total, self.scores[name]["jensen_shannon"][MEAN]

        return min(self.synthetic, key=shortcomings)

    def grades(self, name: str) -> dict[str, str]:
        """A dataset's grade on each of the nine measures, and on their mean."""
        floor = self.floor["jensen_shannon"] if self.floor else {}
        divergences = self.scores[name]["jensen_shannon"]
        return {measure: grade(bits, floor.get(measure)) for measure, bits in divergences.items()}

    def routine_grades(self, name: str) -> dict[str, str]:
        """A dataset's grade on each measure of routine that the data can tell."""
        scores = self.routine_scores[name]
        return routine_grades(scores, self.routine_floor, self.real.profile.repeats)

    def count_grades(self, name: str) -> dict[str, str]:
        """A dataset's grade on each kind of count that the data is large enough for."""
        return {key: count_grade(key, gap) for key, gap in self.synthetic[name].counts.items()}

    def overall_grade(self, name: str) -> str:
        """The grade that the verdict goes by."""
        nine = self.grades(name)[MEAN]
        return verdict_grade(nine, self.routine_grades(name), self.count_grades(name))

    def giveaways(self, name: str) -> list[Giveaway]:
        """The features of a user that most tell this dataset's from the real ones."""
        return giveaways(self.real.profile.features, self.synthetic[name].profile.features)

    def purpose_gap(self, name: str) -> float | None:
        """The share of a dataset's agents whose purpose is off in a mean hour of the day."""
        return self.real.profile.purposes.gap_to(self.synthetic[name].profile.purposes)

    def routines(self) -> pd.DataFrame:
        """A column per measure of routine, and a row per dataset, the floor and the real users."""
        rows = [*self.routine_scores.values(), self.routine_floor or {}, self.real.profile.repeats]
        names = [*self.routine_scores, FLOOR_ROW, REAL_ROW]
        return pd.DataFrame(map(dict, rows), names, list(ROUTINE_MEASURES)).astype(float)

    def counts(self) -> pd.DataFrame:
        """Median errors: a column per kind of count, and a row per dataset and for the floor."""
        gaps = [one.counts for one in self.synthetic.values()]
        rows: list[dict[str, float | None]] = [
            {key: gap.median_error for key, gap in own.items()} for own in gaps
        ]
        rows.append({key: gap.floor for own in gaps for key, gap in own.items()})
        return pd.DataFrame(rows, [*self.synthetic, FLOOR_ROW], list(COUNTS)).astype(float)

    def table(self, distance: str = "jensen_shannon") -> pd.DataFrame:
        """`jensen_shannon`, `kl` or `rmse`, with a column per measure and their mean.

        There is a row per synthetic dataset, and then the noise floor, which may be missing (NaN).
        """
        if distance not in DISTANCES:
            raise ConfigError(f"Unknown distance {distance!r}; choose from {', '.join(DISTANCES)}.")
        rows = [scores[distance] for scores in self.scores.values()]
        rows.append(self.floor[distance] if self.floor else {})
        return pd.DataFrame(rows, index=[*self.scores, FLOOR_ROW], columns=[*MEASURES, MEAN])

    def __repr__(self) -> str:
        compared = counted(len(self.synthetic), "dataset")
        users = counted(self.real.histograms.users, "real user")
        return f"<Evaluation: {compared} against {users}, most realistic {self.most_realistic!r}>"

    def _repr_html_(self) -> str:
        name = self.most_realistic
        facts = {
            "real users": f"{self.real.histograms.users:,} of {self.real.name}",
            "most realistic": name,
            "its grade": GRADES[self.overall_grade(name)],
        }
        facts |= {f"warning {number}": text for number, text in enumerate(self.warnings, 1)}
        tables = {
            "Jensen-Shannon divergence in bits: 0 is equal, 1 is disjoint": self.table().round(4),
            "Routines; auc is how well a classifier tells agents from users, and 0.5 is chance": (
                self.routines().round(3)
            ),
        }
        return card_html("Evaluation", facts, tables)
