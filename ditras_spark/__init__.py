"""DITRAS on Apache Spark: realistic synthetic trajectories from location records.

The names listed here and in `ditras_spark.extend` are the public API; all else may change.
"""

import importlib
from typing import Any

from ditras_spark.base.version import VERSION as __version__

# Imported at first use, so that executors and `ditras --help` load only what they need.
_NAMES_BY_MODULE = {
    "applications.contacts.edges": ["contacts"],
    "applications.contacts.size": ["count_contacts"],
    "applications.exports.exporter": ["export"],
    "applications.exports.tables": ["sampled_trajectories"],
    "applications.flows.change": ["common_part_of_commuters"],
    "applications.flows.counting": ["flows", "presence"],
    "applications.inspection.expectations": ["Expectations", "expectations"],
    "applications.scoring.scorer": ["score"],
    "base.dataset": ["Dataset"],
    "base.errors": ["ConfigError", "DataError", "DitrasError"],
    "base.model": ["Model"],
    "evaluation.evaluator": ["evaluate"],
    "evaluation.experiment": ["compare"],
    "evaluation.per_user": [
        "entropy",
        "location_frequency",
        "locations_per_user",
        "radius_of_gyration",
        "stay_times",
        "trips",
        "trips_per_day",
        "trips_per_hour",
        "visits_per_location",
    ],
    "evaluation.results": ["Evaluation"],
    "generation.distributed": ["generate"],
    "generation.in_process": ["generate_in_process"],
    "learning.learner": ["learn"],
    "learning.merging": ["merge"],
    "preparation.pipeline": ["prepare"],
    "reading.locations": ["read_locations"],
    "reporting.folder": ["write_report"],
    "storage.datasets": ["read_dataset", "write_dataset"],
    "storage.models": ["read_model", "write_model"],
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = ["__version__"]
__all__ += sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
