"""Reports as folders: `report.html`, `signoff.html`, `metrics.json` and the manifest."""

from __future__ import annotations

import json
import os
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ditras_spark.base.logs import stage, without_secrets
from ditras_spark.core.histograms import MEASURES, masses
from ditras_spark.core.measures import Histograms
from ditras_spark.core.purposes import PURPOSES
from ditras_spark.evaluation.results import (
    MEAN,
    REAL_ROW,
    Evaluation,
    Measured,
    Membership,
    Privacy,
)
from ditras_spark.evaluation.routines import PurposeShares
from ditras_spark.reporting.signoff import render_signoff
from ditras_spark.reporting.terminal import summary_lines
from ditras_spark.storage.manifest import FORMAT_VERSION, read_manifest
from ditras_spark.storage.paths import StoragePath, running_session
from ditras_spark.storage.publishing import Output, publish
from ditras_spark.storage.workspace import final_names

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

KIND = "report"
_METRICS = "metrics.json"
_PAGE = "report.html"
_SIGNOFF = "signoff.html"


def write_report(
    evaluation: Evaluation,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    spark: SparkSession | None = None,
) -> None:
    """Writes `report.html` and `metrics.json` in a folder, and for `evaluate` the page to sign.

    `spark` defaults to the running session, if any. A path with no scheme is on that session's
    default file system, as a dataset's is.

    Example:
        >>> ditras.write_report(ditras.evaluate(real, synthetic, model=model), "report")
        >>> from pathlib import Path
        >>> Path("report/report.html").exists()
        True
    """
    with publish(spark or running_session(), path, KIND, overwrite=overwrite) as output:
        store_report(evaluation, output)


def store_report(evaluation: Evaluation, output: Output) -> None:
    from ditras_spark.reporting.page import render_page  # matplotlib is slow to import

    metrics = metrics_of(evaluation)
    with stage("Drawing the report"):
        signoff = _SIGNOFF if evaluation.are_agents_kept else None
        pages = {_PAGE: render_page(evaluation, signoff)}
        if signoff:
            pages[signoff] = render_signoff(evaluation)
        for name, page in pages.items():
            (output.folder / name).write_bytes(page.encode(errors="replace"))
    (output.folder / _METRICS).write_bytes(f"{json.dumps(metrics, indent=1)}\n".encode())
    output.manifest |= {
        "seed": evaluation.seed,
        "counts": {key: metrics["real"][key] for key in ("users", "stays")},
        "best": evaluation.best,
        "mean_jensen_shannon": metrics["synthetic"][evaluation.best]["mean_jensen_shannon"],
        "warnings": metrics["warnings"],
    }


def closing_lines(evaluation: Evaluation, output: Output) -> list[str]:
    lines = summary_lines(evaluation)
    if evaluation.are_agents_kept:
        lines.append(f"Page to sign: {output.target / _SIGNOFF}")
    return [*lines, f"Report: {output.target / _PAGE}"]


def mean_divergences(folder: StoragePath) -> dict[str, float]:
    """Each synthetic dataset's mean Jensen-Shannon divergence in bits, from a stored report."""
    read_manifest(folder, KIND)
    synthetic = json.loads((folder / _METRICS).read_bytes())["synthetic"]
    return {name: figures["mean_jensen_shannon"] for name, figures in synthetic.items()}


def short_names(folders: list[StoragePath]) -> list[str]:
    """The last parts of each path, as few as tell different paths apart."""
    paths = [without_secrets(final_names(str(folder))).split("/") for folder in folders]
    names = []
    for parts in paths:
        others = [other for other in paths if other != parts]
        count = 1
        while any(other[-count:] == parts[-count:] for other in others):
            count += 1
        names.append("/".join(parts[-count:]))
    return names


