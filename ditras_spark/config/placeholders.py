"""Filling a scheduled run's date into its settings."""

import re
from datetime import date, timedelta
from typing import Any

# Other text in braces stays as it is: `{a,b}` is a pattern in a path.
_PLACEHOLDER = re.compile(r"\{(date|next_date|window_start|year|month|day)\}")


def placeholders(day: date, window_days: int | None) -> dict[str, str]:
    """The window is the `window_days` whole days that end with `day`."""
    next_day = day + timedelta(days=1)
    return {
        "date": day.isoformat(),
        "next_date": next_day.isoformat(),
        "window_start": (next_day - timedelta(days=window_days or 1)).isoformat(),
        "year": f"{day.year:04}",
        "month": f"{day.month:02}",
        "day": f"{day.day:02}",
    }


def filled(value: Any, values: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: filled(inner, values) for key, inner in value.items()}
    if isinstance(value, list):
        return [filled(inner, values) for inner in value]
    return (
        _PLACEHOLDER.sub(lambda match: values[match[1]], value) if isinstance(value, str) else value
    )


def first_placeholder(value: Any) -> str | None:
    match = _PLACEHOLDER.search(repr(value))
    return match[0] if match else None
