"""The forms that an accelerator takes, run on the CPU against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax_kernels as dk
from ddcjax_kernels.bellman.stationary import stationary
from ddcjax_kernels.linalg.banded import factorise_band
from ddcjax_kernels.xla.lanes import lanes_last
from tests import awkward, plain
from tests.runtime.accelerator import as_if_on_a_gpu


@pytest.fixture(scope="module", autouse=True)
def accelerator():
    with as_if_on_a_gpu():
        yield


@pytest.mark.parametrize(
    ("states", "offsets"),
    [(37, (-1, 0, 1)), (23, (-3, 0, 1)), (3, (-1, 0, 2)), (45, (0, 1, 2)), (30, (-11, 0))],
)
def test_a_band_is_solved_from_both_sides_with_no_loop_over_its_states(states, offsets):
    rng = np.random.default_rng(states)
    # Entries that reach past either end are not part of the matrix.
    diagonals = {offset: rng.uniform(-0.4, 0.1, states) + 1.4 * (offset == 0) for offset in offsets}
    matrix = sum(entries[:, None] * np.eye(states, k=offset) for offset, entries in diagonals.items())
    rows = rng.normal(size=(2, states))

    def both(diagonals, rows):
        factors = factorise_band(diagonals)
        return factors.solve(rows), factors.solve_transposed(rows)

    for found, system in zip(jax.jit(both)(diagonals, rows), (matrix, matrix.T), strict=True):
        np.testing.assert_allclose(found @ system.T, rows, atol=1e-13)
    steps = jax.make_jaxpr(both)(diagonals, rows).eqns
    assert all(each.params["length"] <= 3 for each in steps if each.primitive.name == "scan")


def test_every_share_of_a_chain_with_deep_wells_keeps_its_digits():
    for depth in (1, 20, 150):
        moves, expected = awkward.ladder(np.random.default_rng(depth), 100, depth)
        np.testing.assert_allclose(
            stationary((dk.as_operator(moves),), np.ones((1, 100))), expected, rtol=1e-11
        )


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["renewal", "band"])
def test_long_run_welfare_and_its_derivative_in_lanes(structure):
    rng = np.random.default_rng(0)
    transitions, utility = plain.random_transitions(rng, structure), rng.normal(size=(16, 2))
    operators, betas = tuple(map(dk.as_operator, transitions)), np.array([0.5, 0.95])

    def welfare(beta):
        found = dk.solve_bellman(utility, operators, beta)
        return stationary(operators, found.choice_probabilities.T) @ found.value

    def expected(beta):
        value, probabilities = plain.solve(utility, transitions, beta)
        return plain.stationary(probabilities, transitions) @ value

    values, slopes = jax.jit(lanes_last(jax.value_and_grad(welfare)))(jnp.array(betas))
    np.testing.assert_allclose(values, [expected(beta) for beta in betas], rtol=1e-10)
    np.testing.assert_allclose(slopes, [plain.derivative(expected, beta, 1e-4) for beta in betas], rtol=1e-7)
