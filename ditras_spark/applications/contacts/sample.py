"""A sample of each user's contacts, at a cost that does not grow with the contacts left out.

A user's n contacts are numbered stay by stay and cut into k runs of nearly equal length. One is
drawn from each run, and weighs as much as its run is long.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.contacts.sweep import Sweep, swept
from ditras_spark.core.arrays import Integers, chunks, expanded
from ditras_spark.core.compiled import kernel
from ditras_spark.core.users import id_hashes, numbered_users
from ditras_spark.engines.interface import Table
from ditras_spark.engines.operations import Columns, columns_of, map_groups
from ditras_spark.engines.spark_hashes import hashed_further, seed_salt

# Of the draws that fall into a stay: their numbers among its contacts, and their weights.
_DRAWS = dict.fromkeys(("numbers", "weights"), pa.list_(pa.int64()))


def with_draws(stays: Table, per_person: int, seed: int) -> Table:
    """The same stays, with the columns that `drawn_meetings` needs."""

    def with_contacts(sweep: Sweep) -> Iterator[Columns]:
        yield columns_of(sweep.stays) | {"contacts": sweep.earlier + sweep.later}

    counted = swept(stays, with_contacts, stays.schema.append(pa.field("contacts", pa.int64())))
    return map_groups(
        counted.grouped(),
        ["user_id", "start_slot"],
        lambda users: _draws(users, per_person, seed),
        pa.schema([*stays.schema, *_DRAWS.items()]),
    )


def _draws(stays: pa.RecordBatch, per_person: int, seed: int) -> Iterator[Columns]:
    """Of whole users. Contacts are numbered on from one user to the next."""
    ids, user = numbered_users(pa.chunked_array([stays["user_id"]]))
    hashes = id_hashes(ids, seed_salt(seed))
    first_stay = np.searchsorted(user, np.arange(len(ids) + 1))
    first_contact = np.append(0, stays["contacts"].to_numpy().cumsum())
    total = np.diff(first_contact[first_stay])
    runs = np.minimum(total, per_person)
    for part in chunks(runs):
        owner, run = expanded(runs[part])
        owner = owner + part.start
        begin = run * total[owner] // runs[owner]
        weight = (run + 1) * total[owner] // runs[owner] - begin
        own_number = begin + hashed_further(hashes[owner], run) % weight
        contact = first_contact[first_stay[owner]] + own_number
        stay = np.searchsorted(first_contact, contact, "right") - 1
        rows = slice(first_stay[part.start], first_stay[part.stop])
        offsets = np.searchsorted(stay, np.arange(rows.start, rows.stop + 1)).astype(np.int32)
        yield columns_of(stays[rows]) | {
            "numbers": pa.ListArray.from_arrays(offsets, contact - first_contact[stay]),
            "weights": pa.ListArray.from_arrays(offsets, weight),
        }


def drawn_meetings(sweep: Sweep) -> Iterator[Columns]:
    numbers = sweep.stays["numbers"]
    own = pc.list_parent_indices(numbers).to_numpy().astype(np.int64)
    others = numbers.flatten().to_numpy().copy()
    leaving = np.argsort(sweep.ends, kind="stable")
    room = np.empty((2, len(leaving)), np.int64)
    _find_others(sweep.starts, sweep.ends, leaving, own, others, room)
    weights = sweep.stays["weights"].flatten()
    for part in chunks(np.ones_like(own)):
        yield sweep.meetings(own[part], others[part]) | {"weight": weights[part]}


@kernel
def _find_others(
    starts: Integers,
    ends: Integers,
    leaving: Integers,
    own: Integers,
    numbers: Integers,
    room: Integers,
) -> None:
    """Replaces each of `numbers`, a contact of the row in `own`, by the row of the other stay."""
    present, place_of = room[0], room[1]
    size = gone = draw = 0
    for stay in range(len(starts)):
        while ends[leaving[gone]] <= starts[stay]:
            size -= 1
            freed = place_of[leaving[gone]]
            present[freed], place_of[present[size]] = present[size], freed
            gone += 1
        while draw < len(own) and own[draw] == stay:
            number = numbers[draw]
            numbers[draw] = present[number] if number < size else stay + 1 + number - size
            draw += 1
        present[size], place_of[stay] = stay, size
        size += 1
