"""The sparse gravity table, and drawing destinations from it exactly.

An entry is a node of the tree. A single location weighs what the law gives it; a group weighs an
upper bound, as if all of it stood at its nearest point, and the sampler rejects the excess. So k
changes speed and memory, never the distribution.

A draw tries three ways in turn, which all give the same distribution: a few draws from the stored
row; a copy of the row that is refined at each rejection; a scan of all locations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ditras_spark.core.arrays import Integers
from ditras_spark.core.gravity_tree import (
    NOWHERE,
    Decay,
    Leg,
    Tree,
    build_tree,
    decayed,
    furthest_m2,
    group_weight,
    is_below_ratio,
    nearest_m2,
    root_of,
    straight_m2,
    within_reach,
)
from ditras_spark.core.jit import (
    inlined_kernel,
    inlined_subroutine,
    kernel,
    prefetch,
    subroutine,
    unsigned,
)
from ditras_spark.core.random import Stream, draw_by_weight, fill_alias, random_column, uniform
from ditras_spark.core.territory import Territory
from ditras_spark.core.threads import map_in_threads

# An entry is two words: its node, and its alias column below its share of its own column.
_ALIAS_BITS = 10
_SHARE_BITS = 21
NO_NODE = np.iinfo(np.int32).min

_ROWS_PER_TASK = 1024

_QUICK_TRIES = 24
_MOST_REFINEMENTS = 512

_TRIES_BY_RANK = 64
_TIE_M2 = 1.0


class GravityTable(NamedTuple):
    tree: Tree
    decay: Decay
    entries: NDArray[np.int32]  # locations × k × 2
    row_bounds: NDArray[np.float64]  # the sum of each row's weights


class _TableRow(NamedTuple):
    nodes: NDArray[np.int64]
    bounds: NDArray[np.float64]
    slack: NDArray[np.int64]  # by how much a group's bound may exceed the truth; see `_put_entry`
    aliases: NDArray[np.int64]
    stack: NDArray[np.int64]


def build_table(
    territory: Territory,
    weights: NDArray[np.float64],
    *,
    top_k: int,
    exponent: float,
    offset_m: float = 0.0,
) -> GravityTable:
    """A table for drawing j ≠ i in proportion to `weights[j]` × the `Decay` of their distance."""
    size, k = len(territory), min(top_k, len(territory))
    tree = build_tree(territory.points, weights)
    decay = Decay(float(exponent), float(offset_m), territory.spherical)
    table = GravityTable(tree, decay, np.empty((size, k, 2), np.int32), np.empty(size))
    # Neighbours walk the same branches, so the tree's order keeps those in the cache.
    origins = np.concatenate([tree.members, np.flatnonzero(~(weights > 0)).astype(np.int32)])

    def fill(begin: int) -> None:
        nodes, slack, aliases, stack = np.empty((4, k), np.int64)
        row = _TableRow(nodes, np.empty(k), slack, aliases, stack)
        _fill_rows(table, origins[begin : begin + _ROWS_PER_TASK], row)

    map_in_threads(fill, range(0, size, _ROWS_PER_TASK))
    return table


@inlined_kernel
def _node_bound(table: GravityTable, node: int, origin: int) -> float:
    """At least the node's true weight from `origin`, and exactly that for a single location."""
    tree = table.tree
    if node >= 0:
        return group_weight(tree, node) * decayed(table.decay, nearest_m2(tree, node, origin))
    if node == NO_NODE or ~node == origin:
        return 0.0
    return tree.weights[~node] * decayed(table.decay, straight_m2(tree.points, origin, ~node))


@kernel
def _fill_rows(table: GravityTable, origins: NDArray[np.int32], row: _TableRow) -> None:
    for origin in origins:
        _choose_nodes(table, np.int64(origin), row)  # type: ignore[arg-type]
        total = 0.0
        for bound in row.bounds:
            total += bound
        table.row_bounds[origin] = total
        if total > 0:
            fill_alias(row.bounds, row.aliases, row.stack)
            for column in range(len(row.nodes)):
                share = min(int(row.bounds[column] * 2**_SHARE_BITS + 0.5), 2**_SHARE_BITS - 1)
                table.entries[origin, column, 0] = row.nodes[column]
                table.entries[origin, column, 1] = share << _ALIAS_BITS | row.aliases[column]


