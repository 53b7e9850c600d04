"""Extreme states and wells, through estimation and batches."""

import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.dynamic.equations import Equations
from tests import awkward

RNG = np.random.default_rng(3)
X = np.linspace(0, 1, 5)
MOVES = np.pad(RNG.dirichlet(np.ones(4), (2, 5)), ((0, 0), (0, 0), (1, 0)))
COUNTS = dj.Counts(RNG.integers(20, 90, (5, 2)) * (X > 0)[:, None])
POOR = (X == 0)[:, None] * np.array([1.0, 1.5])


def utility(p):
    return jnp.stack([p["a"] * X, p["b"] + 0 * X], 1) - p["depth"] * POOR


def test_an_unreached_state_of_huge_utility_changes_no_estimate_or_target():
    model = dj.Model(utility, MOVES)
    fit = dj.estimate(dj.NFXP(model, COUNTS), {"a": 0.0, "b": 0.0}, {"beta": 0.9, "depth": 1e19})
    change = dj.Counterfactual(params=lambda p: p | {"b": p["b"] + 1})
    targets = {"welfare": change.welfare_change(1.0 * (X > 0)), "demand": change.long_run_demand(1)}
    path = dj.sweep(fit, {"depth": [0.0, 1e3, 1e9, 1e19]}, targets)
    assert path.converged.all()
    for name in ("a", "b", *targets):
        np.testing.assert_allclose(path.value[name], path.value[name][0], rtol=1e-8)
        slopes = path.derivative[name]["beta"]
        np.testing.assert_allclose(slopes, slopes[0], rtol=1e-6)
    before, after = (
        awkward.solve(np.asarray(utility(p)), MOVES, 0.9)[0]
        for p in (fit.all_params, change.apply(model, fit.all_params)[1])
    )
    np.testing.assert_allclose(fit.fixed_point, before, rtol=1e-10)
    expected = (after - before)[1:].mean()
    assert path.value["welfare"][-1] == pytest.approx(expected, rel=1e-8)
    assert targets["welfare"](model, fit.all_params) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(dj.ConvergenceError, match="lost in the rounding"):
        change.welfare_change()(model, fit.all_params)


def test_a_huge_utility_that_all_actions_share_leaves_the_choice_to_the_future():
    def probabilities(depth):
        model = dj.FiniteHorizon(lambda p: jnp.c_[X, X] - p["depth"] * POOR[:, :1], MOVES, horizon=3)
        return dj.solve(model, {"beta": 0.9, "depth": depth}).choice_probabilities

    np.testing.assert_allclose(probabilities(1e19), probabilities(0.0), atol=1e-14)


@pytest.mark.slow
def test_batches_give_no_number_for_a_long_run_that_is_not_unique():
    apart = np.array([np.kron(np.eye(2), np.random.default_rng(a).dirichlet([1, 1], 2)) for a in range(2)])
    model = dj.Model(
        lambda p: jnp.stack([jnp.arange(4.0) / 4, jnp.full(4, p["b"])], 1),
        lambda p: (1 - p["q"]) * apart + p["q"] / 4,
    )
    fit = dj.estimate(dj.NFXP(model, dj.Counts(np.full((4, 2), 30))), {"b": 0.0}, {"beta": 0.9, "q": 0.2})
    demand = dj.Counterfactual().long_run_demand(1)
    with pytest.warns(dj.ConvergenceWarning, match="demand"):
        path = dj.sweep(fit, {"q": [0, 1e-30, 0.2]}, {"demand": demand})
    params = {"b": path.value["b"][1], "beta": 0.9, "q": 1e-30}
    chosen = np.asarray(dj.solve(model, params).choice_probabilities)
    shares = awkward.long_run(np.einsum("sa,ast->st", chosen, apart + 1e-30 / 4))
    assert np.isnan(path.value["demand"][0])
    assert path.value["demand"][1] == pytest.approx(shares @ chosen[:, 1], rel=1e-9)
    with pytest.warns(dj.ConvergenceWarning):
        dj.interval_bounds(fit, {"q": (0, 0.2)}, {"demand": demand})
    with pytest.raises(dj.InputError, match="not unique"):
        demand(model, params | {"q": 0.0})


class _InUnits(Equations):
    def initial(self, params):
        return jnp.array([params["first"], 5.0])

    def residual(self, params, state):
        return params["unit"] * jnp.array([state[0] - params["first"], state[1] ** 3 - 8])


@pytest.mark.parametrize("params", [{"unit": 1e-20, "first": 1.0}, {"unit": 1.0, "first": 1e19}])
def test_a_root_is_right_in_every_entry_whatever_the_units(params):
    assert _InUnits().solve(params)[1] == pytest.approx(2, rel=1e-10)
