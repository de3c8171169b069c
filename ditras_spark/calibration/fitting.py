"""From evidence to a calibrated model, in memory: by likelihood first, then by simulation."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ditras_spark.base.model import Model
from ditras_spark.calibration.choices import moves_of, usual_trip_m
from ditras_spark.calibration.destinations import fit_destinations
from ditras_spark.calibration.evidence import Evidence
from ditras_spark.calibration.exploring import fit_exploring
from ditras_spark.calibration.habits import ClassHabits, Floats, Habits
from ditras_spark.calibration.ingredients import Ingredients
from ditras_spark.calibration.returning import fit_returning
from ditras_spark.calibration.simulation import refined
from ditras_spark.calibration.weights import Sources, blurred, likeliest_blend, neighbour_means
from ditras_spark.generation.territory import territory_of

_EVERYTHING = Ingredients()


def fit(evidence: Evidence, seed: int, ingredients: Ingredients = _EVERYTHING) -> Model:
    diaries, sample, random = evidence.diaries, evidence.sample, np.random.default_rng(seed)
    assert diaries.locations is not None
    territory = territory_of(diaries.locations.assign(home_weight=1.0))
    means, moves = neighbour_means(territory.points), moves_of(sample)
    sources = _destination_sources(evidence, territory.relevance, means, ingredients)
    habits = Habits(classes=(ClassHabits(),) * len(diaries.classes))
    habits = fit_exploring(habits, evidence, moves, ingredients, random)
    habits = fit_returning(habits, sample, moves, territory.points, ingredients, random)
    habits, blend = fit_destinations(habits, sample, moves, territory, sources, random)
    locations = diaries.locations.assign(
        relevance=blend @ sources.shares() * max(evidence.visitors.sum(), 1)
    )
    if "home_weight" not in locations and ingredients.home_weights:
        locations["home_weight"] = _home_weights(evidence, sources, means, ingredients)
    model = replace(diaries, locations=locations, calibration=habits.model_dump(mode="json"))
    shares = dict(zip(sources.names, blend.round(3).tolist(), strict=True))
    model = replace(model, details={"fit": {"sampled_users": sample.users, "relevance": shares}})
    if not ingredients.simulation:
        return model
    return refined(model, sample, usual_trip_m(moves, territory.points), seed, ingredients)


def _destination_sources(
    evidence: Evidence, relevance: Floats, means: csr_array, ingredients: Ingredients
) -> Sources:
    counted = {"visitors": evidence.visitors}
    given = {"table": relevance} if evidence.relevance_is_given else {}
    if ingredients.missed_locations:
        counted |= blurred(evidence.visitors, means)
        given["anywhere"] = np.ones(len(relevance))
    return Sources(counted, given)


def _home_weights(
    evidence: Evidence, destinations: Sources, means: csr_array, ingredients: Ingredients
) -> Floats:
    residents = evidence.residents
    counted = {"residents": residents, **destinations.counted}
    if ingredients.missed_locations:
        counted |= {f"residents_{name}": near for name, near in blurred(residents, means).items()}
    sources = Sources(counted, destinations.given)
    return likeliest_blend(sources, residents) @ sources.shares() * residents.sum()
