"""Estimating games, and every analysis of the fit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.models import duopoly, dynamic_entry
from tests.games.plain_game import random_game

# Dearing and Blevins (2025): maximum likelihood recomputed, their bootstrap errors, and their NPL.
CLUBS = [-0.136416, -0.129880, -0.197106, 0.105594, 0.136754, 8.855498]
ERRORS = [0.0295, 0.0306, 0.0297, 0.0085, 0.0296, 0.1629]
CLUBS_BY_NPL = [-0.1346, -0.1286, -0.1967, 0.1055, 0.1385, 8.8615]
FIXED, TRUTH = {"beta": 0.9}, {"FC": np.array([-1.2, -0.8]), "RS": 1.0, "RN": 1.5, "EC": 1.0}
SIZE = dj.Markov([1, 2], [[0.8, 0.2], [0.2, 0.8]])
GAME, NO_RIVALRY = dynamic_entry.game(("a", "b"), SIZE), dj.Counterfactual(params={"RN": 0.0})


def vector(params):
    return np.hstack([params[name] for name in ("FC", "RS", "RN", "EC")])


@pytest.fixture(scope="module")
def panel():
    return dj.simulate(GAME, TRUTH | FIXED, units=300, periods=8, initial="stationary", seed=1)


@pytest.fixture(scope="module")
def fit(panel):
    return dj.estimate(dj.NFXP(GAME, panel), dynamic_entry.start(2), FIXED)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["NFXP", "MPEC", "EPL", "NPL"])
def test_the_wholesale_clubs(estimator, public_data):
    problem = getattr(dj, estimator)(*dynamic_entry.clubs(public_data / "club-stores"))
    found = dj.estimate(problem, dynamic_entry.start(3), dynamic_entry.FIXED)
    expected, tolerance = (CLUBS_BY_NPL, 1e-4) if estimator == "NPL" else (CLUBS, 1e-5)
    np.testing.assert_allclose(vector(found.params), expected, atol=tolerance, rtol=0)
    np.testing.assert_allclose(vector(found.standard_errors()), ERRORS, rtol=0.15)
    if estimator == "NFXP":
        assert found.log_likelihood == pytest.approx(-1639.13015, abs=1e-5)
        np.testing.assert_allclose(
            vector(dj.bootstrap(found, replicates=500).standard_error), ERRORS, rtol=0.15
        )


def test_the_fit_is_near_the_truth_with_errors_by_market(fit):
    assert fit.errors == "cluster"
    assert (np.abs(vector(fit.params) - vector(TRUTH)) < 3 * vector(fit.standard_errors())).all()
    assert dj.inference.goodness_of_fit(fit).to_frame().size


def test_targets_by_player_are_those_of_the_solutions(fit):
    before, after = (dj.solve(GAME, fit.all_params | change) for change in ({}, {"RN": 0.0}))
    first, last = (np.asarray(each.stationary_distribution()) for each in (before, after))
    active, was_in = np.asarray(after.choice_probabilities)[..., 1], GAME.state_variables["last"].T
    pairs = {
        "welfare": (NO_RIVALRY.welfare_change("stationary"), (after.value - before.value) @ first),
        "b": (NO_RIVALRY.choice_probability(3, "in").of_player("b"), active[1, 3]),
        "firms": (NO_RIVALRY.long_run_demand("in").over_players(), (active @ last).sum()),
        "structure": (NO_RIVALRY.market_structure("in"), after.market_structure("in").T @ last),
        "entry": (
            NO_RIVALRY.total(lambda s, a: (a == "in") * (1 - s["last"]), periods=1),
            active * (1 - was_in) @ first,
        ),
    }
    over_time = {
        "path": NO_RIVALRY.path("in", periods=3),
        "shares": NO_RIVALRY.market_structure("in", periods=3),
    }
    found = dj.inference.delta_method(fit, {name: pair[0] for name, pair in pairs.items()} | over_time).value
    for name, (_, expected) in pairs.items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-8)
    np.testing.assert_allclose(found["path"][:, 1], active @ after.advance(first), rtol=1e-8)
    np.testing.assert_allclose(np.arange(3) @ found["shares"], found["path"].sum(axis=0), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ddcjax.ValidityWarning")
def test_every_analysis_agrees_with_estimating_again(fit):
    targets = {"firms": NO_RIVALRY.long_run_demand("in").over_players()}
    again = [dj.estimate(fit.problem, fit.params, {"beta": beta}) for beta in (0.5, 0.899, 0.901)]
    firms = [float(targets["firms"](GAME, each.all_params)) for each in again]
    slope = dj.sensitivity(fit, targets).derivative["firms"]["beta"]
    assert slope == pytest.approx((firms[2] - firms[1]) / 0.002, rel=1e-4)
    swept = dj.sweep(fit, {"beta": np.linspace(0.5, 0.95, 200)}, targets)
    assert swept.converged.all() and swept.value["firms"][0] == pytest.approx(firms[0], rel=1e-7)
    summary = dj.robustness(fit, targets, box={"beta": (0.5, 0.95)})
    assert summary.upper["firms"]["fixed"] == pytest.approx(swept.value["firms"].max(), rel=1e-5)
    assert summary.upper["firms"]["equilibrium"] == pytest.approx(summary.value["firms"])
    crossing = dj.breakdown(fit, {"beta": (0.5, 0.95)}, targets["firms"], threshold=firms[1])
    np.testing.assert_allclose(crossing.frontier, [0.899], atol=1e-6)
    assert dj.profile_likelihood(fit, "RN").converged.all()
    errors = dj.bootstrap(fit, targets, replicates=300).standard_error
    assert errors["firms"] == pytest.approx(
        dj.inference.delta_method(fit, targets).standard_error["firms"], rel=0.2
    )
    study = dj.monte_carlo(fit, targets, units=300, periods=8, datasets=100, errors="hessian")
    assert study.converged.all() and abs(np.mean(study.value["RN"]) - fit.params["RN"]) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ddcjax.DataWarning")
@pytest.mark.parametrize("estimator", ["NPL", "CCP", "NFXP"])
def test_a_random_games_sensitivities_and_errors(estimator):
    game, _ = random_game(2, actions=2)
    truth, fixed = {"scale": 0.3, "crowding": 0.8}, {"switch": 0.5, "beta": 0.9}
    problem = getattr(dj, estimator)(game, dj.simulate(game, truth | fixed, units=400, periods=10, seed=3))
    found, low, high = (dj.estimate(problem, truth, fixed | {"beta": beta}) for beta in (0.9, 0.899, 0.901))
    slopes, errors = dj.sensitivity(found).derivative, dj.bootstrap(found, replicates=300).standard_error
    for name in truth:
        assert slopes[name]["beta"] == pytest.approx((high.params[name] - low.params[name]) / 0.002, rel=1e-3)
        assert errors[name] == pytest.approx(found.standard_errors()[name], rel=0.15)


@pytest.fixture(scope="module")
def unstable():
    """The duopoly's choices in its second equilibrium, with no sampling error."""
    second = dj.equilibria(duopoly.game(), duopoly.TRUTH | duopoly.FIXED)[2]
    return second, 4000 * second.choice_probabilities * np.asarray(second.stationary_distribution())[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["EPL", "NFXP"])
