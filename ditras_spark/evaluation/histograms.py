"""The nine histograms of a dataset, from one pass and one shuffle of its stays."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from ditras_spark.base.clock import Clock
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.frames import to_pandas
from ditras_spark.evaluation import bins
from ditras_spark.evaluation.bins import Counts, histogram
from ditras_spark.evaluation.halves import half_of_user
from ditras_spark.evaluation.measures import MEASURES
from ditras_spark.evaluation.pieces import pieces_by_user, unpacked, whole_users
from ditras_spark.evaluation.tally import (
    FIXED_POINT,
    Ground,
    StayArrays,
    Tally,
    add_tallies,
    empty_tally,
    tally,
)


@dataclass(frozen=True, eq=False)
class Histograms(Mapping[str, Counts]):
    """Each measure's counts on its bins, by name. Those of different users add up with `+`."""

    tally: Tally

    def __getitem__(self, name: str) -> Counts:
        if name == "visits_per_location":
            visits = self.tally["location_visits"]
            return histogram(visits[visits > 0], bins.AMOUNTS)
        return self.tally[name]

    def __iter__(self) -> Iterator[str]:
        return iter(MEASURES)

    def __len__(self) -> int:
        return len(MEASURES)

    def __add__(self, other: "Histograms") -> "Histograms":
        return Histograms(add_tallies(self.tally, other.tally))

    @property
    def users(self) -> int:
        return int(self["locations_per_user"].sum())

    @property
    def stays(self) -> int:
        return int(self["stay_time"].sum())

    @property
    def trips(self) -> int:
        return int(self["trip_distance"].sum())

    @property
    def visited_locations(self) -> int:
        return int(np.count_nonzero(self.tally["location_visits"]))

    @property
    def watched_hours_per_user(self) -> float:
        return int(self.tally["stay_time_sum"][0]) / FIXED_POINT / max(self.users, 1)

    def mean(self, name: str) -> float | None:
        """The mean of the values themselves, not of their bins. None if there are none."""
        counts = self[name]
        if not counts.any():
            return None
        if name == "visits_per_location":
            return self.stays / self.visited_locations
        if f"{name}_sum" in self.tally:
            return float(self.tally[f"{name}_sum"][0] / FIXED_POINT / counts.sum())
        return float(np.average(MEASURES[name].bins.lower_edges, weights=counts))


def measure(dataset: Dataset) -> Histograms:
    first, second = measure_halves(dataset)
    return first + second


def measure_arrays(stays: StayArrays, locations: pd.DataFrame, clock: Clock) -> Histograms:
    """`measure` for stays in memory, with no Spark."""
    return Histograms(tally(stays, Ground.of(locations), clock))


def measure_halves(dataset: Dataset, seed: int = 0) -> tuple[Histograms, Histograms]:
    """The histograms of both halves of `split_users(dataset, seed)`."""
    ground, clock = Ground.of(dataset.locations), dataset.clock

    def tally_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        halves = _tally_halves(batches, ground, clock)
        return (_as_rows(half, counted) for half, counted in enumerate(halves))

    pieces = pieces_by_user(dataset).withColumn("half", half_of_user(seed))
    partial = pieces.mapInArrow(tally_partition, "half long, cell long, count long")
    rows = to_pandas(partial.groupBy("half", "cell").agg(F.sum("count").alias("count")))
    layout = empty_tally(ground, clock)
    first, second = (_from_rows(rows[rows["half"] == half], layout) for half in (0, 1))
    return Histograms(first), Histograms(second)


def _tally_halves(batches: Iterable[pa.RecordBatch], ground: Ground, clock: Clock) -> list[Tally]:
    halves = [empty_tally(ground, clock)] * 2
    for users in whole_users(batches):
        for half in pc.unique(users["half"]).to_pylist():
            stays = unpacked(users.filter(pc.equal(users["half"], half)))
            halves[half] = add_tallies(halves[half], tally(stays, ground, clock))
    return halves


def _as_rows(half: int, counted: Tally) -> pa.RecordBatch:
    """The cells that are not 0, numbered through all arrays of the tally."""
    counts = np.concatenate(list(counted.values()))
    cells = np.flatnonzero(counts)
    columns = [np.full(len(cells), half), cells, counts[cells]]
    return pa.record_batch([pa.array(c, pa.int64()) for c in columns], ["half", "cell", "count"])


def _from_rows(rows: pd.DataFrame, layout: Tally) -> Tally:
    ends = np.cumsum([len(counts) for counts in layout.values()])
    counts = np.zeros(ends[-1], dtype=np.int64)
    counts[rows["cell"].to_numpy()] = rows["count"].to_numpy()
    return dict(zip(layout, np.split(counts, ends[:-1]), strict=True))
