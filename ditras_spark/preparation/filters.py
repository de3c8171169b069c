"""Filters that compare a user's records: duplicates, sparse days, ping-pong and the paper's."""

import numpy as np
import pandas as pd

from ditras_spark.base.units import DAY_S, parse_seconds
from ditras_spark.core.arrays import Mask
from ditras_spark.inputs import reasons
from ditras_spark.preparation.duplicates import are_duplicates
from ditras_spark.preparation.options import PrepareOptions
from ditras_spark.preparation.visits import TIME_BITS, usable, with_reason


def cleaned(records: pd.DataFrame, options: PrepareOptions) -> pd.DataFrame:
    """With these filters' reasons. A user with no record left fell to the last to take any."""
    records = records.assign(rows=(records["reason"] == reasons.NONE).astype(np.int64))
    if options.drop_duplicates:
        records = with_reason(records, are_duplicates(records), reasons.DUPLICATE)
    if options.min_records_per_day:
        is_usable = records["reason"] == reasons.NONE
        that_day = is_usable.groupby([records["user"], records["wall_s"] // DAY_S]).transform("sum")
        records = with_reason(records, that_day < options.min_records_per_day, reasons.SPARSE_DAY)
    if options.ping_pong:
        in_order = usable(records).sort_values(["user", "instant_s", "place"])
        hops = in_order.index[_are_hops(in_order, parse_seconds(options.ping_pong))]
        records = with_reason(records, records.index.isin(hops), reasons.PING_PONG)
    if not (options.min_records_per_day or options.max_accuracy):  # no other takes all of a user's
        return records
    fates = [*(reasons.CODES[name] for name in reasons.CLEANING), reasons.NONE]
    steps_passed = records["reason"].map({code: step for step, code in enumerate(fates)})
    furthest = steps_passed.groupby(records["user"]).idxmax()
    return records.assign(stands_for_user=records.index.isin(furthest))


def _are_hops(records: pd.DataFrame, within_s: int) -> Mask:
    """A burst runs from leaving a place to being back within the time, and bursts may overlap.

    In a burst a record yields to any within that time at a place where its user is more often.
    """
    if records.empty:
        return np.zeros(0, bool)
    number = np.arange(len(records))
    instant_s = records["instant_s"].to_numpy()
    at_place = records.assign(number=number).groupby(["user", "place"])["number"]
    next_there = at_place.shift(-1, fill_value=-1).to_numpy()
    returns = (next_there > number + 1) & (instant_s[next_there] - instant_s <= within_s)
    reach = np.maximum.accumulate(np.where(returns, next_there, -1))
    burst = np.cumsum(number > np.append(-1, reach[:-1]))

    place_order, places = pd.factorize(records["place"], sort=True)
    rank = at_place.transform("size").to_numpy() * len(places) - place_order
    moment = (burst << TIME_BITS) + (instant_s - instant_s.min())
    begin = np.searchsorted(moment, moment - within_s)
    end = np.searchsorted(moment, moment + within_s, "right")
    best_nearby = np.maximum.reduceat(np.append(rank, 0), np.column_stack([begin, end]).ravel())
    return rank < best_nearby[::2]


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
