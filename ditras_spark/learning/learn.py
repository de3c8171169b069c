"""Learning a model from a dataset, and what the model may keep and must say of it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base import provenance
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.keywords import LearnKeywords
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.base.provenance import (
    LIST,
    RECORDS,
    provenance_of,
    traced_columns,
    with_provenance,
)
from ditras_spark.base.readings import UNUSED_IDS
from ditras_spark.base.schemas import NETWORK_COLUMNS, WEIGHTS, WORK_KIND
from ditras_spark.base.settings import (
    NamedColumns,
    check_table_is_given,
    declared_values,
    suggestion,
)
from ditras_spark.core import coverage
from ditras_spark.core.arrays import Counts, Integers, added, occurrences, sparse
from ditras_spark.core.samples import keys_of_ids
from ditras_spark.core.stays import places_of
from ditras_spark.core.transitions import against_home
from ditras_spark.core.users import SampledAttributes, UserBatch, Users
from ditras_spark.engines.datasets import users_of
from ditras_spark.engines.table import filtered
from ditras_spark.engines.users import EngineUsers, lies_by_user
from ditras_spark.inputs.options import UserTablesOptions
from ditras_spark.learning.spending import AccountedOptions, Charge, charge_for
from ditras_spark.models.catalogue import family_of, family_to_learn
from ditras_spark.models.options import LearnOptions
from ditras_spark.models.privacy.pooled_diary import DiaryAxes
from ditras_spark.storage.ledger import Ledger, ledger_path
from ditras_spark.storage.manifest import LOST_TRIPS
from ditras_spark.storage.paths import running_session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from ditras_spark.base.tables import TableSource
    from ditras_spark.core.ties import Ties
    from ditras_spark.inputs.people import PersonTable

TIES_NEED_ROUTINES = "--ties needs --routines, since only agents with routines can have friends."
ATTRIBUTES_NEED_ROUTINES = "--attributes needs --routines, since no other model learns from them."
TIES_ARE_NOT_COVERED = (
    "--ties does not go with --epsilon: a tie belongs to two users, so a guarantee for one user's "
    "trace does not cover it. Leave one of them out."
)

_USERS_BY_HOUR = "users by hour of the week"

_MOST_SHARE_WITHOUT_A_TRACE = 0.05


def learn(
    dataset: Dataset,
    *,
    ties: TableSource | None = None,
    attributes: TableSource | None = None,
    ties_cols: NamedColumns | None = None,
    attributes_cols: NamedColumns | None = None,
    ledger: str | os.PathLike[str] | None = None,
    budget: float | None = None,
    budget_delta: float | None = None,
    raise_budget_from: float | None = None,
    **options: Unpack[LearnKeywords],
) -> Model:
    """The Markov diary of a dataset, with the dataset's territory.

    Args:
        ties: pairs of friends, as a path or a DataFrame with two columns of user ids.
        attributes: a path or a DataFrame with a user's id, then columns such as `age` and `weight`.
        ties_cols, attributes_cols: which of their columns is which, as `{"user_id": "caller"}`.
        ledger: with `epsilon`, the file that keeps account of what all runs have spent.
        budget: the ε that they may spend together. A run that would pass it raises `DataError`.
        budget_delta: their δ. With it the ledger adds up ρ, which charges many runs far less.
        raise_budget_from: the ledger's budget so far, to raise it to `budget`.
        options: the flags of `ditras learn`, such as `period="week"`.

    Example:
        >>> weekly = ditras.learn(real, period="week")
        >>> weekly.period_slots
        168
    """
    if ties is not None and options.get("epsilon") is not None:
        raise ConfigError(TIES_ARE_NOT_COVERED)
    accounting = {
        "ledger": os.fspath(ledger) if isinstance(ledger, os.PathLike) else ledger,
        "budget": budget,
        "budget_delta": budget_delta,
        "raise_budget_from": raise_budget_from,
    }
    checked = AccountedOptions.checked({**options, **accounting})
    cols = UserTablesOptions.checked({"ties_cols": ties_cols, "attributes_cols": attributes_cols})
    users = users_of(dataset)
    charge = open_ledger(users.engine.spark or running_session(), checked)
    inputs = open_inputs(users, checked, ties, attributes, cols)
    return learn_for_sharing(users, checked, inputs, charge)


def open_ledger(
    spark: SparkSession | None,
    options: AccountedOptions,
    dataset: str | None = None,
    out: str | None = None,
) -> Charge | None:
    """None without a ledger. `dataset` and `out` are what its line will call them."""
    if options.ledger is None:
        return None
    return charge_for(Ledger(ledger_path(spark, options.ledger)), options, dataset, out)


class LearnInputs(NamedTuple):
    """What was read beside the dataset."""

    ties: Ties | None
    attributes: PersonTable | None


def open_inputs(
    users: EngineUsers,
    options: LearnOptions,
    ties: TableSource | None,
    attributes: TableSource | None,
    cols: UserTablesOptions,
) -> LearnInputs:
    """Refuses an input that the model has no use for. A reader is loaded only if it is needed."""
    check_table_is_given("attributes", cols.attributes_cols, attributes)
    check_table_is_given("ties", cols.ties_cols, ties)
    people = None
    if attributes is not None:
        from ditras_spark.inputs.people import read_attributes

        if not family_to_learn(options).takes_persons:
            raise ConfigError(ATTRIBUTES_NEED_ROUTINES)
        with stage("Reading the attributes"):
            people = read_attributes(
                users.engine,
                attributes,
                options.attribute_values,
                cols.attributes_cols,
                users,
                is_private=options.epsilon is not None,
            )
        if options.epsilon is None:
            _warn_of_people_without_a_trace(people, users)
    pairs = None
    if ties is not None:
        from ditras_spark.inputs.ties import read_ties

        if not family_to_learn(options, has_ties=True).makes_ties:
            raise ConfigError(TIES_NEED_ROUTINES)
        pairs = read_ties(users.engine.spark, ties, cols.ties_cols, users)
    return LearnInputs(pairs, people)


def _warn_of_people_without_a_trace(people: PersonTable, users: EngineUsers) -> None:
    traces = users.details.get("counts", {}).get("users")
    if traces is None or people.size - traces <= max(_MOST_SHARE_WITHOUT_A_TRACE * people.size, 10):
        return
    message = (
        f"{people.source} lists {people.size:,} people, but only {traces:,} have a trace. The "
        "model learns nothing of the others."
    )
    if LOST_TRIPS in users.details.get("rows", {}):
        message += (
            " If they stayed at home, every agent will travel, though they did not. Prepare the "
            "trips again with --people, which lists everyone with their home."
        )
    log.warning(message)


def learn_for_sharing(
    users: EngineUsers, options: LearnOptions, inputs: LearnInputs, charge: Charge | None
) -> Model:
    """`learn_with` for a model that its caller will keep."""
    if charge is not None:
        users = charge.on_first_pass(users)
    if inputs.ties is None:
        model = learn_with(users, options, inputs.attributes)
    else:
        model = _learn_with_friends(users, options, inputs.ties, inputs.attributes)
    if charge is not None:
        charge.pay()  # no model leaves unpaid, however it reached the stays
    _warn_of_few_users(model, users, options.least_users)
    if UNUSED_IDS in users.details:
        return replace(model, details={**model.details, UNUSED_IDS: users.details[UNUSED_IDS]})
    return model


def _learn_with_friends(
    users: EngineUsers, options: LearnOptions, ties: Ties, attributes: PersonTable | None
) -> Model:
    from ditras_spark.core.ties import tied_sample  # which loads scipy

    with stage("Matching ties to users"):
        sample = tied_sample(users, ties, options.seed)
    if len(sample.degrees) < options.least_users:
        raise DataError(
            f"Only {len(sample.degrees)} users have a tie, fewer than --least-users "
            f"({options.least_users}). Give more ties, or lower it."
        )
    family = family_to_learn(options, has_ties=True)
    return family.with_ties(learn_with(users, options, attributes), sample, options.seed)


def learn_with(
    users: EngineUsers, options: LearnOptions, attributes: PersonTable | None = None
) -> Model:
    """`attributes` are for a family that `takes_persons`."""
    family = family_to_learn(options)
    is_private = options.epsilon is not None

    def learned_from(some: EngineUsers) -> Model:
        if attributes is None:
            return family.learn(some, options)
        lookup = partial(attributes_of, attributes, options.seed, is_private=is_private)
        return family.learn_by_attributes(some, options, lookup)

    if is_private:
        _check_declared(attributes, options.attribute_values)
        return _on_the_same_network(learned_from(_surely_whole(users)), users.locations)
    is_pooled = family.pools and options.least_users > 1
    given = _ObservedUsers.of(_without_counted_weights(users) if is_pooled else users)
    model = _on_the_same_network(learned_from(given), users.locations)
    if model.transitions.empty:
        raise DataError(
            "The dataset has no transition to learn from: no user is seen in two slots in a row. "
            "Prepare it with a longer --max-gap or --slot, or give more records."
        )
    locations = _traced_locations(model, given)
    hours = coverage.covered_hours(given.by_hour(), model.details.get("least_users", 1))
    facts = {
        "relevance_source": users.details.get("relevance_source", "table"),
        provenance.KEY: provenance.carried(locations),
        coverage.KEY: coverage.as_entries(hours),
    }
    return replace(model, locations=locations, details=facts | dict(model.details))


def _on_the_same_network(model: Model, given: pd.DataFrame) -> Model:
    """With what the table of locations says of its cells, which no fit looks at."""
    assert model.locations is not None
    names = given.columns.intersection([*NETWORK_COLUMNS])
    columns = {name: given[name].to_numpy() for name in names}
    return replace(model, locations=model.locations.assign(**columns)) if columns else model


def _surely_whole(users: EngineUsers) -> EngineUsers:
    """A user who came in two parts would give two units, so no manifest is believed here.

    Spark may cut its partitions differently from one pass to the next, so there no check will do.
    """
    is_grouped = users.is_grouped and users.engine.spark is None and lies_by_user(users.stays)
    return replace(users, is_grouped=is_grouped)


def attributes_of(
    table: PersonTable, seed: int, keys: Integers, *, is_private: bool = False
) -> SampledAttributes:
    """Of the users with these `sample_keys`. A private fit says nothing of who is missing."""
    rows = filtered(table.rows, lambda some: np.isin(keys_of_ids(some["user_id"], seed), keys))
    found = rows.collected()
    if not is_private:
        _check_found(table, len(found), len(keys))
    found_keys = keys_of_ids(found["user_id"].combine_chunks(), seed)
    aligned = found.take(pc.index_in(pa.array(keys), pa.array(found_keys)))
    names = [name for name in table.attributes.names if is_private or name != WORK_KIND]
    return SampledAttributes(
        columns={name: aligned[name].combine_chunks() for name in names},
        weights=aligned["weight"].to_numpy() if "weight" in found.column_names else None,
        source=table.source,
    )


def _check_found(table: PersonTable, found: int, wanted: int) -> None:
    if not found:
        example = table.rows.head(1)["user_id"][0].as_py()
        raise DataError(
            f"{table.source} lists none of the dataset's users. Its ids are such as {example!r}: "
            "give those that the records have."
        )
    if found < wanted:
        log.warning(
            f"{table.source} lacks {wanted - found:,} of the {wanted:,} users that are "
            "fitted. They count with blank attributes and the mean weight."
        )


def _check_declared(table: PersonTable | None, declaration: str | None) -> None:
    """A private model takes no category or bound from the data, since a rare one gives it away."""
    if table is None:
        if declaration is not None:
            raise ConfigError("--attribute-values needs --attributes.")
        return
    if "weight" in table.rows.schema.names:
        raise ConfigError(
            f"{table.source} has a column `weight`. Under a guarantee no user may count for more "
            "than one, so remove it. To match a population, give it to `generate --population`."
        )
    declared = declared_values(declaration) if declaration else {}
    for name in table.attributes.names:
        if name not in declared:
            raise ConfigError(
                f"{table.source}: with --epsilon the values of {name!r} must be declared, "
                f"as in --attribute-values '{name}=0..99' or '{name}=a|b|c'. Or remove "
                "that column."
            )
        del declared[name]
    for name in declared:
        hint = suggestion(name, table.attributes.names) or " Leave it out."
        raise ConfigError(f"--attribute-values names {name!r}, which {table.source} lacks.{hint}")


@dataclass(frozen=True, eq=False)
class _ObservedUsers(EngineUsers):
    """Users whose first `count`, whatever it is for, also counts them by hour of the week."""

    _found: list[Counts] = field(default_factory=list)

    @classmethod
    def of(cls, users: EngineUsers) -> Self:
        return cls(**{one.name: getattr(users, one.name) for one in fields(EngineUsers)})

    def count(self, work: Callable[[UserBatch], Mapping[str, Counts]]) -> Mapping[str, Counts]:
        if self._found:
            return super().count(work)
        clock = self.clock

        def with_hours(batch: UserBatch) -> Mapping[str, Counts]:
            by_hour = sparse(coverage.users_by_hour(batch.stays, clock))
            return {**work(batch), _USERS_BY_HOUR: by_hour}

        counts = super().count(with_hours)
        self._found.append(counts[_USERS_BY_HOUR])
        return counts

    def by_hour(self) -> Integers:
        if not self._found:
            self.count(lambda _: {})
        return self._found[0].dense(coverage.WEEK_HOURS)


def _without_counted_weights(users: EngineUsers) -> EngineUsers:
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


def _traced_locations(model: Model, users: EngineUsers) -> pd.DataFrame:
    """The model's locations. A column that learning made or changed came from the records."""
    assert model.locations is not None
    given = users.locations
    own = model.locations
    sources = provenance_of(given, users.details)
    kept = {name: source for name, source in sources.items() if given[name].equals(own.get(name))}
    return with_provenance(own, dict.fromkeys(traced_columns(own), RECORDS) | kept)


