"""Paths and totals, against a cohort moved by dense matrices."""

import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj

ACTIONS, STATES = ("rest", "work", "learn"), 5
RANDOM = np.random.default_rng(0)
MOVES, FEATURE = RANDOM.dirichlet(np.ones(STATES), (3, STATES)), RANDOM.normal(size=(STATES, 3))
PARAMS, PUSH = {"a": 0.8, "b": 0.3, "beta": 0.9}, dj.Counterfactual(params=lambda p: p | {"b": p["b"] + 1})


def utility(p):
    return p["a"] * FEATURE + p["b"] * jnp.array([0.0, 0.0, 1.0])


def by_hand(probabilities, table, first, moves=MOVES):
    """`probabilities` holds one (states, actions) table for each period."""
    found = []
    for each in probabilities:
        found.append(first @ (each * table).sum(axis=1))
        first = np.einsum("s,sa,ast->t", first, each, moves)
    return np.array(found)


def chances(model, change, params=PARAMS):
    return np.asarray(change.solve(model, params).choice_probabilities)


MODEL = dj.Model(utility, MOVES, ACTIONS)


def test_a_path_leaves_the_old_long_run_for_the_new():
    before, after = dj.solve(MODEL, PARAMS), chances(MODEL, PUSH)
    first, counted = np.asarray(before.stationary_distribution()), np.array([0, 1, 1])
    path = PUSH.path(["work", "learn"], periods=40)(MODEL, PARAMS)
    np.testing.assert_allclose(path, by_hand([after] * 40, counted, first), rtol=1e-12)
    np.testing.assert_allclose(path[-1], 1 - PUSH.long_run_demand("rest")(MODEL, PARAMS), rtol=1e-10)
    old = first @ before.choice_probabilities @ counted
    total = PUSH.total((1, "learn"), periods=40, change=True)(MODEL, PARAMS)
    np.testing.assert_allclose(total, path.sum() - 40 * old, rtol=1e-10)


def test_those_who_leave_count_for_nothing():
    model = dj.Model(utility, MOVES, ACTIONS, terminal="rest")
    expected = by_hand(
        [chances(model, PUSH)] * 6, FEATURE, np.eye(STATES)[2], MOVES * np.c_[[0, 1, 1]][..., None]
    )
    np.testing.assert_allclose(PUSH.path(FEATURE, periods=6, initial=2)(model, PARAMS), expected, rtol=1e-12)
    with pytest.raises(dj.InputError, match="Say where the path starts"):
        PUSH.path("work", periods=6)(model, PARAMS)


def test_with_a_horizon_any_start_and_any_quantity_agree():
    model = dj.FiniteHorizon(utility, MOVES, ACTIONS, horizon=4)
    after, even = model.by_age(chances(model, PUSH)), np.full(STATES, 1 / STATES)
    table = np.arange(STATES)[:, None] * np.array([0, 1.3, 0])
    expected = by_hand(after, table, even)

    def earnings(s, action, p):
        return p["b"] * s["state"] * (action == "work")

    np.testing.assert_allclose(PUSH.path(earnings)(model, PARAMS), expected, rtol=1e-12)
    longer = PUSH.path(table, initial=model.mean_weights(), periods=6)(model, PARAMS)
    np.testing.assert_allclose(longer, [*expected, 0, 0], rtol=1e-12)
    late = PUSH.total(table, initial=model.state_index(2, 1))(model, PARAMS)
    assert late == pytest.approx(by_hand(after[2:], table, np.eye(STATES)[1]).sum(), rel=1e-12)


