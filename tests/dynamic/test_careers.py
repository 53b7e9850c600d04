"""Shocks that the rewards read, outcomes, covariates and types, against closed forms and plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.stats import chi2, norm

import ddcjax as dj
from ddcjax.models import keane_wolpin

TRUTH, FIXED = {"wage": 0.2, "return": 0.15, "home": 1.6, "sd": np.array([0.4, 0.8])}, {"beta": 0.9}


def reward(s, p, e):
    return {"work": jnp.exp(p["wage"] + p["return"] * s["x"]) * jnp.exp(e[0]), "home": p["home"] + e[1]}


def working(horizon=5, error=0.0, reward=reward, log=True, draws=1024, seed=0):
    return dj.build_model(
        reward,
        lambda s, action: {"x": np.minimum(s["x"] + (action == "work"), 4)},
        states={"x": range(5)},
        actions=("work", "home"),
        horizon=horizon,
        initial={"x": 0},
        shocks=dj.shocks.Normal(lambda p: jnp.diag(p["sd"] ** 2), draws=draws, seed=seed),
        outcomes={"wage": dj.Outcome("work", log=log, error=error)},
    )


def by_quadrature(p, periods):
    """For each age and experience: what the future adds to work over home, the chance of work, and the value."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    weights, value, found = weights / weights.sum(), np.zeros(5), []
    wages = np.exp(p["wage"] + p["return"] * np.arange(5)[:, None] + p["sd"][0] * nodes)
    for _ in range(periods):
        gain = p["beta"] * (value[[1, 2, 3, 4, 4]] - value)
        lead = (wages + gain[:, None] - p["home"]) / p["sd"][1]
        value = (
            p["beta"] * value + p["home"] + p["sd"][1] * (lead * norm.cdf(lead) + norm.pdf(lead)) @ weights
        )
        found.append((gain, norm.cdf(lead) @ weights, value))
    return np.moveaxis(found[::-1], 1, 0)


@pytest.mark.parametrize("horizon", [5, pytest.param(None, marks=pytest.mark.slow)])
def test_the_solution_agrees_with_quadrature(horizon):
    model = working(horizon)
    found, (_, chance, value) = dj.solve(model, TRUTH | FIXED), by_quadrature(TRUTH | FIXED, horizon or 300)
    at = model.states.get("age", 0), model.states["x"]
    np.testing.assert_allclose(found.choice_probabilities[:, 0], chance[at], atol=4e-3)
    np.testing.assert_allclose(found.value, value[at], rtol=1e-3)


@pytest.mark.parametrize("error", [0.0, pytest.param(0.3, marks=pytest.mark.slow)])
def test_the_likelihood_of_wages_and_choices_agrees_with_quadrature(error):
    p, wages = TRUTH | FIXED, np.array([1.5, np.nan, np.nan, 0.9])
    state, choice = {"x": [0, 1, 2, 2]}, ["work", "work", "home", "work"]
    panel = dj.Panel(unit=[0] * 4, period=range(4), state=state, choice=choice, outcomes={"wage": wages})
    problem = dj.NFXP(working(error=error), panel).prepared({}, p)[0]
    found = jax.jit(lambda: problem.row_logs(p, problem.equations().solve(p))[0])()
    gain, chance = (each[range(4), state["x"]] for each in by_quadrature(p, 5)[:2])
    mean, variance = p["wage"] + p["return"] * np.array(state["x"]), 0.16 + error**2
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    true = (mean + 0.16 / variance * (np.log(wages) - mean))[:, None] + 0.4 * error / np.sqrt(
        variance
    ) * nodes
    given_wage = norm.cdf((np.exp(true) + gain[:, None] - p["home"]) / 0.8) @ weights / weights.sum()
    expected = norm.logpdf(np.log(wages), mean, np.sqrt(variance)) - np.log(wages) + np.log(given_wage)
    np.testing.assert_allclose(
        found, [expected[0], np.log(chance[1]), np.log(1 - chance[2]), expected[3]], atol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.4, 1.0])
