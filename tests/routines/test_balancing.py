"""Among many users, agents add up to the real counts by place, time and record."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from ditras_spark.core.gravity_tree import build_tree
from ditras_spark.models.privacy.budget import SENSITIVITY, Noisy
from ditras_spark.models.privacy.noisy_counts import by_single_locations

PEOPLE = 3000
TOWERS = 40
WEEK = {"start": "2025-03-03", "duration": "7d"}
OFFICE, FACTORY = 0, 1


def uneven_town():
    """A fifth work by day at the office, a tenth by night at the factory, and a fifth anywhere.

    Everyone goes out on three evenings, and calls at a rate of their own, mostly by day.
    """
    random = np.random.default_rng(0)
    parts = []
    for user in range(PEOPLE):
        home, haunt, elsewhere = random.choice(range(2, TOWERS), 3, replace=False)
        towers = np.full((7, 24), home)
        towers[random.choice(7, 3, replace=False), 19:21] = haunt
        if user % 10 < 4:
            towers[:5, 9:17] = OFFICE if user % 10 < 2 else elsewhere
        elif user % 10 == 4:
            towers[:4, :7] = FACTORY
        rates = random.lognormal(0, 0.7) * np.tile(np.repeat([0.7, 3, 1.5], [8, 10, 6]), 7)
        hours = np.repeat(range(7 * 24), random.poisson(rates))
        seconds = 3600 * hours + random.integers(3600, size=len(hours))
        parts.append([np.full(len(hours), user), seconds, towers.ravel()[hours]])
    user, seconds, tower = np.hstack(parts)
    time = pd.Timestamp(WEEK["start"]) + pd.to_timedelta(seconds, "s")
    places = pd.DataFrame(random.uniform(0, 8000, (TOWERS, 2)), columns=["x", "y"])
    calls = pd.DataFrame({"user_id": user, "time": time, "location_id": tower})
    return calls, places.assign(location_id=range(TOWERS))


@pytest.fixture(scope="module")
def town():
    calls, places = uneven_town()
    real = ditras.prepare(calls, places)
    return calls, real, ditras.learn(real, routines=True)


def people_at(dataset, tower, hour):
    """As a mean from Tuesday to Thursday."""
    stays = dataset.stays[dataset.stays.location_id == tower]
    times = pd.date_range(f"2025-03-04 {hour}:30", periods=3)
    return np.mean([((stays.start_time <= at) & (at < stays.end_time)).sum() for at in times])


@pytest.mark.slow
def test_a_busy_place_has_its_people_at_their_hours(town):
    _, real, model = town
    agents = ditras.generate(model, agents=PEOPLE, **WEEK)
    assert people_at(agents, OFFICE, 12) == pytest.approx(people_at(real, OFFICE, 12), rel=0.1)
    assert (agents.users.work_id == FACTORY).sum() == pytest.approx(PEOPLE / 10, rel=0.2)
    assert people_at(agents, FACTORY, 12) < people_at(agents, FACTORY, 4) / 4
    without = {name: own for name, own in model.parameters.items() if "balance" not in name}
    unbalanced = ditras.generate(replace(model, parameters=without), agents=PEOPLE, **WEEK)
    assert people_at(unbalanced, OFFICE, 12) < 0.8 * people_at(real, OFFICE, 12)


@pytest.mark.slow
def test_records_come_at_the_real_rate_and_hours(town):
    calls, _, model = town
    records = ditras.generate(model, agents=PEOPLE, records=True, **WEEK).records
    ratios = records.time.dt.hour.value_counts() / calls.time.dt.hour.value_counts()
    assert len(records) == pytest.approx(len(calls), rel=0.05)
    assert (ratios - 1).abs().median() < 0.05


@pytest.mark.slow
def test_balanced_agents_are_stored_and_resumed_like_any_others(town, locally, tmp_path):
    model = town[2]
    ditras.write_model(model, tmp_path / "model")
    born = ["--agents", 200, "--start", WEEK["start"], "--duration", "1d", "--resumable"]
    locally("generate", "--model", tmp_path / "model", *born, "--out", tmp_path / "monday")
    stored = pd.read_parquet(tmp_path / "monday/users").sort_values("user_id", ignore_index=True)
    in_python = ditras.generate(model, agents=200, **WEEK).users
    assert stored.work_id.fillna(-1).tolist() == in_python.work_id.fillna(-1).tolist()


def test_noise_neither_hides_a_busy_location_nor_fills_the_empty_ones():
    class Noise:
        def deviation(self, name):
            return 15.0

        def release(self, name, sums):
            return Noisy(sums / SENSITIVITY + random.normal(0, 15, sums.shape), 15.0)

    random = np.random.default_rng(0)
    users = np.zeros((2, 400), np.int64)
    users[0, :5] = 600
    users[1] = 20
    tree = build_tree(random.uniform(0, 1e4, (400, 3)), np.ones(400))
    guess = np.full(400, users.sum() / 400)
    found = by_single_locations(tree, guess, users * SENSITIVITY, "release", Noise())
    assert found[0, :5] == pytest.approx(600, rel=0.1)
    assert found.sum() == pytest.approx(users.sum())
    assert np.median(found[0]) < 5
    assert np.std(found[1]) < 15 / 2  # they are all alike, so the guess is trusted
