"""Training examples: the sample's choices as tables of inputs, each of a bounded size."""

from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Integers, expanded, starts_run
from ditras_spark.core.random import IN_FIT, uniforms
from ditras_spark.core.stays import places_of
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.candidates import (
    FOR_A_NEW_PLACE,
    FOR_A_SECOND_PLACE,
    FOR_AN_ANCHOR,
)
from ditras_spark.models.routines.choices import RECORDING, new_replay_buffer
from ditras_spark.models.routines.features import FORGOTTEN
from ditras_spark.models.routines.inputs import AREA_INPUTS, CHOICES
from ditras_spark.models.routines.memory import FAMILIAR
from ditras_spark.models.routines.network import Floats32, Inputs
from ditras_spark.models.routines.replay import Replay
from ditras_spark.models.routines.structs import Records

_MOST_ROWS = {"leaving": 300_000, "familiar": 160_000, "elsewhere": 60_000, "anchor": 30_000}
_MOST_ROWS_OF_STAYING = 900_000
_SPARE_ROWS = 20_000
_MOST_OPTIONS = {
    "leaving": 1,
    "familiar": FAMILIAR + 2,
    "elsewhere": 1 + sum(FOR_A_NEW_PLACE),
    "second": 1 + sum(FOR_A_SECOND_PLACE),
    "anchor": 1 + sum(FOR_AN_ANCHOR),
}
# A small sample's choices at birth are each shown several times, among other candidates.
_BIRTHS = 3_000
_MOST_REPEATS = 5
# Of the choices that use areas, this share is shown without them, as on another territory.
_SHARE_WITHOUT_AREAS = 0.2


class Examples(NamedTuple):
    """Rows of one choice. With a single option, `chosen` is 1 if it was taken and 0 if not."""

    traits: Floats32  # users × traits
    rows: Records
    situations: Floats32  # rows × inputs
    options: Floats32  # options × inputs
    offsets: Floats32  # options
    usable: Integers  # the rows that may be fitted
    categories: int  # how many inputs of that block there are


class Sampling(NamedTuple):
    """Which of a choice's occasions become examples.

    Attributes:
        kept_shares: of staying, and of any other outcome.
        repeats: how often each is shown, among other candidates.
    """

    kept_shares: tuple[float, float]
    repeats: int


def sampling_for(name: str, replay: Replay, people: Records, copies: float = 1) -> Sampling:
    """For `copies` times as many users as these."""
    stays = replay.stays
    likely = _occasions(name, replay, people)
    if name == "elsewhere":
        likely = int(1.3 * len(places_of(stays).user))
    staying = _MOST_ROWS_OF_STAYING / (copies * _slots_of(replay))
    others = _MOST_ROWS.get(name, np.inf) / (copies * max(likely, 1))
    repeats = 1 if CHOICES[name].slot else int(_BIRTHS // (copies * len(people)))
    return Sampling((min(staying, 1.0), min(others, 1.0)), min(max(repeats, 1), _MOST_REPEATS))


def examples_of(
    name: str,
    replay: Replay,
    people: Records,
    renewal_minute: int,
    sampling: Sampling,
    release: Release,
) -> Examples:
    """A user's examples follow from their own stays and `key` alone."""
    inputs = CHOICES[name]
    capacity = _capacity_for(name, replay, people, sampling)
    while True:
        recorded = new_replay_buffer(len(people), inputs, capacity, capacity * _MOST_OPTIONS[name])
        work = replay.work(RECORDING, recorded)
        work.chooser["recorded_choice"] = list(CHOICES).index(name)
        work.chooser["kept_shares"] = sampling.kept_shares
        repeated = people.copy()
        for _ in range(sampling.repeats):
            repeated["key"] += np.uint64(1)
            replay.run(work, repeated, renewal_minute)
        if work.chooser["recorded_rows"] < capacity:
            break
        capacity *= 2  # in a full buffer, one user's rows would push out another's
    rows = recorded.rows[: work.chooser["recorded_rows"]]
    options = int(work.chooser["recorded_options"])
    is_rare = {"leaving": rows["chosen"] == 1, "familiar": rows["chosen"] <= FORGOTTEN}
    shows = is_rare.get(name, np.ones(len(rows), np.bool_))
    examples = Examples(
        traits=people["traits"]["values"][:, : len(inputs.traits)].copy(),
        rows=rows,
        situations=recorded.situations[: len(rows)],
        options=recorded.inputs[:options],
        offsets=recorded.offsets[:options],
        usable=np.flatnonzero(release.rows_to_fit(rows["user"], shows)),
        categories=len(inputs.categories),
    )
    _hide_some_areas(examples, inputs, repeated["key"].astype(np.int64))
    return examples


def _slots_of(replay: Replay) -> int:
    return int((replay.stays.end_slot - replay.stays.start_slot).sum())


def _occasions(name: str, replay: Replay, people: Records) -> int:
    """The most times that these users can make the choice, staying apart."""
    if name == "second":
        return len(people)
    if name == "anchor":
        return int(np.maximum(people["anchor_count"] - 1, 0).sum())
    return len(replay.stays.user)


def _capacity_for(name: str, replay: Replay, people: Records, sampling: Sampling) -> int:
    """In rows: far more than chance will fill. What is not written costs no memory."""
    staying, others = sampling.kept_shares
    expected = others * _occasions(name, replay, people)
    if name == "leaving":
        expected += staying * _slots_of(replay)
    return int(1.2 * sampling.repeats * expected) + _SPARE_ROWS


def _hide_some_areas(examples: Examples, inputs: Inputs, keys: Integers) -> None:
    user = examples.rows["user"]
    own_number = expanded(np.diff(np.flatnonzero(starts_run(user)), append=len(user)))[1]
    is_hidden = uniforms(0, keys[user] + own_number, IN_FIT) < _SHARE_WITHOUT_AREAS
    hidden = np.flatnonzero(np.repeat(is_hidden, examples.rows["options"]))
    examples.options[np.ix_(hidden, np.flatnonzero(np.isin(inputs.option, AREA_INPUTS)))] = 0