def test_the_draws_leave_no_bias_that_a_large_sample_would_show(spread):
    """An error that every row shares does not average out, and a skewed wage is hard to smooth."""
    truth, model = TRUTH | {"sd": np.array([spread, 0.8])}, working(draws=2048)
    problem = dj.NFXP(model, dj.simulate(model, truth | FIXED, units=10_000, periods=5)).prepared({}, truth)[
        0
    ]
    vector, unpack = ravel_pytree(truth)

    def logs(at):
        return problem.row_logs(unpack(at) | FIXED, problem.equations().solve(unpack(at) | FIXED))[0]

    scores = np.asarray(jax.jit(jax.jacfwd(logs))(vector))
    total = scores.sum(axis=0)
    assert total @ np.linalg.solve(scores.T @ scores, total) < chi2.ppf(0.99, len(vector))


@pytest.mark.slow
@pytest.mark.optimised
def test_every_analysis_takes_a_model_with_wages():
    model = working(draws=512)
    panel = dj.simulate(model, TRUTH | FIXED, units=600, periods=5)
    fit = dj.estimate(dj.NFXP(model, panel), {name: 1.1 * each for name, each in TRUTH.items()}, FIXED)
    for name, error in fit.standard_errors("cluster").items():
        assert np.all(np.abs(fit.params[name] - TRUTH[name]) < 3 * error)
    targets = {
        "years": dj.Counterfactual(params=lambda p: p | {"home": p["home"] - 0.2}).total("work", change=True)
    }
    swept = dj.sweep(fit, {"beta": [0.89, 0.91]}, targets)
    for name, slope in dj.sensitivity(fit, targets).derivative.items():
        np.testing.assert_allclose(slope["beta"], np.diff(swept.value[name], axis=0)[0] / 0.02, rtol=0.01)
    error = dj.inference.delta_method(fit, targets).standard_error["years"]
    assert dj.bootstrap(fit, targets, replicates=100).standard_error["years"] == pytest.approx(
        error, rel=0.25
    )
    again = [
        dj.estimate(dj.NFXP(working(draws=512, seed=seed), panel), fit.params, FIXED) for seed in range(3)
    ]
    spread = np.std([dj.inference.delta_method(each, targets).value["years"] for each in again], ddof=1)
    assert 0 < spread < error and dj.simulation_error(fit, targets, scrambles=2)["years"] == pytest.approx(
        spread, 1e-4
    )
    summary = dj.robustness(fit, targets, box={"beta": (0.89, 0.91)}, delta=0.1)
    assert "cannot take" in summary.left_out["years"]["shocks"]
    assert summary.upper["years"]["fixed"] == pytest.approx(swept.value["years"].max())
    study = dj.monte_carlo(fit, units=600, periods=5, datasets=4)
    assert study.converged.all() and np.abs(study.value["wage"] - fit.params["wage"]).max() < 0.1


def taste(s, p):
    return {"work": p["wage"] + p["return"] * s["x"] + p["slope"] * s["z"], "home": 0.0}


ADDITIVE = dj.build_model(
    taste,
    lambda s, action: {"x": np.where(action == "work", np.minimum(s["x"] + 1, 2), 0)},
    states={"x": range(3)},
    actions=("work", "home"),
)
SLOPES = {"wage": -1.0, "return": 0.4, "slope": 0.8}


def test_covariates_give_each_unit_its_own_model():
    z = np.random.default_rng(0).normal(size=40).round(1)
    panel = dj.simulate(ADDITIVE, SLOPES | FIXED, units=40, periods=30, covariates={"z": z})
    fit = dj.estimate(dj.NFXP(ADDITIVE, panel), dict.fromkeys(SLOPES, 0.0), FIXED)
    p, x, value = fit.all_params, np.arange(3), np.zeros((40, 3))
    for _ in range(400):
        work = p["wage"] + p["return"] * x + p["slope"] * z[:, None] + 0.9 * value[:, [1, 2, 2]]
        value = np.logaddexp(work, 0.9 * value[:, :1])
    chance = np.exp(work - value)
    of_row, works = chance[panel.unit, panel.state_values["x"]], panel.choice_codes(ADDITIVE.actions) == 0
    assert fit.log_likelihood == pytest.approx(np.log(np.where(works, of_row, 1 - of_row)).sum(), rel=1e-9)
    assert abs(p["slope"] - 0.8) < 3 * fit.standard_errors("cluster")["slope"]
    mean = dj.inference.delta_method(fit, dj.Counterfactual().choice_probability(1, "work")).value["target"]
    assert mean == pytest.approx(chance[:, 1].mean(), rel=1e-9)
    with pytest.raises(dj.InputError, match="cannot take covariates"):
        dj.CCP(ADDITIVE, panel)


