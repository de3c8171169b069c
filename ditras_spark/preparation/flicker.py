"""The signs that records change their cell while phones stay still."""

from collections.abc import Mapping

import numpy as np

from ditras_spark.base.logs import log
from ditras_spark.core.arrays import Counts, Floats, sparse
from ditras_spark.inputs.sites import SITE_RADIUS_M
from ditras_spark.preparation.visits import Visits, in_order_of_time

_SIGNS = "signs of flicker"
_CHANGES, _WITHIN_A_SITE, _RETURNS, _HOPS = range(4)

_SAMPLED_ROWS_A_BATCH = 4_000
_HOP_S = 1800  # few real trips go out and back so soon
_LEAST_CASES = 30
_MOST_SHARE_WITHIN_A_SITE = 0.1
_MOST_SHARE_OF_HOPS = 0.05


def count_signs(points: Floats, visits: Visits) -> dict[str, Counts]:
    """On a batch's first records, whose places are rows of `points`."""
    rows = in_order_of_time(visits.rows[:_SAMPLED_ROWS_A_BATCH])
    user = rows["user"].to_numpy()
    place = rows["place"].to_numpy()
    wall_s = rows["wall_s"].to_numpy()
    changes = (user[1:] == user[:-1]) & (place[1:] != place[:-1])
    is_far = np.linalg.norm(np.diff(points[place], axis=0), axis=1) > SITE_RADIUS_M
    is_soon = (user[2:] == user[:-2]) & (wall_s[2:] - wall_s[:-2] <= _HOP_S)
    returns = is_soon & (place[2:] == place[:-2])
    signs = np.zeros(4, np.int64)
    signs[_CHANGES] = changes.sum()
    signs[_WITHIN_A_SITE] = (changes & ~is_far).sum()
    signs[_RETURNS] = returns.sum()
    signs[_HOPS] = (returns & is_far[1:]).sum()
    return {_SIGNS: sparse(signs)}


def warn_of_flicker(counts: Mapping[str, Counts], source: str) -> None:
    signs = counts[_SIGNS].dense(4)
    if signs[_WITHIN_A_SITE] > max(_LEAST_CASES, _MOST_SHARE_WITHIN_A_SITE * signs[_CHANGES]):
        log.warning(
            "%s: about %.0f %% of the changes of cell stay at one mast, and count as trips of "
            "0 km. Add --merge-sites to make one location of a mast's sectors.",
            source,
            100 * signs[_WITHIN_A_SITE] / signs[_CHANGES],
        )
    if signs[_HOPS] > max(_LEAST_CASES, _MOST_SHARE_OF_HOPS * signs[_RETURNS]):
        log.warning(
            "%s: between two records at one cell within half an hour, about %.0f %% of the records "
            "are at another mast. Such flicker counts as trips. Add --smooth-cells to undo it.",
            source,
            100 * signs[_HOPS] / signs[_RETURNS],
        )
