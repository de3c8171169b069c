"""An evaluation's findings in words, for the terminal, the report and the page to sign.

A sentence or a title that two of them show stands here. They only lay it out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ditras_spark.core.histograms import MEASURES
from ditras_spark.evaluation.counts import COUNTS, LEAST_COUNT, RECORDS, Cell, CountGap
from ditras_spark.evaluation.evaluate import CURE, too_few_users, warnings_about
from ditras_spark.evaluation.grades import AUC_LIMITS, badness, overall
from ditras_spark.evaluation.groups import AWAY, GroupComparison, Shortfall
from ditras_spark.evaluation.next_place import (
    LEAST_TEST_USERS,
    LEAST_TRIPS,
    RULES,
    Accuracy,
    NextPlace,
)
from ditras_spark.evaluation.results import MEAN, Evaluation, Privacy
from ditras_spark.evaluation.routines import FEATURES, REPEAT_DAYS
from ditras_spark.reporting.wording import percent, rounded, statistic, statistic_name

_EQUAL_MEANS = 0.05
_MISSES = ("rough", "far")

_HEADLINES = {
    "noise": "is, on average, within the noise of the real data",
    "close": "is close to the real data",
    "rough": "roughly follows the real data",
    "far": "is far from the real data",
}

# The measures, for a reader who is not of the field.
_PLAIN_TITLES = {
    "trip_distance": "the lengths of trips",
    "radius_of_gyration": "how far people range",
    "entropy": "how evenly time is spread over places",
    "location_frequency": "time at favourite places",
    "visits_per_location": "how busy places are",
    "locations_per_user": "places per person",
    "trips_per_hour": "the hours of travel",
    "trips_per_day": "trips per day",
    "stay_time": "the lengths of stays",
    "flows_cpc": "flows between zones",
    "presence_jsd": "who is where at which hour",
    "day_shape_jsd": "the order of places in a day",
    "return_time_jsd": "the time until a return",
    "same_place_next_day": "the same place next day",
    "same_place_next_week": "the same place next week",
}
_PLAIN_GRADES = {"noise": "Right", "close": "Right", "rough": "Rough", "far": "Wrong"}

AUC_OF_CHANCE = "0.5 is chance"
COIN_TOSS = "50 % is a coin toss"

TOO_FEW_TO_COUNT = (
    f"Too few places have {LEAST_COUNT} real people to judge counts by. Give larger ones with "
    "--zones."
)

_MOST_GROUPS_NAMED = 3
NO_POOR_GROUP = "No group is clearly served badly: every gap is small, or within chance."

NEXT_PLACE_COLUMNS = ("Trained on", "Right guesses", "Lead over the rule")
TOO_FEW_TRIPS = (
    "There are too few real trips to test a next-place predictor. It needs "
    f"{LEAST_TRIPS} trips of {LEAST_TEST_USERS} users in the half that is kept for the test."
)
_OTHER_USERS = "other real users"
# A normal error stays within so many standard errors 19 times in 20.
_MARGIN_ERRORS = 1.96

FRIEND_COLUMNS = (
    "Similarity of places",
    "Time at one place",
    "Friends a user",
    "Between friends’ homes",
)

LEAK_COLUMNS = (
    "Given the stored model",
    "Given only its agents",
    "Agents nearest to a user it saw",
)
NOT_COVERED = (
    "No model of this comparison is kept. Its figures are exact, and no guarantee covers them."
)
_LITTLE_LEAK_AUC, _SOME_LEAK_AUC = 0.6, 0.75


@dataclass(frozen=True)
class Verdict:
    """On the most realistic synthetic dataset."""

    subject: str
    finding: str
    explanation: str

    @property
    def sentence(self) -> str:
        return f"{self.subject} {self.finding}."


def verdict_on(evaluation: Evaluation) -> Verdict:
    name = evaluation.most_realistic
    graded, routines = evaluation.grades(name), evaluation.routine_grades(name)
    misses = [measure for measure in MEASURES if graded[measure] in _MISSES]
    finding = _HEADLINES[evaluation.overall_grade(name)]
    wrong_count = _worst_count(evaluation, name)
    if graded[MEAN] not in _MISSES and wrong_count:
        finding = "looks real one person at a time, but does not add up to the real counts"
    if graded[MEAN] not in _MISSES and overall(routines) in _MISSES:
        finding = _mixed_finding(misses, routines)
    if too_few_users(evaluation.floor):
        finding = "cannot be judged on so few real users"
    kept = sum(grade not in _MISSES for grade in routines.values())
    compared = len(evaluation.synthetic)
    sentences = [
        f"It is the most realistic of the {compared} compared." if compared > 1 else "",
        f"It is close or within noise on {len(MEASURES) - len(misses)} of the 9 measures, and on "
        f"{kept} of {len(routines)} measures of routine.",
        _largest_misses(evaluation, misses),
        _classifier_sentence(evaluation, name),
        wrong_count,
    ]
    subject = name if compared > 1 else "The synthetic data"
    return Verdict(subject, finding, " ".join(filter(None, sentences)))


def _worst_count(evaluation: Evaluation, name: str) -> str:
    """Empty if all are close."""
    grades = evaluation.count_grades(name)
    gaps = evaluation.synthetic[name].counts
    misses = [key for key, grade in grades.items() if grade in _MISSES]
    if not misses:
        return ""
    key = max(misses, key=lambda key: (badness(grades[key]), gaps[key].median_error))
    return (
        f"Its counts of {COUNTS[key].lower()} are typically {count_error(gaps[key].median_error)} "
        f"off; {count_summary(key, gaps[key])}."
    )


def count_error(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.0f} %"


def count_summary(key: str, gap: CountGap) -> str:
    if key == RECORDS:
        return f"a person leaves {gap.total_ratio:.2f} times the real number"
    return f"the largest is {gap.busiest.synthetic / gap.busiest.real:.2f} times the real one"


def count_cell(cell: Cell) -> str:
    return f"{cell.name} has {cell.synthetic:,.0f}, real {cell.real:,.0f}"


def _mixed_finding(misses: list[str], routines: dict[str, str]) -> str:
    """Names what failed, which may be the classifier alone."""
    nine = "the nine measures on average" if misses else "the nine measures"
    is_missed = [grade in _MISSES for name, grade in routines.items() if name != "auc"]
    if 3 * sum(is_missed) >= len(is_missed):  # a third of them
        return f"matches {nine}, but not the routines of real users"
    those = "most of those" if any(is_missed) else "those"
    return f"matches {nine} and {those} of routine, but a classifier tells it from the real data"


def _classifier_sentence(evaluation: Evaluation, name: str) -> str:
    auc = evaluation.routine_scores[name]["auc"]
    if auc is None:
        return ""
    if auc <= AUC_LIMITS[0]:
        return f"A classifier cannot tell its agents from real users (AUC {auc:.2f})."
    sentence = f"A classifier tells its agents from real users with an AUC of {auc:.2f}"
    features = [FEATURES[one.feature].partition(",")[0] for one in evaluation.giveaways(name)]
    return f"{sentence}, where {AUC_OF_CHANCE}; the plainest sign is the {features[0]}."


def _largest_misses(evaluation: Evaluation, misses: list[str]) -> str:
    divergences = evaluation.scores[evaluation.most_realistic]["jensen_shannon"]
    largest = [
        f"{MEASURES[measure].title.lower()} ({_how_it_differs(evaluation, measure)})"
        for measure in sorted(misses, key=lambda measure: -divergences[measure])[:2]
    ]
    return f"It differs most in {' and '.join(largest)}." if largest else ""


def _how_it_differs(evaluation: Evaluation, measure: str) -> str:
    real = evaluation.real.histograms
    best = evaluation.synthetic[evaluation.most_realistic].histograms
    if math.isclose(best.mean(measure) or 0, real.mean(measure) or 0, rel_tol=_EQUAL_MEANS):
        return "in shape, not in mean"
    return f"{statistic_name(measure)} {statistic(best, measure)}, real {statistic(real, measure)}"


def measures_by_grade(evaluation: Evaluation, name: str) -> dict[str, str]:
    """What a dataset gets right, roughly right and wrong. Empty if that cannot be judged."""
    if too_few_users(evaluation.floor):
        return {}
    grades = evaluation.grades(name) | evaluation.routine_grades(name)
    listed: dict[str, list[str]] = {heading: [] for heading in _PLAIN_GRADES.values()}
    for measure, title in _PLAIN_TITLES.items():
        if measure in grades:
            heading = _PLAIN_GRADES[grades[measure]]
            listed[heading].append(title + _repeat_shares(evaluation, name, measure))
    counts: dict[str, list[str]] = {heading: [] for heading in listed}
    for key, grade in evaluation.count_grades(name).items():
        counts[_PLAIN_GRADES[grade]].append(COUNTS[key].lower())
    for heading, titles in counts.items():
        if titles:
            listed[heading].append(f"counts of {', '.join(titles)}")
    return {heading: "; ".join(titles) for heading, titles in listed.items()}


def _repeat_shares(evaluation: Evaluation, name: str, measure: str) -> str:
    if measure not in REPEAT_DAYS:
        return ""
    own = evaluation.routine_scores[name][measure]
    real = evaluation.real.profile.repeats[measure]
    assert own is not None and real is not None  # or it would have no grade
    return f" ({percent(own)}, real {percent(real)})"


def likeness(evaluation: Evaluation, name: str) -> str:
    """What the classifier's AUC means."""
    auc = evaluation.routine_scores[name]["auc"]
    if auc is None:
        return ""
    return (
        f"Shown an agent and a real person, a program picks the agent {100 * auc:.0f} % of the "
        f"time. {COIN_TOSS}."
    )


