"""A survey's own words for purposes and modes, and which purposes mean work or school."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.base.settings import flag_of, suggestion
from ditras_spark.core.arrays import Integers
from ditras_spark.core.trips import NO_WORD
from ditras_spark.inputs.ids import plain_ids
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.readers import cells
from ditras_spark.readers.header import NO_COLUMN, as_argument, words_of
from ditras_spark.readers.table import InputTable

_MOST_WORDS = 200
_USUAL_WORDS = {
    "work": {"work", "workplace", "commute", "commuting", "trabajo", "travail", "arbeit", "lavoro"},
    "school": {"school", "education", "study", "university", "college", "estudio", "schule"},
}
# Beside one of these, "work" or "school" is not one's own usual place.
_OF_ANOTHER_PLACE = {"related", "business", "escort", "drop", "pick", "home", "from", "non", "not"}


def _as_words(values: pa.Array) -> pa.Array:
    return plain_ids(cells.filled_text(values))


@dataclass(frozen=True)
class Vocabulary:
    """Spellings that differ only in letter case are one word, written as the commonest of them."""

    column: str
    words: tuple[str, ...]

    @classmethod
    def of(cls, records: InputTable, column: str, flag: str) -> Self:
        spellings = records.value_counts(column, _MOST_WORDS + 1, _as_words)
        spellings = Counter({word: rows for word, rows in spellings.items() if word is not None})
        if not 0 < len(spellings) <= _MOST_WORDS:
            found = f"has over {_MOST_WORDS} different values" if spellings else "is empty"
            raise DataError(
                f"{records.source}: {column!r} {found}. Give {flag} a column of a few words or "
                f"codes. {records.header.listing()}"
            )
        by_use = sorted(spellings, key=lambda word: (spellings[word], word))
        commonest = dict(zip(pc.utf8_lower(by_use).to_pylist(), by_use, strict=True))
        return cls(column, tuple(sorted(commonest.values())))

    def codes(self, values: pa.Array) -> Integers:
        """Each one's place among the words, or `NO_WORD`."""
        found = pc.index_in(pc.utf8_lower(_as_words(values)), pc.utf8_lower(self.words))
        return found.fill_null(NO_WORD).to_numpy().astype(np.int64)


def vocabularies_of(records: InputTable, options: PrepareOptions) -> dict[str, Vocabulary]:
    """Under "purpose" and "mode", for those that the options name."""
    found = {}
    for noun, stated in (("purpose", options.purpose_col), ("mode", options.mode_col)):
        flag = f"--{noun}-col"
        if stated and stated != NO_COLUMN:
            found[noun] = Vocabulary.of(records, records.header.named(stated, flag), flag)
        elif not stated and (name := records.header.matching(noun)):
            log.info("To keep the trips' %ss, add %s %s.", noun, flag, as_argument(name))
    return found


def purposes_by_kind(
    purposes: Vocabulary | None, options: PrepareOptions, source: str
) -> dict[str, list[str]]:
    """The words for going to "work" and to "school"."""
    if purposes is None:
        return {kind: [] for kind in _USUAL_WORDS}
    stated = {"work": options.work_purposes, "school": options.school_purposes}
    found = {kind: _named(purposes, names, kind, source) for kind, names in stated.items() if names}
    taken = [word for words in found.values() for word in words]
    if len(taken) > len(set(taken)):
        raise DataError("--work-purposes and --school-purposes name the same word. Choose one.")
    for kind in [kind for kind in _USUAL_WORDS if kind not in found]:
        found[kind] = [word for word in purposes.words if word not in taken and _means(word, kind)]
        taken += found[kind]
    if not found["work"] and not stated["work"]:
        log.warning(
            "%s: no word of %r is known to mean work. Name those for one's own workplace with "
            "--work-purposes, and any for school with --school-purposes. It has %s.",
            *(source, purposes.column, ", ".join(purposes.words[:20])),
        )
    return {kind: found[kind] for kind in _USUAL_WORDS}


def _means(word: str, kind: str) -> bool:
    parts = words_of(word)
    return bool(parts & _USUAL_WORDS[kind]) and not parts & _OF_ANOTHER_PLACE


def _named(purposes: Vocabulary, names: str, kind: str, source: str) -> list[str]:
    """A word may have a comma itself."""
    if names == NO_COLUMN:
        return []
    is_one = purposes.codes(pa.array([names]))[0] != NO_WORD
    wanted = [names] if is_one else names.split(",")
    codes = purposes.codes(pa.array(wanted)).tolist()
    if NO_WORD in codes:
        unknown = wanted[codes.index(NO_WORD)]
        hint = suggestion(unknown, purposes.words) or f" It has {', '.join(purposes.words[:20])}."
        raise DataError(
            f"{flag_of(f'{kind}_purposes')} names {unknown!r}, which {purposes.column!r} of "
            f"{source} lacks.{hint}"
        )
    return [purposes.words[code] for code in dict.fromkeys(codes)]
