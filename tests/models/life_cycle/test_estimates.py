"""Table 1 of Jørgensen (2021)."""

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.models import life_cycle

NAMES = list(life_cycle.CALIBRATION)[:6]


@pytest.fixture(scope="module")
def fit(public_data):
    return life_cycle.fit(public_data)


def elasticities(fit, method):
    found = dj.sensitivity(fit, method=method).elasticity["risk_aversion"]
    return [found[name] for name in NAMES]


def test_the_estimates(fit):
    assert fit.params["beta"] == pytest.approx(0.9443, abs=2e-4)
    assert fit.params["risk_aversion"] == pytest.approx(1.850, abs=0.01)
    assert fit.criterion == pytest.approx(0.538, abs=1e-3)


def test_the_approximate_elasticities(fit):
    published = [-0.023, -0.069, -0.359, -1.365, 0.435, 0.670]
    assert elasticities(fit, "approximate") == pytest.approx(published, abs=0.02)


def reestimated(fit, name):
    """The elasticity from estimating again at 1% either way."""
    up, down = (
        dj.estimate(fit.problem, fit.params, fit.fixed | {name: factor * fit.fixed[name]}).params
        for factor in (1.01, 0.99)
    )
    return (up["risk_aversion"] - down["risk_aversion"]) / 0.02 / fit.params["risk_aversion"]


@pytest.mark.slow
def test_the_exact_elasticities_agree_with_reestimation(fit):
    assert elasticities(fit, "exact") == pytest.approx([reestimated(fit, name) for name in NAMES], abs=0.03)


def test_without_the_files_the_data_are_simulated_and_say_so():
    with pytest.warns(dj.DataWarning, match="simulated, not Gourinchas and Parker's"):
        problem = life_cycle.problem()
    gaps = problem.moments({"beta": 0.944, "risk_aversion": 1.86})
    assert (np.abs(gaps) < 4 * np.sqrt(np.diag(problem.given_covariance))).all()
