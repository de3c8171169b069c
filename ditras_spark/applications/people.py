"""Each user's home, work, weight and attributes, beside their stays."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.stay_rows import STAY_NUMBERS, stay_rows
from ditras_spark.applications.sums import MILLION, in_millionths
from ditras_spark.base.dataset import Dataset, Frame
from ditras_spark.base.errors import DataError
from ditras_spark.base.schemas import TRIP_DETAILS, USER_COLUMNS, WALL_TIME, WORK_KIND, id_array
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, Mask, starts_run
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.purposes import WITH_SCHOOL, anchors_of, are_pupils, purposes_of
from ditras_spark.core.stays import Anchors, StayArrays, anchor_columns
from ditras_spark.core.trips import StayTrips, between_locations, trips_to
from ditras_spark.core.users import UserBatch, numbered_users
from ditras_spark.engines.datasets import frame_of, user_frame_of, users_of
from ditras_spark.engines.table import Columns, Table, columns_of, map_groups, totals, with_columns
from ditras_spark.engines.users import EngineUsers

_MOST_WEIGHT = 10**8


class PeopleOfBatch(NamedTuple):
    """Of a batch's users. The weight is NaN for one whom the dataset's `users` do not list.

    Attributes:
        trips: if they were asked for, and the dataset has any.
    """

    anchors: Anchors
    weights: Floats
    is_pupil: Mask
    trips: StayTrips | None = None

    def purposes(self, stays: StayArrays) -> Integers:
        return purposes_of(stays, self.anchors, self.is_pupil)

    def purpose_words(self, stays: StayArrays) -> pa.Array:
        """The survey's own words. A stay with no trip, as a first one, has the last used there."""
        by_place = pa.array(WITH_SCHOOL).take(self.purposes(stays))
        if self.trips is None:
            return by_place
        reported = self.trips.purpose
        rows = pd.Series(np.arange(len(reported))).where(np.asarray(reported.is_valid()))
        last_there = rows.groupby([stays.user, stays.location]).transform("last")
        return pc.coalesce(reported, reported.take(pa.array(last_there, pa.int64())), by_place)


PeopleWork = Callable[[UserBatch, PeopleOfBatch], Iterable[Columns]]

_CURE = "Correct the table, or leave it out with `replace(dataset, users=None)`."


def home_and_work(dataset: Dataset[Frame]) -> Frame:
    """`user_id`, `home_id` and `work_id`, which is null for a user with no work. A school counts.

    They are those of the dataset's `users`, which a generated one has. For anyone else they are
    found from the stays. Home is the place of most time, with the night counted twice. Work is the
    next place, if the user goes there often and stays long.

    Example:
        >>> people = ditras.home_and_work(real)
        >>> bool(0.5 < people["work_id"].notna().mean() < 0.9)
        True
    """
    return user_frame_of(anchor_table(users_of(dataset)))


def anchor_table(users: EngineUsers) -> Table:
    ids = id_array(users.locations)

    def columns(batch: UserBatch, people: PeopleOfBatch) -> Iterator[Columns]:
        yield {"user_id": batch.ids, **anchor_columns(people.anchors, ids)}

    schema = pa.schema({"user_id": users.id_type, "home_id": ids.type, "work_id": ids.type})
    return map_with_people(users, columns, schema)


def purposes(dataset: Dataset[Frame]) -> Frame:
    """`user_id`, `location_id`, `start_time`, `end_time` and `purpose` of each stay.

    The purpose is "home" or "work" at the places that `home_and_work` gives, and else "other".
    It is "school" in place of "work" for a user whose `work_kind` says so.

    Example:
        >>> sorted(ditras.purposes(real)["purpose"].unique())
        ['home', 'other', 'work']
    """
    users = users_of(dataset)
    ids = id_array(users.locations)
    slot_microseconds = users.clock.slot_seconds * 10**6

    def columns(batch: UserBatch, people: PeopleOfBatch) -> Iterator[Columns]:
        stays = batch.stays
        yield {
            "user_id": batch.ids.take(stays.user),
            "location_id": ids.take(stays.location),
            "start_time": stays.start_slot * slot_microseconds,
            "end_time": stays.end_slot * slot_microseconds,
            "purpose": pa.array(WITH_SCHOOL).take(people.purposes(stays)),
        }

    times = {"start_time": WALL_TIME, "end_time": WALL_TIME}
    types = {"user_id": users.id_type, "location_id": ids.type, **times, "purpose": pa.string()}
    return frame_of(map_with_people(users, columns, pa.schema(types)))


