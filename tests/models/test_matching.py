import numpy as np
import pytest
from scipy.special import kl_div

import ddcjax as dj
from ddcjax.models import matching

N = len(matching.AGES)


def plain_marriages(market, surplus, discount):
    """The equilibrium by damped iteration, with the sum over years written out."""
    (men, women), shares = market.available.T, market.singles / market.available.T
    for _ in range(400):
        a, b = np.log(shares)
        logs = surplus + np.log(np.outer(men, women)) / 2
        for k in range(N):
            logs[: N - k, : N - k] += discount**k * (a[k:, None] + b[k:]) / 2
        marriages = np.exp(logs)
        total = shares + [marriages.sum(axis=1) / men, marriages.sum(axis=0) / women]
        shares = shares / total**0.4
    assert np.abs(total - 1).max() < 1e-12
    return marriages


@pytest.fixture(scope="module")
def market(public_data):
    return matching.read(public_data)


@pytest.fixture(scope="module")
def fit(market):
    return matching.fit(market)


def test_the_singles_are_those_of_the_public_file(market, public_data):
    np.testing.assert_array_equal(market.singles.T, np.loadtxt(public_data / "choo-siow" / "n_singles.txt"))


def test_the_equilibrium_is_that_of_plain_iteration(market, fit):
    expected = plain_marriages(market, np.asarray(matching.surplus(fit.params)), 0.95 * 0.97)
    np.testing.assert_allclose(matching.expected_marriages(market, fit.params), expected, rtol=1e-8)
    np.testing.assert_allclose(
        np.exp(market.log_marriages(fit.all_params, fit.fixed_point)), expected, rtol=1e-8
    )


def test_the_criterion_is_the_poisson_likelihood(market, fit):
    model = matching.Market(market.available, matching.expected_marriages(market, fit.params))
    expected = kl_div(market.marriages, model.marriages).sum() + kl_div(market.singles, model.singles).sum()
    assert fit.criterion == pytest.approx(expected, rel=1e-9)


def test_with_no_patience_it_is_choo_and_siow(market):
    """There, exp(Π) = μ / sqrt(singles x singles)."""
    static = matching.fit(market, beta=0.0)
    model = matching.Market(market.available, matching.expected_marriages(market, static.all_params))
    implied = np.log(model.marriages / np.sqrt(np.outer(*model.singles)))
    np.testing.assert_allclose(implied, matching.surplus(static.params), atol=1e-9)
    assert np.isfinite(
        dj.sensitivity(static, matching.surplus_differences).derivative["target"]["beta"]
    ).all()


def test_the_sensitivity_of_surplus_agrees_with_reestimation(market, fit):
    local = dj.sensitivity(fit, matching.surplus_differences)
    up, down = (
        matching.surplus_differences(matching.fit(market, beta=0.95 + h).params) for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(local.derivative["target"]["beta"], (up - down) / 2e-5, rtol=1e-5, atol=1e-6)
    elasticity = local.elasticity["by_age"]
    np.testing.assert_allclose(elasticity["beta"], elasticity["survival"], rtol=1e-8)


@pytest.mark.slow
def test_a_sweep_of_several_blocks_ends_and_agrees_with_single_fits(market, fit):
    """Blocks that factorise dense matrices at the same time once deadlocked XLA's thread pool."""
    betas = np.linspace(0, 0.99, 100)
    path = dj.sweep(fit, {"beta": betas})
    assert path.converged.all()
    for index in (0, 37, 99):
        single = matching.fit(market, beta=betas[index])
        np.testing.assert_allclose(path.value["by_gap"][index], single.params["by_gap"], rtol=1e-7)


def test_simulated_data_say_so_and_give_back_the_truth():
    with pytest.warns(dj.DataWarning, match="simulated"):
        fit = matching.fit()
    assert "simulated, not Choo and Siow's" in str(fit)
    for name, truth in matching.TRUTH.items():
        assert (np.abs(fit.params[name] - truth) < 4 * fit.standard_errors()[name]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: matching.Market(m.available.T, m.marriages), "need the shapes"),
        (lambda m: matching.Market(m.available, -m.marriages), "none negative"),
        (lambda m: matching.Market(m.available / 100, m.marriages), "No man of 16 stays single"),
        (lambda m: matching.fit(m, beta=1.2), "between 0 and 1"),
        (lambda m: matching.simulate({"bta": 0.9}), "Did you mean 'beta'"),
        (lambda m: matching.simulate({"by_age": [1.0, 2.0]}), r"needs the shape \(9,\)"),
    ],
)
def test_bad_input_is_named(market, call, message):
    with pytest.raises(dj.InputError, match=message):
        call(market)
