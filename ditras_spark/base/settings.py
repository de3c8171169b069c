"""The base of all settings, and the kinds of value that several of them share.

A field is at once a flag (`--max-gap`), a TOML key (`max_gap`) and a keyword of the Python API.
Its `description` is its help text.
"""

import difflib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.units import MINUTES_PER_DAY, parse_metres, parse_minutes, parse_seconds

_HOW_TO_DECLARE = "write them as age=0..99,sex=f|m"
_NUMBER = r"-?\d+(?:\.\d+)?"

_MOST_SHOWN_CHARACTERS = 40

Positive = Annotated[int, Field(ge=1, lt=2**63)]
STRICT = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        populate_by_name=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    @classmethod
    def keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """Settings from `values`, or one `ConfigError` that lists every problem."""
        problems = cls.problems(values)
        if problems:
            raise config_error(problems)
        return cls.model_validate(values)

    @classmethod
    def problems(cls, values: Mapping[str, Any]) -> list[str]:
        found = cls.conflicts(values)
        try:
            cls.model_validate(values)
        except ValidationError as error:
            found = [explained(detail, cls.keys(), flag_of) for detail in error.errors()] + found
        return found

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        """Problems between keys. Judged on the raw values, to be reported with all the others."""
        return []

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True)


def config_error(problems: list[str]) -> ConfigError:
    if len(problems) == 1:
        return ConfigError(problems[0])
    return ConfigError("\n  ".join([f"{len(problems)} problems in the settings:", *problems]))


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def suggestion(word: str, known: Iterable[str]) -> str:
    """` Did you mean 'x'?`, or nothing if no known word is close."""
    by_lower_case = {one.lower(): one for one in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def explained(detail: ErrorDetails, known_keys: list[str], spell: Callable[[str], str]) -> str:
    """`spell` gives a key as the user writes it."""
    key = str(detail["loc"][0]) if detail["loc"] else ""
    if detail["type"] == "extra_forbidden":
        return f"Unknown key {key!r}.{suggestion(key, known_keys)}"
    if detail["type"] == "missing":
        return f"{spell(key)} is required."
    if detail["type"] == "value_error":
        cause = str(detail["ctx"]["error"])
    else:
        cause = f"{detail['msg'].replace('Input should', 'should')}, not {detail['input']!r}"
    sentence = cause if cause.endswith((".", "?")) else f"{cause}."
    return f"{spell(key)}: {sentence}" if key else sentence


@dataclass(frozen=True)
class Accepts:
    """In `Annotated`: what a caller may give, where that is more than the type that is kept.

    It validates nothing. It becomes the keyword's type in `keywords.py`.
    """

    annotation: object


def _text_that_passes(check: Callable[[str], object]) -> BeforeValidator:
    def validate(value: object) -> str:
        check(str(value))
        return str(value)

    return BeforeValidator(validate)


def _check_slot(text: str) -> None:
    minutes = parse_minutes(text)
    if minutes == 0 or MINUTES_PER_DAY % minutes:
        raise ValueError(f"{text} does not divide a day; try 15m, 30m or 1h")


def _check_positive(text: str) -> None:
    if parse_minutes(text) == 0:
        raise ValueError("must be longer than 0")


def _wall_clock_time(value: object) -> datetime:
    if not isinstance(value, date):
        try:
            value = datetime.fromisoformat(str(value))
        except ValueError:
            raise ValueError(
                f"{value!r} is not a time; write 2024-03-01 or 2024-03-01T08:00"
            ) from None
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    if moment.tzinfo is not None:
        raise ValueError("times are local wall-clock times; leave out the offset")
    return moment


def _not_blank(text: str) -> str:
    if not text.strip():
        raise ValueError("the path is empty")
    return text


# Quantities stay as typed, so that manifests show them so; `base.units` turns them into numbers.
Duration = Annotated[str, _text_that_passes(parse_minutes)]
PositiveDuration = Annotated[str, _text_that_passes(_check_positive)]
ShortDuration = Annotated[str, _text_that_passes(parse_seconds)]
Distance = Annotated[str, _text_that_passes(parse_metres)]
SlotLength = Annotated[str, _text_that_passes(_check_slot)]
WallTime = Annotated[datetime, BeforeValidator(_wall_clock_time), Accepts(str | datetime | date)]
PathText = Annotated[str, AfterValidator(_not_blank)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
PathList = Annotated[
    list[PathText], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
]


def named_columns(text: str | None) -> dict[str, str]:
    """From `ours=theirs,...`: the column that the user named for each of our names."""
    parts = re.split(r",(?=\s*\w+\s*=)", text) if text else []  # a name may hold a comma
    pairs = (part.partition("=") for part in parts)
    return {ours.strip(): theirs.strip() for ours, _, theirs in pairs}


def _naming(*keys: str) -> BeforeValidator:
    """TOML and Python may give a table where a flag has `a=b,c=d`."""

    def validate(value: object) -> str:
        text = str(value)
        if isinstance(value, Mapping):
            text = ",".join(f"{ours}={theirs}" for ours, theirs in value.items())
        named = named_columns(text)
        if not (named and all(named.values()) and named.keys() <= set(keys)):
            raise ValueError(f"write {keys[0]}=NAME, for any of {', '.join(keys)}; not {text!r}")
        return text

    return BeforeValidator(validate)


NamedColumns = str | Mapping[str, str]
ZonesCols = Annotated[
    str, _naming("location_id", "zone", "residents", "jobs", "school_places"), Accepts(NamedColumns)
]
PopulationCols = Annotated[
    str,
    _naming("user_id", "household_id", "home_id", "zone", "work_id", "weight"),
    Accepts(NamedColumns),
]
PeopleCols = Annotated[
    str, _naming("user_id", "household_id", "home_id", "work_id", "weight"), Accepts(NamedColumns)
]
AttributesCols = Annotated[str, _naming("user_id", "weight"), Accepts(NamedColumns)]
TiesCols = Annotated[str, _naming("user_id", "other_id"), Accepts(NamedColumns)]


def check_table_is_given(key: str, cols: str | None, table: object) -> None:
    """`cols` are named for the table with that key, as `zones_cols` are for `zones`."""
    if cols and table is None:
        raise ConfigError(f"{flag_of(key)}-cols needs {flag_of(key)}.")


class OutputSettings(Settings):
    out: PathText = Field(description="folder to write, at any URI that Spark writes")
    overwrite: bool = Field(False, description="replace an earlier output")


class Bounds(NamedTuple):
    """Both ends count. If both are whole, so are the values."""

    lowest: float
    highest: float

    @property
    def are_whole(self) -> bool:
        return isinstance(self.lowest, int) and isinstance(self.highest, int)


Declarations = Mapping[str, Bounds | list[str]]


def declared_values(text: str) -> dict[str, Bounds | list[str]]:
    declared: dict[str, Bounds | list[str]] = {}
    for part in text.split(","):
        name, _, values = part.partition("=")
        name = name.strip()
        values = values.strip()
        if not name or not values or name in declared:
            raise ValueError(f"{part!r} does not give one attribute its values; {_HOW_TO_DECLARE}")
        if ends := re.fullmatch(rf"({_NUMBER})\s*\.\.\s*({_NUMBER})", values):
            bounds = Bounds(*(float(end) if "." in end else int(end) for end in ends.groups()))
            if not -(2**53) < bounds.lowest < bounds.highest < 2**53:
                raise ValueError(
                    f"{part!r} needs a lowest and then a highest value; {_HOW_TO_DECLARE}"
                )
            declared[name] = bounds
            continue
        categories = sorted({word.strip() for word in values.split("|")} - {""})
        if len(categories) < 2:
            raise ValueError(f"{part!r} has neither bounds nor two categories; {_HOW_TO_DECLARE}")
        declared[name] = categories
    return declared


def _declares_values(text: str) -> str:
    declared_values(text)
    return text


DeclaredValues = Annotated[str, AfterValidator(_declares_values)]


def first_fault(keys: type[BaseModel], values: Mapping[str, Any], *above: str) -> str | None:
    """What is wrong, in words. `above` are the keys that lead to `values`."""
    try:
        keys.model_validate_json(json.dumps(values), strict=True)
    except ValidationError as error:
        fault = error.errors()[0]
    else:
        return None
    key = ".".join(map(str, (*above, *fault["loc"])))
    rule = fault["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("String ")
    if fault["type"] == "missing":
        return f"it has no {key!r}"
    if fault["type"] == "extra_forbidden":
        return f"{key} is not known to this release"
    value = json.dumps(fault["input"])[:_MOST_SHOWN_CHARACTERS]
    return f"{key} is {value}, but {rule}" if key else rule
