"""Trying habits out: agents are watched as the sample was, and measured as it was."""

from dataclasses import dataclass, replace

import numpy as np

from ditras_spark.base.model import Model
from ditras_spark.calibration.dials import TABLE_HABITS
from ditras_spark.calibration.diary import CalibratedDiary
from ditras_spark.calibration.evidence import Sample
from ditras_spark.calibration.habits import Habits
from ditras_spark.evaluation.histograms import Histograms
from ditras_spark.evaluation.tally import Ground, StayArrays, starts_run, tally
from ditras_spark.generation.options import GenerateOptions
from ditras_spark.generation.population import Population, batches, lifetimes_in_slots
from ditras_spark.generation.simulator import Simulator, build_simulator
from ditras_spark.generation.territory import Territory, territory_of
from ditras_spark.generation.threads import map_in_threads
from ditras_spark.generation.trajectories.calibrated import CalibratedDepr, calibrated_depr

# The sample is copied until a trial reaches one of these sizes.
_AGENTS, _SLOTS, _STAYS, _MOST_COPIES = 4_000, 8_000_000, 300_000, 8
_TOP_K = 32


@dataclass(frozen=True, eq=False)
class Trial:
    simulator: Simulator
    territory: Territory
    ground: Ground
    crowds: list[Population]  # each as large as the sample, or visits per location would differ

    def with_habits(self, habits: Habits) -> "Trial":
        diary, places = self.simulator.diary, self.simulator.trajectory
        assert isinstance(diary, CalibratedDiary) and isinstance(places, CalibratedDepr)
        if any(getattr(habits, name) != getattr(places.habits, name) for name in TABLE_HABITS):
            places = calibrated_depr(self.territory, habits, top_k=_TOP_K)
        diary, places = replace(diary, habits=habits), replace(places, habits=habits)
        return replace(self, simulator=replace(self.simulator, diary=diary, trajectory=places))

    def measured(self, stays: StayArrays) -> Histograms:
        return Histograms(tally(stays, self.ground, self.simulator.clock))

    def outcomes(self) -> list[Histograms]:
        """One per crowd."""
        return map_in_threads(
            lambda c: self.measured(watched_stays(self.simulator, c)), self.crowds
        )


def trial_of(model: Model, sample: Sample, seed: int) -> Trial:
    assert model.locations is not None
    simulator = build_simulator(model, model.locations, GenerateOptions(seed=seed, top_k=_TOP_K))
    crowd = watched_like(sample.stays)
    room = min(_SLOTS / lifetimes_in_slots(crowd).sum(), _STAYS / len(sample.stays.user))
    copies = int(np.clip(round(min(_AGENTS / sample.users, room)), 1, _MOST_COPIES))
    # Negative ids keep these agents' luck apart from that of any agent generated later.
    crowds = [crowd._replace(ids=-1 - crowd.ids - copy * sample.users) for copy in range(copies)]
    return Trial(simulator, territory_of(model.locations), Ground.of(model.locations), crowds)


def watched_like(stays: StayArrays) -> Population:
    """One agent per user, watched when that user was."""
    new_user = starts_run(stays.user)
    opens = new_user | (stays.start_slot != np.roll(stays.end_slot, 1))
    offsets = np.append(np.flatnonzero(new_user[opens]), opens.sum())
    spans = stays.start_slot[opens], stays.end_slot[np.roll(opens, -1)]
    return Population(np.arange(len(offsets) - 1), offsets, *spans)


def watched_stays(simulator: Simulator, population: Population) -> StayArrays:
    return StayArrays(*np.hstack([simulator.stays(batch) for batch in batches(population)]))