@pytest.mark.slow
@pytest.mark.optimised
def test_types_with_wages_and_covariates_in_rewards_and_shares():
    def paid(s, p, e):
        return reward(s, p | {"home": p["home"] + p["slope"] * s["z"]}, e)

    model, generator = working(reward=paid, draws=256), np.random.default_rng(1)
    z = generator.integers(0, 2, 800)
    is_able = generator.uniform(size=800) < np.where(z, 0.7, 0.3)
    parts = [
        dj.simulate(
            model,
            TRUTH | FIXED | {"wage": wage, "slope": 0.5},
            units=800,
            periods=5,
            covariates={"z": z},
            seed=at,
        )
        for at, wage in enumerate((0.0, 0.9))
    ]

    def mixed(read):
        return np.where(np.repeat(is_able, 5), read(parts[1]), read(parts[0]))

    panel = dj.Panel(
        unit=parts[0].unit,
        period=parts[0].period,
        state={"x": mixed(lambda each: each.state_values["x"])},
        choice=mixed(lambda each: each.choice),
        outcomes={"wage": mixed(lambda each: each.outcomes["wage"])},
        covariates=parts[0].covariates,
    )
    mixture = dj.Mixture(model, panel, "wage", shares_by="z", starts=1)
    fit = dj.estimate(mixture, TRUTH | {"wage": [0.1, 0.7], "slope": 0.3}, FIXED)
    truth = TRUTH | {"wage": [0, 0.9], "slope": 0.5, "share_logits": [[np.log(3 / 7), 2 * np.log(7 / 3)]]}
    for name, error in fit.standard_errors().items():
        assert np.all(np.abs(fit.params[name] - truth[name]) < 3.5 * error)
    assert np.mean(mixture.posterior(fit).probabilities.argmax(axis=1) == is_able) > 0.85
    years = dj.Counterfactual().total("work")
    found = dj.inference.delta_method(
        fit, {"all": years, "each": mixture.by_type(years), "shares": mixture.shares()}
    ).value
    assert found["all"] == pytest.approx(found["each"] @ found["shares"])
    assert found["all"] == pytest.approx(5 * np.mean(panel.choice == 0), abs=0.05)
    assert dj.monte_carlo(fit, units=800, periods=5, datasets=2).converged.all()


