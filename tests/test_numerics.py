import numpy as np

from ddcjax.numerics.bfgs import bfgs_update
from ddcjax.numerics.roots import bracketed_roots


def test_each_update_meets_the_secant_equation_or_is_damped_to_stay_definite():
    rng = np.random.default_rng(0)
    step, change = rng.normal(size=(2, 200, 4))
    step[0] = 0
    updated = bfgs_update(np.tile(np.eye(4), (200, 1, 1)), step, change)
    plain = np.vecdot(step, change) > 0.2 * np.vecdot(step, step)
    assert 20 < plain.sum() < 180 and np.linalg.eigvalsh(updated).min() > 0
    np.testing.assert_allclose(np.einsum("bij,bj->bi", updated, step)[plain], change[plain], atol=1e-12)
    np.testing.assert_array_equal(updated[0], np.eye(4))


def test_roots_are_found_where_newtons_method_alone_diverges_and_at_a_jump():
    roots = np.array([0.03, 0.5, 0.97, 0.3])

    def evaluate(rows, t):
        x = 200 * (t - roots[rows])
        return np.where(rows == 3, np.sign(x), np.arctan(x)), np.where(rows == 3, 0, 200 / (1 + x**2))

    found, value = bracketed_roots(evaluate, np.full(4, 0.75), 1e-12)
    np.testing.assert_allclose(found, roots, atol=1e-11, rtol=0)
    np.testing.assert_allclose(np.abs(value), [0, 0, 0, 1], atol=1e-9)
