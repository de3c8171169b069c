"""The contact matrix: who meets whom, by age band and setting.

Whoever arrives meets all who are there, and whoever leaves parts from all who remain. The time
that pairs spend together is the sum of their partings' times less that of their meetings'.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ditras_spark.applications.contacts.participants import (
    SETTINGS,
    AgeBands,
    MatrixOptions,
    Participants,
    Sweep,
    swept,
)
from ditras_spark.applications.sums import TERMS, exact_sums
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.units import Clock
from ditras_spark.core.arrays import Floats, Integers, starts_run
from ditras_spark.core.jit import kernel, subroutine
from ditras_spark.core.purposes import HOME, OTHER
from ditras_spark.engines.datasets import users_of
from ditras_spark.engines.table import Columns

MATRIX = pa.schema(
    {
        **dict.fromkeys(("setting", "band", "other_band"), pa.string()),
        **dict.fromkeys(("hours_per_day", "contacts_per_day", "people", "days"), pa.float64()),
        "rows": pa.int64(),
    }
)

# What is summed: the dataset's own contacts, those of the whole population, and the latter's slots.
_MEASURES = _ROWS, _CONTACTS, _SLOTS = range(3)


def contact_matrix(
    dataset: Dataset, age_bands: Sequence[int] | str, *, age_col: str = "age"
) -> pd.DataFrame:
    """How much a person of each age band is with those of each other band, in each setting.

    It is exact and weighted, and forms no pairs, so it has no limit of size. The result is small,
    and in pandas on either engine.

    Args:
        age_bands: each band's lowest age.
        age_col: the column of the dataset's `users` that has the ages.

    Returns:
        A row for each `setting`, `band` and `other_band`. `hours_per_day` and `contacts_per_day`
        are means for a person of `band`. That band has so many `people`, who were observed for so
        many `days` in all. `rows` counts the dataset's own contacts behind the row, unweighted.

    Example:
        >>> from dataclasses import replace
        >>> people = synthetic.users.assign(age=range(100))
        >>> matrix = ditras.contact_matrix(replace(synthetic, users=people), [0, 18, 65])
        >>> matrix.groupby("band")["people"].first().to_dict()
        {'0-17': 18.0, '18-64': 47.0, '65+': 35.0}
    """
    checked = MatrixOptions.checked({"age_bands": age_bands, "age_col": age_col})
    if checked.age_bands is None:
        raise ConfigError("age_bands needs each band's lowest age, such as [0, 6, 18, 31, 61].")
    users = users_of(dataset)
    bands = AgeBands(checked.age_bands, checked.age_col)
    bands.check(users, "The dataset")
    return matrix_of(Participants.of(users), bands)


def matrix_of(people: Participants, bands: AgeBands) -> pd.DataFrame:
    """The cells that are summed are the bands' people, their observed slots, and the tallies."""
    size = len(bands.names)
    settings = len(people.settings)
    shape = (settings, size, size, len(_MEASURES))

    def terms(sweep: Sweep) -> Iterator[Columns]:
        band = sweep.stays["band"].fill_null(bands.unknown).to_numpy().astype(np.int64)
        is_first = sweep.stays["is_first"].to_numpy(zero_copy_only=False)
        slots = sweep.numbers("end_slot") - sweep.numbers("start_slot")
        yield {"cell": band[is_first], "value": sweep.weights[is_first]}
        yield {"cell": size + band, "value": sweep.weights * slots}
        for sums in _tallies(sweep, band, size, settings):
            cells = np.flatnonzero(sums)
            yield {"cell": 2 * size + cells, "value": sums.ravel()[cells]}

    summed = exact_sums(swept(people.stays(bands), terms, TERMS), 2 * size + math.prod(shape))
    heads, slots, sums = np.split(summed, [size, 2 * size])
    return _table(bands, heads, slots, sums.reshape(shape), people.users.clock)


def _table(
    bands: AgeBands, people: Floats, observed_slots: Floats, sums: Floats, clock: Clock
) -> pd.DataFrame:
    """The two bands that were not asked for are left out if nobody is in them."""
    setting, band, other = np.indices(sums.shape[:-1]).reshape(3, -1)
    cells = sums.reshape(-1, len(_MEASURES))
    names = np.array(bands.names, object)
    days = observed_slots / clock.slots_per_day
    divisor = np.where(days > 0, days, np.nan)[band]
    table = pd.DataFrame(
        {
            "setting": np.array(SETTINGS, object)[setting],
            "band": names[band],
            "other_band": names[other],
            "hours_per_day": cells[:, _SLOTS] * clock.slot_minutes / 60 / divisor,
            "contacts_per_day": cells[:, _CONTACTS] / divisor,
            "people": people[band],
            "days": days[band],
            "rows": cells[:, _ROWS].astype(np.int64),
        }
    )
    is_shown = people > 0
    is_shown[1:-1] = True
    return table[is_shown[band] & is_shown[other]].reset_index(drop=True)


