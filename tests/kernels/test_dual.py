"""The dual's kernels against plain NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddcjax_kernels.dual.conjugates import hybrid_conjugate, kl_conjugate, power_conjugate
from ddcjax_kernels.dual.draws import map_blocks, split_draws
from ddcjax_kernels.dual.sums import dual_sums
from ddcjax_kernels.dual.threshold import segment_draws, threshold_sums
from tests.distribution.primal import PENALTIES, hybrid_sums

CONJUGATES = {
    "kl": kl_conjugate,
    "hybrid": hybrid_conjugate,
    "chi2": power_conjugate,
    "L4": functools.partial(power_conjugate, power=4.0),
}
seeds = st.integers(0, 2**32 - 1)
held = jax.jit(functools.partial(dual_sums, hybrid_conjugate))


@jax.jit
def by_segments(coefficients, *layout):
    return threshold_sums(hybrid_conjugate, coefficients, segment_draws(*layout, tile_size=16))


def assert_same_sums(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", CONJUGATES)
def test_conjugate_is_the_supremum_and_its_derivatives(name):
    index, ratios = np.linspace(-3.03, 2.5, 23), np.linspace(0, 14, 70_001)
    gains = index[:, None] * ratios - PENALTIES[name](ratios)
    here, above, below = (jax.jit(CONJUGATES[name])(index + step) for step in (0, 1e-6, -1e-6))
    np.testing.assert_allclose(here.value, gains.max(axis=1), atol=1e-6)
    np.testing.assert_allclose(here.ratio, ratios[gains.argmax(axis=1)], atol=2e-4)
    np.testing.assert_allclose(here.curvature, (np.array(above.ratio) - below.ratio) / 2e-6, atol=1e-6)


@given(seeds)
def test_sums_over_padded_blocks_and_several_panels(seed):
    generator = np.random.default_rng(seed)
    rows, weights = generator.normal(size=(333, 70)), generator.dirichlet(np.ones(333))
    coefficients = generator.normal(size=70) / 5
    found = held(coefficients, *split_draws(rows, weights, 64))
    assert_same_sums(found, hybrid_sums(coefficients, rows, weights))


def test_spans_of_blocks_add_up_to_the_whole():
    generator = np.random.default_rng(0)
    rows, weights, coefficients = generator.normal(size=(333, 70)), np.ones(333), np.full(70, 0.1)
    blocks = split_draws(rows, weights, 64)
    for span, part in (([0, 2], slice(128)), ([2, 6], slice(128, None))):
        found = held(coefficients, *blocks, span=np.array(span))
        assert_same_sums(found, hybrid_sums(coefficients, rows[part], weights[part]))


def test_a_batch_of_coefficients_shares_streamed_features():
    generator = np.random.default_rng(0)
    draws, weights = generator.normal(size=(200, 2)), generator.dirichlet(np.ones(200))
    batch, blocks = generator.normal(size=(2, 3, 4)), split_draws(draws, weights, 64)
    found, brief = (
        jax.jit(functools.partial(dual_sums, hybrid_conjugate, features=with_squares, hessian=hessian))(
            batch, *blocks
        )
        for hessian in (True, False)
    )
    for at in np.ndindex(2, 3):
        expected = hybrid_sums(batch[at], np.hstack([draws, draws**2]), weights)
        assert_same_sums([np.asarray(each)[at] for each in found], expected)
    assert brief.hessian is None
    assert_same_sums(brief[:2], found[:2])


def with_squares(block):
    return jnp.concatenate([block, block**2])


def test_blocks_keep_the_order_of_the_draws():
    rows, _ = split_draws(np.arange(100.0)[:, None], np.ones(100), 32)
    assert np.array_equal(np.ravel(map_blocks(lambda block: -block[0], rows))[:100], -np.arange(100.0))


@pytest.mark.parametrize("width", [2, 9])
@given(seed=seeds)
def test_sorted_sums_with_ties_and_cutoffs_beyond_the_draws(width, seed):
    generator = np.random.default_rng(seed)
    variable = np.sort(generator.normal(size=300).round(1))
    cutoffs = np.append(generator.normal(scale=2, size=10).round(1), [np.inf, -np.inf])
    cutoffs[3] = cutoffs[7]
    dense, weights = generator.normal(size=(300, width)), generator.dirichlet(np.ones(300))
    batch = generator.normal(size=(2, width + 12)) / 2
    found = by_segments(batch, variable, cutoffs, dense, weights)
    rows = np.hstack([dense, variable[:, None] <= cutoffs])
    for at in range(2):
        assert_same_sums([np.asarray(each)[at] for each in found], hybrid_sums(batch[at], rows, weights))


def test_kernels_lower_for_cuda_with_no_host_callback():
    blocks, vector = split_draws(np.ones((100, 40)), np.ones(100), 32), np.ones(100)
    for function, arguments in (
        (held, (np.ones((3, 40)), *blocks)),
        (by_segments, (np.ones((3, 7)), vector, np.ones(5), np.ones((100, 2)), vector)),
    ):
        exported = jax.export.export(function, platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        assert "custom_call" not in exported.mlir_module()
