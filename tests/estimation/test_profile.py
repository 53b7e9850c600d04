import warnings

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import chi2

import ddcjax as dj
from tests import plain

MOVES = plain.random_transitions(np.random.default_rng(0), "renewal", 6)
LEVEL, TRUTH = np.arange(6.0), {"wear": 0.4, "cost": 2.0, "beta": 0.7}
START = {"wear": 0.1, "cost": 1.0}


def utility(p):
    return -p["wear"] * np.outer(LEVEL, [1, 0]) - p["cost"] * np.array([0, 1])


def problem(visits, moves=MOVES, truth=TRUTH):
    """Counts that are exactly in the model's proportions."""
    _, probabilities = plain.solve(utility(truth), moves, truth["beta"])
    return dj.NFXP(dj.Model(utility, moves, detect_structure=False), visits * probabilities)


def plain_profile(counts, beta):
    def criterion(x):
        return -np.sum(counts * np.log(plain.solve(utility({"wear": x[0], "cost": x[1]}), MOVES, beta)[1]))

    return -minimize(criterion, [0.4, 2.0], method="SLSQP", tol=1e-9).fun


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings():
        warnings.simplefilter("error", dj.ValidityWarning)
        return dj.estimate(problem(1e5), START | {"beta": 0.3})


def test_beta_is_recovered(fit):
    assert fit.params == pytest.approx(TRUTH, abs=1e-7)


def test_the_interval_ends_where_the_plain_likelihood_ratio_rejects(fit, tmp_path):
    profile = dj.profile_likelihood(fit, level=0.9)
    assert profile.closed.all() and profile.converged.all()
    assert profile.lower < profile.estimate == fit.params["beta"] < profile.upper
    for end in (profile.lower, profile.upper):
        statistic = 2 * (fit.log_likelihood - plain_profile(fit.problem.counts, end))
        assert statistic == pytest.approx(chi2.ppf(0.9, 1), abs=1e-4)
    dj.save(profile, tmp_path / "profile.h5")
    loaded = dj.load(tmp_path / "profile.h5")
    assert str(loaded) == str(profile)
    assert list(loaded.to_frame()) == ["log-likelihood", "LR statistic", "wear", "cost"]
    np.testing.assert_array_equal(loaded.plot().axes[0].lines[0].get_ydata(), profile.statistic)


def test_a_fixed_beta_has_the_same_profile_on_any_grid(fit):
    expected = dj.profile_likelihood(fit)
    found = dj.profile_likelihood(dj.estimate(problem(1e5), START, {"beta": 0.95}), values=[0.99, 0.0, 0.5])
    np.testing.assert_allclose([found.lower, found.upper], [expected.lower, expected.upper], atol=1e-6)
    assert found.estimate == pytest.approx(0.7, abs=1e-4)


def test_too_few_data_leave_beta_weakly_identified():
    with pytest.warns(dj.ValidityWarning, match="beta is weakly identified"):
        weak = dj.estimate(problem(50), START | {"beta": 0.3})
    with pytest.warns(dj.ValidityWarning, match="rejects none"):
        profile = dj.profile_likelihood(weak)
    assert (profile.lower, profile.upper) == (0, 0.9999)
    assert "the grid's end" in str(profile)


def test_beta_is_not_identified_if_choices_do_not_affect_the_future():
    static = problem(1e5, MOVES[[0, 0]])
    with pytest.raises(dj.ConvergenceError, match="Not identified: beta .* profile_likelihood"):
        dj.estimate(static, START | {"beta": 0.3})
    with pytest.warns(dj.ValidityWarning, match="the same at every value"):
        assert np.isnan(dj.profile_likelihood(dj.estimate(static, START, {"beta": 0.3})).estimate)


def test_an_estimated_beta_stays_in_the_unit_interval():
    with pytest.warns(dj.ValidityWarning, match="bound is active for beta.* profile_likelihood"):
        bounded = dj.estimate(problem(1e5, truth=TRUTH | {"beta": -0.2}), START | {"beta": 0.3})
    profile = dj.profile_likelihood(bounded)
    assert bounded.params["beta"] == profile.lower == 0
    assert profile.closed.tolist() == [False, True]


def test_a_higher_peak_is_reported():
    class Peaks(dj.Problem):
        likelihood = True

    local = dj.estimate(Peaks(lambda p: 5 * (p["x"] ** 2 - 1) ** 2 - 0.2 * p["x"]), {"x": -1.0})
    with pytest.warns(dj.ValidityWarning) as caught:
        profile = dj.profile_likelihood(local, "x", np.linspace(-2, 2, 10))
    assert ["several peaks" in str(caught[0].message), "local maximum" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert profile.estimate == pytest.approx(np.roots([20, 0, -20, -0.2]).max(), abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "betta"}, "Did you mean 'beta'"),
        ({"values": [0.5, 1.0]}, r"beta must lie in \[0, 1\)"),
        ({"values": [0.5]}, "at least two"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(fit, arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.profile_likelihood(fit, **arguments)
