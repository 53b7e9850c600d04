"""CCP and one-step NPL state their linear solve as equations, which batches share and results do not show."""

import numpy as np
import pytest
from scipy.special import softmax

import ddcjax as dj
from ddcjax.estimation.batch import reestimation
from ddcjax.inference.replication.resampling import Resampler
from tests import plain
from tests.estimation.random_models import Linear

STATES = 100
RNG = np.random.default_rng(0)
MOVES, FEATURES = RNG.dirichlet(np.full(STATES, 0.05), (2, STATES)), RNG.normal(size=(STATES, 2, 3)) / 2
COUNTS = 1 + RNG.multinomial(80, plain.solve(FEATURES[..., :2] @ [1.0, -0.5], MOVES, 0.9)[1])


def by_hand(beta, counts=COUNTS):
    """The pseudo-likelihood is a logit's, since the implied values are linear in theta."""
    shares = counts / counts.sum(axis=1, keepdims=True)
    features = np.dstack([FEATURES[..., :2], np.zeros(counts.shape)])
    flows = np.einsum("sa,sak->sk", shares, np.dstack([FEATURES[..., :2], -np.log(shares)]))
    values = np.linalg.solve(np.eye(STATES) - beta * np.einsum("sa,ast->st", shares, MOVES), flows)
    index, theta = features + beta * np.einsum("ast,tk->sak", MOVES, values), np.zeros(2)
    for _ in range(12):
        chances = softmax(index @ np.append(theta, 1), axis=1)
        slopes = (index - np.einsum("sa,sak->sk", chances, index)[:, None])[..., :2]
        information = np.einsum("s,sa,sak,sal->kl", counts.sum(axis=1), chances, slopes, slopes)
        theta = theta + np.linalg.solve(information, np.einsum("sa,sak->k", counts, slopes))
    return theta


@pytest.fixture(scope="module", params=["CCP", pytest.param("NPL", marks=pytest.mark.slow)])
def fit(request):
    model = dj.Model(Linear(FEATURES), MOVES)
    problem = dj.CCP(model, COUNTS) if request.param == "CCP" else dj.NPL(model, COUNTS, steps=1)
    return dj.estimate(problem, {"theta": np.zeros(2)}, {"beta": 0.9, "gamma": 0.0})


@pytest.fixture
def only_shared(monkeypatch):
    monkeypatch.setattr(reestimation, "newton_block", lambda *_: pytest.fail("A point was factorised."))


def test_the_values_are_no_part_of_a_result(fit):
    np.testing.assert_allclose(fit.params["theta"], by_hand(0.9), rtol=1e-9)
    local = dj.sensitivity(fit)
    np.testing.assert_allclose(local.derivative["theta"]["beta"], plain.derivative(by_hand, 0.9, 1e-3), 1e-7)
    assert fit.fixed_point is fit.multipliers is local.fixed_point is local.multipliers is None


def test_a_sweep_shares_a_factorisation(fit, only_shared):
    betas = np.linspace(0.8, 0.97, 200)
    found = dj.sweep(fit, {"beta": betas})
    for row in (0, 77, 199):
        np.testing.assert_allclose(found.value["theta"][row], by_hand(betas[row]), 1e-8)
        slope = plain.derivative(by_hand, betas[row], 1e-3)
        np.testing.assert_allclose(found.derivative["theta"]["beta"][row], slope, 1e-7)


@pytest.mark.slow
def test_a_bootstrap_shares_a_factorisation(fit, only_shared):
    found, tables = (
        dj.bootstrap(fit, replicates=20),
        Resampler(fit, None, 0, None)(0, 20).statistics["choices"],
    )
    full = np.flatnonzero(tables.all(axis=(1, 2)))
    assert found.converged.all() and len(full) > 5
    np.testing.assert_allclose(found.value["theta"][full], [by_hand(0.9, tables[row]) for row in full], 1e-8)
