"""The stored samples came from the first people of the synthetic survey. Never rewrite them."""

from pathlib import Path

import pytest

import ditras_spark as ditras

SAMPLES = Path(__file__).parents[1] / "storage/samples/v2"


def test_a_stored_survey_has_its_trips_and_people():
    dataset = ditras.read_dataset(SAMPLES / "survey-dataset")
    assert dataset.users["user_id"].tolist() == [*range(6)]
    assert ditras.flows(dataset, purpose="Home")["trips"].sum() == len(dataset.trips) / 2 > 0


def test_a_stored_model_gives_its_days_and_trips():
    model = ditras.read_model(SAMPLES / "survey-model")
    agents = ditras.generate(model, agents=2000, start="2025-03-04", duration="1d")
    trips = agents.trips.merge(agents.users)
    assert trips.query("role == 'pupil'")["mode"].mode().tolist() == ["on foot"]
    commuters = trips.query("purpose == 'Go to work'")["user_id"].nunique()
    assert commuters / (agents.users["role"] == "worker").sum() == pytest.approx(0.6, abs=0.08)
