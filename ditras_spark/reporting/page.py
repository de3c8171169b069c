"""`report.html`: one file with no script and no request. Its switches are radio buttons."""

import math
from typing import Any

from ditras_spark.base.units import WEEKDAYS, Clock, format_minutes
from ditras_spark.core.histograms import MEASURES
from ditras_spark.core.purposes import PURPOSES
from ditras_spark.evaluation import grades
from ditras_spark.evaluation.counts import COUNTS, LEAST_COUNT
from ditras_spark.evaluation.groups import LEAST_USERS
from ditras_spark.evaluation.results import FLOOR_ROW, MEMBERSHIP_TESTS, REAL_ROW, Evaluation
from ditras_spark.evaluation.routines import FEATURES, ROUTINE_MEASURES
from ditras_spark.models.catalogue import family_of
from ditras_spark.reporting import findings, maps, plots, wording
from ditras_spark.reporting.templating import environment
from ditras_spark.storage.manifest import FEED

_DISTANCE_TITLES = {"jensen_shannon": "Jensen-Shannon", "kl": "Kullback-Leibler", "rmse": "RMSE"}
_SCALE_DECADES = 4
_SHAPES_SHOWN = 6


def render_page(evaluation: Evaluation, signoff: str | None = None) -> str:
    """`signoff` is the name of the page to sign, if that lies beside this one."""
    templates = environment(__package__)
    templates.filters |= {
        "routine_figure": wording.routine_figure,
        "statistic": wording.statistic,
        "statistic_name": wording.statistic_name,
        "count_cell": findings.count_cell,
        "duration": format_minutes,
        "score": "{:.4f}".format,
        "along_scale": _percent_along_scale,
    }
    template = templates.get_template("report.html.j2")
    return template.render(_figures(evaluation) | _pictures(evaluation), signoff=signoff)


def _figures(evaluation: Evaluation) -> dict[str, Any]:
    return {
        "evaluation": evaluation,
        "real": evaluation.real,
        "best": evaluation.synthetic[evaluation.most_realistic],
        "measures": MEASURES,
        "distances": _DISTANCE_TITLES,
        "verdict": findings.verdict_on(evaluation),
        "grades": {name: evaluation.grades(name) for name in evaluation.synthetic},
        "grading": grades,
        "routines": ROUTINE_MEASURES,
        "routine_grades": {name: evaluation.routine_grades(name) for name in evaluation.synthetic},
        "counts": COUNTS,
        "least_count": LEAST_COUNT,
        "giveaways": evaluation.giveaways(evaluation.most_realistic),
        "features": FEATURES,
        "findings": findings,
        "floor_row": FLOOR_ROW,
        "real_row": REAL_ROW,
        "membership_tests": MEMBERSHIP_TESTS,
        "least_in_group": LEAST_USERS,
        "shapes": _commonest_shapes(evaluation),
    }


def _pictures(evaluation: Evaluation) -> dict[str, Any]:
    real, best = evaluation.real, evaluation.synthetic[evaluation.most_realistic]
    synthetic = [dataset.histograms for dataset in evaluation.synthetic.values()]
    best_number = list(evaluation.synthetic).index(evaluation.most_realistic)
    sample, model = evaluation.sample_stays, evaluation.model
    has_diary = model is not None and family_of(model).follows_transitions
    feed = real.details.get(FEED)
    faults = feed["earlier_faults"] + feed["faults"] if feed else []
    return {
        "feed_plot": plots.feed_plot(feed, faults) if feed and any(feed["usual"]) else "",
        "feed_faults": faults,
        "plots": {
            name: plots.plot(name, counts, [one[name] for one in synthetic], best_number)
            for name, counts in real.histograms.items()
        },
        "count_plots": {key: plots.count_plot(key, *gap.drawn) for key, gap in best.counts.items()},
        "purpose_plots": _purpose_plots(evaluation),
        "returns": plots.return_plot(real.profile.return_times, best.profile.return_times),
        "looks": plots.LOOKS,
        "outline": plots.outline,
        "outline_height": plots.OUTLINE_HEIGHT,
        "rhythm_maps": plots.rhythm_maps(real, best),
        "diary_maps": plots.diary_maps(model) if model and has_diary else [],
        "visit_maps": maps.visit_maps(real, best),
        "least_users": maps.LEAST_USERS,
        "weeks": [] if sample is None else plots.sample_weeks(sample, Clock(best.slot_minutes)),
        "weekdays": WEEKDAYS,
    }


def _purpose_plots(evaluation: Evaluation) -> dict[str, str]:
    real = evaluation.real.profile.purposes.by_hour
    synthetic = [one.profile.purposes.by_hour for one in evaluation.synthetic.values()]
    return {
        name: plots.purpose_plot(name, real[row], [shares[row] for shares in synthetic])
        for row, name in enumerate(PURPOSES)
    }


def _percent_along_scale(bits: float) -> float:
    """On the verdict's logarithmic scale, which ends at 1 bit."""
    decades_below_1 = -math.log10(max(bits, 10**-_SCALE_DECADES))
    return round(100 * (1 - decades_below_1 / _SCALE_DECADES), 1)


def _commonest_shapes(evaluation: Evaluation) -> list[tuple[str, float, float]]:
    """Each with its share of the real days and of the synthetic ones."""
    best = evaluation.synthetic[evaluation.most_realistic]
    real, synthetic = evaluation.real.profile.shapes, best.profile.shapes
    return [
        (shape, days / real.total(), synthetic[shape] / max(synthetic.total(), 1))
        for shape, days in real.most_common(_SHAPES_SHOWN)
    ]