@kernel
def _choose_nodes(table: GravityTable, origin: int, row: _TableRow) -> None:
    """Starts from the root and splits the loosest group until the row is full or exact."""
    tree = table.tree
    for column in range(len(row.nodes)):
        row.nodes[column], row.bounds[column], row.slack[column] = NO_NODE, 0.0, -1
    if len(tree.members) == 0:
        return
    _put_entry(table, origin, row, 0, 0 if len(tree.members) > 1 else ~tree.members[0])
    for used in range(1, len(row.nodes)):
        most = -1
        for column in range(len(row.slack)):
            most = max(most, row.slack[column])
        if most < 0:
            return
        loosest = most & (2**_ALIAS_BITS - 1)
        group = row.nodes[loosest]
        _put_entry(table, origin, row, loosest, tree.children[group, 0])
        _put_entry(table, origin, row, used, tree.children[group, 1])


@inlined_kernel
def _put_entry(table: GravityTable, origin: int, row: _TableRow, column: int, node: int) -> None:
    bound, slack = _node_bound(table, node, origin), -1
    if node >= 0:
        least = decayed(table.decay, furthest_m2(table.tree, node, origin))
        excess = np.float64(abs(bound - group_weight(table.tree, node) * least))
        # As integers with the column in their last bits, the largest is found without a branch.
        slack = int(excess.view(np.int64)) >> _ALIAS_BITS << _ALIAS_BITS | column
    row.nodes[column], row.bounds[column], row.slack[column] = node, bound, slack


class Sampler(NamedTuple):
    """A table with one thread's working memory. Callers set and clear `barred`."""

    table: GravityTable
    barred: NDArray[np.bool_]
    nodes: NDArray[np.int64]
    bounds: NDArray[np.float64]


def new_sampler(table: GravityTable) -> Sampler:
    locations, k, _ = table.entries.shape
    size = k + _MOST_REFINEMENTS
    return Sampler(table, np.zeros(locations, np.bool_), np.empty(size, np.int64), np.empty(size))


@kernel
def draw_destination(sampler: Sampler, leg: Leg, stream: Stream) -> int:
    """A location that is neither the origin, barred nor out of reach; `NOWHERE` if none is left."""
    row = sampler.table.entries[leg.origin]
    for word in range(0, min(row.size, 128), 16):
        prefetch(row, word)
    if sampler.table.row_bounds[leg.origin] == 0:
        return NOWHERE
    for _ in range(_QUICK_TRIES):
        location = propose(sampler.table, leg.origin, stream)
        if is_open(sampler, leg, location):
            return location
    return _draw_by_refining(sampler, leg, stream)


@inlined_kernel
def propose(table: GravityTable, origin: int, stream: Stream) -> int:
    """One try: j with chance (its weight from `origin`) / `row_bounds[origin]`, else `NOWHERE`."""
    column, chance = random_column(stream, table.entries.shape[1])
    location = _draw_from_node(table, _node_in_row(table, origin, column, chance), origin, stream)
    return NOWHERE if location == origin else location


@inlined_kernel
def _node_in_row(table: GravityTable, origin: int, column: int, chance: int) -> int:
    word = table.entries[unsigned(origin), unsigned(column), 1]
    is_own = chance >> (32 - _SHARE_BITS) < word >> _ALIAS_BITS
    alias = word & (2**_ALIAS_BITS - 1)
    return table.entries[unsigned(origin), unsigned(alias + is_own * (column - alias)), 0]


class Proposals(NamedTuple):
    """Tries, and buffers for their stages.

    Attributes:
        locations: before, each try's origin, or `NOWHERE` for a draw by weight alone.
        in_groups: the tries that fall on a group. The last four go by these.
    """

    locations: Integers
    columns: Integers
    chances: Integers
    in_groups: Integers
    groups: Integers
    begins: Integers
    sizes: Integers
    targets: NDArray[np.float64]


def new_proposals(tries: int) -> Proposals:
    return Proposals._make([*np.empty((7, tries), np.int64), np.empty(tries)])


@inlined_subroutine
def propose_each(table: GravityTable, tries: Proposals, count: int, stream: Stream) -> None:
    """Replaces so many origins by what `propose` might give.

    It goes stage by stage, so that the tries wait for memory together.
    """
    width = table.entries.shape[1]
    for number in range(count):
        tries.columns[number], tries.chances[number] = random_column(stream, width)
        prefetch(table.entries, 2 * (tries.locations[number] * width + tries.columns[number]))
    groups = _find_nodes(table, tries, count)
    _draw_members(table.tree, tries, groups, stream)
    for index in range(groups):
        number = unsigned(tries.in_groups[index])
        origin = tries.locations[number]
        member = tries.begins[index]
        is_kept = origin == NOWHERE or _is_kept(table, tries.groups[index], origin, member, stream)
        tries.locations[number] = member if is_kept & (member != origin) else NOWHERE


