"""The sample's choices as tables of inputs, each of a bounded size."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ditras_spark.base.clock import Clock
from ditras_spark.core.arrays import Integers, Marks
from ditras_spark.core.gravity.limits import NOWHERE, Leg
from ditras_spark.core.stays import StayArrays, places_of
from ditras_spark.core.streams import PERSONAL_PARAMETERS, open_stream
from ditras_spark.models.pooling.few_users import without_the_few
from ditras_spark.models.routines.choices import BIRTH_CONTEXT, SEEN_TRAITS, Work, new_work
from ditras_spark.models.routines.geography import Geography
from ditras_spark.models.routines.network import Singles
from ditras_spark.models.routines.options import (
    AREA_INPUTS,
    ELSEWHERE_SHAPE,
    FAMILIAR_SHAPE,
    FORGOTTEN,
    SECOND_SHAPE,
    list_seconds,
)
from ditras_spark.models.routines.replay import Recording, Rows, Traces, replay
from ditras_spark.models.routines.situation import SITUATION

# Of staying, leaving, going to a familiar place, and going elsewhere.
_MOST_ROWS = np.array([300_000, 100_000, 80_000, 40_000])
# Of the choices that use areas, this share is shown without them, as on another territory.
_SHARE_WITHOUT_AREAS = 0.2


@dataclass(frozen=True, eq=False)
class Examples:
    """With a single option, `chosen` is 1 if it was taken and 0 if not."""

    user: Integers
    chosen: Integers
    context: Singles  # rows × inputs
    inputs: Singles  # rows × options × inputs
    offsets: Singles  # rows × options

    def take(self, rows: Integers) -> "Examples":
        """A copy of those rows."""
        return Examples(*(getattr(self, column.name)[rows] for column in fields(self)))


def examples_of(
    stays: StayArrays,
    traces: Traces,
    geography: Geography,
    clock: Clock,
    least_users: int,
    seed: int,
) -> list[Examples]:
    """Of leaving, the familiar places, the others, and the second place."""
    work, trips = new_work(len(geography.area), clock), len(stays.user)
    slots = (stays.end_slot - stays.start_slot).sum()
    # Places that are no longer familiar count as elsewhere too, so that size is a guess.
    sizes = np.array([slots, trips, trips, min(trips, 1.5 * len(places_of(stays).user))])
    shares = np.minimum(_MOST_ROWS / sizes, 1.0)
    room = np.minimum(1.2 * _MOST_ROWS, [slots, trips, trips, trips]).astype(np.int64)
    rows = (
        _empty(room[:2].sum(), (1, 0)),
        _empty(room[2], FAMILIAR_SHAPE),
        _empty(room[3], ELSEWHERE_SHAPE),
    )
    replay(work, geography, traces, Recording(rows, shares, seed), None)
    rows[0].offsets[:] = np.log(shares[1] / shares[0])  # undoes keeping more of one outcome
    traits, examples = traces.traits[:, SEEN_TRAITS].astype(np.float32), []
    for kind in rows:
        columns: tuple[Any, ...] = kind[1:]
        user, chosen, situation, inputs, offsets = (column[: kind.used[0]] for column in columns)
        examples.append(
            Examples(user, chosen, np.hstack([traits[user], situation]), inputs, offsets)
        )
    examples.append(_second_places(work, traces, geography, seed))
    for with_areas in examples[2:]:
        hidden = np.random.default_rng(seed).random(len(with_areas.user)) < _SHARE_WITHOUT_AREAS
        with_areas.inputs[hidden, :, :AREA_INPUTS] = 0
    leaving, familiar, elsewhere, second = examples
    return [
        _without_the_few(leaving, leaving.chosen == 1, least_users),
        _without_the_few(familiar, familiar.chosen <= FORGOTTEN, least_users),
        elsewhere,
        second,
    ]


def _without_the_few(examples: Examples, shows: Marks, least_users: int) -> Examples:
    kept = without_the_few(examples.user, shows, least_users)
    return examples if kept.all() else examples.take(np.flatnonzero(kept))


def _empty(size: int, shape: tuple[int, int]) -> Rows:
    user, chosen = np.zeros((2, size), np.int64)
    situation, inputs = (
        np.zeros((size, SITUATION), np.float32),
        np.zeros((size, *shape), np.float32),
    )
    offsets = np.full((size, shape[0]), -np.inf, np.float32)
    return Rows(np.zeros(1, np.int64), user, chosen, situation, inputs, offsets)


def _second_places(work: Work, traces: Traces, geography: Geography, seed: int) -> Examples:
    """A small sample's users are each shown several times, among other candidates."""
    users = np.flatnonzero(traces.anchors[:, 1] != NOWHERE)
    users = np.tile(users, int(np.clip(3000 // max(len(users), 1), 1, 5)))
    rows, options = _empty(len(users), SECOND_SHAPE), work.seconds
    open_stream(work.stream, seed, 0, PERSONAL_PARAMETERS)
    for row, user in enumerate(users):
        home, second = traces.anchors[user].tolist()
        leg, fold = Leg(home, NOWHERE, np.inf), traces.folds[user]
        count = list_seconds(geography, fold, leg, second, options, work.stream)
        rows.inputs[row, :count], rows.offsets[row, :count] = (
            options.inputs[:count],
            options.offsets[:count],
        )
    context = traces.traits[users, :BIRTH_CONTEXT].astype(np.float32)
    return Examples(users, rows.chosen, context, rows.inputs, rows.offsets)
