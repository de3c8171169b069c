"""JSON Lines, or one JSON array of objects."""

import json
import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ditras_spark.base.errors import DataError

_STARTS_AS_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')
_GEOJSON = re.compile(r'"type"\s*:\s*"Feature(Collection)?"|"features"\s*:\s*\[')
_AS_TYPED = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_LEAST_COLUMNS = 3  # a user, a time and a place
_LIST_OF_OBJECTS = re.compile(r'"(\w+)"\s*:\s*\[\s*\{')


def is_json(text: str) -> bool:
    return bool(_STARTS_AS_JSON.match(text))


def is_geojson(text: str) -> bool:
    return is_json(text) and bool(_GEOJSON.search(text[: 2**16]))


def is_json_array(text: str) -> bool:
    return text.lstrip().startswith("[")


def json_rows(text: str, source: str) -> list[dict[str, Any]]:
    """The objects in `text`, with numbers kept as typed."""
    documents = [text] if is_json_array(text) else re.split(r"\r\n|\r|\n", text)
    rows = []
    for number, document in enumerate(documents, start=1):
        try:
            value = _AS_TYPED.decode(document.strip() or "[]")
        except ValueError as error:
            raise DataError(
                f"{source}, line {number}: not valid JSON ({error}). Give one object a line."
            ) from error
        rows += value if isinstance(value, list) else [value]
    if not all(isinstance(row, dict) for row in rows):
        raise DataError(f"{source} holds JSON values that are not objects. Give one object a line.")
    return rows


def json_object(line: str) -> dict[str, Any]:
    """With no keys if the line is damaged, so that it counts as a bad row."""
    try:
        value = _AS_TYPED.decode(line)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}


def json_columns(objects: Sequence[dict[str, Any]], names: Sequence[str]) -> dict[str, pa.Array]:
    """As text."""
    return {
        name: pa.array([_text(one.get(name)) for one in objects], pa.string()) for name in names
    }


def _text(value: object) -> bytes | None:
    if value is None:
        return None
    text = value.strip() if isinstance(value, str) else json.dumps(value)
    return text.encode(errors="replace")  # an escape may stand for half a character


def leading_keys(text: str, source: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The keys of the objects at the start of a file: those of plain values, and the nested ones.

    Whatever is damaged is passed over.
    """
    if not is_json_array(text):
        _check_one_object_a_line(text, source)
    decoder, is_nested, position = json.JSONDecoder(), dict[str, bool | None](), 0
    while (position := text.find("{", position)) >= 0:
        try:
            row, position = decoder.raw_decode(text, position)
        except ValueError:
            position += 1
            continue
        for key, value in row.items():
            if is_nested.get(key) is not False:  # one plain value makes it a column
                is_nested[key] = (
                    is_nested.get(key) if value is None else type(value) in (dict, list)
                )
    flat = tuple(key for key, nested in is_nested.items() if not nested)
    if is_nested and not flat:
        raise _nested(source, next(iter(is_nested)))
    return flat, tuple(key for key, nested in is_nested.items() if nested)


def _check_one_object_a_line(text: str, source: str) -> None:
    first, *others = text.strip().splitlines()
    is_spread = not any(re.fullmatch(r"\{.*\}", line.rstrip()) for line in (first, *others))
    wrapper = _LIST_OF_OBJECTS.search(text)
    is_alone = not others and wrapper and text.count('":', 0, wrapper.start()) < _LEAST_COLUMNS
    if wrapper and (is_spread or is_alone):
        raise _nested(source, wrapper[1])
    if is_spread and others and not first.rstrip().endswith("}"):
        raise DataError(f"{source} is not valid JSON Lines. Give one object a line, or one array.")


def _nested(source: str, key: str) -> DataError:
    return DataError(
        f"{source} is nested JSON: its records lie under {key!r}. Give flat objects, one a line, "
        f"as `jq -c '.{key}[]'` writes them if they hold no further objects."
    )
