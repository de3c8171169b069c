"""A model from a folder of ours, or from an hourly diary as the paper's authors published it."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from ditras_spark.base.model import Model
from ditras_spark.storage.models import read_model_folder
from ditras_spark.storage.paths import needs_spark, running_session, storage_path

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def read_model(path: str | os.PathLike[str], *, spark: SparkSession | None = None) -> Model:
    """Opens a model's folder or a transition table.

    `spark` defaults to the running session, if any. A path with no scheme is then looked for on
    that session's default file system first, and on the local disk next.

    Example:
        >>> ditras.write_model(model, "model")
        >>> ditras.read_model("model").transitions.equals(model.transitions)
        True
    """
    session = spark or running_session()
    source = storage_path(session, path)
    if spark is None and not source.exists() and not needs_spark(os.fspath(path)):
        session, source = None, storage_path(None, path)
    if source.exists() and not source.is_dir():
        from ditras_spark.inputs.transition_tables import read_transition_table  # loads the readers

        return read_transition_table(session, os.fspath(path))
    return read_model_folder(source)
