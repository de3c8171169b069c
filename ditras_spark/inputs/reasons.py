"""Why a row is dropped. These words are keys of the manifest."""

MALFORMED = "more cells than columns"
UNDECODABLE = "undecodable text"
NO_TIME = "missing or unreadable time"
NO_OFFSET = "missing or unreadable offset"
NO_USER = "missing user"
NO_LOCATION = "missing location"
BAD_COORDINATES = "missing or impossible coordinates"
BACKWARDS = "ends before it starts"
UNKNOWN_LOCATION = "unknown location id"
OUTSIDE_TERRITORY = "outside the territory"
TOO_FAR = "too far from any location"
JUMP = "impossible jump"

OUTSIDE_WINDOW = "outside the time window"
PAST_MAX_DISTANCE = "beyond the maximum distance"
NO_CALLEE = "callee with no id or location"
NO_POSITION = "location with no position"
OUT_OF_SERVICE = "location not in service"
DUPLICATE = "duplicate"
INACCURATE = "inaccurate fix"
SPARSE_DAY = "sparsely observed day"
PING_PONG = "tower ping-pong"
MOVING = "moving between stays"
COVERED = "within an earlier stay"
RARE_LOCATION = "rare location"
FEW_LOCATIONS = "user with too few locations"
FEW_RECORDS = "user with too few records"
FEW_TRIPS = "user with too few trips"

# Never published: one such row stops the run.
NO_ZONE = "instant without a time zone"
LOST_DIGITS = "id that has lost digits"

# Faults in the data, as opposed to what the method or the user leaves out.
BAD = (
    MALFORMED,
    UNDECODABLE,
    NO_TIME,
    NO_OFFSET,
    NO_USER,
    NO_LOCATION,
    BAD_COORDINATES,
    BACKWARDS,
    UNKNOWN_LOCATION,
    OUTSIDE_TERRITORY,
    TOO_FAR,
    JUMP,
)
FILTERS = (RARE_LOCATION, FEW_LOCATIONS, FEW_RECORDS, FEW_TRIPS)
CLEANING = (INACCURATE, SPARSE_DAY, PING_PONG)
_LEFT_OUT = (
    OUTSIDE_WINDOW,
    PAST_MAX_DISTANCE,
    NO_CALLEE,
    NO_POSITION,
    OUT_OF_SERVICE,
    MOVING,
    COVERED,
    DUPLICATE,
)
# The row has a user and a time, but the locations have no place for it.
UNPLACED = (
    NO_LOCATION,
    BAD_COORDINATES,
    UNKNOWN_LOCATION,
    OUTSIDE_TERRITORY,
    TOO_FAR,
    NO_POSITION,
    OUT_OF_SERVICE,
)

# In arrays a reason is its place here.
USED = ""
NAMES = (USED, *BAD, *FILTERS, *CLEANING, *_LEFT_OUT, NO_ZONE, LOST_DIGITS)
CODES = {name: code for code, name in enumerate(NAMES)}
NONE = CODES[USED]
