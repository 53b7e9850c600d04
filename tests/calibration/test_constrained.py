"""System (12) of Lau (2024): the derivatives of estimates, fixed point and multipliers."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import root

import ddcjax as dj

START, FIXED = {"theta": np.zeros(2)}, {"pull": 0.4, "shifts": np.array([0.3, -0.2, 0.1])}
MIX = np.array([[0.2, 0.5, 0.3], [0.6, 0.1, 0.3], [0.1, 0.1, 0.8]])
LOADS = np.array([[1.0, 0.2], [-0.5, 1.0], [0.3, 0.3]])


def image(p, v, xp=np):
    return p["pull"] * xp.tanh(MIX @ v) + LOADS @ p["theta"] + p["shifts"] * xp.cos(p["theta"][0])


def criterion(p, v, xp=np):
    return xp.sum((v - np.array([1.0, 0.5, -1.0])) ** 2) + p["pull"] * xp.exp(p["theta"][1] + 0.1 * v[0])


PROBLEM = dj.Problem(lambda p, v: criterion(p, v, jnp), lambda p, v: image(p, v, jnp), np.zeros(3))


def stationary_point(fixed):
    """Estimates, fixed point and multipliers, end to end: a root of the Lagrangian's complex-step gradient."""

    def lagrangian(x):
        p, v = fixed | {"theta": x[:2]}, x[2:5]
        return criterion(p, v) + x[5:] @ (v - image(p, v))

    def gradient(x):
        return [lagrangian(x + 1e-30j * move).imag / 1e-30 for move in np.eye(8)]

    return root(gradient, np.zeros(8), tol=1e-14).x


@settings(max_examples=5)
@given(st.floats(0.1, 0.8), st.floats(-0.5, 0.5))
def test_all_three_derivatives_agree_with_reestimation(pull, shift):
    fixed = {"pull": pull, "shifts": FIXED["shifts"] + shift}
    local = dj.sensitivity(dj.estimate(PROBLEM, START, fixed))
    found = np.concatenate([local.value["theta"], local.fixed_point, local.multipliers])
    np.testing.assert_allclose(found, stationary_point(fixed), atol=1e-8)
    for name, value in fixed.items():
        parts = (local.derivative["theta"], local.fixed_point_derivative, local.multiplier_derivative)
        slopes = np.concatenate([part[name] for part in parts]).reshape(8, -1)
        for slope, move in zip(slopes.T, 1e-5 * np.eye(np.size(value)), strict=True):
            move = move.reshape(np.shape(value))
            up, down = (stationary_point(fixed | {name: value + each}) for each in (move, -move))
            np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=1e-7)


def test_an_active_bound_makes_every_derivative_invalid():
    with pytest.warns(dj.ValidityWarning):
        fit = dj.estimate(PROBLEM, {"theta": [0.0, 2.0]}, FIXED, bounds={"theta": ([-np.inf, 1], None)})
    with pytest.warns(dj.ValidityWarning, match=r"bound is active for theta\[1\]"):
        local = dj.sensitivity(fit)
    assert not local.valid and "not valid" in str(local)
    for part in (local.derivative["theta"], local.fixed_point_derivative, local.multiplier_derivative):
        assert np.isnan(part["shifts"]).all()


def test_a_singular_system_is_refused_with_its_cause():
    problem = dj.Problem(lambda p, v: (v - 1) ** 2, lambda p, v: p["pull"] * v + p["a"] + p["b"], 0.0)
    with pytest.warns(dj.ConvergenceWarning, match="Not identified: a .*, b"):
        fit = dj.estimate(problem, {"a": 0.0, "b": 0.0}, {"pull": 0.5}, throw=False)
    with pytest.raises(dj.InputError, match="no analysis of it is valid. Not identified"):
        dj.sensitivity(fit)


def test_a_singular_approximation_is_said_to_be_invalid():
    """The moment has no slope at the minimum, so G'WG is zero though the exact Hessian is not."""
    fit = dj.estimate(dj.GMM(lambda p: p["a"] ** 2 + p["floor"]), {"a": 0.0}, {"floor": 1.0})
    with pytest.warns(dj.ValidityWarning, match="singular"):
        local = dj.sensitivity(fit, method="approximate")
    assert not local.valid and np.isnan(local.derivative["a"]["floor"])


def test_a_fixed_parameter_in_the_regressors_of_a_minimum_distance():
    """Proposition 4.12 as printed needs Π'W dΠ to be symmetric. Here it is not."""
    target, move, weight = np.array([1.0, 2.0, -1.0]), MIX[:, :2], np.diag([1.0, 2.0, 3.0])
    problem = dj.GMM(lambda p: target - (LOADS + p["delta"] * move) @ p["theta"], weight)
    local = dj.sensitivity(dj.estimate(problem, START, {"delta": 0.0}))
    theta, inverse = local.value["theta"], np.linalg.inv(LOADS.T @ weight @ LOADS)
    expected = inverse @ (move.T @ weight @ (target - LOADS @ theta) - LOADS.T @ weight @ move @ theta)
    np.testing.assert_allclose(local.derivative["theta"]["delta"], expected, rtol=1e-9)
