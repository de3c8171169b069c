"""Fitting the trees of purposes, modes and times on a survey's trips."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.stays import StayArrays
from ditras_spark.core.threads import map_in_threads
from ditras_spark.core.trips import NO_WORD, StayTrips
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.fit import trees
from ditras_spark.models.routines.groups import levels_of
from ditras_spark.models.routines.trips import (
    DURATION,
    DURATION_MINUTES,
    ENDING,
    ENDING_SLOTS,
    KM_BANDS,
    LEAF,
    MODE,
    OUTCOMES,
    PURPOSE,
    Feature,
    Tours,
    Tree,
    TripModel,
)

_LIMITS = trees.Limits(least_rows=30, most_leaves=300, least_gain=4.0)
_ROUNDS = 10
_SHARES = (np.arange(200) + 0.5) / 200
_MOST_TRIPS = 100_000
# The features that each tree may not use. The stay before holds the trip's own time, which agents'
# stays do only roughly, so a duration does not follow it.
_OF_DURATION = ("duration", "odd_minutes")
_UNUSED = {
    PURPOSE: ("purpose", "first_mode", "last_mode", "mode", *_OF_DURATION),
    MODE: ("mode", *_OF_DURATION),
    DURATION: ("stay_before", *_OF_DURATION),
    ENDING: (),
}


class _Shown(NamedTuple):
    """Per trip."""

    outcome: Integers
    user: Integers
    weight: Floats


def fit_trips(
    stays: StayArrays, tours: Tours, reported: StayTrips, weights: Floats, release: Release
) -> TripModel | None:
    """None if the survey has neither purposes, modes nor arrivals. `weights` are per user."""
    user = stays.user[tours.stay]
    purposes, purpose = _common_words(reported.purpose.take(tours.stay), user, release)
    modes, mode = _common_words(reported.mode.take(tours.stay), user, release)
    departure_s, arrival_s = reported.departure_s[tours.stay], reported.arrival_s[tours.stay]
    minutes = np.where(arrival_s > departure_s, (arrival_s - departure_s) / 60, np.nan)
    ending = (
        np.fmax(departure_s, arrival_s) / tours.clock.slot_seconds - stays.start_slot[tours.stay]
    )
    classes = {
        PURPOSE: purpose,
        MODE: mode,
        DURATION: levels_of(pa.array(minutes), pa.array(DURATION_MINUTES)),
        ENDING: levels_of(pa.array(ending), pa.array(ENDING_SLOTS)),
    }
    if all((classes[name] == NO_WORD).all() for name in (PURPOSE, MODE, DURATION)):
        return None
    sizes = dict(
        zip(OUTCOMES, map(len, (purposes, modes, DURATION_MINUTES, ENDING_SLOTS)), strict=True)
    )
    features = tours.features(classes)

    def tree_for(name: str) -> Tree | None:
        trips = np.flatnonzero(classes[name] != NO_WORD)[:_MOST_TRIPS]
        if not release.events(user[trips], classes[name][trips], max(sizes[name], 1)).any():
            return None
        known = [
            own._replace(level=own.level[trips] * (feature not in _UNUSED[name]))
            for feature, own in features.items()
        ]
        marks = classes[name][trips, None] - np.arange(sizes[name])
        scores = marks <= 0 if name == DURATION else marks == 0
        shown = _Shown(classes[name][trips], user[trips], weights[user[trips]])
        return _tree(known, scores, shown, release, is_ordered=name == DURATION)

    found = zip(OUTCOMES, map_in_threads(tree_for, OUTCOMES), strict=True)
    grown = {name: tree for name, tree in found if tree}
    model = TripModel(purposes, modes, tuple(features), grown, np.ones((KM_BANDS, len(modes))))
    if MODE not in grown:
        return model
    trips = np.flatnonzero(mode != NO_WORD)
    chances = grown[MODE].chances[model.leaves(MODE, features, trips)]
    shown = _Shown(mode[trips], user[trips], weights[user[trips]])
    return replace(model, modes_by_km=_factors(chances, tours.km_band[trips], shown, release))


def _factors(chances: Floats, band: Integers, shown: _Shown, release: Release) -> Floats:
    """Bands × classes, by proportional fitting. A cell of too few users is only kept small."""
    classes = chances.shape[1]
    cell = band * classes + shown.outcome
    is_shown = release.events(shown.user, cell, KM_BANDS * classes) > 0
    real = np.bincount(cell, shown.weight, len(is_shown)).reshape(KM_BANDS, classes)
    is_shown = is_shown.reshape(real.shape)
    factors = np.ones(real.shape)
    for _ in range(_ROUNDS):
        own = chances * factors[band]
        own *= (shown.weight / own.sum(axis=1))[:, None]
        expected = np.array([np.bincount(band, one, KM_BANDS) for one in own.T]).T
        wanted = np.where(is_shown, real, np.minimum(expected, release.least_users / 2))
        factors *= (wanted + 1) / (expected + 1)
    return factors


def _common_words(
    words: pa.Array, user: Integers, release: Release
) -> tuple[tuple[str, ...], Integers]:
    """Those of enough users, and each trip's place among them."""
    everything = words.drop_null().unique().sort()
    trips = release.events(user, levels_of(words, everything) + 1, len(everything) + 1)[1:]
    common = everything.filter(trips > 0)
    return tuple(common.to_pylist()), levels_of(words, common)


