"""What a learned model may keep of its dataset's locations, and where its own then came from."""

from dataclasses import replace

import pandas as pd

from ditras_spark.base.logs import log
from ditras_spark.base.model import Model
from ditras_spark.base.provenance import RECORDS, provenance_of, traced_columns, with_provenance
from ditras_spark.base.schemas import WEIGHTS
from ditras_spark.engines.users import EngineUsers


def without_counted_weights(users: EngineUsers) -> EngineUsers:
    """A fit keeps a table's weights as they are, which would carry exact counts past pooling."""
    sources = provenance_of(users.locations, users.details)
    counted = [name for name in WEIGHTS if sources.get(name) == RECORDS]
    if "relevance" in counted and users.details.get("relevance_source") != RECORDS:
        log.warning(
            "The locations' weights were counted from other records, so this fit leaves them out "
            "and pools its own. To keep them, give them in a file of your own."
        )
    details = dict(users.details)
    if "relevance" in counted:
        details["relevance_source"] = RECORDS  # by which the fits know to leave it out
    others = [name for name in counted if name != "relevance"]
    return replace(users, locations=users.locations.drop(columns=others), details=details)


def traced_locations(model: Model, users: EngineUsers) -> pd.DataFrame:
    """The model's locations. A column that learning made or changed came from the records."""
    assert model.locations is not None
    given = users.locations
    own = model.locations
    sources = provenance_of(given, users.details)
    kept = {name: source for name, source in sources.items() if given[name].equals(own.get(name))}
    return with_provenance(own, dict.fromkeys(traced_columns(own), RECORDS) | kept)
