"""What a travel survey tells of the fitted users beside their stays: their work and their trips."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.schemas import WORK_KIND, id_array
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Integers
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.purposes import WORK_KINDS, anchors_of
from ditras_spark.core.samples import keys_of_ids
from ditras_spark.core.stays import Anchors, StayArrays
from ditras_spark.core.trips import StayTrips, trips_to
from ditras_spark.core.users import Users


class Workplaces(NamedTuple):
    """Per user.

    Attributes:
        anchors: with no work at the home's own location.
        school: 1 if that work is a school, 0 if it is not, and -1 if there is none or no telling.
        are_usual: whether those who did not go have their workplaces too.
    """

    anchors: Anchors
    school: Integers
    are_usual: bool = False


class SampledSurvey(NamedTuple):
    workplaces: Workplaces
    trips: StayTrips | None = None


def without_survey(stays: StayArrays, clock: Clock) -> SampledSurvey:
    return SampledSurvey(Workplaces(anchors_of(stays, clock), np.full(stays.users, -1)))


def sampled_survey(users: Users, stays: StayArrays, keys: Integers, seed: int) -> SampledSurvey:
    """Of the users with those stays and `sample_keys`."""
    by_rule = without_survey(stays, users.clock)
    rows = users.survey_rows(lambda ids: np.isin(keys_of_ids(ids, seed), keys))
    if rows is None:
        return by_rule
    location_ids = id_array(users.locations)

    def numbers(ids: pa.Array) -> Integers:
        return np.searchsorted(keys, keys_of_ids(ids, seed))

    def locations(ids: pa.Array) -> Integers:
        found = pc.index_in(ids.cast(location_ids.type), location_ids)
        return found.fill_null(NOWHERE).to_numpy().astype(np.int64)

    trips = rows.trips.filter(pc.not_equal(rows.trips["origin_id"], rows.trips["destination_id"]))
    user, destination = numbers(trips["user_id"]), locations(trips["destination_id"])
    found = trips_to(stays, users.clock.slot_seconds, trips, user, destination)
    if rows.people is None:
        return by_rule._replace(trips=found)
    (home, work), school, _ = by_rule.workplaces
    listed = numbers(rows.people["user_id"])
    work[listed] = locations(rows.people["work_id"])
    work[work == home] = NOWHERE
    if WORK_KIND in rows.people.schema.names:
        kinds = pc.utf8_lower(rows.people[WORK_KIND].cast(pa.string()))
        school[listed] = pc.index_in(kinds, pa.array(WORK_KINDS)).fill_null(-1).to_numpy()
    school[work == NOWHERE] = -1
    return SampledSurvey(Workplaces(Anchors(home, work), school, rows.has_usual_work), found)
