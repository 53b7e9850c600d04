"""Markov chains, against the moments of the process that they stand for."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import ddcjax as dj


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-0.9999, 0.9999), st.floats(1e-3, 1e3), st.integers(2, 60))
def test_rouwenhorst_has_the_conditional_mean_and_variance(rho, sigma, points):
    chain = dj.Markov.ar1(rho, sigma, points, mean=2 * sigma)
    x = chain.values / sigma - 2
    np.testing.assert_allclose(chain.matrix @ x, rho * x, atol=1e-10)
    np.testing.assert_allclose((chain.matrix * (x - rho * x[:, None]) ** 2).sum(axis=1), 1, rtol=1e-8)


def test_tauchen_gives_each_point_its_interval_even_in_the_tails():
    chain = dj.Markov.ar1(0.95, 0.1, 7, method="tauchen", width=2.5)
    x = np.linspace(-2.5, 2.5, 7) * 0.1 / np.sqrt(1 - 0.95**2)
    edges = np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf]
    np.testing.assert_allclose(chain.values, x, atol=1e-15)
    np.testing.assert_allclose(chain.matrix, np.diff(norm.cdf(edges, 0.95 * x[:, None], 0.1)), atol=1e-15)
    assert chain.matrix[0, -1] == pytest.approx(norm.sf(edges[-2], 0.95 * x[0], 0.1), rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ["rouwenhorst", "tauchen"])
def test_a_chain_is_differentiable_in_its_parameters(method):
    def expected(rho):
        chain = dj.Markov.ar1(rho, 0.5, 4, method=method)
        return chain.matrix[0] @ chain.values

    slope = (expected(0.6 + 1e-6) - expected(0.6 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(expected))(0.6) == pytest.approx(slope, rel=1e-6)


def test_a_labelled_matrix_is_put_in_the_order_of_the_values():
    moves = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], index=["high", "low"], columns=["high", "low"])
    assert dj.Markov(["low", "high"], moves).matrix.tolist() == [[0.7, 0.3], [0.1, 0.9]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dj.Markov([1, 2], [[0.9, 0.3], [0.1, 0.7]]), "value 1 sums to 1.2. Its columns"),
        (lambda: dj.Markov([1, 2], [[1.1, -0.1], [0, 1]]), "negative"),
        (lambda: dj.Markov([1, 2, 3], np.eye(2)), "each of its 3 values"),
        (lambda: dj.Markov([1, 1], np.eye(2)), "each value once"),
        (lambda: dj.Markov.ar1(1.0, 1.0, 5), "rho must be between"),
        (lambda: dj.Markov.ar1(0.5, 0.0, 5), "sigma must be"),
        (lambda: dj.Markov.ar1(0.5, 1.0, 1), "points"),
        (lambda: dj.Markov.ar1(0.5, 1.0, 3, method="tauchn"), "Did you mean 'tauchen'"),
    ],
)
def test_bad_chains_are_refused(build, message):
    with pytest.raises(dj.InputError, match=message):
        build()