def _warn_of_few_users(model: Model, users: Users, least_users: int) -> None:
    """A count below `least_users` is of fewer users. Only if there is none are users counted."""
    sources = provenance_of(users.locations, users.details)
    pools = family_of(model).pools
    if pools and sources[LIST] == RECORDS:
        log.warning(
            "The model's locations are the places that someone visited, and pooling cannot hide "
            "that list. For a model to share, prepare with a --locations file of your own."
        )
    if pools or least_users == 1:
        return
    counts = {"transitions": model.transitions["count"].to_numpy()}
    if sources["relevance"] == RECORDS:
        counts["locations"] = users.locations["relevance"].to_numpy()

    def few(values: dict[str, np.ndarray]) -> list[str]:
        sizes = {name: np.sum((values[name] > 0) & (values[name] < least_users)) for name in counts}
        return [f"{size:,} {name}" for name, size in sizes.items() if size]

    found = few(counts)
    if model.has_typical_weeks:
        found.append("each typical week")
    if found := found or few(_users_by_count(model, users)):
        log.warning(
            f"The model is exact, and at least {' and '.join(found)} in it rest on fewer than "
            f"{least_users} users. It can give people away. For a model to share, learn with "
            "--epsilon, or at least with --calibrate or --routines, which pool such counts."
        )


def _users_by_count(model: Model, users: Users) -> dict[str, np.ndarray]:
    axes = DiaryAxes(model.clock, model.period, 1)

    def count(batch: UserBatch) -> dict[str, Counts]:
        parts = []
        for part in batch.parts(axes.users_a_part):
            one_class = np.zeros(len(part.ids), np.int64)
            user, cells, _ = axes.user_transitions(against_home(part.stays), one_class)
            keys = (2 * cells.slot + cells.typical) << 32 | cells.stay_slots
            pairs = pd.DataFrame({"user": user, "key": keys}).drop_duplicates()
            parts.append(occurrences(pairs["key"].to_numpy()))
        visited = occurrences(places_of(batch.stays).location)
        return {"transitions": added(parts), "locations": visited}

    counted = users.count(count)
    return {name: counted[name].counts for name in ("transitions", "locations")}
