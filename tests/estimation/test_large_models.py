"""Models too large for a dense matrix: their numbers, and the size of the arrays behind them."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import log_softmax, logsumexp, softmax

import ddcjax as dj
from ddcjax.runtime.tracing import stamp
from tests import large_models

SHAPE, BETA = (64, 5, 5), 0.999


def plain_values(vector):
    """Choice-specific values at (RC, MC, demand, beta), by policy iteration with SciPy's sparse LU."""
    features, matrices, beta = large_models.utility(SHAPE), large_models.sparse(SHAPE), vector[3]
    keep = -vector[1] * features.age * (1 + vector[2] * features.demand)
    utility, value = np.column_stack([keep, np.full(len(keep), -vector[0])]), np.zeros(len(keep))
    for _ in range(30):
        values = utility + beta * np.column_stack([matrix @ value for matrix in matrices])
        residual = value - logsumexp(values, axis=1)
        if np.abs(residual).max() < 1e-11:
            return values
        weights = map(scipy.sparse.diags_array, softmax(values, axis=1).T)
        moves = sum(weight @ matrix for weight, matrix in zip(weights, matrices, strict=True))
        value = value - scipy.sparse.linalg.spsolve(
            scipy.sparse.eye_array(len(keep)) - beta * moves, residual
        )
    raise AssertionError("the reference did not converge")


@pytest.mark.slow
@pytest.mark.optimised
def test_estimates_and_derivatives_agree_with_a_direct_sparse_solver():
    truth = np.array([*large_models.TRUTH.values(), BETA])
    counts = large_models.counts(softmax(plain_values(truth), axis=1))
    problem = dj.NFXP(large_models.model(SHAPE, "kronecker"), counts)
    fit = dj.estimate(problem, large_models.START, {"beta": BETA})

    def log_likelihood(vector):
        return np.sum(counts * log_softmax(plain_values(vector), axis=1))

    at, errors = np.append(fit.point.free, BETA), np.array([*fit.standard_errors().values(), 0])
    assert fit.log_likelihood == pytest.approx(log_likelihood(at), rel=1e-11)
    # A hundredth of a standard error either way costs the same, and what the Hessian says.
    for index, step in enumerate(np.diag(errors / 100)[:3]):
        losses = [fit.log_likelihood - log_likelihood(at + sign * step) for sign in (1, -1)]
        np.testing.assert_allclose(losses, fit.hessian[index, index] * step[index] ** 2 / 2, rtol=2e-3)

    local = dj.sensitivity(fit)
    low, high = (dj.estimate(problem, fit.params, {"beta": BETA + step}).params for step in (-1e-5, 1e-5))
    for name in fit.params:
        assert local.derivative[name]["beta"] == pytest.approx((high[name] - low[name]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("form", ["sparse", "kronecker"])
def test_no_array_is_near_states_by_states(form):
    model = large_models.model((100, 20, 10), form)
    subsidy = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})

    def analysis(model, counts, beta):
        fit = dj.estimate(dj.NFXP(model, counts), large_models.START, {"beta": beta})
        return jax.tree.leaves(dj.sensitivity(fit, {"gain": subsidy.welfare_change(weights="stationary")}))

    largest = stamp(model, analysis, np.ones((model.n_states, 2)), BETA).largest
    assert model.n_states < largest <= model.n_states**2 / 100
