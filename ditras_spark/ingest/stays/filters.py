"""The paper's filters on users and their locations (sections 6.1 and 6.2)."""

import pandas as pd

from ditras_spark.ingest import reasons
from ditras_spark.ingest.options import PrepareOptions
from ditras_spark.ingest.visits import usable, with_reason


def filtered(visits: pd.DataFrame, options: PrepareOptions, days: float) -> pd.DataFrame:
    """With a reason for the visits that a filter removes, over a period of `days`.

    Rates count all of a user's usable visits; locations are counted once the rare ones are gone.
    """
    own = usable(visits)
    by_user = own.groupby("user")
    user_visits = by_user["place"].transform("size")
    visits_here = own.groupby(["user", "place"])["place"].transform("size")
    is_rare = visits_here / user_visits <= options.rare_location_share
    user_places = (
        own["place"].astype("Int64").mask(is_rare).groupby(own["user"]).transform("nunique")
    )
    user_rows = by_user["rows"].transform("sum") if "rows" in own else user_visits
    removed = {
        reasons.RARE_LOCATION: is_rare,
        reasons.FEW_LOCATIONS: user_places < options.min_locations,
        reasons.FEW_RECORDS: user_rows / (24 * days) < options.min_records_per_hour,
    }
    if options.min_trips_per_day:
        user_trips = by_user["trips"].transform("sum")
        removed[reasons.FEW_TRIPS] = user_trips / days < options.min_trips_per_day
    for reason, applies in removed.items():
        visits = with_reason(visits, applies.reindex(visits.index, fill_value=False), reason)
    at_top_place = visits_here.groupby(own["user"]).idxmax()
    return visits.assign(stands_for_user=visits.index.isin(at_top_place))
