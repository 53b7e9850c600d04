"""Confidence sets against closed forms. Their coverage is measured in experiments/."""

import numpy as np
import pytest
from scipy.stats import norm

import ddcjax as dj
from ddcjax.distribution import confidence_sets
from tests.distribution.normal_means import DEVIATION, OPTIONS, model, theta

REACH = np.array([0, 0.2, 1.0])
MANY = {"replicates": 200_000}


@pytest.fixture(scope="module")
def bounds():
    return dj.distribution_bounds(model(), theta, REACH**2, **OPTIONS)


def assert_widened(sets, margin):
    np.testing.assert_allclose([0.3 - sets.lower, sets.upper - 0.3], [REACH + margin] * 2, atol=3e-3)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_bootstrap_adds_the_error_of_the_mean_of_the_data(bounds, level):
    sets = confidence_sets(bounds, level=level, **MANY)
    assert_widened(sets, norm.ppf((1 + level) / 2) * DEVIATION / np.sqrt(2))


def test_projection_adds_a_simultaneous_band(bounds):
    sets = confidence_sets(bounds, method="projection", **MANY)
    assert_widened(sets, norm.ppf((1 + np.sqrt(0.95)) / 2) * DEVIATION)
    assert set(sets.status["lower"] + sets.status["upper"]) == {"converged"}


def test_moment_inequalities_need_a_band_on_one_side_only():
    """−theta ≤ 0.2 and theta ≤ 0.5, up to the shocks' means: an interval even under the base."""
    interval = dj.MomentModel(
        dj.shocks.Normal(2),
        inequalities=(lambda u, p: u + np.array([-1, 1]) * p["theta"], [0.2, 0.5]),
        start={"theta": 0.0},
        covariance=DEVIATION**2 * np.eye(2),
    )
    bounds, reach = dj.distribution_bounds(interval, theta, [0, 0.02], **OPTIONS), np.array([0, 0.2])
    assert np.isnan(bounds.baseline) and bounds.converged.all()
    for found, critical in (
        (bounds, 0),
        (confidence_sets(bounds, **MANY), norm.ppf(0.975)),
        (confidence_sets(bounds, method="projection", **MANY), norm.ppf(np.sqrt(0.95))),
    ):
        expected = [reach + critical * DEVIATION] * 2
        np.testing.assert_allclose([-0.2 - found.lower, found.upper - 0.5], expected, atol=3e-3)


def test_stored_bounds_can_be_bootstrapped_but_not_projected(bounds, tmp_path):
    dj.save({"bounds": bounds, "sets": confidence_sets(bounds)}, tmp_path / "both.h5")
    loaded = dj.load(tmp_path / "both.h5")
    assert np.array_equal(confidence_sets(loaded["bounds"]).upper[1:], loaded["sets"].upper[1:])
    assert "95% confidence sets by bootstrap" in str(loaded["sets"])
    assert np.array_equal(loaded["sets"].plot().axes[0].lines[3].get_ydata(), loaded["sets"].upper)
    with pytest.raises(dj.InputError, match="Recompute the bounds"):
        confidence_sets(loaded["bounds"], method="projection")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"replicates": 10}, "Use more"),
        ({"method": "project"}, "projection"),
    ],
)
def test_bad_options(bounds, options, message):
    with pytest.raises(dj.InputError, match=message):
        confidence_sets(bounds, **options)


def test_no_covariance():
    with pytest.raises(dj.InputError, match="covariance="):
        confidence_sets(dj.distribution_bounds(model(covariance=None), theta, 0.1, **OPTIONS))


def test_a_margin_near_the_simulation_error_is_warned_of(bounds, recwarn):
    assert not any("leave out simulation" in note for note in confidence_sets(bounds).notes()) and not recwarn
    precise = dj.distribution_bounds(model(covariance=1e-12 * np.eye(2)), theta, 1.0, **OPTIONS)
    for method in ("bootstrap", "projection"):
        with pytest.warns(
            dj.ValidityWarning, match="lower end at delta = 1 has a margin of .*e-06.*more draws"
        ):
            sets = confidence_sets(precise, method=method)
        assert sets.upper[0] - precise.upper[0] < precise.simulation_error["upper"][0]
        assert "may cover less often" in str(sets)
