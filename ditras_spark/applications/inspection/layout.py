"""Facts as aligned lines."""

from collections.abc import Mapping
from typing import Any

_LABEL_WIDTH = 22


def fact_lines(facts: Mapping[str, str]) -> list[str]:
    return [f"  {label:<{_LABEL_WIDTH}} {value}".rstrip() for label, value in facts.items()]


def in_words(values: Mapping[str, Any]) -> dict[str, str]:
    """Entries of a manifest as facts, without those that are not set."""
    return {
        key.replace("_", " "): _text(value)
        for key, value in values.items()
        if value not in (None, [], {})
    }


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{label} {text}" for label, text in in_words(value).items())
    if isinstance(value, list):
        return "; ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
