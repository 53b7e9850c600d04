import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import ddcjax as dj
from tests.plain import random_transitions

AGES, STATES = 5, 4
AGE, LEVEL = np.arange(AGES)[:, None], np.arange(STATES)
MOVES = np.stack([random_transitions(np.random.default_rng(age), "dense", STATES) for age in range(AGES)])
TRUTH = {"wage": 0.4, "effort": 0.8}
FIXED = {"beta": 1.0, "bequest": 0.3}


def utility(p, xp=jnp):
    working = p["wage"] * LEVEL - p["effort"] * AGE / 2
    return xp.stack([0 * working, working], axis=-1)


def bequest(p):
    return p["bequest"] * LEVEL


def backwards(flows, moves, beta, final=0):
    """Values and choice probabilities by age, in plain NumPy."""
    value, found = final + np.zeros(flows.shape[1]), []
    for flow, move in zip(flows[::-1], moves[::-1], strict=True):
        choices = flow + beta * (move @ value).T
        value = logsumexp(choices, axis=1)
        found.insert(0, (value, softmax(choices, axis=1)))
    return map(np.array, zip(*found, strict=True))


def plain(p):
    return backwards(utility(p, np), MOVES, p["beta"], bequest(p))


def plain_estimates(counts, fixed):
    def criterion(x):
        _, probabilities = plain(fixed | dict(zip(TRUTH, x, strict=True)))
        return -np.sum(counts * np.log(probabilities).reshape(-1, 2)) / counts.sum()

    return minimize(criterion, [0.4, 0.8], jac="3-point", options={"gtol": 1e-10}).x


@pytest.fixture(scope="module")
def model():
    return dj.FiniteHorizon(utility, MOVES, ("rest", "work"), horizon=AGES, final_value=bequest)


