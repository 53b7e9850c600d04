import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import ddcjax_kernels as dk
from ddcjax_kernels.bellman.stationary import stationary
from ddcjax_kernels.xla.lanes import lanes_last
from tests import awkward, large_models, plain

seeds = st.integers(0, 2**31)


def long_run(operator, **options):
    return stationary((operator,), np.ones((1, operator.in_size())), **options)


@pytest.mark.parametrize("form", [dk.as_operator, dk.Dense])
@settings(max_examples=10)
@given(seed=seeds, depth=st.sampled_from([1, 20, 150]))
def test_every_share_of_a_chain_with_wells_obeys_detailed_balance(form, seed, depth):
    moves, expected = awkward.ladder(np.random.default_rng(seed), 100, depth)
    np.testing.assert_allclose(long_run(form(moves)), expected, rtol=1e-11)


@settings(max_examples=10)
@given(seed=seeds, leak=st.sampled_from([1e-3, 1e-15, 1e-100]))
def test_dense_sets_of_states_that_barely_mix(seed, leak):
    moves = awkward.islands(np.random.default_rng(seed), 12, leak)
    np.testing.assert_allclose(long_run(dk.Dense(moves)), awkward.long_run(moves), rtol=1e-12, atol=1e-140)


def rarely_joined(seed):
    """Two wide bands that meet only through rare restarts, as a function of the restarts' log odds."""
    rng, offsets, half = np.random.default_rng(seed), np.arange(-2, 3), np.arange(12) // 6
    reached = np.arange(12) + offsets[:, None]
    band = rng.uniform(size=(5, 12)) * (reached // 6 == half)
    laws = rng.uniform(size=(2, 12)) * [half, 1 - half]
    band, laws = band / band.sum(axis=0), laws / laws.sum(axis=1, keepdims=True)

    def operator(odds):
        restart = 1e-30 * jnp.stack([jnp.exp(odds) * (1 - half), 1.0 * half], axis=1)
        return dk.Banded(band, offsets) + dk.LowRank(restart, laws)

    return operator, 1 - half


@pytest.mark.parametrize("dense", [pytest.param(False, marks=pytest.mark.slow), True])
def test_derivatives_across_a_barrier_are_exact_in_both_modes_and_in_lanes(dense):
    operator, in_first = rarely_joined(0)

    def share(odds):
        return long_run(dk.Dense(operator(odds).as_matrix()) if dense else operator(odds)) @ in_first

    def slopes(odds):
        return jax.jvp(jax.value_and_grad(share), (odds,), (jnp.ones(()),))

    odds = np.array([-1.0, 0.5, 2.0])
    (value, reverse), (forward, second) = jax.jit(lanes_last(slopes))(odds)
    expected = 1 / (1 + np.exp(odds))
    np.testing.assert_allclose(value, expected, rtol=1e-12)
    np.testing.assert_allclose([reverse, forward], 2 * [-expected * (1 - expected)], rtol=1e-11)
    np.testing.assert_allclose(second, expected * (1 - expected) * (1 - 2 * expected), rtol=1e-10)


def test_a_derivative_that_opens_a_way_to_an_unvisited_state():
    def last(leak):
        return long_run(dk.Dense(jnp.array([[1 - leak, leak], [0.25, 0.75]])))[1]

    assert jax.jit(jax.grad(last))(0.0) == pytest.approx(4, rel=1e-12)


def test_several_long_runs_give_nan_unless_the_start_is_named():
    moves = np.array([[0.5, 0.125, 0.375], [0, 1, 0], [0, 0, 1]])
    assert np.isnan(long_run(dk.Dense(moves))).all()
    found = dk.stationary_distribution(np.ones((3, 1)), [dk.Dense(moves)])
    np.testing.assert_allclose(found, [0, 0.25, 0.75], atol=1e-14)


@pytest.mark.slow
def test_a_large_chain_is_right_or_refused_and_a_mild_one_is_right():
    rng, market = np.random.default_rng(0), large_models.market(20, 0.9)
    traced = jax.jit(long_run)
    for depth in (0.5, 14):
        moves, shares = awkward.ladder(rng, 80, depth)
        operator = dk.Kronecker(moves, market)
        expected = np.kron(shares, plain.stationary(np.ones((20, 1)), market[None]))
        found = traced(operator)
        assert np.abs(found - expected).sum() < 1e-6 or (depth > 2 and np.isnan(found).all())
    assert np.abs(long_run(operator) - expected).sum() < 1e-12
    apart = scipy.sparse.kron(np.eye(80), market, format="coo")
    assert np.isnan(traced(dk.Sparse(apart.row, apart.col, apart.data, 1600))).all()
