"""Libraries that few users need, and that are installed as extras."""

import importlib
from typing import Any

from ditras_spark.base.errors import ConfigError


def extra_module(name: str, extra: str, needed_for: str) -> Any:
    """The module, or an error with the command that installs it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ConfigError(
            f"{needed_for} needs the package {name.partition('.')[0]}, which is not installed. Run "
            f"{how_to_install(extra)}. Only the driver needs it."
        ) from None


def how_to_install(extra: str) -> str:
    return f"pip install '.[{extra}]' in the checkout of ditras-spark"
