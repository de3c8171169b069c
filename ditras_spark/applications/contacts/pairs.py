"""The edge list of contacts: whole, sampled for each user, or only counted.

For a sample, a user's n contacts, in all or in one setting, are numbered stay by stay and cut into
k runs of nearly equal length. One is drawn from each run, and weighs as much as its run is long.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.contacts.participants import (
    SETTINGS,
    ContactOptions,
    Participants,
    Sweep,
    Timeline,
    swept,
)
from ditras_spark.base.dataset import Dataset, Frame
from ditras_spark.base.errors import DataError
from ditras_spark.base.keywords import ContactKeywords
from ditras_spark.base.schemas import WALL_TIME, id_array
from ditras_spark.core.arrays import Integers, chunks, expanded
from ditras_spark.core.jit import kernel, subroutine
from ditras_spark.core.purposes import HOME, PURPOSES
from ditras_spark.core.users import UserBatch, id_hashes, numbered_users
from ditras_spark.engines.datasets import frame_of, users_of
from ditras_spark.engines.table import (
    Columns,
    Table,
    columns_of,
    hashed_further,
    map_groups,
    seed_salt,
    totals,
)
from ditras_spark.engines.users import EngineUsers

# A stay's contacts. Unless the sample is by setting, all count as outside its circle.
_CONTACTS = dict.fromkeys(("outside", "inside"), pa.int64())
# Of the draws that fall into a stay: their numbers among its contacts, and their runs' lengths.
_DRAWS = dict.fromkeys(("numbers", "lengths"), pa.list_(pa.int64()))

_MOVE_KEYS = ("location", "slot")
_MOVE_COUNTS = ("arrivals", "departures")
_MOVES = pa.schema(dict.fromkeys((*_MOVE_KEYS, *_MOVE_COUNTS), pa.int64()))


def contacts(dataset: Dataset[Frame], **options: Unpack[ContactKeywords]) -> Frame:
    """`user_id`, `other_id`, `location_id`, `start_time`, `end_time`, any `weight`, and `setting`.

    The setting is "household", "work" or "other", and "school" where the dataset tells it from
    work. A sample, and a dataset whose users have weights, has a `weight`: the contacts of the
    whole population that a row stands for.

    Counts the contacts at once, and raises `DataError` if there would be too many rows.

    Args:
        options: `per_person`, `strata`, `seed` and `max_contacts`, as the flags of
            `ditras contacts`.

    Example:
        >>> sample = ditras.contacts(synthetic, per_person=5, seed=1)
        >>> int(sample["weight"].sum()) == 2 * ditras.count_contacts(synthetic)
        True
    """
    checked = ContactOptions.checked(options)
    people = Participants.of(users_of(dataset))
    check_size(people, contacts_among(people.users), checked, "The dataset")
    return frame_of(edge_list(people, checked))


def is_by_setting(people: Participants, options: ContactOptions) -> bool:
    """Whether a sample draws in each setting, lest a household drown among its neighbours."""
    return people.has_households if options.strata == "auto" else options.strata == "setting"


def check_size(
    people: Participants, total: int, options: ContactOptions, source: str, more_advice: str = ""
) -> None:
    limit = options.max_contacts
    per_person = options.per_person
    rows = total if per_person is None else 2 * total  # in a sample both sides may draw a contact
    if rows <= limit:
        return
    sizes = people.users.map(lambda b: [{"users": [len(b.ids)]}], pa.schema({"users": pa.int64()}))
    strata = totals(sizes)["users"]
    if is_by_setting(people, options):
        strata *= len(PURPOSES) - (not people.has_households)  # nobody has both work and school
    if per_person is not None:
        rows = min(rows, strata * per_person)
    if rows > limit:
        size = "" if per_person is None else f", and the sample up to {rows:,} rows"
        fits = f"Draw a sample with --per-person {limit // strata} or less"
        raise DataError(
            f"{source} has {total:,} contacts{size}: more than --max-contacts {limit:,}. "
            f"{fits if limit >= strata else 'Use fewer users'}, or raise --max-contacts."
            f"{more_advice}"
        )


def edge_list(people: Participants, options: ContactOptions) -> Table:
    users = people.users
    ids = id_array(users.locations)
    slot_us = users.clock.slot_seconds * 10**6
    fields = {
        **dict.fromkeys(("user_id", "other_id"), users.id_type),
        "location_id": ids.type,
        **dict.fromkeys(("start_time", "end_time"), WALL_TIME),
    }
    stays = people.stays()
    meetings_in = _all_meetings
    if options.per_person is not None:
        sample = _ContactSample(options.per_person, options.seed, is_by_setting(people, options))
        stays = sample.with_draws(stays)
        meetings_in = sample.meetings
        fields["weight"] = pa.int64()
    if people.is_weighted:
        fields["weight"] = pa.float64()
    fields["setting"] = pa.string()

    def edges(sweep: Sweep) -> Iterator[Columns]:
        for meetings in meetings_in(sweep):
            yield {
                **meetings,
                "location_id": ids.take(meetings["location"]),
                "start_time": meetings["start_slot"] * slot_us,
                "end_time": meetings["end_slot"] * slot_us,
                "setting": pa.array(SETTINGS).take(meetings["setting"]),
            }

    return swept(stays, edges, pa.schema(fields))


def _all_meetings(sweep: Sweep) -> Iterator[Columns]:
    """Each once, with the smaller id first."""
    later = sweep.timeline.later
    for part in chunks(later):
        own, number = expanded(later[part])
        own = own + part.start
        meetings = sweep.meetings(own, own + 1 + number)
        pair = meetings["user_id"], meetings["other_id"]
        yield meetings | {
            "user_id": pc.min_element_wise(*pair),
            "other_id": pc.max_element_wise(*pair),
        }


def _plain_others(timeline: Timeline, own: Integers, numbers: Integers) -> Integers:
    """The rows of those contacts of the rows `own`, which must not fall. Earlier ones are first."""
    others = numbers.copy()
    leaving = np.argsort(timeline.ends, kind="stable")
    buffer = np.empty((2, len(leaving)), np.int64)
    _find_others(timeline.starts, timeline.ends, leaving, own, others, buffer)
    return others


@kernel
def _find_others(
    starts: Integers,
    ends: Integers,
    leaving: Integers,
    own: Integers,
    numbers: Integers,
    buffer: Integers,
) -> None:
    """Replaces each of `numbers`, a contact of the row in `own`, by the row of the other stay."""
    present, place_of = buffer[0], buffer[1]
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


class _Sides(NamedTuple):
    """Per stay, its contacts that arrived before it and after it."""

    earlier: Integers
    later: Integers

    @property
    def total(self) -> Integers:
        return self.earlier + self.later


@dataclass(frozen=True, eq=False)
class _ByCircle:
    """A numbering that has a stay's contacts outside its circle first, and then those inside.

    Attributes:
        rows: the sweep's rows, sorted by circle.
        places: each row's place among those.
    """

    sweep: Sweep
    rows: Integers
    places: Integers
    outside: _Sides
    inside: _Sides

    @classmethod
    def of(cls, sweep: Sweep) -> Self:
        rows = np.argsort(sweep.circles, kind="stable")
        places = np.argsort(rows)
        slots = (sweep.numbers(name)[rows] for name in ("start_slot", "end_slot"))
        circles = Timeline.of_groups(sweep.circles[rows], *slots)
        inside = _Sides(circles.earlier[places], circles.later[places])
        everyone = sweep.timeline
        outside = _Sides(everyone.earlier - inside.earlier, everyone.later - inside.later)
        return cls(sweep, rows, places, outside, inside)

    def others(self, own: Integers, numbers: Integers) -> Integers:
        """As `_plain_others`."""
        is_inside = numbers >= self.outside.total[own]
        on_its_side = numbers - is_inside * self.outside.total[own]
        earlier = np.where(is_inside, self.inside.earlier[own], self.outside.earlier[own])
        later = on_its_side - earlier
        others = np.empty_like(numbers)

        some = later < 0
        among_present = on_its_side + is_inside * self.outside.earlier[own]
        others[some] = self._present(own[some], among_present[some])
        some = (later >= 0) & is_inside
        others[some] = self.rows[self.places[own[some]] + 1 + later[some]]
        some = (later >= 0) & ~is_inside
        others[some] = self._later_outside(own[some], later[some])
        return others

    def _present(self, own: Integers, numbers: Integers) -> Integers:
        """Counted by place, from the stay's own onward and round, which ends with its circle."""
        timeline = self.sweep.timeline
        leaving = np.argsort(timeline.ends, kind="stable")
        tree = np.zeros(len(leaving) + 1, np.int64)
        found = numbers.copy()
        _find_places(timeline.starts, timeline.ends, leaving, self.places, own, found, tree)
        return self.rows[found]

    def _later_outside(self, own: Integers, numbers: Integers) -> Integers:
        """Counts on from `own`, and steps over the rows of its circle."""
        size = len(self.rows)
        # Within a circle this rises by one for each row of another circle that lies between.
        strangers = self.sweep.circles[self.rows] * 2 * size + self.rows - np.arange(size)
        place = self.places[own]
        passed = np.searchsorted(strangers, strangers[place] + numbers, "right") - place - 1
        return own + 1 + numbers + passed


