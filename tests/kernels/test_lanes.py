import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ddcjax.runtime.compilation.mapping import by_point, map_in_groups
from ddcjax_kernels.xla.lanes import lanes_last, until_all_end

CONSTANT = np.random.default_rng(0).normal(size=(12, 4))


def halve_until_small(x):
    return lax.while_loop(lambda now: now[0].max() > 0.1, lambda now: (now[0] / 2, now[1] + 1), (x * x, 0))


def loop_in_repeating_loop(x):
    def advance(now):
        point = jnp.where(now[2], now[1], now[0])
        following = point / 3 + 1e-3 * halve_until_small(point)[0]
        return point, following, jnp.abs(following).max() > 0.05

    return until_all_end(lambda now: now[2], advance, (x, x, jnp.array(True)), 50)


FUNCTIONS = {
    "mapped loop": lambda x: jax.vmap(halve_until_small)(x[:, :3]),
    "elementwise": lambda x: (jnp.where(x > 0, jnp.exp(x), 2.0) ** 2 + CONSTANT[:3], jnp.ones(2), 1.5),
    "shapes": lambda x: (
        jnp.concatenate([x.T.reshape(2, 6), CONSTANT.reshape(8, 6)])[1:, ::2],
        jnp.pad(x[::-1], ((1, 0), (0, 2))),
        jnp.stack([x, CONSTANT[:3]], axis=1),
        list(x),
        jnp.split(x, [1], axis=1),
        x.reshape(2, 6, order="F"),
    ),
    "sums": lambda x: (x.sum(), x.max(axis=0), (x > 0).any(), (x > 0).sum(), (x[:, None] * CONSTANT).sum(0)),
    "products": lambda x: (
        x @ x.T,
        CONSTANT @ x.T,
        CONSTANT.T @ x.ravel(),
        jnp.einsum("ab,ac->cab", x, x),
        jnp.outer(x, x) @ x.ravel(),
        x[:, :0] @ x[:, :0].T,
    ),
    "no rule": lambda x: (jnp.sort(x), jnp.linalg.inv(x @ x.T), x[x[0, :3].argmax()], x.at[0].set(1.0)),
    "control": lambda x: (
        halve_until_small(x),
        lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
        lax.scan(lambda total, row: (total + row, total), x[0], x),
    ),
    "nested loops": loop_in_repeating_loop,
    "derivatives": lambda x: jax.hessian(lambda y: jax.nn.logsumexp(CONSTANT @ y))(x[0]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_last_equals_vmap(name):
    rng = np.random.default_rng(1)
    batch = rng.normal(size=(3, 4, 5)) * np.logspace(-1, 1, 5)
    found = jax.jit(lanes_last(FUNCTIONS[name]))(batch)
    expected = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(batch)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12, strict=True)


@pytest.mark.parametrize("vectorise", [False, True])
def test_groups_past_the_count_are_skipped(vectorise):
    points = np.arange(24.0).reshape(12, 2)
    found = map_in_groups(lambda x: (1 + x @ x, x + x @ x), (points,), 4, jnp.array(5), vectorise)
    scalars, vectors = (by_point(each, vectorise) for each in found)
    np.testing.assert_array_equal(scalars, np.where(np.arange(12) < 8, 1 + (points**2).sum(axis=1), 0))
    expected = points + (points**2).sum(axis=1, keepdims=True)
    np.testing.assert_array_equal(vectors, np.where(np.arange(12)[:, None] < 8, expected, 0))
