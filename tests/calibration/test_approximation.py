import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.calibration import approximation_error
from tests.calibration.curved_moments import FIXED, WEIGHT, moments, reestimate, target

TARGETS = {"target": target}


@pytest.fixture(scope="module")
def fit():
    return dj.estimate(dj.GMM(lambda p: moments(p, jnp), WEIGHT), {"a": 0.5, "b": 1.0}, FIXED)


@pytest.fixture(scope="module")
def check(fit):
    grid = {"scale": [0.01, 0.02], "shifts[1]": [0.1]}
    return approximation_error(fit, grid, TARGETS, relative=True, methods=("exact", "approximate", "direct"))


def test_the_reestimates_are_those_of_another_optimiser(check):
    for by, index, change in [("scale", 1, {"scale": 1.53}), ("shifts[1]", 0, {"shifts": [0.2, -0.44]})]:
        for name, expected in reestimate(**change).items():
            assert check.reestimated[name][by][index] == pytest.approx(expected, rel=1e-7)


def test_the_exact_error_is_of_second_order_and_the_approximate_one_of_first(check):
    exact, approximate = (check.error(method)["a"]["scale"] for method in ("exact", "approximate"))
    assert exact[1] / exact[0] == pytest.approx(4, rel=0.02)
    assert approximate[1] / approximate[0] == pytest.approx(2, rel=0.15)


def test_the_direct_prediction_holds_the_estimates_still(check, fit):
    assert check.predicted["direct"]["a"]["scale"][0] == fit.params["a"]
    assert check.predicted["direct"]["target"]["scale"][0] - check.value["target"] == pytest.approx(3 * 0.015)


def test_tables_figure_and_storage(check, tmp_path):
    row, after = ("scale", 1.53, "b"), reestimate(scale=1.53)["b"]
    assert check.to_frame().loc[row, "exact error"] == check.error()["b"]["scale"][1]
    assert check.percent_changes().loc[row, "re-estimated"] == pytest.approx(
        100 * (after / check.value["b"] - 1), rel=1e-5
    )
    assert len(check.plot().axes) == 6
    dj.save(check, tmp_path / "check.h5")
    assert str(dj.load(tmp_path / "check.h5")) == str(check)


def test_any_estimator_is_served_and_a_failed_point_is_flagged():
    fit = dj.estimate(dj.Problem(lambda p: jnp.exp(p["x"]) - p["level"] * p["x"]), {"x": 0.0}, {"level": 2.0})
    with pytest.warns(dj.ConvergenceWarning, match="1 of 2"):
        check = approximation_error(fit, {"level": [3.0, -1.0]})
    np.testing.assert_allclose(check.error()["x"]["level"], [0.5 - np.log(1.5), np.nan])
    assert check.converged["level"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({}, {}, "must be a dict"),
        ({"a": [0.1]}, {"relative": True}, "is estimated"),
        ({"shifts": [0.1]}, {}, "Name one entry"),
        ({"scale": [1.0]}, {"methods": "robust"}, "Unknown method"),
    ],
)
def test_bad_input_is_named(fit, grid, options, message):
    with pytest.raises(dj.InputError, match=message):
        approximation_error(fit, grid, **options)
