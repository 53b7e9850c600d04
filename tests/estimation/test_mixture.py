import dataclasses

import jax
import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp, softmax

import ddcjax as dj
from ddcjax.estimation.mixture.histories import tabulate
from ddcjax.estimation.mixture.search import describe_starts
from ddcjax.models import entry_exit
from tests import plain

LEVELS, COSTS, FIXED = 2, np.array([0.5, 2.5]), entry_exit.FIXED
START = {"intercept": -1.0, "slope": -0.1, "entry_cost": [1.0, 2.0]}
UNITS, PERIODS = 1000, 40


def chain_of(panel):
    level = panel.state.reshape(-1, PERIODS) % LEVELS
    moves = np.zeros((LEVELS, LEVELS))
    np.add.at(moves, (level[:, :-1], level[:, 1:]), 1)
    return moves / moves.sum(axis=1, keepdims=True)


def solved(p, chain):
    """Each type's value, choice probabilities and stationary distribution, in plain NumPy."""
    was_in, level = np.divmod(np.arange(2 * LEVELS), LEVELS)
    moves, found = np.array([np.kron(np.tile(action, (2, 1)), chain) for action in np.eye(2)]), []
    for cost in p["entry_cost"]:
        flow = np.column_stack([0 * level, p["intercept"] + p["slope"] * (level + 1) - cost * (1 - was_in)])
        value, probabilities = plain.solve(flow, moves, p["beta"])
        found.append((value, probabilities, plain.stationary(probabilities, moves)))
    return map(np.array, zip(*found, strict=True))


def joint(p, panel, initial="independent"):
    """The log-probability of each type and each unit's history."""
    _, probabilities, long_run = solved(p, chain_of(panel))
    state, choice = panel.state.reshape(-1, PERIODS), panel.choice.reshape(-1, PERIODS)
    logs = np.log(probabilities)[:, state, choice].sum(axis=2)
    if not isinstance(initial, str):
        index = p["share_logits"][:, :1] + p["share_logits"][:, 1:] * initial[state[:, 0]]
        return logs + log_softmax(np.insert(index, 0, 0, axis=0), axis=0)
    logs += log_softmax(np.insert(p["share_logits"], 0, 0))[:, None]
    return logs + (np.log(long_run[:, state[:, 0]]) if initial == "stationary" else 0)


@pytest.fixture(scope="module")
def data():
    """Firms of which 30% have the low entry cost, simulated in plain NumPy, and their types."""
    rng, chain = np.random.default_rng(0), entry_exit.profit_chain(LEVELS)
    _, probabilities, _ = solved(entry_exit.TRUTH | FIXED | {"entry_cost": COSTS}, chain)
    types, state, rows = (rng.random(UNITS) > 0.3) * 1, rng.integers(LEVELS, size=UNITS), []
    for _ in range(PERIODS):
        choice = (rng.random(UNITS) < probabilities[types, state, 1]) * 1
        rows.append((state, choice))
        state = choice * LEVELS + (rng.random(UNITS) < chain[state % LEVELS, 1])
    state, choice = np.transpose(rows, (1, 2, 0)).reshape(2, -1)
    unit, period = np.divmod(np.arange(UNITS * PERIODS), PERIODS)
    return dj.Panel(unit=unit, period=period, state=state, choice=choice), types


def mixture_of(panel, varying="entry_cost", **options):
    return dj.Mixture(entry_exit.model(panel, levels=LEVELS), panel, varying, **options)


@pytest.fixture(scope="module")
def fit(data):
    return dj.estimate(mixture_of(data[0]), START, FIXED)


def test_two_entry_costs_and_their_shares_are_recovered(fit):
    truth = entry_exit.TRUTH | {"entry_cost": COSTS, "share_logits": np.log([0.7 / 0.3])}
    for name, error in fit.standard_errors().items():
        assert np.all(np.abs(fit.params[name] - truth[name]) < 3 * error)
        assert np.all(error < 0.15)
    assert "8 of 8 starts" in str(fit)


