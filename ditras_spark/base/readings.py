"""How each of a user's tables was read: one line for the user, and an entry in the manifest."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ditras_spark.base.logs import log

KEY = "readings"
# In a manifest: columns that could have been the id of locations whose rows were numbered.
UNUSED_IDS = "unused_location_ids"

Reading = dict[str, Any]

_MOST_SHOWN_COLUMNS = 20

_recorded: ContextVar[list[Reading]] = ContextVar("readings")


@dataclass(frozen=True, eq=False)
class IdColumn:
    """Where a list got its ids, for when another table refers to them.

    Attributes:
        flag: that names the column, with NAME in its place.
        name: None if the rows were numbered.
        is_documented: whether the name is our own for it.
        candidates: the values of that column and of any other that could be it. There are none if
            the user has chosen.
    """

    source: str = ""
    flag: str = ""
    name: str | None = None
    is_documented: bool = False
    candidates: Mapping[str, pa.Array] = field(default_factory=dict)


def announce_reading(
    source: str,
    names: Sequence[str],
    roles: Mapping[str, Sequence[str] | str | None],
    totals: Mapping[str, float],
) -> Reading:
    """`roles` says which of the table's `names` were taken for what. `totals` go by their nouns."""
    columns = {
        role: [taken] if isinstance(taken, str) else list(taken)
        for role, taken in roles.items()
        if taken
    }
    used = {name for taken in columns.values() for name in taken}
    left = [name for name in names if name not in used]
    rounded = {noun: round(total) for noun, total in totals.items()}
    reading = {"source": source, "columns": columns, "totals": rounded, "left": left}
    parts = [
        ", ".join(f"{role}={_listed(taken, '+')}" for role, taken in columns.items()),
        ", ".join(f"{noun}: {total:,}" for noun, total in rounded.items()),
        f"not used: {_listed(left, ', ') or 'none'}",
    ]
    fields = {"event": "table_read", **reading}
    log.info("Read %s: %s.", source, "; ".join(filter(None, parts)), extra={"fields": fields})
    _recorded.get([]).append(reading)
    return reading


def _listed(names: Sequence[str], joiner: str) -> str:
    more = len(names) - _MOST_SHOWN_COLUMNS
    shown = joiner.join(names[:_MOST_SHOWN_COLUMNS])
    return f"{shown} and {more} more" if more > 0 else shown


@contextmanager
def recorded_readings() -> Iterator[list[Reading]]:
    """Collects those of the block, unless an inner block does."""
    readings: list[Reading] = []
    token = _recorded.set(readings)
    try:
        yield readings
    finally:
        _recorded.reset(token)


def for_sharing(reading: Reading) -> Reading:
    """The totals depend on the users, and so may which columns were left."""
    return {key: reading[key] for key in ("source", "columns")}
