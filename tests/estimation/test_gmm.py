import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ddcjax as dj
from ddcjax.calibration import moment_sensitivity
from ddcjax.estimation import j_test, one_step
from ddcjax.inference.replication.resampling import Resampler
from tests.estimation.instruments import FIXED, START, by_unit, closed_form, jacobian, sample, two_steps

DATA = sample()
WEIGHT = np.linalg.inv(DATA["z"].T @ DATA["z"])
SLOPES, MOMENTS, SPREAD = closed_form(DATA, WEIGHT)
G, D = jacobian(DATA)[:, :2], jacobian(DATA)[:, 2:]
RESPONSE = -np.linalg.solve(G.T @ WEIGHT @ G, G.T @ WEIGHT)


def means(p):
    return by_unit(p, DATA).mean(axis=0)


def fitted(*arguments, **options):
    return dj.estimate(dj.GMM(*arguments, **options), START, FIXED)


@pytest.fixture(scope="module")
def fit():
    return fitted(by_unit, WEIGHT, data=DATA)


@pytest.fixture(scope="module")
def two_step_fit():
    return fitted(by_unit, "optimal", data=DATA)


@given(st.integers(0, 10_000))
def test_any_sample_and_weight_give_the_closed_form_and_the_sandwich(seed):
    data, root = sample(seed), np.random.default_rng(seed).normal(size=(7, 5))
    fit, weight, slope = fitted(by_unit, root.T @ root, data=data), root.T @ root, jacobian(data)[:, :2]
    slopes, _, spread = closed_form(data, weight)
    response = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    np.testing.assert_allclose(fit.params["slopes"], slopes, rtol=1e-9)
    np.testing.assert_allclose(fit.covariance(), response @ spread @ response.T, rtol=1e-8)


def test_with_no_covariance_the_errors_are_withheld(tmp_path):
    np.savetxt(tmp_path / "weight.txt", np.linalg.inv(SPREAD), delimiter=",")
    fit = fitted(means, tmp_path / "weight.txt")
    assert np.isnan(fit.standard_errors()["slopes"]).all()
    assert "need data= or covariance=" in str(fit)
    np.testing.assert_allclose(fit.covariance("efficient"), np.linalg.inv(G.T @ np.linalg.solve(SPREAD, G)))
    for analysis in (j_test, dj.bootstrap):
        with pytest.raises(dj.InputError, match="data= or covariance="):
            analysis(fit)


@pytest.mark.parametrize(("rule", "kept"), [("optimal", SPREAD), ("diagonal", np.diag(np.diag(SPREAD)))])
def test_weights_from_a_given_covariance(rule, kept):
    fit = fitted(means, rule, covariance=SPREAD)
    np.testing.assert_allclose(fit.params["slopes"], closed_form(DATA, np.linalg.inv(kept))[0], rtol=1e-9)
    if rule == "optimal":
        assert j_test(fit).statistic == pytest.approx(fit.criterion, rel=1e-9)


def test_simulation_and_uncertain_fixed_parameters_widen_the_errors():
    fit = fitted(means, WEIGHT, covariance=SPREAD, simulations=4, fixed_covariance={"known": 0.1**2})
    sandwich, moved = 1.25 * RESPONSE @ SPREAD @ RESPONSE.T, RESPONSE @ D
    np.testing.assert_allclose(fit.covariance("sandwich"), sandwich, rtol=1e-9)
    np.testing.assert_allclose(fit.covariance(), sandwich + 0.1**2 * moved @ moved.T, rtol=1e-9)
    weight = np.linalg.inv(1.25 * SPREAD + 0.1**2 * D @ D.T)
    rest = closed_form(DATA, weight)[1]
    assert j_test(fit).statistic == pytest.approx(rest @ weight @ rest, rel=1e-8)


def test_correlated_fixed_parameters_may_come_as_a_frame_or_a_triangle():
    frame = pd.DataFrame([[4.0, 1.0], [1.0, 9.0]], ["a", "b"], ["a", "b"])
    for named in (frame, {"a": {"a": 4.0, "b": 1.0}, "b": 9.0}):
        problem = dj.GMM(means, covariance=SPREAD, fixed_covariance=named)
        assert problem.uncertain == ("a", "b")
        np.testing.assert_array_equal(problem.fixed_covariance, frame)


def test_two_steps_and_their_sensitivity_let_the_weight_move(two_step_fit):
    np.testing.assert_allclose(two_step_fit.params["slopes"], two_steps(DATA)[0], rtol=1e-8)
    np.testing.assert_allclose(two_step_fit.fixed_point["slopes"], closed_form(DATA, np.eye(5))[0], rtol=1e-8)
    path = dj.sweep(two_step_fit, {"known": [0.0, 1.0]})
    for index, known in enumerate([0.0, 1.0]):
        slope = (two_steps(DATA, known + 1e-5)[0] - two_steps(DATA, known - 1e-5)[0]) / 2e-5
        np.testing.assert_allclose(path.value["slopes"][index], two_steps(DATA, known)[0], rtol=1e-8)
        np.testing.assert_allclose(path.derivative["slopes"]["known"][index], slope, rtol=1e-6)
    assert np.isfinite(path.standard_error["slopes"]).all()


def hansens_j(data):
    weight = np.linalg.inv(closed_form(data, WEIGHT)[2])
    rest = closed_form(data, weight)[1]
    return rest @ weight @ rest


