"""Learning a model from a dataset."""

from dataclasses import replace
from typing import Unpack

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.base.keywords import LearnKeywords
from ditras_spark.base.model import Model
from ditras_spark.core.users import Users
from ditras_spark.engines.datasets import users_of
from ditras_spark.learning.disclosure import warn_of_few_users
from ditras_spark.models.catalogue import family_to_learn
from ditras_spark.models.options import LearnOptions


def learn(dataset: Dataset, **options: Unpack[LearnKeywords]) -> Model:
    """The Markov diary of a dataset, with the dataset's territory.

    Args:
        options: the flags of `ditras learn`, such as `period="week"`.
    """
    return learn_for_sharing(users_of(dataset), LearnOptions.checked(options))


def learn_for_sharing(users: Users, options: LearnOptions) -> Model:
    """`learn_with` for a model that its caller will keep."""
    model = learn_with(users, options)
    warn_of_few_users(model, users, options.least_users)
    return model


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
