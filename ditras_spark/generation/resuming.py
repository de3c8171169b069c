"""Agents who live on: opening an earlier run, and what this one takes over from it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xxhash

from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.logs import log
from ditras_spark.base.model import Model
from ditras_spark.base.schemas import locations_schema
from ditras_spark.base.units import format_minutes
from ditras_spark.base.version import PRODUCT
from ditras_spark.core.arrays import Integers
from ditras_spark.core.users import id_keys
from ditras_spark.engines.table import Engine, Table
from ditras_spark.generation.rosters import Roster, relocated
from ditras_spark.models.catalogue import family_of
from ditras_spark.models.people import Persons, StoredStates
from ditras_spark.storage.locations import read_stored_locations
from ditras_spark.storage.manifest import STATE, check_parts, listed_parts, read_manifest
from ditras_spark.storage.parquet import stored_schema
from ditras_spark.storage.paths import StoragePath, storage_path

STATE_VERSION = 1
# Columns of `state/` beside the model's own. Locations are rows of the dataset's `locations/`.
HOME = "home_location"
WORK = "work_location"
ATTRIBUTE = "attribute_"  # before the name of each further column of `users/`
OF_THE_RUN = "run_"  # before those that the next run has no need of


@dataclass(frozen=True, eq=False)
class Earlier:
    """A dataset to go on from."""

    folder: StoragePath
    manifest: Mapping[str, Any]
    locations: pd.DataFrame
    states: Table

    @property
    def facts(self) -> Mapping[str, Any]:
        return self.manifest[STATE]

    @property
    def end(self) -> datetime:
        return datetime.fromisoformat(self.facts["end"])

    def was_last_under(self, model: Model) -> bool:
        return self.facts["models"][-1]["fingerprint"] == fingerprint_of(model)


def open_earlier(engine: Engine, path: str) -> Earlier:
    folder = storage_path(engine.spark, path)
    manifest = read_manifest(folder, "dataset")
    if STATE not in manifest or STATE not in listed_parts(manifest):
        raise DataError(f"{folder} has no state to go on from. Generate it with --resumable.")
    if manifest[STATE]["version"] > STATE_VERSION:
        raise DataError(
            f"{folder} has a state of version {manifest[STATE]['version']}. Upgrade {PRODUCT} to "
            f"{manifest['product_version']} or later."
        )
    check_parts(engine.spark, folder, manifest, [STATE])
    stored = stored_schema(folder / STATE)
    assert stored is not None
    names = [name for name in stored.names if not name.startswith(OF_THE_RUN)]
    states = engine.read(folder / STATE, names)
    return Earlier(folder, manifest, read_stored_locations(folder, manifest), states)


def check_model(earlier: Earlier, model: Model) -> None:
    if model.slot_minutes != earlier.manifest["slot_minutes"]:
        raise DataError(
            f"{earlier.folder} has slots of {format_minutes(earlier.manifest['slot_minutes'])} and "
            f"the model of {format_minutes(model.slot_minutes)}. Learn with the same --slot."
        )
    if family_of(model).makes_ties != ("ties" in earlier.manifest["counts"]):
        raise ConfigError(
            f"Either the agents in {earlier.folder} or the model has friends, but not both. Give a "
            "model that was learned as theirs was, with --ties or without."
        )


def roster_of(earlier: Earlier, successors: Integers, partitions: int | None) -> Roster:
    """`successors` has today's row for each of its locations."""
    states = earlier.states
    counts = earlier.manifest["counts"]
    further = {
        name.removeprefix(ATTRIBUTE): name
        for name in states.schema.names
        if name.startswith(ATTRIBUTE)
    }
    stored_as = {"user_id": "user_id", **further}
    columns = pa.schema({name: states.schema.field(own).type for name, own in stored_as.items()})
    listed = states.select(*stored_as.values()).map(
        lambda batches: (batch.rename_columns(columns.names) for batch in batches), columns
    )
    roster = Roster(
        size=counts["users"],
        rows=lambda _: states.dealt("user_id", partitions) if partitions else states,
        read=_ResumedPeople(further, successors),
        columns=columns,
        people=counts.get("people", counts["users"]),
        listed=listed,
    )
    return relocated(roster, successors)


@dataclass(frozen=True, eq=False)
class _ResumedPeople:
    further: Mapping[str, str]
    successors: Integers

    def __call__(self, batch: pa.RecordBatch) -> Persons:
        return Persons(
            ids=id_keys(batch["user_id"]),
            user_ids=batch["user_id"],
            weights=batch["weight"].to_numpy(),
            home=batch[HOME].to_numpy(),
            work=batch[WORK].to_numpy(),
            columns={name: batch[stored] for name, stored in self.further.items()},
            states=StoredStates(batch, self.successors),
        )


def fingerprint_of(model: Model) -> str:
    """It tells models apart, wherever they lie and whenever they were stored."""
    digest = xxhash.xxh64()
    for name in sorted(model.parameters):
        digest.update(np.ascontiguousarray(model.parameters[name]).tobytes())
    return digest.hexdigest()


def models_lived_under(earlier: Earlier | None, model: Model) -> list[dict[str, Any]]:
    """Each once, and this one last."""
    own: dict[str, Any] = {"fingerprint": fingerprint_of(model)}
    if model.privacy:
        own |= {key: model.privacy[key] for key in ("epsilon", "delta")}
    others = earlier.facts["models"] if earlier else []
    return [*(one for one in others if one["fingerprint"] != own["fingerprint"]), own]


def guarantee_of_all(earlier: Earlier, model: Model) -> dict[str, Any] | None:
    """For a private `model`. Agents remember what each model made them do, so all add up."""
    if "privacy" not in earlier.manifest:
        log.warning(
            f"The agents in {earlier.folder} have no guarantee, so they get none from this model. "
            "For agents that you may share, start anew without --resume."
        )
        return None
    models = models_lived_under(earlier, model)
    sums = {key: float(f"{sum(one[key] for one in models):.12g}") for key in ("epsilon", "delta")}
    return {"unit": earlier.manifest["privacy"]["unit"], **sums}


def run_fingerprint(facts: Mapping[str, Any], territory: pd.DataFrame, *others: object) -> str:
    """Two runs with the same one leave the same states, on any engine and partitions."""
    rows = territory[locations_schema(territory).names].astype(str)
    digest = xxhash.xxh64(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
    digest.update(json.dumps([facts, *others], default=str, sort_keys=True).encode())
    return digest.hexdigest()
