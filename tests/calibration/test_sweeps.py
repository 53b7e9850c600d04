import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.estimation.batch import plans
from tests import plain
from tests.estimation.random_models import Case

CASE = Case.random(0)


def targets():
    shrink = dj.Counterfactual(params=lambda p: p | {"theta": 0.5 * p["theta"]})
    return {
        "W": shrink.welfare_change(),
        "P": shrink.choice_probability(state=3),
        "sum": lambda p: p["theta"].sum(),
    }


@pytest.mark.optimised
def test_every_point_of_a_product_grid_is_an_estimate():
    grid = {"gamma": np.linspace(1, -1, 9), "beta": np.random.default_rng(0).uniform(0, 0.99, 70)}
    path = dj.sweep(CASE.fit(), grid, targets())
    assert path.converged.all() and path.derivative["P"]["gamma"].shape == (9, 70, 2)
    for place in [(0, 0), (3, 41), (8, 69)]:
        fit = CASE.fit(beta=grid["beta"][place[1]], gamma=grid["gamma"][place[0]])
        local = dj.sensitivity(fit, targets())
        assert path.criterion[place] == pytest.approx(fit.criterion, rel=1e-12)
        np.testing.assert_allclose(
            path.standard_error["theta"][place], fit.standard_errors()["theta"], rtol=1e-7
        )
        assert path.standard_error["sum"][place] == pytest.approx(np.sqrt(fit.covariance().sum()), rel=1e-7)
        for name, value in local.value.items():
            np.testing.assert_allclose(path.value[name][place], value, rtol=1e-9)
            for by in grid:
                np.testing.assert_allclose(
                    path.elasticity[name][by][place], local.elasticity[name][by], rtol=1e-6
                )
    assert len(path.to_frame()) == 630 and path.plot().axes


def test_new_data_grids_and_fixed_values_compile_nothing(monkeypatch):
    dj.sweep(CASE.fit(), {"beta": [0.1, 0.2]}, targets())
    traces, linearise = [], dj.NFXP.linearise
    monkeypatch.setattr(dj.NFXP, "linearise", lambda *arguments: traces.append(1) or linearise(*arguments))
    other = Case.random(1)
    path = dj.sweep(other.fit(beta=0.3, gamma=0.0), {"beta": np.linspace(0, 0.9, 1001)}, targets())
    assert not traces
    np.testing.assert_allclose(path.value["theta"][-1], other.plain_estimate(0.9), rtol=1e-8)
    Case.random(1, "upper band").fit()
    assert traces


@pytest.mark.slow
def test_a_large_model_takes_the_other_mapping_to_the_same_answer(monkeypatch):
    monkeypatch.setattr(plans, "SMALL", 0)
    path = dj.sweep(CASE.fit(), {"beta": np.linspace(0, 0.9, 100)}, targets())

    def welfare(beta):
        theta = CASE.plain_estimate(beta)
        return np.mean(CASE.plain_solution(theta / 2, beta)[0] - CASE.plain_solution(theta, beta)[0])

    assert path.value["W"][-1] == pytest.approx(welfare(0.9), rel=1e-8)
    assert path.derivative["W"]["beta"][-1] == pytest.approx(plain.derivative(welfare, 0.9, 5e-4), rel=1e-6)


def test_a_failed_point_is_flagged_and_leaves_the_others_alone():
    fit = dj.estimate(dj.Problem(lambda p: (p["x"] - jnp.sqrt(p["a"])) ** 2), {"x": 0.0}, {"a": 1.0})
    with pytest.warns(dj.ConvergenceWarning, match="1 of 4 grid points"):
        path = dj.sweep(fit, {"a": [4.0, -1.0, 9.0, 4.0]})
    assert path.converged.tolist() == [True, False, True, True]
    np.testing.assert_allclose(path.value["x"], [2, np.nan, 3, 2])
    np.testing.assert_allclose(path.derivative["x"]["a"], [1 / 4, np.nan, 1 / 6, 1 / 4])


