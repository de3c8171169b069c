"""Public functions whose first argument, a Spark session, may be left out."""

from typing import Any

from ditras_spark.base.errors import ConfigError
from ditras_spark.base.tables import is_spark_session


def session_and_argument(spark: Any, argument: Any, name: str) -> tuple[Any, Any]:
    """For `f(spark, x)`, `f(None, x)`, `f(x)` and `f(name=x)`: the session or None, and `x`."""
    if spark is not None and not is_spark_session(spark):
        if argument is not None:
            raise ConfigError(
                f"Only a Spark session may come before {name}, not {type(spark).__name__}. "
                f"Give {name} first, and all else by keyword."
            )
        return None, spark
    if argument is None:
        raise TypeError(f"missing the required argument {name!r}")
    return spark, argument
