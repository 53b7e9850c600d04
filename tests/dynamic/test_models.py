"""Solving, simulating and changing a model, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ddcjax as dj
import ddcjax_kernels as dk
from tests import plain
from tests.estimation.random_models import TRUTH, Case, Linear

CASE = Case.random(0)
PARAMS = {"theta": TRUTH, "gamma": 0.0, "beta": 0.8}
UTILITY = CASE.features[..., :2] @ TRUTH
VALUE, PROBABILITIES = CASE.plain_solution(TRUTH)
FORMS = {
    "array": CASE.transitions,
    "sparse": [scipy.sparse.csr_array(matrix) for matrix in CASE.transitions],
    "operators": [dk.Dense(matrix) for matrix in CASE.transitions],
    "function": lambda p: CASE.transitions + 0 * p["gamma"],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_transitions_gives_one_solution(form):
    solution = dj.solve(dj.Model(Linear(CASE.features), FORMS[form], ("a", "b"), n_states=16), PARAMS)
    np.testing.assert_allclose(solution.value, VALUE, rtol=1e-10)
    np.testing.assert_allclose(solution.choice_probabilities, PROBABILITIES, atol=1e-11)


def test_solve_works_under_jit_vmap_and_grad_and_flags_a_bad_beta():
    def value(beta):
        return dj.solve(CASE.model(), PARAMS | {"beta": beta}).value[2]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([0.8, 1.2]))
    expected = plain.derivative(lambda beta: CASE.plain_solution(TRUTH, beta)[0][2], 0.8, 1e-3)
    np.testing.assert_allclose([*values, slopes[0]], [VALUE[2], np.nan, expected], rtol=1e-7)


def test_an_unfinished_solve_raises():
    with pytest.raises(dj.ConvergenceError, match="3 steps"):
        dj.solve(CASE.model(), PARAMS, method="value", max_steps=3)


def assert_multinomial(counts, probabilities):
    totals = counts.sum(axis=-1, keepdims=True)
    spread = np.sqrt(totals * probabilities * (1 - probabilities))
    assert (np.abs(counts - totals * probabilities) <= 4.5 * spread + (probabilities > 0)).all()


@pytest.mark.parametrize("structure", ["breakdown", "dense"])
def test_simulated_choices_and_moves_follow_the_model(structure):
    case, actions = Case.random(1, structure), ("0", "1")
    panel = dj.simulate(case.model(), PARAMS, units=2000, periods=50, seed=3, initial=np.full(16, 1 / 16))
    moves = panel.transition_counts(16, actions).total
    assert_multinomial(panel.choice_counts(16, actions).total, case.plain_solution(TRUTH)[1])
    assert_multinomial(moves, case.transitions)
    estimated = dj.transitions.frequencies(panel, 16, actions).operators()
    for operator, counts in zip(estimated, moves, strict=True):
        np.testing.assert_allclose(operator.as_matrix(), counts / counts.sum(axis=1, keepdims=True))


def test_a_terminal_action_ends_a_history():
    model = dj.Model(Linear(CASE.features), [CASE.transitions[0], None], ("stay", "exit"), terminal="exit")
    expected = plain.solve(UTILITY, CASE.transitions * np.array([1, 0])[:, None, None], 0.8)
    np.testing.assert_allclose(dj.solve(model, PARAMS).value, expected[0], rtol=1e-10)
    panel = dj.simulate(model, PARAMS, units=200, periods=300)
    np.testing.assert_array_equal(panel.choice == 1, np.diff(panel.unit, append=-1) != 0)


@pytest.mark.parametrize("convention", ["rust", "lau"])
def test_increments_give_the_bus_matrices(convention):
    options = {"reset": "b", "step_after_reset": convention == "rust"}
    estimated = dj.transitions.increments([3, 6, 1], 8, ("a", "b"), **options).operators()
    known = dj.transitions.increments([0.3, 0.6, 0.1], 8, ("a", "b"), **options)
    for operators in (estimated, known):
        matrices = [operator.as_matrix() for operator in operators]
        np.testing.assert_allclose(matrices, plain.bus_transitions([3, 6, 1], convention, 8), atol=1e-15)


OTHER = Case.random(2, "dense", actions=3)
CHANGES = {
    "params": (dj.Counterfactual(params={"beta": 0.5}), (UTILITY, CASE.transitions, 0.5)),
    "utility": (
        dj.Counterfactual(utility=lambda p: jnp.tanh(UTILITY)),
        (np.tanh(UTILITY), CASE.transitions, 0.8),
    ),
    "transitions": (
        dj.Counterfactual(transitions=CASE.transitions[::-1]),
        (UTILITY, CASE.transitions[::-1], 0.8),
    ),
    "actions": (
        dj.Counterfactual(model=OTHER.model()),
        (OTHER.features[..., :2] @ TRUTH, OTHER.transitions, 0.8),
    ),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_each_kind_of_counterfactual(kind):
    change, arrays = CHANGES[kind]
    value, probabilities = plain.solve(*arrays)
    long_run = plain.stationary(PROBABILITIES, CASE.transitions)
    for target, expected in [
        (change.welfare_change(), np.mean(value - VALUE)),
        (change.welfare_change("stationary"), long_run @ (value - VALUE)),
        (change.choice_probability(5, "1"), probabilities[5, 1]),
        (change.long_run_demand("1"), plain.stationary(probabilities, arrays[1]) @ probabilities[:, 1]),
    ]:
        assert target(CASE.model(), PARAMS) == pytest.approx(expected, rel=1e-9)


def test_a_counterfactual_with_other_states_needs_two_sets_of_weights():
    change = dj.Counterfactual(model=dj.Model(lambda p: jnp.zeros((1, 2)), np.ones((2, 1, 1))))
    found = change.welfare_change((np.ones(16), np.ones(1)))(CASE.model(), PARAMS)
    assert found == pytest.approx(np.log(2) / 0.2 - VALUE.mean())
    with pytest.raises(dj.InputError, match=r"weights=\(before, after\)"):
        change.welfare_change()(CASE.model(), PARAMS)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (dj.Counterfactual(params={"gama": 1.0}).welfare_change(), "never reads.*'gamma'"),
        (dj.Counterfactual(params={"beta": 1.0}).welfare_change(), "In the counterfactual.*beta"),
        (dj.Counterfactual().choice_probability(16, "1"), "out of range"),
        (dj.Counterfactual().choice_probability(0, "2"), "action"),
    ],
)
def test_a_bad_target_is_refused(target, message):
    with pytest.raises(dj.InputError, match=message):
        target(CASE.model(), PARAMS)