class LeastSquares(dj.Problem):
    def covariance(self, kind, hessian, parts, statistics):
        return 2 * np.linalg.inv(hessian)


@pytest.mark.parametrize(("kind", "factor"), [(dj.Problem, 1), (LeastSquares, 2)])
def test_errors_follow_the_estimator_s_own_covariance(kind, factor):
    shape = np.array([[2e6, 1e2], [1e2, 1e-2]])
    problem = kind(lambda p: p["a"] * (p["x"] - 1) @ shape @ (p["x"] - 1) / 2)
    fit = dj.estimate(problem, {"x": [0.0, 0.0]}, {"a": 1.0})
    path = dj.sweep(fit, {"a": [1.0, 4.0]}, {"mix": lambda p: 1e4 * p["x"][0] + p["x"][1]}, errors="hessian")
    slopes = np.array([[1, 0], [0, 1], [1e4, 1]])
    expected = np.sqrt(factor * np.diag(slopes @ np.linalg.inv(shape) @ slopes.T)) / [[1], [2]]
    np.testing.assert_allclose(np.column_stack([*path.standard_error.values()]), expected, rtol=1e-10)


def test_a_point_on_a_bound_has_no_derivative():
    fit = dj.estimate(
        dj.Problem(lambda p: (p["x"] - p["a"]) ** 2), {"x": 0.5}, {"a": 0.5}, bounds={"x": (0, 1)}
    )
    with pytest.warns(dj.ValidityWarning, match="bound is active at 1 "):
        path = dj.sweep(fit, {"a": [0.2, 2.0]})
    np.testing.assert_allclose([path.value["x"], path.derivative["x"]["a"]], [[0.2, 1], [1, np.nan]])


def test_a_store_made_under_other_bounds_is_refused(tmp_path):
    problem = dj.Problem(lambda p: (p["x"] - p["a"]) ** 2)
    first, second = (dj.estimate(problem, {"x": 0.5}, {"a": 0.5}, bounds={"x": (0, top)}) for top in (1, 3))
    dj.sweep(first, {"a": [0.2, 0.3]}, store=tmp_path / "run.h5")
    with pytest.raises(dj.InputError, match="run.h5"):
        dj.sweep(second, {"a": [0.2, 0.3]}, store=tmp_path / "run.h5")


def test_a_changed_global_is_never_missed():
    centre = np.array([1.0, 2.0])
    problem = dj.Problem(lambda p: jnp.sum((p["x"] - p["a"] * centre) ** 2))
    fit = dj.estimate(problem, {"x": 0.0}, {"a": 1.0})
    centre[1] = 4.0
    assert dj.estimate(problem, {"x": 0.0}, {"a": 1.0}).params["x"] == pytest.approx(2.5)
    with pytest.raises(dj.InputError, match="changed since the fit"):
        dj.sweep(fit, {"a": [1.0]})


def test_the_linear_prediction_is_exact_for_a_linear_estimate():
    fit = dj.estimate(
        dj.Problem(lambda p: (p["x"] - p["a"] @ np.array([2, 3])) ** 2), {"x": 0.0}, {"a": [1, 1]}
    )
    local = dj.sensitivity(fit)
    assert local.predict({"a": [2, -1]})["x"] == pytest.approx(1)
    np.testing.assert_allclose(local.elasticity["x"]["a"], [0.4, 0.6])


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"beta": [0.5, 1.0]}, r"\[0, 1\)"),
        ({"betta": [0.5]}, "'beta'"),
        ({"theta": [0.5]}, "estimated"),
        ({"beta": []}, "list of numbers"),
        ({"beta": [np.nan]}, "finite"),
        ([0.5], "dict"),
        ({"beta": np.zeros(20_000), "gamma": np.zeros(20_000)}, "100,000,000"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(dj.InputError, match=message):
        dj.sweep(CASE.fit(), grid)