def has_pupils(users: EngineUsers) -> bool:
    """Whether the dataset tells school from work."""
    return users.user_table is not None and WORK_KIND in users.user_table.schema.names


def map_with_people(
    users: EngineUsers, work: PeopleWork, schema: pa.Schema, *, with_trips: bool = False
) -> Table:
    """`EngineUsers.map`, where `work` also gets what is known of the batch's users."""
    clock = users.clock
    trips = users.trips() if with_trips else None

    def of_unlisted(batch: UserBatch) -> Iterable[Columns]:
        size = len(batch.ids)
        anchors = anchors_of(batch.stays, clock)
        return work(batch, PeopleOfBatch(anchors, np.full(size, np.nan), np.zeros(size, np.bool_)))

    if users.user_table is None and trips is None:
        return users.map(of_unlisted, schema)

    def of_whole_users(rows: pa.RecordBatch) -> Iterable[Columns]:
        stays = rows.filter(rows["start_slot"].is_valid())
        if not len(stays):  # users who were filtered out, or not sampled
            return ()
        batch = _batch_of(stays)
        people = _people_among(rows.filter(rows["home"].is_valid()), batch, clock)
        if "departure_time" in rows.schema.names:
            is_own = pc.and_(
                rows["departure_time"].is_valid(), pc.is_in(rows["user_id"], batch.ids)
            )
            own = rows.filter(is_own)
            user = pc.index_in(own["user_id"], batch.ids).to_numpy().astype(np.int64)
            found = trips_to(batch.stays, clock.slot_seconds, own, user, own["location"].to_numpy())
            people = people._replace(trips=found)
        return work(batch, people)

    rows = _stays_users_and_trips(users, trips).grouped()
    return map_groups(rows, ["user_id", "start_slot"], of_whole_users, schema)


def _stays_users_and_trips(users: EngineUsers, trips: Table | None) -> Table:
    """Each row has its own kind's columns, and nulls in the others.

    A join would repeat a user's for each stay, and its rows would have to be grouped once more.
    """
    stays = stay_rows(users)
    of_users = {"home": pa.int64(), "work": pa.int64(), "weight": pa.float64(), "pupil": pa.bool_()}
    schema = pa.schema([*stays.schema, *of_users.items(), *(() if trips is None else TRIP_DETAILS)])
    location_ids = id_array(users.locations)
    id_type = users.id_type

    def padded(columns: Columns) -> Columns:
        size = len(columns["user_id"])
        nulls = {field.name: pa.nulls(size, field.type) for field in schema}
        return nulls | dict(columns)

    def of_listed(rows: pa.RecordBatch) -> Columns:
        if rows["user_id"].null_count or rows["home_id"].null_count:
            raise DataError(f"A row of the dataset's users lacks its user_id or home_id. {_CURE}")
        own: dict[str, Any] = {
            name: _location_rows(location_ids, rows[f"{name}_id"]) for name in Anchors._fields
        }
        own["user_id"] = _as_ids_of_stays(rows["user_id"], id_type, _CURE)
        own["pupil"] = are_pupils(columns_of(rows), len(rows))
        return padded({**own, "weight": rows["weight"].cast(pa.float64())})

    def of_trips(rows: pa.RecordBatch) -> Columns:
        rows, destination = between_locations(rows, location_ids)
        own = {field.name: rows[field.name].cast(field.type) for field in TRIP_DETAILS}
        user_ids = _as_ids_of_stays(rows["user_id"], id_type, "Give the trips the same kind.")
        return padded({**own, "user_id": user_ids, "location": destination})

    rows = with_columns(stays, lambda rows: padded(columns_of(rows)), schema)
    if users.user_table is not None:
        listed = users.user_table.select(*USER_COLUMNS, *([WORK_KIND] if has_pupils(users) else []))
        rows = rows.followed_by(with_columns(listed, of_listed, schema))
    return rows if trips is None else rows.followed_by(with_columns(trips, of_trips, schema))


