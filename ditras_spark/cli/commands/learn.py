"""`ditras learn`: from a dataset to a model."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.guarantee import REPEATING, guarantee, pooling
from ditras_spark.base.model import Model
from ditras_spark.base.settings import OutputSettings, PathText, Settings
from ditras_spark.base.units import format_minutes
from ditras_spark.cli.command import Command, Needs
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.table import Engine
from ditras_spark.engines.users import EngineUsers
from ditras_spark.inputs.options import UserTablesOptions
from ditras_spark.learning.learn import (
    ATTRIBUTES_NEED_ROUTINES,
    TIES_ARE_NOT_COVERED,
    TIES_NEED_ROUTINES,
    learn_for_sharing,
    open_inputs,
    open_ledger,
)
from ditras_spark.learning.spending import AccountedOptions, Charge
from ditras_spark.models.catalogue import family_of
from ditras_spark.readers.files import paths_among
from ditras_spark.storage.ledger import Ledger
from ditras_spark.storage.models import store_model
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import publish_command

_FOR_ROUTINES = (
    "These agents have no routines. For agents with routines and a guarantee, learn with "
    "--routines --epsilon E --delta D; see docs/sharing.md."
)


class _LearnInputs(Settings):
    dataset: PathText = Field(description="folder from `ditras prepare` or `ditras generate`")
    ties: PathText | None = Field(None, description="with --routines: a table of pairs of friends")
    attributes: PathText | None = Field(
        None, description="with --routines: users' ids, with columns such as age and weight"
    )
    hold_out: float | None = Field(
        None, gt=0, le=0.5, description="leave out this share of the users, for evaluate"
    )


class LearnSettings(AccountedOptions, OutputSettings, UserTablesOptions, _LearnInputs):
    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        found = super().conflicts(values)
        wants_routines = values.get("routines") is True
        if values.get("ties") is not None:
            if values.get("epsilon") is not None:
                found.append(TIES_ARE_NOT_COVERED)
            elif not wants_routines:
                found.append(TIES_NEED_ROUTINES)
        if values.get("attributes") is not None and not wants_routines:
            found.append(ATTRIBUTES_NEED_ROUTINES)
        return found


def run(engine: Engine, settings: LearnSettings) -> list[str]:
    charge = checked_charge(engine, settings)
    inputs = paths_among(settings.dataset, settings.ties, settings.attributes)
    with publish_command(engine.spark, settings, "model", inputs) as output:
        users = read_users(engine, settings.dataset)
        opened = open_inputs(users, settings, settings.ties, settings.attributes, settings)
        if settings.hold_out:
            users = _without_held_out(users, settings.hold_out, is_private=bool(settings.epsilon))
        model = learn_for_sharing(users, settings, opened, charge)
        store_model(model, output)
    where = f"Model: {output.target}"
    if model.privacy:
        learned = f"Learned a model that has {guarantee(model.privacy)}."
        account = f"Ledger {charge.ledger.file}: {charge.account}." if charge else REPEATING
        advice = [] if settings.routines else [_FOR_ROUTINES]
        return [learned, account, *advice, where]
    found = [*family_of(model).summary(model), *_pooling(model)]
    return [f"Learned {describe_counts(model)}.", *found, where]


def _without_held_out(users: EngineUsers, share: float, *, is_private: bool) -> EngineUsers:
    """A private fit takes no counted weight from the locations anyway."""
    from ditras_spark.evaluation.measures import held_out_from, with_own_territory

    training, _ = held_out_from(users, share)
    return training if is_private else with_own_territory(training)


def checked_charge(engine: Engine, settings: LearnSettings) -> Charge | None:
    if settings.ledger is None:
        return None
    refuse_ledger_in(engine, settings.out, settings.ledger)
    dataset = storage_path(engine.spark, settings.dataset)
    out = storage_path(engine.spark, settings.out)
    return open_ledger(engine.spark, settings, str(dataset), str(out))


def refuse_ledger_in(engine: Engine, out: str, ledger: str) -> None:
    target = storage_path(engine.spark, out)
    own = Ledger(storage_path(engine.spark, ledger))
    if target.holds(own.file) or own.folder.holds(target):
        raise ConfigError(
            f"The ledger {own.file} and --out {target} overlap, and an output may be shared or "
            "replaced. Keep the ledger in a folder of its own."
        )


def _pooling(model: Model) -> list[str]:
    least_users = model.details.get("least_users", 1)
    return [f"No privacy guarantee: {pooling(least_users)}."] if least_users > 1 else []


def describe_counts(model: Model) -> str:
    users = sum(person_class.users for person_class in model.classes)
    classes = f" in {len(model.classes)} classes" if len(model.classes) > 1 else ""
    return (
        f"{model.transitions['count'].sum():,} transitions of {users:,} users{classes}, "
        f"for a {model.period} of {format_minutes(model.slot_minutes)} slots"
    )


def _needs(settings: LearnSettings) -> Needs:
    paths = [settings.dataset, settings.ties, settings.attributes, settings.ledger, settings.out]
    return Needs([path for path in paths if path], [settings.dataset])


COMMAND = Command(
    LearnSettings,
    run,
    examples=(
        "ditras learn --dataset real --out model",
        "ditras learn --dataset real --routines --out model",
        "ditras learn --dataset real --routines --ties friends.csv --out model",
        "ditras learn --dataset real --routines --attributes people.csv --out model",
        "ditras learn --dataset real --period week --typical-diary regularity --out model",
        "ditras learn --dataset real --calibrate --out model",
        "ditras learn --dataset real --routines --epsilon 1 --delta 1e-6 --out model",
        "ditras learn --dataset real --epsilon 1 --ledger ledger.json --budget 3 --out model",
    ),
    needs=_needs,
)
