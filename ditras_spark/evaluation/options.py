"""The options of `evaluate` and `compare`."""

from typing import Literal

from pydantic import Field

from ditras_spark.base.clock import Period
from ditras_spark.config.settings import Seed, Settings


class EvaluateOptions(Settings):
    seed: Seed = Field(0, description="chooses the halves of the real users for the noise floor")


class CompareOptions(Settings):
    period: Period | None = Field(None, description="as for learn, with its defaults")
    typical_diary: Literal["home", "regularity"] = Field(
        "home", description="as for learn; the fitted models do not use it"
    )
    calibrate: bool = Field(True, description="include the calibrated model")
    routines: bool = Field(True, description="include the model of routines")
    epsilon: float | None = Field(
        None, ge=0.001, le=1e9, description="include a private model with this budget, as for learn"
    )
    seed: Seed = Field(0, description="chooses the halves of the users, and the agents")
