"""The parts of the fit, each against a value worked by hand or a closed form."""

import numpy as np
import pytest
from scipy.special import logsumexp, ndtr
from scipy.stats import norm

from ditras_spark.base.geometry import points_of
from ditras_spark.models.privacy.pooling import LocationPools, Release, Visitors
from ditras_spark.models.routines.choices import Example
from ditras_spark.models.routines.fit import training
from ditras_spark.models.routines.fit.estimator import PooledMarginals
from ditras_spark.models.routines.fit.examples import Examples
from ditras_spark.models.routines.fit.geography import affinities_of
from ditras_spark.models.routines.fit.mixture import fit_mixture
from ditras_spark.models.routines.network import UNITS
from ditras_spark.models.routines.traces import DAY_STARTS_AT_HOUR, Traces
from ditras_spark.models.routines.traits import MEASURED, OF_AN_ANCHOR
from tests.reporting.examples import sample_of


def traces_of(*traces):
    sample = sample_of(list(traces))
    return Traces(sample.stays, points_of(sample.locations), np.arange(8.0), sample.clock)


def test_the_traits_of_a_night_worker():
    """At D, 3 km from home, from 22:00 to 06:00 on Mondays and Wednesdays."""
    week = ("A" * 22 + "D" * 8 + "A" * 18) * 2 + "A" * 72
    users = traces_of(week * 2, "B" * 5)
    worker = {name: how(users)[0] for name, how in MEASURED.items()}
    still = {name: how(users)[1] for name, how in MEASURED.items()}
    assert np.exp([worker["watched"], worker["second_stay"]]) == pytest.approx([336, 8])
    assert np.exp([worker["second_km"], worker["trip_km"]]) == pytest.approx([3, 3], rel=1e-3)
    assert worker["second_hour"] + DAY_STARTS_AT_HOUR == 22
    assert worker["home_share"] == pytest.approx(1 - 32 / 336)
    assert [worker["home_at_night"], worker["home_in_the_evening"]] == [50 / 70, 104 / 112]
    assert [round(worker[f"second_on_{day}"]) for day in ("mon", "tue", "wed")] == [1, 0, 1]
    assert (still["centrality"], still["home_share"], still["anchors"]) == (1, 1, 0)
    assert np.isnan(still["trip_km"])


def test_a_weekly_club_is_an_anchor_and_a_place_of_two_days_is_none():
    day = "A" * 9 + "B" * 8 + "A" * 7
    club = day[:19] + "CC" + day[21:]
    errand = day[:18] + "D" + day[19:]
    users = traces_of((day * 3 + club + day * 3) * 3 + errand * 2 + day * 5)
    assert users.anchors[0, :3].tolist() == [1, 2, -1]
    own = {name: how(users.anchor(1))[0] for name, how in OF_AN_ANCHOR.items()}
    assert np.exp([own["visits"], own["stay"]]) == pytest.approx([3 / 4, 2])
    assert (own["hour"] + DAY_STARTS_AT_HOUR, own["weekday"], own["weekday_share"]) == (19, 3, 1)
    assert MEASURED["leaving_hour"](users)[0] + DAY_STARTS_AT_HOUR == 19
    assert MEASURED["repeated_time"](users)[0] == pytest.approx((27 * 8 + 1) / (28 * 8 + 6 + 2))