@pytest.fixture(scope="module")
def panel(model):
    # Some units are first seen at age 2.
    initial = model.state_index(np.arange(4000) % 2 * 2, np.arange(4000) // 2 % STATES)
    return dj.simulate(model, TRUTH | FIXED, units=4000, periods=AGES + 2, initial=initial)


@pytest.fixture(scope="module")
def fit(model, panel):
    return dj.estimate(dj.NFXP(model, panel), {"wage": 0.0, "effort": 0.0}, FIXED)


@settings(max_examples=10)
@given(wage=st.floats(-30, 30), beta=st.floats(0, 1.5))
def test_solution_matches_plain_backward_induction(model, wage, beta):
    params = TRUTH | FIXED | {"wage": wage, "beta": beta}
    solution, (value, probabilities) = dj.solve(model, params), plain(params)
    np.testing.assert_allclose(model.by_age(solution.value), value, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(model.by_age(solution.choice_probabilities), probabilities, atol=1e-12)


def test_a_long_horizon_starts_like_an_endless_one():
    moves = random_transitions(np.random.default_rng(0), "renewal")
    flow = np.column_stack([-0.1 * np.arange(16), np.full(16, -1.0), np.full(16, -2.0)])
    arguments = (lambda p: jnp.asarray(flow), [*moves, None], ("keep", "replace", "scrap"))
    endless = dj.solve(dj.Model(*arguments, terminal="scrap"), {"beta": 0.8})
    long = dj.solve(dj.FiniteHorizon(*arguments, terminal="scrap", horizon=150), {"beta": 0.8})
    np.testing.assert_allclose(long.to_frame().loc[0], endless.to_frame(), atol=1e-12)


def test_each_form_of_transitions_by_age():
    rng = np.random.default_rng(1)
    # One action keeps its structure at every age, and the other changes it.
    kinds = ("upper band", "dense", "low rank")
    moves = np.array(
        [[random_transitions(rng, each, 12)[0] for each in ("upper band", kind)] for kind in kinds]
    )
    flows = rng.normal(size=(4, 12, 2))
    flows[1, :, 1] = -np.inf
    expected, _ = backwards(flows, [*moves, 0 * moves[0]], 0.9)
    for form in (moves, lambda p: jnp.asarray(moves) + 0 * p["beta"]):
        model = dj.FiniteHorizon(lambda p: jnp.asarray(flows), form, horizon=4)
        found = jax.jit(lambda beta, model=model: dj.solve(model, {"beta": beta}).value)(0.9)
        np.testing.assert_allclose(model.by_age(found), expected, atol=1e-12)
    listed = dj.FiniteHorizon(lambda p: jnp.asarray(flows), [list(each) for each in moves], horizon=4)
    assert [type(each.step).__name__ for each in listed.operators({})] == ["Banded", "Dense"]


def test_simulated_lives_follow_the_model_and_end(model, panel):
    age, level = np.divmod(panel.state, STATES)
    np.testing.assert_array_equal(age, panel.period + panel.unit % 2 * 2)
    np.testing.assert_array_equal(age[panel.unit_starts[1:] - 1], AGES - 1)
    _, probabilities = plain(TRUTH | FIXED)
    counts, rows = np.zeros((AGES, STATES, 2, STATES)), np.flatnonzero(panel.has_next)
    np.add.at(counts, (age[rows], level[rows], panel.choice[rows], level[rows + 1]), 1)
    expected = counts.sum((2, 3), keepdims=True) * probabilities[..., None] * MOVES.transpose(0, 2, 1, 3)
    # Pearson's statistic has 112 degrees of freedom, and its 99.9% point is 164.
    assert np.sum((counts - expected)[:-1] ** 2 / expected[:-1]) < 164


def test_estimates_maximise_the_plain_likelihood(fit):
    found = [fit.params[name] for name in TRUTH]
    np.testing.assert_allclose(found, plain_estimates(fit.problem.counts, FIXED), atol=1e-6)
    for name, truth in TRUTH.items():
        assert abs(fit.params[name] - truth) < 3 * fit.standard_errors()[name]


def test_choice_probabilities_imply_the_solution(model):
    params = TRUTH | FIXED
    value, probabilities = plain(params)
    probabilities = probabilities.reshape(-1, 2)
    flow = np.sum(probabilities * (model.flow_utility(params) - np.log(probabilities)), axis=1)
    np.testing.assert_allclose(
        model.policy(params, probabilities.T).evaluate(flow), value.ravel(), atol=1e-12
    )


def test_counterfactuals_sensitivity_and_sweep_match_plain_re_estimation(model, fit):
    rise = dj.Counterfactual(params=lambda p: {"wage": 1.5 * p["wage"]})
    targets = {
        "welfare": rise.welfare_change(),
        "work": rise.choice_probability(model.state_index(3, 2), "work"),
    }

    def expected(beta):
        fixed = FIXED | {"beta": beta}
        params = fixed | dict(zip(TRUTH, plain_estimates(fit.problem.counts, fixed), strict=True))
        (before, _), (after, probabilities) = plain(params), plain(params | {"wage": 1.5 * params["wage"]})
        return np.array([params["wage"], np.mean(after[0] - before[0]), probabilities[3, 2, 1]])

    names, betas = ("wage", "welfare", "work"), [0.5, 1.0, 1.1]
    path, local = dj.sweep(fit, {"beta": betas}, targets), dj.sensitivity(fit, targets)
    np.testing.assert_allclose(
        np.transpose([path.value[name] for name in names]), list(map(expected, betas)), atol=1e-6
    )
    slopes = [local.derivative[name]["beta"] for name in names]
    np.testing.assert_allclose(slopes, (expected(1.001) - expected(0.999)) / 0.002, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(slopes, [path.derivative[name]["beta"][1] for name in names], rtol=1e-7)
    with pytest.raises(dj.InputError, match="no long run"):
        dj.sensitivity(fit, rise.long_run_demand("work"))
    with pytest.raises(dj.InputError, match="must not be negative"):
        dj.sweep(fit, {"beta": [-0.1]})


@pytest.mark.slow
def test_bootstrap_re_estimates_transitions_that_all_ages_share(panel):
    observed = dj.Panel(
        unit=panel.unit, period=panel.state // STATES + 20, state=panel.state % STATES, choice=panel.choice
    )
    moves = dj.transitions.frequencies(observed, STATES, ("rest", "work"))
    model = dj.FiniteHorizon(utility, moves, ("rest", "work"), horizon=AGES)
    with pytest.raises(dj.InputError, match="with_ages"):
        dj.NFXP(model, observed)
    with pytest.raises(dj.InputError, match="first_period"):
        model.with_ages(observed)
    aged = model.with_ages(observed, first_period=20)
    np.testing.assert_array_equal(aged.state, panel.state)
    rows = np.flatnonzero(aged.has_next)
    cells = model.transitions.outcome(aged.state[rows], aged.choice[rows], aged.state[rows + 1])
    np.testing.assert_array_equal(np.bincount(cells), moves.counts.ravel())

    fit = dj.estimate(dj.NFXP(model, aged), TRUTH, {"beta": 0.95})
    draws, errors = dj.bootstrap(fit, replicates=400), fit.standard_errors("cluster")
    assert draws.converged.all()
    for name in TRUTH:
        assert draws.value[name].std() == pytest.approx(errors[name], rel=0.12)


def test_a_solution_prints_plots_and_is_stored_by_age(model, tmp_path):
    solution = dj.solve(model, TRUTH | FIXED)
    dj.save(solution, tmp_path / "solution.h5")
    loaded = dj.load(tmp_path / "solution.h5")
    assert loaded.to_frame().loc[(3, 2), "value"] == solution.value[model.state_index(3, 2)]
    assert str(loaded) == str(solution)
    assert loaded.plot().axes[0].images[0].get_array().shape == (STATES, AGES)


def solved(flow=utility, moves=MOVES, horizon=AGES, **options):
    return dj.solve(dj.FiniteHorizon(flow, moves, horizon=horizon, **options), TRUTH | FIXED)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solved(horizon=0), "horizon must be a whole number"),
        (lambda: solved(horizon=AGES + 2), "cover 5 ages"),
        (lambda: solved(moves=MOVES[:-1], final_value=bequest), "only if there is no final_value"),
        (lambda: solved(moves=MOVES * np.where(AGE == 2, 0.9, 1)[..., None, None]), "At age 2: Row 0"),
        (lambda: solved(moves=[list(MOVES[0]), list(MOVES[1, :1])]), "same number"),
        (lambda: solved(lambda p: utility(p)[1:]), r"\(ages, states, actions\) = \(5, 4, 2\)"),
        (lambda: solved(lambda p: utility(p).at[3, 1].set(-np.inf)), "At age 3: No action .* state 1"),
        (lambda: solved(final_value=lambda p: 1.0), "one number for each of the 4 states"),
        (lambda: solved().stationary_distribution(), "no long run"),
        (lambda: dj.Model(lambda p: utility(p)[0], MOVES), "use FiniteHorizon"),
        (lambda: dj.FiniteHorizon(utility, MOVES, horizon=AGES).state_index(0, STATES), "from 0 to 3"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
