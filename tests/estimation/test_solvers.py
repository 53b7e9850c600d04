import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optimistix
import pytest

import ddcjax as dj
from ddcjax.models import bus

START, FIXED = {"a": 0.0, "b": 0.0, "c": 2.0}, {"centre": 1.0}
BOUNDS = {"a": (0, 0.5), "b": (None, 3), "c": (2, None)}
# With a and c on their bounds, b follows a.
BOUNDED = {"a": 0.5, "b": 0.25, "c": 2.0}


def valley(p):
    return (p["a"] - p["centre"]) ** 2 + 5 * (p["b"] - p["a"] ** 2) ** 2 + jnp.cosh(p["c"])


VALLEY = dj.Problem(valley)


def test_lbfgsb_estimates_the_bus_model():
    choices, increments = bus.counts()
    problem, solver = dj.NFXP(bus.model(increments), choices), jaxopt.LBFGSB
    fit = dj.estimate(problem, bus.start(), {"beta": 0.9999}, bounds={"MC": (0, None)}, solver=solver)
    assert fit.converged
    assert fit.params == pytest.approx(bus.fit().params, rel=1e-8)
    with pytest.raises(dj.InputError, match="its own algorithm"):
        dj.estimate(dj.MPEC(problem.model, choices), bus.start(), {"beta": 0.9999}, solver=solver)


@pytest.mark.parametrize(
    "solver",
    [
        None,
        optimistix.BFGS(rtol=1e-9, atol=1e-9),
        functools.partial(jaxopt.ScipyBoundedMinimize, method="L-BFGS-B"),
        functools.partial(jaxopt.ProjectedGradient, maxiter=5000, tol=1e-7),
        functools.partial(jaxopt.GradientDescent, maxiter=5000, tol=1e-7),
    ],
    ids=["newton", "optimistix", "scipy", "projection", "unbounded"],
)
def test_every_kind_of_solver_keeps_to_bounds(solver):
    with pytest.warns(dj.ValidityWarning, match="bound is active for a, c"):
        fit = dj.estimate(VALLEY, START, FIXED, bounds=BOUNDS, solver=solver)
    assert fit.params == pytest.approx(BOUNDED, abs=1e-9)
    assert fit.at_bound.tolist() == [True, False, True]
    assert np.isnan(fit.standard_errors()["b"])
    slack = dj.estimate(VALLEY, START, FIXED, bounds={"a": (0, 9), "c": (None, 2)}, solver=solver)
    assert slack.params == pytest.approx({"a": 1, "b": 1, "c": 0}, abs=1e-9)


def test_a_solver_that_stops_short_is_not_believed():
    careless = functools.partial(jaxopt.ScipyBoundedMinimize, method="L-BFGS-B", tol=0.5)
    with pytest.raises(
        dj.ConvergenceError, match="ScipyBoundedMinimize stopped after .* short of a minimum"
    ) as failure:
        dj.estimate(VALLEY, START, FIXED, solver=careless)
    fit = failure.value.result
    assert not fit.converged
    assert fit.criterion == pytest.approx(valley(fit.all_params))
    assert fit.criterion > 1.01


@pytest.mark.slow
def test_an_estimate_by_another_solver_is_differentiable():
    def estimate(centre):
        solver = optimistix.BFGS(rtol=1e-9, atol=1e-9)
        return dj.estimate(VALLEY, START, {"centre": centre}, solver=solver).params["b"]

    assert jax.grad(estimate)(1.5) == pytest.approx(3, rel=1e-8)


def test_neither_library_is_imported_until_it_is_asked_for():
    code = "import sys, ddcjax.estimation.newton.solvers; sys.exit(bool({'jaxopt', 'optimistix'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "BFGS"}, "must be a minimiser"),
        ({"solver": optimistix.BFGS}, "with its tolerances"),
        ({"solver": optimistix.Newton(1e-6, 1e-6)}, "must be a minimiser"),
        ({"solver": jaxopt.LBFGSB(valley)}, "functools.partial"),
        ({"solver": jaxopt.GaussNewton}, "must be a minimiser"),
        ({"bounds": {"centre": (0, 2)}}, "Unknown estimated parameter"),
        ({"bounds": {"a": 1}}, "must be a pair"),
        ({"bounds": {"a": (1, -1)}}, "below its upper bound"),
        ({"bounds": {"a": (np.nan, 1)}}, "below its upper bound"),
        ({"bounds": {"a": (1, 2)}}, "outside its bounds"),
        ({"bounds": [(0, 1)]}, "must be a dict"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.estimate(VALLEY, START, FIXED, **options)
