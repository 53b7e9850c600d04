"""Bounds on grids and boxes of fixed parameters, and on several targets."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import ddcjax as dj
from ddcjax.distribution import confidence_sets
from tests.distribution.dynamic.machines import (
    KEEP,
    MODEL,
    REPAIR,
    REPLACE,
    SUBSIDY,
    TRUTH,
    WEAR,
    WELFARE,
    check_welfare,
    fit,
)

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


MANY = np.linspace(0.5, 0.95, 31)


@pytest.fixture(scope="module")
def many(machine_fit):
    return dj.distribution_bounds(machine_fit, WELFARE, [0.2, 0, 0.05], grid={"beta": MANY})


def test_followed_points_equal_searched_ones(few, many):
    assert many.converged.all() and not many.searched["lower"].any() and not many.searched["upper"].any()
    for side in SIDES:
        np.testing.assert_allclose(getattr(many, side)[20, 1:], getattr(few, side)[2], rtol=1e-4)
        for name in ("price", "simulation_error"):
            assert getattr(many, name)[side][20, 2] == pytest.approx(getattr(few, name)[side][2, 1], rel=0.05)
        bound = getattr(few, side)
        np.testing.assert_allclose(
            many.derivative[side]["beta"][20, 1:], (bound[3] - bound[1]) / 0.002, rtol=1e-3
        )


@pytest.mark.parametrize("side", SIDES)
def test_a_certificate_from_the_middle_of_a_batch_holds_in_numpy(machine_fit, many, side):
    proof, own = many.certificate(0.2, side, {"beta": MANY[9]}), refit(machine_fit, MANY[9])
    check_welfare(proof, observed=np.asarray(dj.solve(MODEL, own.all_params).choice_probabilities))
    assert proof.value == pytest.approx(getattr(many, side)[9, 0], rel=1e-7)


def test_the_frontier_is_the_breakdown_delta_at_each_point(machine_fit, many):
    threshold = many.lower[20, [0, 2]].mean()
    alone = dj.distribution.breakdown_delta(refit(machine_fit, 0.8), WELFARE, threshold)
    assert many.frontier(threshold, "lower")[20] == pytest.approx(alone.delta, rel=0.01)


def test_many_deltas_are_followed(machine_fit, machine_bounds):
    delta = np.geomspace(0.001, 0.1, 25)
    found = dj.distribution_bounds(machine_fit, WELFARE, delta)
    np.testing.assert_allclose(found.upper[12], machine_bounds.upper[0], rtol=1e-5)
    assert found.converged.all() and np.all(np.diff(found.lower) < 0)
    check_welfare(found.certificate(delta[7], "lower"))


def test_a_replicate_equals_the_bounds_of_a_fit_with_its_estimates(machine_fit):
    bounds = dj.distribution_bounds(machine_fit, WELFARE, [0.05])
    sets = confidence_sets(bounds, method="resolve", replicates=32, level=0.9)
    normal = np.random.default_rng(0).standard_normal((32, 2))[5]
    drawn = np.array([*TRUTH.values()]) + scipy.linalg.sqrtm(machine_fit.covariance()) @ normal
    alone = dj.distribution_bounds(fit(truth=dict(zip(TRUTH, drawn, strict=True))), WELFARE, [0.05])
    np.testing.assert_allclose([sets.draws[side][5] for side in SIDES], [alone.lower, alone.upper], rtol=1e-4)
    assert 0 < sets.lower < bounds.lower and sets.upper > bounds.upper


def test_further_starts_reach_the_same_bound_and_a_tie_narrows_the_set(machine_fit, machine_bounds):
    found = dj.distribution_bounds(machine_fit, WELFARE, [0.01], starts=4)
    np.testing.assert_allclose(found.upper, machine_bounds.upper[0], rtol=1e-4)
    assert found.starts_at_best["upper"] == [4] and "Of 4 starts" in str(found)
    plain, near = (
        confidence_sets(found, tie=tie) for tie in (0.0, 0.05 * (found.upper - found.lower).item())
    )
    assert plain.lower < near.lower < found.lower and found.upper < near.upper < plain.upper


@pytest.mark.slow
def test_a_joint_bound_with_an_extreme_inside_agrees_with_a_dense_grid(machine_fit):
    def target(p):
        return p["MC"] * (1 - 8 * (p["beta"] - 0.75) ** 2)

    # A survey of 17 points is followed as roots, as the grid is. The default one is searched, as separate calls are.
    both = dj.distribution_bounds(machine_fit, target, [0.05], box={"beta": (0.5, 0.95)}, points=17)
    searched = dj.distribution_bounds(machine_fit, target, [0.05], box={"beta": (0.5, 0.95)})
    alone = dj.distribution_bounds(refit(machine_fit, searched.upper_at["beta"][0]), target, [0.05])
    assert searched.upper == pytest.approx(alone.upper, rel=1e-5)
    assert searched.upper_at["beta"] == pytest.approx(both.upper_at["beta"], abs=1e-3)
    dense = dj.distribution_bounds(machine_fit, target, [0.05], grid={"beta": np.linspace(0.5, 0.95, 181)})
    assert both.converged.all() and 0.52 < both.upper_at["beta"][0] < 0.9
    np.testing.assert_allclose([both.lower, both.upper], [dense.lower.min(0), dense.upper.max(0)], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"form": "mpec"}])
def test_draws_agree_with_the_quadrature_of_three_actions(options):
    def utility(p):
        return jnp.stack([-p["MC"] * WEAR, -0.5 * p["MC"] * WEAR - 1.0, jnp.full(6, -p["RC"])], axis=1)

    moves = np.array([KEEP, REPAIR, REPLACE])
    three = fit(dj.Model(utility, moves, ("keep", "repair", "replace")))
    exact, drawn = (
        dj.distribution_bounds(three, WELFARE, 0.05, **options, **more) for more in ({}, {"draws": 4096})
    )
    width = (exact.upper - exact.lower).item()
    assert drawn.converged.all() and drawn.simulation_error["upper"] < 0.01 * width
    np.testing.assert_allclose([drawn.lower, drawn.upper], [exact.lower, exact.upper], atol=0.01 * width)
    check_welfare(drawn.certificate(0.05, "upper"), utility, moves)
