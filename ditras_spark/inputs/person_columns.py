"""Which column of a table of people is which."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import SPHERE, Axes
from ditras_spark.base.logs import log
from ditras_spark.base.schemas import USER_COLUMNS
from ditras_spark.base.settings import Bounds
from ditras_spark.inputs import columns
from ditras_spark.inputs.columns import RENAME
from ditras_spark.inputs.positions import PlaceColumns
from ditras_spark.readers.header import Header, Role, plain_name, words_of

_PERSON_NAMES = (
    columns.USER.tiers[0],
    "personid persid perid pid individualid agentid",
    "person individual agent id",
    "subscriberid subscriber callerid caller msisdn imsi deviceid vehicleid customerid",
)
_WEIGHT_NAMES = ("weight", "personweight sampleweight samplingweight surveyweight expansionfactor")

# By our own name for each column.
ATTRIBUTES = {
    "user_id": Role(
        "user id", "--attributes-cols user_id=NAME", _PERSON_NAMES, documented="userid user"
    ),
    "weight": Role("weight", "--attributes-cols weight=NAME", _WEIGHT_NAMES),
}
POPULATION = {
    "user_id": Role("user id", "--population-cols user_id=NAME", _PERSON_NAMES),
    "household_id": Role(
        "household",
        "--population-cols household_id=NAME",
        ("householdid", *columns.HOUSEHOLD.tiers),
    ),
    "home_id": Role(
        "home",
        "--population-cols home_id=NAME",
        ("homeid", "home homelocation homelocationid"),
        documented="homeid home",
    ),
    "zone": Role(
        "home's zone",
        "--population-cols zone=NAME",
        ("homezone homezoneid hometaz", "zone zoneid taz"),
        documented="zone homezone",
    ),
    "work_id": Role(
        "workplace",
        "--population-cols work_id=NAME",
        ("workid", "work worklocation worklocationid workplace workplaceid"),
        documented="workid work",
    ),
    "weight": Role("weight", "--population-cols weight=NAME", _WEIGHT_NAMES),
}
# A survey's people live in the survey's own zones, which are the locations.
PEOPLE = {
    key: replace(role, flag=f"--people-cols {key}=NAME")
    for key, role in POPULATION.items()
    if key != "zone"
}
PEOPLE["home_id"] = replace(
    PEOPLE["home_id"], tiers=(*PEOPLE["home_id"].tiers, *POPULATION["zone"].tiers)
)

_COORDINATE_NAMES = "lat|latitude|lon|lng|long|longitude"
_OTHER_PLACE = re.compile(
    rf"(home|work|workplace|school)({_COORDINATE_NAMES}|x|y|zone|zoneid|taz|id)|{_COORDINATE_NAMES}"
)
_OF_WORK = re.compile("work|school|job")
_BODY_WEIGHT = re.compile(r"[(\[] *(kg|lbs?) *[)\]]", re.IGNORECASE)
_AGES = Bounds(0, 125)
_OF_COUNTS = {"num", "count", "size", "cars", "vehicles", "bikes", "children", "persons", "workers"}
_OWN_NAMES = (*USER_COLUMNS, "household_id", "home", "home_zone", "work")


@dataclass(frozen=True)
class PersonColumns:
    """Names in the file.

    Attributes:
        roles: by our own name for each.
        attributes: gives each one's name in the result.
        position: of the home.
    """

    roles: Mapping[str, str]
    attributes: Mapping[str, str]
    position: PlaceColumns | None = None

    @property
    def names(self) -> list[str]:
        coordinates = self.position.names if self.position else ()
        return [*dict.fromkeys([*self.roles.values(), *coordinates, *self.attributes])]


def attribute_columns(
    header: Header, stated: Mapping[str, str], *, is_ours: bool, users_column: str | None
) -> PersonColumns:
    """The ids in a table that `is_ours` need no warning. The records had the `users_column`."""
    named = _named(header)
    has_our_name = any(map(ATTRIBUTES["user_id"].is_documented, named.names))
    namesake = None if has_our_name else named.matching(users_column)
    roles = _roles(named, ATTRIBUTES, ({"user_id": namesake} if namesake else {}) | {**stated})
    roles = {"user_id": named.names[0]} | roles
    others = _without_replaced(named.names, roles, stated)
    ids = [name for name in others if _is_an_id_or_place(name)]
    if not is_ours:
        warn_of_ids(ids, header.source)
    kept = [name for name in others if name not in ids]
    return PersonColumns(roles, _attribute_names(kept, header.source))


def warn_of_ids(names: Sequence[str], source: str) -> None:
    if names:
        log.warning(
            "%s: %s %s left out, as ids and places are no attributes. To use such a column, give "
            "it another name.",
            *(source, ", ".join(names), "are" if len(names) > 1 else "is"),
        )


def population_columns(
    header: Header,
    known: Mapping[str, Role],
    stated: Mapping[str, str],
    axes: Axes,
    *,
    has_zones: bool,
) -> PersonColumns:
    """`known` is `POPULATION` or `PEOPLE`."""
    named = _named(header)
    roles = _roles(named, known, stated)
    if "user_id" not in roles:
        raise DataError(
            f"{header.source} has no column user_id. Add one, or name it with "
            f"{known['user_id'].flag}. {header.listing()}"
        )
    position = _position(named.without(roles.values()), axes)
    zone = roles.get("zone")
    if not ("home_id" in roles or position or (zone and has_zones)):
        raise _no_home(header, axes, zone, known["home_id"].flag)
    if zone and not has_zones:
        del roles["zone"]
        if zone.casefold() in _OWN_NAMES or "zone" in stated:
            log.warning("%s: %s is left out, as no zones are given.", header.source, zone)
            named = named.without([zone])
    others = named.without(PersonColumns(roles, {}, position).names).names
    households = [name for name in others if _names_a_household(name)]
    if "household_id" not in {*roles, *stated} and len(households) == 1:
        roles["household_id"] = households[0]
    places_of_work = [n for n in others if _is_an_id_or_place(n) and _OF_WORK.match(plain_name(n))]
    if places_of_work and "work_id" not in roles:
        log.warning(
            "%s: %s will not decide where people work. For that, give a location in work_id.",
            *(header.source, ", ".join(places_of_work)),
        )
    attributes = _without_replaced(others, roles, stated)
    return PersonColumns(roles, _attribute_names(attributes, header.source), position)


def possible_values(name: str) -> Bounds | None:
    """Of an attribute whose name tells. Surveys write codes such as 999 or -9 for no answer."""
    if plain_name(name) in ("age", "agep", "personage", "ageyears"):
        return _AGES
    return Bounds(0, math.inf) if words_of(name) & _OF_COUNTS else None


def _named(header: Header) -> Header:
    named = header.without([*filter(columns.UNNAMED.fullmatch, header.names)])
    if not named.names:
        raise DataError(f"{header.source} has no column with a name. {header.listing()}")
    if unread := [name for name in (*header.names, *header.nested) if name not in named.names]:
        log.warning(
            "%s: columns that are nested or have no name are left out: %s.",
            *(header.source, ", ".join(unread)),
        )
    return named


def _roles(header: Header, roles: Mapping[str, Role], stated: Mapping[str, str]) -> dict[str, str]:
    of_bodies = [n for n in header.names if _BODY_WEIGHT.search(n) and n not in stated.values()]
    return header.without(of_bodies).find_each(roles, stated)


def _without_replaced(
    names: Sequence[str], roles: Mapping[str, str], stated: Mapping[str, str]
) -> list[str]:
    """Also without a column that has our name for a role which the user gave to another."""
    return [name for name in names if name not in roles.values() and name.casefold() not in stated]


def _names_a_household(name: str) -> bool:
    """As `sp_hh_id` does, and `hh_size` does not."""
    words = words_of(name)
    return bool(words & {"hh", "hhid", "household"} and words & {"id", "hhid", "key", "no"})


def _is_an_id_or_place(name: str) -> bool:
    has_role = any(role.fits(name) for key, role in POPULATION.items() if key != "weight")
    return has_role or _names_a_household(name) or bool(_OTHER_PLACE.fullmatch(plain_name(name)))


def _position(header: Header, axes: Axes) -> PlaceColumns | None:
    roles = (columns.LAT, columns.LON) if axes == SPHERE else (columns.X, columns.Y)
    known_as = {name: plain_name(name).removeprefix("home") for name in header.names}
    of_home = Header(header.names, header.source, known_as=known_as)
    first = of_home.find(replace(roles[0], flag=RENAME, words=""))
    second = of_home.find(replace(roles[1], flag=RENAME, words=""))
    return PlaceColumns((first, second), axes) if first and second else None


def _no_home(header: Header, axes: Axes, zone: str | None, flag: str) -> DataError:
    if zone:
        return DataError(
            f"{header.source} gives each home as a zone ({zone}), but no zones are given. Add "
            "--zones, or give each person a home_id."
        )
    return DataError(
        f"{header.source} does not say where people live. Add a column home_id or zone, or "
        f"coordinates like those of the locations ({', '.join(axes)}), or name one with "
        f"{flag}. {header.listing()}"
    )


def _attribute_names(names: Sequence[str], source: str) -> dict[str, str]:
    """Spark reads a dot as a nested field, and does not tell names apart by case."""
    renamed = {name: re.sub(r"[.`]", "_", name) for name in names}
    taken = {name: name for name in _OWN_NAMES}
    for name, new in renamed.items():
        if new.casefold() in taken:
            raise DataError(
                f"{source}: the attribute {name!r} would be taken for the column "
                f"{taken[new.casefold()]!r}. Give it another name, or remove it."
            )
        taken[new.casefold()] = name
        if new != name:
            log.warning("%s: the attribute %s is called %s from here on.", source, name, new)
    return renamed