def _tree(
    features: Sequence[Feature], marks: Mask, shown: _Shown, release: Release, *, is_ordered: bool
) -> Tree:
    """`marks` are trips × classes. Scaled to a variance of 1 in all, they are the scores."""
    outcome, user, _ = shown
    scores = marks / max(marks.var(axis=0).mean(), 1e-9) ** 0.5
    scores = scores[:, marks.any(axis=0) & ~marks.all(axis=0)]
    columns = [
        trees.Column(own.level, int(own.level.max()) + 1, own.is_ordered, scores)
        for own in features
    ]
    limits = _LIMITS._replace(least_rows=max(_LIMITS.least_rows, release.least_users))
    leaves, splits = trees.grown([trees.root_of(columns, len(user))], columns, limits)
    nodes = 2 * len(splits) + 1
    feature, level, first_child = np.full((3, nodes), LEAF)
    tree = Tree(feature, level, first_child, np.zeros((nodes, marks.shape[1])))
    for number, split in enumerate(splits):
        tree.feature[split.node] = split.column
        tree.level[split.node] = split.level
        tree.first_child[split.node] = 2 * number + 1
    trips_of = {leaf.node: leaf.rows for leaf in leaves}
    if is_ordered:
        for node, trips in trips_of.items():
            tree.chances[node] = _by_quantiles(shown, trips, marks.shape[1], release)
    else:
        for column, chances in enumerate(tree.chances.T):
            _pool(tree, trips_of, shown, column, release, chances)
    is_empty = (tree.feature == LEAF) & ~tree.chances.any(axis=1)
    tree.chances[is_empty] = release.events(user, outcome, marks.shape[1]) / len(user)
    return tree


def _by_quantiles(shown: _Shown, trips: Integers, classes: int, release: Release) -> Floats:
    """From one of each user's `trips`. Pooling with other leaves would blur the median."""
    users, first, counts = np.unique(shown.user[trips], return_index=True, return_counts=True)
    if not release.admits(users):
        return np.zeros(classes)
    quantiles = release.quantiles(shown.outcome[trips[first + users % counts]], _SHARES)
    return np.bincount(np.rint(quantiles).astype(np.int64), minlength=classes) / len(_SHARES)


def _pool(
    tree: Tree,
    trips_of: Mapping[int, Integers],
    shown: _Shown,
    outcome: int,
    release: Release,
    chances: Floats,
) -> None:
    """Fills in one class's `chances` by node.

    Leaves in which too few users show it, or none, share one chance with their neighbours up the
    tree. What is still too few at the root is left out.
    """
    open_leaves: dict[int, list[int]] = {}
    for node in reversed(range(len(chances))):
        child = tree.first_child[node]
        is_leaf = tree.feature[node] == LEAF
        leaves = [node] if is_leaf else open_leaves[child] + open_leaves[child + 1]
        trips = np.concatenate([np.zeros(0, np.int64), *map(trips_of.get, leaves)])
        showing = trips[shown.outcome[trips] == outcome]
        if release.admits(shown.user[showing]):
            chances[leaves] = shown.weight[showing].sum() / shown.weight[trips].sum()
            leaves = []
        open_leaves[node] = leaves
