"""The edge list: one row for each two stays that overlap at a location."""

from collections.abc import Iterator
from typing import Unpack

import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.applications.contacts.sample import drawn_meetings, with_draws
from ditras_spark.applications.contacts.size import contacts_among
from ditras_spark.applications.contacts.sweep import Sweep, swept
from ditras_spark.applications.options import ContactOptions
from ditras_spark.applications.stay_rows import stay_rows
from ditras_spark.base.dataset import Dataset, Frame
from ditras_spark.base.errors import DataError
from ditras_spark.base.keywords import ContactKeywords
from ditras_spark.base.schemas import WALL_TIME, id_array
from ditras_spark.core.arrays import chunks, expanded
from ditras_spark.engines.datasets import frame_of, users_of
from ditras_spark.engines.interface import Table
from ditras_spark.engines.operations import Columns, totals
from ditras_spark.engines.users import EngineUsers


def contacts(dataset: Dataset[Frame], **options: Unpack[ContactKeywords]) -> Frame:
    """`user_id`, `other_id`, `location_id`, `start_time` and `end_time`; in a sample, `weight`.

    Counts the contacts at once, and raises `DataError` if there would be too many rows.

    Args:
        options: `per_person`, `seed` and `max_contacts`, as the flags of `ditras contacts`.

    Example:
        >>> sample = ditras.contacts(synthetic, per_person=5, seed=1)
        >>> int(sample["weight"].sum()) == 2 * ditras.count_contacts(synthetic)
        True
    """
    checked = ContactOptions.checked(options)
    users = users_of(dataset)
    check_size(users, contacts_among(users), checked, "The dataset")
    return frame_of(edge_list(users, checked))


def check_size(dataset: EngineUsers, total: int, options: ContactOptions, source: str) -> None:
    limit, per_person = options.max_contacts, options.per_person
    rows = total if per_person is None else 2 * total  # in a sample both sides may draw a contact
    if rows <= limit:
        return
    sizes = dataset.map(lambda b: [{"users": [len(b.ids)]}], pa.schema({"users": pa.int64()}))
    users = totals(sizes)["users"]
    if per_person is not None:
        rows = min(rows, users * per_person)
    if rows > limit:
        size = "" if per_person is None else f", and the sample up to {rows:,} rows"
        fits = f"Draw a sample with --per-person {limit // users} or less"
        raise DataError(
            f"{source} has {total:,} contacts{size}: more than --max-contacts {limit:,}. "
            f"{fits if limit >= users else 'Use fewer users'}, or raise --max-contacts."
        )


def edge_list(users: EngineUsers, options: ContactOptions) -> Table:
    ids = id_array(users.locations)
    slot_us = users.clock.slot_seconds * 10**6
    fields = {
        **dict.fromkeys(("user_id", "other_id"), users.id_type),
        "location_id": ids.type,
        **dict.fromkeys(("start_time", "end_time"), WALL_TIME),
    }
    stays = stay_rows(users)
    meetings_in = _all_meetings
    if options.per_person is not None:
        stays = with_draws(stays, options.per_person, options.seed)
        meetings_in = drawn_meetings
        fields["weight"] = pa.int64()

    def edges(sweep: Sweep) -> Iterator[Columns]:
        for meetings in meetings_in(sweep):
            yield {
                **meetings,
                "location_id": ids.take(meetings["location"]),
                "start_time": meetings["start_slot"] * slot_us,
                "end_time": meetings["end_slot"] * slot_us,
            }

    return swept(stays, edges, pa.schema(fields))


def _all_meetings(sweep: Sweep) -> Iterator[Columns]:
    """Each once, with the smaller id first."""
    later = sweep.later
    for part in chunks(later):
        own, number = expanded(later[part])
        own = own + part.start
        meetings = sweep.meetings(own, own + 1 + number)
        pair = meetings["user_id"], meetings["other_id"]
        yield meetings | {
            "user_id": pc.min_element_wise(*pair),
            "other_id": pc.max_element_wise(*pair),
        }
