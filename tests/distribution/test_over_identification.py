"""The least feasible delta, model-implied moments and the breakdown delta, against closed forms."""

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution import breakdown_delta, least_delta, model_implied
from tests.distribution.normal_means import DEVIATION, OPTIONS, model, theta
from tests.distribution.primal import assert_in_neighbourhood

MISFIT = (0.1, 0.7)


def test_least_delta():
    assert least_delta(model(), **OPTIONS) == 0
    assert least_delta(model(MISFIT), **OPTIONS) == pytest.approx(0.09, rel=2e-3)


def test_bounds_begin_at_the_least_delta():
    with pytest.warns(dj.ValidityWarning, match="at 1 of 3 values"):
        bounds = dj.distribution_bounds(model(MISFIT), theta, [0.08, 0.1, 0.34], **OPTIONS)
    assert bounds.status["lower"] == ["empty", "converged", "converged"]
    np.testing.assert_allclose(
        [bounds.lower, bounds.upper], [[np.nan, 0.3, -0.1], [np.nan, 0.5, 0.9]], atol=2e-3
    )


def test_model_implied_moments_fit_the_base():
    implied = model_implied(model(MISFIT), draws=OPTIONS["draws"])
    np.testing.assert_allclose([*implied.data, implied.start["theta"]], 0.4, atol=1e-3)
    np.testing.assert_allclose(implied.covariance, DEVIATION**2 / 2, rtol=5e-3)
    assert least_delta(implied, **OPTIONS) == 0


@pytest.mark.parametrize(
    ("data", "threshold", "side", "expected"),
    [((0.3, 0.3), 0.0, "lower", 0.09), ((0.3, 0.3), 1.3, "upper", 1.0), (MISFIT, 0.0, "lower", 0.25)],
)
def test_breakdown_delta(data, threshold, side, expected, tmp_path):
    dj.save(breakdown_delta(model(data), theta, threshold, **OPTIONS), tmp_path / "breakdown.h5")
    found = dj.load(tmp_path / "breakdown.h5")
    assert (found.side, found.status) == (side, "converged")
    assert found.to_frame()["delta"].item() == pytest.approx(expected, rel=4e-3)
    assert_in_neighbourhood(found.certificate, "kl")
    assert 0 <= (found.certificate.params["theta"] - threshold) * (1 if side == "upper" else -1) < 2e-3


def test_a_conclusion_that_never_breaks_down():
    found = breakdown_delta(model(), theta, 2.0, largest=0.5, **OPTIONS)
    assert found.delta == np.inf and found.certificate is None
    assert "not reached by delta = 0.5" in str(found)
    assert found.plot().axes
    with pytest.raises(dj.InputError, match="must exceed the least feasible delta"):
        breakdown_delta(model(MISFIT), theta, 0.0, largest=0.05, **OPTIONS)
