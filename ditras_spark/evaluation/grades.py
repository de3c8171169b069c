"""Grades, from "within noise" to "far". The limits are a convention, not a statistical test."""

import math

from ditras_spark.evaluation.counts import RECORDS, CountGap
from ditras_spark.evaluation.routines import REPEAT_DAYS, RoutineScores

GRADES = {"noise": "within noise", "close": "close", "rough": "rough", "far": "far"}
# The floor is one draw of the noise, which a perfect model exceeds half the time.
NOISE_FACTOR = 1.5
CLOSE_BITS, ROUGH_BITS = 0.01, 0.05
AUC_LIMITS = 0.55, 0.7, 0.85
_FLOWS_SHORTFALLS = 0.07, 0.2
_REPEAT_GAPS = 0.15, 0.35
_GROUP_GAPS = 0.1, 0.25
_COUNT_GAPS = 0.1, 0.2
_DEVIATIONS_OF_LUCK = 2.5


def grade(divergence_bits: float, floor_bits: float | None) -> str:
    """A key of `GRADES`. The floor alone would not do: with millions of users it is about 0."""
    return _graded(divergence_bits, NOISE_FACTOR * (floor_bits or 0), CLOSE_BITS, ROUGH_BITS)


def _graded(error: float, *limits: float) -> str:
    within = (name for name, limit in zip(GRADES, limits, strict=False) if error <= limit)
    return next(within, "far")


def badness(grade: str) -> int:
    return list(GRADES).index(grade)


def routine_grades(
    scores: RoutineScores, floor: RoutineScores | None, real_repeats: RoutineScores
) -> dict[str, str]:
    """For each measure that the data can tell."""
    grades = {}
    for name, value in scores.items():
        noise, real = (floor or {}).get(name), real_repeats.get(name)
        if value is None or (name in REPEAT_DAYS and real is None):
            continue
        if name == "auc":
            grades[name] = _graded(value, *AUC_LIMITS)
        elif name == "flows_cpc":
            best = 1.0 if noise is None else noise
            # Its noise is a difference, which grows as the root of a divergence.
            slack = (NOISE_FACTOR**0.5 - 1) * (1 - best)
            grades[name] = _graded(best - value, slack, *(best * s for s in _FLOWS_SHORTFALLS))
        elif real is not None:
            slack = 0.0 if noise is None else NOISE_FACTOR * abs(noise - real)
            grades[name] = _graded(abs(value - real), slack, *(real * g for g in _REPEAT_GAPS))
        else:
            grades[name] = grade(value, noise)
    return grades


def group_grade(gap: float, chance: float, scale: float) -> str:
    return _graded(gap, chance, *(scale * part for part in _GROUP_GAPS))


def count_grade(name: str, gap: CountGap) -> str:
    """By the median error, or by that of the busiest place if it is worse."""

    def graded(error: float, luck: float) -> str:
        return _graded(error, luck, *(math.hypot(luck, limit) for limit in _COUNT_GAPS))

    typical = graded(gap.median_error, NOISE_FACTOR * (gap.floor or 0))
    if name == RECORDS:  # they come in bursts, so their luck is not Poisson's
        return typical
    _, real, synthetic = gap.busiest
    busiest = graded(abs(synthetic / real - 1), _DEVIATIONS_OF_LUCK * math.sqrt(2 / real))
    return max(typical, busiest, key=badness)


def overall(routines: dict[str, str]) -> str:
    """The classifier's grade or the middle one of the others, whichever is worse."""
    others = sorted((g for name, g in routines.items() if name != "auc"), key=badness)
    return max(others[len(others) // 2], routines.get("auc", "noise"), key=badness)


def verdict_grade(nine: str, routines: dict[str, str], counts: dict[str, str]) -> str:
    """The worst of the nine measures' mean grade, that of the routines, and that of any count."""
    return max(nine, overall(routines), *counts.values(), key=badness)
