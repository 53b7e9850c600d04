import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.integrate import quad
from scipy.special import log_ndtr, ndtr

import ddcjax as dj
from ddcjax.dynamic.shocks import Logistic, NestedLogit, Normal
from tests.plain import random_transitions

COVARIANCE = np.array([[1.0, 0.6, -0.2], [0.6, 1.5, 0.3], [-0.2, 0.3, 2.0]])
NESTED = NestedLogit([[1, 2]], [0.4])
SHOCKS = {"nested": NESTED, "normal": Normal(COVARIANCE).for_actions("abc")}
VALUES = np.array([[0.0, 1.0, -2.0, 0.5], [0.3, -1.0, 1.0, -np.inf], [-0.5, 2.0, 0.0, 0.0]])
MOVES = random_transitions(np.random.default_rng(0), "dense", 4, 3)


@eqx.filter_jit
def choice_and_gradient(shocks, values):
    return shocks.choose(values), jax.grad(lambda each: shocks.choose(each).expected_maximum.sum())(values)


def plain_nested(values, scale):
    """The expected maximum and the probabilities, with actions 1 and 2 in one nest."""
    weights = np.exp(values[1:] / scale)
    nest = weights.sum(axis=0) ** scale
    total = np.exp(values[0]) + nest
    return np.log(total), np.vstack([np.exp(values[0]), nest * weights / weights.sum(axis=0)]) / total


def plain_normal(values, covariance):
    """The probabilities of three actions in one state, each by a one-dimensional integral."""
    found = []
    for action in range(3):
        rivals = np.delete(np.eye(3) - np.eye(3)[action], action, axis=0)
        spread = rivals @ covariance @ rivals.T
        first, second = -rivals @ np.maximum(values, -50) / np.sqrt(np.diag(spread))
        rho = spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1])

        def density(x, second=second, rho=rho):
            return np.exp(-(x**2) / 2) * ndtr((second - rho * x) / np.sqrt(1 - rho**2)) / np.sqrt(2 * np.pi)

        found.append(quad(density, -12, np.clip(first, -12, 12), epsabs=1e-14)[0])
    return found


@pytest.mark.parametrize("name", SHOCKS)
@settings(max_examples=15)
@given(values=arrays(float, (3, 4), elements=st.floats(-200, 200)), absent=arrays(bool, (2, 4)))
def test_probabilities_are_the_gradient_of_the_expected_maximum(name, values, absent):
    values = np.vstack([values[:1], np.where(absent, -np.inf, values[1:])])
    choice, gradient = choice_and_gradient(SHOCKS[name], values)
    np.testing.assert_allclose(gradient, choice.probabilities, atol=1e-10)
    np.testing.assert_allclose(np.sum(choice.probabilities, axis=0), 1, atol=1e-12)
    np.testing.assert_array_equal(np.isfinite(choice.log_probabilities), np.isfinite(values))
    assert np.all(choice.expected_maximum >= values.max(axis=0) - 1e-10)


@pytest.mark.parametrize("name", SHOCKS)
def test_choices_are_those_of_sampled_shocks(name):
    choice, _ = choice_and_gradient(SHOCKS[name], VALUES)
    draws = np.asarray(jax.jit(lambda key: SHOCKS[name].sample(key, (400_000, 3)))(jax.random.key(0)))
    totals = VALUES + draws[:, :, None]
    np.testing.assert_allclose(totals.max(axis=1).mean(axis=0), choice.expected_maximum, atol=0.008)
    np.testing.assert_allclose(
        (totals == totals.max(axis=1, keepdims=True)).mean(axis=0), choice.probabilities, atol=0.003
    )


@pytest.mark.parametrize("shocks", [NESTED, Normal(2).for_actions("ab")], ids=["nested", "normal"])
def test_corrections_invert_the_choice(shocks):
    values = VALUES[: getattr(shocks, "dimension", 3)]

    @jax.jit
    def both(values):
        choice = shocks.choose(values)
        return choice.expected_maximum, shocks.corrections(choice.log_probabilities)

    best, found = map(np.asarray, both(values))
    np.testing.assert_allclose(found, np.where(np.isfinite(values), best - values, 0), atol=1e-9)


def test_nested_logit_matches_its_closed_form():
    for scale in (0.05, 0.4, 1.0):
        choice, _ = choice_and_gradient(NestedLogit([[1, 2]], scale), VALUES)
        best, probabilities = plain_nested(VALUES, scale)
        np.testing.assert_allclose(choice.expected_maximum, best, atol=1e-13)
        np.testing.assert_allclose(choice.probabilities, probabilities, atol=1e-13)


