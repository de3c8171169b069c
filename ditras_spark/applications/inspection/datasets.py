"""A dataset in words."""

from pyspark.sql import functions as F

from ditras_spark.applications.inspection.layout import fact_lines, in_words
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.units import format_minutes
from ditras_spark.evaluation.histograms import Histograms, measure
from ditras_spark.evaluation.measures import MEASURES
from ditras_spark.reporting.wording import statistic, statistic_name


def dataset_lines(dataset: Dataset) -> list[str]:
    measured = measure(dataset)
    if not measured.users:
        return fact_lines({"stays": "none"})
    origin = {key: dataset.details.get(key) for key in ("seed", "rows", "users_dropped")}
    figures = {
        one.title.lower(): f"{statistic(measured, name)} ({statistic_name(name)})"
        for name, one in MEASURES.items()
    }
    contents = _contents(dataset, measured) | in_words(origin)
    return [*fact_lines(contents), "", "Measures:", *fact_lines(figures)]


def _contents(dataset: Dataset, measured: Histograms) -> dict[str, str]:
    edges = F.min("start_time").cast("string"), F.max("end_time").cast("string")
    first, last = dataset.stays.agg(*edges).collect()[0]
    visited, axes = (measured.tally["location_visits"] > 0).sum(), " and ".join(dataset.axes)
    return {
        "users": f"{measured.users:,}{' synthetic agents' if dataset.synthetic else ''}",
        "stays": f"{measured.stays:,}",
        "locations": f"{len(dataset.locations):,}, in {axes}; {visited:,} visited",
        "slots": format_minutes(dataset.slot_minutes),
        "time": f"{first[:-3]} to {last[:-3]}",
        "watched": f"{measured.watched_hours_per_user:,.1f} h a user",
    }
