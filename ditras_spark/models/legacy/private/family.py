"""A private model is learned in its own way, and is then a calibrated model like any other."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ditras_spark.base.model import Model
from ditras_spark.models.legacy.calibrated.family import Calibrated
from ditras_spark.models.options import LearnOptions

if TYPE_CHECKING:
    from ditras_spark.core.users import Users


class Private(Calibrated):
    def learn(self, users: Users, options: LearnOptions) -> Model:
        from ditras_spark.models.legacy.private.learning import learn_private

        return learn_private(users, options)
