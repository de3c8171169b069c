"""What became of every row: a step's counts and bad rows, beside the visits that pass on.

So the input is read once. The counts end in an aggregate, and a retried task cannot count twice.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from ditras_spark.base.units import DAY_S
from ditras_spark.core.arrays import Counts, Integers, occurrences, sparse
from ditras_spark.core.record_timing import HOUR_S
from ditras_spark.core.users import Batches
from ditras_spark.engines.table import Table, columns_of, filtered
from ditras_spark.engines.users import COUNTS, count_rows, summed
from ditras_spark.inputs import reasons
from ditras_spark.inputs.ids import are_integers
from ditras_spark.preparation.visits import CHUNKS, Packing, Visits, usable

ROWS_PER_REASON = 20
UNPLACED_BY_HOUR = "unplaced by hour"
_EXAMPLES = pa.schema({"reason": pa.int64(), "order": pa.string(), "example": pa.string()})

_SHOWN = [reasons.CODES[name] for name in (*reasons.BAD, reasons.NO_ZONE, reasons.LOST_DIGITS)]
_UNPLACED = [reasons.CODES[name] for name in reasons.UNPLACED]
_FILTERED = [reasons.CODES[name] for name in reasons.FILTERS]


@dataclass(frozen=True, eq=False)
class StepCounts:
    """What one step of `prepare` counted. All but the rows and users are of the visits it kept."""

    by_name: Mapping[str, Counts]

    @property
    def rows(self) -> Counter[str]:
        """By reason, or `USED`."""
        return self._by_reason("rows")

    @property
    def users(self) -> Counter[str]:
        """By their fate, if the step judges users."""
        return self._by_reason("users")

    @property
    def has_text_users(self) -> bool:
        """Whether some id that came as text is no plain integer."""
        return bool(self.by_name["text_users"].counts.any())

    @property
    def places(self) -> Counts:
        return self.by_name["places"]

    @property
    def times_by_day(self) -> dict[int, int]:
        days = self.by_name["days"]
        return dict(zip(days.cells.tolist(), days.counts.tolist(), strict=True))

    @property
    def first_and_last_s(self) -> tuple[int, int]:
        ends_s = self.by_name["ends_s"].cells
        return int(ends_s.min()), int(ends_s.max())

    def _by_reason(self, name: str) -> Counter[str]:
        codes, counts = self.by_name[name]
        return Counter({reasons.NAMES[code]: int(n) for code, n in zip(codes, counts, strict=True)})


@dataclass(frozen=True)
class RowAccount:
    """Rows read = rows used + rows dropped."""

    used: int
    dropped: dict[str, int]

    @classmethod
    def of(cls, steps: Sequence[StepCounts]) -> "RowAccount":
        """Each step judges the rows that the one before kept. Any that it lacks were moving."""
        rows = steps[0].rows
        for step in steps[1:]:
            fates = step.rows
            rows[reasons.MOVING] += rows.pop(reasons.USED, 0) - fates.total()
            rows += fates
        used = rows.pop(reasons.USED, 0)
        return cls(used, dict(sorted((+rows).items(), key=lambda item: (-item[1], item[0]))))

    @property
    def read(self) -> int:
        return self.used + sum(self.dropped.values())

    @property
    def bad(self) -> dict[str, int]:
        return {reason: rows for reason, rows in self.dropped.items() if reason in reasons.BAD}

    @property
    def bad_share(self) -> float:
        """Of the rows in the time window. Rows with no time are taken to spread as the rest do."""
        timeless = sum(self.dropped.get(r, 0) for r in (reasons.MALFORMED, reasons.NO_TIME))
        timed = self.read - timeless
        inside = timed - self.dropped.get(reasons.OUTSIDE_WINDOW, 0)
        others = (sum(self.bad.values()) - timeless) * timed / inside if inside else 0
        return (timeless + others) / self.read if self.read else 0.0

    def as_json(self) -> dict[str, Any]:
        share = round(self.bad_share, 6)
        return {"read": self.read, "used": self.used, "dropped": self.dropped, "bad_share": share}


class BadRows(NamedTuple):
    """The cells to show by their labels, and `where` they were taken to be: an id or a position."""

    shown: Mapping[str, pa.Array]
    where: Sequence[ArrayLike]

    def first_rows(self, reason_code: int) -> dict[str, pa.Array]:
        texts = [values.cast(pa.string()).fill_null("") for values in self.shown.values()]
        order = pc.binary_join_element_wise(*texts, "\t")
        chosen = pc.bottom_k_unstable(order, ROWS_PER_REASON)
        rows = pa.table(dict(self.shown)).take(chosen).to_pylist()
        places = zip(*(pa.array(part).take(chosen).to_pylist() for part in self.where), strict=True)
        return {
            "reason": pa.repeat(reason_code, len(chosen)),
            "order": order.take(chosen),
            "example": pa.array(map(json.dumps, zip(rows, places, strict=True)), pa.string()),
        }


class BadRow(NamedTuple):
    shown: dict[str, Any]
    where: list[Any]


def bad_rows(examples: Table, reason: str) -> list[BadRow]:
    """From a table of `_EXAMPLES`."""
    own = filtered(examples, lambda rows: pc.equal(rows["reason"], reasons.CODES[reason]))
    first = own.first(ROWS_PER_REASON, ["order", "example"])
    return [BadRow(*json.loads(example)) for example in first["example"].to_pylist()]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Visits with their reasons. `examples` describes those at the places that it is given."""

    visits: Visits
    examples: Callable[[Integers], BadRows] | None = None
    further_counts: Mapping[str, Counts] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Step:
    table: Table
    packing: Packing

    @cached_property
    def counts(self) -> StepCounts:
        return StepCounts(counts_in(self.table))

    @property
    def chunks(self) -> Table:
        return self.table.select("user_id", CHUNKS).without_nulls()

    @property
    def examples(self) -> Table:
        return self.table.select(*_EXAMPLES.names).without_nulls()


