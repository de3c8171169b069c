"""What a travel survey has beside its stays: its trips as they were reported, and its people."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.base.schemas import WORK_KIND
from ditras_spark.base.units import DAY_S, Clock
from ditras_spark.core.arrays import Counts, Integers, occurrences, starts_run
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.purposes import WORK_KINDS, anchors_of, work_kinds_in
from ditras_spark.core.stays import Anchors, anchor_columns
from ditras_spark.core.trips import NO_WORD, StayTrips, words_at
from ditras_spark.core.users import Batches, id_hashes
from ditras_spark.engines.table import Columns, Table, columns_of, filtered, totals, with_columns
from ditras_spark.engines.users import count_batches
from ditras_spark.inputs.ids import Ids
from ditras_spark.inputs.people import PersonTable
from ditras_spark.models.people import UNDECIDED
from ditras_spark.preparation.records import RecordParser
from ditras_spark.preparation.slots import SlotAssigner
from ditras_spark.preparation.trips import NO_ORIGIN
from ditras_spark.preparation.visits import CHUNKS, Packing, Visits, rows_of_places
from ditras_spark.readers.table import InputTable

# Columns of our own beside the people's. The first four are what a traveller's trips show.
_HOME, _WORK, _KIND, _DIARY = (f"_found_{name}" for name in ("home", "work", "kind", "diary"))
_HAS_ROWS = "_found_rows"
_ID_TEXT = "_id_text"
# A diary is its first day times this, plus its number of days.
_MOST_DAYS = 64


@dataclass(frozen=True, eq=False)
class Survey:
    """Its methods take the stops of whole users.

    Attributes:
        words: of "purpose" and of "mode", if the survey has them.
        purposes_by_kind: for each of `WORK_KINDS`, the purposes that mean it.
    """

    assigner: SlotAssigner
    clock: Clock
    has_arrivals: bool
    words: Mapping[str, tuple[str, ...]]
    purposes_by_kind: Mapping[str, Sequence[str]]

    @property
    def location_ids(self) -> pa.Array:
        return self.assigner.rows.location_ids

    def trips(self, visits: Visits) -> pa.RecordBatch:
        stops = visits.rows[visits.rows["origin"].isin(self.assigner.places)]
        stops = stops.sort_values(["user", "wall_s", "departure_s"])
        arrival_s = stops["wall_s"].to_numpy(np.float64)
        trips = StayTrips(
            departure_s=stops["departure_s"].to_numpy(np.float64),
            arrival_s=arrival_s if self.has_arrivals else np.full(len(stops), np.nan),
            purpose=self._words(stops, "purpose"),
            mode=self._words(stops, "mode"),
        )
        columns = {
            "user_id": visits.ids.take(stops["user"].to_numpy()),
            "origin_id": self.location_ids.take(self._rows(stops["origin"])),
            "destination_id": self.location_ids.take(self._rows(stops["place"])),
        }
        return pa.record_batch(columns | trips.columns())

    def travellers(self, visits: Visits) -> pa.RecordBatch:
        """With the columns of `traveller_schema`."""
        stays = self.assigner.stays(visits)
        stays = replace(stays, location=self._rows(stays.location))
        home, work = anchors_of(stays, self.clock)
        kind = np.full(stays.users, NO_WORD)
        if any(self.purposes_by_kind.values()):
            work, kind = self._reported_work(visits.rows, home)
        day_slots = self.clock.slots_per_day
        days = np.rint(np.bincount(stays.user, stays.end_slot - stays.start_slot) / day_slots)
        first_day = stays.start_slot[stays.offsets[:-1]] // day_slots
        diary = first_day * _MOST_DAYS + np.clip(days, 1, _MOST_DAYS - 1).astype(np.int64)
        return pa.record_batch(
            [visits.ids, home, work, kind, diary], traveller_schema(visits.ids.type)
        )

    def _reported_work(self, stops: pd.DataFrame, home: Integers) -> tuple[Integers, Integers]:
        """The place of most time for work or school, if any lies away from home; and which."""
        kind_of_purpose = np.full(len(self.words["purpose"]) + 1, NO_WORD)
        for kind, name in enumerate(WORK_KINDS):
            kind_of_purpose[[*map(self.words["purpose"].index, self.purposes_by_kind[name])]] = kind
        stops = stops.assign(
            kind=kind_of_purpose[stops["purpose"]],
            location=self._rows(stops["place"]),
            seconds=stops["end_wall_s"] - stops["wall_s"],
        )
        places = stops[stops["kind"] != NO_WORD].groupby(["user", "location", "kind"])
        places = places["seconds"].sum().reset_index()
        places["is_home"] = places["location"] == home[places["user"]]
        places = places.sort_values(["user", "is_home", "seconds"], ascending=[True, True, False])
        best = places[starts_run(places["user"].to_numpy())]
        work, kinds = np.full(len(home), NOWHERE), np.full(len(home), NO_WORD)
        work[best["user"]] = best["location"].mask(best["is_home"], NOWHERE)
        kinds[best["user"]] = best["kind"]
        return work, kinds

    def _rows(self, places: Any) -> Integers:
        return rows_of_places(self.assigner.places, np.asarray(places))

    def _words(self, stops: pd.DataFrame, noun: str) -> pa.Array:
        codes = stops[noun].to_numpy() if noun in self.words else np.full(len(stops), NO_WORD)
        return words_at(self.words.get(noun, ()), codes)


def traveller_schema(id_type: pa.DataType) -> pa.Schema:
    found = dict.fromkeys((_HOME, _WORK, _KIND, _DIARY), pa.int64())
    return pa.schema({"user_id": id_type, **found})


class PeopleCounts(NamedTuple):
    """Of a table of people, and the travellers.

    Attributes:
        at_home: listed, with no row among the trips.
        left_out: listed, with rows that were all dropped.
        unlisted: travellers whom the table lacks.
    """

    travellers: int
    at_home: int
    left_out: int
    unlisted: int


def with_people(travellers: Table, people: PersonTable, with_rows: Table) -> Table:
    """A row for everyone who is listed or has travelled."""
    id_field = travellers.schema.field("user_id")
    source = people.source

    def with_like_ids(rows: pa.RecordBatch) -> Columns:
        try:
            ids = rows["user_id"].cast(id_field.type)
        except pa.ArrowException:
            raise DataError(
                f"{source} has ids such as {rows['user_id'][0].as_py()!r}, but the trips' "
                "are whole numbers. Give the same ids in both, with --people-cols user_id=NAME."
            ) from None
        return columns_of(rows) | {"user_id": ids, _ID_TEXT: ids.cast(pa.string())}

    schema = people.rows.schema.set(0, id_field).append(pa.field(_ID_TEXT, pa.string()))
    listed = with_columns(people.rows, with_like_ids, schema).joined(with_rows, [_ID_TEXT], "left")
    return listed.joined(travellers, ["user_id"], "outer")


def check_work_kinds(people: PersonTable) -> None:
    if WORK_KIND not in people.attributes.names:
        return
    kinds = people.rows.select(WORK_KIND).without_nulls()
    unknown = filtered(kinds, lambda rows: work_kinds_in(rows[WORK_KIND]) < 0)
    for row in unknown.first(1, [WORK_KIND]).to_pylist():
        raise DataError(
            f"{people.source} has {row[WORK_KIND]!r} in {WORK_KIND}. Write work, school or a "
            "blank there, or give that column another name."
        )


def users_with_rows(records: InputTable, parser: RecordParser) -> Table:
    """Also those whose rows cannot be used. They have not stayed at home."""
    names = parser.roles.parties[0].user
    is_text = parser.is_text

    def ids(batch: pa.RecordBatch) -> Columns:
        found = Ids.of(batch, names, may_say_blank=is_text).values.cast(pa.string()).drop_null()
        return {_ID_TEXT: found, _HAS_ROWS: np.ones(len(found), np.int64)}

    schema = pa.schema({_ID_TEXT: pa.string(), _HAS_ROWS: pa.int64()})
    return with_columns(records.read([*names]), ids, schema).summed([_ID_TEXT], [_HAS_ROWS])


def _stays_at_home(everyone: pa.RecordBatch) -> pa.Array:
    return pc.and_(everyone[_HOME].is_null(), everyone[_HAS_ROWS].is_null())


def checked_counts(everyone: Table, source: str) -> PeopleCounts:
    """Of `with_people`."""

    def counts(rows: pa.RecordBatch) -> Columns:
        travels = rows[_HOME].is_valid().true_count
        at_home = _stays_at_home(rows).true_count
        own = PeopleCounts(travels, at_home, len(rows) - travels - at_home, rows["home"].null_count)
        return {name: [count] for name, count in own._asdict().items()}

    schema = pa.schema(dict.fromkeys(PeopleCounts._fields, pa.int64()))
    found = PeopleCounts(**totals(with_columns(everyone, counts, schema)))
    if not found.unlisted:
        return found
    unlisted = filtered(everyone, lambda rows: rows["home"].is_null())
    example = unlisted.first(1, ["user_id"])["user_id"][0].as_py()
    fault = (
        f"{source} lacks {found.unlisted:,} of the {found.travellers:,} people who made a trip, "
        f"such as {example!r}."
    )
    if 2 * found.unlisted > found.travellers:
        raise DataError(
            f"{fault} List everyone, or name their ids with --people-cols user_id=NAME."
        )
    log.warning("%s Their home and work come from their trips.", fault)
    return found


def stops_at_home(everyone: Table, places: Integers, packing: Packing) -> Table:
    """Packed: one stop for each who made no trip, through the days of some traveller's diary."""
    diaries: Counts = count_batches(
        everyone, lambda rows: {_DIARY: occurrences(rows[_DIARY].drop_null().to_numpy())}
    )[_DIARY]
    bounds = diaries.counts.cumsum()

    def chunks(batches: Batches) -> Batches:
        for rows in filter(len, (batch.filter(_stays_at_home(batch)) for batch in batches)):
            drawn = id_hashes(rows["user_id"]) % bounds[-1]
            first_day, days = np.divmod(
                diaries.cells[bounds.searchsorted(drawn, "right")], _MOST_DAYS
            )
            stops = {
                **dict.fromkeys(packing.fields, NO_ORIGIN),
                "user": np.arange(len(rows)),
                "place": places[rows["home"].to_numpy()],
                "wall_s": first_day * DAY_S,
                "end_wall_s": (first_day + days) * DAY_S,
            }
            yield pa.record_batch(packing.packed(rows["user_id"], pd.DataFrame(stops)))

    return everyone.map(
        chunks, pa.schema([everyone.schema.field("user_id"), (CHUNKS, pa.binary())])
    )