class _ArrivalsAndDepartures(NamedTuple):
    """Arrivals and departures, in order. `change` is 1 for the one and -1 for the other."""

    change: Integers
    slot: Integers
    purpose: Integers
    band: Integers
    weight: Floats


class _Crowd(NamedTuple):
    """Who is there, by purpose and band."""

    heads: Integers
    weights: Floats


def _tallies(sweep: Sweep, band: Integers, bands: int, settings: int) -> Iterator[Floats]:
    """For each location, the sums by setting, band, the other's band and measure.

    A contact counts from both sides. Each location starts afresh, so that its rounding does not
    depend on which others share the batch.
    """
    size = len(band)
    in_time = np.argsort(np.append(sweep.timeline.ends, sweep.timeline.starts), kind="stable")
    by_household = in_time[np.argsort(sweep.households[in_time % size], kind="stable")]
    has_households = (sweep.households != np.arange(size)).any()
    everyone = _moves_of(sweep, band, in_time)
    households = _moves_of(sweep, band, by_household)
    crowd = _Crowd(np.zeros((settings, bands), np.int64), np.zeros((settings, bands)))
    firsts = np.flatnonzero(starts_run(sweep.numbers("location")))
    for begin, end in pairwise(2 * np.append(firsts, size)):
        sums = np.zeros((settings, bands, bands, len(_MEASURES)))
        _add_moves(everyone, begin, end, False, crowd, sums)
        if has_households:
            _add_moves(households, begin, end, True, crowd, sums)
        sums = sums + sums.swapaxes(1, 2)
        sums[sums[..., _ROWS] == 0] = 0  # what rounding left where all was taken back
        yield sums


def _moves_of(sweep: Sweep, band: Integers, order: Integers) -> _ArrivalsAndDepartures:
    """`order` numbers each stay's departure, and then each stay's arrival."""
    stay = order % len(band)
    return _ArrivalsAndDepartures(
        change=np.where(order < len(band), -1, 1),
        slot=np.append(sweep.numbers("end_slot"), sweep.numbers("start_slot"))[order],
        purpose=sweep.numbers("purpose")[stay],
        band=band[stay],
        weight=sweep.weights[stay],
    )


@kernel
def _add_moves(
    moves: _ArrivalsAndDepartures,
    begin: int,
    end: int,
    is_by_household: bool,
    crowd: _Crowd,
    sums: Floats,
) -> None:
    """Counts all as strangers. Household by household, it takes that back and counts them anew.

    The settings and the pairs' weights are those of `Sweep.meetings`.
    """
    for move in range(begin, end):
        change = moves.change[move]
        slot = moves.slot[move] - moves.slot[begin]
        purpose = moves.purpose[move]
        band = moves.band[move]
        weight = moves.weight[move]
        if change < 0:
            _change_crowd(crowd, purpose, band, change, weight)
        for other_purpose in range(crowd.heads.shape[0]):
            together = purpose if purpose == other_purpose else OTHER
            apart = OTHER if together == HOME else together
            for other_band in range(crowd.heads.shape[1]):
                heads = crowd.heads[other_purpose, other_band]
                if not heads:
                    continue
                weights = crowd.weights[other_purpose, other_band]
                of_strangers = sums[apart, band, other_band]
                if is_by_household:
                    _add_pairs(of_strangers, change, slot, -heads, -weight * weights)
                    pairs = (weight * heads + weights) / 2
                    _add_pairs(sums[together, band, other_band], change, slot, heads, pairs)
                else:
                    _add_pairs(of_strangers, change, slot, heads, weight * weights)
        if change > 0:
            _change_crowd(crowd, purpose, band, change, weight)


@subroutine
def _change_crowd(crowd: _Crowd, purpose: int, band: int, change: int, weight: float) -> None:
    crowd.heads[purpose, band] += change
    crowd.weights[purpose, band] += change * weight
    if not crowd.heads[purpose, band]:
        crowd.weights[purpose, band] = 0.0


@subroutine
def _add_pairs(sums: Floats, change: int, slot: int, rows: int, pairs: float) -> None:
    if change > 0:
        sums[_ROWS] += rows
        sums[_CONTACTS] += pairs
    sums[_SLOTS] -= change * slot * pairs
