"""Confidence sets for a dynamic model's bounds, against bounds recomputed at other estimates."""

import numpy as np
import pytest
import scipy.special

import ddcjax as dj
from tests.distribution.dynamic import by_hand, machines
from tests.distribution.dynamic.machines import TRUTH, WELFARE

CRITICAL = scipy.special.ndtri(0.975)


def moved(fit, shift):
    """The estimate, moved by `shift` in units of the root of its covariance."""
    change = np.linalg.cholesky(np.asarray(fit.covariance())) @ shift
    return {name: TRUTH[name] + each for name, each in zip(fit.names, change, strict=True)}


def ends(fit, delta, **options):
    bounds = dj.distribution_bounds(fit, WELFARE, delta, scrambles=0, **options)
    return np.array([bounds.lower[0], bounds.upper[0]])


@pytest.mark.parametrize("hold", [(), "RC"])
def test_the_bootstrap_agrees_with_differences_of_recomputed_bounds(machine_fit, hold):
    def at(shift):
        return ends(machines.fit(truth=moved(machine_fit, shift)), 0.05, hold=hold)

    errors = np.linalg.norm([(at(step / 2) - at(-step / 2)) for step in np.eye(2)], axis=0)
    bounds = dj.distribution_bounds(machine_fit, WELFARE, 0.05, hold=hold)
    sets = dj.distribution.confidence_sets(bounds, replicates=400_000)
    margins = [bounds.lower[0] - sets.lower[0], sets.upper[0] - bounds.upper[0]]
    np.testing.assert_allclose(margins, CRITICAL * errors, rtol=0.01)


def test_the_set_at_zero_simulates_the_estimate(machine_fit):
    def welfare(params):
        # Under logit shocks the value is that of replacing, which is the same in every state, less log P.
        before, after = (
            np.log(by_hand.logit_probabilities(np.asarray(machines.utility(each)), machines.TRANSITIONS, 0.9))
            for each in (params, machines.cheaper(params))
        )
        change = (before - after)[:, 1]
        return change.mean() + 9 * change[0]

    bounds = dj.distribution_bounds(machine_fit, WELFARE, 0)
    assert bounds.lower[0] == bounds.upper[0] == pytest.approx(welfare(TRUTH), rel=1e-8)
    slopes = [
        welfare(moved(machine_fit, step)) - welfare(moved(machine_fit, -step)) for step in np.eye(2) / 2
    ]
    edge = CRITICAL * np.array(slopes) / np.linalg.norm(slopes)
    sets, error = dj.distribution.confidence_sets(bounds), np.linalg.norm(slopes)
    expected = [welfare(moved(machine_fit, sign * edge)) for sign in (-1, 1)]
    # A quantile of 10,000 draws has a standard deviation of 0.027 standard errors.
    np.testing.assert_allclose([sets.lower[0], sets.upper[0]], expected, atol=0.1 * error)


@pytest.mark.slow
def test_projection_covers_the_bounds_of_nearby_estimates(machine_fit):
    bounds = dj.distribution_bounds(machine_fit, WELFARE, 0.01)
    sets = dj.distribution.confidence_sets(bounds, method="projection")
    assert sets.status == bounds.status
    bootstrap = dj.distribution.confidence_sets(bounds)
    assert 0.5 * bootstrap.lower[0] < sets.lower[0] < bootstrap.lower[0]
    assert bootstrap.upper[0] < sets.upper[0] < 1.5 * bootstrap.upper[0]
    for shift in (*np.eye(2), *-np.eye(2)):
        lower, upper = ends(machines.fit(truth=moved(machine_fit, CRITICAL * shift)), 0.01)
        assert sets.lower[0] < lower < upper < sets.upper[0]


def test_projection_refuses_held_parameters(machine_fit):
    bounds = dj.distribution_bounds(machine_fit, WELFARE, 0.01, hold="RC")
    with pytest.raises(dj.InputError, match="'RC'.*estimated but held"):
        dj.distribution.confidence_sets(bounds, method="projection")
