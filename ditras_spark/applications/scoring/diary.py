"""The log-likelihood of users' diaries: one term for each transition that learning would count."""

from dataclasses import dataclass

import numpy as np

from ditras_spark.applications.chains import sparse_chain
from ditras_spark.applications.scoring.segments import Segments
from ditras_spark.base.model import Model
from ditras_spark.evaluation.bins import Counts, Floats

# A key is the first entry of a row of the chain, and below it a τ.
_TAU_BITS = 32


@dataclass(frozen=True, eq=False)
class DiaryLaw:
    """The chain that generation walks, with its fallbacks, as sparse probabilities."""

    first_entries: Counts  # classes × slots × typical
    keys: Counts
    probabilities: Floats
    monday_offset_slots: int
    least_probability: float

    def scores(self, segments: Segments) -> tuple[Floats, Floats]:
        """Log-likelihoods and numbers of unseen transitions, both classes × users."""
        both = [self._of_class(segments, first_entries) for first_entries in self.first_entries]
        log_likelihoods, unseen = np.stack(both, axis=1)
        return log_likelihoods, unseen

    def _of_class(self, segments: Segments, first_entries: Counts) -> Floats:
        terms = self._arrivals(segments, first_entries) + self._steps_within(
            segments, first_entries
        )
        return np.stack([np.bincount(segments.user, row) for row in terms])

    def _arrivals(self, segments: Segments, first_entries: Counts) -> Floats:
        """The transition into each segment. A stay away has one only if both its ends were seen."""
        joined, typical = segments.joined, segments.typical
        slot = (segments.start_slot - 1 + self.monday_offset_slots) % len(first_entries)
        rows = first_entries[slot, np.roll(typical, 1).astype(np.int64)]
        stay_slots = np.where(typical, 0, segments.end_slot - segments.start_slot)
        return self._terms(rows, stay_slots) * (joined & (typical | np.roll(joined, -1)))

    def _steps_within(self, segments: Segments, first_entries: Counts) -> Floats:
        """The steps from one typical slot to the next, from sums over two periods."""
        period_slots = len(first_entries)
        steps = self._terms(first_entries[:, 1], np.zeros(period_slots, np.int64))
        sums = np.pad(np.tile(steps, 2).cumsum(axis=1), ((0, 0), (1, 0)))
        first = (segments.start_slot + self.monday_offset_slots) % period_slots
        periods, rest = np.divmod(segments.end_slot - segments.start_slot - 1, period_slots)
        whole = periods * sums[:, [period_slots]]
        return (whole + (sums[:, first + rest] - sums[:, first])) * segments.typical

    def _terms(self, rows: Counts, stay_slots: Counts) -> Floats:
        """Two rows: each transition's log-probability, and 1 if the chain lacks it."""
        wanted = rows << _TAU_BITS | stay_slots
        entry = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        known = self.keys[entry] == wanted
        probability = np.maximum(self.probabilities[entry] * known, self.least_probability)
        return np.stack([np.log(probability), ~known])


def diary_law(model: Model, least_probability: float) -> DiaryLaw:
    chain = sparse_chain(model)
    return DiaryLaw(
        first_entries=np.ascontiguousarray(chain.rows[..., 0]),
        keys=chain.first_of_row << _TAU_BITS | chain.stay_slots,
        probabilities=chain.probabilities,
        monday_offset_slots=model.clock.monday_offset_slots,
        least_probability=least_probability,
    )
