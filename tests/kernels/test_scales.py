import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddcjax_kernels as dk
from tests import awkward, large_models, plain

STATES = 8
seeds = st.integers(0, 2**31)


def with_extreme_state(rng, state, size, stays):
    """Moves along a line. No move enters `state` if its utility is high; one action does if it is low."""
    utility = rng.normal(size=(STATES, 3))
    moves = rng.uniform(0.1, 1, (3, STATES, STATES)) * (abs(np.subtract.outer(*2 * [range(STATES)])) <= 2)
    moves[int(size < 0) :, :, state] = 0
    if stays:
        moves[:, state] = np.eye(STATES)[state]
    utility[state] = size * (1 if stays else rng.uniform(1, 2, 3))
    return utility, moves / moves.sum(axis=2, keepdims=True)


def banded(matrix):
    offsets = range(-2, 3)
    return dk.Banded([np.pad(np.diag(matrix, k), (max(-k, 0), max(k, 0))) for k in offsets], offsets)


def assert_exact(solution, utility, moves, beta, atol=1e-9):
    value, probabilities = awkward.solve(utility, moves, beta)
    np.testing.assert_allclose(solution.choice_probabilities, probabilities, atol=atol)
    np.testing.assert_allclose(solution.value, value, rtol=10 * atol, atol=atol)


@pytest.mark.parametrize("form", [dk.Dense, banded])
@settings(max_examples=25)
@given(
    seed=seeds,
    state=st.sampled_from([0, 3, STATES - 1]),
    size=st.sampled_from([-1e100, -1e19, -1e9, -9e3, 1e6, 1e19]),
    stays=st.booleans(),
    beta=st.sampled_from([0.5, 0.95, 0.9999]),
)
def test_one_huge_utility_spoils_no_other_state(form, seed, state, size, stays, beta):
    utility, moves = with_extreme_state(np.random.default_rng(seed), state, size, stays)
    solution = dk.solve_bellman(utility, list(map(form, moves)), beta)
    assert_exact(solution, utility, moves, beta, 1e-7 if size == -9e3 else 1e-9)


@settings(max_examples=15)
@given(seed=seeds, scale=st.sampled_from([1e-12, 1, 1e6, 1e30]), beta=st.sampled_from([0.9, 1 - 1e-8]))
def test_any_scale_of_utility_with_beta_near_one(seed, scale, beta):
    rng = np.random.default_rng(seed)
    utility, moves = scale * rng.normal(size=(STATES, 3)), rng.dirichlet(np.ones(STATES), (3, STATES))
    assert_exact(dk.solve_bellman(utility, list(map(dk.Dense, moves)), beta), utility, moves, beta)


def test_a_choice_that_rounding_hides_is_refused():
    utility, moves = np.zeros((STATES, 3)), np.array(3 * [np.eye(STATES)])
    utility[0], utility[1] = -1e19, 1

    def converged(destinations):
        moves[:, 4] = (np.eye(STATES)[0] + np.eye(STATES)[destinations]) / 2
        return dk.solve_bellman(utility, list(map(dk.Dense, moves)), 0.9).converged

    assert converged([1, 1, 1]) and not converged([1, 2, 3])


@pytest.mark.parametrize("method", ["value", "hybrid"])
def test_a_tolerance_bounds_the_error_and_not_only_the_residual(method):
    utility, moves = np.array([[0.0], [1e-3]]), np.eye(2)[None]
    solution = dk.solve_bellman(utility, moves, 0.999, method=method, tolerance=1e-3)
    np.testing.assert_allclose(solution.value, [0, 1], atol=3e-3)


def test_a_step_and_a_policy_value_beside_a_huge_state():
    utility, moves = with_extreme_state(np.random.default_rng(1), 0, -1e19, stays=False)
    value, probabilities = awkward.solve(utility, moves, 0.9)
    operators = list(map(dk.Dense, moves))
    np.testing.assert_allclose(dk.bellman_step(utility, operators, 0.9, value)[0], value, rtol=1e-12)
    flow = value - 0.9 * np.einsum("sa,ast->st", probabilities, moves) @ value
    np.testing.assert_allclose(dk.policy_value(probabilities, operators, 0.9, flow).value, value, rtol=1e-10)


@pytest.mark.slow
def test_iterative_solves_and_their_derivatives_beside_a_huge_state():
    rng, size = np.random.default_rng(2), 1600
    utility = rng.normal(size=(size, 2))
    moves = [each.toarray() for each in large_models.sparse((64, 5, 5))]
    for matrix in moves:
        matrix[:, 1], matrix[:, 0] = matrix[:, 1] + matrix[:, 0], 0
    operators, poor = list(map(dk.as_operator, moves)), np.eye(size, 1)

    @jax.jit
    def solved(depth):
        def values(scale):
            return dk.solve_bellman(scale * (utility - depth * poor), operators, 0.95).value[1:]

        return jax.jvp(values, (1.0,), (1.0,))

    mild = solved(0.0)
    np.testing.assert_allclose(mild[0], plain.solve(utility, np.array(moves), 0.95)[0][1:])
    for depth in (1e9, 1e19, 1e60):
        np.testing.assert_allclose(solved(depth), mild, rtol=1e-7)


STAY = np.array([np.eye(2)] * 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"utility": [[0, 0], [-np.inf, -np.inf]]}, "No action is available in state 1"),
        ({"utility": [[0, np.nan], [0, 0]]}, "action 1 in state 0 is nan"),
        ({"utility": [[0, 0], [np.inf, 0]]}, "action 0 in state 1 is inf"),
        ({"utility": np.full((2, 2), 1j)}, "utility: .*real numbers"),
        ({"utility": [[0, 0], [0]]}, "utility: "),
        ({"transitions": None}, "one matrix per action"),
        ({"transitions": np.eye(2)}, "one matrix per action"),
        ({"transitions": [np.eye(2), None]}, "action 1.*Terminal"),
        ({"transitions": [np.eye(2), [[1.5, -0.5], [0, 1]]]}, "action 1 have a negative"),
        ({"beta": [0.5, 0.9]}, "one number"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        dk.solve_bellman(**{"utility": np.zeros((2, 2)), "transitions": STAY, "beta": 0.9} | change)


def test_bad_probabilities_and_flows_are_named():
    with pytest.raises(ValueError, match="state 1 is negative"):
        dk.stationary_distribution([[1, 0], [1.5, -0.5]], STAY)
    with pytest.raises(ValueError, match="flow must be finite, but is nan in state 1"):
        dk.policy_value(np.eye(2), STAY, 0.9, [0, np.nan])


def test_an_object_array_of_matrices_is_solved():
    boxed = np.empty(2, object)
    boxed[:] = list(STAY)
    np.testing.assert_allclose(dk.solve_bellman(np.zeros((2, 2)), boxed, 0.5).value, 2 * np.log(2))