def user_table(everyone: Table, people: PersonTable | None, survey: Survey) -> Table:
    """Of `with_people`, or of the travellers alone. What is listed goes before what was found."""
    ids = survey.location_ids
    names = everyone.schema.names
    further = [] if people is None else people.attributes.names
    further = [name for name in names if name == "household_id" or name in further]
    types = {"user_id": everyone.schema.field("user_id").type}
    types |= {"home_id": ids.type, "work_id": ids.type, "weight": pa.float64()}
    types |= {name: everyone.schema.field(name).type for name in further}
    if survey.purposes_by_kind["school"]:
        types[WORK_KIND] = pa.string()
    mean_weight = 1.0
    if people is not None:
        mean_weight = totals(people.rows.select("weight"))["weight"] / people.size

    def columns(rows: pa.RecordBatch) -> Columns:
        if _HAS_ROWS in names:
            rows = rows.filter(pc.or_(rows[_HOME].is_valid(), _stays_at_home(rows)))

        def listed(name: str, default: float) -> Any:
            given = rows[name].fill_null(default) if name in names else np.full(len(rows), default)
            return np.asarray(given)

        home, work = listed("home", NOWHERE), listed("work", UNDECIDED)
        anchors = Anchors(
            home=np.where(home == NOWHERE, listed(_HOME, NOWHERE), home),
            work=np.where(work == UNDECIDED, listed(_WORK, NOWHERE), work),
        )
        found = columns_of(rows) | anchor_columns(anchors, ids)
        found["weight"] = listed("weight", mean_weight)
        if survey.purposes_by_kind["school"]:
            kind = words_at(WORK_KINDS, listed(_KIND, NO_WORD))
            found[WORK_KIND] = pc.coalesce(found.get(WORK_KIND, kind).cast(pa.string()), kind)
        return found

    return with_columns(everyone, columns, pa.schema(types))


def survey_lines(facts: Mapping[str, Any]) -> list[str]:
    """For the summary, from what the manifest keeps."""
    lines = []
    if people := facts.get("people"):
        travellers, at_home = people["travellers"], people["at_home"]
        lines.append(f"People: {travellers:,} made a trip, and {at_home:,} stayed at home.")
        if people["left_out"]:
            lines.append(f"Listed people whose rows were all dropped: {people['left_out']:,}.")
    meanings = [
        f"{kind} is {' or '.join(map(repr, words))}"
        for kind, words in facts["purposes_by_kind"].items()
        if words
    ]
    if meanings:
        lines.append(f"Purposes: {'; '.join(meanings)}.")
    if not facts["has_arrivals"]:
        lines.append("The trips have no arrival times, so each stay begins when its trip leaves.")
    return lines
