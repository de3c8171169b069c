"""Which column is which, going by the names that people give them.

The two ends of a trip have the usual names with a word more, as in `start_lat` or `PULocationID`.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import PLANE, SPHERE, Axes
from ditras_spark.readers.header import Header, Role, ordered_words, plain_name, words_of

ADDED_BY_TOOLS = ("fid", "gid", "objectid", "ogcfid", "index")
# What pandas and R write for their row numbers.
UNNAMED = re.compile(r"_\d+|Unnamed: \d+|__index_level_\d+__")
# Stands in a message for the flag of a role that has none.
RENAME = "another name for one of them"

_PLACES = (
    "location loc locid tower towerid cell cellid antenna antennaid site siteid bts btsid "
    "venue venueid place placeid poi poiid tile tileid zone zoneid station stationid cgi ecgi"
)
_STARTS = "start starttime startedat starttimestamp startdatetime begin begintime arrival"
_ENDS = "end endtime endedat finishedat endtimestamp enddatetime leavingdatetime departure"

USER = Role(
    "user",
    "--user-col",
    (
        "userid user uid",
        "caller callerid subscriber subscriberid msisdn imsi device deviceid vehicle vehicleid "
        "person personid individual individualid agent agentid customer customerid taxiid carid "
        "username",
    ),
    "user caller subscriber",
)
TIME = Role(
    "time",
    "--time-col",
    (
        "timestamp time datetime ts eventtime trackedat recordedat localtime utctime utcdatetime "
        "unixtime epoch",
        f"{_STARTS} arrivaltime",
        "t",
    ),
    "timestamp datetime time",
)
START = Role("start time", "--time-col", (f"{_STARTS} arrivaltime",))
END_DATE = Role("end date", "--end-col", ("enddate",))
END = Role("end time", "--end-col", (f"{_ENDS} departuretime",))
DATE = Role("date", "--time-col", ("date", "day dt startdate eventdate"), "date")
# Other keys of partitions, such as ingestion_date, say nothing certain of when a record happened.
DATE_KEYS = ("date", "dt", "ds", "day", "event_date", "event_day")
LOCATION = Role(
    "location",
    "--location-col",
    ("locationid", _PLACES, "ci cid eci"),
    documented="locationid location tower towerid cell cellid venue venueid",
)
DESTINATION = replace(LOCATION, noun="destination", flag="--destination-col")
DURATION = Role(
    "duration",
    "--duration-col",
    ("dur staytime staylength timespent traveltime triptime tripduration tripseconds minutes",),
    "duration dwell dur",
)
ORDER = Role(
    "trips' order",
    "--order-col",
    (
        "tripno tripnr tripnum tripnumber tripseq tripsequence triporder tripindex tdtrpnum",
        "seq sequence",
    ),
)
TRIP_ID = replace(ORDER, tiers=("tripid",))
HOUSEHOLD = Role("household", "--user-col", ("household householdid houseid hh hhid hid sampn",))
LOCATION_ID = Role("id", "--id-col", ("locationid", _PLACES, "ci cid eci", "id geoid", "code"))
LAT = Role("latitude", "--lat-col", ("lat latitude", "intptlat latitudee7 late7"), "lat latitude")
LON = Role(
    "longitude",
    "--lon-col",
    ("lon lng long longitude", "intptlon longitudee7 lnge7 lone7"),
    "lon lng longitude",
)
X = Role("x", "--x-col", ("x xm easting",))
Y = Role("y", "--y-col", ("y ym northing",))
RELEVANCE = Role(
    "relevance",
    "--relevance-col",
    ("relevance", "weight population pop totpop visits residents inhabitants"),
    "population",
)
HOME_WEIGHT = Role("home weight", RENAME, ("homeweight",))
SECOND_WEIGHT = Role("second weight", RENAME, ("secondweight",))
GEOMETRY = Role("geometry", RENAME, ("geometry geom wkt thegeom",))
POINT = Role("point", "--point-col", (*GEOMETRY.tiers, "point position geog geography wkb center"))
PAIR = Role(
    "position",
    "--point-col",
    ("latlon latlng latlong lonlat lnglat longlat", "coordinates coords gps", "location loc"),
)
OFFSET = Role(
    "offset from UTC",
    "--offset-col",
    ("tzoffset utcoffset timezoneoffset gmtoffset zoneoffset", "timezone tz", "offset"),
    "offset",
)
ACCURACY = Role(
    "accuracy",
    "--accuracy-col",
    ("horizontalaccuracy haccuracy hacc", "accuracy accuracym acc", "uncertainty"),
    "accuracy",
)
FIRST_SERVICE = Role(
    "first day of service",
    "--service-cols",
    (
        "dateoffirstservice firstservice servicestart inservice validfrom activefrom effectivefrom "
        "validdatestart",
        "startdate datestart datefrom fromdate firstdate start from since",
    ),
)
LAST_SERVICE = Role(
    "last day of service",
    "--service-cols",
    (
        "dateoflastservice lastservice serviceend outofservice validto validuntil activeto "
        "activeuntil effectiveto validdateend",
        "enddate dateend dateto todate lastdate end to until",
    ),
)
# The parts of a cell's global identity, each with its other names. Only the whole is unique.
_CELL_KEY = (
    "mcc",
    "mnc net",
    "lac tac lactac areacode locationareacode trackingareacode area",
    "enb enbid enodeb enodebid gnb gnbid",
    "cell cellid ci cid eci tower towerid antenna antennaid",
)

# By these the readers tell a header from a preamble.
USUAL_NAMES = frozenset(
    name
    for role in (USER, TIME, END, DATE, LOCATION_ID, LAT, LON, X, Y, RELEVANCE, GEOMETRY)
    for tier in role.tiers
    for name in tier.split()
) | {"householdid", "household", "homeid", "workid", "age", "sex", "gender", "income"}

_NAMED_LIKE_AN_ID = re.compile(r"id\b|\bid|(code|key|index)\b|^(h3|quadkey|geohash|fips)")
_OF_NO_KEY = frozenset(
    [
        "duration",
        "dur",
        "age",
        "year",
        "month",
        "day",
        "weekday",
        "hour",
        "minute",
        "minutes",
        "second",
        "seconds",
        "time",
        "date",
        "timestamp",
        "count",
        "size",
        "weight",
        "accuracy",
        "distance",
        "speed",
        "height",
        "azimuth",
        "bytes",
        "income",
        "cars",
        "trips",
        "seq",
        "order",
        "callee",
        "called",
        "mode",
        "purpose",
        "sex",
        "gender",
        "residents",
        "population",
        "pop",
        "jobs",
        "visits",
        "lat",
        "lon",
        "lng",
        "x",
        "y",
    ]
)

_ORIGIN_WORDS = (
    "origin orig origen o start started strt begin from pickup pu departure depart dep source"
)
_DESTINATION_WORDS = (
    "destination dest destino d end ended finished to dropoff do arrival arrive arr stop"
)
# Alone, these name a time. The other words then name a place.
_OF_TIMES = ("start", "begin", "departure", "depart", "dep", "end", "arrival", "arrive", "arr")
_TOO_SHORT_ALONE = ("o", "d", "pu", "do", "source", "stop")


def could_be_key(name: str) -> bool:
    """False for a measure, a place in an order, or a tool's own number of the row."""
    is_added = plain_name(name) in ADDED_BY_TOOLS or UNNAMED.fullmatch(name)
    return not (is_added or words_of(name) & _OF_NO_KEY)


