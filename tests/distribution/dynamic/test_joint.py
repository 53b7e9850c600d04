"""Bounds on grids and boxes of fixed parameters, and on several targets."""

import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution import confidence_sets
from tests.distribution.dynamic.machines import SUBSIDY, TRUTH, WELFARE

SIDES = ("lower", "upper")
BETAS = [0.6, 0.799, 0.8, 0.801]


def refit(fit, beta):
    return dj.estimate(fit.problem, TRUTH, {"beta": beta})


@pytest.fixture(scope="module")
def few(machine_fit):
    return dj.distribution_bounds(machine_fit, WELFARE, [0, 0.05], grid={"beta": BETAS})


def test_a_grid_point_equals_a_separate_fit_and_call(machine_fit, few):
    alone = dj.distribution_bounds(refit(machine_fit, 0.6), WELFARE, [0, 0.05])
    assert few.converged.all() and few.lower.shape == (4, 2)
    np.testing.assert_allclose([few.lower[0], few.upper[0]], [alone.lower, alone.upper], rtol=1e-5)
    np.testing.assert_allclose(few.params["upper"]["MC"][0], alone.params["upper"]["MC"], rtol=1e-3)


@pytest.mark.parametrize("side", SIDES)
def test_the_derivative_in_beta_agrees_with_differences(few, side):
    bound = getattr(few, side)
    np.testing.assert_allclose(few.derivative[side]["beta"][2], (bound[3] - bound[1]) / 0.002, rtol=3e-3)


def test_the_price_agrees_with_differences(machine_fit):
    bounds = dj.distribution_bounds(machine_fit, WELFARE, [0.049, 0.05, 0.051])
    for side in SIDES:
        bound = getattr(bounds, side)
        np.testing.assert_allclose(bounds.price[side][1], (bound[2] - bound[0]) / 0.002, rtol=5e-3)


def test_a_grid_prints_plots_and_is_stored(few, tmp_path):
    dj.save(few, tmp_path / "grid.h5")
    loaded = dj.load(tmp_path / "grid.h5")
    assert str(loaded) == str(few) and loaded.to_frame().equals(few.to_frame())
    assert loaded.plot().axes and loaded.plot_frontier(0.5).axes
    with pytest.raises(dj.InputError, match="stored result has no model"):
        loaded.certificate(0.05, "upper", {"beta": 0.8})


def test_several_targets_and_arrays_equal_separate_calls(machine_fit, machine_bounds, tmp_path):
    targets = {"welfare": WELFARE, "costs": lambda p: jnp.stack([p["RC"], -p["RC"]])}
    bounds = dj.distribution_bounds(machine_fit, targets, [0.01])
    np.testing.assert_allclose(bounds.upper["welfare"], machine_bounds.upper[:1], rtol=1e-6)
    assert bounds.lower["costs"].shape == (1, 2) and bounds["costs[0]"].lower < TRUTH["RC"] - 0.01
    np.testing.assert_allclose(bounds.lower["costs"], -bounds.upper["costs"][:, ::-1], rtol=1e-5)
    sets = confidence_sets(bounds)
    assert (sets.lower["costs"] < bounds.lower["costs"]).all()
    dj.save(bounds, tmp_path / "targets.h5")
    loaded = dj.load(tmp_path / "targets.h5")
    assert str(loaded) == str(bounds) and loaded.plot("costs[1]").axes


def test_a_box_and_its_confidence_sets(machine_fit, few, tmp_path):
    both = dj.distribution_bounds(machine_fit, WELFARE, [0.05], box={"beta": (0.6, 0.8)}, points=3)
    assert both.converged.all() and (both.lower_at["beta"], both.upper_at["beta"]) == ([0.6], [0.8])
    np.testing.assert_allclose([*both.lower, *both.upper], [few.lower[0, 1], few.upper[2, 1]], rtol=1e-4)
    alone = confidence_sets(dj.distribution_bounds(refit(machine_fit, 0.8), WELFARE, [0.05]))
    np.testing.assert_allclose(confidence_sets(both).upper, alone.upper, rtol=1e-4)
    dj.save(both, tmp_path / "box.h5")
    loaded = dj.load(tmp_path / "box.h5")
    assert str(loaded) == str(both) and loaded.plot().axes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"RC": [2.0, 3.0]}}, "'RC' is estimated"),
        ({"box": {"RC": (2.0, 3.0)}}, "'RC' is estimated"),
        ({"box": {}}, "must be a dict"),
        ({"box": {"beta": (0.9, 0.8)}}, "lower below upper"),
        ({"grid": {"beta": []}}, "list of numbers"),
        ({"grid": {"beta": [0.5, 1.5]}}, "beta"),
        ({"grid": {"bta": [0.5]}}, "Did you mean 'beta'"),
        ({"grid": {"beta": [0.5]}, "box": {"beta": (0.5, 0.6)}}, "not both"),
        ({"store": "bounds.h5"}, "Give grid= or box="),
        ({"target": lambda p, solution: p["RC"]}, "takes one argument"),
        ({"target": {"fine": WELFARE, "not": "rc"}}, "Did you mean 'RC'"),
        ({"target": {}}, "at least one entry"),
    ],
)
def test_bad_input_is_refused_before_any_search(machine_fit, changes, message, monkeypatch):
    monkeypatch.delattr("ddcjax.distribution.dynamic.search.DynamicSearch.bound")
    with pytest.raises(dj.InputError, match=message):
        dj.distribution_bounds(machine_fit, **{"target": WELFARE, "delta": 0.1} | changes)


def test_a_breakdown_takes_one_number(machine_fit):
    with pytest.raises(dj.InputError, match="one number"):
        dj.distribution.breakdown_delta(machine_fit, SUBSIDY.choice_probability(3), 0.5)