@kernel
def _find_places(
    starts: Integers,
    ends: Integers,
    leaving: Integers,
    places: Integers,
    own: Integers,
    numbers: Integers,
    tree: Integers,
) -> None:
    """Replaces each of `numbers` by a place. `tree` is Fenwick's, of the places that are taken."""
    gone = draw = 0
    for stay in range(len(starts)):
        while ends[leaving[gone]] <= starts[stay]:
            _add_to_tree(tree, places[leaving[gone]], -1)
            gone += 1
        while draw < len(own) and own[draw] == stay:
            rank = (_taken_before(tree, places[stay]) + numbers[draw]) % (stay - gone)
            numbers[draw] = _taken_place(tree, rank)
            draw += 1
        _add_to_tree(tree, places[stay], 1)


@subroutine
def _add_to_tree(tree: Integers, place: int, change: int) -> None:
    node = place + 1
    while node < len(tree):
        tree[node] += change
        node += node & -node


@subroutine
def _taken_before(tree: Integers, place: int) -> int:
    taken = 0
    while place > 0:
        taken += tree[place]
        place -= place & -place
    return taken


@subroutine
def _taken_place(tree: Integers, rank: int) -> int:
    """The one that has `rank` taken places before it."""
    step = 1
    while 2 * step < len(tree):
        step *= 2
    place = 0
    while step:
        if place + step < len(tree) and tree[place + step] <= rank:
            place += step
            rank -= tree[place]
        step //= 2
    return place