def counts_people(name: str) -> bool:
    """Of a column of weights, which may also be fractions of no unit."""
    return not words_of(name) & {"relevance", "weight"}


def is_named_like_an_id(name: str) -> bool:
    return bool(_NAMED_LIKE_AN_ID.search(re.sub(r"[\d_]{2,}|_", " ", name.lower())))


def find_coordinates(header: Header, stated: Sequence[str | None]) -> tuple[Axes, str, str] | None:
    """The axes and their columns, given the stated latitude, longitude, x and y."""
    pairs = [(SPHERE, (LAT, LON), stated[:2]), (PLANE, (X, Y), stated[2:])]
    for axes, roles, names in pairs[1:] if any(stated[2:]) else pairs:
        first = header.find(roles[0], names[0])
        second = header.find(roles[1], names[1])
        if first and second:
            return axes, first, second
        if any(names):
            raise header.missing(roles[1] if first else roles[0])
    return None


def usual_coordinates(header: Header, axes: Axes) -> tuple[str, ...]:
    """Both columns, if each has a usual name that no other has; else none."""
    roles = (LAT, LON) if axes == SPHERE else (X, Y)
    known = {name: header.known_as.get(name, name) for name in header.names}
    found = [[name for name in known if role.is_usual(known[name])] for role in roles]
    return tuple(names[0] for names in found) if all(len(names) == 1 for names in found) else ()


