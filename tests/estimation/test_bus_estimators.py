"""The estimators on Rust's bus data, against each other and published figures."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddcjax as dj
from ddcjax.models import bus
from tests import plain

CHOICES, INCREMENTS = bus.counts()
MODEL = bus.model(INCREMENTS)
START, FIXED = {"RC": 5.0, "MC": 1.0}, {"beta": 0.9999}
ESTIMATORS = {
    "NFXP": dj.NFXP,
    "MPEC": dj.MPEC,
    "NPL": lambda model, data: dj.NPL(model, data, first_stage="logit"),
}


@cache
def fitted(name):
    return dj.estimate(ESTIMATORS[name](MODEL, CHOICES), START, FIXED)


def plain_log_likelihood(params, extra=0.0):
    """`extra` is added to both utilities of each state, and so to the Bellman operator."""
    utility = -np.column_stack([1e-3 * params["MC"] * np.arange(1, 91), np.full(90, params["RC"])])
    transitions = plain.bus_transitions(INCREMENTS.total, "lau")
    probabilities = plain.solve(utility + np.reshape(extra, (-1, 1)), transitions, params["beta"])[1]
    return np.sum(CHOICES.total * np.log(probabilities))


@pytest.mark.parametrize("name", ["MPEC", "NPL"])
def test_equals_nfxp_with_its_derivatives(name):
    fit, nfxp = fitted(name), fitted("NFXP")
    assert_allclose(fit.point.free, [10.208034, 2.294161], atol=1e-6)
    assert_allclose(fit.point.free, nfxp.point.free, rtol=1e-8)
    assert fit.log_likelihood == pytest.approx(nfxp.log_likelihood, abs=1e-8)
    assert_allclose(fit.covariance(), nfxp.covariance(), rtol=1e-6)
    found, expected = dj.sensitivity(fit).derivative, dj.sensitivity(nfxp).derivative
    # Each runs its own algorithm again, which shares nothing with those derivatives.
    up, down = (dj.estimate(fit.problem, START, {"beta": 0.9999 + step}).params for step in (1e-5, -1e-5))
    for each in START:
        assert found[each]["beta"] == pytest.approx(expected[each]["beta"], abs=1e-6)
        assert found[each]["beta"] == pytest.approx((up[each] - down[each]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("name", ["MPEC", "NPL"])
@pytest.mark.parametrize("start", [(0.0, 0.0), (40.0, -20.0), (-13.0, 233.0)])
def test_poor_starts_reach_the_same_estimate(name, start):
    fit = dj.estimate(fitted(name).problem, dict(zip(START, start, strict=True)), FIXED)
    assert_allclose(fit.point.free, fitted("NFXP").point.free, rtol=1e-7)


@pytest.mark.parametrize("name", ["MPEC", "NPL"])
def test_a_bound_gives_nfxps_constrained_estimate(name):
    with pytest.warns(dj.ValidityWarning, match="bound is active for RC"):
        fit, nfxp = (
            dj.estimate(fitted(each).problem, START, FIXED, bounds={"RC": (None, 8.0)})
            for each in (name, "NFXP")
        )
    assert_allclose(fit.point.free, nfxp.point.free, rtol=1e-7)


@pytest.mark.parametrize("name", ["MPEC", "NPL"])
def test_too_few_steps_are_not_silent(name):
    with pytest.raises(dj.ConvergenceError, match="No convergence"):
        dj.estimate(fitted(name).problem, START, FIXED, max_steps=2)


def test_mpec_is_infeasible_on_the_way_and_feasible_at_the_end():
    def residual(fit):
        return np.abs(MODEL.equations().residual(fit.all_params, fit.point.state)).max()

    with pytest.warns(dj.ConvergenceWarning):
        early = dj.estimate(fitted("MPEC").problem, START, FIXED, max_steps=7, throw=False)
    assert abs(early.params["RC"] - START["RC"]) > 0.1, "the parameters move before the constraint holds"
    assert residual(early) > 1e-5
    assert residual(fitted("MPEC")) < 1e-11


def test_multipliers_are_the_shadow_prices_of_bellmans_equation():
    fit = dj.estimate(fitted("MPEC").problem, START, {"beta": 0.95})
    multipliers = fit.multipliers
    assert f"{np.abs(multipliers).max():.4g} in size" in str(fit)
    for state in (0, 30, 70):
        up, down = (plain_log_likelihood(fit.all_params, step * np.eye(90)[state]) for step in (1e-4, -1e-4))
        assert multipliers[state] == pytest.approx((up - down) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("beta", "expected"),
    [(0.0, (8.280851, 72.272944)), (0.9, (9.783819, 9.154115)), (0.9999, (9.950648, 2.147925))],
)
def test_minimum_distance_matches_the_reference(beta, expected):
    fit = dj.estimate(dj.CCP(MODEL, CHOICES, method="distance", first_stage="logit"), START, {"beta": beta})
    assert_allclose(fit.point.free, expected, atol=1e-6)


def test_two_step_errors_add_the_numerical_effect_of_the_increments():
    # With few increments their error is large enough to see.
    counts, step = np.array([4.0, 5.0, 1.0]), 1e-3

    def estimate(increments):
        return dj.estimate(dj.MPEC(bus.model(increments), CHOICES), START, FIXED)

    slopes = np.array(
        [
            (estimate(counts + h).point.free - estimate(counts - h).point.free) / (2 * step)
            for h in step * np.eye(3)
        ]
    )
    fit = estimate(counts)
    added = fit.covariance("two-step") - fit.covariance("hessian")
    assert added[1, 1] > 0.2 * fit.covariance("hessian")[1, 1]
    assert_allclose(added, slopes.T @ (counts[:, None] * slopes), rtol=1e-4)


def test_probabilities_of_increments_count_as_known():
    assert list(dj.CCP(bus.model([0.3919, 0.5953, 0.0128]), CHOICES).sample().tables) == ["choices"]
    assert list(dj.CCP(MODEL, CHOICES).sample().tables) == ["choices", "transitions"]
