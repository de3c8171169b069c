"""An evaluation's tables and findings as plain lines."""

from collections.abc import Mapping, Sequence

from ditras_spark.core.histograms import MEASURES
from ditras_spark.evaluation.counts import COUNTS, LEAST_COUNT, MIDDAY
from ditras_spark.evaluation.friends import FriendFigures
from ditras_spark.evaluation.groups import GroupComparison
from ditras_spark.evaluation.results import FLOOR_ROW, MEAN, REAL_ROW, Evaluation, Privacy
from ditras_spark.evaluation.routines import ROUTINE_MEASURES
from ditras_spark.reporting import findings
from ditras_spark.reporting.wording import routine_figure, statistic, statistic_name

_MEASURES_CAPTION = (
    "Jensen-Shannon divergence from the real data, in bits: 0 is equal, 1 is disjoint."
)
_ROUTINES_CAPTION = "Routines: the common part of flows, three divergences, two shares, and an AUC."
_PRIVACY_CAPTION = (
    f"Leaks: how well training users can be told from held-out ones; {findings.AUC_OF_CHANCE}."
)
_FRIENDS_CAPTION = (
    "Friends: the first two are multiples of those of strangers; the last is a median, in km."
)
_COUNTS_CAPTION = (
    f"Counts of all users: the median error where the real one is {LEAST_COUNT} or more."
)
_USE_CAPTION = "Use: how often a predictor guesses the next place of real users."
_ROUTINE_TITLES = ("flows", "presence", "days", "returns", "next day", "next week", "AUC")


def summary_lines(evaluation: Evaluation) -> list[str]:
    several = len(evaluation.synthetic) > 1
    rows = _row_per_dataset(evaluation) if several else _row_per_measure(evaluation)
    verdict = findings.verdict_on(evaluation)
    lines = [
        _MEASURES_CAPTION + (" * is best." if several else ""),
        "",
        *_aligned(rows),
        "",
        _ROUTINES_CAPTION,
        "",
        *_aligned(_routine_rows(evaluation)),
        "",
        *_count_lines(evaluation),
        *_use_lines(evaluation),
        *_friend_lines(evaluation.friends),
        *_group_lines(evaluation.groups),
        *(_privacy_lines(evaluation.privacy) if evaluation.privacy else ()),
        f"{verdict.sentence} {verdict.explanation}",
    ]
    # A folder's name may hold control characters, which a terminal would obey.
    return ["".join(c if c.isprintable() else "?" for c in line) for line in lines]


def _row_per_dataset(evaluation: Evaluation) -> list[list[str]]:
    divergences = {name: scores["jensen_shannon"] for name, scores in evaluation.scores.items()}
    least = {key: min(row[key] for row in divergences.values()) for key in (*MEASURES, MEAN)}
    titles = [*(measure.short_title for measure in MEASURES.values()), MEAN]
    rows = [["", *(f"{title} " for title in titles)]]
    rows += [[name, *_marked(row, least)] for name, row in divergences.items()]
    if evaluation.floor:
        rows.append([FLOOR_ROW, *_marked(evaluation.floor["jensen_shannon"], {})])
    return rows


def _marked(row: Mapping[str, float], least: Mapping[str, float]) -> list[str]:
    return [f"{bits:.4f}{'*' if bits == least.get(key) else ' '}" for key, bits in row.items()]


def _row_per_measure(evaluation: Evaluation) -> list[list[str]]:
    floor = evaluation.floor["jensen_shannon"] if evaluation.floor else {}
    both = (evaluation.real.histograms, evaluation.synthetic[evaluation.most_realistic].histograms)
    rows = [["", "divergence", FLOOR_ROW, "", "real", "synthetic"]]
    for key, bits in evaluation.scores[evaluation.most_realistic]["jensen_shannon"].items():
        title, figures = "Mean", ["", "", ""]
        if key in MEASURES:
            title = MEASURES[key].title
            figures = [f"{statistic_name(key)}:", *(statistic(one, key) for one in both)]
        rows.append([title, f"{bits:.4f}", f"{floor[key]:.4f}" if floor else "-", *figures])
    return [[row[0], *(f" {cell}" for cell in row[1:])] for row in rows]