def cautions(evaluation: Evaluation, name: str) -> str:
    """Without the report's advice to use `--like`, which would end a guarantee."""
    real = replace(evaluation.real, name="the real data")
    agents = replace(evaluation.synthetic[name], name="This dataset")
    warnings = (one.removesuffix(CURE) for one in warnings_about(real, [agents], evaluation.floor))
    return " ".join(one[0].upper() + one[1:].rstrip() for one in warnings)


def group_figure(value: float, measure: str) -> str:
    return f"{100 * value:.0f} %" if measure in ("with_work", AWAY) else f"{value:,.2f}"


def gap_figure(value: float, measure: str) -> str:
    """Between shares, in percentage points."""
    return f"{100 * value:.1f}" if measure in ("with_work", AWAY) else f"{value:,.2f}"


def group_name(shortfall: Shortfall) -> str:
    return f"{shortfall.attribute}: {shortfall.group.label}"


def group_finding(shortfall: Shortfall) -> str:
    group = shortfall.group
    if shortfall.measure is None:
        shares = f"{percent(group.synthetic_share)} of agents, against {percent(group.real_share)}"
        return f"{shares} of real users"
    gap = group.gaps[shortfall.measure]
    if shortfall.measure == AWAY:
        return f"the share away from home is {gap_figure(gap.gap, AWAY)} points off in a mean hour"
    if shortfall.measure == "with_work":
        real = group_figure(gap.real, "with_work")
        synthetic = group_figure(gap.synthetic, "with_work")
        return f"{synthetic} of agents have work, against {real} of real users"
    verb, unit = ("make", "trips") if shortfall.measure == "trips_per_day" else ("travel", "km")
    return f"agents {verb} {rounded(gap.synthetic)} {unit} a day, real users {rounded(gap.real)}"


