"""The static choice, entry game and marital premium models. Certificates are confirmed in plain NumPy."""

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.distribution.moments import setting
from ddcjax.models import entry_game, marital_premium, static_choice
from tests.distribution.primal import assert_in_neighbourhood

COUNTS = np.array([[500, 300, 200], [300, 300, 400]])
FEW = {"draws": 4096, "scrambles": 2, "starts": 1}


def assert_choices_hold(proof, counts):
    assert_in_neighbourhood(proof, "hybrid")
    payoffs = np.pad(proof.params["utilities"], ((0, 0), (1, 0)))[:, None] + proof.draws
    for group, row in zip(payoffs, counts, strict=True):
        np.testing.assert_allclose(
            np.bincount(group.argmax(axis=1), proof.weights), row / row.sum(), atol=1e-8
        )
    np.testing.assert_allclose(proof.weights @ proof.draws, 0, atol=1e-8)
    np.testing.assert_allclose(proof.weights @ proof.draws**2, np.pi**2 / 6, atol=1e-8)
    assert np.diff(payoffs.max(axis=2) @ proof.weights).item() == pytest.approx(proof.value, abs=1e-8)


def change_in_surplus(counts, delta):
    return dj.distribution_bounds(static_choice.model(counts), static_choice.surplus(1, less=0), delta, **FEW)


@pytest.fixture(scope="module")
def welfare():
    return change_in_surplus(COUNTS, [0, 0.1])


def test_static_welfare_starts_from_the_logit_formula(welfare):
    assert welfare.converged.all()
    assert welfare.baseline == pytest.approx(np.log(0.5 / 0.3), abs=0.01)
    # The second alternative keeps its share and the third gains, so no distribution gives a loss.
    assert 0 < welfare.lower[1] < 0.25 and welfare.upper[1] > 1
    for side in ("lower", "upper"):
        assert_choices_hold(welfare.certificate(0.1, side), COUNTS)
    sets = dj.distribution.confidence_sets(welfare)
    deviation = np.sqrt(0.5 / 500 + 0.7 / 300)
    assert sets.upper[0] - sets.lower[0] == pytest.approx(2 * 1.96 * deviation, rel=0.05)


