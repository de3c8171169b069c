"""Where each column of a table of locations came from. That decides what may be called public.

The source of `location_id` is that of the list itself. A table carries its provenance in pandas'
`attrs`, which outlive filters and arithmetic, and a stored table in its Parquet metadata.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ditras_spark.base.schemas import WEIGHTS

KEY = "location_sources"  # in `attrs` and in a manifest
LIST = "location_id"

TABLE = "table"  # the user's own, and so public by declaration
RECORDS = "records"
UNKNOWN = "unknown"
NOISY = "noisy"  # followed by a name for the private model that released it

_WORDS = {TABLE: "from your table", RECORDS: "from records", UNKNOWN: "of unknown origin"}
# pandas restores `attrs` from this entry when it reads Parquet.
_PARQUET_ATTRS = b"PANDAS_ATTRS"

Provenance = Mapping[str, str]


def traced_columns(locations: pd.DataFrame) -> list[str]:
    return [LIST, *(name for name in WEIGHTS if name in locations)]


def with_provenance(locations: pd.DataFrame, provenance: Provenance) -> pd.DataFrame:
    marked = locations.copy(deep=False)
    marked.attrs = {KEY: {name: provenance[name] for name in traced_columns(locations)}}
    return marked


def provenance_of(locations: pd.DataFrame, details: Mapping[str, Any]) -> dict[str, str]:
    """What the table says of itself, or else the `details` of its dataset or model."""
    stated = _first_releases(locations, details) | details.get(KEY, {}) | carried(locations)
    return {name: stated.get(name, UNKNOWN) for name in traced_columns(locations)}


def carried(locations: pd.DataFrame) -> dict[str, str]:
    """Nothing, for a table that did not come from us."""
    return dict(locations.attrs.get(KEY, {}))


def _first_releases(locations: pd.DataFrame, details: Mapping[str, Any]) -> dict[str, str]:
    """What follows from a manifest that has no `KEY`."""
    if "statistics" in (details.get("privacy") or {}):  # a private model, and not its agents
        return released(locations)
    if details.get("tiles") or details.get("settings", {}).get("tiles"):
        return {LIST: RECORDS, "relevance": RECORDS}
    if "relevance_source" not in details:
        return {}
    source = details["relevance_source"]
    if details.get("kind") != "model":
        return {LIST: TABLE, "relevance": source, "home_weight": TABLE}
    # A model does not tell of tiles, but their relevance is always counted.
    weights = RECORDS if details.get("calibration") is not None else source
    return {LIST: TABLE if source == TABLE else UNKNOWN} | dict.fromkeys(WEIGHTS, weights)


def released(locations: pd.DataFrame) -> dict[str, str]:
    """Of a private model's own table. Its name is a hash of what it has made public."""
    name = hashlib.sha256(locations["relevance"].to_numpy().tobytes()).hexdigest()[:12]
    return {LIST: TABLE} | dict.fromkeys(WEIGHTS, f"{NOISY} {name}")


def combined(provenances: Iterable[Provenance]) -> dict[str, str]:
    """Of tables that are joined. A column is public only if it is so in all of them."""
    parts = list(provenances)
    result = {}
    for name in {name: None for part in parts for name in part}:
        sources = {part.get(name, TABLE) for part in parts} - {TABLE}
        result[name] = RECORDS if len(sources) > 1 else next(iter(sources), TABLE)
    return result


def vouched(provenance: Provenance) -> dict[str, str]:
    """For columns taken from one of our outputs: what that cannot vouch for is not public."""
    return {name: RECORDS if source == UNKNOWN else source for name, source in provenance.items()}


def provenance_in_words(provenance: Provenance) -> str:
    return ", ".join(
        f"{'list' if name == LIST else name} {_WORDS.get(source, 'from a private model')}"
        for name, source in provenance.items()
    )


def as_parquet_metadata(provenance: Provenance) -> dict[bytes, bytes]:
    return {_PARQUET_ATTRS: json.dumps({KEY: provenance}).encode()}


def from_parquet_metadata(metadata: Mapping[bytes, bytes] | None) -> dict[str, str]:
    return json.loads((metadata or {}).get(_PARQUET_ATTRS, b"{}")).get(KEY, {})
