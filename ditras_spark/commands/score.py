"""`ditras score`: users ranked by how likely a model finds them."""

from pydantic import Field
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ditras_spark.applications.options import ScoreOptions
from ditras_spark.applications.scoring.ranking import ranked
from ditras_spark.applications.scoring.scorer import user_scores
from ditras_spark.applications.scoring.territory import ScoredTerritory, scored_territory
from ditras_spark.applications.tables import kept
from ditras_spark.base.logs import stage
from ditras_spark.commands.command import Command
from ditras_spark.config.settings import OutputSettings, PathText, Settings
from ditras_spark.storage.datasets import read_dataset
from ditras_spark.storage.models import read_model
from ditras_spark.storage.publishing import publish_command
from ditras_spark.storage.tables import write_table

_CALIBRATED = (
    "Of the calibration, the spread between agents and the fading urge to leave home are left "
    "out, and the home range counts from each trip's origin."
)
_SUMMED = ("slots", "diary", "places", "unseen_transitions", "unseen_places")


class _Inputs(Settings):
    dataset: PathText = Field(description="the dataset whose users are scored")
    model: PathText = Field(description="folder from `ditras learn`, or a transition table")


class ScoreSettings(ScoreOptions, OutputSettings, _Inputs):
    pass


def run(spark: SparkSession, settings: ScoreSettings) -> list[str]:
    with publish_command(spark, settings, "scores", [settings.dataset, settings.model]) as output:
        dataset = read_dataset(spark, settings.dataset)
        model = read_model(settings.model, spark=spark)
        territory = scored_territory(dataset.locations, model.locations, settings.territory)
        with (
            stage("Scoring users"),
            kept(user_scores(dataset, model, territory.locations, settings)) as scores,
        ):
            users = write_table(ranked(scores), output.folder / "scores")
            sums = _sums(scores)
        per_slot = {part: round(sums.pop(part) / max(sums["slots"], 1), 6) for part in _SUMMED[1:3]}
        counts = {"users": users, **sums, "unknown_locations": territory.unknown_locations}
        output.manifest |= {"counts": counts, "per_slot": per_slot, "territory": territory.source}
    return [
        f"Scored {users:,} users. Log-likelihood per slot: {sum(per_slot.values()):.4f} "
        f"(diary {per_slot['diary']:.4f}, places {per_slot['places']:.4f}).",
        f"{sums['unseen_transitions']:,} transitions that the model has not seen got a probability "
        f"of {settings.unseen_probability:g}, and {sums['unseen_places']:,} choices of place "
        f"got {settings.unseen_probability / len(territory.locations):.2g}.",
        _territory_line(territory),
        *([_CALIBRATED] if model.calibration is not None else []),
        f"Scores (rank 1 is the most anomalous user): {output.target}",
    ]


def _sums(scores: DataFrame) -> dict[str, float]:
    totals = scores.agg(*map(F.sum, _SUMMED)).collect()[0]
    return {name: total or 0 for name, total in zip(_SUMMED, totals, strict=True)}


def _territory_line(territory: ScoredTerritory) -> str:
    line = f"Places were judged by d-EPR with the {territory.source}'s relevance."
    if territory.unknown_locations:
        line += f" It lacks {territory.unknown_locations:,} of the dataset's locations."
    return line


COMMAND = Command(
    ScoreSettings,
    run,
    examples=(
        "ditras score --dataset real --model model --out scores",
        "ditras score --dataset march --model february --unseen-probability 1e-4 --out scores",
    ),
)