def test_two_normal_shocks_give_a_probit():
    values, spread = np.array([[0.0, 1.0, 40.0], [0.0, -0.5, 0.0]]), np.sqrt(1 + 1.5 - 2 * 0.6)
    choice, gradient = choice_and_gradient(Normal(COVARIANCE[:2, :2]).for_actions("ab"), values)
    lead = (values[1] - values[0]) / spread
    np.testing.assert_allclose(choice.log_probabilities, log_ndtr([-lead, lead]), rtol=1e-11, atol=1e-15)
    best = values[0] + spread * (lead * ndtr(lead) + np.exp(-(lead**2) / 2) / np.sqrt(2 * np.pi))
    np.testing.assert_allclose(choice.expected_maximum, best, rtol=1e-13)
    np.testing.assert_allclose(gradient, choice.probabilities, atol=1e-14)


@pytest.mark.parametrize(
    ("covariance", "draws", "error"),
    [(np.eye(3) + 0.7, 128, 1e-11), (COVARIANCE, 128, 3e-4), (COVARIANCE, 4096, 1e-5)],
)
def test_three_normal_shocks_match_quadrature(covariance, draws, error):
    choice, _ = choice_and_gradient(Normal(covariance, draws=draws).for_actions("abc"), VALUES)
    expected = np.transpose([plain_normal(values, covariance) for values in VALUES.T])
    np.testing.assert_allclose(choice.probabilities, expected, atol=error, rtol=0)


def utility(p, xp=jnp):
    level = np.arange(4.0)
    return xp.stack([0 * level, p["gain"] * level - 1, 0.5 - p["gain"] * level], axis=1)


def iterated(params, choose):
    """Plain value iteration."""
    value = np.zeros(4)
    for _ in range(150):
        value, probabilities = choose(utility(params, np).T + params["beta"] * MOVES @ value)
    return np.asarray(value), np.asarray(probabilities).T


def test_a_model_with_normal_shocks_is_solved():
    params = {"gain": 0.5, "beta": 0.8}
    solution = dj.solve(dj.Model(utility, MOVES, shocks=Normal(COVARIANCE)), params)
    value, probabilities = iterated(
        params, lambda values: choice_and_gradient(SHOCKS["normal"], values)[0][:2]
    )
    np.testing.assert_allclose(solution.value, value, atol=1e-10)
    np.testing.assert_allclose(solution.choice_probabilities, probabilities, atol=1e-10)
    assert solution.steps < 8


def nested_model(scale="scale"):
    return dj.Model(utility, MOVES, ("home", "bus", "train"), shocks=NestedLogit([["bus", "train"]], scale))


def test_a_nest_scale_is_estimated_inside_its_bounds():
    def estimated(scale):
        _, probabilities = iterated({"gain": 0.5, "beta": 0.8}, lambda values: plain_nested(values, scale))
        return dj.estimate(
            dj.NFXP(nested_model(), 1000 * probabilities), {"gain": 0.1, "scale": 0.9}, {"beta": 0.8}
        )

    assert estimated(0.4).params == pytest.approx({"gain": 0.5, "scale": 0.4}, abs=1e-9)
    with pytest.warns(dj.ValidityWarning, match="bound is active for scale"):
        assert estimated(1.5).params["scale"] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NestedLogit(["bus", "train"], 0.5), "lists of two or more"),
        (lambda: NestedLogit([[0, 1]], [0.5, 0.5]), "one scale for each"),
        (lambda: NestedLogit([[0, 1]], 1.2), r"in \(0, 1\]"),
        (lambda: NestedLogit([[0, 1], [1, 2]], 0.5).for_actions("abc"), "one nest only"),
        (lambda: NestedLogit([["bus", "tram"]], 0.5).for_actions(["bus", "train"]), "Did you mean 'train'"),
        (lambda: dj.solve(nested_model(), {"gain": 1.0, "beta": 0.5}), "'scale' was not given"),
        (
            lambda: dj.solve(nested_model(), {"gain": 1.0, "beta": 0.5, "scale": 0.0}),
            "'scale' must be a number in",
        ),
        (lambda: dj.Model(utility, MOVES, shocks=Normal(2)), "dimension 2, but 3"),
        (lambda: Normal([[1, 2], [2, 1]]), "positive definite"),
        (lambda: Normal(3, draws=1), "at least 8"),
        (
            lambda: dj.solve(dj.Model(utility, MOVES, shocks=Logistic()), {"gain": 1.0, "beta": 0.5}),
            "no choice probabilities",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