@subroutine
def _find_nodes(table: GravityTable, tries: Proposals, count: int) -> int:
    """Settles the tries that fall on a single location. Returns how many are left."""
    tree = table.tree
    groups = 0
    for number in range(count):
        origin = tries.locations[number]
        node = NO_NODE
        if origin == NOWHERE:
            node = root_of(tree) if len(tree.members) else NO_NODE
        elif table.row_bounds[unsigned(origin)] > 0:
            node = _node_in_row(table, origin, tries.columns[number], tries.chances[number])
        tries.in_groups[unsigned(groups)] = number
        tries.groups[unsigned(groups)] = node
        groups += node >= 0
        prefetch(tree.runs, 2 * max(node, 0))
        prefetch(tree.boxes, tree.boxes.shape[1] * max(node, 0))
        single = NOWHERE if (node == NO_NODE) | (~node == origin) else ~node
        tries.locations[number] = origin if node >= 0 else single
    return groups


@subroutine
def _draw_members(tree: Tree, tries: Proposals, groups: int, stream: Stream) -> None:
    """`draw_by_weight` in each group, with all bisections in step. `begins` gets the members."""
    cumulative = tree.cumulative
    begins = tries.begins
    sizes = tries.sizes
    targets = tries.targets
    largest = 0
    for index in range(groups):
        begin = tree.runs[unsigned(tries.groups[index]), 0]
        end = tree.runs[unsigned(tries.groups[index]), 1]
        lowest = cumulative[unsigned(begin)]
        targets[index] = lowest + uniform(stream) * (cumulative[unsigned(end)] - lowest)
        begins[index] = begin
        sizes[index] = end - begin
        largest = max(largest, end - begin)
    while largest > 1:
        for index in range(groups):
            half = sizes[index] >> 1
            beyond = np.float64(targets[index] - cumulative[unsigned(begins[index] + half)])
            begins[index] += half & ~(beyond.view(np.int64) >> 63)  # by its sign, with no branch
            sizes[index] -= half
        largest -= largest >> 1
    for index in range(groups):
        begins[index] = tree.members[unsigned(begins[index])]
        prefetch(tree.points, 3 * begins[index])


@inlined_kernel
def is_open(sampler: Sampler, leg: Leg, location: int) -> bool:
    if location == NOWHERE or location == leg.origin or sampler.barred[location]:
        return False
    return within_reach(sampler.table.tree.points, leg, location)


@inlined_kernel
def _draw_from_node(table: GravityTable, node: int, origin: int, stream: Stream) -> int:
    if node < 0:
        return NOWHERE if node == NO_NODE else ~node
    tree = table.tree
    begin, end = np.int64(tree.runs[node, 0]), np.int64(tree.runs[node, 1])
    member = tree.members[draw_by_weight(tree.cumulative, begin, end, stream)]  # type: ignore[arg-type]
    return member if _is_kept(table, node, origin, member, stream) else NOWHERE


@inlined_kernel
def _is_kept(table: GravityTable, group: int, origin: int, member: int, stream: Stream) -> bool:
    """By the member's true weight over that which the group's bound claimed for it."""
    claimed_m2 = nearest_m2(table.tree, unsigned(group), unsigned(origin))
    true_m2 = straight_m2(table.tree.points, unsigned(origin), unsigned(member))
    return is_below_ratio(uniform(stream), table.decay, true_m2, claimed_m2)


@kernel
def _draw_by_refining(sampler: Sampler, leg: Leg, stream: Stream) -> int:
    """Adaptive rejection: what is closed weighs nothing, and a group that fails is split."""
    table = sampler.table
    k = table.entries.shape[1]
    for column in range(k):
        _put_candidate(sampler, leg, column, table.entries[leg.origin, column, 0])
    for used in range(k, len(sampler.nodes)):
        column = draw_by_scan(sampler.bounds[:used], stream)
        if column == NOWHERE:
            return NOWHERE
        node = sampler.nodes[column]
        location = _draw_from_node(table, node, leg.origin, stream)
        if is_open(sampler, leg, location):
            return location
        _put_candidate(sampler, leg, column, table.tree.children[node, 0])
        _put_candidate(sampler, leg, used, table.tree.children[node, 1])
    return _draw_from_all(sampler, leg, stream)


