"""Datasets for the engines: from the public class, or from a folder."""

import os

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.schemas import TIES
from ditras_spark.engines.grouping import lies_by_user
from ditras_spark.engines.interface import Engine
from ditras_spark.engines.users import STAY_COLUMNS, EngineUsers
from ditras_spark.storage.datasets import GROUPED, has_ties, is_surely_grouped, read_all_but_stays
from ditras_spark.storage.paths import storage_path


def users_of(dataset: Dataset | EngineUsers) -> EngineUsers:
    if isinstance(dataset, EngineUsers):
        return dataset
    from ditras_spark.engines.spark import users_of_dataset

    return users_of_dataset(dataset)


def read_users(engine: Engine, path: str | os.PathLike[str]) -> EngineUsers:
    """`read_dataset` for either engine."""
    folder = storage_path(engine.spark, path)
    manifest, locations = read_all_but_stays(engine.spark, folder)
    stays = engine.read(folder / "stays", STAY_COLUMNS)
    is_grouped = is_surely_grouped(manifest)
    if manifest.get(GROUPED) and not is_grouped:
        is_grouped = lies_by_user(engine.read(folder / "stays", ["user_id"]))
    facts = manifest["slot_minutes"], manifest["synthetic"], manifest, is_grouped
    ties = engine.read(folder / "ties", TIES.names) if has_ties(manifest) else None
    return EngineUsers(engine, stays, locations, *facts, ties=ties)
