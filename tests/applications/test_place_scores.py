from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ditras_spark.applications.locations import points_of
from ditras_spark.applications.options import ScoreOptions
from ditras_spark.applications.scoring import pull
from ditras_spark.applications.scoring.place_laws import place_laws
from ditras_spark.applications.scoring.places import place_scores
from ditras_spark.applications.scoring.segments import Segments
from ditras_spark.applications.scoring.territory import scored_territory
from ditras_spark.base.errors import ConfigError
from ditras_spark.generation.gravity.decay import Decay
from tests.builders import letter_locations
from tests.generation.reference import (
    always_moving,
    assert_follows,
    gravity_row,
    living_at,
    scattered,
    slot_matrix,
)

HABITS = {"rho": 0.5, "gamma": 0.4, "relevance_exponent": 0.5, "distance_exponent": 1.0}
HABITS |= {"distance_offset_m": 700.0, "return_range_m": 900.0, "far_return_weight": 0.2}
HABITS |= {"favourite_odds": 0.4}


@pytest.mark.parametrize(
    ("calibration", "slots"),
    [
        (None, 6),
        (HABITS | {"classes": [{"rho_factor": 1.5, "favourite_factor": 2}]}, 6),
        (HABITS | {"home_range_m": 3000.0}, 2),
    ],
)
def test_paths_are_as_likely_as_generation_makes_them(calibration, slots):
    locations = letter_locations("ABDG").assign(location_id=range(4), relevance=[1.0, 3, 2, 5])
    model = replace(always_moving(living_at(locations, 0)), calibration=calibration)
    paths, drawn = np.unique(slot_matrix(model, 40_000, slots), axis=0, return_inverse=True)
    user, slot = np.divmod(np.arange(paths.size), slots)
    segments = Segments(user, paths.ravel(), slot, slot + 1, slot == 0)
    (law,) = place_laws(model, locations, ScoreOptions())
    chances = np.exp(place_scores(law, segments)[0])
    assert chances.sum() == pytest.approx(1, abs=2e-3)
    assert_follows(drawn.ravel(), chances)


@pytest.mark.parametrize(("exact_up_to", "error"), [(10_000, 1e-6), (0, 3e-3)])
def test_total_pulls_against_dense_rows(monkeypatch, exact_up_to, error):
    monkeypatch.setattr(pull, "EXACT_UP_TO_LOCATIONS", exact_up_to)
    locations = scattered(3000)
    relevance, falloff = locations.relevance.to_numpy(), pull.Falloff(Decay(2.0, 0.0, True), np.inf)
    others = pull.total_pulls(points_of(locations), relevance, falloff) - relevance / 10**2
    dense = [gravity_row(locations, origin).sum() for origin in range(0, 3000, 10)]
    assert others[::10] == pytest.approx(dense, rel=error)


def test_locations_are_matched_by_position_when_ids_differ():
    model = letter_locations("ABCD").assign(relevance=[1.0, 2, 3, 4])
    own = pd.DataFrame({"location_id": ["A", "p", "q"], "x": [2000.0, 0, 500], "y": 0.0})
    territory = scored_territory(own.assign(relevance=9.0), model, "auto")
    assert territory.locations.x.tolist() == [2000, 0, 500, 1000, 3000]
    assert territory.locations.relevance.tolist() == [3, 1, 0, 2, 4]
    assert (territory.source, territory.unknown_locations) == ("model", 1)


def test_another_territory_is_judged_by_its_own_relevance(caplog):
    own, model = letter_locations("XYZ"), scattered(5)
    assert scored_territory(own, model, "auto").locations is own
    assert "knows only 0 of the dataset's 3 locations" in caplog.text
    assert scored_territory(own, None, "auto").source == "dataset"
    with pytest.raises(ConfigError, match="--territory dataset"):
        scored_territory(own, model, "model")
