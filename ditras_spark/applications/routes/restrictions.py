"""Turn restrictions, from the ways that they name to the roads that a car would drive."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import pandas as pd

from ditras_spark.applications.routes.osm import Restriction

Drive = tuple[int, ...]  # roads, one after the other


@dataclass(frozen=True, eq=False)
class TurnRules:
    """
    Attributes:
        banned: per drive, the roads that may not follow it.
        only: per drive, the only roads that may follow it.
        obeyed: the ids of the relations that these come from.
        unusable: per reason, the ids of the others.
    """

    banned: dict[Drive, set[int]] = field(default_factory=dict)
    only: dict[Drive, set[int]] = field(default_factory=dict)
    obeyed: list[int] = field(default_factory=list)
    unusable: dict[str, list[int]] = field(default_factory=dict)

    def allow(self, drive: Drive, road: int) -> bool:
        """Whether `road` may follow, by the rules on every ending of `drive`."""
        return all(
            road not in self.banned.get(ending, ()) and road in self.only.get(ending, (road,))
            for ending in endings(drive)
        )


def endings(drive: Drive) -> Iterator[Drive]:
    """The longest first."""
    return (drive[start:] for start in range(len(drive)))


def turn_rules(restrictions: Sequence[Restriction], roads: pd.DataFrame) -> TurnRules:
    named = {way for one in restrictions for way in _ways_of(one)}
    by_way = defaultdict(list)
    for road in roads[roads["way_id"].isin(named)].itertuples():
        by_way[road.way_id].append(road)
    rules = TurnRules()
    for restriction in restrictions:
        drives = _drives_or_reason(restriction, by_way)
        if isinstance(drives, str):
            rules.unusable.setdefault(drives, []).append(restriction.relation_id)
            continue
        rules.obeyed.append(restriction.relation_id)
        for drive in drives:
            if restriction.kind.startswith("only_"):
                for step in range(1, len(drive)):
                    rules.only.setdefault(drive[:step], set()).add(drive[step])
            else:
                rules.banned.setdefault(drive[:-1], set()).add(drive[-1])
    return rules


def _ways_of(restriction: Restriction) -> list[int]:
    return [*restriction.from_ways, *restriction.via_ways, *restriction.to_ways]


def _drives_or_reason(restriction: Restriction, by_way: dict[Any, list[Any]]) -> list[Drive] | str:
    has_via = restriction.via_ways or len(restriction.via_nodes) == 1
    if not (restriction.from_ways and has_via and restriction.to_ways):
        return "incomplete"
    # `no_entry` and `no_exit` name several ways, and hold for those that are there.
    pairs = list(product(restriction.from_ways, restriction.to_ways))
    pairs = [pair for pair in pairs if all(way in by_way for way in [*pair, *restriction.via_ways])]
    if not pairs:
        return "not_on_roads"
    found = [list(_drives(restriction, by_way, *pair)) for pair in pairs]
    if any(len(drives) > 1 for drives in found):
        return "ambiguous"
    return [drive for drives in found for drive in drives] or "not_connected"


def _drives(
    restriction: Restriction, by_way: dict[Any, list[Any]], from_way: int, to_way: int
) -> Iterator[Drive]:
    """From the last road of `from_way`, through the via node or all via ways, onto `to_way`."""
    via_ways = set(restriction.via_ways)
    via_roads = [road for way in via_ways for road in by_way[way]]
    turns_back = restriction.kind.endswith("u_turn") and from_way == to_way and not via_ways
    pending = [
        [road] for road in by_way[from_way] if via_ways or road.to_node in restriction.via_nodes
    ]
    while pending:
        drive = pending.pop()
        last = drive[-1]
        if {road.way_id for road in drive[1:]} == via_ways:
            for road in by_way[to_way]:
                if road.tail == last.head and (road.stretch == last.stretch or not turns_back):
                    yield tuple(one.Index for one in [*drive, road])
        passed = {road.head for road in drive}
        onward = (road for road in via_roads if road.tail == last.head and road.head not in passed)
        pending += [[*drive, road] for road in onward]
