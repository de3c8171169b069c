"""What OpenStreetMap's tags say of a road for cars: whether, which way, and how fast."""

import re
from collections.abc import Mapping

# For a road with no usable `maxspeed`.
DEFAULT_SPEEDS_KMH = {
    **{"motorway": 110, "trunk": 90, "primary": 60, "secondary": 50, "tertiary": 40},
    **{"motorway_link": 60, "trunk_link": 50, "primary_link": 40},
    **{"secondary_link": 40, "tertiary_link": 30},
    **{"unclassified": 30, "residential": 30, "road": 30, "service": 15, "living_street": 10},
}
# Nobody starts or ends a trip on these.
NO_STOPPING = ("motorway", "motorway_link", "trunk_link")

_ACCESS_KEYS = ("motorcar", "motor_vehicle", "vehicle", "access")  # the most specific first
_BARRED = {"no", "private", "agricultural", "forestry", "emergency", "psv", "bus", "delivery"}
_SPEED = re.compile(r"\s*(\d+(?:[.,]\d+)?)\s*(km/?h|kph|mph|knots)?\s*(?:[;|].*)?")
_KMH_PER_UNIT = {"mph": 1.609344, "knots": 1.852}


def speeds_kmh(tags: Mapping[str, str]) -> tuple[float, float]:
    """Along the way and against it. 0 means that cars may not."""
    highway = tags.get("highway", "")
    access = next((tags[key] for key in _ACCESS_KEYS if key in tags), "yes")
    if highway not in DEFAULT_SPEEDS_KMH or access in _BARRED or tags.get("area") == "yes":
        return 0.0, 0.0
    is_implied = highway == "motorway" or tags.get("junction") in ("roundabout", "circular")
    oneway = tags.get("oneway", "yes" if is_implied else "no")
    if oneway == "reversible":  # by the hour, which the map does not give
        return 0.0, 0.0
    along, against = (
        _kmh(tags.get(f"maxspeed:{side}"))
        or _kmh(tags.get("maxspeed"))
        or DEFAULT_SPEEDS_KMH[highway]
        for side in ("forward", "backward")
    )
    return along * (oneway not in ("-1", "reverse")), against * (oneway not in ("yes", "true", "1"))


def _kmh(maxspeed: str | None) -> float:
    found = _SPEED.fullmatch(maxspeed or "")
    return float(found[1].replace(",", ".")) * _KMH_PER_UNIT.get(found[2], 1) if found else 0.0
