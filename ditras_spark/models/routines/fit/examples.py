"""The sample's choices as tables of inputs, each of a bounded size."""

from typing import NamedTuple

import numpy as np

from ditras_spark.core.arrays import Integers
from ditras_spark.models.fitting.release import Release
from ditras_spark.models.routines.candidates import (
    FOR_A_NEW_PLACE,
    FOR_A_SECOND_PLACE,
    FOR_AN_ANCHOR,
)
from ditras_spark.models.routines.choices import CHOICES, Tape, new_tape
from ditras_spark.models.routines.memory import FAMILIAR
from ditras_spark.models.routines.network import Inputs, Singles
from ditras_spark.models.routines.options import AREA_INPUTS, FORGOTTEN
from ditras_spark.models.routines.records import Records
from ditras_spark.models.routines.replay import Replay

_MOST_ROWS = {"leaving": 300_000, "familiar": 160_000, "elsewhere": 60_000, "anchor": 30_000}
_MOST_ROWS_OF_STAYING = 900_000
# A small sample's choices at birth are each shown several times, among other candidates.
_BIRTHS = 3_000
_MOST_REPEATS = 5
# Of the choices that use areas, this share is shown without them, as on another territory.
_SHARE_WITHOUT_AREAS = 0.2


class Examples(NamedTuple):
    """Rows of one choice. With a single option, `chosen` is 1 if it was taken and 0 if not."""

    traits: Singles  # users × traits
    rows: Records
    situations: Singles  # rows × inputs
    options: Singles  # options × inputs
    offsets: Singles  # options
    usable: Integers  # the rows that may be fitted
    categories: int  # how many inputs of that block there are


def examples_of(
    name: str, replay: Replay, people: Records, renewal_minute: int, release: Release, seed: int
) -> Examples:
    inputs = CHOICES[name]
    repeats = np.clip(_BIRTHS // len(people), 1, _MOST_REPEATS) if not inputs.slot else 1
    kept_shares, tape = _tape_for(name, replay, people, repeats)
    work = replay.work(list(CHOICES).index(name), tape)
    work.chooser["kept_shares"] = kept_shares
    random = np.random.default_rng(seed)
    people = people.copy()
    for _ in range(repeats):
        people["key"] = random.integers(2**63, size=len(people))
        replay.run(work, people, renewal_minute)
    rows = tape.rows[: work.chooser["rows"][0]]
    options = int(work.chooser["options"][0])
    is_rare = {"leaving": rows["chosen"] == 1, "familiar": rows["chosen"] <= FORGOTTEN}
    shows = is_rare.get(name, np.ones(len(rows), np.bool_))
    examples = Examples(
        traits=people["traits"]["values"][:, : len(inputs.traits)].copy(),
        rows=rows,
        situations=tape.situations[: len(rows)],
        options=tape.inputs[:options],
        offsets=tape.offsets[:options],
        usable=np.flatnonzero(release.rows_to_fit(rows["user"], shows)),
        categories=len(inputs.categories),
    )
    _hide_some_areas(examples, inputs, random)
    return examples


def _tape_for(
    name: str, replay: Replay, people: Records, repeats: int
) -> tuple[tuple[float, float], Tape]:
    """The shares of staying and of other outcomes that are kept, and room for them.

    Room that is not written costs no memory.
    """
    stays = replay.stays
    slots = int((stays.end_slot - stays.start_slot).sum())
    places = len(np.unique(stays.user * len(replay.centrality) + stays.location))
    further_anchors = int(np.maximum(people["anchor_count"] - 1, 0).sum())
    # The most choices that there can be, the likely number, and the most options of one.
    most, likely, options = {
        "leaving": (len(stays.user), len(stays.user), 1),
        "familiar": (len(stays.user), len(stays.user), FAMILIAR + 2),
        "elsewhere": (len(stays.user), 1.3 * places, 1 + sum(FOR_A_NEW_PLACE)),
        "second": (len(people) * repeats, 1, 1 + sum(FOR_A_SECOND_PLACE)),
        "anchor": (further_anchors * repeats, further_anchors, 1 + sum(FOR_AN_ANCHOR)),
    }[name]
    wanted = _MOST_ROWS.get(name, most)
    shares = min(_MOST_ROWS_OF_STAYING / slots, 1.0), min(wanted / max(likely, 1), 1.0)
    rows = min(most, 2 * wanted) + (name == "leaving") * min(slots, 2 * _MOST_ROWS_OF_STAYING)
    return shares, new_tape(len(people), CHOICES[name], rows, rows * options)


def _hide_some_areas(examples: Examples, inputs: Inputs, random: np.random.Generator) -> None:
    is_hidden = random.random(len(examples.rows)) < _SHARE_WITHOUT_AREAS
    hidden = np.flatnonzero(np.repeat(is_hidden, examples.rows["options"]))
    examples.options[np.ix_(hidden, np.flatnonzero(np.isin(inputs.option, AREA_INPUTS)))] = 0
