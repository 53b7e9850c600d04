"""Global sensitivity of the bus model. One compiled program serves every test."""

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.models import bus

SUBSIDY = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
TARGETS = {f"P{state}": SUBSIDY.choice_probability(state=state - 1, action="replace") for state in (72, 90)}
WHOLE = {"beta": (0.0, 0.9999)}


@pytest.fixture(scope="module")
def fit():
    return bus.fit()


@pytest.fixture(scope="module")
def path(fit):
    return dj.sweep(fit, {"beta": np.arange(10_000) * 1e-4}, TARGETS)


@pytest.mark.parametrize(
    ("upper", "cost", "probability"),
    [(0.8, 7.895227, 0.102442), (0.9, 8.150559, 0.089009), (0.95, 8.571583, 0.077764)],
)
def test_table_2_of_lau(fit, upper, cost, probability):
    box = dj.interval_bounds(fit, {"beta": (0.7, upper)}, TARGETS)
    assert (box.lower["RC"], box.upper["RC"]) == pytest.approx((7.810275, cost), abs=1e-6)
    assert (box.lower["P90"], box.upper["P90"]) == pytest.approx((probability, 0.110310), abs=1e-6)
    assert (box.lower_at["RC"]["beta"], box.lower_at["P90"]["beta"]) == (0.7, upper)


def test_bounds_agree_with_a_dense_sweep_on_a_target_that_is_not_monotone(fit, path):
    box, dense = dj.interval_bounds(fit, WHOLE, TARGETS), path.value["P72"]
    assert 0 < dense.argmax() < len(dense) - 1
    assert box.upper_at["P72"]["beta"] == pytest.approx(path.grid["beta"][dense.argmax()], abs=1e-4)
    for name, values in path.value.items():
        assert (box.lower[name], box.upper[name]) == pytest.approx((values.min(), values.max()), rel=1e-7)
        assert box.converged[name]
    assert len(box.points) < 500


def test_the_frontier_holds_every_crossing_of_the_sweep(fit, path):
    dense = path.value["P72"]
    threshold = (dense.max() + max(dense[0], dense[-1])) / 2
    crossings = path.grid["beta"][np.flatnonzero(np.diff(dense > threshold))]
    found = dj.breakdown(fit, WHOLE, "P72", threshold, targets=TARGETS)
    assert len(crossings) == 2
    assert found.frontier == pytest.approx(crossings + 5e-5, abs=5e-5)


def test_monotonicity_does_not_pass_for_a_claim_about_this_estimator(fit):
    found = dj.monotonicity(fit)
    np.testing.assert_allclose(found.value["RC"][-1], fit.params["RC"], rtol=1e-8)
    assert "not NFXP estimates" in str(found)