def test_the_data_select_an_unstable_equilibrium_and_the_fit_keeps_it(unstable, estimator):
    found = dj.estimate(getattr(dj, estimator)(duopoly.game(), unstable[1]), duopoly.START, duopoly.FIXED)
    assert found.params == pytest.approx(duopoly.TRUTH, abs=1e-6)
    solved = dj.solve(found.problem.model, found.all_params)
    np.testing.assert_allclose(solved.choice_probabilities, unstable[0].choice_probabilities, atol=1e-6)
    if estimator == "NFXP":
        return
    near = dj.Counterfactual(params={"competition": 2.399}).choice_probability(0, "in")
    value = dj.inference.delta_method(found, near).value["target"]
    np.testing.assert_allclose(value, unstable[0].choice_probabilities[:, 0, 1], atol=0.005)
    ranges = dj.equilibrium_bounds(found, near)
    assert ranges.stable["target"].sum() == 2 and len(ranges.values["target"]) == 5 and ranges.plot().axes
    assert np.abs(ranges.values["target"] - value).max(axis=1).min() < 1e-8 and "missed" in str(ranges)
    with pytest.raises(dj.ConvergenceError, match="ends at a fold"):
        dj.inference.delta_method(
            found, dj.Counterfactual(params={"competition": 0.0, "monopoly": 0.0}).value(0)
        )


@pytest.mark.slow
def test_npl_at_an_unstable_equilibrium_points_to_epl(unstable):
    noisy = np.random.default_rng(0).poisson(unstable[1])
    with pytest.warns((dj.ValidityWarning, dj.ConvergenceWarning), match="Use EPL"):
        dj.estimate(dj.NPL(duopoly.game(), noisy), duopoly.START, duopoly.FIXED, throw=False)


ROWS = {"market": 1, "year": [1, 2], "size": 1, "a": [1, 0], "b": 0, "last_a": [0, 1], "last_b": 0}


@pytest.mark.parametrize(
    ("changes", "choice", "message"),
    [({}, ["a"], "has 2 players, but row"), ({"last_a": [0, 0]}, ["a", "b"], r"in row \d.*chose 'in'")],
)
def test_a_panel_that_the_game_could_not_make_is_refused(changes, choice, message):
    state = {"size": "size", "last": ["last_a", "last_b"]}
    read = dj.read_panel(
        pd.DataFrame(ROWS | changes), unit="market", period="year", state=state, choice=choice
    )
    with pytest.raises(dj.InputError, match=message):
        dj.NFXP(GAME, read)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, panel: dj.ForwardSimulation(GAME, panel),
        lambda fit, panel: dj.FullLikelihood(GAME, panel),
        lambda fit, panel: dj.Mixture(GAME, panel, "RS"),
        lambda fit, panel: dj.monotonicity(fit),
        lambda fit, panel: dj.distribution_bounds(fit, "RN", 0.1),
    ],
)
def test_what_cannot_take_a_game_says_so(fit, panel, call):
    with pytest.raises(dj.InputError, match="one agent|one dynamic model"):
        call(fit, panel)


def test_epl_of_one_agent_is_maximum_likelihood():
    model = dj.Model(
        lambda p: jnp.outer(jnp.arange(3.0) - p["a"], jnp.array([0, p["b"]])),
        [np.eye(3), np.eye(3)[[1, 2, 0]]],
    )
    fits = [
        dj.estimate(each(model, [[9, 2], [5, 6], [3, 7]]), {"a": 1.0, "b": 1.0}, FIXED)
        for each in (dj.NFXP, dj.EPL)
    ]
    assert fits[1].params == pytest.approx(fits[0].params, abs=1e-7)