def worst_groups(comparison: GroupComparison) -> list[Shortfall]:
    """The few that are named."""
    return comparison.worst[:_MOST_GROUPS_NAMED]


def served_worst(groups: Sequence[str]) -> str:
    return f"Served worst: {'; '.join(groups)}." if groups else NO_POOR_GROUP


class PredictorRow(NamedTuple):
    """`look` is a key of `GRADES`, or empty."""

    name: str
    share: str
    gain: str = ""
    standing: str = ""
    look: str = ""


def predictor_rows(found: NextPlace) -> list[PredictorRow]:
    """Each dataset, then the real users, then the rule."""
    trained = [*found.synthetic.items(), (_OTHER_USERS, found.real)]
    return [
        *(_predictor_row(*one) for one in trained),
        PredictorRow("trivial rule", _right_guesses(found.rule)),
    ]


def _predictor_row(name: str, accuracy: Accuracy | None) -> PredictorRow:
    if accuracy is None:
        return PredictorRow(name, "too few trips")
    margin = _MARGIN_ERRORS * accuracy.gain_error
    gain = f"{100 * accuracy.gain:+.1f} ± {100 * margin:.1f}"
    if abs(accuracy.gain) <= margin:
        return PredictorRow(name, _right_guesses(accuracy), gain, "level with the rule", "rough")
    if accuracy.gain > 0:
        return PredictorRow(name, _right_guesses(accuracy), gain, "better than the rule", "close")
    return PredictorRow(name, _right_guesses(accuracy), gain, "worse than the rule", "far")


def _right_guesses(accuracy: Accuracy) -> str:
    return f"{100 * accuracy.share:.1f} ± {100 * _MARGIN_ERRORS * accuracy.error:.1f} %"


def next_place_notes(found: NextPlace, *, held_out: bool) -> list[str]:
    return [
        f"Tested on {found.test_trips:,} trips of {found.test_users:,} real users; ± is the "
        "sampling error, at 95 %.",
        f"The rule guesses {RULES[found.rule_name]}.",
        "No predictor and no model has seen these users."
        if held_out
        else "No predictor was trained on these users, but the agents' model may have seen them.",
    ]


def next_place_summary(evaluation: Evaluation, name: str) -> str:
    """For one dataset, as sentences."""
    found = evaluation.next_place
    if found is None:
        return TOO_FEW_TRIPS
    if found.synthetic[name] is None:
        return "The agents make too few trips to train a next-place predictor on."
    own = _predictor_row(name, found.synthetic[name])
    real = f" Trained on {_OTHER_USERS}: {_right_guesses(found.real)}." if found.real else ""
    return (
        f"A predictor trained on the agents guesses {own.share} of real people's next places, "
        f"which is {own.standing} ({_right_guesses(found.rule)}).{real} "
        + " ".join(next_place_notes(found, held_out=evaluation.held_out)[1:])
    )


def singling_out(privacy: Privacy) -> str:
    shares = (f"{percent(share)} by {points}" for points, share in privacy.singled_out.items())
    return f"Known places and times single out the real users: {', and '.join(shares)} points."


class Leak(NamedTuple):
    """`look` is a key of `GRADES`."""

    words: str
    look: str


def leak_of(auc: float, privacy: Privacy) -> Leak:
    if auc <= privacy.chance_auc:
        return Leak("no leak found", "noise")
    if auc <= _LITTLE_LEAK_AUC:
        return Leak("leaks little", "close")
    if auc <= _SOME_LEAK_AUC:
        return Leak("leaks some", "rough")
    return Leak("leaks much", "far")
