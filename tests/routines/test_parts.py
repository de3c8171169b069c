"""The parts of the fit, each against a value worked by hand or a closed form."""

import numpy as np
import pytest

from ditras_spark.base.geometry import points_of
from ditras_spark.models.routines import traits as trait
from ditras_spark.models.routines.fit.examples import Examples
from ditras_spark.models.routines.fit.places import affinities_of
from ditras_spark.models.routines.fit.population import fit_mixture
from ditras_spark.models.routines.fit.training import loss_and_gradient
from ditras_spark.models.routines.network import UNITS
from tests.reporting.examples import sample_of


def test_the_traits_of_a_night_worker():
    """At D, 3 km from home, from 22:00 to 06:00 on Mondays and Wednesdays."""
    week = ("A" * 22 + "D" * 8 + "A" * 18) * 2 + "A" * 72
    sample = sample_of([week * 2, "B" * 5])
    points = points_of(sample.locations)
    worker, still = trait.traits_of(sample.stays, points, np.arange(8.0), sample.clock)
    assert np.exp(worker[[trait.WATCHED, trait.SECOND_STAY]]) == pytest.approx([336, 8])
    assert np.exp(worker[[trait.SECOND_KM, trait.TRIP_KM]]) == pytest.approx([3, 3], rel=1e-3)
    assert worker[trait.SECOND_HOUR] + trait.DAY_STARTS_AT_HOUR == 22
    assert worker[trait.HOME_SHARE] == pytest.approx(1 - 32 / 336)
    assert worker[trait.HOME_BY_PART :][:4] == pytest.approx([50 / 70, 66 / 70, 1, 104 / 112])
    assert worker[trait.SECOND_BY_WEEKDAY :].round().tolist() == [1, 0, 1, 0, 0, 0, 0]
    assert (still[trait.CENTRALITY], still[trait.HOME_SHARE]) == (1, 1)
    assert np.isnan(still[trait.TRIP_KM])


@pytest.mark.parametrize(("options", "width"), [(1, 0), (4, 3)])
def test_the_gradient_is_the_slope_of_the_loss(options, width):
    random, rows = np.random.default_rng(0), np.arange(20)
    inputs = random.normal(size=(20, 5)), random.normal(size=(20, options, width))
    examples = Examples(rows, rows % 2, *inputs, random.normal(size=(20, options)))
    weights, step = random.normal(0, 0.3, (2, 5 + width + 2, UNITS))
    above, below = (loss_and_gradient(weights + h * step, examples)[0] for h in (1e-7, -1e-7))
    gradient = loss_and_gradient(weights, examples)[1]
    assert (gradient * step).sum() == pytest.approx((above - below) / 2e-7, rel=1e-4)


def test_an_affinity_is_counted_over_expected_and_shrunk():
    """The single user of the second cell counts for nothing."""
    assert np.exp(affinities_of(np.array([[8.0, 1], [0, 8]]), least_users=5)) == pytest.approx(
        np.array([[10, 2], [2, 10]]) / 6
    )


def test_the_mixture_finds_two_kinds_of_people_and_keeps_no_extreme():
    random = np.random.default_rng(0)
    traits = random.normal(size=(600, 6)) + 8 * (np.arange(600) < 200)[:, None]
    traits[0, 0] = 1000
    mixture = fit_mixture(traits, least_class_users=100, least_users=1, seed=0)
    kinds = mixture.log_densities(mixture.normal_scores(traits)).argmax(axis=0)
    assert not set(kinds[:200]) & set(kinds[200:])
    assert mixture.quantiles.max() < 12
