"""A config for `run`: its dates filled in, and each stage's settings with the folders between."""

import datetime
import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, TypeAdapter, ValidationError

from ditras_spark.base.settings import PositiveDuration
from ditras_spark.base.units import MINUTES_PER_DAY, parse_minutes

STAGE_FOLDERS = {
    "prepare": "dataset",
    "learn": "model",
    "generate": "synthetic",
    "evaluate": "report",
}
_POPULATION_KEYS = {"agents", "start", "duration", "zones", "population"}
_FOR_PREPARE = ("events", "locations", "feed_faults")
_ANY_DAY = datetime.date(2000, 1, 1)

# Other text in braces stays as it is: `{a,b}` is a pattern in a path.
_PLACEHOLDER = re.compile(r"\{(date|next_date|window_start|year|month|day)\}")

Values = Mapping[str, Any]


def _whole_days(duration: str) -> str:
    if parse_minutes(duration) % MINUTES_PER_DAY:
        raise ValueError("must be whole days, such as 28d")
    return duration


WholeDays = Annotated[PositiveDuration, AfterValidator(_whole_days)]


def days_in(duration: str | None) -> int:
    return parse_minutes(duration or "1d") // MINUTES_PER_DAY


def table_in(values: Values, name: str) -> dict[str, Any]:
    return dict(values[name]) if isinstance(values.get(name), dict) else {}


def lives_on(values: Values) -> bool:
    """Whether each date's agents go on from those of the day before."""
    return table_in(values, "generate").get("resumable") is True and values.get("date") is not None


def date_of(values: Values) -> datetime.date:
    """A wrong date or window is reported by its field; a stand-in lets the other checks go on."""
    return _valid_or(_ANY_DAY, datetime.date, values.get("date"))


def with_date(values: Values) -> dict[str, Any]:
    window = _valid_or("1d", WholeDays, values.get("window"))
    dates = _placeholders(date_of(values), days_in(window))
    result = _filled(dict(values), dates)
    if values.get("window"):
        limits = {"from": dates["window_start"], "to": dates["next_date"]}
        result["prepare"] = limits | table_in(result, "prepare")
    if lives_on(values):
        result["generate"] = {"start": dates["date"], "duration": "1d"} | result["generate"]
    return result


def on_date(values: Values, day: datetime.date) -> dict[str, Any]:
    return with_date({**values, "date": day.isoformat()})


def for_any_date(path: str) -> str:
    """As a pattern."""
    return re.sub(r"\*+", "*", _PLACEHOLDER.sub("*", path)).rstrip("/")


def _placeholders(day: datetime.date, window_days: int) -> dict[str, str]:
    """The window is the `window_days` whole days that end with `day`."""
    next_day = day + datetime.timedelta(days=1)
    return {
        "date": day.isoformat(),
        "next_date": next_day.isoformat(),
        "window_start": (next_day - datetime.timedelta(days=window_days)).isoformat(),
        "year": f"{day.year:04}",
        "month": f"{day.month:02}",
        "day": f"{day.day:02}",
    }


def _filled(value: Any, values: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _filled(inner, values) for key, inner in value.items()}
    if isinstance(value, list):
        return [_filled(inner, values) for inner in value]
    return (
        _PLACEHOLDER.sub(lambda match: values[match[1]], value) if isinstance(value, str) else value
    )


def first_placeholder(value: Any) -> str | None:
    match = _PLACEHOLDER.search(repr(value))
    return match[0] if match else None


def _valid_or(stand_in: Any, kind: Any, value: Any) -> Any:
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError:
        return stand_in


def stage_folders(values: Values) -> dict[str, str]:
    """With a private model, what its guarantee covers lies apart from the rest."""
    if table_in(values, "learn").get("epsilon") is None:
        return STAGE_FOLDERS
    keys = table_in(values, "generate").keys()
    are_agents_covered = keys >= {"start", "duration"} and "population" not in keys
    shareable = ["learn", "generate"] if are_agents_covered else ["learn"]
    return {
        name: f"{'shareable' if name in shareable else 'personal'}/{part}"
        for name, part in STAGE_FOLDERS.items()
    }


def stage_paths(values: Values, folder: str, personal: str | None) -> dict[str, str]:
    """`personal` is a second folder."""
    paths = {}
    for name, part in stage_folders(values).items():
        is_personal = name in ("prepare", "evaluate") or part.startswith("personal/")
        if personal is not None and is_personal:
            paths[name] = f"{personal}/{STAGE_FOLDERS[name]}"
        else:
            paths[name] = f"{folder}/{part}"
    return paths


def stage_tables(
    values: Values, folder: str, personal: str | None = None
) -> dict[str, dict[str, Any]]:
    at = stage_paths(values, folder, personal)
    tables = {name: table_in(values, name) | {"out": at[name]} for name in STAGE_FOLDERS}
    tables["prepare"] |= {key: values[key] for key in _FOR_PREPARE if values.get(key)}
    tables["learn"]["dataset"] = at["prepare"]
    tables["generate"]["model"] = at["learn"]
    if not tables["generate"].keys() & {*_POPULATION_KEYS, "like"}:
        tables["generate"]["like"] = at["prepare"]
    tables["evaluate"] |= {"real": at["prepare"], "model": at["learn"]}
    # Without agents, `evaluate` makes its own, who are observed as the real users were.
    if not (lives_on(values) or tables["learn"].get("hold_out")):
        tables["evaluate"]["synthetic"] = at["generate"]
    for key in ("ties", "attributes"):
        if tables["learn"].get(key) and key not in tables["evaluate"]:
            with_cols = tables["learn"].keys() & {key, f"{key}_cols"}
            tables["evaluate"] = {k: tables["learn"][k] for k in with_cols} | tables["evaluate"]
    if values.get("evaluate") is None and values.get("max_divergence") is None:
        del tables["evaluate"]
    return tables


def publishing_table(values: Values, folder: str) -> dict[str, Any]:
    dataset = f"{folder}/{stage_folders(values)['generate']}"
    return table_in(values, "publish") | {"dataset": dataset, "date": date_of(values)}