def _routine_rows(evaluation: Evaluation) -> list[list[str]]:
    rows = [["", *(f" {title}" for title in _ROUTINE_TITLES)]]
    others = (
        (FLOOR_ROW, evaluation.routine_floor or {}),
        (REAL_ROW, evaluation.real.profile.repeats),
    )
    for name, scores in (*evaluation.routine_scores.items(), *others):
        rows.append([name, *(f" {routine_figure(scores.get(k), k)}" for k in ROUTINE_MEASURES)])
    return rows


def _count_lines(evaluation: Evaluation) -> list[str]:
    gaps = evaluation.synthetic[evaluation.most_realistic].counts
    if not gaps:
        return []
    rows = [_heading(["", *(COUNTS[key] for key in gaps)])]
    for name, one in evaluation.synthetic.items():
        errors = (one.counts[key].median_error if key in one.counts else None for key in gaps)
        rows.append([name, *map(findings.count_error, errors)])
    rows.append([FLOOR_ROW, *(findings.count_error(gap.floor) for gap in gaps.values())])
    lines = [_COUNTS_CAPTION, "", *_aligned(rows), ""]
    if MIDDAY in gaps:
        most_off = "; ".join(map(findings.count_cell, gaps[MIDDAY].most_off))
        lines += [f"Most off at midday: {most_off}.", ""]
    return lines


def _use_lines(evaluation: Evaluation) -> list[str]:
    found = evaluation.next_place
    if found is None:
        return [findings.TOO_FEW_TRIPS, ""]
    rows = [_heading(findings.NEXT_PLACE_COLUMNS)]
    rows += [[row.name, f" {row.share}", row.gain] for row in findings.predictor_rows(found)]
    notes = findings.next_place_notes(found, held_out=evaluation.held_out)
    return [_USE_CAPTION, "", *_aligned(rows), "", *notes, ""]


def _friend_lines(friends: Mapping[str, FriendFigures]) -> list[str]:
    rows = [_heading(["", *findings.FRIEND_COLUMNS])]
    for name, one in friends.items():
        ratios = one.similarity.ratio, one.co_presence.ratio
        figures = *ratios, one.mean_degree, one.home_distances_km[50]
        rows.append([name, *(routine_figure(figure, "") for figure in figures)])
    return [_FRIENDS_CAPTION, "", *_aligned(rows), ""] if friends else []


def _group_lines(groups: Mapping[str, GroupComparison]) -> list[str]:
    lines = []
    for name, comparison in groups.items():
        worst = [
            f"{findings.group_name(one)} ({findings.group_finding(one)})"
            for one in findings.worst_groups(comparison)
        ]
        attributes = ", ".join(comparison.by_attribute)
        lines += [f"Groups of {name}, by {attributes}. {findings.served_worst(worst)}", ""]
    return lines


def _privacy_lines(privacy: Privacy) -> list[str]:
    rows = [_heading(["", *findings.LEAK_COLUMNS])]
    for name, one in privacy.models.items():
        aucs = one.from_model.auc, one.from_agents.auc
        leaks = [f"  ({findings.leak_of(auc, privacy).words}) {auc:.3f}" for auc in aucs]
        rows.append([name, *leaks, f"{one.nearness.nearer_to_training:.3f}"])
    table = [_PRIVACY_CAPTION, "", *_aligned(rows), ""] if privacy.models else []
    return [*table, findings.singling_out(privacy), findings.NOT_COVERED, ""]


def _heading(titles: Sequence[str]) -> list[str]:
    """In lower case, and two spaces apart once aligned."""
    first, *others = titles
    return [first.lower(), *(f" {title.lower()}" for title in others)]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        " ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