@pytest.mark.parametrize(("options", "width"), [(1, 0), (4, 3)])
def test_the_gradient_is_the_slope_of_the_loss(options, width):
    random = np.random.default_rng(0)
    rows = np.zeros(200, Example.dtype)
    rows["user"] = rows["chosen"] = np.arange(200) % 2
    rows["first_option"] = np.arange(200) * options
    rows["options"] = options
    rows["categories"] = random.integers(6, size=(200, 3))
    traits = random.normal(0, 0.5, (2, 2)).astype(np.float32)
    situations = random.normal(0, 0.5, (200, 5)).astype(np.float32)
    inputs = random.normal(0, 0.5, (200 * options, width)).astype(np.float32)
    offsets = random.normal(0, 0.5, 200 * options).astype(np.float32)
    examples = Examples(traits, rows, situations, inputs, offsets, np.arange(200), 6)
    weights = random.normal(0, 0.1, (2 + 5 + 6 + width + 2, UNITS)).astype(np.float32)
    gradient = np.zeros_like(weights)

    def plain_loss(matrix):
        own = training.weights_in(matrix, examples)
        shared = own.bias + traits[rows["user"]] @ own.traits + examples.situations @ own.situation
        shared += 4 * own.categories[rows["categories"]].sum(axis=1)
        units = np.repeat(shared, options, axis=0) + examples.options @ own.option
        units[:, 1:] = np.maximum(units[:, 1:], 0)
        scores = (units @ own.output + examples.offsets).reshape(200, options)
        scores = np.hstack([0 * scores, scores]) if options == 1 else scores
        return np.sum(logsumexp(scores, axis=1) - scores[np.arange(200), rows["chosen"]])

    own = training.weights_in(weights, examples)
    slopes = training.weights_in(gradient, examples)
    buffers = training.new_gradient_buffers()
    loss = training.total_loss(own, examples, examples.usable, buffers, slopes, True)
    assert loss == pytest.approx(plain_loss(weights.astype(float)), rel=1e-5)
    for block, found in slopes._asdict().items():
        step = np.zeros(weights.shape)
        getattr(training.weights_in(step, examples), block)[:] = np.sign(found)
        slope = (plain_loss(weights + 1e-7 * step) - plain_loss(weights - 1e-7 * step)) / 2e-7
        # Options with a small error are sampled.
        assert np.abs(found).sum() == pytest.approx(slope, rel=0.05 if block == "option" else 1e-3)


def test_an_affinity_is_counted_over_expected_and_shrunk():
    """The single user of the second cell counts for nothing."""
    assert np.exp(affinities_of(np.array([[8.0, 1], [0, 8]]), Release(5))) == pytest.approx(
        np.array([[10, 2], [2, 10]]) / 6
    )


def test_the_mixture_finds_two_kinds_of_people_and_keeps_no_extreme():
    random = np.random.default_rng(0)
    traits = random.normal(size=(600, 6))
    traits[:200] = 0.1 * traits[:200] + 8
    traits[0, 0] = 1000
    marginals = PooledMarginals(traits, Release(10))
    mixture, _ = fit_mixture(marginals, np.arange(traits.shape[1]), least_class_users=100, seed=0)
    components = mixture.log_densities(mixture.scores_of(traits)).argmax(axis=0)
    assert len(set(components)) > 1
    assert mixture.quantiles.max() < 12


def test_a_table_has_the_tails_that_pooling_cut_but_no_share_above_one():
    even = (np.arange(200) + 0.5) / 200
    scores = np.linspace(-2.3, 2.3, 47)
    traits = np.column_stack([norm.ppf(even), even])
    normal, share = PooledMarginals(traits, Release(10)).table(np.tile(ndtr(scores), (2, 1)))
    assert normal == pytest.approx(scores, abs=0.06)
    assert 0 <= share.min() < 0.03 < 0.97 < share.max() <= 1


def test_a_strong_correlation_is_released_and_one_within_chance_is_not():
    correlations = np.array([[1, 0.9, 0.05], [0.9, 1, 0.05], [0.05, 0.05, 1]])
    _, released = Release(10).gaussian(np.zeros(3), 4 * correlations, share=1, users=900)
    # Three standard errors of 0.9 are 3 × 0.19 / 30.
    assert released[0, :2] / 4 == pytest.approx([1, 0.9 - 0.019], abs=0.005)
    assert released[0, 2] / 4 == pytest.approx(0, abs=0.02)


def test_visits_close_a_pool_only_with_twice_enough_different_users():
    """Two pairs of locations lie far apart. Four users visit one pair, and three the other."""
    pools = LocationPools(np.array([[0.0, 0, 0], [1, 0, 0], [90, 0, 0], [91, 0, 0]]), least_users=2)
    users = np.ones(4)
    location = np.array([0, 0, 1, 1, 2, 2, 3, 3])
    visits = Visitors(np.array([0, 1, 2, 3, 4, 5, 5, 6]), location, 0 * location)
    assert pools.pooled(users, np.zeros(4), visits).tolist() == [1, 1, 0, 0]
