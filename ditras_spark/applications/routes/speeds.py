"""How fast a car goes on a way: its limit, given as a number or a code, or its class's speed."""

import re

from ditras_spark.applications.routes.tags import Tags

# The classes of road that cars use, and their speeds where there is no usable limit.
DEFAULT_SPEEDS_KMH = {
    **{"motorway": 110, "trunk": 90, "primary": 60, "secondary": 50, "tertiary": 40},
    **{"motorway_link": 60, "trunk_link": 50, "primary_link": 40},
    **{"secondary_link": 40, "tertiary_link": 30},
    **{"unclassified": 30, "residential": 30, "road": 30, "service": 15, "living_street": 10},
}

_MPH = 1.609344
_KMH_PER_UNIT = {"mph": _MPH, "knots": 1.852, "kn": 1.852}
_WALK_KMH = 7
_NO_LIMIT_KMH = 130  # what Germany advises
_MOST_KMH = 300
_NUMBER = re.compile(r"(\d+(?:[.,]\d+)?)\s*(km/?h|kph|mph|knots|kn)?")
_CODE = re.compile(r"(?P<area>(?P<country>[a-z]{2})(?:-\w+)?):(?P<zone>[\w: ]+)")
_NUMBERED_ZONE = re.compile(r"(?:zone[:_ ]?)?(\d+)")
_COUNTRIES_IN_MPH = ("gb", "uk", "us")
# These say why a limit holds. Only a code among their values gives a speed.
_SOURCE_KEYS = ("maxspeed:type", "source:maxspeed", "zone:maxspeed", "zone:traffic")

# Per zone and limit in km/h, the countries or regions where that is the general limit.
_GENERAL_LIMITS: dict[str, dict[float, str]] = {
    "urban": {
        30: "be-bru",
        40: "ph",
        50: "at au be bg ca ch cz de dk ee es fi fr gr hr hu ie il it lt lu lv nl no nz pl pt ro "
        "rs se si sk tr ua",
        60: "by kz ru za",
        30 * _MPH: "gb uk",
    },
    "rural": {
        70: "be-bru be-vlg se",
        80: "ca-on ch dk fi fr il nl no ph rs",
        90: "be-wal bg by cz ee es gr hr hu it kz lt lu lv pl pt ro ru si sk tr ua",
        100: "at au de nz za",
        60 * _MPH: "gb uk",
    },
    "trunk": {
        90: "es",
        100: "at ch nl pt ro rs",
        110: "cz fr hr hu it si",
        120: "be bg pl",
    },
    "motorway": {
        100: "ph",
        110: "by no ru se",
        120: "be ch es fi ie pt za",
        130: "at cz dk fr gr hr hu it lt lu nl ro rs si sk ua",
        140: "bg pl",
        70 * _MPH: "gb uk",
    },
    "living_street": {
        _WALK_KMH: "at de",
        15: "nl",
        20: "be by ch cz es fr hu pl ru sk ua",
    },
    "bicycle_road": {30: "at de"},
    "cyclestreet": {30: "be"},
    "school": {30: "be"},
    "urban_motorway": {80: "cz"},
    "urban_trunk": {80: "cz"},
    "expressway": {120: "pl"},
    "express": {100: "jp"},
    "nsl": {60: "jp"},
    "nsl_restricted": {30 * _MPH: "gb uk", 20 * _MPH: "gb-wls"},
    "nsl_single": {60 * _MPH: "gb uk"},
    "nsl_dual": {70 * _MPH: "gb uk"},
}
_CODES_KMH = {
    f"{area}:{zone}": kmh
    for zone, limits in _GENERAL_LIMITS.items()
    for kmh, areas in limits.items()
    for area in areas.split()
} | {"de:motorway": _NO_LIMIT_KMH}


def speed_kmh(tags: Tags, side: str) -> float:
    """`side` is `forward` or `backward`."""
    highway = tags.word("highway")
    usual_kmh = DEFAULT_SPEEDS_KMH[highway]
    words_kmh = {
        "walk": _WALK_KMH,
        "none": _NO_LIMIT_KMH if highway == "motorway" else usual_kmh,
        **dict.fromkeys(("signals", "variable"), usual_kmh),
    }

    def read(value: str) -> float | None:
        parts = (part.strip() for part in re.split("[;|]", value))
        speeds = (words_kmh.get(part) or _number_kmh(part) or _code_kmh(part) for part in parts)
        return next((kmh for kmh in speeds if kmh and kmh <= _MOST_KMH), None)

    limits = ("maxspeed:motorcar", "maxspeed:motor_vehicle", "maxspeed")
    keys = [key for limit in limits for key in (f"{limit}:{side}", limit)]
    sources = (key for source in _SOURCE_KEYS for key in (f"{source}:{side}", source))
    keys += [key for key in sources if key in tags.values and _CODE.fullmatch(tags.word(key))]
    return tags.first(keys, read) or usual_kmh


def _number_kmh(text: str) -> float | None:
    found = _NUMBER.fullmatch(text)
    return float(found[1].replace(",", ".")) * _KMH_PER_UNIT.get(found[2], 1) if found else None


def _code_kmh(text: str) -> float | None:
    """Of a code such as `ro:rural`, `be-vlg:urban` or `de:zone30`."""
    code = _CODE.fullmatch(text)
    if not code:
        return None
    if zone := _NUMBERED_ZONE.fullmatch(code["zone"]):
        return int(zone[1]) * (_MPH if code["country"] in _COUNTRIES_IN_MPH else 1)
    if code["zone"] == "walk":
        return _WALK_KMH
    return _CODES_KMH.get(text) or _CODES_KMH.get(f"{code['country']}:{code['zone']}")
