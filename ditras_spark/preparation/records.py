"""From rows of any table to visits, each with the reason why it cannot be used, if there is one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.units import parse_metres
from ditras_spark.core.arrays import Integers, Mask
from ditras_spark.core.users import Batches
from ditras_spark.inputs import reasons
from ditras_spark.inputs.ids import Ids
from ditras_spark.inputs.positions import PlaceColumns, are_possible, positions
from ditras_spark.inputs.tessellations import Tessellation
from ditras_spark.preparation.accounting import BadRows, Outcome
from ditras_spark.preparation.columns import Party, Roles
from ditras_spark.preparation.local_times import Times, start_and_end
from ditras_spark.preparation.options import PrepareOptions, clipped, is_outside
from ditras_spark.preparation.trips import UNNUMBERED
from ditras_spark.preparation.visits import Visits, enlarged
from ditras_spark.readers import cells
from ditras_spark.readers.table import FILE, MALFORMED, USER_IN_PATH, InputTable

_SHOWN_CHARACTERS = 200


class _Reasons:
    """Each row keeps the first reason that it is given."""

    def __init__(self, rows: int) -> None:
        self.codes = np.zeros(rows, np.int8)

    def give(self, applies: Mask, reason: str) -> None:
        if applies.any():
            self.codes[applies & (self.codes == reasons.NONE)] = reasons.CODES[reason]

    def give_for_misses(self, places: Integers) -> None:
        is_new = (places < 0) & (self.codes == reasons.NONE)
        self.codes[is_new] = -places[is_new]


@dataclass(frozen=True, eq=False)
class RecordParser:
    """A call with two parties gives two visits."""

    roles: Roles
    territory: Tessellation
    options: PrepareOptions
    user_type: pa.DataType
    is_text: bool
    file_names: Sequence[str]

    @classmethod
    def of(
        cls, records: InputTable, roles: Roles, territory: Tessellation, options: PrepareOptions
    ) -> "RecordParser":
        kinds = [[*map(records.type_of, party.user)] for party in roles.parties]
        user_type = pa.int64() if all(kind == [pa.int64()] for kind in kinds) else pa.string()
        file_names = [path.uri for path in records.paths]
        return cls(roles, territory, options, user_type, records.is_text, file_names)

    @property
    def fields(self) -> list[str]:
        """Those that later steps need. Of fixes, only the stops get a place."""
        options = self.options
        is_trips = options.source == "trips"
        has_end = self.roles.times.has_end or is_trips
        has_position = self._holds_fixes and self.roles.axes is not None
        needs_instants = options.ping_pong or options.drop_duplicates
        needed = {
            "wall_s": True,
            "instant_s": has_end or self._holds_fixes or needs_instants,
            "end_wall_s": has_end,
            "end_instant_s": is_trips,
            "end_place": is_trips,
            "order": self.roles.order or self.roles.trip_id,
            **dict.fromkeys(self.roles.vocabularies, True),
            "first": has_position,
            "second": has_position,
            "place": not has_position,
            "reason": options.max_accuracy,
        }
        return [name for name, is_needed in needed.items() if is_needed]

    @property
    def _holds_fixes(self) -> bool:
        return self.options.source in ("vehicle", "gps")

    def outcomes(self, batches: Batches) -> Iterator[Outcome]:
        for batch in enlarged(batches):
            start, end = start_and_end(batch, self.roles.times, self.options)
            yield from (self._outcome(batch, party, start, end) for party in self.roles.parties)

    def _outcome(self, batch: pa.RecordBatch, party: Party, start: Times, end: Times) -> Outcome:
        found = _Reasons(len(batch))
        self._judge_times(batch, start, end, found)
        users = Ids.of(batch, party.user, may_say_blank=self.is_text)
        ends = {"place": party.place}
        if self.roles.destination:
            ends["end_place"] = self.roles.destination
        ids = {name: Ids.of(batch, one.names) for name, one in ends.items() if one.axes is None}
        lacks_user = cells.mask(users.values.is_null())
        if party != self.roles.parties[0]:
            found.give(lacks_user | cells.is_blank(ids["place"].values), reasons.NO_CALLEE)
        found.give(lacks_user, reasons.NO_USER)
        for some in (users, *ids.values()):
            found.give(some.have_lost_digits, reasons.LOST_DIGITS)
        for some in (users, *ids.values()):
            found.give(some.are_garbled, reasons.UNDECODABLE)
        if end is not start:
            found.give(end.instant_s < start.instant_s, reasons.BACKWARDS)
        columns = self._seconds(start, end)
        for name, place in ends.items():
            columns |= self._place(batch, name, place, ids.get(name), columns["wall_s"], found)
        if order := self.roles.order or self.roles.trip_id:
            numbers = cells.floats(batch[order])
            is_number = (numbers >= 0) & (numbers < cells.EXACT_DOUBLES)
            columns["order"] = np.where(is_number, numbers, UNNUMBERED).astype(np.int64)
        for noun, vocabulary in self.roles.vocabularies.items():
            columns[noun] = vocabulary.codes(batch[vocabulary.column])
        encoded = users.values.cast(self.user_type).dictionary_encode(null_encoding="encode")
        columns |= {"user": encoded.indices.to_numpy(), "reason": found.codes}
        visits = Visits(encoded.dictionary, pd.DataFrame(columns, copy=False))
        return Outcome(visits, partial(self._examples, batch, visits, [*ids.values()]))

    def _judge_times(
        self, batch: pa.RecordBatch, start: Times, end: Times, found: _Reasons
    ) -> None:
        if MALFORMED in batch.schema.names:
            found.give(cells.floats(batch[MALFORMED]) > 0, reasons.MALFORMED)
        found.give(np.isnan(start.wall_s) | np.isnan(end.wall_s), reasons.NO_TIME)
        no_zone = reasons.NO_OFFSET if self.roles.times.offsets else reasons.NO_ZONE
        found.give(start.lacks_zone | end.lacks_zone, no_zone)
        found.give(is_outside(start.wall_s, end.wall_s, self.options), reasons.OUTSIDE_WINDOW)

    def _seconds(self, start: Times, end: Times) -> dict[str, Any]:
        seconds = {
            "wall_s": start.wall_s,
            "instant_s": start.instant_s,
            "end_wall_s": end.wall_s,
            "end_instant_s": end.instant_s,
        }
        if end is not start:
            seconds |= {n: clipped(seconds[n], self.options) for n in ("wall_s", "end_wall_s")}
        with np.errstate(invalid="ignore"):  # a row with no time is dropped, whatever it gets
            return {name: s.astype(np.int64) for name, s in seconds.items() if name in self.fields}

    def _place(
        self,
        batch: pa.RecordBatch,
        name: str,
        place: PlaceColumns,
        ids: Ids | None,
        wall_s: Integers,
        found: _Reasons,
    ) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        if ids is not None:
            found.give(cells.mask(ids.values.is_null()), reasons.NO_LOCATION)
            self._judge_accuracy(batch, found)
            columns[name] = self.territory.places_of_ids(ids.values, wall_s)
        elif place.axes:
            first, second = positions(batch, place)
            found.give(~are_possible(first, second, place.axes), reasons.BAD_COORDINATES)
            self._judge_accuracy(batch, found)
            columns = {"first": first, "second": second} if name == "place" else {}
            if not self._holds_fixes:
                columns[name] = self.territory.places_at(first, second, found.codes == reasons.NONE)
        if not self._holds_fixes:
            found.give_for_misses(columns[name])
        return columns

    def _judge_accuracy(self, batch: pa.RecordBatch, found: _Reasons) -> None:
        """Phones report a negative accuracy for a fix that is not valid."""
        if self.roles.accuracy and self.options.max_accuracy:
            accuracy_m = cells.floats(batch[self.roles.accuracy])
            most_m = parse_metres(self.options.max_accuracy)
            found.give((accuracy_m < 0) | (accuracy_m > most_m), reasons.INACCURATE)

    def _examples(
        self, batch: pa.RecordBatch, visits: Visits, ids: Sequence[Ids], chosen: Integers
    ) -> BadRows:
        rows = batch.take(chosen)
        shown = {}
        if FILE in rows.schema.names:
            shown["file"] = cells.per_distinct(rows[FILE], self.file_names.__getitem__)
        for name in self.roles.names:
            shown["user in path" if name == USER_IN_PATH else name] = _shown(rows[name])
        if ids:
            return BadRows(shown, [end.values.take(chosen) for end in ids])
        return BadRows(shown, [visits.rows[n].to_numpy()[chosen] for n in ("first", "second")])


def _shown(values: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(cells.as_text(values), 0, _SHOWN_CHARACTERS)