def missing_coordinates(header: Header) -> DataError:
    return header.missing(LON if header.find(LAT) else LAT)


def shared_cell_key(locations: Header, records: Header) -> list[tuple[str, str]]:
    """The columns of each table for a key such as (lac, cell), if both have several parts."""
    key = []
    for part in _CELL_KEY:
        ours = _columns_for(part, locations)
        theirs = _columns_for(part, records)
        same = [(a, b) for a in ours for b in theirs if plain_name(a) == plain_name(b)]
        key.append(next(iter(same or zip(ours, theirs, strict=False)), None))
    parts = [pair for pair in key if pair]
    return parts if key[-1] and len(parts) > 1 else []


def _columns_for(part: str, header: Header) -> list[str]:
    return [name for word in part.split() for name in header.names if plain_name(name) == word]


def origin_header(header: Header) -> Header:
    """In which the origin's columns go by the rest of their names, and the destination's by none.

    The other columns keep theirs, unless one of the origin's now has it.
    """
    own = _rests(header, _ORIGIN_WORDS)
    taken = {plain_name(rest) for rest in own.values()}
    hidden = [
        *_rests(header, _DESTINATION_WORDS),
        *(n for n in header.names if plain_name(n) in taken),
    ]
    return replace(header, known_as=dict.fromkeys(hidden, "") | own)


def destination_header(header: Header) -> Header:
    """In which only the destination's columns go by a name: the rest of theirs."""
    return replace(
        header, known_as=dict.fromkeys(header.names, "") | _rests(header, _DESTINATION_WORDS)
    )


def at_other_end(header: Header, names: Sequence[str]) -> list[str]:
    """The columns that are to the trip's other end what `names` are to one; none if any lacks."""
    origins, destinations = _rests(header, _ORIGIN_WORDS), _rests(header, _DESTINATION_WORDS)
    own, others = origins, destinations
    if all(name in destinations for name in names):
        own, others = destinations, origins
    by_rest = {plain_name(rest): name for name, rest in others.items()}
    found = [by_rest.get(plain_name(own.get(name, name))) for name in names]
    return [*filter(None, found)] if all(found) else []


def _rests(header: Header, end_words: str) -> dict[str, str]:
    rests = {name: _without_end_word(name, end_words.split()) for name in header.names}
    return {name: rest for name, rest in rests.items() if rest}


def _without_end_word(name: str, end_words: Sequence[str]) -> str:
    words = ordered_words(
        re.sub(r"(?i)(pick|drop)[\W_]?(up|off)", lambda m: (m[1] + m[2]).lower(), name)
    )
    for end_word in end_words:
        if end_word in words:
            rest = " ".join(word for word in words if word != end_word)
            if rest == "at" or (not rest and end_word in _OF_TIMES):
                return "time"
            return rest or ("" if end_word in _TOO_SHORT_ALONE else "location")
    joined = plain_name(name)
    rests = (
        rest
        for end_word in end_words
        if len(end_word) > 2
        for rest in (joined.removeprefix(end_word), joined.removesuffix(end_word))
    )
    return next((rest for rest in rests if rest != joined and rest in USUAL_NAMES), "")
