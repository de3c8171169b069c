"""Every release of a private model of routines, in order, with its share of the budget."""

from ditras_spark.models.privacy.budget import Planned
from ditras_spark.models.routines.record_times import COUNTS, GAPS, HOURS, PEOPLE_LEVELS

# Shares are of ρ, in any unit.
_TOTALS = {"users": 0.3, "stays": 0.2, "spans": 0.4, "starts": 0.3, "trip_lengths": 0.2}
WEIGHTS = {
    "relevance": {"visits_by_region": 0.5, "visits_by_district": 0.8, "visits_by_area": 2.0},
    "second_weight": {"seconds_by_district": 0.6, "seconds_by_area": 0.8},
    "home_weight": {"homes_by_district": 0.6, "homes_by_area": 0.8},
}
HOMES = "homes_by_location"
SECONDS = "seconds_by_location"
_BY_LOCATION = {HOMES: 11.0, SECONDS: 17.0}
AFFINITIES = {"home_and_visit": 1.0, "trip_ends": 0.7, "home_and_second": 1.3}
RHYTHMS = "area_and_time"

MEANS = "means"
COVARIANCE = "covariance"
SPREADS = "spreads"
# The steps of a mixture's fit.
MIXTURE_STEPS = (
    *[Planned(MEANS, 1.2)] * 6,
    Planned(COVARIANCE, 4),
    Planned(MEANS, 1.5),
    Planned(COVARIANCE, 7),
    Planned(MEANS, 1.5),
    Planned(COVARIANCE, 9),
    Planned(SPREADS, 1.5),
    Planned(MEANS, 3),
    Planned(COVARIANCE, 12),
    Planned(SPREADS, 2.5),
)
PEOPLE = "traits"
ANCHORS = "anchor_traits"
_OF_A_MIXTURE = {PEOPLE: 1.0, ANCHORS: 0.15}
_MARGINALS = {PEOPLE: 11.0, ANCHORS: 2.5}
OWN_TABLES = "schedules_by_component"
ATTRIBUTES = "attributes_by_component"
WORKERS = "workers_by_component"

PHASES = 3
STEPS_A_PHASE = 6
GRADIENTS = {"familiar": 8.0, "leaving": 8.0, "elsewhere": 2.0, "anchor": 1.0, "second": 1.5}
_TIMING = {GAPS: 1.1, HOURS: 0.6, PEOPLE_LEVELS: 0.8, COUNTS: 2.0}


def plan_for(*, has_attributes: bool, has_timing: bool = False) -> list[Planned]:
    once = _TOTALS | {name: share for own in WEIGHTS.values() for name, share in own.items()}
    once |= _BY_LOCATION | AFFINITIES | {RHYTHMS: 0.4} | _MARGINALS
    plan = [Planned(*item) for item in once.items()]
    for name, factor in _OF_A_MIXTURE.items():
        plan += [Planned(f"{name}_{step}", factor * share) for step, share in MIXTURE_STEPS]
    plan.append(Planned(OWN_TABLES, 4))
    if has_attributes:
        plan += [Planned(ATTRIBUTES, 5), Planned(WORKERS, 0.5)]
    plan += [Planned("mean_trips", 0.3), Planned("trips_by_watching", 0.1)]
    plan += [Planned("midday_share", 0.4), Planned("seconds_by_distance", 1.5)]
    for _ in range(PHASES):
        for name, share in GRADIENTS.items():
            plan += [Planned(f"gradient_{name}", share / PHASES / STEPS_A_PHASE)] * STEPS_A_PHASE
    if has_timing:
        plan += [Planned(*item) for item in _TIMING.items()]
    return plan
