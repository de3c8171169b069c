"""Table 1's transitions. Spark counts kinds of segment; no stay is expanded into slots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.clock import Clock, Period
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.frames import to_pandas
from ditras_spark.base.schemas import TRANSITION_KEY, TRANSITIONS
from ditras_spark.base.slot_columns import position_in_period, stays_in_slots
from ditras_spark.learning.segments import segments_against_home

# What came just before a segment, where that is not a segment that was typical (1) or not (0).
_NOTHING, _SILENCE = -2, -1


@dataclass(frozen=True, eq=False)
class Counts:
    transitions: pd.DataFrame
    users_by_class: dict[int, int]


def count_transitions(dataset: Dataset, period: Period) -> pd.DataFrame:
    """The paper's counts: one class, with home as the typical place."""
    segments = segments_against_home(stays_in_slots(dataset.stays, dataset.clock))
    return count_segments(segments, dataset.clock, period).transitions


def count_segments(segments: DataFrame, clock: Clock, period: Period) -> Counts:
    kinds = to_pandas(segment_kinds(segments, clock, period))
    period_slots = clock.period_slots(period)
    parts = [_arrivals(kinds, period_slots), *_steps_within(kinds, period_slots)]
    transitions = pd.concat(parts).groupby(TRANSITION_KEY, as_index=False)["count"].sum()
    types = {field.name: field.type.to_pandas_dtype() for field in TRANSITIONS}
    users = kinds[kinds["before"] == _NOTHING].groupby("class_id")["count"].sum()
    return Counts(transitions.astype(types), {int(key): int(n) for key, n in users.items()})


def segment_kinds(segments: DataFrame, clock: Clock, period: Period) -> DataFrame:
    """How many segments share all that their transitions depend on."""
    in_time = Window.partitionBy("user_id").orderBy("start_slot")
    previous_end = F.lag("end_slot").over(in_time)
    before = (
        F.when(previous_end == F.col("start_slot"), F.lag("typical").over(in_time).cast("int"))
        .when(previous_end.isNull(), _NOTHING)
        .otherwise(_SILENCE)
    )
    described = segments.select(
        "class_id",
        position_in_period(F.col("start_slot"), clock, period).alias("position"),
        (F.col("end_slot") - F.col("start_slot")).alias("slots"),
        "typical",
        before.alias("before"),
        F.lead("start_slot").over(in_time).eqNullSafe(F.col("end_slot")).alias("end_seen"),
    )
    return described.groupBy(*described.columns).count()


def _arrivals(kinds: pd.DataFrame, period_slots: int) -> pd.DataFrame:
    """The transition into each segment. A stay away gives a τ only if its end was seen too."""
    seen = kinds[(kinds["before"] >= 0) & (kinds["typical"] | kinds["end_seen"])]
    return seen.assign(
        slot=(seen["position"] - 1) % period_slots,
        stay_slots=seen["slots"].where(~seen["typical"], 0),
        typical=seen["before"],
    )[TRANSITIONS.names]


def _steps_within(kinds: pd.DataFrame, period_slots: int) -> list[pd.DataFrame]:
    """The steps from one typical slot to the next inside segments, per class."""
    parts = []
    for class_id, runs in kinds[kinds["typical"]].groupby("class_id"):
        starts, counts = runs["position"].to_numpy(), runs["count"].to_numpy()
        whole_periods, rest = np.divmod(runs["slots"].to_numpy() - 1, period_slots)
        changes = np.zeros(2 * period_slots, np.int64)
        np.add.at(changes, starts, counts)
        np.add.at(changes, starts + rest, -counts)
        steps = changes.cumsum().reshape(2, -1).sum(axis=0) + whole_periods @ counts
        slots = np.flatnonzero(steps)
        columns = {"slot": slots, "typical": 1, "stay_slots": 0, "count": steps[slots]}
        parts.append(pd.DataFrame({"class_id": class_id, **columns}))
    return parts