@kernel
def _put_candidate(sampler: Sampler, leg: Leg, column: int, node: int) -> None:
    tree = sampler.table.tree
    if node >= 0:
        has_open = nearest_m2(tree, node, leg.origin) <= leg.reach_m2 and (
            leg.bound_for == NOWHERE or nearest_m2(tree, node, leg.bound_for) <= leg.reach_m2
        )
    else:
        has_open = node != NO_NODE and is_open(sampler, leg, ~node)
    sampler.nodes[column] = node
    sampler.bounds[column] = _node_bound(sampler.table, node, leg.origin) if has_open else 0.0


@kernel
def _draw_from_all(sampler: Sampler, leg: Leg, stream: Stream) -> int:
    chosen, total = NOWHERE, 0.0
    for location in range(len(sampler.barred)):
        if is_open(sampler, leg, location):
            weight = _node_bound(sampler.table, ~location, leg.origin)
            total += weight
            if uniform(stream) * total < weight:
                chosen = location
    return chosen


@kernel
def draw_by_scan(weights: NDArray[np.float64], stream: Stream) -> int:
    """An index in proportion to `weights`; `NOWHERE` if all are 0."""
    total = 0.0
    for weight in weights:
        total += weight
    chosen, left = NOWHERE, uniform(stream) * total
    for index in range(len(weights)):
        if weights[index] > 0:
            chosen = index
            left -= weights[index]
            if left < 0:
                break
    return chosen


@kernel
def draw_by_rank(
    sampler: Sampler, leg: Leg, exponent: float, nodes: Integers, stream: Stream
) -> int:
    """Rank k in proportion to k^-exponent, for an exponent below 1. `nodes` is a buffer.

    Each location counts as many destinations as its share of the weight gives it, so the rank of a
    destination is the weight that lies nearer than it.
    """
    tree = sampler.table.tree
    size, power = len(tree.members), 1 - exponent
    for _ in range(_TRIES_BY_RANK if size else 0):
        rank = (1 + uniform(stream) * ((size + 1) ** power - 1)) ** (1 / power)
        location = _at_weight(tree, leg.origin, (rank - 1) / size * tree.cumulative[-1], nodes)
        if is_open(sampler, leg, location):
            return location
    return draw_destination(sampler, leg, stream)  # nearly all is barred; this finds what is left


@kernel
def _at_weight(tree: Tree, origin: int, weight: float, nodes: Integers) -> int:
    """The location with that much weight nearer than it, by bisecting a ring around the origin."""
    nodes[0], used = root_of(tree), 1
    inner_m2, outer_m2 = 0.0, _span_m2(tree, nodes[0], origin)[1]
    while outer_m2 - inner_m2 > _TIE_M2 and (used > 1 or nodes[0] >= 0):
        middle_m2 = (np.sqrt(inner_m2) + np.sqrt(outer_m2)) ** 2 / 4
        inside, inside_weight, index = 0, 0.0, 0
        while index < used:  # nodes within the middle gather at the front
            node = nodes[index]
            near_m2, far_m2 = _span_m2(tree, node, origin)
            if near_m2 <= middle_m2 < far_m2:
                nodes[index], nodes[used] = tree.children[node, 0], tree.children[node, 1]
                used += 1
                continue
            if far_m2 <= middle_m2:
                nodes[index], nodes[inside] = nodes[inside], node
                inside, inside_weight = inside + 1, inside_weight + _weight_of_node(tree, node)
            index += 1
        if weight < inside_weight or inside == used:
            used, outer_m2 = inside, middle_m2
        else:
            for index in range(inside, used):
                nodes[index - inside] = nodes[index]
            used, inner_m2, weight = used - inside, middle_m2, weight - inside_weight
    for node in nodes[:used]:  # equally far
        if weight < _weight_of_node(tree, node):
            while node >= 0:
                left = _weight_of_node(tree, tree.children[node, 0])
                node = tree.children[node, int(weight >= left)]
                weight -= left * (weight >= left)
            return ~node
        weight -= _weight_of_node(tree, node)
    return NOWHERE


@inlined_kernel
def _span_m2(tree: Tree, node: int, origin: int) -> tuple[float, float]:
    if node >= 0:
        return nearest_m2(tree, node, origin), furthest_m2(tree, node, origin)
    exact_m2 = straight_m2(tree.points, origin, ~node)
    return exact_m2, exact_m2


@inlined_kernel
def _weight_of_node(tree: Tree, node: int) -> float:
    return group_weight(tree, node) if node >= 0 else tree.weights[~node]
