"""What a travel survey tells of the fitted users beside their stays: their work and their trips."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ditras_spark.base.schemas import WORK_KIND, id_array
from ditras_spark.core.arrays import Integers
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.purposes import anchors_of, work_kinds_in
from ditras_spark.core.samples import keys_of_ids
from ditras_spark.core.stays import Anchors, StayArrays
from ditras_spark.core.trips import StayTrips, between_locations, location_rows, trips_to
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


def sampled_survey(users: Users, stays: StayArrays, keys: Integers, seed: int) -> SampledSurvey:
    """Of the users with those stays and `sample_keys`."""
    by_rule = Workplaces(anchors_of(stays, users.clock), np.full(stays.users, -1))
    rows = users.survey_rows(lambda ids: np.isin(keys_of_ids(ids, seed), keys))
    if rows is None:
        return SampledSurvey(by_rule)
    location_ids = id_array(users.locations)

    def numbers(ids: pa.Array) -> Integers:
        return np.searchsorted(keys, keys_of_ids(ids, seed))

    trips, destination = between_locations(rows.trips, location_ids)
    found = trips_to(stays, users.clock.slot_seconds, trips, numbers(trips["user_id"]), destination)
    if rows.people is None:
        return SampledSurvey(by_rule, found)
    (home, work), school, _ = by_rule
    listed = numbers(rows.people["user_id"])
    work[listed] = location_rows(rows.people["work_id"], location_ids)
    work[work == home] = NOWHERE
    if WORK_KIND in rows.people.schema.names:
        school[listed] = work_kinds_in(rows.people[WORK_KIND])
    school[work == NOWHERE] = -1
    return SampledSurvey(Workplaces(Anchors(home, work), school, rows.has_usual_work), found)
