"""Columns of letters, N or S and E or W, that give coordinates their signs."""

import re
from collections.abc import Callable, Iterable, Sequence

from ditras_spark.ingest.parse.positions import HEMISPHERES
from ditras_spark.ingest.sniff.columns import Header, plain_name

# For latitude and for longitude.
_NAMES = (
    re.compile(r"hemi|latitude|^lat|lat$|^(ns|sn)|(ns|sn|south)$"),
    re.compile(r"hemi|longitude|^(lon|lng)|(lon|lng)$|^(ew|we)|(ew|we|west)$"),
)


def hemisphere_columns(
    header: Header, coordinates: Sequence[str], sample: Callable[[str], Iterable[str]]
) -> tuple[str | None, ...]:
    """For the columns of latitude and longitude.

    One is known by its values, and by its name or by both standing right after their coordinates.
    Values alone would not do: S and N are also sí and no.
    """

    def holds_letters(name: str, axis: int) -> bool:
        words = [value.upper() for value in sample(name)]
        return sum(word in HEMISPHERES[axis] for word in words) > len(words) / 2

    others = [name for name in header.names if name not in coordinates]
    following = dict(zip(header.names, header.names[1:], strict=False))
    beside = [following.get(name) for name in coordinates]
    if all(name in others and holds_letters(name, axis) for axis, name in enumerate(beside)):
        return (*beside,)
    named = [[name for name in others if names.search(plain_name(name))] for names in _NAMES]
    return tuple(
        next((name for name in some if holds_letters(name, axis)), None)
        for axis, some in enumerate(named)
    )
