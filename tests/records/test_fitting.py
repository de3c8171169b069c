"""Learning when records come, through either estimator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from ditras_spark.engines.datasets import users_of
from ditras_spark.generation.generate import records_of
from ditras_spark.models.privacy import budget
from ditras_spark.models.privacy.budget import SENSITIVITY, Noisy
from ditras_spark.models.privacy.pooling import Release
from ditras_spark.models.routines.pace import plain_pace
from ditras_spark.models.routines.record_times import pooled, timing_arrays
from tests.private_routines.fits import brief_fit
from tests.records.cases import PLACES, callers, events, model_with

CALLS = callers(300)
# A record every two seconds for eight hours of a night.
FRANTIC = events(1000, np.arange(0, 8 * 3600, 2), "A" * 4 * 3600)


def learned(records, estimator):
    return timing_arrays(users_of(ditras.prepare(records, PLACES)).timed(), estimator)


def with_noise(deviation, seed=0):
    random = np.random.default_rng(seed)

    def estimator(sums, name, cells):
        noise = random.normal(0, deviation, cells)
        return Noisy(sums[name].dense(cells) / SENSITIVITY + noise, deviation)

    return estimator


def figures(records):
    records = records.sort_values(["user_id", "time"])
    gaps_s = records.groupby("user_id").time.diff().dt.total_seconds().dropna()
    by_user = records.groupby("user_id").size()
    return {
        "records": by_user.mean(),
        "spread of users": np.log(by_user).std(),
        "under 4 minutes": (gaps_s < 240).mean(),
        "over 2 hours": (gaps_s > 7200).mean(),
        "by day": (records.time.dt.hour >= 7).mean(),
    }


# The noise is to these 300 users as that of ε = 1 is to 20,000.
@pytest.mark.parametrize(
    "estimator", [pooled(Release(5)), with_noise(0.75)], ids=["pooled", "noisy"]
)
def test_records_over_real_stays_are_like_the_real_ones(estimator):
    real = users_of(ditras.prepare(CALLS, PLACES))
    stays = replace(real, details={"seed": 0, "records_max_gap": "72h"})
    made = records_of(stays, model_with(learned(CALLS, estimator))).collected().to_pandas()
    assert figures(made) == pytest.approx(figures(CALLS), rel=0.25)
    assert figures(made)["by day"] > 0.95


def test_what_one_user_alone_shows_is_pooled_away():
    both = pd.concat([CALLS, FRANTIC])
    exact = learned(both, pooled(Release(1)))
    hidden = learned(both, pooled(Release(5)))
    assert exact["timing.level_shares"][0, -2:].sum() > 1e-4
    assert hidden["timing.level_shares"][0, -2:].sum() < 1e-20
    assert hidden["timing.by_hour"][3] < exact["timing.by_hour"][3] / 3


def moves():
    """By how many users the frantic one moves each release, given the same answers."""
    answers = {}
    asked = {}

    def estimator(sums, name, cells):
        asked.setdefault(name, []).append(sums[name].dense(cells) / SENSITIVITY)
        return answers.setdefault(name, Noisy(asked[name][0], 0.1))

    before = learned(CALLS, estimator)
    after = learned(pd.concat([CALLS, FRANTIC]), estimator)
    assert all((before[name] == after[name]).all() for name in before)
    return [np.abs(second - first).sum() for first, second in asked.values()]


def test_one_user_moves_a_release_by_at_most_one_and_the_model_by_nothing_else():
    found = moves()
    assert len(found) == 3
    assert 0 < min(found) <= max(found) <= 1


def test_with_the_bounding_taken_out_that_check_fails(monkeypatch):
    monkeypatch.setattr(budget, "bounded", lambda e: (e.amounts * SENSITIVITY).astype(np.int64))
    assert min(moves()) > 1.5


def test_noise_alone_gives_the_plain_pace(caplog):
    timed = users_of(ditras.prepare(CALLS[CALLS.user_id < 3], PLACES)).timed()
    for seed in range(20):
        arrays = timing_arrays(timed, with_noise(50, seed))
        assert all((arrays[name] == plain).all() for name, plain in plain_pace().arrays().items())
    assert "assumed rates" in caplog.text


@pytest.mark.slow
def test_a_private_model_accounts_for_its_timing_and_its_records_have_the_guarantee():
    real = ditras.prepare(CALLS[CALLS.user_id < 60], PLACES)
    with brief_fit():
        model = ditras.learn(real, routines=True, epsilon=1, delta=1e-6)
    of_records = ["record_gaps", "record_hours", "record_rates", "record_counts"]
    assert list(model.privacy["statistics"])[-4:] == of_records
    agents = ditras.generate(model, agents=5, start="2024-01-01", duration="2d", records=True)
    assert agents.details["privacy"]["epsilon"] == 1
    assert len(agents.records) > len(agents.stays)
