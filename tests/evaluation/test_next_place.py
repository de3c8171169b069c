"""The measure of use in `evaluate` and `compare`: who is trained on, and what is said."""

import json
from dataclasses import replace

import pytest

from ditras_spark import ConfigError, compare, evaluate, write_report
from ditras_spark.engines.local import LocalEngine
from ditras_spark.evaluation.measures import split_users
from ditras_spark.evaluation.next_place import Accuracy
from ditras_spark.reporting.findings import TOO_FEW_TRIPS, predictor_rows
from ditras_spark.reporting.terminal import summary_lines
from tests.builders import dataset_of, user_ids, users_on

# Each has 28 trips with a choice. A round's first leads to a new place, as all of an explorer's do.
ROUND = "ABC" * 10
EXPLORER = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcd"


def agents_of(traces):
    return replace(dataset_of(None, traces), synthetic=True)


@pytest.fixture(scope="module")
def evaluation():
    named = {"rounds": [ROUND] * 40, "explorers": [EXPLORER] * 40, "idle": ["AAB"] * 40}
    return evaluate(dataset_of(None, [ROUND] * 40), {n: agents_of(t) for n, t in named.items()})


def test_the_figures_are_in_the_metrics(evaluation, tmp_path):
    write_report(evaluation, tmp_path / "report")
    found = json.loads((tmp_path / "report" / "metrics.json").read_text())["next_place"]
    assert (found["test_users"], found["test_trips"]) == (20, 20 * 28)
    assert (found["rule_name"], found["rule"]["share"]) == ("always_new", pytest.approx(1 / 28))
    perfect = pytest.approx({"share": 1, "error": 0, "gain": 27 / 28, "gain_error": 0})
    assert found["real"] == perfect
    assert found["synthetic"]["rounds"] == perfect
    assert found["synthetic"]["explorers"]["share"] == pytest.approx(1 / 28)
    assert found["synthetic"]["idle"] is None
    assert "+96.4 ± 0.0" in (tmp_path / "report" / "report.html").read_text()


def test_the_terminal_gives_each_row_and_who_may_have_seen_the_users(evaluation):
    lines = [" ".join(line.split()) for line in summary_lines(evaluation)]
    assert "other real users 100.0 ± 0.0 % +96.4 ± 0.0" in lines
    assert "idle too few trips" in lines
    assert "The rule guesses always a new place." in lines
    assert any("model may have seen them" in line for line in lines)
    assert TOO_FEW_TRIPS in summary_lines(evaluate(agents_of(["AAB"]), agents_of([ROUND] * 40)))


def test_a_lead_counts_only_beyond_its_margin(evaluation):
    gains = {"up": 0.02, "near": 0.019, "down": -0.02}
    trained = {name: Accuracy(0.5, 0.1, gain, 0.01) for name, gain in gains.items()}
    rows = predictor_rows(replace(evaluation.next_place, synthetic=trained))
    assert [row.standing.split()[0] for row in rows[:3]] == ["better", "level", "worse"]


def test_real_users_passed_as_agents_are_not_trained_on_the_tests_users(engine):
    # Each user starts an hour later, so no two traces are equal. Each has 10 trips with a choice,
    # so 30 users are enough to train on, but not without those of the test.
    def itself(users):
        real = users_on(engine, ["." * user + "ABC" * 4 for user in range(40)])
        same = users_on(engine, ["." * user + "ABC" * 4 for user in range(users)])
        return evaluate(real, same).next_place

    whole = itself(40)
    assert whole.synthetic["synthetic"] == whole.real is not None
    assert itself(30).synthetic["synthetic"] is None


@pytest.mark.slow
def test_compare_trains_on_one_half_and_tests_on_the_other(no_classifier, tmp_path):
    held_out = user_ids(split_users(users_on(LocalEngine(), ["A"] * 60))[1])
    traces = [ROUND if user in held_out else EXPLORER for user in range(60)]
    comparison = compare(dataset_of(None, traces), calibrate=False, routines=False)
    found = comparison.next_place
    assert (found.test_users, found.real.share) == (len(held_out), pytest.approx(1 / 28))
    assert list(found.synthetic) == list(comparison.synthetic)
    assert "No predictor and no model has seen these users." in summary_lines(comparison)

    write_report(comparison, tmp_path / "report")
    page = (tmp_path / "report" / "report.html").read_text()
    assert "no guarantee covers them" in page
    assert "signoff" not in page
    assert not (tmp_path / "report" / "signoff.html").exists()


def test_compare_refuses_a_delta_without_an_epsilon():
    with pytest.raises(ConfigError, match="--delta needs --epsilon"):
        compare(dataset_of(None, [ROUND]), delta=1e-6)
