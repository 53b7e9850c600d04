"""Models from named states, against plain recursion over dicts and against the same models in matrices."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import ddcjax as dj

ACTIONS = ("work", "study", "rest")
PRICE = dj.Markov([0.5, 1.5], [[0.8, 0.2], [0.3, 0.7]])
TRUTH = {"pay": 0.4, "cost": 0.3, "luck": 0.7, "beta": 0.9}


def reward(s, p):
    return {
        "work": p["pay"] * s["price"] * (1 + s["skill"]) + 0.1 * s["tenure"],
        "study": -p["cost"] * (1 + 0.2 * s["age"]),
        "rest": 0.6,
    }


def motion(s, action, passed):
    return {"tenure": s["tenure"] + (action == "work"), "skill": s["skill"] + (action == "study") * passed}


def career(horizon=6, **changes):
    options = {
        "states": {"price": PRICE, "tenure": range(horizon), "skill": range(3)},
        "actions": ACTIONS,
        "available": lambda s: {"study": s["skill"] < 2},
        "horizon": horizon,
        "initial": {"tenure": 0, "skill": 0, "price": 1.5},
        "events": (0, 1),
        "chances": lambda s, action, p: [1 - p["luck"], p["luck"]],
    } | changes
    return dj.build_model(options.pop("reward", reward), options.pop("motion", motion), **options)


def recursion(params, horizon=6):
    @cache
    def values(age, tenure, skill, price):
        s = {"age": age, "tenure": tenure, "skill": skill, "price": price}
        found = reward(s, params)
        for action in ACTIONS:
            if action == "study" and skill == 2:
                found[action] = -np.inf
            elif age < horizon - 1:
                for passed, (j, following) in itertools.product((0, 1), enumerate(PRICE.values)):
                    chance = PRICE.matrix[int(price > 1), j] * [1 - params["luck"], params["luck"]][passed]
                    moved = values(age + 1, price=following, **motion(s, action, passed))
                    found[action] += params["beta"] * chance * logsumexp(moved)
        return list(found.values())

    return values


@pytest.fixture(scope="module")
def model():
    return career()


@pytest.fixture(scope="module")
def panel(model):
    return dj.simulate(model, TRUTH, units=4000, periods=6, seed=1)


def test_a_finite_horizon_equals_plain_recursion(model):
    solution, values = dj.solve(model, TRUTH), recursion(TRUTH)
    expected = np.array([values(**row) for row in model.states.to_dict("records")])
    np.testing.assert_allclose(solution.value, logsumexp(expected, axis=1), rtol=1e-12)
    np.testing.assert_allclose(solution.choice_probabilities, softmax(expected, axis=1), atol=1e-12)
    assert model.n_states == 2 * sum(t + k <= age for age in range(6) for t in range(6) for k in range(3))


def test_its_policy_is_solved_both_ways(model):
    policy = model.policy(TRUTH, dj.solve(model, TRUTH).choice_probabilities.T)
    matrix, identity = jax.jit(jax.vmap(policy.apply))(np.eye(model.n_states)), np.eye(model.n_states)
    np.testing.assert_allclose(policy.solve(matrix), identity, atol=1e-12)
    np.testing.assert_allclose(policy.solve_transposed(matrix.T), identity, atol=1e-12)


def test_its_derivatives_equal_differences_of_the_recursion(model):
    slopes = jax.jit(jax.grad(lambda p: dj.solve(model, p).value[1]))(TRUTH)
    for name, value in TRUTH.items():
        up, down = (logsumexp(recursion(TRUTH | {name: value + h})(0, 0, 0, 1.5)) for h in (1e-6, -1e-6))
        assert slopes[name] == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_a_simulated_panel_has_names_and_gives_back_the_truth(model, panel):
    frame = panel.to_frame()
    assert (frame.query("period == 0")[["price", "tenure", "skill"]] == [1.5, 0, 0]).all(axis=None)
    assert frame.query("period == 1").price.mean() == pytest.approx(1.2, abs=0.03)
    assert frame.query("period == 1").skill.sum() / (frame.query("period == 0").choice == "study").sum() == (
        pytest.approx(0.7, abs=0.05)
    )
    columns = {"skill": "k", "tenure": "tenure", "price": "price"}
    frame = frame.rename(columns={"skill": "k"})
    read = dj.read_panel(frame, unit="unit", period="period", state=columns, choice="choice")
    fit = dj.estimate(dj.NFXP(model, read), {"pay": 0.1, "cost": 0.0}, {"luck": 0.7, "beta": 0.9})
    errors = np.sqrt(np.diag(fit.covariance()))
    assert np.all(np.abs([fit.params[name] - TRUTH[name] for name in fit.names]) < 3.5 * errors)


def test_a_solution_shows_and_stores_its_names(model, tmp_path):
    solution = dj.solve(model, TRUTH)
    dj.save(solution, tmp_path / "solution.h5")
    loaded = dj.load(tmp_path / "solution.h5")
    at = model.state_index({"age": 3, "tenure": 1, "skill": 2, "price": 0.5})
    assert loaded.to_frame().index.names == ["age", "tenure", "skill", "price"] and "tenure" in str(loaded)
    assert loaded.to_frame().loc[(3, 1, 2, 0.5), "value"] == solution.value[at]
    assert {each.get_xlabel() for each in loaded.plot().axes} == {"age", "tenure", "skill", "price"}


WEAR = np.eye(40) * 0.4 + np.eye(40, k=1) * 0.6
WEAR[-1, -1] = 1
COSTS = {"RC": 4.0, "MC": 0.1, "beta": 0.95}


def costs(s, p):
    return {"keep": -p["MC"] * s["wear"], "replace": -p["RC"]}


def test_the_bus_by_a_chain_or_by_events_is_the_bus_in_matrices():
    def utility(p):
        return jnp.stack([-p["MC"] * np.arange(40), -p["RC"] * np.ones(40)], axis=1)

    expected = dj.solve(dj.Model(utility, [WEAR, np.tile(WEAR[0], (40, 1))]), COSTS).value
    by_chain = dj.build_model(
        costs,
        lambda s, action: {"wear": 0} if action == "replace" else {},
        states={"wear": dj.Markov(range(40), WEAR)},
        actions=("keep", "replace"),
    )
    by_events = dj.build_model(
        costs,
        lambda s, action, step: {"wear": min(step + (s["wear"] if action == "keep" else 0), 39)},
        states={"wear": range(40)},
        actions=("keep", "replace"),
        events=(0, 1),
        chances=(0.4, 0.6),
    )
    for each in (by_chain, by_events):
        assert [type(part).__name__ for part in each.operators({})] == ["Banded", "LowRank"]
        np.testing.assert_allclose(dj.solve(each, COSTS).value, expected, rtol=1e-12)


def test_labels_a_terminal_action_and_a_chain_that_depends_on_parameters():
    def profit(s, p):
        here = s["z"] + (s["town"] == "big") * s["bonus"]
        return {"stay": here, "move": here - 1, "exit": 0.0}

    def built(chain):
        return dj.build_model(
            profit,
            lambda s, action: {"town": "big" if (s["town"] == "big") == (action == "stay") else "small"},
            states={"z": chain, "town": ("small", "big")},
            actions=("stay", "move", "exit"),
            terminal="exit",
        ).with_covariates({"bonus": 0.5})

    chain = dj.Markov.ar1(0.6, 0.3, 3)
    here = np.tile(chain.values, 2) + np.repeat([0, 0.5], 3)
    moves = [np.kron(np.eye(2), chain.matrix), np.kron(1 - np.eye(2), chain.matrix), None]
    plain = dj.Model(lambda p: np.stack([here, here - 1, 0 * here], 1), moves, terminal=2)
    params = {"beta": 0.9, "rho": 0.6}
    assert isinstance(built(chain).operators({})[0], dj.transitions.Kronecker)
    for each in (chain, lambda p: dj.Markov.ar1(p["rho"], 0.3, 3)):
        np.testing.assert_allclose(dj.solve(built(each), params).value, dj.solve(plain, params).value)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), min_size=12, max_size=12), st.integers(0, 11)
)
def test_exactly_the_reachable_states_are_kept(table, first):
    built = dj.build_model(
        lambda s, p: {"a": 0, "b": 0},
        lambda s, action: {"x": table[s["x"]][action == "b"]},
        states={"x": range(12)},
        actions=("a", "b"),
        initial={"x": first},
    )
    reached = {first}
    for _ in range(12):
        reached |= {each for x in reached for each in table[x]}
    assert built.states.x.tolist() == sorted(reached)


def test_a_motion_that_would_misread_arrays_is_called_on_single_states():
    def capped(s, action, passed):
        return motion(s, action, passed) | {"tenure": np.max(s["tenure"]) + (action == "work")}

    pd.testing.assert_frame_equal(career(motion=capped).states, career().states)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"available": None}, "takes 'skill' to 3 after 'study' and the event 1 at age=2, tenure=0, skill=2"),
        ({"motion": lambda s, a, e: {"skil": 0}}, "cannot set 'skil'. Did you mean 'skill'"),
        ({"motion": lambda s, a, e: {"skill": s["skil"]}}, "Unknown state variable or covariate 'skil'"),
        ({"motion": lambda s, a: {}}, r"function of \(s, action, event\)"),
        ({"initial": {"skill": 5}}, "'skill' has no value 5"),
        ({"available": lambda s: dict.fromkeys(ACTIONS, s["age"] < 2)}, "No action is available at age=2"),
        ({"states": {"age": range(3)}}, "Leave 'age' out"),
        ({"chances": (0.5, 0.6)}, "sum to one"),
        ({"reward": lambda s, p: {"work": 0, "study": 0}}, "nothing for 'rest'"),
        ({"reward": lambda s, p: dict.fromkeys(ACTIONS, p["pai"])}, "parameter 'pai'.*Did you mean 'pay'"),
        (
            {"reward": lambda s, p: dict.fromkeys(ACTIONS, jnp.sqrt(1 - s["skill"]))},
            "nan at age=2, tenure=0, skill=2",
        ),
        ({"chances": lambda s, a, p: [p["luck"], p["luck"]]}, "chances of the events after 'work' at age=0"),
    ],
)
def test_a_faulty_model_is_refused_by_name(changes, message):
    with pytest.raises(dj.InputError, match=message):
        dj.solve(career(**changes), TRUTH)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"skill": [0, 1, 7]}, "'skill' is 7 in row 2"),
        ({"skill": [0, 1, 2], "tenure": [0, 0, 1]}, "row 2.*'skill' cannot be 2 with age=2, tenure=1"),
        ({"tenure": [0, 0, 0]}, "'tenure' is 0 in row 2.*takes it to 1 after 'work'"),
        ({"period": [1990, 1991, 1992]}, "'age' is 1990 in row 0"),
        (
            {"skill": [0, 1, 2], "tenure": [0, 0, 0], "choice": ["study"] * 3},
            "'study' in row 2.*not available",
        ),
    ],
)
def test_an_impossible_row_is_refused_by_name(model, changes, message):
    rows = {"period": [0, 1, 2], "skill": [0, 1, 1], "tenure": [0, 0, 1], "choice": ["study", "work", "rest"]}
    frame = pd.DataFrame(rows | changes).assign(unit=1, price=1.5)
    names = {name: name for name in ("skill", "tenure", "price")}
    with pytest.raises(dj.InputError, match=message):
        dj.NFXP(model, dj.read_panel(frame, unit="unit", period="period", state=names, choice="choice"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In 1 of 92 states")
def test_every_estimator_and_analysis_takes_it(model, panel):
    start, fixed = {"pay": 0.3, "cost": 0.2}, {"luck": 0.7, "beta": 0.9}
    fit = dj.estimate(dj.NFXP(model, panel), start, fixed)
    error = np.sqrt(fit.covariance()[0, 0])
    for estimator, gap in ((dj.MPEC, 1e-6), (dj.NPL, 1e-5), (dj.CCP, 3)):
        other = dj.estimate(estimator(model, panel), start, fixed)
        assert other.params["pay"] == pytest.approx(fit.params["pay"], abs=gap * error)
    welfare = dj.Counterfactual(params={"cost": 0.0}).welfare_change()
    swept = dj.sweep(fit, {"beta": [0.8, 0.9, 1.0]}, {"welfare": welfare})
    again = dj.estimate(fit.problem, start, fixed | {"beta": 1.0})
    assert swept.value["welfare"][2] == pytest.approx(float(welfare(model, again.all_params)), rel=1e-7)
    assert dj.bootstrap(fit, replicates=100).value["pay"].std() == pytest.approx(error, rel=0.3)
    study = dj.monte_carlo(fit, units=4000, periods=6, datasets=100)
    assert study.value["pay"].std() == pytest.approx(error, rel=0.3)
