"""What a diary or trajectory generator of your own needs; see docs/generators.md."""

from ditras_spark.generation.interface import Agents, Diaries, Itineraries
from ditras_spark.generation.streams import (
    DESTINATIONS,
    DIARY,
    new_stream,
    open_stream,
    uniform,
)
from ditras_spark.generation.territory import Territory

__all__ = [
    "DESTINATIONS",
    "DIARY",
    "Agents",
    "Diaries",
    "Itineraries",
    "Territory",
    "new_stream",
    "open_stream",
    "uniform",
]
