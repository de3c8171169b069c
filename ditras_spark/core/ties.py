"""Ties between users, and how alike tied users are against strangers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.core.arrays import Floats, Integers
from ditras_spark.core.jit import kernel
from ditras_spark.core.measures import Positions
from ditras_spark.core.stays import StayArrays, places_of
from ditras_spark.core.users import UserBatch, UserLookup, Users, are_users, id_hashes

_SAMPLE_TIES, _SAMPLE_STAYS, _STRANGERS = 3_000, 2_000_000, 20_000
_STAYS = pa.schema(dict.fromkeys(("user", "location", "start_slot", "end_slot"), pa.int64()))


class Ties(NamedTuple):
    """`pairs` holds rows of `ids`, as they were listed. `source` is for messages."""

    ids: pa.Array
    pairs: Integers
    source: str


@dataclass(frozen=True, eq=False)
class TiedSample:
    """Some ties with their users' stays.

    Attributes:
        pairs: ties × 2, as users of `stays`.
        degrees: of every user of the dataset who has a tie.
        counts: what became of the listed ties.
    """

    stays: StayArrays
    pairs: Integers
    degrees: Integers
    counts: dict[str, int]

    def home_distances_km(self, positions: Positions, pairs: Integers) -> Floats:
        homes = places_of(self.stays).homes[pairs]
        return positions.km_between(positions.at(homes[:, 0]), positions.at(homes[:, 1]))


class Likeness(NamedTuple):
    """Each is of friends, and then of strangers.

    Attributes:
        similarity: the mean cosine between two users' numbers of stays by location.
        co_presence: of the slots in which both are observed, the share at one location.
    """

    similarity: Floats
    co_presence: Floats


def tied_sample(users: Users, ties: Ties, seed: int) -> TiedSample:
    """Two passes: which of the named users exist, and the stays of a bounded sample of ties."""
    hashes = id_hashes(ties.ids.cast(pa.string()))
    is_known = are_users(users, ties.ids)
    low, high = np.sort(ties.pairs, axis=1).T
    is_usable = is_known[low] & is_known[high]
    keys = np.unique((low * len(hashes) + high)[is_usable & (low != high)])
    counts = {
        "listed": len(low),
        "used": len(keys),
        "with_unknown_users": int(np.sum(~is_usable)),
        "unknown_users": int(np.sum(~is_known)),
        "with_oneself": int(np.sum(is_usable & (low == high))),
        "repeated": int(np.sum(is_usable & (low != high))) - len(keys),
    }
    unknown = ties.ids.filter(~is_known)[:1].to_pylist()
    if not len(keys):
        raise DataError(
            f"None of the {len(low):,} ties in {ties.source} joins two users of the dataset"
            + "".join(f"; it has no user {one!r}" for one in unknown)
            + ". Give the same ids as in the records."
        )
    if unknown:
        log.warning(
            f"{counts['with_unknown_users']:,} of the {len(low):,} ties in {ties.source} are left "
            f"out: they name {counts['unknown_users']:,} users whom the dataset lacks, such as "
            f"{unknown[0]!r}."
        )
    pairs = np.stack(np.divmod(keys, len(hashes)), axis=1)
    degrees = np.bincount(pairs.ravel())
    # By the users' own ids, so that the order of the file changes nothing.
    luck = hashes[pairs].sum(axis=1) * (2 * (seed % 2**31) + 0x1E3779B97F4A7C15)
    chosen, drawn = np.unique(hashes[pairs[np.argsort(luck)[:_SAMPLE_TIES]]], return_inverse=True)
    stays = _stays_of(users, UserLookup(chosen), _SAMPLE_STAYS // len(chosen))
    return TiedSample(stays, np.sort(drawn.reshape(-1, 2), axis=1), degrees[degrees > 0], counts)


def _stays_of(users: Users, chosen: UserLookup, stays_a_user: int) -> StayArrays:
    def early_stays(batch: UserBatch) -> list[dict[str, Integers]]:
        stays, user = batch.stays, chosen.of(batch)[batch.stays.user]
        kept = (user >= 0) & (np.arange(len(user)) - stays.offsets[stays.user] < stays_a_user)
        columns = user, stays.location, stays.start_slot, stays.end_slot
        return [{name: c[kept] for name, c in zip(_STAYS.names, columns, strict=True)}]

    rows = users.first(early_stays, _STAYS, _SAMPLE_STAYS, ["user", "start_slot"])
    return StayArrays(*(rows[name].to_numpy(np.int64, copy=True) for name in _STAYS.names))


def strangers_for(friends: Integers) -> Integers:
    """The same ties with their ends shuffled, so that sociable users weigh the same.

    A shuffled pair may be friends by chance.
    """
    shuffled = np.random.default_rng(0).choice(friends.ravel(), (_STRANGERS, 2))
    return shuffled[shuffled[:, 0] != shuffled[:, 1]]


def likeness_of(stays: StayArrays, friends: Integers) -> Likeness:
    """Co-presence is NaN if no two users are observed at one time."""
    groups = friends, strangers_for(friends)
    visits = csr_array((np.ones(len(stays.user)), (stays.user, stays.location)))
    unit = csr_array(visits / np.sqrt(visits.power(2).sum(axis=1))[:, None])
    similarity = [(unit[pairs[:, 0]] * unit[pairs[:, 1]]).sum() / len(pairs) for pairs in groups]
    slots = np.array([_overlaps(stays, pairs)[0].sum(axis=0) for pairs in groups], np.float64)
    return Likeness(np.array(similarity), slots[:, 1] / np.where(slots[:, 0], slots[:, 0], np.nan))


def meetings_in(stays: StayArrays, pairs: Integers) -> Integers:
    """The stays that begin where a friend already is, or arrives too."""
    return np.flatnonzero(_overlaps(stays, pairs)[1])


def _overlaps(stays: StayArrays, pairs: Integers) -> tuple[Integers, Integers]:
    slots, joins = np.zeros((len(pairs), 2), np.int64), np.zeros(len(stays.user), np.int64)
    columns = stays.offsets, stays.location, stays.start_slot, stays.end_slot
    _add_overlaps(*columns, np.ascontiguousarray(pairs), slots, joins)
    return slots, joins


@kernel
def _add_overlaps(
    offsets: Integers,
    location: Integers,
    start: Integers,
    end: Integers,
    pairs: Integers,
    slots: Integers,
    joins: Integers,
) -> None:
    """Per pair, the slots in which both are observed, and those at one location."""
    for pair in range(len(pairs)):
        one, other = offsets[pairs[pair, 0]], offsets[pairs[pair, 1]]
        while one < offsets[pairs[pair, 0] + 1] and other < offsets[pairs[pair, 1] + 1]:
            shared = min(end[one], end[other]) - max(start[one], start[other])
            if shared > 0:
                slots[pair, 0] += shared
                if location[one] == location[other]:
                    slots[pair, 1] += shared
                    joins[one if start[one] > start[other] else other] = 1
            if end[one] < end[other]:
                one += 1
            else:
                other += 1
