"""The kernels of a life, against the reference simulator and against exact laws."""

from dataclasses import replace

import numpy as np
import pytest

import ditras_spark as ditras
from ditras_spark.base.units import Clock
from ditras_spark.models.agents import observed_throughout
from ditras_spark.models.routines.inputs import CHOICES
from ditras_spark.models.routines.network import UNITS, Network
from ditras_spark.models.routines.replay import Replay, RoutineScorer
from ditras_spark.models.routines.simulator import Lives, lives_of, lives_on
from ditras_spark.models.routines.step import only_arrivals
from tests.routines.reference import Agent
from tests.routines.town import FIRST_SLOT
from tests.storage.test_stored_formats import SAMPLES

pytestmark = pytest.mark.slow  # the kernels take a while to compile


@pytest.fixture(scope="module")
def stored():
    return ditras.read_model(SAMPLES / "v2/routines-model")


@pytest.fixture(scope="module")
def lives(stored):
    """With no warm-up, since they are observed like users."""
    return lives_of(stored, stored.locations, seed=5, max_speed_kmh=None, is_like=True)


def by_hour(stays):
    return np.repeat(stays.location, stays.end_slot - stays.start_slot).reshape(stays.users, -1)


def with_network(lives, choice, slopes):
    """A linear one, with that slope for each input."""
    weights = np.zeros((len(slopes), UNITS), np.float32)
    weights[:, 0] = list(slopes.values())
    wide = np.full(len(slopes), 1e6, np.float32)
    unit = np.eye(UNITS, dtype=np.float32)[0]
    network = Network(tuple(slopes), weights, 0 * unit, unit, -wide, wide)
    networks = {**lives.parameters.networks, choice: network}
    return replace(lives, parameters=replace(lives.parameters, networks=networks))


@pytest.mark.parametrize(
    ("slot_minutes", "days", "agents"), [(60, 9, 6), (20, 2, 4), (90, 9, 3), (480, 15, 4)]
)
def test_the_reference_lives_the_same_lives_and_gives_the_same_scores(
    stored, lives, monkeypatch, slot_minutes, days, agents
):
    """The hourly model's weights serve on any clock, on which the lanes lie quite differently."""
    clock = Clock(slot_minutes)
    lives = lives_on(lives.parameters, stored.locations, stored.locations, clock, 5, None, True)
    span = FIRST_SLOT * 60 // slot_minutes + 2, days * clock.slots_per_day
    observed = observed_throughout(np.arange(agents), *span)
    people = lives.people(lives.work(), observed)
    monkeypatch.setattr(Lives, "people", lambda *_: people)  # living chooses the anchors' locations
    stays = lives.stay_arrays(observed)
    assert people["anchor_count"].max() > 2
    scorer = RoutineScorer(lives.parameters, lives.geography, lives.centrality, clock, 0)
    scores = scorer.scores_as(people, Replay(stays, lives.geography, lives.centrality, clock))
    for person, expected, score in zip(people, by_hour(stays), scores.diary, strict=True):
        agent = Agent(lives, person, *span)
        log_likelihood = sum(agent.live_slot(new_location=location) for location in expected)
        assert agent.by_slot == expected.tolist()
        assert score == pytest.approx(log_likelihood, rel=1e-4)


@pytest.mark.parametrize("choice", ["second", "elsewhere"])
def test_candidates_stand_for_all_places(lives, monkeypatch, choice):
    """With a score of log relevance less log km, a place's chance has a closed form."""
    lives = with_network(lives, choice, {"option.relevance": 1, "option.km": -1})
    lives = with_network(lives, "familiar", {"option.is_new": 50})
    monkeypatch.setattr(Lives, "homes", lambda _, ids: 0 * ids + 7)
    observed = observed_throughout(np.arange(20_000), FIRST_SLOT, 1)
    people = lives.people(lives.work(), observed)
    chosen = people["anchors"]["location"][:, 0]
    if choice == "elsewhere":
        people["anchor_count"] = 0
        monkeypatch.setattr(Lives, "people", lambda _, work, batch: people[batch.ids])
        chosen = lives.stay_arrays(observed).location
    tree = lives.geography.table.tree
    km = np.hypot(np.linalg.norm(tree.points - tree.points[7], axis=1), 50) / 1000
    law = tree.weights / km * (np.arange(len(km)) != 7)
    order = np.argsort(km)
    found = np.bincount(chosen[chosen >= 0], minlength=len(km))
    gaps = (found / found.sum() - law / law.sum())[order].cumsum()
    assert np.abs(gaps).max() < 0.03


def test_one_changed_choice_shifts_no_other_draw(lives, monkeypatch):
    """Where the chance of leaving ignores the past, a forced trip changes no other's time."""
    lives = with_network(lives, "leaving", {"traits.home_share": -2})
    observed = observed_throughout(np.arange(30), FIRST_SLOT, 72)
    before = by_hour(lives.stay_arrays(observed))
    elsewhere = (before[:, 9] + 1) % len(lives.centrality)
    plans = only_arrivals(np.arange(31), np.full(30, FIRST_SLOT + 10), elsewhere)
    monkeypatch.setattr(Lives, "plans", lambda *_: plans)
    after = by_hour(lives.stay_arrays(observed))
    np.testing.assert_array_equal(after[:, :11], np.column_stack([before[:, :10], elsewhere]))
    np.testing.assert_array_equal(np.diff(after[:, 10:]) != 0, np.diff(before[:, 10:]) != 0)
    assert (np.diff(after[:, 10:]) != 0).sum() > 100


def test_stored_inputs_are_found_by_name_in_any_order(stored):
    model = stored
    run = {"agents": 50, "start": "2024-01-01", "duration": "3d"}
    inputs = {choice: names[::-1] for choice, names in model.calibration["inputs"].items()}
    turned = [f"{name}.{part}" for name in CHOICES for part in ("weights", "lowest", "highest")]
    arrays = model.parameters | {name: model.parameters[name][::-1] for name in turned}
    other = replace(model, calibration=model.calibration | {"inputs": inputs}, parameters=arrays)
    assert ditras.generate_in_process(other, **run).equals(ditras.generate_in_process(model, **run))
    inputs["leaving"][0] = "slot.of_a_later_release"
    with pytest.raises(ditras.DataError, match="upgrade ditras-spark"):
        ditras.generate_in_process(other, **run)


@pytest.mark.parametrize(("version", "expected"), [("v1", (3682, 219271)), ("v2", (3679, 215780))])
def test_a_stored_sample_still_generates_like_agents(version, expected):
    """If this fails, an input changed its meaning, and stored models would be misread.

    The figures are the number of stays and the sum of their location ids, for 200 agents.
    """
    model = ditras.read_model(SAMPLES / f"{version}/routines-model")
    stays = ditras.generate_in_process(model, agents=4000, start="2024-01-01", duration="7d")
    assert (len(stays) / 20, stays["location_id"].sum() / 20) == pytest.approx(expected, rel=0.05)
