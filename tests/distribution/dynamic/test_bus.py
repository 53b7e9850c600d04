"""The bus model of Christensen and Connault (2023), section 5.2."""

import numpy as np
import pytest
import scipy.special

import ddcjax as dj
from ddcjax.distribution.dynamic import implied_distribution
from ddcjax.models import bus
from tests.distribution.dynamic import by_hand

DELTAS = (0.01, 0.1, 1.0, 10.0, 100.0)
WELFARE = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]}).welfare_change(weights="stationary")

# The model again, in NumPy.
STATES = np.arange(90)
STEPS = np.array([1682, 2555, 55]) / 4292
KEEP = sum(chance * np.eye(90)[np.minimum(STATES + step, 89)] for step, chance in enumerate(STEPS))
TRANSITIONS = np.array([KEEP, np.eye(90)[0 * STATES]])


def utility(p, share=1.0):
    return -np.column_stack([0.001 * share * p["MC"] * (STATES + 1), np.full(90, p["RC"])])


@pytest.fixture(scope="module")
def fit():
    return bus.fit()


@pytest.fixture(scope="module")
def bounds(fit):
    return dj.distribution_bounds(fit, WELFARE, DELTAS)


@pytest.mark.parametrize(
    ("rc", "mc", "divergence", "welfare", "correlation", "size"),
    [
        (7.357, 1.411, "0.00965", "44.889", 0.036, 0.010),
        (5.186, 0.553, "0.0739", "17.586", -0.058, 0.039),
        (4.023, 0.203, "0.1865", "6.451", -0.045, 0.039),
        (13.390, 3.307, "0.00970", "105.43", -0.027, 0.016),
        (16.134, 4.374, "0.1000", "139.44", 0.149, 0.109),
        (17.166, 5.038, "0.996", "160.52", 0.616, 0.346),
    ],
)
def test_table_four(fit, rc, mc, divergence, welfare, correlation, size):
    found = implied_distribution(fit, {"RC": rc, "MC": mc}, WELFARE)
    for ours, reference in ((found.delta, divergence), (found.value, welfare)):
        assert f"{ours:.{len(reference.partition('.')[2])}f}" == reference
    # These two are the paper's own, from 50,000 draws.
    assert found.largest_correlation() == pytest.approx(correlation, abs=0.01)
    assert found.size == pytest.approx(size, abs=0.002)


@pytest.mark.slow
def test_bounds_reach_the_reference(bounds):
    assert bounds.baseline == pytest.approx(73.0786, abs=1e-4)
    np.testing.assert_allclose(bounds.lower[:3], [44.16, 9.637, 0.340], rtol=1e-3)
    np.testing.assert_allclose(bounds.upper[:3], [105.93, 162.25, 234.79], rtol=1e-3)


@pytest.mark.slow
def test_bounds_are_nested_and_use_all_of_delta(bounds):
    assert bounds.converged.all()
    assert (np.diff(bounds.lower) < 0).all() and (np.diff(bounds.upper) > 0).all()
    for side in ("lower", "upper"):
        np.testing.assert_allclose(bounds.divergence_used[side], DELTAS, rtol=1e-4)
        assert (bounds.moment_error[side] < 1e-9).all()
        assert (bounds.simulation_error[side] < 1e-3 * getattr(bounds, side)).all()


@pytest.mark.slow
@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("delta", DELTAS)
def test_numpy_confirms_the_certificate(fit, bounds, delta, side):
    proof = bounds.certificate(delta, side)
    observed = by_hand.logit_probabilities(utility(fit.params), TRANSITIONS, 0.9999)
    assert by_hand.matched(observed).sum() == 71
    by_hand.check_gumbel(proof)
    by_hand.check_weights(proof)
    (before, chosen), (after, _) = by_hand.replay(
        proof, utility, lambda p: utility(p, 0.9), TRANSITIONS, observed
    )
    welfare = by_hand.stationary(chosen, TRANSITIONS) @ (after - before)
    assert welfare == pytest.approx(getattr(bounds, side)[DELTAS.index(delta)], rel=1e-6, abs=1e-6)

    # The bound rests on narrow and remote intervals between thresholds, so each needs its true base mass.
    values = by_hand.action_values(utility(proof.params), TRANSITIONS, 0.9999, before - before[0])
    replaced = by_hand.choose(values, proof.draws, proof.base_weights)[0][:, 1]
    logistic = scipy.special.expit(values[:, 1] - values[:, 0])
    np.testing.assert_allclose(np.diff(replaced, prepend=0), np.diff(logistic, prepend=0), rtol=1e-3)


@pytest.mark.slow
def test_the_papers_form_is_barely_narrower(fit, bounds):
    paper = dj.distribution_bounds(fit, WELFARE, 1.0, form="mpec")
    assert paper.upper[0] == pytest.approx(234.79, abs=0.005)
    assert paper.upper[0] + 0.05 < bounds.upper[2]
    assert paper.params["lower"]["MC"][0] == pytest.approx(0.01071, rel=1e-3)


@pytest.mark.slow
def test_bootstrap_sets_surround_the_bounds(bounds):
    sets = dj.distribution.confidence_sets(bounds)
    assert (sets.lower < bounds.lower).all() and (sets.upper > bounds.upper).all()
    # The lowest bounds lie on kinks. Recomputing them at nearby estimates gives margins of 1.3 to 1.4 bounds.
    np.testing.assert_allclose(1 - sets.lower[2:] / bounds.lower[2:], 1.35, atol=0.2)
