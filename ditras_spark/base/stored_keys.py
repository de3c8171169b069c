"""Checking stored JSON against the types and ranges of its keys."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

_MOST_SHOWN_CHARACTERS = 40

Positive = Annotated[int, Field(ge=1, lt=2**63)]
STRICT = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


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
