"""JSON Lines, or one JSON array of objects, on the driver."""

import json
import re
from typing import Any

from ditras_spark.base.errors import DataError

_STARTS_AS_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')
_GEOJSON = re.compile(r'"type"\s*:\s*"Feature(Collection)?"|"features"\s*:\s*\[')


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
            value = json.loads(document.strip() or "[]", parse_int=str, parse_float=str)
        except ValueError as error:
            raise DataError(
                f"{source}, line {number}: not valid JSON ({error}). Give one object a line."
            ) from error
        rows += value if isinstance(value, list) else [value]
    if not all(isinstance(row, dict) for row in rows):
        raise DataError(f"{source} holds JSON values that are not objects. Give one object a line.")
    return rows


def leading_keys(text: str) -> list[str]:
    """The keys of the objects at the start of a file, passing over whatever is damaged."""
    decoder, keys, position = json.JSONDecoder(), dict[str, str](), 0
    while (position := text.find("{", position)) >= 0:
        try:
            row, position = decoder.raw_decode(text, position)
        except ValueError:
            position += 1
            continue
        for key in row:
            keys.setdefault(key, key)
    return list(keys)
