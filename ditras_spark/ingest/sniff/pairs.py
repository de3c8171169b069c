"""A position written as two numbers in one cell, such as `45.07/7.69`."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.parse.positions import number_pairs
from ditras_spark.ingest.sniff.columns import plain_name

_LONGITUDE = re.compile("lon|lng")


def are_pairs(values: Sequence[str]) -> bool:
    """With decimals, since `12/34` is more likely an area and a cell."""
    first, second = number_pairs(pa.array(values, pa.string()))
    return bool(((first % 1 > 0) | (second % 1 > 0)).sum() > len(values) / 2)


def is_lat_first(name: str, values: Sequence[str], source: str, flag: str | None) -> bool:
    """By the column's name, or by a number that no latitude reaches. `flag` would settle it."""
    plain = plain_name(name)
    if "lat" in plain and (longitude := _LONGITUDE.search(plain)):
        return plain.index("lat") < longitude.start()
    pairs = number_pairs(pa.array(values, pa.string()))
    first_fits, second_fits = (np.nanmedian(np.abs(numbers)) <= 90 for numbers in pairs)
    if first_fits != second_fits:
        return bool(first_fits)
    cure = f"Add {flag} lat,lon or {flag} lon,lat" if flag else "Name the column lat/lon or lon/lat"
    raise DataError(
        f"{source}: {values[0]!r} in {name!r} may have latitude or longitude first. {cure}."
    )
