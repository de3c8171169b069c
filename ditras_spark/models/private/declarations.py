"""What a private model takes as public, and the datasets in which that cannot be so."""

import pandas as pd

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.logs import log
from ditras_spark.core.users import Users, has_tiles


def declared_locations(users: Users) -> pd.DataFrame:
    """With the table's own weights if it had any, and else with equal ones."""
    details = users.details
    if has_tiles(details):
        raise DataError(
            "The dataset's territory came from its records: with --tiles it lists only the tiles "
            "that someone visited, which gives those people away. Declare a public one, such as "
            "all towers, census areas or a whole grid, and prepare again with --locations FILE. "
            "docs/differential-privacy.md shows how to make a grid."
        )
    times = details.get("times", {})
    if "filter_days" in times and times.get("filter_days_source") != "window":
        raise DataError(
            "The dataset's users were filtered by rates over a period that came from the records, "
            "so one user's dates could change who else is kept. Declare the period: prepare again "
            "with --from and --to."
        )
    if "relevance_source" not in details:
        log.warning(
            "The dataset does not say where its locations came from. Their list is taken as "
            "public, and their weights are left out. If records chose them, the guarantee is void."
        )
        return users.locations[["location_id", *axes_of(users.locations)]].assign(relevance=1.0)
    return users.locations if has_declared_weights(users) else users.locations.assign(relevance=1.0)


def has_declared_weights(users: Users) -> bool:
    return users.details.get("relevance_source") == "table"