def test_the_j_test_has_its_size_with_a_weight_that_is_not_optimal():
    # The size is measured on the closed form, which is quick enough for a thousand samples.
    expected = stats.chi2.sf([hansens_j(sample(seed)) for seed in range(1000)], 3)
    assert stats.kstest(expected, "uniform").pvalue > 0.05
    found = [j_test(fitted(by_unit, WEIGHT, data=sample(seed))).p_value for seed in range(10)]
    np.testing.assert_allclose(found, expected[:10], rtol=1e-8)
    wrong = dj.estimate(dj.GMM(by_unit, WEIGHT, data=DATA), START, {"known": 1.5})
    assert j_test(wrong).p_value < 1e-4
    assert "J test: chi-square(3)" in str(wrong)


def test_one_step_is_the_general_estimate_in_a_linear_model(fit):
    full = jacobian(DATA)
    response = -np.linalg.solve(full.T @ WEIGHT @ full, full.T @ WEIGHT)
    expected = response @ (DATA["z"].T @ DATA["y"] / len(DATA["y"]))
    general, variance = one_step(fit, "known"), np.diag(response @ SPREAD @ response.T)
    np.testing.assert_allclose(general.to_frame()["one step"], expected, rtol=1e-9)
    np.testing.assert_allclose(general.to_frame()["std. error"], np.sqrt(variance), rtol=1e-9)
    assert general.test.statistic == pytest.approx((expected[2] - 0.5) ** 2 / variance[2])


def test_moment_sensitivity_predicts_the_bias_from_an_invalid_instrument(fit):
    found = moment_sensitivity(fit, {"sum": lambda p: p["slopes"].sum()})
    spoilt = DATA | {"y": DATA["y"] + 0.1 * DATA["z"][:, 3]}
    bias, expected = (
        found.bias(DATA["z"].T @ (spoilt["y"] - DATA["y"]) / 400),
        closed_form(spoilt, WEIGHT)[0] - SLOPES,
    )
    np.testing.assert_allclose(bias["slopes"], expected, rtol=1e-8)
    assert bias["sum"] == pytest.approx(expected.sum())
    np.testing.assert_allclose(found.standardised["slopes"], RESPONSE * np.sqrt(np.diag(SPREAD)), rtol=1e-8)
    assert len(found.plot().axes) == 3


@pytest.mark.parametrize("by_units", [True, False])
def test_the_bootstrap_agrees_with_the_sandwich(fit, by_units):
    fit = fit if by_units else fitted(means, WEIGHT, covariance=SPREAD)
    draws = dj.bootstrap(fit, replicates=2000, seed=0)
    assert draws.converged.all()
    np.testing.assert_allclose(draws.value["slopes"].std(axis=0), fit.standard_errors()["slopes"], rtol=0.06)


def test_a_resampled_problem_repeats_both_steps(two_step_fit):
    counts = Resampler(two_step_fit, None, 0, None)(0, 1).statistics["units"][0]
    again = dj.estimate(two_step_fit.problem.with_statistics({"units": counts}), START, FIXED)
    np.testing.assert_allclose(again.params["slopes"], two_steps(DATA, counts=counts)[0], rtol=1e-8)


def test_an_estimate_can_be_differentiated_in_its_data():
    def slopes(y):
        return dj.estimate(dj.GMM(by_unit, WEIGHT, data=DATA | {"y": y}), START, FIXED).params["slopes"]

    direction = DATA["z"][:, 0]
    moved = jax.jit(lambda y: jax.jvp(slopes, (y,), (direction,))[1])(DATA["y"])
    np.testing.assert_allclose(moved, closed_form(DATA | {"y": DATA["y"] + direction}, WEIGHT)[0] - SLOPES)


def test_results_can_be_stored_and_plotted(fit, tmp_path):
    for result in (fit, j_test(fit), one_step(fit, "known"), moment_sensitivity(fit)):
        dj.save(result, tmp_path / f"{result.kind}.h5")
        assert str(dj.load(tmp_path / f"{result.kind}.h5")) == str(result)
        assert result.plot().axes


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((means, np.eye(4)), {}, "is 4 x 4, but there are 5 moments"),
        ((means, np.ones((5, 4))), {}, r"has shape \(5, 4\)"),
        ((means, [1, 1, -1e-9, 1, 1]), {}, "not positive semi-definite"),
        ((means, 2 * np.ones((5, 5)) - np.eye(5)), {}, "least eigenvalue is -1"),
        ((means, np.tri(5)), {}, "not symmetric"),
        ((means, np.full(5, np.nan)), {}, "NaN or infinity"),
        ((means, "optmal"), {}, "Did you mean 'optimal'"),
        ((means, "optimal"), {}, "Give data= or covariance="),
        ((means, "optimal"), {"covariance": np.ones((5, 5))}, "constant or collinear"),
        ((means,), {"covariance": SPREAD, "fixed_covariance": {"knwon": 1}}, "Did you mean 'known'"),
        ((means,), {"covariance": SPREAD, "simulations": 0}, "positive number"),
        ((means,), {"first_weight": WEIGHT}, "first_weight is for two steps"),
        ((lambda p: p["slopes"][:1],), {}, r"fewer moments \(1\) than estimated parameters \(2\)"),
        (
            (lambda p: jnp.append(p["slopes"], jnp.log(-p["known"])),),
            {},
            r"NaN or infinity .* positions \[2\]",
        ),
        ((lambda p: p["slope"],), {}, "moments reads the parameter 'slope'"),
        ((lambda p: 1 / 0,), {}, "moments failed with ZeroDivisionError"),
        ((lambda p: None,), {}, "must return an array"),
        ((lambda p: by_unit(p, DATA),), {}, "give data= for a row per unit"),
        ((lambda p, data: means(p),), {"data": DATA}, "a row per unit"),
        ((by_unit,), {"data": DATA | {"y": np.ones(3)}}, r"lengths are \[3, 400\]"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(dj.InputError, match=message):
        fitted(*arguments, **options)
