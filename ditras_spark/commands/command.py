"""What the command line needs to know of a command."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from pyspark.sql import SparkSession

from ditras_spark.config.settings import Settings

CommandSettings = TypeVar("CommandSettings", bound=Settings)


@dataclass(frozen=True)
class Command(Generic[CommandSettings]):
    """Each module of this package has one, named `COMMAND`.

    Attributes:
        settings: its fields become the flags and the TOML keys.
        run: does the work and returns the lines of the closing summary.
        examples: command lines for `--help`.
        positional: the field that is given without a flag, if any.
        streams: whether rows only pass through the JVM, which can then keep its heap small.
    """

    settings: type[CommandSettings]
    run: Callable[[SparkSession, CommandSettings], list[str]]
    examples: tuple[str, ...]
    positional: str | None = None
    streams: bool = False