@pytest.mark.slow
def test_the_bootstrap_s_derivative_agrees_with_searching_again(welfare):
    shift = np.array([[0, 0, 0], [-30, 10, 20]])
    above, below = (change_in_surplus(COUNTS + sign * shift, 0.1) for sign in (1, -1))
    for side in ("lower", "upper"):
        predicted = welfare.moment_gradient[side][1] @ shift[:, 1:].ravel() / 1000
        assert predicted == pytest.approx((getattr(above, side) - getattr(below, side)) / 2, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ddcjax.ConvergenceWarning")  # so few draws make some searches stall
def test_simulation_error_where_other_draws_do_not_fit_at_the_optimum(monkeypatch):
    """The least gain brings two groups' thresholds so close together that few draws lie between."""
    calls, search = [], setting.search_again
    monkeypatch.setattr(setting, "search_again", lambda *given: calls.append(1) or search(*given))
    model, gain = static_choice.model([[700, 300], [600, 400]]), static_choice.surplus(1, less=0)
    found = [dj.distribution_bounds(model, gain, 1.0, draws=1024, starts=1, seed=seed) for seed in range(5)]
    reported = np.mean([each.simulation_error["lower"] for each in found])
    assert calls and 1 / 3 < reported / np.std([each.lower for each in found], ddof=1) < 3


def test_characteristics_start_from_the_logit_coefficients():
    characteristics = np.random.default_rng(0).normal(size=(4, 3, 2))
    model = static_choice.model(100 * np.exp(characteristics @ [0.5, -1.0]), characteristics)
    np.testing.assert_allclose(model.start["coefficients"], [0.5, -1.0])
    assert len(model.data) == 8


def test_exchangeable_marital_premium():
    # Under exchangeability two equal shares would force equal utilities, and put the optimum on a kink.
    counts = np.array([[500, 300, 200], [300, 250, 450]])
    model = marital_premium.model(counts.T[1:], counts.T[0], (0, 1), exchangeable=True)
    bounds = dj.distribution_bounds(model, marital_premium.premium, 0.1, **FEW | {"draws": 1024})
    assert bounds.converged.all()
    proof = bounds.certificate(0.1, "upper")
    assert_choices_hold(proof, counts)
    grid = np.linspace(-2, 4, 13)
    np.testing.assert_allclose(proof.cdf(grid, 0), proof.cdf(grid, 2), atol=1e-12)
    assert np.log(0.5 / 0.3) < proof.value < 1


def test_age_bands_keep_every_marriage(public_data):
    matches, singles = marital_premium.read_age_bands(public_data / "choo-siow")
    by_age = np.loadtxt(public_data / "choo-siow" / "marr.txt")
    assert matches.shape == (5, 5) and matches.sum() == by_age.sum()
    assert matches[1, 3] == by_age[5:10, 15:25].sum()
    assert singles[4] == np.loadtxt(public_data / "choo-siow" / "n_singles.txt")[25:, 1].sum()


@pytest.mark.slow
def test_entry_game_on_the_airline_data(public_data):
    counts, covariates = entry_game.read_markets(public_data / "airline-entry" / "markets_final.csv")
    assert counts.sum() == 2742
    model, shares = entry_game.model(counts, covariates), counts / counts.sum(axis=(1, 2), keepdims=True)
    bounds = dj.distribution_bounds(model, entry_game.may_enter(1, 0, subsidy=0.25), 0.2, **FEW)
    # With no mass just below the margin, a subsidy adds nobody to those seen to enter.
    assert bounds.status == {"lower": ["slack"], "upper": ["converged"]}
    assert bounds.lower[0] == pytest.approx(shares[0, :, 1].sum(), abs=1e-5)
    proof = bounds.certificate(0.2, "upper")
    assert_in_neighbourhood(proof, "hybrid")
    assert (proof.params["competition"] >= 0).all()
    for kind, row in enumerate(covariates):
        profit = proof.params["profit"] @ row + proof.draws
        alone, beside = (profit >= 0).T, (profit >= proof.params["competition"]).T
        assert proof.weights @ (~alone[0] & ~alone[1]) == pytest.approx(shares[kind, 0, 0], abs=1e-8)
        assert proof.weights @ (beside[0] & beside[1]) == pytest.approx(shares[kind, 1, 1], abs=1e-8)
        assert proof.weights @ (alone[0] & ~beside[1]) >= shares[kind, 1, 0] - 1e-8
        assert proof.weights @ (alone[1] & ~beside[0]) >= shares[kind, 0, 1] - 1e-8
    profit = proof.params["profit"][1] @ covariates[0] + proof.draws[:, 1]
    assert proof.weights @ (profit + 0.25 >= 0) == pytest.approx(bounds.upper[0], abs=1e-8)


def test_entry_game_covariance_is_multinomial():
    counts = np.array([[[40.0, 10], [30, 20]], [[10, 50], [60, 80]]])
    model, generator = entry_game.model(counts, np.eye(2)), np.random.default_rng(0)
    drawn = np.array(
        [generator.multinomial(each.sum(), each.ravel() / each.sum(), 50_000) / each.sum() for each in counts]
    )
    moments = np.concatenate([drawn[..., 0], drawn[..., 3], -drawn[..., 2], -drawn[..., 1]])
    np.testing.assert_allclose(model.data, moments.mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(model.covariance, np.cov(moments), atol=5e-5)


MARKETS = pd.DataFrame({"a": [0, 1, 1], "b": [0, 2, 1], "size": [1.0, np.nan, 3.0]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: static_choice.model([[5, 0, 1]]), "Nobody in group 0 chose alternative 1"),
        (lambda: static_choice.model([5, 1]), "a row per group"),
        (lambda: static_choice.model([[5, -1]]), "not negative"),
        (lambda: static_choice.model(COUNTS, np.ones((2, 2, 1))), "characteristics must be"),
        (
            lambda: dj.distribution_bounds(static_choice.model(COUNTS), static_choice.surplus(2), 0.1),
            "no group 2",
        ),
        (lambda: marital_premium.model(np.ones((2, 2)), [1, 1], (1, 1)), "two different columns"),
        (
            lambda: marital_premium.model(np.ones((2, 2)), [1, 1, 1], (0, 1)),
            "one count of singles per column",
        ),
        (lambda: marital_premium.read_age_bands(".", (16, 30, 25)), "whole ages that rise"),
        (lambda: entry_game.model(np.ones((2, 4)), np.eye(2)), r"shape \(kinds, 2, 2\)"),
        (lambda: entry_game.read_markets(MARKETS, ("a", "b"), ()), "only 0"),
        (lambda: entry_game.read_markets(MARKETS, ("a", "b"), ("size",)), "missing values"),
        (lambda: entry_game.read_markets(MARKETS), "Unknown column"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
