"""Profiles on shared factorisations, against a search at every value."""

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.estimation.batch import plans
from ddcjax.estimation.likelihood import restricted
from tests.estimation.test_chord import counting_newton, dense, fitted

pytestmark = pytest.mark.filterwarnings("ignore::ddcjax.ValidityWarning")


def assert_batches_agree(monkeypatch, fit, name):
    """Return how many points of the batched profile had factorisations of their own."""
    searches, search = [], restricted.run_search
    monkeypatch.setattr(restricted, "run_search", lambda *given: searches.append(1) or search(*given))
    expected = dj.profile_likelihood(fit, name)
    assert len(searches) >= len(expected.values) - 1
    searches.clear()
    monkeypatch.setattr(plans, "_COMPILATION", 0)
    monkeypatch.setattr(restricted, "_SMALLEST_BATCH", 1)
    with counting_newton() as direct:
        found = dj.profile_likelihood(fit, name)
    assert found.converged.all() and found.remarks == expected.remarks
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-11)
    np.testing.assert_allclose(found.params["theta"], expected.params["theta"], atol=1e-7, rtol=0)
    np.testing.assert_allclose(found.pieces, expected.pieces, atol=1e-7, rtol=0)
    assert found.estimate == pytest.approx(expected.estimate, abs=1e-7)
    return len(searches) + direct[0]


@pytest.mark.parametrize("name", ["theta[1]", pytest.param("beta", marks=pytest.mark.slow)])
def test_a_batched_profile_is_the_same_with_few_factorisations(monkeypatch, name):
    assert assert_batches_agree(monkeypatch, fitted(*dense())[0], name) <= 5


@pytest.mark.slow
def test_a_batched_profile_keeps_to_a_bound_that_is_active_on_one_side(monkeypatch):
    free = fitted(*dense())[0].params["theta"]
    fit = fitted(*dense(), bounds={"theta": (-np.inf, [free[0] + 1e-3, np.inf, np.inf])})[0]
    assert assert_batches_agree(monkeypatch, fit, "theta[1]") > 5