@dataclass(frozen=True)
class _ContactSample:
    per_person: int
    seed: int
    is_by_setting: bool

    def with_draws(self, stays: Table) -> Table:
        """The same stays, with the columns that `meetings` needs."""
        counted = swept(stays, self._counted, pa.schema([*stays.schema, *_CONTACTS.items()]))
        schema = pa.schema([*stays.schema, *_DRAWS.items()])
        return map_groups(counted.grouped(), ["user_id", "start_slot"], self._draws, schema)

    def meetings(self, sweep: Sweep) -> Iterator[Columns]:
        own = pc.list_parent_indices(sweep.stays["numbers"]).to_numpy().astype(np.int64)
        numbers = sweep.stays["numbers"].flatten().to_numpy()
        lengths = sweep.stays["lengths"].flatten().to_numpy()
        if self.is_by_setting:
            others = _ByCircle.of(sweep).others(own, numbers)
        else:
            others = _plain_others(sweep.timeline, own, numbers)
        for part in chunks(np.ones_like(own)):
            meetings = sweep.meetings(own[part], others[part])
            yield meetings | {"weight": meetings["weight"] * lengths[part]}

    def _counted(self, sweep: Sweep) -> Iterator[Columns]:
        total = sweep.timeline.earlier + sweep.timeline.later
        inside = _ByCircle.of(sweep).inside.total if self.is_by_setting else np.zeros_like(total)
        yield columns_of(sweep.stays) | {"outside": total - inside, "inside": inside}

    def _draws(self, stays: pa.RecordBatch) -> Iterator[Columns]:
        """Of whole users."""
        ids, user = numbered_users(pa.chunked_array([stays["user_id"]]))
        hashes = id_hashes(ids, seed_salt(self.seed))
        first_stay = np.searchsorted(user, np.arange(len(ids) + 1))
        contacts = stays["outside"].to_numpy() + stays["inside"].to_numpy()
        for part in chunks(np.minimum(np.add.reduceat(contacts, first_stay[:-1]), self.per_person)):
            bounds = first_stay[part.start : part.stop + 1]
            own = stays[bounds[0] : bounds[-1]]
            yield {**columns_of(own), **self._lists(own, bounds - bounds[0], hashes[part])}

    def _lists(self, stays: pa.RecordBatch, first_stay: Integers, hashes: Integers) -> Columns:
        outside = stays["outside"].to_numpy()
        inside = stays["inside"].to_numpy()
        purpose = stays["purpose"].to_numpy()
        strata = [outside, inside * (purpose == HOME), inside * (purpose != HOME)]
        parts = []
        for stratum, contacts in enumerate(strata):
            stay, number, length = self._drawn(contacts, first_stay, hashes, stratum)
            parts.append([stay, number + (stratum > 0) * outside[stay], length])
        drawn = np.concatenate(parts, axis=1)
        stay, number, length = drawn[:, np.argsort(drawn[0], kind="stable")]
        offsets = np.searchsorted(stay, np.arange(len(stays) + 1)).astype(np.int32)
        return {
            "numbers": pa.ListArray.from_arrays(offsets, number),
            "lengths": pa.ListArray.from_arrays(offsets, length),
        }

    def _drawn(
        self, contacts: Integers, first_stay: Integers, hashes: Integers, stratum: int
    ) -> tuple[Integers, Integers, Integers]:
        """Each draw's stay, its number among the `contacts` of that stay, and its run's length."""
        first_contact = np.append(0, contacts.cumsum())
        total = np.diff(first_contact[first_stay])
        runs = np.minimum(total, self.per_person)
        owner, run = expanded(runs)
        begin = run * total[owner] // runs[owner]
        length = (run + 1) * total[owner] // runs[owner] - begin
        into_run = hashed_further(hashes[owner], run + stratum * self.per_person) % length
        contact = first_contact[first_stay[owner]] + begin + into_run
        stay = np.searchsorted(first_contact, contact, "right") - 1
        return stay, contact - first_contact[stay], length