@pytest.mark.parametrize(
    ("options", "wage", "choice", "message"),
    [
        ({"log": False}, 1.0, "work", "not linear in the shocks.*log=True"),
        ({}, -1.0, "work", "is -1 in row.*logarithm"),
        ({}, 1.0, "home", "has no such outcome"),
    ],
)
def test_outcomes_that_have_no_density_are_refused(options, wage, choice, message):
    panel = dj.Panel(unit=[0], period=[0], state={"x": [0]}, choice=[choice], outcomes={"wage": [wage]})
    with pytest.raises(dj.InputError, match=message):
        dj.NFXP(working(**options), panel).prepared({}, {})[0].check(TRUTH | FIXED)


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize("kind", ["naive", "sophisticated"])
def test_present_bias_and_a_discount_by_state_agree_with_plain_iteration(kind, horizon):
    moves, flow = (
        np.random.default_rng(0).dirichlet(np.ones(3), (2, 3)),
        np.array([[0, 0.5, 1], [1, 0.2, -1]]),
    )
    make = (lambda *given: dj.FiniteHorizon(*given, horizon=horizon)) if horizon else dj.Model
    model = make(lambda p: p["scale"] * flow.T, moves).with_present_bias(kind)
    model = model.with_discount(lambda s, p: p["beta"] - 0.2 * s["state"])
    params, value = {"scale": 1.0, "beta": 0.95, "present_bias": 0.6}, np.zeros(3)
    for _ in range(horizon or 500):
        ahead = (0.95 - 0.2 * np.arange(3)) * (moves @ value)
        felt = np.logaddexp(*(flow + 0.6 * ahead))
        chances = np.exp(flow + 0.6 * ahead - felt)
        value = (
            np.logaddexp(*(flow + ahead)) if kind == "naive" else felt + 0.4 * (chances * ahead).sum(axis=0)
        )
    found = dj.solve(model, params)
    np.testing.assert_allclose(found.choice_probabilities[:3], chances.T, rtol=1e-9)
    np.testing.assert_allclose(found.value[:3], value, rtol=1e-9)
    if kind == "sophisticated" and horizon:
        counts = 1000 * np.asarray(found.choice_probabilities)
        fit = dj.estimate(dj.NFXP(model, counts), {"scale": 0.5, "present_bias": 1.0}, {"beta": 0.95})
        assert fit.params == pytest.approx({"scale": 1.0, "present_bias": 0.6}, abs=1e-6)
        with pytest.raises(dj.InputError, match="cannot take a model with present bias"):
            dj.CCP(model, counts)


def test_with_no_shocks_the_best_action_is_taken():
    model = dj.Model(
        lambda p: np.array([[1.0, 0.0], [3.0, 0.0]]),
        [np.eye(2), np.eye(2)[[1, 1]]],
        shocks=dj.shocks.NoShocks(),
    )
    found = dj.solve(model, FIXED)
    np.testing.assert_allclose([found.value, found.choice_probabilities[:, 0]], [[27, 30], [0, 1]])


# Recomputed by quadrature or many draws: the shares in periods 1, 10 and 40, and the subsidy's effect on schooling.
REFERENCE = {
    1: (
        [[0.3908, 0.1043, 0.4939, 0.011], [0.3644, 0.5062, 0.1133, 0.0162], [0.221, 0.7664, 0, 0.0126]],
        1.456,
    ),
    3: ([[0.159, 0.032, 0.771, 0.037], [0.780, 0.101, 0.102, 0.017], [0.267, 0.594, 0, 0.138]], 1.70),
}


@pytest.mark.slow
@pytest.mark.parametrize("number", REFERENCE)
@pytest.mark.optimised
def test_keane_and_wolpins_shares_and_subsidy(number):
    model, params = keane_wolpin.model(), keane_wolpin.SETS[number] | keane_wolpin.FIXED
    shares = keane_wolpin.shares(model, params)
    subsidised = keane_wolpin.shares(
        model, params | {"college": params["college"] + keane_wolpin.SUBSIDIES[number]}
    )
    np.testing.assert_allclose(shares[[0, 9, 39]], REFERENCE[number][0], atol=0.005)
    assert (subsidised - shares)[:, 2].sum() == pytest.approx(REFERENCE[number][1], abs=0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_keane_and_wolpins_parameters_are_recovered_over_a_short_horizon():
    # Over so few years school pays only if it is pleasant, and nobody would reach college otherwise.
    model, truth = keane_wolpin.model(8, draws=512), keane_wolpin.SETS[2] | {"school": 18_000.0}
    fixed = keane_wolpin.FIXED | {"correlation": truth.pop("correlation")}
    generator, distances = np.random.default_rng(0), []
    start = {
        name: each * (1 + 0.1 * generator.choice([-1, 1], np.shape(each))) for name, each in truth.items()
    }
    for seed in range(3):
        panel = dj.simulate(model, truth | fixed, units=600, periods=8, seed=seed)
        fit = dj.estimate(dj.NFXP(model, panel), start, fixed)
        errors = fit.standard_errors()
        distances.append(np.hstack([(fit.params[name] - truth[name]) / errors[name] for name in truth]))
    # Pooled, the samples show a smaller bias than any one of them would.
    assert np.abs(np.sum(distances, axis=0) / np.sqrt(3)).max() < 3.5
