import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import ddcjax_kernels as dk
from ddcjax_kernels.bellman.policy import Policy
from ddcjax_kernels.linalg.factors import invert_positive
from ddcjax_kernels.linalg.operators import summands
from tests import plain

seeds = st.integers(0, 2**31)
betas = st.sampled_from([0.0, 0.5, 0.95, 0.9999])


def random_model(seed, structure, actions=2):
    rng = np.random.default_rng(seed)
    utility = 3 * rng.normal(size=(16, actions))
    utility[rng.integers(16), rng.integers(actions)] = -np.inf
    return utility, plain.random_transitions(rng, structure, actions=actions)


def assert_solves(solution, utility, transitions, beta):
    value, probabilities = plain.solve(utility, transitions, beta)
    assert solution.converged
    np.testing.assert_allclose(solution.value, value, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(solution.choice_probabilities, probabilities, atol=1e-9)


@pytest.mark.parametrize("structure", plain.STRUCTURES)
@given(seed=seeds, beta=betas)
def test_every_structure_agrees_with_numpy(structure, seed, beta):
    utility, transitions = random_model(seed, structure, actions=2 + (structure in ("dense", "band")))
    assert_solves(dk.solve_bellman(utility, transitions, beta), utility, transitions, beta)


@pytest.mark.parametrize("method", ["policy", "value", "hybrid"])
@pytest.mark.parametrize("terminal", [False, True])
@given(seed=seeds, beta=st.sampled_from([0.0, 0.5, 0.95]))
def test_every_method_agrees_with_numpy(method, terminal, seed, beta):
    utility, transitions = random_model(seed, "renewal")
    operators = [transitions[0], dk.Terminal(16) if terminal else transitions[1]]
    transitions[1] *= not terminal
    assert_solves(dk.solve_bellman(utility, operators, beta, method=method), utility, transitions, beta)


@pytest.mark.parametrize(
    ("structure", "expected"),
    [
        ("dense", [dk.Dense]),
        ("band", [dk.Banded]),
        ("renewal", [dk.LowRank]),
        ("breakdown", [dk.Banded, dk.LowRank]),
        ("low rank", [dk.LowRank]),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix, BCOO.fromdense])
def test_structure_is_detected_exactly(structure, expected, form):
    matrix = random_model(0, structure)[1][-1]
    operator = dk.as_operator(form(matrix))
    assert [type(part) for part in summands(operator)] == expected
    np.testing.assert_array_equal(operator.as_matrix(), matrix)


@pytest.mark.parametrize("structure", plain.STRUCTURES)
def test_batched_solves_and_their_transposes(structure):
    rng = np.random.default_rng(1)
    transitions = plain.random_transitions(rng, structure)
    operators = [dk.as_operator(matrix) for matrix in transitions]
    probabilities, rows, beta = rng.dirichlet([1, 1], 16).T, rng.normal(size=(3, 16)), np.array([0.3, 0.999])

    def both(beta):
        factors = Policy(operators, jnp.asarray(probabilities), beta).factorise()
        return factors.solve(jnp.asarray(rows)), factors.solve_transposed(jnp.asarray(rows))

    for each, found, transposed in zip(beta, *jax.jit(jax.vmap(both))(beta), strict=True):
        matrix = np.eye(16) - each * np.einsum("as,ast->st", probabilities, transitions)
        matrix[:, 0] = 1
        np.testing.assert_allclose(found @ matrix.T, rows, atol=1e-10)
        np.testing.assert_allclose(transposed @ matrix, rows, atol=1e-10)


def test_kronecker_sparse_and_foreign_operators():
    rng = np.random.default_rng(2)
    small, large = (plain.random_transitions(rng, "dense", states)[0] for states in (2, 8))
    utility, transitions = random_model(2, "band", actions=3)
    transitions[0] = np.kron(small, large)
    entries = scipy.sparse.coo_array(transitions[1])
    operators = [
        dk.Kronecker(small, large),
        dk.Sparse(entries.row, entries.col, entries.data, 16),
        lx.MatrixLinearOperator(jnp.asarray(transitions[2])),
    ]
    assert_solves(dk.solve_bellman(utility, operators, 0.9), utility, transitions, 0.9)
    np.testing.assert_allclose(operators[0].T.mv(jnp.arange(16.0)), transitions[0].T @ np.arange(16))


def test_derivatives_nest_forward_and_reverse():
    utility, transitions = random_model(3, "renewal")

    def ours(beta):
        return dk.solve_bellman(utility, transitions, beta).value[5]

    low, middle, high = (plain.solve(utility, transitions, beta)[0][5] for beta in (0.7999, 0.8, 0.8001))
    assert jax.jit(jax.grad(ours))(0.8) == pytest.approx((high - low) / 2e-4, rel=1e-6)
    for second in (jax.grad(jax.grad(ours)), jax.jacfwd(jax.jacfwd(ours))):
        assert jax.jit(jax.vmap(second))(jnp.array([0.8]))[0] == pytest.approx(
            (high - 2 * middle + low) / 1e-8, rel=1e-5
        )


@pytest.mark.parametrize("structure", ["dense", "band", "upper band", "renewal"])
@given(seed=seeds)
def test_stationary_distribution_is_the_leading_eigenvector(structure, seed):
    rng = np.random.default_rng(seed)
    transitions, probabilities = plain.random_transitions(rng, structure), rng.dirichlet([1, 1], 16)
    found = dk.stationary_distribution(probabilities, transitions)
    np.testing.assert_allclose(found, plain.stationary(probabilities, transitions), atol=1e-11)


def test_step_and_policy_value():
    utility, transitions = random_model(4, "renewal")
    value, probabilities = plain.solve(utility, transitions, 0.9)
    np.testing.assert_allclose(dk.bellman_step(utility, transitions, 0.9, value)[0], value, rtol=1e-12)
    flow, moves = np.arange(16.0), np.einsum("sa,ast->st", probabilities, transitions)
    expected = np.linalg.solve(np.eye(16) - 0.9 * moves, flow)
    np.testing.assert_allclose(
        dk.policy_value(probabilities, transitions, 0.9, flow).value, expected, rtol=1e-12
    )


def test_too_few_steps_are_flagged():
    solution = dk.solve_bellman(*random_model(5, "renewal"), 0.99, method="value", max_steps=3)
    assert not solution.converged and np.isnan(solution.value).all()


def test_two_action_logit_is_accurate_to_rounding():
    gap = np.concatenate([np.linspace(-3, 3, 2001), np.linspace(-700, 700, 2001)])
    choice = jax.jit(dk.logit)(np.stack([np.zeros_like(gap), gap]))
    np.testing.assert_allclose(choice.log_probabilities[0], -np.logaddexp(0, gap), rtol=2e-15)
    np.testing.assert_allclose(choice.probabilities[1], scipy.special.expit(gap), rtol=2e-15)


@pytest.mark.parametrize("size", [1, 3, 8])
def test_positive_inverse(size):
    root = np.random.default_rng(size).normal(size=(size, size + 2))
    inverse, positive = jax.jit(invert_positive)(root @ root.T)
    np.testing.assert_allclose(inverse, np.linalg.inv(root @ root.T), rtol=1e-9)
    assert positive and not jax.jit(invert_positive)(root @ root.T - 50 * np.eye(size))[1]