def test_the_estimates_maximise_the_plain_likelihood(fit, data):
    def by_unit(vector):
        return logsumexp(joint(fit.layout.free.unpack(vector) | FIXED, data[0]), axis=0)

    at = fit.point.free
    assert fit.log_likelihood == pytest.approx(by_unit(at).sum(), rel=1e-12)
    scores = np.array([(by_unit(at + step) - by_unit(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))])
    assert np.abs(np.linalg.solve(fit.hessian, scores.sum(axis=1))).max() < 1e-7
    np.testing.assert_allclose(fit.covariance("opg"), np.linalg.inv(scores @ scores.T), rtol=1e-5)


def test_posterior_is_bayes_rule(fit, data, tmp_path):
    posterior = dj.Mixture.posterior(fit)
    np.testing.assert_allclose(
        posterior.probabilities, softmax(joint(fit.all_params, data[0]), axis=0).T, atol=1e-10
    )
    np.testing.assert_allclose(posterior.probabilities.mean(axis=0), posterior.shares, atol=1e-9)
    assert np.mean(posterior.likeliest == data[1]) > 0.9
    dj.save({"posterior": posterior, "fit": fit}, tmp_path / "both.h5")
    loaded = dj.load(tmp_path / "both.h5")
    assert loaded["posterior"].to_frame().equals(posterior.to_frame())
    assert (str(loaded["posterior"]), str(loaded["fit"])) == (str(posterior), str(fit))
    assert len(posterior.plot().axes) == 2


def test_the_start_orders_the_types_and_need_not_be_good(fit, data):
    for costs, order in ((9.0, [0, 1]), ([8.0, -3.0], [1, 0])):
        again = dj.estimate(mixture_of(data[0]), {"intercept": 3.0, "slope": 1.0, "entry_cost": costs}, FIXED)
        np.testing.assert_allclose(again.params["entry_cost"], fit.params["entry_cost"][order], atol=1e-7)


def test_other_starts_rescue_one_whose_types_are_the_same(fit, data):
    start = START | {"entry_cost": [40.0, 1.0], "share_logits": [60.0]}
    with pytest.raises(dj.ConvergenceError):
        dj.estimate(mixture_of(data[0], starts=1), start, FIXED)
    rescued = dj.estimate(mixture_of(data[0], starts=16), START | {"entry_cost": [1.0, 1.0]}, FIXED)
    assert rescued.log_likelihood == pytest.approx(fit.log_likelihood, rel=1e-12)
    assert describe_starts([5.0, np.inf, 7.5, 5.0]) == (
        "2 of 4 starts reached this maximum; 1 reached one lower by 2.5 or more; 1 did not converge."
    )


def test_sensitivity_and_sweep_match_re_estimation(fit, data):
    mixture, halved = fit.problem, dj.Counterfactual(params=lambda p: {"entry_cost": p["entry_cost"] / 2})
    targets = {
        "shares": mixture.shares(),
        "welfare": mixture.by_type(halved.welfare_change()),
        "mean": mixture.average(halved.welfare_change()),
    }

    def expected(beta):
        p = dj.estimate(mixture_of(data[0], starts=1), START, FIXED | {"beta": beta}).all_params
        before, after = (
            next(solved(p | {"entry_cost": p["entry_cost"] / by}, chain_of(data[0]))) for by in (1, 2)
        )
        shares, welfare = softmax(np.insert(p["share_logits"], 0, 0)), np.mean(after - before, axis=1)
        return {"entry_cost": p["entry_cost"], "shares": shares, "welfare": welfare, "mean": shares @ welfare}

    path, local = dj.sweep(fit, {"beta": [0.5, 0.95]}, targets), dj.sensitivity(fit, targets)
    low, below, above = map(expected, (0.5, 0.95 - 1e-5, 0.95 + 1e-5))
    for name in low:
        np.testing.assert_allclose(path.value[name][0], low[name], rtol=1e-7)
        for found in (local.derivative[name]["beta"], path.derivative[name]["beta"][1]):
            np.testing.assert_allclose(found, (above[name] - below[name]) / 2e-5, rtol=1e-5)
    with pytest.raises(dj.InputError, match="by_type"):
        dj.sensitivity(fit, halved.welfare_change())
    with pytest.raises(dj.InputError, match="never reads"):
        dj.sensitivity(fit, mixture.average(dj.Counterfactual(params={"entry": 0.0}).value(0)))