# Further counts may stand by themselves, between what a step gives.
Counted = Mapping[str, Counts]


def step_table(
    source: Table,
    judge: Callable[[Batches], Iterable[Outcome | Counted]],
    packing: Packing,
    id_type: pa.DataType,
) -> Table:
    def parts(batches: Batches) -> Iterator[pa.RecordBatch | Counted]:
        for outcome in judge(batches):
            if not isinstance(outcome, Outcome):
                yield outcome
                continue
            visits = outcome.visits
            passing = _passing(visits.rows, packing)
            yield {**_counts(visits, passing), **outcome.further_counts}
            if len(passing):
                yield pa.record_batch(packing.packed(visits.ids, passing))
            yield from map(pa.record_batch, _examples(outcome))

    schema = pa.schema([("user_id", id_type), (CHUNKS, pa.binary()), *_EXAMPLES])
    return with_counts(source, parts, schema)


def with_counts(
    source: Table, work: Callable[[Batches], Iterable[pa.RecordBatch | Counted]], schema: pa.Schema
) -> Table:
    """Each row has some of the `schema`'s columns, or those of `COUNTS`, and nulls in the rest."""
    schema = pa.schema([*schema, *COUNTS])

    def padded(batch: pa.RecordBatch) -> pa.RecordBatch:
        nulls = {field.name: pa.nulls(len(batch), field.type) for field in schema}
        return pa.RecordBatch.from_pydict(nulls | columns_of(batch), schema)

    def rows(batches: Batches) -> Batches:
        counts = []
        for part in work(batches):
            if isinstance(part, pa.RecordBatch):
                yield padded(part)
            else:
                counts.append(part)
        yield from map(padded, count_rows(counts))

    return source.map(rows, schema)


def counts_in(table: Table) -> Counted:
    """Of a table from `with_counts`."""
    return summed(table.select(*COUNTS.names).without_nulls())


def _passing(rows: pd.DataFrame, packing: Packing) -> pd.DataFrame:
    """Inaccurate fixes pass once, so that the users who have no others can be counted."""
    if "reason" not in packing.fields:
        return usable(rows)
    return rows[rows["reason"].isin([reasons.NONE, reasons.CODES[reasons.INACCURATE]])]


def _counts(visits: Visits, passing: pd.DataFrame) -> dict[str, Counts]:
    rows = visits.rows
    used = usable(passing)
    weights = rows["rows"].to_numpy() if "rows" in rows else None
    counts = {"rows": sparse(np.bincount(rows["reason"].to_numpy(), weights).astype(np.int64))}
    if np.isin(counts["rows"].cells, _UNPLACED).any():
        unplaced_s = rows["wall_s"].to_numpy()[rows["reason"].isin(_UNPLACED)]
        counts[UNPLACED_BY_HOUR] = occurrences(unplaced_s // HOUR_S)
    if "stands_for_user" in rows:
        counts["users"] = occurrences(rows["reason"][rows["stands_for_user"]].to_numpy(np.int64))
    if visits.ids.type == pa.string():
        has_text = ~are_integers(visits.ids)[passing["user"].to_numpy()]
        counts["text_users"] = sparse(np.array([has_text.sum()]))
    if "place" in rows:
        # As in the paper, relevance counts the stops of all users, also those filtered out.
        is_stops = "trips" in rows
        relevant = rows[rows["reason"].isin([reasons.NONE, *_FILTERED])] if is_stops else used
        counts["places"] = occurrences(relevant["place"].to_numpy(np.int64))
    return counts | (_time_counts(used) if len(used) else {})


def _time_counts(used: pd.DataFrame) -> dict[str, Counts]:
    times_s = start_s = end_s = used["wall_s"].to_numpy()
    if "end_wall_s" in used:
        end_s = used["end_wall_s"].to_numpy()
        times_s = np.concatenate([start_s, np.maximum(start_s, end_s - 1)])
    ends = occurrences(np.array([start_s.min(), end_s.max()]))
    return {"days": occurrences(times_s // DAY_S), "ends_s": ends}


def _examples(outcome: Outcome) -> Iterator[dict[str, pa.Array]]:
    """A vehicle's unknown tower is shown too, though it is dropped only if a stop lies there."""
    if outcome.examples is None:
        return
    rows = outcome.visits.rows
    codes = rows["reason"].to_numpy()
    if "place" in rows and rows["place"].min() < 0:
        codes = np.where(codes == reasons.NONE, -rows["place"].to_numpy(), codes)
    if codes.any():
        for code in np.intersect1d(codes, _SHOWN).tolist():
            yield outcome.examples(np.flatnonzero(codes == code)).first_rows(code)
