"""Ids, numbers and categories, in the types that their whole columns show.

One pass counts the kinds of cell in each column, on any engine. The types follow from those counts.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.base.settings import Bounds, Declarations
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.users import Batches
from ditras_spark.inputs.checks import Breach, are_respelled, warn_of_respelling
from ditras_spark.inputs.ids import Ids, are_integers, check_digits, lost_digits, plain_id
from ditras_spark.readers import cells
from ditras_spark.readers.table import MALFORMED, InputTable
from ditras_spark.readers.text_form import REPLACEMENT_CHARACTER

# In a column of categories these are values, and no blanks.
_CATEGORIES = ("None", "-")
_OTHER_MARK = {".": ",", ",": "."}
# With a larger share of words, a column of numbers is one of categories.
_MOST_STRAY_SHARE = 0.1
_SHOWN_CHARACTERS = 80
# Such as a postcode: with leading zeros, or too long for a number to hold.
_CODE = r"^(0\d+|\d{19,})$"
_BOOLEAN = "(?i)^(true|false)$"
_TOTAL = r"(?i)^((grand )?totals?|sum):?$"
_FINDINGS = pa.schema(
    {"column": pa.string(), "kind": pa.string(), "cells": pa.int64(), "example": pa.string()}
)


class _Finding(NamedTuple):
    cells: int
    example: str


# Of one column, by kind of cell. A kind that it lacks has no entry.
_Findings = Mapping[str, _Finding]


@dataclass(frozen=True)
class Wanted:
    """Columns, by what they should hold.

    Attributes:
        user: an id that no row may lack.
        counts: numbers of people, in which 14.250 is more likely thousands than decimals.
        attributes: numbers or categories, whichever they turn out to be.
        declared: attributes that are read by their declared values alone, cell by cell.
        possible: the range of some attributes, outside which a number is a code for a blank.
    """

    user: str | None = None
    ids: Sequence[str] = ()
    numbers: Sequence[str] = ()
    counts: Sequence[str] = ()
    attributes: Sequence[str] = ()
    declared: Declarations = field(default_factory=dict)
    possible: Mapping[str, Bounds] = field(default_factory=dict)

    @property
    def all_ids(self) -> list[str]:
        return [*filter(None, [self.user]), *self.ids]

    @property
    def values(self) -> list[str]:
        return [*dict.fromkeys([*self.numbers, *self.counts, *self.attributes, *self.declared])]


@dataclass(frozen=True)
class TypedColumns:
    """Reads the cells of any batch of the table. `types` are those of its ids and attributes."""

    rows: int
    types: Mapping[str, pa.DataType]
    decimal_marks: Mapping[str, str | None]
    wanted: Wanted
    is_text: bool

    def ids(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        return Ids.of(batch, [name], may_say_blank=self.is_text).values.cast(self.types[name])

    def numbers(self, batch: pa.RecordBatch, name: str) -> Floats:
        """NaN for what is no number."""
        return cells.floats(batch[name], self.decimal_marks[name])

    def attribute(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        if name in self.wanted.declared:
            return _as_declared(batch[name], self.wanted.declared[name])
        values = self._in_its_type(batch, name)
        if name in self.wanted.possible:
            return pc.if_else(_are_outside(values, self.wanted.possible[name]), None, values)
        return values

    def _in_its_type(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        kind = self.types[name]
        if batch[name].type == pa.int64():
            return batch[name]
        encoded = batch[name].dictionary_encode()
        if kind == pa.float64():
            numbers = cells.floats(encoded.dictionary, self.decimal_marks[name])
            return pa.array(numbers, from_pandas=True).take(encoded.indices)
        text = cells.filled_text(encoded.dictionary, _CATEGORIES if kind == pa.string() else ())
        is_boolean = cells.matches(text, _BOOLEAN)
        return pc.if_else(is_boolean, pc.ascii_lower(text), text).cast(kind).take(encoded.indices)


def typed_columns(table: InputTable, wanted: Wanted, usual_mark: str | None = None) -> TypedColumns:
    """Refuses malformed rows, unusable ids, stray words and numbers that could mean two things.

    Args:
        usual_mark: the decimal mark that the table's other columns show.
    """
    source = table.source
    found = _survey(table, wanted)
    _check_rows(found, wanted, source)
    types = {name: _id_type(found[name], table, name) for name in wanted.all_ids}
    types |= {name: _attribute_type(found[name], table, name) for name in wanted.attributes}
    for name, declared in wanted.declared.items():
        types[name] = _declared_type(found[name], source, name, declared)
    numeric = [name for name in wanted.attributes if types[name] != pa.string()]
    numeric += [*wanted.numbers, *wanted.counts]
    proven = {mark for name in numeric for mark in _proven_marks(found[name])}
    usual_mark = usual_mark or (proven.pop() if len(proven) == 1 else None)
    marks = {
        name: _decimal_mark(found[name], usual_mark, name in wanted.counts, f"{source} ({name})")
        for name in numeric
    }
    rows = found[""]["row"].cells if found[""] else 0
    # Fractions of a count are some measure made from it, which may well be negative.
    possible = {
        name: bounds
        for name, bounds in wanted.possible.items()
        if types[name] == pa.int64() or (types[name] == pa.float64() and bounds.highest < np.inf)
    }
    for name, bounds in possible.items():
        if codes := found[name].get("impossible"):
            fault = f"values of {name} cannot be, such as {codes.example}"
            stops = codes.cells > rows / 2 and bounds.highest < np.inf
            cure = "If the column means something else, give it another name."
            cure = cure if stops else f"They count as unknown. {cure}"
            Breach(source, codes.cells, rows, fault).report(cure, stops=stops)
    return TypedColumns(rows, types, marks, replace(wanted, possible=possible), table.is_text)


def _are_outside(values: pa.Array, bounds: Bounds) -> Mask:
    numbers = cells.floats(values)
    return (numbers < bounds.lowest) | (numbers > bounds.highest)


def _proven_marks(found: _Findings) -> list[str]:
    return [mark for mark in _OTHER_MARK if f"proves {mark}" in found]


def _decimal_mark(found: _Findings, usual: str | None, is_count: bool, column: str) -> str | None:
    """None where no cell depends on it. Only cells such as 14.250 and 14,250 do."""
    proven = _proven_marks(found)
    unclear = [mark for mark in _OTHER_MARK if f"unclear {mark}" in found]
    if not unclear:
        return None
    if len(proven) == 1:
        return proven[0]
    mark = unclear[0]
    if not proven and usual and not (is_count and usual in unclear):
        return usual
    # Whatever writes decimals with zeros at their end would write them for 870 too.
    looks_grouped = "ends in zero" in found and "whole" in found
    if not proven and len(unclear) == 1:
        if is_count and looks_grouped:
            return _OTHER_MARK[mark]
        if mark == "." and not (is_count or looks_grouped):
            return mark
    typed = found[f"unclear {mark}"].example
    decimal = float(typed.replace(",", "."))
    raise DataError(
        f"{column}: the mark in {typed!r} could stand for decimals or thousands, so it is "
        f"{decimal:g} or {round(1000 * decimal)}. Save the column without marks for thousands, and "
        f"any decimals with a point and not three places, as {decimal:.4f}."
    )


def _as_declared(values: pa.Array, declared: Bounds | list[str]) -> pa.Array:
    """A cell that is none of the declared values is blank."""
    if isinstance(declared, Bounds):
        numbers = cells.floats(values)
        if declared.are_whole and values.type == pa.string():  # 1.250 is 1250, if that is allowed
            largest = np.maximum(*(np.abs(cells.floats(values, mark)) for mark in _OTHER_MARK))
            grouped = np.copysign(largest, numbers)
            is_allowed = (grouped >= declared.lowest) & (grouped <= declared.highest)
            numbers = np.where(is_allowed, grouped, numbers)
        is_word = np.isinf(numbers) & (values.type == pa.string())
        return pa.array(numbers, mask=is_word | np.isnan(numbers))
    categories = pa.array(declared)
    text = cells.trimmed_text(values)
    by_meaning = pc.index_in(_meanings(text), _meanings(categories))
    return categories.take(pc.coalesce(pc.index_in(text, categories), by_meaning))


def _meanings(text: pa.Array) -> pa.Array:
    """The same for `02`, `2` and `2.0`, and for `F` and `f`."""
    numbers = pa.array(cells.floats(text), from_pandas=True).cast(pa.string())
    return pc.coalesce(numbers, cells.per_distinct(text, str.casefold))


def _check_rows(found: Mapping[str, _Findings], wanted: Wanted, source: str) -> None:
    if bad := found[MALFORMED].get("row"):
        raise DataError(
            f"{source}: the row that begins {bad.example!r} has more cells than the header has "
            "names. Put quotes around values that hold the separator."
        )
    for name in (*wanted.all_ids, *wanted.values):
        if bad := found[name].get("garbled"):
            raise DataError(f"{source}: {bad.example!r} cannot be decoded. Save the file as UTF-8.")
    if wanted.user is None:
        return
    of_user = found[wanted.user]
    if bad := of_user.get("row"):
        raise DataError(
            f"{source}: the row {bad.example!r} has no {wanted.user}. Give each person an id, "
            "or remove the row."
        )
    if "total" in of_user and of_user["total"].cells == of_user["text"].cells:
        raise DataError(f"{source} has a row of sums, {of_user['total'].example!r}. Remove it.")


def _id_type(found: _Findings, table: InputTable, name: str) -> pa.DataType:
    """As `prepare` decides it."""
    source = f"{table.source} ({name})"
    if bad := found.get("rounded"):
        raise lost_digits(source, repr(bad.example))
    if table.type_of(name) == pa.int64():
        return pa.int64()
    if table.type_of(name) != pa.binary():
        check_digits(map(plain_id, table.sample(name)), source)
    return pa.int64() if name in table.untyped and "text" not in found else pa.string()


def _declared_type(
    found: _Findings, source: str, name: str, declared: Bounds | list[str]
) -> pa.DataType:
    if not isinstance(declared, Bounds):
        return pa.string()
    if words := found.get("word"):
        if "number" not in found:
            raise DataError(f"{source} has text in {name!r}. Declare its categories.")
        log.warning(
            f"{source}: {words.cells:,} of the cells of {name} hold no number, such as "
            f"{words.example!r}, and count as blank. Write a number there."
        )
    return pa.float64()


def _attribute_type(found: _Findings, table: InputTable, name: str) -> pa.DataType:
    kind = table.type_of(name)
    if bad := found.get("infinite"):
        raise DataError(
            f"{table.source}: {name} holds {bad.example}. Give a number, or leave the cell blank."
        )
    if kind == pa.int64():
        return kind
    if pa.types.is_floating(kind):
        return pa.float64()
    numbers = found.get("number")
    words = found.get("word")
    if bad := found.get("respelled"):
        warn_of_respelling(table.source, name, bad.example)
    if numbers is None or "code" in found:
        return pa.string()
    if words is None:
        return pa.float64() if "decimal" in found else pa.int64()
    cause = (
        f"{table.source}: {name} holds numbers, but {words.cells:,} of its "
        f"{words.cells + numbers.cells:,} values {'are' if words.cells > 1 else 'is'} not, such "
        f"as {words.example!r}."
    )
    is_alone = words.cells == 1 and numbers.cells > 2
    if is_alone or words.cells <= _MOST_STRAY_SHARE * (words.cells + numbers.cells):
        raise DataError(f"{cause} Write a number there, or leave the cell blank.")
    if words.cells < numbers.cells:
        log.warning("%s So each value counts as a category.", cause)
    return pa.string()


def _survey(table: InputTable, wanted: Wanted) -> dict[str, dict[str, _Finding]]:
    """By column. That with no name counts the rows."""
    names = [*wanted.all_ids, *wanted.values, *{MALFORMED}.intersection(table.schema.names)]
    found: dict[str, dict[str, _Finding]] = defaultdict(dict)
    if names:
        tally = partial(_tally, wanted=wanted, is_text=table.is_text)
        parts = table.read([*dict.fromkeys(names)]).map(tally, _FINDINGS).collected()
        for row in _summed(parts).to_pylist():
            found[row["column"]][row["kind"]] = _Finding(row["cells"], row["example"])
    return found


def _tally(batches: Batches, wanted: Wanted, is_text: bool) -> Batches:
    rows = [row for batch in filter(len, batches) for row in _findings(batch, wanted, is_text)]
    yield from _summed(pa.Table.from_pylist(rows, _FINDINGS)).to_batches()


def _summed(findings: pa.Table) -> pa.Table:
    """The least example stands for all, so that a message does not depend on partitions."""
    groups = findings.group_by(["column", "kind"], use_threads=False)
    totals = groups.aggregate([("cells", "sum"), ("example", "min")])
    names = ["column", "kind", "cells_sum", "example_min"]
    return totals.select(names).rename_columns(_FINDINGS.names)


def _findings(batch: pa.RecordBatch, wanted: Wanted, is_text: bool) -> Iterator[dict[str, object]]:
    yield {"column": "", "kind": "row", "cells": len(batch), "example": ""}
    if MALFORMED in batch.schema.names:
        yield from _rows_found(MALFORMED, batch.filter(cells.floats(batch[MALFORMED]) > 0))
    for name in wanted.all_ids:
        ids = Ids.of(batch, [name], may_say_blank=is_text)
        is_missing = cells.mask(ids.values.is_null())
        if name == wanted.user:
            yield from _rows_found(name, batch.filter(is_missing))
        if ids.values.type == pa.string():
            kinds = {
                "rounded": ids.have_lost_digits,
                "garbled": ids.are_garbled,
                "total": cells.matches(ids.values, _TOTAL),
                "text": ~are_integers(ids.values) & ~is_missing,
            }
            yield from _cells_found(name, ids.values, kinds)
    for name in wanted.values:
        values = batch[name]
        if bounds := wanted.possible.get(name):
            yield from _cells_found(name, values, {"impossible": _are_outside(values, bounds)})
        if pa.types.is_floating(values.type):
            yield from _cells_found(name, values, {"infinite": np.isinf(cells.floats(values))})
        elif values.type == pa.string():
            distinct, counts = pc.value_counts(values).flatten()
            text = cells.filled_text(distinct)
            yield from _cells_found(name, text, _kinds_of_values(text), counts.to_numpy())


def _kinds_of_values(typed: pa.Array) -> dict[str, Mask]:
    text = cells.with_plain_minus(typed)
    is_number = np.isfinite(cells.floats(text))
    is_whole = are_integers(typed)
    kinds = {
        "number": is_number,
        "word": ~is_number & cells.mask(text.is_valid()),
        "code": cells.matches(text, _CODE),
        "garbled": cells.matches(text, REPLACEMENT_CHARACTER),
        "whole": is_whole,
        "respelled": are_respelled(
            cells.without(typed, is_number | cells.matches(typed, _BOOLEAN))
        ),
        "decimal": is_number & ~is_whole,
    }
    marked = cells.without(text, ~kinds["decimal"])
    for mark, other in _OTHER_MARK.items():
        unclear = rf"^[+-]?[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}$"
        kinds[f"unclear {mark}"] = cells.matches(marked, unclear)
        has_decimals = cells.matches(marked, rf"^[^{mark}]*[{mark}][^.,]*$")
        has_groups = cells.matches(marked, rf"[{other}].*[{other}]")
        kinds[f"proves {mark}"] = (has_decimals | has_groups) & ~kinds[f"unclear {mark}"]
    kinds["ends in zero"] = (kinds["unclear ."] | kinds["unclear ,"]) & cells.matches(marked, "0$")
    return kinds


def _cells_found(
    name: str, values: pa.Array, kinds: Mapping[str, Mask], rows: Integers | None = None
) -> Iterator[dict[str, object]]:
    """Each of the `values` stands for so many `rows`, or else for one."""
    for kind, mask in kinds.items():
        if mask.any():
            example = str(pc.min(values.filter(mask)).as_py())[:_SHOWN_CHARACTERS]
            count = mask.sum() if rows is None else rows[mask].sum()
            yield {"column": name, "kind": kind, "cells": int(count), "example": example}


def _rows_found(name: str, rows: pa.RecordBatch) -> Iterator[dict[str, object]]:
    if len(rows):
        texts = [cells.as_text(rows[n]).fill_null("") for n in rows.schema.names if n != MALFORMED]
        lines = pc.binary_join_element_wise(*texts, ",")
        yield from _cells_found(name, lines, {"row": np.ones(len(rows), bool)})
