import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import ddcjax_kernels as dk
from ddcjax_kernels.bellman.policy import Policy
from ddcjax_kernels.linalg.aggregation import Groups
from ddcjax_kernels.linalg.operators import EvenSparse, RepeatingSparse
from tests import large_models, plain

STATES = 1600


@jax.jit
def both_solves(transitions, probabilities, beta, rows):
    factors = Policy(transitions, probabilities, beta).factorise()
    return factors.solve(rows), factors.solve_transposed(rows)


def assert_solves(operators, matrices, rng, beta):
    probabilities = rng.dirichlet([8] + [0.2] * (len(matrices) - 1), STATES).T
    rows = np.stack([1e-200 * rng.normal(size=STATES), np.eye(STATES)[0], np.zeros(STATES)])
    found, transposed = both_solves(operators, probabilities, beta, rows)
    moves = sum(
        scipy.sparse.diags_array(each) @ matrix for each, matrix in zip(probabilities, matrices, strict=True)
    )
    system = (scipy.sparse.eye_array(STATES) - beta * moves).tolil()
    system[:, 0] = system.sum(axis=1)[:, None] / (1 - beta)
    for image in ((system @ np.asarray(found).T).T, np.asarray(transposed) @ system):
        assert (np.abs(image - rows).max(axis=1) <= 1e-9 * np.abs(rows).max(axis=1)).all()


def sparse(matrix):
    entries = scipy.sparse.coo_array(matrix)
    return dk.Sparse(entries.row, entries.col, entries.data, len(entries.toarray()))


@settings(max_examples=4)
@given(seed=st.integers(0, 2**31), beta=st.sampled_from([0.999, 0.0, 0.9]))
def test_every_kind_of_operator_together(seed, beta):
    rng = np.random.default_rng(seed)
    shape, other = (64, 5, 5), [plain.random_transitions(rng, "band", 40)[0]] * 2
    keep, replace = large_models.sparse(shape)
    restart = np.tile(rng.dirichlet(np.ones(STATES)), (STATES, 1))
    operators = [
        large_models.kronecker(shape)[0],
        dk.as_operator(replace, detect=False),
        dk.Kronecker(*other),
        dk.as_operator(large_models.wear(STATES) / 2) + dk.LowRank(np.ones((STATES, 1)), restart[:1] / 2),
        dk.Terminal(STATES),
    ]
    assert type(operators[1]) is EvenSparse
    matrices = [keep, replace, np.kron(*other), (large_models.wear(STATES) + restart) / 2, 0 * keep]
    assert_solves(operators, list(map(scipy.sparse.csr_array, matrices)), rng, beta)


def test_far_diagonals_and_repeated_rows_are_found_in_sparse_matrices():
    matrices = large_models.sparse((64, 5, 5))
    operators = list(map(dk.as_operator, matrices))
    assert list(map(type, operators)) == [dk.Banded, RepeatingSparse] and len(operators[1].distinct) == 25
    assert_solves(operators, matrices, np.random.default_rng(0), 0.999)


@pytest.mark.slow
def test_a_shuffled_cycle_which_neither_gmres_nor_merging_helps():
    rng = np.random.default_rng(0)
    order = rng.permutation(STATES)
    cycle = scipy.sparse.csr_array((np.ones(STATES), (order, np.roll(order, 1))))
    assert_solves([sparse(cycle)], [cycle], rng, 0.999)
    # Without a discount, two separate cycles have no solution.
    halves = np.roll(order.reshape(2, -1), 1, axis=1).ravel()
    split = dk.Sparse(order.astype(np.int32), halves.astype(np.int32), np.ones(STATES), STATES)
    found = both_solves([split], np.ones((1, STATES)), 1.0, np.eye(3, STATES) * [[1], [0], [0]])[0]
    assert np.isnan(found[0]).all() and not found[1:].any()


@pytest.mark.parametrize("structure", ["band", "low rank", "dense", "sparse", "kronecker"])
def test_merged_transitions_average_rows_and_add_columns(structure):
    rng, groups = np.random.default_rng(1), Groups((5, 4), (2, 3))
    weight, members = rng.uniform(size=20), np.eye(6)[np.asarray(groups.labels())]
    matrix = plain.random_transitions(rng, structure, 20)[0]
    operator = sparse(matrix) if structure == "sparse" else dk.as_operator(matrix)
    if structure == "kronecker":
        factors = [plain.random_transitions(rng, "dense", size)[0] for size in (5, 4)]
        matrix, operator, weight = np.kron(*factors), dk.Kronecker(*factors), members @ weight[:6]
    expected = members.T @ (weight[:, None] * matrix) @ members / members.sum(axis=0)[:, None]
    np.testing.assert_allclose(jax.jit(groups.merge)(weight, operator), expected, atol=1e-14)


@given(shape=st.lists(st.integers(1, 3000), min_size=1, max_size=4))
def test_the_merged_model_is_always_small(shape):
    product = dk.Kronecker(
        *(lx.IdentityLinearOperator(jax.ShapeDtypeStruct((n,), jnp.float64)) for n in shape)
    )
    groups = Groups.of([(None, product)], product.in_size())
    assert 1 <= groups.n_groups <= 768 and all(
        1 <= few <= n for few, n in zip(groups.coarse, shape, strict=True)
    )