def _as_ids_of_stays(ids: pa.Array, id_type: pa.DataType, cure: str) -> pa.Array:
    try:
        return ids.cast(id_type)
    except pa.ArrowException:
        raise DataError(f"The dataset's users and stays differ in their ids. {cure}") from None


def _location_rows(location_ids: pa.Array, ids: pa.Array) -> Integers:
    """`NOWHERE` for null."""
    rows = pc.index_in(ids.cast(pa.string()), location_ids.cast(pa.string()))
    unknown = ids.filter(rows.is_null()).drop_null()
    if len(unknown):
        raise DataError(
            f"The dataset's users have a home or work at {unknown[0].as_py()!r}, which its "
            f"locations lack. {_CURE}"
        )
    return rows.fill_null(NOWHERE).to_numpy().astype(np.int64)


def _batch_of(stays: pa.RecordBatch) -> UserBatch:
    ids, user = numbered_users(pa.chunked_array([stays["user_id"]]))
    numbers = [stays[name].to_numpy().copy() for name in STAY_NUMBERS]
    return UserBatch(ids, StayArrays(user, *numbers))


def _people_among(listed: pa.RecordBatch, batch: UserBatch, clock: Clock) -> PeopleOfBatch:
    """A user who is not listed gets the anchors that the rule finds."""
    listed_ids, listed_user = numbered_users(pa.chunked_array([listed["user_id"]]))
    if len(listed_ids) < len(listed):
        twice = listed["user_id"].filter(~starts_run(listed_user))[0].as_py()
        raise DataError(f"The dataset's users list {twice!r} more than once. {_CURE}")
    own = listed.take(pc.index_in(batch.ids, listed_ids))
    home = own["home"]
    work = own["work"]
    if home.null_count:
        by_rule = anchors_of(batch.stays, clock)
        home = pc.coalesce(home, pa.array(by_rule.home))
        work = pc.coalesce(work, pa.array(by_rule.work))
    weights = own["weight"].to_numpy(zero_copy_only=False)
    is_pupil = own["pupil"].fill_null(False).to_numpy(zero_copy_only=False)
    return PeopleOfBatch(Anchors(home.to_numpy(), work.to_numpy()), weights, is_pupil)


def with_user_columns(
    rows: Table, user_table: Table, work: Callable[[pa.RecordBatch], Columns], added: pa.Schema
) -> Table:
    """A left join on `user_id`, with the columns `added` that `work` gives for rows of `users`."""
    id_field = rows.schema.field("user_id")

    def columns(listed: pa.RecordBatch) -> Columns:
        ids = _as_ids_of_stays(listed["user_id"], id_field.type, "Give both the same kind.")
        return {"user_id": ids, **work(listed)}

    of_users = with_columns(user_table, columns, pa.schema([id_field, *added]))
    return rows.joined(of_users, ["user_id"], "left")


def usual_weight(users: EngineUsers) -> float | None:
    """The mean of the users' weights, or None if each stands for one person."""
    if users.user_table is None:
        return None

    def sums(rows: pa.RecordBatch) -> Columns:
        weights = pc.cast(rows["weight"], pa.float64()).to_numpy(zero_copy_only=False)
        is_sound = (weights >= 0) & (weights <= _MOST_WEIGHT)
        return {
            "users": [len(weights)],
            "weighted": [np.sum(weights != 1)],
            "unsound": [np.sum(~is_sound)],
            "millionths": [in_millionths(weights[is_sound]).sum()],
        }

    schema = pa.schema(dict.fromkeys(["users", "weighted", "unsound", "millionths"], pa.int64()))
    found = totals(with_columns(users.user_table.select("weight"), sums, schema))
    if found["unsound"]:
        raise DataError(
            f"{found['unsound']:,} of the dataset's users have a weight that is missing, negative "
            f"or above {_MOST_WEIGHT:,}. Give each the number of people that it stands for."
        )
    return found["millionths"] / MILLION / found["users"] if found["weighted"] else None