def metrics_of(evaluation: Evaluation) -> dict[str, Any]:
    real = evaluation.real
    synthetic = {
        name: {
            "mean_jensen_shannon": evaluation.scores[name]["jensen_shannon"][MEAN],
            "distances": evaluation.scores[name],
            "routines": evaluation.routine_scores[name],
            "giveaways": [asdict(one) for one in evaluation.giveaways(name)],
            "grades": evaluation.grades(name) | evaluation.routine_grades(name),
            "counts": _counts(evaluation, name),
            "friends": _friends(evaluation, name),
            "groups": _groups(evaluation, name),
            "purpose_gap": evaluation.purpose_gap(name),
            **_described(dataset),
        }
        for name, dataset in evaluation.synthetic.items()
    }
    return {
        "format_version": FORMAT_VERSION,
        "best": evaluation.best,
        "most_realistic": evaluation.most_realistic,
        "held_out": evaluation.held_out,
        "seed": evaluation.seed,
        "warnings": list(evaluation.warnings),
        "noise_floor": evaluation.floor,
        "routine_floor": evaluation.routine_floor,
        "privacy": evaluation.privacy and _privacy(evaluation.privacy),
        "next_place": evaluation.next_place and asdict(evaluation.next_place),
        "synthetic": synthetic,
        "real": {
            "name": real.name,
            "routines": real.profile.repeats,
            "friends": _friends(evaluation, REAL_ROW),
            **_described(real),
        },
    }


def _counts(evaluation: Evaluation, name: str) -> dict[str, Any]:
    grades = evaluation.count_grades(name)
    return {
        key: {
            "cells": gap.cells,
            "median_error": gap.median_error,
            "floor": gap.floor,
            "total_ratio": gap.total_ratio,
            "grade": grades[key],
            "busiest": gap.busiest._asdict(),
            "most_off": [cell._asdict() for cell in gap.most_off],
        }
        for key, gap in evaluation.synthetic[name].counts.items()
    }


def _friends(evaluation: Evaluation, name: str) -> dict[str, Any] | None:
    return asdict(evaluation.friends[name]) if name in evaluation.friends else None


def _groups(evaluation: Evaluation, name: str) -> dict[str, Any] | None:
    if name not in evaluation.groups:
        return None
    comparison = evaluation.groups[name]
    return {
        "worst": [
            {"attribute": one.attribute, "label": one.group.label, "measure": one.measure}
            for one in comparison.worst
        ],
        "everyone": asdict(comparison.everyone),
        "by_attribute": {
            attribute: [asdict(group) for group in groups]
            for attribute, groups in comparison.by_attribute.items()
        },
    }


def _privacy(privacy: Privacy) -> dict[str, Any]:
    def figures(membership: Membership) -> dict[str, Any]:
        return {"auc": membership.auc, "tests": dict(membership.tests)}

    models = {
        name: {
            "membership_from_model": figures(one.from_model),
            "membership_from_agents": figures(one.from_agents),
            "nearness": asdict(one.nearness),
        }
        for name, one in privacy.models.items()
    }
    return {
        "singled_out": {str(points): share for points, share in privacy.singled_out.items()},
        "tested_users": privacy.tested_users,
        "chance_auc": privacy.chance_auc,
        "models": models,
    }


def _described(dataset: Measured) -> dict[str, Any]:
    histograms = dataset.histograms
    return {
        "users": histograms.users,
        "sampled_users": len(dataset.profile.features),
        "stays": histograms.stays,
        "trips": histograms.trips,
        "visited_locations": histograms.visited_locations,
        "watched_hours_per_user": histograms.observed_hours_per_user,
        "slot_minutes": dataset.slot_minutes,
        "measures": {name: _distribution(histograms, name) for name in MEASURES},
        "purposes": _purposes(dataset.profile.purposes),
    }


def _purposes(shares: PurposeShares) -> dict[str, Any]:
    by_hour = {
        name: [None if np.isnan(share) else share for share in row.tolist()]
        for name, row in zip(PURPOSES, shares.by_hour, strict=True)
    }
    return {"with_work": shares.with_work, "by_hour": by_hour}


def _distribution(histograms: Histograms, name: str) -> dict[str, Any]:
    filled = np.flatnonzero(histograms[name])
    return {
        "unit": MEASURES[name].unit,
        "mean": histograms.mean(name),
        "lower_edges": MEASURES[name].bins.lower_edges[filled].round(9).tolist(),
        "masses": masses(histograms[name])[filled].tolist(),
    }
