"""Each user's log-likelihood under a model, and the ranking by it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from ditras_spark.applications.chains import class_shares, has_typical_weeks
from ditras_spark.applications.options import ScoreOptions
from ditras_spark.applications.scoring.diary import DiaryLaw, diary_law
from ditras_spark.applications.scoring.place_laws import PlaceLaw, place_laws
from ditras_spark.applications.scoring.places import place_scores
from ditras_spark.applications.scoring.ranking import ranked
from ditras_spark.applications.scoring.segments import Segments, against_home, against_own_weeks
from ditras_spark.applications.scoring.territory import scored_territory
from ditras_spark.base.dataset import Dataset
from ditras_spark.base.errors import DataError
from ditras_spark.base.model import Model
from ditras_spark.base.units import format_minutes
from ditras_spark.evaluation.bins import Counts, Floats
from ditras_spark.evaluation.pieces import whole_users
from ditras_spark.generation.sharing import share

_COLUMNS = (
    "log_likelihood double, per_slot double, diary double, places double, new_places double, "
    "slots long, stays_away long, locations long, class_id int, "
    "unseen_transitions long, unseen_places long"
)


def score(dataset: Dataset, model: Model, **options: Any) -> DataFrame:
    """One row a user, with natural logarithms. `rank` 1 is the most anomalous user.

    Reads the stays at once, to fit the ranking, and again when the result is used.

    Args:
        options: the flags of `ditras score`, such as `unseen_probability=1e-4`.
    """
    checked = ScoreOptions.checked(options)
    territory = scored_territory(dataset.locations, model.locations, checked.territory)
    return ranked(user_scores(dataset, model, territory.locations, checked))


@dataclass(frozen=True, eq=False)
class _Scorer:
    class_shares: Floats
    diary: DiaryLaw
    places: list[PlaceLaw]  # per class, or one for all

    def columns(self, segments: Segments) -> dict[str, Any]:
        """A user's class is not seen, so the likelihood is the mixture over all classes."""
        diaries, unseen_transitions = self.diary.scores(segments)
        by_law = np.stack([place_scores(law, segments) for law in self.places], axis=1)
        places, new_places, unseen_places = np.broadcast_to(by_law, (3, *diaries.shape))
        diaries += np.log(self.class_shares)[:, None]
        diary, total = np.logaddexp.reduce(diaries), np.logaddexp.reduce(diaries + places)
        class_id = (diaries + places).argmax(axis=0)
        of_class = class_id, np.arange(segments.users)
        activity = _activity(segments)
        return {
            "log_likelihood": total,
            "per_slot": total / activity["slots"],
            "diary": diary,
            "places": total - diary,
            "new_places": new_places[of_class],
            **activity,
            "class_id": class_id.astype(np.int32),
            "unseen_transitions": unseen_transitions[of_class].astype(np.int64),
            "unseen_places": unseen_places[of_class].astype(np.int64),
        }


def _activity(segments: Segments) -> dict[str, Counts]:
    user = segments.user
    return {
        "slots": np.bincount(user, segments.end_slot - segments.start_slot).astype(np.int64),
        "stays_away": np.bincount(
            user[segments.joined & ~segments.typical], minlength=segments.users
        ),
        "locations": np.bincount(np.unique(user << 32 | segments.location) >> 32),
    }


def user_scores(
    dataset: Dataset, model: Model, locations: pd.DataFrame, options: ScoreOptions
) -> DataFrame:
    _check_slots(dataset, model)
    diary = diary_law(model, options.unseen_probability)
    scorer = _Scorer(class_shares(model), diary, place_laws(model, locations, options))
    source = against_own_weeks(dataset) if has_typical_weeks(model) else against_home(dataset)
    shared = share(dataset.stays.sparkSession.sparkContext, (scorer, source.read))

    def work(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        scorer, read = shared.load()
        for rows in whole_users(batches):
            ids = {"user_id": rows["user_id"].unique()}
            yield pa.RecordBatch.from_pydict(ids | scorer.columns(read(rows)))

    user_type = dict(dataset.stays.dtypes)["user_id"]
    return source.rows.mapInArrow(work, f"user_id {user_type}, {_COLUMNS}")


def _check_slots(dataset: Dataset, model: Model) -> None:
    if dataset.slot_minutes != model.slot_minutes:
        own, wanted = format_minutes(dataset.slot_minutes), format_minutes(model.slot_minutes)
        raise DataError(
            f"The dataset has slots of {own} and the model of {wanted}. "
            f"Prepare the dataset with --slot {wanted}."
        )