def count_contacts(dataset: Dataset) -> int:
    """The rows that `contacts` gives without `per_person`. Its cost follows the stays alone.

    Example:
        >>> ditras.count_contacts(synthetic) == len(ditras.contacts(synthetic))
        True
    """
    return contacts_among(users_of(dataset))


def contacts_among(users: EngineUsers) -> int:
    moves = users.map(_moves, _MOVES).summed(_MOVE_KEYS, _MOVE_COUNTS).grouped("location")
    return totals(map_groups(moves, _MOVE_KEYS, _pairs, pa.schema({"pairs": pa.int64()})))["pairs"]


def _moves(batch: UserBatch) -> Iterator[Columns]:
    stays = batch.stays
    is_arrival = np.repeat([1, 0], len(stays.location))
    yield {
        "location": np.tile(stays.location, 2),
        "slot": np.append(stays.start_slot, stays.end_slot),
        "arrivals": is_arrival,
        "departures": 1 - is_arrival,
    }


def _pairs(moves: pa.RecordBatch) -> Iterator[Columns]:
    """Of whole locations. Each ends empty, so one running sum serves them all."""
    arrivals = moves["arrivals"].to_numpy()
    waiting = np.cumsum(arrivals - moves["departures"].to_numpy()) - arrivals
    # Those who arrive together meet each of those already there, and one another.
    yield {"pairs": arrivals * waiting + arrivals * (arrivals - 1) // 2}
