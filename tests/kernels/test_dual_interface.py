"""The dual kernels as another library would use them."""

import jax
import numpy as np
import pytest

import ddcjax_kernels as dk
from tests.distribution.primal import hybrid_sums

GENERATOR = np.random.default_rng(0)
VARIABLE, CUTOFFS = GENERATOR.normal(size=100), np.array([0.5, -1.0, 0.5])
DENSE, WEIGHTS = GENERATOR.normal(size=(100, 2)), GENERATOR.dirichlet(np.ones(100))
ROWS, BATCH = np.column_stack([DENSE, VARIABLE[:, None] <= CUTOFFS]), GENERATOR.normal(size=(2, 5)) / 2


@jax.jit
def by_segments(coefficients, *layout):
    return dk.threshold_sums(coefficients, dk.segment_draws(*layout))


def test_both_kernels_take_plain_unsorted_arrays():
    blocks = dk.split_draws(ROWS.tolist(), WEIGHTS, block_size=32)
    for found in jax.jit(dk.dual_sums)(BATCH, blocks), by_segments(BATCH, VARIABLE, CUTOFFS, DENSE, WEIGHTS):
        for ours, theirs in zip(found, hybrid_sums(BATCH[1], ROWS, WEIGHTS), strict=True):
            np.testing.assert_allclose(np.asarray(ours)[1], theirs, rtol=1e-11, atol=1e-13)


def test_single_precision_is_kept_and_the_gradient_is_that_of_jax():
    with jax.enable_x64(False):
        blocks = dk.split_draws(ROWS.astype("f4"))
        slope = jax.jit(jax.grad(lambda c: dk.dual_sums(c, blocks, hessian=False).value))(BATCH[0])
        with pytest.raises(ValueError, match="enable_x64"):
            dk.split_draws(ROWS)
    assert slope.dtype == "f4"
    np.testing.assert_allclose(slope, hybrid_sums(BATCH[0], ROWS, np.full(100, 0.01))[1], rtol=1e-4)


def test_under_jit_a_fault_holds_nan():
    for variable, weights in ((np.r_[np.nan, VARIABLE[1:]], WEIGHTS), (VARIABLE, np.r_[-1, WEIGHTS[1:]])):
        assert np.isnan(by_segments(BATCH, variable, CUTOFFS, DENSE, weights).value).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dk.split_draws(VARIABLE), "a row for each draw"),
        (lambda: dk.split_draws(ROWS, WEIGHTS[1:]), "as many weights"),
        (lambda: dk.split_draws(ROWS, -WEIGHTS), "negative"),
        (lambda: dk.split_draws(ROWS, block_size=0), "block_size"),
        (lambda: dk.split_draws([["a"]]), "real numbers"),
        (lambda: jax.jit(dk.split_draws)(ROWS), "outside jit"),
        (lambda: dk.dual_sums(BATCH, ROWS), "from split_draws"),
        (lambda: dk.dual_sums(BATCH, dk.split_draws(DENSE)), "2 features"),
        (lambda: dk.dual_sums(BATCH, dk.split_draws(ROWS), features=lambda x: x.T), "column per draw"),
        (lambda: dk.segment_draws(VARIABLE[1:], CUTOFFS, DENSE), "for each draw"),
        (lambda: dk.threshold_sums(BATCH, ROWS), "from segment_draws"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