def test_named_states_give_the_years_of_schooling_in_a_simulation():
    def reward(s, p):
        return {"work": p["a"] * s["school"] / 4 + s["luck"], "learn": p["b"]}

    model = dj.build_model(
        reward,
        lambda s, action: {"school": s["school"] + (action == "learn")},
        states={"school": range(4), "luck": dj.Markov.ar1(0.5, 0.5, 3)},
        actions=("work", "learn"),
        available=lambda s: {"learn": s["school"] < 3},
        horizon=6,
        initial={"school": [0, 1]},
    )
    start = {"school": 1, "luck": 0.0}
    lives = dj.simulate(model, PARAMS, units=20_000, periods=6, initial=start).to_frame()
    nothing = dj.Counterfactual()
    years = nothing.path(lambda s, action: s["school"], initial=start)(model, PARAMS)
    np.testing.assert_allclose(years, lives.groupby("period").school.mean(), atol=0.02)
    shares = nothing.path("learn", initial=model.first_states(start))(model, PARAMS)
    np.testing.assert_allclose(np.diff(years), shares[:-1], atol=1e-13)


@pytest.fixture(scope="module")
def panel():
    return dj.simulate(MODEL, PARAMS, units=300, periods=8)


@pytest.mark.slow
def test_paths_from_the_data_have_the_sensitivity_of_re_estimation(panel):
    targets = {
        "path": PUSH.path("learn", periods=3, initial="data"),
        "gap": PUSH.target(lambda p, before, after: (after.value - before.value)[0] / p["a"]),
    }
    first, found = np.bincount(panel.state) / len(panel), []
    for beta in (0.9 - 1e-5, 0.9 + 1e-5, 0.9):
        fit = dj.estimate(dj.NFXP(MODEL, panel), {"a": 0.0, "b": 0.0}, {"beta": beta})
        gap = PUSH.welfare_change(np.eye(STATES)[0])(MODEL, fit.all_params) / fit.params["a"]
        found.append([*by_hand([chances(MODEL, PUSH, fit.all_params)] * 3, np.eye(3)[2], first), gap])
    local = dj.sensitivity(fit, targets)
    np.testing.assert_allclose([*local.value["path"], local.value["gap"]], found[2], rtol=1e-9)
    slopes = [*local.derivative["path"]["beta"], local.derivative["gap"]["beta"]]
    np.testing.assert_allclose(slopes, np.subtract(found[1], found[0]) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_a_mixture_weights_its_types_by_their_shares_and_its_rows_by_their_posteriors(panel):
    mixture = dj.Mixture(MODEL, panel, "b", starts=1)
    fit = dj.estimate(mixture, {"a": 0.5}, {"b": [0.0, 1.0], "beta": 0.9, "share_logits": [0.4]})
    path = PUSH.path("learn", periods=3, initial="data")
    found = dj.inference.delta_method(fit, {"all": path, "each": mixture.by_type(path)}).value
    posterior, expected = mixture.posterior(fit), []
    for b, weights in zip((0.0, 1.0), posterior.probabilities[panel.unit].T, strict=True):
        after = chances(MODEL, PUSH, PARAMS | {"a": fit.params["a"], "b": b})
        expected.append(by_hand([after] * 3, np.eye(3)[2], np.bincount(panel.state, weights) / weights.sum()))
    np.testing.assert_allclose(found["each"], expected, rtol=1e-9)
    np.testing.assert_allclose(found["all"], posterior.shares @ np.array(expected), rtol=1e-9)


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        ("work", {}, "no last period"),
        ("wrok", {"periods": 2}, "Did you mean 'work'"),
        ([], {"periods": 2}, "Give an action"),
        (np.ones((2, 3)), {"periods": 2}, r"shape \(states, actions\) = \(5, 3\)"),
        (lambda s: 1, {"periods": 2}, r"must take \(s, action\)"),
        (lambda s, action: s["school"], {"periods": 2}, "Unknown state variable"),
        ("work", {"periods": 2, "initial": "data"}, "needs a fit"),
        ("work", {"periods": 2, "initial": 5}, "out of range"),
        ("work", {"periods": 2, "initial": [0.5, 0.5]}, "over 2 states"),
        ("work", {"periods": 2, "initial": {"school": 1}}, "no names"),
    ],
)
def test_bad_paths_are_refused(quantity, options, message):
    with pytest.raises(dj.InputError, match=message):
        PUSH.path(quantity, **options)(MODEL, PARAMS)
