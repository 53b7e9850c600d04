"""Errors that would be too small, and effects that would be zero, for reasons that the user cannot see."""

import dataclasses
import warnings
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.estimation.batch.reestimation import stamp_targets
from ddcjax.estimation.dependence import warn_of_held_transitions
from tests import plain

ACTIONS, LEVEL = ("wait", "act"), np.arange(4.0)
START, FIXED = {"base": 0.0, "slope": 0.0}, {"beta": 0.8}
CHANGE = dj.Counterfactual(params=lambda p: p | {"base": p["base"] + 1})


def utility(p):
    return jnp.stack([0 * LEVEL, p["base"] + p["slope"] * LEVEL], 1)


@contextmanager
def silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error", dj.ValidityWarning)
        yield


def estimated(panel, estimator=dj.NFXP):
    model = dj.Model(utility, dj.transitions.frequencies(panel, 4, ACTIONS), ACTIONS)
    return dj.estimate(estimator(model, panel), START, FIXED)


@pytest.fixture(scope="module")
def rows():
    true = dj.Model(utility, plain.random_transitions(np.random.default_rng(1), "dense", 4), ACTIONS)
    return dj.simulate(true, {"base": -1.0, "slope": 0.6} | FIXED, units=100, periods=10)


@pytest.fixture(scope="module")
def fitted(rows):
    return estimated(rows)


def by_hand(model):
    return lambda p: CHANGE.solve(model, p).value[0]


def check(fit, targets):
    warn_of_held_transitions(fit, stamp_targets(fit, targets, fit.stamped())[0], first_stage=True)


def test_only_targets_that_hold_the_estimated_transitions_are_named(fitted):
    model = fitted.problem.model
    counts = model.transitions.counts
    matrices = counts / counts.sum(axis=2, keepdims=True)
    known = dj.Model(utility, plain.random_transitions(np.random.default_rng(2), "dense", 4), ACTIONS)
    innocent = {
        "built in": CHANGE.value(0),
        "ratio": lambda p: p["base"] / p["slope"],
        "given": lambda p, solution: solution.stationary_distribution() @ np.full(4, 0.25),
        "utility": lambda p: model.flow_utility(p).sum(),
        "other model": by_hand(known),
    }
    guilty = {
        "solved": by_hand(model),
        "compiled": jax.jit(by_hand(model)),
        "matrix": lambda p: (matrices[1].T @ utility(p)).sum(),
        "change": dj.Counterfactual(transitions=matrices[[0, 0]]).value(0),
    }
    with silent():
        check(fitted, innocent)
    with pytest.warns(dj.ValidityWarning, match="target 'solved', 'compiled', 'matrix', 'change' holds"):
        check(fitted, innocent | guilty)


def test_the_delta_method_warns_only_if_it_counts_the_transitions(fitted):
    target = by_hand(fitted.problem.model)
    with silent():
        dj.inference.delta_method(fitted, target)
    with pytest.warns(dj.ValidityWarning, match=r"own copy .* \(params, solution\)"):
        dj.inference.delta_method(fitted, target, errors="cluster")


@pytest.mark.parametrize(
    "analysis",
    [
        lambda fit, target: dj.bootstrap(fit, target),
        lambda fit, target: dj.monte_carlo(fit, target, units=10, periods=10),
        lambda fit, target: dj.inference.wald_test(fit, target, errors="two-step"),
    ],
)
def test_every_analysis_that_moves_the_transitions_warns(fitted, analysis):
    with silent(), pytest.raises(dj.ValidityWarning, match="own copy"):
        analysis(fitted, by_hand(fitted.problem.model))


def test_transitions_that_are_parameters_always_move(rows, fitted):
    full = estimated(rows, dj.FullLikelihood)
    with silent():
        check(full, by_hand(full.problem.model))
        with pytest.raises(dj.ValidityWarning, match="own copy"):
            dj.inference.delta_method(full, by_hand(fitted.problem.model), errors="hessian")


def test_a_counterfactual_model_shares_the_estimated_transitions(fitted):
    changed = dj.Model(lambda p: utility(CHANGE.params(p)), fitted.problem.model.transitions, ACTIONS)
    targets = {"params": CHANGE.value(0), "model": dj.Counterfactual(model=changed).value(0)}
    with silent():
        errors = dj.inference.delta_method(fitted, targets, errors="cluster").standard_error
    assert errors["model"] == pytest.approx(errors["params"], rel=1e-8)


@pytest.fixture(scope="module")
def idle():
    """`flat` is read and has no effect here; `price` is read by a target alone; `typo` is only passed on."""
    loss = jax.jit(lambda p: (p["x"] - 1 - p["flat"] ** 2) ** 2)
    return dj.estimate(dj.Problem(loss), {"x": 0.0}, {"flat": 0.0, "price": 2.0, "typo": 1.0})


def test_sensitivity_names_what_nothing_reads(idle, tmp_path):
    with pytest.warns(dj.ValidityWarning, match="reads 'price', 'typo', so"):
        dj.sensitivity(idle)
    with pytest.warns(dj.ValidityWarning, match="reads 'typo', so"):
        found = dj.sensitivity(idle, lambda p: p["price"] * p["x"])
    assert found.derivative["x"]["flat"] == 0
    dj.save(found, tmp_path / "found.h5")
    assert "reads 'typo'" in str(dj.load(tmp_path / "found.h5"))
    with silent():
        assert dj.sensitivity(idle, lambda p: p["price"] * p["typo"]).unread == ()


@pytest.mark.parametrize(
    "analysis",
    [
        lambda fit: dj.sweep(fit, {"typo": [0, 1]}),
        lambda fit: dj.interval_bounds(fit, {"typo": (0, 1)}),
        lambda fit: dj.breakdown(fit, {"typo": (0, 1)}, "base", threshold=0.0),
        lambda fit: dj.bootstrap(fit, grid={"typo": [0, 1]}),
    ],
)
def test_analyses_over_fixed_values_name_it_too(fitted, analysis):
    fit = dj.estimate(fitted.problem, START, FIXED | {"typo": 1.0})
    with silent(), pytest.raises(dj.ValidityWarning, match="reads 'typo', so"):
        analysis(fit)


def test_errors_that_count_weights_as_observations_say_so(rows, fitted, tmp_path):
    weighted = estimated(dataclasses.replace(rows, weight=np.full(len(rows.state), 400.0)))
    with silent():
        dj.save(weighted, tmp_path / "fit.h5")
        assert weighted.covariance() == pytest.approx(fitted.covariance("sandwich"))
        estimated(dataclasses.replace(rows, weight=np.ones(len(rows.state)))).covariance("hessian")
        classical = {kind: fitted.covariance(kind) for kind in ("hessian", "opg", "two-step")}
    for fit in (weighted, dj.load(tmp_path / "fit.h5")):
        for kind in classical:
            with pytest.warns(dj.ValidityWarning, match="frequency weights.* use 'sandwich'"):
                found = fit.covariance(kind)
            assert kind == "two-step" or found == pytest.approx(classical[kind] / 400)
    with silent(), pytest.raises(dj.ValidityWarning, match="frequency weights"):
        dj.sweep(weighted, {"beta": [0.5]}, errors="hessian")
