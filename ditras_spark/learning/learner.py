"""Learning a model from a dataset."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.keywords import LearnKeywords
from ditras_spark.base.logs import stage
from ditras_spark.base.model import Model
from ditras_spark.core.users import Users
from ditras_spark.engines.datasets import users_of
from ditras_spark.engines.users import EngineUsers
from ditras_spark.learning.disclosure import warn_of_few_users
from ditras_spark.models.catalogue import family_to_learn
from ditras_spark.models.options import LearnOptions

if TYPE_CHECKING:
    from ditras_spark.reading.ties import TieSource

NEEDS_ROUTINES = "--ties needs --routines, since only agents with routines can have friends."


def learn(
    dataset: Dataset, *, ties: TieSource | None = None, **options: Unpack[LearnKeywords]
) -> Model:
    """The Markov diary of a dataset, with the dataset's territory.

    Args:
        ties: pairs of friends, as a path or a DataFrame with two columns of user ids.
        options: the flags of `ditras learn`, such as `period="week"`.
    """
    return learn_for_sharing(users_of(dataset), LearnOptions.checked(options), ties)


def learn_for_sharing(users: EngineUsers, options: LearnOptions, ties: TieSource | None) -> Model:
    """`learn_with` for a model that its caller will keep."""
    model = (
        learn_with(users, options) if ties is None else _learn_with_friends(users, options, ties)
    )
    warn_of_few_users(model, users, options.least_users)
    return model


def _learn_with_friends(users: EngineUsers, options: LearnOptions, ties: TieSource) -> Model:
    from threadpoolctl import threadpool_limits

    from ditras_spark.core.ties import tied_sample
    from ditras_spark.models.friends.fitting import with_friends
    from ditras_spark.reading.ties import read_ties

    if not options.routines:
        raise ConfigError(NEEDS_ROUTINES)
    with stage("Matching ties to users"):
        sample = tied_sample(users, read_ties(users.engine.spark, ties), options.seed)
    if len(sample.degrees) < options.least_users:
        raise DataError(
            f"Only {len(sample.degrees)} users have a tie, fewer than --least-users "
            f"({options.least_users}). Give more ties, or lower it."
        )
    model = learn_with(users, options)
    with stage("Fitting friends"), threadpool_limits(1):
        return with_friends(model, sample, options.seed)


def learn_with(users: Users, options: LearnOptions) -> Model:
    model = family_to_learn(options).learn(users, options)
    if model.privacy:
        return model
    if model.transitions.empty:
        raise DataError(
            "The dataset has no transition to learn from: no user is seen in two slots in a row. "
            "Prepare it with a longer --max-gap or --slot, or give more records."
        )
    origin = {"relevance_source": users.details.get("relevance_source", "table")}
    return replace(model, details={**origin, **model.details})
