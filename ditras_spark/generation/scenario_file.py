"""The form of a scenario: lists of changes, by their kind."""

from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictInt,
    StrictStr,
    ValidationError,
    model_validator,
)

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.settings import Settings, WallTime, explained, suggestion
from ditras_spark.base.units import weekdays_named


def _as_list(value: Any) -> Any:
    """Also from a column of pandas or numpy."""
    plain = value.tolist() if hasattr(value, "tolist") else value
    return list(plain) if isinstance(plain, list | tuple | set | range) else [plain]


def _names_weekdays(text: str) -> str:
    if not weekdays_named(text):
        raise ValueError(f"{text!r} names no days; write fri, mon-thu, weekdays or weekend")
    return text


_Item = TypeVar("_Item")
_Some = Annotated[list[_Item], Field(min_length=1), BeforeValidator(_as_list)]
_Ids = _Some[StrictInt | StrictStr]
_Hour = Annotated[int, Field(ge=0, le=24)]
_Weekday = Annotated[str, AfterValidator(_names_weekdays)]


class ChangeEntry(Settings):
    share: float = Field(1, gt=0, le=1)
    where: dict[str, _Some[Any]] = Field({})
    home_zones: _Ids | None = None


class HolidayEntry(ChangeEntry):
    dates: _Some[date]


class AtPlacesEntry(ChangeEntry):
    from_time: WallTime | None = Field(None, alias="from")
    to_time: WallTime | None = Field(None, alias="to")
    weekdays: _Some[_Weekday] = Field(["mon-sun"])
    hours: tuple[_Hour, _Hour] = (0, 24)
    locations: _Ids | None = None
    zones: _Ids | None = None

    @model_validator(mode="after")
    def _has_a_time(self) -> Self:
        if self.from_time and self.to_time and self.to_time <= self.from_time:
            raise ValueError("`to` is the first day left out, so it must lie after `from`")
        if self.hours[0] == self.hours[1]:
            raise ValueError("`hours` are the first hour and the first one left out, as [7, 9]")
        return self


class StayHomeEntry(AtPlacesEntry):
    purposes: _Some[Literal["work", "school", "other"]] = Field(["work", "school", "other"])


class CloseEntry(AtPlacesEntry):
    @model_validator(mode="after")
    def _has_places(self) -> Self:
        if self.locations is None and self.zones is None:
            raise ValueError("it needs `locations` or `zones`")
        return self


class AttractEntry(CloseEntry):
    factor: float = Field(gt=0, le=10_000)


_KINDS: dict[str, type[ChangeEntry]] = {
    "stay_home": StayHomeEntry,
    "holiday": HolidayEntry,
    "close": CloseEntry,
    "attract": AttractEntry,
}


def changes_in(document: Mapping[str, Any], source: str) -> dict[str, ChangeEntry]:
    """By what messages call them, such as `[[close]] 2`. One error lists every problem."""
    changes = {}
    problems = []
    for kind, tables in document.items():
        if kind not in _KINDS:
            hint = suggestion(kind, _KINDS) or f" The kinds are {', '.join(_KINDS)}."
            problems.append(f"Unknown kind of change {kind!r}.{hint}")
            continue
        for number, table in enumerate(_as_list(tables), 1):
            name = f"[[{kind}]] {number}"
            try:
                changes[name] = _KINDS[kind].model_validate(table)
            except ValidationError as error:
                found = (explained(one, _KINDS[kind].keys(), str) for one in error.errors())
                problems += [f"{name}: {problem}" for problem in dict.fromkeys(found)]
    if not changes and not problems:
        problems.append("It lists no change. Begin one with a line such as [[stay_home]].")
    if problems:
        raise ConfigError(f"{source}: " + "\n  ".join(problems))
    return changes