@pytest.mark.slow
def test_bootstrap_agrees_with_clustered_errors(fit):
    draws, errors = dj.bootstrap(fit, replicates=300), fit.standard_errors("cluster")
    assert draws.converged.all()
    for name in errors:
        np.testing.assert_allclose(draws.value[name].std(axis=0), errors[name], rtol=0.15)
    with pytest.raises(dj.InputError, match="method='units'"):
        dj.bootstrap(fit, method="parametric")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "logits"),
    [("stationary", [0.3, -0.2]), (np.arange(4.0), [[0.3, 0.5], [-0.2, 1.0]])],
    ids=["stationary", "features"],
)
def test_initial_conditions_and_weights_enter_the_likelihood(data, initial, logits):
    weights = np.linspace(0.5, 2, UNITS)
    weighted = dataclasses.replace(data[0], weight=weights[data[0].unit])
    mixture = dj.Mixture(
        entry_exit.model(data[0], levels=LEVELS), weighted, "entry_cost", types=3, initial=initial
    )
    p = entry_exit.TRUTH | FIXED | {"entry_cost": np.array([0.5, 1.0, 2.5]), "share_logits": np.array(logits)}
    values, _, _ = solved(p, chain_of(data[0]))
    state = values - values[:, :1]
    state[:, 0] = (1 - p["beta"]) * values[:, 0]
    found = jax.jit(lambda state: mixture.criterion(p, state))(state.ravel())
    assert -found == pytest.approx(weights @ logsumexp(joint(p, data[0], initial), axis=0), rel=1e-11)
    assert mixture.covariance_kinds()[0] == "sandwich"


def test_histories_over_many_states_are_kept_sparse():
    rng = np.random.default_rng(0)
    state, choice = rng.integers(500, size=(90, 3)).repeat(2, axis=0), rng.integers(2, size=(180, 3))
    unit, period = np.divmod(np.arange(state.size), 3)
    found = tabulate(
        dj.Panel(unit=unit, period=period, state=state.ravel(), choice=choice.ravel()), 500, ("0", "1")
    )
    logs = rng.normal(size=(2, 1500))
    expected = logs[:, 2 * state + choice].sum(axis=2) + logs[:, 1000 + state[:, 0]]
    assert found.histories.places is not None
    assert np.count_nonzero(found.counts.total) == len(np.unique(2 * state + choice, axis=0))
    np.testing.assert_allclose(np.asarray(found.histories.sums(logs))[:, found.of_unit], expected, atol=1e-13)


def test_gaps_are_reported(data):
    with pytest.warns(dj.DataWarning, match="1,000 gaps"):
        mixture_of(dataclasses.replace(data[0], period=data[0].period + (data[0].period > 5)))


def estimated(panel, start=START, model=None, varying="entry_cost", **options):
    model = model or entry_exit.model(levels=LEVELS)
    return dj.estimate(dj.Mixture(model, panel, varying, **options), start, FIXED)


def variant(moves=None, barred=0.0):
    moves = moves or entry_exit.model(levels=LEVELS).transitions
    return dj.Model(lambda p: entry_exit.Utility(LEVELS)(p).at[0, 1].add(barred), moves, entry_exit.ACTIONS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda panel: estimated(np.ones((4, 2))), "give a Panel"),
        (lambda panel: estimated(panel, types=1), "at least 2"),
        (lambda panel: estimated(panel, varying=[]), "must name the parameters"),
        (lambda panel: estimated(panel, varying="entry"), "Did you mean 'entry_cost'"),
        (lambda panel: estimated(panel, types=3), "each of the 3 types"),
        (lambda panel: estimated(panel, START | {"share_logits": [0.0, 0.0]}), r"shape \(1,\)"),
        (lambda panel: estimated(panel, initial="steady"), "initial conditions"),
        (lambda panel: estimated(panel, initial=np.ones(3)), "each of the 4 states"),
        (lambda panel: estimated(dataclasses.replace(panel, weight=1.0 + panel.period)), "one weight"),
        (
            lambda panel: estimated(panel, model=variant(barred=-np.inf)),
            "No type can have the history of unit",
        ),
        (
            lambda panel: estimated(
                panel, model=variant(lambda p: np.full((2, 4, 4), 0.25) + 0 * p["entry_cost"])
            ),
            "reveal the type",
        ),
    ],
)
def test_bad_input(data, call, message):
    with pytest.raises(dj.InputError, match=message):
        call(data[0])
