"""What OpenStreetMap's tags allow a car: on a way, at a node, and at a turn."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

_Meaning = TypeVar("_Meaning")


class Access(IntEnum):
    NO = 0
    DESTINATION = 1  # not for through traffic
    YES = 2


# Nobody starts or ends a trip on these.
NO_STOPPING = ("motorway", "motorway_link", "trunk_link")

_NOT_FOR_CARS = """footway path cycleway bridleway steps pedestrian corridor track busway raceway
    bus_guideway escape platform elevator via_ferrata construction proposed planned abandoned
    disused razed rest_area services bus_stop emergency_bay crossing traffic_island no"""
OTHER_HIGHWAYS = frozenset(_NOT_FOR_CARS.split())

_CARS = ("motorcar", "motor_vehicle", "vehicle")  # the most specific first
_ACCESS_KEYS = (*_CARS, "access")
NODE_KEYS = ("barrier", *_ACCESS_KEYS)

_OPEN = "yes permissive designated official public unknown"
_NOT_THROUGH = "destination customers customer residents resident visitors local discouraged"
_BARRED = """no private permit license restricted military agricultural forestry delivery emergency
    psv bus taxi hov hgv goods disabled employees staff foot bicycle"""
_ACCESS = {
    **dict.fromkeys(_OPEN.split(), Access.YES),
    **dict.fromkeys(_NOT_THROUGH.split(), Access.DESTINATION),
    **dict.fromkeys(_BARRED.split(), Access.NO),
}

_PASSABLE = """no none entrance gate lift_gate swing_gate sliding_gate sliding_beam bump_gate
    hampshire_gate toll_booth border_control checkpoint cattle_grid height_restrictor sally_port
    arch coupure kerb"""
_IMPASSABLE = """yes bollard block jersey_barrier planter chain rope bar barrier_board log debris
    bus_trap sump_buster tank_trap spikes cycle_barrier motorcycle_barrier stile horse_stile
    turnstile full-height_turnstile kissing_gate wicket_gate fence wall retaining_wall hedge ditch
    guard_rail"""
_BARRIERS = {
    **dict.fromkeys(_PASSABLE.split(), Access.YES),
    **dict.fromkeys(_IMPASSABLE.split(), Access.NO),
}

_BOTH_SIDES = ("forward", "backward")
# The letters come from shapefiles: From the first node, To it, or Both.
_OPEN_SIDES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("yes", "true", "1", "y", "f", "ft", "forward"), ("forward",)),
    **dict.fromkeys(("-1", "reverse", "t", "tf", "backward"), ("backward",)),
    **dict.fromkeys(("no", "false", "0", "b", "both", "alternating"), _BOTH_SIDES),
    "reversible": (),  # by the hour, which the map does not give
}

_TURNS = ("left_turn", "right_turn", "straight_on", "u_turn")
_RESTRICTIONS = {f"{rule}_{turn}" for rule in ("no", "only") for turn in _TURNS}
_RESTRICTIONS |= {"no_entry", "no_exit"}
_NO_RESTRICTIONS = {"none", "no_right_turn_on_red", "no_left_turn_on_red", "give_way", "stop"}
_RESTRICTION_KEYS = (*(f"restriction:{mode}" for mode in _CARS), "restriction")
_OLD_TIME_KEYS = {"day_on", "day_off", "hour_on", "hour_off", "date_on", "date_off", "time"}

_NAME_KEYS = {"name", "alt_name", "official_name", "short_name", "loc_name", "int_name"}
_REF_KEYS = {"ref", "int_ref", "nat_ref", "reg_ref", "official_ref"}
_RULE_WORDS = {*_ACCESS_KEYS, *_BOTH_SIDES, "oneway", "maxspeed", "restriction"}


@dataclass(frozen=True)
class Tags:
    """The tags of one object. What is not understood is added to `unknown`, as `key=value`."""

    values: Mapping[str, str]
    unknown: set[str]

    def word(self, key: str) -> str:
        return self.values.get(key, "").strip().lower()

    def first(self, keys: Iterable[str], read: Callable[[str], _Meaning | None]) -> _Meaning | None:
        """The meaning of the first of `keys` whose value `read` understands."""
        for key in keys:
            if key in self.values:
                if (meaning := read(self.word(key))) is not None:
                    return meaning
                self.unknown.add(f"{key}={self.values[key]}")
        return None


def way_access(tags: Tags, side: str) -> Access:
    """`side` is `forward` or `backward`."""
    is_impassable = "impassable" in (tags.word("smoothness"), tags.word("status"))
    if is_impassable or "yes" in (tags.word("area"), tags.word("impassable")):
        return Access.NO
    if side not in _open_sides(tags):
        return Access.NO
    keys = (key for mode in _ACCESS_KEYS for key in (f"{mode}:{side}", mode))
    if (access := tags.first(keys, _access)) is not None:
        return access
    return Access.NO if tags.word("service") == "emergency_access" else Access.YES


def node_access(tags: Tags) -> Access:
    """Tags of access overrule the kind of barrier, and a barrier of an unknown kind stops cars."""
    if tags.word("locked") == "yes":
        return Access.NO
    if (access := tags.first(_ACCESS_KEYS, _access)) is not None:
        return access
    if "barrier" not in tags.values:
        return Access.YES
    if tags.word("barrier") == "kerb" and tags.word("kerb") == "raised":
        return Access.NO
    return tags.first(["barrier"], _barrier) or Access.NO


def turn_restriction(tags: Tags) -> str | None:
    """Such as `no_left_turn`, if the relation binds cars."""
    if tags.word("type") not in _RESTRICTION_KEYS or set(listed(tags.word("except"))) & {*_CARS}:
        return None
    known = _RESTRICTIONS | _NO_RESTRICTIONS
    kind = tags.first(_RESTRICTION_KEYS, lambda word: word if word in known else None)
    return kind if kind in _RESTRICTIONS and _OLD_TIME_KEYS.isdisjoint(tags.values) else None


def has_condition(tags: Tags) -> bool:
    """Whether a rule for cars holds only at some times, or in some weather."""
    if "restriction" in tags.values and not _OLD_TIME_KEYS.isdisjoint(tags.values):
        return True
    keys = (key for key in tags.values if key.endswith(":conditional"))
    return any(_RULE_WORDS.issuperset(key.split(":")[:-1]) for key in keys)


def labels(tags: Tags) -> tuple[str, ...]:
    """The names and road numbers that a way goes by."""
    found = []
    for key, value in tags.values.items():
        if key in _NAME_KEYS or (key.startswith("name:") and key.count(":") == 1):
            found += [value, *value.split(";")]
        elif key in _REF_KEYS:
            found += [value, *listed(value)]
    return tuple(dict.fromkeys(label.strip() for label in found))


def listed(text: str) -> list[str]:
    return [part.strip() for part in text.replace(",", ";").split(";") if part.strip()]


def _open_sides(tags: Tags) -> tuple[str, ...]:
    sides = tags.first([*(f"oneway:{mode}" for mode in _CARS), "oneway"], _sides)
    if sides is not None:
        return sides
    is_circle = tags.word("junction") in ("roundabout", "circular")
    return ("forward",) if is_circle or tags.word("highway") == "motorway" else _BOTH_SIDES


def _sides(word: str) -> tuple[str, ...] | None:
    meanings = {_OPEN_SIDES.get(part) for part in listed(word)}
    return meanings.pop() if len(meanings) == 1 else None


def _access(word: str) -> Access | None:
    """A list names all who may pass, so its most open value counts."""
    return max((_ACCESS[part] for part in listed(word) if part in _ACCESS), default=None)


def _barrier(word: str) -> Access | None:
    parts = listed(word)
    is_known = bool(parts) and all(part in _BARRIERS for part in parts)
    return min(_BARRIERS[part] for part in parts) if is_known else None
